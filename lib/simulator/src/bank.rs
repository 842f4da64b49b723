//! A modelled bank: devices that each do one IO after another, in the time that their profile says.
//!
//! Each modelled disk owns its bank. A modelled device never fails.

use stagger_model::MonoTime;
use stagger_model::bank::{self, CacheLayout, Occupancy};
use stagger_model::device::profile::DiskPosition;
use stagger_model::plan::DriveSpec;

/// The bank in front of one modelled disk.
#[derive(Debug)]
pub struct Bank {
    drive: DriveSpec,
    /// When each device will have finished all the IOs that it has been given.
    free_at: Vec<MonoTime>,
    /// The fraction of each device's time that its streams take.
    loads: Vec<f64>,
    /// The device of each stream.
    assignments: std::collections::HashMap<u64, usize>,
}

impl Bank {
    pub fn new(drive: DriveSpec, devices: usize) -> Self {
        Self {
            drive,
            free_at: vec![MonoTime::ZERO; devices],
            loads: vec![0.0; devices],
            assignments: Default::default(),
        }
    }

    /// The bank as admission sees it. Half of each device is buffer, as by default.
    pub fn for_admission(&self) -> Option<bank::Bank> {
        bank::Bank::of(
            0,
            CacheLayout::Striped,
            self.free_at
                .iter()
                .map(|_| (&self.drive.profile, self.drive.bytes / 2)),
        )
    }

    /// Queues `ios` IOs of one block each on the stream's device, and returns when they end.
    pub fn serve(&mut self, stream: u64, ios: u32, block_bytes: u64, now: MonoTime) -> MonoTime {
        let device = *self.assignments.entry(stream).or_insert_with(|| {
            let devices = self.loads.iter().map(|&load| Occupancy {
                stream_load: load,
                free_bytes: u64::MAX,
            });
            let device = bank::least_used(devices, 0).unwrap_or(0);
            self.loads[device] += bank::stream_load(self.drive.profile.speed(), block_bytes as f64);
            device
        });
        self.on(device, ios, block_bytes, now)
    }

    /// Queues a read of one block from the striped cache, and returns when it ends.
    pub fn serve_cached(&mut self, block: usize, bytes: u64, now: MonoTime) -> MonoTime {
        self.on(block % self.free_at.len(), 1, bytes, now)
    }

    /// Queues `ios` IOs of `bytes` each on `device`, and returns when they end.
    fn on(&mut self, device: usize, ios: u32, bytes: u64, now: MonoTime) -> MonoTime {
        // A third of the way across is the mean between two random places.
        let each = self
            .drive
            .profile
            .io(Some(1.0 / 3.0), DiskPosition(0.0), bytes);
        self.free_at[device] = self.free_at[device].max(now) + each * ios;
        self.free_at[device]
    }
}
