//! The clock and the connections of the emulated machines.

use std::io;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use stagger_model::{MonoTime, WallTime};
use stagger_rpc::env::{EMULATED, Environment, Io, Listener};
use tokio::time::Instant;
use turmoil::net::{TcpListener, TcpStream};

/// The wall time at which every test begins: 2027-01-15 08:00 UTC.
const START: WallTime = WallTime(1_800_000_000_000_000_000);
/// The port that every node listens on.
pub const PORT: u16 = 7400;

/// It has no state of its own, so tests on several threads can share it.
struct Emulated;

impl Environment for Emulated {
    fn now(&self) -> WallTime {
        START + turmoil::sim_elapsed().unwrap_or_default()
    }

    fn epoch(&self) -> (Instant, MonoTime) {
        let elapsed = turmoil::sim_elapsed().unwrap_or_default();
        (Instant::now() - elapsed, START.since(WallTime(0)))
    }

    fn fill(&self, bytes: &mut [u8]) {
        fastrand::fill(bytes);
    }

    fn dial(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Io>>> {
        let address = address.to_owned();
        async move { Ok(Box::new(TcpStream::connect(address).await?) as Box<dyn Io>) }.boxed()
    }
}

/// Has all of Stagger's code in this process use the emulated clock and network.
pub fn install() {
    EMULATED.get_or_init(|| Box::new(Emulated));
}

/// Listens on the emulated machine that calls this.
pub async fn listen() -> Listener {
    let listener = TcpListener::bind(("0.0.0.0", PORT)).await.unwrap();
    let accept = async |listener: TcpListener| {
        let (connection, _) = listener.accept().await.ok()?;
        Some((Box::new(connection) as Box<dyn Io>, listener))
    };
    Listener::Emulated(futures::stream::unfold(listener, accept).boxed())
}
