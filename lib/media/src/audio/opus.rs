//! Opus packets (RFC 6716), and their header in its two forms: `OpusHead` and MP4's `dOps`.

use bytes::Bytes;

/// The sample rate in Hz at which Opus is decoded, whatever was encoded.
pub(crate) const RATE: u32 = 48_000;
const MAGIC: &[u8] = b"OpusHead\x01";

/// The fields of an `OpusHead` that containers need.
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

/// Builds an `OpusHead` for a source that has none, which can only be mono or stereo.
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

/// Converts the fields of an `OpusHead` to those of `dOps`, or back. Three numbers differ in byte
/// order.
fn swap_endianness(fields: &[u8]) -> Option<Vec<u8>> {
    let mut fields = fields.to_vec();
    for number in [1..3, 3..7, 7..9] {
        fields.get_mut(number)?.reverse();
    }
    Some(fields)
}

/// Converts the body of a `dOps` box to an `OpusHead`.
pub(crate) fn from_dops(body: &[u8]) -> Option<Vec<u8>> {
    Some([MAGIC, &swap_endianness(body.get(1..)?)?].concat())
}

/// Converts an `OpusHead` to the body of a `dOps` box.
pub(crate) fn to_dops(head: &[u8]) -> Option<Vec<u8>> {
    Some([&[0][..], &swap_endianness(head.get(MAGIC.len()..)?)?].concat())
}

/// Samples per channel in a packet at 48 kHz, from its TOC byte.
pub(crate) fn samples(packet: &[u8]) -> Option<u32> {
    let toc_config = usize::from(packet.first()? >> 3);
    let frame_samples = match toc_config {
        ..12 => [480, 960, 1920, 2880][toc_config & 3],
        12..16 => [480, 960][toc_config & 1],
        _ => 120 << (toc_config & 3),
    };
    let frames = match packet[0] & 3 {
        0 => 1,
        3 => packet.get(1)? & 63,
        _ => 2,
    };
    Some(frame_samples * u32::from(frames))
}
