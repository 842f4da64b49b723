//! The rules that say what must be kept. They are on the disk, so that it makes room safely alone.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::lifecycle::deletion::Policy;
use stagger_model::lifecycle::holds::Hold;
use stagger_model::lifecycle::retention::Rules;
use stagger_model::{StrandId, StreamId, Take, WallTime};
use stagger_proto::to_json;

use super::Store;
use super::table::{Table, note_weight};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{Change, Note};

/// The key of the note that has the cluster's arrangement, which only a scheduler reads.
const ARRANGEMENT: u64 = 0;
/// A longer note would not fit in a batch of the log.
const MAX_NOTE_BYTES: usize = 400_000;
const STRANDS_IN_A_PAGE: usize = 4096;

/// What a scheduler has said, at one version.
#[derive(Debug, Default)]
pub struct RetentionTable {
    pub version: u64,
    pub rules: Vec<Arc<Rules>>,
    /// JSON with an `epoch`, or empty.
    pub arrangement: String,
}

#[derive(Debug, Default)]
pub struct KnownRules {
    /// Of every stream, as footage of any may come.
    rules: HashMap<StreamId, (Arc<Rules>, Policy)>,
    /// The policy of a stream whose rules have not come yet: it has no limit, minimum or hold.
    no_policy: Policy,
    /// The streams whose note in the table may not be what it should.
    unsaved: BTreeSet<StreamId>,
    /// The streams whose note found no room.
    refused: BTreeSet<StreamId>,
    /// The time of the retention clock, as far as this disk knows it. A node's wall clock never moves it on.
    pub now: WallTime,
}

impl KnownRules {
    pub fn read(table: &Table) -> Result<Self, Error> {
        // Until a scheduler says more, no time has passed since the last write.
        let last_write = table
            .by_age()
            .next_back()
            .map_or(0, |(_, extent)| extent.written);
        let now = WallTime(i64::try_from(last_write).unwrap_or(i64::MAX)).min(stagger_rpc::now());
        let mut known = Self {
            now,
            ..Self::default()
        };
        for (_, json) in table.notes().range(ARRANGEMENT + 1..) {
            known.insert(serde_json::from_str(json).map_err(|_| Error::Newer)?);
        }
        Ok(known)
    }

    fn insert(&mut self, rules: Arc<Rules>) {
        let policy = Policy::new(&rules.retention);
        self.rules.insert(rules.stream, (rules, policy));
    }

    pub fn of(&self, stream: StreamId) -> Option<&Rules> {
        self.rules.get(&stream).map(|(rules, _)| &**rules)
    }

    pub fn policy(&self, stream: StreamId) -> &Policy {
        self.rules
            .get(&stream)
            .map_or(&self.no_policy, |(_, policy)| policy)
    }

    /// Has the next commit see whether the table should have the stream's rules.
    pub fn review_note(&mut self, stream: StreamId) {
        self.unsaved.insert(stream);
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

/// Rules that take less room, and hold no less.
fn coarsened(rules: &Rules) -> Rules {
    let mut rules = rules.clone();
    for hold in rules
        .retention
        .holds
        .iter_mut()
        .chain(&mut rules.retention.inherited_holds)
    {
        *hold = Hold::coarsened(hold);
    }
    rules
}

impl<D: Device> Store<D> {
    /// Goes by `retention_table`, except where it is older than what the disk has, as after a restore. Returns
    /// whether all that matters here is on stable storage.
    pub async fn apply_rules(&mut self, retention_table: &RetentionTable) -> Result<bool, Error> {
        let mut old = std::mem::take(&mut self.known.rules);
        for new in &retention_table.rules {
            match old.remove(&new.stream) {
                Some(same) if Arc::ptr_eq(&same.0, new) || same.0.revision > new.revision => {
                    self.known.rules.insert(new.stream, same);
                }
                _ => {
                    self.known.insert(new.clone());
                    self.known.review_note(new.stream);
                }
            }
        }
        // A catalog that has never heard of a stream does not end its holds.
        let notes = self.table.notes();
        self.known
            .rules
            .extend(old.extract_if(|stream, _| notes.contains_key(&stream.0)));
        if replaces(&retention_table.arrangement, notes.get(&ARRANGEMENT)) {
            self.note(
                ARRANGEMENT,
                retention_table.arrangement.clone(),
                self.notes_limit(),
            )?;
        }
        self.known.unsaved.append(&mut self.known.refused);
        self.save_rules()?;
        self.checkpoint()
            .await
            .map(|()| self.known.refused.is_empty())
    }

    /// Has the table follow the rules of the streams that have footage here, or a person's hold.
    pub(super) fn save_rules(&mut self) -> Result<(), Error> {
        for stream in std::mem::take(&mut self.known.unsaved) {
            let Some((rules, _)) = self.known.rules.get(&stream) else {
                continue;
            };
            let rules = rules.clone();
            let mut holds = rules
                .retention
                .holds
                .iter()
                .chain(&rules.retention.inherited_holds);
            let matters = holds.any(|hold| !hold.is_of_events())
                || self.table.strands_of(stream).next().is_some();
            let json = if matters {
                to_json(&rules)
            } else {
                String::new()
            };
            // Long lists of events must leave room for the holds that people place.
            let is_saved = self.note(stream.0, json, self.notes_limit() / 2)?
                || self.note(stream.0, to_json(&coarsened(&rules)), self.notes_limit())?;
            if !is_saved {
                self.known.refused.insert(stream);
            }
        }
        Ok(())
    }

    pub(super) fn forget_rules(&mut self, stream: StreamId) -> Result<(), Error> {
        self.known.rules.remove(&stream);
        self.note(stream.0, String::new(), 0).map(drop)
    }

    /// The most that all notes may weigh.
    fn notes_limit(&self) -> usize {
        self.geometry().table_half_bytes as usize / 6
    }

    /// Returns false if the note would grow, and all notes would then weigh more than `limit`.
    fn note(&mut self, stream: u64, json: String, limit: usize) -> Result<bool, Error> {
        let old = self.table.notes().get(&stream).map_or("", |old| old);
        if old == json {
            return Ok(true);
        }
        let weight = self.table.notes_weight() + note_weight(&json) - old.len();
        let fits = json.len() <= old.len() || json.len() < MAX_NOTE_BYTES && weight <= limit;
        if fits {
            self.change(Change::Note(Note { stream, json }))?;
        }
        Ok(fits)
    }

    /// The time of the retention clock, as far as this disk knows it.
    pub fn time(&self) -> WallTime {
        self.known.now
    }

    pub fn set_time(&mut self, now: WallTime) {
        self.known.now = now;
    }

    pub fn revision(&self, stream: StreamId) -> u64 {
        self.known.of(stream).map_or(0, |rules| rules.revision)
    }

    /// Whether `retention_table` changes the rules of any footage that is here.
    pub fn is_changed_by(&self, retention_table: &RetentionTable) -> bool {
        let is_here = |rules: &&Arc<Rules>| self.table.strands_of(rules.stream).next().is_some();
        retention_table.rules.iter().filter(is_here).any(|rules| {
            self.known
                .of(rules.stream)
                .is_none_or(|known| known.revision < rules.revision)
        })
    }

    pub fn inventory(&self, first: StrandId) -> Inventory {
        let mut strands = self.table.strands_from(first).map(|entry| &entry.strand);
        let mut found = Inventory::default();
        found.takes.extend(
            strands
                .by_ref()
                .take(STRANDS_IN_A_PAGE)
                .map(|strand| strand.take.clone()),
        );
        found.next = strands.next().map(|strand| strand.id);
        if first.0 == 0 {
            found.takes.extend(
                self.pending
                    .first_runs()
                    .map(|(_, run)| run.strand.take.clone()),
            );
            found.rules.extend(
                self.table
                    .notes()
                    .range(ARRANGEMENT + 1..)
                    .map(|(_, json)| json.clone()),
            );
            found.arrangement = self
                .table
                .notes()
                .get(&ARRANGEMENT)
                .cloned()
                .unwrap_or_default();
        }
        found
    }
}
