//! Deletes the tracks and events whose footage has gone, and says which footage had no event.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::types::ranges::without;
use stagger_model::{StreamId, WallTime};
use stagger_proto::v1;
use stagger_tracking::Track;
use stagger_tracking::quiet::{Span, quiet};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::store::Camera;
use crate::{Shared, lock};

const PERIOD: Duration = Duration::from_secs(30);
/// It rests so many times as long as it works.
const REST: u32 = 10;
/// The newest footage may not be listed yet.
const UNLISTED: Duration = Duration::from_secs(120);
/// Of one camera at a time. They go in every heartbeat of the disks that have it.
const MOST_PERIODS: usize = 128;
/// No extent is shorter.
const SHORTEST: Duration = Duration::from_secs(8);

pub async fn run(shared: Arc<Shared>) {
    let mut turns = HashMap::<StreamId, usize>::new();
    loop {
        let (began, cameras) = (
            Instant::now(),
            shared.store.cameras().await.unwrap_or_default(),
        );
        let known: HashSet<_> = cameras.iter().map(|camera| camera.id).collect();
        lock(&shared.quiet).retain(|id, _| known.contains(id));
        turns.retain(|id, _| known.contains(id));
        for camera in cameras {
            // Its scene may be changed while it is swept.
            let is_current = async || {
                shared
                    .store
                    .scene(camera.id)
                    .await
                    .is_ok_and(|now| now == camera.scene)
            };
            match sweep(&shared, &camera, turns.entry(camera.id).or_default()).await {
                Ok(periods) if !periods.is_empty() && is_current().await => {
                    drop(lock(&shared.quiet).insert(camera.id, periods))
                }
                failed => {
                    lock(&shared.quiet).remove(&camera.id);
                    failed.err().into_iter().for_each(|status| {
                        tracing::debug!("cannot sweep {}: {}", camera.name, status.message())
                    });
                }
            }
        }
        if let Err(status) = shared.store.drop_orphans().await {
            tracing::error!("{}", status.message());
        }
        sleep(began.elapsed() * REST).await;
        drop(timeout(PERIOD, shared.untidy.notified()).await);
    }
}

async fn sweep(
    shared: &Shared,
    camera: &Camera,
    turn: &mut usize,
) -> Result<Vec<v1::Period>, Status> {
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
        .max(now - UNLISTED);
    let until_then = WallTime::MIN..newest;
    shared
        .store
        .expire(
            camera.id,
            without(std::slice::from_ref(&until_then), &spans(&timeline.spans)),
        )
        .await?;

    let Some(keep) = camera.scene.keep.filter(|keep| keep.quiet.is_some()) else {
        return Ok(Vec::new());
    };
    let (analysed, events) = shared.store.analysed(camera.id).await?;
    let (mut all, on_disks) = (
        quiet(&keep, &analysed, &events, Track::LONGEST, now),
        spans(&timeline.on_disks),
    );
    let has_footage = |quiet: &Span| {
        on_disks[on_disks.partition_point(|span| span.end < quiet.start + SHORTEST)..]
            .iter()
            .take_while(|span| span.start < quiet.end)
            .any(|span| span.end.min(quiet.end).since(span.start.max(quiet.start)) >= SHORTEST)
    };
    all.retain(has_footage);
    // What is left beside each event stays for long, so the older periods take turns.
    let older = all.len().saturating_sub(MOST_PERIODS / 2);
    *turn = if *turn + MOST_PERIODS / 2 < older {
        *turn + MOST_PERIODS / 2
    } else {
        0
    };
    let some: Vec<_> = all[*turn..older]
        .iter()
        .take(MOST_PERIODS / 2)
        .chain(&all[older..])
        .collect();
    let keys = shared
        .client
        .key_frames(
            camera.name.as_str(),
            &some.iter().map(|span| span.end).collect::<Vec<_>>(),
        )
        .await?;
    Ok(some
        .iter()
        .zip(keys)
        .filter_map(|(span, key)| {
            Some(v1::Period {
                from: span.start.0,
                to: key?.0,
            })
        })
        .collect())
}
