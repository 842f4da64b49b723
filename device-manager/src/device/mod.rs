//! The one trait through which disks are read and written, and the buffers that it needs.

#[cfg(any(test, fuzzing, feature = "sim"))]
pub mod emulated;
mod encrypted;
mod file;
pub mod in_place;
#[cfg(any(test, fuzzing, feature = "sim"))]
pub mod local_tasks;
mod machine;
mod memory;
mod metered;
mod open;
mod paced;
mod part;
mod sectors;
mod threads;
mod uring;
mod watchdog;
mod xts;

use std::fs::File;
use std::io;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
pub use encrypted::{Cipher, Encrypted};
pub use file::DiskFile;
pub use machine::{machine_memory, machine_network};
pub use memory::{keep_trimming, map_blocks, tune_allocator};
pub use metered::Metered;
pub use open::{DISK_FILE_NAME, Mode, open_exclusive};
pub use paced::Paced;
pub use sectors::{Scratch, Sectors, write_buffer};
pub use stagger_rpc::bulk::{SECTOR_BYTES, aligned_buffer};
pub use threads::Threads;
pub use uring::Uring;
pub use watchdog::Watchdog;

/// The most buffers that the kernel takes in one vectored write (`IOV_MAX`).
const MAX_PARTS: usize = 1024;

/// Storage in sectors, with a volatile cache: a write may be lost or torn until a flush returns.
/// Every offset, length and address in memory is a multiple of [`SECTOR_BYTES`].
pub trait Device {
    /// The size of the device, in bytes.
    fn size(&self) -> u64;

    /// Appends `length` bytes from `offset` to a buffer from [`aligned_buffer`] that has the
    /// capacity for them.
    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut>;

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()>;

    /// Makes all completed writes durable.
    async fn flush(&self) -> io::Result<()>;

    /// Reads whole sectors into a new buffer.
    async fn read_new(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        Ok(self
            .read(offset, length as usize, aligned_buffer(length as usize))
            .await?
            .freeze())
    }
}

/// A way of doing IO on files and block devices.
pub trait Backend: Device {
    /// The backend's name in status reports.
    const NAME: &str;

    fn new(file: File, size: u64) -> Self;
}

/// Writes zeros over whole sectors, unless they are zeros already: a read costs a drive no wear.
pub async fn overwrite(device: &impl Device, offsets: Range<u64>) -> io::Result<()> {
    let length = offsets.end - offsets.start;
    let found = device.read_new(offsets.start, length).await;
    if found.is_ok_and(|bytes| {
        bytes
            .chunks(SECTOR_BYTES)
            .all(|sector| sector == [0; SECTOR_BYTES])
    }) {
        return Ok(());
    }
    let mut zeros = aligned_buffer(length as usize);
    zeros.resize(length as usize, 0);
    device.write(offsets.start, zeros.freeze()).await
}

/// Rounds `length` up to whole sectors.
pub fn padded(length: usize) -> usize {
    length.next_multiple_of(SECTOR_BYTES)
}

/// Appends `length` zeros to `buffer`, and returns them.
fn grown(buffer: &mut BytesMut, length: usize) -> &mut [u8] {
    let start = buffer.len();
    buffer.resize(start + length, 0);
    &mut buffer[start..]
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
        device
            .write(8192, write_buffer([&[1; 5000][..], &[2; 10]].into_iter()))
            .await
            .unwrap();
        device.flush().await.unwrap();
        let read = device.read_new(8192, 8192).await.unwrap();
        assert_eq!(read, [vec![1; 5000], vec![2; 10], vec![0; 3182]].concat());
        assert!(
            device.read_new(16384, 4096).await.is_err(),
            "a short read is an error"
        );

        let parts: Vec<_> = (0..MAX_PARTS + 9)
            .map(|part| write_buffer([&[part as u8; SECTOR_BYTES][..]].into_iter()))
            .collect();
        device
            .write(
                0,
                Scratch::default().lay((0..).step_by(SECTOR_BYTES).zip(&parts)),
            )
            .await
            .unwrap();
        assert!(
            device
                .read_new(0, (parts.len() * SECTOR_BYTES) as u64)
                .await
                .unwrap()
                == parts.concat()
        );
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
