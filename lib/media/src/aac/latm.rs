//! LATM (ISO/IEC 14496-3, 1.7.3), in which broadcasters and some cameras wrap AAC. Only one program
//! of one layer is read, which is all that they send.

use std::io::Cursor;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::Bytes;

use super::Config;

type Bits<'a> = BitReader<Cursor<&'a [u8]>, BigEndian>;

#[derive(Default)]
pub(crate) struct Latm {
    /// The `AudioSpecificConfig`, once it is known.
    pub config: Bytes,
    frames: u8,
}

impl Latm {
    /// From a `StreamMuxConfig` that comes apart from the sound.
    pub fn configured(mux_config: &[u8]) -> Option<Self> {
        Self::read_config(&mut BitReader::new(Cursor::new(mux_config)))
    }

    fn read_config(bits: &mut Bits) -> Option<Self> {
        let (version, _same_framing) = (bits.read_bit().ok()?, bits.read_bit().ok()?);
        let (frames, further_layers) = (
            bits.read_var::<u8>(6).ok()? + 1,
            bits.read_var::<u8>(7).ok()?,
        );
        if version || further_layers > 0 {
            return None;
        }
        // Its length is not stated, so it is read once to find its end, and then copied.
        let (mut copy, start) = (bits.clone(), bits.position_in_bits().ok()?);
        Config::read(bits).filter(|config| config.object_type <= 4 && config.layout > 0)?;
        let (_has_core, _is_extended) = (bits.read_bit().ok()?, bits.read_bit().ok()?);
        let length = (bits.position_in_bits().ok()? - start) as u32;
        let byte = |at: u32| {
            let count = (length - at).min(8);
            copy.read_var::<u8>(count)
                .ok()
                .map(|byte| byte << (8 - count))
        };
        Some(Self {
            config: (0..length).step_by(8).map(byte).collect::<Option<_>>()?,
            frames,
        })
    }

    /// The access units of an `AudioMuxElement`, which may bring a configuration if `is_in_band`.
    pub fn units(&mut self, element: &[u8], is_in_band: bool) -> Option<Vec<Bytes>> {
        let bits = &mut BitReader::new(Cursor::new(element));
        if is_in_band && !bits.read_bit().ok()? {
            *self = Self::read_config(bits)?;
            let (framing, _fullness) = (bits.read_var::<u8>(3).ok()?, bits.read_var::<u8>(8).ok()?);
            if framing != 0 || bits.read_bit().ok()? {
                return None;
            }
            if bits.read_bit().ok()? {
                bits.skip(8).ok()?; // A checksum.
            }
        }
        let unit = |_| {
            let mut length = 0;
            while length % 255 == 0 {
                match bits.read_var::<u8>(8).ok()? {
                    0 => break,
                    more => length += usize::from(more),
                }
            }
            (length <= element.len()).then(|| bits.read_to_vec(length).ok().map(Bytes::from))?
        };
        (0..self.frames).map(unit).collect()
    }
}
