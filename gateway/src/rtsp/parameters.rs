//! Turns a camera's codec parameters into tracks.
//!
//! retina takes parameter sets out of the frames and remembers one of each kind, which is too few
//! for an encoder that uses several PPS. So the sets in the SDP, and each that retina reports, are
//! collected here by their ids.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use retina::client::Stream;
use retina::codec::{ParametersRef, VideoParametersCodec};
use stagger_media::h26x::AnnexBTrack;
use stagger_media::{Codec, Track, aac};

use super::{SOUND_TRACK, VIDEO_SECOND, VIDEO_TRACK, reorder};

const START_CODE: [u8; 4] = [0, 0, 0, 1];

pub fn video_codec(stream: &Stream) -> Option<Codec> {
    match (stream.media(), stream.encoding_name()) {
        ("video", "h264") => Some(Codec::H264),
        ("video", "h265") => Some(Codec::H265),
        _ => None,
    }
}

/// The track for a stream of sound that can be recorded.
pub fn sound_track(stream: &Stream) -> Option<Track> {
    let Some(ParametersRef::Audio(parameters)) = stream.parameters() else { return None };
    let rate = Some(stream.clock_rate_hz()).filter(|&rate| rate > 0)?;
    let codec = match stream.encoding_name() {
        "pcma" => Codec::Alaw,
        "pcmu" => Codec::Ulaw,
        "mpeg4-generic" => {
            let config = Bytes::copy_from_slice(parameters.extra_data());
            return aac::track_from_config(SOUND_TRACK, rate, config).ok();
        }
        _ => return None,
    };
    let mut track = Track::new(SOUND_TRACK, codec, rate);
    track.sample_rate = rate;
    track.channels = parameters.channels().get().try_into().ok()?;
    Some(track)
}

/// The video track, as far as the camera has described it.
pub struct VideoParameters {
    pub codec: Codec,
    /// The same `Arc` until the parameter sets change.
    pub track: Option<Arc<Track>>,
    pub reorder_depth: Option<usize>,
    sets: AnnexBTrack,
}

impl VideoParameters {
    /// Starts from what the SDP says of its `index`th stream, which may be nothing.
    pub fn new(codec: Codec, sdp: &[u8], index: usize, stream: &Stream) -> Self {
        let mut this = Self { codec, track: None, reorder_depth: None, sets: no_sets(codec) };
        // Cameras get these wrong and then send the right ones with the pictures.
        if let Err(error) = this.add(sets_in_sdp(sdp, index)).and_then(|()| this.update(stream)) {
            tracing::debug!(%error, "ignoring the parameter sets in the SDP");
            (this.track, this.sets) = (None, no_sets(codec));
        }
        this
    }

    /// Takes in the sets that retina holds now.
    pub fn update(&mut self, stream: &Stream) -> Result<(), stagger_media::Error> {
        let Some(ParametersRef::Video(parameters)) = stream.parameters() else { return Ok(()) };
        let (sps, sets) = match parameters.codec_params() {
            VideoParametersCodec::H264 { sps, pps } => (sps, vec![sps, pps]),
            VideoParametersCodec::H265 { vps, sps, pps } => (sps, vec![vps, sps, pps]),
            _ => return Ok(()),
        };
        let size = |track: &Track| (track.width.into(), track.height.into());
        if self.track.as_ref().is_some_and(|track| size(track) != parameters.pixel_dimensions()) {
            // Sets for the old size would linger if the new ones have other ids.
            self.sets = no_sets(self.codec);
        }
        self.reorder_depth = reorder::declared_depth(self.codec, sps);
        self.add(sets)
    }

    fn add(&mut self, sets: Vec<impl AsRef<[u8]>>) -> Result<(), stagger_media::Error> {
        let units: Vec<&[u8]> = sets.iter().flat_map(|set| [&START_CODE, set.as_ref()]).collect();
        if let Some(found) = self.sets.observe(&units.concat())?
            && self.track.as_ref().is_none_or(|track| track.config != found.config)
        {
            let mut track = Track::clone(&found);
            track.annex_b = false;
            self.track = Some(Arc::new(track));
        }
        Ok(())
    }
}

fn no_sets(codec: Codec) -> AnnexBTrack {
    AnnexBTrack::new(VIDEO_TRACK, codec, VIDEO_SECOND as u32)
}

fn sets_in_sdp(sdp: &[u8], index: usize) -> Vec<Vec<u8>> {
    let sdp = String::from_utf8_lossy(sdp);
    let section = sdp.split("\nm=").nth(index + 1).unwrap_or_default();
    section
        .split([';', ' ', '\r', '\n'])
        .filter_map(|field| field.strip_prefix("sprop-")?.split_once('='))
        .filter(|(name, _)| matches!(*name, "parameter-sets" | "vps" | "sps" | "pps"))
        .flat_map(|(_, sets)| sets.split(','))
        .filter_map(|set| STANDARD_NO_PAD.decode(set.trim_end_matches('=')).ok())
        .collect()
}
