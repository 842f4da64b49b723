//! What a node persists about its disks, or its banks, from one start to the next.
//!
//! The state is a JSON file in the node's data directory. A change takes effect in memory only
//! after it has been saved, so a save that fails is repeated by the next call.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use stagger_model::DiskId;
use stagger_node::state_file;
use stagger_rpc::lock;

use crate::volume::{DiskSpec, OpenOptions};

/// The content of the state file. Every key is the path of a disk or a bank.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct PersistedState {
    /// The disk that was last at each path, so that an empty mount point is not taken for a new
    /// disk.
    disks: BTreeMap<String, DiskId>,
    /// The paths that were added while the node was running, with their sizes in bytes.
    #[serde(default)]
    added: BTreeMap<String, Option<u64>>,
    /// The banks that were not empty when last closed, and so may hold footage, with their sizes in
    /// bytes.
    #[serde(
        rename = "unsettled",
        default,
        skip_serializing_if = "BTreeMap::is_empty"
    )]
    undrained: BTreeMap<String, Option<u64>>,
    /// The paths in `disks` whose disks were forgotten or have moved. They are opened only if
    /// configured.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    retired: BTreeSet<String>,
}

impl PersistedState {
    /// Records the disks that are in service, and retires their former paths.
    fn record(&mut self, in_service: Vec<(String, DiskId)>) {
        for (path, id) in &self.disks {
            if in_service.iter().any(|(_, serving)| serving == id) {
                self.retired.insert(path.clone());
            }
        }
        for (path, id) in in_service {
            self.retired.remove(&path);
            self.disks.insert(path, id);
        }
    }
}

/// The paths in `file` at which a disk is still expected.
pub fn expected_disks(file: &Path) -> io::Result<Vec<DiskSpec>> {
    let PersistedState { disks, retired, .. } = state_file::load(file)?.unwrap_or_default();
    let mut by_id = BTreeMap::<DiskId, Vec<DiskSpec>>::new();
    for (path, id) in disks
        .into_iter()
        .filter(|(path, _)| !retired.contains(path))
    {
        by_id.entry(id).or_default().push(DiskSpec {
            path: path.into(),
            size: None,
        });
    }
    let mut known = Vec::new();
    for mut paths in by_id.into_values() {
        // A file from 0.1.0 also has the former paths of a disk that has moved.
        let present = paths
            .iter()
            .position(|spec| paths.len() > 1 && spec.target().exists());
        known.push(paths.swap_remove(present.unwrap_or(0)));
    }
    known.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(known)
}

/// A state file that has been read.
#[derive(Debug)]
struct Loaded {
    file: PathBuf,
    /// The options that the node was started with, for disks that are added later.
    options: OpenOptions,
    persisted: PersistedState,
}

/// A node's state file for disks or for banks. Other calls fail until [`Self::load`] has succeeded.
#[derive(Debug, Default)]
pub struct DiskStateFile(Mutex<Option<Loaded>>);

impl DiskStateFile {
    /// Reads the file. Returns the specs to open (those `given`, added or undrained), each with the
    /// id of the disk that was last at its path.
    pub fn load(
        &self,
        file: PathBuf,
        options: OpenOptions,
        mut given: Vec<DiskSpec>,
    ) -> io::Result<Vec<(DiskSpec, Option<DiskId>)>> {
        let persisted: PersistedState = state_file::load(&file)?.unwrap_or_default();
        for (path, &size) in persisted.added.iter().chain(&persisted.undrained) {
            let spec = DiskSpec {
                path: path.into(),
                size,
            };
            if given.iter().all(|given| given.path != spec.path) {
                given.push(spec);
            }
        }
        let known = |spec: DiskSpec| {
            let id = persisted.disks.get(&spec.to_string()).copied();
            (spec, id)
        };
        let all = given.into_iter().map(known).collect();
        *lock(&self.0) = Some(Loaded {
            file,
            options,
            persisted,
        });
        Ok(all)
    }

    fn with<T>(&self, work: impl FnOnce(&mut Loaded) -> io::Result<T>) -> io::Result<T> {
        let mut loaded = lock(&self.0);
        work(
            loaded
                .as_mut()
                .ok_or_else(|| io::Error::other("the node is starting; try again"))?,
        )
    }

    /// Applies `change`, and saves the file if that made a difference.
    fn change(&self, change: impl FnOnce(&mut PersistedState)) -> io::Result<()> {
        self.with(|loaded| {
            let mut changed = loaded.persisted.clone();
            change(&mut changed);
            if changed != loaded.persisted {
                state_file::save(&loaded.file, &changed)?;
                loaded.persisted = changed;
            }
            Ok(())
        })
    }

    pub fn options(&self) -> io::Result<OpenOptions> {
        self.with(|loaded| Ok(loaded.options.clone()))
    }

    /// Records which disks are in service at which paths.
    pub fn record(&self, in_service: impl Iterator<Item = (String, DiskId)>) -> io::Result<()> {
        let in_service: Vec<_> = in_service.collect();
        if in_service.is_empty() {
            Ok(())
        } else {
            self.change(|all| all.record(in_service))
        }
    }

    /// Stops opening the disk at `spec` unless it is configured. Its path is still not taken for an
    /// empty one.
    pub fn retire(&self, spec: &DiskSpec) -> io::Result<()> {
        self.change(|all| {
            all.added.remove(&spec.to_string());
            all.retired.insert(spec.to_string());
        })
    }

    /// Records whether the bank at `spec` is known to hold no footage.
    pub fn set_drained(&self, spec: &DiskSpec, is_drained: bool) -> io::Result<()> {
        self.change(|all| {
            all.undrained.remove(&spec.to_string());
            if !is_drained {
                all.undrained.insert(spec.to_string(), spec.size);
            }
        })
    }

    /// Records whether `spec` is to be opened at each start, although it is not configured.
    pub fn set_added(&self, spec: &DiskSpec, is_added: bool) -> io::Result<()> {
        self.change(|all| {
            all.added.remove(&spec.to_string());
            if is_added {
                all.added.insert(spec.to_string(), spec.size);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_known_at_its_last_path_until_it_is_forgotten() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("disks.json");
        let paths = |persisted: &PersistedState| {
            state_file::save(&file, persisted).unwrap();
            Vec::from_iter(
                expected_disks(&file)
                    .unwrap()
                    .iter()
                    .map(DiskSpec::to_string),
            )
        };
        assert_eq!(expected_disks(&file).unwrap(), []);
        let mut persisted = PersistedState::default();
        persisted.record(vec![("/a".into(), DiskId(1)), ("/b".into(), DiskId(2))]);
        persisted.record(vec![("/c".into(), DiskId(1))]);
        assert_eq!(paths(&persisted), ["/b", "/c"]);
        persisted.retired.insert("/b".into());
        assert_eq!(paths(&persisted), ["/c"]);
        persisted.record(vec![("/b".into(), DiskId(3))]);
        assert_eq!(paths(&persisted), ["/b", "/c"]);
    }
}
