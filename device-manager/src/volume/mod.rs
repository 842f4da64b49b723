//! A disk or a bank as a whole: how it is named, formatted, measured and opened.
//!
//! Nothing here reads a disk's table or a bank's directory. [`open_device`] returns the decrypted
//! device and its superblock, on which the store or the bank then recovers.

mod diagnostics;
mod location;
mod prepare;
pub mod profiler;
mod spec;

use stagger_node::keyring::Keyring;

pub use self::diagnostics::diagnose_storage;
pub use self::location::Location;
pub use self::prepare::{FormattedDisk, format, open_device, open_existing};
pub use self::spec::DiskSpec;
use crate::format::DiskKey;

/// How a device manager does IO on its disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoMode {
    /// With io_uring where the kernel allows it, and otherwise as [`Self::Threads`].
    Fastest,
    /// With blocking calls on each disk's own thread.
    Threads,
    /// Opens the disks of any cluster, and never writes to them.
    ReadOnly,
    /// Uses [`crate::Emulated`] disks in place of the files, on the caller's own thread.
    #[cfg(any(test, fuzzing, feature = "sim"))]
    Emulated,
}

impl IoMode {
    /// Whether the disks are emulated, which they never are in a released binary.
    pub(crate) fn is_emulated(self) -> bool {
        match self {
            Self::Fastest | Self::Threads | Self::ReadOnly => false,
            #[cfg(any(test, fuzzing, feature = "sim"))]
            Self::Emulated => true,
        }
    }
}

/// How disks and banks are opened.
#[derive(Clone, Debug)]
pub struct OpenOptions {
    /// Says which clusters' disks this node may use.
    pub keyring: Keyring,
    pub access: IoMode,
    /// Opens encrypted disks, and encrypts new ones.
    pub key: Option<DiskKey>,
    /// Where emulated disks run; `None` for real ones, which have threads.
    #[cfg(any(test, fuzzing, feature = "sim"))]
    pub local_tasks: Option<crate::device::local_tasks::LocalTasks>,
}
