//! What a scheduler needs to find the copies: kept in the catalog, and by each scheduler in files
//! that outlast the catalog.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use stagger_model::ClusterId;
use stagger_node::state_file;

use super::key::CopyKey;
use super::manifest::{Holder, Version};
use crate::catalog::records::Record;

/// Where the copies are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Whereabouts {
    pub cluster: ClusterId,
    /// The disks that took the last copy.
    pub holders: Vec<Holder>,
    /// The version with which those became the holders. An older copy is on a disk that has fallen
    /// behind, and may lack a revocation.
    pub oldest_current: Version,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct CopyRecord {
    pub key: CopyKey,
    /// The highest era that a leader has taken.
    pub era: u64,
    pub whereabouts: Whereabouts,
}

impl Record for CopyRecord {
    const PREFIX: &str = "copies";

    fn id(&self) -> String {
        String::new()
    }
}

#[derive(Clone, Debug)]
pub struct CopyFiles {
    pub key: PathBuf,
    pub whereabouts: PathBuf,
}

impl CopyFiles {
    /// The files under `data`, unless the `key` is to be elsewhere.
    pub fn new(data: &Path, key: Option<PathBuf>) -> Self {
        Self {
            key: key.unwrap_or_else(|| data.join("catalog.key")),
            whereabouts: data.join("catalog-copies.json"),
        }
    }

    /// `None` if there is no such file.
    pub(crate) fn read_key(&self) -> Result<Option<CopyKey>, String> {
        let unusable = |why: &dyn std::fmt::Display| format!("{}: {why}", self.key.display());
        match std::fs::read(&self.key) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unusable(&error)),
            Ok(text) => String::from_utf8_lossy(&text)
                .parse()
                .map(Some)
                .map_err(|why| unusable(&why)),
        }
    }

    /// A file that cannot be read counts as absent, which only makes recovery more careful.
    pub(crate) fn read_whereabouts(&self) -> Option<Whereabouts> {
        state_file::load(&self.whereabouts).ok().flatten()
    }

    /// Has the files say what `record` does. Another key is set aside, as it may open other disks.
    pub(crate) async fn save(&self, record: CopyRecord) -> io::Result<()> {
        let files = self.clone();
        let save = move || {
            if files.read_whereabouts().as_ref() != Some(&record.whereabouts) {
                state_file::save(&files.whereabouts, &record.whereabouts)?;
            }
            if files.read_key().ok().flatten().as_ref() != Some(&record.key) {
                if files.key.is_file() {
                    let extension = format!("{:016x}.aside", stagger_rpc::random_id());
                    std::fs::rename(&files.key, files.key.with_added_extension(extension))?;
                }
                state_file::replace(&files.key, format!("{}\n", record.key.reveal()).as_bytes())?;
            }
            Ok(())
        };
        tokio::task::spawn_blocking(save).await?
    }
}
