//! Deletes what a stream's rules no longer want, and says what each stream takes.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use stagger_model::retention::{STAGED, Share, Standing};
use stagger_model::{BlockNumber, StrandId, StreamId, TakeId, WallTime};

use super::Store;
use super::table::{Extent, ExtentId};
use crate::Error;
use crate::device::Device;

const OLDEST_LISTED: usize = 32;
/// The fragments of one run reach their disks within this, by those disks' clocks.
const SAME_AGE: Duration = Duration::from_secs(600);
const CUT_TOLD_FOR: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// A full disk has deleted a take up to a block, which it had `written` then.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub take: TakeId,
    pub end: BlockNumber,
    pub written: u64,
}

/// What only the scheduler knows of what may go. See [`stagger_model::retention::Retention::expired`].
#[derive(Clone, Debug)]
pub struct Expiry {
    pub stream: StreamId,
    pub oversize: WallTime,
    pub archived: WallTime,
    pub cuts: Vec<Cut>,
    pub quiet: Vec<Range<WallTime>>,
}

#[derive(Clone, Debug)]
pub struct StreamUse {
    pub stream: StreamId,
    pub share: Share,
    pub held_bytes: u64,
    pub cuts: Vec<Cut>,
    pub is_shorted: bool,
}

/// What has lately been deleted or read.
#[derive(Debug, Default)]
pub struct Recent {
    pub cuts: HashMap<(StreamId, TakeId), (Cut, WallTime)>,
    /// When footage within each stream's minimum last had to go.
    pub shorted: HashMap<StreamId, WallTime>,
    /// When each staged extent was last read.
    pub read: HashMap<ExtentId, u64>,
}

impl<D: Device> Store<D> {
    pub fn expire(&mut self, order: &Expiry) -> Result<(), Error> {
        let Some(rules) = self.known.of(order.stream) else { return Ok(()) };
        let (now, retention) = (self.known.now, &rules.retention);
        let expired = retention.expired(now, order.oversize, order.archived);
        let is_due = |&(id, extent): &(ExtentId, &Extent)| match self.standing(extent) {
            Standing::Ordinary => {
                extent.span().end <= expired
                    || retention.is_quiet(&extent.span(), &order.quiet, order.archived)
                    || order.cuts.iter().any(|cut| self.is_cut(extent, cut))
            }
            Standing::Staged => {
                let is_cold = WallTime(self.last_use(id, extent) as i64) + DAY < now;
                is_cold
                    || extent.span().end <= retention.archive_expired(now)
                        && retention.standing(&extent.span(), now) != Standing::Held
            }
            Standing::Promised | Standing::Held => false,
        };
        let due: Vec<_> =
            self.table.extents_of_stream(order.stream).filter(is_due).map(|(id, _)| id).collect();
        self.drop_extents(due)
    }

    /// Whether another disk has deleted the rest of what is in `extent`.
    fn is_cut(&self, extent: &Extent, cut: &Cut) -> bool {
        let take = self.strand(extent.strand).map(|strand| &strand.take);
        take.filter(|take| take.id == cut.take).is_some_and(|take| {
            // Extents end at different places of a lap. With copies, a repair would fetch that part again.
            let lap =
                if take.layout.redundancy().parity() == 0 { take.layout.turn_blocks() } else { 0 };
            extent.end() <= cut.end + lap
                && extent.written <= cut.written.saturating_add(SAME_AGE.as_nanos() as u64)
        })
    }

    fn last_use(&self, id: ExtentId, extent: &Extent) -> u64 {
        self.recent.read.get(&id).copied().unwrap_or(0).max(extent.written)
    }

    /// Notes that a viewer wants these blocks.
    pub fn touch(&mut self, strand: StrandId, blocks: &Range<BlockNumber>) {
        if self.strand(strand).is_some_and(|strand| strand.is_staged()) {
            let newest = self.table.by_age().next_back().map_or(0, |(_, extent)| extent.written);
            let now = (newest + 1).max(self.known.now.0.max(0) as u64);
            let read = self.table.extents_of(strand).filter(|(_, extent)| extent.overlaps(blocks));
            self.recent.read.extend(read.map(|(id, _)| (id, now)));
        }
    }

    pub(super) fn coldest_staged(&self) -> Option<(ExtentId, u64)> {
        let staged = self.table.staged().filter(|(id, _)| Some(*id) != self.pinned);
        staged.map(|(id, extent)| (id, self.last_use(id, extent))).min_by_key(|(_, used)| *used)
    }

    pub fn staged_bytes(&self) -> u64 {
        self.table.staged().map(|(_, extent)| self.geometry().bytes_in(&extent.pages)).sum()
    }

    pub(super) fn limit_staged(&mut self) -> Result<(), Error> {
        while self.staged_bytes() as f64 > self.geometry().capacity() as f64 * STAGED
            && let Some((coldest, _)) = self.coldest_staged()
        {
            self.drop_extents(vec![coldest])?;
        }
        Ok(())
    }

    pub fn count_extents(&self) -> usize {
        self.table.by_age().size_hint().0
    }

    pub fn uses(&mut self) -> Vec<StreamUse> {
        let now = self.known.now;
        self.recent.cuts.retain(|_, (_, at)| now < *at + CUT_TOLD_FOR);
        self.recent.shorted.retain(|_, at| now < *at + DAY);
        let blank = |stream| {
            let is_shorted = self.recent.shorted.contains_key(&stream);
            StreamUse {
                stream,
                share: Share {
                    revision: self.known.of(stream).map_or(0, |rules| rules.revision),
                    ..Share::default()
                },
                held_bytes: 0,
                cuts: Vec::new(),
                is_shorted,
            }
        };
        let mut uses: HashMap<_, _> =
            self.table.streams().map(|stream| (stream, self.add_up(blank(stream)))).collect();
        for (&(stream, _), &(cut, _)) in &self.recent.cuts {
            uses.entry(stream).or_insert_with(|| blank(stream)).cuts.push(cut);
        }
        uses.into_values().collect()
    }

    fn add_up(&self, mut found: StreamUse) -> StreamUse {
        let has_limit =
            self.known.of(found.stream).is_some_and(|rules| rules.retention.keep_bytes.is_some());
        for (_, extent) in self.table.extents_of_stream(found.stream) {
            let standing = self.standing(extent);
            match standing {
                Standing::Staged => {}
                Standing::Held => found.held_bytes += self.geometry().bytes_in(&extent.pages),
                Standing::Ordinary | Standing::Promised => found.share.bytes += extent.used,
            }
            found.share.oldest.extend(
                (has_limit && standing == Standing::Ordinary)
                    .then(|| (extent.span().end, extent.used)),
            );
        }
        found.share.oldest.sort_unstable();
        found.share.oldest.truncate(OLDEST_LISTED);
        found
    }
}
