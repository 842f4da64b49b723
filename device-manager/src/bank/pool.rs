//! Which devices serve each disk, and on which of them each stream is buffered.
//!
//! The node has one [`BankRegistry`], behind a mutex that is never held across IO. Each disk's
//! worker uses it through a [`Pool`]. A device that is full, slow or failed is passed over, and if
//! none is left the disk does the work itself.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use stagger_model::bank::{self, Bank, CacheLayout, Occupancy};
use stagger_model::{BlockNumber, DiskId, MonoTime, Strand};
use stagger_rpc::{lock, monotonic_now};

use super::{BankDevice, BankSettings, BankThread};

/// A stream that has sent or read nothing for this long has ended, and loses its assignment.
const ASSIGNMENT_TIMEOUT: Duration = Duration::from_secs(60);
/// Admission does not count on a device whose current IO has taken this long.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(3);

/// The device that a recording or a viewer is buffered on.
#[derive(Debug)]
struct Assignment {
    device: Weak<BankDevice>,
    /// The fraction of the device's time that the stream takes.
    load: f64,
    /// When the stream last used the device.
    used: MonoTime,
}

/// The stream that an [`Assignment`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct AssignmentKey {
    group: usize,
    /// The id of a recording's stream, or of a viewer's grant.
    user: u64,
    /// A recording's [`bank::journal_set`]; 0 for a viewer.
    set: u32,
}

/// The content of a [`BankRegistry`].
#[derive(Debug, Default)]
pub struct RegistryState {
    pub settings: BankSettings,
    pub threads: Vec<BankThread>,
    /// The paths of the node's disks, in the order in which they were given.
    pub disks: Vec<PathBuf>,
    /// The disk that was last known at each path.
    ids: HashMap<PathBuf, DiskId>,
    assignments: HashMap<AssignmentKey, Assignment>,
    /// For a stream and a device: the set of fragments that the stream last journalled there, and
    /// when.
    journalled: HashMap<(u64, DiskId), (u32, MonoTime)>,
}

impl RegistryState {
    /// The group of the disk, or of the device, at `index`. A group's devices serve only its disks.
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

    /// Keeps `key` on its device if that is among `registry` and has `bytes` free, or else assigns
    /// it to the least used. `rate` is in bytes a second.
    fn assign(
        &mut self,
        key: AssignmentKey,
        mut devices: Vec<Arc<BankDevice>>,
        rate: u64,
        bytes: u64,
    ) -> Option<Arc<BankDevice>> {
        let now = monotonic_now();
        devices.retain(|device| device.is_responsive());
        let free = |device: &BankDevice| {
            device
                .buffer_bytes()
                .saturating_sub(device.buffered_bytes())
        };
        if let Some(assignment) = self.assignments.get_mut(&key)
            && let Some(device) = devices.iter().find(|device| {
                Arc::as_ptr(device) == assignment.device.as_ptr() && free(device) >= bytes
            })
        {
            assignment.used = now;
            return Some(device.clone());
        }
        if devices.is_empty() {
            return None;
        }
        self.assignments.retain(|&other, assignment| {
            now < assignment.used + ASSIGNMENT_TIMEOUT && other != key
        });
        self.journalled
            .retain(|_, (_, used)| now < *used + ASSIGNMENT_TIMEOUT);
        let occupancy = |device: &Arc<BankDevice>| {
            let assignments = self
                .assignments
                .values()
                .filter(|assignment| assignment.device.as_ptr() == Arc::as_ptr(device));
            Occupancy {
                stream_load: assignments.map(|assignment| assignment.load).sum(),
                free_bytes: free(device),
            }
        };
        let device = devices[bank::least_used(devices.iter().map(occupancy), bytes)?].clone();
        let load = bank::stream_load(device.profile.speed(), rate as f64);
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

/// The bank devices of a node, and the streams that are assigned to them. Clones share the state.
#[derive(Clone, Debug, Default)]
pub struct BankRegistry(Arc<Mutex<RegistryState>>);

impl BankRegistry {
    pub fn lock(&self) -> MutexGuard<'_, RegistryState> {
        lock(&self.0)
    }

    /// The view of the disk at the path `disk`.
    pub fn pool(&self, disk: PathBuf) -> Pool {
        Pool {
            registry: self.clone(),
            disk,
        }
    }
}

/// One disk's view of the node's bank devices.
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

    /// Every open device of the node. Any may hold journal segments of this disk, from an earlier
    /// grouping.
    pub fn all(&self) -> Vec<Arc<BankDevice>> {
        self.registry
            .lock()
            .threads
            .iter()
            .filter_map(BankThread::device)
            .collect()
    }

    /// Whether every device of the node is open and answering.
    pub fn all_reachable(&self) -> bool {
        let is_reachable = |device: Arc<BankDevice>| device.stall() < bank::BANK_TIMEOUT;
        self.registry
            .lock()
            .threads
            .iter()
            .all(|thread| thread.device().is_some_and(is_reachable))
    }

    /// The disk's group, and the devices of that group that are in service.
    fn serving(&self, shared: &RegistryState) -> (usize, Vec<Arc<BankDevice>>) {
        let position = shared.disks.iter().position(|disk| *disk == self.disk);
        let group = shared.group(position.unwrap_or(0));
        let devices = shared
            .threads
            .iter()
            .enumerate()
            .filter(|(index, _)| shared.group(*index) == group)
            .filter_map(|(_, thread)| thread.device())
            .filter(|device| device.is_serving())
            .collect();
        (group, devices)
    }

    pub fn group(&self) -> usize {
        let (group, _) = self.serving(&self.registry.lock());
        group
    }

    /// The disk's devices that have a cache, and how the cache is spread over them.
    pub fn cache(&self) -> (Vec<Arc<BankDevice>>, CacheLayout) {
        let shared = self.registry.lock();
        let (_, mut devices) = self.serving(&shared);
        devices.retain(|device| device.cache_bytes() > 0);
        (devices, shared.settings.layout)
    }

    /// The disk's share of its group's cache, in bytes. Shares are equal, as striping gives each
    /// disk as much of any popular footage.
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
        let group = self.group();
        let shared = self.registry.lock();
        let disks = (0..shared.disks.len())
            .filter(|&index| shared.group(index) == group)
            .count();
        smallest * stripes as u64 / disks.max(1) as u64
    }

    /// The part of the disk's bank that admission may count on; `None` if there is none.
    pub fn bank(&self) -> Option<Bank> {
        let shared = self.registry.lock();
        let (group, devices) = self.serving(&shared);
        let answering = devices
            .iter()
            .filter(|device| device.stall() < STALL_TIMEOUT);
        Bank::of(
            group as u32,
            shared.settings.layout,
            answering.map(|device| (&device.profile, device.buffer_bytes())),
        )
    }

    /// The device on which to buffer the viewer with this `grant`, if one has room for its next
    /// `bytes` now. `rate` is in bytes a second.
    pub fn assign(&self, grant: u64, rate: u64, bytes: u64) -> Option<Arc<BankDevice>> {
        let mut shared = self.registry.lock();
        let (group, devices) = self.serving(&shared);
        let key = AssignmentKey {
            group,
            user: grant,
            set: 0,
        };
        shared.assign(key, devices, rate, bytes)
    }

    /// The device on which to journal `bytes` of `strand`, from `block` on. It is one that has
    /// room, and whose loss the block would survive. With `None`, the disk must journal them.
    pub fn journal_device(
        &self,
        strand: &Strand,
        block: BlockNumber,
        bytes: u64,
    ) -> Option<Arc<BankDevice>> {
        let mut shared = self.registry.lock();
        let (group, mut devices) = self.serving(&shared);
        if devices.is_empty() {
            return None;
        }
        let shares_bank = |disk| shared.is_in_group(disk, group);
        let fragment = strand.fragment_of(block)?;
        let set = bank::journal_set(&strand.take.layout, block, fragment, shares_bank);
        if set as usize >= devices.len() {
            return None;
        }
        // A set changes devices when one is full or slow, and must not follow another set there.
        let stream = strand.take.stream.0;
        let now = monotonic_now();
        devices.retain(|device| {
            let last = shared.journalled.get(&(stream, device.id));
            last.is_none_or(|&(other, used)| other == set || used + ASSIGNMENT_TIMEOUT <= now)
        });
        let key = AssignmentKey {
            group,
            user: stream,
            set,
        };
        let device = shared.assign(key, devices, bytes, bytes)?;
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

    /// A node with six disks and `device_count` bank devices.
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
