//! Reads the configuration and the frame headers of audio codecs: sample rate, channels, and the
//! length and duration of a frame.

pub(crate) mod dolby;
pub mod flac;
pub(crate) mod opus;

use bytes::Bytes;

use crate::aac::{self, Adts};
use crate::{Codec, Error, Track};

/// Checks an audio track's `config`, and fills in what that says or the codec implies.
pub fn complete(mut track: Track) -> Result<Track, Error> {
    let bad = |cause| Error::BadConfig {
        codec: track.codec,
        cause,
    };
    match track.codec {
        Codec::Aac => return aac::track_from_config(track.id, track.timescale, track.config),
        Codec::Opus => {
            if track.config.is_empty() {
                track.config = opus::head(track.channels);
            }
            let head = opus::Head::parse(&track.config).ok_or(bad("there is no OpusHead"))?;
            track.sample_rate = opus::RATE;
            track.channels = head.channels;
        }
        Codec::Pcm if Pcm::parse(&track.config).is_none() => {
            return Err(bad("the form of a value is not one such as s16le"));
        }
        Codec::Alaw | Codec::Ulaw if track.sample_rate == 0 => track.sample_rate = 8000,
        _ => {}
    }
    if track.sample_rate == 0 {
        track.sample_rate = track.timescale;
    }
    track.channels = track.channels.max(1);
    Ok(track)
}

/// Duration of an audio packet in ticks of `timescale` per second, where the packet or its track
/// tells.
pub(crate) fn duration(track: &Track, data: &[u8], timescale: u32) -> Option<i64> {
    let (samples, rate) = match track.codec {
        Codec::Aac => return Some(aac::Config::parse(&track.config)?.frame_ticks(timescale)),
        Codec::Opus => (opus::samples(data)?, opus::RATE),
        Codec::Mp2 | Codec::Mp3 | Codec::Ac3 | Codec::Eac3 => {
            Header::parse(track.codec, data).map(|header| (header.samples, header.sample_rate))?
        }
        _ => (
            data.len() as u32 / RawAudio::of(track)?.block_align,
            track.sample_rate,
        ),
    };
    Some(crate::ticks::rescale(samples, rate, timescale))
}

/// The sample format of uncompressed audio.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Pcm {
    /// `s` for signed, `u` for unsigned, or `f` for floating point.
    pub kind: char,
    /// Bits in one sample.
    pub bits: u32,
    pub is_big_endian: bool,
}

impl Pcm {
    /// Parses a track's `config`, such as `s16le`. `None` for a format that is not supported.
    pub fn parse(config: &[u8]) -> Option<Self> {
        let (kind, rest) = str::from_utf8(config).ok()?.split_at_checked(1)?;
        let bits = rest.trim_end_matches(['l', 'b', 'e']).parse().ok()?;
        let pcm = Self {
            kind: kind.chars().next()?,
            bits,
            is_big_endian: rest.ends_with("be"),
        };
        let exists = matches!(
            (pcm.kind, bits),
            ('u', 8) | ('s', 8 | 16 | 24 | 32) | ('f', 32 | 64)
        );
        (exists && pcm.config() == config).then_some(pcm)
    }

    /// The name of the format, as a track's `config` holds it.
    pub fn config(self) -> Bytes {
        let order = if self.bits == 8 {
            ""
        } else if self.is_big_endian {
            "be"
        } else {
            "le"
        };
        format!("{}{}{order}", self.kind, self.bits).into()
    }
}

/// The layout of audio that is a plain row of samples (PCM or G.711), which can be cut anywhere.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RawAudio {
    /// Bytes in one sample of all channels together.
    pub block_align: u32,
    /// The byte that silence repeats.
    pub silence: u8,
}

impl RawAudio {
    /// `None` if the track is neither PCM nor G.711.
    pub fn of(track: &Track) -> Option<Self> {
        let (bytes, silence) = match track.codec {
            Codec::Alaw => (1, 0xd5),
            Codec::Ulaw => (1, 0xff),
            Codec::Pcm => Pcm::parse(&track.config)
                .map(|pcm| (pcm.bits / 8, if pcm.kind == 'u' { 0x80 } else { 0 }))?,
            _ => return None,
        };
        Some(Self {
            block_align: bytes * u32::from(track.channels.max(1)),
            silence,
        })
    }
}

/// The header of an audio frame, for codecs whose frames can be found in a byte stream.
pub(crate) struct Header {
    /// The codec that the header shows. The container may name a near relative, such as MP3 for
    /// MP2.
    pub codec: Codec,
    pub sample_rate: u32,
    pub channels: u8,
    /// Samples per channel in the frame.
    pub samples: u32,
    /// Length of the frame in bytes, including this header.
    pub length: usize,
    /// Bytes at the start of the frame that only delimit it, and are not stored.
    pub framing_bytes: usize,
    /// The track's `config`, where the header implies one.
    pub config: Bytes,
}

impl Header {
    /// Any header can be read from this many bytes.
    pub const BYTES: usize = 8;

    /// Parses the header at the start of `data`. `None` if there is none, or `codec` has no such
    /// headers.
    pub fn parse(codec: Codec, data: &[u8]) -> Option<Self> {
        match codec {
            Codec::Aac => Adts::parse(data.first_chunk()?).map(|adts| Self {
                samples: 1024 * u32::from(adts.raw_data_blocks),
                framing_bytes: adts.header_len,
                config: Bytes::copy_from_slice(&adts.config),
                ..Self::new(codec, adts.sample_rate, 0, 0, adts.frame_len)
            }),
            Codec::Mp2 | Codec::Mp3 => Self::mpeg(*data.first_chunk()?),
            Codec::Ac3 | Codec::Eac3 => dolby::header(data),
            _ => None,
        }
    }

    /// A header with no framing bytes and no `config`.
    pub fn new(codec: Codec, sample_rate: u32, channels: u8, samples: u32, length: usize) -> Self {
        Self {
            codec,
            sample_rate,
            channels,
            samples,
            length,
            framing_bytes: 0,
            config: Bytes::new(),
        }
    }

    /// The track that this header describes.
    pub fn track(&self, id: u8, timescale: u32) -> Result<Track, Error> {
        let config = self.config.clone();
        let sample_rate = self.sample_rate;
        let channels = self.channels;
        complete(Track {
            config,
            sample_rate,
            channels,
            ..Track::new(id, self.codec, timescale)
        })
    }

    /// Parses an MPEG audio header: ISO/IEC 11172-3, with the lower rates of 13818-3.
    fn mpeg([sync, version_and_layer, rates, mode]: [u8; 4]) -> Option<Self> {
        // Rows: MPEG-1 layers 1, 2 and 3; MPEG-2 layer 1; MPEG-2 layers 2 and 3.
        const BIT_RATES_KBPS: [[u16; 14]; 5] = [
            [
                32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448,
            ],
            [
                32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384,
            ],
            [
                32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
            ],
            [
                32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256,
            ],
            [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160],
        ];
        let version = version_and_layer >> 3 & 3;
        let layer = 4 - (version_and_layer >> 1 & 3);
        if sync != 0xff || version_and_layer < 0xe0 || version == 1 || layer == 4 {
            return None;
        }
        // MPEG-2 halves the sample rates of MPEG-1, and MPEG-2.5 halves them again.
        let halvings = [2, 0, 1, 0][usize::from(version)];
        let sample_rate = [44_100u32, 48_000, 32_000].get(usize::from(rates >> 2 & 3))? >> halvings;
        let row = if halvings == 0 {
            layer - 1
        } else {
            3 + u8::from(layer > 1)
        };
        let kilobits =
            BIT_RATES_KBPS[usize::from(row)].get(usize::from(rates >> 4).checked_sub(1)?)?;
        let (samples, slot_bytes) = match layer {
            1 => (384, 4),
            3 if halvings > 0 => (576, 1),
            _ => (1152, 1),
        };
        let slots = samples * 125 * u32::from(*kilobits) / sample_rate / slot_bytes
            + u32::from(rates >> 1 & 1);
        let codec = if layer == 3 { Codec::Mp3 } else { Codec::Mp2 };
        Some(Self::new(
            codec,
            sample_rate,
            if mode >> 6 == 3 { 1 } else { 2 },
            samples,
            (slots * slot_bytes) as usize,
        ))
    }
}
