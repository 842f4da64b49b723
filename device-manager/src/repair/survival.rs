//! Finds out which failures a stream's stored footage survives, for status and for the scheduler to
//! act on.

use std::collections::HashMap;

use stagger_blocks::StreamIndex;
use stagger_model::footage::survival::{Assessment, DiskLocation, Survives};
use stagger_model::layout::crowding::is_crowded;
use stagger_model::{BlockNumber, DiskId, Redundancy, WallTime};

/// This many of the newest blocks of a running recording may still be on their way to a disk.
pub const BLOCKS_IN_FLIGHT: u64 = 4;

/// The assessment of one stream.
#[derive(Clone, Debug, Default)]
pub struct Safety {
    /// The worst failure that all its footage survives, if it has any footage.
    pub survives: Option<Survives>,
    /// For each redundancy, the start of the latest take that lies in too few failure domains.
    pub crowded: Vec<(Redundancy, WallTime)>,
    /// Whether every disk in service has answered, so that the assessment need not be repeated.
    pub is_settled: bool,
}

/// Assesses a stream whose disks have just been queried. `lacks_copies` says whether this node has
/// fragments of it to make up.
pub fn assess(
    index: &StreamIndex,
    locations: &HashMap<DiskId, DiskLocation>,
    lacks_copies: bool,
) -> Safety {
    let mut safety = Safety {
        is_settled: true,
        ..Safety::default()
    };
    let mut assessment = Assessment::new(locations);
    let domain_of = |disk| locations.get(&disk).map(|location| &location.domain);
    for stored in index.valid_takes() {
        let Some(last) = stored.on_disks.last() else {
            continue;
        };
        let is_growing = index.is_live() && index.is_at_front(stored) != Some(false);
        let end = if is_growing {
            last.blocks.end.saturating_sub(BLOCKS_IN_FLIGHT)
        } else {
            BlockNumber::LIMIT
        };
        assessment.add(&stored.holdings, end);
        safety.is_settled &= locations
            .keys()
            .all(|&disk| stored.holdings.has_answered(disk));

        if is_crowded(&stored.holdings.homes, domain_of) {
            // Takes are in order of their start, and only the latest of each redundancy matters.
            let redundancy = stored.take.layout.redundancy();
            safety.crowded.retain(|&(other, _)| other != redundancy);
            safety.crowded.push((redundancy, stored.take.start));
        }
    }
    safety.survives = assessment.survives(lacks_copies);
    safety
}
