//! The analytics role: it finds tracks and events in footage, as SfinX does, and answers searches
//! over them.
//!
//! It reads footage as any other user of the client library does. All its work, and the ffmpeg that
//! it starts, runs on threads of its own with a low priority, so it delays no recording. A failure
//! shows in `stagger error`, and the work is tried again.

mod actions;
mod error;
mod follower;
mod grpc;
mod heartbeat;
mod live;
mod motion;
mod session;
mod store;
mod stored;
mod sweep;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use stagger_model::{StreamId, WallTime};
use stagger_node::join::Member;
use stagger_node::sealing::Key;
use stagger_node::webhook::Webhook;
use stagger_presentation_client::Client;
use stagger_proto::v1;
use stagger_proto::v1::analytics_server::AnalyticsServer;
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::OnBehalfOf;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::actions::Actions;
use crate::error::Error;
use crate::session::Session;
use crate::store::Store;

/// The nice value of the analytics' threads.
const NICENESS: i32 = 15;

/// What all the tasks of the analytics share.
struct Shared {
    store: Store,
    /// The channel to the scheduler, with the node's token.
    scheduler: SchedulerChannel,
    client: Client,
    actions: Actions,
    /// The runtime whose threads have a low priority.
    runtime: Handle,
    /// The lines for `stagger status`, by stream and topic.
    problems: Mutex<BTreeMap<(StreamId, &'static str), String>>,
    /// The periods of each stream that had no event and may be deleted. Heartbeats report them.
    quiet: Mutex<BTreeMap<StreamId, Vec<v1::Period>>>,
    /// What the scheduler's retention clock showed at the last heartbeat. Quiet footage is aged by
    /// it.
    retention_time: Mutex<WallTime>,
    /// Notified when a scene or a stream's name has changed.
    cameras_changed: Notify,
    /// Notified when there may be something to delete.
    sweep_needed: Notify,
}

impl Shared {
    /// Runs `work` on the analytics' own threads. It is cancelled if this future is dropped.
    async fn run_in_background<T, E>(
        &self,
        work: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        AbortOnDropHandle::new(self.runtime.spawn(work.in_current_span()))
            .await
            .map_err(|error| Error::Internal(error.to_string()))?
    }

    /// Sets or clears the problem of one stream and topic. A new problem is logged.
    fn set_problem(&self, stream: StreamId, topic: &'static str, problem: Option<String>) {
        let mut problems = lock(&self.problems);
        match problem {
            Some(new) if problems.get(&(stream, topic)) != Some(&new) => {
                tracing::warn!("analytics: {new}");
                problems.insert((stream, topic), new);
            }
            Some(_) => {}
            None => {
                problems.remove(&(stream, topic));
            }
        }
    }
}

/// The analytics of one node. Dropping it stops their threads.
pub struct Analytics {
    shared: Arc<Shared>,
    /// The session of the cameras that are analysed as they are recorded.
    live: Arc<Session>,
    /// `None` only while it is being dropped.
    runtime: Option<Runtime>,
}

impl Analytics {
    /// Opens the database in `data`, encrypted if there is a `key`. No work begins until
    /// [`Self::start`].
    pub fn open(
        data: &Path,
        key: Option<Key>,
        scheduler: &SchedulerChannel,
        webhooks: Vec<Webhook>,
    ) -> Result<Self, String> {
        let store = Store::open(&data.join("analytics.sqlite"), key)?;
        // On Linux each thread has its own priority, which the processes that it starts inherit.
        let lower_priority = || {
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        };
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(4096)
            .thread_name("analytics")
            .on_thread_start(lower_priority)
            .enable_all()
            .build();
        let runtime =
            runtime.map_err(|error| format!("cannot start the analytics' threads: {error}"))?;
        let scheduler = scheduler.unshared().with_token(
            scheduler
                .pool()
                .token()
                .acting_for(OnBehalfOf::Analytics, ""),
        );
        let client = Client::with_scheduler(scheduler.clone(), String::new())
            .with_purpose(v1::Purpose::Analysis);
        let shared = Arc::new(Shared {
            store,
            scheduler,
            client,
            actions: Actions::new(webhooks),
            runtime: runtime.handle().clone(),
            problems: Mutex::default(),
            quiet: Mutex::default(),
            retention_time: Mutex::new(WallTime::MIN),
            cameras_changed: Notify::new(),
            sweep_needed: Notify::new(),
        });
        Ok(Self {
            live: Session::new(shared.clone(), true).into(),
            shared,
            runtime: Some(runtime),
        })
    }

    /// The gRPC service, for the node's server.
    pub fn service(&self) -> AnalyticsServer<grpc::Service> {
        AnalyticsServer::new(grpc::Service::new(self.shared.clone(), self.live.clone()))
    }

    /// Starts the analysis, and returns after the first heartbeat. Heartbeats go on until the
    /// handle is dropped.
    pub async fn start(&self, member: Member) -> AbortOnDropHandle<()> {
        let shared = &self.shared;
        let mut heartbeat = heartbeat::Heartbeat::new(self.shared.clone(), member);
        heartbeat.beat().await;
        shared.runtime.spawn(live::run(self.live.clone()));
        shared.runtime.spawn(sweep::run(shared.clone()));
        AbortOnDropHandle::new(tokio::spawn(heartbeat.run()))
    }

    /// Stores the tracks and events that are under way.
    pub async fn stop(&self) {
        let live = self.live.clone();
        if let Err(error) = self
            .shared
            .run_in_background(async move { live.finish().await })
            .await
        {
            tracing::error!("{error}");
        }
    }
}

impl Drop for Analytics {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
