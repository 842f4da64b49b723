//! Analyses stored footage. Several cameras go in step, so that they can be fused.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::WallTime;
use stagger_model::types::ranges::without;
use stagger_presentation_client::{Client, Pace, PlayOptions, Position, Quality};
use stagger_proto::v1;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::Status;

use crate::Shared;
use crate::pictures::{self, Shot};
use crate::session::Session;
use crate::store::Camera;

const PROGRESS: Duration = Duration::from_millis(500);
/// A camera's streams begin and end at slightly different times.
const SLACK: Duration = Duration::from_secs(10);

pub type Progress = mpsc::Sender<Result<v1::Analysed, Status>>;

/// The smallest resolution that has all that the stream has of the range.
async fn source<'a>(
    client: &Client,
    stream: &'a v1::StreamStatus,
    range: &Range<WallTime>,
) -> Result<&'a str, Status> {
    let spans = async |name: &str| {
        Ok::<_, Status>(Vec::from_iter(
            client
                .timeline(name)
                .await?
                .spans
                .iter()
                .map(|span| span.from.max(range.start)..span.to.min(range.end))
                .filter(|span| !span.is_empty()),
        ))
    };
    let wanted = spans(&stream.name).await?;
    for layer in Quality::Lowest
        .among(stream)?
        .into_iter()
        .filter(|layer| layer.id != stream.id)
    {
        let has = spans(&layer.name).await?;
        if !has.is_empty()
            && without(&wanted, &has)
                .iter()
                .all(|lacking| lacking.end.since(lacking.start) < SLACK)
        {
            return Ok(&layer.name);
        }
    }
    Ok(&stream.name)
}

pub async fn analyse(
    shared: Arc<Shared>,
    client: Client,
    cameras: Vec<(Camera, v1::StreamStatus)>,
    request: v1::AnalyzeRequest,
    progress: &Progress,
) -> Result<v1::Analysed, Status> {
    pictures::check_ffmpeg()?;
    let (session, mut options) = (
        Session::new(shared.clone(), request.act),
        PlayOptions::default(),
    );
    let [from, to] = [request.from, request.to].map(|time| time.map(WallTime));
    let (typed, mut all, mut playbacks) = (
        from.unwrap_or(WallTime::MIN)..to.unwrap_or(WallTime::MAX),
        WallTime::MAX..WallTime::MIN,
        Vec::new(),
    );
    let mut asked = typed.clone();
    for (camera, _) in &cameras {
        let wider = shared.store.widen(camera.id, typed.clone()).await?;
        asked = asked.start.min(wider.start)..asked.end.max(wider.end);
    }
    (options.pace, options.from, options.to) = (
        Pace::BestEffort,
        from.map(|_| Position::At(asked.start)),
        to.map(|_| Position::At(asked.end)),
    );
    for (_, stream) in &cameras {
        playbacks.push(
            client
                .play(source(&client, stream, &asked).await?, options.clone())
                .await?,
        );
    }
    let mut feeds = Vec::new();
    for ((camera, _), playback) in cameras.iter().zip(playbacks) {
        let span = playback.span();
        all = all.start.min(span.from)..all.end.max(span.to);
        shared
            .store
            .clear(
                camera.id,
                span.from.max(asked.start)..span.to.min(asked.end),
            )
            .await?;
        crate::lock(&shared.quiet).remove(&camera.id);
        session.set_camera(camera).await?;
        feeds.push((
            camera.id,
            pictures::of(playback, camera.scene.clone()),
            None,
        ));
    }
    let mut told = Instant::now();
    loop {
        for (id, shots, next) in &mut feeds {
            while next.is_none()
                && let Some(shot) = shots.recv().await
            {
                match shot? {
                    Shot::Picture(time, seen) => {
                        *next = asked.contains(&time).then_some((time, seen))
                    }
                    Shot::Break => session.rest(*id),
                }
            }
        }
        let earliest = feeds
            .iter_mut()
            .filter(|feed| feed.2.is_some())
            .min_by_key(|feed| feed.2.as_ref().map(|next| next.0));
        let Some((id, (time, seen))) = earliest.and_then(|feed| Some((feed.0, feed.2.take()?)))
        else {
            break;
        };
        session.step(id, time, seen);
        if told.elapsed() > PROGRESS {
            let done = time.since(all.start).as_secs_f64()
                / all.end.since(all.start).as_secs_f64().max(1e-3);
            drop(progress.try_send(Ok(v1::Analysed {
                done,
                ..session.write(false).await?
            })));
            told = Instant::now();
        }
    }
    Ok(v1::Analysed {
        done: 1.0,
        ..session.finish().await?
    })
}
