//! A disk that is full goes on recording.

use super::*;

#[test]
fn a_full_disk_drops_its_oldest_footage_and_stays_well_used() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    let length = |camera: u64| 10_000 * camera as usize;
    let start = Instant::now();
    for second in 0..1500 {
        let now = start + Take::PERIOD * second as u32;
        let batch: Vec<_> = (1..=4)
            .map(|c| (strand(c), fragment(&strand(c), second, length(c))))
            .collect();
        block_on(store.journal(&batch, now)).unwrap();
        while let Some(run) = due_run(&store, now) {
            let mut cursor = block_on(store.begin_write(run)).unwrap();
            assert!(block_on(store.continue_write(&mut cursor, usize::MAX, now)).unwrap());
        }
        block_on(store.commit()).unwrap();
    }
    let mut kept = 0;
    for camera in 1..=4 {
        let [(first, 1500)] = listed(&mut store, camera)[..] else {
            panic!("{:?}", listed(&mut store, camera))
        };
        assert!(first > 800);
        assert_reads_back(&mut store, camera, first..1500, length(camera));
        kept += (1500 - first) * length(camera) as u64;
    }
    assert!(
        kept > store.geometry().capacity() * 8 / 10,
        "only {kept} bytes are kept"
    );
}

#[test]
fn a_closed_extent_gives_back_its_tail() {
    let mut store = open(&formatted(Geometry::for_size(1 << 30)));
    import(&mut store, &strand(1), 0..2, 400_000);
    assert_eq!(store.used_bytes(), 8 * MIB);
    close_all(&mut store);
    assert_eq!(store.used_bytes(), 14 * 64 * KIB);
}

#[test]
fn successive_extents_go_round_the_zones() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    import(&mut store, &strand(1), 0..200, 20_000);
    let extents = store.table.extents_of(strand(1).id);
    let zones: Vec<_> = extents
        .map(|(_, extent)| store.space.zone_of(extent.pages.start))
        .collect();
    assert!(
        zones.len() > 4 && zones.windows(2).all(|pair| (pair[0] + 1) % 8 == pair[1]),
        "{zones:?}"
    );
}

#[test]
fn compaction_joins_broken_up_space_without_losing_a_block() {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    for id in 0..60 {
        import(&mut store, &strand(id), 0..1, 20_000);
        close_all(&mut store);
    }
    for id in (0..60).step_by(2) {
        store.drop_stream(StreamId(id)).unwrap();
    }
    block_on(store.commit()).unwrap();
    let largest = |store: &Store<_>| {
        (0..2)
            .map(|zone| store.space.free_sections(zone, 4))
            .sum::<usize>()
    };
    let before = largest(&store);

    store.wanted_height = 4;
    let mut pauses = 0;
    while store.wanted_height > 0 {
        if store.wants_compaction() {
            block_on(store.compact(8 * KIB)).unwrap();
        } else {
            store.allow_moves(MIB);
            pauses += 1;
        }
    }
    assert!(pauses > 0, "moves must wait for writes to pay for them");
    assert!(
        before < 4 && largest(&store) >= 7,
        "{before} became {}",
        largest(&store)
    );
    let mut store = open(&device);
    for id in (1..60).step_by(2) {
        assert_reads_back(&mut store, id, 0..1, 20_000);
    }
}

#[test]
fn expiry_takes_only_extents_that_are_wholly_too_old() {
    let mut store = open(&formatted(small_geometry()));
    import(&mut store, &strand(1), 0..40, 9000);
    apply_rules(
        &mut store,
        1,
        &[(
            1,
            Retention {
                keep_seconds: Some(100),
                ..Default::default()
            },
        )],
    );
    store.set_time(at(120));
    store.expire(&by_age(1)).unwrap();
    let [(first, 40)] = listed(&mut store, 1)[..] else {
        panic!()
    };
    assert!((10..=20).contains(&first), "{first}");
}

#[test]
fn imported_runs_that_come_out_of_order_are_written_in_order() {
    let mut store = open(&formatted(small_geometry()));
    let strand = strand(1);
    let now = Instant::now();
    let mut written = Vec::new();
    for first in [8, 4, 0, 16, 12] {
        for number in first..first + 4 {
            store.stage(&strand, fragment(&strand, number, 99), Claimant::Live, now);
        }
        while let Some(run) = due_run(&store, now) {
            let mut cursor = block_on(store.begin_write(run)).unwrap();
            assert!(block_on(store.continue_write(&mut cursor, usize::MAX, now)).unwrap());
            written.push(run.1.0);
        }
    }
    assert_eq!(written, [0, 4, 8, 12, 16]);
}

#[test]
fn the_recordings_of_one_group_have_their_extents_side_by_side() {
    let mut store = open(&formatted(Geometry::for_size(1 << 30)));
    let now = Instant::now();
    let in_group = |id: u64| strand_from(id, WallTime(0) + Take::PERIOD * (1 + id as u32 % 2));
    let batch: Vec<_> = (0..6)
        .map(|id| (in_group(id), fragment(&strand(id), 0, 100_000)))
        .collect();
    block_on(store.journal(&batch, now)).unwrap();
    block_on(store.drain(now)).unwrap();
    let pages = |id| {
        store
            .table
            .extents_of(strand(id).id)
            .next()
            .unwrap()
            .1
            .pages
            .clone()
    };
    for mut group in [[0, 2, 4].map(pages), [1, 3, 5].map(pages)] {
        group.sort_by_key(|pages| pages.start);
        assert!(group.windows(2).all(|pair| pair[0].end == pair[1].start));
    }
    assert_ne!(
        store.space.zone_of(pages(0).start),
        store.space.zone_of(pages(1).start)
    );
}

#[test]
fn repaired_footage_is_as_old_as_it_was_and_a_full_disk_says_how_far_it_has_deleted() {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    let old = strand(1);
    store.set_time(at(1000));
    let ahead = strand_from(2, at(1000) + Take::MAX_DURATION);
    import(&mut store, &ahead, 0..8, 9000);
    let recent = strand_from(3, at(1000));
    for strand in [&recent, &old] {
        for number in 0..4 {
            store.stage_repair(
                strand,
                fragment(strand, number, 5000),
                Claimant::Other,
                Instant::now(),
            );
        }
        block_on(store.drain(Instant::now())).unwrap();
    }
    let mut deleted = Vec::new();
    for number in 0..400 {
        import(&mut store, &strand(4), number..number + 1, 9000);
        let is_gone =
            |stream: &u64| !deleted.contains(stream) && listed(&mut store, *stream).is_empty();
        deleted.extend((1..4).filter(is_gone).collect::<Vec<_>>());
        assert!(deleted.contains(&3) || store.watermark(StreamId(3)).is_none());
    }
    assert_eq!(deleted, [1, 2, 3]);
    assert_eq!(
        open(&device).watermark(StreamId(1)).unwrap().until,
        old.take.time_of(BlockNumber(4))
    );
}

#[test]
fn a_strand_is_dropped_only_as_it_was_seen() {
    let mut store = open(&formatted(small_geometry()));
    import(&mut store, &strand(1), 0..4, 100);
    let before = holdings(&mut store, 1).remove(0).ranges;
    import(&mut store, &strand(1), 4..5, 100);
    assert!(!block_on(store.drop_strand(strand(1).id, &before)).unwrap());
    let now = holdings(&mut store, 1).remove(0).ranges;
    assert!(block_on(store.drop_strand(strand(1).id, &now)).unwrap());
    assert_eq!(deleted(&store, 1), [], "a strand that has moved is no loss");
    assert_eq!(listed(&mut store, 1), []);
}
