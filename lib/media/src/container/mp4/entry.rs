//! Sample entries: the boxes in `stsd` that name a codec and hold its configuration.

use bytes::{Buf, BufMut, Bytes};

use super::boxes::{self, Name};
use super::{esds, pcm};
use crate::audio::{self, Header, Pcm, opus};
use crate::frame::MAX_CONFIG_BYTES;
use crate::h26x::{self, reframe};
use crate::{Codec, Frame, Track};

/// Bytes before the child boxes of a visual sample entry.
const VISUAL_FIELDS_BYTES: usize = 78;

/// Each entry that names its codec itself, with the child box that holds the configuration. The
/// first that is listed for a codec is the one that is written. Other codecs are named by `esds`.
const ENTRIES: [(&Name, Codec, Option<&Name>); 16] = [
    (b"avc1", Codec::H264, Some(b"avcC")),
    (b"avc3", Codec::H264, Some(b"avcC")),
    (b"hvc1", Codec::H265, Some(b"hvcC")),
    (b"hev1", Codec::H265, Some(b"hvcC")),
    (b"dvh1", Codec::H265, Some(b"hvcC")),
    (b"dvhe", Codec::H265, Some(b"hvcC")),
    (b"vp08", Codec::Vp8, Some(b"vpcC")),
    (b"vp09", Codec::Vp9, Some(b"vpcC")),
    (b"av01", Codec::Av1, Some(b"av1C")),
    (b"ac-3", Codec::Ac3, Some(b"dac3")),
    (b"ec-3", Codec::Eac3, Some(b"dec3")),
    (b"Opus", Codec::Opus, Some(b"dOps")),
    (b"fLaC", Codec::Flac, Some(b"dfLa")),
    (b"alac", Codec::Alac, Some(b"alac")),
    // ISO defines no entry for G.711. These are QuickTime's, which ffmpeg reads in any file.
    (b"alaw", Codec::Alaw, None),
    (b"ulaw", Codec::Ulaw, None),
];

/// QuickTime's own names for codecs that need no configuration.
const QUICKTIME_ENTRIES: [(&Name, Codec); 7] = [
    (b"jpeg", Codec::Mjpeg),
    (b"mjpa", Codec::Mjpeg),
    (b"m2v1", Codec::Mpeg2),
    (b"m1v ", Codec::Mpeg2),
    (b".mp3", Codec::Mp3),
    (b".mp2", Codec::Mp2),
    (b"ms\0U", Codec::Mp3),
];

/// The track that an entry describes, or else what to call its format in a warning.
pub(super) fn read(
    id: u8,
    timescale: u32,
    handler: Name,
    name: Name,
    body: &[u8],
) -> Result<Track, String> {
    let other = match (&handler, &name) {
        (_, b"encv" | b"enca" | b"drmi" | b"drms") => return Err("encrypted media".into()),
        (b"vide", _) => Codec::OtherVideo,
        (b"soun", _) => Codec::OtherSound,
        (b"text" | b"sbtl" | b"subt", _) => return Err("subtitles".into()),
        _ => return Err(format!("data of type '{}'", name.escape_ascii())),
    };
    describe(Track::new(id, other, timescale), name, body)
        .filter(|track| track.config.len() <= MAX_CONFIG_BYTES)
        .ok_or_else(|| format!("type '{}' with unusable parameters", name.escape_ascii()))
}

/// The track that a whole sample entry describes, header included, as Matroska stores it.
pub(in crate::container) fn read_whole(
    id: u8,
    timescale: u32,
    is_video: bool,
    entry: &[u8],
) -> Option<Track> {
    let (name, body) = boxes::children(entry).next()?;
    read(
        id,
        timescale,
        *if is_video { b"vide" } else { b"soun" },
        name,
        body,
    )
    .ok()
}

/// Fills in `track` from a sample entry. `None` if its parameters are unusable.
fn describe(mut track: Track, name: Name, body: &[u8]) -> Option<Track> {
    let is_video = track.codec.is_video();
    let children = if is_video {
        read_video(&mut track, body)?
    } else {
        read_audio(&mut track, body)?
    };
    let child =
        |name| boxes::find(children, &[name]).or_else(|| boxes::find(children, &[b"wave", name]));
    let (codec, config) = if let Some(&(_, codec, config_box)) =
        ENTRIES.iter().find(|(known, ..)| **known == name)
    {
        let config_body = config_box.and_then(child).unwrap_or_default();
        let config = match codec {
            Codec::Opus => opus::from_dops(config_body)?,
            Codec::Flac => [b"fLaC", config_body.get(4..)?].concat(),
            Codec::Alac => config_body.get(4..)?.to_vec(),
            _ => config_body.to_vec(),
        };
        (codec, config)
    } else if let Some((codec, config)) = child(b"esds").and_then(esds::read) {
        (codec, config.to_vec())
    } else if let Some(&(_, codec)) = QUICKTIME_ENTRIES.iter().find(|(known, _)| **known == name) {
        (codec, Vec::new())
    } else if let Some(pcm) = pcm::read(name, body, children).filter(|_| !is_video) {
        (Codec::Pcm, pcm.config().into())
    } else {
        let mut whole = Vec::new();
        boxes::put(&mut whole, &name, |out| out.put_slice(body));
        (track.codec, whole)
    };
    if codec.is_video() != is_video {
        return None;
    }
    track.codec = codec;
    track.config = Bytes::from(config);
    if codec.is_h26x() {
        let parsed =
            h26x::track_from_config(track.id, codec, track.timescale, track.config.clone()).ok()?;
        if parsed.width > 0 {
            track.width = parsed.width;
            track.height = parsed.height;
        }
    }
    if is_video {
        Some(track)
    } else {
        audio::complete(track).ok()
    }
}

/// Reads the fields of a visual sample entry into `track`, and returns the entry's child boxes.
fn read_video<'a>(track: &mut Track, body: &'a [u8]) -> Option<&'a [u8]> {
    let (fields, children) = body.split_at_checked(VISUAL_FIELDS_BYTES)?;
    let mut size = &fields[24..];
    track.width = size.get_u16();
    track.height = size.get_u16();
    track.pixel_aspect = boxes::find(children, &[b"pasp"])
        .and_then(|mut pasp| Some((pasp.try_get_u32().ok()?, pasp.try_get_u32().ok()?)))
        .filter(|&(h_spacing, v_spacing)| h_spacing > 0 && v_spacing > 0);
    Some(children)
}

/// Reads the fields of an audio sample entry into `track`, and returns the entry's child boxes.
/// QuickTime has two longer layouts.
fn read_audio<'a>(track: &mut Track, body: &'a [u8]) -> Option<&'a [u8]> {
    let u16_at = |at: usize| body.get(at..)?.try_get_u16().ok().map(u32::from);
    let is_box = |(name, _): (Name, _)| name.iter().all(u8::is_ascii_alphanumeric);
    let (rate, channels, length) = match u16_at(8)? {
        2 => {
            let mut fields = body.get(32..44)?;
            (fields.get_f64() as u32, fields.get_u32(), 64)
        }
        // ISO's version 1 has no extra fields: its children start where version 0's do.
        1 if !boxes::children(body.get(28..)?).next().is_some_and(is_box) => {
            (u16_at(24)?, u16_at(16)?, 44)
        }
        _ => (u16_at(24)?, u16_at(16)?, 28),
    };
    // A rate too high for its field is cut to the low bits, or left out.
    track.sample_rate = if rate == track.timescale & 0xffff {
        track.timescale
    } else {
        rate
    };
    track.channels = channels.try_into().ok()?;
    body.get(length..)
}

/// The entry that describes a frame once it is in the file.
pub(super) fn build(frame: &Frame) -> Vec<u8> {
    let track = &*frame.track;
    let mut entry = Vec::new();
    let pcm = Pcm::parse(&track.config).filter(|_| track.codec == Codec::Pcm);
    let (name, child) = if let Some(&(name, codec, config_box)) =
        ENTRIES.iter().find(|&&(_, codec, _)| codec == track.codec)
    {
        // `avc1` and `hvc1` promise parameter sets in the entry. Apple's players accept no others.
        let name = match codec {
            Codec::H264 if reframe::parameter_sets(track).is_empty() => b"avc3",
            Codec::H265 if reframe::parameter_sets(track).is_empty() => b"hev1",
            _ => name,
        };
        (
            name,
            config_box.map(|config_box| (config_box, config(frame))),
        )
    } else if let Some(body) = esds::build(track) {
        (
            if frame.is_video() { b"mp4v" } else { b"mp4a" },
            Some((b"esds", body)),
        )
    } else if let Some(pcm) = pcm {
        (pcm::name_for_16_bits(pcm).unwrap_or(b"lpcm"), None)
    } else {
        return track.config.to_vec();
    };
    boxes::put(&mut entry, name, |out| {
        out.put_u64(1); // The samples are in this file.
        match pcm {
            Some(pcm) if name == b"lpcm" => pcm::put_lpcm(out, track, pcm),
            _ if frame.is_video() => put_video(out, track),
            _ => put_audio(out, track),
        }
        if let Some((name, body)) = child {
            boxes::put(out, name, |out| out.put_slice(&body));
        }
        if let Some((h_spacing, v_spacing)) = track.pixel_aspect {
            boxes::put(out, b"pasp", |out| {
                out.put_u64(u64::from(h_spacing) << 32 | u64::from(v_spacing))
            });
        }
    });
    entry
}

/// The body of the child box that holds the configuration. Where the source had none, it is derived
/// from the frame.
fn config(Frame { track, data, .. }: &Frame) -> Vec<u8> {
    let versioned = |body: &[u8]| [&[0; 4], body].concat();
    match track.codec {
        _ if track.annex_b => reframe::config_with_long_prefixes(track),
        Codec::Opus => opus::to_dops(&track.config).unwrap_or_default(),
        Codec::Flac => versioned(track.config.get(4..).unwrap_or_default()),
        Codec::Alac => versioned(&track.config),
        _ if !track.config.is_empty() => track.config.to_vec(),
        Codec::Vp8 | Codec::Vp9 => {
            let first = data
                .first()
                .filter(|_| track.codec == Codec::Vp9)
                .unwrap_or(&0);
            let profile = first >> 5 & 1 | first >> 3 & 2;
            // The level is a guess that players ignore, and the colours are left unspecified.
            let depth = if profile < 2 { 8 } else { 10 };
            let chroma = if profile & 1 == 0 { 1 } else { 3 };
            let mut vpcc = vec![1, 0, 0, 0]; // Version and flags.
            vpcc.extend([profile, 41, depth << 4 | chroma << 1]);
            vpcc.extend([2, 2, 2]); // Primaries, transfer and matrix.
            vpcc.extend([0, 0]); // No initialization data.
            vpcc
        }
        codec => Header::parse(codec, data)
            .map(|header| header.config.to_vec())
            .unwrap_or_default(),
    }
}

/// Appends the fields of a visual sample entry.
fn put_video(out: &mut Vec<u8>, track: &Track) {
    const DOTS_PER_INCH: u32 = 72 << 16;
    out.put_bytes(0, 16);
    out.put_u16(track.width);
    out.put_u16(track.height);
    out.put_u32(DOTS_PER_INCH);
    out.put_u32(DOTS_PER_INCH);
    out.put_u32(0);
    out.put_u16(1); // Video frames in a sample.
    out.put_bytes(0, 32);
    out.put_u16(24); // Colour, with no alpha.
    out.put_i16(-1);
}

/// Appends the fields of an audio sample entry.
fn put_audio(out: &mut Vec<u8>, track: &Track) {
    out.put_u64(0);
    out.put_u16(track.channels.max(1).into());
    out.put_u16(16); // Bits in a decoded sample.
    out.put_u32(0);
    // A rate too high for the field is left to the track's clock and the configuration.
    out.put_u16(u16::try_from(track.sample_rate).unwrap_or(0));
    out.put_u16(0);
}
