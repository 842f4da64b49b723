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
use stagger_model::throttle::Throttle;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::Status;
use tonic::transport::server::Connected;

use crate::lock;
use crate::tls::{Acceptor, Security, Socket};
use crate::world::Listener;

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
        Self { connections: 16_384, strangers: 1024, requests_per_second: 2000, burst: 10_000 }
    }
}

#[derive(Default)]
struct Guests {
    count: usize,
    /// By order of arrival.
    strangers: BTreeMap<u64, Arc<Standing>>,
}

struct Standing {
    number: u64,
    throttle: Mutex<Throttle>,
    is_turned_out: Mutex<bool>,
    reader: AtomicWaker,
    security: OnceLock<Security>,
}

impl Standing {
    fn new(number: u64, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            number,
            throttle: Mutex::new(Throttle::new(limits.requests_per_second, limits.burst)),
            is_turned_out: false.into(),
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
        Self { standing, all: Arc::default() }
    }

    pub fn may_be_node(&self) -> bool {
        self.standing.security.get() == Some(&Security::MayBeNode)
    }

    pub fn lacks_tls(&self) -> bool {
        self.standing.security.get().is_none_or(|&security| security == Security::Lacking)
    }

    pub fn recognise(&self) {
        lock(&self.all).strangers.remove(&self.standing.number);
    }

    pub async fn await_turn(&self) -> Result<(), Status> {
        let wait = lock(&self.standing.throttle).admit(crate::moment());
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
}

pub(crate) fn accept(
    listener: Listener,
    acceptor: Acceptor,
    limits: Limits,
) -> impl Stream<Item = io::Result<Connection>> {
    let all = Arc::<Mutex<Guests>>::default();
    futures::stream::unfold(
        (listener, acceptor, all, 0, false),
        move |(mut listener, acceptor, all, number, mut has_warned)| async move {
            loop {
                let trouble = match arrival(&mut listener, acceptor.clone()).await {
                    Ok(stage) => match let_in(stage, number, &all, limits) {
                        Some(connection) => {
                            return Some((
                                Ok(connection),
                                (listener, acceptor, all, number + 1, false),
                            ));
                        }
                        None => format!("this node has its limit of {}", limits.connections),
                    },
                    // Out of file descriptors, as a rule, which trying again at once would not cure.
                    Err(error) => {
                        turn_one_out(&mut lock(&all));
                        tokio::time::sleep(Duration::from_millis(10)).await;
                        error.to_string()
                    }
                };
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("refusing connections: {trouble}");
                }
            }
        },
    )
}

async fn arrival(listener: &mut Listener, acceptor: Acceptor) -> io::Result<Stage> {
    Ok(Stage::Opening(match listener {
        Listener::Tcp(listener) => {
            let socket = listener.accept().await?.0;
            // It fails only on a connection that has closed already.
            drop(socket.set_nodelay(true));
            async move { acceptor.accept(socket).await }.boxed()
        }
        Listener::Emulated(wires) => {
            let wire = wires.next().await.ok_or(io::ErrorKind::NotConnected)?;
            async { Ok((Socket::Right(wire), Security::MayBeNode)) }.boxed()
        }
    }))
}

fn let_in(
    stage: Stage,
    number: u64,
    all: &Arc<Mutex<Guests>>,
    limits: Limits,
) -> Option<Connection> {
    let mut guests = lock(all);
    let is_full = guests.count >= limits.connections || guests.strangers.len() >= limits.strangers;
    if is_full && !turn_one_out(&mut guests) {
        return None;
    }

    let standing = Standing::new(number, limits);
    guests.count += 1;
    guests.strangers.insert(number, standing.clone());
    Some(Connection { stage, guest: Guest { standing, all: all.clone() } })
}

fn turn_one_out(guests: &mut Guests) -> bool {
    let Some((_, oldest)) = guests.strangers.pop_first() else { return false };
    *lock(&oldest.is_turned_out) = true;
    oldest.reader.wake();
    true
}

impl Connection {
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
        guests.count -= 1;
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
        ready!(self.socket(context))?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.socket(context))?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.socket(context))?.poll_write_vectored(context, slices)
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
