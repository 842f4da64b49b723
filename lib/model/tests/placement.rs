//! Properties of staggered striping, over random sites.

use std::collections::{HashMap, HashSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stagger_model::layout::placement::{
    Candidate, fragments_for, least_loaded_slot, place, place_without, spans_domains,
};
use stagger_model::{BlockNumber, BytesPerSecond, DiskId, Layout, Redundancy};

const DOMAINS: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

prop_compose! {
    fn site()(domains in 1..=DOMAINS.len())
             (disks in prop::collection::vec((0..domains, 0.0..1.0, 1.0..8.0), 1..60)) -> Vec<Candidate<'static>> {
        let candidate = |(n, (domain, load, weight)): (usize, (usize, f64, f64))| {
            Candidate { disk: DiskId(n as u64), domain: DOMAINS[domain], weight, load }
        };
        disks.into_iter().enumerate().map(candidate).collect()
    }
}

fn layout(site: &[Candidate], parity: u32, start: u32) -> Layout {
    place(site, Redundancy::new(1, parity).unwrap(), start).unwrap()
}

fn lap(layout: &Layout) -> impl Iterator<Item = BlockNumber> + use<> {
    (0..layout.lap_blocks()).map(BlockNumber)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn fragments_are_on_different_disks_and_where_possible_different_machines(
        site in site(), data in 1..6u32, parity in 0..4u32, start: u32,
    ) {
        let layout = place(&site, Redundancy::new(data, parity).unwrap(), start).unwrap();
        let width = ((data + parity) as usize).min(site.len());
        let domain = |disk: DiskId| site[disk.0 as usize].domain;
        let machines = site.iter().map(|disk| disk.domain).collect::<HashSet<_>>().len();
        for block in lap(&layout) {
            prop_assert_eq!(layout.disks_of(block).collect::<HashSet<_>>().len(), width);
            if machines >= width {
                prop_assert_eq!(layout.disks_of(block).map(domain).collect::<HashSet<_>>().len(), width);
            }
        }
        let spans = spans_domains(&layout, |disk| Some(domain(disk)));
        let spared = |lost| lap(&layout).all(|block| {
            let left = layout.disks_of(block).filter(|&disk| domain(disk) != lost).count();
            left >= layout.redundancy().data() as usize
        });
        prop_assert_eq!(spans, DOMAINS.into_iter().all(spared));
        prop_assert!(spans || machines < width || layout.redundancy().parity() == 0);
    }

    #[test]
    fn every_place_of_the_ring_gets_the_same_load(site in site(), parity in 0..4u32, start: u32) {
        let layout = layout(&site, parity, start);
        for fragment in 0..layout.redundancy().width() {
            let mut load = HashMap::<usize, u32>::new();
            for block in lap(&layout) {
                *load.entry(layout.place_of(block, fragment)).or_default() += 1;
            }
            prop_assert_eq!(load.len(), layout.ring().len());
            prop_assert!(load.values().all(|&blocks| blocks == layout.run_blocks()));
        }
    }

    #[test]
    fn equal_machines_are_used_whole(machines in 1..=8usize, each in 1..=4usize, parity in 0..2u32) {
        let candidate = |n| Candidate { disk: DiskId(n as u64), domain: DOMAINS[n % machines], weight: 1.0, load: 0.0 };
        let site: Vec<_> = (0..machines * each).map(candidate).collect();
        prop_assert_eq!(layout(&site, parity, 0).ring().len(), site.len());
    }

    #[test]
    fn unequal_disks_fill_together(
        weights in prop::collection::vec(4.0..24.0, 1..=10), parity in 0..2u32, is_one_machine: bool,
    ) {
        let total: f64 = weights.iter().sum();
        // No disk can hold more than one copy of everything.
        prop_assume!(weights.iter().all(|weight| weight * f64::from(parity + 1) <= total));
        let candidate = |(n, &weight)| {
            let domain = if is_one_machine { "a" } else { "0123456789".get(n..=n).unwrap() };
            Candidate { disk: DiskId(n as u64), domain, weight, load: 0.0 }
        };
        let site: Vec<_> = weights.iter().enumerate().map(candidate).collect();
        let layout = layout(&site, parity, 0);
        let held = site.iter().map(|each| each.weight / layout.fraction_on(each.disk));
        let used = held.fold(f64::MAX, f64::min) / total;
        prop_assert!(used > 0.88, "{used} is in use when the first disk is full");
    }
}

#[test]
fn a_faster_stream_is_cut_into_more_fragments() {
    let fragments = |rate| fragments_for(BytesPerSecond(rate), BytesPerSecond(20_000_000));
    assert_eq!(
        [0, 500_000, 5_000_000, 5_000_001, 30_000_000].map(fragments),
        [1, 1, 1, 2, 6]
    );
}

#[test]
fn without_a_machine_footage_stays_as_safe_or_its_copies_are_owed() {
    let without_a = |domains: &[&'static str], wanted: &str| {
        let candidate = |(n, &domain)| Candidate {
            disk: DiskId(n as u64),
            domain,
            weight: 1.0,
            load: 0.0,
        };
        let site = domains.iter().enumerate().map(candidate);
        let (absent, present): (Vec<_>, Vec<_>) = site.partition(|each| each.domain == "a");
        let layout = place_without(&present, &absent, wanted.parse().unwrap(), 1, 0).unwrap();
        (
            layout.redundancy().to_string(),
            layout.ring().contains(&DiskId(0)),
        )
    };
    assert_eq!(
        without_a(&["a", "b", "c", "d"], "2+1"),
        ("2+1".into(), false)
    );
    assert_eq!(
        without_a(&["a", "a", "b", "b", "c", "c"], "2+1"),
        ("mirror".into(), false)
    );
    assert_eq!(
        without_a(&["a", "a", "b", "b"], "mirror"),
        ("mirror".into(), true)
    );
    assert_eq!(without_a(&["a", "a", "b"], "2+1"), ("mirror".into(), true));
    assert_eq!(
        without_a(&["a", "a", "a", "b"], "mirror"),
        ("mirror".into(), true)
    );
    assert_eq!(without_a(&["a", "b"], "none"), ("none".into(), false));
}

#[test]
fn a_large_site_is_dealt_into_rings_that_share_no_disk_and_the_quietest_is_used() {
    let candidate = |n| Candidate {
        disk: DiskId(n),
        domain: DOMAINS[n as usize % 5],
        weight: 1.0,
        load: 0.0,
    };
    let mut site: Vec<_> = (0..100).map(candidate).collect();
    for _ in 0..8 {
        let layout = layout(&site, 1, 0);
        for disk in layout.ring().iter() {
            site[disk.0 as usize].load += 1.0;
        }
    }
    assert!(site.iter().all(|each| each.load == 2.0));
}

#[test]
fn there_is_no_layout_without_disks() {
    assert_eq!(place(&[], Redundancy::MIRROR, 0), None);
}

#[test]
fn slots_fill_evenly_in_time_and_over_the_disks() {
    let site: Vec<_> = (0..3)
        .map(|n| Candidate {
            disk: DiskId(n),
            domain: "a",
            weight: 1.0,
            load: 0.0,
        })
        .collect();
    let layout = layout(&site, 0, 0);
    let mut taken = Vec::new();
    for _ in 0..24 {
        taken.push(least_loaded_slot(&layout, taken.iter().copied()));
    }
    assert_eq!(taken.iter().collect::<HashSet<_>>().len(), 24);
    assert_eq!(
        taken[..8]
            .iter()
            .map(|slot| slot % 8)
            .collect::<HashSet<_>>()
            .len(),
        8
    );
}
