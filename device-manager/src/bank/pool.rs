//! Which devices serve each disk, and on which of them each stream is buffered.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use stagger_model::bank::{self, Bank, CacheLayout, Occupancy};
use stagger_model::sched::timing::Moment;
use stagger_model::{BlockNumber, DiskId, Strand};
use stagger_rpc::{lock, moment};

use super::{BankDevice, BankSettings, BankThread};

/// A stream that has sent or read nothing for this long has ended.
const ASSIGNMENT_TIMEOUT: Duration = Duration::from_secs(60);
/// A device whose IO takes this long is not counted on.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
struct Assignment {
    device: Weak<BankDevice>,
    load: f64,
    used: Moment,
}

#[derive(Debug, Default)]
pub struct RegistryState {
    pub settings: BankSettings,
    pub threads: Vec<BankThread>,
    /// In the order in which they were given.
    pub disks: Vec<PathBuf>,
    /// The disk that was last known at each of those paths.
    ids: HashMap<PathBuf, DiskId>,
    /// By group, by stream or grant, and by [`bank::journal_set`].
    assignments: HashMap<(usize, u64, u32), Assignment>,
    /// For a stream and a device, the set of fragments that it last journalled there, and when.
    journalled: HashMap<(u64, DiskId), (u32, Moment)>,
}

impl RegistryState {
    pub fn group(&self, index: usize) -> usize {
        self.settings
            .sharing
            .group(index, self.disks.len(), self.threads.len())
    }

    /// Whether `disk` is one of the node's, and is served by the devices of `group`.
    fn is_in_group(&self, disk: DiskId, group: usize) -> bool {
        let is_it = |path: &PathBuf| self.ids.get(path) == Some(&disk);
        self.disks
            .iter()
            .enumerate()
            .any(|(index, path)| self.group(index) == group && is_it(path))
    }

    /// Keeps `key` on the one of `devices` that it was on, or else finds it the least used.
    fn assign(
        &mut self,
        key: (usize, u64, u32),
        mut devices: Vec<Arc<BankDevice>>,
        rate: u64,
        bytes: u64,
    ) -> Option<Arc<BankDevice>> {
        let now = moment();
        devices.retain(|device| device.is_responsive());
        let free =
            |device: &BankDevice| device.buffer_bytes().saturating_sub(device.used_bytes().0);
        if let Some(assignment) = self.assignments.get_mut(&key)
            && let Some(device) = devices.iter().find(|device| {
                Arc::as_ptr(device) == assignment.device.as_ptr() && free(device) >= bytes
            })
        {
            assignment.used = now;
            return Some(device.clone());
        }
        devices.first()?;
        self.assignments.retain(|&seated, assignment| {
            now < assignment.used + ASSIGNMENT_TIMEOUT && seated != key
        });
        self.journalled
            .retain(|_, (_, used)| now < *used + ASSIGNMENT_TIMEOUT);
        let occupancy = |device: &Arc<BankDevice>| {
            let assignments = self
                .assignments
                .values()
                .filter(|assignment| assignment.device.as_ptr() == Arc::as_ptr(device));
            Occupancy {
                load: assignments.map(|assignment| assignment.load).sum(),
                free_bytes: free(device),
            }
        };
        let device = devices[bank::least_used(devices.iter().map(occupancy), bytes)?].clone();
        let load = bank::load(device.profile.speed(), rate as f64);
        self.assignments.insert(
            key,
            Assignment {
                device: Arc::downgrade(&device),
                load,
                used: now,
            },
        );
        Some(device)
    }
}

/// All the devices of a node.
#[derive(Clone, Debug, Default)]
pub struct BankRegistry(Arc<Mutex<RegistryState>>);

impl BankRegistry {
    pub fn lock(&self) -> MutexGuard<'_, RegistryState> {
        lock(&self.0)
    }

    pub fn pool(&self, disk: PathBuf) -> Pool {
        Pool {
            registry: self.clone(),
            disk,
        }
    }
}

/// The same, as one disk sees them.
#[derive(Clone, Debug, Default)]
pub struct Pool {
    registry: BankRegistry,
    disk: PathBuf,
}

impl Pool {
    /// Says which disk this is, before any of its fragments are journalled.
    pub fn identify(&self, disk: DiskId) {
        self.registry.lock().ids.insert(self.disk.clone(), disk);
    }

    /// Any of these may have some of its journal from before.
    pub fn all(&self) -> Vec<Arc<BankDevice>> {
        self.registry
            .lock()
            .threads
            .iter()
            .filter_map(BankThread::device)
            .collect()
    }

    /// Whether none of those is out of reach.
    pub fn all_reachable(&self) -> bool {
        let is_reachable = |device: Arc<BankDevice>| device.stall() < bank::PATIENCE;
        self.registry
            .lock()
            .threads
            .iter()
            .all(|thread| thread.device().is_some_and(is_reachable))
    }

    /// Its group, and those of it that are serving.
    fn of(&self, shared: &RegistryState) -> (usize, Vec<Arc<BankDevice>>) {
        let group = shared.group(
            shared
                .disks
                .iter()
                .position(|disk| *disk == self.disk)
                .unwrap_or(0),
        );
        let threads = shared
            .threads
            .iter()
            .enumerate()
            .filter(|(index, _)| shared.group(*index) == group);
        (
            group,
            threads
                .filter_map(|(_, thread)| thread.device())
                .filter(|device| device.is_serving())
                .collect(),
        )
    }

    pub fn group(&self) -> usize {
        self.of(&self.registry.lock()).0
    }

    /// Those that have a cache, and how it lies on them.
    pub fn cache(&self) -> (Vec<Arc<BankDevice>>, CacheLayout) {
        let shared = self.registry.lock();
        (
            self.of(&shared)
                .1
                .into_iter()
                .filter(|device| device.cache_bytes() > 0)
                .collect(),
            shared.settings.layout,
        )
    }

    /// The disk's part of that cache. Striping gives each disk as much of any popular footage.
    pub fn cache_bytes(&self) -> u64 {
        let (devices, layout) = self.cache();
        let smallest = devices
            .iter()
            .map(|device| device.cache_bytes())
            .min()
            .unwrap_or(0);
        let stripes = if layout == CacheLayout::Striped {
            devices.len()
        } else {
            1
        };
        let (group, shared) = (self.group(), self.registry.lock());
        let disks = (0..shared.disks.len())
            .filter(|&index| shared.group(index) == group)
            .count();
        smallest * stripes as u64 / disks.max(1) as u64
    }

    /// What admission may count on.
    pub fn bank(&self) -> Option<Bank> {
        let shared = self.registry.lock();
        let (group, devices) = self.of(&shared);
        let answering = devices
            .iter()
            .filter(|device| device.stall() < STALL_TIMEOUT);
        Bank::of(
            group as u32,
            shared.settings.layout,
            answering.map(|device| (&device.profile, device.buffer_bytes())),
        )
    }

    /// The device on which the viewer `key` is buffered, if one has room for its next `bytes` now.
    /// `rate` is in bytes a second.
    pub fn assign(&self, key: u64, rate: u64, bytes: u64) -> Option<Arc<BankDevice>> {
        let mut shared = self.registry.lock();
        let (group, devices) = self.of(&shared);
        shared.assign((group, key, 0), devices, rate, bytes)
    }

    /// The device on which to journal `bytes` of `strand`, from `block` on. It is one that has room, and
    /// whose loss the block would survive. With `None`, the disk must journal them.
    pub fn journal_device(
        &self,
        strand: &Strand,
        block: BlockNumber,
        bytes: u64,
    ) -> Option<Arc<BankDevice>> {
        let mut shared = self.registry.lock();
        let (group, mut devices) = self.of(&shared);
        devices.first()?;
        let shares_bank = |disk| shared.is_in_group(disk, group);
        let fragment = strand.fragment_of(block)?;
        let set = bank::journal_set(&strand.take.layout, block, fragment, shares_bank);
        if set as usize >= devices.len() {
            return None;
        }
        // A set changes devices when one is full or slow, and must not follow another set there.
        let stream = strand.take.stream.0;
        let now = moment();
        devices.retain(|device| {
            let last = shared.journalled.get(&(stream, device.id));
            last.is_none_or(|&(other, used)| other == set || used + ASSIGNMENT_TIMEOUT <= now)
        });
        let device = shared.assign((group, stream, set), devices, bytes, bytes)?;
        shared.journalled.insert((stream, device.id), (set, now));
        Some(device)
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
    async fn node(device_count: u64) -> (Vec<Pool>, Vec<Arc<BankDevice>>) {
        let node = BankRegistry::default();
        let mut devices = Vec::new();
        for id in 0..device_count {
            let storage = formatted(Geometry::for_size(64 * MIB));
            let found = Superblock::read(&storage).await.unwrap().unwrap().0;
            let superblock = Superblock {
                disk: 100 + id,
                ..found
            };
            let (device, _) = BankDevice::open(storage, superblock, Profile::mems_g3(), 0.0)
                .await
                .unwrap();
            node.lock().threads.push(BankThread::of(device.clone()));
            devices.push(device);
        }
        let pool = |disk: u64| {
            node.lock().disks.push(disk.to_string().into());
            let pool = node.pool(disk.to_string().into());
            pool.identify(DiskId(disk));
            pool
        };
        ((0..6).map(pool).collect(), devices)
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
        let (pools, devices) = node(2).await;
        assert_eq!(journal(&pools, "mirror", 0), [Some(0), Some(1)]);
        let _all = devices[0]
            .allocate(devices[0].buffer_bytes(), false)
            .unwrap();
        assert_eq!(journal(&pools, "mirror", 1), [None, Some(1)]);
    }
}
