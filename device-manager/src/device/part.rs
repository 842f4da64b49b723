//! One of the files of a disk. A disk has a second only during a conversion: see
//! [`super::in_place`].

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use super::Backend;

/// An open file, and the backend that does IO on it.
pub struct FilePart<B> {
    pub device: B,
    pub file: File,
}

impl<B: Backend> FilePart<B> {
    pub fn new(file: File, size: u64) -> io::Result<Self> {
        Ok(Self {
            device: B::new(file.try_clone()?, size),
            file,
        })
    }

    /// Fails if the file has been deleted or truncated while it was open.
    pub fn check_intact(&self) -> io::Result<()> {
        let metadata = self.file.metadata()?;
        if metadata.is_file() && metadata.nlink() == 0 {
            Err(io::Error::other("its file has been deleted"))
        } else if metadata.is_file() && metadata.len() < self.device.size() {
            Err(io::Error::other("its file has been truncated"))
        } else {
            Ok(())
        }
    }
}
