//! The headers of AC-3 and E-AC-3 frames (ETSI TS 102 366), and the MP4 boxes that repeat them.

use bitstream_io::{BigEndian, BitRead, BitReader};

use super::Header;
use crate::Codec;

const SYNC: [u8; 2] = [0x0b, 0x77];
const SAMPLE_RATES: [u32; 3] = [48_000, 44_100, 32_000];
const BIT_RATES_KBPS: [u32; 19] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640,
];

/// Parses the header of an AC-3 or E-AC-3 frame. Fields have the names that the standard gives
/// them.
pub(super) fn header(data: &[u8]) -> Option<Header> {
    let fields = data.strip_prefix(&SYNC)?;
    let mut bits = BitReader::endian(fields, BigEndian);
    let mut read = |count| bits.read_var::<u32>(count).ok();
    let channels = |acmod: u32, lfeon: u32| [2, 1, 2, 3, 3, 4, 4, 5][acmod as usize] + lfeon as u8;
    let bsid = u32::from(fields.get(3)? >> 3);
    // A bit stream id of up to 10 is AC-3, and a higher one is E-AC-3.
    if bsid <= 10 {
        let _checksum = read(16)?;
        let fscod = read(2)?;
        let frmsizecod = read(6)?;
        let _bsid = read(5)?;
        let bsmod = read(3)?;
        let acmod = read(3)?;
        // Each mix level that is present takes two bits before `lfeon`.
        let mixing = [acmod & 1 == 1 && acmod != 1, acmod & 4 != 0, acmod == 2];
        let lfeon = read(2 * mixing.into_iter().map(u32::from).sum::<u32>() + 1)? & 1;
        let sample_rate = *SAMPLE_RATES.get(fscod as usize)?;
        let words = BIT_RATES_KBPS.get(frmsizecod as usize / 2)? * 96_000 / sample_rate
            + (frmsizecod & fscod & 1);
        let dac3 = fscod << 22
            | bsid << 17
            | bsmod << 14
            | acmod << 11
            | lfeon << 10
            | (frmsizecod / 2) << 5;
        let header = Header::new(
            Codec::Ac3,
            sample_rate,
            channels(acmod, lfeon),
            1536,
            2 * words as usize,
        );
        return Some(Header {
            config: dac3.to_be_bytes()[1..].to_vec().into(),
            ..header
        });
    }
    let _substream = read(5)?;
    let words = read(11)? + 1;
    let fscod = read(2)?;
    let numblkscod = read(2)? as usize;
    let acmod = read(3)?;
    let lfeon = read(1)?;
    let (sample_rate, blocks) = match SAMPLE_RATES.get(fscod as usize) {
        Some(&sample_rate) => (sample_rate, [1, 2, 3, 6][numblkscod]),
        None => (SAMPLE_RATES.get(numblkscod)? / 2, 6),
    };
    // The bit rate is left unstated, as it may change from frame to frame.
    let dec3 = u64::from(fscod << 22 | bsid << 17 | acmod << 9 | lfeon << 8);
    let header = Header::new(
        Codec::Eac3,
        sample_rate,
        channels(acmod, lfeon),
        256 * blocks,
        2 * words as usize,
    );
    (bsid <= 16 && words >= 4).then(|| Header {
        config: dec3.to_be_bytes()[3..].to_vec().into(),
        ..header
    })
}

/// Whether `data` begins with an E-AC-3 substream that adds channels or programs to the frame
/// before it.
pub(crate) fn is_extra_substream(data: &[u8]) -> bool {
    matches!(data.strip_prefix(&SYNC), Some([substream, _, _, bsid, ..]) if bsid >> 3 > 10 && substream & 0x78 != 0)
}
