//! The cluster as blocks: locating, writing and reading them, with no knowledge of what they hold.
//!
//! The presentation client builds recording and playback on this crate. Repair and the archive use
//! it directly, and so link no media code.
//!
//! - [`Cluster`] is the connection, with the addresses of the disks.
//! - [`Leases`] keeps the scheduler's grants alive.
//! - [`StreamIndex`] says which blocks of a stream exist, and where.
//! - [`BlockWriter`] splits blocks into fragments, and writes them to their disks.
//! - [`Fetch`] reads fragments, and joins them into blocks.
//! - [`StreamBlocks`] reads and writes whole runs of one stream, as background work.

mod archive;
mod cluster;
mod error;
mod fetch;
mod grpc;
mod index;
mod lease;
mod parity;
mod put;
mod stream_blocks;
mod summary;

pub use crate::cluster::Cluster;
pub use crate::error::{Error, ErrorKind};
pub use crate::fetch::{Credit, Fetch, FetchContext, Fetched, PlanSegment, Transport};
pub use crate::grpc::CallError;
pub use crate::index::{StoredTake, StreamIndex};
pub use crate::lease::{Lease, LeaseState, Leases};
pub use crate::put::{BlockWriter, EncodedBlock, WriteBatch, WriteKind};
pub use crate::stream_blocks::{BlockLocation, StreamBlocks};
pub use crate::summary::first_sequence;
