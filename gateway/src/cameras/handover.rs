//! Moves a camera from one running gateway to another, with no picture lost or repeated.
//!
//! Both receive it for a moment. The old one stores everything before the next key frame, and names
//! that frame by its checksum. The new one finds it among its own, and goes on in the same session.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_camera::rtsp::{CameraError, CameraUrl, Connection};
use stagger_model::{SessionId, StreamId};
use stagger_presentation_client::Frame;
use stagger_proto::v1;
use stagger_rpc::channel::{Links, cause};
use stagger_rpc::lock;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// How long each side waits for a key frame before it settles for a short gap.
const KEY_FRAME_WAIT: Duration = Duration::from_secs(8);
/// How much later than the old gateway the new one may receive a frame.
const LAG: Duration = Duration::from_secs(1);
/// The new gateway keeps no more frames than this while it waits.
const MOST_EARLY: usize = 4096;

/// Of its end, as the first key frame of a connection may have parameter sets put before it.
fn key_checksum(frame: &Frame) -> Option<u32> {
    let tail = &frame.data[frame.data.len().saturating_sub(256)..];
    (frame.key && frame.is_video()).then(|| crc_fast::crc32_iscsi(tail))
}

#[derive(Clone, Debug)]
struct Handle {
    asked: CancellationToken,
    stop: CancellationToken,
    passed: watch::Receiver<Option<v1::HandOverReply>>,
}

/// The way to each camera that this gateway could hand over.
#[derive(Clone, Debug, Default)]
pub struct Batons(Arc<Mutex<HashMap<StreamId, Handle>>>);

/// A camera's end of that.
#[derive(Debug)]
pub struct Baton {
    asked: CancellationToken,
    stop: CancellationToken,
    reply: v1::HandOverReply,
    passed: watch::Sender<Option<v1::HandOverReply>>,
}

impl Batons {
    pub(super) fn give(&self, stream: StreamId, stop: CancellationToken) -> Baton {
        let (asked, (sender, passed)) = (CancellationToken::new(), watch::channel(None));
        let mut handles = lock(&self.0);
        handles.retain(|_, handle| handle.passed.has_changed().is_ok());
        handles.insert(
            stream,
            Handle {
                asked: asked.clone(),
                stop: stop.clone(),
                passed,
            },
        );
        Baton {
            asked,
            stop,
            reply: Default::default(),
            passed: sender,
        }
    }

    pub async fn hand_over(
        &self,
        request: v1::HandOverRequest,
    ) -> Result<v1::HandOverReply, Status> {
        let ended = || Status::not_found("this gateway is not recording the camera");
        let handle = lock(&self.0).get(&StreamId(request.stream)).cloned();
        let mut handle = handle.ok_or_else(ended)?;
        handle.asked.cancel();
        drop(
            timeout(
                if request.at_once {
                    Duration::ZERO
                } else {
                    KEY_FRAME_WAIT
                },
                handle.stop.cancelled(),
            )
            .await,
        );
        handle.stop.cancel();
        let passed = handle.passed.wait_for(Option::is_some).await;
        passed.ok().and_then(|reply| *reply).ok_or_else(ended)
    }
}

impl Baton {
    /// Whether `frame` is the first that is left to the next gateway.
    pub fn stops_at(&mut self, frame: &Frame) -> bool {
        if frame.key
            && self.asked.is_cancelled()
            && let Some(checksum) = key_checksum(frame)
        {
            (self.reply.key_checksum, self.reply.key_nanos) = (Some(checksum), frame.pts_nanos());
            self.stop.cancel();
        }
        self.reply.key_checksum.is_some()
    }

    /// All before that frame is stored.
    pub fn pass(self, session: SessionId) {
        self.passed.send_replace(Some(v1::HandOverReply {
            session: session.0,
            ..self.reply
        }));
    }
}

pub struct Taken {
    pub connection: Connection,
    pub session: SessionId,
    /// From the frame at which the old gateway stopped.
    pub frames: VecDeque<Frame>,
    /// What gives that frame the timestamp that it had there, in nanoseconds.
    pub shift: i64,
}

/// Has the camera's gateway stop. The error is why this one cannot go on from the very next frame.
pub async fn take_over(links: &Links, order: &v1::camera_orders::Camera) -> Result<Taken, String> {
    let connect = async {
        let mut connection = Connection::open(&CameraUrl::parse(&order.url)?).await?;
        Ok::<_, CameraError>((connection.next_frame().await?, connection))
    };
    let connected = match timeout(KEY_FRAME_WAIT, connect).await {
        Ok(outcome) => outcome.map_err(|error| format!("a second connection failed: {error}")),
        Err(_) => Err("a second connection got no key frame in time".into()),
    };
    let request = v1::HandOverRequest {
        stream: order.stream,
        at_once: connected.is_err(),
    };
    let mut gateway = links
        .gateway(&order.predecessor)
        .map_err(|error| error.to_string())?;
    let mut asking = std::pin::pin!(timeout(KEY_FRAME_WAIT * 2, gateway.hand_over(request)));
    let (first, mut connection) = match connected {
        Ok(connected) => connected,
        Err(why) => {
            drop(asking.await);
            return Err(why);
        }
    };

    let mut frames = VecDeque::from([first]);
    let reply = loop {
        tokio::select! {
            reply = &mut asking => break reply.map_err(|_| "its gateway did not answer")?,
            Ok(frame) = connection.next_frame(), if frames.len() < MOST_EARLY => frames.push_back(frame),
        }
    };
    let reply = reply
        .map_err(|status| format!("its gateway said: {}", cause(&status)))?
        .into_inner();
    let wanted = Some(
        reply
            .key_checksum
            .ok_or("its gateway stopped before a key frame came")?,
    );
    let find = async {
        loop {
            match frames
                .iter()
                .position(|frame| key_checksum(frame) == wanted)
            {
                Some(at) => return Some(at),
                None => frames.push_back(connection.next_frame().await.ok()?),
            }
        }
    };
    let at = timeout(LAG, find).await.ok().flatten();
    frames.drain(..at.ok_or("the camera did not send both gateways the same pictures")?);
    let shift = reply.key_nanos.saturating_sub(frames[0].pts_nanos());
    Ok(Taken {
        connection,
        session: SessionId(reply.session),
        frames,
        shift,
    })
}
