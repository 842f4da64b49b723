//! Finds transport packets in a stream of bytes, and finds them again after garbage.

use std::io::{self, ErrorKind, Read};

use super::{PACKET_BYTES, SYNC};

/// Distances between packets: plain, with Blu-ray's timestamp, and with DVB's parity.
const STRIDES: [usize; 3] = [PACKET_BYTES, 192, 204];
const BUFFER_BYTES: usize = 64 << 10;

/// One transport packet.
#[derive(Clone, PartialEq)]
pub(super) struct Packet([u8; PACKET_BYTES]);

impl Packet {
    pub fn pid(&self) -> u16 {
        u16::from_be_bytes([self.0[1], self.0[2]]) & 0x1fff
    }

    /// Whether a PES packet or a table starts in this packet.
    pub fn starts_unit(&self) -> bool {
        self.0[1] & 0x40 != 0
    }

    pub fn is_scrambled(&self) -> bool {
        self.0[3] & 0xc0 != 0
    }

    pub fn continuity_counter(&self) -> u8 {
        self.0[3] & 15
    }

    /// The adaptation field, after its length byte.
    fn adaptation(&self) -> Option<&[u8]> {
        (self.0[3] & 0x20 != 0).then(|| &self.0[5..PACKET_BYTES.min(5 + usize::from(self.0[4]))])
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

/// What comes next in the input.
pub(super) enum Found {
    Packet(Packet),
    /// This many bytes were not packets.
    Garbage(usize),
    /// The input ended, perhaps part of the way through a packet.
    End {
        cut: bool,
    },
}

/// Splits an input into packets. The reader owns it. It fails only if reading does.
pub(super) struct Packets<R> {
    input: R,
    buffer: Box<[u8]>,
    /// Offset in `buffer` of the first unread byte.
    start: usize,
    /// Offset in `buffer` of the end of the unread bytes.
    end: usize,
    at_end: bool,
    /// The distance between packets, while they are where they should be.
    stride: Option<usize>,
    /// Bytes to skip between the last packet and the next.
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
            self.end -= self.start;
            self.start = 0;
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
        let data = self.fill(trailer + PACKET_BYTES)?;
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
            let skipped = 1 + memchr::memchr(SYNC, &packet[1..]).unwrap_or(PACKET_BYTES - 1);
            self.start += skipped;
            return Ok(Found::Garbage(skipped));
        };
        self.start += PACKET_BYTES;
        self.trailer = stride - PACKET_BYTES;
        Ok(Found::Packet(Packet(packet)))
    }

    /// Finds the distance between packets. One sync byte proves little, so a packet is believed
    /// only if two more follow it.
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

/// Whether `data` begins like a packet: a sync byte, and a payload or an adaptation field.
fn is_header(data: &[u8]) -> bool {
    matches!(data, [SYNC, _, _, control, ..] if control & 0x30 != 0)
}
