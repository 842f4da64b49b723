//! A modelled bank: devices that each do one IO after another, in the time that their profile says.

use stagger_model::Moment;
use stagger_model::bank::{self, CacheLayout, Occupancy};
use stagger_model::device::profile::Place;
use stagger_model::plan::Drive;

#[derive(Debug)]
pub struct Bank {
    drive: Drive,
    /// When each device has done all that it has been given.
    free_at: Vec<Moment>,
    loads: Vec<f64>,
    /// The device of each stream.
    seats: std::collections::HashMap<u64, usize>,
}

impl Bank {
    pub fn new(drive: Drive, devices: usize) -> Self {
        Self {
            drive,
            free_at: vec![Moment::ZERO; devices],
            loads: vec![0.0; devices],
            seats: Default::default(),
        }
    }

    /// Half of each device is buffer, as by default.
    pub fn for_admission(&self) -> Option<bank::Bank> {
        bank::Bank::of(
            0,
            CacheLayout::Striped,
            self.free_at
                .iter()
                .map(|_| (&self.drive.profile, self.drive.bytes / 2)),
        )
    }

    /// Does so many IOs of a block each on the stream's device, and returns when they end.
    pub fn serve(&mut self, stream: u64, ios: u32, block_bytes: u64, now: Moment) -> Moment {
        let device = *self.seats.entry(stream).or_insert_with(|| {
            let devices = self.loads.iter().map(|&load| Occupancy {
                load,
                free_bytes: u64::MAX,
            });
            let device = bank::least_used(devices, 0).unwrap_or(0);
            self.loads[device] += bank::load(self.drive.profile.speed(), block_bytes as f64);
            device
        });
        self.on(device, ios, block_bytes, now)
    }

    /// The same for one block of the cache, which is striped.
    pub fn serve_cached(&mut self, block: usize, bytes: u64, now: Moment) -> Moment {
        self.on(block % self.free_at.len(), 1, bytes, now)
    }

    fn on(&mut self, device: usize, ios: u32, bytes: u64, now: Moment) -> Moment {
        // A third of the way across is the mean between two random places.
        let each = self.drive.profile.io(Some(1.0 / 3.0), Place(0.0), bytes);
        self.free_at[device] = self.free_at[device].max(now) + each * ios;
        self.free_at[device]
    }
}
