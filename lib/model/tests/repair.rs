//! Seeded histories of faults and changes, which repair must bring to rest with nothing lost.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stagger_model::footage::coverage::{BlockRange, StrandInventory, TakeInventory, join};
use stagger_model::layout::home::Home;
use stagger_model::layout::placement::{Candidate, place, substitution_targets};
use stagger_model::layout::substitution::{Substitution, SubstitutionCause, homes, relevant};
use stagger_model::lifecycle::rebalance::{DiskFill, balance_cameras, plan_rebalance};
use stagger_model::lifecycle::repair::{
    DropDecision, EvictionWatermark, Unwanted, drop_decision, is_confirmed, is_copied_to_homes,
    is_unrecoverable, misplaced_strands, missing_blocks,
};
use stagger_model::{
    BlockNumber, DiskId, Redundancy, SessionId, Strand, StrandId, StreamId, Take, TakeId, WallTime,
};

const BLOCKS: u64 = 900;
const MACHINES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn candidate(disk: u64) -> Candidate<'static> {
    Candidate {
        disk: DiskId(disk),
        domain: MACHINES[disk as usize % 6],
        weight: 1.0,
        load: 0.0,
    }
}

fn machine(disk: DiskId) -> Option<u64> {
    Some(disk.0 % 6)
}

struct Site {
    take: Arc<Take>,
    /// The disks that answer.
    up: HashSet<DiskId>,
    /// The disks that may take footage.
    open: BTreeSet<u64>,
    substitutions: Vec<Substitution>,
    stored: HashMap<(DiskId, StrandId), (Arc<Strand>, BTreeSet<u64>)>,
    corrupt: Vec<(DiskId, BlockNumber)>,
}

impl Site {
    /// Twelve disks on six machines, of which the first `ring` have a take.
    fn new(id: u64, ring: u64, redundancy: Redundancy) -> Self {
        Self::on(
            id,
            &(0..ring).map(candidate).collect::<Vec<_>>(),
            redundancy,
        )
    }

    fn on(id: u64, disks: &[Candidate<'_>], redundancy: Redundancy) -> Self {
        let take = Arc::new(Take {
            id: TakeId(id),
            stream: StreamId(1),
            stream_name: "door".parse().unwrap(),
            layout: place(disks, redundancy, 0).unwrap(),
            start: WallTime(1),
            first_block: BlockNumber(0),
            period: Take::PERIOD,
            session: SessionId(1),
            first_sequence: 0,
            generation: 0,
        });
        let written = |Home { disk, strand }| {
            let blocks = (0..BLOCKS)
                .filter(|&n| strand.fragment_of(BlockNumber(n)).is_some())
                .collect();
            ((disk, strand.id), (strand, blocks))
        };
        let stored = homes(&take, &[]).into_iter().map(written).collect();
        Self {
            take,
            up: (0..12).map(DiskId).collect(),
            open: (0..12).collect(),
            substitutions: Vec::new(),
            stored,
            corrupt: Vec::new(),
        }
    }

    fn substitute(&mut self, from: u64, cause: SubstitutionCause) {
        let others = self
            .open
            .iter()
            .filter(|&&disk| disk != from)
            .map(|&disk| candidate(disk));
        self.substitutions.push(Substitution {
            number: self.substitutions.len() as u64,
            cause,
            from: DiskId(from),
            to: substitution_targets(&others.collect::<Vec<_>>()),
            domains: (0..6)
                .map(|machine| vec![DiskId(machine), DiskId(machine + 6)])
                .collect(),
        });
    }

    fn spread(&mut self, before: WallTime) {
        self.substitute(
            u64::MAX,
            SubstitutionCause::Spread {
                before,
                is_interim: false,
            },
        );
    }

    /// The most different fragments of any block that only one machine has.
    fn max_on_one_machine(&self) -> usize {
        let inventory = self.inventory();
        let only_on = |block: BlockNumber, machine: u64| {
            let elsewhere = inventory
                .sources(block)
                .filter(|source| source.disk.0 % 6 != machine);
            self.take.layout.redundancy().width()
                - elsewhere
                    .map(|source| source.fragment)
                    .collect::<HashSet<_>>()
                    .len()
        };
        let blocks = (0..BLOCKS).step_by(8).map(BlockNumber);
        blocks
            .flat_map(|block| (0..6).map(move |at| only_on(block, at)))
            .max()
            .unwrap()
    }

    fn inventory(&self) -> TakeInventory {
        let range = |&n: &u64| {
            let from = self.take.time_of(BlockNumber(n));
            let to = self.take.time_of(BlockNumber(n + 1));
            BlockRange {
                blocks: BlockNumber(n)..BlockNumber(n + 1),
                from,
                to,
                gap: None,
            }
        };
        let there = self
            .stored
            .iter()
            .filter(|((disk, _), _)| self.up.contains(disk));
        let report = there.map(|(&(disk, _), (strand, blocks))| StrandInventory {
            disk,
            strand: strand.clone(),
            ranges: join(blocks.iter().map(range).collect(), strand),
            damaged: self
                .corrupt
                .iter()
                .filter(|damage| damage.0 == disk)
                .map(|damage| damage.1)
                .collect(),
        });
        TakeInventory::new(
            self.take.clone(),
            &self.substitutions,
            self.up.clone().into(),
            report.collect(),
        )
    }

    /// Does one pass of every node's repair, with at most `most` runs for each home. Returns the
    /// blocks fetched.
    fn repair(&mut self, most: usize) -> u64 {
        let inventory = self.inventory();
        let mut fetched = 0;
        let readable = inventory.readable();
        assert!(readable.len() == 1 && readable[0].blocks == (BlockNumber(0)..BlockNumber(BLOCKS)));
        for home in inventory
            .homes
            .iter()
            .filter(|home| self.up.contains(&home.disk))
        {
            for run in missing_blocks(&inventory, &readable, home, Unwanted::default())
                .into_iter()
                .take(most)
            {
                let entry = self.stored.entry((home.disk, home.strand.id));
                entry
                    .or_insert((home.strand.clone(), BTreeSet::new()))
                    .1
                    .extend(run.start.0..run.end.0);
                fetched += run.end.0 - run.start.0;
            }
        }
        for report in self
            .up
            .iter()
            .flat_map(|&disk| misplaced_strands(&inventory, disk))
        {
            if is_copied_to_homes(&inventory, report, |_| Unwanted::default()) {
                self.stored.remove(&(report.disk, report.strand.id));
            }
        }
        fetched
    }

    fn blocks_on(&self, disk: u64) -> u64 {
        let there = self
            .stored
            .iter()
            .filter(|((holder, _), _)| holder.0 == disk);
        there.map(|(_, (_, blocks))| blocks.len() as u64).sum()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn repair_comes_to_rest_with_every_fragment_on_a_machine_of_its_own(
        id: u64, ring in 4..=12u64, data in 1..=3u32,
        history in prop::collection::vec((0..5u8, 0..12u64, 0..9usize), 1..9),
    ) {
        let mut site = Site::new(id, ring, Redundancy::new(data, 1).unwrap());
        for (event, disk, progress) in history {
            match event {
                0 | 1 if site.open.len() > 9 && site.open.contains(&disk) => {
                    if event == 0 {
                        // A second loss before the first is repaired would be one too many.
                        site.repair(usize::MAX);
                        site.up.remove(&DiskId(disk));
                    }
                    site.open.remove(&disk);
                    site.substitute(disk, if event == 0 { SubstitutionCause::Lost } else { SubstitutionCause::Drained });
                }
                2 => site.substitute(disk, SubstitutionCause::Rebalanced { thousandths: 600, before: WallTime::MAX }),
                3 => {
                    let undone = site.substitutions.pop();
                    site.up.extend(undone.iter().map(|undone| undone.from));
                    let is_retired = |each: &Substitution| !matches!(each.cause, SubstitutionCause::Rebalanced { .. });
                    site.open.extend(undone.filter(is_retired).map(|undone| undone.from.0));
                }
                _ => {}
            }
            site.repair(progress);
        }
        site.repair(usize::MAX);
        prop_assert_eq!(site.repair(usize::MAX), 0);

        let inventory = site.inventory();
        for block in (0..BLOCKS).map(BlockNumber) {
            let disks: Vec<_> = inventory.sources(block).map(|source| source.disk.0).collect();
            let machines: HashSet<_> = disks.iter().map(|disk| disk % 6).collect();
            prop_assert_eq!((disks.len(), machines.len()), (data as usize + 1, data as usize + 1));
            prop_assert!(disks.iter().all(|disk| site.open.contains(disk)));
        }
    }
}

#[test]
fn what_was_recorded_on_too_few_machines_is_spread_and_is_never_less_safe_on_the_way() {
    let cases: [(&str, &[u64], &[u64]); 5] = [
        ("mirror", &[0, 6], &[0, 6, 1, 7]),
        ("mirror", &[0, 6], &[0, 6, 1, 7, 2, 8]),
        ("2+1", &[0, 6, 1], &[0, 6, 1, 2]),
        ("2+1", &[0, 6, 1, 7], &[0, 6, 1, 7, 2, 8, 3]),
        ("3+2", &[0, 6, 1, 7, 2], &[0, 6, 1, 7, 2, 8]),
    ];
    for (id, (redundancy, recorded_on, returned)) in (0..30).zip(cases.into_iter().cycle()) {
        let redundancy: Redundancy = redundancy.parse().unwrap();
        let disks: Vec<_> = recorded_on.iter().copied().map(candidate).collect();
        let mut site = Site::on(id, &disks, redundancy);
        let written = homes(&site.take, &[]);
        let mut most = site.max_on_one_machine();
        let was_safe = most <= redundancy.parity() as usize;

        site.open = recorded_on.iter().copied().collect();
        site.spread(WallTime::MAX);
        site.open = returned.iter().copied().collect();
        site.spread(site.take.start);
        let unmoved = homes(&site.take, &site.substitutions);
        assert_eq!(
            unmoved, written,
            "it has nowhere better to go, or is too new"
        );

        site.spread(WallTime::MAX);
        while site.repair(9) > 0 {
            assert!(site.max_on_one_machine() <= most);
            most = site.max_on_one_machine();
        }
        assert!(
            most <= redundancy.parity() as usize,
            "{redundancy} on {recorded_on:?}"
        );
        let stored: u64 = (0..12).map(|disk| site.blocks_on(disk)).sum();
        assert_eq!(
            stored,
            BLOCKS * redundancy.width() as u64,
            "the old copies are dropped"
        );
        assert_eq!(homes(&site.take, &site.substitutions) == written, was_safe);
    }
}

#[test]
fn what_was_rebuilt_on_the_same_machine_is_spread_and_readers_are_sent_there() {
    struct Listed(Substitution);
    impl AsRef<Substitution> for Listed {
        fn as_ref(&self) -> &Substitution {
            &self.0
        }
    }
    let looked_at = |site: &Site| {
        let list: Vec<_> = site.substitutions.iter().cloned().map(Listed).collect();
        let mut disks = site.take.layout.ring().iter().copied().collect();
        relevant(&list, &[&*site.take], &mut disks);
        disks.into_iter().map(|disk| disk.0).collect::<Vec<_>>()
    };
    let mut site = Site::on(1, &[1, 2].map(candidate), Redundancy::MIRROR);
    site.spread(WallTime::MAX);
    assert_eq!(
        looked_at(&site),
        [1, 2],
        "footage that is apart already costs no further calls"
    );

    site.substitutions.clear();
    site.open = [1, 7].into();
    site.up.remove(&DiskId(2));
    site.substitute(2, SubstitutionCause::Lost);
    site.repair(usize::MAX);
    assert_eq!(site.max_on_one_machine(), 2);
    site.open = [1, 7, 3].into();
    site.spread(WallTime::MAX);
    while site.repair(usize::MAX) > 0 {}
    assert_eq!(
        (site.max_on_one_machine(), looked_at(&site)),
        (1, vec![1, 2, 3, 7])
    );
}

#[test]
fn a_lost_disk_is_rebuilt_across_the_others_and_nothing_else_moves() {
    let mut site = Site::new(1, 4, Redundancy::MIRROR);
    let before: Vec<_> = (0..12).map(|disk| site.blocks_on(disk)).collect();
    site.up.remove(&DiskId(0));
    site.substitute(0, SubstitutionCause::Away);
    assert_eq!(site.repair(usize::MAX), before[0]);
    let gains: Vec<_> = (1..12)
        .map(|disk| site.blocks_on(disk) - before[disk as usize])
        .collect();
    assert!(
        gains.iter().all(|&gain| 0 < gain && gain < before[0] / 6),
        "{gains:?}"
    );
}

#[test]
fn what_has_no_other_copy_waits_for_its_disk_and_what_has_nowhere_to_go_stays() {
    let mut site = Site::new(1, 3, Redundancy::NONE);
    site.substitute(0, SubstitutionCause::Away);
    assert_eq!(
        homes(&site.take, &site.substitutions),
        homes(&site.take, &[])
    );

    let mut site = Site::new(1, 3, Redundancy::new(2, 1).unwrap());
    site.open = (0..3).collect();
    site.substitute(0, SubstitutionCause::Drained);
    assert_eq!(
        homes(&site.take, &site.substitutions),
        homes(&site.take, &[])
    );
}

#[test]
fn corruption_is_unrecoverable_only_once_no_disk_can_return_with_a_good_copy() {
    let mut site = Site::new(1, 2, Redundancy::MIRROR);
    let block = BlockNumber(5);
    let is_hopeless = |site: &Site| is_unrecoverable(&site.inventory(), &(block..block + 1));
    site.corrupt.push((DiskId(1), block));
    assert!(!is_hopeless(&site));
    site.up.remove(&DiskId(0));
    assert!(!is_hopeless(&site));
    site.substitute(0, SubstitutionCause::Away);
    assert!(!is_hopeless(&site));
    site.substitute(0, SubstitutionCause::Lost);
    assert!(is_hopeless(&site));
}

#[test]
fn a_full_disk_does_not_fetch_again_what_it_has_deleted() {
    let mut site = Site::new(1, 2, Redundancy::MIRROR);
    let home = homes(&site.take, &[]).remove(0);
    site.stored
        .get_mut(&(home.disk, home.strand.id))
        .unwrap()
        .1
        .retain(|&n| n >= 400 && n != 500);
    let inventory = site.inventory();
    let take = &site.take;
    let wanted = |take, until| {
        let unwanted = Unwanted {
            watermark: Some(EvictionWatermark { take, until }),
            ..Default::default()
        };
        missing_blocks(&inventory, &inventory.readable(), &home, unwanted)
    };
    assert_eq!(
        wanted(take.start, take.time_of(BlockNumber(400))),
        [BlockNumber(500)..BlockNumber(501)]
    );
    // An earlier take that was dated far ahead says nothing of this one.
    assert_eq!(
        wanted(take.start.shifted(-1), WallTime::MAX).len(),
        400 / 8 + 1
    );
}

#[test]
fn rebalancing_fills_a_new_disk_from_the_fullest_and_then_rests() {
    let fill = |(disk, used_bytes, capacity_bytes)| DiskFill {
        disk: DiskId(disk),
        used_bytes,
        capacity_bytes,
    };
    let transfers = plan_rebalance(&[(0, 900, 1000), (1, 1800, 2000), (2, 0, 3000)].map(fill));
    let moved = transfers
        .iter()
        .map(|each| (each.from.0, each.thousandths, each.to.clone()));
    let expected = [
        (0, 500, vec![(DiskId(2), 450)]),
        (1, 500, vec![(DiskId(2), 900)]),
    ];
    assert_eq!(moved.collect::<Vec<_>>(), expected);
    assert_eq!(
        plan_rebalance(&[(0, 460, 1000), (1, 900, 2000), (2, 1340, 3000)].map(fill)),
        []
    );
    assert_eq!(plan_rebalance(&[(0, 0, 1000), (1, 0, 2000)].map(fill)), []);
    assert_eq!(balance_cameras(vec![5, 0, 2]), [(0, 1), (0, 1)]);
}

#[test]
fn a_copy_stays_while_a_full_home_lacks_it_unless_a_person_has_drained_its_disk() {
    let evened = SubstitutionCause::Rebalanced {
        thousandths: 1000,
        before: WallTime::MAX,
    };
    for (cause, expected) in [
        (SubstitutionCause::Away, DropDecision::Later),
        (evened, DropDecision::Never),
        (SubstitutionCause::Drained, DropDecision::Now),
    ] {
        let mut site = Site::new(1, 4, Redundancy::MIRROR);
        site.substitute(0, cause);
        let inventory = site.inventory();
        let horizon = Some(EvictionWatermark {
            take: WallTime::MAX,
            until: WallTime::MAX,
        });
        let too_full = |_| Unwanted {
            watermark: horizon,
            ..Default::default()
        };
        let report = misplaced_strands(&inventory, DiskId(0)).next().unwrap();
        assert_eq!(
            drop_decision(&inventory, report, &site.substitutions, too_full, machine),
            expected
        );
    }
}

#[test]
fn a_substitute_on_another_machine_stays_while_the_homes_are_on_one() {
    for (ring, expected) in [([0, 6], DropDecision::Never), ([0, 2], DropDecision::Now)] {
        let mut site = Site::on(1, &ring.map(candidate), Redundancy::MIRROR);
        let (&(_, id), copy) = site
            .stored
            .iter()
            .find(|(key, _)| key.0 == DiskId(0))
            .unwrap();
        site.stored.insert((DiskId(1), id), copy.clone());
        let inventory = site.inventory();
        let report = misplaced_strands(&inventory, DiskId(1)).next().unwrap();
        assert_eq!(
            drop_decision(&inventory, report, &[], |_| Unwanted::default(), machine),
            expected
        );
    }
}

#[test]
fn only_the_homes_that_a_person_has_caused_may_displace_footage() {
    let mut site = Site::new(1, 4, Redundancy::MIRROR);
    site.substitute(0, SubstitutionCause::Away);
    let confirmed = |site: &Site| {
        let homes = homes(&site.take, &site.substitutions);
        let confirmed = homes
            .iter()
            .filter(|home| is_confirmed(home, &site.substitutions));
        BTreeSet::from_iter(confirmed.map(|home| site.take.layout.ring()[home.strand.place()].0))
    };
    assert_eq!(confirmed(&site), BTreeSet::new());
    site.open.retain(|&disk| disk > 3);
    site.substitutions.clear();
    site.substitute(0, SubstitutionCause::Away);
    site.substitute(1, SubstitutionCause::Lost);
    assert_eq!(confirmed(&site), BTreeSet::from([1]));
}

#[test]
fn damage_is_repaired_on_a_disk_that_is_too_full_to_want_more_of_its_take() {
    let mut site = Site::new(1, 2, Redundancy::MIRROR);
    site.corrupt.push((DiskId(0), BlockNumber(70)));
    let inventory = site.inventory();
    let readable = &inventory.strands().next().unwrap().ranges;
    let home = inventory
        .homes
        .iter()
        .find(|home| home.disk == DiskId(0))
        .unwrap();
    let horizon = Some(EvictionWatermark {
        take: WallTime::MAX,
        until: WallTime::MAX,
    });
    let lacking = missing_blocks(
        &inventory,
        readable,
        home,
        Unwanted {
            watermark: horizon,
            ..Default::default()
        },
    );
    assert_eq!(lacking, Vec::from([BlockNumber(70)..BlockNumber(71)]));
}
