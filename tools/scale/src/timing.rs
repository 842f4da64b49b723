//! Times admissions as their callers see them, from a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use stagger_model::plan::report::Percentiles;
use stagger_model::sched::timing::Timetable;
use stagger_model::{BlockNumber, Layout};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::{ask, lock, random_id};
use tokio::time::{Instant, MissedTickBehavior, interval};

use crate::nodes::{Cluster, RATE};

/// The viewers, and the recordings of each kind, that are admitted in a second.
const PER_SECOND: (u32, u32) = (25, 5);

fn settings() -> Option<v1::StreamSettings> {
    Some(v1::StreamSettings {
        bytes_per_second: Some(RATE),
        ..Default::default()
    })
}

pub async fn add_camera(link: &SchedulerLink, name: String) -> Result<()> {
    let request = v1::AddCameraRequest {
        url: format!("rtsp://127.0.0.1/{name}"),
        name,
        settings: settings(),
        wait: false,
    };
    Ok(ask!(link, add_camera, request).await.map(drop)?)
}

/// An hour of some camera, with the copy that stands by.
fn viewer(cluster: &Cluster) -> Result<v1::StartPlaybackRequest> {
    let terms =
        Terms::read(fastrand::choice(&*lock(&cluster.recordings)).context("there is no camera")?)?;
    let (layout, first) = (
        terms.layout.context("a recording has no layout")?,
        fastrand::u64(..80_000),
    );
    let mut visits = Vec::new();
    for run in layout.runs(BlockNumber(first)..BlockNumber(first + 3600)) {
        let (blocks, due) = (
            run.end.0 - run.start.0,
            Timetable {
                first: 0.0,
                step: 1.0,
            }
            .due(run.start.0 - first),
        );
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
        stream: terms.stream.0,
        to: i64::MAX,
        speed: 1.0,
        visits,
        data: 1,
        ..Default::default()
    })
}

/// Times the call that `next` makes ready, again and again.
async fn time<F: Future<Output = Result<()>>>(
    what: &str,
    per_second: u32,
    length: Duration,
    next: impl Fn() -> Result<F>,
) -> Result<()> {
    let (began, mut times) = (Instant::now(), Vec::new());
    // A little out of step, so that the kinds meet each other and all that is periodic by chance.
    let mut ticks = interval(Duration::from_secs_f64(
        (1.0 + fastrand::f64() / 20.0) / f64::from(per_second),
    ));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Burst);
    while began.elapsed() < length {
        ticks.tick().await;
        let (call, asked) = (next()?, Instant::now());
        call.await?;
        times.push(asked.elapsed() * 1000);
    }
    let Percentiles { p50, p99, max, .. } = Percentiles::seconds(&times);
    println!(
        "  {what}: {p50:.1} ms median, {p99:.1} ms p99, {max:.1} ms at most, of {}",
        times.len()
    );
    Ok(())
}

/// Each kind for `length`: all at once if `is_together`, and else one after another.
pub async fn run(
    cluster: &Arc<Cluster>,
    etcd: &etcd_client::Client,
    length: Duration,
    is_together: bool,
) -> Result<()> {
    let (cluster, etcd, runtime) = (
        cluster.clone(),
        etcd.clone(),
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?,
    );
    let timing = async move {
        let (cluster, link) = (&cluster, &cluster.link.unshared());
        let hold = |grant: v1::Grant| {
            cluster.hold(
                fastrand::usize(..),
                v1::Lease {
                    ticket: grant.ticket,
                    ..Default::default()
                },
            )
        };
        let viewers = time("a viewer of an hour", PER_SECOND.0, length, || {
            viewer(cluster)
                .map(|request| async move { hold(ask!(link, start_playback, request).await?) })
        });
        let feeds = time(
            "a new feed, with one write to etcd",
            PER_SECOND.1,
            length,
            || {
                let request = v1::StartRecordingRequest {
                    stream: Some(Named::Feed(format!("feed-{:x}", random_id()))),
                    settings: settings(),
                    ..Default::default()
                };
                Ok(async move { hold(ask!(link, start_recording, request).await?) })
            },
        );
        let cameras = time(
            "a new camera, with its probe and two writes",
            PER_SECOND.1,
            length,
            || Ok(add_camera(link, format!("new-{:x}", random_id()))),
        );
        let writes = time("a write to etcd by itself", PER_SECOND.1, length, || {
            let mut etcd = etcd.clone();
            Ok(async move { Ok(etcd.put("scale", "", None).await.map(drop)?) })
        });
        if is_together {
            return tokio::try_join!(viewers, feeds, cameras, writes).map(drop);
        }
        tokio::try_join!(viewers, writes)?;
        feeds.await?;
        cameras.await
    };
    tokio::task::spawn_blocking(move || runtime.block_on(timing)).await?
}
