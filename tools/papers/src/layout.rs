//! Prefetching, and striping against popular footage.

use std::time::Duration;

use anyhow::Result;
use stagger_model::admission::{
    AdmissionPolicy, Demand, DiskCapacity, Ledger, NodeLimits, Playback,
};
use stagger_model::device::profile::Profile;
use stagger_model::sched::prefetch::RunCost;
use stagger_model::{BytesPerSecond, DiskId, GrantId, Layout, NodeId, Redundancy};

use crate::disks::{disk, usual};
use crate::page::{Page, list};

/// The number of random trials that a result is averaged over.
const TRIALS: u64 = 40;

/// The IBM Lightning disk of Keeton's paper.
pub fn lightning() -> Profile {
    let usual = usual();
    let rotation_ms = 13.9;
    let mean_seek = (usual.access() - usual.rotation() / 2).div_duration_f64(usual.seek(1.0));
    disk(
        [48.0 * 512.0 / rotation_ms * 1e3].into_iter(),
        12.5 / mean_seek,
        rotation_ms,
    )
}

/// The mean number of viewers admitted before the first refusal. There is one video for each disk,
/// and viewers choose by Zipf's law.
fn viewers(disks: u64, is_striped: bool) -> f64 {
    let profile = lightning();
    let limits = NodeLimits {
        memory_bytes: u64::MAX,
        network: BytesPerSecond(u64::MAX),
        bus: None,
    };
    let weight = |video: u64| 1.0 / (video + 1) as f64;
    let trial = |seed| {
        let mut ledger = Ledger::new(AdmissionPolicy::Conservative);
        let mut random = fastrand::Rng::with_seed(seed);
        let now = Duration::ZERO;
        for id in 0..disks {
            ledger.set_disk(
                DiskId(id),
                Some(DiskCapacity::new(profile.clone(), NodeId(id), limits)),
                now,
            );
        }
        let is_admitted = |&viewer: &u64| {
            let mut chance = random.f64() * (0..disks).map(weight).sum::<f64>();
            let video = (0..disks).find(|&video| {
                chance -= weight(video);
                chance < 0.0
            });
            let ring = (0..disks)
                .filter(|&disk| is_striped || disk == video.unwrap_or(0))
                .map(DiskId)
                .collect();
            let layout = Layout::new(ring, 0, 1, Redundancy::NONE, Layout::RUN_BLOCKS).ok();
            let demand = Demand::Playback(Playback::open_ended(layout, BytesPerSecond(384 * 1024)));
            let fits = ledger.check(&demand, None, now).is_ok();
            ledger.reserve(GrantId(viewer), &demand, now);
            fits
        };
        (0..).take_while(is_admitted).count() as f64
    };
    let trials = if is_striped { 1 } else { TRIALS };
    (0..trials).map(trial).sum::<f64>() / trials as f64
}

/// Adds the sections on prefetching and on striping.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "Prefetching",
        "Harizopoulos et al., \"Hierarchical Caching and Prefetching for Continuous Media Servers with Smart\n\
         Disks\". 10 MB/s, 15 ms an access, blocks of 250 kB and rounds of 1 s.",
    );
    let cost = RunCost {
        access: Duration::from_millis(15),
        transfer: BytesPerSecond(10_000_000).time_for(250_000),
    };
    let streams = |depth: f64| format!("{:.0}", cost.streams(Duration::from_secs(1), depth));
    page.row(
        "Streams: by sweep, with 8 in 20 reads prefetching a block, and with each prefetching 5",
        "25, 28, 36",
        list([1.0, 1.0 + 8.0 / 20.0, 1.0 + 5.0].map(streams)),
        "A viewer of Stagger's prefetches at most 3",
    );

    page.section(
        "Striping video",
        "Keeton, \"The Evaluation of Video Layout Strategies for a High-Performance Storage Server\".\n\
         IBM Lightning disks of 1.8 MB/s and streams of 384 KB/s. There is one\n\
         video for each disk, chosen by Zipf's law. Viewers are counted up to admission's first refusal.",
    );
    let counts = [1, 4, 8, 16, 24];
    let line =
        |is_striped| Vec::from_iter(counts.map(|disks| (disks as f64, viewers(disks, is_striped))));
    let striped = line(true);
    let whole = line(false);
    page.row(
        "Viewers on 24 disks, striped over one disk a video",
        "Nearly 2 times",
        format!("{:.1} times", striped[4].1 / whole[4].1),
        "Ours stops at the first refusal, which the most popular video soon causes. The paper \
         counts up to missed deadlines, and its disks share SCSI strings",
    );
    page.plot(
        "popular",
        "Viewers of popular videos",
        ("Disks", "Viewers"),
        &[("Striped", striped), ("A disk for each video", whole)],
    )
}
