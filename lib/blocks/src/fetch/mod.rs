//! Receives the blocks that disks push, in order, and works round any disk that fails or is late.
//!
//! A reader owns one [`Fetch`] for each segment of its plan. A late disk is hedged by asking
//! another. A disk that fails is dropped, and its fragments are taken from the other copies, from
//! parity or from the archive. A block that none of them has is returned as a gap. Only a rejected
//! ticket, a malformed reply, or being shed by a disk that nothing can replace is an error.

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

use stagger_model::footage::coverage::FragmentLocation;
use stagger_model::sched::timing::READ_LEAD;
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
/// The minimum time that a disk gets to answer a viewer before another disk is asked.
const HEDGE_DELAY: Duration = Duration::from_millis(500);
/// How long to wait before trying the disks again, when no copy of a block can be reached.
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How many such retries one segment gets in all.
const MAX_RETRIES: u32 = 20;
/// A delay that stands for no deadline.
const NEVER: Duration = Duration::from_secs(365 * 24 * 3600);

/// Reads one segment of a plan, from its first block to its last.
pub struct Fetch {
    context: FetchContext,
    segment: PlanSegment,
    /// How far the reader has allowed the disks to go.
    credit: Credit,
    /// The open push from each strand that is being read.
    pushes: HashMap<FragmentLocation, Push>,
    /// The disks that have failed during this segment.
    failed_disks: HashSet<DiskId>,
    /// The disks that were late, and were overtaken by a hedge. They are tried last.
    slow_disks: HashSet<DiskId>,
    /// The error with which an overloaded disk shed this playback. It ends the playback if no other
    /// disk can stand in.
    shed: Option<CallError>,
    /// How many times the disks have been tried again, up to [`MAX_RETRIES`].
    retries: u32,
    archive_reader: ArchiveReader,
}

impl Fetch {
    /// Creates a fetch that has asked no disk for anything yet.
    pub fn new(context: FetchContext, segment: PlanSegment) -> Self {
        Self {
            context,
            segment,
            credit: Credit::default(),
            pushes: HashMap::new(),
            failed_disks: HashSet::new(),
            slow_disks: HashSet::new(),
            shed: None,
            retries: 0,
            archive_reader: ArchiveReader::default(),
        }
    }

    /// Opens pushes for the runs from `block` on, and lets their disks go as far as `credit` says.
    pub fn allow(&mut self, block: BlockNumber, credit: Credit) {
        self.credit = credit;
        let layout = self.segment.stored.take.layout.clone();
        let needed = layout.redundancy().data() as usize;
        let end = credit.wanted.min(self.segment.block_range.blocks.end);
        for run in layout.runs(block..end) {
            for source in self.sources(run.start).into_iter().take(needed) {
                self.push(run.start, source);
            }
        }
    }

    /// Reads `block`, from the disks or the archive. Blocks must be asked for in order. If the
    /// block has moved, or its disks have gone, the stream is located again.
    pub async fn get(&mut self, block: BlockNumber) -> Result<Fetched, Error> {
        let mut has_relocated = false;
        loop {
            let was_listed = self.segment.stored.is_on_disks(block);
            let is_archived = self.segment.stored.is_archived(block);
            if is_archived && !was_listed {
                return Ok(self.read_archived(block).await);
            }
            match self.gather(block).await? {
                Err(_) if is_archived => return Ok(self.read_archived(block).await),
                Err(GapReason::Missing) if was_listed && !has_relocated => {}
                Err(GapReason::DiskOffline) if self.retries < MAX_RETRIES => {
                    self.retries += 1;
                    sleep(RETRY_DELAY).await;
                }
                fetched => return Ok(fetched),
            }
            self.locate_again().await;
            has_relocated = true;
        }
    }

    /// Reads `block` from the archive, and requests the blocks after it up to where the disks have
    /// footage again.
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

    /// Asks the scheduler and the disks where the take is now, and gives the failed disks another
    /// chance.
    async fn locate_again(&mut self) {
        self.failed_disks.clear();
        let name = self.context.lease_state.borrow().stream_name.clone();
        let locating = StreamIndex::locate(&self.context.cluster, &name);
        let Ok(Ok(mut index)) = timeout(READ_LEAD, locating).await else {
            return;
        };
        index
            .takes
            .retain(|stored| stored.take.id == self.segment.stored.take.id);
        self.context.archive_url.clone_from(&index.archive_url);
        if let Some(stored) = index.query_disks(true).await.takes.pop() {
            self.segment.stored.holdings = stored.holdings;
            self.segment.stored.archived = stored.archived;
        }
    }

    /// Reads `block` from the disks alone. It asks one disk for each data fragment, and one more
    /// whenever a disk fails or is late.
    pub async fn gather(&mut self, block: BlockNumber) -> Result<Fetched, Error> {
        let redundancy = self.segment.stored.take.layout.redundancy();
        let needed = redundancy.data() as usize;
        // Each source moves from `spare` to `asked`, and its fragment, if that is good, to `found`.
        let mut spare = self.sources(block);
        let mut asked = Vec::new();
        let mut found = Vec::new();
        // How many extra sources are asked, and which ones were pending at the last hedge.
        let mut hedged = 0;
        let mut overdue = Vec::new();
        let mut is_damaged = false;
        let began = Instant::now();
        let (mut hedge_at, stall_at) = self.deadlines(block);
        loop {
            while found.len() + asked.len() < needed + hedged && !spare.is_empty() {
                let source = spare.remove(0);
                asked.push(source);
                self.push(block, source);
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
                    overdue = asked.clone();
                    hedged += 1;
                    hedge_at += HEDGE_DELAY;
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

    /// Returns when to ask a further disk for `block`, and when to give up the disks that were
    /// asked.
    fn deadlines(&self, block: BlockNumber) -> (Instant, Instant) {
        let now = Instant::now();
        let due = Duration::from_secs_f64(self.due(block).max(0.0));
        match self.context.lease_state.borrow().claims.access {
            // By then the disk has missed its deadline, and another still has time for a first
            // read.
            Access::Play => (
                now + due.saturating_sub(READ_LEAD * 3 / 4).max(HEDGE_DELAY),
                now + due + STALL_TIMEOUT,
            ),
            Access::Export => (now + self.context.export_hedge.delay(), now + NEVER),
            _ => (now + NEVER, now + NEVER),
        }
    }

    /// Closes the `unused` pushes, which `block` did not need after all, and avoids the disks of
    /// those that were `overdue`.
    fn drop_unused_pushes(
        &mut self,
        block: BlockNumber,
        unused: &[FragmentLocation],
        overdue: &[FragmentLocation],
    ) {
        for source in unused {
            self.pushes.remove(source);
            if overdue.contains(source) {
                self.slow_disks.insert(source.disk);
                self.avoid(block + 1, source.disk);
            }
        }
    }

    /// Closes all pushes from `disk`, and opens others for the blocks from `next` on.
    fn avoid(&mut self, next: BlockNumber, disk: DiskId) {
        // An export may be late only because others come first.
        if self.context.lease_state.borrow().claims.access == Access::Play {
            self.context.cluster.suspect(disk);
        }
        self.pushes.retain(|source, _| source.disk != disk);
        self.allow(next, self.credit);
    }

    /// Explains why too few fragments of `block` were found: as a gap, or as an error if a disk
    /// shed the playback.
    fn failure(&mut self, block: BlockNumber, is_damaged: bool) -> Result<GapReason, Error> {
        let holdings = &self.segment.stored.holdings;
        let is_offline = |source: FragmentLocation| self.failed_disks.contains(&source.disk);
        match self.shed.take() {
            Some(why) => Err(why.into()),
            None if holdings.sources(block).any(is_offline) => Ok(GapReason::DiskOffline),
            None if is_damaged => Ok(GapReason::Damaged),
            None => Ok(holdings.gap_reason(block)),
        }
    }

    /// The strands that hold fragments of `block`, in the order in which to try them.
    fn sources(&self, block: BlockNumber) -> Vec<FragmentLocation> {
        let all = self.segment.stored.holdings.sources(block);
        let mut sources: Vec<_> = all
            .filter(|source| !self.failed_disks.contains(&source.disk))
            .collect();
        sources.sort_by_cached_key(|source| {
            self.slow_disks.contains(&source.disk) || self.context.cluster.is_suspect(source.disk)
        });
        // A second copy of a fragment adds nothing, unless the first fails.
        let mut seen = 0_u64;
        let is_new = |source: &FragmentLocation| {
            let bit = 1 << source.fragment;
            let is_new = seen & bit == 0;
            seen |= bit;
            is_new
        };
        let (first, again): (Vec<_>, Vec<_>) = sources.into_iter().partition(is_new);
        [first, again].concat()
    }

    /// The time until `block` is due, in seconds. Negative if it is late.
    fn due(&self, block: BlockNumber) -> f64 {
        self.segment.due(block) - self.context.origin.elapsed().as_secs_f64()
    }

    /// Verifies what `source` answered for `block`, and drops its disk if that has failed. On
    /// success it returns one fragment, and not yet the block.
    fn check(
        &mut self,
        block: BlockNumber,
        source: FragmentLocation,
        outcome: Result<pushed::Outcome, CallError>,
    ) -> Result<Fetched, Error> {
        let error = match outcome {
            Ok(pushed::Outcome::Fragment(v1::Fragment { info, payload })) => {
                let info = BlockInfo::try_from(info.unwrap_or_default())?;
                let is_intact =
                    info.number == block && crc_fast::crc32_iscsi(&payload) == info.checksum;
                return Ok(if is_intact {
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

    /// Has `source` send `block` and the rest of its run, on the push that is open if that can be
    /// reused.
    fn push(&mut self, block: BlockNumber, source: FragmentLocation) {
        let layout = &self.segment.stored.take.layout;
        let end = layout.run_of(block).end;
        let credit = Credit {
            until: self.credit.until.min(end),
            wanted: end,
        };
        let current = self
            .pushes
            .remove(&source)
            .filter(|push| push.can_reach(block..end, layout.lap_blocks()));
        let push = current.unwrap_or_else(|| {
            let blocks = block..self.segment.block_range.blocks.end;
            Push::open(&self.context, source, blocks, self.due(block), credit)
        });
        push.raise(credit);
        self.pushes.insert(source, push);
    }
}
