//! Motion JPEG (RFC 2435). The sender leaves out a picture's headers, and they are made again here.
//!
//! What RFC 2435 cannot state, such as a side of over 2040 pixels, comes in a header extension, as
//! ONVIF's streaming specification lays down.

mod tables;

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::video::InBand;
use crate::{Codec, MAX_FRAME_BYTES, Track, dts};

/// The start-of-image marker.
const SOI: [u8; 2] = [0xff, 0xd8];
/// The end-of-image marker.
const EOI: [u8; 2] = [0xff, 0xd9];

// Markers of the segments that are rebuilt.
const SOF0: u8 = 0xc0;
const DHT: u8 = 0xc4;
const SOS: u8 = 0xda;
const DQT: u8 = 0xdb;
const DRI: u8 = 0xdd;
/// Markers of the frame headers for baseline, extended and progressive images.
const FRAME_HEADERS: std::ops::RangeInclusive<u8> = SOF0..=0xc2;
/// The kind of a header extension that goes on from the last packet's. The first is of kind [`SOI`].
const CONTINUATION: [u8; 2] = [0xff, 0xff];
/// Maximum size of the segments that come in header extensions.
const MAX_EXTENSION_BYTES: usize = 64 << 10;

/// The marker and the content of each segment in `data`. Bytes of 0xff may fill the space between.
fn segments(mut data: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        data = &data[data.iter().position(|&byte| byte != 0xff)?..];
        let marker = data.try_get_u8().ok()?;
        let length = usize::from(data.try_get_u16().ok()?).checked_sub(2)?;
        Some((marker, data.split_off(..length)?))
    })
}

/// The depacketizer for Motion JPEG.
pub(super) struct Jpeg {
    sizes: InBand,
    track: Option<Arc<Track>>,
    /// Width and height from the SDP. A packet cannot state a side of over 2040 pixels.
    stated_size: Option<(u16, u16)>,
    /// The quantization tables that were last sent or computed.
    quantizers: Vec<u8>,
    /// One bit for each table in `quantizers`, set if its entries have 16 bits.
    precision: u8,
    /// The segments that have come in header extensions for the next image.
    extension: Vec<u8>,
    frame: Option<PartialFrame>,
}

/// A JPEG image whose last packet has not arrived.
struct PartialFrame {
    data: Vec<u8>,
    /// Length of the rebuilt headers at the start of `data`.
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
            quantizers: Vec::new(),
            precision: 0,
            extension: Vec::new(),
            frame: None,
        }
    }

    /// Adds a packet to the image. `None` if it is malformed, or does not follow the previous one.
    fn unpack(&mut self, packet: &Packet, output: &mut Output) -> Option<()> {
        let mut rest = &packet.payload[..];
        let fragment_offset = rest.try_get_u32().ok()? as usize & 0xff_ffff;
        let [jpeg_type, quality, width, height] = rest.try_get_u32().ok()?.to_be_bytes();
        let restart_interval = if jpeg_type & 64 != 0 {
            rest.try_get_u32().ok()? >> 16
        } else {
            0
        };
        match packet
            .extension
            .as_ref()
            .map(|extension| extension.split_at(4))
        {
            Some((head, content)) if head.starts_with(&SOI) => self.extension = content.into(),
            Some((head, content))
                if head.starts_with(&CONTINUATION)
                    && self.extension.len() < MAX_EXTENSION_BYTES =>
            {
                self.extension.extend_from_slice(content);
            }
            _ => {}
        }
        if fragment_offset == 0 {
            // Some cameras set no marker bits, so a new image also ends the last.
            self.frame
                .take_if(|frame| frame.data.len() == frame.header_bytes);
            self.finish(output);
            if quality < 128 {
                self.quantizers = tables::quantizers(quality);
                self.precision = 0;
            } else if let [_, precision, high, low] = rest.try_get_u32().ok()?.to_be_bytes()
                && let length @ 1.. = usize::from(u16::from_be_bytes([high, low]))
            {
                self.quantizers = rest.split_off(..length)?.to_vec();
                self.precision = precision;
            }
            let size = (8 * u16::from(width), 8 * u16::from(height));
            let stated = self.stated_size.filter(|&(stated_width, stated_height)| {
                width == 0 || height == 0 || stated_width.max(stated_height) > 2040
            });
            // Some cameras send the headers all the same.
            let data = if rest.starts_with(&SOI) {
                Vec::new()
            } else {
                self.headers(
                    jpeg_type & 63,
                    stated.unwrap_or(size),
                    restart_interval as u16,
                )?
            };
            self.frame = Some(PartialFrame {
                header_bytes: data.len(),
                data,
                timestamp: packet.timestamp,
                arrival: 0,
            });
        }
        let frame = self
            .frame
            .as_mut()
            .filter(|frame| frame.data.len() == frame.header_bytes + fragment_offset)?;
        if frame.data.len() + rest.len() + EOI.len() > MAX_FRAME_BYTES {
            return None;
        }
        frame.data.extend_from_slice(rest);
        if !rest.is_empty() {
            self.extension.clear();
        }
        frame.arrival = packet.arrival;
        Some(())
    }

    /// Builds the JPEG headers up to the start of the scan. `None` for an unknown type, a size of
    /// 0, or missing tables.
    fn headers(
        &self,
        jpeg_type: u8,
        (width, height): (u16, u16),
        restart_interval: u16,
    ) -> Option<Vec<u8>> {
        let given: Vec<_> = segments(&self.extension).collect();
        let has_frame_header = given
            .iter()
            .any(|(marker, _)| FRAME_HEADERS.contains(marker));
        let mut out = SOI.to_vec();
        let mut segment = |marker: u8, parts: &[&[u8]]| {
            out.put_slice(&[0xff, marker]);
            out.put_u16(2 + parts.concat().len() as u16);
            out.put_slice(&parts.concat());
        };
        let mut rest = &self.quantizers[..];
        let mut chroma_table = None;
        for number in 0..2 {
            let is_wide = self.precision >> number & 1;
            let Some(table) = rest.split_off(..64 << is_wide) else {
                break;
            };
            segment(DQT, &[&[is_wide << 4 | number], table]);
            chroma_table = Some(number);
        }
        if restart_interval > 0 {
            segment(DRI, &[&restart_interval.to_be_bytes()]);
        }
        segment(DHT, &[&tables::huffman()]);
        // A table that is defined again replaces the one above.
        for &(marker, content) in given.iter().filter(|&&(marker, _)| marker != SOS) {
            segment(marker, &[content]);
        }
        if !has_frame_header {
            let sampling = *[0x21, 0x22]
                .get(usize::from(jpeg_type))
                .filter(|_| width.min(height) > 0)?;
            // The count, then the id, sampling factors and quantization table of Y, Cb and Cr.
            let components = [
                3,
                1,
                sampling,
                0,
                2,
                0x11,
                chroma_table?,
                3,
                0x11,
                chroma_table?,
            ];
            segment(
                SOF0,
                &[
                    &[8],
                    &height.to_be_bytes(),
                    &width.to_be_bytes(),
                    &components,
                ],
            );
        }
        let scan = given
            .iter()
            .find(|&&(marker, _)| marker == SOS)
            .map(|&(_, content)| content);
        segment(
            SOS,
            &[scan.unwrap_or(&[3, 1, 0, 2, 0x11, 3, 0x11, 0, 63, 0])],
        );
        Some(out)
    }

    fn finish(&mut self, output: &mut Output) {
        let Some(PartialFrame {
            mut data,
            timestamp,
            arrival,
            ..
        }) = self.frame.take()
        else {
            return;
        };
        if !data.ends_with(&EOI) {
            data.extend(EOI);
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
            self.frame = None;
            output.has_lost = true;
        }
        if self.unpack(packet, output).is_none() {
            self.frame = None;
            output.has_lost = true;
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
