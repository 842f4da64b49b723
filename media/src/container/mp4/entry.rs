//! Sample entries: the boxes in `stsd` that name a codec and hold its configuration.

use bytes::{Buf, BufMut, Bytes};

use super::boxes::{self, Name};
use crate::h26x::{self, reframe};
use crate::{Codec, Track, aac};

/// Bytes before the child boxes of a visual sample entry.
const VISUAL_FIELDS: usize = 78;

// Descriptor tags in `esds` (ISO/IEC 14496-1).
const ELEMENTARY_STREAM: u8 = 3;
const DECODER_CONFIG: u8 = 4;
const DECODER_SPECIFIC: u8 = 5;
const SYNC_LAYER: u8 = 6;
const MPEG4_AUDIO: u8 = 0x40;

/// The track that an entry describes, or else what to call its format in a warning.
pub(super) fn read(id: u8, timescale: u32, name: Name, body: &[u8]) -> Result<Track, String> {
    let track = match &name {
        b"avc1" | b"avc3" => read_video(id, Codec::H264, timescale, body),
        b"hvc1" | b"hev1" => read_video(id, Codec::H265, timescale, body),
        b"mp4a" => read_aac(id, timescale, body),
        b"alaw" => read_g711(id, Codec::Alaw, timescale, body),
        b"ulaw" => read_g711(id, Codec::Ulaw, timescale, body),
        b"encv" | b"enca" => return Err("encrypted media".into()),
        _ => return Err(format!("type '{}'", name.escape_ascii())),
    };
    track.ok_or_else(|| format!("type '{}' with unusable parameters", name.escape_ascii()))
}

fn read_video(id: u8, codec: Codec, timescale: u32, body: &[u8]) -> Option<Track> {
    let (fields, children) = body.split_at_checked(VISUAL_FIELDS)?;
    let config = boxes::find(children, &[config_name(codec)])?;
    let config = Bytes::copy_from_slice(config);
    let mut track = h26x::track_from_config(id, codec, timescale, config).ok()?;
    if track.width == 0 {
        let mut size = &fields[24..];
        (track.width, track.height) = (size.get_u16(), size.get_u16());
    }
    track.pixel_aspect = boxes::find(children, &[b"pasp"])
        .and_then(|mut pasp| Some((pasp.try_get_u32().ok()?, pasp.try_get_u32().ok()?)))
        .filter(|&(across, down)| across > 0 && down > 0);
    Some(track)
}

fn config_name(codec: Codec) -> &'static Name {
    if codec == Codec::H264 { b"avcC" } else { b"hvcC" }
}

/// A sound entry's channels, sample rate and child boxes. QuickTime has two longer layouts.
fn sound_fields(body: &[u8]) -> Option<(u32, u32, &[u8])> {
    let short = |at: usize| body.get(at..)?.try_get_u16().ok().map(u32::from);
    match short(8)? {
        2 => {
            let mut fields = body.get(32..44)?;
            let rate = fields.get_f64() as u32;
            Some((fields.get_u32(), rate, body.get(64..)?))
        }
        // ISO's version 1 has no extra fields: its children start where version 0's do.
        1 if boxes::find(body.get(28..)?, &[b"esds"]).is_none() => {
            Some((short(16)?, short(24)?, body.get(44..)?))
        }
        _ => Some((short(16)?, short(24)?, body.get(28..)?)),
    }
}

fn read_g711(id: u8, codec: Codec, timescale: u32, body: &[u8]) -> Option<Track> {
    let (channels, rate, _) = sound_fields(body)?;
    Some(Track {
        channels: u8::try_from(channels).ok()?.max(1),
        sample_rate: if rate == 0 { timescale } else { rate },
        ..Track::new(id, codec, timescale)
    })
}

fn read_aac(id: u8, timescale: u32, body: &[u8]) -> Option<Track> {
    let (_, _, children) = sound_fields(body)?;
    let esds =
        boxes::find(children, &[b"esds"]).or_else(|| boxes::find(children, &[b"wave", b"esds"]))?;
    let stream = descriptor(esds.get(4..)?, ELEMENTARY_STREAM)?;
    let flags = *stream.get(2)?;
    let mut at = if flags & 0x80 == 0 { 3 } else { 5 };
    if flags & 0x40 != 0 {
        at += 1 + usize::from(*stream.get(at)?);
    }
    if flags & 0x20 != 0 {
        at += 2;
    }
    let decoder = descriptor(stream.get(at..)?, DECODER_CONFIG)?;
    // `mp4a` also carries MP3 and others. The range is MPEG-2's AAC profiles.
    if !matches!(*decoder.first()?, MPEG4_AUDIO | 0x66..=0x68) {
        return None;
    }
    let config = descriptor(decoder.get(13..)?, DECODER_SPECIFIC)?;
    aac::track_from_config(id, timescale, Bytes::copy_from_slice(config)).ok()
}

/// The body of the descriptor at the start of `data`, if it has this tag.
fn descriptor(data: &[u8], tag: u8) -> Option<&[u8]> {
    let mut rest = data.strip_prefix(&[tag])?;
    let mut length = 0;
    for _ in 0..4 {
        let byte = rest.try_get_u8().ok()?;
        length = length << 7 | usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            break;
        }
    }
    Some(&rest[..length.min(rest.len())])
}

/// The entry that describes a track's frames once they are in the file.
pub(super) fn build(track: &Track) -> Vec<u8> {
    // `avc1` and `hvc1` promise parameter sets in the entry. Apple's players accept no others.
    let has_sets = !reframe::parameter_sets(track).is_empty();
    let name = match (track.codec, has_sets) {
        (Codec::H264, true) => b"avc1",
        (Codec::H264, false) => b"avc3",
        (Codec::H265, true) => b"hvc1",
        (Codec::H265, false) => b"hev1",
        (Codec::Aac, _) => b"mp4a",
        // ISO defines no entry for G.711. These are QuickTime's, which ffmpeg reads in any file.
        (Codec::Alaw, _) => b"alaw",
        (Codec::Ulaw, _) => b"ulaw",
    };
    let mut entry = Vec::new();
    boxes::put(&mut entry, name, |out| {
        out.put_u64(1); // The samples are in this file.
        if track.codec.is_video() { put_video(out, track) } else { put_sound(out, track) }
    });
    entry
}

fn put_video(out: &mut Vec<u8>, track: &Track) {
    const DOTS_PER_INCH: u32 = 72 << 16;
    out.put_bytes(0, 16);
    out.put_u16(track.width);
    out.put_u16(track.height);
    out.put_u32(DOTS_PER_INCH);
    out.put_u32(DOTS_PER_INCH);
    out.put_u32(0);
    out.put_u16(1); // Pictures in a sample.
    out.put_bytes(0, 32);
    out.put_u16(24); // Colour, with no alpha.
    out.put_i16(-1);
    boxes::put(out, config_name(track.codec), |out| match track.annex_b {
        true => out.put_slice(&reframe::config_with_long_prefixes(track)),
        false => out.put_slice(&track.config),
    });
    if let Some((across, down)) = track.pixel_aspect {
        boxes::put(out, b"pasp", |out| {
            out.put_u32(across);
            out.put_u32(down);
        });
    }
}

fn put_sound(out: &mut Vec<u8>, track: &Track) {
    out.put_u64(0);
    out.put_u16(track.channels.max(1).into());
    out.put_u16(16); // Bits in a decoded sample.
    out.put_u32(0);
    // A rate too high for the field is left to the track's clock and the configuration.
    out.put_u16(u16::try_from(track.sample_rate).unwrap_or(0));
    out.put_u16(0);
    if track.codec == Codec::Aac {
        const AUDIO_STREAM: u8 = 0x15;
        let mut decoder = vec![MPEG4_AUDIO, AUDIO_STREAM];
        decoder.put_bytes(0, 11); // Buffer size and bit rates are unknown.
        put_descriptor(&mut decoder, DECODER_SPECIFIC, &track.config);
        let mut stream = vec![0; 3];
        put_descriptor(&mut stream, DECODER_CONFIG, &decoder);
        put_descriptor(&mut stream, SYNC_LAYER, &[2]);
        boxes::put(out, b"esds", |out| {
            out.put_u32(0);
            put_descriptor(out, ELEMENTARY_STREAM, &stream);
        });
    }
}

fn put_descriptor(out: &mut Vec<u8>, tag: u8, body: &[u8]) {
    out.put_u8(tag);
    out.extend([21, 14, 7].map(|shift| 0x80 | (body.len() >> shift) as u8));
    out.put_u8(body.len() as u8 & 0x7f);
    out.put_slice(body);
}
