//! Appends runs to extents, and opens and closes those.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::device::zoning::Zoning;
use stagger_model::lifecycle::deletion::{Claimant, EvictionClass};
use stagger_model::{BlockNumber, Strand, StreamId, Take, WallTime};
use tokio::time::Instant;

use super::Store;
use super::extent::{BLOCK_RANGES_PER_RECORD, Extent, ExtentId, index_bytes, locate};
use super::index::INDEX_PREAMBLE;
use super::pending::{Backing, Run, RunId};
use super::reclaim::Purpose;
use super::table::FREE_BLOCK_RANGES;
use crate::bank::FragmentSource;
use crate::device::{Device, SECTOR_BYTES, Sectors, padded, write_buffer};
use crate::error::Error;
use crate::format::records::{
    Change, ExtentIndex, IndexPage, Indexed, PieceHeader, StoredBlock, StoredBlockRange,
    StoredExtent, StoredStrand,
};
use crate::format::{Fragment, lay_out, payload_room, seal};

/// The most blocks in one page of an extent's index, which is read whole.
const MAX_PAGE_BLOCKS: usize = 1024;
/// An extent is closed at this many index pages, since an open one has their locations in memory.
const MAX_INDEX_PAGES: usize = 256;
/// An extent is closed at this many block ranges, since an open one has them in memory.
const MAX_BLOCK_RANGES: usize = 1 << 14;
/// An extent goes on past one index page only while it spans less than its stream's `--keep`
/// divided by this, since its footage expires all at once.
const EXTENTS_PER_KEEP: u64 = 16;
/// How long the small extent of a recording that has paused stays open for more.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3600);
/// A recording with this many open extents on a disk gets further ones no larger than it needs at
/// once, or it could take the room of other streams just by beginning takes.
const MAX_ROOMY_EXTENTS: usize = 16;
/// The most extents that a recording has open on a disk. A camera begins a take whenever a disk
/// comes or goes, so disks that flap for a minute give it some dozens.
pub(super) const MAX_OPEN_EXTENTS: usize = 64;
/// How long an imported run waits for an earlier one.
const REORDER_TIMEOUT: Duration = Duration::from_secs(2);
/// The bytes reserved before the entries of a piece's header, for an envelope and a strand.
const PREAMBLE: usize = 32 + StoredStrand::MAX_BYTES;

/// A piece that is being written: a run, or as much of it as its extent holds. A store has one at a
/// time.
#[derive(Debug)]
pub struct WriteCursor {
    pub run: RunId,
    strand: Arc<Strand>,
    /// The offset on the disk at which `rest` goes.
    offset: u64,
    /// The bytes that are not yet written.
    rest: Sectors,
    /// The change to the table, to be made once the piece is written.
    record: StoredExtent,
    pub is_repair: bool,
    is_live: bool,
    /// Whether the extent had no room for the whole run.
    fills_extent: bool,
}

/// When an open extent was last appended to, and whether that was by a live recording.
#[derive(Clone, Copy, Debug)]
pub struct LastAppend {
    pub at: Instant,
    pub is_live: bool,
    /// Whether the append filled the extent. The rest of its run then goes to a new extent, so that
    /// no run is in more than two pieces.
    pub is_full: bool,
}

/// How many of `blocks` fit in `room`, leaving enough for an index that has `indexed` bytes without
/// them.
fn fitting(blocks: &[StoredBlock], indexed: usize, room: u64) -> usize {
    (1..=blocks.len())
        .rev()
        .find(|&count| needed(&blocks[..count], indexed) <= room)
        .unwrap_or(0)
}

/// An upper bound on the bytes that a piece with `blocks` takes, with an index that has `indexed`
/// bytes without them.
fn needed(blocks: &[StoredBlock], indexed: usize) -> u64 {
    let entries = index_bytes(blocks);
    let payloads: usize = blocks
        .iter()
        .map(|block| payload_room(block.length as usize))
        .sum();
    let index = INDEX_PREAMBLE + indexed + entries + StoredBlockRange::MAX_BYTES * blocks.len();
    (padded(PREAMBLE + entries + payloads) + padded(index)) as u64
}

impl<D: Device> Store<D> {
    /// Holds a fragment that is in a journal `segment` for its run, unless it is already stored.
    pub(super) fn stage_journalled(
        &mut self,
        strand: &Arc<Strand>,
        fragment: Fragment,
        segment: u64,
        now: Instant,
    ) {
        if !self.table.holds(strand.id, fragment.info.number) {
            self.pending.add(
                strand,
                FragmentSource::InMemory(fragment),
                Backing::Segment(segment),
                now,
            );
        }
    }

    /// Holds a fragment for its run, unless it is already stored. It is durable only once its run
    /// is written and committed, and its run gets only the room that is due to the `claimant`.
    pub fn stage(
        &mut self,
        strand: &Arc<Strand>,
        fragment: Fragment,
        claimant: Claimant,
        now: Instant,
    ) {
        if !self.table.holds(strand.id, fragment.info.number) {
            let backing = Backing::Nothing {
                is_repair: false,
                claimant,
            };
            self.pending
                .add(strand, FragmentSource::InMemory(fragment), backing, now);
        }
    }

    /// As [`Self::stage`], but the fragment takes the place of a damaged copy, and is as old as its
    /// footage.
    pub fn stage_repair(
        &mut self,
        strand: &Arc<Strand>,
        fragment: Fragment,
        claimant: Claimant,
        now: Instant,
    ) {
        let number = fragment.info.number;
        if !self.table.holds(strand.id, number) || self.damaged.contains_key(&(strand.id, number)) {
            let backing = Backing::Nothing {
                is_repair: true,
                claimant,
            };
            self.pending
                .add(strand, FragmentSource::InMemory(fragment), backing, now);
        }
    }

    /// Gives up a run that has found no room, unless it is acknowledged. Returns whether it did.
    pub fn abandon(&mut self, id: RunId) -> bool {
        let Some(run) = self.pending.run(id).filter(|run| !run.is_journalled()) else {
            return false;
        };
        let blocks = Vec::from_iter(run.fragments.keys().copied());
        self.pending.remove(id, blocks.into_iter());
        true
    }

    /// The repaired run to write next, and its size in bytes.
    pub fn next_repair(&self) -> Option<(RunId, u64)> {
        let runs = self.pending.runs().filter(|(_, run)| run.is_repair);
        runs.min_by_key(|(_, run)| run.due)
            .map(|(id, run)| (id, run.bytes()))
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

    /// The imported run to write next, its size in bytes, and when to write it. Runs may come out
    /// of order, so one waits a moment for those before it.
    pub fn next_import(&self) -> Option<(RunId, u64, Instant)> {
        let ready = |(id, run): (RunId, &Run)| {
            let (strand, first_block) = id;
            let end = self.table.strand(strand).map(|entry| entry.end);
            let expected = run
                .strand
                .next_from(end.unwrap_or(run.strand.take.first_block));
            let is_next = expected.is_none_or(|expected| first_block <= expected);
            let due = if is_next {
                run.due
            } else {
                run.due + REORDER_TIMEOUT
            };
            (id, run.bytes(), due)
        };

        let lowest = self
            .pending
            .first_runs()
            .filter(|(_, run)| !run.is_journalled());
        lowest.map(ready).min_by_key(|&(_, _, at)| at)
    }

    /// Finds space for the fragments of a pending run that are in memory, of which there must be
    /// some. The others stay pending, and so do those that do not fit the extent.
    pub async fn begin_write(&mut self, id: RunId) -> Result<WriteCursor, Error> {
        let &Run {
            ref strand,
            ref fragments,
            is_repair,
            claimant,
            ..
        } = self.pending.run(id).expect("the run is pending");
        let strand = strand.clone();
        let fragments: Vec<_> = fragments
            .values()
            .filter_map(FragmentSource::in_memory)
            .cloned()
            .collect();
        let mut blocks: Vec<_> = fragments
            .iter()
            .map(|f| StoredBlock::new(&f.info))
            .collect();
        let (mut record, count) = match self.room_in_open_extent(&strand, &blocks).await? {
            Some(found) => found,
            None => self.open_extent(&strand, id, &blocks, claimant).await?,
        };
        let fills_extent = count < blocks.len();
        blocks.truncate(count);

        let header = PieceHeader {
            strand: Some(StoredStrand::from(&*strand)),
            blocks,
        };
        let sealed = Bytes::from(seal(&header, record.id));
        let payloads = fragments[..count].iter().map(|fragment| &fragment.payload);
        let rest = lay_out(&mut self.run_scratch, &sealed, payloads);
        let offset = self.geometry().offset_of(record.page) + record.used;
        record.blocks = locate(header.blocks, record.used + sealed.len() as u64);
        record.used += rest.len() as u64;
        self.pinned = Some(ExtentId(record.id));
        Ok(WriteCursor {
            run: id,
            strand,
            offset,
            rest,
            record,
            is_repair,
            is_live: claimant == Claimant::Live,
            fills_extent,
        })
    }

    /// Writes up to `max_bytes` bytes. Returns true once the piece is written.
    pub async fn continue_write(
        &mut self,
        cursor: &mut WriteCursor,
        max_bytes: usize,
        now: Instant,
    ) -> Result<bool, Error> {
        let chunk = cursor
            .rest
            .split_to(max_bytes / SECTOR_BYTES * SECTOR_BYTES);
        let length = chunk.len() as u64;
        self.device.write(cursor.offset, chunk).await?;
        cursor.offset += length;
        self.allow_moves(length);
        if cursor.is_live {
            self.note_live_write(length);
        }
        if !cursor.rest.is_empty() {
            return Ok(false);
        }
        let mut record = std::mem::take(&mut cursor.record);
        record.written = self.age_of(&record, cursor);
        for block in &record.blocks {
            self.damaged
                .remove(&(cursor.strand.id, BlockNumber(block.number)));
        }
        self.pending.remove(
            cursor.run,
            record.blocks.iter().map(|block| BlockNumber(block.number)),
        );
        let last = LastAppend {
            at: now,
            is_live: cursor.is_live,
            is_full: cursor.fills_extent,
        };
        self.appended.insert(ExtentId(record.id), last);
        self.pinned = None;
        if self.table.strand(cursor.strand.id).is_none() {
            self.change(Change::Strand(StoredStrand::from(&*cursor.strand)))?;
            self.known.review_note(cursor.strand.take.stream);
        }
        self.change(Change::Appended(record))?;
        Ok(true)
    }

    /// The new `written` time of the extent of `record`, which orders it for eviction.
    fn age_of(&self, record: &StoredExtent, cursor: &WriteCursor) -> u64 {
        // A clock that has gone back must not make footage seem older than it is.
        let newest = self
            .table
            .by_age()
            .next_back()
            .map_or(0, |(_, last)| last.written + 1);
        let present = newest.max(self.known.now.0.max(0) as u64);
        if !cursor.is_repair || cursor.strand.is_staged() {
            return present;
        }
        let before = self
            .table
            .extent(ExtentId(record.id))
            .map_or(0, |extent| extent.written);
        // Never later than now: a clip is dated ahead, and all after it would seem newer still.
        before.max(present.min(self.age_of_original(record, &cursor.strand.take)))
    }

    /// About when the blocks of `record`, which a repair has copied, were first stored. A copy that
    /// seemed older would be deleted out of turn, and so make all earlier footage of its take seem
    /// given up.
    fn age_of_original(&self, record: &StoredExtent, take: &Take) -> u64 {
        let date = record.blocks.iter().map(|block| block.to).max();
        let policy = self.known.policy(take.stream);
        let recorded_at = policy.recorded_at(take.id, WallTime(date.unwrap_or(0)));
        let recorded = recorded_at.0.max(0) as u64;
        let admitted = take.admitted_at().0 as u64;
        if admitted <= recorded {
            return recorded;
        }
        // The dates of an import say nothing, but the disk may have its neighbouring blocks.
        let last = record
            .blocks
            .iter()
            .map(|block| block.number)
            .max()
            .unwrap_or(0);
        let strands = self.table.strands_of(take.stream);
        let strands = strands.filter(|entry| entry.strand.take.id == take.id);
        let extents = strands.flat_map(|entry| self.table.extents_of(entry.strand.id));
        let (earlier, later): (Vec<_>, Vec<_>) = extents
            .map(|(_, extent)| extent)
            .partition(|extent| extent.end().0 <= last);
        let next = later
            .iter()
            .min_by_key(|extent| extent.end())
            .map(|extent| extent.written);
        let after_last = earlier.iter().map(|extent| extent.written + 1).max();
        next.or(after_last).unwrap_or(admitted)
    }

    /// The record of the strand's open extent, and how many of `blocks` it can take. An extent that
    /// can take none is closed.
    async fn room_in_open_extent(
        &mut self,
        strand: &Strand,
        blocks: &[StoredBlock],
    ) -> Result<Option<(StoredExtent, usize)>, Error> {
        let Some(id) = self.table.strand(strand.id).and_then(|entry| entry.open) else {
            return Ok(None);
        };
        let entries = |store: &Self| {
            store
                .table
                .extent(id)
                .and_then(Extent::open_index)
                .map_or(0, |index| index.blocks.len())
        };
        if entries(self) + blocks.len() > MAX_PAGE_BLOCKS && self.should_extend(id, strand) {
            self.write_index_page(id).await?;
        }
        let free_entries = MAX_PAGE_BLOCKS.saturating_sub(entries(self));
        let blocks = &blocks[..blocks.len().min(free_entries)];
        let is_full = self.appended.get(&id).is_some_and(|last| last.is_full);
        if let Some(extent) = self
            .table
            .extent(id)
            .filter(|extent| !is_full && extent.block_ranges.len() < MAX_BLOCK_RANGES)
        {
            let room = self.geometry().bytes_in(&extent.pages) - extent.used;
            let count = fitting(blocks, self.last_index_bytes(extent), room);
            if count > 0 {
                return Ok(Some((extent.base_record(id), count)));
            }
        }
        self.close(id).await?;
        Ok(None)
    }

    /// Whether an open extent whose index page is full should take more blocks, rather than be
    /// closed.
    fn should_extend(&self, id: ExtentId, strand: &Strand) -> bool {
        let Some(extent) = self.table.extent(id) else {
            return false;
        };
        let keep = self
            .known
            .of(strand.take.stream)
            .and_then(|rules| rules.retention.keep_seconds);
        let span = extent.span();
        extent.used < self.sizing().worthwhile_extent_bytes()
            && keep
                .is_none_or(|keep| span.end.since(span.start).as_secs() < keep / EXTENTS_PER_KEEP)
    }

    /// An upper bound on the bytes of an open extent's last index if it were closed now, without
    /// its preamble.
    fn last_index_bytes(&self, extent: &Extent) -> usize {
        let entries = extent.open_index().map_or(0, |index| {
            index.bytes + IndexPage::MAX_BYTES * index.earlier.len()
        });
        let block_ranges = StoredBlockRange::MAX_BYTES * extent.block_ranges.len();
        entries + block_ranges + self.room_to_list_earlier(extent)
    }

    /// Moves the entries of an open extent from the table to an index page in the extent. Returns
    /// false if the extent has no entries, or no room for a page beside its last index.
    pub(super) async fn write_index_page(&mut self, id: ExtentId) -> Result<bool, Error> {
        let Some(extent) = self.table.extent(id) else {
            return Ok(false);
        };
        let Some(index) = extent.open_index().filter(|index| !index.blocks.is_empty()) else {
            return Ok(false);
        };
        let content = ExtentIndex {
            blocks: index.blocks.clone(),
            ..Default::default()
        };
        let bytes = write_buffer([&seal(&content, id.0)[..]].into_iter());
        let used = extent.used + bytes.len() as u64;
        let last_index =
            INDEX_PREAMBLE + self.last_index_bytes(extent) - index.bytes + IndexPage::MAX_BYTES;
        let has_room = used + padded(last_index) as u64 <= self.geometry().bytes_in(&extent.pages);
        if !has_room || index.earlier.len() >= MAX_INDEX_PAGES {
            return Ok(false);
        }
        let page = index.page_at(extent.used..used);
        self.device
            .write(
                self.geometry().offset_of(extent.pages.start) + page.offset,
                bytes,
            )
            .await?;
        let indexed = Indexed {
            extent: id.0,
            used,
            pages: vec![page],
            block_ranges: Vec::new(),
        };
        self.change(Change::Indexed(indexed)).map(|()| true)
    }

    /// Allocates a new extent for `run`, evicting what the `claimant` may. Returns its record, and
    /// how many of `blocks` it can take.
    async fn open_extent(
        &mut self,
        strand: &Strand,
        run: RunId,
        blocks: &[StoredBlock],
        claimant: Claimant,
    ) -> Result<(StoredExtent, usize), Error> {
        self.check_table_has_room().await?;
        let rest_of_run = needed(blocks, 0);
        let one_block = needed(&blocks[..1], 0);
        let payloads: u64 = blocks.iter().map(|block| u64::from(block.length)).sum();
        let run_bytes = payloads / blocks.len() as u64 * u64::from(strand.take.layout.run_blocks());
        let usual = self
            .sizing()
            .extent_bytes(run_bytes, self.table.open_extents().len());
        let last = self.table.extents_of(strand.id).next_back();
        let last_zone = last.map(|(_, last)| self.space.zone_of(last.pages.start));
        let share = self.zoning.share(run_bytes, usual);
        let zone = if self.pending.run(run).is_some_and(|run| run.is_journalled()) {
            let (_, first_block) = run;
            let group = Zoning::group_of(&strand.take, first_block);
            self.zoning.for_recording(group, last_zone, share)
        } else {
            Zoning::for_import(last_zone, self.random.usize(..), share)
        };

        let wanted = usual.max(rest_of_run);
        let mut is_set_aside = false;
        let pages = if claimant == Claimant::Live {
            let stream = strand.take.stream;
            let open = self.limit_open_extents(stream).await?;
            let wanted = if open < MAX_ROOMY_EXTENTS {
                wanted
            } else {
                rest_of_run
            };
            let pages = self
                .allocate(
                    &[wanted, rest_of_run, one_block],
                    zone,
                    Claimant::LiveOrStop,
                )
                .await?;
            self.reclaim_owed += self.geometry().bytes_in(&pages);
            pages
        } else {
            let purpose = self.purpose_of(strand, run, blocks, claimant);
            let affordable = self.reclaim_for(purpose, claimant, wanted, one_block)?;
            let sizes = [affordable, rest_of_run.min(affordable), one_block];
            let pages = self.allocate(&sizes, zone, claimant).await?;
            is_set_aside =
                purpose.counts_as_set_aside() && self.free_bytes() < self.wanted_free_bytes();
            pages
        };
        let count = fitting(blocks, 0, self.geometry().bytes_in(&pages));
        let record = StoredExtent {
            id: self.random.u64(..),
            strand: strand.id.0,
            page: pages.start,
            pages: pages.end - pages.start,
            is_set_aside,
            ..Default::default()
        };
        Ok((record, count))
    }

    /// Makes sure that a recording may open one more extent, and returns how many it had open.
    ///
    /// At the limit, the stream's oldest open extent is closed. Only closed extents are evicted for
    /// a debt, so this keeps a stream from paying with its newest footage. The room that the closed
    /// extent leaves unused counts against the stream's allowance, as its blocks already have.
    async fn limit_open_extents(&mut self, stream: StreamId) -> Result<usize, Error> {
        let open: Vec<_> = self
            .table
            .strands_of(stream)
            .filter_map(|entry| entry.open)
            .collect();
        let written = |id: &ExtentId| self.table.extent(*id).map(|extent| extent.written);
        if open.len() >= MAX_OPEN_EXTENTS
            && let Some(oldest) = open.iter().copied().min_by_key(written)
        {
            self.close(oldest).await?;
            let unused = self.table.extent(oldest).map_or(0, |extent| {
                self.geometry().bytes_in(&extent.pages) - extent.used
            });
            self.allowances.spend(stream, unused);
        }
        Ok(open.len())
    }

    /// What `blocks`, which are not of a live recording, want room for.
    fn purpose_of(
        &self,
        strand: &Strand,
        run: RunId,
        blocks: &[StoredBlock],
        claimant: Claimant,
    ) -> Purpose {
        let first = &blocks[0];
        let span = WallTime(first.from)..WallTime(blocks[blocks.len() - 1].to);
        let eviction_class = self.known.policy(strand.take.stream).eviction_class(
            strand.take.id,
            &span,
            self.known.now,
        );
        let is_repair = self.pending.run(run).is_some_and(|run| run.is_repair);
        if strand.is_staged() {
            Purpose::Staging
        } else if !is_repair || claimant == Claimant::ConfirmedRepair {
            Purpose::NewFootage
        } else if eviction_class != EvictionClass::Ordinary {
            Purpose::GuaranteedCopy
        } else if self
            .damaged
            .contains_key(&(strand.id, BlockNumber(first.number)))
        {
            Purpose::BlockRepair
        } else {
            Purpose::Copy
        }
    }

    /// Closes one extent whose strand has not come back to this disk in twice the time it should.
    /// Returns whether there was one.
    pub async fn close_idle_extent(&mut self, now: Instant) -> Result<bool, Error> {
        let idle = self
            .table
            .open_extents()
            .find(|&(id, extent)| Some(id) != self.pinned && self.is_idle(id, extent, now));
        match idle {
            Some((id, _)) => self.close(id).await.map(|()| true),
            None => Ok(false),
        }
    }

    fn is_idle(&self, id: ExtentId, extent: &Extent, now: Instant) -> bool {
        let Some((entry, last)) = self.table.strand(extent.strand).zip(self.appended.get(&id))
        else {
            return true;
        };
        let take = &entry.strand.take;
        let since = now.saturating_duration_since(last.at);
        // A camera that pauses often would otherwise take a page or more for each few seconds.
        let may_resume = || {
            let newest = self.table.strands_of(take.stream).next_back();
            last.is_live
                && since < PAUSE_TIMEOUT
                && extent.used < self.sizing().worthwhile_extent_bytes()
                && newest.is_some_and(|newest| newest.strand.take.id == take.id)
        };
        since > take.cycle() * take.layout.ring().len() as u32 * 2 && !may_resume()
    }

    /// Moves an extent's index from the table into the extent, and gives back its unused tail.
    pub(super) async fn close(&mut self, id: ExtentId) -> Result<(), Error> {
        let Some(mut extent) = self.table.extent(id).cloned() else {
            return Ok(());
        };
        let Some(open) = extent.open_index() else {
            return Ok(());
        };
        let mut index = ExtentIndex {
            blocks: open.blocks.clone(),
            earlier: open.earlier.clone(),
            listed: Vec::new(),
        };
        let extra = extent.block_ranges.len().saturating_sub(FREE_BLOCK_RANGES);
        let are_too_many = extent.block_ranges.len() > BLOCK_RANGES_PER_RECORD
            || extra > 0
                && self.table.extra_block_ranges() + extra > self.sizing().max_block_ranges();
        if are_too_many {
            self.list_in_index(id, &mut extent, &mut index);
        }
        let bytes = write_buffer([&seal(&index, id.0)[..]].into_iter());
        let index_at = extent.used;
        extent.used += bytes.len() as u64;
        self.device
            .write(
                self.geometry().offset_of(extent.pages.start) + index_at,
                bytes,
            )
            .await?;

        // Slivers would only fragment the free space, so a tail goes back in eighths.
        let used = extent.used.div_ceil(self.geometry().page_bytes);
        let kept = used.next_multiple_of((used.next_power_of_two() / 8).max(1));
        let end = extent.pages.end.min(extent.pages.start + kept);
        self.freed.push(end..extent.pages.end);
        extent.pages.end = end;
        self.appended.remove(&id);
        self.indexes.insert(id, index_at, index);
        self.change(Change::Closed(extent.to_closed(id, index_at)))
    }
}
