//! Runs in progress: fragments that wait, in memory or on a bank, to be written to their extent
//! together.
//!
//! The store owns this state, which is only in memory. After a restart, the journalled fragments
//! become pending again. The others were not yet acknowledged, and are sent again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::{BlockNumber, Strand, StrandId, StreamId};
use tokio::time::Instant;

use crate::bank::{Allocation, BankDevice, BankFragment, FragmentSource};
use crate::format::Fragment;

/// How long past its end a run waits for a late block.
const LATE_BLOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// A strand, and the first block of one of its runs.
pub type RunId = (StrandId, BlockNumber);

/// The fragments of one run that are not yet in an extent.
#[derive(Debug)]
pub struct Run {
    pub strand: Arc<Strand>,
    pub fragments: BTreeMap<BlockNumber, FragmentSource>,
    /// When to write the run: as soon as it is complete, or once its time is up.
    pub due: Instant,
    /// The segments of the disk's journal that the run depends on, in order.
    pub segments: Vec<u64>,
    /// The journal segments on banks that the run depends on.
    claims: Vec<Arc<SegmentClaim>>,
    /// Whether all of the run is old footage that a repair has brought.
    pub is_repair: bool,
    /// On whose behalf the run asks for room.
    pub claimant: Claimant,
}

/// What makes a fragment durable until its run is written.
#[derive(Clone, Debug)]
pub enum Backing {
    /// The fragment is of an import or a repair, and is not acknowledged yet.
    Nothing {
        is_repair: bool,
        claimant: Claimant,
    },
    /// The segment of the disk's journal that has this number.
    Segment(u64),
    Bank(Arc<SegmentClaim>),
}

impl Run {
    pub fn bytes(&self) -> u64 {
        self.fragments
            .values()
            .map(|source| u64::from(source.info().length))
            .sum()
    }

    pub fn is_journalled(&self) -> bool {
        !self.segments.is_empty() || !self.claims.is_empty()
    }

    pub fn banked(&self) -> impl Iterator<Item = &BankFragment> {
        self.fragments.values().filter_map(FragmentSource::on_bank)
    }
}

/// The bytes of memory that a fragment's payload takes.
fn memory(source: &FragmentSource) -> u64 {
    source
        .in_memory()
        .map_or(0, |fragment| fragment.payload.len() as u64)
}

/// All the runs in progress on a disk.
#[derive(Debug, Default)]
pub struct Pending {
    runs: BTreeMap<RunId, Run>,
    /// The total size of the payloads that are in memory.
    bytes: u64,
}

impl Pending {
    /// Adds a fragment to its run. A run is due at once when it is complete, or if it is not
    /// journalled.
    pub fn add(
        &mut self,
        strand: &Arc<Strand>,
        source: FragmentSource,
        backing: Backing,
        now: Instant,
    ) {
        let number = source.info().number;
        let (is_repair, claimant) = match backing {
            Backing::Nothing {
                is_repair,
                claimant,
            } => (is_repair, claimant),
            Backing::Segment(_) | Backing::Bank(_) => (false, Claimant::Live),
        };
        let blocks = strand.take.layout.run_of(number);
        let run = self
            .runs
            .entry((strand.id, blocks.start))
            .or_insert_with(|| Run {
                strand: strand.clone(),
                fragments: BTreeMap::new(),
                due: now
                    + strand.take.period * (blocks.end.0 - number.0) as u32
                    + LATE_BLOCK_TIMEOUT,
                segments: Vec::new(),
                claims: Vec::new(),
                is_repair,
                claimant,
            });
        run.is_repair &= is_repair;
        if claimant == Claimant::Live {
            run.claimant = claimant;
        }
        let is_journalled = !matches!(backing, Backing::Nothing { .. });
        match backing {
            Backing::Segment(segment) if run.segments.last() != Some(&segment) => {
                run.segments.push(segment)
            }
            Backing::Bank(claim) if !run.claims.iter().any(|known| Arc::ptr_eq(known, &claim)) => {
                run.claims.push(claim)
            }
            _ => {}
        }
        // A copy on a bank may have been lost, which is why it has come again.
        if run
            .fragments
            .get(&number)
            .is_none_or(|known| known.on_bank().is_some())
        {
            self.bytes += memory(&source);
            run.fragments.insert(number, source);
        }
        let expected = blocks
            .end
            .0
            .saturating_sub(blocks.start.max(strand.take.first_block).0);
        if !is_journalled || run.fragments.len() as u64 >= expected {
            run.due = run.due.min(now);
        }
    }

    /// Lets go of fragments that are now in an extent.
    pub fn remove(&mut self, id: RunId, blocks: impl Iterator<Item = BlockNumber>) {
        let Some(run) = self.runs.get_mut(&id) else {
            return;
        };
        for source in blocks.filter_map(|block| run.fragments.remove(&block)) {
            self.bytes -= memory(&source);
        }
        if run.fragments.is_empty() {
            self.runs.remove(&id);
        }
    }

    /// Takes fragments that have been read back from a bank.
    pub fn restore(&mut self, id: RunId, fragments: Vec<Fragment>) {
        let Some(run) = self.runs.get_mut(&id) else {
            return;
        };
        for fragment in fragments {
            if let Some(source @ FragmentSource::OnBank(_)) =
                run.fragments.get_mut(&fragment.info.number)
            {
                self.bytes += fragment.payload.len() as u64;
                *source = FragmentSource::InMemory(fragment);
            }
        }
    }

    /// Drops the fragments that only failed devices had, and returns how many there were.
    pub fn drop_lost(&mut self) -> usize {
        let is_lost = |source: &FragmentSource| {
            source
                .on_bank()
                .is_some_and(|banked| banked.allocation.device.is_closed())
        };
        let mut lost = 0;
        for run in self.runs.values_mut() {
            lost += run
                .fragments
                .extract_if(.., |_, source| is_lost(source))
                .count();
        }
        self.runs.retain(|_, run| !run.fragments.is_empty());
        lost
    }

    /// Makes the runs due now that depend on a device that `matches`.
    pub fn expedite_from(&mut self, matches: impl Fn(&BankDevice) -> bool, now: Instant) {
        let runs = self.runs.values_mut().filter(|run| {
            run.claims
                .iter()
                .any(|claim| matches(&claim.allocation.device))
        });
        for run in runs {
            run.due = run.due.min(now);
        }
    }

    /// Has an incomplete run wait only a moment for its next block, which a fast source sends at
    /// once.
    pub fn expect_next_soon(&mut self, id: RunId, now: Instant) {
        if let Some(run) = self.runs.get_mut(&id).filter(|run| now < run.due) {
            run.due = now + LATE_BLOCK_TIMEOUT;
        }
    }

    /// Makes every run due now.
    pub fn expedite(&mut self, now: Instant) {
        for run in self.runs.values_mut() {
            run.due = run.due.min(now);
        }
    }

    /// The total size of the payloads that are in memory.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn run(&self, id: RunId) -> Option<&Run> {
        self.runs.get(&id)
    }

    pub fn runs(&self) -> impl Iterator<Item = (RunId, &Run)> {
        self.runs.iter().map(|(id, run)| (*id, run))
    }

    /// The earliest run of each strand, apart from repairs, which nothing waits for.
    pub fn first_runs(&self) -> impl Iterator<Item = (RunId, &Run)> {
        let mut last = None;
        self.runs().filter(move |((strand, _), run)| {
            !run.is_repair && last.replace(*strand) != Some(*strand)
        })
    }

    pub fn runs_of(&self, stream: StreamId) -> impl Iterator<Item = &Run> {
        self.runs
            .values()
            .filter(move |run| run.strand.take.stream == stream)
    }

    pub fn strand(&self, id: StrandId) -> Option<&Arc<Strand>> {
        self.of_strand(id).next().map(|run| &run.strand)
    }

    pub fn fragments(
        &self,
        strand: StrandId,
        blocks: Range<BlockNumber>,
    ) -> impl Iterator<Item = &FragmentSource> {
        let all = self
            .of_strand(strand)
            .flat_map(|run| run.fragments.values());
        all.filter(move |source| blocks.contains(&source.info().number))
    }

    pub fn of_strand(&self, id: StrandId) -> impl Iterator<Item = &Run> {
        self.runs
            .range((id, BlockNumber(0))..=(id, BlockNumber::LIMIT))
            .map(|(_, run)| run)
    }
}

/// A reference to a journal segment on a bank. The segment is not erased while a run or a write
/// holds one.
#[derive(Debug)]
pub struct SegmentClaim {
    pub allocation: Arc<Allocation>,
}
