//! The table: which extents and journal segments a disk has. It changes only through
//! [`Table::apply`], so the running disk and a replay of its log cannot disagree.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use stagger_model::coverage::{Stretch, join};
use stagger_model::repair::Horizon;
use stagger_model::{BlockNumber, Strand, StrandId, StreamId, WallTime};

use crate::Error;
use crate::format::records::{
    Change, Note, Segment, StoredBlock, StoredExtent, StoredHorizon, StoredStrand,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtentId(pub u64);

#[derive(Clone, Debug)]
pub struct Extent {
    pub strand: StrandId,
    pub pages: Range<u64>,
    pub used: u64,
    pub written: u64,
    pub stretches: Vec<Stretch>,
    pub index: Index,
    /// The bytes in a run, on average and at most.
    pub mean_run: u64,
    pub peak_run: u64,
}

/// An open extent's index is in the table. A closed one's is in the extent, and read on demand.
#[derive(Clone, Debug)]
pub enum Index {
    Open(Vec<StoredBlock>),
    At(u64),
}

impl Extent {
    pub fn overlaps(&self, blocks: &Range<BlockNumber>) -> bool {
        self.stretches.iter().any(|s| s.blocks.start < blocks.end && blocks.start < s.blocks.end)
    }

    /// From its first footage to its last.
    pub fn span(&self) -> Range<WallTime> {
        let from = self.stretches.iter().map(|stretch| stretch.from).min().unwrap_or_default();
        from..self.stretches.iter().map(|stretch| stretch.to).max().unwrap_or(from)
    }

    pub fn end(&self) -> BlockNumber {
        self.stretches.iter().map(|stretch| stretch.blocks.end).max().unwrap_or_default()
    }

    /// The change that would create the extent as it is.
    pub fn to_change(&self, id: ExtentId) -> Change {
        let stored = StoredExtent {
            id: id.0,
            strand: self.strand.0,
            page: self.pages.start,
            pages: self.pages.end - self.pages.start,
            used: self.used,
            written: self.written,
            ..Default::default()
        };
        match &self.index {
            Index::Open(blocks) => {
                Change::Appended(StoredExtent { blocks: blocks.clone(), ..stored })
            }
            &Index::At(index_at) => {
                let stretches = self.stretches.iter().map(Into::into).collect();
                let Self { mean_run, peak_run, .. } = *self;
                Change::Closed(StoredExtent { index_at, stretches, mean_run, peak_run, ..stored })
            }
        }
    }

    /// No less than the extent takes in a snapshot.
    fn weight(&self) -> usize {
        80 + match &self.index {
            Index::Open(blocks) => index_bytes(blocks),
            Index::At(_) => 40 * self.stretches.len(),
        }
    }
}

/// No less than `blocks` take in a header or an index.
pub fn index_bytes(blocks: &[StoredBlock]) -> usize {
    blocks.iter().map(|block| StoredBlock::MOST_BYTES + block.summary.len()).sum()
}

#[derive(Debug)]
pub struct StrandEntry {
    pub strand: Arc<Strand>,
    /// In the order of their opening.
    pub extents: Vec<ExtentId>,
    pub open: Option<ExtentId>,
    /// No block from this one on has been stored.
    pub end: BlockNumber,
}

#[derive(Debug, Default)]
pub struct Table {
    strands: BTreeMap<StrandId, StrandEntry>,
    streams: HashMap<StreamId, Vec<StrandId>>,
    extents: HashMap<ExtentId, Extent>,
    by_age: BTreeSet<(u64, ExtentId)>,
    by_page: BTreeMap<u64, ExtentId>,
    open: BTreeSet<ExtentId>,
    segments: BTreeMap<u64, Segment>,
    horizons: BTreeMap<StreamId, Horizon>,
    notes: BTreeMap<u64, String>,
    staged: BTreeSet<ExtentId>,
    weight: usize,
}

const CONTRADICTION: Error = Error::Damaged("its table contradicts itself");

impl Table {
    pub fn apply(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Strand(stored) => {
                let strand = Arc::new(Strand::try_from(stored).map_err(|_| Error::Newer)?);
                if !self.strands.contains_key(&strand.id) {
                    self.weight += strand_weight(&strand);
                    self.streams.entry(strand.take.stream).or_default().push(strand.id);
                    let end = BlockNumber(0);
                    self.strands.insert(
                        strand.id,
                        StrandEntry { strand, extents: Vec::new(), open: None, end },
                    );
                }
            }
            Change::Appended(stored) => self.put(stored, true)?,
            Change::Closed(stored) => self.put(stored, false)?,
            Change::ExtentDropped(id) => self.drop_extent(ExtentId(id)).ok_or(CONTRADICTION)?,
            Change::Horizon(StoredHorizon { stream, take, until }) => {
                self.horizons.insert(
                    StreamId(stream),
                    Horizon { take: WallTime(take), until: WallTime(until) },
                );
            }
            Change::HorizonDropped(stream) => drop(self.horizons.remove(&StreamId(stream))),
            Change::Note(Note { stream, json }) => {
                self.weight -= self.notes.remove(&stream).map_or(0, |old| note_weight(&old));
                if !json.is_empty() {
                    self.weight += note_weight(&json);
                    self.notes.insert(stream, json);
                }
            }
            Change::Segment(segment) => drop(self.segments.insert(segment.number, segment)),
            Change::SegmentDropped(number) => drop(self.segments.remove(&number)),
        }
        Ok(())
    }

    fn put(&mut self, stored: StoredExtent, is_open: bool) -> Result<(), Error> {
        let id = ExtentId(stored.id);
        let before = self.unlist(id);
        let entry = self.strands.get_mut(&StrandId(stored.strand)).ok_or(CONTRADICTION)?;
        if before.is_none() {
            entry.extents.push(id);
        }
        let (index, stretches) = if is_open {
            let (mut blocks, mut stretches) = match before {
                Some(Extent { index: Index::Open(blocks), stretches, .. }) => (blocks, stretches),
                Some(_) => return Err(CONTRADICTION),
                None => Default::default(),
            };
            stretches.extend(stored.blocks.iter().map(|block| Stretch::from(&block.info())));
            blocks.extend(stored.blocks);
            entry.open = Some(id);
            self.open.insert(id);
            (Index::Open(blocks), join(stretches, &entry.strand))
        } else {
            entry.open.take_if(|open| *open == id);
            (Index::At(stored.index_at), stored.stretches.into_iter().map(Into::into).collect())
        };
        entry.end = stretches.iter().map(|s: &Stretch| s.blocks.end).fold(entry.end, Ord::max);

        let StoredExtent { page, pages, used, written, .. } = stored;
        let pages = page..page.saturating_add(pages);
        let (mean_run, peak_run) = match &index {
            Index::Open(blocks) => run_bytes(blocks, entry.strand.take.layout.run_blocks().into()),
            Index::At(_) => (stored.mean_run, stored.peak_run),
        };
        let extent = Extent {
            strand: entry.strand.id,
            pages,
            used,
            written,
            stretches,
            index,
            mean_run,
            peak_run,
        };
        self.staged.extend(entry.strand.is_staged().then_some(id));
        self.weight += extent.weight();
        self.by_age.insert((written, id));
        self.by_page.insert(page, id);
        self.extents.insert(id, extent);
        Ok(())
    }

    fn unlist(&mut self, id: ExtentId) -> Option<Extent> {
        let extent = self.extents.remove(&id)?;
        self.weight -= extent.weight();
        self.by_age.remove(&(extent.written, id));
        self.by_page.remove(&extent.pages.start);
        self.open.remove(&id);
        self.staged.remove(&id);
        Some(extent)
    }

    fn drop_extent(&mut self, id: ExtentId) -> Option<()> {
        let strand = self.unlist(id)?.strand;
        let entry = self.strands.get_mut(&strand)?;
        entry.extents.retain(|&other| other != id);
        entry.open.take_if(|open| *open == id);
        if entry.extents.is_empty() {
            let gone = self.strands.remove(&strand)?.strand;
            self.weight -= strand_weight(&gone);
            let strands = self.streams.get_mut(&gone.take.stream)?;
            strands.retain(|&other| other != strand);
            if strands.is_empty() {
                self.streams.remove(&gone.take.stream);
            }
        }
        Some(())
    }

    /// The changes that would rebuild the table from nothing, in a repeatable order.
    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        let of_strand = move |entry: &StrandEntry| {
            let extents =
                entry.extents.clone().into_iter().map(|id| self.extents[&id].to_change(id));
            [Change::Strand(StoredStrand::from(&*entry.strand))].into_iter().chain(extents)
        };
        self.strands
            .values()
            .flat_map(of_strand)
            .chain(self.segments.values().copied().map(Change::Segment))
            .chain(
                self.notes
                    .iter()
                    .map(|(&stream, json)| Change::Note(Note { stream, json: json.clone() })),
            )
            .chain(
                self.horizons
                    .iter()
                    .map(|(&stream, &horizon)| StoredHorizon::change(stream, horizon)),
            )
    }

    /// No less than the length of a snapshot, but for the few segments and horizons.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn strand(&self, id: StrandId) -> Option<&StrandEntry> {
        self.strands.get(&id)
    }

    pub fn strands_of(&self, stream: StreamId) -> impl Iterator<Item = &StrandEntry> {
        self.streams.get(&stream).into_iter().flatten().map(|strand| &self.strands[strand])
    }

    /// In order of id.
    pub fn strands_from(&self, first: StrandId) -> impl Iterator<Item = &StrandEntry> {
        self.strands.range(first..).map(|(_, entry)| entry)
    }

    pub fn extent(&self, id: ExtentId) -> Option<&Extent> {
        self.extents.get(&id)
    }

    pub fn extents_of(&self, strand: StrandId) -> impl Iterator<Item = (ExtentId, &Extent)> {
        let ids = self.strands.get(&strand).into_iter().flat_map(|entry| &entry.extents);
        ids.map(|id| (*id, &self.extents[id]))
    }

    /// Whether `block`, which is of the strand, is in an extent.
    pub fn holds(&self, strand: StrandId, block: BlockNumber) -> bool {
        self.strands.get(&strand).is_some_and(|entry| block < entry.end)
            && self.extents_of(strand).any(|(_, extent)| extent.overlaps(&(block..block + 1)))
    }

    /// From the one to delete first.
    pub fn by_age(&self) -> impl DoubleEndedIterator<Item = (ExtentId, &Extent)> {
        self.by_age.iter().map(|(_, id)| (*id, &self.extents[id]))
    }

    pub fn overlapping(&self, pages: Range<u64>) -> impl Iterator<Item = (ExtentId, &Extent)> {
        let before_end = self.by_page.range(..pages.end).rev();
        let extents = before_end.map(|(_, id)| (*id, &self.extents[id]));
        extents.take_while(move |(_, extent)| pages.start < extent.pages.end)
    }

    pub fn open_extents(&self) -> impl ExactSizeIterator<Item = (ExtentId, &Extent)> {
        self.open.iter().map(|id| (*id, &self.extents[id]))
    }

    pub fn horizons(&self) -> &BTreeMap<StreamId, Horizon> {
        &self.horizons
    }

    pub fn notes(&self) -> &BTreeMap<u64, String> {
        &self.notes
    }

    pub fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.streams.keys().copied()
    }

    pub fn extents_of_stream(&self, stream: StreamId) -> impl Iterator<Item = (ExtentId, &Extent)> {
        self.strands_of(stream).flat_map(|entry| self.extents_of(entry.strand.id))
    }

    pub fn staged(&self) -> impl Iterator<Item = (ExtentId, &Extent)> {
        self.staged.iter().map(|id| (*id, &self.extents[id]))
    }

    pub fn segments(&self) -> &BTreeMap<u64, Segment> {
        &self.segments
    }
}

fn run_bytes(blocks: &[StoredBlock], run_blocks: u64) -> (u64, u64) {
    let bytes =
        |blocks: &[StoredBlock]| blocks.iter().map(|block| u64::from(block.length)).sum::<u64>();
    let mean = bytes(blocks) * run_blocks / blocks.len().max(1) as u64;
    let runs = blocks.chunk_by(|a, b| a.number / run_blocks == b.number / run_blocks);
    (mean, runs.map(bytes).fold(mean, Ord::max))
}

pub fn note_weight(json: &str) -> usize {
    24 + json.len()
}

fn strand_weight(strand: &Strand) -> usize {
    104 + 4 * strand.laps().len()
        + strand.take.stream_name.as_str().len()
        + 8 * strand.take.layout.ring().len()
}
