//! Reads the sockets of all cameras together, ten times a second.
//!
//! Waking for each frame costs more than all that is then done with it. So between beats the kernel
//! is asked to wake nobody, unless so much has come that the camera might be held up.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::socket::setsockopt;
use nix::{libc, setsockopt_impl, sockopt_impl};
use stagger_proto::{instant_of, moment};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// In step with no frame rate, so that some frames are read as they come, and set the clock.
const BEAT: Duration = Duration::from_millis(97);
const WAKING_BYTES: usize = 256 << 10;

sockopt_impl!(LowWater, SetOnly, libc::SOL_SOCKET, libc::SO_RCVLOWAT, usize);

pub struct Beating {
    pub socket: TcpStream,
    pub may_wait: bool,
    is_waiting: bool,
    has_read: bool,
    /// What has been read on this beat, and on a usual one.
    beat_bytes: usize,
    usual_bytes: usize,
    beat: Pin<Box<Sleep>>,
}

impl Beating {
    pub fn new(socket: TcpStream) -> Self {
        // The kernel makes the buffer large enough for the highest mark that it has ever been given.
        [WAKING_BYTES * 4, 1].iter().for_each(|mark| _ = setsockopt(&socket, LowWater, mark));
        Self {
            socket,
            may_wait: false,
            is_waiting: false,
            has_read: false,
            beat_bytes: 0,
            usual_bytes: 64 << 10,
            beat: Box::pin(sleep(Duration::ZERO)),
        }
    }

    fn await_beat(&mut self) {
        let beats = moment().as_nanos() / BEAT.as_nanos() + 1;
        self.beat.as_mut().reset(instant_of(Duration::from_nanos_u128(beats * BEAT.as_nanos())));
        self.is_waiting = true;
    }
}

impl AsyncRead for Beating {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            if self.is_waiting && (!self.may_wait || self.beat.as_mut().poll(context).is_ready()) {
                // The mark holds back only waking, so a camera that keeps sending costs one call a beat.
                // The room must be zeroed first, so it is not much more than is likely to be filled.
                let room = buffer.remaining().min(self.usual_bytes + self.usual_bytes / 4 + 4096);
                if self.may_wait
                    && let Ok(count @ 1..) =
                        rustix::io::read(&self.socket, buffer.initialize_unfilled_to(room))
                {
                    buffer.advance(count);
                    self.beat_bytes += count;
                    if count < room {
                        self.usual_bytes =
                            (self.usual_bytes + std::mem::take(&mut self.beat_bytes)) / 2;
                        self.await_beat();
                    }
                    return Poll::Ready(Ok(()));
                }
                setsockopt(&self.socket, LowWater, &1)?;
                (self.is_waiting, self.has_read) = (false, false);
            }
            let read = Pin::new(&mut self.socket).poll_read(context, buffer);
            self.has_read |= read.is_ready();
            if read.is_ready()
                || self.is_waiting
                || !(self.may_wait && self.has_read)
                || setsockopt(&self.socket, LowWater, &WAKING_BYTES).is_err()
            {
                return read;
            }
            self.await_beat();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_trickle_a_flood_and_the_end_all_come_through() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut camera = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut socket =
            Beating { may_wait: true, ..Beating::new(listener.accept().await.unwrap().0) };
        for length in [1, 1, 1, 64 * WAKING_BYTES, 1] {
            let (sent, mut read) = (vec![length as u8 + 1; length], vec![0; length]);
            let send = async {
                tokio::task::yield_now().await;
                camera.write_all(&sent).await
            };
            tokio::try_join!(socket.read_exact(&mut read), send).unwrap();
            assert!(read == sent);
        }
        drop(camera);
        assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
    }
}
