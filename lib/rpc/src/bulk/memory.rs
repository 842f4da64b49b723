//! Memory from which a disk can write a payload, with no copy.

use bytes::{Buf, BytesMut};

/// Direct IO demands addresses that are multiples of this.
pub const SECTOR: usize = 4096;

/// It is empty, as clearing it would cost more than all else that is done with a payload.
pub fn aligned(room: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(room + SECTOR);
    buffer.resize(buffer.as_ptr().align_offset(SECTOR), 0);
    buffer.advance(buffer.len());
    buffer
}
