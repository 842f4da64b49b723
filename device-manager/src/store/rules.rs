//! The rules that say what must be kept. They are on the disk, so that it makes room safely alone.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::retention::{Rules, Standing};
use stagger_model::{StrandId, StreamId, Take, WallTime};
use stagger_proto::to_json;

use super::Store;
use super::table::{Extent, Table, note_weight};
use crate::Error;
use crate::device::Device;
use crate::format::records::{Change, Note};

/// The key of the note that has the cluster's arrangement, which only a scheduler reads.
const ARRANGEMENT: u64 = 0;
const STRANDS_IN_A_PAGE: usize = 4096;

/// What a scheduler has said, at one version.
#[derive(Debug, Default)]
pub struct Rulebook {
    pub version: u64,
    pub rules: Vec<Arc<Rules>>,
    /// JSON with an `epoch`, or empty.
    pub arrangement: String,
}

#[derive(Debug, Default)]
pub struct Known {
    /// Of every stream, as footage of any may come.
    rules: HashMap<StreamId, Arc<Rules>>,
    /// The table may lack some that it should have.
    pub is_unsaved: bool,
    /// Minimums count back from this.
    pub now: WallTime,
}

impl Known {
    pub fn read(table: &Table) -> Result<Self, Error> {
        let read = |json: &String| {
            let rules: Rules = serde_json::from_str(json).map_err(|_| Error::Newer)?;
            Ok((rules.stream, rules.into()))
        };
        let rules = table
            .notes()
            .range(ARRANGEMENT + 1..)
            .map(|(_, json)| read(json))
            .collect::<Result<_, Error>>()?;
        Ok(Self { rules, is_unsaved: false, now: stagger_proto::now() })
    }

    pub fn of(&self, stream: StreamId) -> Option<&Rules> {
        self.rules.get(&stream).map(|rules| &**rules)
    }
}

/// A part of all that a disk knows of the catalog.
#[derive(Debug, Default)]
pub struct Inventory {
    pub takes: Vec<Arc<Take>>,
    pub rules: Vec<String>,
    pub arrangement: String,
    pub next: Option<StrandId>,
}

/// An arrangement is replaced by one of a later epoch, or by one of the same that names an archive.
fn replaces(new: &str, old: Option<&String>) -> bool {
    let read = |json: &str| serde_json::from_str::<serde_json::Value>(json).unwrap_or_default();
    let (new, old) = (read(new), old.map(|old| read(old)).unwrap_or_default());
    (new["epoch"].as_u64(), new["archive"].is_u64()) > (old["epoch"].as_u64(), false)
}

impl<D: Device> Store<D> {
    /// Goes by `book`, except where it is older than what the disk has, as after a restore. Returns
    /// whether all that matters here is on stable storage.
    pub async fn learn(&mut self, book: &Rulebook) -> Result<bool, Error> {
        let table = &self.table;
        let mut old = std::mem::take(&mut self.known.rules);
        for new in &book.rules {
            let newer = old.remove(&new.stream).filter(|old| old.revision > new.revision);
            self.known.rules.insert(new.stream, newer.unwrap_or_else(|| new.clone()));
        }
        // A catalog that has never heard of a stream does not end its holds.
        self.known.rules.extend(old.extract_if(|stream, _| table.notes().contains_key(&stream.0)));
        if replaces(&book.arrangement, table.notes().get(&ARRANGEMENT)) {
            self.note(ARRANGEMENT, book.arrangement.clone())?;
        }
        let is_whole = self.save_rules()?;
        self.settle().await.map(|()| is_whole)
    }

    /// Has the table follow the rules of the streams that have footage here, or holds.
    pub(super) fn save_rules(&mut self) -> Result<bool, Error> {
        self.known.is_unsaved = false;
        let wanted = |rules: &Arc<Rules>| {
            let matters = !rules.retention.holds.is_empty()
                || self.table.strands_of(rules.stream).next().is_some();
            (rules.stream.0, if matters { to_json(rules) } else { String::new() })
        };
        let notes: Vec<_> = self.known.rules.values().map(wanted).collect();
        notes
            .into_iter()
            .try_fold(true, |is_whole, (stream, json)| Ok(self.note(stream, json)? && is_whole))
    }

    pub(super) fn forget_rules(&mut self, stream: StreamId) -> Result<(), Error> {
        self.known.rules.remove(&stream);
        self.note(stream.0, String::new()).map(drop)
    }

    /// Returns false if notes would take too much of the table.
    fn note(&mut self, stream: u64, json: String) -> Result<bool, Error> {
        let notes = self.table.notes();
        let old = notes.get(&stream).map_or("", |old| old);
        if old == json {
            return Ok(true);
        }
        let weight =
            notes.values().map(|json| note_weight(json)).sum::<usize>() + json.len() - old.len();
        let fits = json.len() <= old.len()
            || json.len() < 400_000 && weight as u64 <= self.geometry().table_half_bytes / 6;
        if fits {
            self.change(Change::Note(Note { stream, json }))?;
        }
        Ok(fits)
    }

    pub fn set_time(&mut self, now: WallTime) {
        self.known.now = now;
    }

    pub fn revision(&self, stream: StreamId) -> u64 {
        self.known.of(stream).map_or(0, |rules| rules.revision)
    }

    /// Whether `book` changes the rules of any footage that is here.
    pub fn is_changed_by(&self, book: &Rulebook) -> bool {
        let is_here = |rules: &&Arc<Rules>| self.table.strands_of(rules.stream).next().is_some();
        book.rules.iter().filter(is_here).any(|rules| {
            self.known.of(rules.stream).is_none_or(|known| known.revision < rules.revision)
        })
    }

    pub(super) fn standing(&self, extent: &Extent) -> Standing {
        let Some(entry) = self.table.strand(extent.strand) else { return Standing::Ordinary };
        match self.known.of(entry.strand.take.stream) {
            _ if entry.strand.is_staged() => Standing::Staged,
            Some(rules) => rules.retention.standing(&extent.span(), self.known.now),
            None => Standing::Ordinary,
        }
    }

    pub fn inventory(&self, first: StrandId) -> Inventory {
        let mut strands = self.table.strands_from(first).map(|entry| &entry.strand);
        let mut found = Inventory::default();
        found
            .takes
            .extend(strands.by_ref().take(STRANDS_IN_A_PAGE).map(|strand| strand.take.clone()));
        found.next = strands.next().map(|strand| strand.id);
        if first.0 == 0 {
            found.takes.extend(self.pending.first_runs().map(|(_, run)| run.strand.take.clone()));
            found
                .rules
                .extend(self.table.notes().range(ARRANGEMENT + 1..).map(|(_, json)| json.clone()));
            found.arrangement = self.table.notes().get(&ARRANGEMENT).cloned().unwrap_or_default();
        }
        found
    }
}
