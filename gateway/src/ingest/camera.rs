//! Keeps one camera recording, and reconnects whenever it must.
//!
//! Each camera is one task, which the supervisor starts and stops. If the camera's connection
//! fails, the recording gets a gap and stays open, and the task reconnects with backoff. If the
//! recording itself fails, the task asks the scheduler for another.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_camera::rtsp::{Connection, Habits};
use stagger_camera::{CameraError, CameraUrl};
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{
    Client, Error as ClientError, Frame, RecordOptions, Recorder, Source,
};
use stagger_proto::v1::camera_orders::Camera as Order;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::now;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::handover::{self, HandoverHandle};
use super::recordings::Recordings;
use crate::live::Broadcast;

/// Delay before reconnecting to a camera that was sending frames. It doubles with each failure.
const MIN_RECONNECT_DELAY: Duration = Duration::from_millis(250);
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(3);

/// The state of one camera's task.
pub struct Camera {
    /// The stream's name, which may change while it records.
    name: watch::Receiver<String>,
    order: Order,
    broadcast: Broadcast,
    stop: CancellationToken,
    handover: HandoverHandle,
    failures: FailureLog,
    habits: Habits,
    connection: Option<Connection>,
    /// After a handover, the frames that arrived while the previous gateway was finishing.
    buffered: VecDeque<Frame>,
    /// After a handover, the nanoseconds to add to this connection's timestamps so that they
    /// continue those of the previous gateway.
    shift_nanos: i64,
}

impl Camera {
    pub fn new(
        order: Order,
        name: watch::Receiver<String>,
        broadcast: Broadcast,
        handover: HandoverHandle,
        stop: CancellationToken,
    ) -> Self {
        Self {
            name,
            order,
            broadcast,
            stop,
            handover,
            failures: FailureLog::default(),
            habits: Habits::default(),
            connection: None,
            buffered: VecDeque::new(),
            shift_nanos: 0,
        }
    }

    /// Records until the camera is stopped or handed over. The recording holds its grant even while
    /// the camera does not answer, so that no other stream takes its capacity.
    pub async fn run(mut self, client: &Client, channels: &ChannelPool, recordings: &Recordings) {
        let stop = self.stop.clone();
        let source = Source::Camera(StreamId(self.order.stream));
        let Some(mut options) = stop.run_until_cancelled(self.take_over(channels)).await else {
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
                    let Err(error) = recordings.finish(recorder).await else {
                        return self.handover.complete(session);
                    };
                    options.gap = Some(GapReason::DisksFailed);
                    self.broadcast.interrupt(GapReason::DisksFailed);
                    error
                }
            };
            options.session = None;
            self.disconnect();
            self.failures
                .failed(&log_name(&self.name), &failure.to_string());
            stop.run_until_cancelled(tokio::time::sleep(HEARTBEAT_INTERVAL))
                .await;
        }
    }

    /// Takes the camera over from the gateway that has it, if any. The returned options say how the
    /// new footage follows the old.
    async fn take_over(&mut self, channels: &ChannelPool) -> RecordOptions {
        let has_predecessor = !self.order.predecessor.is_empty();
        let mut options = RecordOptions::default();
        options.is_staggered = true;
        options.gap = match self.order.orphaned_at.map(WallTime) {
            _ if has_predecessor => Some(GapReason::HandedOver),
            // With clocks that disagree, footage of the same time need not be the same footage.
            Some(end) if end < now() => Some(GapReason::GatewayLost),
            _ => self.order.is_orphan.then_some(GapReason::RecorderDied),
        };
        if has_predecessor {
            match handover::take_over(channels, &self.order).await {
                Ok(takeover) => {
                    self.connection = Some(takeover.connection);
                    self.buffered = takeover.frames;
                    self.shift_nanos = takeover.shift_nanos;
                    options.session = Some(takeover.session);
                }
                Err(why) => tracing::warn!(
                    "{}: handing it over leaves a gap, as {why}",
                    log_name(&self.name)
                ),
            }
        }
        options
    }

    fn disconnect(&mut self) {
        self.connection = None;
        self.buffered = VecDeque::new();
        self.shift_nanos = 0;
    }

    /// Feeds `recorder`, reconnecting as needed, until the camera is stopped or handed over, or the
    /// recording fails.
    async fn stay_connected(&mut self, recorder: &mut Recorder) {
        let stop = self.stop.clone();
        let mut progress = recorder.progress();
        let reconnecting = async {
            let mut delay = MIN_RECONNECT_DELAY;
            loop {
                let first_sequence = recorder.next_sequence();
                let Ok(Some(error)) = self.receive(recorder).await else {
                    return;
                };
                if let Some(connection) = self.connection.take() {
                    connection.close(&mut self.habits);
                }
                self.disconnect();
                let reason = if error.is_stalled() {
                    GapReason::CameraSilent
                } else {
                    GapReason::CameraDisconnected
                };
                recorder.interrupt(reason);
                self.broadcast.interrupt(reason);
                recorder.set_problem(Some(&error.to_string()));
                self.failures
                    .failed(&log_name(&self.name), &error.to_string());
                delay = if first_sequence < recorder.next_sequence() {
                    MIN_RECONNECT_DELAY
                } else {
                    MAX_RECONNECT_DELAY.min(delay * 2)
                };
                tokio::time::sleep(delay.max(self.habits.delay_after(&error))).await;
            }
        };
        tokio::select! {
            () = reconnecting => {}
            () = stop.cancelled() => {}
            // The progress channel closes when the recording fails.
            () = async { while progress.changed().await.is_ok() {} } => {}
        }
        if let Some(mut connection) = self.connection.take() {
            for frame in connection.drain() {
                // A recorder that has failed reports that when it is finished.
                let _ = recorder.push(shifted(frame, self.shift_nanos));
            }
        }
    }

    /// Records the frames of one connection. Returns the error that ended the connection, or `None`
    /// if the camera was handed over. Fails if the recording does.
    async fn receive(
        &mut self,
        recorder: &mut Recorder,
    ) -> Result<Option<CameraError>, ClientError> {
        let opened = match self.connection.take() {
            Some(connection) => Ok(connection),
            None => {
                async {
                    Connection::open_with(&CameraUrl::parse(&self.order.url)?, &mut self.habits)
                        .await
                }
                .await
            }
        };
        let connection = match opened {
            Ok(connection) => self.connection.insert(connection),
            Err(error) => return Ok(Some(error)),
        };
        let mut is_first = true;
        loop {
            let frame = match self.buffered.pop_front() {
                Some(frame) => Ok(frame),
                None => connection.next_frame().await,
            };
            let frame = match frame {
                Ok(frame) => shifted(frame, self.shift_nanos),
                Err(error) => return Ok(Some(error)),
            };
            if self.handover.should_stop_at(&frame) {
                self.disconnect();
                return Ok(None);
            }
            if std::mem::take(&mut is_first) {
                recorder.set_problem(None);
                self.failures.succeeded(&log_name(&self.name));
            }
            if connection.take_loss() && recorder.note_loss() {
                tracing::warn!(
                    "{}: packets were lost or damaged; check the network, or lower its bit rate",
                    log_name(&self.name)
                );
            }
            let stamp = recorder.push(frame.clone())?;
            self.broadcast.send(frame, stamp);
            // Reading in batches saves CPU, and only live viewers would notice the delay.
            connection.allow_delay(!self.broadcast.is_watched());
        }
    }
}

/// How log messages refer to the camera.
fn log_name(name: &watch::Receiver<String>) -> String {
    format!("camera {}", *name.borrow())
}

/// Adds `nanos` to the timestamps of `frame`.
fn shifted(frame: Frame, nanos: i64) -> Frame {
    let ticks = frame.track.ticks(nanos);
    Frame {
        dts: frame.dts.saturating_add(ticks),
        pts: frame.pts.saturating_add(ticks),
        ..frame
    }
}
