//! Which devices serve each disk, and on which of them each stream is buffered.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use stagger_model::bank::{self, Bank, CacheLayout, Occupancy, Sharing};
use stagger_model::sched::timing::Moment;
use stagger_model::{BlockNumber, DiskId, Strand};
use stagger_rpc::{lock, moment};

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
    /// The disk that was last known at each of those paths.
    ids: HashMap<PathBuf, DiskId>,
    /// By group, by stream or grant, and by [`bank::journal_set`].
    seats: HashMap<(usize, u64, u32), Seat>,
    /// For a stream and a device, the set of fragments that it last journalled there, and when.
    journalled: HashMap<(u64, DiskId), (u32, Moment)>,
}

impl Shared {
    pub fn group(&self, index: usize) -> usize {
        self.settings
            .sharing
            .group(index, self.disks.len(), self.drives.len())
    }

    /// Whether `disk` is one of the node's, and is served by the devices of `group`.
    fn is_in_group(&self, disk: DiskId, group: usize) -> bool {
        let is_it = |path: &PathBuf| self.ids.get(path) == Some(&disk);
        self.disks
            .iter()
            .enumerate()
            .any(|(index, path)| self.group(index) == group && is_it(path))
    }

    /// Keeps `key` on the one of `units` that it was on, or else finds it the least used.
    fn seat(
        &mut self,
        key: (usize, u64, u32),
        mut units: Vec<Arc<Unit>>,
        rate: u64,
        bytes: u64,
    ) -> Option<Arc<Unit>> {
        let now = moment();
        units.retain(|unit| unit.is_prompt());
        let free = |unit: &Unit| unit.buffer_bytes().saturating_sub(unit.used_bytes().0);
        if let Some(seat) = self.seats.get_mut(&key)
            && let Some(unit) = units
                .iter()
                .find(|unit| Arc::as_ptr(unit) == seat.unit.as_ptr() && free(unit) >= bytes)
        {
            seat.used = now;
            return Some(unit.clone());
        }
        units.first()?;
        self.seats
            .retain(|&seated, seat| now < seat.used + SEAT_KEPT && seated != key);
        self.journalled
            .retain(|_, (_, used)| now < *used + SEAT_KEPT);
        let occupancy = |unit: &Arc<Unit>| {
            let seats = self
                .seats
                .values()
                .filter(|seat| seat.unit.as_ptr() == Arc::as_ptr(unit));
            Occupancy {
                load: seats.map(|seat| seat.load).sum(),
                free_bytes: free(unit),
            }
        };
        let unit = units[bank::least_used(units.iter().map(occupancy), bytes)?].clone();
        let load = bank::load(unit.profile.speed(), rate as f64);
        self.seats.insert(
            key,
            Seat {
                unit: Arc::downgrade(&unit),
                load,
                used: now,
            },
        );
        Some(unit)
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
        Pool {
            devices: self.clone(),
            disk,
        }
    }
}

/// The same, as one disk sees them.
#[derive(Clone, Debug, Default)]
pub struct Pool {
    devices: Devices,
    disk: PathBuf,
}

impl Pool {
    /// Says which disk this is, before any of its fragments are journalled.
    pub fn identify(&self, disk: DiskId) {
        self.devices.lock().ids.insert(self.disk.clone(), disk);
    }

    /// Any of these may have some of its journal from before.
    pub fn all(&self) -> Vec<Arc<Unit>> {
        self.devices
            .lock()
            .drives
            .iter()
            .filter_map(Drive::unit)
            .collect()
    }

    /// Whether none of those is out of reach.
    pub fn is_whole(&self) -> bool {
        let is_at_hand = |unit: Arc<Unit>| unit.stall() < bank::PATIENCE;
        self.devices
            .lock()
            .drives
            .iter()
            .all(|drive| drive.unit().is_some_and(is_at_hand))
    }

    /// Its group, and those of it that are serving.
    fn of(&self, shared: &Shared) -> (usize, Vec<Arc<Unit>>) {
        let group = shared.group(
            shared
                .disks
                .iter()
                .position(|disk| *disk == self.disk)
                .unwrap_or(0),
        );
        let drives = shared
            .drives
            .iter()
            .enumerate()
            .filter(|(index, _)| shared.group(*index) == group);
        (
            group,
            drives
                .filter_map(|(_, drive)| drive.unit())
                .filter(|unit| unit.is_serving())
                .collect(),
        )
    }

    pub fn group(&self) -> usize {
        self.of(&self.devices.lock()).0
    }

    /// Those that have a cache, and how it lies on them.
    pub fn cache(&self) -> (Vec<Arc<Unit>>, CacheLayout) {
        let shared = self.devices.lock();
        (
            self.of(&shared)
                .1
                .into_iter()
                .filter(|unit| unit.cache_bytes() > 0)
                .collect(),
            shared.settings.layout,
        )
    }

    /// The disk's part of that cache. Striping gives each disk as much of any popular footage.
    pub fn cache_bytes(&self) -> u64 {
        let (units, layout) = self.cache();
        let smallest = units
            .iter()
            .map(|unit| unit.cache_bytes())
            .min()
            .unwrap_or(0);
        let devices = if layout == CacheLayout::Striped {
            units.len()
        } else {
            1
        };
        let (group, shared) = (self.group(), self.devices.lock());
        let disks = (0..shared.disks.len())
            .filter(|&index| shared.group(index) == group)
            .count();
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

    /// The device on which the viewer `key` is buffered, if one has room for its next `bytes` now.
    /// `rate` is in bytes a second.
    pub fn seat(&self, key: u64, rate: u64, bytes: u64) -> Option<Arc<Unit>> {
        let mut shared = self.devices.lock();
        let (group, units) = self.of(&shared);
        shared.seat((group, key, 0), units, rate, bytes)
    }

    /// The device on which to journal `bytes` of `strand`, from `block` on. It is one that has room, and
    /// whose loss the block would survive. With `None`, the disk must journal them.
    pub fn journal_device(
        &self,
        strand: &Strand,
        block: BlockNumber,
        bytes: u64,
    ) -> Option<Arc<Unit>> {
        let mut shared = self.devices.lock();
        let (group, mut units) = self.of(&shared);
        units.first()?;
        let shares_bank = |disk| shared.is_in_group(disk, group);
        let fragment = strand.fragment_of(block)?;
        let set = bank::journal_set(&strand.take.layout, block, fragment, shares_bank);
        if set as usize >= units.len() {
            return None;
        }
        // A set changes devices when one is full or slow, and must not follow another set there.
        let stream = strand.take.stream.0;
        let now = moment();
        units.retain(|unit| {
            let last = shared.journalled.get(&(stream, unit.id));
            last.is_none_or(|&(other, used)| other == set || used + SEAT_KEPT <= now)
        });
        let unit = shared.seat((group, stream, set), units, bytes, bytes)?;
        shared.journalled.insert((stream, unit.id), (set, now));
        Some(unit)
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::device::profile::Profile;
    use stagger_model::types::units::MIB;
    use stagger_model::{Layout, Redundancy, Take};

    use super::*;
    use crate::format::superblock::{Geometry, Superblock};
    use crate::store::tests::{formatted, strand};

    /// A node with six disks and so many bank devices.
    async fn node(devices: u64) -> (Vec<Pool>, Vec<Arc<Unit>>) {
        let node = Devices::default();
        let mut units = Vec::new();
        for id in 0..devices {
            let device = formatted(Geometry::for_size(64 * MIB));
            let found = Superblock::read(&device).await.unwrap().unwrap().0;
            let superblock = Superblock {
                disk: 100 + id,
                ..found
            };
            let (unit, _) = Unit::open(device, superblock, Profile::mems_g3(), 0.0)
                .await
                .unwrap();
            node.lock().drives.push(Drive::of(unit.clone()));
            units.push(unit);
        }
        let pool = |disk: u64| {
            node.lock().disks.push(disk.to_string().into());
            let pool = node.pool(disk.to_string().into());
            pool.identify(DiskId(disk));
            pool
        };
        ((0..6).map(pool).collect(), units)
    }

    /// The device that each fragment of `block` is journalled on, if any.
    fn journal(pools: &[Pool], redundancy: &str, block: u64) -> Vec<Option<u64>> {
        let redundancy: Redundancy = redundancy.parse().unwrap();
        let layout = Layout::new((0..6).map(DiskId).collect(), 0, 1, redundancy, 8).unwrap();
        let take = Arc::new(Take {
            layout,
            ..(*strand(1).take).clone()
        });
        let block = BlockNumber(block);
        let device = |(fragment, disk): (usize, DiskId)| {
            let strand = Strand::written(&take, block, fragment);
            Some(
                pools[disk.0 as usize]
                    .journal_device(&strand, block, 1000)?
                    .id
                    .0
                    - 100,
            )
        };
        take.layout
            .disks_of(block)
            .enumerate()
            .map(device)
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn no_device_is_given_more_of_a_block_than_parity_covers() {
        for block in (0..48).step_by(8) {
            assert_eq!(journal(&node(1).await.0, "mirror", block), [Some(0), None]);
            assert_eq!(
                journal(&node(2).await.0, "mirror", block),
                [Some(0), Some(1)]
            );
            let expected = [Some(0), Some(0), Some(1), Some(1), None, None];
            assert_eq!(journal(&node(2).await.0, "4+2", block), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_whose_device_is_full_goes_to_its_disk_and_not_to_the_other_copy() {
        let (pools, units) = node(2).await;
        assert_eq!(journal(&pools, "mirror", 0), [Some(0), Some(1)]);
        let _all = units[0].allocate(units[0].buffer_bytes(), false).unwrap();
        assert_eq!(journal(&pools, "mirror", 1), [None, Some(1)]);
    }
}
