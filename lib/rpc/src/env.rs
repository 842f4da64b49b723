//! What a process takes from its environment: the time, random numbers and connections.
//!
//! With the feature `sim`, a simulation of a whole cluster can replace all three.

use std::sync::LazyLock;
use std::time::SystemTime;

use ring::rand::{SecureRandom, SystemRandom};
use stagger_model::{MonoTime, WallTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::Instant;

/// A connection of any kind: TCP, TLS or emulated.
pub trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// Where a node's incoming connections come from.
pub enum Listener {
    Tcp(TcpListener),
    /// The connections of a simulated network.
    #[cfg(feature = "sim")]
    Emulated(futures::stream::BoxStream<'static, Box<dyn Io>>),
}

/// A simulated environment. Each method answers for the simulated machine whose task calls it.
#[cfg(feature = "sim")]
pub trait Environment: Send + Sync {
    /// The machine's wall clock.
    fn now(&self) -> WallTime;

    /// Any one instant, and what the machine's monotonic clock showed then.
    fn epoch(&self) -> (Instant, MonoTime);

    /// Fills `bytes` with random values.
    fn fill(&self, bytes: &mut [u8]);

    /// Connects to `address`, which is `HOST:PORT`.
    fn dial(
        &self,
        address: &str,
    ) -> futures::future::BoxFuture<'static, std::io::Result<Box<dyn Io>>>;
}

/// The simulated environment. Once it is set, the whole process uses it in place of the real one.
#[cfg(feature = "sim")]
pub static EMULATED: std::sync::OnceLock<Box<dyn Environment>> = std::sync::OnceLock::new();

/// Whether this process runs in a simulated environment.
pub(crate) fn is_emulated() -> bool {
    #[cfg(feature = "sim")]
    if EMULATED.get().is_some() {
        return true;
    }
    false
}

/// The machine's wall clock.
pub fn now() -> WallTime {
    #[cfg(feature = "sim")]
    if let Some(emulated) = EMULATED.get() {
        return emulated.now();
    }
    SystemTime::now().into()
}

/// One point in time on both Tokio's clock and the monotonic clock, for converting between them.
#[derive(Clone, Copy)]
struct Epoch {
    instant: Instant,
    time: MonoTime,
}

fn epoch() -> Epoch {
    /// Set from the wall clock once, so that the rounds of all nodes are about in step. The instant
    /// is the system's, since one test may have run Tokio's clock far ahead of the next.
    static EPOCH: LazyLock<Epoch> = LazyLock::new(|| Epoch {
        instant: std::time::Instant::now().into(),
        time: now().since(WallTime(0)),
    });

    #[cfg(feature = "sim")]
    if let Some(emulated) = EMULATED.get() {
        let (instant, time) = emulated.epoch();
        return Epoch { instant, time };
    }
    *EPOCH
}

/// The monotonic clock, which schedules run on. It never steps.
pub fn monotonic_now() -> MonoTime {
    let epoch = epoch();
    epoch.time + epoch.instant.elapsed()
}

/// Converts an instant of Tokio's clock to monotonic time.
pub fn monotonic_time_of(instant: Instant) -> MonoTime {
    let epoch = epoch();
    epoch.time + instant.saturating_duration_since(epoch.instant)
}

/// Converts a monotonic time to an instant of Tokio's clock.
pub fn instant_of(time: MonoTime) -> Instant {
    let epoch = epoch();
    epoch.instant + time.saturating_sub(epoch.time)
}

/// Random bytes from the operating system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[cfg(feature = "sim")]
    if let Some(emulated) = EMULATED.get() {
        emulated.fill(&mut bytes);
        return bytes;
    }
    SystemRandom::new()
        .fill(&mut bytes)
        .expect("the operating system gives random numbers");
    bytes
}
