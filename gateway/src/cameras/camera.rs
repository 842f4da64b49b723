//! Keeps one camera recording, connecting again whenever it must.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_camera::rtsp::{CameraError, CameraUrl, Connection};
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{Client, Error, Frame, RecordOptions, Recorder, Source};
use stagger_proto::v1;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::now;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::handover::{self, Baton};
use crate::Gateway;
use crate::live::Broadcast;

/// The wait before connecting again doubles from the first of these to the second.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(3));

pub struct Camera {
    /// It may be renamed while it records.
    name: watch::Receiver<String>,
    order: v1::camera_orders::Camera,
    live: Broadcast,
    stop: CancellationToken,
    baton: Baton,
    outage: Outage,
    connection: Option<Connection>,
    /// Of a connection that goes on from another gateway's: the frames that came while that was
    /// finishing, and the nanoseconds that make its timestamps follow on.
    early: VecDeque<Frame>,
    shift: i64,
}

impl Camera {
    pub fn new(
        gateway: &Gateway,
        order: v1::camera_orders::Camera,
        name: watch::Receiver<String>,
        stop: CancellationToken,
    ) -> Self {
        let stream = StreamId(order.stream);
        Self {
            name,
            order,
            live: gateway.live.start(stream),
            baton: gateway.batons.give(stream, stop.clone()),
            stop,
            outage: Outage::default(),
            connection: None,
            early: VecDeque::new(),
            shift: 0,
        }
    }

    /// Holds a grant whether or not the camera answers, so that its place is kept.
    pub async fn run(mut self, gateway: Gateway, client: Client) {
        let (stop, source) = (
            self.stop.clone(),
            Source::Camera(StreamId(self.order.stream)),
        );
        let Some(mut options) = stop.run_until_cancelled(self.begin(&gateway)).await else {
            return;
        };
        while let Some(started) = stop
            .run_until_cancelled(client.record(source.clone(), options.clone()))
            .await
        {
            let failure = match started {
                Err(error) => error,
                Ok(mut recorder) => {
                    self.stay_connected(&mut recorder).await;
                    let session = recorder.session();
                    let Err(error) = gateway.finish(recorder).await else {
                        return self.baton.pass(session);
                    };
                    options.gap = Some(GapReason::DisksFailed);
                    self.live.interrupt(GapReason::DisksFailed);
                    error
                }
            };
            options.session = None;
            self.disconnect();
            self.outage.failed(&what(&self.name), &failure.to_string());
            stop.run_until_cancelled(tokio::time::sleep(HEARTBEAT))
                .await;
        }
    }

    /// Takes over from whichever gateway had the camera, and says how its footage follows on.
    async fn begin(&mut self, gateway: &Gateway) -> RecordOptions {
        let mut options = RecordOptions::default();
        options.is_staggered = true;
        options.gap = match self.order.orphaned_at.map(WallTime) {
            _ if !self.order.predecessor.is_empty() => Some(GapReason::HandedOver),
            // With clocks that disagree, footage of the same time need not be the same footage.
            Some(end) if end < now() => Some(GapReason::GatewayLost),
            _ => self.order.is_orphan.then_some(GapReason::RecorderDied),
        };
        if !self.order.predecessor.is_empty()
            && let Ok(taken) = handover::take_over(gateway.scheduler.links(), &self.order)
                .await
                .inspect_err(|why| {
                    tracing::warn!(
                        "{}: handing it over leaves a gap, as {why}",
                        what(&self.name)
                    )
                })
        {
            (self.connection, self.early, self.shift) =
                (Some(taken.connection), taken.frames, taken.shift);
            options.session = Some(taken.session);
        }
        options
    }

    fn disconnect(&mut self) {
        (self.connection, self.early, self.shift) = (None, VecDeque::new(), 0);
    }

    /// Returns when told to stop, or when the recording has failed.
    async fn stay_connected(&mut self, recorder: &mut Recorder) {
        let (stop, mut progress) = (self.stop.clone(), recorder.progress());
        let reconnecting = async {
            let mut wait = BACK_OFF.0;
            loop {
                let before = recorder.next_sequence();
                let Ok(Some(error)) = self.receive(recorder).await else {
                    return;
                };
                self.disconnect();
                let reason = if error.is_silence() {
                    GapReason::CameraSilent
                } else {
                    GapReason::CameraDisconnected
                };
                recorder.interrupt(reason);
                self.live.interrupt(reason);
                recorder.set_problem(Some(&error.to_string()));
                self.outage.failed(&what(&self.name), &error.to_string());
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
        let held_back = self
            .connection
            .take()
            .into_iter()
            .flat_map(|mut open| open.drain());
        held_back.for_each(|frame| drop(recorder.push(shifted(frame, self.shift))));
    }

    /// Records one connection, and returns what ended it, unless that was handing the camera over.
    async fn receive(&mut self, recorder: &mut Recorder) -> Result<Option<CameraError>, Error> {
        let opened = match self.connection.take() {
            Some(connection) => Ok(connection),
            None => async { Connection::open(&CameraUrl::parse(&self.order.url)?).await }.await,
        };
        let connection = match opened {
            Ok(connection) => self.connection.insert(connection),
            Err(error) => return Ok(Some(error)),
        };
        let mut is_first = true;
        loop {
            let frame = match self.early.pop_front() {
                Some(frame) => Ok(frame),
                None => connection.next_frame().await,
            };
            let frame = match frame {
                Ok(frame) => shifted(frame, self.shift),
                Err(error) => return Ok(Some(error)),
            };
            if self.baton.stops_at(&frame) {
                self.disconnect();
                return Ok(None);
            }
            if std::mem::take(&mut is_first) {
                recorder.set_problem(None);
                self.outage.ended(&what(&self.name));
            }
            if connection.take_loss() && recorder.note_loss() {
                tracing::warn!(
                    "{}: packets were lost or damaged; check the network, or lower its bit rate",
                    what(&self.name)
                );
            }
            let stamp = recorder.push(frame.clone())?;
            self.live.send(frame, stamp);
            connection.allow_delay(!self.live.is_watched());
        }
    }
}

fn what(name: &watch::Receiver<String>) -> String {
    format!("camera {}", *name.borrow())
}

fn shifted(frame: Frame, nanos: i64) -> Frame {
    let ticks = frame.track.ticks(nanos);
    Frame {
        dts: frame.dts.saturating_add(ticks),
        pts: frame.pts.saturating_add(ticks),
        ..frame
    }
}
