//! Finds room on a disk that is always full, and deletes footage.

use std::ops::Range;

use stagger_model::coverage::Stretch;
use stagger_model::repair::Horizon;
use stagger_model::retention::{Standing, first_to_go};
use stagger_model::{BlockNumber, StrandId, StreamId};

use super::table::{ExtentId, Index};
use super::{Cut, Store};
use crate::Error;
use crate::device::Device;
use crate::format::records::{Change, StoredHorizon};

impl<D: Device> Store<D> {
    /// Takes a section for `sizes[0]` bytes, or else for as much as there is down to `sizes[1]`,
    /// deleting the oldest footage until that fits. Any further size is for when all is deleted.
    pub(super) async fn allocate(
        &mut self,
        sizes: &[u64],
        zone: usize,
    ) -> Result<Range<u64>, Error> {
        let wanted = self.geometry().height_for(sizes[0]);
        for &least in &sizes[1..] {
            let least = self.geometry().height_for(least);
            loop {
                let section = (least..=wanted).rev().find_map(|h| self.space.allocate(h, zone));
                if section.is_none_or(|section| section.height < wanted)
                    && self.space.free_pages() >> wanted > 0
                {
                    self.wanted_height = self.wanted_height.max(wanted);
                }
                if let Some(section) = section {
                    return Ok(section.pages());
                }
                if self.freed.is_empty() && !self.drop_oldest()? && !self.shrink_journal()? {
                    break;
                }
                self.settle().await?;
            }
        }
        Err(Error::Full)
    }

    pub(super) fn keep_reserve(&mut self) -> Result<(), Error> {
        self.limit_staged()?;
        while self.free_bytes() < self.sizing().reserve_bytes() && self.drop_oldest()? {}
        Ok(())
    }

    /// Keeps a snapshot, which is written twice, to two thirds of its half of the log.
    pub(super) async fn keep_table_small(&mut self) -> Result<(), Error> {
        while self.table.weight() as u64 > self.geometry().table_half_bytes / 3 {
            let open = self.table.open_extents().filter(|(id, _)| Some(*id) != self.pinned);
            let longest = open.max_by_key(|(_, extent)| match &extent.index {
                Index::Open(blocks) => blocks.len(),
                Index::At(_) => 0,
            });
            if let Some(id) = longest.map(|(id, _)| id) {
                self.close(id).await?;
            } else if !self.drop_oldest()? {
                break;
            }
        }
        Ok(())
    }

    /// Deletes a stream's extents, whatever its rules say.
    pub fn drop_stream(&mut self, stream: StreamId) -> Result<(), Error> {
        self.forget_rules(stream)?;
        self.drop_extents(self.table.extents_of_stream(stream).map(|(id, _)| id).collect())
    }

    /// Begins to delete a stream that gets no more blocks. Returns what [`Self::erase`] needs.
    pub fn begin_erase(&mut self) -> u64 {
        self.banking.begin_erase();
        self.close_segment()
    }

    /// Deletes what it can of `stream`, and returns whether all is gone for good. That is only
    /// once the journal segments from before it `began` are, or a recovery could bring some back.
    pub async fn erase(&mut self, stream: StreamId, began: u64) -> Result<bool, Error> {
        self.drop_stream(stream)?;
        self.settle().await?;
        let is_in_journal =
            self.table.segments().range(..began).next().is_some() || self.banking.has_suspects();
        let is_pending = self.pending.runs_of(stream).next().is_some();
        Ok(!is_in_journal && !is_pending && self.holdings(stream).is_empty())
    }

    /// Deletes a strand, if `seen` is still all that there is of it. Returns whether it is gone.
    pub fn drop_strand(&mut self, strand: StrandId, seen: &[Stretch]) -> Result<bool, Error> {
        let Some(stream) = self.strand(strand).map(|strand| strand.take.stream) else {
            return Ok(true);
        };
        let is_pending =
            self.pending.fragments(strand, BlockNumber(0)..BlockNumber::LIMIT).next().is_some();
        let holdings = self.holdings(stream);
        if is_pending
            || !holdings.iter().any(|held| held.strand.id == strand && held.stretches == seen)
        {
            return Ok(false);
        }
        let extents: Vec<_> = self.table.extents_of(strand).map(|(id, _)| id).collect();
        extents.into_iter().try_for_each(|id| self.drop_extent(id)).map(|()| true)
    }

    /// How far `stream` has been deleted to make room, for as long as there is none to spare.
    pub fn horizon(&self, stream: StreamId) -> Option<Horizon> {
        let is_full = self.free_bytes() < self.sizing().reserve_bytes() * 4;
        self.table.horizons().get(&stream).copied().filter(|_| is_full)
    }

    fn raise_horizon(&mut self, stream: StreamId, horizon: Horizon) -> Result<(), Error> {
        let horizons = self.table.horizons();
        if horizons.get(&stream).is_some_and(|known| horizon <= *known) {
            return Ok(());
        }
        // So many take under a tenth of the table. Losing one costs only some needless copying.
        if !horizons.contains_key(&stream)
            && horizons.len() as u64 >= self.geometry().table_half_bytes / 1024
            && let Some((oldest, _)) = horizons.iter().min_by_key(|(_, horizon)| horizon.until)
        {
            self.change(Change::HorizonDropped(oldest.0))?;
        }
        self.change(StoredHorizon::change(stream, horizon))
    }

    /// Returns false if all that is left is held.
    fn drop_oldest(&mut self) -> Result<bool, Error> {
        let by_age = self.table.by_age().filter(|&(id, _)| Some(id) != self.pinned);
        let first = first_to_go(
            by_age.map(|(id, extent)| (id, extent.written, self.standing(extent))),
            self.coldest_staged(),
        );
        let Some((id, standing)) = first else { return Ok(false) };
        if let Some(extent) = self.table.extent(id).filter(|_| standing != Standing::Staged)
            && let Some(take) = self.strand(extent.strand).map(|strand| strand.take.clone())
        {
            let (cut, now) =
                (Cut { take: take.id, end: extent.end(), written: extent.written }, self.known.now);
            self.raise_horizon(
                take.stream,
                Horizon { take: take.start, until: extent.span().end },
            )?;
            self.recent.cuts.insert((take.stream, take.id), (cut, now));
            self.recent
                .shorted
                .extend((standing == Standing::Promised).then_some((take.stream, now)));
        }
        self.drop_extent(id).map(|()| true)
    }

    /// Apart from one that is being written.
    pub(super) fn drop_extents(&mut self, mut extents: Vec<ExtentId>) -> Result<(), Error> {
        extents.retain(|&id| Some(id) != self.pinned);
        extents.into_iter().try_for_each(|id| self.drop_extent(id))
    }

    fn drop_extent(&mut self, id: ExtentId) -> Result<(), Error> {
        self.freed.extend(self.table.extent(id).map(|extent| extent.pages.clone()));
        self.appended.remove(&id);
        self.recent.read.remove(&id);
        self.change(Change::ExtentDropped(id.0))
    }
}
