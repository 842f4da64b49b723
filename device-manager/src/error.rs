//! Why a disk cannot be used. Each message follows the disk's path, and gives the next step.

use std::io;

use stagger_model::ClusterId;

/// Why a disk or a bank cannot be opened, or has been taken out of service.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}; {step}", step = step_after(.0))]
    Io(#[from] io::Error),
    /// A stored structure is corrupt or inconsistent, in the way described.
    #[error("{0}; it is left untouched, and `stagger disk format --force` would erase it")]
    Damaged(&'static str),
    #[error("it was written by a newer Stagger; upgrade this one")]
    Newer,
    /// Nothing on the disk may be deleted to free the space that a write needs.
    #[error("it is full of footage that may not be deleted; release a hold, or add a disk")]
    Full,
    #[error(
        "it is in use: mounted, open in another process, or given twice; stop that use, or choose \
         another disk"
    )]
    Busy,
    /// The device holds other data, as described, which formatting would destroy.
    #[error(
        "it holds {0}, and is left untouched; check the path, or erase it with `stagger disk \
         format --force`"
    )]
    Occupied(&'static str),
    #[error("it is not formatted; run `stagger disk format` on it first")]
    Unformatted,
    #[error(
        "the disk that was here is missing; mount it again, or make a new one here with `stagger \
         disk format`"
    )]
    Missing,
    #[error(
        "it belongs to another cluster ({0}), and is left untouched; if that cluster's \
         catalog is lost, run `stagger catalog rebuild`, or else erase it with `stagger disk \
         format --force`"
    )]
    Foreign(ClusterId),
    #[error("it is a bank; give it with --bank, and a disk another directory")]
    IsBank,
    #[error("it is a disk; give a bank a directory or a device of its own")]
    IsDisk,
    #[error("it is encrypted; give its key with --disk-key FILE")]
    Locked,
    #[error(
        "it is encrypted with another key, and is left untouched; give the --disk-key that it \
         was made with"
    )]
    WrongKey,
    /// The path, size or configuration is wrong. The text says how.
    #[error("{0}")]
    Unsuitable(String),
}

/// The advice that follows an IO error in its message.
fn step_after(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "free space on its file system, and delete any snapshots of it"
        }
        _ => "check the drive, its mount and its permissions",
    }
}
