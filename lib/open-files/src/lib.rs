//! Shares a process's limit on open files among those who could otherwise use it all up.
//!
//! A node must always be able to open its disks, its catalog and its connections to other nodes. So
//! a reserve is set aside for those, and cameras and incoming connections each get a share of the
//! rest. Whoever opens one of these first takes a [`Permit`], and is refused with a [`Shortage`]
//! once its share is used. The limit belongs to the process, and so the shares do. Until a node
//! sets them, nothing is refused.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// Files that every node needs: its runtimes, listeners, catalog and log.
const BASE_RESERVE: u64 = 40;
/// Files for each disk or bank: the device, and the runtime of its thread.
const DEVICE_RESERVE: u64 = 6;
/// Files of the cameras' share that are kept for probing, so that a camera can always be changed.
const PROBE_RESERVE: u64 = 2;

/// The shares of this process; unset until a node installs them.
static SHARES: OnceLock<Shares> = OnceLock::new();
/// Files in use for cameras.
static CAMERAS: AtomicU64 = AtomicU64::new(0);
/// Files in use for incoming connections and viewers.
static CONNECTIONS: AtomicU64 = AtomicU64::new(0);

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A socket to a camera.
    Camera,
    /// An incoming connection that has not yet said what it wants.
    Connection,
    /// A viewer's socket, or a decoder's pipe. These count as connections, but leave a quarter of
    /// that share free, so that commands and other nodes still get in.
    Viewer,
}

/// A process's limit on open files, divided between cameras and connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shares {
    /// The process's limit on open files.
    pub limit: u64,
    /// Files that cameras may have open.
    cameras: u64,
    /// Files that incoming connections and viewers may have open.
    connections: u64,
}

impl Shares {
    /// Divides `limit` for a node that has `devices` disks and banks.
    pub fn new(limit: u64, devices: u64, has_cameras: bool) -> Self {
        // The eighth is for what grows with the site: threads, further disks, and links to nodes.
        let reserve = BASE_RESERVE + DEVICE_RESERVE * devices + limit / 8;
        // A node whose limit is absurdly low must still let in its own connections and a command.
        let shared = limit.saturating_sub(reserve).max(limit / 3);
        let cameras = if has_cameras {
            shared - shared.div_ceil(3).max(shared.min(16))
        } else {
            0
        };
        Self {
            limit,
            cameras,
            connections: shared - cameras,
        }
    }

    /// Makes these the shares of this process. Only the first call has any effect.
    pub fn install(self) {
        let _ = SHARES.set(self);
    }

    /// The shares of this process, if any have been installed.
    pub fn installed() -> Option<Self> {
        SHARES.get().copied()
    }

    /// How many cameras fit, if each has one socket.
    pub fn max_cameras(&self) -> u64 {
        self.cameras.saturating_sub(PROBE_RESERVE)
    }

    fn share_for(&self, purpose: Purpose) -> u64 {
        match purpose {
            Purpose::Camera => self.cameras,
            Purpose::Connection => self.connections,
            Purpose::Viewer => self.connections - self.connections / 4,
        }
    }
}

/// A share of the limit on open files is used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the node's limit of {limit} open files allows no more; raise it with LimitNOFILE or `ulimit \
     -n`, or add a gateway"
)]
pub struct Shortage {
    limit: u64,
}

/// Permission to have some files open. Dropping it returns them to their share.
#[derive(Debug)]
pub struct Permit {
    used: &'static AtomicU64,
    files: u64,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.used.fetch_sub(self.files, Ordering::Relaxed);
    }
}

/// Takes `files` from the share for `purpose`. With 0, only checks that the share is not exceeded.
pub fn reserve(purpose: Purpose, files: u64) -> Result<Permit, Shortage> {
    let used = if purpose == Purpose::Camera {
        &CAMERAS
    } else {
        &CONNECTIONS
    };
    let total = used.fetch_add(files, Ordering::Relaxed) + files;
    let permit = Permit { used, files };
    match SHARES.get() {
        Some(shares) if total > shares.share_for(purpose) => Err(Shortage {
            limit: shares.limit,
        }),
        _ => Ok(permit),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_leave_a_reserve_and_viewers_leave_room_for_commands() {
        for (limit, devices) in [(128, 1), (1024, 8), (4096, 64), (65_536, 64)] {
            let shares = Shares::new(limit, devices, true);
            let reserve = limit - shares.cameras - shares.connections;
            assert!(
                reserve >= BASE_RESERVE + DEVICE_RESERVE * devices,
                "{shares:?}"
            );
            assert!(shares.max_cameras() > limit / 4, "{shares:?}");
            assert!(
                shares.share_for(Purpose::Viewer) + 4 <= shares.share_for(Purpose::Connection),
                "{shares:?}"
            );
        }
        assert_eq!(Shares::new(1024, 8, false).max_cameras(), 0);
    }
}
