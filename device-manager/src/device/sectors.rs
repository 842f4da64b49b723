//! Buffers for writing: whole sectors in aligned memory, without copying large payloads.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::{SECTOR_BYTES, padded};

/// The data of one write, in consecutive parts. Each part is whole sectors, at an aligned address.
#[derive(Clone, Debug, Default)]
pub struct Sectors(VecDeque<Bytes>);

impl From<Bytes> for Sectors {
    fn from(part: Bytes) -> Self {
        Self([part].into())
    }
}

impl Sectors {
    pub fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Bytes::is_empty)
    }

    pub fn parts(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter()
    }

    /// Takes off the first `length` bytes, or all if there are fewer.
    pub fn split_to(&mut self, mut length: usize) -> Self {
        let mut first = VecDeque::new();
        while let Some(part) = self.0.pop_front_if(|part| part.len() <= length) {
            length -= part.len();
            first.push_back(part);
        }
        first.extend(
            self.0
                .front_mut()
                .filter(|_| length > 0)
                .map(|part| part.split_to(length)),
        );
        Self(first)
    }
}

/// Joins parts into aligned sectors, padding the last one with zeros.
pub fn write_buffer<'a>(parts: impl Iterator<Item = &'a [u8]> + Clone) -> Bytes {
    let length = padded(parts.clone().map(<[u8]>::len).sum());
    let mut buffer = super::aligned_buffer(length);
    for part in parts {
        buffer.extend_from_slice(part);
    }
    buffer.resize(length, 0);
    buffer.freeze()
}

/// Memory that is reused for one large write after another. Allocating it each time would fragment
/// the heap.
#[derive(Debug, Default)]
pub struct Scratch(BytesMut);

impl Scratch {
    /// Puts each part at its offset, with zeros between. Only unaligned bytes are copied, to memory
    /// that is reused once the previous result has been dropped.
    pub fn lay<'a>(&mut self, parts: impl Iterator<Item = (u64, &'a Bytes)>) -> Sectors {
        // Each part gets the number of its bytes that can be written from where they are.
        let measure = |(offset, part): (u64, &'a Bytes)| {
            let is_aligned = (offset as usize | part.as_ptr().addr()).is_multiple_of(SECTOR_BYTES);
            let kept = if is_aligned {
                part.len() / SECTOR_BYTES * SECTOR_BYTES
            } else {
                0
            };
            (offset as usize, part, kept)
        };
        let parts: Vec<_> = parts.map(measure).collect();
        let end = parts
            .last()
            .map_or(0, |(offset, part, _)| offset + part.len());
        let length = padded(end);
        let copied = length - parts.iter().map(|(_, _, kept)| kept).sum::<usize>();
        if !self.0.try_reclaim(copied + SECTOR_BYTES) {
            self.0 = BytesMut::with_capacity(copied + copied / 4 + SECTOR_BYTES);
        }
        // Skip to the first aligned address.
        self.0.resize(self.0.as_ptr().align_offset(SECTOR_BYTES), 0);
        let _ = self.0.split();

        let mut laid = VecDeque::new();
        let mut done = 0;
        for (offset, part, kept) in parts {
            self.0.resize(offset - done, 0);
            if kept > 0 {
                laid.extend([self.0.split().freeze(), part.slice(..kept)]);
                done = offset + kept;
            }
            self.0.extend_from_slice(&part[kept..]);
        }
        self.0.resize(length - done, 0);
        laid.push_back(self.0.split().freeze());
        laid.retain(|part| !part.is_empty());
        Sectors(laid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(sectors: &Sectors) -> Vec<u8> {
        assert!(
            sectors
                .parts()
                .all(|part| (part.as_ptr().addr() | part.len()) % SECTOR_BYTES == 0)
        );
        sectors.parts().flatten().copied().collect()
    }

    #[test]
    fn parts_lie_at_their_offsets_and_only_those_out_of_line_are_copied() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scratch = Scratch::default();
        for _ in 0..200 {
            let mut parts = Vec::new();
            let mut wanted = Vec::new();
            let mut in_line = Vec::new();
            for fill in 1..random.u8(1..6) {
                let skip = random.usize(..2);
                let is_on_sector = random.bool();
                let length = [0, 9, SECTOR_BYTES, 3 * SECTOR_BYTES + 9][random.usize(..4)];
                let part = write_buffer([&vec![fill; skip + length][..]].into_iter())
                    .slice(skip..skip + length);
                wanted.resize(
                    if is_on_sector {
                        padded(wanted.len())
                    } else {
                        wanted.len()
                    },
                    0,
                );
                if skip == 0 && is_on_sector && length >= SECTOR_BYTES {
                    in_line.push(part.as_ptr());
                }
                parts.push((wanted.len() as u64, part.clone()));
                wanted.extend(part);
            }
            wanted.resize(padded(wanted.len()), 0);
            let mut laid = scratch.lay(parts.iter().map(|(offset, part)| (*offset, part)));
            assert!(
                in_line
                    .iter()
                    .all(|&own| laid.parts().any(|part| part.as_ptr() == own))
            );
            let cut = random.usize(..8) * SECTOR_BYTES;
            let first = joined(&laid.split_to(cut));
            assert_eq!(first.len(), cut.min(wanted.len()));
            assert!([first, joined(&laid)].concat() == wanted);
        }
    }
}
