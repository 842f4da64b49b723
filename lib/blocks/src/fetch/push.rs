//! One disk pushing one fragment of each run of a strand.

use std::ops::Range;
use std::task::{Context, Poll, ready};

use futures::{FutureExt, StreamExt};
use stagger_model::BlockNumber;
use stagger_model::footage::coverage::Source;
use stagger_proto::v1::{self, pushed};
use stagger_rpc::quic::Replies;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;

use super::context::{FetchContext, Transport};
use crate::CallError;

/// How far a disk may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credit {
    /// It may send the blocks below this.
    pub until: BlockNumber,
    /// It may read the runs that begin below this.
    pub wanted: BlockNumber,
}

pub struct Push {
    credit: watch::Sender<Credit>,
    /// The first block that it has not passed.
    next: BlockNumber,
    opening: Option<AbortOnDropHandle<Result<Replies, CallError>>>,
    replies: Option<Replies>,
}

impl Push {
    /// The first of `blocks` is `due` in so many seconds.
    pub fn open(
        context: &FetchContext,
        source: Source,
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
            let links = cluster.scheduler().links();
            let url = cluster.url_of(source.disk)?;
            let replies = match transport {
                Transport::Grpc => links.push(&url, requests).await?,
                Transport::Udp => links.push_over_udp(&url, requests.map(Ok).boxed()).await?,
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

    /// One that was last wanted over a turn ago would first read runs that nobody needs.
    pub fn can_reach(&self, run: Range<BlockNumber>, turn_blocks: u64) -> bool {
        self.next <= run.start && run.end <= self.credit.borrow().wanted + turn_blocks
    }

    pub fn raise(&self, credit: Credit) {
        self.credit.send_if_modified(|old| {
            let new = Credit {
                until: old.until.max(credit.until),
                wanted: old.wanted.max(credit.wanted),
            };
            std::mem::replace(old, new) != new
        });
    }

    /// What the disk says of `block`, passing over any earlier blocks that were had elsewhere.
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
                return Poll::Ready(
                    pushed
                        .outcome
                        .filter(|_| pushed.number == block.0)
                        .ok_or_else(ended),
                );
            }
        }
    }
}
