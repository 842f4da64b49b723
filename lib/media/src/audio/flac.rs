//! Wraps uncompressed audio in FLAC, which browsers and HLS players can decode. No sample changes.

use std::sync::Arc;

use bytes::BufMut;
use crc::{CRC_8_SMBUS, CRC_16_UMTS, Crc};

use crate::ticks::rescale;
use crate::{Codec, Frame, Track};

/// Expands one A-law or µ-law byte to a linear sample.
fn decode_g711(codec: Codec, byte: u8) -> i16 {
    let bits = i16::from(if codec == Codec::Alaw {
        byte ^ 0xd5
    } else {
        !byte
    });
    let step = bits & 15;
    let segment = bits >> 4 & 7;
    let size = match (codec, segment) {
        (Codec::Alaw, 0) => step * 16 + 8,
        (Codec::Alaw, _) => (step * 16 + 264) << (segment - 1),
        _ => ((step * 8 + 132) << segment) - 132,
    };
    if bits & 0x80 == 0 { size } else { -size }
}

/// The 16-bit FLAC track that stands in for `source`. `None` if FLAC cannot have its rate or
/// channels.
pub fn track_for(source: &Track) -> Option<Arc<Track>> {
    let Track {
        id,
        timescale,
        sample_rate,
        channels,
        ..
    } = *source;
    if !(1..=8).contains(&channels) || !(1..=655_350).contains(&sample_rate) {
        return None;
    }
    // The one block of metadata: packets of any size, the rate, the channels, and 16 bits.
    let mut config = b"fLaC\x80\0\0\x22\0\x10\xff\xff\0\0\0\0\0\0".to_vec();
    config.put_u64(u64::from(sample_rate) << 44 | u64::from(channels - 1) << 41 | 15 << 36);
    config.put_bytes(0, 16);
    let bare = Track::new(id, Codec::Flac, timescale);
    Some(Arc::new(Track {
        config: config.into(),
        sample_rate,
        channels,
        ..bare
    }))
}

/// Writes the 36 lowest bits of `number` as UTF-8 would, if that went so far.
fn put_coded_number(data: &mut Vec<u8>, number: u64) {
    let number = number & ((1 << 36) - 1);
    if number < 0x80 {
        return data.put_u8(number as u8);
    }
    let further_bytes = (1..6)
        .find(|count| number >> (5 * count + 6) == 0)
        .unwrap_or(6);
    data.put_u8((0xff80_u64 >> further_bytes | number >> (6 * further_bytes)) as u8);
    for index in (0..further_bytes).rev() {
        data.put_u8(0x80 | (number >> (6 * index)) as u8 & 0x3f);
    }
}

/// Builds a FLAC frame of `track` at `time`, in its ticks, from interleaved `samples`. `None` if
/// there are no samples, or too many. The container will present the frame `shift` nanoseconds
/// later.
pub fn packet(track: &Arc<Track>, time: i64, shift: i64, samples: &[i16]) -> Option<Frame> {
    const VERBATIM: u8 = 2;
    let channels = usize::from(track.channels);
    let count = u16::try_from(samples.len() / channels)
        .ok()
        .filter(|&count| count > 0)?;
    // GStreamer refuses a packet that leaves its rate to the metadata. It is in hertz, or in tens
    // of those.
    let (rate_code, rate) = match u16::try_from(track.sample_rate) {
        Ok(rate) => (13, rate),
        Err(_) => (14, u16::try_from(track.sample_rate / 10).ok()?),
    };
    // The sync code, a 16-bit block size that follows, the rate, the channels, and 16 bits.
    let mut data = vec![
        0xff,
        0xf9,
        0x70 | rate_code,
        (track.channels - 1) << 4 | 0x08,
    ];
    // GStreamer times a frame by the number of its first sample, and not by the container.
    let shown = track.nanos(time).saturating_add(shift).max(0);
    put_coded_number(
        &mut data,
        rescale(shown, 1_000_000_000, track.sample_rate) as u64,
    );
    data.put_u16(count - 1);
    data.put_u16(rate);
    data.put_u8(const { Crc::<u8>::new(&CRC_8_SMBUS) }.checksum(&data));
    for channel in 0..channels {
        data.put_u8(VERBATIM);
        for sample in samples.chunks_exact(channels) {
            data.put_i16(sample[channel]);
        }
    }
    data.put_u16(const { Crc::<u16>::new(&CRC_16_UMTS) }.checksum(&data));
    let duration = rescale(count, track.sample_rate, track.timescale) as u32;
    Some(Frame {
        duration,
        ..Frame::new(track.clone(), time, true, data.into())
    })
}

/// Converts a G.711 frame, which most cameras send, to FLAC. `None` for any other codec. `shift` is
/// as for [`packet`].
pub fn from_g711(frame: &Frame, shift: i64) -> Option<Frame> {
    let codec =
        Some(frame.track.codec).filter(|codec| matches!(codec, Codec::Alaw | Codec::Ulaw))?;
    let samples: Vec<_> = frame
        .data
        .iter()
        .map(|&byte| decode_g711(codec, byte))
        .collect();
    let converted = packet(&track_for(&frame.track)?, frame.pts, shift, &samples)?;
    Some(Frame {
        dts: frame.dts,
        ..converted
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_coded_as_utf_8_is() {
        let coded = |number| {
            let mut data = Vec::new();
            put_coded_number(&mut data, number);
            data
        };
        for character in [
            '\u{7f}',
            '\u{80}',
            '\u{7ff}',
            '\u{800}',
            '\u{ffff}',
            '\u{10ffff}',
        ] {
            assert_eq!(coded(character.into()), character.to_string().as_bytes());
        }
        assert_eq!(coded(u64::MAX), [0xfe, 0xbf, 0xbf, 0xbf, 0xbf, 0xbf, 0xbf]);
    }
}
