//! The journal on a bank. Its writes have the format of the disk's journal, but their fragments
//! wait on the bank and not in memory.
//!
//! A segment is in the bank's own directory from its first write. It is erased only after a commit
//! has listed all that it holds. The worker runs these writes beside the disk's IO, so the disk
//! never waits for them. When a device fails, the fragments that only it had are dropped, and are
//! recovered if it comes back.

use std::sync::{Arc, Weak};

use futures::future::join_all;
use stagger_model::Strand;
use tokio::time::Instant;

use super::Store;
use super::journal::{cost, header_of, read_segment};
use super::pending::{Backing, RunId, SegmentClaim};
use crate::bank::{Allocation, BankDevice, BankFragment, FragmentSource};
use crate::device::{Device, SECTOR_BYTES, Scratch, Sectors};
use crate::error::Error;
use crate::format::{Fragment, lay_out};

/// One of this disk's journal segments on a bank.
#[derive(Debug)]
struct OwnedSegment {
    claim: Arc<SegmentClaim>,
    /// The offset of the segment's next write; `None` if it takes no more.
    next: Option<u64>,
    /// Whether the segment is older than the latest erasure, and so may hold blocks of an erased
    /// stream.
    may_hold_erased: bool,
    stage: Stage,
}

/// How far a segment is on its way to being erased.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// A run may depend on the segment.
    Needed,
    /// The segment will be spent once the commit that is under way is done.
    Spending,
    /// All that the segment holds is durable on the disk.
    Spent,
    /// The segment has been handed to the worker for erasing.
    Erasing,
}

/// A disk's journal segments on all bank devices.
#[derive(Debug, Default)]
pub struct BankJournal {
    segments: Vec<OwnedSegment>,
    /// The devices that have been searched for segments to recover.
    searched: Vec<Weak<BankDevice>>,
}

/// One write to a journal segment on a bank, for which space is reserved.
#[derive(Debug)]
pub struct BankWrite {
    claim: Arc<SegmentClaim>,
    offset: u64,
    bytes: Sectors,
    entries: Vec<(Arc<Strand>, BankFragment)>,
}

impl BankWrite {
    /// Does the write, and returns whether it is durable.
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
        // A recovered segment, which has no next write, may hold anything.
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
    /// Whether a commit would let any segment be erased.
    pub(super) fn has_unclaimed(&self) -> bool {
        self.segments.iter().any(OwnedSegment::is_unclaimed)
    }

    /// Closes the segments that no run depends on. Call it before a commit's flush.
    pub(super) fn begin_commit(&mut self) {
        for segment in self
            .segments
            .iter_mut()
            .filter(|segment| segment.is_unclaimed())
        {
            segment.stage = Stage::Spending;
            segment.next = None;
        }
    }

    /// Marks the segments that [`Self::begin_commit`] closed as spent.
    pub(super) fn end_commit(&mut self) {
        for segment in self
            .segments
            .iter_mut()
            .filter(|segment| segment.stage == Stage::Spending)
        {
            segment.stage = Stage::Spent;
        }
    }

    /// Closes every segment, since any may hold blocks of a stream that is being erased.
    pub(super) fn begin_erase(&mut self) {
        for segment in &mut self.segments {
            segment.next = None;
            segment.may_hold_erased = true;
        }
    }

    pub(super) fn may_hold_erased(&self) -> bool {
        self.segments.iter().any(|segment| segment.may_hold_erased)
    }
}

impl<D: Device> Store<D> {
    /// Reserves space on `device` for `batch`; `None` if it is full. Only one write at a time may
    /// be under way on each device.
    pub fn begin_bank_write(
        &mut self,
        device: &Arc<BankDevice>,
        batch: &[(Arc<Strand>, Fragment)],
    ) -> Option<BankWrite> {
        let costs = batch.iter().map(|(_, fragment)| cost(fragment));
        let max_bytes = SECTOR_BYTES as u64 + costs.sum::<u64>();
        let disk = self.id();
        let segments = &mut self.banking.segments;
        let open = segments.iter().position(|segment| {
            segment.next.is_some() && Arc::ptr_eq(&segment.claim.allocation.device, device)
        });
        let at = match open {
            Some(at) if segments[at].next? + max_bytes <= segments[at].claim.allocation.bytes() => {
                at
            }
            full => {
                if let Some(at) = full {
                    segments[at].next = None;
                }
                segments.push(OwnedSegment::new(
                    device.new_segment(disk, max_bytes)?,
                    Some(0),
                ));
                segments.len() - 1
            }
        };
        let claim = segments[at].claim.clone();
        let offset = segments[at].next?;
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

    /// Adds the fragments of a durable write to their runs. After a failed write, it closes the
    /// segment instead.
    pub fn end_bank_write(
        &mut self,
        BankWrite { claim, entries, .. }: BankWrite,
        is_durable: bool,
        now: Instant,
    ) {
        if is_durable {
            for (strand, banked) in entries {
                self.stage_banked(&strand, banked, &claim, now);
            }
        } else {
            // The segment may not even be in the directory.
            for segment in &mut self.banking.segments {
                if Arc::ptr_eq(&segment.claim, &claim) {
                    segment.next = None;
                }
            }
        }
    }

    /// Adds a fragment on the bank to its run, unless it is already stored.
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

    /// The fragments that must be read back from the bank before `run` can be written.
    pub fn banked(&self, run: RunId) -> impl Iterator<Item = &BankFragment> {
        self.pending
            .run(run)
            .into_iter()
            .flat_map(|run| run.banked())
    }

    /// Takes the fragments of `run` that have been read back from the bank.
    pub fn restore(&mut self, run: RunId, fragments: Vec<Fragment>) {
        self.pending.restore(run, fragments);
    }

    /// The segments that can now be erased. Each is returned only once.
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

    /// Expedites the runs on devices that are leaving, and drops the fragments on those that have
    /// failed. Returns how many fragments are lost.
    pub fn review_banks(&mut self, now: Instant) -> usize {
        self.banking.segments.retain(|segment| {
            !segment.claim.allocation.is_erased() && !segment.claim.allocation.device.is_closed()
        });
        self.pending
            .expedite_from(|device| !device.is_serving(), now);
        self.pending.drop_lost()
    }

    /// Recovers the intact fragments in this disk's segments on `device`, the first time that it is
    /// seen.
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
