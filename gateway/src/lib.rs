//! The gateway: speaks to cameras, players, browsers, and programs that know nothing of striping.
//!
//! It is one more user of the presentation client, and knows no more of the disks than that does.

mod api;
mod asked;
mod cameras;
pub mod demo;
pub mod json;
pub mod link;
mod live;
mod pass;
mod proxy;
mod rtsp_server;
mod sink;
mod web;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use stagger_model::types::access::Right;
use stagger_node::join::Member;
use stagger_node::keyring::Keyring;
use stagger_node::metrics::Sheet;
use stagger_presentation_client::{Budget, Client, Error, Recorder};
use stagger_proto::MAX_MESSAGE_BYTES;
use stagger_proto::v1::gateway_server::GatewayServer;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::tls::Acceptor;
use stagger_rpc::token::Behalf;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cameras::{Batons, Threads};
use crate::live::Broadcasts;
use crate::proxy::Proxy;

/// Its service can listen before it has joined a cluster. It records cameras once it is started.
#[derive(Clone)]
pub struct Gateway {
    scheduler: SchedulerLink,
    keyring: Keyring,
    invitation: web::Invitation,
    /// Where others reach it.
    url: String,
    /// Of the memory that it holds for viewers.
    budget: Budget,
    live: Broadcasts,
    batons: Batons,
    threads: Threads,
    device_managers: watch::Sender<Vec<String>>,
    /// Of the cameras that it records, by name.
    camera_urls: watch::Sender<HashMap<String, String>>,
    /// Its cameras are being handed to other gateways, after which it is `stopping`.
    leaving: CancellationToken,
    stopping: CancellationToken,
    following: TaskTracker,
    /// Each has frames to store before the gateway may stop.
    recordings: TaskTracker,
    /// Set when footage could not be stored while stopping.
    lost: Arc<AtomicBool>,
}

impl Gateway {
    pub fn new(
        scheduler: SchedulerLink,
        keyring: Keyring,
        url: String,
        viewer_memory: u64,
    ) -> Self {
        let budget = Budget::new(viewer_memory);
        let (batons, device_managers, leaving, stopping, following, recordings, lost) =
            Default::default();
        Self {
            scheduler,
            keyring,
            invitation: Default::default(),
            url,
            live: Broadcasts::new(budget.clone()),
            budget,
            batons,
            threads: Threads::default(),
            device_managers,
            camera_urls: Default::default(),
            leaving,
            stopping,
            following,
            recordings,
            lost,
        }
    }

    pub fn service(&self) -> GatewayServer<api::Service> {
        GatewayServer::new(api::Service::new(self.clone()))
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The console and the HTTP routes. `rtsp_port` is where [`Self::serve_rtsp`] listens.
    pub fn pages(&self, rtsp_port: Option<u16>) -> axum::Router {
        web::router(self.clone(), rtsp_port)
    }

    /// Plays to RTSP clients until it is dropped.
    pub fn serve_rtsp(
        &self,
        listener: tokio::net::TcpListener,
        acceptor: Acceptor,
    ) -> impl Future<Output = ()> + use<> {
        rtsp_server::serve(self.clone(), listener, acceptor)
    }

    /// A link that signs in to the console once, within the next hour, if this gateway's token can make others.
    pub fn invite(&self) -> Option<String> {
        self.keyring
            .admit(
                self.scheduler.links().token().clone(),
                Right::Administer,
                true,
            )
            .ok()?;
        Some(format!(
            "{}/#invitation={}",
            self.url,
            self.invitation.renew()
        ))
    }

    pub fn meter(&self, sheet: &mut Sheet) {
        sheet.gauge(
            "gateway_recordings",
            "The cameras and feeds that this gateway has",
            self.recordings.len() as f64,
        );
        sheet.gauge(
            "gateway_viewer_memory_bytes",
            "The memory that this gateway has reserved for viewers",
            self.budget.used() as f64,
        );
        sheet.gauge(
            "gateway_viewer_memory_limit_bytes",
            "The most that it may reserve for them",
            self.budget.limit() as f64,
        );
    }

    /// With this gateway's own token, for what it does for a caller whose token would not do.
    fn on_behalf(&self, other: Behalf, request: &str) -> SchedulerLink {
        self.scheduler
            .with_token(self.scheduler.links().token().on_behalf(other, request))
    }

    /// For a caller's token. It plays live from this gateway's memory.
    fn client(&self, scheduler: SchedulerLink) -> Client {
        Client::through(scheduler, self.url.clone())
            .with_memory(self.live.clone())
            .with_budget(self.budget.clone())
    }

    /// Lets commands use this gateway's URL in place of the scheduler's.
    /// With `relays`, they come to [`Self::disk_relay`] for their footage too.
    pub fn scheduler_proxy(&self, relays: bool) -> Proxy<proxy::Scheduler> {
        Proxy(proxy::Scheduler {
            link: self.scheduler.clone(),
            relays,
        })
    }

    pub fn analytics_proxy(&self) -> Proxy<proxy::Analytics> {
        Proxy(proxy::Analytics(self.scheduler.clone()))
    }

    pub fn disk_relay(&self) -> Proxy<proxy::DeviceManagers> {
        Proxy(proxy::DeviceManagers {
            links: self.scheduler.links().clone(),
            urls: self.device_managers.subscribe(),
            budget: self.budget.clone(),
        })
    }

    /// Records the cameras that the scheduler gives it, from now on.
    pub fn start(&self, member: Member) {
        self.following
            .spawn(cameras::follow_orders(self.clone(), member));
    }

    /// Hands its cameras over if it can, ends every recording, and returns whether all that they had received is stored.
    pub async fn stop(&self) -> bool {
        self.leaving.cancel();
        self.following.close();
        self.following.wait().await;
        self.stopping.cancel();
        self.recordings.close();
        self.recordings.wait().await;
        !self.lost.load(Ordering::Relaxed)
    }

    async fn finish(&self, recorder: Recorder) -> Result<(), Error> {
        let finished = recorder.finish().await.map(drop);
        self.lost.fetch_or(
            finished.is_err() && self.stopping.is_cancelled(),
            Ordering::Relaxed,
        );
        finished
    }
}
