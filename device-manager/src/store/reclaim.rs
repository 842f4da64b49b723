//! Allocates space on a disk that is always full, and evicts footage to reclaim it.
//!
//! A full disk keeps two things free: a small reserve, so that live writes seldom wait, and a share
//! that is set aside for repair and staging. Only live recording deletes footage to keep them free,
//! and only about as much as it takes itself. So whatever else uses space cannot cause a deletion
//! by that.

use std::ops::Range;

use stagger_model::StreamId;
use stagger_model::lifecycle::deletion::{Claimant, Deletion, DeletionReason, DeletionTrigger};
use stagger_model::lifecycle::repair::EvictionWatermark;

use super::extent::{Extent, ExtentId};
use super::{Cut, Store};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{Change, StoredWatermark};

/// A disk that has less than its share set aside gains one byte for this many that it records.
const RECORDED_PER_SET_ASIDE: u64 = 4;

/// Free space that adds up to this many sections of a size, but has none, is fragmented rather than
/// short.
const FRAGMENTED_SECTIONS: u64 = 2;

/// What a write that is not live recording needs space for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An import, or a repair that a person has confirmed. Neither uses what is set aside.
    NewFootage,
    /// A copy of footage that the archive has.
    Staging,
    /// A missing copy of ordinary footage. It leaves some of what is set aside to block repairs and
    /// guaranteed copies.
    Copy,
    /// A block that takes the place of a damaged one.
    BlockRepair,
    /// A missing copy of footage that is held, or within its stream's minimum.
    GuaranteedCopy,
}

impl Purpose {
    /// Whether recording leaves the room that this takes from the set-aside share as it is. The
    /// copies of guaranteed footage are part of their guarantee, so recording makes up for them in
    /// time.
    pub fn counts_as_set_aside(self) -> bool {
        matches!(self, Self::Copy | Self::BlockRepair)
    }
}

impl<D: Device> Store<D> {
    /// Takes a section for `sizes[0]` bytes, or else for as much as there is down to `sizes[1]`,
    /// deleting what the `claimant` may until that fits. Any further size is for when no more may
    /// be deleted, or when there is enough free space and it is only fragmented.
    pub(super) async fn allocate(
        &mut self,
        sizes: &[u64],
        zone: usize,
        claimant: Claimant,
    ) -> Result<Range<u64>, Error> {
        let wanted = self.geometry().height_for(sizes[0]);
        for (tried, &smallest) in sizes.iter().enumerate().skip(1) {
            let has_smaller_size = tried + 1 < sizes.len();
            let smallest = self.geometry().height_for(smallest);
            loop {
                let section = (smallest..=wanted)
                    .rev()
                    .find_map(|h| self.space.allocate(h, zone));
                if section.is_none_or(|section| section.height < wanted)
                    && self.space.free_pages() >> wanted > 0
                {
                    self.wanted_height = self.wanted_height.max(wanted);
                }
                if let Some(section) = section {
                    return Ok(section.pages());
                }
                // The oldest extents need not be neighbours, so a long section could cost many
                // times its size.
                let is_fragmented = self.space.free_pages() >> smallest >= FRAGMENTED_SECTIONS;
                if has_smaller_size && is_fragmented && self.freed.is_empty() {
                    break;
                }
                if self.freed.is_empty() && !self.evict(claimant)? && !self.shrink_journal()? {
                    break;
                }
                self.checkpoint().await?;
            }
        }
        Err(Error::Full)
    }

    /// The bytes that a full disk keeps free: the reserve, and what is unused of the share that is
    /// set aside.
    pub(super) fn wanted_free_bytes(&self) -> u64 {
        let occupied = self.table.set_aside_pages() * self.geometry().page_bytes;
        self.sizing().reserve_bytes() + self.sizing().set_aside_bytes().saturating_sub(occupied)
    }

    /// The bytes that an import can take without any footage being deleted.
    pub fn spare_bytes(&self) -> u64 {
        self.free_bytes().saturating_sub(self.wanted_free_bytes())
    }

    /// Whether recording deletes footage to go on, or soon will.
    pub(super) fn is_full(&self) -> bool {
        self.spare_bytes() < self.sizing().reserve_bytes()
    }

    /// The bytes that must stay free after space is taken for this `purpose`.
    fn floor_for(&self, purpose: Purpose) -> u64 {
        let reserve = self.sizing().reserve_bytes();
        match purpose {
            Purpose::NewFootage => self.wanted_free_bytes(),
            Purpose::Staging | Purpose::Copy => reserve + self.sizing().set_aside_bytes() / 4,
            Purpose::BlockRepair | Purpose::GuaranteedCopy => reserve,
        }
    }

    /// Deletes what the `claimant` may, and returns the size of the largest section up to `wanted`
    /// bytes that this `purpose` can then have. Fails if that would not hold `smallest` bytes.
    pub(super) fn reclaim_for(
        &mut self,
        purpose: Purpose,
        claimant: Claimant,
        wanted: u64,
        smallest: u64,
    ) -> Result<u64, Error> {
        let section_for = |bytes| self.geometry().page_bytes << self.geometry().height_for(bytes);
        let wanted = section_for(wanted);
        let smallest = section_for(smallest);
        let mut floor = self.floor_for(purpose);
        if claimant != Claimant::Other {
            // A person has agreed to what this takes, and not to filling up what is set aside as
            // well.
            floor = floor.min(self.free_bytes());
        }
        // Staged copies count as set aside, so their room would not go to an import.
        let may_evict = claimant != Claimant::Other || purpose != Purpose::NewFootage;
        while may_evict && self.free_bytes() < floor + wanted && self.evict(claimant)? {}

        let spare = self.free_bytes().saturating_sub(floor).min(wanted);
        let section = spare.checked_ilog2().map(|height| 1 << height);
        section
            .filter(|&section| section >= smallest)
            .ok_or(Error::Full)
    }

    /// Earns eviction for a live write of `bytes`, which slowly restores the share that is set
    /// aside.
    pub(super) fn note_live_write(&mut self, bytes: u64) {
        self.reclaim_owed += bytes.div_ceil(RECORDED_PER_SET_ASIDE);
    }

    /// Makes up for the room that live recording has taken, and keeps staged copies to their share.
    pub(super) fn keep_reserve(&mut self) -> Result<(), Error> {
        while self.staged_bytes() > self.sizing().set_aside_bytes()
            && self.evict(Claimant::Other)?
        {}

        let is_recording = self.reclaim_owed > 0;
        while is_recording && self.free_bytes() < self.wanted_free_bytes() {
            let is_urgent = self.free_bytes() < self.sizing().reserve_bytes();
            let claimant = if is_urgent {
                Claimant::LiveOrStop
            } else {
                Claimant::Live
            };
            let Some((id, deletion)) = self.next_to_evict(claimant) else {
                break;
            };
            let bytes = self
                .table
                .extent(id)
                .map_or(0, |extent| self.geometry().bytes_in(&extent.pages));
            if !is_urgent && self.reclaim_owed < bytes {
                return Ok(());
            }
            self.evict_extent(id, deletion)?;
        }
        self.reclaim_owed = 0;
        Ok(())
    }

    /// Deletes the first extent that the `claimant` may have. Returns false if there is none.
    fn evict(&mut self, claimant: Claimant) -> Result<bool, Error> {
        match self.next_to_evict(claimant) {
            Some((id, deletion)) => self.evict_extent(id, deletion).map(|()| true),
            None => Ok(false),
        }
    }

    /// The next extent to evict for `claimant`. The disk offers them in order, and the model says
    /// which may go.
    fn next_to_evict(&self, claimant: Claimant) -> Option<(ExtentId, Deletion)> {
        let offer =
            |id: ExtentId, claimant| Some((id, self.decide(id, DeletionTrigger::Room(claimant))?));
        let coldest_staged = || offer(self.coldest_staged()?, claimant);
        let oldest = |claimant| {
            let mut offers = self
                .table
                .by_age()
                .filter_map(|(id, _)| offer(id, claimant));
            offers.find(|(_, deletion)| deletion.reason().is_recorded())
        };
        let of_debtors = || {
            self.allowances
                .debtors()
                .find_map(|stream| self.oldest_of_debtor(stream))
        };
        match claimant {
            Claimant::Other => coldest_staged(),
            Claimant::ConfirmedImport | Claimant::ConfirmedRepair => oldest(claimant),
            Claimant::LiveFromDebtor => of_debtors(),
            Claimant::Live => of_debtors().or_else(|| oldest(claimant)),
            Claimant::LiveOrStop => self
                .next_to_evict(Claimant::Live)
                .or_else(coldest_staged)
                .or_else(|| oldest(claimant)),
        }
    }

    /// The oldest extent that a stream in debt can give up. It keeps those that it is still
    /// writing.
    pub(super) fn oldest_of_debtor(&self, stream: StreamId) -> Option<(ExtentId, Deletion)> {
        self.evictable_of_debtor(stream)
            .min_by_key(|(_, extent, _)| extent.written)
            .map(|(id, _, deletion)| (id, deletion))
    }

    /// All the extents that a stream in debt can give up.
    pub(super) fn evictable_of_debtor(
        &self,
        stream: StreamId,
    ) -> impl Iterator<Item = (ExtentId, &Extent, Deletion)> {
        let closed = self
            .table
            .extents_of_stream(stream)
            .filter(|(_, extent)| extent.open_index().is_none());
        closed.filter_map(|(id, extent)| {
            let deletion = self.decide(id, DeletionTrigger::Room(Claimant::LiveFromDebtor))?;
            (deletion.reason() == DeletionReason::Excess).then_some((id, extent, deletion))
        })
    }

    /// Deletes an extent, and notes that for repairs and for the disks that have the rest of its
    /// blocks.
    fn evict_extent(&mut self, id: ExtentId, deletion: Deletion) -> Result<(), Error> {
        let reason = deletion.reason();
        if let Some(extent) = self.table.extent(id).filter(|_| reason.is_recorded())
            && let Some(take) = self.strand(extent.strand).map(|strand| strand.take.clone())
        {
            if !extent.is_set_aside
                && matches!(
                    reason,
                    DeletionReason::Room | DeletionReason::Excess | DeletionReason::Minimum
                )
            {
                self.reclaim_owed = self
                    .reclaim_owed
                    .saturating_sub(self.geometry().bytes_in(&extent.pages));
            }
            let cut = Cut {
                take: take.id,
                end: extent.end(),
                written: extent.written,
                reason,
            };
            self.raise_watermark(
                take.stream,
                EvictionWatermark {
                    take: take.start,
                    until: extent.span().end,
                },
            )?;
            self.recent
                .cuts
                .insert((take.stream, take.id), (cut, self.known.now));
        }
        self.delete(id, deletion)
    }

    /// How far `stream` has been deleted to make room, for as long as there is none to spare.
    pub fn watermark(&self, stream: StreamId) -> Option<EvictionWatermark> {
        let has_room = self.spare_bytes() >= self.sizing().reserve_bytes() * 3;
        self.table
            .watermarks()
            .get(&stream)
            .copied()
            .filter(|_| !has_room)
    }

    /// Advances a stream's eviction watermark to `watermark`, unless it is further already.
    fn raise_watermark(
        &mut self,
        stream: StreamId,
        watermark: EvictionWatermark,
    ) -> Result<(), Error> {
        let watermarks = self.table.watermarks();
        // A take that is dated ahead had a wrong clock, and says nothing of those since.
        let is_sound = |known: &&EvictionWatermark| known.take <= self.known.now;
        if watermarks
            .get(&stream)
            .filter(is_sound)
            .is_some_and(|known| watermark <= *known)
        {
            return Ok(());
        }
        // So many take under a tenth of the table. Losing one costs only some needless copying.
        if !watermarks.contains_key(&stream)
            && watermarks.len() as u64 >= self.geometry().table_half_bytes / 1024
            && let Some((oldest, _)) = watermarks
                .iter()
                .min_by_key(|(_, watermark)| watermark.until)
        {
            self.change(Change::WatermarkDropped(oldest.0))?;
        }
        self.change(StoredWatermark::change(stream, watermark))
    }
}
