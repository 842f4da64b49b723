//! The one place that decides whether footage may be deleted, and why.
//!
//! The last copy of a block goes for one of four reasons only: its stream's own retention, a
//! person's command, room for live recording at its admitted rate, or a scene's `quiet` rule. So it
//! never goes for a second copy, a cache, another source's excess or an index, nor for an import
//! that nobody has confirmed. Whatever deletes needs a [`Deletion`], and only [`decide`] makes one.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::lifecycle::holds::{HeldRanges, TIMESTAMP_MARGIN};
use crate::lifecycle::retention::Retention;
use crate::lifecycle::retention_clock::CLOCK_TOLERANCE;
use crate::{TakeId, WallTime};

/// Staged footage that nobody has read for this long leaves the disks.
const STAGED_IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Why footage was deleted. The numbers are stored on the disks, and so never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DeletionReason {
    /// The footage was older than its stream's `--keep`.
    Keep = 1,
    /// The stream was larger than its `--keep-size`.
    KeepSize = 2,
    /// The footage had no event, and its scene has a `quiet` rule.
    Quiet = 3,
    /// The footage was the oldest on a full disk, and live recording needed space.
    Room = 4,
    /// The stream had stored more than its admitted rate allows.
    Excess = 5,
    /// The footage was within its stream's minimum, but recording would otherwise have stopped.
    Minimum = 6,
    /// A person gave the footage up for an import.
    Import = 7,
    /// A person gave the footage up for the copies that a repair or a move makes.
    Repair = 8,
    /// The footage was older than its stream's `--archive-keep`.
    ArchiveKeep = 9,
    /// A person removed the stream.
    Erased = 10,
    /// The footage was a copy of footage that stays elsewhere.
    SpareCopy = 11,
}

impl DeletionReason {
    const ALL: [Self; 11] = [
        Self::Keep,
        Self::KeepSize,
        Self::Quiet,
        Self::Room,
        Self::Excess,
        Self::Minimum,
        Self::Import,
        Self::Repair,
        Self::ArchiveKeep,
        Self::Erased,
        Self::SpareCopy,
    ];

    /// The number that the disks store for the reason.
    pub fn code(self) -> u32 {
        self as u32
    }

    pub fn from_code(code: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.code() == code)
    }

    /// The reason that has this name in JSON and metrics.
    pub fn from_name(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.as_str() == word)
    }

    /// The reason's name in JSON and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Keep => "keep",
            Self::KeepSize => "keep-size",
            Self::Quiet => "quiet",
            Self::Room => "room",
            Self::Excess => "excess",
            Self::Minimum => "minimum",
            Self::Import => "import",
            Self::Repair => "repair",
            Self::ArchiveKeep => "archive-keep",
            Self::Erased => "erased",
            Self::SpareCopy => "spare-copy",
        }
    }

    /// The reason as it follows the word "deleted" in a sentence.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::Keep => "as it was past its time",
            Self::KeepSize => "as the stream was over its limit on size",
            Self::Quiet => "as nothing happened in it",
            Self::Room => "to make room for recording",
            Self::Excess => "as the stream had stored more than its rate allows",
            Self::Minimum => "within its minimum, so that recording could go on",
            Self::Import => "to make room for an import that was confirmed",
            Self::Repair => "to make room for a repair that was confirmed",
            Self::ArchiveKeep => "from the archive, as it was past its time there",
            Self::Erased => "as the stream was removed",
            Self::SpareCopy => "as it is stored elsewhere",
        }
    }

    /// Whether a working site deletes for this reason all day. Other reasons go in the audit log.
    pub fn is_routine(self) -> bool {
        !matches!(
            self,
            Self::Excess | Self::Minimum | Self::Import | Self::Repair
        )
    }

    /// Whether the deletion counts in the stream's deletion record. A spare copy loses no footage,
    /// and an erased stream has no record left.
    pub fn is_recorded(self) -> bool {
        !matches!(self, Self::SpareCopy | Self::Erased)
    }
}

/// The permission to delete one piece of footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deletion(DeletionReason);

impl Deletion {
    pub fn reason(self) -> DeletionReason {
        self.0
    }
}

/// How well footage is protected from eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionClass {
    /// The footage may be evicted when space is needed.
    Ordinary,
    /// The footage is within its stream's minimum.
    Guaranteed,
    /// A hold protects the footage.
    Held,
}

/// A stream's retention, in the form in which it is looked up for each piece of footage.
#[derive(Clone, Debug, Default)]
pub struct DeletionPolicy {
    held: HeldRanges,
    /// Nanoseconds to add to the dates of each take that was recorded under a wrong clock.
    offsets: HashMap<TakeId, i64>,
    keep: Option<Duration>,
    minimum: Option<Duration>,
    archive_keep: Option<Duration>,
    /// Whether footage must be archived before it expires from the disks.
    waits_for_archive: bool,
}

impl DeletionPolicy {
    pub fn new(retention: &Retention) -> Self {
        let corrections = retention.corrections.iter();
        Self {
            held: HeldRanges::new(retention.held()),
            offsets: corrections
                .map(|correction| (correction.take, correction.offset()))
                .collect(),
            keep: retention.keep_seconds.map(Duration::from_secs),
            minimum: retention.minimum_seconds.map(Duration::from_secs),
            archive_keep: retention.archive_keep_seconds.map(Duration::from_secs),
            waits_for_archive: retention.archive_after_seconds.is_some(),
        }
    }

    /// When footage of `take` that is dated `date` was really recorded, by the retention clock.
    pub fn recorded_at(&self, take: TakeId, date: WallTime) -> WallTime {
        date.shifted(self.offsets.get(&take).copied().unwrap_or(0))
    }

    /// How well a `span` of `take` is protected, while the retention clock shows `now`.
    pub fn eviction_class(
        &self,
        take: TakeId,
        span: &Range<WallTime>,
        now: WallTime,
    ) -> EvictionClass {
        if self.held.touches(span) {
            EvictionClass::Held
        } else if self
            .minimum
            .is_some_and(|minimum| now - minimum < self.recorded_at(take, span.end))
        {
            EvictionClass::Guaranteed
        } else {
            EvictionClass::Ordinary
        }
    }
}

/// A piece of footage that could be deleted: an extent of a disk, or an object of the archive.
#[derive(Clone, Debug)]
pub struct DeletionCandidate<'a> {
    pub policy: &'a DeletionPolicy,
    pub take: TakeId,
    /// The footage's first and last dates, by its recorder's clock.
    pub span: Range<WallTime>,
    /// When the footage was last read, if it is a copy staged from the archive.
    pub staged_use: Option<WallTime>,
    /// When the footage was last added to, by the retention clock, if that is known.
    pub stored: Option<WallTime>,
}

impl DeletionCandidate<'_> {
    /// How well the footage is protected. Footage that is dated in the future is aged from when it
    /// was stored, or its source could keep it within its minimum for as long as it liked.
    pub fn eviction_class(&self, now: WallTime) -> EvictionClass {
        let is_ahead = now < self.policy.recorded_at(self.take, self.span.end);
        let is_past_minimum = |(stored, minimum): (WallTime, Duration)| stored <= now - minimum;
        let has_outlived = self
            .stored
            .zip(self.policy.minimum)
            .is_some_and(is_past_minimum);
        match self.policy.eviction_class(self.take, &self.span, now) {
            EvictionClass::Guaranteed if is_ahead && has_outlived => EvictionClass::Ordinary,
            standing => standing,
        }
    }
}

/// The limits on a stream's footage that the scheduler works out, since no single disk can.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExpiryLimits {
    /// Footage recorded up to this time is over the stream's limit on size.
    pub oversize: WallTime,
    /// Footage dated up to this time has a verified copy in the archive.
    pub archived: WallTime,
    /// Footage within these periods had no event, and is wanted no longer.
    pub quiet: Vec<Range<WallTime>>,
    /// Whether the stream's recorder is out of touch, and so may have begun a take under a wrong
    /// clock.
    pub dates_uncertain: bool,
}

impl Default for ExpiryLimits {
    fn default() -> Self {
        Self {
            oversize: WallTime::MIN,
            archived: WallTime::MIN,
            quiet: Vec::new(),
            dates_uncertain: false,
        }
    }
}

/// What wants room on a full disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claimant {
    /// Live recording at its admitted rate.
    Live,
    /// Live recording that would stop without this footage's room.
    LiveOrStop,
    /// Live recording, where this footage's own stream has stored more than its rate allows.
    LiveFromDebtor,
    /// An import whose cost a person has seen and confirmed.
    ConfirmedImport,
    /// A repair or a move whose cost a person has seen and confirmed.
    ConfirmedRepair,
    /// Any other import or repair, staging, the catalog's copies, or the disk's own table.
    Other,
}

/// What prompts the question whether footage may be deleted.
#[derive(Clone, Copy, Debug)]
pub enum DeletionTrigger<'a> {
    /// A disk is checking a stream for footage that the stream's own rules no longer keep.
    Expiry(&'a ExpiryLimits),
    /// The archive is checking for footage that is older than `--archive-keep`.
    ArchiveExpiry,
    /// A full disk needs space for this claimant.
    Room(Claimant),
    /// Another disk has deleted its fragments of the same blocks for room, with this reason.
    DeletedElsewhere(DeletionReason),
    /// The disks on which the footage belongs have all of it, durably.
    Moved,
    /// A person has removed the stream, which the scheduler allows only while it has no hold.
    Erasure,
}

/// Whether `footage` may be deleted on this `trigger`, while the retention clock shows `now`.
pub fn decide(
    footage: &DeletionCandidate,
    trigger: DeletionTrigger,
    now: WallTime,
) -> Option<Deletion> {
    let DeletionCandidate {
        policy,
        take,
        span,
        staged_use,
        ..
    } = footage;
    let standing = footage.eviction_class(now);
    let mut recorded = policy.recorded_at(*take, span.end);
    if let DeletionTrigger::Expiry(ExpiryLimits {
        dates_uncertain: true,
        ..
    }) = trigger
        && let Some(stored) = footage
            .stored
            .filter(|&stored| recorded + CLOCK_TOLERANCE < stored)
    {
        recorded = stored;
    }
    let is_older_than =
        |limit: Option<Duration>| limit.is_some_and(|limit| recorded <= now - limit);
    let has_left_archive = standing != EvictionClass::Held && is_older_than(policy.archive_keep);

    let reason = match (trigger, staged_use, standing) {
        (DeletionTrigger::Erasure, ..) => DeletionReason::Erased,
        (DeletionTrigger::Moved, ..) => DeletionReason::SpareCopy,
        (DeletionTrigger::ArchiveExpiry, ..) if has_left_archive => DeletionReason::ArchiveKeep,
        (DeletionTrigger::ArchiveExpiry, ..) => return None,

        (DeletionTrigger::Room(_), Some(_), _) => DeletionReason::SpareCopy,
        (DeletionTrigger::Expiry(_), Some(used), _)
            if has_left_archive || *used + STAGED_IDLE_TIMEOUT < now =>
        {
            DeletionReason::SpareCopy
        }
        (_, Some(_), _) | (_, _, EvictionClass::Held) => return None,

        (DeletionTrigger::Room(Claimant::LiveFromDebtor), ..) => DeletionReason::Excess,
        (DeletionTrigger::Room(Claimant::LiveOrStop), _, EvictionClass::Guaranteed) => {
            DeletionReason::Minimum
        }
        (_, _, EvictionClass::Guaranteed) | (DeletionTrigger::Room(Claimant::Other), ..) => {
            return None;
        }

        (DeletionTrigger::Room(Claimant::Live | Claimant::LiveOrStop), ..) => DeletionReason::Room,
        (DeletionTrigger::Room(Claimant::ConfirmedImport), ..) => DeletionReason::Import,
        (DeletionTrigger::Room(Claimant::ConfirmedRepair), ..) => DeletionReason::Repair,
        (DeletionTrigger::DeletedElsewhere(reason), ..) => reason,

        (DeletionTrigger::Expiry(limits), ..)
            if policy.waits_for_archive && limits.archived < span.end =>
        {
            return None;
        }
        (DeletionTrigger::Expiry(_), ..) if is_older_than(policy.keep) => DeletionReason::Keep,
        (DeletionTrigger::Expiry(limits), ..) if recorded <= limits.oversize => {
            DeletionReason::KeepSize
        }
        // The analytics go by dates, so to them footage that is dated too early looks older than it
        // is.
        (DeletionTrigger::Expiry(limits), ..)
            if recorded <= span.end && is_within(span, &limits.quiet) =>
        {
            DeletionReason::Quiet
        }
        (DeletionTrigger::Expiry(_), ..) => return None,
    };
    Some(Deletion(reason))
}

/// Whether `span`, with a margin at each end, lies inside one of `periods`.
fn is_within(span: &Range<WallTime>, periods: &[Range<WallTime>]) -> bool {
    periods.iter().any(|period| {
        period.start <= span.start - TIMESTAMP_MARGIN && span.end + TIMESTAMP_MARGIN <= period.end
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::holds::tests::{at, hold};
    use crate::lifecycle::retention_clock::RetentionClock;

    const TAKE: TakeId = TakeId(1);
    const NOW: u64 = 100_000;

    fn reason(
        retention: &Retention,
        from: u64,
        to: u64,
        trigger: DeletionTrigger,
    ) -> Option<DeletionReason> {
        let policy = DeletionPolicy::new(retention);
        let footage = DeletionCandidate {
            policy: &policy,
            take: TAKE,
            span: at(from)..at(to),
            staged_use: None,
            stored: None,
        };
        decide(&footage, trigger, at(NOW)).map(Deletion::reason)
    }

    fn keeping(seconds: u64) -> Retention {
        Retention {
            keep_seconds: Some(seconds),
            ..Default::default()
        }
    }

    #[test]
    fn only_live_recording_and_what_a_person_confirmed_may_take_room() {
        let retention = Retention {
            minimum_seconds: Some(100),
            holds: vec![hold(50, 60)],
            ..keeping(1000)
        };
        let expected = [
            (Claimant::Live, Some(DeletionReason::Room), None),
            (
                Claimant::LiveOrStop,
                Some(DeletionReason::Room),
                Some(DeletionReason::Minimum),
            ),
            (
                Claimant::LiveFromDebtor,
                Some(DeletionReason::Excess),
                Some(DeletionReason::Excess),
            ),
            (
                Claimant::ConfirmedImport,
                Some(DeletionReason::Import),
                None,
            ),
            (
                Claimant::ConfirmedRepair,
                Some(DeletionReason::Repair),
                None,
            ),
            (Claimant::Other, None, None),
        ];
        for (claimant, ordinary, promised) in expected {
            let trigger = DeletionTrigger::Room(claimant);
            assert_eq!(
                reason(&retention, 63, NOW - 100, trigger),
                ordinary,
                "{claimant:?}"
            );
            assert_eq!(
                reason(&retention, 63, NOW - 99, trigger),
                promised,
                "{claimant:?}"
            );
            assert_eq!(reason(&retention, 61, 70, trigger), None, "{claimant:?}");
        }
    }

    #[test]
    fn a_hold_reaches_back_to_its_key_frame_and_outlasts_every_limit() {
        let retention = Retention {
            holds: vec![hold(50, 60)],
            archive_keep_seconds: Some(1),
            ..keeping(1)
        };
        let limits = ExpiryLimits {
            oversize: WallTime::MAX,
            ..Default::default()
        };
        for trigger in [
            DeletionTrigger::Expiry(&limits),
            DeletionTrigger::ArchiveExpiry,
            DeletionTrigger::DeletedElsewhere(DeletionReason::Room),
        ] {
            assert!(reason(&retention, 0, 39, trigger).is_some());
            assert_eq!(reason(&retention, 0, 41, trigger), None);
        }
    }

    #[test]
    fn each_limit_has_its_reason_and_what_waits_for_the_archive_stays() {
        let mut retention = keeping(NOW - 100);
        let limits = ExpiryLimits {
            oversize: at(200),
            archived: at(90),
            quiet: Vec::from([at(300)..at(400)]),
            dates_uncertain: false,
        };
        let reasons = |retention: &Retention| {
            [(0, 90), (0, 100), (0, 200), (302, 398), (301, 398)]
                .map(|(from, to)| reason(retention, from, to, DeletionTrigger::Expiry(&limits)))
        };
        let keep = Some(DeletionReason::Keep);
        assert_eq!(
            reasons(&retention),
            [
                keep,
                keep,
                Some(DeletionReason::KeepSize),
                Some(DeletionReason::Quiet),
                None
            ]
        );
        retention.archive_after_seconds = Some(10);
        assert_eq!(reasons(&retention), [keep, None, None, None, None]);
    }

    #[test]
    fn footage_is_aged_from_when_it_was_really_recorded() {
        let limits = ExpiryLimits {
            quiet: Vec::from([WallTime::MIN..WallTime::MAX]),
            ..Default::default()
        };
        let dated = |date: u64, recorded: u64| {
            let clock = RetentionClock::new(at(recorded));
            let corrections = Vec::from_iter(clock.correct(TAKE, at(date), at(recorded)));
            reason(
                &Retention {
                    corrections,
                    ..keeping(1000)
                },
                date - 8,
                date,
                DeletionTrigger::Expiry(&limits),
            )
        };
        assert_eq!(dated(10, NOW - 999), None);
        assert_eq!(dated(10, NOW - 1000), Some(DeletionReason::Keep));
        assert_eq!(dated(NOW * 9, NOW - 1000), Some(DeletionReason::Keep));
    }

    #[test]
    fn footage_that_is_dated_ahead_is_within_its_minimum_only_from_when_it_was_stored() {
        let policy = DeletionPolicy::new(&Retention {
            minimum_seconds: Some(100),
            ..Default::default()
        });
        let standing = |date: u64, stored: u64| {
            let span = at(date - 8)..at(date);
            let stored = Some(at(stored));
            DeletionCandidate {
                policy: &policy,
                take: TAKE,
                span,
                staged_use: None,
                stored,
            }
            .eviction_class(at(NOW))
        };
        assert_eq!(standing(NOW * 9, NOW - 99), EvictionClass::Guaranteed);
        assert_eq!(standing(NOW * 9, NOW - 100), EvictionClass::Ordinary);
        assert_eq!(standing(NOW - 99, NOW - 100), EvictionClass::Guaranteed);
    }

    #[test]
    fn a_staged_copy_gives_way_to_anything_and_is_no_loss() {
        let policy = DeletionPolicy::new(&Retention {
            holds: vec![hold(50, 60)],
            ..keeping(1)
        });
        let staged = |used, trigger: DeletionTrigger| {
            let footage = DeletionCandidate {
                policy: &policy,
                take: TAKE,
                span: at(50)..at(60),
                staged_use: Some(at(used)),
                stored: None,
            };
            decide(&footage, trigger, at(NOW)).map(Deletion::reason)
        };
        assert_eq!(
            staged(NOW, DeletionTrigger::Room(Claimant::Other)),
            Some(DeletionReason::SpareCopy)
        );
        assert_eq!(
            staged(NOW, DeletionTrigger::Expiry(&ExpiryLimits::default())),
            None
        );
        assert_eq!(
            staged(0, DeletionTrigger::Expiry(&ExpiryLimits::default())),
            Some(DeletionReason::SpareCopy)
        );
    }

    #[test]
    fn reasons_are_stored_by_their_words_and_numbers() {
        for (position, reason) in DeletionReason::ALL.into_iter().enumerate() {
            assert_eq!(DeletionReason::from_code(position as u32 + 1), Some(reason));
            assert_eq!(serde_json::to_value(reason).unwrap(), reason.as_str());
        }
    }

    #[test]
    fn while_its_recorder_is_out_of_touch_footage_is_aged_from_when_it_was_stored() {
        let policy = DeletionPolicy::new(&keeping(1000));
        let expires = |stored, doubts_dates| {
            let footage = DeletionCandidate {
                policy: &policy,
                take: TAKE,
                span: at(0)..at(8),
                staged_use: None,
                stored: Some(at(stored)),
            };
            let limits = ExpiryLimits {
                dates_uncertain: doubts_dates,
                ..Default::default()
            };
            decide(&footage, DeletionTrigger::Expiry(&limits), at(NOW)).is_some()
        };
        assert!(expires(NOW - 5, false));
        assert!(!expires(NOW - 5, true));
        assert!(expires(NOW - 1000, true));
    }
}
