//! Deletes extents, and keeps the totals of what went and why.
//!
//! [`Store::delete`] is the only way for an extent to leave the table. It needs a [`Deletion`],
//! which only the model gives.

use std::time::Duration;

use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::deletion::{
    Deletion, DeletionCandidate, DeletionReason, DeletionTrigger, decide,
};
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::{BlockNumber, Strand, StrandId, StreamId, WallTime};

use super::Store;
use super::extent::{Extent, ExtentId};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{Change, StoredTotal};

/// How long the totals of a stream that has nothing left here are kept, for a scheduler that is
/// away.
const TOTALS_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);

impl<D: Device> Store<D> {
    /// An extent, as the model judges it.
    pub(super) fn footage(&self, id: ExtentId) -> Option<DeletionCandidate<'_>> {
        let extent = self.table.extent(id)?;
        let strand = &self.table.strand(extent.strand)?.strand;
        Some(DeletionCandidate {
            policy: self.known.policy(strand.take.stream),
            take: strand.take.id,
            span: extent.span(),
            staged_use: strand
                .is_staged()
                .then(|| WallTime(self.last_use(id, extent) as i64)),
            stored: Some(WallTime(extent.written as i64)),
        })
    }

    /// Whether an extent may go. One that is being written stays, whatever the occasion.
    pub(super) fn decide(&self, id: ExtentId, occasion: DeletionTrigger) -> Option<Deletion> {
        decide(
            &self.footage(id).filter(|_| Some(id) != self.pinned)?,
            occasion,
            self.known.now,
        )
    }

    /// Drops an extent, and adds it to its stream's totals. Its pages are free after the next
    /// checkpoint.
    pub(super) fn delete(&mut self, id: ExtentId, deletion: Deletion) -> Result<(), Error> {
        let Some(extent) = self.table.extent(id) else {
            return Ok(());
        };
        let Some(strand) = self.table.strand(extent.strand).map(|entry| &entry.strand) else {
            return Ok(());
        };
        let stream = strand.take.stream;
        let deleted = Deleted {
            reason: deletion.reason(),
            bytes: extent.used,
            length: share_of_footage(extent, strand),
            first: self.known.now,
            last: self.known.now,
            until: extent.span().end,
        };
        if !strand.is_staged() {
            self.allowances.repay(stream, extent.used);
        }
        self.freed.push(extent.pages.clone());
        self.appended.remove(&id);
        self.recent.read.remove(&id);
        self.change(Change::ExtentDropped(id.0))?;
        if self.table.strands_of(stream).next().is_none() {
            self.known.review_note(stream);
            // Runs in the journal will become extents, with which the debt can still be repaid.
            if self.pending.runs_of(stream).next().is_none() {
                self.allowances.forgive(stream);
            }
        }
        if deleted.reason.is_recorded() {
            self.add_to_total(stream, deleted)?;
        }
        Ok(())
    }

    fn add_to_total(&mut self, stream: StreamId, mut total: Deleted) -> Result<(), Error> {
        match self.table.totals().get(&(stream, total.reason)) {
            Some(&before) => {
                let later = std::mem::replace(&mut total, before);
                total.add(&later);
            }
            None => self.drop_old_totals()?,
        }
        self.change(Change::Deleted(StoredTotal::new(stream, &total)))
    }

    /// Drops the oldest totals of the streams that have left the disk, if they are old or very
    /// many.
    fn drop_old_totals(&mut self) -> Result<(), Error> {
        let totals = self.table.totals();
        let has_left = |stream: StreamId| self.table.strands_of(stream).next().is_none();
        let left = totals.iter().filter(|((stream, _), _)| has_left(*stream));
        let Some((&(stream, _), _)) = left.min_by_key(|(_, total)| total.last) else {
            return Ok(());
        };
        let mut own = totals
            .range((stream, DeletionReason::Keep)..)
            .take_while(|(key, _)| key.0 == stream);
        let are_old = own.all(|(_, total)| total.last + TOTALS_LIFETIME < self.known.now);
        let are_many = totals.len() as u64 >= self.geometry().table_half_bytes / 2048;
        if are_old || are_many {
            self.change(Change::TotalsDropped(stream.0))?;
        }
        Ok(())
    }

    /// Deletes those of `extents` that the model allows on this `occasion`.
    fn delete_all(
        &mut self,
        extents: Vec<ExtentId>,
        occasion: DeletionTrigger,
    ) -> Result<(), Error> {
        for id in extents {
            if let Some(deletion) = self.decide(id, occasion) {
                self.delete(id, deletion)?;
            }
        }
        Ok(())
    }

    /// Deletes the extents of a stream that a person has removed, and all that the disk knows of
    /// it.
    pub fn drop_stream(&mut self, stream: StreamId) -> Result<(), Error> {
        self.forget_rules(stream)?;
        self.delete_all(
            self.table
                .extents_of_stream(stream)
                .map(|(id, _)| id)
                .collect(),
            DeletionTrigger::Erasure,
        )?;
        self.allowances.remove(stream);
        if self
            .table
            .totals()
            .keys()
            .any(|(other, _)| *other == stream)
        {
            self.change(Change::TotalsDropped(stream.0))?;
        }
        Ok(())
    }

    /// Begins to delete a stream that gets no more blocks. Returns the journal segment number that
    /// [`Self::erase`] needs.
    pub fn begin_erase(&mut self) -> u64 {
        self.banking.begin_erase();
        self.close_segment()
    }

    /// Deletes what it can of `stream`, and returns whether all is gone for good. That needs the
    /// journal segments numbered below `began` to be gone too, or a recovery could bring some back.
    pub async fn erase(&mut self, stream: StreamId, began: u64) -> Result<bool, Error> {
        self.drop_stream(stream)?;
        self.checkpoint().await?;
        let is_in_journal =
            self.table.segments().range(..began).next().is_some() || self.banking.may_hold_erased();
        let is_pending = self.pending.runs_of(stream).next().is_some();
        Ok(!is_in_journal && !is_pending && self.table.strands_of(stream).next().is_none())
    }

    /// Deletes a strand that has moved to other disks, if `seen` is still all that there is of it
    /// here. Returns whether it is gone.
    pub async fn drop_strand(
        &mut self,
        strand: StrandId,
        seen: &[BlockRange],
    ) -> Result<bool, Error> {
        if self
            .pending
            .fragments(strand, BlockNumber(0)..BlockNumber::LIMIT)
            .next()
            .is_some()
        {
            return Ok(false);
        }
        if self
            .list_strand(strand)
            .await
            .is_some_and(|held| held.ranges != seen)
        {
            return Ok(false);
        }
        self.delete_all(
            self.table.extents_of(strand).map(|(id, _)| id).collect(),
            DeletionTrigger::Moved,
        )?;
        Ok(self.table.strand(strand).is_none())
    }
}

/// How long the extent's blocks last, divided among the disks that have a fragment of each.
fn share_of_footage(extent: &Extent, strand: &Strand) -> Duration {
    let count_runs = || {
        let runs = extent
            .block_ranges
            .iter()
            .flat_map(|block_range| strand.runs(block_range.blocks.clone()));
        // An extent that was closed without a count has no more blocks than this.
        runs.take(1024)
            .map(|run| (run.end.0 - run.start.0) as u32)
            .sum()
    };
    let blocks = if extent.block_count > 0 {
        extent.block_count
    } else {
        count_runs()
    };
    strand.take.period.saturating_mul(blocks) / strand.take.layout.redundancy().width() as u32
}
