//! Stores a recording's layers for fast scan, each through a recorder of its own.
//!
//! A recorder owns the [`Levels`], which samples key frames and queues them for one task for each
//! layer. Layers are written as clips are: in whole runs, in the disks' spare time, with no
//! journal. A live recording never waits or fails for them: what a crash or a busy disk keeps out
//! of a layer is scanned from the stream itself.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use stagger_blocks::LeaseState;
use stagger_media::Frame;
use stagger_media::splice::Reclock;
use stagger_model::footage::scan::{KeyFrameSampler, Level};
use stagger_model::{Layout, StreamId, WallTime};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::Access;
use stagger_rpc::failure_log::FailureLog;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::{RecordOptions, Source};
use crate::{Client, Error};

/// The length of each layer's queue. When it is full, a live source's key frames are dropped, and a
/// clip waits.
const MAX_QUEUED_FRAMES: usize = 32;
/// How long a live recording that is ending waits for its layers.
const FINISH_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a layer of a live recording pauses after a failure.
const RETRY_DELAY: Duration = Duration::from_secs(30);

/// A key frame on its way to a layer.
#[derive(Debug)]
struct KeyFrame {
    frame: Frame,
    time: WallTime,
    /// One more than that of the last key frame, unless this one should begin a new take.
    number: u64,
}

/// The recorder's end of one layer.
#[derive(Debug)]
struct Tap {
    level: Level,
    sampler: KeyFrameSampler,
    /// The number of the last key frame that was offered to the layer.
    number: u64,
    key_frames: mpsc::Sender<KeyFrame>,
    task: JoinHandle<Result<(), Error>>,
}

/// The fast-scan layers of one recording.
#[derive(Debug)]
pub struct Levels {
    client: Client,
    lease_state: watch::Receiver<LeaseState>,
    /// The ticket's claims that `taps` were last made to match.
    claims: Arc<TicketClaims>,
    taps: Vec<Tap>,
}

impl Levels {
    pub fn new(client: Client, lease_state: watch::Receiver<LeaseState>) -> Self {
        let claims = lease_state.borrow().claims.clone();
        Self {
            client,
            lease_state,
            claims,
            taps: Vec::new(),
        }
    }

    fn is_clip(&self) -> bool {
        self.claims.access == Access::Import
    }

    /// Passes `frame` to the layers that want it. It must be given every frame, with its wall time
    /// if that is known yet.
    pub fn offer(&mut self, frame: &Frame, time: Option<WallTime>) {
        let is_cut_out = frame.hidden || self.is_clip() && frame.pts < 0;
        let key = time.filter(|_| frame.key && frame.is_video() && !is_cut_out);
        if key.is_some() {
            self.follow_claims();
        }
        for tap in &mut self.taps {
            let is_kept = tap.sampler.keeps(frame.data.len(), key);
            if is_kept && let Some(time) = key {
                tap.number += 1;
                // The data is copied, as a slice would keep its whole receive buffer alive for as
                // long as a run lasts.
                let frame = Frame {
                    data: frame.data.to_vec().into(),
                    ..frame.clone()
                };
                let _ = tap.key_frames.try_send(KeyFrame {
                    frame,
                    time,
                    number: tap.number,
                });
            }
        }
    }

    /// Starts and stops layers to match the levels in the current ticket.
    fn follow_claims(&mut self) {
        let claims = self.lease_state.borrow().claims.clone();
        // A layer's take keeps its disks to its end, so it must end when disks come or go.
        let has_moved = claims.layout != self.claims.layout || claims.epoch != self.claims.epoch;
        self.taps.retain(|tap| claims.levels.contains(&tap.level));
        if has_moved {
            for tap in &mut self.taps {
                tap.number += 1;
            }
        }
        for &level in &claims.levels {
            if self.taps.iter().all(|tap| tap.level != level) {
                let (key_frames, queue) = mpsc::channel(MAX_QUEUED_FRAMES);
                let layer = LayerWriter {
                    client: self.client.clone(),
                    stream: claims.stream,
                    level,
                    queue,
                };
                let task = tokio::spawn(layer.run(self.is_clip()));
                self.taps.push(Tap {
                    level,
                    sampler: KeyFrameSampler::new(level),
                    number: 0,
                    key_frames,
                    task,
                });
            }
        }
        self.claims = claims;
    }

    /// For a clip, waits until every layer can take another key frame.
    pub async fn wait_for_room(&self) {
        for tap in self.taps.iter().filter(|_| self.is_clip()) {
            let _ = tap.key_frames.reserve().await;
        }
    }

    /// Waits for the layers to store what they have. Only a clip fails if they do, as it can be
    /// imported again.
    pub async fn finish(&mut self) -> Result<(), Error> {
        let tasks = join_all(self.taps.drain(..).map(|tap| tap.task).collect::<Vec<_>>());
        if self.is_clip() {
            return tasks.await.into_iter().flatten().collect();
        }
        let _ = timeout(FINISH_TIMEOUT, tasks).await;
        Ok(())
    }
}

/// The task that records one layer.
struct LayerWriter {
    client: Client,
    stream: StreamId,
    level: Level,
    queue: mpsc::Receiver<KeyFrame>,
}

impl LayerWriter {
    /// Records the queued key frames until the queue closes. The future is boxed, as a recorder's
    /// future would otherwise contain itself.
    fn run(mut self, is_clip: bool) -> BoxFuture<'static, Result<(), Error>> {
        let running = async move {
            let mut failure_log = FailureLog::default();
            // The key frame that ended the last take, and begins the next.
            let mut next = None;
            let what = format!(
                "storing layer {} of stream {}",
                self.level.label(),
                self.stream
            );
            loop {
                if next.is_none() {
                    next = self.queue.recv().await;
                }
                let Some(first) = next.take() else { break };
                match self.store_from(first).await {
                    Ok(left) => next = left,
                    Err(error) if is_clip => return Err(error),
                    Err(error) => {
                        failure_log.failed(&what, &error.to_string());
                        sleep(RETRY_DELAY).await;
                    }
                }
            }
            Ok(())
        };
        running.boxed()
    }

    /// Records key frames for as long as they follow on, and returns the first that does not.
    async fn store_from(&mut self, mut key_frame: KeyFrame) -> Result<Option<KeyFrame>, Error> {
        let start = key_frame.time;
        let mut clock = Reclock::default();
        let options = RecordOptions {
            start: Some(start),
            ..Default::default()
        };
        let mut recorder = self
            .client
            .record(Source::Level(self.stream, self.level), options)
            .await?;
        let left = loop {
            let KeyFrame {
                frame,
                time,
                number,
            } = key_frame;
            recorder.send(clock.still(frame, time.since(start))).await?;
            // A run is not kept in memory for a source that has stopped.
            let idle_timeout = self.level.period() * Layout::RUN_BLOCKS * 2;
            match timeout(idle_timeout, self.queue.recv()).await {
                Ok(Some(next)) if next.number == number + 1 && time < next.time => key_frame = next,
                other => break other.ok().flatten(),
            }
        };
        recorder.finish().await.map(|_| left)
    }
}
