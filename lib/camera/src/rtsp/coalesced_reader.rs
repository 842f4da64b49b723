//! Reads the sockets of all cameras together, ten times a second.
//!
//! Waking for each frame costs more than all that is then done with it. So between ticks the kernel
//! is asked to wake nobody, unless so much has come that the camera might be held up.
//!
//! Each connection owns its [`CoalescedReader`]. If the low-water mark cannot be raised, it reads
//! at once; any other socket error goes to the caller.

use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::socket::setsockopt;
use nix::{libc, setsockopt_impl, sockopt_impl};
use rustix::buffer::spare_capacity;
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

/// Time between reads. It is in step with no frame rate, so that some frames are read as they
/// arrive, and set the clock.
const READ_INTERVAL: Duration = Duration::from_millis(97);
/// This many unread bytes wake the reader before its tick.
const WAKE_BYTES: usize = 256 << 10;

/// All sockets count their ticks from this instant, so that one wake-up serves them all.
static EPOCH: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

sockopt_impl!(
    LowWater,
    SetOnly,
    libc::SOL_SOCKET,
    libc::SO_RCVLOWAT,
    usize
);

/// A TCP socket whose reads can be put off until the next shared tick.
pub struct CoalescedReader {
    pub stream: TcpStream,
    /// Whether reads may be put off.
    pub may_wait: bool,
    /// Whether the low-water mark is raised, and the reader is waiting for `tick`.
    is_waiting: bool,
    /// Whether anything has been read since the low-water mark was last lowered.
    has_read: bool,
    tick: Pin<Box<Sleep>>,
}

impl CoalescedReader {
    pub fn new(stream: TcpStream) -> Self {
        // The kernel makes the buffer large enough for the highest mark that it has ever been
        // given.
        for mark in [WAKE_BYTES * 4, 1] {
            let _ = setsockopt(&stream, LowWater, &mark);
        }
        Self {
            stream,
            may_wait: false,
            is_waiting: false,
            has_read: false,
            tick: Box::pin(sleep(Duration::ZERO)),
        }
    }

    fn wait_for_tick(&mut self) {
        let epoch = Instant::from_std(*EPOCH);
        let ticks = epoch.elapsed().as_nanos() / READ_INTERVAL.as_nanos() + 1;
        self.tick
            .as_mut()
            .reset(epoch + Duration::from_nanos_u128(ticks * READ_INTERVAL.as_nanos()));
        self.is_waiting = true;
    }

    /// Appends to `buffer`, which must have spare capacity, and returns the number of bytes. That
    /// is 0 only at the end of the stream.
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut Vec<u8>,
    ) -> Poll<io::Result<usize>> {
        loop {
            if self.is_waiting && (!self.may_wait || self.tick.as_mut().poll(context).is_ready()) {
                // The mark holds back only waking, so a camera that keeps sending costs one call a
                // tick.
                if self.may_wait
                    && let Ok(count @ 1..) = rustix::io::read(&self.stream, spare_capacity(buffer))
                {
                    if buffer.len() < buffer.capacity() {
                        self.wait_for_tick();
                    }
                    return Poll::Ready(Ok(count));
                }
                setsockopt(&self.stream, LowWater, &1)?;
                self.is_waiting = false;
                self.has_read = false;
            }
            let read = poll_read_buf(Pin::new(&mut self.stream), context, buffer);
            self.has_read |= read.is_ready();
            if read.is_ready()
                || self.is_waiting
                || !(self.may_wait && self.has_read)
                || setsockopt(&self.stream, LowWater, &WAKE_BYTES).is_err()
            {
                return read;
            }
            self.wait_for_tick();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_trickle_a_flood_and_the_end_all_come_through() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut camera = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let mut socket = CoalescedReader {
            may_wait: true,
            ..CoalescedReader::new(listener.accept().await.unwrap().0)
        };
        for length in [1, 1, 1, 64 * WAKE_BYTES, 1] {
            let sent = vec![length as u8 + 1; length];
            let mut read = Vec::with_capacity(length);
            let send = async {
                tokio::task::yield_now().await;
                camera.write_all(&sent).await
            };
            let receive = async {
                while read.len() < length {
                    assert!(poll_fn(|cx| socket.poll_read(cx, &mut read)).await? > 0);
                }
                Ok(())
            };
            tokio::try_join!(receive, send).unwrap();
            assert!(read == sent);
        }
        drop(camera);
        assert_eq!(
            poll_fn(|cx| socket.poll_read(cx, &mut Vec::with_capacity(1)))
                .await
                .unwrap(),
            0
        );
    }
}
