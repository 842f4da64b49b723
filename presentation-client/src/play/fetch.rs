//! Receives the blocks that disks push, in order, and goes to a mirror for any that one cannot give.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use stagger_model::coverage::Holdings;
use stagger_model::{BlockInfo, BlockNumber, DiskId, GapReason, Take};
use stagger_proto::v1::{self, Access, pushed};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status, Streaming};

use crate::footage::StoredTake;
use crate::lease::Held;
use crate::{Client, Error};

/// A disk that keeps an admitted viewer waiting this long is left for its mirror.
const STALL: Duration = Duration::from_secs(10);
/// When no copy can be reached, the disks are tried again this often and this many times.
const RETRY: (Duration, u32) = (Duration::from_millis(500), 20);

/// One disk pushing one fragment of each of its runs.
struct Push {
    until: watch::Sender<BlockNumber>,
    /// The first block that it has not passed.
    next: BlockNumber,
    opening: Option<AbortOnDropHandle<Result<Streaming<v1::Pushed>, Status>>>,
    replies: Option<Streaming<v1::Pushed>>,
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
                self.replies.as_mut().ok_or_else(ended)?.message().await?.ok_or_else(ended)?;
            self.next = BlockNumber(pushed.number) + 1;
            if block < self.next {
                return pushed.outcome.filter(|_| pushed.number == block.0).ok_or_else(ended);
            }
        }
    }
}

/// Reads a range of one take, from its first block to its last.
pub struct Fetch {
    client: Client,
    held: watch::Receiver<Held>,
    take: Arc<Take>,
    holdings: Holdings,
    end: BlockNumber,
    pushes: HashMap<(DiskId, usize), Push>,
    /// The disks that have failed this playback, and what that means for their blocks.
    given_up: HashMap<DiskId, GapReason>,
    retries: u32,
}

impl Fetch {
    pub fn new(
        client: Client,
        held: watch::Receiver<Held>,
        stored: &StoredTake,
        end: BlockNumber,
    ) -> Self {
        let (take, holdings) = (stored.take.clone(), stored.holdings.clone());
        Self {
            client,
            held,
            take,
            holdings,
            end,
            pushes: HashMap::new(),
            given_up: HashMap::new(),
            retries: 0,
        }
    }

    /// The next block, whole and checked, or why no copy of it could be had.
    pub async fn get(
        &mut self,
        block: BlockNumber,
    ) -> Result<Result<(BlockInfo, Bytes), GapReason>, Error> {
        loop {
            self.ask_ahead(block);
            let mut worst = GapReason::Missing;
            for (fragment, disk) in self.copies(block) {
                match self.get_copy(block, fragment, disk).await? {
                    Ok(found) => return Ok(Ok(found)),
                    Err(GapReason::Missing) => {}
                    Err(reason) => worst = reason,
                }
            }
            let offline = |disk| self.given_up.get(&disk) == Some(&GapReason::DiskOffline);
            if !self.take.layout.disks_of(block).any(offline) {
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
        let usable = |&(_, disk): &(usize, DiskId)| {
            self.holdings.holds(disk, block) && !self.given_up.contains_key(&disk)
        };
        self.take.layout.disks_of(block).enumerate().filter(usable).collect()
    }

    /// Lets the disks of the coming runs start on them. This is the client's high watermark.
    fn ask_ahead(&mut self, block: BlockNumber) {
        let layout = self.take.layout.clone();
        let runs = if self.is_admitted() { 1 } else { layout.ring().len().clamp(2, 4) as u64 };
        let until = self.end.min(block + 1 + runs * u64::from(layout.run_blocks()));
        for run in layout.runs(block..until) {
            if let Some(&(fragment, disk)) = self.copies(run.start).first() {
                self.push(run.start, fragment, disk);
            }
        }
    }

    async fn get_copy(
        &mut self,
        block: BlockNumber,
        fragment: usize,
        disk: DiskId,
    ) -> Result<Result<(BlockInfo, Bytes), GapReason>, Error> {
        let patience = if self.is_admitted() { STALL } else { Duration::MAX };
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
            Err(status)
                if matches!(status.code(), Code::PermissionDenied | Code::Unauthenticated) =>
            {
                return Err(status.into());
            }
            Err(status) if status.code() == Code::NotFound => GapReason::Missing,
            Err(_) => GapReason::DiskOffline,
        };
        self.pushes.retain(|&(pushing, _), _| pushing != disk);
        self.given_up.insert(disk, reason);
        Ok(Err(reason))
    }

    /// The push that will bring `block`, allowed as far as that.
    fn push(&mut self, block: BlockNumber, fragment: usize, disk: DiskId) -> &mut Push {
        let layout = &self.take.layout;
        let run = layout.run_of(block);
        // A push that was last wanted over a turn ago would first read runs that nobody needs.
        let is_current = |push: &Push| {
            push.next <= block && run.end <= *push.until.borrow() + layout.turn_blocks()
        };
        let current = self.pushes.remove(&(disk, fragment)).filter(is_current);
        let push = current.unwrap_or_else(|| self.open(disk, fragment, block..self.end));
        push.until
            .send_if_modified(|until| std::mem::replace(until, run.end.max(*until)) < run.end);
        self.pushes.entry((disk, fragment)).or_insert(push)
    }

    fn open(&self, disk: DiskId, fragment: usize, blocks: Range<BlockNumber>) -> Push {
        let (until, allowed) = watch::channel(self.take.layout.run_of(blocks.start).end);
        let mut open = Some(v1::push_request::Open {
            ticket: self.held.borrow().ticket.clone(),
            disk: disk.0,
            take: self.take.id.0,
            fragment: fragment as u32,
            first: blocks.start.0,
            end: blocks.end.0,
        });
        let requests = WatchStream::new(allowed)
            .map(move |until| v1::PushRequest { open: open.take(), until: until.0 });
        let manager = self.client.device_manager(disk);
        let opening = tokio::spawn(async move { Ok(manager?.push(requests).await?.into_inner()) });
        Push {
            until,
            next: blocks.start,
            opening: Some(AbortOnDropHandle::new(opening)),
            replies: None,
        }
    }

    fn is_admitted(&self) -> bool {
        self.held.borrow().terms.access == Access::Play
    }
}
