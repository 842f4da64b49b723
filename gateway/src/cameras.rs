//! Keeps each RTSP camera that the scheduler has given to this gateway recording.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::{GapReason, StreamId};
use stagger_presentation_client::{Client, Error, Frame, RecordOptions, Recorder, Source};
use stagger_proto::node::{HEARTBEAT, Member, Outage};
use stagger_proto::{ask, v1};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::Gateway;
use crate::live::Broadcast;
use crate::rtsp::{CameraError, CameraUrl, Connection};

/// The wait before connecting again doubles from the first of these to the second.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(3));

struct Running {
    url: String,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// Without a scheduler, the cameras that are running go on.
pub async fn follow_orders(gateway: Gateway, member: Member) {
    const WHAT: &str = "asking the scheduler for cameras";
    let client = Client::through(gateway.scheduler.clone(), gateway.url.clone());
    let (mut running, mut version, mut outage) =
        (HashMap::<_, Running>::new(), 0, Outage::default());
    let mut follow = async || loop {
        let report = v1::GatewayReport { node: Some(member.node.clone()), version };
        let orders = match ask!(member.scheduler, await_cameras, report).await {
            Ok(orders) => orders,
            Err(status) => {
                outage.failed(WHAT, status.message());
                tokio::time::sleep(HEARTBEAT / 2).await;
                continue;
            }
        };
        outage.ended(WHAT);
        if std::mem::replace(&mut version, orders.version) == orders.version {
            continue;
        }
        let mut before = std::mem::take(&mut running);
        for order in orders.cameras {
            let current = match before.remove(&order.stream) {
                Some(same) if same.url == order.url && !same.task.is_finished() => same,
                replaced => start(&gateway, &client, &order, replaced),
            };
            running.insert(order.stream, current);
        }
        before.values().for_each(|removed| removed.stop.cancel());
    };
    gateway.stopping.run_until_cancelled(follow()).await;
}

fn start(
    gateway: &Gateway,
    client: &Client,
    order: &v1::camera_orders::Camera,
    replaced: Option<Running>,
) -> Running {
    let stop = gateway.stopping.child_token();
    let stream = StreamId(order.stream);
    let camera = Camera {
        what: format!("camera {}", order.name),
        url: order.url.clone(),
        live: gateway.live.start(stream),
        stop: stop.clone(),
        outage: Outage::default(),
        connection: None,
    };
    let (owner, client) = (gateway.clone(), client.clone());
    let task = gateway.recordings.spawn(async move {
        if let Some(replaced) = replaced {
            replaced.stop.cancel();
            drop(replaced.task.await);
        }
        camera.run(owner, client, stream).await;
    });
    Running { url: order.url.clone(), stop, task }
}

struct Camera {
    what: String,
    url: String,
    live: Broadcast,
    stop: CancellationToken,
    outage: Outage,
    connection: Option<Connection>,
}

impl Camera {
    /// Holds a grant whether or not the camera answers, so that its place is kept.
    async fn run(mut self, gateway: Gateway, client: Client, stream: StreamId) {
        let (stop, mut options) = (self.stop.clone(), RecordOptions::default());
        while let Some(started) =
            stop.run_until_cancelled(client.record(Source::Camera(stream), options.clone())).await
        {
            let failure = match started {
                Err(error) => error,
                Ok(mut recorder) => {
                    self.stay_connected(&mut recorder).await;
                    let Err(error) = gateway.finish(recorder).await else { continue };
                    options.gap = Some(GapReason::DisksFailed);
                    self.live.interrupt(GapReason::DisksFailed);
                    error
                }
            };
            self.outage.failed(&self.what, &failure.to_string());
            stop.run_until_cancelled(tokio::time::sleep(HEARTBEAT)).await;
        }
    }

    /// Returns when told to stop, or when the recording has failed.
    async fn stay_connected(&mut self, recorder: &mut Recorder) {
        let (stop, mut progress) = (self.stop.clone(), recorder.progress());
        let reconnecting = async {
            let mut wait = BACK_OFF.0;
            loop {
                let before = recorder.next_sequence();
                let Ok(error) = self.receive(recorder).await else { return };
                self.connection = None;
                let reason = if error.is_silence() {
                    GapReason::CameraSilent
                } else {
                    GapReason::CameraDisconnected
                };
                recorder.interrupt(reason);
                self.live.interrupt(reason);
                recorder.set_problem(Some(&error.to_string()));
                self.outage.failed(&self.what, &error.to_string());
                wait = if before < recorder.next_sequence() {
                    BACK_OFF.0
                } else {
                    BACK_OFF.1.min(wait * 2)
                };
                tokio::time::sleep(wait).await;
            }
        };
        tokio::select! {
            () = reconnecting => {}
            () = stop.cancelled() => {}
            () = async { while progress.changed().await.is_ok() {} } => {}
        }
        // A recorder that has failed says so when it is finished.
        let held_back = self.connection.take().into_iter().flat_map(|mut open| open.drain());
        held_back.for_each(|frame| drop(recorder.push(frame)));
    }

    /// Records one connection, and returns what ended it.
    async fn receive(&mut self, recorder: &mut Recorder) -> Result<CameraError, Error> {
        let opened = async { Connection::open(&CameraUrl::parse(&self.url)?).await };
        let connection = match opened.await {
            Ok(connection) => self.connection.insert(connection),
            Err(error) => return Ok(error),
        };
        let mut is_first = true;
        loop {
            let frame: Frame = match connection.next_frame().await {
                Ok(frame) => frame,
                Err(error) => return Ok(error),
            };
            if std::mem::take(&mut is_first) {
                recorder.set_problem(None);
                self.outage.ended(&self.what);
            }
            let stamp = recorder.push(frame.clone())?;
            self.live.send(frame, stamp);
        }
    }
}
