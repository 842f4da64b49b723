//! The headers of AC-3 and E-AC-3 frames (ETSI TS 102 366), and the MP4 boxes that repeat them.

use bitstream_io::{BigEndian, BitRead, BitReader};

use super::Header;
use crate::Codec;

const SYNC: [u8; 2] = [0x0b, 0x77];
const RATES: [u32; 3] = [48_000, 44_100, 32_000];
const KILOBITS: [u32; 19] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640,
];

pub(super) fn header(data: &[u8]) -> Option<Header> {
    let fields = data.strip_prefix(&SYNC)?;
    let mut bits = BitReader::endian(fields, BigEndian);
    let mut read = |count| bits.read_var::<u32>(count).ok();
    let channels = |layout: u32, bass: u32| [2, 1, 2, 3, 3, 4, 4, 5][layout as usize] + bass as u8;
    let version = u32::from(fields.get(3)? >> 3);
    if version <= 10 {
        let (_checksum, rate, size) = (read(16)?, read(2)?, read(6)?);
        let (_version, service, layout) = (read(5)?, read(3)?, read(3)?);
        let mixing = [layout & 1 == 1 && layout != 1, layout & 4 != 0, layout == 2];
        let bass = read(2 * mixing.into_iter().map(u32::from).sum::<u32>() + 1)? & 1;
        let sample_rate = *RATES.get(rate as usize)?;
        let words = KILOBITS.get(size as usize / 2)? * 96_000 / sample_rate + (size & rate & 1);
        let dac3 = rate << 22
            | version << 17
            | service << 14
            | layout << 11
            | bass << 10
            | (size / 2) << 5;
        let header = Header::bare(
            Codec::Ac3,
            sample_rate,
            channels(layout, bass),
            1536,
            2 * words as usize,
        );
        return Some(Header {
            config: dac3.to_be_bytes()[1..].to_vec().into(),
            ..header
        });
    }
    let (_substream, words, rate, code) = (read(5)?, read(11)? + 1, read(2)?, read(2)? as usize);
    let (layout, bass) = (read(3)?, read(1)?);
    let (sample_rate, blocks) = match RATES.get(rate as usize) {
        Some(&sample_rate) => (sample_rate, [1, 2, 3, 6][code]),
        None => (RATES.get(code)? / 2, 6),
    };
    // The bit rate is left unstated, as it may change from frame to frame.
    let dec3 = u64::from(rate << 22 | version << 17 | layout << 9 | bass << 8);
    let header = Header::bare(
        Codec::Eac3,
        sample_rate,
        channels(layout, bass),
        256 * blocks,
        2 * words as usize,
    );
    (version <= 16 && words >= 4).then(|| Header {
        config: dec3.to_be_bytes()[3..].to_vec().into(),
        ..header
    })
}

/// Whether `data` begins with further channels or programs for the frame before it.
pub(crate) fn is_supplement(data: &[u8]) -> bool {
    matches!(data.strip_prefix(&SYNC), Some([substream, _, _, version, ..]) if version >> 3 > 10 && substream & 0x78 != 0)
}
