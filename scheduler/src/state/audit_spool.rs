//! A file under `--data` with the audit entries that the catalog does not have yet.
//!
//! The leader appends to it without a flush, so that no viewer waits. It outlasts the process, and
//! perhaps not a power cut; the next leader then enters in the log that something may be missing.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

use stagger_proto::to_json;

use crate::audit::Deed;

/// While the catalog cannot be written, the file grows no further than this.
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub struct Spool {
    file: Option<File>,
    bytes: usize,
}

impl Spool {
    /// Opens the spool, and gives the entries that are left in it.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<Deed>)> {
        let mut file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .open(path)?;
        let mut text = Vec::new();
        file.read_to_end(&mut text)?;
        // A line that was cut short is passed over.
        let lines = text.split(|&byte| byte == b'\n');
        let left = lines
            .filter_map(|line| serde_json::from_slice(line).ok())
            .collect();
        Ok((
            Self {
                file: Some(file),
                bytes: text.len(),
            },
            left,
        ))
    }

    /// An entry that cannot be written here still waits in memory.
    pub fn add(&mut self, deed: &Deed) {
        if let Some(file) = self.file.as_mut().filter(|_| self.bytes < MAX_BYTES) {
            let line = format!("\n{}", to_json(deed));
            self.bytes += line.len();
            let _ = file.write_all(line.as_bytes());
        }
    }

    /// For when the catalog has every entry on stable storage.
    pub fn clear(&mut self) {
        if self.bytes > 0
            && self
                .file
                .as_ref()
                .is_some_and(|file| file.set_len(0).is_ok())
        {
            self.bytes = 0;
        }
    }
}
