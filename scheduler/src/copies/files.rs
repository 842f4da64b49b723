//! What a scheduler needs to find and open the copies. It is kept in the catalog, and by each
//! scheduler in files that outlast the catalog.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use stagger_model::ClusterId;
use stagger_node::state_file;

use super::key::CopyKey;
use super::manifest::{CopyHolder, Version};
use crate::records::Record;

/// Which disks hold the copies.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CopyLocations {
    pub cluster: ClusterId,
    /// The disks that stored the latest copy.
    pub holders: Vec<CopyHolder>,
    /// The version with which `holders` became the holders. An older copy is on a disk that has
    /// fallen behind, and may lack a revocation.
    pub oldest_current: Version,
}

/// The catalog's record of its own copies.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct CopyRecord {
    pub key: CopyKey,
    /// The highest era that any leader has started.
    pub era: u64,
    #[serde(rename = "whereabouts")]
    pub locations: CopyLocations,
}

impl Record for CopyRecord {
    const PREFIX: &str = "copies";

    fn id(&self) -> String {
        String::new()
    }
}

/// The paths of the files that lead a scheduler to the copies.
#[derive(Clone, Debug)]
pub struct CopyFiles {
    /// The file with the key that encrypts the copies.
    pub key: PathBuf,
    /// The file that lists the disks which hold the copies.
    pub locations: PathBuf,
}

impl CopyFiles {
    /// The usual paths under `data`, with the key at `key` if that is given.
    pub fn new(data: &Path, key: Option<PathBuf>) -> Self {
        Self {
            key: key.unwrap_or_else(|| data.join("catalog.key")),
            locations: data.join("catalog-copies.json"),
        }
    }

    /// Reads the key. Returns `None` if the file does not exist.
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

    /// Reads the copies' locations. An unreadable file counts as absent, which only makes recovery
    /// more careful.
    pub(crate) fn read_locations(&self) -> Option<CopyLocations> {
        state_file::load(&self.locations).ok().flatten()
    }

    /// Updates the files to match `record`. A different key is renamed rather than overwritten,
    /// since it may open other disks' copies.
    pub(crate) async fn save(&self, record: CopyRecord) -> io::Result<()> {
        let files = self.clone();
        let save = move || {
            if files.read_locations().as_ref() != Some(&record.locations) {
                state_file::save(&files.locations, &record.locations)?;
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
