//! Frames of noise at a steady rate. Storage never looks inside them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_presentation_client::{BytesPerSecond, Codec, Frame, Redundancy, Track};

const PER_SECOND: u32 = 25;
pub const FRAME_TIME: Duration = Duration::from_millis(1000 / PER_SECOND as u64);

#[derive(Clone, Debug)]
pub struct SyntheticSource {
    pub rate: BytesPerSecond,
    pub redundancy: Option<Redundancy>,
    track: Arc<Track>,
    noise: Bytes,
}

impl SyntheticSource {
    pub fn new(rate: BytesPerSecond, redundancy: Option<Redundancy>) -> Self {
        let mut noise = vec![0; rate.bytes_in(FRAME_TIME) as usize];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Self {
            rate,
            redundancy,
            track: Track::new(0, Codec::H264, PER_SECOND).into(),
            noise: noise.into(),
        }
    }

    pub fn frame(&self, number: u64) -> Frame {
        let (time, key) = (
            number as i64,
            number.is_multiple_of(2 * u64::from(PER_SECOND)),
        );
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
