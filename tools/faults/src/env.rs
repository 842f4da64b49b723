//! The time, chance and connections of the emulated machines.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use rand::{Rng, SeedableRng};
use stagger_model::WallTime;
use stagger_model::sched::timing::Moment;
use stagger_rpc::env::{EMULATED, Listener, Wire, World};
use stagger_rpc::lock;
use tokio::runtime::{Handle, Id};
use tokio::time::Instant;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use turmoil::net::{TcpListener, TcpStream};

const BEGINNING: WallTime = WallTime(1_800_000_000_000_000_000);
pub const PORT: u16 = 7400;

#[derive(Default)]
struct Clock {
    /// How far its wall clock is ahead, in nanoseconds.
    ahead: i64,
    /// The runtime of the machine's latest boot, and its epoch.
    boot: Option<(Id, Instant, Moment)>,
}

static CLOCKS: Mutex<BTreeMap<String, Clock>> = Mutex::new(BTreeMap::new());

/// The true time since the run began.
pub fn elapsed() -> Duration {
    turmoil::sim_elapsed().unwrap_or_default()
}

/// A machine calls this before anything else.
pub fn boot(machine: &str) {
    let mut clocks = lock(&CLOCKS);
    let clock = clocks.entry(machine.into()).or_default();
    clock.boot = Some((
        Handle::current().id(),
        Instant::now(),
        (BEGINNING + elapsed())
            .shifted(clock.ahead)
            .since(WallTime(0)),
    ));
}

pub fn step_clock(machine: &str, nanos: i64) {
    lock(&CLOCKS).entry(machine.into()).or_default().ahead += nanos;
}

/// This machine's name, how far ahead it is, and its epoch. What a crash drops has no machine.
fn own_clock() -> Option<(String, i64, Instant, Moment)> {
    let runtime = Handle::try_current().ok()?.id();
    lock(&CLOCKS).iter().find_map(|(name, clock)| {
        clock
            .boot
            .filter(|boot| boot.0 == runtime)
            .map(|boot| (name.clone(), clock.ahead, boot.1, boot.2))
    })
}

struct Emulated;

impl World for Emulated {
    fn now(&self) -> WallTime {
        own_clock().map_or(BEGINNING, |(_, ahead, ..)| {
            (BEGINNING + elapsed()).shifted(ahead)
        })
    }

    fn epoch(&self) -> (Instant, Moment) {
        own_clock().map_or((Instant::now(), Moment::ZERO), |(.., instant, moment)| {
            (instant, moment)
        })
    }

    fn fill(&self, bytes: &mut [u8]) {
        mad_turmoil::rand::get_rng().fill_bytes(bytes);
    }

    fn dial(&self, place: &str) -> BoxFuture<'static, io::Result<Box<dyn Wire>>> {
        let place = place.to_owned();
        async move { Ok(Box::new(TcpStream::connect(place).await?) as Box<dyn Wire>) }.boxed()
    }
}

pub async fn listen() -> io::Result<Listener> {
    let next = async |listener: TcpListener| {
        Some((
            Box::new(listener.accept().await.ok()?.0) as Box<dyn Wire>,
            listener,
        ))
    };
    Ok(Listener::Emulated(
        futures::stream::unfold(TcpListener::bind(("0.0.0.0", PORT)).await?, next).boxed(),
    ))
}

/// From here on, even the operating system's random bytes follow from the seed.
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
                own_clock().map(|clock| clock.0).unwrap_or_default()
            )
        };
        tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(format!("stagger={level}")))
            .with_timer(stamp)
            .with_target(false)
            .with_ansi(false)
            .init();
    }
    // Last, so that logging does not change the run.
    mad_turmoil::rand::set_rng(SeedableRng::seed_from_u64(seed));
}
