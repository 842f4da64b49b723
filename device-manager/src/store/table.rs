//! The table: which extents and journal segments a disk has. What it lists changes only through
//! [`Table::apply`], so the running disk and a replay of its log cannot disagree.
//!
//! The whole table is in memory. On the disk, the closed extents of a large one are in table pages,
//! and the rest is in the log.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::repair::EvictionWatermark;
use stagger_model::{BlockNumber, Strand, StrandId, StreamId, WallTime};

use super::extent::{Extent, ExtentId, Index};
use super::table_pages::{TablePages, is_outdated};
use crate::error::Error;
use crate::format::records::{
    Area, Change, Note, Segment, StoredBlob, StoredDebt, StoredExtent, StoredStrand,
    StoredTablePage, StoredTotal, StoredWatermark, TABLE_VERSION, TableEntries,
};

/// This many block ranges of each closed extent do not count against the table's limit on them.
pub const FREE_BLOCK_RANGES: usize = 2;

/// A strand, and its extents on this disk.
#[derive(Debug)]
pub struct StrandEntry {
    pub strand: Arc<Strand>,
    /// The strand's extents, in the order of their opening.
    pub extents: Vec<ExtentId>,
    /// The extent that is being appended to, if any.
    pub open: Option<ExtentId>,
    /// No block from this one on has been stored.
    pub end: BlockNumber,
    /// How many of the extents are in no table page. While any is, a snapshot has the strand.
    unpaged: usize,
}

/// The table in memory, with its indexes. A *weight* is an upper bound on the bytes that something
/// takes in a snapshot.
#[derive(Debug, Default)]
pub struct Table {
    strands: BTreeMap<StrandId, StrandEntry>,
    streams: HashMap<StreamId, Vec<StrandId>>,
    extents: HashMap<ExtentId, Extent>,
    /// The extents in the order of their `written` time.
    by_age: BTreeSet<(u64, ExtentId)>,
    /// The extents by their first page.
    by_page: BTreeMap<u64, ExtentId>,
    open: BTreeSet<ExtentId>,
    /// The journal's segments, by number.
    segments: BTreeMap<u64, Segment>,
    /// The eviction watermark of each stream.
    watermarks: BTreeMap<StreamId, EvictionWatermark>,
    /// The retention rules of each stream as JSON, and at key 0 the cluster's arrangement.
    notes: BTreeMap<u64, String>,
    /// The extents that are copies from the archive.
    staged: BTreeSet<ExtentId>,
    table_pages: TablePages,
    blobs: BTreeMap<u64, StoredBlob>,
    /// What has been deleted of each stream, for each reason.
    totals: BTreeMap<(StreamId, DeletionReason), Deleted>,
    /// The bytes that each stream has stored beyond its allowance.
    debts: BTreeMap<StreamId, u64>,
    /// The weight of the strands and extents that are in no table page.
    extents_weight: usize,
    /// The part of `extents_weight` that is for open extents, without their strands.
    open_weight: usize,
    notes_weight: usize,
    /// The block ranges of closed extents, beyond [`FREE_BLOCK_RANGES`] for each.
    extra_block_ranges: usize,
    /// The pages of the extents that are staged, or that a repair has put in the room that is set
    /// aside.
    set_aside_pages: u64,
}

const CONTRADICTION: Error = Error::Damaged("its table contradicts itself");

impl Table {
    /// Makes one change. Fails if it contradicts the table, or is from a newer Stagger.
    pub fn apply(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Version(..=TABLE_VERSION) => {}
            Change::Version(_) => return Err(Error::Newer),
            Change::Strand(stored) => _ = self.add_strand(stored)?,
            Change::Appended(stored) => self.append(stored).ok_or(CONTRADICTION)?,
            Change::Indexed(indexed) => {
                let id = ExtentId(indexed.extent);
                let mut extent = self.unlist(id).ok_or(CONTRADICTION)?;
                let strand = &self.strands[&extent.strand].strand;
                extent
                    .add_index_pages(indexed, strand)
                    .ok_or(CONTRADICTION)?;
                self.list(id, extent);
            }
            Change::Closed(stored) => self.put_closed(stored).ok_or(CONTRADICTION)?,
            Change::ExtentDropped(id) => self.drop_extent(ExtentId(id)).ok_or(CONTRADICTION)?,
            // Its entries must be read first: see `load_page`.
            Change::TablePage(_) => return Err(CONTRADICTION),
            Change::Blob(blob) if blob.area.is_some() => _ = self.blobs.insert(blob.key, blob),
            Change::Blob(blob) => _ = self.blobs.remove(&blob.key),
            Change::Deleted(stored) => {
                let total = stored.total().ok_or(Error::Newer)?;
                self.totals
                    .insert((StreamId(stored.stream), total.reason), total);
            }
            Change::TotalsDropped(dropped) => {
                self.totals.retain(|(stream, _), _| stream.0 != dropped)
            }
            Change::Debt(StoredDebt { stream, bytes: 0 }) => {
                self.debts.remove(&StreamId(stream));
            }
            Change::Debt(StoredDebt { stream, bytes }) => {
                self.debts.insert(StreamId(stream), bytes);
            }
            Change::Watermark(StoredWatermark {
                stream,
                take,
                until,
            }) => {
                self.watermarks.insert(
                    StreamId(stream),
                    EvictionWatermark {
                        take: WallTime(take),
                        until: WallTime(until),
                    },
                );
            }
            Change::WatermarkDropped(stream) => _ = self.watermarks.remove(&StreamId(stream)),
            Change::Note(Note { stream, json }) => {
                self.notes_weight -= self
                    .notes
                    .remove(&stream)
                    .map_or(0, |old| note_weight(&old));
                if !json.is_empty() {
                    self.notes_weight += note_weight(&json);
                    self.notes.insert(stream, json);
                }
            }
            Change::Segment(segment) => _ = self.segments.insert(segment.number, segment),
            Change::SegmentDropped(number) => _ = self.segments.remove(&number),
        }
        Ok(())
    }

    fn add_strand(&mut self, stored: StoredStrand) -> Result<StrandId, Error> {
        let siblings = self.streams.get(&stored.stream());
        let sibling = siblings.and_then(|strands| self.strands.get(strands.last()?));
        let ring = sibling.map(|entry| entry.strand.take.layout.ring());
        let strand = Arc::new(stored.into_strand(ring).map_err(|_| Error::Newer)?);
        let id = strand.id;
        if !self.strands.contains_key(&id) {
            self.streams.entry(strand.take.stream).or_default().push(id);
            let entry = StrandEntry {
                strand,
                extents: Vec::new(),
                open: None,
                end: BlockNumber(0),
                unpaged: 0,
            };
            self.strands.insert(id, entry);
        }
        Ok(id)
    }

    fn append(&mut self, stored: StoredExtent) -> Option<()> {
        let id = ExtentId(stored.id);
        let mut extent = match self.unlist(id) {
            Some(extent) => extent,
            None => self.attach(id, Extent::opened(&stored))?,
        };
        extent.append(stored, &self.strands.get(&extent.strand)?.strand)?;
        self.list(id, extent);
        Some(())
    }

    fn put_closed(&mut self, stored: StoredExtent) -> Option<()> {
        let id = ExtentId(stored.id);
        let closed = Extent::closed(stored);
        let extent = match self.unlist(id) {
            Some(before) if before.strand == closed.strand => Extent {
                position: before.position,
                ..closed
            },
            Some(_) => return None,
            None => self.attach(id, closed)?,
        };
        self.list(id, extent);
        Some(())
    }

    /// Gives a new extent its place among those of its strand.
    fn attach(&mut self, id: ExtentId, mut extent: Extent) -> Option<Extent> {
        let siblings = &mut self.strands.get_mut(&extent.strand)?.extents;
        let position_of = |sibling: &ExtentId| self.extents[sibling].position;
        if extent.position == 0 {
            extent.position = siblings.last().map_or(0, position_of).saturating_add(1);
        }
        siblings.insert(
            siblings.partition_point(|sibling| position_of(sibling) <= extent.position),
            id,
        );
        Some(extent)
    }

    /// Adds an extent that is attached to its strand to every index and count.
    fn list(&mut self, id: ExtentId, extent: Extent) {
        let entry = self
            .strands
            .get_mut(&extent.strand)
            .expect("an attached extent has its strand");
        entry.end = entry.end.max(extent.end());
        if extent.open_index().is_some() {
            entry.open = Some(id);
            self.open.insert(id);
            self.open_weight += extent.weight();
        } else {
            self.extra_block_ranges += extent.block_ranges.len().saturating_sub(FREE_BLOCK_RANGES);
        }
        if entry.strand.is_staged() {
            self.staged.insert(id);
        }
        if entry.strand.is_staged() || extent.is_set_aside {
            self.set_aside_pages = self.set_aside_pages.wrapping_add(extent.page_count());
        }
        self.by_age.insert((extent.written, id));
        self.by_page.insert(extent.pages.start, id);
        self.extents.insert(id, extent);
        self.count_in_snapshot(id);
    }

    /// Undoes [`Self::list`]. The extent stays attached to its strand.
    fn unlist(&mut self, id: ExtentId) -> Option<Extent> {
        if self.extents.contains_key(&id) && !self.table_pages.outdate(id) {
            self.leave_out_of_snapshot(id);
        }
        let extent = self.extents.remove(&id)?;
        let entry = self.strands.get_mut(&extent.strand)?;
        entry.open.take_if(|open| *open == id);
        if self.open.remove(&id) {
            self.open_weight -= extent.weight();
        } else {
            self.extra_block_ranges -= extent.block_ranges.len().saturating_sub(FREE_BLOCK_RANGES);
        }
        if self.staged.remove(&id) || extent.is_set_aside {
            self.set_aside_pages = self.set_aside_pages.wrapping_sub(extent.page_count());
        }
        self.by_age.remove(&(extent.written, id));
        self.by_page.remove(&extent.pages.start);
        Some(extent)
    }

    fn count_in_snapshot(&mut self, id: ExtentId) {
        let extent = &self.extents[&id];
        let entry = self
            .strands
            .get_mut(&extent.strand)
            .expect("a listed extent has its strand");
        entry.unpaged += 1;
        self.extents_weight += extent.weight();
        if entry.unpaged == 1 {
            self.extents_weight += strand_weight(&entry.strand);
        }
    }

    fn leave_out_of_snapshot(&mut self, id: ExtentId) {
        let extent = &self.extents[&id];
        let entry = self
            .strands
            .get_mut(&extent.strand)
            .expect("a listed extent has its strand");
        entry.unpaged -= 1;
        self.extents_weight -= extent.weight();
        if entry.unpaged == 0 {
            self.extents_weight -= strand_weight(&entry.strand);
        }
    }

    fn drop_extent(&mut self, id: ExtentId) -> Option<()> {
        let strand = self.unlist(id)?.strand;
        self.strands
            .get_mut(&strand)?
            .extents
            .retain(|&other| other != id);
        self.drop_if_empty(strand);
        Some(())
    }

    fn drop_if_empty(&mut self, strand: StrandId) {
        let Some(entry) = self
            .strands
            .get(&strand)
            .filter(|entry| entry.extents.is_empty())
        else {
            return;
        };
        let stream = entry.strand.take.stream;
        self.strands.remove(&strand);
        let siblings = self.streams.entry(stream).or_default();
        siblings.retain(|&other| other != strand);
        if siblings.is_empty() {
            self.streams.remove(&stream);
        }
    }

    /// Lists those `entries` of a table page that are not outdated.
    pub fn load_page(&mut self, page: StoredTablePage, entries: TableEntries) -> Result<(), Error> {
        let mut strands = Vec::new();
        for strand in entries.strands {
            strands.push(self.add_strand(strand)?);
        }
        let ids: Vec<_> = entries
            .extents
            .iter()
            .map(|extent| ExtentId(extent.id))
            .collect();
        for (entry, extent) in entries.extents.into_iter().enumerate() {
            if is_outdated(&page, entry) {
                continue;
            }
            if !extent.is_possible() || self.extents.contains_key(&ids[entry]) {
                return Err(CONTRADICTION);
            }
            self.put_closed(extent).ok_or(CONTRADICTION)?;
            self.leave_out_of_snapshot(ids[entry]);
        }
        self.table_pages.add(page, &ids);
        for strand in strands {
            self.drop_if_empty(strand);
        }
        Ok(())
    }

    /// The oldest closed extents that no table page lists, until they have about this `weight`.
    pub fn entries_to_page(&self, weight: usize) -> TableEntries {
        let mut entries = TableEntries::default();
        let mut strands = BTreeSet::new();
        let mut total = 0;
        for (id, extent) in self.by_age().filter(|(id, _)| !self.table_pages.lists(*id)) {
            let Index::At(index_at) = extent.index else {
                continue;
            };
            if strands.insert(extent.strand) {
                let strand = &*self.strands[&extent.strand].strand;
                entries.strands.push(strand.into());
                total += strand_weight(strand);
            }
            entries.extents.push(extent.to_closed(id, index_at));
            total += extent.weight();
            if total >= weight {
                break;
            }
        }
        entries
    }

    /// Notes that `entries` have been written to `area`. That lasts only once a snapshot is
    /// durable.
    pub fn add_page(&mut self, area: Area, entries: &TableEntries) {
        let ids: Vec<_> = entries
            .extents
            .iter()
            .map(|extent| ExtentId(extent.id))
            .collect();
        for &id in &ids {
            self.leave_out_of_snapshot(id);
        }
        self.table_pages.add(
            StoredTablePage {
                area,
                outdated: Vec::new(),
            },
            &ids,
        );
    }

    /// Gives up a table page that is mostly outdated. Its area is free once a snapshot is durable.
    pub fn remove_sparse_page(&mut self) -> Option<Area> {
        let (area, left) = self.table_pages.remove_sparse()?;
        for id in left {
            self.count_in_snapshot(id);
        }
        Some(area)
    }

    /// The changes that would rebuild the table from nothing, in a repeatable order.
    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        let of_strand = move |entry: &StrandEntry| {
            let unpaged = entry
                .extents
                .iter()
                .filter(|&&id| !self.table_pages.lists(id));
            let mut changes = vec![Change::Strand(StoredStrand::from(&*entry.strand))];
            changes.extend(unpaged.flat_map(|id| self.extents[id].to_changes(*id)));
            changes
        };
        let notes = self.notes.iter().map(|(&stream, json)| Note {
            stream,
            json: json.clone(),
        });
        let totals = self
            .totals
            .iter()
            .map(|((stream, _), total)| StoredTotal::new(*stream, total));
        let debts = self.debts.iter().map(|(stream, &bytes)| StoredDebt {
            stream: stream.0,
            bytes,
        });
        std::iter::once(Change::Version(TABLE_VERSION))
            .chain(self.table_pages.snapshot())
            .chain(
                self.strands
                    .values()
                    .filter(|entry| entry.unpaged > 0)
                    .flat_map(of_strand),
            )
            .chain(self.segments.values().copied().map(Change::Segment))
            .chain(notes.map(Change::Note))
            .chain(
                self.watermarks
                    .iter()
                    .map(|(&stream, &watermark)| StoredWatermark::change(stream, watermark)),
            )
            .chain(self.blobs.values().cloned().map(Change::Blob))
            .chain(totals.map(Change::Deleted))
            .chain(debts.map(Change::Debt))
    }

    /// An upper bound on the bytes in a snapshot, apart from the few segments and watermarks.
    pub fn weight(&self) -> usize {
        let blobs: usize = self
            .blobs
            .values()
            .map(|blob| 8 + prost::Message::encoded_len(blob))
            .sum();
        let accounts = 64 * self.totals.len() + 24 * self.debts.len();
        self.extents_weight + self.notes_weight + self.table_pages.weight() + blobs + accounts
    }

    /// The part of the weight that table pages would take out of a snapshot.
    pub fn pageable_weight(&self) -> usize {
        let of_open_strands = self
            .open_extents()
            .map(|(_, extent)| strand_weight(&self.strands[&extent.strand].strand));
        (self.extents_weight - self.open_weight).saturating_sub(of_open_strands.sum())
    }

    pub fn notes_weight(&self) -> usize {
        self.notes_weight
    }

    pub fn extra_block_ranges(&self) -> usize {
        self.extra_block_ranges
    }

    /// The areas of table pages and of blobs.
    pub fn areas(&self) -> impl Iterator<Item = &Area> {
        self.table_pages
            .areas()
            .chain(self.blobs.values().flat_map(|blob| &blob.area))
    }

    /// The pages of all that counts against the room that is set aside.
    pub fn set_aside_pages(&self) -> u64 {
        self.set_aside_pages + self.areas().map(Area::pages).sum::<u64>()
    }

    pub fn blobs(&self) -> &BTreeMap<u64, StoredBlob> {
        &self.blobs
    }

    pub fn totals(&self) -> &BTreeMap<(StreamId, DeletionReason), Deleted> {
        &self.totals
    }

    pub fn debts(&self) -> &BTreeMap<StreamId, u64> {
        &self.debts
    }

    pub fn strand(&self, id: StrandId) -> Option<&StrandEntry> {
        self.strands.get(&id)
    }

    pub fn strands_of(&self, stream: StreamId) -> impl DoubleEndedIterator<Item = &StrandEntry> {
        self.streams
            .get(&stream)
            .into_iter()
            .flatten()
            .map(|strand| &self.strands[strand])
    }

    /// The strands from `first` on, in order of id.
    pub fn strands_from(&self, first: StrandId) -> impl Iterator<Item = &StrandEntry> {
        self.strands.range(first..).map(|(_, entry)| entry)
    }

    pub fn extent(&self, id: ExtentId) -> Option<&Extent> {
        self.extents.get(&id)
    }

    pub fn extents_of(
        &self,
        strand: StrandId,
    ) -> impl DoubleEndedIterator<Item = (ExtentId, &Extent)> {
        let ids = self
            .strands
            .get(&strand)
            .into_iter()
            .flat_map(|entry| &entry.extents);
        ids.map(|id| (*id, &self.extents[id]))
    }

    /// The extents that have `block`, which is of the strand, or whose outline does.
    fn around(&self, strand: StrandId, block: BlockNumber) -> impl Iterator<Item = &Extent> {
        let entry = self.strands.get(&strand).filter(|entry| block < entry.end);
        let extents = entry
            .into_iter()
            .flat_map(|entry| &entry.extents)
            .map(|id| &self.extents[id]);
        extents.filter(move |extent| extent.overlaps(&(block..block + 1)))
    }

    /// Whether `block` is surely in an extent.
    pub fn holds(&self, strand: StrandId, block: BlockNumber) -> bool {
        self.around(strand, block).any(|extent| !extent.is_outline)
    }

    /// Whether `block` is in an extent, or only that extent's index could tell.
    pub fn may_hold(&self, strand: StrandId, block: BlockNumber) -> bool {
        self.around(strand, block).next().is_some()
    }

    /// All extents, oldest first, which is the order of eviction.
    pub fn by_age(&self) -> impl DoubleEndedIterator<Item = (ExtentId, &Extent)> {
        self.by_age.iter().map(|(_, id)| (*id, &self.extents[id]))
    }

    /// The extents that have any of `pages`, last first.
    pub fn overlapping(&self, pages: Range<u64>) -> impl Iterator<Item = (ExtentId, &Extent)> {
        let before_end = self.by_page.range(..pages.end).rev();
        let extents = before_end.map(|(_, id)| (*id, &self.extents[id]));
        extents.take_while(move |(_, extent)| pages.start < extent.pages.end)
    }

    pub fn open_extents(&self) -> impl ExactSizeIterator<Item = (ExtentId, &Extent)> {
        self.open.iter().map(|id| (*id, &self.extents[id]))
    }

    pub fn watermarks(&self) -> &BTreeMap<StreamId, EvictionWatermark> {
        &self.watermarks
    }

    pub fn notes(&self) -> &BTreeMap<u64, String> {
        &self.notes
    }

    pub fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.streams.keys().copied()
    }

    pub fn extents_of_stream(&self, stream: StreamId) -> impl Iterator<Item = (ExtentId, &Extent)> {
        self.strands_of(stream)
            .flat_map(|entry| self.extents_of(entry.strand.id))
    }

    pub fn staged(&self) -> impl Iterator<Item = (ExtentId, &Extent)> {
        self.staged.iter().map(|id| (*id, &self.extents[id]))
    }

    pub fn segments(&self) -> &BTreeMap<u64, Segment> {
        &self.segments
    }
}

pub fn note_weight(json: &str) -> usize {
    24 + json.len()
}

fn strand_weight(strand: &Strand) -> usize {
    104 + 4 * strand.laps().len()
        + strand.take.stream_name.as_str().len()
        + 8 * strand.take.layout.ring().len()
}
