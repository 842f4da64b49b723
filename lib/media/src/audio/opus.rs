//! Opus packets (RFC 6716), and their header in its two forms: `OpusHead` and MP4's `dOps`.

use bytes::Bytes;

/// Whatever went in, a decoder gives this many samples a second.
pub(crate) const RATE: u32 = 48_000;
const MAGIC: &[u8] = b"OpusHead\x01";

pub(crate) struct Head {
    pub channels: u8,
    /// Samples at the start that only prime the decoder.
    pub pre_skip: u16,
}

impl Head {
    pub fn parse(config: &[u8]) -> Option<Self> {
        let fields = config.strip_prefix(&MAGIC[..8])?.get(1..11)?;
        Some(Self {
            channels: fields[0],
            pre_skip: u16::from_le_bytes([fields[1], fields[2]]),
        })
    }
}

/// For a source that has none, and so one channel or two.
pub(crate) fn head(channels: u8) -> Bytes {
    [
        MAGIC,
        &[channels.clamp(1, 2), 0, 0],
        &RATE.to_le_bytes(),
        &[0, 0, 0],
    ]
    .concat()
    .into()
}

/// The two forms differ in their first bytes, and in the order of the bytes of three numbers.
fn swapped(fields: &[u8]) -> Option<Vec<u8>> {
    let mut fields = fields.to_vec();
    for number in [1..3, 3..7, 7..9] {
        fields.get_mut(number)?.reverse();
    }
    Some(fields)
}

pub(crate) fn from_dops(body: &[u8]) -> Option<Vec<u8>> {
    Some([MAGIC, &swapped(body.get(1..)?)?].concat())
}

pub(crate) fn to_dops(head: &[u8]) -> Option<Vec<u8>> {
    Some([&[0][..], &swapped(head.get(MAGIC.len()..)?)?].concat())
}

pub(crate) fn samples(packet: &[u8]) -> Option<u32> {
    let mode = usize::from(packet.first()? >> 3);
    let each = match mode {
        ..12 => [480, 960, 1920, 2880][mode & 3],
        12..16 => [480, 960][mode & 1],
        _ => 120 << (mode & 3),
    };
    let frames = match packet[0] & 3 {
        0 => 1,
        3 => packet.get(1)? & 63,
        _ => 2,
    };
    Some(each * u32::from(frames))
}
