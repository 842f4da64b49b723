//! The synthetic clients of a load: a camera, a viewer and an export. Each measures what its user
//! would notice.

use std::time::Duration;

use stagger_presentation_client::{
    Client, Error, Event, Pace, PlayOptions, RecordOptions, Source, Transport,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::source::{FRAME_TIME, SyntheticSource};

/// A camera counts as stalled if a frame takes longer than this to become durable.
const MAX_DURABLE_DELAY: Duration = Duration::from_secs(2);

/// What happened to one client.
#[derive(Debug, Default)]
pub struct Outcome {
    pub is_admitted: bool,
    pub has_stalled: bool,
    /// For a viewer, the time from its arrival to its first frame.
    pub start_up: Option<Duration>,
    /// For an export, the size of the frames that it received.
    pub bytes: u64,
    /// The error that refused or ended the client.
    pub error: Option<Error>,
}

fn record_options(source: &SyntheticSource) -> RecordOptions {
    let mut options = RecordOptions::default();
    options.rate = Some(source.rate);
    options.redundancy = source.redundancy;
    // `stagger bench` has asked first, if the disks lack the room.
    options.may_delete = true;
    options
}

/// Stores a clip of this `length`, as fast as the cluster accepts it.
pub async fn import(
    client: &Client,
    name: String,
    source: &SyntheticSource,
    length: Duration,
) -> Result<(), Error> {
    let mut recorder = client
        .record(Source::Clip(name), record_options(source))
        .await?;
    for number in 0..length.div_duration_f64(FRAME_TIME).round() as u64 {
        recorder.send(source.frame(number)).await?;
    }
    recorder.finish().await.map(drop)
}

/// Records in real time until `stop` is cancelled.
pub async fn camera(
    client: Client,
    name: String,
    source: SyntheticSource,
    stop: CancellationToken,
) -> Outcome {
    let mut outcome = Outcome::default();
    let record = async {
        let mut recorder = client
            .record(Source::Feed(name), record_options(&source))
            .await?;
        outcome.is_admitted = true;
        let mut frame_ticker = tokio::time::interval(FRAME_TIME);
        let progress = recorder.progress();
        while stop
            .run_until_cancelled(frame_ticker.tick())
            .await
            .is_some()
        {
            let number = recorder.next_sequence();
            let pending_frames = (number - progress.borrow().sequence) as u32;
            outcome.has_stalled |= FRAME_TIME * pending_frames > MAX_DURABLE_DELAY;
            recorder.push(source.frame(number))?;
        }
        recorder.finish().await
    };
    outcome.error = record.await.err();
    outcome
}

/// Plays a whole clip, starting `at` the given time. The viewer has stalled if a frame is missing,
/// or arrives after the next one should have been shown.
pub async fn viewer(client: Client, name: String, transport: Transport, at: Instant) -> Outcome {
    tokio::time::sleep_until(at).await;
    let mut outcome = Outcome::default();
    let mut options = PlayOptions::default();
    options.transport = transport;
    let watch = async {
        let mut playback = client.play(&name, options).await?;
        outcome.is_admitted = true;
        let mut shown = 0;
        while let Some(event) = playback.next().await? {
            let started = at + *outcome.start_up.get_or_insert(at.elapsed());
            let is_next = matches!(event, Event::Frame(frame, _) if frame.pts == i64::from(shown));
            shown += 1;
            outcome.has_stalled |= !is_next || started.elapsed() > FRAME_TIME * shown;
        }
        Ok(())
    };
    outcome.error = watch.await.err();
    outcome
}

/// Reads a clip at best effort, over and over, until `stop` is cancelled.
pub async fn export(client: Client, name: String, stop: CancellationToken) -> Outcome {
    let mut outcome = Outcome::default();
    let mut options = PlayOptions::default();
    options.pace = Pace::BestEffort;
    let export_repeatedly = async {
        loop {
            let mut playback = client.play(&name, options.clone()).await?;
            while let Some(event) = playback.next().await? {
                if let Event::Frame(frame, _) = event {
                    outcome.bytes += frame.data.len() as u64;
                }
            }
        }
    };
    outcome.error = stop
        .run_until_cancelled(export_repeatedly)
        .await
        .and_then(Result::<(), _>::err);
    outcome
}
