//! Receives the blocks that disks push, in order, and goes round any disk that fails or is late.

mod archive_reader;
mod context;
mod fetched;
mod hedge;
mod push;
mod segment;

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use stagger_model::footage::coverage::Source;
use stagger_model::sched::timing::LEAD;
use stagger_model::{BlockInfo, BlockNumber, DiskId, GapReason};
use stagger_proto::v1::{self, Access, pushed};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tonic::Code;

use self::archive_reader::ArchiveReader;
pub use self::context::{FetchContext, Transport};
pub use self::fetched::Fetched;
pub use self::push::Credit;
use self::push::Push;
pub use self::segment::PlanSegment;
use crate::archive::ArchiveAccess;
use crate::index::StreamIndex;
use crate::{CallError, Error, parity};

/// A disk that is this late for an admitted viewer is given up, even if there is no other.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// No other disk is asked for a viewer before the first has had this long.
const HEDGE_DELAY: Duration = Duration::from_millis(500);
/// When no copy can be reached, the disks are tried again this often and this many times.
const RETRY: (Duration, u32) = (Duration::from_millis(500), 20);

/// Reads one leg, from its first block to its last.
pub struct Fetch {
    context: FetchContext,
    segment: PlanSegment,
    credit: Credit,
    pushes: HashMap<Source, Push>,
    /// The disks that have failed this playback.
    failed_disks: HashSet<DiskId>,
    /// Those that others have overtaken.
    slow_disks: HashSet<DiskId>,
    /// Why a disk ended this playback. It is the playback's end if no other can stand in.
    shed: Option<CallError>,
    retries: u32,
    archive_reader: ArchiveReader,
}

impl Fetch {
    pub fn new(context: FetchContext, segment: PlanSegment) -> Self {
        let (credit, pushes, failed_disks, slow_disks, shed, retries, archive_reader) =
            Default::default();
        Self {
            context,
            segment,
            credit,
            pushes,
            failed_disks,
            slow_disks,
            shed,
            retries,
            archive_reader,
        }
    }

    /// Tells the disks of the runs from `block` on how far they may go.
    pub fn allow(&mut self, block: BlockNumber, credit: Credit) {
        self.credit = credit;
        let layout = self.segment.stored.take.layout.clone();
        for run in layout.runs(block..credit.wanted.min(self.segment.block_range.blocks.end)) {
            for source in self
                .sources(run.start)
                .into_iter()
                .take(layout.redundancy().data() as usize)
            {
                self.push(run.start, source);
            }
        }
    }

    /// The next block. If its disks have gone, or it has moved, it is looked for again.
    pub async fn get(&mut self, block: BlockNumber) -> Result<Fetched, Error> {
        let mut has_relocated = false;
        loop {
            let (was_listed, is_archived) = (
                self.segment.stored.is_on_disks(block),
                self.segment.stored.is_archived(block),
            );
            if is_archived && !was_listed {
                return Ok(self.read_archived(block).await);
            }
            match self.gather(block).await? {
                Err(_) if is_archived => return Ok(self.read_archived(block).await),
                Err(GapReason::Missing) if was_listed && !has_relocated => {}
                Err(GapReason::DiskOffline) if self.retries < RETRY.1 => {
                    self.retries += 1;
                    sleep(RETRY.0).await;
                }
                fetched => return Ok(fetched),
            }
            self.relocate().await;
            has_relocated = true;
        }
    }

    /// Asks the archive, as far as the disks have nothing.
    async fn read_archived(&mut self, block: BlockNumber) -> Fetched {
        let PlanSegment {
            stored,
            block_range,
            ..
        } = &self.segment;
        let on_disks = stored
            .on_disks
            .iter()
            .map(|block_range| block_range.blocks.start)
            .find(|&start| block < start);
        let end = if stored.is_on_disks(block) {
            stored.take.layout.run_of(block).end
        } else {
            on_disks.unwrap_or(BlockNumber::LIMIT)
        };
        let ticket = self.context.lease_state.borrow().ticket.clone();
        let archive = ArchiveAccess {
            cluster: &self.context.cluster,
            url: &self.context.archive_url,
            ticket: &ticket,
        };
        let wanted = block..end.min(block_range.blocks.end);
        self.archive_reader.get(archive, &stored.take, wanted).await
    }

    async fn relocate(&mut self) {
        self.failed_disks.clear();
        let name = self.context.lease_state.borrow().stream_name.clone();
        let locating = StreamIndex::locate(&self.context.cluster, &name);
        let Ok(Ok(mut index)) = timeout(LEAD, locating).await else {
            return;
        };
        index
            .takes
            .retain(|stored| stored.take.id == self.segment.stored.take.id);
        self.context.archive_url.clone_from(&index.archive_url);
        if let Some(stored) = index.query_disks(true).await.takes.pop() {
            (self.segment.stored.holdings, self.segment.stored.archived) =
                (stored.holdings, stored.archived);
        }
    }

    /// Asks as many disks as the block needs, and a further one whenever those fail or are late.
    pub async fn gather(&mut self, block: BlockNumber) -> Result<Fetched, Error> {
        let redundancy = self.segment.stored.take.layout.redundancy();
        let (needed, mut hedged) = (redundancy.data() as usize, 0);
        let (mut spare, mut asked, mut found) = (self.sources(block), Vec::new(), Vec::new());
        let began = Instant::now();
        let (mut hedge_at, stall_at) = self.deadlines(block);
        let (mut overdue, mut is_damaged) = (Vec::new(), false);
        loop {
            while found.len() + asked.len() < needed + hedged && !spare.is_empty() {
                asked.push(spare.remove(0));
                self.push(block, asked[asked.len() - 1]);
            }
            if found.len() + asked.len() < needed {
                return self.failure(block, is_damaged).map(Err);
            }
            let answer = poll_fn(|context| {
                let mut answers = asked.iter().enumerate().map(|(at, source)| {
                    match self.pushes.get_mut(source) {
                        Some(push) => push
                            .poll_receive(context, block)
                            .map(|outcome| (at, outcome)),
                        None => {
                            Poll::Ready((at, Err(CallError::unavailable("its disk was given up"))))
                        }
                    }
                });
                answers.find(Poll::is_ready).unwrap_or(Poll::Pending)
            });
            let (at, outcome) = tokio::select! {
                biased;
                answer = answer => answer,
                () = sleep_until(hedge_at), if !spare.is_empty() => {
                    (overdue, hedged, hedge_at) = (asked.clone(), hedged + 1, hedge_at + HEDGE_DELAY);
                    continue;
                }
                () = sleep_until(stall_at) => (0, Err(CallError::unavailable("stalled"))),
            };
            let source = asked.remove(at);
            match self.check(block, source, outcome)? {
                Err(reason) => is_damaged |= reason == GapReason::Damaged,
                Ok(_)
                    if found
                        .iter()
                        .any(|(fragment, _)| *fragment == source.fragment) => {}
                Ok((info, payload)) => {
                    found.push((source.fragment, payload));
                    if found.len() == needed {
                        let was_overtaken = asked.iter().any(|source| overdue.contains(source));
                        self.context
                            .export_hedge
                            .observe(began.elapsed(), was_overtaken);
                        self.drop_unused_pushes(block, &asked, &overdue);
                        let whole = parity::rejoin(&found, redundancy).ok_or(GapReason::Damaged);
                        return Ok(whole.map(|whole| (info, whole)));
                    }
                }
            }
        }
    }

    /// When to ask a further disk for `block`, and when to give up those that were asked.
    fn deadlines(&self, block: BlockNumber) -> (Instant, Instant) {
        let (now, never) = (Instant::now(), Duration::from_secs(365 * 24 * 3600));
        let due = Duration::from_secs_f64(self.due(block).max(0.0));
        match self.context.lease_state.borrow().claims.access {
            // By then the disk has broken its word, and another still has time for a first read.
            Access::Play => (
                now + due.saturating_sub(LEAD * 3 / 4).max(HEDGE_DELAY),
                now + due + STALL_TIMEOUT,
            ),
            Access::Export => (now + self.context.export_hedge.delay(), now + never),
            _ => (now + never, now + never),
        }
    }

    /// Ends the pushes that were not needed for `block` after all, and avoids those that were late.
    fn drop_unused_pushes(&mut self, block: BlockNumber, unused: &[Source], overdue: &[Source]) {
        for source in unused {
            self.pushes.remove(source);
            if overdue.contains(source) {
                self.slow_disks.insert(source.disk);
                self.avoid(block + 1, source.disk);
            }
        }
    }

    fn avoid(&mut self, next: BlockNumber, disk: DiskId) {
        // An export may be late only because others come first.
        if self.context.lease_state.borrow().claims.access == Access::Play {
            self.context.cluster.suspect(disk);
        }
        self.pushes.retain(|source, _| source.disk != disk);
        self.allow(next, self.credit);
    }

    fn failure(&mut self, block: BlockNumber, is_damaged: bool) -> Result<GapReason, Error> {
        let holdings = &self.segment.stored.holdings;
        let is_offline = |source: Source| self.failed_disks.contains(&source.disk);
        match self.shed.take() {
            Some(why) => Err(why.into()),
            None if holdings.sources(block).any(is_offline) => Ok(GapReason::DiskOffline),
            None if is_damaged => Ok(GapReason::Damaged),
            None => Ok(holdings.why_absent(block)),
        }
    }

    /// Where to try for `block`, best first.
    fn sources(&self, block: BlockNumber) -> Vec<Source> {
        let all = self.segment.stored.holdings.sources(block);
        let mut sources: Vec<_> = all
            .filter(|source| !self.failed_disks.contains(&source.disk))
            .collect();
        sources.sort_by_cached_key(|source| {
            self.slow_disks.contains(&source.disk) || self.context.cluster.is_suspect(source.disk)
        });
        // A second copy of a fragment adds nothing, unless the first fails.
        let mut seen = 0_u64;
        let is_new = |source: &Source| {
            let bit = 1 << source.fragment;
            let is_new = seen & bit == 0;
            seen |= bit;
            is_new
        };
        let (first, again): (Vec<_>, Vec<_>) = sources.into_iter().partition(is_new);
        [first, again].concat()
    }

    /// In seconds from now.
    fn due(&self, block: BlockNumber) -> f64 {
        self.segment.due(block) - self.context.origin.elapsed().as_secs_f64()
    }

    fn check(
        &mut self,
        block: BlockNumber,
        source: Source,
        outcome: Result<pushed::Outcome, CallError>,
    ) -> Result<Fetched, Error> {
        let error = match outcome {
            Ok(pushed::Outcome::Fragment(v1::Fragment { info, payload })) => {
                let info = BlockInfo::try_from(info.unwrap_or_default())?;
                let whole =
                    info.number == block && crc_fast::crc32_iscsi(&payload) == info.checksum;
                return Ok(if whole {
                    Ok((info, payload))
                } else {
                    Err(GapReason::Damaged)
                });
            }
            Ok(pushed::Outcome::Absent(code)) => {
                return Ok(Err(GapReason::from_code(code).unwrap_or(GapReason::Missing)));
            }
            Err(error) => error,
        };
        match error.code() {
            Code::PermissionDenied | Code::Unauthenticated | Code::FailedPrecondition => {
                return Err(error.into());
            }
            // The disk may well have other strands.
            Code::NotFound => {
                self.pushes.remove(&source);
                return Ok(Err(GapReason::Missing));
            }
            Code::ResourceExhausted => self.shed = Some(error),
            _ => {}
        }
        self.failed_disks.insert(source.disk);
        self.avoid(block, source.disk);
        Ok(Err(GapReason::DiskOffline))
    }

    /// Has `source` bring `block`, and go no further than its run.
    fn push(&mut self, block: BlockNumber, source: Source) {
        let layout = &self.segment.stored.take.layout;
        let end = layout.run_of(block).end;
        let credit = Credit {
            until: self.credit.until.min(end),
            wanted: end,
        };
        let current = self
            .pushes
            .remove(&source)
            .filter(|push| push.can_reach(block..end, layout.turn_blocks()));
        let push = current.unwrap_or_else(|| {
            let blocks = block..self.segment.block_range.blocks.end;
            Push::open(&self.context, source, blocks, self.due(block), credit)
        });
        push.raise(credit);
        self.pushes.insert(source, push);
    }
}
