//! Appends runs to extents, and opens and closes those.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::zoning::Zoning;
use stagger_model::{BlockNumber, Strand, StrandId};
use tokio::time::Instant;

use super::pending::{Backing, Run, RunId};
use super::table::{Extent, ExtentId, Index, index_bytes};
use super::{Fragment, Store};
use crate::Error;
use crate::bank::Kept;
use crate::device::{Device, SECTOR, Sectors, padded, write_buffer};
use crate::format::records::{
    Change, ExtentIndex, PieceHeader, StoredBlock, StoredExtent, StoredStrand,
};
use crate::format::{lay_out, next_payload, payload_room, seal};

/// Bounds an extent's index, which is read whole.
const MOST_BLOCKS: usize = 1024;
/// How long an imported run waits for an earlier one.
const REORDERING: Duration = Duration::from_secs(2);
/// Room for an envelope and a strand, before the entries of a header or an index.
const PREAMBLE: usize = 32 + StoredStrand::MOST_BYTES;

/// A run, or as much of it as its extent holds, on its way to the disk. One at a time.
#[derive(Debug)]
pub struct Writing {
    pub run: RunId,
    strand: Arc<Strand>,
    offset: u64,
    rest: Sectors,
    record: StoredExtent,
    pub is_repair: bool,
}

/// How many of `blocks` fit in `room`, leaving enough for an index of them and of `indexed`.
fn fitting(blocks: &[StoredBlock], indexed: &[StoredBlock], room: u64) -> usize {
    let most = blocks.len().min(MOST_BLOCKS.saturating_sub(indexed.len()));
    (1..=most).take_while(|&count| needed(&blocks[..count], indexed) <= room).count()
}

fn needed(blocks: &[StoredBlock], indexed: &[StoredBlock]) -> u64 {
    let entries = PREAMBLE + index_bytes(blocks);
    let payloads: usize = blocks.iter().map(|block| payload_room(block.length as usize)).sum();
    (padded(entries + payloads) + padded(entries + index_bytes(indexed))) as u64
}

impl<D: Device> Store<D> {
    /// Holds a fragment for its run, unless it is already stored. Without a journal `segment`, it
    /// is durable only once its run is written and committed.
    pub fn stage(
        &mut self,
        strand: &Arc<Strand>,
        fragment: Fragment,
        segment: Option<u64>,
        now: Instant,
    ) {
        if !self.table.holds(strand.id, fragment.info.number) {
            let backing = segment.map_or(Backing::Nothing { is_repair: false }, Backing::Segment);
            self.pending.add(strand, Kept::InMemory(fragment), backing, now);
        }
    }

    /// As for an import. It takes the place of a damaged copy, and is as old as its footage.
    pub fn stage_repair(&mut self, strand: &Arc<Strand>, fragment: Fragment, now: Instant) {
        let block = (strand.id, fragment.info.number);
        if !self.table.holds(block.0, block.1) || self.damaged.contains_key(&block) {
            self.pending.add(
                strand,
                Kept::InMemory(fragment),
                Backing::Nothing { is_repair: true },
                now,
            );
        }
    }

    /// The repaired run to write next, and its size.
    pub fn next_repair(&self) -> Option<(RunId, u64)> {
        let runs = self.pending.runs().filter(|(_, run)| run.is_repair);
        runs.min_by_key(|(_, run)| run.due).map(|(id, run)| (id, run.bytes()))
    }

    pub fn is_pending(&self, run: RunId) -> bool {
        self.pending.run(run).is_some()
    }

    /// The first waiting run of each recording, with its size and when it is due. Later ones wait
    /// for it, so that footage lies in order and is deleted from its start.
    pub fn recorded_runs(
        &self,
        mut is_wanted: impl FnMut(Instant) -> bool,
    ) -> impl Iterator<Item = (RunId, u64, Instant)> {
        let runs = self
            .pending
            .first_runs()
            .filter(move |(_, run)| run.is_journalled() && is_wanted(run.due));
        runs.map(|(id, run)| (id, run.bytes(), run.due))
    }

    /// The imported run to write next, and when. Runs may come out of order, and one waits a
    /// moment for those before it.
    pub fn next_import(&self) -> Option<(RunId, u64, Instant)> {
        let ready = |(id, run): (RunId, &Run)| {
            let end = self.table.strand(id.0).map(|entry| entry.end);
            let expected = run.strand.next_from(end.unwrap_or(run.strand.take.first_block));
            let is_next = expected.is_none_or(|expected| id.1 <= expected);
            (id, run.bytes(), if is_next { run.due } else { run.due + REORDERING })
        };

        let lowest = self.pending.first_runs().filter(|(_, run)| !run.is_journalled());
        lowest.map(ready).min_by_key(|&(_, _, at)| at)
    }

    /// Finds room for a pending run, some of which is in memory. The rest stays pending, and so does
    /// what does not fit the extent.
    pub async fn begin_write(&mut self, id: RunId) -> Result<Writing, Error> {
        let &Run { ref strand, ref fragments, is_repair, .. } =
            self.pending.run(id).expect("the run is pending");
        let (strand, fragments): (_, Vec<_>) =
            (strand.clone(), fragments.values().filter_map(Kept::in_memory).cloned().collect());
        let mut blocks: Vec<_> = fragments.iter().map(|f| StoredBlock::new(&f.info)).collect();
        let (mut record, count) = match self.room_in_open_extent(strand.id, &blocks).await? {
            Some(found) => found,
            None => self.open_extent(&strand, id, &blocks).await?,
        };
        blocks.truncate(count);

        let header = PieceHeader { strand: Some(StoredStrand::from(&*strand)), blocks };
        let sealed = Bytes::from(seal(&header, record.id));
        let payloads = fragments[..count].iter().map(|fragment| &fragment.payload);
        let rest = lay_out(&mut self.run_scratch, &sealed, payloads);
        let offset = self.geometry().offset_of(record.page) + record.used;
        record.blocks = locate(header.blocks, record.used + sealed.len() as u64);
        record.used += rest.len() as u64;
        self.pinned = Some(ExtentId(record.id));
        Ok(Writing { run: id, strand, offset, rest, record, is_repair })
    }

    /// Writes up to `most` bytes. Returns true once the piece is written.
    pub async fn continue_write(
        &mut self,
        writing: &mut Writing,
        most: usize,
        now: Instant,
    ) -> Result<bool, Error> {
        let chunk = writing.rest.split_to(most / SECTOR * SECTOR);
        let length = chunk.len() as u64;
        self.device.write(writing.offset, chunk).await?;
        writing.offset += length;
        self.allow_moves(length);
        if !writing.rest.is_empty() {
            return Ok(false);
        }
        let mut record = std::mem::take(&mut writing.record);
        // Never later than now: a clip is dated ahead, and all after it would seem newer still.
        let (wall, filmed) =
            (stagger_proto::now().0, record.blocks.iter().map(|block| block.to).max());
        // A clock that has gone back must not make footage seem older than it is.
        let newest = self.table.by_age().next_back().map_or(0, |(_, last)| last.written + 1);
        let present = newest.max(wall.max(0) as u64);
        record.written = match writing.is_repair && !writing.strand.is_staged() {
            true => {
                let before =
                    self.table.extent(ExtentId(record.id)).map_or(0, |extent| extent.written);
                before.max(present.min(filmed.unwrap_or(0).max(0) as u64))
            }
            false => present,
        };
        for block in &record.blocks {
            self.damaged.remove(&(writing.strand.id, BlockNumber(block.number)));
        }
        self.pending
            .remove(writing.run, record.blocks.iter().map(|block| BlockNumber(block.number)));
        self.appended.insert(ExtentId(record.id), now);
        self.pinned = None;
        if self.table.strand(writing.strand.id).is_none() {
            self.change(Change::Strand(StoredStrand::from(&*writing.strand)))?;
            self.known.is_unsaved |=
                !self.table.notes().contains_key(&writing.strand.take.stream.0);
        }
        self.change(Change::Appended(record))?;
        Ok(true)
    }

    /// The strand's open extent and how many of `blocks` it can take. One that is full is closed.
    async fn room_in_open_extent(
        &mut self,
        strand: StrandId,
        blocks: &[StoredBlock],
    ) -> Result<Option<(StoredExtent, usize)>, Error> {
        let Some(id) = self.table.strand(strand).and_then(|entry| entry.open) else {
            return Ok(None);
        };
        if let Some(Extent { pages, used, index: Index::Open(indexed), .. }) = self.table.extent(id)
        {
            let count = fitting(blocks, indexed, self.geometry().bytes_in(pages) - used);
            if count > 0 {
                return Ok(Some((
                    StoredExtent { used: *used, ..placed(id, strand, pages) },
                    count,
                )));
            }
        }
        self.close(id).await?;
        Ok(None)
    }

    async fn open_extent(
        &mut self,
        strand: &Strand,
        run: RunId,
        blocks: &[StoredBlock],
    ) -> Result<(StoredExtent, usize), Error> {
        let rest_of_run = needed(blocks, &[]);
        let payloads: u64 = blocks.iter().map(|block| u64::from(block.length)).sum();
        let run_bytes = payloads / blocks.len() as u64 * u64::from(strand.take.layout.run_blocks());
        let wanted = self.sizing().extent_bytes(run_bytes, self.table.open_extents().len());
        let last = self
            .table
            .extents_of(strand.id)
            .last()
            .map(|(_, last)| self.space.zone_of(last.pages.start));
        let share = self.zoning.share(run_bytes, wanted);
        let zone = match self.pending.run(run).is_some_and(|run| run.is_journalled()) {
            true => self.zoning.for_recording(Zoning::group_of(&strand.take, run.1), last, share),
            false => Zoning::for_import(last, self.random.usize(..), share),
        };
        let sizes = [wanted.max(rest_of_run), rest_of_run, needed(&blocks[..1], &[])];
        let pages = self.allocate(&sizes, zone).await?;
        let count = fitting(blocks, &[], self.geometry().bytes_in(&pages));
        Ok((placed(ExtentId(self.random.u64(..)), strand.id, &pages), count))
    }

    /// Closes one extent whose strand has not come back to this disk in twice the time it should.
    pub async fn close_idle_extent(&mut self, now: Instant) -> Result<bool, Error> {
        let idle = self.table.open_extents().find(|&(id, extent)| {
            let strand = self.table.strand(extent.strand).map(|entry| &entry.strand);
            let turn =
                strand.map(|strand| strand.take.cycle() * strand.take.layout.ring().len() as u32);
            let since = self.appended.get(&id).map(|&at| now.saturating_duration_since(at));
            Some(id) != self.pinned && since.zip(turn).is_none_or(|(since, turn)| since > turn * 2)
        });
        match idle {
            Some((id, _)) => self.close(id).await.map(|()| true),
            None => Ok(false),
        }
    }

    /// Moves an extent's index from the table into the extent, and gives back its unused tail.
    pub(super) async fn close(&mut self, id: ExtentId) -> Result<(), Error> {
        let Some(mut extent) = self.table.extent(id).cloned() else { return Ok(()) };
        let Index::Open(blocks) = std::mem::replace(&mut extent.index, Index::At(extent.used))
        else {
            return Ok(());
        };
        let index = ExtentIndex { blocks };
        let bytes = write_buffer([&seal(&index, id.0)[..]].into_iter());
        let offset = self.geometry().offset_of(extent.pages.start) + extent.used;
        extent.used += bytes.len() as u64;
        self.device.write(offset, bytes).await?;

        // Slivers would only break up the free space, so a tail goes back in eighths.
        let used = extent.used.div_ceil(self.geometry().page_bytes);
        let kept = used.next_multiple_of((used.next_power_of_two() / 8).max(1));
        let end = extent.pages.end.min(extent.pages.start + kept);
        self.freed.push(end..extent.pages.end);
        extent.pages.end = end;
        self.appended.remove(&id);
        self.indexes.insert(id, index.blocks.into());
        self.change(extent.to_change(id))
    }
}

fn placed(id: ExtentId, strand: StrandId, pages: &std::ops::Range<u64>) -> StoredExtent {
    let (page, pages) = (pages.start, pages.end - pages.start);
    StoredExtent { id: id.0, strand: strand.0, page, pages, ..Default::default() }
}

/// Gives each block its offset, for payloads that follow each other from `offset` on.
pub(super) fn locate(mut blocks: Vec<StoredBlock>, mut offset: u64) -> Vec<StoredBlock> {
    for block in &mut blocks {
        block.offset = next_payload(&mut offset, block.length as usize);
    }
    blocks
}
