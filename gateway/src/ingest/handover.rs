//! Moves a camera from one running gateway to another, with no frame lost or repeated.
//!
//! Both gateways receive the camera for a moment. The old one stores everything before the next key
//! frame, and identifies that frame by its checksum. The new one finds the frame among its own, and
//! continues the same session from there. If any step fails, the camera still moves, with a gap.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_camera::rtsp::Connection;
use stagger_camera::{CameraError, CameraUrl};
use stagger_model::{SessionId, StreamId};
use stagger_presentation_client::Frame;
use stagger_proto::v1;
use stagger_rpc::channel::{ChannelPool, root_cause};
use stagger_rpc::lock;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::error::Error;

/// How long each gateway waits for a key frame before it accepts a short gap.
const KEY_FRAME_TIMEOUT: Duration = Duration::from_secs(8);
/// How much later than the old gateway the new one may receive the same frame.
const MAX_ARRIVAL_LAG: Duration = Duration::from_secs(1);
/// Maximum number of frames that the new gateway buffers while it waits for the old one's reply.
const MAX_BUFFERED_FRAMES: usize = 4096;

/// The checksum that identifies a video key frame; `None` for any other frame. It covers only the
/// frame's end, because parameter sets may be put before the first key frame of a connection.
fn key_checksum(frame: &Frame) -> Option<u32> {
    let tail = &frame.data[frame.data.len().saturating_sub(256)..];
    (frame.key && frame.is_video()).then(|| crc_fast::crc32_iscsi(tail))
}

/// The gRPC service's side of one camera's [`HandoverHandle`].
#[derive(Clone, Debug)]
struct Registration {
    requested: CancellationToken,
    stop: CancellationToken,
    completed: watch::Receiver<Option<v1::HandOverReply>>,
}

/// The cameras that this gateway could hand over. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Handovers(Arc<Mutex<HashMap<StreamId, Registration>>>);

/// The camera task's side of a handover.
#[derive(Debug)]
pub struct HandoverHandle {
    /// Cancelled when another gateway asks for the camera.
    requested: CancellationToken,
    /// Stops the camera's task.
    stop: CancellationToken,
    /// The reply so far, which identifies the key frame once that has arrived.
    reply: v1::HandOverReply,
    /// Publishes the reply once all earlier frames are stored.
    completed: watch::Sender<Option<v1::HandOverReply>>,
}

impl Handovers {
    /// Makes the camera of `stream` available for handover until the returned handle is dropped.
    pub(super) fn register(&self, stream: StreamId, stop: CancellationToken) -> HandoverHandle {
        let requested = CancellationToken::new();
        let (sender, completed) = watch::channel(None);
        let mut cameras = lock(&self.0);
        cameras.retain(|_, camera| camera.completed.has_changed().is_ok());
        cameras.insert(
            stream,
            Registration {
                requested: requested.clone(),
                stop: stop.clone(),
                completed,
            },
        );
        HandoverHandle {
            requested,
            stop,
            reply: Default::default(),
            completed: sender,
        }
    }

    /// Answers the new gateway: stops the camera at its next key frame, and waits until all earlier
    /// frames are stored.
    pub async fn hand_over(
        &self,
        request: v1::HandOverRequest,
    ) -> Result<v1::HandOverReply, Error> {
        let not_recording = || Error::NotFound("this gateway is not recording the camera".into());
        let camera = lock(&self.0).get(&StreamId(request.stream)).cloned();
        let mut camera = camera.ok_or_else(not_recording)?;
        camera.requested.cancel();
        let wait = if request.at_once {
            Duration::ZERO
        } else {
            KEY_FRAME_TIMEOUT
        };
        // The camera's task stops itself at its next key frame.
        let _ = timeout(wait, camera.stop.cancelled()).await;
        camera.stop.cancel();
        let completed = camera.completed.wait_for(Option::is_some).await;
        completed
            .ok()
            .and_then(|reply| *reply)
            .ok_or_else(not_recording)
    }
}

impl HandoverHandle {
    /// Whether `frame` is left to the new gateway. The first such frame stops the camera's task.
    pub fn should_stop_at(&mut self, frame: &Frame) -> bool {
        if frame.key
            && self.requested.is_cancelled()
            && let Some(checksum) = key_checksum(frame)
        {
            self.reply.key_checksum = Some(checksum);
            self.reply.key_nanos = frame.pts_nanos();
            self.stop.cancel();
        }
        self.reply.key_checksum.is_some()
    }

    /// Announces that every frame before the stop is stored, in `session`.
    pub fn complete(self, session: SessionId) {
        self.completed.send_replace(Some(v1::HandOverReply {
            session: session.0,
            ..self.reply
        }));
    }
}

/// What the new gateway needs to continue a recording with no gap.
pub struct Takeover {
    pub connection: Connection,
    pub session: SessionId,
    /// The frames received so far, from the key frame at which the old gateway stopped.
    pub frames: VecDeque<Frame>,
    /// Nanoseconds to add to the connection's timestamps, to match those of the old gateway.
    pub shift_nanos: i64,
}

/// Connects to the camera, and tells its old gateway to stop. An error says why the recording
/// cannot continue from the very next frame.
pub async fn take_over(
    channels: &ChannelPool,
    order: &v1::camera_orders::Camera,
) -> Result<Takeover, String> {
    let connect = async {
        let mut connection = Connection::open(&CameraUrl::parse(&order.url)?).await?;
        Ok::<_, CameraError>((connection.next_frame().await?, connection))
    };
    let connected = match timeout(KEY_FRAME_TIMEOUT, connect).await {
        Ok(outcome) => outcome.map_err(|error| format!("a second connection failed: {error}")),
        Err(_) => Err("a second connection got no key frame in time".into()),
    };
    let request = v1::HandOverRequest {
        stream: order.stream,
        at_once: connected.is_err(),
    };
    let mut gateway = channels
        .gateway(&order.predecessor)
        .map_err(|error| error.to_string())?;
    let mut call = std::pin::pin!(timeout(KEY_FRAME_TIMEOUT * 2, gateway.hand_over(request)));
    let (first, mut connection) = match connected {
        Ok(connected) => connected,
        Err(why) => {
            let _ = call.await;
            return Err(why);
        }
    };

    let mut frames = VecDeque::from([first]);
    let reply = loop {
        tokio::select! {
            reply = &mut call => break reply.map_err(|_| "its gateway did not answer")?,
            Ok(frame) = connection.next_frame(), if frames.len() < MAX_BUFFERED_FRAMES => {
                frames.push_back(frame);
            }
        }
    };
    let reply = reply
        .map_err(|status| format!("its gateway said: {}", root_cause(&status)))?
        .into_inner();
    let checksum = reply
        .key_checksum
        .ok_or("its gateway stopped before a key frame came")?;
    let is_wanted = |frame: &Frame| key_checksum(frame) == Some(checksum);
    let find = async {
        loop {
            match frames.iter().position(is_wanted) {
                Some(index) => return Some(index),
                None => frames.push_back(connection.next_frame().await.ok()?),
            }
        }
    };
    let Ok(Some(index)) = timeout(MAX_ARRIVAL_LAG, find).await else {
        return Err("the camera did not send both gateways the same pictures".into());
    };
    frames.drain(..index);
    let shift_nanos = reply.key_nanos.saturating_sub(frames[0].pts_nanos());
    Ok(Takeover {
        connection,
        session: SessionId(reply.session),
        frames,
        shift_nanos,
    })
}
