//! What others may ask of a disk's thread.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::lifecycle::repair::EvictionWatermark;
use stagger_model::sched::schedule::RunDeadlines;
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GrantId, MonoTime, Strand, StrandId, StreamId, WallTime,
};
use stagger_rpc::blobs::BlobListing;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::DiskError;
use crate::format::Fragment;
use crate::store::{Expiry, ExtentPlace, Inventory, ListingPage, ReadOutcome, RetentionTable};

/// The capacity of a disk's command queue. When it is full, senders wait.
pub const QUEUE_CAPACITY: usize = 256;

/// The channel for a command's answer. It is dropped unanswered if the disk is out of service.
pub type Reply<T> = oneshot::Sender<Result<T, DiskError>>;
/// The successive blocks of a run, as they are read. Readers share it, so it may begin before the
/// blocks that were asked for.
pub type SharedRead = watch::Receiver<Vec<ReadOutcome>>;

/// A request to a disk's thread.
#[derive(Debug)]
pub enum Command {
    /// Stores fragments of one run. The reply comes once they are durable.
    Put {
        strand: Arc<Strand>,
        fragments: Vec<Fragment>,
        write_class: WriteClass,
        /// The space that the ticket allows the fragments to take.
        room: SpaceGrant,
        reply: Reply<()>,
    },
    Read(ReadRequest),
    /// Returns the index entries of those blocks that the disk has.
    Index {
        blocks: Blocks,
        reply: Reply<Vec<BlockInfo>>,
    },
    /// A reader has found this block damaged.
    Damaged(StrandId, BlockNumber),
    /// Stops counting the damaged blocks in this range as awaiting repair: no reader needs them.
    DismissDamage(Blocks),
    /// Deletes a strand that a repair has moved to other disks, unless anything has changed since.
    DropStrand {
        blocks: Blocks,
        /// The block ranges that the repair found here. The strand stays if the disk now has
        /// others.
        seen: Vec<BlockRange>,
        /// The placement epoch of the repair's ticket.
        epoch: u64,
        /// The revision of the stream's rules that the repair saw. With later rules, more may be
        /// held.
        revision: u64,
        /// The node's highest epoch. A repair with a later epoch may be counting on the strand.
        newest: Arc<AtomicU64>,
        reply: Reply<()>,
    },
    Query(Query),
    Blob(BlobCommand),
    Directives(Arc<Directives>),
    /// Writes everything out and ends the thread.
    Stop,
}

/// A scheduler's request for the blobs that it keeps on the disk.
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

/// The path and the priority with which fragments get to their extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteClass {
    /// A recording's current blocks: through the journal, with a deadline.
    Live,
    /// A recording that is catching up, or is faster than real time: through the journal, in spare
    /// time.
    Backfill,
    /// Imported footage: as whole runs with no journal, in spare time.
    Import,
    /// Repaired footage: as whole runs with no journal, as background work.
    Repair,
}

/// Some blocks of a strand, which must be of `stream` for the ticket to cover them.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub stream: StreamId,
    pub strand: StrandId,
    pub range: Range<BlockNumber>,
}

/// A request to read some blocks of one run.
#[derive(Debug)]
pub struct ReadRequest {
    /// The blocks to read: at least one, and all of one run.
    pub blocks: Blocks,
    /// The deadlines and the viewer of an admitted playback; `None` for a best-effort read or a
    /// repair.
    pub admitted: Option<(RunDeadlines, Arc<AdmittedPush>)>,
    pub is_repair: bool,
    /// The bank has just failed to return these blocks, so they must come from the disk.
    pub avoids_bank: bool,
    pub reply: Reply<SharedRead>,
}

/// An admitted push. The disk counts its cost until the last reference is dropped.
#[derive(Debug)]
pub struct AdmittedPush {
    pub grant: GrantId,
    /// When the viewer was admitted. An overloaded disk sheds its newest viewers first.
    pub admitted: WallTime,
    /// The mean time in which the viewer plays one block from this disk.
    pub interval: Duration,
    /// Cancelled when the disk sheds the viewer.
    pub shed: CancellationToken,
}

/// A command that only reads the store's memory, and so can be served during a read. A listing may
/// then have to wait for IO.
#[derive(Debug)]
pub enum Query {
    /// One page of the takes and rules on the disk, from the strand `first` on.
    Inventory {
        first: StrandId,
        reply: Reply<Inventory>,
    },
    Strand {
        strand: StrandId,
        reply: Reply<Option<Arc<Strand>>>,
    },
    /// One page of the blocks held of the takes of `stream` that begin within `starts`, with the
    /// stream's eviction watermark.
    Holdings {
        stream: StreamId,
        starts: RangeInclusive<WallTime>,
        first: StrandId,
        reply: Reply<(ListingPage, Option<EvictionWatermark>)>,
    },
    /// Where a stream's footage between two times lies, for admission.
    Places {
        stream: StreamId,
        from: WallTime,
        to: WallTime,
        reply: Reply<Places>,
    },
}

/// The answer to [`Query::Places`].
#[derive(Debug)]
pub struct Places {
    pub extents: Vec<ExtentPlace>,
    /// The blocks that the bank has cached, and will keep while a viewer is booked on them.
    pub cached: Vec<(StrandId, Range<BlockNumber>)>,
}

/// The scheduler's instructions in one heartbeat reply. All the node's disks share them.
#[derive(Debug, Default)]
pub struct Directives {
    /// The removed streams, which are to be deleted and overwritten.
    pub erase: Vec<StreamId>,
    /// What to expire, for each disk that has just listed its streams.
    pub expire: HashMap<DiskId, Arc<[Expiry]>>,
    pub retention_table: Arc<RetentionTable>,
    /// The time of the retention clock, and when the node received it.
    pub retention_time: Option<(WallTime, MonoTime)>,
    /// The id of the latest scrub request for each disk.
    pub scrub: HashMap<DiskId, u64>,
}
