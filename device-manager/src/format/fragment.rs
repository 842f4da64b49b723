//! The unit that a disk stores and returns.

use bytes::Bytes;
use stagger_model::BlockInfo;

/// One disk's share of a block. With mirrors, that is the whole block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub info: BlockInfo,
    pub payload: Bytes,
}

impl Fragment {
    /// Whether the payload has the length and the checksum that `info` gives.
    pub fn is_intact(&self) -> bool {
        self.payload.len() == self.info.length as usize
            && crc_fast::crc32_iscsi(&self.payload) == self.info.checksum
    }
}
