//! One `Push` call, in which a disk sends its fragments of a strand as far as its credit allows.
//!
//! A `Fetch` owns the call, and cancels it by dropping it. A call that fails is never resumed: the
//! fetch opens another.

use std::ops::Range;
use std::task::{Context, Poll, ready};

use futures::{FutureExt, StreamExt};
use stagger_model::BlockNumber;
use stagger_model::footage::coverage::FragmentLocation;
use stagger_proto::v1::{self, pushed};
use stagger_rpc::quic::PushReplies;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;

use super::context::{FetchContext, Transport};
use crate::CallError;

/// Flow control for a push: how far the disk may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credit {
    /// The disk may send the blocks below this number.
    pub until: BlockNumber,
    /// The disk may read ahead the runs that begin below this number.
    pub wanted: BlockNumber,
}

/// A stream of fragments from one disk.
pub struct Push {
    /// Each change is sent to the disk as a new request.
    credit: watch::Sender<Credit>,
    /// The first block that the disk has not answered for.
    next: BlockNumber,
    /// The task that makes the call, until the disk has answered it.
    opening: Option<AbortOnDropHandle<Result<PushReplies, CallError>>>,
    replies: Option<PushReplies>,
}

impl Push {
    /// Starts a call for `blocks`, the first of which is `due` in that many seconds.
    pub fn open(
        context: &FetchContext,
        source: FragmentLocation,
        blocks: Range<BlockNumber>,
        due: f64,
        credit: Credit,
    ) -> Self {
        let (credit, allowed) = watch::channel(credit);
        let mut open = Some(v1::push_request::Open {
            ticket: context.lease_state.borrow().ticket.clone(),
            disk: source.disk.0,
            strand: source.strand.0,
            fragment: source.fragment as u32,
            first: blocks.start.0,
            end: blocks.end.0,
            due_micros: (due * 1e6) as i64,
        });
        let request = move |credit: Credit| v1::PushRequest {
            open: open.take(),
            until: credit.until.0,
            wanted: credit.wanted.0,
        };
        let requests = WatchStream::new(allowed).map(request);
        let cluster = context.cluster.clone();
        let transport = context.transport;
        let opening = tokio::spawn(async move {
            let channels = cluster.scheduler().pool();
            let url = cluster.url_of(source.disk)?;
            let replies = match transport {
                Transport::Grpc => channels.push(&url, requests).await?,
                Transport::Udp => {
                    channels
                        .push_over_udp(&url, requests.map(Ok).boxed())
                        .await?
                }
            };
            Ok(replies)
        });
        Self {
            credit,
            next: blocks.start,
            opening: Some(AbortOnDropHandle::new(opening)),
            replies: None,
        }
    }

    /// Whether this push can be reused for `run`. One whose credit ends over a lap of the ring
    /// earlier would first read runs that nobody needs.
    pub fn can_reach(&self, run: Range<BlockNumber>, lap_blocks: u64) -> bool {
        self.next <= run.start && run.end <= self.credit.borrow().wanted + lap_blocks
    }

    /// Extends the disk's credit. Credit is never taken back.
    pub fn raise(&self, credit: Credit) {
        self.credit.send_if_modified(|old| {
            let new = Credit {
                until: old.until.max(credit.until),
                wanted: old.wanted.max(credit.wanted),
            };
            std::mem::replace(old, new) != new
        });
    }

    /// Polls for the disk's answer for `block`, and discards any earlier blocks, which were read
    /// elsewhere.
    pub fn poll_receive(
        &mut self,
        context: &mut Context<'_>,
        block: BlockNumber,
    ) -> Poll<Result<pushed::Outcome, CallError>> {
        if let Some(opening) = &mut self.opening {
            let opened = ready!(opening.poll_unpin(context));
            self.opening = None;
            self.replies = Some(opened.map_err(|error| CallError::internal(error.to_string()))??);
        }
        let ended = || CallError::unavailable("the disk stopped pushing");
        loop {
            let replies = self.replies.as_mut().ok_or_else(ended)?;
            let pushed = ready!(replies.poll_next_unpin(context)).ok_or_else(ended)??;
            self.next = BlockNumber(pushed.number) + 1;
            if block < self.next {
                let outcome = pushed.outcome.filter(|_| pushed.number == block.0);
                return Poll::Ready(outcome.ok_or_else(ended));
            }
        }
    }
}
