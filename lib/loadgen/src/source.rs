//! Synthetic video: frames of noise at a steady rate. Storage never decodes them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_presentation_client::{BytesPerSecond, Codec, Frame, Redundancy, Track};

const FRAMES_PER_SECOND: u32 = 25;
/// Duration of one frame.
pub const FRAME_TIME: Duration = Duration::from_millis(1000 / FRAMES_PER_SECOND as u64);
/// Frames from one key frame to the next: two seconds.
const KEY_FRAME_INTERVAL: u64 = 2 * FRAMES_PER_SECOND as u64;

/// A source of frames of equal size, and the settings to record them with.
#[derive(Clone, Debug)]
pub struct SyntheticSource {
    pub rate: BytesPerSecond,
    pub redundancy: Option<Redundancy>,
    track: Arc<Track>,
    /// The payload of every frame.
    noise: Bytes,
}

impl SyntheticSource {
    pub fn new(rate: BytesPerSecond, redundancy: Option<Redundancy>) -> Self {
        let mut noise = vec![0; rate.bytes_in(FRAME_TIME) as usize];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Self {
            rate,
            redundancy,
            track: Track::new(0, Codec::H264, FRAMES_PER_SECOND).into(),
            noise: noise.into(),
        }
    }

    /// The frame with this `number`, which is also its timestamp.
    pub fn frame(&self, number: u64) -> Frame {
        let time = number as i64;
        let key = number.is_multiple_of(KEY_FRAME_INTERVAL);
        Frame {
            track: self.track.clone(),
            dts: time,
            pts: time,
            duration: 1,
            key,
            hidden: false,
            data: self.noise.clone(),
        }
    }
}
