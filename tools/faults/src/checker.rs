//! Stagger's three promises, as a client can check them.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stagger_presentation_client::{Client, Event, Pace, PlayOptions, Position};
use stagger_proto::v1;
use stagger_rpc::{ask, lock};
use tokio::time::{Instant, sleep};

use crate::cameras::{FRAME_TIME, SharedHistory, identify};
use crate::{cluster, env};

const DURABLE_WITHIN: Duration = Duration::from_secs(2);
const STALL: Duration = Duration::from_millis(500);
const RECOVERY: Duration = Duration::from_secs(180);

/// Waits until status says that nothing is left to repair, and has said so for a while. Damage that
/// is beyond repair must be named, and [`kept`] finds whether that has cost what was promised.
pub async fn settle(disks: usize) -> Result<()> {
    let (link, began, mut since) = (cluster::link(), Instant::now(), Instant::now());
    while since.elapsed() < Duration::from_secs(6) {
        let status = ask!(link, status, v1::StatusRequest {})
            .await
            .unwrap_or_default();
        let is_named = |disk: &v1::Disk| {
            status
                .problems
                .iter()
                .any(|said| said.contains(&disk.path) && said.contains("cannot be repaired"))
        };
        let is_ok = |disk: &&v1::Disk| {
            disk.state() == v1::DiskState::Ok && (disk.unmended_blocks == 0 || is_named(disk))
        };
        if status
            .disks
            .iter()
            .flat_map(|each| &each.disk)
            .filter(is_ok)
            .count()
            < disks
            || status.repair.is_some()
        {
            since = Instant::now();
        }
        ensure!(
            began.elapsed() < RECOVERY,
            "the cluster has not recovered: {:?}",
            status.problems
        );
        sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}

/// Admitted means on time: with no fault, a viewer does not stall, and each stream has one recorder, which is durable within two seconds.
pub async fn on_time(stream: &str, history: &SharedHistory) -> Result<()> {
    let (began, mut options) = (env::elapsed(), PlayOptions::default());
    options.from = Some(Position::AfterStart(Duration::ZERO));
    let (mut playback, mut first) = (
        cluster::client()
            .play(stream, options)
            .await
            .context("a viewer was refused")?,
        None,
    );
    for count in 0..50 {
        while !matches!(
            playback
                .next()
                .await?
                .context("a viewer ran out of footage")?,
            Event::Frame(..)
        ) {}
        let late = first
            .get_or_insert_with(Instant::now)
            .elapsed()
            .saturating_sub(FRAME_TIME * count);
        ensure!(late < STALL, "a viewer of {stream} stalled for {late:?}");
        let recordings = &lock(history).recordings;
        let latest = recordings
            .iter()
            .rfind(|recording| recording.stream == stream)
            .context("it has no recorder")?;
        let behind =
            (env::elapsed() - latest.began).saturating_sub(FRAME_TIME * latest.acknowledged as u32);
        ensure!(
            behind <= DURABLE_WITHIN,
            "{stream} is durable only up to {behind:?} ago"
        );
        ensure!(
            recordings
                .iter()
                .filter(|recording| recording.stream == stream && recording.acknowledged_at > began)
                .count()
                <= 1,
            "{stream} has two recorders"
        );
    }
    playback.close().await;
    Ok(())
}

/// Reads until the footage ends or fails. Nothing is silent: each frame is as it was sent, comes once, and follows the last unless a gap is told.
async fn read(
    client: &Client,
    stream: &str,
    pace: Pace,
    found: &mut BTreeSet<(usize, u64)>,
) -> Result<Result<(), stagger_presentation_client::Error>> {
    let mut options = PlayOptions::default();
    (options.from, options.pace) = (Some(Position::AfterStart(Duration::ZERO)), pace);
    let mut playback = match client.play(stream, options).await {
        Ok(playback) => playback,
        Err(error) => return Ok(Err(error)),
    };
    // Recordings overlap in time where a clock was stepped, or a deposed recorder went on.
    let (mut last, mut gaps) = (HashMap::new(), 0);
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
                if let Some((before, told)) = last.insert(recording, (number, gaps))
                    && before + 1 != number
                    && told == gaps
                {
                    bail!(
                        "recording {recording} of {stream} went from frame {before} to {number}, and no gap was told"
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

/// Watches through the faults. It may be cut off, but must never be misled.
pub async fn watch(stream: String) -> Result<()> {
    loop {
        drop(
            read(
                &cluster::client(),
                &stream,
                Pace::Speed(2.0),
                &mut BTreeSet::new(),
            )
            .await?,
        );
        sleep(Duration::from_secs(1)).await;
    }
}

/// Acknowledged means kept. Only `may_rot` frames can be lost, and only of those that the recorder was told had no spare.
/// Returns how many frames there are, and how many were lost so.
pub async fn kept(stream: &str, history: &SharedHistory, may_rot: usize) -> Result<(usize, usize)> {
    let (client, mut found, mut rotten) = (cluster::client(), BTreeSet::new(), 0);
    read(&client, stream, Pace::BestEffort, &mut found)
        .await?
        .with_context(|| format!("{stream} cannot be read"))?;
    let recordings = lock(history).recordings.clone();
    for (own, recording) in recordings
        .iter()
        .enumerate()
        .filter(|each| each.1.stream == stream)
    {
        let (exposed, lost): (Vec<_>, Vec<_>) = (0..recording.acknowledged)
            .filter(|&number| !found.contains(&(own, number)))
            .partition(|number| {
                may_rot > 0
                    && recording
                        .exposed
                        .iter()
                        .any(|frames| frames.contains(number))
            });
        rotten += exposed.len();
        if let Some((first, last)) = lost.first().zip(lost.last()) {
            tracing::error!("{recordings:#?} {:#?}", client.timeline(stream).await);
            bail!(
                "{} acknowledged frames of recording {own} of {stream} are lost, from {first} to {last}",
                lost.len()
            );
        }
    }
    ensure!(
        rotten <= may_rot,
        "{rotten} frames of {stream} that had no spare are lost"
    );
    Ok((found.len(), rotten))
}
