//! The audit log's entries: which are worth writing, and how long they stay.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::{StreamId, StreamName, WallTime};

/// Using the same footage again within this time makes no new entry.
const REPEAT: Duration = Duration::from_secs(600);
/// Footage this close to what a viewer has been sent counts as the same viewing.
const ADJOINING: Duration = Duration::from_secs(5);
/// An entry that has grown is stored again when its viewing has been quiet this long.
const QUIET: Duration = Duration::from_secs(3);
/// An entry that keeps growing is stored this often.
const AMEND_INTERVAL: Duration = Duration::from_secs(60);
/// One token has so many viewings of a stream at once. Any further ones join an entry of those.
const MAX_VIEWINGS: usize = 16;
const MOST_REMEMBERED: usize = 1 << 16;
/// In each book.
pub const MOST_ENTRIES: u64 = 250_000;
const HOUR_NANOS: i64 = 3_600_000_000_000;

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
    /// A scene's rule has held an event. It is shown as `Held`, but is in the other book.
    Flagged,
    Released,
    Added,
    Changed,
    Removed,
    Deleted,
    Granted,
    Revoked,
    /// Entries are missing from the log, or may be.
    Lost,
}

/// Each has a limit of its own, so that no amount of viewing pushes out the record of a deletion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Book {
    Uses,
    Changes,
}

impl Action {
    pub fn book(self) -> Book {
        match self {
            Self::Viewed
            | Self::Exported
            | Self::Analysed
            | Self::Recorded
            | Self::Signed
            | Self::Flagged => Book::Uses,
            _ => Book::Changes,
        }
    }

    pub fn word(self) -> String {
        let shown = if self == Self::Flagged {
            Self::Held
        } else {
            self
        };
        format!("{shown:?}").to_lowercase()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deed {
    pub time: WallTime,
    /// The name of a token.
    pub who: String,
    pub action: Action,
    pub stream: Option<StreamName>,
    /// That stream, or the one that it is a layer of, whatever it is named later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream_id: Option<StreamId>,
    /// The footage that it is about. For a viewing, that is what the viewer has been sent.
    pub range: Option<Period>,
    /// For a viewing of stored footage: all that its tickets allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed: Option<Period>,
    pub detail: String,
    pub request: String,
}

/// From one time to another.
pub type Period = (WallTime, WallTime);

impl Deed {
    /// An entry that is about no stream.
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

    fn is_stored_viewing(&self) -> bool {
        self.action == Action::Viewed && self.detail.is_empty()
    }

    /// Whether `next`, which is the start or the progress of a viewing, goes on from this one.
    fn is_continued_by(&self, next: &Self) -> bool {
        let start = |period: Period| (period.0, period.0);
        let (own, other) = match self.range {
            Some(sent) => (Some(sent), next.range.or(next.allowed.map(start))),
            None => (self.allowed, next.range.or(next.allowed)),
        };
        own.zip(other).is_some_and(|(own, other)| {
            own.0 - ADJOINING <= other.1 && other.0 <= own.1 + ADJOINING
        })
    }
}

fn union(one: Option<Period>, other: Option<Period>) -> Option<Period> {
    one.into_iter()
        .chain(other)
        .reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))
}

/// Entries are stored and dropped by the hour.
pub fn hour_of(time: WallTime) -> u32 {
    (time.0.max(0) / HOUR_NANOS) as u32
}

/// The uses that were lately entered. Players ask again and again for what they have begun, so a
/// repeat makes no entry, and a viewing has one that grows with it.
#[derive(Debug, Default)]
pub struct Repeats {
    recent: HashMap<Doer, Vec<Recent>>,
    /// Those that have an entry which has grown since it was stored.
    growing: HashSet<Doer>,
    /// Grown entries that have made way for others.
    displaced: Vec<Deed>,
}

type Doer = (String, Action, Option<StreamName>, String);

#[derive(Debug)]
struct Recent {
    deed: Deed,
    /// When its viewing last went on.
    continued: WallTime,
    /// Since when it differs from what is stored.
    grown: Option<WallTime>,
}

impl Recent {
    fn is_within(&self, limit: Duration, now: WallTime) -> bool {
        (self.continued..self.continued + limit).contains(&now)
    }

    fn includes(&self, deed: &Deed) -> bool {
        union(self.deed.range, deed.range) == self.deed.range
            && self.deed.range.is_some() == deed.range.is_some()
    }

    /// Returns whether it has grown.
    fn extend(&mut self, next: &Deed) -> bool {
        let before = (self.deed.range, self.deed.allowed);
        self.deed.range = union(self.deed.range, next.range);
        self.deed.allowed = union(self.deed.allowed, next.allowed);
        let has_grown = before != (self.deed.range, self.deed.allowed);
        if has_grown {
            self.continued = next.time;
            self.grown.get_or_insert(next.time);
        }
        has_grown
    }
}

impl Repeats {
    /// Whether `deed` needs an entry of its own.
    pub fn is_news(&mut self, deed: &Deed) -> bool {
        if deed.action.book() == Book::Changes {
            return true;
        }
        if self.recent.len() >= MOST_REMEMBERED {
            self.displaced = self.take_grown(WallTime::MAX);
            self.recent.clear();
        }
        let doer = (
            deed.who.clone(),
            deed.action,
            deed.stream.clone(),
            deed.detail.clone(),
        );
        let entries = self.recent.entry(doer.clone()).or_default();
        let is_viewing = deed.is_stored_viewing();
        let is_same = |recent: &Recent| {
            recent.is_within(REPEAT, deed.time)
                && if is_viewing {
                    recent.deed.is_continued_by(deed)
                } else {
                    recent.includes(deed)
                }
        };
        let idlest = (0..entries.len()).min_by_key(|&at| entries[at].continued);
        let idlest = idlest.filter(|_| entries.len() >= MAX_VIEWINGS);
        let is_busy = |at: &usize| is_viewing && entries[*at].is_within(QUIET, deed.time);
        if let Some(at) = entries.iter().rposition(is_same).or(idlest.filter(is_busy)) {
            if is_viewing && entries[at].extend(deed) {
                self.growing.insert(doer);
            }
            return false;
        }
        let displaced = idlest.map(|at| entries.remove(at));
        self.displaced.extend(
            displaced
                .filter(|old| old.grown.is_some())
                .map(|old| old.deed),
        );
        entries.push(Recent {
            deed: deed.clone(),
            continued: deed.time,
            grown: None,
        });
        true
    }

    /// The entries that have grown, and are to be stored again by `now`.
    pub fn take_grown(&mut self, now: WallTime) -> Vec<Deed> {
        let mut due = std::mem::take(&mut self.displaced);
        self.growing.retain(|doer| {
            let entries = self
                .recent
                .get_mut(doer)
                .map_or(&mut [][..], |entries| entries);
            for recent in entries.iter_mut() {
                let is_quiet = !recent.is_within(QUIET, now);
                if recent
                    .grown
                    .take_if(|since| is_quiet || *since + AMEND_INTERVAL <= now)
                    .is_some()
                {
                    due.push(recent.deed.clone());
                }
            }
            entries.iter().any(|recent| recent.grown.is_some())
        });
        due
    }
}

/// An hour that is too old or over its book's limit, given how many entries each has. The retention
/// clock shows `now`, and `written` has its hour for those that were dated earlier by a wrong clock.
pub fn next_to_drop(
    hours: &BTreeMap<(Book, u32), u64>,
    written: &BTreeMap<(Book, u32), u32>,
    keep: Duration,
    now: WallTime,
) -> Option<(Book, u32)> {
    let really_written = |page: &(Book, u32)| written.get(page).copied().unwrap_or(page.1);
    [Book::Uses, Book::Changes].into_iter().find_map(|book| {
        let pages = || hours.range((book, 0)..=(book, u32::MAX));
        let oldest = pages().map(|(page, _)| *page).min_by_key(really_written)?;
        let hour = really_written(&oldest);
        let is_over = pages().map(|(_, count)| count).sum::<u64>() > MOST_ENTRIES;
        (hour < hour_of(now - keep) || is_over && hour < hour_of(now)).then_some(oldest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> WallTime {
        WallTime(0) + Duration::from_secs(seconds)
    }

    fn used(who: &str, action: Action, seconds: u64, range: Option<(u64, u64)>) -> Deed {
        Deed {
            stream: "door".parse().ok(),
            range: range.map(|(from, to)| (at(from), at(to))),
            ..Deed::new(at(seconds), who.into(), action, String::new())
        }
    }

    #[test]
    fn an_export_is_written_again_only_for_other_footage_another_token_or_much_later() {
        let mut repeats = Repeats::default();
        let mut is_news = |who, seconds, from, to| {
            repeats.is_news(&used(who, Action::Exported, seconds, Some((from, to))))
        };
        assert!(is_news("a", 0, 10, 20) && !is_news("a", 1, 12, 20));
        assert!(is_news("b", 2, 10, 20) && is_news("a", 3, 9, 20) && is_news("a", 700, 9, 20));
    }

    #[test]
    fn a_viewing_has_one_entry_with_what_was_sent_and_a_seek_has_another() {
        let mut repeats = Repeats::default();
        let start = |seconds, from| Deed {
            allowed: Some((at(from), at(3600))),
            ..used("a", Action::Viewed, seconds, None)
        };
        let sent = |seconds, from, to| used("a", Action::Viewed, seconds, Some((from, to)));
        assert!(repeats.is_news(&start(0, 100)));
        for second in 1..=5 {
            assert!(!repeats.is_news(&sent(second, 100, 100 + second)));
        }
        assert!(repeats.is_news(&start(6, 2000)) && !repeats.is_news(&sent(7, 2000, 2001)));
        let stored =
            |grown: Vec<Deed>| Vec::from_iter(grown.iter().map(|deed| (deed.time, deed.range)));
        assert_eq!(
            stored(repeats.take_grown(at(9))),
            [(at(0), Some((at(100), at(105))))]
        );
        assert_eq!(
            stored(repeats.take_grown(at(10))),
            [(at(6), Some((at(2000), at(2001))))]
        );
        assert_eq!(repeats.take_grown(WallTime::MAX), []);
    }

    #[test]
    fn any_number_of_viewers_with_one_token_make_few_entries() {
        let mut repeats = Repeats::default();
        let mut entries = 0;
        for second in 0..100 {
            for from in (0..100).map(|viewer| viewer * 1000) {
                let sent = used("a", Action::Viewed, second, Some((from, from + second)));
                entries += usize::from(repeats.is_news(&sent));
            }
        }
        assert!(entries < 200, "{entries}");
    }

    #[test]
    fn an_hour_that_a_wrong_clock_dated_is_aged_from_when_it_was_written() {
        let hours = BTreeMap::from([((Book::Changes, 1), 5)]);
        let written = BTreeMap::from([((Book::Changes, 1), 100)]);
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
            [None, Some((Book::Changes, 1))]
        );
    }

    #[test]
    fn viewing_pushes_out_only_viewing() {
        let (now, year) = (
            WallTime(100 * HOUR_NANOS),
            Duration::from_secs(365 * 86_400),
        );
        let mut hours = BTreeMap::from([
            ((Book::Changes, 1), 5),
            ((Book::Uses, 2), 5),
            ((Book::Uses, 100), MOST_ENTRIES + 1),
        ]);
        assert_eq!(
            next_to_drop(&hours, &BTreeMap::new(), year, now),
            Some((Book::Uses, 2))
        );
        hours.remove(&(Book::Uses, 2));
        assert_eq!(next_to_drop(&hours, &BTreeMap::new(), year, now), None);
        assert_eq!(
            next_to_drop(&hours, &BTreeMap::new(), Duration::from_secs(3600), now),
            Some((Book::Changes, 1))
        );
    }
}
