//! The journal: makes the newest fragments of all streams durable in one sequential write.
//!
//! It lives in segments that it takes from the allocator as it needs them. A segment is in the
//! durable table before anything is written to it, and leaves the table in the same commit that
//! lists the last of its fragments in an extent. After a restart no old segment is appended to.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stagger_model::Strand;
use stagger_model::admission::JournalRegion;
use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::types::units::{GIB, MIB};
use tokio::time::Instant;

use super::Store;
use super::table::Table;
use crate::device::{Device, SECTOR_BYTES, padded};
use crate::error::Error;
use crate::format::records::{
    Change, JournalEntry, JournalHeader, SANITY_LIMIT, Segment, StoredBlock, StoredStrand,
};
use crate::format::{Fragment, lay_out, next_payload, payload_room, seal, unseal};

/// Runs are written early rather than let more than this many bytes wait in memory.
const MAX_PENDING_BYTES: u64 = GIB;

/// A batch goes in successive writes of about this many bytes, so that it is not all in memory
/// twice.
const WRITE_BYTES: u64 = 4 * MIB;

/// Where the journal's next write goes.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    /// The number of the current segment, which the table may not have yet. Segments after it are
    /// spare.
    segment: u64,
    /// The offset within the current segment.
    offset: u64,
    /// The bytes journalled since the last commit, which predicts how many spare segments the next
    /// will need.
    recent_bytes: u64,
}

impl Position {
    /// The start of the segment after the last in `table`.
    pub fn after(table: &Table) -> Self {
        let segment = table
            .segments()
            .keys()
            .next_back()
            .map_or(0, |last| last + 1);
        Self {
            segment,
            offset: 0,
            recent_bytes: 0,
        }
    }

    /// The bytes that are written of a segment; `None` once the journal has left it.
    pub fn written_to(&self, segment: u64) -> Option<u64> {
        match segment.cmp(&self.segment) {
            Ordering::Less => None,
            Ordering::Equal => Some(self.offset),
            Ordering::Greater => Some(0),
        }
    }
}

/// An upper bound on the bytes that a fragment adds to a journal write.
pub(super) fn cost(fragment: &Fragment) -> u64 {
    let entry = StoredStrand::MAX_BYTES + StoredBlock::MAX_BYTES + fragment.info.summary.len();
    (entry + payload_room(fragment.payload.len())) as u64
}

/// The sealed header of a journal write of `batch`.
pub(super) fn header_of(batch: &[(Arc<Strand>, Fragment)], salt: u64) -> Bytes {
    let entry = |(strand, fragment): &(Arc<Strand>, Fragment)| JournalEntry {
        strand: StoredStrand::from(&**strand),
        block: StoredBlock::new(&fragment.info),
    };
    seal(
        &JournalHeader {
            entries: batch.iter().map(entry).collect(),
        },
        salt,
    )
    .into()
}

/// The intact fragments in the `bytes` of a segment, each with its strand and its offset.
pub(super) fn read_segment(
    bytes: &Bytes,
    salt: u64,
) -> Result<Vec<(Arc<Strand>, Fragment, u64)>, Error> {
    let mut found = Vec::new();
    let mut at = 0;
    // Damage to one write must not hide those after it, so every sector is tried.
    while at < bytes.len() {
        let Some(header) =
            unseal::<JournalHeader>(&bytes[at..]).filter(|header| header.salt == salt)
        else {
            at += SECTOR_BYTES;
            continue;
        };
        let mut end = (at + header.length) as u64;
        for JournalEntry { strand, block } in header.content.entries {
            let strand = Arc::new(strand.into_strand(None).map_err(|_| Error::Newer)?);
            let offset = next_payload(&mut end, block.length as usize);
            let payload = bytes.get(offset as usize..end as usize).unwrap_or_default();
            let fragment = Fragment {
                info: block.info(),
                payload: bytes.slice_ref(payload),
            };
            if fragment.is_intact() && block.number < SANITY_LIMIT {
                found.push((strand, fragment, offset));
            } else {
                let number = block.number;
                let name = &strand.take.stream_name;
                tracing::warn!(
                    "the journal's block {number} of {name} was cut short by a crash, or is damaged"
                );
            }
        }
        at = padded(end as usize);
    }
    Ok(found)
}

impl<D: Device> Store<D> {
    /// Makes `batch` durable, and keeps it in memory until its runs are written.
    pub async fn journal(
        &mut self,
        mut batch: &[(Arc<Strand>, Fragment)],
        now: Instant,
    ) -> Result<(), Error> {
        while let Some((_, first)) = batch.first() {
            let found = self
                .segment_with_room(cost(first) + SECTOR_BYTES as u64)
                .await;
            if matches!(found, Err(Error::Full)) {
                // The earlier parts of the batch are now pending, and so must be durable.
                self.device.flush().await?;
            }
            let segment = found?;
            let room = self.geometry().bytes_in(&segment.range()) - self.journal.offset;
            let mut total = SECTOR_BYTES as u64;
            let fits = batch.iter().take_while(|(_, fragment)| {
                let is_short = total < WRITE_BYTES;
                total += cost(fragment);
                is_short && total <= room
            });
            let (part, rest) = batch.split_at(fits.count());
            batch = rest;

            let header = header_of(part, segment.salt);
            let payloads = part.iter().map(|(_, fragment)| &fragment.payload);
            let bytes = lay_out(&mut self.journal_scratch, &header, payloads);
            let offset = self.geometry().offset_of(segment.page) + self.journal.offset;
            self.journal.offset += bytes.len() as u64;
            self.journal.recent_bytes += bytes.len() as u64;
            self.device.write(offset, bytes).await?;
            // Stage them at once, because a checkpoint for the next segment would otherwise drop
            // this one.
            for (strand, fragment) in part {
                self.stage_journalled(strand, fragment.clone(), segment.number, now);
            }
        }
        Ok(self.device.flush().await?)
    }

    /// As [`Self::journal`], for a source that is faster than real time. Its last run is written as
    /// soon as it pauses, so that what it displaces goes then, and not a whole cycle later.
    pub async fn journal_backfill(
        &mut self,
        batch: &[(Arc<Strand>, Fragment)],
        now: Instant,
    ) -> Result<(), Error> {
        self.journal(batch, now).await?;
        for (strand, fragment) in batch {
            let run = strand.take.layout.run_of(fragment.info.number);
            self.pending.expect_next_soon((strand.id, run.start), now);
        }
        Ok(())
    }

    /// The most bytes that one call of [`Self::journal`] should be given.
    pub fn journal_batch_bytes(&self) -> u64 {
        (self.geometry().capacity() / 16).min(MAX_PENDING_BYTES / 16)
    }

    /// The journal's home: the first pages of the disk, which are reserved for it wherever they
    /// hold no footage.
    pub(super) fn home_pages(&self) -> Range<u64> {
        0..self.sizing().journal_region_bytes() / self.geometry().page_bytes
    }

    /// Where the journal's home ends and how much of it the journal has, for admission.
    pub fn journal_home(&self) -> JournalRegion {
        let pages = self.home_pages();
        let used = self
            .table
            .segments()
            .values()
            .map(|segment| segment.range())
            .filter(|used| used.end <= pages.end);
        JournalRegion {
            end: self
                .geometry()
                .place_of(self.geometry().offset_of(pages.end)),
            bytes: used
                .chain(self.home.iter().cloned())
                .map(|pages| self.geometry().bytes_in(&pages))
                .sum(),
        }
    }

    /// Gives the journal the pages of its home that have become free, before footage takes them.
    pub(super) fn reclaim_home(&mut self) {
        let segment_bytes = self.sizing().journal_segment_bytes();
        let step = 1 << self.geometry().height_for(segment_bytes);
        for end in (step..=self.home_pages().end).step_by(step as usize) {
            let pages = end - step..end;
            if self.space.claim(pages.clone()) {
                self.home.push(pages);
            }
        }
    }

    /// Whether runs must be written, complete or not, before any more is journalled.
    pub fn is_congested(&self) -> bool {
        let journal = self.table.segments().range(..self.journal.segment);
        let pages: u64 = journal.map(|(_, segment)| segment.pages).sum();
        pages > self.geometry().pages() / 3 || self.pending.bytes() > MAX_PENDING_BYTES
    }

    /// Has the next write go to a new segment, and returns that segment's number.
    pub(super) fn close_segment(&mut self) -> u64 {
        if self.journal.offset > 0 {
            self.journal = Position {
                segment: self.journal.segment + 1,
                offset: 0,
                ..self.journal
            };
        }
        self.journal.segment
    }

    /// Moves to the first segment with room for `bytes`. If there is none, it allocates one and
    /// makes that durable.
    async fn segment_with_room(&mut self, bytes: u64) -> Result<Segment, Error> {
        while let Some(&segment) = self.table.segments().get(&self.journal.segment) {
            if self.journal.offset + bytes <= self.geometry().bytes_in(&segment.range()) {
                return Ok(segment);
            }
            self.journal = Position {
                segment: segment.number + 1,
                offset: 0,
                ..self.journal
            };
        }
        let usual = self.sizing().journal_segment_bytes();
        let pages = match self.home.pop_if(|_| bytes <= usual) {
            Some(pages) => pages,
            None => {
                self.allocate(&[usual.max(bytes), bytes], 0, Claimant::LiveOrStop)
                    .await?
            }
        };
        let segment = self.add_segment(pages)?;
        self.checkpoint().await?;
        Ok(segment)
    }

    fn add_segment(&mut self, pages: Range<u64>) -> Result<Segment, Error> {
        let segment = Segment {
            number: Position::after(&self.table)
                .segment
                .max(self.journal.segment),
            page: pages.start,
            pages: pages.end - pages.start,
            salt: self.random.u64(..),
        };
        self.change(Change::Segment(segment))?;
        Ok(segment)
    }

    /// Takes segments ahead of need, so that a journal write seldom waits for a commit.
    pub(super) fn add_spare_segments(&mut self) -> Result<(), Error> {
        let height = self
            .geometry()
            .height_for(self.sizing().journal_segment_bytes());
        let recent = std::mem::take(&mut self.journal.recent_bytes);
        let wanted = (recent + recent / 2).min(self.journal_batch_bytes() * 2);
        let spares = self.table.segments().range(self.journal.segment + 1..);
        let mut spare: u64 = spares
            .map(|(_, s)| self.geometry().bytes_in(&s.range()))
            .sum();
        while spare < wanted {
            let elsewhere = || Some(self.space.allocate(height, 0)?.pages());
            let Some(pages) = self.home.pop().or_else(elsewhere) else {
                break;
            };
            spare += self.geometry().bytes_in(&pages);
            self.add_segment(pages)?;
        }
        Ok(())
    }

    /// Drops every full segment that no pending run needs, in any order: a run that waits for space
    /// must not keep the segments after its own.
    pub(super) fn drop_spent_segments(&mut self) -> Result<(), Error> {
        let needed: HashSet<_> = self
            .pending
            .runs()
            .flat_map(|(_, run)| &run.segments)
            .collect();
        let full = self
            .table
            .segments()
            .range(..self.journal.segment)
            .map(|(_, segment)| *segment);
        self.drop_segments(
            full.filter(|segment| !needed.contains(&segment.number))
                .collect(),
        )
    }

    /// Gives up spare and spent segments, on a disk that has no other space. Returns whether any
    /// pages wait to be freed.
    pub(super) fn shrink_journal(&mut self) -> Result<bool, Error> {
        let spares = self.table.segments().range(self.journal.segment + 1..);
        self.drop_segments(spares.map(|(_, segment)| *segment).collect())?;
        self.drop_spent_segments()?;
        Ok(!self.freed.is_empty())
    }

    fn drop_segments(&mut self, spent: Vec<Segment>) -> Result<(), Error> {
        for segment in spent {
            self.change(Change::SegmentDropped(segment.number))?;
            self.freed.push(segment.range());
        }
        Ok(())
    }

    /// Makes pending again every intact fragment that is in the journal and not yet in an extent.
    pub(super) async fn replay_journal(&mut self, now: Instant) -> Result<(), Error> {
        for segment in self.table.segments().values().copied().collect::<Vec<_>>() {
            let offset = self.geometry().offset_of(segment.page);
            let bytes = self
                .device
                .read_new(offset, self.geometry().bytes_in(&segment.range()))
                .await?;
            for (strand, Fragment { info, payload }, _) in read_segment(&bytes, segment.salt)? {
                // Copy the payload, so that it does not keep the whole segment in memory.
                self.stage_journalled(
                    &strand,
                    Fragment {
                        info,
                        payload: Bytes::copy_from_slice(&payload),
                    },
                    segment.number,
                    now,
                );
            }
        }
        self.pending.expedite(now);
        Ok(())
    }
}
