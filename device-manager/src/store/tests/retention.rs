//! What a disk will not delete, whoever is or is not there to tell it.

use stagger_model::lifecycle::deletion::DeletionReason;

use super::*;

fn holding(from: u64, to: u64) -> Retention {
    Retention {
        holds: vec![hold(at(from), at(to))],
        keep_seconds: Some(1),
        ..Default::default()
    }
}

#[test]
fn a_hold_outlasts_a_power_cut_a_full_disk_an_empty_catalog_and_an_old_one() {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    import(&mut store, &strand(1), 0..60, 9000);
    apply_rules(&mut store, 2, &[(1, holding(25, 30))]);
    device.power_cycle(0);
    let mut store = open(&device);
    apply_rules(&mut store, 0, &[]);
    apply_rules(&mut store, 1, &[(1, Retention::default())]);
    for run in 0..100 {
        import(&mut store, &strand(2), run * 4..run * 4 + 4, 9000);
    }
    store.set_time(at(1000));
    let limits = ExpiryLimits {
        oversize: WallTime::MAX,
        ..Default::default()
    };
    store
        .expire(&Expiry {
            limits,
            ..by_age(1)
        })
        .unwrap();
    let [(first, end)] = listed(&mut store, 1)[..] else {
        panic!()
    };
    assert!(
        (10..=23).contains(&first) && (33..50).contains(&end),
        "{first}..{end}"
    );
    assert_reads_back(&mut store, 1, first..end, 9000);

    apply_rules(
        &mut store,
        3,
        &[(
            1,
            Retention {
                keep_seconds: Some(1),
                ..Default::default()
            },
        )],
    );
    store.expire(&by_age(1)).unwrap();
    assert_eq!(listed(&mut store, 1), []);
}

#[test]
fn a_minimum_outlasts_newer_footage_and_gives_way_only_to_recording_itself() {
    let mut store = open(&formatted(small_geometry()));
    apply_rules(
        &mut store,
        1,
        &[(
            1,
            Retention {
                minimum_seconds: Some(1000),
                ..Default::default()
            },
        )],
    );
    store.set_time(at(500));
    import(&mut store, &strand(1), 0..60, 9000);
    for run in 0..100 {
        import(&mut store, &strand(2), run * 4..run * 4 + 4, 9000);
    }
    assert_eq!(listed(&mut store, 1), [(0, 60)]);
    assert!(store.uses().iter().all(|each| !each.is_shorted));
    for run in 15..100 {
        import(&mut store, &strand(1), run * 4..run * 4 + 4, 9000);
    }
    assert!(
        matches!(listed(&mut store, 1)[..], [(100.., 400)]) && listed(&mut store, 2).is_empty()
    );
    assert!(store.uses().iter().any(|each| each.is_shorted));
}

#[test]
fn what_one_disk_had_to_delete_its_mirror_deletes_too_unless_that_came_much_later() {
    let [mut full, mut roomy] = [(); 2].map(|()| open(&formatted(small_geometry())));
    for store in [&mut full, &mut roomy] {
        apply_rules(store, 1, &[(1, Retention::default())]);
        store.set_time(at(100_000));
        for run in 0..25 {
            import(store, &strand(1), run * 4..run * 4 + 4, 9000);
        }
    }
    for run in 0..25 {
        import(&mut full, &strand(2), run * 4..run * 4 + 4, 9000);
    }
    let cuts = full
        .uses()
        .into_iter()
        .find(|each| each.stream.0 == 1)
        .unwrap()
        .cuts;
    roomy
        .expire(&Expiry {
            cuts: vec![Cut {
                written: 0,
                ..cuts[0]
            }],
            ..by_age(1)
        })
        .unwrap();
    assert_eq!(listed(&mut roomy, 1), [(0, 100)]);
    roomy.expire(&Expiry { cuts, ..by_age(1) }).unwrap();
    assert!(listed(&mut full, 1)[0].0 > 0 && listed(&mut roomy, 1) == listed(&mut full, 1));
}

#[test]
fn what_is_repaired_after_a_cut_stays_until_the_cut_moves_on() {
    let mut store = open(&formatted(small_geometry()));
    apply_rules(&mut store, 1, &[(1, Retention::default())]);
    let cut_at = |end| Expiry {
        cuts: vec![Cut {
            take: strand(1).take.id,
            end: BlockNumber(end),
            written: at(100_000).0 as u64,
            reason: DeletionReason::Room,
        }],
        ..by_age(1)
    };
    store.set_time(at(100_000));
    import(&mut store, &strand(1), 0..4, 9000);
    store.expire(&cut_at(4)).unwrap();
    assert_eq!(listed(&mut store, 1), []);

    store.set_time(at(100_005));
    import(&mut store, &strand(1), 0..4, 9000);
    store.expire(&cut_at(4)).unwrap();
    assert_eq!(listed(&mut store, 1), [(0, 4)]);
    store.expire(&cut_at(8)).unwrap();
    assert_eq!(listed(&mut store, 1), []);
}

#[test]
fn staged_footage_has_a_share_of_the_disk_and_the_coldest_leaves_first() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    let staged = |id| Arc::new(Strand::clone(&strand(id)).staged());
    for id in 1..=12 {
        assert_eq!(
            reclaim::offer(&mut store, &staged(id), 0..4, 100_000, reclaim::REPAIR),
            4
        );
        close_all(&mut store);
        store.touch(staged(1).id, &(BlockNumber(0)..BlockNumber(1)));
    }
    let kept: Vec<_> = (1..=12)
        .filter(|&id| !listed(&mut store, id).is_empty())
        .collect();
    assert!(
        matches!(kept[..], [1, 4..12, .., 12]) && kept.len() == 14 - kept[1] as usize,
        "{kept:?}"
    );
}

#[test]
fn a_run_that_waits_does_not_let_the_journal_take_the_room_of_held_footage() {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    let now = Instant::now();
    apply_rules(
        &mut store,
        1,
        &[(1, holding(0, 10_000)), (2, holding(0, 10_000))],
    );
    let journal = |store: &mut Store<Emulated>, id, number| {
        block_on(store.journal(&[(strand(id), fragment(&strand(id), number, 9000))], now)).unwrap();
    };
    journal(&mut store, 1, 0);
    let blocks = store.geometry().capacity() * 55 / 100 / 9000 / 4 * 4;
    for number in 0..blocks {
        journal(&mut store, 2, number);
        while let Some(run) = due_run(&store, now) {
            let mut cursor = block_on(store.begin_write(run)).unwrap();
            while !block_on(store.continue_write(&mut cursor, usize::MAX, now)).unwrap() {}
        }
    }
    device.power_cycle(0);
    let mut store = open(&device);
    assert_reads_back(&mut store, 1, 0..1, 9000);
    assert_reads_back(&mut store, 2, 0..blocks, 9000);
}
