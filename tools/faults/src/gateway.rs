//! Gateways: they record the camera that the scheduler assigns to them, and take it over from one
//! that is lost.
//!
//! A real gateway needs real sockets for RTSP. These make the same calls to the scheduler and to the
//! client library, with made-up frames.

use std::cell::RefCell;
use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use stagger_model::{GapReason, Redundancy, StreamId, WallTime};
use stagger_node::join::Member;
use stagger_node::server::ServerContext;
use stagger_presentation_client::{Client, RecordOptions, Source};
use stagger_proto::v1;
use stagger_proto::v1::camera_orders::Camera as Order;
use stagger_rpc::{call, lock, now};
use tokio::time::sleep;
use tonic::body::Body;
use tonic::service::Routes;

use crate::cameras::{self, KEEP, SMALL_FRAME_BYTES, SharedHistory};
use crate::{cluster, env};

const RETRY_DELAY: Duration = Duration::from_millis(500);

/// Adds the camera `name`, once a gateway has joined.
pub async fn add_camera(name: &str, redundancy: Redundancy) -> Result<()> {
    let settings = v1::StreamSettings {
        bytes_per_second: Some(10 * SMALL_FRAME_BYTES),
        keep_seconds: Some(KEEP.as_secs()),
        redundancy: Some(redundancy.into()),
        ..Default::default()
    };
    let request = v1::AddCameraRequest {
        name: name.into(),
        url: format!("rtsp://{name}/"),
        settings: Some(settings),
        wait: false,
        is_offline: false,
    };
    sleep(Duration::from_secs(2)).await;
    call!(cluster::scheduler_client(), add_camera, request).await?;
    Ok(())
}

/// Answers `Probe` for any camera, with an empty message and success.
async fn probe<B>(_: http::Request<B>) -> Result<http::Response<Body>, Infallible> {
    let mut trailers = http::HeaderMap::new();
    trailers.insert("grpc-status", 0.into());
    let empty_message = Full::new(Bytes::from_static(&[0; 5]));
    let body = empty_message.with_trailers(std::future::ready(Some(Ok(trailers))));
    Ok(http::Response::new(Body::new(body)))
}

/// The program of a gateway's machine.
pub async fn gateway(machine: String, root: PathBuf, history: SharedHistory) -> turmoil::Result {
    env::boot(&machine);
    let routes = Routes::default()
        .into_axum_router()
        .route_service("/stagger.v1.Gateway/Probe", tower::service_fn(probe));
    let member = cluster::join(&machine, &root, ServerContext::default(), routes.into()).await?;
    let order = RefCell::new(None);
    tokio::join!(
        follow_orders(&member, &order),
        record(&machine, &order, &history)
    );
    Ok(())
}

/// Keeps `order` as the scheduler last gave it.
async fn follow_orders(member: &Member, order: &RefCell<Option<Order>>) {
    let mut version = 0;
    loop {
        let report = v1::GatewayReport {
            node: Some(member.report()),
            version,
            ..Default::default()
        };
        match call!(member.scheduler, await_cameras, report).await {
            Ok(mut orders) => {
                member.update_auth_config(orders.trust);
                if std::mem::replace(&mut version, orders.version) != version {
                    order.replace(orders.cameras.pop());
                }
            }
            Err(_) => sleep(RETRY_DELAY).await,
        }
    }
}

/// Records the camera whenever it is this gateway's. One that is moving away goes on until its
/// successor deposes it.
async fn record(machine: &str, order: &RefCell<Option<Order>>, history: &SharedHistory) {
    let client = Client::with_scheduler(cluster::scheduler_client(), cluster::url_of(machine));
    while !lock(history).is_closing {
        let Some(own) = order.borrow().clone().filter(|order| !order.is_moving) else {
            sleep(RETRY_DELAY).await;
            continue;
        };
        let is_takeover = own.orphaned_at.is_some_and(|end| WallTime(end) < now());
        let mut options = RecordOptions::default();
        options.gap = if is_takeover {
            Some(GapReason::GatewayLost)
        } else {
            own.is_orphan.then_some(GapReason::RecorderDied)
        };
        match client
            .record(Source::Camera(StreamId(own.stream)), options)
            .await
        {
            Ok(recorder) => {
                let is_withdrawn = || order.borrow().is_none();
                cameras::record(
                    recorder,
                    &own.name,
                    SMALL_FRAME_BYTES,
                    history,
                    is_takeover,
                    is_withdrawn,
                )
                .await;
            }
            Err(_) => sleep(RETRY_DELAY).await,
        }
    }
}
