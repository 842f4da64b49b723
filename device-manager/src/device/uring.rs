//! io_uring. No other module names `tokio_uring`, so that it can be replaced.

use std::fs::File;
use std::io;

use bytes::BytesMut;
use futures::future::LocalBoxFuture;
use tokio_uring::buf::BoundedBuf;

use super::{Backend, Device, MAX_PARTS, Sectors};

/// The io_uring backend. It is usable only inside [`Uring::runtime`].
pub struct Uring {
    file: tokio_uring::fs::File,
    size: u64,
}

impl Uring {
    /// Checks that io_uring is allowed, as a seccomp profile may refuse it. The check has no side
    /// effects.
    pub fn probe() -> io::Result<()> {
        tokio_uring::uring_builder().build(2).map(drop)
    }

    /// A function that runs work to its end on the calling thread, if the kernel allows io_uring.
    pub fn runtime() -> io::Result<impl FnOnce(LocalBoxFuture<'_, ()>)> {
        Self::probe()?;
        let runtime = tokio_uring::Runtime::new(tokio_uring::builder().entries(16))?;
        Ok(move |work: LocalBoxFuture<'_, ()>| runtime.block_on(work))
    }
}

impl Backend for Uring {
    const NAME: &str = "io_uring";

    fn new(file: File, size: u64) -> Self {
        Self {
            file: tokio_uring::fs::File::from_std(file),
            size,
        }
    }
}

impl Device for Uring {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut> {
        let start = buffer.len();
        let (result, filled) = self
            .file
            .read_exact_at(buffer.slice(start..start + length), offset)
            .await;
        result.map(|()| filled.into_inner())
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let mut rest = data.into();
        let mut offset = offset;
        while !rest.is_empty() {
            let parts = rest.parts().take(MAX_PARTS).cloned().collect();
            match self.file.writev_at(parts, offset).await.0? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => offset += rest.split_to(written).len() as u64,
            }
        }
        Ok(())
    }

    async fn flush(&self) -> io::Result<()> {
        self.file.sync_data().await
    }
}
