//! What a process takes from outside itself: the time, chance, and connections. A simulation of a
//! whole cluster puts its own in their place.

use std::io;
use std::sync::{LazyLock, OnceLock};
use std::time::SystemTime;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use ring::rand::{SecureRandom, SystemRandom};
use stagger_model::WallTime;
use stagger_model::sched::timing::Moment;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::Instant;

pub trait Wire: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Wire for T {}

pub enum Listener {
    Tcp(TcpListener),
    Emulated(BoxStream<'static, Box<dyn Wire>>),
}

/// Each answer is for the machine whose task is asking.
pub trait World: Send + Sync {
    fn now(&self) -> WallTime;
    /// An instant, and the [`moment`] that it was.
    fn epoch(&self) -> (Instant, Moment);
    fn fill(&self, bytes: &mut [u8]);
    fn dial(&self, place: &str) -> BoxFuture<'static, io::Result<Box<dyn Wire>>>;
}

pub static EMULATED: OnceLock<Box<dyn World>> = OnceLock::new();

/// The machine's wall clock.
pub fn now() -> WallTime {
    EMULATED
        .get()
        .map_or_else(|| SystemTime::now().into(), |world| world.now())
}

fn epoch() -> (Instant, Moment) {
    /// Set by the wall clock once, so that the rounds of all nodes are about in step. It is not of
    /// Tokio's clock, which one test may have run far ahead of the next.
    static EPOCH: LazyLock<(Instant, Moment)> =
        LazyLock::new(|| (std::time::Instant::now().into(), now().since(WallTime(0))));
    EMULATED.get().map_or_else(|| *EPOCH, |world| world.epoch())
}

/// The clock that schedules run on, which never steps.
pub fn moment() -> Moment {
    let epoch = epoch();
    epoch.1 + epoch.0.elapsed()
}

pub fn moment_of(instant: Instant) -> Moment {
    let epoch = epoch();
    epoch.1 + instant.saturating_duration_since(epoch.0)
}

pub fn instant_of(moment: Moment) -> Instant {
    let epoch = epoch();
    epoch.0 + moment.saturating_sub(epoch.1)
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    match EMULATED.get() {
        Some(world) => world.fill(&mut bytes),
        None => SystemRandom::new()
            .fill(&mut bytes)
            .expect("the operating system gives random numbers"),
    }
    bytes
}
