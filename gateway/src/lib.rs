//! The gateway: speaks to cameras and to programs that know nothing of striping.
//!
//! It is one more user of the presentation client, and knows no more of the disks than that does.

mod api;
mod cameras;
pub mod demo;
mod live;
pub mod onvif;
mod proxy;
pub mod rtsp;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use stagger_presentation_client::{Error, Recorder};
use stagger_proto::MAX_MESSAGE_BYTES;
use stagger_proto::link::SchedulerLink;
use stagger_proto::node::Member;
use stagger_proto::v1::gateway_server::GatewayServer;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cameras::Batons;
use crate::live::Broadcasts;
pub use crate::proxy::{DiskRelay, SchedulerProxy};

/// Its service can listen before it has joined a cluster. It records cameras once it is started.
#[derive(Clone, Debug)]
pub struct Gateway {
    scheduler: SchedulerLink,
    /// Where others reach it.
    url: String,
    live: Broadcasts,
    batons: Batons,
    device_managers: watch::Sender<Vec<String>>,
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
    pub fn new(scheduler: SchedulerLink, url: String) -> Self {
        let (live, batons, device_managers, leaving, stopping, following, recordings, lost) =
            Default::default();
        Self {
            scheduler,
            url,
            live,
            batons,
            device_managers,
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

    /// Lets commands use this gateway's URL in place of the scheduler's.
    /// With `relays`, they come to [`Self::disk_relay`] for their footage too.
    pub fn scheduler_proxy(&self, relays: bool) -> SchedulerProxy {
        SchedulerProxy { scheduler: self.scheduler.clone(), relays }
    }

    pub fn disk_relay(&self) -> DiskRelay {
        DiskRelay {
            links: self.scheduler.links().clone(),
            device_managers: self.device_managers.subscribe(),
        }
    }

    /// Records the cameras that the scheduler gives it, from now on.
    pub fn start(&self, member: Member) {
        self.following.spawn(cameras::follow_orders(self.clone(), member));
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
        self.lost.fetch_or(finished.is_err() && self.stopping.is_cancelled(), Ordering::Relaxed);
        finished
    }
}
