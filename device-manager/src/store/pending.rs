//! Runs in progress: fragments that wait in memory to be written to their extent together.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::{BlockNumber, Strand, StrandId, StreamId};
use tokio::time::Instant;

use super::Fragment;

/// How long past its end a run waits for a straggler.
const GRACE: Duration = Duration::from_secs(2);

/// A strand, and the first block of one of its runs.
pub type RunId = (StrandId, BlockNumber);

#[derive(Debug)]
pub struct Run {
    pub strand: Arc<Strand>,
    pub fragments: BTreeMap<BlockNumber, Fragment>,
    /// When to write it: as soon as it is complete, or once its time is up.
    pub due: Instant,
    /// The oldest journal segment that it depends on. An import's run depends on none.
    pub segment: Option<u64>,
    /// All of it is old footage that a repair has brought.
    pub is_repair: bool,
}

impl Run {
    pub fn bytes(&self) -> u64 {
        self.fragments.values().map(|fragment| fragment.payload.len() as u64).sum()
    }
}

#[derive(Debug, Default)]
pub struct Pending {
    runs: BTreeMap<RunId, Run>,
    bytes: u64,
}

impl Pending {
    pub fn add(
        &mut self,
        strand: &Arc<Strand>,
        fragment: Fragment,
        segment: Option<u64>,
        is_repair: bool,
        now: Instant,
    ) {
        let number = fragment.info.number;
        let blocks = strand.take.layout.run_of(number);
        let run = self.runs.entry((strand.id, blocks.start)).or_insert_with(|| Run {
            strand: strand.clone(),
            fragments: BTreeMap::new(),
            due: now + strand.take.period * (blocks.end.0 - number.0) as u32 + GRACE,
            segment,
            is_repair,
        });
        run.is_repair &= is_repair;
        run.segment = run.segment.or(segment);
        if let std::collections::btree_map::Entry::Vacant(e) = run.fragments.entry(number) {
            self.bytes += fragment.payload.len() as u64;
            e.insert(fragment);
        }
        let expected = blocks.end.0.saturating_sub(blocks.start.max(strand.take.first_block).0);
        if segment.is_none() || run.fragments.len() as u64 >= expected {
            run.due = run.due.min(now);
        }
    }

    /// Lets go of fragments that are now in an extent.
    pub fn remove(&mut self, id: RunId, blocks: impl Iterator<Item = BlockNumber>) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        for fragment in blocks.filter_map(|block| run.fragments.remove(&block)) {
            self.bytes -= fragment.payload.len() as u64;
        }
        if run.fragments.is_empty() {
            self.runs.remove(&id);
        }
    }

    pub fn hurry(&mut self, now: Instant) {
        self.runs.values_mut().for_each(|run| run.due = run.due.min(now));
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn run(&self, id: RunId) -> Option<&Run> {
        self.runs.get(&id)
    }

    pub fn runs(&self) -> impl Iterator<Item = (RunId, &Run)> {
        self.runs.iter().map(|(id, run)| (*id, run))
    }

    /// The lowest of each strand, apart from repairs, which nothing waits for.
    pub fn first_runs(&self) -> impl Iterator<Item = (RunId, &Run)> {
        let mut last = None;
        self.runs().filter(move |(id, run)| !run.is_repair && last.replace(id.0) != Some(id.0))
    }

    pub fn runs_of(&self, stream: StreamId) -> impl Iterator<Item = &Run> {
        self.runs.values().filter(move |run| run.strand.take.stream == stream)
    }

    pub fn strand(&self, id: StrandId) -> Option<&Arc<Strand>> {
        self.of_strand(id).next().map(|run| &run.strand)
    }

    pub fn fragments(
        &self,
        strand: StrandId,
        blocks: Range<BlockNumber>,
    ) -> impl Iterator<Item = &Fragment> {
        let all = self.of_strand(strand).flat_map(|run| run.fragments.values());
        all.filter(move |fragment| blocks.contains(&fragment.info.number))
    }

    fn of_strand(&self, id: StrandId) -> impl Iterator<Item = &Run> {
        self.runs.range((id, BlockNumber(0))..=(id, BlockNumber::LIMIT)).map(|(_, run)| run)
    }
}
