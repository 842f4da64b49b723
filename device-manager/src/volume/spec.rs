//! A disk as an operator names it, and the file or device behind that name.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use stagger_model::Invalid;
use stagger_model::types::units::parse_size;

use crate::device::DISK_FILE_NAME;
use crate::error::Error;

/// `PATH[:SIZE]`: a block device, a file, or a directory in which to keep a file of that size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskSpec {
    /// An absolute path.
    pub path: PathBuf,
    /// The size in bytes with which to format a new file.
    pub size: Option<u64>,
}

impl FromStr for DiskSpec {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Names under /dev/disk/by-path have colons of their own.
        let sized = text
            .rsplit_once(':')
            .filter(|(_, size)| !size.contains('/'));
        let (path, size) = match sized.filter(|_| !Path::new(text).exists()) {
            Some((path, size)) => (path, Some(parse_size(size)?)),
            None => (text, None),
        };
        let path = std::path::absolute(path)
            .map_err(|_| Invalid("a disk is PATH or PATH:SIZE, as in /srv/video:500GiB".into()))?;
        Ok(Self {
            path: path.components().collect(),
            size,
        })
    }
}

impl fmt::Display for DiskSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

impl DiskSpec {
    /// Whether the path is a directory, or could be made one.
    pub(crate) fn is_directory(&self) -> bool {
        self.path.is_dir() || !self.path.exists() && !self.path.starts_with("/dev")
    }

    /// Refuses a new disk whose directory would need others made for it. Its drive is then probably
    /// not mounted, and footage would fill the system's own.
    pub(crate) fn check_parent(&self) -> Result<(), Error> {
        match self.path.parent().filter(|parent| !parent.is_dir()) {
            Some(parent) => Err(Error::Unsuitable(format!(
                "there is no directory {}; mount its drive, check the path, or make that directory",
                parent.display()
            ))),
            None => Ok(()),
        }
    }

    /// The file or device that holds the footage.
    pub(crate) fn target(&self) -> PathBuf {
        if self.is_directory() {
            self.path.join(DISK_FILE_NAME)
        } else {
            self.path.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_is_what_follows_the_last_colon() {
        let spec = |text: &str| {
            text.parse::<DiskSpec>()
                .map(|spec| (spec.to_string(), spec.size))
        };
        assert_eq!(spec("/srv/a/:1GiB"), Ok(("/srv/a".into(), Some(1 << 30))));
        assert_eq!(spec("/srv/a:b/c"), Ok(("/srv/a:b/c".into(), None)));
        assert!(spec("/srv/a:big").is_err() && spec(":1GiB").is_err());
    }
}
