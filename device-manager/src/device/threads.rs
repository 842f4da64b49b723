//! Plain `pread` and `pwrite` on the disk's own thread, for where io_uring is refused.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::{Bytes, BytesMut};

use super::{Backend, Device};

/// Blocks its thread, which serves nothing but this disk and has one IO under way at a time.
#[derive(Debug)]
pub struct Threads {
    file: File,
    size: u64,
}

impl Threads {
    /// Runs `work` to its end on the calling thread.
    pub fn run<T>(work: impl Future<Output = T>) -> io::Result<T> {
        Ok(tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(work))
    }
}

impl Backend for Threads {
    const NAME: &str = "threads";

    fn new(file: File, size: u64) -> Self {
        Self { file, size }
    }
}

impl Device for Threads {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, length: usize, mut buffer: BytesMut) -> io::Result<BytesMut> {
        self.file.read_exact_at(super::grown(&mut buffer, length), offset).map(|()| buffer)
    }

    async fn write(&self, offset: u64, data: Bytes) -> io::Result<()> {
        self.file.write_all_at(&data, offset)
    }

    async fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
