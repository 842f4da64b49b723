//! What is written: whole sectors in aligned memory, with large payloads left where they are.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::{SECTOR, padded};

/// Parts that follow each other on a device. Each is whole sectors, at an aligned address.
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
    let mut buffer = super::aligned(length);
    parts.for_each(|part| buffer.extend_from_slice(part));
    buffer.resize(length, 0);
    buffer.freeze()
}

/// Memory for one large write after another. Taking it anew each time would break up the heap.
#[derive(Debug, Default)]
pub struct Scratch(BytesMut);

impl Scratch {
    /// Puts each part at its offset, with zeros between. Only what is out of line with the sectors is
    /// copied, to memory that is used again once the last result has been dropped.
    pub fn lay<'a>(&mut self, parts: impl Iterator<Item = (u64, &'a Bytes)>) -> Sectors {
        let in_place = |(offset, part): (u64, &'a Bytes)| {
            let is_in_line = (offset as usize | part.as_ptr().addr()).is_multiple_of(SECTOR);
            (
                offset as usize,
                part,
                if is_in_line {
                    part.len() / SECTOR * SECTOR
                } else {
                    0
                },
            )
        };
        let parts: Vec<_> = parts.map(in_place).collect();
        let length = padded(
            parts
                .last()
                .map_or(0, |(offset, part, _)| offset + part.len()),
        );
        let copied = length - parts.iter().map(|part| part.2).sum::<usize>();
        if !self.0.try_reclaim(copied + SECTOR) {
            self.0 = BytesMut::with_capacity(copied + copied / 4 + SECTOR);
        }
        self.0.resize(self.0.as_ptr().align_offset(SECTOR), 0);
        drop(self.0.split());

        let (mut laid, mut done) = (VecDeque::new(), 0);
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
                .all(|part| (part.as_ptr().addr() | part.len()) % SECTOR == 0)
        );
        sectors.parts().flatten().copied().collect()
    }

    #[test]
    fn parts_lie_at_their_offsets_and_only_those_out_of_line_are_copied() {
        let (mut random, mut scratch) = (fastrand::Rng::with_seed(1), Scratch::default());
        for _ in 0..200 {
            let (mut parts, mut wanted, mut in_line) = (Vec::new(), Vec::new(), Vec::new());
            for fill in 1..random.u8(1..6) {
                let (skip, is_on_sector) = (random.usize(..2), random.bool());
                let length = [0, 9, SECTOR, 3 * SECTOR + 9][random.usize(..4)];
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
                if skip == 0 && is_on_sector && length >= SECTOR {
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
            let cut = random.usize(..8) * SECTOR;
            let first = joined(&laid.split_to(cut));
            assert_eq!(first.len(), cut.min(wanted.len()));
            assert!([first, joined(&laid)].concat() == wanted);
        }
    }
}
