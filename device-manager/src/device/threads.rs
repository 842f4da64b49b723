//! Plain `pread` and `pwritev` on the disk's own thread, for where io_uring is refused.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use bytes::BytesMut;
use rustix::io::{pwritev, retry_on_intr};

use super::{Backend, Device, MAX_PARTS, Sectors};

/// The blocking backend. Its thread serves nothing but this disk, and has one IO under way at a
/// time.
#[derive(Debug)]
pub struct Threads {
    file: File,
    size: u64,
}

impl Threads {
    /// Runs `work` to its end on the calling thread.
    pub fn run<T>(work: impl Future<Output = T>) -> io::Result<T> {
        Ok(tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?
            .block_on(work))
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
        self.file
            .read_exact_at(super::grown(&mut buffer, length), offset)
            .map(|()| buffer)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let mut rest = data.into();
        let mut offset = offset;
        while !rest.is_empty() {
            let parts: Vec<_> = rest
                .parts()
                .take(MAX_PARTS)
                .map(|part| IoSlice::new(part))
                .collect();
            match retry_on_intr(|| pwritev(&self.file, &parts, offset))? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => offset += rest.split_to(written).len() as u64,
            }
        }
        Ok(())
    }

    async fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
