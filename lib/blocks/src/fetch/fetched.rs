//! The outcome of reading one block.

use bytes::Bytes;
use stagger_model::{BlockInfo, GapReason};

/// A whole block whose checksum is verified, or the reason why it cannot be read.
///
/// The index entry is that of one of the block's fragments, so its length and checksum need not be
/// those of the whole.
pub type Fetched = Result<(BlockInfo, Bytes), GapReason>;
