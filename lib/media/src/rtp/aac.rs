//! What RFC 3640 puts around AAC frames: AU headers, auxiliary data and interleaving.

use std::collections::VecDeque;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::Buf;

use super::{Format, Unit};

/// Maximum frames that wait to be put in order.
const MAX_INTERLEAVED: usize = 256;

fn number(format: &Format, name: &str) -> Option<u32> {
    format.parameter(name)?.parse().ok()
}

/// The widths in bits of the fields before a packet's frames, from the SDP. A field of 0 is absent.
#[derive(Clone, Copy)]
pub(super) struct AuLayout {
    size: u32,
    /// The index in a packet's first header.
    index: u32,
    /// The index in each later header, which counts the frames that are skipped.
    index_delta: u32,
    /// The composition and the decoding time, each of which follows a flag.
    times: [u32; 2],
    /// The random access flag and the stream's state.
    trailer: u32,
    auxiliary_size: u32,
    /// The size in bytes of every frame, if the headers have none.
    constant_size: Option<usize>,
}

impl AuLayout {
    /// `None` if the format is not AAC, or states a field that is too wide.
    pub fn new(format: &Format) -> Option<Self> {
        let mode = format
            .parameter("mode")
            .unwrap_or_default()
            .to_ascii_lowercase();
        if mode.starts_with("celp") || number(format, "streamtype") == Some(4) {
            return None;
        }
        let constant_size = number(format, "constantsize").filter(|&size| size > 0);
        // Cameras leave out the widths that their mode implies.
        let (size, index) = match &*mode {
            "aac-lbr" => (6, 2),
            "generic" => (0, 0),
            _ if constant_size.is_some() => (0, 0),
            _ => (13, 3),
        };
        let bits = |name, default| {
            Some(number(format, name).unwrap_or(default)).filter(|&bits| bits <= 32)
        };
        Some(Self {
            size: bits("sizelength", size)?,
            index: bits("indexlength", index)?,
            index_delta: bits("indexdeltalength", index)?,
            times: [bits("ctsdeltalength", 0)?, bits("dtsdeltalength", 0)?],
            trailer: bits("randomaccessindication", 0)? + bits("streamstateindication", 0)?,
            auxiliary_size: bits("auxiliarydatasizelength", 0)?,
            constant_size: constant_size.map(|size| size as usize),
        })
    }

    /// Takes what precedes the frames off `payload`, and returns the size in bytes of each frame. Adds
    /// to `skipped` how many frames of other packets come directly before each.
    pub fn take_headers(self, payload: &mut &[u8], skipped: &mut Vec<u32>) -> Option<Vec<usize>> {
        let mut sizes = Vec::new();
        let has_headers = self.size
            + self.index
            + self.index_delta
            + self.times[0]
            + self.times[1]
            + self.trailer
            > 0;
        if has_headers {
            let mut left = u32::from(payload.try_get_u16().ok()?);
            let mut reader =
                BitReader::endian(payload.split_off(..left.div_ceil(8) as usize)?, BigEndian);
            let mut read = |bits: u32| {
                left = left.checked_sub(bits)?;
                reader.read_var::<u64>(bits).ok()
            };
            let mut header = |index_bits| {
                let size = read(self.size)?;
                let index = read(index_bits)?;
                for bits in self.times.into_iter().filter(|&bits| bits > 0) {
                    if read(1)? == 1 {
                        read(bits)?;
                    }
                }
                read(self.trailer)?;
                Some((size as usize, index as u32))
            };
            sizes.push(header(self.index)?.0);
            skipped.push(0);
            while self.size > 0
                && let Some((size, index_delta)) = header(self.index_delta)
            {
                sizes.push(size);
                skipped.push(index_delta);
            }
        }
        if self.auxiliary_size > 0 {
            let bits: u64 = BitReader::endian(*payload, BigEndian)
                .read_var(self.auxiliary_size)
                .ok()?;
            payload.split_off(..(bits + u64::from(self.auxiliary_size)).div_ceil(8) as usize)?;
        }
        if self.size == 0 {
            let size = self.constant_size.unwrap_or(payload.len()).max(1);
            sizes = vec![size; payload.len().div_ceil(size)];
        }
        Some(sizes)
    }
}

/// Puts interleaved frames back in the order of their timestamps.
pub(super) struct Deinterleaver {
    /// How many ticks a frame may come before an earlier one; 0 if frames are not interleaved.
    max_displacement: u32,
    /// The frames that may yet be preceded, in order.
    held: VecDeque<Unit>,
}

impl Deinterleaver {
    pub fn new(format: &Format) -> Self {
        Self {
            max_displacement: number(format, "maxdisplacement").unwrap_or(0),
            held: VecDeque::new(),
        }
    }

    /// Takes a frame, and adds those to `ready` that no other can precede any more.
    pub fn push(&mut self, unit: Unit, ready: &mut Vec<Unit>) {
        if self.max_displacement == 0 {
            return ready.push(unit);
        }
        let latest = unit.timestamp;
        let age = |held: &Unit| i64::from(latest.wrapping_sub(held.timestamp) as i32);
        let max_displacement = i64::from(self.max_displacement);
        // The timestamps have jumped back.
        if self
            .held
            .back()
            .is_some_and(|last| -age(last) > max_displacement)
        {
            self.flush(ready);
        }
        self.held
            .insert(self.held.partition_point(|held| age(held) >= 0), unit);
        while self.held.len() > MAX_INTERLEAVED || age(&self.held[0]) >= max_displacement {
            ready.extend(self.held.pop_front());
        }
    }

    pub fn flush(&mut self, ready: &mut Vec<Unit>) {
        ready.extend(self.held.drain(..));
    }
}
