//! Adds up how long a device's work should have taken, for comparing with how long it did.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use stagger_model::device::profile::{Place, Profile};

use super::{Device, Sectors};

/// A gap this small passes under the head without a seek.
const MAX_SEEKLESS_GAP: u64 = 64 << 10;

#[derive(Debug)]
pub struct Metered<D> {
    device: D,
    profile: Profile,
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

    /// For the work since the last call.
    pub fn take_predicted(&self) -> Duration {
        self.predicted.take()
    }

    fn count(&self, offset: u64, bytes: usize) {
        let (size, distance) = (
            self.size() as f64,
            self.head.replace(offset + bytes as u64).abs_diff(offset),
        );
        let distance = (distance > MAX_SEEKLESS_GAP).then(|| distance as f64 / size);
        let time = self
            .profile
            .io(distance, Place(offset as f64 / size), bytes as u64);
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
