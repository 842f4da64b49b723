//! The one trait through which disks are read and written, and the buffers that it needs.

pub mod emulated;
mod encrypted;
mod memory;
mod metered;
mod paced;
mod threads;
mod uring;

use std::fs::File;
use std::io;

use bytes::{Buf, Bytes, BytesMut};

pub use encrypted::{Cipher, Encrypted};
pub use memory::{keep_trimming, map_blocks, tune_allocator};
pub use metered::Metered;
pub use paced::Paced;
pub use threads::Threads;
pub use uring::Uring;

/// Every offset, length and buffer address is a multiple of this, as direct IO demands.
pub const SECTOR: usize = 4096;

/// Storage in sectors, with a volatile cache: a write may be lost or torn until a flush returns.
pub trait Device {
    fn size(&self) -> u64;

    /// Adds whole sectors to a [`read_buffer`] that has room for them.
    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut>;

    /// Writes `data`, which is all or whole sectors of a [`write_buffer`].
    async fn write(&self, offset: u64, data: Bytes) -> io::Result<()>;

    async fn flush(&self) -> io::Result<()>;

    /// Reads whole sectors into a new buffer.
    async fn read_new(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        Ok(self.read(offset, length as usize, read_buffer(length as usize)).await?.freeze())
    }
}

/// A way of doing IO on files and block devices.
pub trait Backend: Device {
    /// As status shows it.
    const NAME: &str;

    fn new(file: File, size: u64) -> Self;
}

/// Rounds up to whole sectors.
pub fn padded(length: usize) -> usize {
    length.next_multiple_of(SECTOR)
}

/// It is empty, as clearing it would cost more than all else that is done with what is read.
pub fn read_buffer(room: usize) -> BytesMut {
    let mut buffer = BytesMut::with_capacity(room + SECTOR);
    buffer.resize(buffer.as_ptr().align_offset(SECTOR), 0);
    buffer.advance(buffer.len());
    buffer
}

/// Lengthens `buffer` with zeros, and returns those.
fn grown(buffer: &mut BytesMut, length: usize) -> &mut [u8] {
    let start = buffer.len();
    buffer.resize(start + length, 0);
    &mut buffer[start..]
}

/// Joins parts into aligned sectors, padding the last one with zeros.
pub fn write_buffer<'a>(parts: impl Iterator<Item = &'a [u8]> + Clone) -> Bytes {
    Scratch::default().join(parts)
}

/// Memory for one large write after another. Taking it anew each time would break up the heap.
#[derive(Debug, Default)]
pub struct Scratch(BytesMut);

impl Scratch {
    /// As [`write_buffer`]. The memory is used again once the last result has been dropped.
    pub fn join<'a>(&mut self, parts: impl Iterator<Item = &'a [u8]> + Clone) -> Bytes {
        let length = padded(parts.clone().map(<[u8]>::len).sum());
        if !self.0.try_reclaim(length + SECTOR) {
            self.0 = BytesMut::with_capacity(length + length / 4 + SECTOR);
        }
        let skip = self.0.as_ptr().align_offset(SECTOR);
        self.0.resize(skip, 0);
        parts.for_each(|part| self.0.extend_from_slice(part));
        self.0.resize(skip + length, 0);
        self.0.split().freeze().slice(skip..)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::OpenOptionsExt;

    use super::*;

    async fn reads_back_what_it_wrote<B: Backend>() {
        let dir = tempfile::tempdir().unwrap();
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true);
        options.custom_flags(rustix::fs::OFlags::DIRECT.bits() as i32);
        let device = B::new(options.open(dir.path().join("disk")).unwrap(), 1 << 20);
        device.write(8192, write_buffer([&[1; 5000][..], &[2; 10]].into_iter())).await.unwrap();
        device.flush().await.unwrap();
        let read = device.read_new(8192, 8192).await.unwrap();
        assert_eq!(read, [vec![1; 5000], vec![2; 10], vec![0; 3182]].concat());
        assert!(device.read_new(16384, 4096).await.is_err(), "a short read is an error");
    }

    #[test]
    fn threads_do_direct_io() {
        Threads::run(reads_back_what_it_wrote::<Threads>()).unwrap();
    }

    #[test]
    fn io_uring_does_direct_io() {
        let runtime = Uring::runtime().expect("the tests need io_uring to be allowed");
        runtime(Box::pin(reads_back_what_it_wrote::<Uring>()));
    }
}
