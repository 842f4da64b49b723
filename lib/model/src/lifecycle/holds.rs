//! Holds: the ranges of a stream that nothing deletes.
//!
//! A person's hold is one range. A scene's rule may hold hundreds of events a day for years, so
//! events that expire at about the same time share one hold, which lists them as its parts.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{HoldId, WallTime};

/// Maximum distance between a frame's time and the time of the block that stores it.
pub(crate) const TIMESTAMP_MARGIN: Duration = Duration::from_secs(2);
/// Events share a hold if their expiries differ by less than their life divided by this.
const HOLDS_PER_LIFE: u32 = 30;
/// Past this many holds of events on a stream, a new event joins the one that expires nearest to
/// it.
const MAX_EVENT_HOLDS: usize = 256;
/// Past this many parts on a stream, the closest are joined, and the footage between them is held
/// too.
pub const MAX_PARTS: usize = 1 << 14;

/// Footage that nothing deletes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub id: HoldId,
    /// Start of the held range.
    pub from: WallTime,
    /// End of the held range.
    pub to: WallTime,
    /// The key frame that `from` needs is no earlier than this.
    pub key_frame: WallTime,
    /// The reason that was given for the hold.
    pub reason: String,
    /// When the hold was placed.
    pub placed: WallTime,
    /// When the hold ends, by the retention clock. Only the scheduler ends it.
    pub expires: Option<WallTime>,
    /// Whether the held footage is copied to the archive at once, even if that of other holds is
    /// not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub archives: bool,
    /// For a hold of events: the seconds to skip and then to hold, for each part in turn from
    /// `from` on. A person's hold has no parts, and holds its whole range.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<(u32, u32)>,
    /// Whether somebody other than an admin placed the hold, in which case an operator may release
    /// it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_operators: bool,
}

impl Hold {
    /// The most holds that people may place on one stream. Holds of events do not count.
    pub const MAX_PER_STREAM: usize = 256;
    /// Maximum length of a hold's reason, in characters.
    pub const MAX_REASON_CHARS: usize = 200;
    /// How far before a hold its key frame is assumed to be, when the real position is unknown.
    pub const DEFAULT_KEY_FRAME_LEAD: Duration = Duration::from_secs(60);

    /// Whether a scene's rule placed this hold for events, as opposed to a person.
    pub fn is_event_hold(&self) -> bool {
        !self.parts.is_empty()
    }

    /// The held ranges as people are shown them, in order.
    pub fn periods(&self) -> Vec<Range<WallTime>> {
        if !self.is_event_hold() {
            return Vec::from([self.from..self.to]);
        }
        let mut periods = Vec::with_capacity(self.parts.len());
        let mut end = self.from;
        for &(skipped, held) in &self.parts {
            let start = end + Duration::from_secs(skipped.into());
            end = start + Duration::from_secs(held.into());
            periods.push(start..end);
        }
        periods
    }

    /// The held ranges as they protect footage: from the key frame on, and with a margin.
    pub fn ranges(&self) -> impl Iterator<Item = Range<WallTime>> + use<> {
        let lead = self.from.since(self.key_frame) + TIMESTAMP_MARGIN;
        self.periods()
            .into_iter()
            .map(move |period| period.start - lead..period.end + TIMESTAMP_MARGIN)
    }

    /// A copy of the hold that takes fewer bytes to store. A hold of events becomes one range,
    /// which also holds the footage between them.
    pub fn coarsened(&self) -> Self {
        let mut coarse = self.clone();
        if self.is_event_hold() {
            coarse.set_periods(Vec::from([self.from..self.to]));
        }
        coarse
    }

    /// Makes this a hold of events with these periods, each widened to whole seconds.
    fn set_periods(&mut self, periods: Vec<Range<WallTime>>) {
        const SECOND: i64 = 1_000_000_000;
        let floor = |time: WallTime| WallTime(time.0.div_euclid(SECOND).saturating_mul(SECOND));
        let widen =
            |period: Range<WallTime>| floor(period.start)..floor(period.end.shifted(SECOND - 1));
        let periods = HeldRanges::new(periods.into_iter().map(widen)).0;
        let seconds = |time: Duration| u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
        self.from = periods.first().map_or(self.from, |first| first.start);
        self.key_frame = self.from;
        self.to = self.from;
        self.parts.clear();
        for period in periods {
            let skipped = seconds(period.start.since(self.to));
            self.parts
                .push((skipped, seconds(period.end.since(period.start))));
            self.to = period.end;
        }
    }
}

/// Adds the hold that an `event` asks for to a stream's `holds`, and returns the hold that now
/// includes the event. The event is held for at least as long as it asked, and at most a thirtieth
/// longer.
pub fn add_event(holds: &mut Vec<Hold>, mut event: Hold) -> Hold {
    let period = event.key_frame.min(event.from)..event.to;
    let id = match hold_to_join(holds, &event) {
        Some(position) => {
            let shared = &mut holds[position];
            let mut periods = shared.periods();
            periods.push(period);
            shared.set_periods(periods);
            shared.expires = shared
                .expires
                .zip(event.expires)
                .map(|(old, new)| old.max(new));
            shared.archives |= event.archives;
            shared.id
        }
        None => {
            event.set_periods(Vec::from([period]));
            holds.push(event);
            holds[holds.len() - 1].id
        }
    };
    limit_parts(holds);
    holds
        .iter()
        .rfind(|hold| hold.id == id)
        .cloned()
        .expect("no hold has been removed")
}

/// The index of the hold that `event` should be merged into, if any.
fn hold_to_join(holds: &[Hold], event: &Hold) -> Option<usize> {
    let expiry = |hold: &Hold| hold.expires.unwrap_or(WallTime::MAX);
    let distance = |hold: &Hold| expiry(hold).0.abs_diff(expiry(event).0);
    let window = expiry(event).since(event.placed) / HOLDS_PER_LIFE;
    let of_events = || {
        holds
            .iter()
            .enumerate()
            .filter(|(_, hold)| hold.is_event_hold())
    };
    let is_alike = |hold: &Hold| {
        hold.reason == event.reason
            && hold.archives == event.archives
            && event.placed <= hold.placed + window
            && u128::from(distance(hold)) <= window.as_nanos()
    };
    let is_crowded = of_events().count() >= MAX_EVENT_HOLDS;
    of_events()
        .filter(|(_, hold)| is_crowded || is_alike(hold))
        .min_by_key(|(_, hold)| distance(hold))
        .map(|(position, _)| position)
}

/// Joins the parts that are closest together, until the stream has no more than [`MAX_PARTS`].
fn limit_parts(holds: &mut [Hold]) {
    while holds.iter().map(|hold| hold.parts.len()).sum::<usize>() > MAX_PARTS {
        let gaps = holds.iter().enumerate().flat_map(|(position, hold)| {
            let later_parts = hold.parts.iter().enumerate().skip(1);
            later_parts.map(move |(part, &(skipped, _))| (skipped, position, part))
        });
        let Some((_, position, part)) = gaps.min() else {
            return;
        };
        let parts = &mut holds[position].parts;
        let (skipped, held) = parts.remove(part);
        let (_, previous_held) = &mut parts[part - 1];
        *previous_held = previous_held.saturating_add(skipped).saturating_add(held);
    }
}

/// Held ranges, sorted and joined, so that a span is looked up in logarithmic time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldRanges(Vec<Range<WallTime>>);

impl HeldRanges {
    pub fn new(ranges: impl IntoIterator<Item = Range<WallTime>>) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let joins = next.start <= last.end;
            if joins {
                last.end = last.end.max(next.end);
            }
            joins
        });
        Self(ranges)
    }

    /// Whether any held range overlaps or touches `span`.
    pub fn touches(&self, span: &Range<WallTime>) -> bool {
        let first = self.0.partition_point(|held| held.end < span.start);
        self.0.get(first).is_some_and(|held| held.start <= span.end)
    }

    /// How much of `span` is held.
    pub fn length_within(&self, span: &Range<WallTime>) -> Duration {
        let overlap =
            |held: &Range<WallTime>| held.end.min(span.end).since(held.start.max(span.start));
        self.0.iter().map(overlap).sum()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    const DAY: u64 = 86_400;

    pub fn at(seconds: u64) -> WallTime {
        WallTime(0) + Duration::from_secs(seconds)
    }

    pub fn hold(from: u64, to: u64) -> Hold {
        Hold {
            id: HoldId(from),
            from: at(from),
            to: at(to),
            key_frame: at(from) - Duration::from_secs(8),
            reason: String::new(),
            placed: at(to),
            expires: None,
            archives: false,
            parts: Vec::new(),
            is_operators: false,
        }
    }

    fn event(from: u64, life: u64) -> Hold {
        Hold {
            expires: Some(at(from + 10 + life)),
            ..hold(from, from + 10)
        }
    }

    fn held(holds: &[Hold]) -> HeldRanges {
        HeldRanges::new(holds.iter().flat_map(Hold::ranges))
    }

    #[test]
    fn a_rule_holds_every_event_for_years_in_few_holds_and_not_the_footage_between() {
        let life = 30 * DAY;
        let mut holds = Vec::<Hold>::new();
        let times: Vec<_> = (1000..3 * 365 * DAY).step_by(1800).collect();
        for &time in &times {
            holds.retain(|hold| hold.expires > Some(at(time)));
            let shared = add_event(&mut holds, event(time, life));
            assert!(shared.expires >= Some(at(time + 10 + life)));
            assert!(holds.len() <= 32);
        }
        let held = held(&holds);
        let now = times[times.len() - 1];
        for time in times {
            let is_held = held.touches(&(at(time)..at(time + 1)));
            assert!(
                is_held || time + life < now,
                "the event at {time} ended early"
            );
            assert!(
                !is_held || now < time + life + 2 * DAY,
                "the event at {time} ended late"
            );
            assert!(!held.touches(&(at(time + 20)..at(time + 1780))));
        }
    }

    #[test]
    fn past_the_limits_more_is_held_and_never_less() {
        let mut holds = vec![hold(1, 2)];
        for number in 1..=300 {
            add_event(
                &mut holds,
                Hold {
                    reason: number.to_string(),
                    ..event(number * 100, DAY)
                },
            );
        }
        assert_eq!(holds.len(), 1 + MAX_EVENT_HOLDS);
        assert_eq!(holds[0], hold(1, 2), "no event joins a person's hold");

        let starts = (0..MAX_PARTS as u64 + 50).map(|part| DAY + part * 100 + part % 7);
        holds[1].set_periods(
            starts
                .clone()
                .map(|start| at(start)..at(start + 10))
                .collect(),
        );
        let before = held(&holds);
        add_event(&mut holds, event(50_000, DAY));
        assert_eq!(
            holds.iter().map(|hold| hold.parts.len()).sum::<usize>(),
            MAX_PARTS
        );
        let after = held(&holds);
        assert!(
            before
                .0
                .iter()
                .all(|old| after.touches(&(old.start..old.start)))
        );
        assert!(
            before
                .0
                .iter()
                .all(|old| after.touches(&(old.end..old.end)))
        );
        assert!(
            serde_json::to_string(&holds).unwrap().len() < 400_000,
            "a disk stores no more"
        );
    }
}
