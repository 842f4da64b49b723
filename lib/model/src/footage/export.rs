//! What an exported file contains, and which parts of the requested range it lacks.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::footage::timeline::{Gap, Span, Timeline};
use crate::types::units::format_duration;
use crate::{GapReason, TakeId, WallTime};

/// Footage may fall short of either end of a range by this much, about one frame, and still count
/// as complete.
const END_TOLERANCE: Duration = Duration::from_millis(50);
/// The first video frame may be shown this long after the footage begins, since audio and decoding
/// come first.
const START_TOLERANCE: Duration = Duration::from_secs(1);

/// Why an exported file lacks part of the requested range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AbsenceCause {
    /// The stream has a gap there.
    Gap(GapReason),
    /// The time is before the stream's earliest footage.
    BeforeFootage,
    /// The time is after the stream's latest footage.
    AfterFootage,
    /// The key frame that the footage depends on is not stored.
    NoKeyFrame,
}

impl fmt::Display for AbsenceCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gap(reason) => reason.fmt(f),
            Self::BeforeFootage => f.write_str("nothing so early was recorded, or is still kept"),
            Self::AfterFootage => f.write_str("nothing so late had been stored"),
            Self::NoKeyFrame => f.write_str("the key frame that it needs is not stored"),
        }
    }
}

/// A part of the requested range that is not in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absence {
    pub from: WallTime,
    pub to: WallTime,
    pub cause: AbsenceCause,
}

impl From<Gap> for Absence {
    fn from(gap: Gap) -> Self {
        Self {
            from: gap.from,
            to: gap.to,
            cause: AbsenceCause::Gap(gap.reason),
        }
    }
}

impl Absence {
    /// Whether the footage exists, and could not be read.
    pub fn is_unreadable(&self) -> bool {
        matches!(self.cause, AbsenceCause::Gap(reason) if reason.is_unreadable())
    }

    /// The length of the absence as the subject and verb of a sentence, such as "3s is".
    pub fn describe_length(&self) -> String {
        match self.to.since(self.from) {
            length if length.as_millis() < 10 => "frames are".into(),
            length => format!("{} is", format_duration(length)),
        }
    }

    /// The absence when footage begins at `stored` but can be shown only from `shown`; `None` if
    /// the difference is within tolerance.
    pub fn before_key_frame(stored: WallTime, shown: WallTime) -> Option<Self> {
        let absence = Self {
            from: stored,
            to: shown,
            cause: AbsenceCause::NoKeyFrame,
        };
        (stored + START_TOLERANCE < shown).then_some(absence)
    }
}

/// What a range lacks before its first footage and after its last. An open end lacks nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MissingEnds {
    pub before: Option<Absence>,
    pub after: Option<Absence>,
}

impl MissingEnds {
    /// Finds what `range` lacks at each end of the footage in `timeline`.
    pub fn of(timeline: &Timeline, range: Span) -> Self {
        let spans = timeline.spans.iter();
        let mut within = spans.filter(|span| span.from < range.to && range.from < span.to);
        let Some(first) = within.next() else {
            return Self::default();
        };
        let last = within.next_back().unwrap_or(first);
        let absence = |from, to, beyond| {
            let gap = timeline
                .gaps
                .iter()
                .find(|gap| gap.from <= from && to <= gap.to);
            let cause = match gap {
                Some(gap) => AbsenceCause::Gap(gap.reason),
                None if timeline.incomplete => AbsenceCause::Gap(GapReason::DiskOffline),
                None => beyond,
            };
            (from + END_TOLERANCE < to).then_some(Absence { from, to, cause })
        };
        Self {
            before: absence(range.from, first.from, AbsenceCause::BeforeFootage)
                .filter(|_| range.from != WallTime::MIN),
            after: absence(last.to, range.to, AbsenceCause::AfterFootage)
                .filter(|_| range.to != WallTime::MAX),
        }
    }
}

/// What one file of an export holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExportContents {
    /// Start of the requested range; `None` if it was open.
    pub asked_from: Option<WallTime>,
    /// End of the requested range; `None` if it was open.
    pub asked_to: Option<WallTime>,
    /// Start of the file's first frame.
    pub from: WallTime,
    /// End of the file's last frame.
    pub to: WallTime,
    /// The file's playing time.
    pub length: Duration,
    /// The parts of the requested range that the file lacks.
    pub absences: Vec<Absence>,
    /// Some footage of the range exists, or may exist, but could not be read.
    pub is_partial: bool,
    /// The stream has audio, which was left out on request.
    #[serde(rename = "lacks_sound")]
    pub lacks_audio: bool,
    /// The file's number within its export, from 1. Each change of codec begins another file.
    pub part: u32,
    /// What the stream changes to, if the export goes on in a further file.
    pub change: Option<String>,
    /// The takes that the file's footage is from.
    pub takes: Vec<TakeId>,
    /// Warnings about what the file's format could not express.
    pub warnings: Vec<String>,
}

impl ExportContents {
    /// Whether the export has other files.
    pub fn is_split(&self) -> bool {
        self.part > 1 || self.change.is_some()
    }

    /// Whether the file has all that was asked for.
    pub fn is_complete(&self) -> bool {
        self.absences.is_empty() && !self.is_partial && !self.lacks_audio && !self.is_split()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::holds::tests::at;

    fn ends(
        from: WallTime,
        to: WallTime,
        incomplete: bool,
    ) -> [Option<(WallTime, WallTime, AbsenceCause)>; 2] {
        let span = |from, to| Span {
            from: at(from),
            to: at(to),
        };
        let timeline = Timeline {
            spans: vec![span(10, 20), span(30, 40)],
            gaps: vec![Gap {
                from: at(20),
                to: at(30),
                reason: GapReason::CameraSilent,
            }],
            incomplete,
            ..Timeline::default()
        };
        let MissingEnds { before, after } = MissingEnds::of(&timeline, Span { from, to });
        [before, after].map(|end| end.map(|end| (end.from, end.to, end.cause)))
    }

    #[test]
    fn a_range_that_begins_or_ends_in_a_gap_lacks_that_part_for_the_gaps_reason() {
        let silent = AbsenceCause::Gap(GapReason::CameraSilent);
        assert_eq!(
            ends(at(17), at(29), false),
            [None, Some((at(20), at(29), silent))]
        );
        assert_eq!(
            ends(at(21), at(33), false),
            [Some((at(21), at(30), silent)), None]
        );
    }

    #[test]
    fn a_range_beyond_the_footage_lacks_its_ends_unless_they_are_open() {
        let expected = [
            Some((at(5), at(10), AbsenceCause::BeforeFootage)),
            Some((at(40), at(45), AbsenceCause::AfterFootage)),
        ];
        assert_eq!(ends(at(5), at(45), false), expected);
        assert_eq!(ends(at(10), at(40), false), [None, None]);
        assert_eq!(ends(WallTime::MIN, WallTime::MAX, false), [None, None]);
        let offline = AbsenceCause::Gap(GapReason::DiskOffline);
        assert_eq!(
            ends(at(5), at(40), true),
            [Some((at(5), at(10), offline)), None]
        );
    }
}
