//! Which devices serve each disk, and on which of them each stream is buffered.

use stagger_proto::lock;
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use stagger_model::bank::{self, Bank, CacheLayout, Occupancy, Sharing};
use stagger_model::pacing::Moment;
use stagger_proto::moment;

use super::Unit;
use super::drive::Drive;

/// A stream that has sent or read nothing for this long has ended.
const SEAT_KEPT: Duration = Duration::from_secs(60);
/// A device whose IO takes this long is not counted on.
pub const STALLED: Duration = Duration::from_secs(3);

/// How a node uses its bank.
#[derive(Clone, Copy, Debug, Default)]
pub struct BankSettings {
    /// The part of each device that is cache.
    pub cache: f64,
    pub layout: CacheLayout,
    pub sharing: Sharing,
    /// IO is slowed to the pace of the papers' MEMS device.
    pub is_emulated: bool,
}

#[derive(Debug)]
struct Seat {
    unit: Weak<Unit>,
    load: f64,
    used: Moment,
}

#[derive(Debug, Default)]
pub struct Shared {
    pub settings: BankSettings,
    pub drives: Vec<Drive>,
    /// In the order in which they were given.
    pub disks: Vec<PathBuf>,
    /// By group, and by stream or grant.
    seats: HashMap<(usize, u64), Seat>,
}

impl Shared {
    pub fn group(&self, index: usize) -> usize {
        self.settings.sharing.group(index, self.disks.len(), self.drives.len())
    }
}

/// All the devices of a node.
#[derive(Clone, Debug, Default)]
pub struct Devices(Arc<Mutex<Shared>>);

impl Devices {
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        lock(&self.0)
    }

    pub fn pool(&self, disk: PathBuf) -> Pool {
        Pool { devices: self.clone(), disk }
    }
}

/// The same, as one disk sees them.
#[derive(Clone, Debug, Default)]
pub struct Pool {
    devices: Devices,
    disk: PathBuf,
}

impl Pool {
    /// Any of these may have some of its journal from before.
    pub fn all(&self) -> Vec<Arc<Unit>> {
        self.devices.lock().drives.iter().filter_map(Drive::unit).collect()
    }

    /// Whether none of those is out of reach.
    pub fn is_whole(&self) -> bool {
        let is_at_hand = |unit: Arc<Unit>| unit.stall() < bank::PATIENCE;
        self.devices.lock().drives.iter().all(|drive| drive.unit().is_some_and(is_at_hand))
    }

    /// Its group, and those of it that are serving.
    fn of(&self, shared: &Shared) -> (usize, Vec<Arc<Unit>>) {
        let group =
            shared.group(shared.disks.iter().position(|disk| *disk == self.disk).unwrap_or(0));
        let drives =
            shared.drives.iter().enumerate().filter(|(index, _)| shared.group(*index) == group);
        (
            group,
            drives.filter_map(|(_, drive)| drive.unit()).filter(|unit| unit.is_serving()).collect(),
        )
    }

    pub fn group(&self) -> usize {
        self.of(&self.devices.lock()).0
    }

    /// Those that have a cache, and how it lies on them.
    pub fn cache(&self) -> (Vec<Arc<Unit>>, CacheLayout) {
        let shared = self.devices.lock();
        (
            self.of(&shared).1.into_iter().filter(|unit| unit.cache_bytes() > 0).collect(),
            shared.settings.layout,
        )
    }

    /// The disk's part of that cache. Striping gives each disk as much of any popular footage.
    pub fn cache_bytes(&self) -> u64 {
        let (units, layout) = self.cache();
        let smallest = units.iter().map(|unit| unit.cache_bytes()).min().unwrap_or(0);
        let devices = if layout == CacheLayout::Striped { units.len() } else { 1 };
        let (group, shared) = (self.group(), self.devices.lock());
        let disks = (0..shared.disks.len()).filter(|&index| shared.group(index) == group).count();
        smallest * devices as u64 / disks.max(1) as u64
    }

    /// What admission may count on.
    pub fn bank(&self) -> Option<Bank> {
        let shared = self.devices.lock();
        let (group, units) = self.of(&shared);
        let answering = units.iter().filter(|unit| unit.stall() < STALLED);
        Bank::of(
            group as u32,
            shared.settings.layout,
            answering.map(|unit| (&unit.profile, unit.buffer_bytes())),
        )
    }

    /// The device on which the stream `key` is buffered, if one has room for its next `bytes` now.
    /// `rate` is in bytes a second.
    pub fn seat(&self, key: u64, rate: u64, bytes: u64) -> Option<Arc<Unit>> {
        let (mut shared, now) = (self.devices.lock(), moment());
        let (group, mut units) = self.of(&shared);
        units.retain(|unit| unit.is_prompt());
        let free = |unit: &Unit| unit.buffer_bytes().saturating_sub(unit.used_bytes().0);
        if let Some(seat) = shared.seats.get_mut(&(group, key))
            && let Some(unit) = units
                .iter()
                .find(|unit| Arc::as_ptr(unit) == seat.unit.as_ptr() && free(unit) >= bytes)
        {
            seat.used = now;
            return Some(unit.clone());
        }
        units.first()?;
        shared.seats.retain(|&seated, seat| now < seat.used + SEAT_KEPT && seated != (group, key));
        let occupancy = |unit: &Arc<Unit>| {
            let seats =
                shared.seats.values().filter(|seat| seat.unit.as_ptr() == Arc::as_ptr(unit));
            Occupancy { load: seats.map(|seat| seat.load).sum(), free_bytes: free(unit) }
        };
        let unit = units[bank::least_used(units.iter().map(occupancy), bytes)?].clone();
        let load = bank::load(unit.profile.speed(), rate as f64);
        shared.seats.insert((group, key), Seat { unit: Arc::downgrade(&unit), load, used: now });
        Some(unit)
    }
}
