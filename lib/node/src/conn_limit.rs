//! Limits on a node's incoming connections, and on the rate of requests on each.
//!
//! The server's accept loop and each connection share one table of the open connections. On a full
//! node, a new connection evicts the oldest that has sent no valid token, or else the longest idle.
//! If there is neither, the new connection is closed.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::task::AtomicWaker;
use futures::{FutureExt, Stream};
use stagger_open_files::{self, Permit, Purpose};
use stagger_rpc::env::Listener;
use stagger_rpc::liveness::SilenceTimeout;
use stagger_rpc::lock;
use stagger_rpc::tls::{Acceptor, Handshake, PeerSecurity, Socket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;
use tonic::Status;
use tonic::transport::server::Connected;

use crate::throttle::Throttle;

/// The first bytes of every HTTP/2 connection.
const HTTP2_PREFACE: &[u8] = b"PRI";
/// On a full node, a connection that has moved no bytes for this long may be evicted. Other nodes
/// ping their connections more often than this.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new connection on a full node waits for an evicted one to close.
const EVICTION_DELAY: Duration = Duration::from_millis(10);

/// The limits of one listener.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The most open connections.
    pub connections: usize,
    /// The most connections that have sent no valid token. The oldest is evicted, so they cannot
    /// keep others out.
    pub unauthenticated: usize,
    /// The sustained rate of requests on one connection.
    pub requests_per_second: u32,
    /// How many requests one connection may send at once.
    pub burst: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 16_384,
            unauthenticated: 1024,
            requests_per_second: 2000,
            burst: 10_000,
        }
    }
}

/// The open connections of one listener, by their numbers.
#[derive(Default)]
struct ConnTable {
    /// Every open connection, by order of arrival.
    open: BTreeMap<u64, Arc<ConnState>>,
    /// The open connections that have sent no valid token.
    unauthenticated: BTreeMap<u64, Arc<ConnState>>,
}

/// What a connection shares with its requests and with the table.
struct ConnState {
    /// The connection's place in the order of arrival.
    number: u64,
    throttle: Mutex<Throttle>,
    is_evicted: Mutex<bool>,
    /// When the connection last moved any bytes.
    active_at: Mutex<Instant>,
    /// Wakes the connection's task when it is evicted.
    waker: AtomicWaker,
    /// What the handshake showed about the peer; unset until it has ended.
    security: OnceLock<PeerSecurity>,
}

impl ConnState {
    fn new(number: u64, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            number,
            throttle: Mutex::new(Throttle::new(limits.requests_per_second, limits.burst)),
            is_evicted: false.into(),
            active_at: Instant::now().into(),
            waker: AtomicWaker::new(),
            security: OnceLock::new(),
        })
    }
}

/// A handle to a connection, which is in the extensions of each of its requests.
#[derive(Clone)]
pub(crate) struct ConnInfo {
    state: Arc<ConnState>,
    table: Arc<Mutex<ConnTable>>,
}

impl ConnInfo {
    /// The stand-in connection of a call from within this process.
    pub fn in_process() -> Self {
        let state = ConnState::new(0, Limits::default());
        state.security.get_or_init(|| PeerSecurity::MayBeNode);
        Self {
            state,
            table: Arc::default(),
        }
    }

    /// Whether the peer has presented a node's certificate, or needs none.
    pub fn may_be_node(&self) -> bool {
        self.state.security.get() == Some(&PeerSecurity::MayBeNode)
    }

    /// Whether the peer uses no TLS where that is required.
    pub fn lacks_tls(&self) -> bool {
        self.state
            .security
            .get()
            .is_none_or(|&security| security == PeerSecurity::MissingTls)
    }

    /// Notes that the connection has sent a valid token, so it is evicted only when idle.
    pub fn mark_authenticated(&self) {
        lock(&self.table).unauthenticated.remove(&self.state.number);
    }

    /// Counts one request, and delays or refuses it if the connection is over its rate.
    pub async fn throttle(&self) -> Result<(), Status> {
        let wait = lock(&self.state.throttle).admit(stagger_rpc::monotonic_now());
        let wait = wait.ok_or_else(|| {
            Status::unavailable("too many requests on one connection; send fewer each second")
        })?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }
}

/// How far a connection has got. Its handshake runs in its own task, so that a slow one delays no
/// other.
enum Stage {
    Handshaking(Handshake),
    Open(Socket),
    Failed,
}

/// An accepted connection. It fails once it is evicted, and leaves the table when it is dropped.
pub(crate) struct Connection {
    stage: Stage,
    info: ConnInfo,
    /// Set to begin monitoring the socket. Taken at the first bytes, which show whether the
    /// protocol has pings.
    timeout: Option<SilenceTimeout>,
    _file: Permit,
}

/// Accepts connections within the limits.
struct LimitedListener {
    listener: Listener,
    acceptor: Acceptor,
    limits: Limits,
    table: Arc<Mutex<ConnTable>>,
    accepted_count: u64,
}

/// The endless stream of the connections that `listener` accepts within `limits`.
pub(crate) fn accept(
    listener: Listener,
    acceptor: Acceptor,
    limits: Limits,
) -> impl Stream<Item = io::Result<Connection>> {
    let listener = LimitedListener {
        listener,
        acceptor,
        limits,
        table: Arc::default(),
        accepted_count: 0,
    };
    futures::stream::unfold(listener, async |mut listener| {
        Some((Ok(listener.next().await), listener))
    })
}

impl LimitedListener {
    /// The next connection that is accepted. A series of refusals is logged once.
    async fn next(&mut self) -> Connection {
        let mut has_warned = false;
        loop {
            match self.accept().await {
                Ok(connection) => return connection,
                Err(_) if has_warned => {}
                Err(error) => tracing::warn!("refusing connections: {error}"),
            }
            has_warned = true;
        }
    }

    /// Accepts one connection, evicting another if need be. The error says why it was refused.
    async fn accept(&mut self) -> Result<Connection, String> {
        let timeout = SilenceTimeout::default();
        let accepted = self
            .acceptor
            .next_handshake(&mut self.listener, timeout.clone())
            .await;
        let stage = match accepted {
            Ok(handshake) => Stage::Handshaking(handshake),
            // The usual cause is a lack of file descriptors, so free one and pause.
            Err(error) => {
                evict_oldest(&mut lock(&self.table));
                tokio::time::sleep(EVICTION_DELAY).await;
                return Err(error.to_string());
            }
        };
        let file = loop {
            match stagger_open_files::reserve(Purpose::Connection, 1) {
                Ok(file) => break file,
                Err(shortage) if !evict_oldest(&mut lock(&self.table)) => {
                    return Err(shortage.to_string());
                }
                Err(_) => {}
            }
            tokio::time::sleep(EVICTION_DELAY).await;
        };
        let mut table = lock(&self.table);
        let is_full = table.open.len() >= self.limits.connections
            || table.unauthenticated.len() >= self.limits.unauthenticated;
        if is_full && !evict_oldest(&mut table) {
            return Err(format!(
                "this node has its limit of {}",
                self.limits.connections
            ));
        }
        self.accepted_count += 1;
        let state = ConnState::new(self.accepted_count, self.limits);
        table.open.insert(self.accepted_count, state.clone());
        table
            .unauthenticated
            .insert(self.accepted_count, state.clone());
        let info = ConnInfo {
            state,
            table: self.table.clone(),
        };
        Ok(Connection {
            stage,
            info,
            timeout: Some(timeout),
            _file: file,
        })
    }
}

/// Ends the oldest unauthenticated connection, or else the longest idle. Returns false if every
/// connection is authenticated and in use.
fn evict_oldest(table: &mut ConnTable) -> bool {
    let idlest = || {
        let last_active = table
            .open
            .values()
            .map(|state| (*lock(&state.active_at), state.number));
        let (active_at, number) = last_active.min()?;
        (active_at.elapsed() >= IDLE_TIMEOUT).then_some(number)
    };
    let Some(number) = table.unauthenticated.keys().next().copied().or_else(idlest) else {
        return false;
    };
    table.unauthenticated.remove(&number);
    if let Some(state) = table.open.remove(&number) {
        *lock(&state.is_evicted) = true;
        state.waker.wake();
    }
    true
}

impl Connection {
    fn note_activity<T>(&self, outcome: Poll<T>) -> Poll<T> {
        if outcome.is_ready() {
            *lock(&self.info.state.active_at) = Instant::now();
        }
        outcome
    }

    /// The socket, once its handshake has ended. Fails if that failed, or the connection was
    /// evicted.
    fn socket(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Pin<&mut Socket>>> {
        self.info.state.waker.register(context.waker());
        if *lock(&self.info.state.is_evicted) {
            self.stage = Stage::Failed;
        }
        if let Stage::Handshaking(handshake) = &mut self.stage {
            self.stage = match ready!(handshake.poll_unpin(context)) {
                Ok((socket, security)) => {
                    self.info.state.security.get_or_init(|| security);
                    Stage::Open(socket)
                }
                Err(_) => Stage::Failed,
            };
        }
        Poll::Ready(match &mut self.stage {
            Stage::Open(socket) => Ok(Pin::new(socket)),
            _ => Err(io::ErrorKind::ConnectionAborted.into()),
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut table = lock(&self.info.table);
        table.open.remove(&self.info.state.number);
        table.unauthenticated.remove(&self.info.state.number);
    }
}

impl Connected for Connection {
    type ConnectInfo = ConnInfo;

    fn connect_info(&self) -> ConnInfo {
        self.info.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = ready!(self.socket(context))?.poll_read(context, buffer);
        if outcome.is_ready()
            && let Some(timeout) = self.timeout.take()
            && buffer.filled().starts_with(HTTP2_PREFACE)
        {
            let _ = timeout.set(stagger_rpc::channel::SERVER_SILENCE_TIMEOUT);
        }
        self.note_activity(outcome)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(self.socket(context))?.poll_write(context, bytes);
        self.note_activity(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(self.socket(context))?.poll_write_vectored(context, slices);
        self.note_activity(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.socket(context))?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.socket(context))?.poll_shutdown(context)
    }
}
