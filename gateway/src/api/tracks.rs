//! Checks the tracks that a source declares, and completes them from their parameters.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_media::h26x::{self, AnnexBTrack};
use stagger_media::{Codec, Frame, Track, aac};
use stagger_proto::{invalid, v1};
use tonic::Status;

struct Declared {
    track: Arc<Track>,
    /// For Annex B video: what watches its frames for parameter sets, and the last that it found.
    in_band: Option<(AnnexBTrack, Option<Arc<Track>>)>,
}

#[derive(Default)]
pub struct Tracks(HashMap<u32, Declared>);

/// What the parameters say, with what only the source can say.
fn merged(mut parsed: Track, declared: &Track) -> Arc<Track> {
    parsed.annex_b = declared.annex_b;
    (parsed.rotation, parsed.pixel_aspect) = (declared.rotation, declared.pixel_aspect);
    Arc::new(parsed)
}

impl Tracks {
    pub fn declare(&mut self, wire: v1::Track) -> Result<(), Status> {
        let declared = Track::try_from(wire).map_err(invalid)?;
        let Track { id, codec, timescale, .. } = declared;
        let parsed = match codec {
            Codec::Aac => aac::track_from_config(id, timescale, declared.config.clone()),
            _ if codec.is_video() && !declared.config.is_empty() => {
                h26x::track_from_config(id, codec, timescale, declared.config.clone())
            }
            _ => Ok(declared.clone()),
        };
        let mut parsed = parsed.map_err(|error| invalid(format!("track {id}: {error}")))?;
        if !codec.is_video() && parsed.sample_rate == 0 {
            parsed.sample_rate = 8000;
        }
        parsed.channels = parsed.channels.max((!codec.is_video()).into());
        let in_band = declared.annex_b.then(|| (AnnexBTrack::new(id, codec, timescale), None));
        self.0.insert(id.into(), Declared { track: merged(parsed, &declared), in_band });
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
        if let Some((watcher, last)) = in_band {
            let found = watcher.observe(&wire.data).map_err(|error| fault(&error))?;
            if let Some(found) = found.filter(|found| last.as_ref() != Some(found)) {
                *track = merged(Track::clone(&found), track);
                *last = Some(found);
            }
        }
        let mut frame = wire.into_frame(track.clone());
        frame.key |= !frame.is_video() || h26x::is_key(track, &frame.data);
        Ok(frame)
    }
}
