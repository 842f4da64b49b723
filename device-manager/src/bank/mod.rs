//! The bank: low-latency devices in front of a node's disks, as a journal, a buffer and a cache.
//!
//! Each device has a [`BankThread`] that opens it and does its IO. Disk workers reach the open
//! [`BankDevice`]s through a [`Pool`], and take space on them as [`Allocation`]s. A device that
//! fails is closed and reopened; meanwhile the disks journal and read by themselves.

mod device;
mod pool;
mod thread;

use stagger_model::bank::{BankSharing, CacheLayout};

pub use self::device::{Allocation, BankDevice, BankFragment, FragmentSource};
pub use self::pool::{BankRegistry, Pool, STALL_TIMEOUT};
pub use self::thread::BankThread;

/// How a node uses its bank.
#[derive(Clone, Copy, Debug, Default)]
pub struct BankSettings {
    /// The fraction of each device that is cache. The rest is buffer and journal.
    pub cache: f64,
    /// How the cache is spread over the devices of a group.
    pub layout: CacheLayout,
    /// How the devices are divided among the disks.
    pub sharing: BankSharing,
    /// Whether IO is slowed to the speed of the papers' MEMS device.
    pub is_emulated: bool,
}
