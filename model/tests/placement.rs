//! Properties of staggered striping, over random sites.

use std::collections::{HashMap, HashSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stagger_model::placement::{Candidate, place, quietest_slot, spans_domains};
use stagger_model::{BlockNumber, DiskId, Layout, Redundancy};

const DOMAINS: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

prop_compose! {
    fn site()(domains in 1..=DOMAINS.len())
             (disks in prop::collection::vec((0..domains, 0.0..1.0), 1..60)) -> Vec<Candidate<'static>> {
        let candidate = |(n, (domain, load)): (usize, (usize, f64))| {
            Candidate { disk: DiskId(n as u64), domain: DOMAINS[domain], load }
        };
        disks.into_iter().enumerate().map(candidate).collect()
    }
}

fn layout(site: &[Candidate], parity: u32, start: u32) -> Layout {
    place(site, Redundancy::new(1, parity).unwrap(), start).unwrap()
}

fn turn(layout: &Layout) -> impl Iterator<Item = BlockNumber> + use<> {
    (0..layout.turn_blocks()).map(BlockNumber)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn copies_are_on_different_disks_and_where_possible_different_machines(
        site in site(), parity in 0..4u32, start: u32,
    ) {
        let layout = layout(&site, parity, start);
        let width = (parity as usize + 1).min(site.len());
        let domain = |disk: DiskId| site[disk.0 as usize].domain;
        let machines = site.iter().map(|disk| disk.domain).collect::<HashSet<_>>().len();
        for block in turn(&layout) {
            prop_assert_eq!(layout.disks_of(block).collect::<HashSet<_>>().len(), width);
            if machines >= width {
                prop_assert_eq!(layout.disks_of(block).map(domain).collect::<HashSet<_>>().len(), width);
            }
        }
        let spans = spans_domains(&layout, |disk| Some(domain(disk)));
        prop_assert_eq!(spans, width > 1 && machines >= width);
    }

    #[test]
    fn every_disk_of_the_ring_gets_the_same_load(site in site(), parity in 0..4u32, start: u32) {
        let layout = layout(&site, parity, start);
        for fragment in 0..layout.redundancy().width() {
            let mut load = HashMap::<DiskId, u32>::new();
            turn(&layout).for_each(|block| *load.entry(layout.disk_of(block, fragment)).or_default() += 1);
            prop_assert_eq!(load.len(), layout.ring().len());
            prop_assert!(load.values().all(|&blocks| blocks == layout.run_blocks()));
        }
    }

    #[test]
    fn equal_machines_are_used_whole(machines in 1..=8usize, each in 1..=4usize, parity in 0..2u32) {
        let candidate = |n| Candidate { disk: DiskId(n as u64), domain: DOMAINS[n % machines], load: 0.0 };
        let site: Vec<_> = (0..machines * each).map(candidate).collect();
        prop_assert_eq!(layout(&site, parity, 0).ring().len(), site.len());
    }

    #[test]
    fn next_on_finds_exactly_the_blocks_of_a_disk(site in site(), parity in 0..3u32, from in 0..999u64) {
        let layout = layout(&site, parity, 0);
        for &disk in layout.ring().iter() {
            let expected = (from + 1..).map(BlockNumber).find(|&block| layout.is_on(block, disk));
            prop_assert_eq!(layout.next_on(BlockNumber(from), disk), expected);
        }
    }
}

#[test]
fn a_site_larger_than_a_ring_uses_its_least_loaded_disks() {
    let candidate = |n| Candidate { disk: DiskId(n), domain: "a", load: -(n as f64) };
    let site: Vec<_> = (0..100).map(candidate).collect();
    assert!(layout(&site, 1, 0).ring().iter().all(|disk| disk.0 >= 68));
}

#[test]
fn there_is_no_layout_without_disks() {
    assert_eq!(place(&[], Redundancy::MIRROR, 0), None);
}

#[test]
fn slots_fill_evenly_in_time_and_over_the_disks() {
    let site: Vec<_> =
        (0..3).map(|n| Candidate { disk: DiskId(n), domain: "a", load: 0.0 }).collect();
    let layout = layout(&site, 0, 0);
    let mut taken = Vec::new();
    for _ in 0..24 {
        taken.push(quietest_slot(&layout, taken.iter().copied()));
    }
    assert_eq!(taken.iter().collect::<HashSet<_>>().len(), 24);
    assert_eq!(taken[..8].iter().map(|slot| slot % 8).collect::<HashSet<_>>().len(), 8);
}
