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
use crate::splice::DEFAULT_FRAME_NANOS;
use crate::{Codec, Frame, Track};

const MAGIC: &[u8; 4] = b"STBK";
const VERSION: u8 = 1;
/// Length of the magic, the version byte and the header's length field.
const PREFIX_BYTES: usize = 9;

/// Why a payload that passed its checksum cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    /// The payload has a version or a codec that this build does not know.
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
    /// Sequence number of the first frame in its recording session. The other frames count on from
    /// it.
    pub first_sequence: u64,
    pub frames: Vec<Frame>,
}

/// What a reader needs to know about a block in order to seek, or to lay out a file, without
/// reading the block.
///
/// The *head* of a block is the frames before its first video key frame, and the *rest* is the
/// others. A block with no video key frame has an empty head.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Summary {
    /// Wall time of timestamp zero, in nanoseconds since 1970.
    #[prost(sfixed64, tag = "1")]
    pub origin: i64,
    /// Sequence number of the block's first frame.
    #[prost(uint64, tag = "2")]
    pub first_sequence: u64,
    /// Number of frames in the block, over all tracks.
    #[prost(uint32, tag = "3")]
    pub frames: u32,
    /// Presentation time of the first video key frame, in nanoseconds.
    #[prost(sint64, optional, tag = "4")]
    pub key: Option<i64>,
    #[prost(bool, tag = "5")]
    pub has_video: bool,
    /// Number of frames before the first video key frame; 0 if there is no such frame.
    #[prost(uint32, tag = "6")]
    pub head_frames: u32,
    /// Maximum size of the head as an MP4 fragment, in bytes.
    #[prost(uint32, tag = "7")]
    pub head_bytes: u32,
    /// Maximum size of the frames after the head as an MP4 fragment, in bytes.
    #[prost(uint32, tag = "8")]
    pub rest_bytes: u32,
    /// Decode time of the first video frame after the head, in nanoseconds. A block without video
    /// goes by its audio.
    #[prost(sint64, tag = "9")]
    pub rest_start: i64,
    /// Nanoseconds from the first decode time after the head to the end of the last frame. It goes
    /// by the video, if the block has any.
    #[prost(sint64, tag = "10")]
    pub rest_duration: i64,
    /// The [`fingerprint`] of the last video frame's track, or 0 if there is no video.
    #[prost(fixed32, tag = "11")]
    pub video_format: u32,
    /// The XOR of the [`fingerprint`]s of the audio tracks, or 0 if there is no audio.
    #[prost(fixed32, tag = "12")]
    pub audio_format: u32,
}

impl Summary {
    pub fn to_bytes(self) -> Vec<u8> {
        self.encode_to_vec()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        Self::decode(bytes).map_err(|_| Unreadable::Malformed)
    }
}

/// The protobuf header of a payload.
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

/// A [`Track`] as the header stores it.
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

/// A [`Frame`] as the header stores it, without its data.
#[derive(Message)]
struct StoredFrame {
    /// Index into the header's `tracks`.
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
    /// Length of the frame's data, in bytes.
    #[prost(uint32, tag = "6")]
    length: u32,
    #[prost(bool, tag = "7")]
    hidden: bool,
}

impl Block {
    /// Computes the summary that disks keep in their index for this block.
    pub fn summary(&self) -> Summary {
        let video_frames = || self.frames.iter().filter(|frame| frame.is_video());
        let has_video = video_frames().next().is_some();
        let first_key = self
            .frames
            .iter()
            .position(|frame| frame.key && frame.is_video());
        let (head, rest) = self.frames.split_at(first_key.unwrap_or(0));
        // Times go by the video, or by the audio if there is no video.
        let leading =
            |frames| <[Frame]>::iter(frames).filter(|frame| frame.is_video() == has_video);
        let rest_begins = leading(rest).next().map_or(0, Frame::dts_nanos);
        let mut newest_first = leading(&self.frames).rev().map(Frame::dts_nanos);
        let interval = match (newest_first.next(), newest_first.next()) {
            (Some(last), Some(before)) => last.saturating_sub(before),
            _ => DEFAULT_FRAME_NANOS,
        };
        let end = |frame: &Frame| {
            let duration = if frame.duration > 0 {
                frame.track.nanos(frame.duration.into())
            } else {
                interval
            };
            frame.pts_nanos().saturating_add(duration)
        };
        let mut audio_tracks: Vec<_> = self
            .frames
            .iter()
            .filter(|frame| !frame.is_video())
            .map(|frame| &frame.track)
            .collect();
        audio_tracks.dedup();
        let audio_fingerprints: BTreeSet<_> = audio_tracks
            .into_iter()
            .map(|track| fingerprint(track))
            .collect();
        Summary {
            head_frames: head.len() as u32,
            head_bytes: fragment_bytes(head),
            rest_bytes: fragment_bytes(rest),
            rest_start: rest_begins,
            rest_duration: leading(rest)
                .map(end)
                .max()
                .map_or(0, |end| end.saturating_sub(rest_begins)),
            video_format: video_frames()
                .next_back()
                .map_or(0, |last| fingerprint(&last.track)),
            audio_format: audio_fingerprints
                .into_iter()
                .fold(0, |all, each| all ^ each),
            origin: self.origin,
            first_sequence: self.first_sequence,
            frames: self.frames.len() as u32,
            key: video_frames().find(|frame| frame.key).map(Frame::pts_nanos),
            has_video,
        }
    }

    /// Serializes the block as a payload.
    pub fn encode(&self) -> Bytes {
        self.encode_in(BytesMut::with_capacity)
    }

    /// Serializes the block into a buffer from `allocate`, which must return an empty buffer with
    /// the given capacity in bytes.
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
        let tracks = tracks.into_iter().map(|track| to_stored(track)).collect();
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
        for frame in &self.frames {
            payload.extend_from_slice(&frame.data);
        }
        payload.freeze()
    }

    /// Parses a payload. The frames share its memory.
    pub fn decode(mut payload: Bytes) -> Result<Self, Unreadable> {
        let mut take = |length: usize| {
            if length <= payload.len() {
                Ok(payload.split_to(length))
            } else {
                Err(Unreadable::Malformed)
            }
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
            .map(from_stored)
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

fn to_stored(track: &Track) -> StoredTrack {
    StoredTrack {
        id: track.id.into(),
        codec: track.codec.number(),
        timescale: track.timescale,
        config: track.config.to_vec(),
        annex_b: track.annex_b,
        width: track.width.into(),
        height: track.height.into(),
        rotation: track.rotation.into(),
        pixel_width: track.pixel_aspect.map(|(width, _)| width),
        pixel_height: track.pixel_aspect.map(|(_, height)| height),
        sample_rate: track.sample_rate,
        channels: track.channels.into(),
    }
}

fn from_stored(stored: StoredTrack) -> Result<Arc<Track>, Unreadable> {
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
            track.width = width;
            track.pixel_aspect = Some((4, 3));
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
