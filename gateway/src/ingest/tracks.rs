//! Checks the tracks that a feed declares, and completes them from their codec parameters.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_media::video::{self, InBand};
use stagger_media::{Codec, Frame, Track, audio, h26x};
use stagger_proto::v1;

use crate::error::Error;

struct DeclaredTrack {
    track: Arc<Track>,
    /// Reads the codec parameters from the frames, for video that carries them there.
    in_band: Option<InBand>,
}

/// The tracks that one feed has declared, by id.
#[derive(Default)]
pub struct Tracks(HashMap<u32, DeclaredTrack>);

impl Tracks {
    /// Adds a track, or replaces the one with the same id.
    pub fn declare(&mut self, wire: v1::Track) -> Result<(), Error> {
        let declared =
            stagger_presentation_client::wire::decode_track(wire).map_err(Error::invalid)?;
        let Track {
            id,
            codec,
            timescale,
            annex_b,
            rotation,
            pixel_aspect,
            ..
        } = declared;
        let track = match codec {
            _ if !codec.is_video() => audio::complete(declared),
            _ if codec.is_h26x() && !declared.config.is_empty() => {
                h26x::track_from_config(id, codec, timescale, declared.config).map(|mut track| {
                    track.annex_b = annex_b;
                    track.rotation = rotation;
                    track.pixel_aspect = pixel_aspect;
                    track
                })
            }
            _ => Ok(declared),
        };
        let track = track.map_err(|error| Error::invalid(format!("track {id}: {error}")))?;
        let is_in_band = annex_b || matches!(codec, Codec::Mjpeg | Codec::Mpeg2 | Codec::Mpeg4);
        let in_band = is_in_band.then(|| InBand::new(track.clone()));
        self.0.insert(
            id.into(),
            DeclaredTrack {
                track: track.into(),
                in_band,
            },
        );
        Ok(())
    }

    /// Converts a frame of a declared track. Codec parameters in the frame update its track.
    pub fn decode_frame(&mut self, wire: v1::Frame) -> Result<Frame, Error> {
        let id = wire.track;
        let sequence = wire.sequence;
        let bad_frame =
            |what: &dyn std::fmt::Display| Error::invalid(format!("frame {sequence}: {what}"));
        let Some(DeclaredTrack { track, in_band }) = self.0.get_mut(&id) else {
            return Err(bad_frame(&format_args!(
                "track {id} is not declared; send it before its frames"
            )));
        };
        if let Some(in_band) = in_band
            && let Some(found) = in_band
                .observe(&wire.data)
                .map_err(|error| bad_frame(&error))?
        {
            *track = found;
        }
        let mut frame = stagger_presentation_client::wire::decode_frame(wire, track.clone());
        frame.key |= !frame.is_video() || video::is_key(track, &frame.data) == Some(true);
        Ok(frame)
    }
}
