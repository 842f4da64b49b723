//! Receives the blocks that disks push, in order, and goes round any disk that fails or is late.

mod context;
mod fetched;
mod hedge;
mod push;
mod recall;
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

pub use self::context::{Carrier, Transport};
pub use self::fetched::Fetched;
pub use self::push::Credit;
use self::push::Push;
use self::recall::Recall;
pub use self::segment::Leg;
use crate::archive::ArchiveAccess;
use crate::index::Footage;
use crate::{CallError, Error, parity};

/// A disk that is this late for an admitted viewer is given up, even if there is no other.
const STALL: Duration = Duration::from_secs(10);
/// No other disk is asked for a viewer before the first has had this long.
const HEDGE_DELAY: Duration = Duration::from_millis(500);
/// When no copy can be reached, the disks are tried again this often and this many times.
const RETRY: (Duration, u32) = (Duration::from_millis(500), 20);

/// Reads one leg, from its first block to its last.
pub struct Fetch {
    carrier: Carrier,
    leg: Leg,
    credit: Credit,
    pushes: HashMap<Source, Push>,
    /// The disks that have failed this playback.
    given_up: HashSet<DiskId>,
    /// Those that others have overtaken.
    slow: HashSet<DiskId>,
    /// Why a disk ended this playback. It is the playback's end if no other can stand in.
    shed: Option<CallError>,
    retries: u32,
    recall: Recall,
}

impl Fetch {
    pub fn new(carrier: Carrier, leg: Leg) -> Self {
        let (credit, pushes, given_up, slow, shed, retries, recall) = Default::default();
        Self {
            carrier,
            leg,
            credit,
            pushes,
            given_up,
            slow,
            shed,
            retries,
            recall,
        }
    }

    /// Tells the disks of the runs from `block` on how far they may go.
    pub fn allow(&mut self, block: BlockNumber, credit: Credit) {
        self.credit = credit;
        let layout = self.leg.stored.take.layout.clone();
        for run in layout.runs(block..credit.wanted.min(self.leg.stretch.blocks.end)) {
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
        let mut has_looked = false;
        loop {
            let (was_listed, is_archived) = (
                self.leg.stored.is_on_disks(block),
                self.leg.stored.is_archived(block),
            );
            if is_archived && !was_listed {
                return Ok(self.recall(block).await);
            }
            match self.gather(block).await? {
                Err(_) if is_archived => return Ok(self.recall(block).await),
                Err(GapReason::Missing) if was_listed && !has_looked => {}
                Err(GapReason::DiskOffline) if self.retries < RETRY.1 => {
                    self.retries += 1;
                    sleep(RETRY.0).await;
                }
                fetched => return Ok(fetched),
            }
            self.look_again().await;
            has_looked = true;
        }
    }

    /// Asks the archive, as far as the disks have nothing.
    async fn recall(&mut self, block: BlockNumber) -> Fetched {
        let Leg {
            stored, stretch, ..
        } = &self.leg;
        let on_disks = stored
            .on_disks
            .iter()
            .map(|stretch| stretch.blocks.start)
            .find(|&start| block < start);
        let end = if stored.is_on_disks(block) {
            stored.take.layout.run_of(block).end
        } else {
            on_disks.unwrap_or(BlockNumber::LIMIT)
        };
        let ticket = self.carrier.held.borrow().ticket.clone();
        let archive = ArchiveAccess {
            cluster: &self.carrier.cluster,
            url: &self.carrier.archive_url,
            ticket: &ticket,
        };
        let wanted = block..end.min(stretch.blocks.end);
        self.recall.get(archive, &stored.take, wanted).await
    }

    async fn look_again(&mut self) {
        self.given_up.clear();
        let name = self.carrier.held.borrow().stream_name.clone();
        let locating = Footage::locate(&self.carrier.cluster, &name);
        let Ok(Ok(mut footage)) = timeout(LEAD, locating).await else {
            return;
        };
        footage
            .takes
            .retain(|stored| stored.take.id == self.leg.stored.take.id);
        self.carrier.archive_url.clone_from(&footage.archive_url);
        if let Some(stored) = footage.survey(true).await.takes.pop() {
            (self.leg.stored.holdings, self.leg.stored.archived) =
                (stored.holdings, stored.archived);
        }
    }

    /// Asks as many disks as the block needs, and a further one whenever those fail or are late.
    pub async fn gather(&mut self, block: BlockNumber) -> Result<Fetched, Error> {
        let redundancy = self.leg.stored.take.layout.redundancy();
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
                        self.carrier
                            .export_hedge
                            .observe(began.elapsed(), was_overtaken);
                        self.leave(block, &asked, &overdue);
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
        match self.carrier.held.borrow().terms.access {
            // By then the disk has broken its word, and another still has time for a first read.
            Access::Play => (
                now + due.saturating_sub(LEAD * 3 / 4).max(HEDGE_DELAY),
                now + due + STALL,
            ),
            Access::Export => (now + self.carrier.export_hedge.delay(), now + never),
            _ => (now + never, now + never),
        }
    }

    /// Ends the pushes that were not needed for `block` after all, and avoids those that were late.
    fn leave(&mut self, block: BlockNumber, unused: &[Source], overdue: &[Source]) {
        for source in unused {
            self.pushes.remove(source);
            if overdue.contains(source) {
                self.slow.insert(source.disk);
                self.avoid(block + 1, source.disk);
            }
        }
    }

    fn avoid(&mut self, next: BlockNumber, disk: DiskId) {
        // An export may be late only because others come first.
        if self.carrier.held.borrow().terms.access == Access::Play {
            self.carrier.cluster.doubt(disk);
        }
        self.pushes.retain(|source, _| source.disk != disk);
        self.allow(next, self.credit);
    }

    fn failure(&mut self, block: BlockNumber, is_damaged: bool) -> Result<GapReason, Error> {
        let holdings = &self.leg.stored.holdings;
        let is_offline = |source: Source| self.given_up.contains(&source.disk);
        match self.shed.take() {
            Some(why) => Err(why.into()),
            None if holdings.sources(block).any(is_offline) => Ok(GapReason::DiskOffline),
            None if is_damaged => Ok(GapReason::Damaged),
            None => Ok(holdings.why_absent(block)),
        }
    }

    /// Where to try for `block`, best first.
    fn sources(&self, block: BlockNumber) -> Vec<Source> {
        let all = self.leg.stored.holdings.sources(block);
        let mut sources: Vec<_> = all
            .filter(|source| !self.given_up.contains(&source.disk))
            .collect();
        sources.sort_by_cached_key(|source| {
            self.slow.contains(&source.disk) || self.carrier.cluster.is_doubted(source.disk)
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
        self.leg.due(block) - self.carrier.origin.elapsed().as_secs_f64()
    }

    fn check(
        &mut self,
        block: BlockNumber,
        source: Source,
        outcome: Result<pushed::Outcome, CallError>,
    ) -> Result<Fetched, Error> {
        let status = match outcome {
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
            Err(status) => status,
        };
        match status.code() {
            Code::PermissionDenied | Code::Unauthenticated | Code::FailedPrecondition => {
                return Err(status.into());
            }
            // The disk may well have other strands.
            Code::NotFound => {
                self.pushes.remove(&source);
                return Ok(Err(GapReason::Missing));
            }
            Code::ResourceExhausted => self.shed = Some(status),
            _ => {}
        }
        self.given_up.insert(source.disk);
        self.avoid(block, source.disk);
        Ok(Err(GapReason::DiskOffline))
    }

    /// Has `source` bring `block`, and go no further than its run.
    fn push(&mut self, block: BlockNumber, source: Source) {
        let layout = &self.leg.stored.take.layout;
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
            let blocks = block..self.leg.stretch.blocks.end;
            Push::open(&self.carrier, source, blocks, self.due(block), credit)
        });
        push.raise(credit);
        self.pushes.insert(source, push);
    }
}
