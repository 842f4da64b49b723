//! Checks that the machine supports what disks need, for `stagger doctor`.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use stagger_proto::v1::examined;

use crate::device::Uring;

/// Tries io_uring, and direct IO on each file or device, or in each directory. No file is left
/// behind.
pub fn diagnose_storage(paths: impl IntoIterator<Item = PathBuf>) -> examined::Storage {
    let tried = |path: PathBuf| examined::Path {
        refusal: open_direct(&path).err(),
        path: path.display().to_string(),
    };
    examined::Storage {
        io_uring_refusal: Uring::probe().err().map(|error| error.to_string()),
        paths: paths.into_iter().map(tried).collect(),
    }
}

/// Opens `path`, or a temporary file in it, for direct IO. The error is worded for the operator.
fn open_direct(path: &Path) -> Result<(), String> {
    let direct = |path: &Path| {
        OpenOptions::new()
            .read(true)
            .custom_flags(OFlags::DIRECT.bits() as i32)
            .open(path)
    };
    // Not O_TMPFILE, which some file systems that have direct IO lack.
    let opened = if path.is_dir() {
        tempfile::NamedTempFile::new_in(path).and_then(|file| direct(file.path()))
    } else {
        direct(path)
    };
    opened.map(drop).map_err(|error| match error.kind() {
        io::ErrorKind::InvalidInput => "its file system refuses it".into(),
        _ => format!("it could not be tried ({error})"),
    })
}
