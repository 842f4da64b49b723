//! Receives the blocks that disks push, in order, and goes to a mirror for any that one cannot give.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use stagger_model::{BlockInfo, BlockNumber, DiskId, GapReason};
use stagger_proto::quic::Replies;
use stagger_proto::v1::{self, Access, pushed};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use super::Transport;
use super::route::Leg;
use crate::lease::Held;
use crate::{Client, Error};

/// A disk that is this late for an admitted viewer is left for its mirror.
const STALL: Duration = Duration::from_secs(10);
/// When no copy can be reached, the disks are tried again this often and this many times.
const RETRY: (Duration, u32) = (Duration::from_millis(500), 20);

/// How far a disk may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credit {
    /// It may send the blocks below this.
    pub until: BlockNumber,
    /// It may read the runs that begin below this.
    pub wanted: BlockNumber,
}

/// One disk pushing one fragment of each of its runs.
struct Push {
    credit: watch::Sender<Credit>,
    /// The first block that it has not passed.
    next: BlockNumber,
    opening: Option<AbortOnDropHandle<Result<Replies, Status>>>,
    replies: Option<Replies>,
}

impl Push {
    /// What the disk says of `block`, passing over any earlier blocks that were had elsewhere.
    async fn receive(&mut self, block: BlockNumber) -> Result<pushed::Outcome, Status> {
        if let Some(opening) = self.opening.take() {
            self.replies =
                Some(opening.await.map_err(|error| Status::internal(error.to_string()))??);
        }
        let ended = || Status::unavailable("the disk stopped pushing");
        loop {
            let pushed =
                self.replies.as_mut().ok_or_else(ended)?.try_next().await?.ok_or_else(ended)?;
            self.next = BlockNumber(pushed.number) + 1;
            if block < self.next {
                return pushed.outcome.filter(|_| pushed.number == block.0).ok_or_else(ended);
            }
        }
    }
}

/// What all the legs of a route share.
#[derive(Clone, Debug)]
pub struct Carrier {
    pub client: Client,
    pub held: watch::Receiver<Held>,
    pub transport: Transport,
    /// When the route starts.
    pub origin: Instant,
}

/// Reads one leg, from its first block to its last.
pub struct Fetch {
    carrier: Carrier,
    leg: Leg,
    credit: Credit,
    pushes: HashMap<(DiskId, usize), Push>,
    /// The disks that have failed this playback, and what that means for their blocks.
    given_up: HashMap<DiskId, GapReason>,
    retries: u32,
}

impl Fetch {
    pub fn new(carrier: Carrier, leg: Leg) -> Self {
        let (credit, pushes, given_up, retries) = Default::default();
        Self { carrier, leg, credit, pushes, given_up, retries }
    }

    /// Tells the disks of the runs from `block` on how far they may go.
    pub fn allow(&mut self, block: BlockNumber, credit: Credit) {
        self.credit = credit;
        let layout = self.leg.stored.take.layout.clone();
        for run in layout.runs(block..credit.wanted.min(self.leg.stretch.blocks.end)) {
            if let Some(&(fragment, disk)) = self.copies(run.start).first() {
                self.push(run.start, fragment, disk);
            }
        }
    }

    /// The next block, whole and checked, or why no copy of it could be had.
    pub async fn get(
        &mut self,
        block: BlockNumber,
    ) -> Result<Result<(BlockInfo, Bytes), GapReason>, Error> {
        loop {
            let mut worst = GapReason::Missing;
            for (fragment, disk) in self.copies(block) {
                match self.get_copy(block, fragment, disk).await? {
                    Ok(found) => return Ok(Ok(found)),
                    Err(GapReason::Missing) => {}
                    Err(reason) => worst = reason,
                }
            }
            let offline = |disk| self.given_up.get(&disk) == Some(&GapReason::DiskOffline);
            if !self.leg.stored.take.layout.disks_of(block).any(offline) {
                return Ok(Err(worst));
            }
            if self.retries == RETRY.1 {
                return Ok(Err(GapReason::DiskOffline));
            }
            self.retries += 1;
            self.given_up.clear();
            tokio::time::sleep(RETRY.0).await;
        }
    }

    /// The disks to try for `block`, best first.
    fn copies(&self, block: BlockNumber) -> Vec<(usize, DiskId)> {
        self.leg
            .stored
            .holders(block)
            .filter(|(_, disk)| !self.given_up.contains_key(disk))
            .collect()
    }

    /// In seconds from now.
    fn due(&self, block: BlockNumber) -> f64 {
        self.leg.due(block) - self.carrier.origin.elapsed().as_secs_f64()
    }

    async fn get_copy(
        &mut self,
        block: BlockNumber,
        fragment: usize,
        disk: DiskId,
    ) -> Result<Result<(BlockInfo, Bytes), GapReason>, Error> {
        let patience = match self.carrier.held.borrow().terms.access {
            Access::Play => Duration::from_secs_f64(self.due(block).max(0.0)) + STALL,
            _ => Duration::MAX,
        };
        let received = timeout(patience, self.push(block, fragment, disk).receive(block)).await;
        let reason = match received.unwrap_or_else(|_| Err(Status::unavailable("stalled"))) {
            Ok(pushed::Outcome::Fragment(v1::Fragment { info, payload })) => {
                let info = BlockInfo::try_from(info.unwrap_or_default())?;
                let whole = info.number == block && crc32c::crc32c(&payload) == info.checksum;
                return Ok(if whole { Ok((info, payload)) } else { Err(GapReason::Damaged) });
            }
            Ok(pushed::Outcome::Absent(code)) => {
                return Ok(Err(GapReason::from_code(code).unwrap_or(GapReason::Missing)));
            }
            Err(status) => match status.code() {
                Code::PermissionDenied
                | Code::Unauthenticated
                | Code::ResourceExhausted
                | Code::FailedPrecondition => return Err(status.into()),
                Code::NotFound => GapReason::Missing,
                _ => GapReason::DiskOffline,
            },
        };
        self.pushes.retain(|&(pushing, _), _| pushing != disk);
        self.given_up.insert(disk, reason);
        Ok(Err(reason))
    }

    /// The push that will bring `block`, allowed no further than its run.
    fn push(&mut self, block: BlockNumber, fragment: usize, disk: DiskId) -> &mut Push {
        let layout = &self.leg.stored.take.layout;
        let end = layout.run_of(block).end;
        let credit = Credit { until: self.credit.until.min(end), wanted: end };
        // A push that was last wanted over a turn ago would first read runs that nobody needs.
        let is_current = |push: &Push| {
            push.next <= block && end <= push.credit.borrow().wanted + layout.turn_blocks()
        };
        let current = self.pushes.remove(&(disk, fragment)).filter(is_current);
        let push = current.unwrap_or_else(|| self.open(disk, fragment, block, credit));
        push.credit.send_if_modified(|old| {
            let new = Credit { until: old.until.max(credit.until), wanted: old.wanted.max(end) };
            std::mem::replace(old, new) != new
        });
        self.pushes.entry((disk, fragment)).or_insert(push)
    }

    fn open(&self, disk: DiskId, fragment: usize, first: BlockNumber, credit: Credit) -> Push {
        let (credit, allowed) = watch::channel(credit);
        let mut open = Some(v1::push_request::Open {
            ticket: self.carrier.held.borrow().ticket.clone(),
            disk: disk.0,
            take: self.leg.stored.take.id.0,
            fragment: fragment as u32,
            first: first.0,
            end: self.leg.stretch.blocks.end.0,
            due_micros: (self.due(first) * 1e6) as i64,
        });
        let request = move |credit: Credit| v1::PushRequest {
            open: open.take(),
            until: credit.until.0,
            wanted: credit.wanted.0,
        };
        let requests = WatchStream::new(allowed).map(request);
        let Carrier { client, transport, .. } = self.carrier.clone();
        let opening = tokio::spawn(async move {
            match transport {
                Transport::Grpc => {
                    Ok(client.device_manager(disk)?.push(requests).await?.into_inner().boxed())
                }
                Transport::Udp => {
                    client
                        .scheduler
                        .links()
                        .push_over_udp(&client.url_of(disk)?, requests.map(Ok).boxed())
                        .await
                }
            }
        });
        Push { credit, next: first, opening: Some(AbortOnDropHandle::new(opening)), replies: None }
    }
}
