//! What a scan of the disks and the archive has found, from which the catalog is rebuilt.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{DiskId, StreamId, Take, TakeId};

use super::error::Error;
use crate::records::{Arrangement, Tombstone};

/// What a scan of the disks and the archive has found.
#[derive(Default)]
pub struct Inventory {
    pub takes: BTreeMap<TakeId, Take>,
    /// The newest rules of each stream.
    pub rules: BTreeMap<StreamId, StreamRules>,
    /// The newest arrangement that any disk has.
    pub arrangement: Option<Arrangement>,
    /// The id of the archive that was scanned, if any.
    pub archive: Option<u64>,
    /// The takes in the archive, each with its archived blocks.
    pub archived: Vec<(Take, Vec<BlockRange>)>,
    pub tombstones: BTreeSet<Tombstone>,
    /// The disks that returned their inventories.
    pub answered: BTreeSet<DiskId>,
    /// The sources that failed to answer, each with the reason.
    pub unresponsive: Vec<String>,
    pub warnings: Vec<String>,
}

impl Inventory {
    /// Each take once, in order of start. Those that only the archive has count `with_archive`.
    pub fn all_takes(&self, with_archive: bool) -> Vec<&Take> {
        let archived = self
            .archived
            .iter()
            .filter(|_| with_archive)
            .map(|(take, _)| take);
        let mut takes = Vec::from_iter(archived.chain(self.takes.values()));
        takes.sort_by_key(|take| (take.start, take.id));
        takes.dedup_by_key(|take| take.id);
        takes
    }

    /// The disks of all takes' rings.
    pub fn named_disks(&self) -> BTreeSet<DiskId> {
        self.takes
            .values()
            .flat_map(|take| take.layout.ring().iter().copied())
            .collect()
    }

    /// Adds a stream's rules, given as JSON, unless newer ones are known.
    pub fn add_rules(&mut self, json: &str) -> Result<(), Error> {
        let rules: StreamRules = serde_json::from_str(json).map_err(newer_format_error)?;
        if self
            .rules
            .get(&rules.stream)
            .is_none_or(|known| known.revision < rules.revision)
        {
            self.rules.insert(rules.stream, rules);
        }
        Ok(())
    }

    /// Adds an arrangement, given as JSON or empty, unless a newer one is known.
    pub fn add_arrangement(&mut self, json: &str) -> Result<(), Error> {
        let new = (!json.is_empty())
            .then(|| serde_json::from_str::<Arrangement>(json))
            .transpose()
            .map_err(newer_format_error)?;
        self.arrangement = self
            .arrangement
            .take()
            .into_iter()
            .chain(new)
            .max_by_key(|each| (each.epoch, each.archive.is_some()));
        Ok(())
    }
}

fn newer_format_error(_: serde_json::Error) -> Error {
    Error::Precondition("it has rules from a newer Stagger; upgrade this one".into())
}
