//! What a disk's thread publishes about its disk, for heartbeats, metrics and request routing.

use std::collections::HashSet;
use std::time::Duration;

use stagger_model::admission::JournalRegion;
use stagger_model::device::profile::Profile;
use stagger_model::sched::rounds::Backlog;
use stagger_model::{ClusterId, DiskId, MonoTime, StreamId, WallTime};
use stagger_proto::v1::DiskState;

use crate::store::{Refusal, StreamUse};
use crate::volume::Location;

/// The latest state of a disk. Only the disk's thread writes it, so it is stale while that is hung.
#[derive(Clone, Debug, Default)]
pub struct DiskStatus {
    pub state: DiskState,
    /// Why the disk is out of service, or empty.
    pub problem: String,
    /// What the operator should know about a disk that still works, or empty.
    pub warning: String,
    pub identity: IdentityStatus,
    pub space: SpaceStatus,
    pub load: LoadStatus,
    pub damage: DamageStatus,
    pub retention: RetentionStatus,
}

/// Which disk this is, and what it is made of.
#[derive(Clone, Debug, Default)]
pub struct IdentityStatus {
    /// The disk that was last found at this path; `None` if none ever was.
    pub id: Option<DiskId>,
    /// The name of the IO backend, such as `io_uring`.
    pub io: &'static str,
    pub is_encrypted: bool,
    pub location: Location,
    /// The disk's measured speed; `None` until it has been opened.
    pub profile: Option<Profile>,
    /// The other cluster that the disk belongs to, while its state is `Foreign`.
    pub foreign: Option<ClusterId>,
}

/// How full a disk is, and with what.
#[derive(Clone, Debug, Default)]
pub struct SpaceStatus {
    pub capacity_bytes: u64,
    /// Bytes that are allocated, without blobs.
    pub used_bytes: u64,
    /// Bytes that an import can take without any footage being deleted.
    pub spare_bytes: u64,
    /// Bytes of footage that has been copied back from the archive.
    pub staged_bytes: u64,
    pub journal_home: JournalRegion,
    /// What the disk holds, and has deleted, of each stream.
    pub uses: Vec<StreamUse>,
    /// When `uses` and `staged_bytes` were sampled.
    pub sampled_at: Option<MonoTime>,
    /// When a write last failed because nothing on the disk could be deleted.
    pub full_at: Option<MonoTime>,
    pub last_refusal: Option<RefusedRecording>,
}

/// A recording whose blocks a disk has held back for lack of space.
#[derive(Clone, Copy, Debug)]
pub struct RefusedRecording {
    pub at: MonoTime,
    pub stream: StreamId,
    pub why: Refusal,
}

/// How busy a disk is, and whether it keeps up.
#[derive(Clone, Debug, Default)]
pub struct LoadStatus {
    /// Recent IO time divided by the time that the profile predicts.
    pub slowdown: f64,
    /// The fraction of the last few seconds in which the disk was working.
    pub used_time: f64,
    /// The IO time that the queued jobs need.
    pub backlog: Backlog,
    /// When `backlog` was sampled.
    pub backlog_at: WallTime,
    /// How many acknowledgements and pushed blocks have been late.
    pub missed_deadlines: u64,
    /// How many viewers have been stopped to keep recording on time.
    pub shed_viewers: u64,
    /// When the disk last missed a deadline or shed a viewer.
    pub overloaded_at: Option<MonoTime>,
    /// When the disk last proved too slow to record on.
    pub quarantined_at: Option<MonoTime>,
    pub cache_tally: CacheTally,
}

/// Exponentially decaying counts of the blocks that viewers have read.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheTally {
    /// Blocks that the bank's cache served.
    pub hits: f64,
    /// All blocks, hits included.
    pub reads: f64,
}

/// Blocks that are corrupt or lost, and the progress of the scrub that looks for them.
#[derive(Clone, Debug, Default)]
pub struct DamageStatus {
    /// How many damaged blocks have been found since the disk's thread started.
    pub damaged_blocks: u64,
    /// How many damaged blocks still await repair.
    pub unrepaired_blocks: u64,
    /// The fraction of the disk's footage that the current scrub pass has checked.
    pub scrubbed: f64,
    /// The estimated time left of a scrub that was asked for; `None` during a routine one.
    pub scrub_left: Option<Duration>,
    /// The id of the last scrub request that the disk has acted on.
    pub scrub_order: u64,
    /// How many acknowledged blocks were only on a bank when that failed.
    pub lost_blocks: u64,
    /// When `lost_blocks` last rose.
    pub lost_at: Option<MonoTime>,
}

/// How far a disk has followed the scheduler's retention rules and erasures.
#[derive(Clone, Debug, Default)]
pub struct RetentionStatus {
    /// The version of the retention rules that the disk has on stable storage.
    pub rules_version: u64,
    /// Removed streams whose space is free but not yet overwritten. The disk refuses their blocks.
    pub erasing: HashSet<StreamId>,
    /// Removed streams that have been overwritten. The disk refuses their blocks too.
    pub erased: HashSet<StreamId>,
}
