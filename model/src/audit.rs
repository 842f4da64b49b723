//! The audit log's entries: which are worth writing, and how long they stay.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{StreamName, WallTime};

/// Using the same footage again within this time makes no new entry.
const REPEAT: Duration = Duration::from_secs(600);
const MOST_REMEMBERED: usize = 1 << 16;
/// In each book.
pub const MOST_ENTRIES: u64 = 250_000;
const HOUR_NANOS: i64 = 3_600_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Viewed,
    Exported,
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
            Self::Viewed | Self::Exported | Self::Recorded | Self::Signed | Self::Flagged => {
                Book::Uses
            }
            _ => Book::Changes,
        }
    }

    pub fn word(self) -> String {
        let shown = if self == Self::Flagged { Self::Held } else { self };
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
    /// Of the footage.
    pub range: Option<(WallTime, WallTime)>,
    pub detail: String,
    pub request: String,
}

/// Entries are stored and dropped by the hour.
pub fn hour_of(time: WallTime) -> u32 {
    (time.0.max(0) / HOUR_NANOS) as u32
}

/// Players ask again and again for what they have begun, and the first time says it all.
#[derive(Debug, Default)]
pub struct Repeats(HashMap<Doer, Deed>);

type Doer = (String, Action, Option<StreamName>, String);

impl Repeats {
    pub fn is_news(&mut self, deed: &Deed) -> bool {
        if deed.action.book() == Book::Changes {
            return true;
        }
        let doer = (deed.who.clone(), deed.action, deed.stream.clone(), deed.detail.clone());
        let is_recent = |last: &Deed| (last.time..last.time + REPEAT).contains(&deed.time);
        let includes = |last: &Deed| match (last.range, deed.range) {
            (Some(last), Some(new)) => last.0 <= new.0 && new.1 <= last.1,
            (last, new) => last == new,
        };
        if self.0.get(&doer).is_some_and(|last| is_recent(last) && includes(last)) {
            return false;
        }
        if self.0.len() >= MOST_REMEMBERED {
            self.0.clear();
        }
        self.0.insert(doer, deed.clone());
        true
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

    #[test]
    fn a_viewing_is_written_again_only_for_other_footage_another_viewer_or_much_later() {
        let mut repeats = Repeats::default();
        let mut is_news = |who: &str, seconds, from, to| {
            repeats.is_news(&Deed {
                time: WallTime(0) + Duration::from_secs(seconds),
                who: who.into(),
                action: Action::Viewed,
                stream: "door".parse().ok(),
                range: Some((WallTime(from), WallTime(to))),
                detail: String::new(),
                request: String::new(),
            })
        };
        assert!(is_news("a", 0, 10, 20) && !is_news("a", 1, 12, 20));
        assert!(is_news("b", 2, 10, 20) && is_news("a", 3, 9, 20) && is_news("a", 700, 9, 20));
    }

    #[test]
    fn an_hour_that_a_wrong_clock_dated_is_aged_from_when_it_was_written() {
        let hours = BTreeMap::from([((Book::Changes, 1), 5)]);
        let written = BTreeMap::from([((Book::Changes, 1), 100)]);
        let dropped = |hour| {
            next_to_drop(&hours, &written, Duration::from_secs(7200), WallTime(hour * HOUR_NANOS))
        };
        assert_eq!([dropped(102), dropped(103)], [None, Some((Book::Changes, 1))]);
    }

    #[test]
    fn viewing_pushes_out_only_viewing() {
        let (now, year) = (WallTime(100 * HOUR_NANOS), Duration::from_secs(365 * 86_400));
        let mut hours = BTreeMap::from([
            ((Book::Changes, 1), 5),
            ((Book::Uses, 2), 5),
            ((Book::Uses, 100), MOST_ENTRIES + 1),
        ]);
        assert_eq!(next_to_drop(&hours, &BTreeMap::new(), year, now), Some((Book::Uses, 2)));
        hours.remove(&(Book::Uses, 2));
        assert_eq!(next_to_drop(&hours, &BTreeMap::new(), year, now), None);
        assert_eq!(
            next_to_drop(&hours, &BTreeMap::new(), Duration::from_secs(3600), now),
            Some((Book::Changes, 1))
        );
    }
}
