//! Memory from which a disk can write a payload, with no copy.

use bytes::{Buf, BytesMut};

/// The alignment in bytes that direct IO demands of addresses.
pub const SECTOR_BYTES: usize = 4096;

/// An empty buffer that starts on a sector boundary and has room for `capacity` bytes. It is not
/// zeroed, which would cost more than all else that is done with a payload.
pub fn aligned_buffer(capacity: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(capacity + SECTOR_BYTES);
    buffer.resize(buffer.as_ptr().align_offset(SECTOR_BYTES), 0);
    buffer.advance(buffer.len());
    buffer
}
