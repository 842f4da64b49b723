//! The payload of a block, and the summary of it that disks keep in their index.
//!
//! A payload is `STBK`, a version byte, the length of a header as four little-endian bytes, the
//! header, and then the data of each frame in turn. The header repeats the tracks that its frames
//! use, so a block can be read with nothing else.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use prost::Message;

use crate::container::movie::{fingerprint, fragment_bytes};
use crate::splice::USUAL_FRAME_NANOS;
use crate::{Codec, Frame, Track};

const MAGIC: &[u8; 4] = b"STBK";
const VERSION: u8 = 1;
const PREFIX_BYTES: usize = 9;

/// A payload that passed its checksum, but makes no sense to this version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("the footage was written by a newer Stagger; upgrade this one")]
    Newer,
    #[error("a block is malformed")]
    Malformed,
}

/// The whole frames of all tracks in one period.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Block {
    /// The wall time of timestamp zero, in nanoseconds since 1970.
    pub origin: i64,
    /// The session's number for the first frame. The others count on from it.
    pub first_sequence: u64,
    pub frames: Vec<Frame>,
}

/// What a reader needs to know about a block in order to seek, or to lay out a file, without reading it.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Summary {
    #[prost(sfixed64, tag = "1")]
    pub origin: i64,
    #[prost(uint64, tag = "2")]
    pub first_sequence: u64,
    #[prost(uint32, tag = "3")]
    pub frames: u32,
    /// The timestamp of the first key picture, in nanoseconds.
    #[prost(sint64, optional, tag = "4")]
    pub key: Option<i64>,
    #[prost(bool, tag = "5")]
    pub has_video: bool,
    /// How many frames come before the first key picture, if there is one.
    #[prost(uint32, tag = "6")]
    pub head_frames: u32,
    /// The room that those need as a fragment of MP4, and that the rest need.
    #[prost(uint32, tag = "7")]
    pub head_bytes: u32,
    #[prost(uint32, tag = "8")]
    pub rest_bytes: u32,
    /// When the first of the rest is decoded, and how long after that the last frame ends, in
    /// nanoseconds. They go by the pictures, if there are any.
    #[prost(sint64, tag = "9")]
    pub rest_begins: i64,
    #[prost(sint64, tag = "10")]
    pub rest_lasts: i64,
    /// The [`fingerprint`] of its last picture's track, and those of its sound combined, or 0.
    #[prost(fixed32, tag = "11")]
    pub picture_format: u32,
    #[prost(fixed32, tag = "12")]
    pub sound_format: u32,
}

impl Summary {
    pub fn to_bytes(self) -> Vec<u8> {
        self.encode_to_vec()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        Self::decode(bytes).map_err(|_| Unreadable::Malformed)
    }
}

#[derive(Message)]
struct Header {
    #[prost(sfixed64, tag = "1")]
    origin: i64,
    #[prost(uint64, tag = "2")]
    first_sequence: u64,
    #[prost(message, repeated, tag = "3")]
    tracks: Vec<StoredTrack>,
    #[prost(message, repeated, tag = "4")]
    frames: Vec<StoredFrame>,
}

#[derive(Message)]
struct StoredTrack {
    #[prost(uint32, tag = "1")]
    id: u32,
    #[prost(uint32, tag = "2")]
    codec: u32,
    #[prost(uint32, tag = "3")]
    timescale: u32,
    #[prost(bytes = "vec", tag = "4")]
    config: Vec<u8>,
    #[prost(bool, tag = "5")]
    annex_b: bool,
    #[prost(uint32, tag = "6")]
    width: u32,
    #[prost(uint32, tag = "7")]
    height: u32,
    #[prost(uint32, tag = "8")]
    rotation: u32,
    #[prost(uint32, optional, tag = "9")]
    pixel_width: Option<u32>,
    #[prost(uint32, optional, tag = "10")]
    pixel_height: Option<u32>,
    #[prost(uint32, tag = "11")]
    sample_rate: u32,
    #[prost(uint32, tag = "12")]
    channels: u32,
}

#[derive(Message)]
struct StoredFrame {
    /// A place in the header's tracks.
    #[prost(uint32, tag = "1")]
    track: u32,
    #[prost(sint64, tag = "2")]
    dts: i64,
    #[prost(sint64, tag = "3")]
    pts_after_dts: i64,
    #[prost(uint32, tag = "4")]
    duration: u32,
    #[prost(bool, tag = "5")]
    key: bool,
    #[prost(uint32, tag = "6")]
    length: u32,
    #[prost(bool, tag = "7")]
    hidden: bool,
}

impl Block {
    pub fn summary(&self) -> Summary {
        let pictures = || self.frames.iter().filter(|frame| frame.is_video());
        let has_video = pictures().next().is_some();
        let (head, rest) = self.frames.split_at(
            self.frames
                .iter()
                .position(|frame| frame.key && frame.is_video())
                .unwrap_or(0),
        );
        let leading =
            |frames| <[Frame]>::iter(frames).filter(|frame| frame.is_video() == has_video);
        let rest_begins = leading(rest).next().map_or(0, Frame::dts_nanos);
        let mut last_two = leading(&self.frames).rev().map(Frame::dts_nanos);
        let interval = last_two
            .next()
            .zip(last_two.next())
            .map_or(USUAL_FRAME_NANOS, |(last, before)| {
                last.saturating_sub(before)
            });
        let end = |frame: &Frame| {
            frame.pts_nanos().saturating_add(if frame.duration > 0 {
                frame.track.nanos(frame.duration.into())
            } else {
                interval
            })
        };
        let mut sounds: Vec<_> = self
            .frames
            .iter()
            .filter(|frame| !frame.is_video())
            .map(|frame| &frame.track)
            .collect();
        sounds.dedup();
        let sounds: BTreeSet<_> = sounds.into_iter().map(|track| fingerprint(track)).collect();
        Summary {
            head_frames: head.len() as u32,
            head_bytes: fragment_bytes(head),
            rest_bytes: fragment_bytes(rest),
            rest_begins,
            rest_lasts: leading(rest)
                .map(end)
                .max()
                .map_or(0, |end| end.saturating_sub(rest_begins)),
            picture_format: pictures()
                .next_back()
                .map_or(0, |last| fingerprint(&last.track)),
            sound_format: sounds.into_iter().fold(0, |all, each| all ^ each),
            origin: self.origin,
            first_sequence: self.first_sequence,
            frames: self.frames.len() as u32,
            key: pictures().find(|frame| frame.key).map(Frame::pts_nanos),
            has_video,
        }
    }

    pub fn encode(&self) -> Bytes {
        self.encode_in(BytesMut::with_capacity)
    }

    /// `allocate` gives an empty buffer with room for so many bytes.
    pub fn encode_in(&self, allocate: fn(usize) -> BytesMut) -> Bytes {
        let mut tracks = Vec::<&Arc<Track>>::new();
        let mut frames = Vec::with_capacity(self.frames.len());
        for frame in &self.frames {
            let track = tracks.iter().rposition(|&known| *known == frame.track);
            let track = track.unwrap_or_else(|| {
                tracks.push(&frame.track);
                tracks.len() - 1
            });
            frames.push(StoredFrame {
                track: track as u32,
                dts: frame.dts,
                pts_after_dts: frame.pts.wrapping_sub(frame.dts),
                duration: frame.duration,
                key: frame.key,
                hidden: frame.hidden,
                length: frame.data.len() as u32,
            });
        }
        let tracks = tracks.into_iter().map(|track| store(track)).collect();
        let header = Header {
            origin: self.origin,
            first_sequence: self.first_sequence,
            tracks,
            frames,
        };
        let header = header.encode_to_vec();

        let data: usize = self.frames.iter().map(|frame| frame.data.len()).sum();
        let mut payload = allocate(PREFIX_BYTES + header.len() + data);
        payload.extend_from_slice(MAGIC);
        payload.put_u8(VERSION);
        payload.extend_from_slice(&(header.len() as u32).to_le_bytes());
        payload.extend_from_slice(&header);
        self.frames
            .iter()
            .for_each(|frame| payload.extend_from_slice(&frame.data));
        payload.freeze()
    }

    /// The frames share `payload`'s memory.
    pub fn decode(mut payload: Bytes) -> Result<Self, Unreadable> {
        let mut take = |length: usize| match length <= payload.len() {
            true => Ok(payload.split_to(length)),
            false => Err(Unreadable::Malformed),
        };
        let prefix = take(PREFIX_BYTES)?;
        if !prefix.starts_with(MAGIC) {
            return Err(Unreadable::Malformed);
        }
        if prefix[4] != VERSION {
            return Err(Unreadable::Newer);
        }
        let length = u32::from_le_bytes([prefix[5], prefix[6], prefix[7], prefix[8]]);
        let header = Header::decode(take(length as usize)?).map_err(|_| Unreadable::Malformed)?;
        let tracks = header
            .tracks
            .into_iter()
            .map(restore)
            .collect::<Result<Vec<_>, _>>()?;
        let frame = |stored: StoredFrame| {
            Ok(Frame {
                track: tracks
                    .get(stored.track as usize)
                    .ok_or(Unreadable::Malformed)?
                    .clone(),
                dts: stored.dts,
                pts: stored.dts.wrapping_add(stored.pts_after_dts),
                duration: stored.duration,
                key: stored.key,
                hidden: stored.hidden,
                data: take(stored.length as usize)?,
            })
        };
        let frames = header
            .frames
            .into_iter()
            .map(frame)
            .collect::<Result<_, _>>()?;
        Ok(Self {
            origin: header.origin,
            first_sequence: header.first_sequence,
            frames,
        })
    }
}

fn store(track: &Track) -> StoredTrack {
    StoredTrack {
        id: track.id.into(),
        codec: track.codec.number(),
        timescale: track.timescale,
        config: track.config.to_vec(),
        annex_b: track.annex_b,
        width: track.width.into(),
        height: track.height.into(),
        rotation: track.rotation.into(),
        pixel_width: track.pixel_aspect.map(|aspect| aspect.0),
        pixel_height: track.pixel_aspect.map(|aspect| aspect.1),
        sample_rate: track.sample_rate,
        channels: track.channels.into(),
    }
}

fn restore(stored: StoredTrack) -> Result<Arc<Track>, Unreadable> {
    let unknown = if stored.codec == 0 {
        Unreadable::Malformed
    } else {
        Unreadable::Newer
    };
    Ok(Arc::new(Track {
        id: stored.id as u8,
        codec: Codec::from_number(stored.codec).ok_or(unknown)?,
        timescale: stored.timescale.max(1),
        config: stored.config.into(),
        annex_b: stored.annex_b,
        width: stored.width as u16,
        height: stored.height as u16,
        rotation: stored.rotation as u16,
        pixel_aspect: stored.pixel_width.zip(stored.pixel_height),
        sample_rate: stored.sample_rate,
        channels: stored.channels as u8,
    }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    prop_compose! {
        fn frame()(codec in 1..=23u32, width in 0..2u16, dts: i64, pts: i64, duration: u32,
                   key: bool, hidden: bool, data: Vec<u8>) -> Frame {
            let mut track = Track::new(codec as u8, Codec::from_number(codec).unwrap(), 90_000);
            (track.width, track.pixel_aspect) = (width, Some((4, 3)));
            track.config = Bytes::from_static(b"config");
            Frame { track: track.into(), dts, pts, duration, key, hidden, data: data.into() }
        }
    }

    prop_compose! {
        fn block()(origin: i64, first_sequence: u64, frames in prop::collection::vec(frame(), 0..9))
                -> Block {
            Block { origin, first_sequence, frames }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn frames_come_back_bit_for_bit(block in block()) {
            prop_assert_eq!(Summary::from_bytes(&block.summary().to_bytes()), Ok(block.summary()));
            prop_assert_eq!(Block::decode(block.encode()), Ok(block));
        }

        #[test]
        fn a_payload_that_is_cut_short_is_refused(block in block(), cut: prop::sample::Index) {
            let payload = block.encode();
            prop_assert!(Block::decode(payload.slice(..cut.index(payload.len()))).is_err());
        }
    }

    #[test]
    fn a_later_version_is_told_from_damage() {
        let mut payload = Block::default().encode().to_vec();
        payload[4] += 1;
        assert_eq!(Block::decode(payload.into()), Err(Unreadable::Newer));
    }
}
