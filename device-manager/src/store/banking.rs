//! The journal on a bank. Its writes are as on a disk, and fragments wait there and not in memory.
//!
//! A segment is in the bank's own directory from its first write. It is erased only after a commit has
//! listed all that it holds. The store does none of this IO itself, so the disk never waits for it.

use std::sync::{Arc, Weak};

use futures::future::join_all;
use stagger_model::Strand;
use tokio::time::Instant;

use super::journal::{cost, header_of, read_segment};
use super::pending::{Backing, RunId};
use super::{Fragment, Store};
use crate::Error;
use crate::bank::{Banked, Kept, Lot, Unit};
use crate::device::{Device, SECTOR, Scratch, Sectors};
use crate::format::lay_out;

/// Whatever still needs a segment holds this.
#[derive(Debug)]
pub struct Claim {
    pub lot: Arc<Lot>,
}

#[derive(Debug)]
struct Segment {
    claim: Arc<Claim>,
    /// Where its next write goes, if it takes more.
    next: Option<u64>,
    /// It is from before a stream began to be erased.
    is_suspect: bool,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Needed,
    /// Once the commit that is under way is done.
    Spending,
    Spent,
    Erasing,
}

#[derive(Debug, Default)]
pub struct Banking {
    segments: Vec<Segment>,
    /// The devices that have been looked at for segments from before.
    searched: Vec<Weak<Unit>>,
}

/// One write of the journal, which has its place.
#[derive(Debug)]
pub struct BankWrite {
    claim: Arc<Claim>,
    offset: u64,
    bytes: Sectors,
    entries: Vec<(Arc<Strand>, Banked)>,
}

impl BankWrite {
    /// Returns whether it is durable.
    pub async fn perform(&mut self) -> bool {
        self.claim
            .lot
            .write(self.offset, std::mem::take(&mut self.bytes))
            .await
            .is_some()
    }
}

impl Segment {
    fn new(lot: Arc<Lot>, next: Option<u64>) -> Self {
        // One from before may have anything.
        Self {
            claim: Arc::new(Claim { lot }),
            next,
            is_suspect: next.is_none(),
            stage: Stage::Needed,
        }
    }

    fn is_unclaimed(&self) -> bool {
        self.stage == Stage::Needed && Arc::strong_count(&self.claim) == 1
    }
}

impl Banking {
    pub(super) fn has_unclaimed(&self) -> bool {
        self.segments.iter().any(Segment::is_unclaimed)
    }

    /// Before a commit's flush.
    pub(super) fn begin_commit(&mut self) {
        for segment in self
            .segments
            .iter_mut()
            .filter(|segment| segment.is_unclaimed())
        {
            (segment.stage, segment.next) = (Stage::Spending, None);
        }
    }

    pub(super) fn end_commit(&mut self) {
        self.segments
            .iter_mut()
            .filter(|segment| segment.stage == Stage::Spending)
            .for_each(|segment| segment.stage = Stage::Spent);
    }

    pub(super) fn begin_erase(&mut self) {
        self.segments
            .iter_mut()
            .for_each(|segment| (segment.next, segment.is_suspect) = (None, true));
    }

    pub(super) fn has_suspects(&self) -> bool {
        self.segments.iter().any(|segment| segment.is_suspect)
    }
}

impl<D: Device> Store<D> {
    /// `None` if the device has no room. One write at a time may be under way on each.
    pub fn begin_bank_write(
        &mut self,
        unit: &Arc<Unit>,
        batch: &[(Arc<Strand>, Fragment)],
    ) -> Option<BankWrite> {
        let (most, disk) = (
            SECTOR as u64
                + batch
                    .iter()
                    .map(|(_, fragment)| cost(fragment))
                    .sum::<u64>(),
            self.id(),
        );
        let segments = &mut self.banking.segments;
        let open = segments.iter().position(|segment| {
            segment.next.is_some() && Arc::ptr_eq(&segment.claim.lot.unit, unit)
        });
        let at = match open {
            Some(at) if segments[at].next? + most <= segments[at].claim.lot.bytes() => at,
            full => {
                full.into_iter().for_each(|at| segments[at].next = None);
                segments.push(Segment::new(unit.new_segment(disk, most)?, Some(0)));
                segments.len() - 1
            }
        };
        let (claim, offset) = (segments[at].claim.clone(), segments[at].next?);
        let header = header_of(batch, claim.lot.salt());
        let payloads = batch.iter().map(|(_, fragment)| &fragment.payload);
        let bytes = lay_out(&mut Scratch::default(), &header, payloads);
        segments[at].next = Some(offset + bytes.len() as u64);
        let banked = claim.lot.lay(
            offset + header.len() as u64,
            batch.iter().map(|(_, fragment)| fragment.info.clone()),
        );
        let entries = batch
            .iter()
            .map(|(strand, _)| strand.clone())
            .zip(banked)
            .collect();
        Some(BankWrite {
            claim,
            offset,
            bytes,
            entries,
        })
    }

    pub fn end_bank_write(
        &mut self,
        BankWrite { claim, entries, .. }: BankWrite,
        is_durable: bool,
        now: Instant,
    ) {
        if is_durable {
            entries
                .into_iter()
                .for_each(|(strand, banked)| self.stage_banked(&strand, banked, &claim, now));
        } else {
            // It may not even be in the directory.
            let segment = self
                .banking
                .segments
                .iter_mut()
                .filter(|segment| Arc::ptr_eq(&segment.claim, &claim));
            segment.for_each(|segment| segment.next = None);
        }
    }

    fn stage_banked(
        &mut self,
        strand: &Arc<Strand>,
        banked: Banked,
        claim: &Arc<Claim>,
        now: Instant,
    ) {
        if !self.table.holds(strand.id, banked.info.number) {
            self.pending.add(
                strand,
                Kept::OnBank(banked),
                Backing::Bank(claim.clone()),
                now,
            );
        }
    }

    /// What must be read back before a run can be written.
    pub fn banked(&self, run: RunId) -> impl Iterator<Item = &Banked> {
        self.pending
            .run(run)
            .into_iter()
            .flat_map(|run| run.banked())
    }

    pub fn restore(&mut self, run: RunId, fragments: Vec<Fragment>) {
        self.pending.restore(run, fragments);
    }

    /// The segments to erase, each once.
    pub fn take_spent(&mut self) -> Vec<Arc<Lot>> {
        let spent = self
            .banking
            .segments
            .iter_mut()
            .filter(|segment| segment.stage == Stage::Spent);
        let take = |segment: &mut Segment| {
            segment.stage = Stage::Erasing;
            segment.claim.lot.clone()
        };
        spent.map(take).collect()
    }

    /// Follows devices that have failed or are leaving. Returns how many fragments are lost.
    pub fn review_banks(&mut self, now: Instant) -> usize {
        self.banking
            .segments
            .retain(|segment| !segment.claim.lot.is_erased() && !segment.claim.lot.unit.is_over());
        self.pending.hurry_from(|unit| !unit.is_serving(), now);
        self.pending.drop_lost()
    }

    /// Takes back whatever is whole in this disk's segments on `unit`, the first time that it is seen.
    pub async fn recover_from(&mut self, unit: &Arc<Unit>, now: Instant) -> Result<(), Error> {
        self.banking
            .searched
            .retain(|searched| searched.strong_count() > 0);
        if self
            .banking
            .searched
            .iter()
            .any(|searched| searched.as_ptr() == Arc::as_ptr(unit))
        {
            return Ok(());
        }
        self.banking.searched.push(Arc::downgrade(unit));
        let mut lots = unit.segments_of(self.id());
        lots.retain(|lot| {
            !self
                .banking
                .segments
                .iter()
                .any(|segment| Arc::ptr_eq(&segment.claim.lot, lot))
        });
        for lot in lots {
            let Some(bytes) = lot.read(0..lot.bytes()).await else {
                break;
            };
            let segment = Segment::new(lot.clone(), None);
            for (strand, fragment, offset) in read_segment(&bytes, lot.salt())? {
                self.stage_banked(
                    &strand,
                    Banked {
                        info: fragment.info,
                        lot: lot.clone(),
                        offset,
                    },
                    &segment.claim,
                    now,
                );
            }
            self.banking.segments.push(segment);
            self.pending
                .hurry_from(|other| std::ptr::eq(other, &**unit), now);
        }
        Ok(())
    }

    /// Reads a run back, for a clean stop. Returns false if nothing is left of it.
    pub(super) async fn fetch(&mut self, run: RunId, now: Instant) -> bool {
        let fragments = join_all(self.banked(run).map(Banked::load)).await;
        self.restore(run, fragments.into_iter().flatten().collect());
        self.review_banks(now);
        self.is_pending(run)
    }
}
