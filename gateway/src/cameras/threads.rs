//! The threads that record cameras.
//!
//! A frame passes through several tasks, each of which does little with it. In a pool, every such
//! step may wake another thread, which costs more than the step. So a camera stays on one thread
//! from its socket to the device managers', and there are no more threads than the cameras need.

use std::io;
use std::num::NonZero;
use std::sync::{Arc, Mutex};

use stagger_presentation_client::Client;
use stagger_rpc::lock;
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// About a seventh of a core at 4 Mbit/s, which leaves room for slower cores and larger pictures.
const CAMERAS_PER_THREAD: usize = 100;

pub struct Thread {
    pub runtime: Handle,
    /// Its connections are this thread's own.
    pub client: Client,
    _stop: DropGuard,
}

impl Thread {
    fn start(client: Client) -> io::Result<Self> {
        let (stop, (started, runtime)) =
            (CancellationToken::new(), std::sync::mpsc::sync_channel(1));
        let stopped = stop.clone().cancelled_owned();
        std::thread::Builder::new()
            .name("cameras".into())
            .spawn(
                move || match Builder::new_current_thread().enable_all().build() {
                    Ok(runtime) => {
                        drop(started.send(Ok(runtime.handle().clone())));
                        runtime.block_on(stopped);
                    }
                    Err(error) => drop(started.send(Err(error))),
                },
            )?;
        let runtime = runtime.recv().map_err(io::Error::other)??;
        Ok(Self {
            runtime,
            client,
            _stop: stop.drop_guard(),
        })
    }
}

#[derive(Clone, Default)]
pub struct Threads(Arc<Mutex<Vec<Arc<Thread>>>>);

impl Threads {
    /// A camera counts against its thread for as long as it holds this. `client` is for a new one.
    pub fn pick(&self, client: impl FnOnce() -> Client) -> Arc<Thread> {
        let mut threads = lock(&self.0);
        let cameras = |thread: &&Arc<Thread>| Arc::strong_count(thread) - 1;
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        if let Some(idlest) = threads.iter().min_by_key(cameras)
            && (cameras(&idlest) < CAMERAS_PER_THREAD || threads.len() >= cores)
        {
            return idlest.clone();
        }
        let client = client();
        match Thread::start(client.clone()).map(Arc::new) {
            Ok(thread) => {
                threads.push(thread.clone());
                thread
            }
            Err(error) => {
                tracing::warn!(
                    "a camera shares the common threads, as no other would start: {error}"
                );
                let _stop = CancellationToken::new().drop_guard();
                Arc::new(Thread {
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
        let links = stagger_rpc::channel::Links::new(token, Default::default());
        let link = stagger_rpc::scheduler_client::SchedulerLink::new("127.0.0.1:1", links).unwrap();
        let (threads, mut cameras) = (Threads::default(), Vec::new());
        let cores = std::thread::available_parallelism().unwrap().get();
        for (count, wanted) in [
            (CAMERAS_PER_THREAD, 1),
            (CAMERAS_PER_THREAD * (cores + 1), cores),
        ] {
            cameras.resize_with(count, || {
                threads.pick(|| Client::through(link.clone(), String::new()))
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
