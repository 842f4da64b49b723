//! Records the RTSP cameras that the scheduler has given to this gateway.

mod camera;
mod handover;
mod threads;

use std::collections::HashMap;
use std::time::Duration;

use futures::future::join_all;
use stagger_node::join::Member;
use stagger_open_files::Shares;
use stagger_presentation_client::Client;
use stagger_proto::v1;
use stagger_rpc::ask;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::camera::Camera;
pub use self::handover::Batons;
pub use self::threads::Threads;
use crate::Gateway;

/// How long a gateway that is stopping waits for others to take its cameras.
const HANDING_OVER: Duration = Duration::from_secs(20);
/// It then stays so long, or the answer that tells the others where to go on might never be sent.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

struct Running {
    name: watch::Sender<String>,
    url: String,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// Without a scheduler, the cameras that are running go on.
pub async fn follow_orders(gateway: Gateway, member: Member) {
    const WHAT: &str = "asking the scheduler for cameras";

    let (mut running, mut version, mut outage) =
        (HashMap::<_, Running>::new(), 0, Outage::default());
    let report = |version, is_leaving| v1::GatewayReport {
        node: Some(member.report()),
        version,
        is_leaving,
        max_cameras: Shares::installed().map(|shares| shares.max_cameras()),
        max_open_files: Shares::installed().map_or(0, |shares| shares.limit),
    };
    let mut follow = async || loop {
        let orders = match ask!(member.scheduler, await_cameras, report(version, false)).await {
            Ok(orders) => orders,
            Err(status) => {
                outage.failed(WHAT, status.message());
                tokio::time::sleep(HEARTBEAT / 2).await;
                continue;
            }
        };
        outage.ended(WHAT);
        member.learn(orders.trust);
        if std::mem::replace(&mut version, orders.version) == orders.version {
            continue;
        }
        gateway.device_managers.send_replace(orders.device_managers);
        gateway.camera_urls.send_replace(
            orders
                .cameras
                .iter()
                .map(|order| (order.name.clone(), order.url.clone()))
                .collect(),
        );
        let mut before = std::mem::take(&mut running);
        for order in orders.cameras {
            let (stream, current) = (order.stream, before.remove(&order.stream));
            let current = match current.filter(|current| !current.task.is_finished()) {
                Some(same) if same.url == order.url || order.is_moving => {
                    same.name.send_replace(order.name);
                    same
                }
                None if order.is_moving => continue,
                replaced => start(&gateway, order, replaced),
            };
            running.insert(stream, current);
        }
        before.values().for_each(|removed| removed.stop.cancel());
    };
    gateway.leaving.run_until_cancelled(follow()).await;

    let leaving = timeout(
        HEARTBEAT * 2,
        ask!(member.scheduler, await_cameras, report(0, true)),
    )
    .await;
    let orders = leaving
        .into_iter()
        .flatten()
        .flat_map(|orders| orders.cameras);
    let moving = orders
        .filter(|order| order.is_moving)
        .filter_map(|order| running.remove(&order.stream));
    let handed = timeout(HANDING_OVER, join_all(moving.map(|camera| camera.task))).await;
    if handed.is_ok_and(|cameras| !cameras.is_empty()) {
        tokio::time::sleep(LAST_ANSWERS).await;
    }
}

fn start(
    gateway: &Gateway,
    mut order: v1::camera_orders::Camera,
    replaced: Option<Running>,
) -> Running {
    if replaced.is_some() {
        (order.is_orphan, order.orphaned_at) = (false, None);
    }
    let (url, stop) = (order.url.clone(), gateway.stopping.child_token());
    let name = watch::Sender::new(order.name.clone());
    let camera = Camera::new(gateway, order, name.subscribe(), stop.clone());
    let thread = gateway
        .threads
        .pick(|| Client::through(gateway.scheduler.unshared(), gateway.url.clone()));
    let (owner, runtime) = (gateway.clone(), thread.runtime.clone());
    let record = async move {
        if let Some(replaced) = replaced {
            replaced.stop.cancel();
            drop(replaced.task.await);
        }
        camera.run(owner, thread.client.clone()).await;
    };
    Running {
        name,
        url,
        stop,
        task: gateway.recordings.spawn_on(record, &runtime),
    }
}
