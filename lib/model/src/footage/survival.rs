//! Works out which losses footage survives, from where its fragments lie.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::footage::coverage::TakeInventory;
use crate::{BlockNumber, DiskId, Layout, Strand};

/// Full disks delete the oldest footage one after another, so some footage always lacks a copy.
/// That is ignored while it is less than one part in this many of a stream.
const DELETING_PART: u64 = 10;

/// The worst single loss after which all of some footage can still be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Survives {
    Nothing,
    Disk,
    Machine,
}

impl Survives {
    /// The text that status shows, such as "a disk".
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Disk => "a disk",
            Self::Machine => "a machine",
        }
    }
}

/// What a disk in service depends on. Disks that share any of these names are lost together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskLocation {
    /// The failure domain of its node.
    pub domain: String,
    /// The running kernel that its node is on, or empty if that is not known.
    pub host: String,
    /// The drives or file systems that hold it.
    pub drives: Vec<String>,
}

/// A unit of hardware that can be lost.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum FailureUnit<'a> {
    Disk(DiskId),
    Drive(&'a str),
    Domain(&'a str),
    Host(&'a str),
}

/// A fragment's index within its block, a disk that has the fragment, and that disk's location.
type Placed<'a> = (usize, DiskId, &'a DiskLocation);

/// The hardware whose loss would lose this copy of a fragment.
fn failure_units<'a>(
    &(_, disk, location): &Placed<'a>,
) -> impl Iterator<Item = FailureUnit<'a>> + use<'a> {
    let host = (!location.host.is_empty()).then_some(FailureUnit::Host(&location.host));
    let drives = location
        .drives
        .iter()
        .map(|drive| FailureUnit::Drive(drive));
    [
        FailureUnit::Disk(disk),
        FailureUnit::Domain(&location.domain),
    ]
    .into_iter()
    .chain(host)
    .chain(drives)
}

/// What a block survives if `data` different fragments of it are needed.
fn of_block(fragments: &[Placed<'_>], data: u32) -> Survives {
    // For each part, a bit for each entry of `fragments` that is lost with it.
    let mut losses = BTreeMap::<FailureUnit<'_>, u128>::new();
    let fragments = &fragments[..fragments.len().min(u128::BITS as usize)];
    for (index, placed) in fragments.iter().enumerate() {
        for part in failure_units(placed) {
            *losses.entry(part).or_default() |= 1 << index;
        }
    }
    let mut survives = if fragments.is_empty() {
        Survives::Nothing
    } else {
        Survives::Machine
    };
    for (part, lost) in losses {
        let mut surviving = 0_u64;
        for (index, (fragment, ..)) in fragments.iter().enumerate() {
            if lost >> index & 1 == 0 {
                surviving |= 1 << fragment;
            }
        }
        if surviving.count_ones() < data {
            match part {
                FailureUnit::Disk(_) | FailureUnit::Drive(_) => return Survives::Nothing,
                FailureUnit::Domain(_) | FailureUnit::Host(_) => survives = Survives::Disk,
            }
        }
    }
    survives
}

/// What footage written now with `layout` would survive. `locations` lists the disks in service.
pub fn of_layout(layout: &Layout, locations: &HashMap<DiskId, DiskLocation>) -> Survives {
    let of_run = |run: Range<BlockNumber>| {
        let disks = layout.disks_of(run.start).enumerate();
        let placed = disks.filter_map(|(at, disk)| Some((at, disk, locations.get(&disk)?)));
        of_block(&Vec::from_iter(placed), layout.redundancy().data())
    };
    let lap = BlockNumber(0)..BlockNumber(layout.lap_blocks());
    layout
        .runs(lap)
        .map(of_run)
        .min()
        .unwrap_or(Survives::Nothing)
}

/// Accumulates what the stored takes of one stream survive.
#[derive(Debug)]
pub struct Assessment<'a> {
    locations: &'a HashMap<DiskId, DiskLocation>,
    /// The worst result among blocks that have all their fragments, or lack some only because a
    /// disk is offline.
    intact: Option<Survives>,
    /// The worst result among blocks that lack a fragment although all their disks answered.
    degraded: Option<Survives>,
    /// Approximate number of the blocks that `degraded` covers.
    degraded_blocks: u64,
    /// Approximate number of readable blocks.
    blocks: u64,
    /// Cached results, by number of data fragments and placement. Most runs are placed like some
    /// other run.
    known: HashMap<(u32, Vec<(usize, DiskId)>), Survives>,
}

impl<'a> Assessment<'a> {
    /// Starts an assessment. `locations` lists the disks in service.
    pub fn new(locations: &'a HashMap<DiskId, DiskLocation>) -> Self {
        Self {
            locations,
            intact: None,
            degraded: None,
            degraded_blocks: 0,
            blocks: 0,
            known: HashMap::new(),
        }
    }

    /// Adds the blocks of a take that come before `end`.
    pub fn add(&mut self, inventory: &TakeInventory, end: BlockNumber) {
        let layout = &inventory.take.layout;
        let stretches = inventory.strands().flat_map(|report| &report.ranges);
        let mut edges: Vec<_> = stretches
            .flat_map(|range| [range.blocks.start.min(end), range.blocks.end.min(end)])
            .collect();
        edges.sort_unstable();
        edges.dedup();
        let is_split = inventory
            .strands()
            .any(|report| !report.strand.laps().is_empty());
        let period = layout.lap_blocks() * if is_split { Strand::LAPS.into() } else { 1 };
        // Between two edges no disk changes its answer, and placement repeats after a period.
        for edge in edges.windows(2) {
            let length = edge[1].0 - edge[0].0;
            let sampled = length.min(period);
            for run in layout.runs(edge[0]..edge[0] + sampled) {
                self.add_run(
                    inventory,
                    run.start,
                    (run.end.0 - run.start.0) * length / sampled,
                );
            }
        }
    }

    /// Adds `count` blocks that are placed like `block`.
    fn add_run(&mut self, inventory: &TakeInventory, block: BlockNumber, count: u64) {
        let redundancy = inventory.take.layout.redundancy();
        let fragments = inventory.count(block);
        if fragments < redundancy.data() {
            return;
        }
        let sources = inventory
            .sources(block)
            .map(|source| (source.fragment, source.disk));
        let locations = self.locations;
        let entry = self.known.entry((redundancy.data(), sources.collect()));
        let survives = *entry.or_insert_with_key(|(data, sources)| {
            let placed = sources
                .iter()
                .filter_map(|&(at, disk)| Some((at, disk, locations.get(&disk)?)));
            of_block(&Vec::from_iter(placed), *data)
        });
        self.blocks += count;
        let width = redundancy.width() as u32;
        let worst = if fragments < width && inventory.reachable(block) >= width {
            self.degraded_blocks += count;
            &mut self.degraded
        } else {
            &mut self.intact
        };
        *worst = Some(worst.map_or(survives, |worst| worst.min(survives)));
    }

    /// What all the footage survives, or `None` if there is no footage. `lacks_copies` says that a
    /// repair has fragments to restore, so missing fragments are not merely being deleted.
    pub fn survives(&self, lacks_copies: bool) -> Option<Survives> {
        let is_deleting = !lacks_copies && self.degraded_blocks * DELETING_PART < self.blocks;
        self.intact
            .into_iter()
            .chain(self.degraded.filter(|_| !is_deleting))
            .min()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::footage::coverage::{BlockRange, StrandInventory};
    use crate::layout::home::Home;
    use crate::layout::substitution::homes;
    use crate::layout::take::tests::take;
    use crate::{Redundancy, WallTime};

    /// Each word has a letter for a disk's domain, one for its host, and one for each of its
    /// drives.
    fn locations(disks: &str) -> HashMap<DiskId, DiskLocation> {
        let location = |word: &str| DiskLocation {
            domain: word[..1].into(),
            host: word[1..2].into(),
            drives: word[2..].chars().map(String::from).collect(),
        };
        (0..)
            .map(DiskId)
            .zip(disks.split(' ').map(location))
            .collect()
    }

    #[test]
    fn copies_that_share_a_drive_a_host_or_a_domain_are_lost_together() {
        let mirror = take(2, Redundancy::MIRROR).layout;
        let survives = |disks| of_layout(&mirror, &locations(disks)).as_str();
        assert_eq!(survives("aa1 bb2"), "a machine");
        assert_eq!(survives("aa1 ba2"), "a disk");
        assert_eq!(survives("aa1 ab2"), "a disk");
        assert_eq!(survives("aa1 aa1"), "nothing");
        assert_eq!(survives("aa12 aa23"), "nothing");
        assert_eq!(survives("aa1"), "nothing");

        let parity = take(6, Redundancy::new(4, 2).unwrap()).layout;
        let survives = |disks| of_layout(&parity, &locations(disks)).as_str();
        assert_eq!(survives("aa1 aa1 bb2 bb3 cc4 cc5"), "a machine");
        assert_eq!(survives("aa1 aa2 bb3 bb4 cc5"), "a disk");
        assert_eq!(survives("aa1 aa1 aa1 bb2 cc3 dd4"), "nothing");
    }

    /// A mirror of 1,000 blocks on two machines, of which the second disk has those from `first`
    /// on.
    fn assess(first: Option<u64>, lacks_copies: bool) -> Option<Survives> {
        let take = Arc::new(take(2, Redundancy::MIRROR));
        let report = |Home { disk, strand }| {
            let first = if disk == DiskId(0) { 0 } else { first? };
            let blocks = BlockNumber(first)..BlockNumber(1000);
            let range = BlockRange {
                blocks,
                from: WallTime(0),
                to: WallTime(0),
                gap: None,
            };
            Some(StrandInventory {
                disk,
                strand,
                ranges: vec![range],
                damaged: Vec::new(),
            })
        };
        let report: Vec<_> = homes(&take, &[]).into_iter().filter_map(report).collect();
        let answered = Arc::new(report.iter().map(|report| report.disk).collect());
        let locations = locations("aa1 bb2");
        let mut assessment = Assessment::new(&locations);
        assessment.add(
            &TakeInventory::new(take, &[], answered, report),
            BlockNumber::LIMIT,
        );
        assessment.survives(lacks_copies)
    }

    #[test]
    fn stored_footage_counts_as_it_lies_apart_from_what_is_being_deleted() {
        assert_eq!(assess(Some(0), false), Some(Survives::Machine));
        assert_eq!(
            assess(None, false),
            Some(Survives::Nothing),
            "a disk is away"
        );
        assert_eq!(
            assess(Some(20), true),
            Some(Survives::Nothing),
            "copies are being made up"
        );
        assert_eq!(
            assess(Some(20), false),
            Some(Survives::Machine),
            "the oldest is being deleted"
        );
        assert_eq!(
            assess(Some(500), false),
            Some(Survives::Nothing),
            "half has one copy for good"
        );
    }
}
