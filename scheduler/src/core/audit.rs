//! The audit log's index, and the entries that wait to be stored.
//!
//! The core owns the [`Audit`]. A change's entry is in the change's own transaction. Viewing and
//! recording never wait: their entries are queued, spooled, and written in the background. A failed
//! commit is retried, and any loss of entries is itself logged.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use stagger_model::{StreamName, WallTime};
use stagger_node::manifest::format_time;

use super::error::Error;
use crate::records::audit::{
    Action, AuditCategory, AuditEvent, Deduplicator, Period, hour_of, next_to_drop,
};
use crate::records::{AuditHour, Edit, MAX_EDITS, Record};

/// The actor named for the scheduler's own actions. No token can have this name.
const OWN_NAME: &str = "(stagger)";
/// Maximum entries waiting for the catalog. Beyond it, further uses are only counted.
const MAX_UNWRITTEN: usize = 10_000;
/// Once an hour has this many uses, further ones are logged by stream, without their ranges.
const MAX_DETAILED_PER_HOUR: u64 = 20_000;
/// Maximum entries in one commit. The rest of the commit is for their buckets' counts.
const BATCH_ENTRIES: usize = MAX_EDITS * 3 / 4;
/// A page of the log ends after this many entries.
pub const PAGE_ENTRIES: usize = 4000;
/// A page of the log ends after this many hours that have entries.
const PAGE_HOURS: usize = 100;
/// Events that come within this time of the last one are dated just after it.
const SAME_MOMENT: Duration = Duration::from_millis(1);

/// The entries of one category and one hour since the Unix epoch.
pub type Bucket = (AuditCategory, u32);

fn bucket_of(event: &AuditEvent) -> Bucket {
    (event.action.category(), hour_of(event.time))
}

/// Builds the event for something that the scheduler has done by itself.
pub fn own_event(
    action: Action,
    stream: Option<&StreamName>,
    range: Option<Period>,
    detail: String,
) -> AuditEvent {
    AuditEvent {
        stream: stream.cloned(),
        range,
        ..AuditEvent::new(WallTime::MIN, OWN_NAME.into(), action, detail)
    }
}

/// Writes `event` to the process's log.
pub fn log(event: &AuditEvent) {
    let (from, to) = event
        .range
        .map(|(from, to)| (format_time(from), format_time(to)))
        .unzip();
    tracing::info!(
        who = event.who,
        action = event.action.word(),
        stream = event.stream.as_ref().map(StreamName::as_str),
        from,
        to,
        detail = Some(&event.detail).filter(|detail| !detail.is_empty()),
        "audit"
    );
}

/// What must be done to the spool file, which holds the queued entries in case of a crash.
#[derive(Debug)]
pub enum SpoolWork {
    Add(Box<AuditEvent>),
    /// The catalog has every entry that was added.
    Clear,
}

#[derive(Debug)]
struct Unwritten {
    event: AuditEvent,
    /// Whether the entry adds to its bucket's count. False for an earlier entry that has grown.
    is_new: bool,
}

#[derive(Debug)]
struct DroppedUses {
    count: u64,
    /// The time of the first use that was left out.
    since: WallTime,
}

/// A place in the queue of entries, for waiting until all before it are stored.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    entries: u64,
    /// How many commits had failed when the position was taken.
    failures: u64,
}

/// The state of the audit log.
#[derive(Debug, Default)]
pub struct Audit {
    /// The number of entries in each bucket, those being committed included.
    hours: BTreeMap<Bucket, u64>,
    /// For buckets that a wrong clock dated too early, the retention clock's hour at their last
    /// entry.
    written: BTreeMap<Bucket, u32>,
    /// The queued entries, oldest first.
    unwritten: VecDeque<Unwritten>,
    /// The uses that were left out because the queue was full.
    dropped: Option<DroppedUses>,
    /// How many entries have left the queue in this term.
    stored: u64,
    /// How many entries must have left the queue for nobody to be waiting.
    awaited: u64,
    /// How many commits of queued entries have failed in this term, and why the last one did.
    failures: Option<(u64, Error)>,
    spool_work: Vec<SpoolWork>,
    deduplicator: Deduplicator,
    /// The time of the newest entry.
    last: WallTime,
}

impl Audit {
    /// Resumes a log with these stored buckets, and queues the entries that were `spooled`.
    pub fn new(hours: Vec<AuditHour>, spooled: Vec<AuditEvent>) -> Self {
        let mut audit = Self::default();
        for AuditHour {
            category,
            hour,
            entries,
            written,
        } in hours
        {
            audit.hours.insert((category, hour), entries);
            audit
                .written
                .extend(written.map(|written| ((category, hour), written)));
        }
        let spooled = spooled.into_iter().map(|event| Unwritten {
            event,
            is_new: true,
        });
        audit.unwritten.extend(spooled);
        audit
    }

    /// The start of the latest hour that has an entry.
    pub fn newest_hour(&self) -> Option<WallTime> {
        let hour = self.hours.keys().map(|&(_, hour)| hour).max()?;
        Some(WallTime(0) + Duration::from_secs(u64::from(hour) * 3600))
    }

    pub fn buckets(&self) -> impl Iterator<Item = Bucket> {
        self.hours.keys().copied()
    }

    /// Dates `event` by `wall` time. The time is the entry's key, so it differs from all before.
    /// `true_time` is that of the retention clock.
    fn date(&mut self, event: &mut AuditEvent, wall: WallTime, true_time: WallTime) {
        let is_same_moment = (wall..wall + SAME_MOMENT).contains(&self.last);
        event.time = if is_same_moment {
            self.last.shifted(1)
        } else {
            wall
        };
        self.last = event.time;
        if hour_of(event.time) < hour_of(true_time) {
            self.written.insert(bucket_of(event), hour_of(true_time));
        }
    }

    /// Queues `event`, unless it repeats a recent one.
    pub fn record(&mut self, mut event: AuditEvent, wall: WallTime, true_time: WallTime) {
        self.date(&mut event, wall, true_time);
        let is_crowded = self
            .hours
            .get(&bucket_of(&event))
            .is_some_and(|&entries| entries >= MAX_DETAILED_PER_HOUR);
        if is_crowded
            && event.action.category() == AuditCategory::Uses
            && event.action != Action::Signed
        {
            event.range = None;
            event.allowed = None;
            event.detail = "too many to list each".into();
        }
        if self.deduplicator.needs_entry(&event) {
            self.enqueue(event, true);
        }
    }

    fn enqueue(&mut self, event: AuditEvent, is_new: bool) {
        log(&event);
        if event.action.category() == AuditCategory::Uses && self.is_behind() {
            let first = DroppedUses {
                count: 0,
                since: event.time,
            };
            self.dropped.get_or_insert(first).count += 1;
            return;
        }
        self.spool_work.push(SpoolWork::Add(event.clone().into()));
        self.unwritten.push_back(Unwritten { event, is_new });
    }

    /// Queues the grown entries that are due to be stored again at `wall` time.
    pub fn record_grown(&mut self, wall: WallTime) {
        for event in self.deduplicator.take_grown(wall) {
            self.enqueue(event, false);
        }
    }

    /// Logs the uses that were left out, once the queue has room again.
    pub fn record_dropped(&mut self, wall: WallTime, true_time: WallTime) {
        let has_room = !self.is_behind();
        if let Some(DroppedUses { count, since }) = self.dropped.take_if(|_| has_room) {
            let detail = format!(
                "{count} entries of viewing and recording since {} are missing, as the catalog \
                 did not take them",
                format_time(since)
            );
            self.record(own_event(Action::Lost, None, None, detail), wall, true_time);
        }
    }

    /// Whether the queue is full.
    pub fn is_behind(&self) -> bool {
        self.unwritten.len() >= MAX_UNWRITTEN
    }

    pub fn take_spool_work(&mut self) -> Vec<SpoolWork> {
        std::mem::take(&mut self.spool_work)
    }

    /// The edit that stores the count of `bucket`.
    fn count_edit(&self, bucket @ (category, hour): Bucket) -> Edit {
        let entries = self.hours.get(&bucket).copied().unwrap_or(0);
        let written = self.written.get(&bucket).copied();
        AuditHour {
            category,
            hour,
            entries,
            written,
        }
        .put()
    }

    /// Dates and counts the `event` of a change, and returns the edits for that change's own
    /// transaction. If that fails, call [`Self::uncount`].
    pub fn enter(
        &mut self,
        event: &mut AuditEvent,
        wall: WallTime,
        true_time: WallTime,
    ) -> [Edit; 2] {
        self.date(event, wall, true_time);
        *self.hours.entry(bucket_of(event)).or_default() += 1;
        [event.put(), self.count_edit(bucket_of(event))]
    }

    pub fn uncount(&mut self, event: &AuditEvent) {
        self.hours
            .entry(bucket_of(event))
            .and_modify(|entries| *entries = entries.saturating_sub(1));
    }

    /// Counts the first queued entries, and returns how many they are, with the edits that store
    /// them. Follow it with [`Self::end_batch`].
    pub fn begin_batch(&mut self) -> (usize, Vec<Edit>) {
        let mut edits = Vec::new();
        let mut buckets = BTreeSet::new();
        for Unwritten { event, is_new } in self.unwritten.iter().take(BATCH_ENTRIES) {
            *self.hours.entry(bucket_of(event)).or_default() += u64::from(*is_new);
            buckets.insert(bucket_of(event));
            edits.push(event.put());
        }
        let count = edits.len();
        edits.extend(buckets.into_iter().map(|bucket| self.count_edit(bucket)));
        (count, edits)
    }

    /// Takes the `count` entries of a batch out of the queue, unless its commit has failed.
    pub fn end_batch(&mut self, count: usize, outcome: Result<(), Error>) {
        let Err(error) = outcome else {
            self.unwritten.drain(..count);
            self.stored += count as u64;
            self.spool_work
                .extend(self.unwritten.is_empty().then_some(SpoolWork::Clear));
            return;
        };
        let counted = self.unwritten.iter().take(count).filter(|each| each.is_new);
        for event in Vec::from_iter(counted.map(|each| each.event.clone())) {
            self.uncount(&event);
        }
        self.failures = Some((self.position().failures + 1, error));
    }

    /// Has all queued entries stored without delay, and returns the position to wait for.
    pub fn flush(&mut self) -> Position {
        self.awaited = self.position().entries;
        self.position()
    }

    /// Whether somebody waits for a queued entry.
    pub fn is_awaited(&self) -> bool {
        self.stored < self.awaited
    }

    /// The end of the queue.
    fn position(&self) -> Position {
        Position {
            entries: self.stored + self.unwritten.len() as u64,
            failures: self.failures.as_ref().map_or(0, |(count, _)| *count),
        }
    }

    /// Whether all entries before `position` are stored. Fails if a commit has failed since.
    pub fn has_stored(&self, position: Position) -> Result<bool, Error> {
        match &self.failures {
            _ if position.entries <= self.stored => Ok(true),
            Some((count, error)) if position.failures < *count => Err(error.clone()),
            _ => Ok(false),
        }
    }

    /// Takes a bucket that is older than `keep`, or over its category's limit, out of the index.
    /// If deleting it fails, give it to [`Self::restore_bucket`].
    pub fn take_expired_bucket(
        &mut self,
        keep: Duration,
        true_time: WallTime,
    ) -> Option<AuditHour> {
        let bucket @ (category, hour) = next_to_drop(&self.hours, &self.written, keep, true_time)?;
        Some(AuditHour {
            category,
            hour,
            entries: self.hours.remove(&bucket)?,
            written: self.written.remove(&bucket),
        })
    }

    pub fn restore_bucket(&mut self, stored: AuditHour) {
        let bucket = (stored.category, stored.hour);
        *self.hours.entry(bucket).or_default() += stored.entries;
        self.written
            .extend(stored.written.map(|written| (bucket, written)));
    }

    /// Returns the hours with entries that make up the page starting at `first`, and the first hour
    /// of the next page.
    pub fn page(&self, first: u32) -> (Vec<u32>, Option<u32>) {
        let mut hours = BTreeMap::<u32, u64>::new();
        for (&(_, hour), entries) in self.hours.iter().filter(|((_, hour), _)| first <= *hour) {
            *hours.entry(hour).or_default() += entries;
        }
        let mut page = Vec::new();
        let mut total = 0;
        for (hour, entries) in hours {
            if total >= PAGE_ENTRIES as u64 || page.len() >= PAGE_HOURS {
                return (page, Some(hour));
            }
            total += entries;
            page.push(hour);
        }
        (page, None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: WallTime = WallTime(1_800_000_000_000_000_000);

    fn use_of(stream: usize) -> AuditEvent {
        let stream = format!("camera-{stream}").parse().unwrap();
        own_event(Action::Exported, Some(&stream), None, String::new())
    }

    #[test]
    fn events_of_one_moment_get_different_keys_and_outlast_a_failed_commit() {
        let mut audit = Audit::default();
        for stream in 0..3 {
            audit.record(use_of(stream), NOW, NOW);
        }
        let position = audit.position();
        let (count, edits) = audit.begin_batch();
        let keys = edits
            .iter()
            .map(|(Edit::Put(key, _) | Edit::DeletePrefix(key))| key);
        assert_eq!(BTreeSet::from_iter(keys).len(), 4);
        assert_eq!(audit.has_stored(position), Ok(false));

        audit.end_batch(count, Err(Error::Overloaded));
        assert_eq!(audit.has_stored(position), Err(Error::Overloaded));
        assert_eq!(audit.begin_batch(), (count, edits));
        audit.end_batch(count, Ok(()));
        assert_eq!(audit.has_stored(position), Ok(true));
        assert!(matches!(
            audit.take_spool_work().last(),
            Some(SpoolWork::Clear)
        ));
    }

    #[test]
    fn uses_that_find_the_queue_full_are_logged_as_lost() {
        let mut audit = Audit::default();
        for stream in 0..MAX_UNWRITTEN + 5 {
            audit.record(use_of(stream), NOW, NOW);
        }
        let (count, _) = audit.begin_batch();
        audit.end_batch(count, Ok(()));
        audit.record_dropped(NOW, NOW);
        let last = &audit.unwritten.back().unwrap().event;
        assert!(last.action == Action::Lost && last.detail.starts_with("5 entries"));
    }
}
