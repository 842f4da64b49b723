//! Adds up the time that a device's profile predicts for its IO, for comparison with the time
//! taken.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use stagger_model::device::profile::{DiskPosition, Profile};

use super::{Device, Sectors};

/// A gap of up to this many bytes passes under the head without a seek.
const MAX_SEEKLESS_GAP: u64 = 64 << 10;

/// A device that predicts the duration of each IO that passes through it.
#[derive(Debug)]
pub struct Metered<D> {
    device: D,
    profile: Profile,
    /// The offset at which the last read or write ended.
    head: Cell<u64>,
    predicted: Cell<Duration>,
}

impl<D: Device> Metered<D> {
    pub fn new(device: D, profile: Profile) -> Self {
        Self {
            device,
            profile,
            head: Cell::default(),
            predicted: Cell::default(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// The predicted duration of the IO since the last call.
    pub fn take_predicted(&self) -> Duration {
        self.predicted.take()
    }

    fn count(&self, offset: u64, bytes: usize) {
        let size = self.size() as f64;
        let distance = self.head.replace(offset + bytes as u64).abs_diff(offset);
        let distance = (distance > MAX_SEEKLESS_GAP).then(|| distance as f64 / size);
        let time = self
            .profile
            .io(distance, DiskPosition(offset as f64 / size), bytes as u64);
        self.predicted.update(|sum| sum + time);
    }
}

impl<D: Device> Device for Metered<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut> {
        self.count(offset, length);
        self.device.read(offset, length, buffer).await
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let data = data.into();
        self.count(offset, data.len());
        self.device.write(offset, data).await
    }

    async fn flush(&self) -> io::Result<()> {
        self.predicted.update(|sum| sum + self.profile.flush());
        self.device.flush().await
    }
}
