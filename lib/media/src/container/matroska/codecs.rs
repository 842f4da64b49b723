//! Matroska's names for codecs, and the private data that goes with each.

use bytes::{BufMut, Bytes};

use super::ebml::id;
use super::elements::Master;
use crate::audio::{self, Pcm};
use crate::container::{mp4, pixel_aspect};
use crate::h26x::{self, reframe};
use crate::{Codec, MAX_CONFIG_BYTES, Track, aac, dts};

/// Matroska's codec ids. The first that is listed for a codec is the one that is written. They
/// match as prefixes, since old files append to some.
const CODEC_IDS: [(&str, Codec); 23] = [
    ("V_MPEG4/ISO/AVC", Codec::H264),
    ("V_MPEGH/ISO/HEVC", Codec::H265),
    ("V_MJPEG", Codec::Mjpeg),
    ("V_MPEG2", Codec::Mpeg2),
    ("V_MPEG1", Codec::Mpeg2),
    ("V_MPEG4/ISO/ASP", Codec::Mpeg4),
    ("V_MPEG4/ISO/SP", Codec::Mpeg4),
    ("V_VP8", Codec::Vp8),
    ("V_VP9", Codec::Vp9),
    ("V_AV1", Codec::Av1),
    ("V_QUICKTIME", Codec::OtherVideo),
    ("A_AAC", Codec::Aac),
    ("A_MPEG/L2", Codec::Mp2),
    ("A_MPEG/L1", Codec::Mp2),
    ("A_MPEG/L3", Codec::Mp3),
    ("A_AC3", Codec::Ac3),
    ("A_EAC3", Codec::Eac3),
    ("A_OPUS", Codec::Opus),
    ("A_VORBIS", Codec::Vorbis),
    ("A_FLAC", Codec::Flac),
    ("A_ALAC", Codec::Alac),
    ("A_DTS", Codec::Dts),
    ("A_QUICKTIME", Codec::OtherSound),
];

/// Matroska has no name for some codecs, and borrows Windows' `WAVEFORMATEX` and its tags.
const WAVE_FORMAT: &str = "A_MS/ACM";
/// The `wFormatTag` of each codec in a `WAVEFORMATEX`.
const WAVE_TAGS: [(u16, Codec); 6] = [
    (6, Codec::Alaw),
    (7, Codec::Ulaw),
    (1, Codec::Pcm),
    (0x50, Codec::Mp2),
    (0x55, Codec::Mp3),
    (0x2000, Codec::Ac3),
];
/// Length of the `BITMAPINFOHEADER` that begins the private data of `V_MS/VFW/FOURCC`.
const BITMAP_HEADER_BYTES: usize = 40;

/// The track of a `TrackEntry`, or else what to call its format in a warning.
pub(super) fn read(id: u8, entry: Master) -> Result<Track, String> {
    let name = String::from_utf8_lossy(entry.child(id::CODEC_ID).0);
    let name = name.trim_end_matches('\0');
    let private = entry.child(id::CODEC_PRIVATE).0;
    let track = match name.get(..2) {
        Some("V_") => read_video(id, name, private, entry.child(id::VIDEO)),
        Some("A_") => read_audio(id, name, private, entry.child(id::AUDIO)),
        Some("S_") => return Err("subtitles".into()),
        _ => None,
    };
    let shown: String = name.escape_debug().take(40).collect();
    track
        .filter(|track| track.config.len() <= MAX_CONFIG_BYTES)
        .ok_or(format!("type '{shown}'"))
}

fn codec_for_id(name: &str) -> Option<Codec> {
    CODEC_IDS
        .iter()
        .find(|(prefix, _)| name.starts_with(prefix))
        .map(|&(_, codec)| codec)
}

fn read_video(id: u8, name: &str, mut private: &[u8], video: Master) -> Option<Track> {
    let codec = match name {
        "V_MS/VFW/FOURCC" => {
            match &private.split_off(..BITMAP_HEADER_BYTES)?[16..20].to_ascii_uppercase()[..] {
                b"MJPG" => Codec::Mjpeg,
                b"XVID" | b"DIVX" | b"DX50" | b"FMP4" | b"MP4V" => Codec::Mpeg4,
                b"H264" | b"X264" | b"AVC1" => Codec::H264,
                _ => return None,
            }
        }
        _ => codec_for_id(name)?,
    };
    let timescale = dts::SECOND as u32;
    let config = Bytes::copy_from_slice(private);
    let mut track = match codec {
        Codec::OtherVideo => mp4::read_entry(id, timescale, true, private)?,
        Codec::Vp8 | Codec::Vp9 | Codec::Mjpeg => Track::new(id, codec, timescale),
        // Some recorders leave their frames as they came, with start codes.
        _ if codec.is_h26x() && (private.is_empty() || private.starts_with(&[0, 0])) => Track {
            annex_b: true,
            config,
            ..Track::new(id, codec, timescale)
        },
        _ if codec.is_h26x() => h26x::track_from_config(id, codec, timescale, config).ok()?,
        _ => Track {
            config,
            ..Track::new(id, codec, timescale)
        },
    };
    let number = |id| video.uint(id).and_then(|number| u32::try_from(number).ok());
    let pixel_width = number(id::PIXEL_WIDTH)?;
    let pixel_height = number(id::PIXEL_HEIGHT)?;
    if track.width == 0 {
        track.width = pixel_width.try_into().ok()?;
        track.height = pixel_height.try_into().ok()?;
    }
    let display_width = number(id::DISPLAY_WIDTH);
    let display_height = number(id::DISPLAY_HEIGHT);
    track.pixel_aspect = display_width.or(display_height).and_then(|_| {
        let shown = (
            display_width.unwrap_or(pixel_width),
            display_height.unwrap_or(pixel_height),
        );
        pixel_aspect((pixel_width, pixel_height), shown)
    });
    // Roll is anticlockwise.
    let roll = video
        .child(id::PROJECTION)
        .float(id::PROJECTION_POSE_ROLL)
        .unwrap_or(0.0);
    track.rotation = ((-roll / 90.0).round() as i64).rem_euclid(4) as u16 * 90;
    Some(track)
}

fn read_audio(id: u8, name: &str, private: &[u8], audio: Master) -> Option<Track> {
    let sample_rate = Some(audio.float(id::SAMPLING_FREQUENCY).unwrap_or(8000.0) as u32)
        .filter(|&rate| rate > 0)?;
    let channels = audio.uint(id::CHANNELS).unwrap_or(1).try_into().ok()?;
    let bits = audio.uint(id::BIT_DEPTH).unwrap_or(16) as u32;
    let integer_pcm = |is_big_endian| {
        let kind = if bits == 8 { 'u' } else { 's' };
        let pcm = Pcm {
            kind,
            bits,
            is_big_endian,
        };
        (Codec::Pcm, pcm.config())
    };
    let (codec, config) = match name {
        "A_PCM/INT/LIT" => integer_pcm(false),
        "A_PCM/INT/BIG" => integer_pcm(true),
        "A_PCM/FLOAT/IEEE" => (
            Codec::Pcm,
            Pcm {
                kind: 'f',
                bits,
                is_big_endian: false,
            }
            .config(),
        ),
        WAVE_FORMAT => {
            let &(_, codec) = WAVE_TAGS
                .iter()
                .find(|(tag, _)| private.starts_with(&tag.to_le_bytes()))?;
            match codec {
                Codec::Pcm => integer_pcm(false),
                codec => (codec, Bytes::new()),
            }
        }
        _ => match codec_for_id(name)? {
            Codec::OtherSound => return mp4::read_entry(id, sample_rate, false, private),
            Codec::Aac if private.is_empty() => {
                (Codec::Aac, aac::lc_config(sample_rate, channels)?)
            }
            Codec::Ac3 | Codec::Eac3 => (codec_for_id(name)?, Bytes::new()),
            codec => (codec, Bytes::copy_from_slice(private)),
        },
    };
    let track = Track {
        config,
        sample_rate,
        channels,
        ..Track::new(id, codec, sample_rate)
    };
    audio::complete(track).ok().map(|track| Track {
        timescale: track.sample_rate,
        ..track
    })
}

/// The name and the private data to write for a track, if Matroska can hold it as it is.
pub(super) fn describe(track: &Track) -> Option<(&'static str, Vec<u8>)> {
    let private = match track.codec {
        Codec::Pcm => {
            let name = match Pcm::parse(&track.config)? {
                Pcm {
                    kind: 'f',
                    is_big_endian: true,
                    ..
                }
                | Pcm {
                    kind: 's', bits: 8, ..
                } => {
                    return None;
                }
                Pcm { kind: 'f', .. } => "A_PCM/FLOAT/IEEE",
                Pcm {
                    is_big_endian: true,
                    ..
                } => "A_PCM/INT/BIG",
                _ => "A_PCM/INT/LIT",
            };
            return Some((name, Vec::new()));
        }
        Codec::Alaw | Codec::Ulaw => return Some((WAVE_FORMAT, wave_format(track)?)),
        Codec::H264 | Codec::H265 => reframe::config_with_long_prefixes(track),
        Codec::Vp8 | Codec::Vp9 | Codec::Ac3 | Codec::Eac3 => Vec::new(),
        _ => track.config.to_vec(),
    };
    let &(name, _) = CODEC_IDS.iter().find(|&&(_, codec)| codec == track.codec)?;
    Some((name, private))
}

/// Builds the `WAVEFORMATEX` of a G.711 track.
fn wave_format(track: &Track) -> Option<Vec<u8>> {
    let channels = track.channels.max(1);
    let mut out = Vec::new();
    let &(tag, _) = WAVE_TAGS.iter().find(|&&(_, codec)| codec == track.codec)?;
    out.put_u16_le(tag);
    out.put_u16_le(channels.into());
    out.put_u32_le(track.sample_rate);
    out.put_u32_le(track.sample_rate.saturating_mul(channels.into())); // nAvgBytesPerSec
    out.put_u16_le(channels.into()); // nBlockAlign
    out.put_u16_le(8); // wBitsPerSample
    out.put_u16_le(0); // cbSize: nothing follows.
    Some(out)
}
