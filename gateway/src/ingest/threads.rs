//! The threads that record cameras.
//!
//! A frame passes through several tasks, each of which does little with it. On a work-stealing
//! runtime, every such step may wake another thread, which costs more than the step. So a camera
//! stays on one thread from its own socket to those of the device managers, and there are no more
//! threads than the cameras need.
//!
//! The gateway owns the pool. A thread ends once the pool and all its cameras are gone. If a thread
//! cannot be started, its camera runs on the common runtime.

use std::io;
use std::num::NonZero;
use std::sync::{Arc, Mutex};

use stagger_presentation_client::Client;
use stagger_rpc::lock;
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// Cameras on each thread before another is started. At 4 Mbit/s they take about a seventh of a
/// core, which leaves room for slower cores and higher rates.
const CAMERAS_PER_THREAD: usize = 100;

/// A thread with a single-threaded runtime of its own.
pub struct CameraThread {
    pub runtime: Handle,
    /// A client whose connections only this thread uses.
    pub client: Client,
    /// Ends the thread when it is dropped.
    _stop: DropGuard,
}

impl CameraThread {
    fn start(client: Client) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let stopped = stop.clone().cancelled_owned();
        let (sender, started) = std::sync::mpsc::sync_channel(1);
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = sender.send(Ok(runtime.handle().clone()));
                runtime.block_on(stopped);
            }
            Err(error) => {
                let _ = sender.send(Err(error));
            }
        };
        std::thread::Builder::new()
            .name("cameras".into())
            .spawn(run)?;
        let runtime = started.recv().map_err(io::Error::other)??;
        Ok(Self {
            runtime,
            client,
            _stop: stop.drop_guard(),
        })
    }
}

/// The camera threads, of which there is at most one for each core. Clones share them.
#[derive(Clone, Default)]
pub struct ThreadPool(Arc<Mutex<Vec<Arc<CameraThread>>>>);

impl ThreadPool {
    /// Chooses the thread for a new camera, which counts against it for as long as it holds the
    /// result. `new_client` is called only if a thread is started.
    pub fn pick(&self, new_client: impl FnOnce() -> Client) -> Arc<CameraThread> {
        let mut threads = lock(&self.0);
        let cameras = |thread: &&Arc<CameraThread>| Arc::strong_count(thread) - 1;
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        if let Some(least_busy) = threads.iter().min_by_key(cameras)
            && (cameras(&least_busy) < CAMERAS_PER_THREAD || threads.len() >= cores)
        {
            return least_busy.clone();
        }
        let client = new_client();
        match CameraThread::start(client.clone()).map(Arc::new) {
            Ok(thread) => {
                threads.push(thread.clone());
                thread
            }
            Err(error) => {
                tracing::warn!(
                    "a camera shares the common threads, as no other would start: {error}"
                );
                let _stop = CancellationToken::new().drop_guard();
                Arc::new(CameraThread {
                    runtime: Handle::current(),
                    client,
                    _stop,
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn cameras_fill_one_thread_before_the_next_and_take_no_more_than_the_cores() {
        let token = stagger_rpc::token::Token::generate();
        let channels = stagger_rpc::channel::ChannelPool::new(token, Default::default());
        let link =
            stagger_rpc::scheduler_client::SchedulerChannel::new("127.0.0.1:1", channels).unwrap();
        let threads = ThreadPool::default();
        let mut cameras = Vec::new();
        let cores = std::thread::available_parallelism().unwrap().get();
        for (count, wanted) in [
            (CAMERAS_PER_THREAD, 1),
            (CAMERAS_PER_THREAD * (cores + 1), cores),
        ] {
            cameras.resize_with(count, || {
                threads.pick(|| Client::with_scheduler(link.clone(), String::new()))
            });
            let mut ids = std::collections::HashSet::new();
            for camera in &cameras {
                ids.insert(
                    camera
                        .runtime
                        .spawn(async { std::thread::current().id() })
                        .await
                        .unwrap(),
                );
            }
            assert_eq!(ids.len(), wanted);
        }
    }
}
