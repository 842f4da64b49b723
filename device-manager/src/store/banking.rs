//! The journal on a bank. Its writes are as on a disk, and fragments wait there and not in memory.
//!
//! A segment is in the bank's own directory from its first write. It is erased only after a commit has
//! listed all that it holds. The store does none of this IO itself, so the disk never waits for it.

use std::sync::{Arc, Weak};

use futures::future::join_all;
use stagger_model::Strand;
use tokio::time::Instant;

use super::Store;
use super::journal::{cost, header_of, read_segment};
use super::pending::{Backing, RunId, SegmentClaim};
use crate::bank::{Allocation, BankDevice, BankFragment, FragmentSource};
use crate::device::{Device, SECTOR, Scratch, Sectors};
use crate::error::Error;
use crate::format::{Fragment, lay_out};

#[derive(Debug)]
struct OwnedSegment {
    claim: Arc<SegmentClaim>,
    /// Where its next write goes, if it takes more.
    next: Option<u64>,
    /// It is from before a stream began to be erased.
    may_hold_erased: bool,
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
pub struct BankJournal {
    segments: Vec<OwnedSegment>,
    /// The devices that have been looked at for segments from before.
    searched: Vec<Weak<BankDevice>>,
}

/// One write of the journal, which has its place.
#[derive(Debug)]
pub struct BankWrite {
    claim: Arc<SegmentClaim>,
    offset: u64,
    bytes: Sectors,
    entries: Vec<(Arc<Strand>, BankFragment)>,
}

impl BankWrite {
    /// Returns whether it is durable.
    pub async fn perform(&mut self) -> bool {
        self.claim
            .allocation
            .write(self.offset, std::mem::take(&mut self.bytes))
            .await
            .is_some()
    }
}

impl OwnedSegment {
    fn new(allocation: Arc<Allocation>, next: Option<u64>) -> Self {
        // One from before may have anything.
        Self {
            claim: Arc::new(SegmentClaim { allocation }),
            next,
            may_hold_erased: next.is_none(),
            stage: Stage::Needed,
        }
    }

    fn is_unclaimed(&self) -> bool {
        self.stage == Stage::Needed && Arc::strong_count(&self.claim) == 1
    }
}

impl BankJournal {
    pub(super) fn has_unclaimed(&self) -> bool {
        self.segments.iter().any(OwnedSegment::is_unclaimed)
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
            .for_each(|segment| (segment.next, segment.may_hold_erased) = (None, true));
    }

    pub(super) fn may_hold_erased(&self) -> bool {
        self.segments.iter().any(|segment| segment.may_hold_erased)
    }
}

impl<D: Device> Store<D> {
    /// `None` if the device has no room. One write at a time may be under way on each.
    pub fn begin_bank_write(
        &mut self,
        device: &Arc<BankDevice>,
        batch: &[(Arc<Strand>, Fragment)],
    ) -> Option<BankWrite> {
        let (max_bytes, disk) = (
            SECTOR as u64
                + batch
                    .iter()
                    .map(|(_, fragment)| cost(fragment))
                    .sum::<u64>(),
            self.id(),
        );
        let segments = &mut self.banking.segments;
        let open = segments.iter().position(|segment| {
            segment.next.is_some() && Arc::ptr_eq(&segment.claim.allocation.device, device)
        });
        let at = match open {
            Some(at) if segments[at].next? + max_bytes <= segments[at].claim.allocation.bytes() => {
                at
            }
            full => {
                full.into_iter().for_each(|at| segments[at].next = None);
                segments.push(OwnedSegment::new(
                    device.new_segment(disk, max_bytes)?,
                    Some(0),
                ));
                segments.len() - 1
            }
        };
        let (claim, offset) = (segments[at].claim.clone(), segments[at].next?);
        let header = header_of(batch, claim.allocation.salt());
        let payloads = batch.iter().map(|(_, fragment)| &fragment.payload);
        let bytes = lay_out(&mut Scratch::default(), &header, payloads);
        segments[at].next = Some(offset + bytes.len() as u64);
        let banked = claim.allocation.locate(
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
        banked: BankFragment,
        claim: &Arc<SegmentClaim>,
        now: Instant,
    ) {
        if !self.table.holds(strand.id, banked.info.number) {
            self.pending.add(
                strand,
                FragmentSource::OnBank(banked),
                Backing::Bank(claim.clone()),
                now,
            );
        }
    }

    /// What must be read back before a run can be written.
    pub fn banked(&self, run: RunId) -> impl Iterator<Item = &BankFragment> {
        self.pending
            .run(run)
            .into_iter()
            .flat_map(|run| run.banked())
    }

    pub fn restore(&mut self, run: RunId, fragments: Vec<Fragment>) {
        self.pending.restore(run, fragments);
    }

    /// The segments to erase, each once.
    pub fn take_spent(&mut self) -> Vec<Arc<Allocation>> {
        let spent = self
            .banking
            .segments
            .iter_mut()
            .filter(|segment| segment.stage == Stage::Spent);
        let take = |segment: &mut OwnedSegment| {
            segment.stage = Stage::Erasing;
            segment.claim.allocation.clone()
        };
        spent.map(take).collect()
    }

    /// Follows devices that have failed or are leaving. Returns how many fragments are lost.
    pub fn review_banks(&mut self, now: Instant) -> usize {
        self.banking.segments.retain(|segment| {
            !segment.claim.allocation.is_erased() && !segment.claim.allocation.device.is_closed()
        });
        self.pending
            .expedite_from(|device| !device.is_serving(), now);
        self.pending.drop_lost()
    }

    /// Takes back whatever is whole in this disk's segments on `device`, the first time that it is seen.
    pub async fn recover_from(
        &mut self,
        device: &Arc<BankDevice>,
        now: Instant,
    ) -> Result<(), Error> {
        self.banking
            .searched
            .retain(|searched| searched.strong_count() > 0);
        if self
            .banking
            .searched
            .iter()
            .any(|searched| searched.as_ptr() == Arc::as_ptr(device))
        {
            return Ok(());
        }
        self.banking.searched.push(Arc::downgrade(device));
        let mut allocations = device.segments_of(self.id());
        allocations.retain(|allocation| {
            !self
                .banking
                .segments
                .iter()
                .any(|segment| Arc::ptr_eq(&segment.claim.allocation, allocation))
        });
        for allocation in allocations {
            let Some(bytes) = allocation.read(0..allocation.bytes()).await else {
                break;
            };
            let segment = OwnedSegment::new(allocation.clone(), None);
            for (strand, fragment, offset) in read_segment(&bytes, allocation.salt())? {
                self.stage_banked(
                    &strand,
                    BankFragment {
                        info: fragment.info,
                        allocation: allocation.clone(),
                        offset,
                    },
                    &segment.claim,
                    now,
                );
            }
            self.banking.segments.push(segment);
            self.pending
                .expedite_from(|other| std::ptr::eq(other, &**device), now);
        }
        Ok(())
    }

    /// Reads a run back, for a clean stop. Returns false if nothing is left of it.
    pub(super) async fn fetch(&mut self, run: RunId, now: Instant) -> bool {
        let fragments = join_all(self.banked(run).map(BankFragment::load)).await;
        self.restore(run, fragments.into_iter().flatten().collect());
        self.review_banks(now);
        self.is_pending(run)
    }
}
