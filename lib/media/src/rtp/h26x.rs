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
use crate::h26x::{self, AnnexBTrack, Slice};
use crate::{Codec, MAX_FRAME_BYTES, Track, dts};

const START_CODE: [u8; 3] = [0, 0, 1];

#[derive(Clone, Copy, PartialEq)]
enum Markers {
    Untried,
    Right,
    Wrong,
}

/// What is known of the access unit that is being joined.
#[derive(Default)]
struct Picture {
    /// That of its first slice, once it has one.
    timestamp: Option<u32>,
    arrival: i64,
    is_marked: bool,
    is_damaged: bool,
    /// A unit has begun and not ended.
    is_in_fragment: bool,
}

pub(super) struct H26x {
    id: u8,
    codec: Codec,
    sets: AnnexBTrack,
    track: Option<Arc<Track>>,
    /// With start codes, as cameras put those inside their units too.
    data: Vec<u8>,
    picture: Picture,
    markers: Markers,
    /// The picture that its marker last ended.
    ended: Option<u32>,
    /// Intra pictures since the last that called itself a key frame.
    plain_intra: u8,
}

impl H26x {
    pub fn new(id: u8, codec: Codec, format: &Format) -> Self {
        let sets = AnnexBTrack::new(id, codec, dts::SECOND as u32);
        let (track, data, picture, ended, plain_intra) = Default::default();
        let mut this = Self {
            id,
            codec,
            sets,
            track,
            data,
            picture,
            markers: Markers::Untried,
            ended,
            plain_intra,
        };
        let lists = [
            "sprop-parameter-sets",
            "sprop-vps",
            "sprop-sps",
            "sprop-pps",
        ]
        .map(|name| format.parameter(name));
        for text in lists.into_iter().flatten().flat_map(|list| list.split(',')) {
            this.data.extend(START_CODE);
            this.data.extend(
                STANDARD_NO_PAD
                    .decode(text.trim().trim_end_matches('='))
                    .unwrap_or_default(),
            );
        }
        this.take_sets();
        this.data.clear();
        this
    }

    fn take_sets(&mut self) {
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

    /// Takes each unit or part of one in a packet. `None` if it makes no sense.
    fn unpack(&mut self, packet: &Packet, output: &mut Output) -> Option<()> {
        let payload = &packet.payload[..];
        if payload.starts_with(&START_CODE) || payload.starts_with(&[0, 0, 0, 1]) {
            nal::units(Framing::AnnexB, payload)
                .for_each(|unit| self.begin_unit(&[], unit, packet, output));
            return Some(());
        }
        let (header, mut rest) = payload.split_at_checked(nal::header_len(self.codec))?;
        let is_h264 = self.codec == Codec::H264;
        match (
            is_h264,
            if is_h264 {
                header[0] & 0x9f
            } else {
                header[0] >> 1
            },
        ) {
            (true, 24) | (false, 48) => {
                // A length of 0 is padding.
                while let Ok(length @ 1..) = rest.try_get_u16() {
                    self.begin_unit(&[], rest.split_off(..usize::from(length))?, packet, output);
                }
            }
            (true, 28) | (false, 49) => {
                let flags = rest.try_get_u8().ok()?;
                if flags & 0x80 != 0 {
                    let first = if is_h264 {
                        header[0] & 0x60 | flags & 0x1f
                    } else {
                        header[0] & 1 | (flags & 0x3f) << 1
                    };
                    self.begin_unit(
                        &[first, header[header.len() - 1]][..header.len()],
                        rest,
                        packet,
                        output,
                    );
                } else if self.picture.is_in_fragment {
                    self.append(rest);
                } else {
                    return None;
                }
                self.picture.is_in_fragment = flags & 0x40 == 0;
            }
            (true, 1..=23) | (false, 0..=47) => self.begin_unit(&[], payload, packet, output),
            // Vendors put data of their own under the types that have no meaning.
            (true, 0 | 30 | 31) | (false, 50..=63) => {}
            _ => return None,
        }
        Some(())
    }

    fn begin_unit(&mut self, header: &[u8], body: &[u8], packet: &Packet, output: &mut Output) {
        let mut head = [0; 3];
        let length = head
            .iter_mut()
            .zip(header.iter().chain(body))
            .map(|(to, from)| *to = *from)
            .count();
        let head = &head[..length];
        let (kind, opens) = (
            nal::kind(self.codec, head),
            nal::opens_access_unit(self.codec, head),
        );
        if let Some(timestamp) = self.picture.timestamp {
            // Some cameras stamp each slice as they send it.
            let is_near = (packet.timestamp.wrapping_sub(timestamp) as i32).unsigned_abs() < 90
                && !packet.follows_loss;
            if timestamp != packet.timestamp && (opens || !is_near) || opens && kind != Kind::Sei {
                self.finish(output);
            } else if self.picture.is_marked && kind.is_slice() {
                self.markers = Markers::Wrong;
            }
        }
        if kind.is_slice() && self.picture.timestamp.is_none() {
            let is_left_behind = !opens && self.ended == Some(packet.timestamp);
            if is_left_behind {
                self.markers = Markers::Wrong;
            }
            self.picture.is_damaged |= is_left_behind || !opens && packet.follows_loss;
            self.picture.timestamp = Some(packet.timestamp);
        }
        self.picture.is_in_fragment = false;
        [&START_CODE, header, body]
            .into_iter()
            .for_each(|part| self.append(part));
    }

    fn append(&mut self, part: &[u8]) {
        if self.data.len() + part.len() > MAX_FRAME_BYTES {
            (self.data, self.picture.is_damaged) = (Vec::new(), true);
        }
        self.data.extend_from_slice(part);
    }

    /// Whether the data holds a slice that came inside another unit.
    fn has_hidden_slice(&self) -> bool {
        let last = nal::leading_units(self.codec, Framing::AnnexB, &self.data).last();
        last.is_some_and(|unit| nal::kind(self.codec, unit).is_slice())
    }

    fn finish(&mut self, output: &mut Output) {
        let picture = std::mem::take(&mut self.picture);
        self.take_sets();
        let mut data = Vec::with_capacity(self.data.len() + 16);
        for unit in nal::units(Framing::AnnexB, &self.data)
            .filter(|unit| nal::kind(self.codec, unit) > Kind::Pps)
        {
            data.extend((unit.len() as u32).to_be_bytes());
            data.extend_from_slice(unit);
        }
        let is_whole = !picture.is_damaged && data.len() <= MAX_FRAME_BYTES;
        output.has_lost |= !is_whole;
        if let Some((track, timestamp)) = self
            .track
            .clone()
            .zip(picture.timestamp)
            .filter(|_| is_whole)
        {
            let key = self.is_key(&track);
            if key && picture.is_marked && self.markers == Markers::Untried {
                self.markers = Markers::Right;
            }
            output.units.push(Unit {
                track,
                timestamp,
                duration: 0,
                key,
                data: data.into(),
                arrival: picture.arrival,
            });
        }
        self.data.clear();
    }

    /// Where intra pictures come and none says that it is a key frame, they have to do.
    fn is_key(&mut self, track: &Track) -> bool {
        let as_sent = Track {
            annex_b: true,
            ..track.clone()
        };
        if h26x::is_key(&as_sent, &self.data) {
            self.plain_intra = 0;
            return true;
        }
        let is_intra = h26x::slice_type(&as_sent, &self.data) == Some(Slice::Intra);
        self.plain_intra = self.plain_intra.saturating_add(is_intra.into());
        is_intra && self.plain_intra > 1
    }
}

/// The codec of a packet that begins with a first parameter set. Neither means anything in the other.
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
            let Picture {
                timestamp,
                is_marked,
                is_in_fragment,
                ..
            } = self.picture;
            let was_whole =
                is_marked && self.markers != Markers::Wrong && timestamp != Some(packet.timestamp);
            self.picture.is_damaged |= is_in_fragment || timestamp.is_some() && !was_whole;
            self.picture.is_in_fragment = false;
        }
        if !packet.payload.is_empty() && self.unpack(packet, output).is_none() {
            if self
                .picture
                .timestamp
                .is_some_and(|timestamp| timestamp != packet.timestamp)
            {
                self.finish(output);
            }
            (self.picture.timestamp, self.picture.is_damaged) = (Some(packet.timestamp), true);
        }
        let picture = &mut self.picture;
        (picture.arrival, picture.is_marked) =
            (packet.arrival, packet.marker && !picture.is_in_fragment);
        // Such a slice follows parameter sets, which are short.
        if self.picture.timestamp.is_none()
            && (packet.marker || self.data.len() < 8192)
            && self.has_hidden_slice()
        {
            self.picture.timestamp = Some(packet.timestamp);
        }
        if self.picture.timestamp.is_none() && self.data.len() > 1 << 20 {
            self.finish(output);
        }
        if self.picture.is_marked
            && self.picture.timestamp.is_some()
            && self.markers == Markers::Right
        {
            self.ended = self.picture.timestamp;
            self.finish(output);
        }
    }

    fn flush(&mut self, output: &mut Output) {
        if self.picture.timestamp.is_some() && !self.picture.is_in_fragment {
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
