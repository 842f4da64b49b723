//! Motion JPEG (RFC 2435). The sender leaves out a picture's headers, and they are made again here.

mod tables;

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::video::InBand;
use crate::{Codec, MAX_FRAME_BYTES, Track, dts};

const START: [u8; 2] = [0xff, 0xd8];
const END: [u8; 2] = [0xff, 0xd9];

pub(super) struct Jpeg {
    sizes: InBand,
    track: Option<Arc<Track>>,
    /// From the SDP. A packet cannot state a side of over 2040 pixels.
    stated_size: Option<(u16, u16)>,
    /// The last that were sent, and which of them have 16 bits.
    quantizers: (Vec<u8>, u8),
    picture: Option<Picture>,
}

struct Picture {
    data: Vec<u8>,
    header_bytes: usize,
    timestamp: u32,
    arrival: i64,
}

impl Jpeg {
    pub fn new(id: u8, format: &Format) -> Self {
        let sides = format
            .parameter("size")
            .and_then(|size| size.split_once([',', '-', 'x']));
        let stated_size = sides
            .and_then(|(width, height)| width.trim().parse().ok().zip(height.trim().parse().ok()));
        let sizes = InBand::new(Track::new(id, Codec::Mjpeg, dts::SECOND as u32));
        Self {
            sizes,
            track: None,
            stated_size,
            quantizers: Default::default(),
            picture: None,
        }
    }

    /// `None` if the packet makes no sense, or does not follow on.
    fn unpack(&mut self, packet: &Packet, output: &mut Output) -> Option<()> {
        let mut rest = &packet.payload[..];
        let offset = rest.try_get_u32().ok()? as usize & 0xff_ffff;
        let [kind, quality, width, height] = rest.try_get_u32().ok()?.to_be_bytes();
        let restarts = if kind & 64 != 0 {
            rest.try_get_u32().ok()? >> 16
        } else {
            0
        };
        if offset == 0 {
            // A camera that sets no markers.
            self.finish(output);
            if quality < 128 {
                self.quantizers = (tables::quantizers(quality), 0);
            } else if let [_, wide, high, low] = rest.try_get_u32().ok()?.to_be_bytes()
                && let length @ 1.. = usize::from(u16::from_be_bytes([high, low]))
            {
                self.quantizers = (rest.split_off(..length)?.to_vec(), wide);
            }
            let size = (8 * u16::from(width), 8 * u16::from(height));
            let stated = self
                .stated_size
                .filter(|stated| width == 0 || height == 0 || stated.0.max(stated.1) > 2040);
            // Some cameras send the headers all the same.
            let data = if rest.starts_with(&START) {
                Vec::new()
            } else {
                self.headers(kind & 63, stated.unwrap_or(size), restarts as u16)?
            };
            self.picture = Some(Picture {
                header_bytes: data.len(),
                data,
                timestamp: packet.timestamp,
                arrival: 0,
            });
        }
        let picture = self
            .picture
            .as_mut()
            .filter(|picture| picture.data.len() == picture.header_bytes + offset)?;
        if picture.data.len() + rest.len() + END.len() > MAX_FRAME_BYTES {
            return None;
        }
        picture.data.extend_from_slice(rest);
        picture.arrival = packet.arrival;
        Some(())
    }

    fn headers(&self, kind: u8, (width, height): (u16, u16), restarts: u16) -> Option<Vec<u8>> {
        let sampling = *[0x21, 0x22]
            .get(usize::from(kind))
            .filter(|_| width.min(height) > 0)?;
        let mut out = START.to_vec();
        let mut segment = |marker: u8, parts: &[&[u8]]| {
            out.put_slice(&[0xff, marker]);
            out.put_u16(2 + parts.concat().len() as u16);
            out.put_slice(&parts.concat());
        };
        let (mut rest, mut colour_table) = (&self.quantizers.0[..], None);
        for number in 0..2 {
            let is_wide = self.quantizers.1 >> number & 1;
            let Some(table) = rest.split_off(..64 << is_wide) else {
                break;
            };
            segment(0xdb, &[&[is_wide << 4 | number], table]);
            colour_table = Some(number);
        }
        if restarts > 0 {
            segment(0xdd, &[&restarts.to_be_bytes()]);
        }
        let components = [
            3,
            1,
            sampling,
            0,
            2,
            0x11,
            colour_table?,
            3,
            0x11,
            colour_table?,
        ];
        segment(
            0xc0,
            &[
                &[8],
                &height.to_be_bytes(),
                &width.to_be_bytes(),
                &components,
            ],
        );
        segment(0xc4, &[&tables::huffman()]);
        segment(0xda, &[&[3, 1, 0, 2, 0x11, 3, 0x11, 0, 63, 0]]);
        Some(out)
    }

    fn finish(&mut self, output: &mut Output) {
        let Some(Picture {
            mut data,
            timestamp,
            arrival,
            ..
        }) = self.picture.take()
        else {
            return;
        };
        if !data.ends_with(&END) {
            data.extend(END);
        }
        data.shrink_to_fit();
        self.track = self.sizes.observe(&data).ok().flatten();
        let unit = |track| Unit {
            track,
            timestamp,
            duration: 0,
            key: true,
            data: data.into(),
            arrival,
        };
        output.units.extend(self.track.clone().map(unit));
    }
}

impl Depacketizer for Jpeg {
    fn push(&mut self, packet: &Packet, output: &mut Output) {
        if packet.follows_loss {
            (self.picture, output.has_lost) = (None, true);
        }
        if self.unpack(packet, output).is_none() {
            (self.picture, output.has_lost) = (None, true);
        }
        if packet.marker {
            self.finish(output);
        }
    }

    fn codec(&self) -> Codec {
        Codec::Mjpeg
    }

    fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }
}
