//! Unwraps AAC from LATM (ISO/IEC 14496-3, 1.7.3), which broadcasters and some cameras use. Only
//! streams of one program and one layer are supported, which is all that they send.

use std::io::Cursor;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::Bytes;

use super::Config;

type Bits<'a> = BitReader<Cursor<&'a [u8]>, BigEndian>;

/// The LATM configuration of one track.
#[derive(Default)]
pub(crate) struct Latm {
    /// The `AudioSpecificConfig`, once it is known.
    pub config: Bytes,
    /// Access units in each `AudioMuxElement`.
    sub_frames: u8,
}

impl Latm {
    /// Parses a `StreamMuxConfig` that was sent out of band, as in an SDP.
    pub fn configured(mux_config: &[u8]) -> Option<Self> {
        Self::read_config(&mut BitReader::new(Cursor::new(mux_config)))
    }

    fn read_config(bits: &mut Bits) -> Option<Self> {
        let audio_mux_version = bits.read_bit().ok()?;
        let _all_streams_same_time_framing = bits.read_bit().ok()?;
        let sub_frames = bits.read_var::<u8>(6).ok()? + 1;
        let extra_programs_and_layers = bits.read_var::<u8>(7).ok()?;
        if audio_mux_version || extra_programs_and_layers > 0 {
            return None;
        }
        // The `AudioSpecificConfig` has no length field: parse it once to find its end, then copy
        // it.
        let mut copy = bits.clone();
        let start = bits.position_in_bits().ok()?;
        Config::read(bits)
            .filter(|config| config.object_type <= 4 && config.channel_configuration > 0)?;
        let _depends_on_core_coder = bits.read_bit().ok()?;
        let _extension_flag = bits.read_bit().ok()?;
        let length = (bits.position_in_bits().ok()? - start) as u32;
        let byte = |at: u32| {
            let count = (length - at).min(8);
            copy.read_var::<u8>(count)
                .ok()
                .map(|byte| byte << (8 - count))
        };
        Some(Self {
            config: (0..length).step_by(8).map(byte).collect::<Option<_>>()?,
            sub_frames,
        })
    }

    /// Splits an `AudioMuxElement` into access units. If `is_in_band`, the element may bring a new
    /// configuration. `None` if it is incomplete or unsupported.
    pub fn units(&mut self, element: &[u8], is_in_band: bool) -> Option<Vec<Bytes>> {
        let bits = &mut BitReader::new(Cursor::new(element));
        if is_in_band && !bits.read_bit().ok()? {
            *self = Self::read_config(bits)?;
            let frame_length_type = bits.read_var::<u8>(3).ok()?;
            let _buffer_fullness = bits.read_var::<u8>(8).ok()?;
            if frame_length_type != 0 || bits.read_bit().ok()? {
                return None;
            }
            if bits.read_bit().ok()? {
                bits.skip(8).ok()?; // A checksum.
            }
        }
        let unit = |_| {
            let mut length = 0;
            // The length is a sum of bytes, which ends at the first byte below 255.
            while length % 255 == 0 {
                match bits.read_var::<u8>(8).ok()? {
                    0 => break,
                    more => length += usize::from(more),
                }
            }
            (length <= element.len()).then(|| bits.read_to_vec(length).ok().map(Bytes::from))?
        };
        (0..self.sub_frames).map(unit).collect()
    }
}
