//! Ends a connection whose peer has vanished or hung, without mistaking a slow network for that.
//!
//! HTTP/2's pings wait behind the footage that is already on its way, which on a slow network takes
//! longer than a dead peer should go unnoticed. So pings only make sure that a live peer sends
//! something, and the connection is judged by its bytes: it is alive while any arrive, or while the
//! peer's kernel is acknowledging a backlog. Otherwise its reads and writes fail with `TimedOut`.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, libc, sockopt_impl};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use crate::lock;

/// How often a connection is checked within its timeout. Counting checks, and not time, means that
/// a process which was itself stalled does not blame its peers.
const CHECKS_PER_TIMEOUT: u32 = 4;

// The start of Linux's `struct tcp_info`, as words, and where two of its fields are.
sockopt_impl!(
    TcpInfo,
    GetOnly,
    libc::IPPROTO_TCP,
    libc::TCP_INFO,
    [u32; 37]
);
const BYTES_ACKED: std::ops::Range<usize> = 30..32;
const NOTSENT_BYTES: usize = 36;

/// A connection that receives this many bytes between two checks is busy. An idle one has only
/// small replies and pings.
const BUSY_BYTES: usize = 8 << 10;

/// When any of a group of connections was last seen to be busy. Clones share the record.
#[derive(Clone, Debug, Default)]
pub struct Activity(Arc<Mutex<LastBusy>>);

/// When a connection was last busy in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct LastBusy {
    /// When it was last sending as fast as the network allows.
    pub sending_at: Option<Instant>,
    /// When it was last receiving a large reply.
    pub receiving_at: Option<Instant>,
}

impl Activity {
    pub fn last_seen(&self) -> LastBusy {
        *lock(&self.0)
    }

    pub(crate) fn note_receiving(&self) {
        lock(&self.0).receiving_at = Some(Instant::now());
    }
}

/// How long a peer may be silent. Monitoring begins when this is set; leave it unset for a protocol
/// that has no pings.
pub type SilenceTimeout = Arc<OnceLock<Duration>>;

/// A TCP connection that fails once its peer has been silent for too long.
#[derive(Debug)]
pub struct MonitoredSocket {
    stream: TcpStream,
    timeout: SilenceTimeout,
    activity: Activity,
    next_check: Option<Pin<Box<Sleep>>>,
    /// Bytes received since the last check.
    received_bytes: usize,
    /// Checks in a row at which the peer showed no sign of life.
    silent_checks: u32,
    /// The state of the send queue at the last check.
    last_sent: Option<SendProgress>,
}

#[derive(Clone, Copy, Debug)]
struct SendProgress {
    /// The two words of the count of bytes that the peer has acknowledged.
    acked: [u32; 2],
    /// Whether bytes were waiting to be sent.
    has_backlog: bool,
}

impl From<TcpStream> for MonitoredSocket {
    fn from(stream: TcpStream) -> Self {
        Self::new(stream, SilenceTimeout::default(), Activity::default())
    }
}

impl MonitoredSocket {
    pub fn new(stream: TcpStream, timeout: SilenceTimeout, activity: Activity) -> Self {
        Self {
            stream,
            timeout,
            activity,
            next_check: None,
            received_bytes: 0,
            silent_checks: 0,
            last_sent: None,
        }
    }

    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.peek(buffer).await
    }

    /// Whether the peer has acknowledged part of a backlog since the last check. A hung peer's
    /// kernel also acknowledges small requests, so bytes that never had to wait prove nothing.
    fn is_draining(&mut self) -> bool {
        let Ok(info) = getsockopt(&self.stream, TcpInfo) else {
            return false;
        };
        let acked = [info[BYTES_ACKED.start], info[BYTES_ACKED.end - 1]];
        let has_backlog = info[NOTSENT_BYTES] > 0;
        let Some(before) = self.last_sent.replace(SendProgress { acked, has_backlog }) else {
            return false;
        };
        let has_moved = acked != before.acked;
        if has_moved && before.has_backlog && has_backlog {
            lock(&self.activity.0).sending_at = Some(Instant::now());
        }
        has_moved && before.has_backlog
    }

    /// Returns `outcome`, unless it is pending and the peer has been silent for too long.
    fn fail_if_silent<T>(
        &mut self,
        context: &mut Context<'_>,
        outcome: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (Poll::Pending, Some(timeout)) = (&outcome, self.timeout.get()) else {
            return outcome;
        };
        let interval = *timeout / CHECKS_PER_TIMEOUT;
        while self.silent_checks < CHECKS_PER_TIMEOUT {
            let next_check = self
                .next_check
                .get_or_insert_with(|| Box::pin(sleep(interval)));
            std::task::ready!(next_check.as_mut().poll(context));
            next_check.as_mut().reset(Instant::now() + interval);
            let received_bytes = std::mem::take(&mut self.received_bytes);
            if received_bytes >= BUSY_BYTES {
                self.activity.note_receiving();
            }
            let is_alive = self.is_draining() || received_bytes > 0;
            self.silent_checks = if is_alive { 0 } else { self.silent_checks + 1 };
        }
        Poll::Ready(Err(io::Error::new(
            io::ErrorKind::TimedOut,
            "it has stopped answering",
        )))
    }
}

impl AsyncRead for MonitoredSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.received_bytes = self
            .received_bytes
            .saturating_add(buffer.filled().len() - filled);
        self.fail_if_silent(context, outcome)
    }
}

impl AsyncWrite for MonitoredSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.fail_if_silent(context, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.fail_if_silent(context, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpSocket;

    use super::*;

    const TIMEOUT: Duration = Duration::from_millis(600);

    /// The peer has a small buffer, so that it takes bytes only as fast as it reads them.
    async fn connected(activity: Activity) -> (MonitoredSocket, TcpStream) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listener = socket.listen(1).unwrap();
        let own = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let monitored = MonitoredSocket::new(own, Arc::new(TIMEOUT.into()), activity);
        (monitored, listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn a_peer_that_takes_a_backlog_slowly_is_alive_until_it_stops() {
        let activity = Activity::default();
        let (mut monitored, mut peer) = connected(activity.clone()).await;
        let backlog = vec![0; 64 << 20];
        let mut sending = std::pin::pin!(monitored.write_all(&backlog));
        let trickle = async {
            for _ in 0..30 {
                sleep(TIMEOUT / 10).await;
                peer.read_exact(&mut [0; 8192]).await.unwrap();
            }
        };
        tokio::select! {
            outcome = &mut sending => panic!("the connection ended: {outcome:?}"),
            () = trickle => {}
        }
        assert!(activity.last_seen().sending_at.is_some());
        assert_eq!(sending.await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_peer_that_sends_slowly_is_alive_and_one_that_only_takes_requests_is_not() {
        let (monitored, mut peer) = connected(Activity::default()).await;
        let (mut reader, mut writer) = tokio::io::split(monitored);
        let mut received = Vec::new();
        let converse = async {
            for turn in 0.. {
                sleep(TIMEOUT / 10).await;
                let _ = writer.write_all(b"?").await;
                if turn < 20 {
                    peer.write_all(b"!").await.unwrap();
                }
            }
        };
        tokio::select! {
            outcome = reader.read_to_end(&mut received) => {
                assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
            }
            () = converse => unreachable!(),
        }
        assert_eq!(received.len(), 20);
    }
}
