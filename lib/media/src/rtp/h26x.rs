//! H.264 (RFC 6184) and H.265 (RFC 7798). Frames come out with length prefixes, and their parameter
//! sets in their track.
//!
//! A picture ends where the next begins. Its marker ends it sooner, but only once markers have
//! proved right: some cameras mark every slice, and some none.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Buf;

use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::h26x::nal::{self, Framing, Kind};
use crate::h26x::{self, AnnexBTrack, SliceType};
use crate::{Codec, MAX_FRAME_BYTES, Track, dts};

const START_CODE: [u8; 3] = [0, 0, 1];

// Packet types that aggregate whole NAL units (STAP-A, AP), or carry part of one (FU-A, FU).
const H264_STAP_A: u8 = 24;
const H264_FU_A: u8 = 28;
const H265_AP: u8 = 48;
const H265_FU: u8 = 49;
// Flags in the header of a fragmentation unit.
const FU_START: u8 = 0x80;
const FU_END: u8 = 0x40;

/// Slices whose timestamps differ by fewer ticks than this (1 ms) can belong to one picture.
const MAX_SLICE_SKEW: u32 = 90;
/// Data without a slice is searched for an embedded one while it is shorter than this.
const MAX_EMBEDDED_SEARCH_BYTES: usize = 8192;
/// Data without a slice is dropped once it is longer than this.
const MAX_SLICELESS_BYTES: usize = 1 << 20;

/// Whether the camera's marker bits can be trusted to end a picture.
#[derive(Clone, Copy, PartialEq)]
enum Markers {
    Unknown,
    Reliable,
    Unreliable,
}

/// What is known of the access unit that is being joined.
#[derive(Default)]
struct AccessUnit {
    /// RTP timestamp of the first slice; `None` until there is a slice.
    timestamp: Option<u32>,
    /// When the latest packet arrived, in nanoseconds.
    arrival: i64,
    /// Whether the latest packet had the marker bit, and left no NAL unit unfinished.
    is_marked: bool,
    is_damaged: bool,
    /// Whether a fragmented NAL unit has begun and not ended.
    is_in_fragment: bool,
}

/// The depacketizer for H.264 and H.265.
pub(super) struct H26x {
    id: u8,
    codec: Codec,
    sets: AnnexBTrack,
    track: Option<Arc<Track>>,
    /// The access unit so far. It has start codes, as cameras put those inside their NAL units too.
    data: Vec<u8>,
    current: AccessUnit,
    markers: Markers,
    /// Timestamp of the last picture that was ended by its marker.
    ended_by_marker: Option<u32>,
    /// Intra pictures since the last that called itself a key frame.
    unmarked_intra: u8,
    /// Whether each H.265 unit carries its decoding order number (RFC 7798, section 4.4).
    has_order_numbers: bool,
    /// The decoding order number of the last unit.
    order_number: Option<u16>,
}

impl H26x {
    pub fn new(id: u8, codec: Codec, format: &Format) -> Self {
        let sets = AnnexBTrack::new(id, codec, dts::SECOND as u32);
        let is_positive = |name| {
            format
                .parameter(name)
                .is_some_and(|value| value.parse::<u32>().is_ok_and(|value| value > 0))
        };
        let mut depacketizer = Self {
            id,
            codec,
            sets,
            track: None,
            data: Vec::new(),
            current: AccessUnit::default(),
            markers: Markers::Unknown,
            ended_by_marker: None,
            unmarked_intra: 0,
            has_order_numbers: codec == Codec::H265 && is_positive("sprop-max-don-diff"),
            order_number: None,
        };
        let lists = [
            "sprop-parameter-sets",
            "sprop-vps",
            "sprop-sps",
            "sprop-pps",
        ]
        .map(|name| format.parameter(name));
        for text in lists.into_iter().flatten().flat_map(|list| list.split(',')) {
            depacketizer.data.extend(START_CODE);
            depacketizer.data.extend(
                STANDARD_NO_PAD
                    .decode(text.trim().trim_end_matches('='))
                    .unwrap_or_default(),
            );
        }
        depacketizer.update_track();
        depacketizer.data.clear();
        depacketizer
    }

    /// Updates the track from the parameter sets in `data`.
    fn update_track(&mut self) {
        let mut units = nal::leading_units(self.codec, Framing::AnnexB, &self.data);
        if units.any(|unit| nal::kind(self.codec, unit) == Kind::Sps && !self.sets.has(unit)) {
            // Old sets would linger if the new ones have other ids.
            let mut fresh = AnnexBTrack::new(self.id, self.codec, dts::SECOND as u32);
            if let Ok(Some(_)) = fresh.observe(&self.data) {
                self.sets = fresh;
            }
        }
        if let Ok(Some(found)) = self.sets.observe(&self.data)
            && self
                .track
                .as_ref()
                .is_none_or(|track| track.config != found.config)
        {
            self.track = Some(Arc::new(Track {
                annex_b: false,
                ..Track::clone(&found)
            }));
        }
    }

    /// Takes a decoding order number off `rest`, if the stream has those. `None` if it is missing, or
    /// if its unit is out of order, since units are not sorted.
    fn take_order_number(&mut self, rest: &mut &[u8]) -> Option<()> {
        if !self.has_order_numbers {
            return Some(());
        }
        let number = rest.try_get_u16().ok()?;
        let last = self.order_number.replace(number);
        last.is_none_or(|last| number.wrapping_sub(last) as i16 >= 0)
            .then_some(())
    }

    /// Adds the NAL units, or the fragment of one, that a packet holds. `None` if the packet is
    /// malformed.
    fn unpack(&mut self, packet: &Packet, output: &mut Output) -> Option<()> {
        let payload = &packet.payload[..];
        if payload.starts_with(&START_CODE) || payload.starts_with(&[0, 0, 0, 1]) {
            for unit in nal::units(Framing::AnnexB, payload) {
                self.begin_unit(&[], unit, packet, output);
            }
            return Some(());
        }
        let (header, mut rest) = payload.split_at_checked(nal::header_len(self.codec))?;
        let is_h264 = self.codec == Codec::H264;
        // The forbidden bit is kept, so that a packet that has it set matches no type.
        let packet_type = if is_h264 {
            header[0] & 0x9f
        } else {
            header[0] >> 1
        };
        match (is_h264, packet_type) {
            (true, H264_STAP_A) | (false, H265_AP) => {
                self.take_order_number(&mut rest)?;
                // A length of 0 is padding.
                while let Ok(length @ 1..) = rest.try_get_u16() {
                    self.begin_unit(&[], rest.split_off(..usize::from(length))?, packet, output);
                    // Each further unit has one byte for its distance in decoding order.
                    if self.has_order_numbers {
                        rest.split_off_first();
                    }
                }
            }
            (true, H264_FU_A) | (false, H265_FU) => {
                let fu_header = rest.try_get_u8().ok()?;
                if fu_header & FU_START != 0 {
                    self.take_order_number(&mut rest)?;
                    // Rebuild the first byte of the NAL unit's own header.
                    let first = if is_h264 {
                        header[0] & 0x60 | fu_header & 0x1f
                    } else {
                        header[0] & 1 | (fu_header & 0x3f) << 1
                    };
                    self.begin_unit(
                        &[first, header[header.len() - 1]][..header.len()],
                        rest,
                        packet,
                        output,
                    );
                } else if self.current.is_in_fragment {
                    self.append(rest);
                } else {
                    return None;
                }
                self.current.is_in_fragment = fu_header & FU_END == 0;
            }
            (true, 1..=23) | (false, 0..=47) => {
                self.take_order_number(&mut rest)?;
                self.begin_unit(header, rest, packet, output);
            }
            // Vendors put data of their own under the types that have no meaning.
            (true, 0 | 30 | 31) | (false, 50..=63) => {}
            _ => return None,
        }
        Some(())
    }

    /// Starts a NAL unit made of `header` and `body`. If it belongs to a new picture, the current
    /// picture is finished first.
    fn begin_unit(&mut self, header: &[u8], body: &[u8], packet: &Packet, output: &mut Output) {
        let mut head = [0; 3];
        let mut length = 0;
        for (to, from) in head.iter_mut().zip(header.iter().chain(body)) {
            *to = *from;
            length += 1;
        }
        let head = &head[..length];
        let kind = nal::kind(self.codec, head);
        let opens = nal::opens_access_unit(self.codec, head);
        if let Some(timestamp) = self.current.timestamp {
            // Some cameras stamp each slice as they send it.
            let skew = (packet.timestamp.wrapping_sub(timestamp) as i32).unsigned_abs();
            let is_near = skew < MAX_SLICE_SKEW && !packet.follows_loss;
            if timestamp != packet.timestamp && (opens || !is_near) || opens && kind != Kind::Sei {
                self.finish(output);
            } else if self.current.is_marked && kind.is_slice() {
                self.markers = Markers::Unreliable;
            }
        }
        if kind.is_slice() && self.current.timestamp.is_none() {
            let is_after_marker = !opens && self.ended_by_marker == Some(packet.timestamp);
            if is_after_marker {
                self.markers = Markers::Unreliable;
            }
            self.current.is_damaged |= is_after_marker || !opens && packet.follows_loss;
            self.current.timestamp = Some(packet.timestamp);
        }
        self.current.is_in_fragment = false;
        for part in [&START_CODE, header, body] {
            self.append(part);
        }
    }

    fn append(&mut self, part: &[u8]) {
        if self.data.len() + part.len() > MAX_FRAME_BYTES {
            self.data = Vec::new();
            self.current.is_damaged = true;
        }
        self.data.extend_from_slice(part);
    }

    /// Whether the data holds a slice that came inside another unit.
    fn has_embedded_slice(&self) -> bool {
        let last = nal::leading_units(self.codec, Framing::AnnexB, &self.data).last();
        last.is_some_and(|unit| nal::kind(self.codec, unit).is_slice())
    }

    /// Emits the current access unit with length prefixes, unless it is damaged or its parameters
    /// are unknown.
    fn finish(&mut self, output: &mut Output) {
        let current = std::mem::take(&mut self.current);
        self.update_track();
        let mut data = Vec::with_capacity(self.data.len() + 16);
        // Delimiters are dropped, and parameter sets go in the track.
        let units = nal::units(Framing::AnnexB, &self.data);
        for unit in units.filter(|unit| nal::kind(self.codec, unit) > Kind::Pps) {
            data.extend((unit.len() as u32).to_be_bytes());
            data.extend_from_slice(unit);
        }
        let is_whole = !current.is_damaged && data.len() <= MAX_FRAME_BYTES;
        output.has_lost |= !is_whole;
        if is_whole
            && let Some(track) = self.track.clone()
            && let Some(timestamp) = current.timestamp
        {
            let key = self.is_key(&track);
            if key && current.is_marked && self.markers == Markers::Unknown {
                self.markers = Markers::Reliable;
            }
            output.units.push(Unit {
                track,
                timestamp,
                duration: 0,
                key,
                data: data.into(),
                arrival: current.arrival,
            });
        }
        self.data.clear();
    }

    /// Whether the current access unit is a key frame. Some cameras never flag one, so the second
    /// and later unflagged intra pictures in a row count too.
    fn is_key(&mut self, track: &Track) -> bool {
        let as_sent = Track {
            annex_b: true,
            ..track.clone()
        };
        if h26x::is_key(&as_sent, &self.data) {
            self.unmarked_intra = 0;
            return true;
        }
        let is_intra = h26x::slice_type(&as_sent, &self.data) == Some(SliceType::Intra);
        self.unmarked_intra = self.unmarked_intra.saturating_add(is_intra.into());
        is_intra && self.unmarked_intra > 1
    }
}

/// Detects the codec from a packet that begins with a VPS or an SPS, as an SDP may name the wrong
/// one. Neither codec's pattern is valid in the other.
fn codec_of_sets(payload: &[u8]) -> Option<Codec> {
    match *payload {
        [0x40, 1, ..] | [0x60, 1, _, _, 0x40 | 0x46, 1, ..] => Some(Codec::H265),
        [header, 66 | 77 | 88 | 100, ..] if header & 0x9f == 7 => Some(Codec::H264),
        [header, 0, _, first, ..] if header & 0x9f == 24 && matches!(first & 0x9f, 7 | 9) => {
            Some(Codec::H264)
        }
        _ => None,
    }
}

impl Depacketizer for H26x {
    fn push(&mut self, packet: &Packet, output: &mut Output) {
        if let Some(codec) = codec_of_sets(&packet.payload).filter(|&codec| codec != self.codec) {
            self.flush(output);
            *self = Self::new(self.id, codec, &Format::default());
        }
        if packet.follows_loss {
            output.has_lost = true;
            let AccessUnit {
                timestamp,
                is_marked,
                is_in_fragment,
                ..
            } = self.current;
            let was_whole = is_marked
                && self.markers != Markers::Unreliable
                && timestamp != Some(packet.timestamp);
            self.current.is_damaged |= is_in_fragment || timestamp.is_some() && !was_whole;
            self.current.is_in_fragment = false;
        }
        if !packet.payload.is_empty() && self.unpack(packet, output).is_none() {
            if self
                .current
                .timestamp
                .is_some_and(|timestamp| timestamp != packet.timestamp)
            {
                self.finish(output);
            }
            self.current.timestamp = Some(packet.timestamp);
            self.current.is_damaged = true;
        }
        let current = &mut self.current;
        current.arrival = packet.arrival;
        current.is_marked = packet.marker && !current.is_in_fragment;
        // An embedded slice follows parameter sets, which are short.
        if self.current.timestamp.is_none()
            && (packet.marker || self.data.len() < MAX_EMBEDDED_SEARCH_BYTES)
            && self.has_embedded_slice()
        {
            self.current.timestamp = Some(packet.timestamp);
        }
        if self.current.timestamp.is_none() && self.data.len() > MAX_SLICELESS_BYTES {
            self.finish(output);
        }
        if self.current.is_marked
            && self.current.timestamp.is_some()
            && self.markers == Markers::Reliable
        {
            self.ended_by_marker = self.current.timestamp;
            self.finish(output);
        }
    }

    fn flush(&mut self, output: &mut Output) {
        if self.current.timestamp.is_some() && !self.current.is_in_fragment {
            self.finish(output);
        }
    }

    fn codec(&self) -> Codec {
        self.codec
    }

    fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }
}
