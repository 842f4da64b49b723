//! Stores a recording's layers for fast scan, each through a recorder of its own.
//!
//! They are written as clips are: whole runs, in the disks' spare time, with no journal. What a
//! crash or a busy disk keeps out of a layer is scanned from the stream itself.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use stagger_blocks::LeaseState;
use stagger_media::Frame;
use stagger_media::splice::Reclock;
use stagger_model::footage::scan::{Level, Sampler};
use stagger_model::{Layout, StreamId, WallTime};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::Access;
use stagger_rpc::failure_log::Outage;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::{RecordOptions, Source};
use crate::{Client, Error};

/// Pictures beyond this many are left out, unless they are of a clip, which waits.
const MAX_QUEUED_FRAMES: usize = 32;
/// A recording that is ending waits no longer for its layers.
const FINISH_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct KeyFrame {
    frame: Frame,
    time: WallTime,
    /// One more than the last, unless it should begin a new take.
    number: u64,
}

#[derive(Debug)]
struct Tap {
    level: Level,
    sampler: Sampler,
    number: u64,
    key_frames: mpsc::Sender<KeyFrame>,
    task: JoinHandle<Result<(), Error>>,
}

#[derive(Debug)]
pub struct Levels {
    client: Client,
    lease_state: watch::Receiver<LeaseState>,
    /// Those that the taps are for.
    claims: Arc<Terms>,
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

    /// To be given every frame, with its time if that is known yet.
    pub fn offer(&mut self, frame: &Frame, time: Option<WallTime>) {
        let is_cut_out = frame.hidden || self.is_clip() && frame.pts < 0;
        let key = time.filter(|_| frame.key && frame.is_video() && !is_cut_out);
        if key.is_some() {
            self.follow_claims();
        }
        for tap in &mut self.taps {
            if let (true, Some(time)) = (tap.sampler.keeps(frame.data.len(), key), key) {
                tap.number += 1;
                // Copied, as a slice would keep all that it came with for as long as a run lasts.
                let frame = Frame {
                    data: frame.data.to_vec().into(),
                    ..frame.clone()
                };
                drop(tap.key_frames.try_send(KeyFrame {
                    frame,
                    time,
                    number: tap.number,
                }));
            }
        }
    }

    fn follow_claims(&mut self) {
        let claims = self.lease_state.borrow().claims.clone();
        // A layer's take keeps its disks to its end, so it ends when they come or go.
        let has_moved = (&claims.layout, claims.epoch) != (&self.claims.layout, self.claims.epoch);
        self.taps.retain(|tap| claims.levels.contains(&tap.level));
        self.taps
            .iter_mut()
            .for_each(|tap| tap.number += u64::from(has_moved));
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
                    sampler: Sampler::new(level),
                    number: 0,
                    key_frames,
                    task,
                });
            }
        }
        self.claims = claims;
    }

    pub async fn wait_for_room(&self) {
        for tap in self.taps.iter().filter(|_| self.is_clip()) {
            drop(tap.key_frames.reserve().await);
        }
    }

    /// Only a clip fails for its layers, as it can be imported again.
    pub async fn finish(&mut self) -> Result<(), Error> {
        let tasks = join_all(self.taps.drain(..).map(|tap| tap.task).collect::<Vec<_>>());
        if self.is_clip() {
            return tasks.await.into_iter().flatten().collect();
        }
        drop(timeout(FINISH_TIMEOUT, tasks).await);
        Ok(())
    }
}

struct LayerWriter {
    client: Client,
    stream: StreamId,
    level: Level,
    queue: mpsc::Receiver<KeyFrame>,
}

impl LayerWriter {
    /// Boxed, as a recorder's future would otherwise hold itself.
    fn run(mut self, is_clip: bool) -> BoxFuture<'static, Result<(), Error>> {
        let running = async move {
            let (mut failure_log, mut next) = (Outage::default(), None);
            let what = format!(
                "storing layer {} of stream {}",
                self.level.label(),
                self.stream
            );
            while let Some(first) = if next.is_some() {
                next.take()
            } else {
                self.queue.recv().await
            } {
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

    /// Stores pictures for as long as they follow on, and returns one that does not.
    async fn store_from(&mut self, mut key_frame: KeyFrame) -> Result<Option<KeyFrame>, Error> {
        let (start, mut clock) = (key_frame.time, Reclock::default());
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
            match timeout(
                self.level.period() * Layout::RUN_BLOCKS * 2,
                self.queue.recv(),
            )
            .await
            {
                Ok(Some(next)) if next.number == number + 1 && time < next.time => key_frame = next,
                other => break other.ok().flatten(),
            }
        };
        recorder.finish().await.map(|_| left)
    }
}
