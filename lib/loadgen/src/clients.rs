//! One camera, viewer or export each, judged as its user would judge it.

use std::time::Duration;

use stagger_presentation_client::{
    Client, Error, Event, Pace, PlayOptions, RecordOptions, Source, Transport,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::source::{FRAME_TIME, SyntheticSource};

/// A camera has stalled if a frame is not durable within this.
const DURABLE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Outcome {
    pub is_admitted: bool,
    pub has_stalled: bool,
    pub start_up: Option<Duration>,
    pub bytes: u64,
    pub error: Option<Error>,
}

fn recording(source: &SyntheticSource) -> RecordOptions {
    let mut options = RecordOptions::default();
    (options.rate, options.redundancy) = (Some(source.rate), source.redundancy);
    // `stagger bench` has asked first, if the disks lack the room.
    options.may_delete = true;
    options
}

pub async fn import(
    client: &Client,
    name: String,
    source: &SyntheticSource,
    length: Duration,
) -> Result<(), Error> {
    let mut recorder = client.record(Source::Clip(name), recording(source)).await?;
    for number in 0..length.div_duration_f64(FRAME_TIME).round() as u64 {
        recorder.send(source.frame(number)).await?;
    }
    recorder.finish().await.map(drop)
}

pub async fn camera(
    client: Client,
    name: String,
    source: SyntheticSource,
    over: CancellationToken,
) -> Outcome {
    let mut run = Outcome::default();
    let record = async {
        let mut recorder = client
            .record(Source::Feed(name), recording(&source))
            .await?;
        run.is_admitted = true;
        let (mut frame_ticker, progress) = (tokio::time::interval(FRAME_TIME), recorder.progress());
        while over
            .run_until_cancelled(frame_ticker.tick())
            .await
            .is_some()
        {
            let number = recorder.next_sequence();
            run.has_stalled |= FRAME_TIME * (number - progress.borrow().sequence) as u32 > DURABLE;
            recorder.push(source.frame(number))?;
        }
        recorder.finish().await
    };
    run.error = record.await.err();
    run
}

/// It has stalled if a frame is missing, or comes after the next one should have been shown.
pub async fn viewer(client: Client, name: String, transport: Transport, at: Instant) -> Outcome {
    tokio::time::sleep_until(at).await;
    let (mut run, mut options) = (Outcome::default(), PlayOptions::default());
    options.transport = transport;
    let watch = async {
        let mut playback = client.play(&name, options).await?;
        run.is_admitted = true;
        let mut shown = 0;
        while let Some(event) = playback.next().await? {
            let started = at + *run.start_up.get_or_insert(at.elapsed());
            let is_next = matches!(event, Event::Frame(frame, _) if frame.pts == i64::from(shown));
            shown += 1;
            run.has_stalled |= !is_next || started.elapsed() > FRAME_TIME * shown;
        }
        Ok(())
    };
    run.error = watch.await.err();
    run
}

pub async fn export(client: Client, name: String, over: CancellationToken) -> Outcome {
    let (mut run, mut options) = (Outcome::default(), PlayOptions::default());
    options.pace = Pace::BestEffort;
    let again_and_again = async {
        loop {
            let mut playback = client.play(&name, options.clone()).await?;
            while let Some(event) = playback.next().await? {
                if let Event::Frame(frame, _) = event {
                    run.bytes += frame.data.len() as u64;
                }
            }
        }
    };
    run.error = over
        .run_until_cancelled(again_and_again)
        .await
        .and_then(Result::<(), _>::err);
    run
}
