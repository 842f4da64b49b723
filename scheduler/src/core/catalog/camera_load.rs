//! What cameras ask of the gateways that record them.

use std::ops::{Add, Sub};

use stagger_model::{BytesPerSecond, Redundancy};

use crate::records::Stream;

/// The seconds of each camera's footage that its gateway may have in memory: what its recorder keeps
/// while its disks are away, and what a new live viewer starts with.
const BUFFERED_SECONDS: u64 = 24;

/// The sum of some cameras' demands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CameraLoad {
    pub cameras: u64,
    pub memory_bytes: u64,
    /// The bytes a second that go to the disks. That is never less than what comes in.
    pub network: u64,
}

impl CameraLoad {
    /// The load of one camera.
    pub fn of(rate: BytesPerSecond, redundancy: Option<Redundancy>) -> Self {
        let redundancy = redundancy.unwrap_or(Redundancy::MIRROR);
        // No gateway has so much, and the sum of many cannot overflow.
        let rate = rate.0.min(1 << 36);
        Self {
            cameras: 1,
            memory_bytes: rate * BUFFERED_SECONDS,
            network: rate * redundancy.width() as u64 / u64::from(redundancy.data()),
        }
    }

    /// The load of `stream`, which is none unless it is a camera.
    pub fn of_stream(stream: &Stream) -> Self {
        stream
            .gateway()
            .map(|_| Self::of(stream.rate, stream.redundancy))
            .unwrap_or_default()
    }
}

impl Add for CameraLoad {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cameras: self.cameras + other.cameras,
            memory_bytes: self.memory_bytes + other.memory_bytes,
            network: self.network + other.network,
        }
    }
}

impl Sub for CameraLoad {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            cameras: self.cameras - other.cameras,
            memory_bytes: self.memory_bytes - other.memory_bytes,
            network: self.network - other.network,
        }
    }
}
