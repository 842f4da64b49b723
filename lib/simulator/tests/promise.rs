//! Admitted means on time, and what happens when that is not kept to.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stagger_model::admission::AdmissionPolicy;
use stagger_model::device::profile::Profile;
use stagger_model::plan::report::Report;
use stagger_model::{BytesPerSecond, Redundancy};
use stagger_simulator::{Cameras, Disks, Scenario, Viewers, Zones, simulate};

prop_compose! {
    fn disks()(count in 1..4u32, outer in 20..280u64, fall in 0.4..1.0, settle_ms in 0.5..2.0,
               stroke_ms in 4.0..22.0, rotation_ms in 4.0..11.2, flush_ms in 0.0..25.0) -> Disks {
        let outer = BytesPerSecond(outer * 1_000_000);
        let zoned = Profile::hard_disk(outer, outer.times(fall));
        let measured = Some(Profile { settle_ms, stroke_ms, rotation_ms, flush_ms, ..zoned });
        Disks { count, measured, ..Disks::default() }
    }
}

prop_compose! {
    fn cameras()(count in 0..30u32, rate in 50..1500u64, mirrored: bool) -> Cameras {
        let redundancy = if mirrored { Redundancy::MIRROR } else { Redundancy::NONE };
        Cameras { count, rate: BytesPerSecond(rate * 1000), redundancy, excess: 1.0 }
    }
}

prop_compose! {
    /// More than any of the disks can carry.
    fn crowd()(rate in 400..3000u64, variation in 0.0..0.5, speed in prop::sample::select(&[1.0, 1.0, 1.0, 1.0, 2.5, 8.0, 16.0, 64.0]), length in 40..90u64,
               start in 0..20u64, per_second in 15.0..60.0, slowest: bool) -> Viewers {
        Viewers {
            count: 900,
            rate: BytesPerSecond(rate * 1000),
            variation,
            speed,
            length: Duration::from_secs(length),
            start: Duration::from_secs(start),
            per_second,
            random: true,
            zones: if slowest { Zones::Slowest } else { Zones::All },
            fragments: 1,
            cached: false,
        }
    }
}

prop_compose! {
    fn scenario()(seed: u64, disks in disks(), cameras in cameras(), alone: bool,
                  first in crowd(), second in crowd(), exports in 0..9u32) -> Scenario {
        let viewers = if alone { vec![first] } else { vec![first, second] };
        let disks = vec![disks];
        let cameras = vec![cameras];
        Scenario { seed, disks, cameras, viewers, exports, ..Scenario::default() }
    }
}

fn is_on_time(report: &Report) -> bool {
    let cameras = &report.cameras;
    let viewers = &report.viewers;
    report.missed_deadlines == 0 && cameras.stalled + viewers.stalled + viewers.ended == 0
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48, rng_seed: RngSeed::Fixed(1), max_shrink_iters: 0, failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn no_admitted_stream_misses_a_deadline(scenario in scenario()) {
        let report = simulate(&scenario).unwrap();
        prop_assert!(report.viewers.refused > 0 && report.viewers.admitted + report.cameras.admitted > 0);
        prop_assert!(is_on_time(&report), "{report:?}");
    }

    #[test]
    fn nor_behind_a_bank(mut scenario in scenario(), devices in 1..4u32, cached: bool) {
        scenario.disks[0].bank = Some("g3".into());
        scenario.disks[0].bank_devices = devices;
        scenario.viewers.truncate(1);
        scenario.viewers[0].cached = cached;
        scenario.viewers[0].count = 400;
        scenario.cameras[0].count *= 4;
        let report = simulate(&scenario).unwrap();
        prop_assert!(report.viewers.admitted + report.cameras.admitted > 0);
        prop_assert!(is_on_time(&report), "{report:?}");
    }

    #[test]
    fn admitting_past_the_limit_misses_deadlines(mut scenario in scenario()) {
        scenario.disks[0].count = 1;
        scenario.viewers.truncate(1);
        scenario.viewers[0].per_second *= 2.0;
        // Faster ones only make the backlog longer to simulate.
        scenario.viewers[0].speed = scenario.viewers[0].speed.min(2.5);
        let report = simulate(&Scenario { admit_all: true, ..scenario }).unwrap();
        prop_assert!(report.missed_deadlines > 0, "{report:?}");
    }
}

/// One usual disk, and viewers who come until it is full.
fn full_disk(viewers: Viewers) -> Scenario {
    let viewers = Viewers {
        count: 400,
        per_second: 4.0,
        length: Duration::from_secs(120),
        ..viewers
    };
    Scenario {
        disks: vec![Disks::default()],
        viewers: vec![viewers],
        exports: 4,
        ..Scenario::default()
    }
}

#[test]
fn the_limit_is_not_far_below_where_the_disk_gives_out() {
    let mut scenario = full_disk(Viewers {
        zones: Zones::Slowest,
        ..Viewers::default()
    });
    let report = simulate(&scenario).unwrap();
    assert!(
        is_on_time(&report) && report.export_bytes_per_second > 3_000_000,
        "{report:?}"
    );
    scenario.admit_all = true;
    scenario.viewers[0].count = report.viewers.admitted * 5 / 4;
    assert!(!is_on_time(&simulate(&scenario).unwrap()));
}

#[test]
fn prefetching_and_bolder_policies_admit_more() {
    let scenario = full_disk(Viewers {
        variation: 0.3,
        ..Viewers::default()
    });
    let admitted = |admission, prefetch| {
        simulate(&Scenario {
            admission,
            prefetch,
            ..scenario.clone()
        })
        .unwrap()
        .viewers
        .admitted
    };
    let counts = [
        AdmissionPolicy::Conservative,
        AdmissionPolicy::Peak,
        AdmissionPolicy::Mean,
    ]
    .map(|policy| admitted(policy, true));
    assert!(
        admitted(AdmissionPolicy::Conservative, false) < counts[0]
            && counts.is_sorted_by(|a, b| a < b),
        "{counts:?}"
    );
}

#[test]
fn a_slow_disk_or_a_greedy_camera_costs_viewers_and_no_recording() {
    let cameras = Cameras {
        count: 16,
        ..Cameras::default()
    };
    let slow = Disks {
        slowdown: 2.0,
        slow_after: Duration::from_secs(60),
        ..Disks::default()
    };
    let scenario = Scenario {
        cameras: vec![cameras.clone()],
        ..full_disk(Viewers::default())
    };
    let slowed = simulate(&Scenario {
        disks: vec![slow],
        ..scenario.clone()
    })
    .unwrap();
    assert!(
        slowed.cameras.stalled == 0 && slowed.viewers.ended > 30,
        "{slowed:?}"
    );
    assert!(
        slowed.viewers.ended + 50 < slowed.viewers.admitted,
        "{slowed:?}"
    );

    let honest = simulate(&scenario).unwrap();
    let greedy = simulate(&Scenario {
        cameras: vec![Cameras {
            excess: 4.0,
            ..cameras
        }],
        ..scenario
    })
    .unwrap();
    assert!(
        greedy.cameras.stalled == 0 && greedy.viewers.admitted + 50 < honest.viewers.admitted,
        "{greedy:?}"
    );
}

#[test]
fn the_same_seed_gives_the_same_result_and_another_does_not() {
    let scenario = full_disk(Viewers {
        random: true,
        ..Viewers::default()
    });
    let run = |seed| {
        simulate(&Scenario {
            seed,
            ..scenario.clone()
        })
        .unwrap()
    };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}
