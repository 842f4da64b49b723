//! What others may ask of a disk's thread.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::footage::coverage::Stretch;
use stagger_model::lifecycle::allowance::RoomGrant;
use stagger_model::lifecycle::repair::Horizon;
use stagger_model::sched::timing::{Moment, Need};
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GrantId, Strand, StrandId, StreamId, WallTime,
};
use stagger_rpc::blobs::BlobListing;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::DiskError;
use crate::format::Fragment;
use crate::store::{Expiry, ExtentPlace, Inventory, ListingPage, ReadOutcome, RetentionTable};

/// The capacity of a disk's command queue. When it is full, senders wait.
pub const QUEUE_CAPACITY: usize = 256;

pub type Reply<T> = oneshot::Sender<Result<T, DiskError>>;
/// Successive blocks of a run, as they are read. They may begin before those that were asked for.
pub type SharedRead = watch::Receiver<Vec<ReadOutcome>>;

#[derive(Debug)]
pub enum Command {
    Put {
        strand: Arc<Strand>,
        fragments: Vec<Fragment>,
        write_class: WriteClass,
        room: RoomGrant,
        reply: Reply<()>,
    },
    Read(ReadRequest),
    Index {
        blocks: Blocks,
        reply: Reply<Vec<BlockInfo>>,
    },
    /// A reader has found this block damaged.
    Damaged(StrandId, BlockNumber),
    /// Nobody needs those of these that are damaged.
    DismissDamage(Blocks),
    /// Only if no repair with a later epoch has looked at the disk, as that may count on the strand.
    DropStrand {
        blocks: Blocks,
        seen: Vec<Stretch>,
        epoch: u64,
        /// Nor if the stream's rules have changed since, as more of it may be held.
        revision: u64,
        newest: Arc<AtomicU64>,
        reply: Reply<()>,
    },
    Query(Query),
    Blob(BlobCommand),
    Directives(Arc<Directives>),
    /// Writes everything out and ends the thread.
    Stop,
}

#[derive(Debug)]
pub enum BlobCommand {
    List {
        reply: Reply<BlobListing>,
    },
    Read {
        key: u64,
        reply: Reply<Bytes>,
    },
    Put {
        key: u64,
        content: Bytes,
        reply: Reply<()>,
    },
}

/// How fragments get to their extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteClass {
    /// Through the journal, on time.
    Live,
    /// Through the journal, in spare time.
    Backfill,
    /// As whole runs, in spare time.
    Import,
    /// The same, as background work.
    Repair,
}

/// Some blocks of a strand, which must be of `stream` for the ticket to cover them.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub stream: StreamId,
    pub strand: StrandId,
    pub range: Range<BlockNumber>,
}

#[derive(Debug)]
pub struct ReadRequest {
    /// At least one, and all of one run.
    pub blocks: Blocks,
    /// Without this, it is best effort, or a repair's.
    pub admitted: Option<(Need, Arc<Viewer>)>,
    pub is_repair: bool,
    /// The bank has just failed to give these, so they come from the disk.
    pub avoids_bank: bool,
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

/// What can be answered from memory, or for a listing, at least begun.
#[derive(Debug)]
pub enum Query {
    Inventory {
        first: StrandId,
        reply: Reply<Inventory>,
    },
    Strand {
        strand: StrandId,
        reply: Reply<Option<Arc<Strand>>>,
    },
    Holdings {
        stream: StreamId,
        starts: RangeInclusive<WallTime>,
        first: StrandId,
        reply: Reply<(ListingPage, Option<Horizon>)>,
    },
    Places {
        stream: StreamId,
        from: WallTime,
        to: WallTime,
        reply: Reply<Places>,
    },
}

#[derive(Debug)]
pub struct Places {
    pub extents: Vec<ExtentPlace>,
    pub cached: Vec<(StrandId, Range<BlockNumber>)>,
}

/// What the scheduler wants deleted or checked.
#[derive(Debug, Default)]
pub struct Directives {
    pub erase: Vec<StreamId>,
    /// For the disks that have just listed their streams.
    pub expire: HashMap<DiskId, Arc<[Expiry]>>,
    pub retention_table: Arc<RetentionTable>,
    /// What the retention clock showed, and when the node heard that.
    pub retention_time: Option<(WallTime, Moment)>,
    pub scrub: HashMap<DiskId, u64>,
}
