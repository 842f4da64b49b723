//! The gateway: speaks to cameras, players, browsers, and programs that know nothing of striping.
//!
//! It is one more user of the presentation client, and knows no more of the disks than that does.
//! Each module imports only from those above it in this list:
//!
//! - `error`: the one error type.
//! - `auth`: checks tokens and share links.
//! - `params`: parses what a URL asks for.
//! - `live`: carries frames from recordings to live viewers.
//! - [`api`]: the JSON types.
//! - `ingest` records cameras and feeds, and `packaging` makes MP4 and HLS.
//! - `http`, `rtsp` and `grpc`: the front ends.
//!
//! This file only wires them together.

pub mod api;
mod auth;
mod error;
mod grpc;
mod http;
mod ingest;
mod live;
mod packaging;
mod params;
mod rtsp;

use stagger_model::admission::NodeLimits;
use stagger_node::join::Member;
use stagger_node::keyring::Keyring;
use stagger_node::metrics::MetricsRegistry;
use stagger_presentation_client::Budget;
use stagger_proto::MAX_MESSAGE_BYTES;
use stagger_proto::v1::gateway_server::GatewayServer;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::tls::Acceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::auth::Authenticator;
use crate::grpc::proxy::{self, Proxy};
use crate::grpc::{Drained, OpenCalls};
use crate::http::Invitation;
pub use crate::ingest::demo;
use crate::ingest::{Directory, Handovers, Recordings, Supervisor, ThreadPool};
use crate::live::{Broadcasts, ClientFactory};

/// A gateway. Its services can listen before the node has joined a cluster, and it records cameras
/// from [`Self::start`] until [`Self::stop`]. Clones share all state.
#[derive(Clone)]
pub struct Gateway {
    /// A scheduler client with the gateway's own token.
    scheduler: SchedulerChannel,
    /// The URL at which other nodes reach this gateway.
    url: String,
    authenticator: Authenticator,
    invitation: Invitation,
    broadcasts: Broadcasts,
    clients: ClientFactory,
    recordings: Recordings,
    handovers: Handovers,
    directory: Directory,
    camera_threads: ThreadPool,
    open_calls: OpenCalls,
    /// Cancelled to make the supervisor hand the cameras to other gateways, and end.
    leaving: CancellationToken,
    supervisor_task: TaskTracker,
}

impl Gateway {
    /// `url` is where other nodes reach the gateway. `viewer_memory` limits the bytes that it holds
    /// for viewers.
    pub fn new(
        scheduler: SchedulerChannel,
        keyring: Keyring,
        url: String,
        viewer_memory: u64,
    ) -> Self {
        let broadcasts = Broadcasts::new(Budget::new(viewer_memory));
        Self {
            authenticator: Authenticator::new(scheduler.clone(), keyring),
            invitation: Invitation::default(),
            clients: ClientFactory::new(url.clone(), broadcasts.clone()),
            recordings: Recordings::default(),
            handovers: Handovers::default(),
            directory: Directory::default(),
            camera_threads: ThreadPool::default(),
            open_calls: OpenCalls::default(),
            leaving: CancellationToken::new(),
            supervisor_task: TaskTracker::new(),
            scheduler,
            url,
            broadcasts,
        }
    }

    /// The `Gateway` gRPC service.
    pub fn service(&self) -> Drained<GatewayServer<grpc::Service>> {
        let feeds = grpc::Feeds::new(
            self.url.clone(),
            self.authenticator.clone(),
            self.broadcasts.clone(),
            self.recordings.clone(),
        );
        let service = grpc::Service::new(
            self.authenticator.clone(),
            self.clients.clone(),
            feeds,
            self.handovers.clone(),
            self.directory.clone(),
        );
        self.open_calls
            .track(GatewayServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// The console and the HTTP routes. `rtsp_port` is where [`Self::serve_rtsp`] listens.
    pub fn http_router(&self, rtsp_port: Option<u16>) -> axum::Router {
        crate::http::router(crate::http::Config {
            scheduler: self.scheduler.clone(),
            authenticator: self.authenticator.clone(),
            clients: self.clients.clone(),
            invitation: self.invitation.clone(),
            url: self.url.clone(),
            rtsp_port,
        })
    }

    /// Serves RTSP clients until the future is dropped.
    pub fn serve_rtsp(
        &self,
        listener: tokio::net::TcpListener,
        acceptor: Acceptor,
    ) -> impl Future<Output = ()> + use<> {
        let server = rtsp::Server {
            authenticator: self.authenticator.clone(),
            clients: self.clients.clone(),
            acceptor,
            stopping: self.recordings.stop_token(),
        };
        server.run(listener)
    }

    /// A link that signs in to the console once, within the next hour. `None` if the gateway's own
    /// token may not create tokens.
    pub fn invite(&self) -> Option<String> {
        let link = || format!("{}/#invitation={}", self.url, self.invitation.renew());
        self.authenticator.can_make_tokens().then(link)
    }

    /// Adds the gateway's gauges to a page of metrics.
    pub fn add_metrics(&self, metrics: &mut MetricsRegistry) {
        let budget = self.clients.budget();
        metrics.gauge(
            "gateway_recordings",
            "The cameras and feeds that this gateway has",
            self.recordings.count() as f64,
        );
        metrics.gauge(
            "gateway_viewer_memory_bytes",
            "The memory that this gateway has reserved for viewers",
            budget.used() as f64,
        );
        metrics.gauge(
            "gateway_viewer_memory_limit_bytes",
            "The most that it may reserve for them",
            budget.limit() as f64,
        );
    }

    /// A service that lets commands use this gateway's URL in place of the scheduler's. With
    /// `relays`, it tells them to fetch their footage through [`Self::disk_relay`] too.
    pub fn scheduler_proxy(&self, relays: bool) -> Proxy<proxy::Scheduler> {
        Proxy(proxy::Scheduler {
            scheduler: self.scheduler.clone(),
            relays,
        })
    }

    /// A service that forwards calls to whichever node runs the analytics.
    pub fn analytics_proxy(&self) -> Proxy<proxy::Analytics> {
        Proxy(proxy::Analytics {
            scheduler: self.scheduler.clone(),
        })
    }

    /// A service that forwards calls to device managers, for clients that cannot reach them.
    pub fn disk_relay(&self) -> Proxy<proxy::DeviceManagers> {
        Proxy(proxy::DeviceManagers {
            channels: self.scheduler.pool().clone(),
            directory: self.directory.clone(),
            budget: self.clients.budget().clone(),
        })
    }

    /// Starts recording the cameras that the scheduler assigns to this gateway. `limits` are what it
    /// has for them and its viewers together.
    pub fn start(&self, member: Member, limits: NodeLimits) {
        let supervisor = Supervisor {
            limits,
            scheduler: self.scheduler.clone(),
            url: self.url.clone(),
            broadcasts: self.broadcasts.clone(),
            recordings: self.recordings.clone(),
            handovers: self.handovers.clone(),
            directory: self.directory.clone(),
            threads: self.camera_threads.clone(),
        };
        self.supervisor_task
            .spawn(supervisor.run(member, self.leaving.clone()));
    }

    /// Hands the cameras to other gateways if it can, ends every recording, and lets the last
    /// replies go out. Returns whether all the footage that had been received is stored.
    pub async fn stop(&self) -> bool {
        self.leaving.cancel();
        self.supervisor_task.close();
        self.supervisor_task.wait().await;
        let is_all_stored = self.recordings.stop().await;
        self.open_calls.drain().await;
        is_all_stored
    }
}
