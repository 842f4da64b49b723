//! Overwrites the bytes of a disk that nothing uses, so that erased footage cannot be read back.
//!
//! Old footage lies in free pages, and in whatever part of an extent, a segment or an area has not
//! been written since those pages were taken. Nothing records where, so a pass looks at all such
//! bytes. Each step asks the table afresh, as the store goes on being used between steps.

use std::collections::VecDeque;
use std::ops::Range;

use stagger_model::StreamId;

use super::Store;
use crate::device::{Device, overwrite};
use crate::error::Error;

/// A step that finds nothing to overwrite ends after this many looks at the table.
const MAX_LOOKUPS: usize = 1024;

/// The offsets on a disk that a pass has yet to look at, in order.
#[derive(Debug, Default)]
pub struct OverwritePass(VecDeque<Range<u64>>);

impl OverwritePass {
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    /// Has these offsets looked at before all others.
    pub fn put_first(&mut self, ranges: Vec<Range<u64>>) {
        for range in ranges.into_iter().rev() {
            self.0.push_front(range);
        }
    }
}

/// Whether some bytes of the disk may be overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Usage {
    Used,
    Unused,
    /// The bytes are being written or freed, or their owner does not say how many it uses.
    Changing,
}

/// The usage at `offset` of bytes that are used up to `used_end` and owned up to `end`, and where
/// it ends.
fn split(offset: u64, used_end: u64, end: u64) -> (Usage, u64) {
    if offset < used_end {
        (Usage::Used, used_end)
    } else {
        (Usage::Unused, end)
    }
}

impl<D: Device> Store<D> {
    fn offsets_of(&self, pages: &Range<u64>) -> Range<u64> {
        self.geometry().offset_of(pages.start)..self.geometry().offset_of(pages.end)
    }

    /// Where on the disk the extents of `stream` are, in order.
    pub fn offsets_of_stream(&self, stream: StreamId) -> Vec<Range<u64>> {
        let extents = self.table.extents_of_stream(stream);
        let mut offsets: Vec<_> = extents
            .map(|(_, extent)| self.offsets_of(&extent.pages))
            .collect();
        offsets.sort_by_key(|range| range.start);
        offsets
    }

    /// A pass over the whole disk, which begins with the journal's home.
    pub fn begin_overwrite(&self) -> OverwritePass {
        OverwritePass([self.offsets_of(&(0..self.geometry().pages()))].into())
    }

    /// Overwrites up to `max_bytes`, which must be whole sectors. Returns false if all that it has
    /// looked at must wait.
    pub async fn continue_overwrite(
        &mut self,
        pass: &mut OverwritePass,
        max_bytes: u64,
    ) -> Result<bool, Error> {
        let mut has_advanced = false;
        let mut postponed: Vec<Range<u64>> = Vec::new();
        for _ in 0..MAX_LOOKUPS {
            let Some(range) = pass.0.pop_front() else {
                break;
            };
            let (usage, end) = self.usage_at(range.start, max_bytes);
            let limit = if usage == Usage::Unused {
                range.start + max_bytes
            } else {
                end
            };
            let piece = range.start..range.end.min(end).min(limit);
            if piece.end < range.end {
                pass.0.push_front(piece.end..range.end);
            }
            has_advanced |= usage != Usage::Changing;
            match (usage, postponed.last_mut()) {
                (Usage::Used, _) => {}
                (Usage::Changing, Some(last)) if last.end == piece.start => last.end = piece.end,
                (Usage::Changing, _) => postponed.push(piece),
                (Usage::Unused, _) => {
                    overwrite(&self.device, piece).await?;
                    break;
                }
            }
        }
        pass.0.extend(postponed);
        if pass.is_done() {
            self.device.flush().await?;
        } else if !has_advanced {
            // An idle disk would not otherwise let go of its old segments.
            self.checkpoint().await?;
        }
        Ok(has_advanced)
    }

    /// How the byte at `offset` is used, and the offset up to which that holds. Free space is
    /// followed for at least `ahead` bytes.
    fn usage_at(&self, offset: u64, ahead: u64) -> (Usage, u64) {
        let geometry = self.geometry();
        let page = (offset - geometry.offset_of(0)) / geometry.page_bytes;
        if self.space.is_free(page) {
            let last = geometry
                .pages()
                .min(page + 1 + ahead.div_ceil(geometry.page_bytes));
            let end = (page..last)
                .find(|&page| !self.space.is_free(page))
                .unwrap_or(last);
            return (Usage::Unused, geometry.offset_of(end));
        }
        if let Some((id, extent)) = self.table.overlapping(page..page + 1).next() {
            let own = self.offsets_of(&extent.pages);
            return if Some(id) == self.pinned {
                (Usage::Changing, own.end)
            } else {
                split(offset, own.start + extent.used, own.end)
            };
        }
        if let Some(pages) = self.home.iter().find(|pages| pages.contains(&page)) {
            return (Usage::Unused, geometry.offset_of(pages.end));
        }
        if let Some(segment) = self
            .table
            .segments()
            .values()
            .find(|segment| segment.range().contains(&page))
        {
            let own = self.offsets_of(&segment.range());
            return match self.journal.written_to(segment.number) {
                Some(written) => split(offset, own.start + written, own.end),
                None => (Usage::Changing, own.end),
            };
        }
        for area in self.table.areas() {
            let mut left = area.length;
            for own in area.ranges().map(|pages| self.offsets_of(&pages)) {
                let used = left.min(own.end - own.start);
                if own.contains(&offset) {
                    return split(offset, own.start + used, own.end);
                }
                left -= used;
            }
        }
        (Usage::Changing, geometry.offset_of(page + 1))
    }
}
