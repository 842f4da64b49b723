//! Limits on a node's connections, and on the requests of each.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::task::AtomicWaker;
use futures::{FutureExt, Stream, StreamExt};
use stagger_open_files::{self, Permit, Purpose};
use stagger_rpc::env::Listener;
use stagger_rpc::lock;
use stagger_rpc::tls::{Acceptor, Security, Socket};
use stagger_rpc::watched::{Activity, Timeout, Watched};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;
use tonic::Status;
use tonic::transport::server::Connected;

use crate::throttle::Throttle;

/// How every connection of HTTP/2 begins.
const HTTP2_PREFACE: &[u8] = b"PRI";
/// On a full node, a connection that has moved no bytes for this long makes way for a new one.
/// Other nodes ping theirs more often.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new connection on a full node waits for the one that makes way for it to close.
const EVICTION_DELAY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub connections: usize,
    /// Connections that have shown no token. The oldest makes way, so they cannot keep others out.
    pub strangers: usize,
    pub requests_per_second: u32,
    pub burst: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 16_384,
            strangers: 1024,
            requests_per_second: 2000,
            burst: 10_000,
        }
    }
}

#[derive(Default)]
struct Guests {
    /// Every open connection, by order of arrival.
    open: BTreeMap<u64, Arc<Standing>>,
    /// Those that have shown no token.
    strangers: BTreeMap<u64, Arc<Standing>>,
}

struct Standing {
    number: u64,
    throttle: Mutex<Throttle>,
    is_turned_out: Mutex<bool>,
    /// When the connection last moved any bytes.
    active_at: Mutex<Instant>,
    reader: AtomicWaker,
    security: OnceLock<Security>,
}

impl Standing {
    fn new(number: u64, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            number,
            throttle: Mutex::new(Throttle::new(limits.requests_per_second, limits.burst)),
            is_turned_out: false.into(),
            active_at: Instant::now().into(),
            reader: AtomicWaker::new(),
            security: OnceLock::new(),
        })
    }
}

/// Comes with each request, and stands for its connection.
#[derive(Clone)]
pub(crate) struct Guest {
    standing: Arc<Standing>,
    all: Arc<Mutex<Guests>>,
}

impl Guest {
    pub fn of_this_process() -> Self {
        let standing = Standing::new(0, Limits::default());
        standing.security.get_or_init(|| Security::MayBeNode);
        Self {
            standing,
            all: Arc::default(),
        }
    }

    pub fn may_be_node(&self) -> bool {
        self.standing.security.get() == Some(&Security::MayBeNode)
    }

    pub fn lacks_tls(&self) -> bool {
        self.standing
            .security
            .get()
            .is_none_or(|&security| security == Security::Lacking)
    }

    pub fn recognise(&self) {
        lock(&self.all).strangers.remove(&self.standing.number);
    }

    pub async fn await_turn(&self) -> Result<(), Status> {
        let wait = lock(&self.standing.throttle).admit(stagger_rpc::moment());
        let wait = wait.ok_or_else(|| {
            Status::unavailable("too many requests on one connection; send fewer each second")
        })?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }
}

/// A handshake goes on in its connection's own task, so that a slow one holds up no other.
enum Stage {
    Opening(BoxFuture<'static, io::Result<(Socket, Security)>>),
    Open(Socket),
    Failed,
}

pub(crate) struct Connection {
    stage: Stage,
    guest: Guest,
    /// Starts the watch on its socket. It is taken at the first bytes, which tell the protocol.
    timeout: Option<Timeout>,
    _file: Permit,
}

/// Lets connections in, within the limits.
struct Door {
    listener: Listener,
    acceptor: Acceptor,
    limits: Limits,
    all: Arc<Mutex<Guests>>,
    arrivals: u64,
}

pub(crate) fn accept(
    listener: Listener,
    acceptor: Acceptor,
    limits: Limits,
) -> impl Stream<Item = io::Result<Connection>> {
    let door = Door {
        listener,
        acceptor,
        limits,
        all: Arc::default(),
        arrivals: 0,
    };
    futures::stream::unfold(door, async |mut door| Some((Ok(door.next().await), door)))
}

impl Door {
    async fn next(&mut self) -> Connection {
        let mut has_warned = false;
        loop {
            match self.let_in().await {
                Ok(connection) => return connection,
                Err(_) if has_warned => {}
                Err(trouble) => tracing::warn!("refusing connections: {trouble}"),
            }
            has_warned = true;
        }
    }

    async fn let_in(&mut self) -> Result<Connection, String> {
        let timeout = Timeout::default();
        let stage = match self.arrival(timeout.clone()).await {
            Ok(stage) => stage,
            // Out of file descriptors, as a rule, which trying again at once would not cure.
            Err(error) => {
                turn_one_out(&mut lock(&self.all));
                tokio::time::sleep(EVICTION_DELAY).await;
                return Err(error.to_string());
            }
        };
        let file = loop {
            match stagger_open_files::reserve(Purpose::Connection, 1) {
                Ok(file) => break file,
                Err(shortage) if !turn_one_out(&mut lock(&self.all)) => {
                    return Err(shortage.to_string());
                }
                Err(_) => {}
            }
            tokio::time::sleep(EVICTION_DELAY).await;
        };
        let mut guests = lock(&self.all);
        let is_full = guests.open.len() >= self.limits.connections
            || guests.strangers.len() >= self.limits.strangers;
        if is_full && !turn_one_out(&mut guests) {
            return Err(format!(
                "this node has its limit of {}",
                self.limits.connections
            ));
        }
        self.arrivals += 1;
        let standing = Standing::new(self.arrivals, self.limits);
        guests.open.insert(self.arrivals, standing.clone());
        guests.strangers.insert(self.arrivals, standing.clone());
        let guest = Guest {
            standing,
            all: self.all.clone(),
        };
        Ok(Connection {
            stage,
            guest,
            timeout: Some(timeout),
            _file: file,
        })
    }

    async fn arrival(&mut self, timeout: Timeout) -> io::Result<Stage> {
        Ok(Stage::Opening(match &mut self.listener {
            Listener::Tcp(listener) => {
                let socket = listener.accept().await?.0;
                // It fails only on a connection that has closed already.
                let _ = socket.set_nodelay(true);
                let socket = Watched::new(socket, timeout, Activity::default());
                let acceptor = self.acceptor.clone();
                async move { acceptor.accept(socket).await }.boxed()
            }
            Listener::Emulated(wires) => {
                let wire = wires.next().await.ok_or(io::ErrorKind::NotConnected)?;
                async { Ok((Socket::Right(wire), Security::MayBeNode)) }.boxed()
            }
        }))
    }
}

/// Ends the oldest connection that has shown no token, or else the idlest. Returns false if every
/// connection is known and in use.
fn turn_one_out(guests: &mut Guests) -> bool {
    let idlest = || {
        let open = guests
            .open
            .values()
            .map(|each| (*lock(&each.active_at), each.number));
        open.min()
            .filter(|(active_at, _)| active_at.elapsed() >= IDLE_TIMEOUT)
            .map(|each| each.1)
    };
    let Some(number) = guests.strangers.keys().next().copied().or_else(idlest) else {
        return false;
    };
    guests.strangers.remove(&number);
    if let Some(standing) = guests.open.remove(&number) {
        *lock(&standing.is_turned_out) = true;
        standing.reader.wake();
    }
    true
}

impl Connection {
    fn note_activity<T>(&self, outcome: Poll<T>) -> Poll<T> {
        if outcome.is_ready() {
            *lock(&self.guest.standing.active_at) = Instant::now();
        }
        outcome
    }

    fn socket(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Pin<&mut Socket>>> {
        self.guest.standing.reader.register(context.waker());
        if *lock(&self.guest.standing.is_turned_out) {
            self.stage = Stage::Failed;
        }
        if let Stage::Opening(opening) = &mut self.stage {
            self.stage =
                ready!(opening.poll_unpin(context)).map_or(Stage::Failed, |(socket, security)| {
                    self.guest.standing.security.get_or_init(|| security);
                    Stage::Open(socket)
                });
        }
        Poll::Ready(match &mut self.stage {
            Stage::Open(socket) => Ok(Pin::new(socket)),
            _ => Err(io::ErrorKind::ConnectionAborted.into()),
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut guests = lock(&self.guest.all);
        guests.open.remove(&self.guest.standing.number);
        guests.strangers.remove(&self.guest.standing.number);
    }
}

impl Connected for Connection {
    type ConnectInfo = Guest;

    fn connect_info(&self) -> Guest {
        self.guest.clone()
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
