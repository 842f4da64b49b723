//! Deletes what a stream's rules no longer want, and says what each stream takes.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use stagger_model::lifecycle::deletion::{
    DeletionReason, DeletionTrigger, EvictionClass, ExpiryLimits,
};
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::size_limit::SizeShare;
use stagger_model::{BlockNumber, StrandId, StreamId, TakeId, WallTime};

use super::Store;
use super::extent::{Extent, ExtentId};
use crate::device::Device;
use crate::error::Error;

/// How many of a stream's oldest extents are reported, for the scheduler to enforce a size limit.
const OLDEST_LISTED: usize = 32;
/// The fragments of one run reach their disks within this time.
const SAME_AGE: Duration = Duration::from_secs(600);
/// Writes at one reading of the retention clock are dated a nanosecond apart, and so within this.
const SAME_MOMENT: Duration = Duration::from_millis(1);
/// How long a [`Cut`] is included in the disk's reports.
const CUT_REPORT_PERIOD: Duration = Duration::from_secs(60);
/// A take's first blocks reach the disks before the scheduler hears of it. Within this time, a disk
/// learns that the take's dates are wrong, or that the scheduler doubts them.
const CORRECTION_DELAY: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// Says that a full disk has evicted a take up to a block, so that other disks can drop the rest of
/// those blocks.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub take: TakeId,
    /// The block after the last that was evicted.
    pub end: BlockNumber,
    /// When the evicted extent was last written, by the retention clock.
    pub written: u64,
    pub reason: DeletionReason,
}

/// The scheduler's directive to delete what a stream's retention no longer keeps.
#[derive(Clone, Debug)]
pub struct Expiry {
    pub stream: StreamId,
    pub limits: ExpiryLimits,
    /// What other disks have evicted of the stream.
    pub cuts: Vec<Cut>,
}

/// What a disk holds, and has deleted, of one stream.
#[derive(Clone, Debug)]
pub struct StreamUse {
    pub stream: StreamId,
    /// The footage that is not held, which counts against the stream's size limit.
    pub share: SizeShare,
    pub held_bytes: u64,
    pub cuts: Vec<Cut>,
    /// Whether footage within the stream's minimum has been evicted in the last day.
    pub is_shorted: bool,
    /// The disk's running totals of what it has deleted.
    pub deleted: Vec<Deleted>,
}

/// What has lately been evicted or read. It is only in memory.
#[derive(Debug, Default)]
pub struct RecentActivity {
    /// The latest cut of each take, and when it was made.
    pub cuts: HashMap<(StreamId, TakeId), (Cut, WallTime)>,
    /// When the disk first heard of each of the other disks' cuts, by its take and its end.
    cuts_heard: HashMap<(TakeId, BlockNumber), WallTime>,
    /// When each staged extent was last read.
    pub read: HashMap<ExtentId, u64>,
}

impl<D: Device> Store<D> {
    /// Deletes the extents that have expired, or whose other fragments are evicted. Nothing is
    /// deleted of a stream whose rules are unknown.
    pub fn expire(&mut self, order: &Expiry) -> Result<(), Error> {
        if self.table.strands_of(order.stream).next().is_some() {
            for cut in &order.cuts {
                let heard = self.recent.cuts_heard.entry((cut.take, cut.end));
                heard.or_insert(self.known.now);
            }
        }
        let Some(rules) = self.known.of(order.stream) else {
            return Ok(());
        };
        let doubting = ExpiryLimits {
            dates_uncertain: true,
            ..order.limits.clone()
        };
        let due = |(id, extent): (ExtentId, &Extent)| {
            let is_new = self.known.now < WallTime(extent.written as i64) + CORRECTION_DELAY;
            let limits = if is_new && !rules.is_clip {
                &doubting
            } else {
                &order.limits
            };
            let cut = || order.cuts.iter().find(|cut| self.is_cut(extent, cut));
            let deletion = self
                .decide(id, DeletionTrigger::Expiry(limits))
                .or_else(|| self.decide(id, DeletionTrigger::DeletedElsewhere(cut()?.reason)))?;
            Some((id, deletion))
        };
        for (id, deletion) in
            Vec::from_iter(self.table.extents_of_stream(order.stream).filter_map(due))
        {
            self.delete(id, deletion)?;
        }
        Ok(())
    }

    /// Whether another disk has deleted the rest of what is in `extent`.
    fn is_cut(&self, extent: &Extent, cut: &Cut) -> bool {
        // A repair that came after the cut found these blocks on a disk that still has them.
        // Deleting them would only have them fetched again, for as long as the cut is repeated.
        let heard = self.recent.cuts_heard.get(&(cut.take, cut.end));
        if heard.is_some_and(|&heard| heard + SAME_MOMENT < WallTime(extent.written as i64)) {
            return false;
        }
        let take = self.strand(extent.strand).map(|strand| &strand.take);
        take.filter(|take| take.id == cut.take).is_some_and(|take| {
            // Extents end at different places of a lap. With copies, a repair would fetch that part
            // again.
            let lap = if take.layout.redundancy().parity() == 0 {
                take.layout.lap_blocks()
            } else {
                0
            };
            extent.end() <= cut.end + lap
                && extent.written <= cut.written.saturating_add(SAME_AGE.as_nanos() as u64)
        })
    }

    /// When a staged extent was last read or written, by the retention clock.
    pub(super) fn last_use(&self, id: ExtentId, extent: &Extent) -> u64 {
        self.recent
            .read
            .get(&id)
            .copied()
            .unwrap_or(0)
            .max(extent.written)
    }

    /// Notes that these blocks are being read, so that a staged copy of them is evicted last.
    pub fn touch(&mut self, strand: StrandId, blocks: &Range<BlockNumber>) {
        if self.strand(strand).is_some_and(|strand| strand.is_staged()) {
            let newest = self
                .table
                .by_age()
                .next_back()
                .map_or(0, |(_, extent)| extent.written);
            let now = (newest + 1).max(self.known.now.0.max(0) as u64);
            let read = self
                .table
                .extents_of(strand)
                .filter(|(_, extent)| extent.overlaps(blocks));
            self.recent.read.extend(read.map(|(id, _)| (id, now)));
        }
    }

    /// The staged extent that was used longest ago.
    pub(super) fn coldest_staged(&self) -> Option<ExtentId> {
        let staged = self
            .table
            .staged()
            .filter(|(id, _)| Some(*id) != self.pinned);
        staged
            .min_by_key(|&(id, extent)| self.last_use(id, extent))
            .map(|(id, _)| id)
    }

    /// The bytes that copies from the archive take.
    pub fn staged_bytes(&self) -> u64 {
        self.table
            .staged()
            .map(|(_, extent)| self.geometry().bytes_in(&extent.pages))
            .sum()
    }

    pub fn count_extents(&self) -> usize {
        self.table.by_age().size_hint().0
    }

    /// What the disk has of each stream, and what it has deleted.
    pub fn uses(&mut self) -> Vec<StreamUse> {
        let now = self.known.now;
        self.recent
            .cuts
            .retain(|_, (_, at)| now < *at + CUT_REPORT_PERIOD);
        self.recent
            .cuts_heard
            .retain(|_, heard| now < *heard + SAME_AGE);
        let blank = |stream| StreamUse {
            stream,
            share: SizeShare {
                revision: self.revision(stream),
                ..SizeShare::default()
            },
            held_bytes: 0,
            cuts: Vec::new(),
            is_shorted: false,
            deleted: Vec::new(),
        };
        let mut uses: HashMap<_, _> = self
            .table
            .streams()
            .map(|stream| (stream, self.add_up(blank(stream))))
            .collect();
        for (&(stream, _), &(cut, _)) in &self.recent.cuts {
            uses.entry(stream)
                .or_insert_with(|| blank(stream))
                .cuts
                .push(cut);
        }
        for (&(stream, reason), &total) in self.table.totals() {
            let found = uses.entry(stream).or_insert_with(|| blank(stream));
            found.is_shorted |= reason == DeletionReason::Minimum && now < total.last + DAY;
            found.deleted.push(total);
        }
        uses.into_values().collect()
    }

    /// Adds the sizes of a stream's extents to `found`.
    fn add_up(&self, mut found: StreamUse) -> StreamUse {
        let has_limit = self
            .known
            .of(found.stream)
            .is_some_and(|rules| rules.retention.keep_bytes.is_some());
        let policy = self.known.policy(found.stream);
        for entry in self
            .table
            .strands_of(found.stream)
            .filter(|entry| !entry.strand.is_staged())
        {
            let take = entry.strand.take.id;
            for (_, extent) in self.table.extents_of(entry.strand.id) {
                let span = extent.span();
                let eviction_class = policy.eviction_class(take, &span, self.known.now);
                if eviction_class == EvictionClass::Held {
                    found.held_bytes += self.geometry().bytes_in(&extent.pages);
                } else {
                    found.share.bytes += extent.used;
                }
                if has_limit && eviction_class == EvictionClass::Ordinary {
                    found
                        .share
                        .oldest
                        .push((policy.recorded_at(take, span.end), extent.used));
                }
            }
        }
        found.share.oldest.sort_unstable();
        found.share.oldest.truncate(OLDEST_LISTED);
        found
    }
}
