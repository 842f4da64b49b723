//! Stores a recording's layers for fast scan, each through a recorder of its own.
//!
//! They are written as clips are: whole runs, in the disks' spare time, with no journal. What a
//! crash or a busy disk keeps out of a layer is scanned from the stream itself.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use stagger_blocks::Held;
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
const QUEUE: usize = 32;
/// A recording that is ending waits no longer for its layers.
const LAST_PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Picture {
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
    pictures: mpsc::Sender<Picture>,
    task: JoinHandle<Result<(), Error>>,
}

#[derive(Debug)]
pub struct Levels {
    client: Client,
    held: watch::Receiver<Held>,
    /// Those that the taps are for.
    terms: Arc<Terms>,
    taps: Vec<Tap>,
}

impl Levels {
    pub fn new(client: Client, held: watch::Receiver<Held>) -> Self {
        let terms = held.borrow().terms.clone();
        Self {
            client,
            held,
            terms,
            taps: Vec::new(),
        }
    }

    fn is_clip(&self) -> bool {
        self.terms.access == Access::Import
    }

    /// To be given every frame, with its time if that is known yet.
    pub fn offer(&mut self, frame: &Frame, time: Option<WallTime>) {
        let is_cut_out = frame.hidden || self.is_clip() && frame.pts < 0;
        let key = time.filter(|_| frame.key && frame.is_video() && !is_cut_out);
        if key.is_some() {
            self.follow_terms();
        }
        for tap in &mut self.taps {
            if let (true, Some(time)) = (tap.sampler.keeps(frame.data.len(), key), key) {
                tap.number += 1;
                // Copied, as a slice would keep all that it came with for as long as a run lasts.
                let frame = Frame {
                    data: frame.data.to_vec().into(),
                    ..frame.clone()
                };
                drop(tap.pictures.try_send(Picture {
                    frame,
                    time,
                    number: tap.number,
                }));
            }
        }
    }

    fn follow_terms(&mut self) {
        let terms = self.held.borrow().terms.clone();
        // A layer's take keeps its disks to its end, so it ends when they come or go.
        let has_moved = (&terms.layout, terms.epoch) != (&self.terms.layout, self.terms.epoch);
        self.taps.retain(|tap| terms.levels.contains(&tap.level));
        self.taps
            .iter_mut()
            .for_each(|tap| tap.number += u64::from(has_moved));
        for &level in &terms.levels {
            if self.taps.iter().all(|tap| tap.level != level) {
                let (pictures, queue) = mpsc::channel(QUEUE);
                let layer = Layer {
                    client: self.client.clone(),
                    stream: terms.stream,
                    level,
                    queue,
                };
                let task = tokio::spawn(layer.run(self.is_clip()));
                self.taps.push(Tap {
                    level,
                    sampler: Sampler::new(level),
                    number: 0,
                    pictures,
                    task,
                });
            }
        }
        self.terms = terms;
    }

    pub async fn wait_for_room(&self) {
        for tap in self.taps.iter().filter(|_| self.is_clip()) {
            drop(tap.pictures.reserve().await);
        }
    }

    /// Only a clip fails for its layers, as it can be imported again.
    pub async fn finish(&mut self) -> Result<(), Error> {
        let tasks = join_all(self.taps.drain(..).map(|tap| tap.task).collect::<Vec<_>>());
        if self.is_clip() {
            return tasks.await.into_iter().flatten().collect();
        }
        drop(timeout(LAST_PATIENCE, tasks).await);
        Ok(())
    }
}

struct Layer {
    client: Client,
    stream: StreamId,
    level: Level,
    queue: mpsc::Receiver<Picture>,
}

impl Layer {
    /// Boxed, as a recorder's future would otherwise hold itself.
    fn run(mut self, is_clip: bool) -> BoxFuture<'static, Result<(), Error>> {
        let running = async move {
            let (mut outage, mut next) = (Outage::default(), None);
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
                        outage.failed(&what, &error.to_string());
                        sleep(RETRY).await;
                    }
                }
            }
            Ok(())
        };
        running.boxed()
    }

    /// Stores pictures for as long as they follow on, and returns one that does not.
    async fn store_from(&mut self, mut picture: Picture) -> Result<Option<Picture>, Error> {
        let (start, mut clock) = (picture.time, Reclock::default());
        let options = RecordOptions {
            start: Some(start),
            ..Default::default()
        };
        let mut recorder = self
            .client
            .record(Source::Level(self.stream, self.level), options)
            .await?;
        let left = loop {
            let Picture {
                frame,
                time,
                number,
            } = picture;
            recorder.send(clock.still(frame, time.since(start))).await?;
            // A run is not kept in memory for a source that has stopped.
            match timeout(
                self.level.period() * Layout::RUN_BLOCKS * 2,
                self.queue.recv(),
            )
            .await
            {
                Ok(Some(next)) if next.number == number + 1 && time < next.time => picture = next,
                other => break other.ok().flatten(),
            }
        };
        recorder.finish().await.map(|_| left)
    }
}
