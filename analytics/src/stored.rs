//! Analyses stored footage. Several cameras go in step, so that they can be fused.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::types::ranges::difference;
use stagger_model::{StreamId, WallTime};
use stagger_presentation_client::{Client, Pace, PlayOptions, Position, Quality};
use stagger_proto::v1;
use stagger_tracking::FrameDetections;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::Shared;
use crate::error::Error;
use crate::motion::{self, DetectorOutput};
use crate::session::Session;
use crate::store::Camera;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
/// A layer may lack this much at a stretch and still count as complete, since a camera's streams
/// begin and end at slightly different times.
const LAYER_GAP_TOLERANCE: Duration = Duration::from_secs(10);

/// The detections of one camera, read one frame ahead.
struct Feed {
    camera: StreamId,
    outputs: mpsc::Receiver<Result<DetectorOutput, Error>>,
    /// The next frame, with its time; `None` if it is yet to be read, or the feed has ended.
    next: Option<(WallTime, FrameDetections)>,
}

impl Feed {
    /// Reads up to the next frame within `range`, unless one is waiting already.
    async fn fill(&mut self, session: &Session, range: &Range<WallTime>) -> Result<(), Error> {
        while self.next.is_none()
            && let Some(output) = self.outputs.recv().await
        {
            match output? {
                DetectorOutput::Frame(time, detections) => {
                    self.next = range.contains(&time).then_some((time, detections))
                }
                DetectorOutput::Discontinuity => session.end_camera(self.camera),
            }
        }
        Ok(())
    }

    fn next_time(&self) -> Option<WallTime> {
        self.next.as_ref().map(|&(time, _)| time)
    }
}

/// The name of the smallest resolution of `stream` that has all its footage within `range`.
async fn choose_layer<'a>(
    client: &Client,
    stream: &'a v1::StreamStatus,
    range: &Range<WallTime>,
) -> Result<&'a str, Error> {
    let spans = async |name: &str| {
        let timeline = client.timeline(name).await?;
        let clipped = timeline
            .spans
            .iter()
            .map(|span| span.from.max(range.start)..span.to.min(range.end));
        Ok::<Vec<_>, Error>(clipped.filter(|span| !span.is_empty()).collect())
    };
    let wanted = spans(&stream.name).await?;
    for layer in Quality::Lowest
        .resolutions(stream)?
        .into_iter()
        .filter(|layer| layer.id != stream.id)
    {
        let present = spans(&layer.name).await?;
        if !present.is_empty()
            && difference(&wanted, &present)
                .iter()
                .all(|missing| missing.end.since(missing.start) < LAYER_GAP_TOLERANCE)
        {
            return Ok(&layer.name);
        }
    }
    Ok(&stream.name)
}

/// Analyses the requested range of `cameras`, in place of any earlier analysis of it, and returns
/// the totals. `on_progress` is given the totals so far from time to time.
pub async fn analyse(
    shared: Arc<Shared>,
    client: Client,
    cameras: Vec<(Camera, v1::StreamStatus)>,
    request: v1::AnalyzeRequest,
    on_progress: impl Fn(v1::Analysed),
) -> Result<v1::Analysed, Error> {
    motion::check_ffmpeg()?;
    let session = Session::new(shared.clone(), request.act);
    let from = request.from.map(WallTime);
    let to = request.to.map(WallTime);

    // The range is widened so that it cuts no stored track or event in two.
    let requested = from.unwrap_or(WallTime::MIN)..to.unwrap_or(WallTime::MAX);
    let mut range = requested.clone();
    for (camera, _) in &cameras {
        let wider = shared.store.widen(camera.id, requested.clone()).await?;
        range = range.start.min(wider.start)..range.end.max(wider.end);
    }

    // Every playback is opened before any earlier result is cleared.
    let mut options = PlayOptions::default();
    options.pace = Pace::BestEffort;
    options.from = from.map(|_| Position::At(range.start));
    options.to = to.map(|_| Position::At(range.end));
    let mut playbacks = Vec::new();
    for (_, stream) in &cameras {
        let name = choose_layer(&client, stream, &range).await?;
        playbacks.push(client.play(name, options.clone()).await?);
    }

    let mut footage = WallTime::MAX..WallTime::MIN;
    let mut feeds = Vec::new();
    for ((camera, _), playback) in cameras.iter().zip(playbacks) {
        let span = playback.span();
        footage = footage.start.min(span.from)..footage.end.max(span.to);
        let replaced = span.from.max(range.start)..span.to.min(range.end);
        shared.store.clear(camera.id, replaced).await?;
        crate::lock(&shared.quiet).remove(&camera.id);
        session.set_camera(camera).await?;
        feeds.push(Feed {
            camera: camera.id,
            outputs: motion::detect(playback, camera.scene.clone()),
            next: None,
        });
    }

    let mut reported_at = Instant::now();
    loop {
        for feed in &mut feeds {
            feed.fill(&session, &range).await?;
        }
        let running = feeds.iter_mut().filter(|feed| feed.next.is_some());
        let Some(earliest) = running.min_by_key(|feed| feed.next_time()) else {
            break;
        };
        let (time, detections) = earliest.next.take().expect("the feed has a frame");
        session.step(earliest.camera, time, detections);

        if reported_at.elapsed() > PROGRESS_INTERVAL {
            let total_seconds = footage.end.since(footage.start).as_secs_f64().max(1e-3);
            let done = time.since(footage.start).as_secs_f64() / total_seconds;
            let totals = session.write(false).await?;
            on_progress(v1::Analysed { done, ..totals });
            reported_at = Instant::now();
        }
    }
    let totals = session.finish().await?;
    Ok(v1::Analysed {
        done: 1.0,
        ..totals
    })
}
