//! The many sample entries for uncompressed audio, of QuickTime and of ISO/IEC 23003-5.

use bytes::{Buf, BufMut};

use super::boxes::{self, Name};
use crate::Track;
use crate::audio::Pcm;

// Flags of an `lpcm` entry.
const FLOAT: u32 = 1;
const BIG_ENDIAN: u32 = 2;
const SIGNED: u32 = 4;
const PACKED: u32 = 8;

/// The sample format that an entry describes; `None` if it is not uncompressed audio.
pub(super) fn read(name: Name, body: &[u8], children: &[u8]) -> Option<Pcm> {
    let sample_size = u32::from(body.get(18..)?.try_get_u16().ok()?);
    let is_big_endian = boxes::find(children, &[b"wave", b"enda"]) != Some(&[0, 1]);
    let (kind, bits, is_big_endian) = match &name {
        b"raw " | b"NONE" if sample_size == 8 => ('u', 8, false),
        b"twos" | b"raw " | b"NONE" => ('s', sample_size, true),
        b"sowt" => ('s', sample_size, false),
        b"in24" => ('s', 24, is_big_endian),
        b"in32" => ('s', 32, is_big_endian),
        b"fl32" => ('f', 32, is_big_endian),
        b"fl64" => ('f', 64, is_big_endian),
        b"ipcm" | b"fpcm" => {
            let &[_, _, _, _, flags, bits] = boxes::find(children, &[b"pcmC"])?.first_chunk()?;
            (
                if name[0] == b'f' { 'f' } else { 's' },
                bits.into(),
                flags & 1 == 0,
            )
        }
        b"lpcm" => {
            let mut fields = body.get(48..56)?;
            let bits = fields.get_u32();
            let flags = fields.get_u32();
            let integer = if flags & SIGNED == 0 { 'u' } else { 's' };
            (
                if flags & FLOAT == 0 { integer } else { 'f' },
                bits,
                flags & BIG_ENDIAN != 0,
            )
        }
        _ => return None,
    };
    Some(Pcm {
        kind,
        bits,
        is_big_endian,
    })
}

/// The name of the entry for 16-bit samples, which most players know. `None` for other sizes.
pub(super) fn name_for_16_bits(pcm: Pcm) -> Option<&'static Name> {
    (pcm.bits == 16).then_some(if pcm.is_big_endian { b"twos" } else { b"sowt" })
}

/// Appends the fields of an `lpcm` entry, which can state any sample format.
pub(super) fn put_lpcm(out: &mut Vec<u8>, track: &Track, pcm: Pcm) {
    let channels = u32::from(track.channels.max(1));
    let kind = match pcm.kind {
        'f' => FLOAT,
        's' => SIGNED,
        _ => 0,
    };
    // Version 2 has fixed values where the earlier ones have their fields.
    for fixed in [2, 0, 0, 0, 3, 16, 0xfffe, 0, 1, 0, 0, 72] {
        out.put_u16(fixed);
    }
    out.put_f64(track.sample_rate.into());
    let flags = kind | PACKED | if pcm.is_big_endian { BIG_ENDIAN } else { 0 };
    for field in [
        channels,
        0x7f00_0000,
        pcm.bits,
        flags,
        pcm.bits / 8 * channels,
        1,
    ] {
        out.put_u32(field);
    }
}
