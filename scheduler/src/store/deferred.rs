//! The edits that wait in memory while the catalog's file cannot be written.
//!
//! The embedded catalog owns them. They are lost if the process ends before the file can be written
//! again.

use std::collections::{BTreeMap, BTreeSet};

use super::Edit;

/// The net effect of many commits. A record that is saved repeatedly is kept once.
#[derive(Debug, Default)]
pub struct Deferred {
    /// The deleted key prefixes.
    deleted: BTreeSet<String>,
    /// The values that were put after the last deletion that covers their keys.
    puts: BTreeMap<String, Vec<u8>>,
    bytes: usize,
}

impl Deferred {
    pub fn add(&mut self, edit: Edit) {
        match edit {
            Edit::Put(key, value) => {
                self.remove(&key);
                self.bytes += key.len() + value.len();
                self.puts.insert(key, value);
            }
            Edit::DeletePrefix(prefix) => {
                let later = self.puts.range(prefix.clone()..).map(|(key, _)| key);
                let covered: Vec<_> = later
                    .take_while(|key| key.starts_with(&prefix))
                    .cloned()
                    .collect();
                for key in covered {
                    self.remove(&key);
                }
                let length = prefix.len();
                if self.deleted.insert(prefix) {
                    self.bytes += length;
                }
            }
        }
    }

    fn remove(&mut self, key: &str) {
        if let Some(value) = self.puts.remove(key) {
            self.bytes -= key.len() + value.len();
        }
    }

    /// The total size of the waiting keys and values.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns edits that, applied in order, have the effect of all edits added so far.
    pub fn edits(&self) -> Vec<Edit> {
        let deletions = self.deleted.iter().cloned().map(Edit::DeletePrefix);
        let puts = self
            .puts
            .iter()
            .map(|(key, value)| Edit::Put(key.clone(), value.clone()));
        deletions.chain(puts).collect()
    }
}
