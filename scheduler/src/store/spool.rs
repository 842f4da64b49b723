//! A file under `--data` that holds the audit entries which the catalog does not have yet.
//!
//! The leader owns it, and appends without flushing so that no viewer waits. The file survives a
//! crash of the process but perhaps not a power cut, so the next leader logs that entries may be
//! missing.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

use stagger_proto::to_json;

use crate::records::audit::AuditEvent;

/// Maximum size of the file while the catalog cannot be written.
const MAX_BYTES: usize = 16 << 20;

/// The spool file, with one JSON entry on each line. The default has no file, and stores nothing.
#[derive(Debug, Default)]
pub struct Spool {
    file: Option<File>,
    bytes: usize,
}

impl Spool {
    /// Opens the spool, and returns the entries that were left in it.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<AuditEvent>)> {
        let mut file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .open(path)?;
        let mut text = Vec::new();
        file.read_to_end(&mut text)?;
        // Skip any line that was cut short.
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

    /// Appends `event`. Errors are ignored, since the entry still waits in memory.
    pub fn add(&mut self, event: &AuditEvent) {
        if let Some(file) = self.file.as_mut().filter(|_| self.bytes < MAX_BYTES) {
            let line = format!("\n{}", to_json(event));
            self.bytes += line.len();
            let _ = file.write_all(line.as_bytes());
        }
    }

    /// Empties the file. Call it only once the catalog has every entry on stable storage.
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
