//! Slows a device to the speed of a profile, to emulate the MEMS storage of the papers.

use std::io;

use bytes::BytesMut;
use stagger_model::device::profile::Profile;

use super::{Device, Metered, Sectors};

/// A device whose IO takes at least as long as a model predicts. It blocks its thread, as a timer
/// is too coarse for such short waits.
#[derive(Debug)]
pub struct Paced<D> {
    device: Metered<D>,
    is_paced: bool,
}

impl<D: Device> Paced<D> {
    /// With no `model`, IO is not slowed.
    pub fn new(device: D, model: Option<Profile>) -> Self {
        Self {
            is_paced: model.is_some(),
            device: Metered::new(device, model.unwrap_or_else(Profile::mems_g3)),
        }
    }

    async fn pace<T>(&self, io: impl Future<Output = T>) -> T {
        let began = std::time::Instant::now();
        let outcome = io.await;
        let predicted = self.device.take_predicted();
        if self.is_paced {
            std::thread::sleep(predicted.saturating_sub(began.elapsed()));
        }
        outcome
    }
}

impl<D: Device> Device for Paced<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut> {
        self.pace(self.device.read(offset, length, buffer)).await
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        self.pace(self.device.write(offset, data)).await
    }

    async fn flush(&self) -> io::Result<()> {
        self.pace(self.device.flush()).await
    }
}
