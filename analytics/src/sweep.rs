//! A periodic task that deletes the tracks and events whose footage has gone, and finds the quiet
//! footage that may go early. A camera whose sweep fails reports no quiet footage until the next.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::types::ranges::difference;
use stagger_model::{StreamId, WallTime};
use stagger_proto::v1;
use stagger_tracking::Track;
use stagger_tracking::quiet::{Span, quiet_spans};
use tokio::time::{Instant, sleep, timeout};

use crate::error::Error;
use crate::store::Camera;
use crate::{Shared, lock};

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// After each sweep, the task pauses for at least this many times as long as the sweep took.
const PAUSE_FACTOR: u32 = 10;
/// Footage that is newer than this may not be in its timeline yet.
const LISTING_DELAY: Duration = Duration::from_secs(120);
/// The most quiet periods of one camera that are reported at a time. They go in every heartbeat of
/// the disks that have its footage.
const MAX_PERIODS: usize = 128;
/// A shorter quiet period frees nothing, since no extent is shorter.
const MIN_QUIET_PERIOD: Duration = Duration::from_secs(8);

/// Sweeps all cameras, at each interval and whenever it is notified. Never returns.
pub async fn run(shared: Arc<Shared>) {
    let mut cursors = HashMap::<StreamId, usize>::new();
    loop {
        let started = Instant::now();
        let cameras = shared.store.cameras().await.unwrap_or_default();
        let known: HashSet<_> = cameras.iter().map(|camera| camera.id).collect();
        lock(&shared.quiet).retain(|id, _| known.contains(id));
        cursors.retain(|id, _| known.contains(id));
        for camera in cameras {
            // The scene may be changed during the sweep.
            let is_current = async || {
                shared
                    .store
                    .scene(camera.id)
                    .await
                    .is_ok_and(|now| now == camera.scene)
            };
            match sweep(&shared, &camera, cursors.entry(camera.id).or_default()).await {
                Ok(periods) if !periods.is_empty() && is_current().await => {
                    lock(&shared.quiet).insert(camera.id, periods);
                }
                outcome => {
                    lock(&shared.quiet).remove(&camera.id);
                    if let Err(error) = outcome {
                        tracing::debug!("cannot sweep {}: {error}", camera.name);
                    }
                }
            }
        }
        if let Err(error) = shared.store.delete_orphans().await {
            tracing::error!("{error}");
        }
        sleep(started.elapsed() * PAUSE_FACTOR).await;
        let _ = timeout(SWEEP_INTERVAL, shared.sweep_needed.notified()).await;
    }
}

/// Deletes the results of one camera that have no footage, and returns its quiet periods. `cursor`
/// is where the last page of the older periods began.
async fn sweep(
    shared: &Shared,
    camera: &Camera,
    cursor: &mut usize,
) -> Result<Vec<v1::Period>, Error> {
    if !shared.store.has_any(camera.id).await? {
        return Ok(Vec::new());
    }
    let timeline = shared.client.timeline(camera.name.as_str()).await?;
    if timeline.incomplete {
        return Ok(Vec::new());
    }
    let spans = |spans: &[stagger_presentation_client::Span]| {
        spans
            .iter()
            .map(|span| span.from..span.to)
            .collect::<Vec<_>>()
    };
    let now = *lock(&shared.retention_time);
    // Footage that a wrong clock has dated ahead says nothing of what has been listed so far.
    let last = timeline.spans.iter().rfind(|span| span.from <= now);
    let newest = last
        .map_or(WallTime::MIN, |span| span.to)
        .max(now - LISTING_DELAY);
    let until_then = WallTime::MIN..newest;
    shared
        .store
        .expire(
            camera.id,
            difference(std::slice::from_ref(&until_then), &spans(&timeline.spans)),
        )
        .await?;

    let Some(keep) = camera.scene.keep.filter(|keep| keep.quiet.is_some()) else {
        return Ok(Vec::new());
    };
    let analysed = shared.store.analysed(camera.id).await?;
    let mut candidates = quiet_spans(
        &keep,
        &analysed.spans,
        &analysed.events,
        Track::MAX_DURATION,
        now,
    );
    let on_disks = spans(&timeline.on_disks);
    let has_footage = |quiet: &Span| {
        let first = on_disks.partition_point(|span| span.end < quiet.start + MIN_QUIET_PERIOD);
        on_disks[first..]
            .iter()
            .take_while(|span| span.start < quiet.end)
            .any(|span| {
                span.end.min(quiet.end).since(span.start.max(quiet.start)) >= MIN_QUIET_PERIOD
            })
    };
    candidates.retain(has_footage);
    // The newest periods are always reported. What is left beside each event stays for long, so the
    // older periods are reported a page at a time.
    let older = candidates.len().saturating_sub(MAX_PERIODS / 2);
    *cursor = if *cursor + MAX_PERIODS / 2 < older {
        *cursor + MAX_PERIODS / 2
    } else {
        0
    };
    let reported: Vec<_> = candidates[*cursor..older]
        .iter()
        .take(MAX_PERIODS / 2)
        .chain(&candidates[older..])
        .collect();
    // Each period ends at a key frame, so that the footage after it can still be decoded.
    let ends: Vec<_> = reported.iter().map(|span| span.end).collect();
    let key_frames = shared
        .client
        .key_frames(camera.name.as_str(), &ends)
        .await?;
    Ok(reported
        .iter()
        .zip(key_frames)
        .filter_map(|(span, key)| {
            Some(v1::Period {
                from: span.start.0,
                to: key?.0,
            })
        })
        .collect())
}
