//! SfinX's analysis: tracks and events, and searches over them.
//!
//! It is one more user of the client library. All its work, and the ffmpeg that it starts, is on
//! threads of its own with a low priority, so it delays no recording.

mod actions;
mod follower;
mod heartbeat;
mod live;
mod outside;
mod pictures;
mod service;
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
use stagger_proto::v1::analytics_server::AnalyticsServer;
use stagger_proto::v1::{self};
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::token::Behalf;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tracing::Instrument;

use crate::actions::Actions;
use crate::session::Session;
use crate::store::Store;

const NICENESS: i32 = 15;

/// What all its parts share.
struct Shared {
    store: Store,
    /// With the node's token.
    scheduler: SchedulerLink,
    client: Client,
    actions: Actions,
    runtime: Handle,
    /// For status, by what each is about.
    problems: Mutex<BTreeMap<(StreamId, &'static str), String>>,
    quiet: Mutex<BTreeMap<StreamId, Vec<v1::Period>>>,
    /// What the scheduler's retention clock showed at the last heartbeat. Quiet footage is aged by it.
    retention_time: Mutex<WallTime>,
    /// A scene or a name has changed.
    changed: Notify,
    /// There may be something to delete.
    untidy: Notify,
}

impl Shared {
    /// Runs `work` on the analytics' own threads, for as long as it is waited for.
    async fn aside<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> Result<T, Status> {
        AbortOnDropHandle::new(self.runtime.spawn(work.in_current_span()))
            .await
            .map_err(|error| Status::internal(error.to_string()))?
    }

    fn set_problem(&self, stream: StreamId, about: &'static str, problem: Option<String>) {
        let mut problems = lock(&self.problems);
        match problem {
            Some(new) if problems.get(&(stream, about)) != Some(&new) => {
                tracing::warn!("analytics: {new}");
                problems.insert((stream, about), new);
            }
            Some(_) => {}
            None => drop(problems.remove(&(stream, about))),
        }
    }
}

pub struct Analytics {
    shared: Arc<Shared>,
    live: Arc<Session>,
    runtime: Option<Runtime>,
}

impl Analytics {
    /// Opens its database in `data`, encrypted if there is a `key`, and does nothing yet.
    pub fn open(
        data: &Path,
        key: Option<Key>,
        scheduler: &SchedulerLink,
        webhooks: Vec<Webhook>,
    ) -> Result<Self, String> {
        let store = Store::open(&data.join("analytics.sqlite"), key)?;
        // On Linux a priority is a thread's own, and what it starts inherits that.
        let lower =
            || _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(4096)
            .thread_name("analytics")
            .on_thread_start(lower)
            .enable_all()
            .build();
        let runtime =
            runtime.map_err(|error| format!("cannot start the analytics' threads: {error}"))?;
        let scheduler = scheduler
            .unshared()
            .with_token(scheduler.links().token().on_behalf(Behalf::Analytics, ""));
        let (client, (problems, quiet, changed, untidy)) = (
            Client::through(scheduler.clone(), String::new()).with_purpose(v1::Purpose::Analysis),
            Default::default(),
        );
        let shared = Arc::new(Shared {
            store,
            scheduler,
            client,
            actions: Actions::new(webhooks),
            runtime: runtime.handle().clone(),
            problems,
            quiet,
            retention_time: Mutex::new(WallTime::MIN),
            changed,
            untidy,
        });
        Ok(Self {
            live: Session::new(shared.clone(), true).into(),
            shared,
            runtime: Some(runtime),
        })
    }

    pub fn service(&self) -> AnalyticsServer<service::Service> {
        AnalyticsServer::new(service::Service::new(
            self.shared.clone(),
            self.live.clone(),
        ))
    }

    /// Returns once the scheduler has been told of it. It works until it is dropped.
    pub async fn start(&self, member: Member) -> AbortOnDropHandle<()> {
        let (shared, mut heartbeat) = (
            &self.shared,
            heartbeat::Heartbeat::new(self.shared.clone(), member),
        );
        heartbeat.beat().await;
        shared.runtime.spawn(live::run(self.live.clone()));
        shared.runtime.spawn(sweep::run(shared.clone()));
        AbortOnDropHandle::new(tokio::spawn(heartbeat.run()))
    }

    /// Stores the tracks and events that are under way.
    pub async fn stop(&self) {
        let live = self.live.clone();
        if let Err(status) = self.shared.aside(async move { live.finish().await }).await {
            tracing::error!("{}", status.message());
        }
    }
}

impl Drop for Analytics {
    fn drop(&mut self) {
        self.runtime
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}
