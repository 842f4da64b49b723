//! Parses the AAC `AudioSpecificConfig` (ISO/IEC 14496-3), and the ADTS header that repeats it
//! before each frame in MPEG-TS.

pub(crate) mod latm;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::Bytes;

use crate::{Codec, Error, Track};

/// Sample rates in Hz, by `samplingFrequencyIndex`.
const SAMPLE_RATES: [u32; 13] = [
    96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350,
];

// Values of `audioObjectType`.
const AAC_LC: u8 = 2;
/// Spectral band replication: HE-AAC.
const SBR: u32 = 5;
const AAC_LD: u32 = 23;
/// Parametric stereo: HE-AAC v2.
const PS: u32 = 29;
const AAC_ELD: u32 = 39;

/// Checks an `AudioSpecificConfig` and describes its track.
pub fn track_from_config(id: u8, timescale: u32, config: Bytes) -> Result<Track, Error> {
    let bad = |cause| Error::BadConfig {
        codec: Codec::Aac,
        cause,
    };
    if timescale == 0 {
        return Err(bad("the clock rate is zero"));
    }
    let parsed = Config::parse(&config).ok_or(bad("the configuration cannot be read"))?;
    Ok(Track {
        config,
        sample_rate: parsed.output_rate,
        channels: parsed.channels,
        ..Track::new(id, Codec::Aac, timescale)
    })
}

/// Builds an AAC-LC configuration, for a source that gives none. `None` for a non-standard rate.
pub(crate) fn lc_config(sample_rate: u32, channels: u8) -> Option<Bytes> {
    let frequency_index = SAMPLE_RATES.iter().position(|&rate| rate == sample_rate)? as u8;
    Some(
        vec![
            AAC_LC << 3 | frequency_index >> 1,
            frequency_index << 7 | channels.clamp(1, 7) << 3,
        ]
        .into(),
    )
}

/// The leading fields of an `AudioSpecificConfig`.
#[derive(Clone, Copy)]
pub(crate) struct Config {
    /// `audioObjectType`. For HE-AAC, the type of the core codec.
    object_type: u32,
    /// Sample rate of the core codec, in Hz.
    core_rate: u32,
    /// Sample rate of the decoded audio, in Hz. With HE-AAC it differs from `core_rate`.
    output_rate: u32,
    channel_configuration: u8,
    channels: u8,
    /// Samples per channel in one frame, at `core_rate`.
    frame_samples: u32,
}

impl Config {
    pub fn parse(config: &[u8]) -> Option<Self> {
        Self::read(&mut BitReader::endian(config, BigEndian))
    }

    fn read(bits: &mut impl BitRead) -> Option<Self> {
        let mut object_type = read_object_type(bits)?;
        let core_rate = read_rate(bits)?;
        let channel_configuration = bits.read_var(4).ok()?;
        let mut output_rate = core_rate;
        let mut channels = match channel_configuration {
            1..=6 => channel_configuration,
            7 | 12 | 14 => 8,
            11 => 7,
            13 => 24,
            // The layout is spelled out further on, where the decoder will find it.
            _ => 2,
        };
        if matches!(object_type, SBR | PS) {
            if object_type == PS {
                channels = 2;
            }
            output_rate = read_rate(bits)?;
            object_type = read_object_type(bits)?;
        }
        let frame_length_flag = bits.read_bit().unwrap_or(false);
        let frame_samples = match (object_type, frame_length_flag) {
            (AAC_LD | AAC_ELD, false) => 512,
            (AAC_LD | AAC_ELD, true) => 480,
            (_, false) => 1024,
            (_, true) => 960,
        };
        Some(Self {
            object_type,
            core_rate,
            output_rate,
            channel_configuration,
            channels,
            frame_samples,
        })
    }

    /// Duration of one frame, in ticks of `timescale` per second.
    pub fn frame_ticks(&self, timescale: u32) -> i64 {
        let rate = i64::from(self.core_rate);
        (i64::from(self.frame_samples) * i64::from(timescale) + rate / 2) / rate
    }

    /// The ADTS header for a frame, if ADTS can describe it.
    pub fn adts_header(&self, frame_bytes: usize) -> Option<[u8; 7]> {
        let frequency_index = SAMPLE_RATES
            .iter()
            .position(|&rate| rate == self.core_rate)? as u8;
        let length = frame_bytes + 7;
        let fits = (1..=4).contains(&self.object_type)
            && (1..8).contains(&self.channel_configuration)
            && length < 1 << 13;
        fits.then(|| {
            [
                0xff,
                0xf1,
                (self.object_type as u8 - 1) << 6
                    | frequency_index << 2
                    | self.channel_configuration >> 2,
                self.channel_configuration << 6 | (length >> 11) as u8,
                (length >> 3) as u8,
                (length as u8) << 5 | 0x1f,
                0xfc,
            ]
        })
    }
}

fn read_object_type(bits: &mut impl BitRead) -> Option<u32> {
    match bits.read_var(5).ok()? {
        0 => None,
        31 => Some(32 + bits.read_var::<u32>(6).ok()?),
        object_type => Some(object_type),
    }
}

fn read_rate(bits: &mut impl BitRead) -> Option<u32> {
    match bits.read_var::<u8>(4).ok()? {
        15 => bits
            .read_var(24)
            .ok()
            .filter(|&frequency_index| frequency_index > 0),
        index => SAMPLE_RATES.get(usize::from(index)).copied(),
    }
}

/// An ADTS header.
pub(crate) struct Adts {
    /// The equivalent `AudioSpecificConfig`.
    pub config: [u8; 2],
    pub sample_rate: u32,
    /// Length of the header in bytes: 7, or 9 with a CRC.
    pub header_len: usize,
    /// Length of the frame in bytes, including the header.
    pub frame_len: usize,
    /// Access units in the frame. Only a decoder can find where one ends and the next begins.
    pub raw_data_blocks: u8,
}

impl Adts {
    pub fn parse(header: &[u8; 7]) -> Option<Self> {
        let object_type = (header[2] >> 6) + 1;
        let frequency_index = header[2] >> 2 & 15;
        let channel_configuration = (header[2] & 1) << 2 | header[3] >> 6;
        let length = u32::from_be_bytes([0, header[3], header[4], header[5]]) >> 5 & 0x1fff;
        let adts = Self {
            config: [
                object_type << 3 | frequency_index >> 1,
                frequency_index << 7 | channel_configuration << 3,
            ],
            sample_rate: *SAMPLE_RATES.get(usize::from(frequency_index))?,
            header_len: if header[1] & 1 == 1 { 7 } else { 9 },
            frame_len: length as usize,
            raw_data_blocks: (header[6] & 3) + 1,
        };
        let synced = header[0] == 0xff && header[1] & 0xf6 == 0xf0;
        (synced && adts.frame_len > adts.header_len).then_some(adts)
    }
}
