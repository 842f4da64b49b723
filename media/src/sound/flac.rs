//! Puts G.711, which most cameras send and no browser decodes, into FLAC. No value changes.

use std::sync::Arc;

use bytes::BufMut;
use crc::{CRC_8_SMBUS, CRC_16_UMTS, Crc};

use crate::{Codec, Frame, Track};

fn expand(codec: Codec, byte: u8) -> i16 {
    let bits = i16::from(if codec == Codec::Alaw { byte ^ 0xd5 } else { !byte });
    let (step, segment) = (bits & 15, bits >> 4 & 7);
    let size = match (codec, segment) {
        (Codec::Alaw, 0) => step * 16 + 8,
        (Codec::Alaw, _) => (step * 16 + 264) << (segment - 1),
        _ => ((step * 8 + 132) << segment) - 132,
    };
    if bits & 0x80 == 0 { size } else { -size }
}

/// `None` unless it is G.711 of one channel.
pub fn from_g711(frame: &Frame) -> Option<Frame> {
    let Track { id, codec, timescale, sample_rate, channels, .. } = *frame.track;
    let count = u16::try_from(frame.data.len()).ok().filter(|&count| count > 0)?;
    if !matches!(codec, Codec::Alaw | Codec::Ulaw) || channels != 1 || sample_rate >= 1 << 20 {
        return None;
    }
    // The one block of metadata: packets of any size, the rate, and 16 bits.
    let mut config = b"fLaC\x80\0\0\x22\0\x10\xff\xff\0\0\0\0\0\0".to_vec();
    config.put_u64(u64::from(sample_rate) << 44 | 15 << 36);
    config.put_bytes(0, 16);

    // Its number is left 0, as the container has its time.
    let mut data = vec![0xff, 0xf8, 0x70, 0x08, 0];
    data.put_u16(count - 1);
    data.put_u8(const { Crc::<u8>::new(&CRC_8_SMBUS) }.checksum(&data));
    const VERBATIM: u8 = 2;
    data.put_u8(VERBATIM);
    frame.data.iter().for_each(|&byte| data.put_i16(expand(codec, byte)));
    data.put_u16(const { Crc::<u16>::new(&CRC_16_UMTS) }.checksum(&data));

    let track = Track {
        config: config.into(),
        sample_rate,
        channels,
        ..Track::new(id, Codec::Flac, timescale)
    };
    let duration = super::duration(&frame.track, &frame.data, timescale)? as u32;
    Some(Frame { track: Arc::new(track), duration, data: data.into(), ..frame.clone() })
}
