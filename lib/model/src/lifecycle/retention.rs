//! A stream's rules for how long its footage is kept. [`crate::lifecycle::deletion`] applies them.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::lifecycle::holds::Hold;
use crate::lifecycle::retention_clock::Correction;
use crate::types::units::format_duration;
use crate::{BytesPerSecond, Invalid, Redundancy, StreamId, StreamName, TakeId, WallTime};

/// The fraction of a disk that holds may fill before a warning is raised.
pub const HOLD_WARNING_FRACTION: f64 = 0.5;

/// A stream's rules for keeping and archiving footage, and its holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Retention {
    /// `--keep`: the age at which footage is deleted.
    pub keep_seconds: Option<u64>,
    /// `--keep-size`: the limit on all disks together, with copies and parity, but not counting
    /// held footage.
    pub keep_bytes: Option<u64>,
    /// `--keep-min`: the age up to which footage is guaranteed.
    pub minimum_seconds: Option<u64>,
    /// `--archive-after`: the age at which footage is copied to the archive.
    pub archive_after_seconds: Option<u64>,
    /// Whether all held footage is copied to the archive at once.
    pub archives_holds: bool,
    /// `--archive-keep`: the age at which footage is deleted from the archive.
    pub archive_keep_seconds: Option<u64>,
    pub holds: Vec<Hold>,
    /// For a layer: the holds of its stream, which cover it too. The catalog has them only on the
    /// stream.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inherited_holds: Vec<Hold>,
    /// Corrections for the takes that were recorded under a wrong clock.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub corrections: Vec<Correction>,
}

impl Retention {
    /// Refuses limits that contradict each other.
    pub fn check(&self) -> Result<(), Invalid> {
        let show = |seconds| format_duration(Duration::from_secs(seconds));
        if let Some((keep, minimum)) = self.keep_seconds.zip(self.minimum_seconds)
            && keep < minimum
        {
            let keep = show(keep);
            let minimum = show(minimum);
            return Err(Invalid(format!(
                "--keep {keep} is shorter than --keep-min {minimum}; change one of them"
            )));
        }
        if let Some((keep, after)) = self.archive_keep_seconds.zip(self.archive_after_seconds)
            && keep <= after
        {
            let keep = show(keep);
            let after = show(after);
            return Err(Invalid(format!(
                "--archive-keep {keep} would end before --archive-after {after} begins; change \
                 one of them"
            )));
        }
        Ok(())
    }

    /// A cheap copy of these rules, without the holds and corrections.
    pub fn limits(&self) -> Self {
        Self {
            holds: Vec::new(),
            inherited_holds: Vec::new(),
            corrections: Vec::new(),
            ..*self
        }
    }

    /// The ranges that holds protect, in no order.
    pub fn held(&self) -> impl Iterator<Item = Range<WallTime>> {
        // A layer has key frames of its own, which nobody has looked for.
        let inherited = self.inherited_holds.iter().flat_map(Hold::ranges);
        let inherited =
            inherited.map(|range| range.start - Hold::DEFAULT_KEY_FRAME_LEAD..range.end);
        self.holds.iter().flat_map(Hold::ranges).chain(inherited)
    }

    /// The held ranges that are copied to the archive at once.
    pub fn held_for_archive(&self) -> impl Iterator<Item = Range<WallTime>> {
        let archived = self
            .holds
            .iter()
            .filter(|hold| self.archives_holds || hold.archives);
        archived.flat_map(Hold::ranges)
    }

    /// Whether any rule or hold sends footage to the archive.
    pub fn uses_archive(&self) -> bool {
        self.archive_after_seconds.is_some()
            || self.archives_holds
            || self.holds.iter().any(|hold| hold.archives)
    }

    /// The date that the recorder of `take` would give to the moment at which the retention clock
    /// shows `now`.
    pub fn date_in(&self, take: TakeId, now: WallTime) -> WallTime {
        let correction = self
            .corrections
            .iter()
            .find(|correction| correction.take == take);
        now.shifted(correction.map_or(0, |correction| correction.offset().saturating_neg()))
    }
}

/// All that the disks and the archive are told of a stream: enough to list it in a new catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamRules {
    pub stream: StreamId,
    /// Version of these rules. The highest revision wins.
    pub revision: u64,
    pub name: StreamName,
    /// Whether the stream is an imported clip.
    pub is_clip: bool,
    /// The camera's URL without its password, since disks get lost and stolen.
    pub camera_url: Option<String>,
    pub rate: BytesPerSecond,
    pub redundancy: Option<Redundancy>,
    pub retention: Retention,
}
