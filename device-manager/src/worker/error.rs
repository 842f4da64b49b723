//! Why a disk did not carry out a command.

use stagger_model::types::units::format_size;

use crate::error::Error;
use crate::store::Refusal;
use crate::volume::DiskSpec;

/// The answer to a command that was refused or could not be served. Unlike an [`Error`], it does
/// not take the disk out of service.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("disk {disk} is out of service: {problem}")]
    OutOfService { disk: DiskSpec, problem: String },
    /// A recording's blocks must wait, to protect the footage of other streams.
    #[error("{0}")]
    Throttled(Refusal),
    /// Nothing on the disk may be deleted, so it takes no writes at all for now.
    #[error("{}", Error::Full)]
    Full,
    /// An import or a repair found no free space.
    #[error("the disk is full, and this may not delete other footage")]
    NoFreeSpace,
    #[error("the disk is too far behind with its writes")]
    WriteQueueFull,
    #[error("the disk is busy with other listings")]
    ListingQueueFull,
    #[error("the stream has been removed")]
    StreamRemoved,
    #[error("another take has this id")]
    TakeIdInUse,
    #[error(
        "a second of this stream is over {}, the most that so small a disk takes; use a larger \
         disk",
        format_size(*.max_bytes)
    )]
    FragmentTooLarge { max_bytes: u64 },
    /// A strand was not dropped, because the request was based on outdated information.
    #[error("the strand, or where it belongs, has changed")]
    StrandChanged,
    #[error("the blob is damaged")]
    BlobDamaged,
    #[error("the room that it sets aside is full")]
    BlobSpaceFull,
}
