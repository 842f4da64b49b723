//! Tracks and frames on the wire, as the gateway's `Record` and `Play` calls carry them.

use std::sync::Arc;

use stagger_media::{Codec, Frame, MAX_CONFIG_BYTES, Track};
use stagger_model::Invalid;
use stagger_proto::v1;

/// Encodes the message that describes `track`.
#[cfg(feature = "internal")]
pub fn encode_track(track: &Track) -> v1::Track {
    let (pixel_width, pixel_height) = track.pixel_aspect.unwrap_or_default();
    v1::Track {
        id: track.id.into(),
        codec: track.codec.number() as i32,
        timescale: track.timescale,
        config: track.config.clone(),
        annex_b: track.annex_b,
        width: track.width.into(),
        height: track.height.into(),
        rotation: track.rotation.into(),
        pixel_width,
        pixel_height,
        sample_rate: track.sample_rate,
        channels: track.channels.into(),
    }
}

/// Decodes a track that a peer has described, and checks each of its fields.
pub fn decode_track(wire: v1::Track) -> Result<Track, Invalid> {
    let fault = |what: &str| Invalid(format!("track {}: {what}", wire.id));
    let id = u8::try_from(wire.id).map_err(|_| fault("its id must be from 0 to 255"))?;
    let codec = Codec::from_number(wire.codec as u32)
        .ok_or_else(|| fault("set its codec to one that gateway.proto lists"))?;
    if wire.timescale == 0 {
        return Err(fault(
            "set its timescale to the ticks in a second, such as 90000",
        ));
    }
    if ![0, 90, 180, 270].contains(&wire.rotation) {
        return Err(fault("its rotation must be 0, 90, 180 or 270"));
    }
    if wire.config.len() > MAX_CONFIG_BYTES {
        return Err(fault(
            "its config is over 64 KiB; send only the parameter sets",
        ));
    }
    let mut track = Track::new(id, codec, wire.timescale);
    track.annex_b = codec.is_h26x() && (wire.annex_b || wire.config.is_empty());
    track.config = wire.config.to_vec().into();
    track.width = wire
        .width
        .try_into()
        .map_err(|_| fault("its width is over 65535"))?;
    track.height = wire
        .height
        .try_into()
        .map_err(|_| fault("its height is over 65535"))?;
    track.rotation = wire.rotation as u16;
    let has_aspect = wire.pixel_width > 0 && wire.pixel_height > 0;
    track.pixel_aspect = has_aspect.then_some((wire.pixel_width, wire.pixel_height));
    track.sample_rate = wire.sample_rate;
    track.channels = wire
        .channels
        .try_into()
        .map_err(|_| fault("it has over 255 channels"))?;
    Ok(track)
}

/// Encodes the message that carries `frame`.
#[cfg(feature = "internal")]
pub fn encode_frame(frame: &Frame, sequence: u64, time: stagger_model::WallTime) -> v1::Frame {
    v1::Frame {
        track: frame.track.id.into(),
        sequence,
        pts: frame.pts,
        dts: Some(frame.dts),
        duration: frame.duration,
        key: frame.key,
        hidden: frame.hidden,
        data: frame.data.clone(),
        time: time.0,
    }
}

/// Decodes a frame, given the track that its `track` field names.
pub fn decode_frame(wire: v1::Frame, track: Arc<Track>) -> Frame {
    let v1::Frame {
        pts,
        dts,
        duration,
        key,
        hidden,
        data,
        ..
    } = wire;
    Frame {
        track,
        dts: dts.unwrap_or(pts),
        pts,
        duration,
        key,
        hidden,
        data,
    }
}

/// The tracks that the other end of a call has been told of.
#[cfg(feature = "internal")]
#[derive(Debug, Default)]
pub struct Announced(Vec<Arc<Track>>);

#[cfg(feature = "internal")]
impl Announced {
    /// Returns the message to send before `frame`, if its track is new or has changed.
    pub fn before(&mut self, frame: &Frame) -> Option<v1::Track> {
        if self.0.contains(&frame.track) {
            return None;
        }
        self.0.retain(|track| track.id != frame.track.id);
        self.0.push(frame.track.clone());
        Some(encode_track(&frame.track))
    }
}
