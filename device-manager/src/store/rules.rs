//! The retention rules. They are stored on the disk, so that it can evict safely with no scheduler.
//!
//! The store has the rules of every stream in memory, and saves as notes in the table those that
//! matter on this disk. If a note does not fit, the disk does not report the new version as stored.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::lifecycle::deletion::DeletionPolicy;
use stagger_model::lifecycle::holds::Hold;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{StrandId, StreamId, Take, WallTime};
use stagger_proto::to_json;

use super::Store;
use super::table::{Table, note_weight};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{Change, Note};

/// The key of the note that has the cluster's arrangement, which only a scheduler reads.
const ARRANGEMENT: u64 = 0;
/// The size limit of a note. A longer one would not fit in a batch of the log.
const MAX_NOTE_BYTES: usize = 400_000;
/// The most strands in one page of an [`Inventory`].
const STRANDS_PER_PAGE: usize = 4096;

/// One version of the retention rules of all streams, as the scheduler has sent it.
#[derive(Debug, Default)]
pub struct RetentionTable {
    pub version: u64,
    pub rules: Vec<Arc<StreamRules>>,
    /// The cluster's arrangement, as JSON with an `epoch`; empty if there is none.
    pub arrangement: String,
}

/// The retention rules that a disk goes by.
#[derive(Debug, Default)]
pub struct KnownRules {
    /// The rules of every stream, since footage of any may arrive, each with the policy that they
    /// give.
    rules: HashMap<StreamId, (Arc<StreamRules>, DeletionPolicy)>,
    /// The policy of a stream whose rules have not come yet: it has no limit, minimum or hold.
    no_policy: DeletionPolicy,
    /// The streams whose note in the table may not be what it should.
    unsaved: BTreeSet<StreamId>,
    /// The streams whose note found no room.
    refused: BTreeSet<StreamId>,
    /// The time of the retention clock, as far as this disk knows it. A node's wall clock never
    /// moves it on.
    pub now: WallTime,
}

impl KnownRules {
    /// Restores the rules from the table's notes.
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

    fn insert(&mut self, rules: Arc<StreamRules>) {
        let policy = DeletionPolicy::new(&rules.retention);
        self.rules.insert(rules.stream, (rules, policy));
    }

    pub fn of(&self, stream: StreamId) -> Option<&StreamRules> {
        self.rules.get(&stream).map(|(rules, _)| &**rules)
    }

    pub fn policy(&self, stream: StreamId) -> &DeletionPolicy {
        self.rules
            .get(&stream)
            .map_or(&self.no_policy, |(_, policy)| policy)
    }

    /// Has the next commit see whether the table should have the stream's rules.
    pub fn review_note(&mut self, stream: StreamId) {
        self.unsaved.insert(stream);
    }
}

/// One page of what a disk knows of the catalog, for rebuilding it.
#[derive(Debug, Default)]
pub struct Inventory {
    pub takes: Vec<Arc<Take>>,
    /// The rules of each stream, as JSON. Only the first page has them, and the arrangement.
    pub rules: Vec<String>,
    pub arrangement: String,
    /// The strand that the next page begins with, if there is one.
    pub next: Option<StrandId>,
}

/// Whether the arrangement `new` replaces `old`: if it has a later epoch, or the same and names an
/// archive.
fn replaces(new: &str, old: Option<&String>) -> bool {
    let read = |json: &str| serde_json::from_str::<serde_json::Value>(json).unwrap_or_default();
    let new = read(new);
    let old = old.map(|old| read(old)).unwrap_or_default();
    (new["epoch"].as_u64(), new["archive"].is_u64()) > (old["epoch"].as_u64(), false)
}

/// A copy of `rules` that is shorter to store, and protects at least the same footage.
fn coarsened(rules: &StreamRules) -> StreamRules {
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
    /// Adopts `retention_table`, except where it is older than what the disk has, as after a
    /// restore. Returns whether all the rules that matter here are on stable storage.
    pub async fn apply_rules(&mut self, retention_table: &RetentionTable) -> Result<bool, Error> {
        let mut old = std::mem::take(&mut self.known.rules);
        for new in &retention_table.rules {
            match old.remove(&new.stream) {
                Some((known, policy))
                    if Arc::ptr_eq(&known, new) || known.revision > new.revision =>
                {
                    self.known.rules.insert(new.stream, (known, policy));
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

    /// Updates the table's notes, for the streams that have footage here or a hold that a person
    /// placed.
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
            let matters = holds.any(|hold| !hold.is_event_hold())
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

    /// The most bytes that all notes may take in a snapshot.
    fn notes_limit(&self) -> usize {
        self.geometry().table_half_bytes as usize / 6
    }

    /// Sets a note, or drops it if `json` is empty. Returns false if the note would grow, and all
    /// notes would then weigh more than `limit`.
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

    /// The revision of the rules that the disk has for `stream`; 0 if it has none.
    pub fn revision(&self, stream: StreamId) -> u64 {
        self.known.of(stream).map_or(0, |rules| rules.revision)
    }

    /// Whether `retention_table` changes the rules of any footage that is here.
    pub fn is_changed_by(&self, retention_table: &RetentionTable) -> bool {
        let is_here =
            |rules: &&Arc<StreamRules>| self.table.strands_of(rules.stream).next().is_some();
        retention_table.rules.iter().filter(is_here).any(|rules| {
            self.known
                .of(rules.stream)
                .is_none_or(|known| known.revision < rules.revision)
        })
    }

    /// The page of the inventory that begins with the strand `first`.
    pub fn inventory(&self, first: StrandId) -> Inventory {
        let mut strands = self.table.strands_from(first).map(|entry| &entry.strand);
        let mut found = Inventory::default();
        found.takes.extend(
            strands
                .by_ref()
                .take(STRANDS_PER_PAGE)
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
