//! Times admissions as their callers see them, from a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use stagger_model::plan::report::Percentiles;
use stagger_model::sched::timing::Timetable;
use stagger_model::{BlockNumber, Layout};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::{call, lock, random_id};
use tokio::time::{Instant, MissedTickBehavior, interval};

use crate::cluster::{Cluster, RATE};

/// How many viewers are admitted each second.
const VIEWERS_PER_SECOND: u32 = 25;
/// How many calls of each kind that writes to etcd are made each second.
const WRITES_PER_SECOND: u32 = 5;

fn settings() -> Option<v1::StreamSettings> {
    Some(v1::StreamSettings {
        bytes_per_second: Some(RATE),
        ..Default::default()
    })
}

pub async fn add_camera(scheduler: &SchedulerChannel, name: String) -> Result<()> {
    let request = v1::AddCameraRequest {
        url: format!("rtsp://127.0.0.1/{name}"),
        name,
        settings: settings(),
        wait: false,
        is_offline: false,
    };
    Ok(call!(scheduler, add_camera, request).await.map(drop)?)
}

/// A request to play an hour of a random camera, with a standby read of each second copy.
fn viewer(tickets: &[Bytes]) -> Result<v1::StartPlaybackRequest> {
    let claims =
        TicketClaims::decode_unverified(fastrand::choice(tickets).context("there is no camera")?)?;
    let layout = claims.layout.context("a recording has no layout")?;
    let first = fastrand::u64(..80_000);
    let timetable = Timetable {
        first: 0.0,
        step: 1.0,
    };
    let mut visits = Vec::new();
    for run in layout.runs(BlockNumber(first)..BlockNumber(first + 3600)) {
        let blocks = run.end.0 - run.start.0;
        let due = timetable.due(run.start.0 - first);
        visits.extend(
            layout
                .disks_of(run.start)
                .enumerate()
                .map(|(copy, disk)| v1::Visit {
                    disk: disk.0,
                    due_millis: due.as_millis() as u32,
                    mean_bytes: RATE * blocks,
                    peak_bytes: RATE * blocks * 6 / 5,
                    place: Some(fastrand::f64()),
                    run: random_id(),
                    lap: run.start.0 / (u64::from(Layout::RUN_BLOCKS) * layout.ring().len() as u64),
                    blocks: blocks as u32,
                    is_standby: copy > 0,
                    ..Default::default()
                }),
        );
    }
    Ok(v1::StartPlaybackRequest {
        stream: claims.stream.0,
        to: i64::MAX,
        speed: 1.0,
        visits,
        data: 1,
        ..Default::default()
    })
}

/// Makes calls at about `per_second` for `length`, and prints their latencies. `next` prepares each
/// call, which is not timed.
async fn time<F: Future<Output = Result<()>>>(
    what: &str,
    per_second: u32,
    length: Duration,
    next: impl Fn() -> Result<F>,
) -> Result<()> {
    let began = Instant::now();
    let mut times = Vec::new();
    // The interval is stretched at random, so that the calls do not stay in step with each other
    // or with periodic work.
    let mut ticks = interval(Duration::from_secs_f64(
        (1.0 + fastrand::f64() / 20.0) / f64::from(per_second),
    ));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Burst);
    while began.elapsed() < length {
        ticks.tick().await;
        let call = next()?;
        let sent = Instant::now();
        call.await?;
        // Scaled, so that percentiles in seconds read as milliseconds.
        times.push(sent.elapsed() * 1000);
    }
    let Percentiles { p50, p99, max, .. } = Percentiles::seconds(&times);
    println!(
        "  {what}: {p50:.1} ms median, {p99:.1} ms p99, {max:.1} ms at most, of {}",
        times.len()
    );
    Ok(())
}

/// Times each kind of call for `length`: all at once if `is_together`, and otherwise one after
/// another.
pub async fn run(
    cluster: &Arc<Cluster>,
    etcd: &etcd_client::Client,
    length: Duration,
    is_together: bool,
) -> Result<()> {
    let cluster = cluster.clone();
    let etcd = etcd.clone();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let timing = async move {
        let cluster = &cluster;
        let scheduler = &cluster.scheduler.unshared();
        let tickets = Vec::from_iter(
            lock(&cluster.recordings)
                .values()
                .map(|recording| recording.ticket.clone()),
        );
        let add_lease = |grant: v1::Grant| {
            lock(&cluster.new_leases).push(v1::Lease {
                ticket: grant.ticket,
                ..Default::default()
            });
            Ok(())
        };
        let viewers = time("a viewer of an hour", VIEWERS_PER_SECOND, length, || {
            viewer(&tickets).map(|request| async move {
                add_lease(call!(scheduler, start_playback, request).await?)
            })
        });
        let feeds = time(
            "a new feed, with one write to etcd",
            WRITES_PER_SECOND,
            length,
            || {
                let request = v1::StartRecordingRequest {
                    stream: Some(Named::Feed(format!("feed-{:x}", random_id()))),
                    settings: settings(),
                    ..Default::default()
                };
                Ok(async move { add_lease(call!(scheduler, start_recording, request).await?) })
            },
        );
        let cameras = time(
            "a new camera, with its probe and two writes",
            WRITES_PER_SECOND,
            length,
            || Ok(add_camera(scheduler, format!("new-{:x}", random_id()))),
        );
        let writes = time(
            "a write to etcd by itself",
            WRITES_PER_SECOND,
            length,
            || {
                let mut etcd = etcd.clone();
                Ok(async move { Ok(etcd.put("scale", "", None).await.map(drop)?) })
            },
        );
        if is_together {
            return tokio::try_join!(viewers, feeds, cameras, writes).map(drop);
        }
        tokio::try_join!(viewers, writes)?;
        feeds.await?;
        cameras.await
    };
    tokio::task::spawn_blocking(move || runtime.block_on(timing)).await?
}
