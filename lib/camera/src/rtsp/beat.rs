//! Reads the sockets of all cameras together, ten times a second.
//!
//! Waking for each frame costs more than all that is then done with it. So between beats the kernel
//! is asked to wake nobody, unless so much has come that the camera might be held up.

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

/// In step with no frame rate, so that some frames are read as they come, and set the clock.
const BEAT: Duration = Duration::from_millis(97);
const WAKING_BYTES: usize = 256 << 10;

/// All sockets count their beats from this instant, so that one wake-up serves them all.
static EPOCH: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

sockopt_impl!(
    LowWater,
    SetOnly,
    libc::SOL_SOCKET,
    libc::SO_RCVLOWAT,
    usize
);

pub struct Beating {
    pub stream: TcpStream,
    pub may_wait: bool,
    is_waiting: bool,
    has_read: bool,
    beat: Pin<Box<Sleep>>,
}

impl Beating {
    pub fn new(stream: TcpStream) -> Self {
        // The kernel makes the buffer large enough for the highest mark that it has ever been given.
        [WAKING_BYTES * 4, 1]
            .iter()
            .for_each(|mark| _ = setsockopt(&stream, LowWater, mark));
        Self {
            stream,
            may_wait: false,
            is_waiting: false,
            has_read: false,
            beat: Box::pin(sleep(Duration::ZERO)),
        }
    }

    fn await_beat(&mut self) {
        let epoch = Instant::from_std(*EPOCH);
        let beats = epoch.elapsed().as_nanos() / BEAT.as_nanos() + 1;
        self.beat
            .as_mut()
            .reset(epoch + Duration::from_nanos_u128(beats * BEAT.as_nanos()));
        self.is_waiting = true;
    }

    /// Adds to `buffer`, which has room, and returns how much. That is 0 only at the end.
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut Vec<u8>,
    ) -> Poll<io::Result<usize>> {
        loop {
            if self.is_waiting && (!self.may_wait || self.beat.as_mut().poll(context).is_ready()) {
                // The mark holds back only waking, so a camera that keeps sending costs one call a beat.
                if self.may_wait
                    && let Ok(count @ 1..) = rustix::io::read(&self.stream, spare_capacity(buffer))
                {
                    if buffer.len() < buffer.capacity() {
                        self.await_beat();
                    }
                    return Poll::Ready(Ok(count));
                }
                setsockopt(&self.stream, LowWater, &1)?;
                (self.is_waiting, self.has_read) = (false, false);
            }
            let read = poll_read_buf(Pin::new(&mut self.stream), context, buffer);
            self.has_read |= read.is_ready();
            if read.is_ready()
                || self.is_waiting
                || !(self.may_wait && self.has_read)
                || setsockopt(&self.stream, LowWater, &WAKING_BYTES).is_err()
            {
                return read;
            }
            self.await_beat();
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
        let mut socket = Beating {
            may_wait: true,
            ..Beating::new(listener.accept().await.unwrap().0)
        };
        for length in [1, 1, 1, 64 * WAKING_BYTES, 1] {
            let (sent, mut read) = (vec![length as u8 + 1; length], Vec::with_capacity(length));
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
