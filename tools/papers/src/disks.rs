//! The papers' disks, and the ways of loading one.

use std::time::Duration;

use stagger_model::BytesPerSecond;
use stagger_model::admission::{AdmissionPolicy, max_fitting};
use stagger_model::device::profile::{DiskPosition, Profile, Zone};
use stagger_model::plan::report::Report;
use stagger_model::sched::rounds::{IoClass, Job, Rounds};
use stagger_simulator::{Disks, Scenario, Viewers, simulate};

/// A disk with zones of equal size at these `rates`, in bytes a second, and the usual seek curve
/// scaled to `longest_seek_ms`.
pub fn disk(
    rates: impl ExactSizeIterator<Item = f64>,
    longest_seek_ms: f64,
    rotation_ms: f64,
) -> Profile {
    let usual = usual();
    let count = rates.len() as f64;
    let zone = |(rate, number): (f64, u32)| Zone {
        end: DiskPosition(f64::from(number) / count),
        bytes_per_second: BytesPerSecond(rate as u64),
    };
    let scale = longest_seek_ms / (usual.settle_ms + usual.stroke_ms);
    Profile {
        zones: rates.zip(1..).map(zone).collect(),
        settle_ms: usual.settle_ms * scale,
        stroke_ms: usual.stroke_ms * scale,
        rotation_ms,
        ..usual
    }
}

/// A profile with the seek curve of a 7200 rpm disk. Its rates are meaningless.
pub fn usual() -> Profile {
    Profile::hard_disk(BytesPerSecond(1), BytesPerSecond(1))
}

/// The rates of `zones` zones, which fall evenly from `outer` to `inner`.
pub fn falling(outer: f64, inner: f64, zones: u32) -> impl ExactSizeIterator<Item = f64> {
    (0..zones).map(move |zone| outer - (outer - inner) * f64::from(zone) / f64::from(zones - 1))
}

/// How many IOs of `bytes` admission fits into one sweep of so many seconds.
pub fn admitted(
    profile: &Profile,
    policy: AdmissionPolicy,
    rate: BytesPerSecond,
    bytes: f64,
    seconds: f64,
) -> u64 {
    max_fitting(|ios| {
        policy.positioning(profile, ios as f64) + ios as f64 * bytes / rate.0 as f64 <= seconds
    })
}

/// The seconds that IOs of `bytes` at these places take, in the order given.
pub fn time_in_order(profile: &Profile, places: &[f64], bytes: u64) -> f64 {
    let heads = places.last().into_iter().chain(places);
    heads
        .zip(places)
        .map(|(head, &place)| {
            profile
                .io(Some(place - head), DiskPosition(place), bytes)
                .as_secs_f64()
        })
        .sum()
}

/// The seconds that IOs of `bytes` take, in the order that the disk's scheduler chooses. Each job
/// is a class and a position.
pub fn time_in_rounds(profile: &Profile, jobs: &[(IoClass, f64)], bytes: u64) -> f64 {
    let mut rounds = Rounds::new(profile.clone(), Duration::ZERO);
    let mut places = Vec::new();
    for (key, &(class, place)) in jobs.iter().enumerate() {
        rounds.set(
            key,
            Some(Job {
                class,
                place: DiskPosition(place),
                bytes,
                due: Duration::from_secs(4),
            }),
        );
    }
    while let Some(slice) = rounds.next(Duration::ZERO) {
        places.push(jobs[slice.key].1);
        rounds.set(slice.key, None);
    }
    time_in_order(profile, &places, bytes)
}

/// Offers `count` viewers of `rate` bytes a second to the simulator over a minute. None leaves
/// before the last has come.
pub fn crowd(profile: &Profile, disks: u32, count: u32, rate: f64) -> Report {
    let viewers = Viewers {
        count,
        rate: BytesPerSecond(rate as u64),
        length: Duration::from_secs(100),
        per_second: f64::from(count) / 60.0,
        random: true,
        ..Viewers::default()
    };
    let disks = Disks {
        count: disks,
        measured: Some(profile.clone()),
        ..Disks::default()
    };
    simulate(&Scenario {
        disks: vec![disks],
        viewers: vec![viewers],
        ..Scenario::default()
    })
    .expect("the scenario is sound")
}
