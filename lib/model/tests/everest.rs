//! Properties of the allocator, over random histories.

use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stagger_model::device::everest::{BuddyAllocator, Section, sections};

const TOP: u8 = 5;
const ZONE_ENDS: [u64; 3] = [96, 192, 301];

#[derive(Clone, Debug)]
enum Step {
    Allocate { height: u8, zone: usize },
    Release(prop::sample::Index),
    GiveBackTail(prop::sample::Index, prop::sample::Index),
}

fn history(tails: bool) -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (0..=TOP, 0..3usize).prop_map(|(height, zone)| Step::Allocate { height, zone }),
        3 => any::<prop::sample::Index>().prop_map(Step::Release),
        1 => any::<(prop::sample::Index, prop::sample::Index)>().prop_map(move |(which, keep)| {
            if tails { Step::GiveBackTail(which, keep) } else { Step::Release(which) }
        }),
    ];
    prop::collection::vec(step, 0..200)
}

struct Disk {
    space: BuddyAllocator,
    taken: Vec<Range<u64>>,
}

impl Disk {
    fn after(history: &[Step]) -> Self {
        let mut disk = Self {
            space: BuddyAllocator::new(&ZONE_ENDS, TOP),
            taken: Vec::new(),
        };
        for step in history {
            match *step {
                Step::Allocate { height, zone } => {
                    disk.taken
                        .extend(disk.space.allocate(height, zone).map(Section::pages));
                }
                _ if disk.taken.is_empty() => {}
                Step::Release(which) => {
                    disk.space
                        .release(disk.taken.swap_remove(which.index(disk.taken.len())));
                }
                Step::GiveBackTail(which, keep) => {
                    let pages = which.get_mut(&mut disk.taken);
                    let end = pages.start + 1 + keep.index(pages.clone().count()) as u64;
                    disk.space.release(end..pages.end);
                    pages.end = end;
                }
            }
            disk.assert_consistent();
        }
        disk
    }

    fn assert_consistent(&self) {
        let mut owned = [false; 301];
        for pages in &self.taken {
            assert_eq!(
                self.space.zone_of(pages.start),
                self.space.zone_of(pages.end - 1)
            );
            for page in pages.clone() {
                assert!(
                    !std::mem::replace(&mut owned[page as usize], true),
                    "page {page} given twice"
                );
            }
        }
        assert_eq!(
            self.space.free_pages(),
            owned.iter().filter(|&&taken| !taken).count() as u64
        );
    }

    fn compact(&mut self) {
        let inside =
            |pages: &Range<u64>, s: Section| s.page <= pages.start && pages.end <= s.pages().end;
        let apart =
            |pages: &Range<u64>, s: Section| pages.end <= s.page || s.pages().end <= pages.start;
        for _ in 0..1000 {
            let movable = |s| {
                self.taken
                    .iter()
                    .all(|pages| inside(pages, s) || apart(pages, s))
            };
            let Some(step) = self.space.next_move(TOP, movable) else {
                return;
            };
            for pages in self
                .taken
                .iter_mut()
                .filter(|pages| inside(pages, step.from))
            {
                let moved = |page| page - step.from.page + step.to.page;
                let target = moved(pages.start)..moved(pages.end);
                assert!(self.space.claim(target.clone()));
                self.space.release(std::mem::replace(pages, target));
            }
            self.assert_consistent();
        }
        panic!("compaction does not end");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_page_is_given_twice_or_lost(history in history(true)) {
        let mut disk = Disk::after(&history);
        disk.compact();
        for pages in disk.taken.drain(..) {
            disk.space.release(pages);
        }
        prop_assert_eq!(disk.space, BuddyAllocator::new(&ZONE_ENDS, TOP));
    }

    #[test]
    fn the_free_lists_are_rebuilt_from_what_is_taken(history in history(true)) {
        let disk = Disk::after(&history);
        let mut rebuilt = BuddyAllocator::new(&ZONE_ENDS, TOP);
        prop_assert!(disk.taken.iter().all(|pages| rebuilt.claim(pages.clone())));
        prop_assert!(!disk.taken.iter().any(|pages| rebuilt.claim(pages.clone())));
        prop_assert_eq!(rebuilt, disk.space);
    }

    #[test]
    fn compaction_leaves_one_free_section_of_a_height_in_a_zone(history in history(false)) {
        let mut disk = Disk::after(&history);
        disk.compact();
        for (zone, height) in (0..3).flat_map(|zone| (0..TOP).map(move |height| (zone, height))) {
            prop_assert!(disk.space.free_sections(zone, height) <= 1, "zone {zone}, height {height}");
        }
    }
}

#[test]
fn thirteen_pages_take_sections_of_eight_four_and_one() {
    let sizes: Vec<_> = sections(0..13, TOP)
        .map(|section| section.pages().count())
        .collect();
    assert_eq!(sizes, [8, 4, 1]);
}

#[test]
fn a_section_comes_from_the_zone_asked_for_while_it_has_room() {
    let mut space = BuddyAllocator::new(&ZONE_ENDS, TOP);
    let pages: Vec<_> = (0..4)
        .map(|_| space.allocate(TOP, 1).unwrap().page)
        .collect();
    assert_eq!(pages, [96, 128, 160, 192]);
}

#[test]
fn a_claim_beyond_the_disk_takes_nothing() {
    let mut space = BuddyAllocator::new(&ZONE_ENDS, TOP);
    assert!(!space.claim(300..302));
    assert_eq!(space.free_pages(), 301);
}
