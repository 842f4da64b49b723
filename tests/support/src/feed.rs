//! Numbered frames, sent and received through the client library, to find any that is lost.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::BytesPerSecond;
use stagger_presentation_client::{
    Client, Codec, Event, Frame, GapReason, Pace, PlayOptions, Playback, Progress, RecordOptions,
    Source, Track,
};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

pub const FRAMES_PER_SECOND: u64 = 10;

/// Sound, because nothing looks inside its frames.
pub fn frame(number: u64, bytes: usize) -> Frame {
    let mut track = Track::new(0, Codec::Alaw, FRAMES_PER_SECOND as u32);
    (track.sample_rate, track.channels) = (8000, 1);
    let data = mark(number).into_iter().cycle().take(bytes).collect();
    let time = number as i64;
    Frame {
        duration: 1,
        ..Frame::new(Arc::new(track), time, true, data)
    }
}

/// Ticks when each frame is due, in real time.
pub fn frame_ticker() -> tokio::time::Interval {
    tokio::time::interval(Duration::from_secs(1) / FRAMES_PER_SECOND as u32)
}

/// Waits until the frames below `sequence` are durable, and returns how many are.
pub async fn acknowledged(mut progress: watch::Receiver<Progress>, sequence: u64) -> u64 {
    let reached = progress.wait_for(|progress| progress.sequence >= sequence);
    let reached = tokio::time::timeout(super::WAIT_TIMEOUT, reached).await;
    reached
        .expect("gave up waiting for an acknowledgement")
        .unwrap()
        .sequence
}

/// What a frame's data repeats.
pub fn mark(number: u64) -> Vec<u8> {
    format!("<frame {number:09}>").into_bytes()
}

pub async fn store(client: &Client, source: Source, numbers: Range<u64>, bytes: usize) {
    store_with(client, source, RecordOptions::default(), numbers, bytes).await;
}

/// Stores a clip that began so many seconds ago.
pub async fn store_dated(
    client: &Client,
    name: &str,
    ago: u64,
    redundancy: &str,
    numbers: Range<u64>,
    bytes: usize,
) {
    let mut options = kept_as(redundancy);
    options.start = Some(stagger_rpc::now() - Duration::from_secs(ago));
    store_with(client, Source::Clip(name.into()), options, numbers, bytes).await;
}

/// The numbers of the frames that can be read.
pub async fn numbers(client: &Client, stream: &str) -> Vec<u64> {
    read(client, stream).await.into_iter().flatten().collect()
}

pub fn kept_as(redundancy: &str) -> RecordOptions {
    let mut options = RecordOptions::default();
    options.redundancy = Some(redundancy.parse().unwrap());
    options
}

/// For one copy of a source that says that it has this `rate`.
pub fn at_rate(rate: BytesPerSecond) -> RecordOptions {
    let mut options = kept_as("none");
    options.rate = Some(rate);
    options
}

pub async fn store_with(
    client: &Client,
    source: Source,
    options: RecordOptions,
    numbers: Range<u64>,
    bytes: usize,
) {
    let mut recorder = client.record(source, options).await.unwrap();
    for number in numbers {
        recorder.send(frame(number, bytes)).await.unwrap();
    }
    recorder.finish().await.unwrap();
}

/// Records in real time until it is finished.
pub struct Camera {
    progress: watch::Receiver<Progress>,
    stop: CancellationToken,
    task: JoinHandle<u64>,
}

impl Camera {
    pub async fn start(client: &Client, name: &str, redundancy: &str) -> Self {
        let mut recorder = client
            .record(Source::Feed(name.into()), kept_as(redundancy))
            .await
            .unwrap();
        let (progress, stop) = (recorder.progress(), CancellationToken::new());
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let mut ticker = frame_ticker();
            while stopped.run_until_cancelled(ticker.tick()).await.is_some() {
                recorder
                    .push(frame(recorder.next_sequence(), 2000))
                    .unwrap();
            }
            recorder.finish().await.unwrap().sequence
        });
        Self {
            progress,
            stop,
            task,
        }
    }

    /// Returns once so many further seconds are acknowledged.
    pub async fn records(&self, seconds: u64) {
        let goal = self.progress.borrow().sequence + seconds * FRAMES_PER_SECOND;
        acknowledged(self.progress.clone(), goal).await;
    }

    /// Returns the numbers of its frames.
    pub async fn finish(self) -> Range<u64> {
        self.stop.cancel();
        0..self.task.await.unwrap()
    }
}

pub async fn read(client: &Client, stream: &str) -> Vec<Result<u64, GapReason>> {
    let mut options = PlayOptions::default();
    options.pace = Pace::BestEffort;
    drain(client.play(stream, options).await.unwrap()).await
}

/// The number of each frame, once its every byte is checked, and the reason for each gap.
pub async fn drain(mut playback: Playback) -> Vec<Result<u64, GapReason>> {
    let mut found = Vec::new();
    while let Some(event) = playback.next().await.unwrap() {
        found.push(match event {
            Event::Gap(gap) => Err(gap.reason),
            Event::Frame(got, _) => {
                assert!(
                    got.data == frame(got.pts as u64, got.data.len()).data,
                    "frame {}",
                    got.pts
                );
                Ok(got.pts as u64)
            }
        });
    }
    found
}

pub fn unbroken(numbers: Range<u64>) -> Vec<Result<u64, GapReason>> {
    numbers.map(Ok).collect()
}

/// Whether the sorted `numbers` include all that are `wanted`.
pub fn has_all(numbers: &[u64], wanted: Range<u64>) -> bool {
    wanted
        .into_iter()
        .all(|number| numbers.binary_search(&number).is_ok())
}
