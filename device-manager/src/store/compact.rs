//! Carries out EVEREST's moves, a little at a time.
//!
//! Compaction runs only after an allocation had to settle for less than it wanted, and only up to
//! the size that it wanted. On a disk whose extents are all alike, nothing ever moves. It copies
//! no more than a small part of what is written, so it is never much of a disk's work or wear.

use std::ops::Range;

use stagger_model::device::everest::Section;

use super::Store;
use super::extent::{Extent, ExtentId, Index};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::Change;

/// Compaction may move one byte for this many that are written.
const WRITTEN_PER_MOVED: i64 = 32;

/// An extent on its way to `to`, which it has already taken.
#[derive(Debug)]
pub struct ExtentMove {
    extent: ExtentId,
    to: Range<u64>,
    /// The bytes that have been copied so far.
    copied: u64,
}

impl<D: Device> Store<D> {
    /// Whether [`Self::compact`] has anything to do.
    pub fn wants_compaction(&self) -> bool {
        self.wanted_height > 0 && self.moved_ahead < self.burst() || !self.moves.is_empty()
    }

    /// The bytes by which compaction may get ahead of its allowance.
    fn burst(&self) -> i64 {
        (self.geometry().page_bytes << self.geometry().top) as i64
    }

    /// Adds to compaction's allowance, for `written` bytes of footage.
    pub(super) fn allow_moves(&mut self, written: u64) {
        self.moved_ahead = (self.moved_ahead - written as i64 / WRITTEN_PER_MOVED).max(0);
    }

    /// Copies up to `max_bytes` bytes, which must be whole sectors, of the next move.
    pub async fn compact(&mut self, max_bytes: u64) -> Result<(), Error> {
        if self.moves.is_empty() {
            // What the last move left must be free before the next is chosen.
            self.checkpoint().await?;
            self.plan_moves();
        }
        let Some(mut moving) = self.moves.pop_front() else {
            self.wanted_height = 0;
            return Ok(());
        };
        let Some(
            mut extent @ Extent {
                index: Index::At(index_at),
                ..
            },
        ) = self.table.extent(moving.extent).cloned()
        else {
            self.space.release(moving.to);
            return Ok(());
        };
        let length = max_bytes.min(extent.used - moving.copied);
        let from = self.geometry().offset_of(extent.pages.start) + moving.copied;
        let Ok(bytes) = self.device.read_new(from, length).await else {
            // A bad sector is for readers to report. The rest of the extent is still good.
            self.space.release(moving.to);
            self.wanted_height = 0;
            return Ok(());
        };
        self.device
            .write(
                self.geometry().offset_of(moving.to.start) + moving.copied,
                bytes,
            )
            .await?;
        moving.copied += length;
        self.moved_ahead += length as i64;
        if moving.copied < extent.used {
            self.moves.push_front(moving);
            return Ok(());
        }
        self.freed
            .push(std::mem::replace(&mut extent.pages, moving.to));
        self.change(Change::Closed(extent.to_closed(moving.extent, index_at)))
    }

    /// Asks the allocator which section to clear, and claims the new place of each extent in it.
    fn plan_moves(&mut self) {
        // A first write has taken pages that the table does not list yet.
        if self.pinned.is_some() {
            return;
        }
        let Some(step) = self
            .space
            .next_move(self.wanted_height, |section| self.is_movable(section))
        else {
            return;
        };
        for (extent, found) in self.table.overlapping(step.from.pages()) {
            let moved = |page| page - step.from.page + step.to.page;
            let to = moved(found.pages.start)..moved(found.pages.end);
            if self.space.claim(to.clone()) {
                self.moves.push_back(ExtentMove {
                    extent,
                    to,
                    copied: 0,
                });
            }
        }
    }

    /// Whether nothing but whole, closed extents is in `section`.
    fn is_movable(&self, section: Section) -> bool {
        let pages = section.pages();
        let segments = self
            .table
            .segments()
            .values()
            .map(|segment| segment.range());
        let mut fixed = segments.chain(self.table.areas().flat_map(|area| area.ranges()));
        self.home_pages().end <= pages.start
            && fixed.all(|other| other.end <= pages.start || pages.end <= other.start)
            && self.table.overlapping(pages.clone()).all(|(_, extent)| {
                let inside = pages.start <= extent.pages.start && extent.pages.end <= pages.end;
                inside && matches!(extent.index, Index::At(_))
            })
    }
}
