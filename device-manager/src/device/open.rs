//! Opens a file or a block device for exclusive, direct IO.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

use crate::error::Error;

/// The name of a disk's file, when the disk is given as a directory.
pub const DISK_FILE_NAME: &str = "stagger.disk";

/// How [`open_exclusive`] opens a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Read,
    Write,
    Create,
}

/// Opens `path` for direct IO by this process alone. Returns the file and its size in bytes.
pub fn open_exclusive(path: &Path, mode: Mode) -> Result<(File, u64), Error> {
    let kind = path.metadata().map(|metadata| metadata.file_type()).ok();
    let is_device = kind.is_some_and(|kind| kind.is_block_device());
    if kind.is_some_and(|kind| !kind.is_file()) && !is_device {
        return Err(Error::Unsuitable(
            "it is not a block device, a file or a directory".into(),
        ));
    }
    let open = |flags: OFlags| {
        // On a device, this flag fails if it is mounted or held.
        let flags = if is_device {
            flags | OFlags::EXCL
        } else {
            flags
        };
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(mode != Mode::Read)
            .create(mode == Mode::Create)
            .mode(0o600);
        options.custom_flags(flags.bits() as i32).open(path)
    };
    let opened = open(OFlags::DIRECT).or_else(|error| match error.kind() {
        io::ErrorKind::InvalidInput => {
            tracing::warn!(
                "{} refuses direct IO; going through the page cache",
                path.display()
            );
            open(OFlags::empty())
        }
        _ => Err(error),
    });
    let mut file = opened.map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => Error::Busy,
        _ => error.into(),
    })?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::Busy,
        TryLockError::Error(error) => error.into(),
    })?;
    let size = file.seek(SeekFrom::End(0))?;
    Ok((file, size))
}
