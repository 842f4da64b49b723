//! The audit log's entries, and the rules for merging and expiring them.
//!
//! There is no IO here: `core::audit` owns the [`Deduplicator`] and stores the entries. Entries
//! are stored as JSON, so the field and variant names of the serialized types are part of the
//! catalog's format.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::{StreamId, StreamName, WallTime};

/// Repeated use of the same footage within this time makes no new entry.
const REPEAT_WINDOW: Duration = Duration::from_secs(600);
/// Footage within this distance of what a viewer has been sent counts as the same viewing.
const MAX_VIEWING_GAP: Duration = Duration::from_secs(5);
/// An entry that has grown is stored again once its viewing has been idle for this long.
const VIEWING_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
/// An entry that keeps growing is stored again at this interval.
const AMEND_INTERVAL: Duration = Duration::from_secs(60);
/// Maximum concurrent viewings tracked for one token and stream. Further viewings are merged into
/// an existing entry.
const MAX_VIEWINGS: usize = 16;
/// Maximum number of [`ActorKey`]s that the deduplicator remembers before it starts afresh.
const MAX_ACTORS: usize = 1 << 16;
/// Maximum number of entries kept in each [`AuditCategory`].
pub const MAX_ENTRIES: u64 = 250_000;
const HOUR_NANOS: i64 = 3_600_000_000_000;

/// What an audit event says was done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Viewed,
    Exported,
    Analysed,
    Recorded,
    Imported,
    Shared,
    Signed,
    Held,
    /// A scene rule placed a hold on an event. Shown as `Held`, but counted as a use, not a change.
    Flagged,
    Released,
    Added,
    Changed,
    Removed,
    Deleted,
    Granted,
    Revoked,
    /// Entries are, or may be, missing from the log.
    Lost,
}

/// A section of the audit log. Each has its own size limit, so that no amount of viewing can push
/// out the record of a deletion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuditCategory {
    /// Routine use of footage: viewing, exporting, analysing and recording.
    Uses,
    /// Changes to configuration or access, and deletions.
    Changes,
}

impl Action {
    pub fn category(self) -> AuditCategory {
        match self {
            Self::Viewed
            | Self::Exported
            | Self::Analysed
            | Self::Recorded
            | Self::Signed
            | Self::Flagged => AuditCategory::Uses,
            _ => AuditCategory::Changes,
        }
    }

    /// The action's name as users see it.
    pub fn word(self) -> String {
        let shown = if self == Self::Flagged {
            Self::Held
        } else {
            self
        };
        format!("{shown:?}").to_lowercase()
    }
}

/// One entry of the audit log: who did what, and when.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditEvent {
    /// When the event happened. It is part of the catalog key, so it must be unique.
    pub time: WallTime,
    /// The name of the token that was used.
    pub who: String,
    pub action: Action,
    /// The stream's name at the time of the event.
    pub stream: Option<StreamName>,
    /// The id of the stream (for a layer, of its parent), which stays the same across renames.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream_id: Option<StreamId>,
    /// The footage that the event concerns. For a viewing, the footage sent to the viewer.
    pub range: Option<Period>,
    /// For a viewing of stored footage, the whole range that its tickets allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed: Option<Period>,
    pub detail: String,
    /// The id of the request that caused the event; empty for the scheduler's own actions.
    pub request: String,
}

/// A range of time, as its start and its end.
pub type Period = (WallTime, WallTime);

impl AuditEvent {
    /// Creates an event that is not tied to a stream.
    pub fn new(time: WallTime, who: String, action: Action, detail: String) -> Self {
        Self {
            time,
            who,
            action,
            stream: None,
            stream_id: None,
            range: None,
            allowed: None,
            detail,
            request: String::new(),
        }
    }

    /// Whether this is a viewing of stored footage. Live viewings have the detail "live".
    fn is_stored_viewing(&self) -> bool {
        self.action == Action::Viewed && self.detail.is_empty()
    }

    /// Whether `next`, the start or a progress report of a viewing, continues this viewing.
    fn is_continued_by(&self, next: &Self) -> bool {
        let start = |period: Period| (period.0, period.0);
        let (own, other) = match self.range {
            Some(sent) => (Some(sent), next.range.or(next.allowed.map(start))),
            None => (self.allowed, next.range.or(next.allowed)),
        };
        let (Some((own_start, own_end)), Some((other_start, other_end))) = (own, other) else {
            return false;
        };
        own_start - MAX_VIEWING_GAP <= other_end && other_start <= own_end + MAX_VIEWING_GAP
    }
}

/// The smallest period that covers both arguments.
fn union(one: Option<Period>, other: Option<Period>) -> Option<Period> {
    one.into_iter()
        .chain(other)
        .reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))
}

/// Hours since the Unix epoch. Entries are stored and expired in buckets of one hour.
pub fn hour_of(time: WallTime) -> u32 {
    (time.0.max(0) / HOUR_NANOS) as u32
}

/// Merges repeated uses of footage into one entry.
///
/// Players request the same footage again and again. A repeat makes no new entry, and a viewing has
/// a single entry whose range grows as the viewer watches.
#[derive(Debug, Default)]
pub struct Deduplicator {
    recent: HashMap<ActorKey, Vec<RecentEntry>>,
    /// The actors with an entry that has grown since it was last stored.
    growing: HashSet<ActorKey>,
    /// Grown entries that were evicted from `recent`, and must still be stored again.
    displaced: Vec<AuditEvent>,
}

/// The fields that two events must share to be merged.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct ActorKey {
    who: String,
    action: Action,
    stream: Option<StreamName>,
    detail: String,
}

/// An entry that later events may still be merged into.
#[derive(Debug)]
struct RecentEntry {
    event: AuditEvent,
    /// When the entry was made or last grew.
    last_active: WallTime,
    /// When the entry began to differ from its stored form; `None` if it does not differ.
    grown_since: Option<WallTime>,
}

impl RecentEntry {
    /// Whether the entry was active within `limit` before `now`.
    fn is_within(&self, limit: Duration, now: WallTime) -> bool {
        (self.last_active..self.last_active + limit).contains(&now)
    }

    /// Whether the entry's range already covers the range of `event`.
    fn includes(&self, event: &AuditEvent) -> bool {
        union(self.event.range, event.range) == self.event.range
            && self.event.range.is_some() == event.range.is_some()
    }

    /// Extends the entry's ranges to cover `next`, and returns whether they grew.
    fn extend(&mut self, next: &AuditEvent) -> bool {
        let before = (self.event.range, self.event.allowed);
        self.event.range = union(self.event.range, next.range);
        self.event.allowed = union(self.event.allowed, next.allowed);
        let has_grown = before != (self.event.range, self.event.allowed);
        if has_grown {
            self.last_active = next.time;
            self.grown_since.get_or_insert(next.time);
        }
        has_grown
    }
}

impl Deduplicator {
    /// Returns whether `event` needs an entry of its own. If not, it is merged into a recent entry.
    pub fn needs_entry(&mut self, event: &AuditEvent) -> bool {
        if event.action.category() == AuditCategory::Changes {
            return true;
        }
        if self.recent.len() >= MAX_ACTORS {
            self.displaced = self.take_grown(WallTime::MAX);
            self.recent.clear();
        }
        let actor = ActorKey {
            who: event.who.clone(),
            action: event.action,
            stream: event.stream.clone(),
            detail: event.detail.clone(),
        };
        let entries = self.recent.entry(actor.clone()).or_default();
        let is_viewing = event.is_stored_viewing();
        let is_same = |recent: &RecentEntry| {
            recent.is_within(REPEAT_WINDOW, event.time)
                && if is_viewing {
                    recent.event.is_continued_by(event)
                } else {
                    recent.includes(event)
                }
        };
        let idlest = (0..entries.len()).min_by_key(|&at| entries[at].last_active);
        let idlest = idlest.filter(|_| entries.len() >= MAX_VIEWINGS);
        let is_busy =
            |at: &usize| is_viewing && entries[*at].is_within(VIEWING_IDLE_TIMEOUT, event.time);
        if let Some(at) = entries.iter().rposition(is_same).or(idlest.filter(is_busy)) {
            if is_viewing && entries[at].extend(event) {
                self.growing.insert(actor);
            }
            return false;
        }
        if let Some(at) = idlest {
            let evicted = entries.remove(at);
            if evicted.grown_since.is_some() {
                self.displaced.push(evicted.event);
            }
        }
        entries.push(RecentEntry {
            event: event.clone(),
            last_active: event.time,
            grown_since: None,
        });
        true
    }

    /// Returns the grown entries that are due to be stored again at `now`.
    pub fn take_grown(&mut self, now: WallTime) -> Vec<AuditEvent> {
        let mut due = std::mem::take(&mut self.displaced);
        self.growing.retain(|actor| {
            let entries = self
                .recent
                .get_mut(actor)
                .map_or(&mut [][..], |entries| entries);
            for recent in entries.iter_mut() {
                let is_quiet = !recent.is_within(VIEWING_IDLE_TIMEOUT, now);
                if recent
                    .grown_since
                    .take_if(|since| is_quiet || *since + AMEND_INTERVAL <= now)
                    .is_some()
                {
                    due.push(recent.event.clone());
                }
            }
            entries.iter().any(|recent| recent.grown_since.is_some())
        });
        due
    }
}

/// Returns the next bucket to delete: one that is older than `keep`, or the oldest of a category
/// that is over its limit.
///
/// `hours` has the number of entries in each bucket, and `now` is the retention clock's time. For
/// buckets that a wrong clock dated too early, `written` has the hour in which they were really
/// written.
pub fn next_to_drop(
    hours: &BTreeMap<(AuditCategory, u32), u64>,
    written: &BTreeMap<(AuditCategory, u32), u32>,
    keep: Duration,
    now: WallTime,
) -> Option<(AuditCategory, u32)> {
    let really_written =
        |bucket: &(AuditCategory, u32)| written.get(bucket).copied().unwrap_or(bucket.1);
    [AuditCategory::Uses, AuditCategory::Changes]
        .into_iter()
        .find_map(|category| {
            let buckets = || hours.range((category, 0)..=(category, u32::MAX));
            let oldest = buckets()
                .map(|(bucket, _)| *bucket)
                .min_by_key(really_written)?;
            let hour = really_written(&oldest);
            let is_over = buckets().map(|(_, count)| count).sum::<u64>() > MAX_ENTRIES;
            (hour < hour_of(now - keep) || is_over && hour < hour_of(now)).then_some(oldest)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> WallTime {
        WallTime(0) + Duration::from_secs(seconds)
    }

    fn used(who: &str, action: Action, seconds: u64, range: Option<(u64, u64)>) -> AuditEvent {
        AuditEvent {
            stream: "door".parse().ok(),
            range: range.map(|(from, to)| (at(from), at(to))),
            ..AuditEvent::new(at(seconds), who.into(), action, String::new())
        }
    }

    #[test]
    fn an_export_is_written_again_only_for_other_footage_another_token_or_much_later() {
        let mut deduplicator = Deduplicator::default();
        let mut needs_entry = |who, seconds, from, to| {
            deduplicator.needs_entry(&used(who, Action::Exported, seconds, Some((from, to))))
        };
        assert!(needs_entry("a", 0, 10, 20) && !needs_entry("a", 1, 12, 20));
        assert!(
            needs_entry("b", 2, 10, 20)
                && needs_entry("a", 3, 9, 20)
                && needs_entry("a", 700, 9, 20)
        );
    }

    #[test]
    fn a_viewing_has_one_entry_with_what_was_sent_and_a_seek_has_another() {
        let mut deduplicator = Deduplicator::default();
        let start = |seconds, from| AuditEvent {
            allowed: Some((at(from), at(3600))),
            ..used("a", Action::Viewed, seconds, None)
        };
        let sent = |seconds, from, to| used("a", Action::Viewed, seconds, Some((from, to)));
        assert!(deduplicator.needs_entry(&start(0, 100)));
        for second in 1..=5 {
            assert!(!deduplicator.needs_entry(&sent(second, 100, 100 + second)));
        }
        assert!(
            deduplicator.needs_entry(&start(6, 2000))
                && !deduplicator.needs_entry(&sent(7, 2000, 2001))
        );
        let stored = |grown_since: Vec<AuditEvent>| {
            Vec::from_iter(grown_since.iter().map(|event| (event.time, event.range)))
        };
        assert_eq!(
            stored(deduplicator.take_grown(at(9))),
            [(at(0), Some((at(100), at(105))))]
        );
        assert_eq!(
            stored(deduplicator.take_grown(at(10))),
            [(at(6), Some((at(2000), at(2001))))]
        );
        assert_eq!(deduplicator.take_grown(WallTime::MAX), []);
    }

    #[test]
    fn any_number_of_viewers_with_one_token_make_few_entries() {
        let mut deduplicator = Deduplicator::default();
        let mut entries = 0;
        for second in 0..100 {
            for from in (0..100).map(|viewer| viewer * 1000) {
                let sent = used("a", Action::Viewed, second, Some((from, from + second)));
                entries += usize::from(deduplicator.needs_entry(&sent));
            }
        }
        assert!(entries < 200, "{entries}");
    }

    #[test]
    fn an_hour_that_a_wrong_clock_dated_is_aged_from_when_it_was_written() {
        let hours = BTreeMap::from([((AuditCategory::Changes, 1), 5)]);
        let written = BTreeMap::from([((AuditCategory::Changes, 1), 100)]);
        let dropped = |hour| {
            next_to_drop(
                &hours,
                &written,
                Duration::from_secs(7200),
                WallTime(hour * HOUR_NANOS),
            )
        };
        assert_eq!(
            [dropped(102), dropped(103)],
            [None, Some((AuditCategory::Changes, 1))]
        );
    }

    #[test]
    fn viewing_pushes_out_only_viewing() {
        let now = WallTime(100 * HOUR_NANOS);
        let year = Duration::from_secs(365 * 86_400);
        let mut hours = BTreeMap::from([
            ((AuditCategory::Changes, 1), 5),
            ((AuditCategory::Uses, 2), 5),
            ((AuditCategory::Uses, 100), MAX_ENTRIES + 1),
        ]);
        assert_eq!(
            next_to_drop(&hours, &BTreeMap::new(), year, now),
            Some((AuditCategory::Uses, 2))
        );
        hours.remove(&(AuditCategory::Uses, 2));
        assert_eq!(next_to_drop(&hours, &BTreeMap::new(), year, now), None);
        assert_eq!(
            next_to_drop(&hours, &BTreeMap::new(), Duration::from_secs(3600), now),
            Some((AuditCategory::Changes, 1))
        );
    }
}
