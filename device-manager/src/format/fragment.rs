//! The unit that a disk stores and returns.

use bytes::Bytes;
use stagger_model::BlockInfo;

/// A block's share on one disk. With mirrors, that is all of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub info: BlockInfo,
    pub payload: Bytes,
}

impl Fragment {
    pub fn is_intact(&self) -> bool {
        self.payload.len() == self.info.length as usize
            && crc_fast::crc32_iscsi(&self.payload) == self.info.checksum
    }
}
