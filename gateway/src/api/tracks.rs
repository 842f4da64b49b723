//! Checks the tracks that a source declares, and completes them from their parameters.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_media::video::{self, InBand};
use stagger_media::{Codec, Frame, Track, h26x, sound};
use stagger_proto::v1;
use stagger_rpc::invalid;
use tonic::Status;

struct Declared {
    track: Arc<Track>,
    /// For video whose frames bring their parameters.
    in_band: Option<InBand>,
}

#[derive(Default)]
pub struct Tracks(HashMap<u32, Declared>);

impl Tracks {
    pub fn declare(&mut self, wire: v1::Track) -> Result<(), Status> {
        let declared = stagger_presentation_client::wire::decode_track(wire).map_err(invalid)?;
        let Track {
            id,
            codec,
            timescale,
            ..
        } = declared;
        let Track {
            annex_b,
            rotation,
            pixel_aspect,
            ..
        } = declared;
        let track = match codec {
            _ if !codec.is_video() => sound::complete(declared),
            _ if codec.is_h26x() && !declared.config.is_empty() => {
                h26x::track_from_config(id, codec, timescale, declared.config).map(|mut track| {
                    (track.annex_b, track.rotation, track.pixel_aspect) =
                        (annex_b, rotation, pixel_aspect);
                    track
                })
            }
            _ => Ok(declared),
        };
        let track = track.map_err(|error| invalid(format!("track {id}: {error}")))?;
        let is_in_band = annex_b || matches!(codec, Codec::Mjpeg | Codec::Mpeg2 | Codec::Mpeg4);
        let in_band = is_in_band.then(|| InBand::new(track.clone()));
        self.0.insert(
            id.into(),
            Declared {
                track: track.into(),
                in_band,
            },
        );
        Ok(())
    }

    pub fn frame(&mut self, wire: v1::Frame) -> Result<Frame, Status> {
        let (id, sequence) = (wire.track, wire.sequence);
        let fault = |what: &dyn std::fmt::Display| invalid(format!("frame {sequence}: {what}"));
        let Some(Declared { track, in_band }) = self.0.get_mut(&id) else {
            return Err(fault(&format_args!(
                "track {id} is not declared; send it before its frames"
            )));
        };
        if let Some(in_band) = in_band
            && let Some(found) = in_band.observe(&wire.data).map_err(|error| fault(&error))?
        {
            *track = found;
        }
        let mut frame = stagger_presentation_client::wire::decode_frame(wire, track.clone());
        frame.key |= !frame.is_video() || video::is_key(track, &frame.data) == Some(true);
        Ok(frame)
    }
}
