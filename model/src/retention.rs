//! What is kept of a stream, and what goes when a disk is full.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::show_duration;
use crate::{BytesPerSecond, HoldId, Invalid, Redundancy, StreamId, StreamName, WallTime};

/// Holds are warned of once they have this much of a disk.
pub const CROWDED: f64 = 0.5;
/// The part of a disk that footage staged from the archive may have.
pub const STAGED: f64 = 1.0 / 16.0;
/// Frames are stored this far from where their time says, at most.
const MARGIN: Duration = Duration::from_secs(2);

/// A range that nothing deletes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub id: HoldId,
    pub from: WallTime,
    pub to: WallTime,
    /// The key frame that `from` needs is no earlier than this.
    pub key_frame: WallTime,
    pub reason: String,
    pub placed: WallTime,
    /// Only the scheduler ends it, so a disk with a wrong clock cannot.
    pub expires: Option<WallTime>,
    /// It is copied to the archive at once, even if other holds are not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub archives: bool,
}

impl Hold {
    pub const MOST: usize = 256;
    pub const LONGEST_REASON: usize = 200;
    /// How far back the key frame is taken to be, for footage that is yet to come.
    pub const USUAL_LEAD: Duration = Duration::from_secs(60);

    pub fn range(&self) -> Range<WallTime> {
        self.key_frame.min(self.from) - MARGIN..self.to + MARGIN
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Retention {
    pub keep_seconds: Option<u64>,
    /// On all disks together, with copies and parity, and without what is held.
    pub keep_bytes: Option<u64>,
    pub minimum_seconds: Option<u64>,
    pub archive_after_seconds: Option<u64>,
    pub archives_holds: bool,
    pub archive_keep_seconds: Option<u64>,
    pub holds: Vec<Hold>,
}

/// How readily footage gives way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A copy of what the archive has.
    Staged,
    Ordinary,
    /// Within its stream's minimum. It goes only if recording would otherwise stop.
    Promised,
    Held,
}

fn ago(now: WallTime, seconds: Option<u64>) -> WallTime {
    seconds.map_or(WallTime::MIN, |seconds| now - Duration::from_secs(seconds))
}

impl Retention {
    pub fn check(&self) -> Result<(), Invalid> {
        let show = |seconds| show_duration(Duration::from_secs(seconds));
        if let Some((keep, minimum)) = self.keep_seconds.zip(self.minimum_seconds)
            && keep < minimum
        {
            let (keep, minimum) = (show(keep), show(minimum));
            return Err(Invalid(format!(
                "--keep {keep} is shorter than --keep-min {minimum}; change one of them"
            )));
        }
        if let Some((keep, after)) = self.archive_keep_seconds.zip(self.archive_after_seconds)
            && keep <= after
        {
            let (keep, after) = (show(keep), show(after));
            return Err(Invalid(format!(
                "--archive-keep {keep} would end before --archive-after {after} begins; change one of them"
            )));
        }
        Ok(())
    }

    pub fn held(&self) -> impl Iterator<Item = Range<WallTime>> {
        self.holds.iter().map(Hold::range)
    }

    /// What is copied to the archive at once.
    pub fn held_for_archive(&self) -> impl Iterator<Item = Range<WallTime>> {
        self.holds.iter().filter(|hold| self.archives_holds || hold.archives).map(Hold::range)
    }

    pub fn uses_archive(&self) -> bool {
        self.archive_after_seconds.is_some()
            || self.archives_holds
            || self.held_for_archive().next().is_some()
    }

    /// Whether ordinary footage may go early, as it is within one of the `quiet` periods.
    pub fn is_quiet(
        &self,
        span: &Range<WallTime>,
        quiet: &[Range<WallTime>],
        archived: WallTime,
    ) -> bool {
        let is_within = |quiet: &Range<WallTime>| {
            quiet.start <= span.start - MARGIN && span.end + MARGIN <= quiet.end
        };
        (self.archive_after_seconds.is_none() || span.end <= archived)
            && quiet.iter().any(is_within)
    }

    /// Of footage that is in the place where it was recorded.
    pub fn standing(&self, span: &Range<WallTime>, now: WallTime) -> Standing {
        match () {
            () if self.held().any(|held| held.start <= span.end && span.start <= held.end) => {
                Standing::Held
            }
            () if self.minimum_seconds.is_some() && ago(now, self.minimum_seconds) < span.end => {
                Standing::Promised
            }
            () => Standing::Ordinary,
        }
    }

    /// Ordinary footage that ends by then leaves the disks. `oversize` is the same for its limit on
    /// size, and all before `archived` has a verified copy.
    pub fn expired(&self, now: WallTime, oversize: WallTime, archived: WallTime) -> WallTime {
        let expired = ago(now, self.keep_seconds).max(oversize);
        if self.archive_after_seconds.is_some() { expired.min(archived) } else { expired }
    }

    pub fn archive_expired(&self, now: WallTime) -> WallTime {
        ago(now, self.archive_keep_seconds)
    }
}

/// All that the disks and the archive are told of a stream: enough to list it in a new catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub stream: StreamId,
    /// The highest counts.
    pub revision: u64,
    pub name: StreamName,
    pub is_clip: bool,
    /// Without its password, as disks get lost and stolen.
    pub camera_url: Option<String>,
    pub rate: BytesPerSecond,
    pub redundancy: Option<Redundancy>,
    pub retention: Retention,
}

/// The extent that a full disk gives up. Each comes with when it was last written or, for the
/// `coldest` staged one, used.
pub fn first_to_go<T: Copy>(
    by_age: impl Iterator<Item = (T, u64, Standing)>,
    coldest: Option<(T, u64)>,
) -> Option<(T, Standing)> {
    let (staged, mut promised) = (coldest.map(|(id, _)| (id, Standing::Staged)), None);
    for (id, written, standing) in by_age {
        match standing {
            Standing::Ordinary if coldest.is_some_and(|(_, used)| used <= written) => break,
            Standing::Ordinary => return Some((id, standing)),
            Standing::Promised => promised = promised.or(Some((id, standing))),
            Standing::Staged | Standing::Held => {}
        }
    }
    staged.or(promised)
}

/// What one disk has of a stream, apart from what is held or staged.
#[derive(Clone, Debug, Default)]
pub struct Share {
    /// Of the stream's rules, by which the disk added it up.
    pub revision: u64,
    pub bytes: u64,
    /// When each of its first few extents that may go ends, and its size, in order.
    pub oldest: Vec<(WallTime, u64)>,
}

/// Up to when a stream must be deleted on every disk, to come nearer to `limit` bytes. It never goes
/// beyond what all the disks have listed, so it takes no more than it must. Nothing can be said until all
/// have gone by `revision`, as one that knew of no limit has listed nothing, and of no hold too much.
pub fn oversize<'a>(
    shares: impl Iterator<Item = &'a Share> + Clone,
    limit: u64,
    revision: u64,
) -> Option<WallTime> {
    if shares.clone().any(|share| share.bytes > 0 && share.revision < revision) {
        return None;
    }
    let mut left: u64 = shares.clone().map(|share| share.bytes).sum();
    let has_more =
        |share: &&Share| share.oldest.iter().map(|each| each.1).sum::<u64>() < share.bytes;
    let known = shares
        .clone()
        .filter(has_more)
        .filter_map(|share| share.oldest.last())
        .map(|last| last.0)
        .min();
    let mut oldest: Vec<_> = shares.flat_map(|share| &share.oldest).collect();
    oldest.sort_unstable();
    let mut until = WallTime::MIN;
    for &(end, bytes) in oldest {
        if left <= limit || known.is_some_and(|known| known < end) {
            break;
        }
        (until, left) = (end, left.saturating_sub(bytes));
    }
    Some(until)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::Standing::*;
    use super::*;

    pub fn at(seconds: u64) -> WallTime {
        WallTime(0) + Duration::from_secs(seconds)
    }

    pub fn hold(from: u64, to: u64) -> Hold {
        let (from, to) = (at(from), at(to));
        Hold {
            id: HoldId(1),
            from,
            to,
            key_frame: from - Duration::from_secs(8),
            reason: String::new(),
            placed: to,
            expires: None,
            archives: false,
        }
    }

    #[test]
    fn a_hold_reaches_back_to_its_key_frame_and_a_minimum_from_now() {
        let retention = Retention {
            minimum_seconds: Some(100),
            holds: vec![hold(50, 60)],
            ..Default::default()
        };
        let standings = [(0, 39), (0, 41), (61, 70), (63, 900), (63, 901)]
            .map(|(from, to)| retention.standing(&(at(from)..at(to)), at(1000)));
        assert_eq!(standings, [Ordinary, Held, Held, Ordinary, Promised]);
    }

    #[test]
    fn what_waits_for_the_archive_does_not_expire() {
        let mut retention = Retention { keep_seconds: Some(100), ..Default::default() };
        assert_eq!(retention.expired(at(1000), WallTime::MIN, WallTime::MIN), at(900));
        assert_eq!(retention.expired(at(1000), at(950), WallTime::MIN), at(950));
        retention.archive_after_seconds = Some(10);
        assert_eq!(retention.expired(at(1000), at(950), at(300)), at(300));
    }

    #[test]
    fn a_full_disk_gives_up_promises_last_and_holds_never() {
        let all = [('h', 1, Held), ('p', 2, Promised), ('o', 5, Ordinary)];
        let first = |count: usize, coldest| {
            first_to_go(all[..count].iter().copied(), coldest).map(|first| first.0)
        };
        assert_eq!(
            [first(3, None), first(3, Some(('s', 4))), first(3, Some(('s', 6)))],
            ['o', 's', 'o'].map(Some)
        );
        assert_eq!(
            [first(2, Some(('s', 6))), first(2, None), first(1, None)],
            [Some('s'), Some('p'), None]
        );
    }

    #[test]
    fn a_limit_on_size_takes_the_oldest_of_all_disks_and_no_more() {
        let share = |bytes, ends: &[u64]| Share {
            revision: 1,
            bytes,
            oldest: ends.iter().map(|&end| (at(end), 10)).collect(),
        };
        let shares = [share(100, &[1, 3, 5]), share(100, &[2, 9, 12])];
        assert_eq!(
            [200, 199, 175, 0].map(|limit| oversize(shares.iter(), limit, 1)),
            [WallTime::MIN, at(1), at(3), at(5)].map(Some)
        );
        let unaware = [share(100, &[1, 3, 5]), Share { revision: 0, ..share(100, &[]) }];
        assert_eq!(oversize(unaware.iter(), 190, 1), None);
    }
}
