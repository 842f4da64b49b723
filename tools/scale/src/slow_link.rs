//! A relay between the scheduler and etcd, which can make etcd seem slow.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

/// Maximum reads that wait to be passed on.
const QUEUE_LENGTH: usize = 4096;

/// Sets how long everything takes to reach etcd.
#[derive(Clone, Default)]
pub struct SlowLink(Arc<AtomicU64>);

impl SlowLink {
    /// Relays the connections to `listen` on to `etcd`, on a thread of its own.
    pub fn start(listen: SocketAddr, etcd: SocketAddr) -> Result<Self> {
        let link = Self::default();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let listener = std::net::TcpListener::bind(listen)?;
        listener.set_nonblocking(true)?;
        let serving = link.clone().serve(listener, etcd);
        std::thread::spawn(move || runtime.block_on(serving));
        Ok(link)
    }

    pub fn set_delay(&self, delay: Duration) {
        self.0.store(delay.as_millis() as u64, Ordering::Relaxed);
    }

    async fn serve(self, listener: std::net::TcpListener, etcd: SocketAddr) -> Result<()> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            let (client, _) = listener.accept().await?;
            tokio::spawn(self.clone().relay(client, etcd));
        }
    }

    async fn relay(self, mut client: TcpStream, etcd: SocketAddr) -> Result<()> {
        let mut server = TcpStream::connect(etcd).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut from_client, mut to_client) = client.split();
        let (mut from_server, mut to_server) = server.split();
        let (sender, mut receiver) = mpsc::channel(QUEUE_LENGTH);
        let reading = async {
            let mut buffer = vec![0; 1 << 16];
            while let count @ 1.. = from_client.read(&mut buffer).await? {
                let delay = Duration::from_millis(self.0.load(Ordering::Relaxed));
                sender
                    .send((Instant::now() + delay, buffer[..count].to_vec()))
                    .await?;
            }
            Ok(())
        };
        let writing = async {
            while let Some((due, bytes)) = receiver.recv().await {
                if Instant::now() < due {
                    sleep_until(due).await;
                }
                to_server.write_all(&bytes).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = reading => ended,
            ended = writing => ended,
            ended = tokio::io::copy(&mut from_server, &mut to_client) => Ok(ended.map(drop)?),
        }
    }
}
