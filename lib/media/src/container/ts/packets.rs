//! Finds transport packets in a stream of bytes, and finds them again after garbage.

use std::io::{self, ErrorKind, Read};

use super::{PACKET, SYNC};

/// Plain packets, those with Blu-ray's timestamp, and those with DVB's parity.
const STRIDES: [usize; 3] = [PACKET, 192, 204];
const BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, PartialEq)]
pub(super) struct Packet([u8; PACKET]);

impl Packet {
    pub fn pid(&self) -> u16 {
        u16::from_be_bytes([self.0[1], self.0[2]]) & 0x1fff
    }

    /// A PES packet or a table starts here.
    pub fn starts_unit(&self) -> bool {
        self.0[1] & 0x40 != 0
    }

    pub fn is_scrambled(&self) -> bool {
        self.0[3] & 0xc0 != 0
    }

    pub fn counter(&self) -> u8 {
        self.0[3] & 15
    }

    fn adaptation(&self) -> Option<&[u8]> {
        (self.0[3] & 0x20 != 0).then(|| &self.0[5..PACKET.min(5 + usize::from(self.0[4]))])
    }

    pub fn payload(&self) -> &[u8] {
        match self.0[3] & 0x10 {
            0 => &[],
            _ => &self.0[self.adaptation().map_or(4, |field| 5 + field.len())..],
        }
    }

    /// Whether the packet is padded out, as the last of a PES packet usually must be.
    pub fn is_stuffed(&self) -> bool {
        const PCR: u8 = 0x10;
        const OTHER_FIELDS: u8 = 0x0f;
        match self.adaptation() {
            None => false,
            Some([] | [0, ..]) => true,
            Some([flags, rest @ ..]) => {
                flags & OTHER_FIELDS == 0 && rest.len() > if flags & PCR == 0 { 0 } else { 6 }
            }
        }
    }
}

pub(super) enum Found {
    Packet(Packet),
    /// This many bytes were not packets.
    Garbage(usize),
    /// The input ended, perhaps part of the way through a packet.
    End {
        cut: bool,
    },
}

pub(super) struct Packets<R> {
    input: R,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    at_end: bool,
    /// The distance between packets, while they are where they should be.
    stride: Option<usize>,
    /// What lies between the last packet and the next.
    trailer: usize,
}

impl<R: Read> Packets<R> {
    pub fn new(input: R) -> Self {
        let buffer = vec![0; BUFFER_BYTES].into();
        Self {
            input,
            buffer,
            start: 0,
            end: 0,
            at_end: false,
            stride: None,
            trailer: 0,
        }
    }

    /// The unread bytes: at least `wanted`, unless the input ends. It never waits for more.
    fn fill(&mut self, wanted: usize) -> io::Result<&[u8]> {
        while self.end - self.start < wanted && !self.at_end {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.at_end = true,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }

    pub fn next(&mut self) -> io::Result<Found> {
        let trailer = self.trailer;
        let data = self.fill(trailer + PACKET)?;
        let Some(packet) = data.get(trailer..).and_then(<[u8]>::first_chunk).copied() else {
            return Ok(Found::End {
                cut: data.len() > trailer,
            });
        };
        self.start += std::mem::take(&mut self.trailer);
        self.stride = match self.stride {
            _ if !is_header(&packet) => None,
            None => self.find_stride()?,
            known => known,
        };
        let Some(stride) = self.stride else {
            let skipped = 1 + memchr::memchr(SYNC, &packet[1..]).unwrap_or(PACKET - 1);
            self.start += skipped;
            return Ok(Found::Garbage(skipped));
        };
        self.start += PACKET;
        self.trailer = stride - PACKET;
        Ok(Found::Packet(Packet(packet)))
    }

    /// One sync byte proves little, so a packet is believed only if two more follow it.
    fn find_stride(&mut self) -> io::Result<Option<usize>> {
        for stride in STRIDES {
            let data = self.fill(2 * stride + 4)?;
            if [stride, 2 * stride]
                .iter()
                .all(|&at| data.get(at..).is_some_and(is_header))
            {
                return Ok(Some(stride));
            }
        }
        Ok(None)
    }
}

/// A packet has a payload, an adaptation field, or both.
fn is_header(data: &[u8]) -> bool {
    matches!(data, [SYNC, _, _, control, ..] if control & 0x30 != 0)
}
