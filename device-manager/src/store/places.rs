//! Says where footage lies on the disk, from the table alone.

use std::ops::Range;

use stagger_model::device::profile::DiskPosition;
use stagger_model::{BlockNumber, StrandId, StreamId, WallTime};

use super::Store;
use super::extent::Extent;
use crate::device::Device;
use crate::volume::profiler::ProbeRegion;

/// The most extents in one answer: far more than an hour at the highest speed reads from one disk.
const MAX_PLACED_EXTENTS: usize = 8192;

/// An extent, as admission needs to know it.
#[derive(Clone, Debug)]
pub struct ExtentPlace {
    pub strand: StrandId,
    pub blocks: Range<BlockNumber>,
    pub place: DiskPosition,
    /// The mean size of a run, in bytes.
    pub mean_run: u64,
    /// The size of the largest run, in bytes.
    pub peak_run: u64,
}

/// The blocks from an extent's first to its last, gaps included.
fn span(extent: &Extent) -> Range<BlockNumber> {
    let start = extent.block_ranges.first().map(|first| first.blocks.start);
    start.unwrap_or_default()..extent.end()
}

impl<D: Device> Store<D> {
    /// The extents of `stream` that have footage between two times.
    pub fn places(&self, stream: StreamId, from: WallTime, to: WallTime) -> Vec<ExtentPlace> {
        let extents = self
            .table
            .strands_of(stream)
            .flat_map(|entry| self.table.extents_of(entry.strand.id));
        let within = extents.filter(|(_, extent)| {
            extent
                .block_ranges
                .iter()
                .any(|s| s.from <= to && from <= s.to)
        });
        let placed = |(_, extent): (_, &Extent)| {
            let Extent {
                strand,
                mean_run,
                peak_run,
                ..
            } = *extent;
            ExtentPlace {
                strand,
                blocks: span(extent),
                place: self.place_in(extent, 0),
                mean_run,
                peak_run,
            }
        };
        within.take(MAX_PLACED_EXTENTS).map(placed).collect()
    }

    /// Whether `block` is in an extent, or may be in one that the table has as an outline.
    pub fn holds(&self, strand: StrandId, block: BlockNumber) -> bool {
        self.table.may_hold(strand, block)
    }

    /// Estimates where `blocks` begin, and their size in bytes. `None` if they are in no extent.
    pub fn locate(
        &self,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
    ) -> Option<(DiskPosition, u64)> {
        let run_blocks = u64::from(self.table.strand(strand)?.strand.take.layout.run_blocks());
        let (_, extent) = self
            .table
            .extents_of(strand)
            .find(|(_, extent)| extent.overlaps(blocks))?;
        let span = span(extent);
        let part =
            blocks.start.saturating_sub(span.start.0).0 as f64 / (span.end.0 - span.start.0) as f64;
        let bytes = extent.mean_run * (blocks.end.0 - blocks.start.0) / run_blocks;
        Some((
            self.place_in(extent, (extent.used as f64 * part) as u64),
            bytes,
        ))
    }

    /// Where the strand's next run will go, unless that needs a new extent.
    pub fn append_place(&self, strand: StrandId) -> DiskPosition {
        let open = self
            .table
            .strand(strand)
            .and_then(|entry| self.table.extent(entry.open?));
        open.map(|extent| self.place_in(extent, extent.used))
            .unwrap_or_default()
    }

    fn place_in(&self, extent: &Extent, offset: u64) -> DiskPosition {
        self.geometry()
            .place_of(self.geometry().offset_of(extent.pages.start) + offset)
    }

    /// Gives up the device, with the regions in which a profiler can work without harm: each of
    /// `wanted` that is free, and for the others the nearest footage of the same zone, to be read
    /// only.
    pub fn regions(mut self, wanted: Vec<Range<u64>>) -> (D, Vec<ProbeRegion>) {
        let mut regions = Vec::new();
        for pages in self.home.drain(..) {
            self.space.release(pages);
        }
        for pages in wanted {
            if self.space.claim(pages.clone()) {
                regions.push(ProbeRegion::free(self.geometry(), &pages));
                continue;
            }
            let zone = self.space.zone_of(pages.start);
            let extents = self.table.by_age().map(|(_, extent)| extent);
            let near = extents.filter(|extent| self.space.zone_of(extent.pages.start) == zone);
            let is_short = |extent: &Extent| extent.used < self.geometry().bytes_in(&pages) / 4;
            let best = near
                .min_by_key(|extent| (is_short(extent), extent.pages.start.abs_diff(pages.start)));
            let offset = |extent: &Extent| self.geometry().offset_of(extent.pages.start);
            regions.extend(best.map(|extent| ProbeRegion {
                offset: offset(extent),
                bytes: extent.used,
                is_free: false,
            }));
        }
        // Flushes need somewhere to write.
        let spare = (0..=self.geometry().top.min(6) as u8)
            .rev()
            .find_map(|height| self.space.allocate(height, 0));
        let spare = spare.filter(|_| !regions.iter().any(|region| region.is_free));
        regions.extend(spare.map(|section| ProbeRegion::free(self.geometry(), &section.pages())));
        (self.device, regions)
    }
}
