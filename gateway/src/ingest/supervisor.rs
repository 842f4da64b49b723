//! Starts and stops camera tasks to match the scheduler's orders.
//!
//! One task owns the supervisor, and long-polls the scheduler. While the scheduler is away, the
//! running cameras go on. When the gateway leaves, the supervisor tells the scheduler, and waits
//! for other gateways to take the cameras over.

use std::collections::HashMap;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::StreamId;
use stagger_model::admission::NodeLimits;
use stagger_node::join::Member;
use stagger_open_files::Shares;
use stagger_presentation_client::Client;
use stagger_proto::v1;
use stagger_proto::v1::camera_orders::Camera as Order;
use stagger_rpc::call;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::camera::Camera;
use super::directory::Directory;
use super::handover::Handovers;
use super::recordings::Recordings;
use super::threads::ThreadPool;
use crate::live::Broadcasts;

/// How long a gateway that is leaving waits for other gateways to take its cameras.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(20);

/// Runs the cameras that the scheduler assigns to this gateway.
pub struct Supervisor {
    /// A scheduler client with the gateway's own token.
    pub scheduler: SchedulerChannel,
    /// The URL at which other nodes reach this gateway.
    pub url: String,
    /// What the gateway has for cameras and viewers together.
    pub limits: NodeLimits,
    pub broadcasts: Broadcasts,
    pub recordings: Recordings,
    pub handovers: Handovers,
    pub directory: Directory,
    pub threads: ThreadPool,
}

/// The supervisor's handle on one camera's task.
struct CameraTask {
    /// Tells the task of a rename.
    name: watch::Sender<String>,
    url: String,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// The camera tasks, by the id of their stream.
type CameraTasks = HashMap<u64, CameraTask>;

impl Supervisor {
    /// Follows the scheduler's orders until `leaving` is cancelled, and then hands the cameras
    /// over. The tasks of cameras that nobody takes go on until [`Recordings::stop`].
    pub async fn run(self, member: Member, leaving: CancellationToken) {
        let mut cameras = CameraTasks::new();
        leaving
            .run_until_cancelled(self.follow_orders(&member, &mut cameras))
            .await;
        await_handovers(&member, cameras).await;
    }

    /// Polls for orders, and applies each new version. Never returns.
    async fn follow_orders(&self, member: &Member, cameras: &mut CameraTasks) {
        const ACTIVITY: &str = "asking the scheduler for cameras";

        let mut version = 0;
        let mut failures = FailureLog::default();
        loop {
            let viewers = self.broadcasts.count_viewers().into_iter();
            let report = v1::GatewayReport {
                limits: Some(self.limits.into()),
                viewer_memory_bytes: self.broadcasts.viewer_memory(),
                live_viewers: viewers
                    .map(|(stream, count)| (stream.0, count as u32))
                    .collect(),
                ..report(member, version)
            };
            let mut orders = match call!(member.scheduler, await_cameras, report).await {
                Ok(orders) => orders,
                Err(status) => {
                    failures.failed(ACTIVITY, status.message());
                    tokio::time::sleep(HEARTBEAT_INTERVAL / 2).await;
                    continue;
                }
            };
            failures.succeeded(ACTIVITY);
            member.update_auth_config(orders.trust.take());
            if orders.version != version {
                version = orders.version;
                self.directory.update(&orders);
                self.reconcile(orders.cameras, cameras);
            }
        }
    }

    /// Starts each ordered camera that is not running, restarts one whose URL has changed, and
    /// stops those that are no longer ordered.
    fn reconcile(&self, orders: Vec<Order>, cameras: &mut CameraTasks) {
        let mut previous = std::mem::take(cameras);
        for order in orders {
            let stream = order.stream;
            let running = previous
                .remove(&stream)
                .filter(|camera| !camera.task.is_finished());
            let camera = match running {
                Some(camera) if camera.url == order.url || order.is_moving => {
                    camera.name.send_replace(order.name);
                    camera
                }
                None if order.is_moving => continue,
                replaced => self.start_camera(order, replaced),
            };
            cameras.insert(stream, camera);
        }
        for removed in previous.values() {
            removed.stop.cancel();
        }
    }

    /// Spawns a camera's task. It first stops the task that it replaces, and waits for that to end.
    fn start_camera(&self, mut order: Order, replaced: Option<CameraTask>) -> CameraTask {
        // The unfinished recording that the scheduler knows of is the one that is being replaced.
        if replaced.is_some() {
            order.is_orphan = false;
            order.orphaned_at = None;
        }
        let stream = StreamId(order.stream);
        let url = order.url.clone();
        let stop = self.recordings.stop_token();
        let name = watch::Sender::new(order.name.clone());
        let broadcast = self.broadcasts.start(stream);
        let handover = self.handovers.register(stream, stop.clone());
        let camera = Camera::new(order, name.subscribe(), broadcast, handover, stop.clone());

        let thread = self
            .threads
            .pick(|| Client::with_scheduler(self.scheduler.unshared(), self.url.clone()));
        let runtime = thread.runtime.clone();
        let channels = self.scheduler.pool().clone();
        let recordings = self.recordings.clone();
        let record = async move {
            if let Some(replaced) = replaced {
                replaced.stop.cancel();
                let _ = replaced.task.await;
            }
            camera.run(&thread.client, &channels, &recordings).await;
        };
        CameraTask {
            name,
            url,
            stop,
            task: self.recordings.spawn_on(record, &runtime),
        }
    }
}

/// What the gateway tells the scheduler with each poll. `version` is that of the orders that it
/// has.
fn report(member: &Member, version: u64) -> v1::GatewayReport {
    v1::GatewayReport {
        node: Some(member.report()),
        version,
        is_leaving: false,
        max_cameras: Shares::installed().map(|shares| shares.max_cameras()),
        max_open_files: Shares::installed().map_or(0, |shares| shares.limit),
        ..Default::default()
    }
}

/// Tells the scheduler that this gateway is leaving, and waits for the cameras that it then moves.
async fn await_handovers(member: &Member, mut cameras: CameraTasks) {
    let report = v1::GatewayReport {
        is_leaving: true,
        ..report(member, 0)
    };
    let call = call!(member.scheduler, await_cameras, report);
    let Ok(Ok(orders)) = timeout(HEARTBEAT_INTERVAL * 2, call).await else {
        return;
    };
    let moving = orders
        .cameras
        .iter()
        .filter(|order| order.is_moving)
        .filter_map(|order| cameras.remove(&order.stream));
    let _ = timeout(HANDOVER_TIMEOUT, join_all(moving.map(|camera| camera.task))).await;
}
