use std::time::Duration;

use super::*;
use crate::Redundancy;
use crate::admission::{JournalRegion, NodeLimits, PlannedRead, Rates};
use crate::bank::{Bank, CacheLayout};
use crate::device::profile::tests::disk;
use crate::device::profile::{DiskPosition, Profile};
use crate::layout::placement::least_loaded_slot;
use crate::layout::take::tests::take;
use crate::types::units::GIB;

const RATE: BytesPerSecond = BytesPerSecond(500_000);
const AMPLE: NodeLimits = NodeLimits {
    memory_bytes: 64 * GIB,
    network: BytesPerSecond(1 << 40),
    bus: None,
};
const START: MonoTime = Duration::from_secs(1_800_000_000);

fn ledger(policy: AdmissionPolicy, disks: u64, limits: NodeLimits) -> Ledger {
    let mut ledger = Ledger::new(policy);
    let capacity = DiskCapacity::new(disk(), NodeId(1), limits);
    for disk in 0..disks {
        ledger.set_disk(DiskId(disk), Some(capacity.clone()), START);
    }
    ledger
}

fn layout(disks: u64) -> Layout {
    Layout::new(
        take(disks, Redundancy::NONE).layout.ring().clone(),
        0,
        1,
        Redundancy::NONE,
        8,
    )
    .unwrap()
}

/// Ten minutes of a clip whose runs are a fifth larger at their peak.
fn viewer(clip: u64, place: f64, adjoins: bool) -> Playback {
    let read = |run: u64| PlannedRead {
        disk: DiskId(0),
        due: Duration::from_secs(run * 8),
        mean_bytes: 4_000_000,
        blocks: 8,
        peak_bytes: 4_800_000,
        place: Some(DiskPosition(place)),
        run: clip << 32 | run,
        lap: run,
        adjoins,
        is_cached: false,
    };
    Playback {
        reads: (0..75).map(read).collect(),
        ..Playback::open_ended(None, RATE)
    }
}

/// Offers 600 viewers, one every `apart`, and returns how many get in and the last refusal.
fn fill(
    ledger: &mut Ledger,
    apart: Duration,
    viewer: impl Fn(u64) -> Playback,
) -> (usize, Option<Refusal>) {
    let offer = |index: u64| {
        let now = START + apart * index as u32;
        let playback = ledger.check_viewer(viewer(index), None, now)?;
        ledger.reserve(GrantId(index), &Demand::Playback(playback), now);
        Ok(())
    };
    let refusals: Vec<_> = (0..600).map(offer).filter_map(Result::err).collect();
    (600 - refusals.len(), refusals.last().copied())
}

const SLOWLY: Duration = Duration::from_millis(330);

#[test]
fn more_viewers_fit_in_a_faster_zone_with_prefetching_and_under_a_bolder_policy() {
    let fit = |policy, place, adjoins| {
        fill(&mut ledger(policy, 1, AMPLE), SLOWLY, |clip| {
            viewer(clip, place, adjoins)
        })
        .0
    };
    let counts = [
        fit(AdmissionPolicy::Conservative, 0.99, false),
        fit(AdmissionPolicy::Peak, 0.99, false),
        fit(AdmissionPolicy::Mean, 0.99, false),
        fit(AdmissionPolicy::Conservative, 0.0, false),
        fit(AdmissionPolicy::Conservative, 0.0, true),
    ];
    assert!(counts.is_sorted_by(|a, b| a < b), "{counts:?}");
    // 7.6 s of each cycle, at 44 ms of transfer and 13 ms between.
    assert!((128..=134).contains(&counts[0]), "{counts:?}");
}

#[test]
fn viewers_at_the_same_place_are_booked_as_one_read() {
    let mut ledger = ledger(AdmissionPolicy::Conservative, 1, AMPLE);
    let demand = Demand::Playback(Playback {
        reads: viewer(1, 0.5, false).reads[1..].into(),
        ..viewer(1, 0.5, false)
    });
    ledger.reserve(GrantId(0), &demand, START);
    let alone = ledger.reserved(DiskId(0));
    for grant in 1..500 {
        ledger.reserve(GrantId(grant), &demand, START);
    }
    assert_eq!(ledger.reserved(DiskId(0)), alone);
    for grant in 0..499 {
        ledger.release(GrantId(grant), START);
    }
    assert_eq!(ledger.reserved(DiskId(0)), alone);
    ledger.release(GrantId(499), START);
    assert_eq!(
        (
            ledger.reserved(DiskId(0)),
            ledger.calendars[&DiskId(0)].usage()
        ),
        (0.0, NodeUsage::default())
    );
}

#[test]
fn a_refusal_names_what_is_short() {
    let refusal = |limits, apart| {
        fill(
            &mut ledger(AdmissionPolicy::Conservative, 1, limits),
            apart,
            |clip| viewer(clip, 0.5, false),
        )
    };
    let (_, time) = refusal(AMPLE, SLOWLY);
    assert!(
        matches!(time, Some(Refusal::DiskTime { asked, free, .. }) if asked > free),
        "{time:?}"
    );
    assert!(matches!(
        refusal(AMPLE, Duration::ZERO),
        (10, Some(Refusal::Starts { .. }))
    ));
    let memory = Refusal::Memory {
        node: NodeId(1),
        asked: 9_600_000,
        free: 4_000_000,
    };
    assert_eq!(
        refusal(
            NodeLimits {
                memory_bytes: 100_000_000,
                ..AMPLE
            },
            SLOWLY
        ),
        (10, Some(memory))
    );
    let network = Refusal::Network {
        node: NodeId(1),
        asked: BytesPerSecond(600_000),
        free: BytesPerSecond(500_000),
    };
    assert_eq!(
        refusal(
            NodeLimits {
                network: BytesPerSecond(12_500_000),
                ..AMPLE
            },
            SLOWLY
        ),
        (20, Some(network))
    );
}

fn cameras(ledger: &mut Ledger, layout: &Layout) -> u64 {
    let mut slots = Vec::new();
    loop {
        let slot = least_loaded_slot(layout, slots.iter().copied());
        let demand = Demand::Recording(Recording {
            layout: layout.clone(),
            slot,
            rates: Rates::of(RATE, None),
        });
        if ledger.check(&demand, None, START).is_err() {
            assert!(ledger.could_fit(&demand, START));
            return slots.len() as u64;
        }
        ledger.reserve(GrantId(slots.len() as u64), &demand, START);
        slots.push(slot);
    }
}

#[test]
fn cameras_grow_with_the_disks_shrink_with_a_slow_one_and_are_as_many_as_status_said() {
    let mut one = ledger(AdmissionPolicy::Conservative, 1, AMPLE);
    let promised = one.headroom(DiskId(0), RATE).0;
    assert_eq!(
        (
            cameras(&mut one, &layout(1)),
            one.headroom(DiskId(0), RATE).0
        ),
        (promised, 0)
    );
    // Of 7.6 s in each cycle, a camera takes 36 ms for its run, 17 ms for its journal and 12 ms to
    // get there.
    assert!((95..110).contains(&promised), "{promised}");
    assert!(
        cameras(
            &mut ledger(AdmissionPolicy::Conservative, 4, AMPLE),
            &layout(4)
        ) >= promised * 4 - 4
    );

    let mut slow = ledger(AdmissionPolicy::Conservative, 0, AMPLE);
    slow.set_disk(
        DiskId(0),
        Some(DiskCapacity {
            slowdown: 2.0,
            ..DiskCapacity::new(disk(), NodeId(1), AMPLE)
        }),
        START,
    );
    assert!(cameras(&mut slow, &layout(1)) < promised / 2);
}

#[test]
fn a_disk_takes_no_more_cameras_than_it_can_journal_in_time_when_their_laps_coincide() {
    // Over a whole lap there is time for thousands, but these all come to one disk at once.
    let mut ledger = ledger(AdmissionPolicy::Conservative, 32, AMPLE);
    let rates = Rates::of(RATE, None);
    let is_admitted = |&index: &u64| {
        let demand = Demand::Recording(Recording {
            layout: layout(32),
            slot: index as u32 % 8,
            rates,
        });
        ledger.check(&demand, None, START).is_ok() && {
            ledger.reserve(GrantId(index), &demand, START);
            true
        }
    };
    // 45 MB of each second go to the journal's region at 240 MB/s, and the rest at 110 MB/s.
    let count = (0..400).take_while(is_admitted).count();
    assert!((100..140).contains(&count), "{count}");
}

#[test]
fn a_measured_peak_raises_a_declared_rate_and_never_lowers_it() {
    let rates = |mean, peak| Rates {
        mean: BytesPerSecond(mean),
        peak: BytesPerSecond(peak),
    };
    assert_eq!(
        Rates::of(RATE, Some(rates(100_000, 300_000))),
        rates(100_000, 500_000)
    );
    assert_eq!(
        Rates::of(RATE, Some(rates(600_000, 900_000))),
        rates(600_000, 900_000)
    );
}

#[test]
fn a_short_range_reserves_its_whole_rate_and_one_faster_than_the_disk_is_refused() {
    let whole = viewer(1, 0.5, false);
    let part = PlannedRead {
        blocks: 2,
        peak_bytes: 1_200_000,
        ..whole.reads[0]
    };
    let short = Playback {
        reads: vec![part],
        ..whole.clone()
    };
    assert_eq!(
        short.peak_rate(AdmissionPolicy::Peak),
        whole.peak_rate(AdmissionPolicy::Peak)
    );

    // All of it is due so soon that it is read at start-up.
    let heavy = |run: u32| PlannedRead {
        due: Duration::from_millis(125) * run,
        peak_bytes: 32_000_000,
        ..whole.reads[run as usize]
    };
    let fast = Playback {
        reads: (0..15).map(heavy).collect(),
        speed: 64.0,
        ..whole.clone()
    };
    let refusal = ledger(AdmissionPolicy::Conservative, 1, AMPLE).check_viewer(fast, None, START);
    assert!(
        matches!(refusal, Err(Refusal::DiskTime { asked, .. }) if asked > 1.0),
        "{refusal:?}"
    );
}

#[test]
fn parity_spreads_a_stream_that_no_one_disk_could_record() {
    let rates = Rates::of(BytesPerSecond(120_000_000), None);
    let fits = |data| {
        let ring = (0..8).map(DiskId).collect();
        let layout = Layout::new(ring, 0, 1, Redundancy::new(data, 1).unwrap(), 8).unwrap();
        let demand = Demand::Recording(Recording {
            layout,
            slot: 0,
            rates,
        });
        ledger(AdmissionPolicy::Conservative, 8, AMPLE)
            .check(&demand, None, START)
            .is_ok()
    };
    assert!(!fits(1) && fits(5));
}

/// One disk, behind so many of the papers' devices.
fn banked(devices: usize, buffer_bytes: u64, limits: NodeLimits) -> Ledger {
    let mut ledger = Ledger::new(AdmissionPolicy::Conservative);
    let g3 = Profile::mems_g3();
    let bank = Bank::of(
        0,
        CacheLayout::Striped,
        std::iter::repeat_n((&g3, buffer_bytes), devices),
    );
    ledger.set_disk(
        DiskId(0),
        Some(DiskCapacity {
            bank,
            ..DiskCapacity::new(disk(), NodeId(1), limits)
        }),
        START,
    );
    ledger
}

/// Adds cameras until one is refused, and says how many got in and what was short.
fn record(ledger: &mut Ledger) -> (u32, &'static str) {
    let add = |count: u32| {
        let demand = Demand::Recording(Recording {
            layout: layout(1),
            slot: count % 8,
            rates: Rates::of(RATE, None),
        });
        let refusal = ledger
            .check(&demand, None, START)
            .err()
            .map(|refusal| (count, refusal.cause()));
        refusal.or_else(|| {
            ledger.reserve(GrantId(count.into()), &demand, START);
            None
        })
    };
    (0..).find_map(add).unwrap()
}

#[test]
fn a_bank_adds_two_fifths_more_cameras_until_its_own_space_or_the_bus_is_short() {
    let cameras = |devices, bytes, limits| record(&mut banked(devices, bytes, limits));
    let without = cameras(0, 0, AMPLE);
    let with = cameras(1, 10 * GIB, AMPLE);
    assert!(
        with.0 > without.0 * 14 / 10 && with.1 == "not enough disk time",
        "{without:?} {with:?}"
    );
    let roomy = u64::from(without.0 + 10) * 10_000_000;
    assert_eq!(
        cameras(1, roomy, AMPLE),
        (without.0 + 10, "not enough bank space")
    );
    assert_eq!(
        cameras(1, 20_000_000, AMPLE),
        (without.0, "not enough bank space")
    );
    let room = |ledger: Ledger| ledger.node_headroom(NodeId(1), RATE).0;
    assert_eq!(
        room(banked(1, 20_000_000, AMPLE)),
        banked(0, 0, AMPLE).headroom(DiskId(0), RATE).0
    );
    let narrow = NodeLimits {
        bus: Some(BytesPerSecond(30_000_000)),
        ..AMPLE
    };
    assert_eq!(
        [cameras(0, 0, narrow), cameras(1, GIB, narrow)],
        [30, 20].map(|count| (count, "not enough bus bandwidth"))
    );
    let small = NodeLimits {
        memory_bytes: 60_000_000,
        ..AMPLE
    };
    assert_eq!(
        [cameras(0, 0, small), cameras(1, GIB, small)],
        [10, 60].map(|count| (count, "not enough memory"))
    );
}

#[test]
fn a_copy_that_may_not_share_a_bank_device_costs_its_disk_and_memory_as_banks_come_and_go() {
    let set_banks = |ledger: &mut Ledger, devices, nodes: [u64; 2]| {
        let g3 = Profile::mems_g3();
        let bank = Bank::of(
            0,
            CacheLayout::Striped,
            std::iter::repeat_n((&g3, GIB), devices),
        );
        for (id, node) in (0..).zip(nodes) {
            let capacity = DiskCapacity {
                bank,
                ..DiskCapacity::new(disk(), NodeId(node), AMPLE)
            };
            ledger.set_disk(DiskId(id), Some(capacity), START);
        }
    };
    let mut ledger = Ledger::new(AdmissionPolicy::Conservative);
    set_banks(&mut ledger, 0, [1, 1]);
    let layout = Layout::new([0, 1].map(DiskId).into(), 0, 1, Redundancy::MIRROR, 8).unwrap();
    for slot in 0..32 {
        let recording = Recording {
            layout: layout.clone(),
            slot,
            rates: Rates::of(RATE, None),
        };
        ledger.reserve(GrantId(slot.into()), &Demand::Recording(recording), START);
    }
    let [none, one, two, apart] =
        [(0, [1, 1]), (1, [1, 1]), (2, [1, 1]), (1, [1, 2])].map(|(devices, nodes)| {
            set_banks(&mut ledger, devices, nodes);
            let memory: u64 = [1, 2]
                .iter()
                .map(|&node| ledger.node_load(NodeId(node)).memory_bytes())
                .sum();
            (
                ledger.reserved(DiskId(1)),
                memory,
                ledger.headroom(DiskId(1), RATE).0,
            )
        });
    assert!(two.0 < one.0 && one.0 < none.0, "{two:?} {one:?} {none:?}");
    assert!(two.2 > one.2 && one.2 > none.2, "{two:?} {one:?} {none:?}");
    assert_eq!(
        one.1,
        (none.1 + two.1) / 2,
        "one copy of two stays in memory"
    );
    assert_eq!(apart, two);
}

#[test]
fn cached_viewers_cost_the_bank_and_not_the_disk_until_the_bank_fails() {
    let cached = |clip| {
        let mut playback = viewer(clip, 0.99, false);
        for read in &mut playback.reads {
            read.is_cached = true;
        }
        playback
    };
    let mut ledger = banked(1, GIB, AMPLE);
    let mut bare = banked(0, 0, AMPLE);
    let (with, refusal) = fill(&mut ledger, SLOWLY, cached);
    let (without, _) = fill(&mut bare, SLOWLY, cached);
    assert!(
        with > 2 * without && matches!(refusal, Some(Refusal::BankTime { .. })),
        "{with} {without} {refusal:?}"
    );
    assert!(ledger.reserved(DiskId(0)) == 0.0 && ledger.reserved_without_bank(DiskId(0)) > 1.9);
    assert_eq!(fill(&mut banked(3, GIB, AMPLE), SLOWLY, cached).0, 600);
}

#[test]
fn asking_changes_nothing() {
    let mut ledger = ledger(AdmissionPolicy::Conservative, 1, AMPLE);
    fill(&mut ledger, Duration::from_millis(1), |clip| {
        viewer(clip, 0.5, true)
    });
    let now = START + Duration::from_secs(20);
    ledger.advance(DiskId(0), now);
    let before = format!("{:?}", ledger.calendars);
    for (clip, replacing) in [(3, Some(GrantId(3))), (700, Some(GrantId(1))), (701, None)] {
        assert!(
            ledger
                .check_viewer(viewer(clip, 0.1, true), replacing, now)
                .is_ok()
        );
    }
    assert_eq!(format!("{:?}", ledger.calendars), before);
}

#[test]
fn a_booking_is_made_again_only_if_it_is_short_or_wasteful() {
    let rates = |peak| Rates {
        mean: RATE,
        peak: BytesPerSecond(peak),
    };
    let covers = [601_000, 600_000, 580_000, 560_000]
        .map(|peak| rates(600_000).cover(rates(peak), AdmissionPolicy::Conservative));
    assert_eq!(covers, [false, true, true, false]);
}

#[test]
fn a_journal_is_counted_in_the_fastest_zone_only_as_far_as_its_region_has_room() {
    let room = |journal| {
        let mut ledger = Ledger::new(AdmissionPolicy::Conservative);
        ledger.set_disk(
            DiskId(0),
            Some(DiskCapacity {
                journal,
                ..DiskCapacity::new(disk(), NodeId(1), AMPLE)
            }),
            START,
        );
        ledger.headroom(DiskId(0), RATE).0
    };
    let [none, small, large] = [
        JournalRegion::default(),
        JournalRegion::of(16 * GIB),
        JournalRegion::of(4000 * GIB),
    ]
    .map(room);
    assert!(
        (75..85).contains(&none) && none < small && small < large * 9 / 10,
        "{none} {small} {large}"
    );
}

#[test]
fn more_of_a_crowd_gets_in_if_the_disk_is_ahead_but_never_more_than_it_can_go_on_serving() {
    let admitted = |backlog: Option<Duration>, runs| {
        let mut ledger = ledger(AdmissionPolicy::Conservative, 1, AMPLE);
        let is_admitted = |&index: &u64| {
            let now = START + Duration::from_millis(100) * index as u32;
            ledger.advance(DiskId(0), now);
            if let Some(backlog) = backlog
                && index % 10 == 0
            {
                ledger.set_backlog(DiskId(0), &Backlog(vec![backlog]), Duration::ZERO);
            }
            let mut short = viewer(index, 0.0, false);
            short.reads.truncate(runs);
            let playback = ledger.check_viewer(short, None, now);
            playback
                .map(|playback| ledger.reserve(GrantId(index), &Demand::Playback(playback), now))
                .is_ok()
        };
        (0..300).filter(is_admitted).count()
    };
    let [unknown, behind, ahead] = [None, Some(Duration::from_secs(60)), Some(Duration::ZERO)]
        .map(|backlog| admitted(backlog, 6));
    assert!(
        unknown == behind && unknown * 21 / 20 < ahead,
        "{unknown} {behind} {ahead}"
    );
    // 7.6 s of each cycle, at 20 ms of transfer and at least 11 ms between.
    assert!(admitted(Some(Duration::ZERO), 75) <= 245);
}
