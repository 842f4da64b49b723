//! Checks Stagger's three promises from the outside, as a client: admitted means on time,
//! acknowledged means kept, and nothing is silent.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stagger_presentation_client::{Client, Event, Pace, PlayOptions, Position};
use stagger_proto::v1;
use stagger_rpc::{call, lock};
use tokio::time::{Instant, sleep};

use crate::cameras::{FRAME_TIME, SharedHistory, identify};
use crate::{cluster, env};

/// How soon a frame must be durable when there is no fault.
const MAX_DURABLE_DELAY: Duration = Duration::from_secs(2);
/// A viewer whose frame is this late has stalled.
const MAX_VIEWER_DELAY: Duration = Duration::from_millis(500);
/// How long the cluster may take to recover once the faults have healed.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(180);
/// How long the status must stay healthy for the cluster to count as recovered.
const MIN_HEALTHY_TIME: Duration = Duration::from_secs(6);

/// Waits until the status has shown all `disks` healthy, with nothing left to repair, for some
/// time. Damage that is beyond repair must be reported as such; [`check_kept`] finds out whether it
/// has broken a promise.
pub async fn await_recovery(disks: usize) -> Result<()> {
    let scheduler = cluster::scheduler_client();
    let began = Instant::now();
    let mut healthy_since = Instant::now();
    while healthy_since.elapsed() < MIN_HEALTHY_TIME {
        let status = call!(scheduler, status, v1::StatusRequest::default())
            .await
            .unwrap_or_default();
        let is_reported = |disk: &v1::Disk| {
            status.problems.iter().any(|problem| {
                problem.contains(&disk.path) && problem.contains("cannot be repaired")
            })
        };
        let is_ok = |disk: &&v1::Disk| {
            disk.state() == v1::DiskState::Ok && (disk.unmended_blocks == 0 || is_reported(disk))
        };
        let reported = status.disks.iter().flat_map(|each| &each.disk);
        if reported.filter(is_ok).count() < disks || status.repair.is_some() {
            healthy_since = Instant::now();
        }
        ensure!(
            began.elapsed() < RECOVERY_TIMEOUT,
            "the cluster has not recovered: {:?}",
            status.problems
        );
        sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}

/// Checks that admitted means on time. With no fault, a viewer of `stream` must not stall, and the
/// stream must have one recorder, whose frames are durable within two seconds.
pub async fn check_on_time(stream: &str, history: &SharedHistory) -> Result<()> {
    let began = env::elapsed();
    let mut options = PlayOptions::default();
    options.from = Some(Position::AfterStart(Duration::ZERO));
    let mut playback = cluster::client()
        .play(stream, options)
        .await
        .context("a viewer was refused")?;
    let mut first = None;
    for count in 0..50 {
        loop {
            let event = playback
                .next()
                .await?
                .context("a viewer ran out of footage")?;
            if matches!(event, Event::Frame(..)) {
                break;
            }
        }
        let late = first
            .get_or_insert_with(Instant::now)
            .elapsed()
            .saturating_sub(FRAME_TIME * count);
        ensure!(
            late < MAX_VIEWER_DELAY,
            "a viewer of {stream} stalled for {late:?}"
        );
        let recordings = &lock(history).recordings;
        let latest = recordings
            .iter()
            .rfind(|recording| recording.stream == stream)
            .context("it has no recorder")?;
        let behind =
            (env::elapsed() - latest.began).saturating_sub(FRAME_TIME * latest.acknowledged as u32);
        ensure!(
            behind <= MAX_DURABLE_DELAY,
            "{stream} is durable only up to {behind:?} ago"
        );
        let active = recordings
            .iter()
            .filter(|recording| recording.stream == stream && recording.acknowledged_at > began);
        ensure!(active.count() <= 1, "{stream} has two recorders");
    }
    playback.close().await;
    Ok(())
}

/// Reads `stream` into `found` and checks that nothing is silent: each frame is as it was sent,
/// comes once, and follows the one before unless a gap was reported. The outer error is a broken
/// promise, and the inner error a playback that failed openly.
async fn read(
    client: &Client,
    stream: &str,
    pace: Pace,
    found: &mut BTreeSet<(usize, u64)>,
) -> Result<Result<(), stagger_presentation_client::Error>> {
    let mut options = PlayOptions::default();
    options.from = Some(Position::AfterStart(Duration::ZERO));
    options.pace = pace;
    let mut playback = match client.play(stream, options).await {
        Ok(playback) => playback,
        Err(error) => return Ok(Err(error)),
    };
    // Recordings overlap in time where a clock was stepped, or a deposed recorder went on. So
    // each has its own last frame, kept with the count of gaps at that point.
    let mut last = HashMap::new();
    let mut gaps = 0;
    loop {
        match playback.next().await {
            Ok(Some(Event::Gap(_))) => gaps += 1,
            Ok(Some(Event::Frame(frame, _))) => {
                let (recording, number) = identify(&frame)
                    .with_context(|| format!("a frame of {stream} has been altered"))?;
                ensure!(
                    found.insert((recording, number)),
                    "frame {number} of recording {recording} came twice"
                );
                if let Some((before, gaps_before)) = last.insert(recording, (number, gaps))
                    && before + 1 != number
                    && gaps_before == gaps
                {
                    bail!(
                        "recording {recording} of {stream} went from frame {before} to {number}, \
                         and no gap was told"
                    );
                }
            }
            ended => return Ok(ended.map(drop)),
        }
    }
}

/// How many frames of a stream can be read.
pub async fn count_frames(stream: &str) -> Result<u64> {
    let mut found = BTreeSet::new();
    let outcome = read(&cluster::client(), stream, Pace::BestEffort, &mut found).await?;
    outcome.with_context(|| format!("{stream} cannot be read"))?;
    Ok(found.len() as u64)
}

/// Plays `stream` over and over during the faults. A playback may be cut off, but must never give
/// wrong data.
pub async fn watch(stream: String) -> Result<()> {
    loop {
        // Being cut off is allowed, so the inner error is ignored.
        let _ = read(
            &cluster::client(),
            &stream,
            Pace::Speed(2.0),
            &mut BTreeSet::new(),
        )
        .await?;
        sleep(Duration::from_secs(1)).await;
    }
}

/// What [`check_kept`] found in one stream.
pub struct FrameCounts {
    pub readable: usize,
    /// Acknowledged frames that were lost because their only copy was corrupted.
    pub corrupted: usize,
}

/// Checks that acknowledged means kept. At most `max_corrupted` frames may be lost, and only frames
/// that were acknowledged without redundancy.
pub async fn check_kept(
    stream: &str,
    history: &SharedHistory,
    max_corrupted: usize,
) -> Result<FrameCounts> {
    let client = cluster::client();
    let mut found = BTreeSet::new();
    let mut corrupted = 0;
    read(&client, stream, Pace::BestEffort, &mut found)
        .await?
        .with_context(|| format!("{stream} cannot be read"))?;
    let recordings = lock(history).recordings.clone();
    for (index, recording) in recordings
        .iter()
        .enumerate()
        .filter(|(_, recording)| recording.stream == stream)
    {
        // A gateway that was given up may still have been recording, and its successor has the same
        // footage from the moment of the takeover.
        let takeover = recordings[index + 1..]
            .iter()
            .find(|later| later.stream == stream && later.is_takeover);
        let before_takeover = takeover.map_or(u64::MAX, |later| {
            (later.began - recording.began).div_duration_f64(FRAME_TIME) as u64
        });
        let (exposed, lost): (Vec<_>, Vec<_>) = (0..recording.acknowledged.min(before_takeover))
            .filter(|&number| !found.contains(&(index, number)))
            .partition(|number| {
                max_corrupted > 0
                    && recording
                        .exposed
                        .iter()
                        .any(|frames| frames.contains(number))
            });
        corrupted += exposed.len();
        if let Some((first, last)) = lost.first().zip(lost.last()) {
            tracing::error!("{recordings:#?} {:#?}", client.timeline(stream).await);
            bail!(
                "{} acknowledged frames of recording {index} of {stream} are lost, from {first} \
                 to {last}",
                lost.len()
            );
        }
    }
    ensure!(
        corrupted <= max_corrupted,
        "{corrupted} frames of {stream} that had no spare are lost"
    );
    Ok(FrameCounts {
        readable: found.len(),
        corrupted,
    })
}
