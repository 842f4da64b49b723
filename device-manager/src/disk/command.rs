//! What others may ask of a disk's thread.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::coverage::Stretch;
use stagger_model::pacing::Need;
use stagger_model::{BlockInfo, BlockNumber, GrantId, StreamId, Take, TakeId, WallTime};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::device::Device;
use crate::store::{Fragment, Outcome, Placed, Store};

pub type Reply<T> = oneshot::Sender<Result<T, Status>>;
/// Successive blocks of a run, as they are read. They may begin before those that were asked for.
pub type SharedRead = watch::Receiver<Vec<Outcome>>;

#[derive(Debug)]
pub enum Command {
    Put {
        take: Arc<Take>,
        fragments: Vec<Fragment>,
        route: Route,
        reply: Reply<()>,
    },
    Read(ReadRequest),
    Index {
        blocks: Blocks,
        reply: Reply<Vec<BlockInfo>>,
    },
    Query(Query),
    Orders(Arc<Orders>),
    /// Writes everything out and ends the thread.
    Stop,
}

/// How fragments get to their extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Through the journal, on time.
    Live,
    /// Through the journal, in spare time.
    Surplus,
    /// As whole runs, in spare time.
    Import,
}

/// Some blocks of a take, which must be of `stream` for the ticket to cover them.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub stream: StreamId,
    pub take: TakeId,
    pub range: Range<BlockNumber>,
}

#[derive(Debug)]
pub struct ReadRequest {
    /// At least one, and all of one run.
    pub blocks: Blocks,
    /// Without this, it is best effort.
    pub admitted: Option<(Need, Arc<Viewer>)>,
    pub reply: Reply<SharedRead>,
}

/// An admitted push, for as long as this exists.
#[derive(Debug)]
pub struct Viewer {
    pub grant: GrantId,
    pub admitted: WallTime,
    /// The time in which it plays one block from this disk, on average.
    pub interval: Duration,
    /// Cancelled if it must give way.
    pub shed: CancellationToken,
}

/// What can be answered with no IO.
#[derive(Debug)]
pub enum Query {
    Take { take: TakeId, reply: Reply<Option<Arc<Take>>> },
    Holdings { stream: StreamId, reply: Reply<Vec<(TakeId, Vec<Stretch>)>> },
    Places { stream: StreamId, from: WallTime, to: WallTime, reply: Reply<Vec<Placed>> },
}

impl Query {
    pub(super) fn answer(self, store: &Store<impl Device>) {
        match self {
            Self::Take { take, reply } => drop(reply.send(Ok(store.take(take).cloned()))),
            Self::Holdings { stream, reply } => drop(reply.send(Ok(store.holdings(stream)))),
            Self::Places { stream, from, to, reply } => {
                drop(reply.send(Ok(store.places(stream, from, to))))
            }
        }
    }
}

/// What the scheduler wants deleted.
#[derive(Debug, Default)]
pub struct Orders {
    pub erase: Vec<StreamId>,
    pub keep: HashMap<StreamId, Duration>,
}
