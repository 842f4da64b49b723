//! The environment of the emulated machines: their clocks, random numbers and connections.
//!
//! It is installed once for the whole process, which therefore runs only one seed. Each machine has
//! its own runtime, by which its clock is found. A clock's offset survives the machine's crashes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use rand::{Rng, SeedableRng};
use stagger_model::{MonoTime, WallTime};
use stagger_rpc::env::{EMULATED, Environment, Io, Listener};
use stagger_rpc::lock;
use tokio::runtime::{Handle, Id};
use tokio::time::Instant;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use turmoil::net::{TcpListener, TcpStream};

/// The true wall time at which every run starts.
const START_TIME: WallTime = WallTime(1_800_000_000_000_000_000);
/// The port that every node listens on.
pub const PORT: u16 = 7400;

/// One machine's clock.
#[derive(Default)]
struct Clock {
    /// How far the wall clock is ahead of true time, in nanoseconds.
    ahead: i64,
    /// The machine's latest boot.
    boot: Option<Boot>,
}

/// One boot of a machine.
#[derive(Clone, Copy)]
struct Boot {
    /// The runtime that runs the machine until it crashes.
    runtime: Id,
    /// When the machine booted, by its runtime's clock.
    instant: Instant,
    /// The machine's monotonic time at `instant`.
    monotonic: MonoTime,
}

/// The machine that the calling code runs on.
struct Machine {
    name: String,
    /// How far its wall clock is ahead of true time, in nanoseconds.
    ahead: i64,
    boot: Boot,
}

/// Every machine's clock, by the machine's name.
static CLOCKS: Mutex<BTreeMap<String, Clock>> = Mutex::new(BTreeMap::new());

/// The true time since the run began.
pub fn elapsed() -> Duration {
    turmoil::sim_elapsed().unwrap_or_default()
}

/// Ties `machine` to the current runtime. A machine's program calls this before anything else.
pub fn boot(machine: &str) {
    let mut clocks = lock(&CLOCKS);
    let clock = clocks.entry(machine.into()).or_default();
    clock.boot = Some(Boot {
        runtime: Handle::current().id(),
        instant: Instant::now(),
        monotonic: (START_TIME + elapsed())
            .shifted(clock.ahead)
            .since(WallTime(0)),
    });
}

/// Moves the wall clock of `machine` forward by `nanos`, or back if that is negative.
pub fn step_clock(machine: &str, nanos: i64) {
    lock(&CLOCKS).entry(machine.into()).or_default().ahead += nanos;
}

/// The machine whose runtime is current. `None` in the destructors that a crash runs.
fn current_machine() -> Option<Machine> {
    let runtime = Handle::try_current().ok()?.id();
    lock(&CLOCKS).iter().find_map(|(name, clock)| {
        let boot = clock.boot.filter(|boot| boot.runtime == runtime)?;
        Some(Machine {
            name: name.clone(),
            ahead: clock.ahead,
            boot,
        })
    })
}

struct Emulated;

impl Environment for Emulated {
    fn now(&self) -> WallTime {
        current_machine().map_or(START_TIME, |machine| {
            (START_TIME + elapsed()).shifted(machine.ahead)
        })
    }

    fn epoch(&self) -> (Instant, MonoTime) {
        match current_machine() {
            Some(Machine { boot, .. }) => (boot.instant, boot.monotonic),
            None => (Instant::now(), MonoTime::ZERO),
        }
    }

    fn fill(&self, bytes: &mut [u8]) {
        mad_turmoil::rand::get_rng().fill_bytes(bytes);
    }

    fn dial(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Io>>> {
        let address = address.to_owned();
        async move { Ok(Box::new(TcpStream::connect(address).await?) as Box<dyn Io>) }.boxed()
    }
}

/// Listens on the current machine's emulated network.
pub async fn listen() -> io::Result<Listener> {
    let next = async |listener: TcpListener| {
        let (stream, _peer) = listener.accept().await.ok()?;
        Some((Box::new(stream) as Box<dyn Io>, listener))
    };
    let listener = TcpListener::bind(("0.0.0.0", PORT)).await?;
    Ok(Listener::Emulated(
        futures::stream::unfold(listener, next).boxed(),
    ))
}

/// Installs the emulated environment. From here on, even the operating system's random bytes follow
/// from `seed`.
pub fn install(seed: u64, log: Option<tracing::Level>) {
    EMULATED.get_or_init(|| Box::new(Emulated));
    // A task that panics would otherwise end by itself, unnoticed.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(101);
    }));
    if let Some(level) = log {
        let stamp: fn(&mut Writer<'_>) -> std::fmt::Result = |line| {
            write!(
                line,
                "{:8.3} {}",
                elapsed().as_secs_f64(),
                current_machine()
                    .map(|machine| machine.name)
                    .unwrap_or_default()
            )
        };
        tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(format!("stagger={level}")))
            .with_timer(stamp)
            .with_target(false)
            .with_ansi(false)
            .init();
    }
    // The generator is seeded last, so that logging does not change the run.
    mad_turmoil::rand::set_rng(SeedableRng::seed_from_u64(seed));
}
