//! A stream's rules for how long its footage is kept. [`crate::lifecycle::deletion`] applies them.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::lifecycle::holds::Hold;
use crate::lifecycle::retention_clock::Correction;
use crate::types::units::show_duration;
use crate::{BytesPerSecond, Invalid, Redundancy, StreamId, StreamName, TakeId, WallTime};

/// Holds are warned of once they have this much of a disk.
pub const CROWDED: f64 = 0.5;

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
    /// For a layer: the holds of its stream, which cover it too. The catalog has them only on the stream.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inherited_holds: Vec<Hold>,
    /// For the takes that were recorded under a wrong clock.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub corrections: Vec<Correction>,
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

    /// The limits and the minimum alone, which are cheap to copy.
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
        let inherited = inherited.map(|range| range.start - Hold::USUAL_LEAD..range.end);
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

    pub fn uses_archive(&self) -> bool {
        self.archive_after_seconds.is_some()
            || self.archives_holds
            || self.holds.iter().any(|hold| hold.archives)
    }

    /// The date that the recorder of `take` would give to the moment at which the retention clock shows `now`.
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

pub use crate::lifecycle::size_limit::{Share, oversize}; // TEMP-MOVE
