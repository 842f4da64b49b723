//! No number of takes, extents or gaps makes a disk delete footage before it is full.

use std::time::Duration;

use super::*;
use crate::format::MAGIC;

/// 64 MiB for footage, and a log that holds a few dozen takes.
fn cramped_geometry() -> Geometry {
    Geometry {
        table_half_bytes: 32 * KIB,
        ..Geometry::for_size(64 * MIB)
    }
}

fn large_disk() -> Emulated {
    formatted(Geometry::for_size(30_000_000_000_000))
}

/// Stores every other one of `blocks`, a run at a time.
fn record_with_gaps(store: &mut Store<Emulated>, id: u64, blocks: Range<u64>, length: usize) {
    let strand = strand(id);
    for first in blocks.step_by(4) {
        for number in [first, first + 2] {
            store.stage(
                &strand,
                fragment(&strand, number, length),
                Claimant::Live,
                Instant::now(),
            );
        }
        write_runs(store);
    }
}

/// Writes the waiting runs, and commits now and then.
fn write_runs(store: &mut Store<Emulated>) {
    while let Some((run, ..)) = store.next_import() {
        let mut cursor = block_on(store.begin_write(run)).unwrap();
        assert!(block_on(store.continue_write(&mut cursor, usize::MAX, Instant::now())).unwrap());
    }
    if store.changes.len() > 32 {
        block_on(store.commit()).unwrap();
    }
}

fn every_other(blocks: Range<u64>) -> Vec<(u64, u64)> {
    blocks
        .step_by(2)
        .map(|number| (number, number + 1))
        .collect()
}

fn assert_has_every_other(store: &mut Store<Emulated>, id: u64, blocks: Range<u64>, length: usize) {
    let expected = |number| match number % 2 {
        0 => Ok(fragment(&strand(id), number, length)),
        _ => Err(GapReason::Missing),
    };
    assert!(
        read(store, id, blocks.clone())
            .into_iter()
            .eq(blocks.map(expected))
    );
}

#[test]
fn more_takes_than_the_log_holds_are_all_kept_and_their_pages_are_freed_with_them() {
    let device = formatted(cramped_geometry());
    let mut store = open(&device);
    for id in 0..500 {
        import(&mut store, &strand(id), 0..1, 10);
        close_all(&mut store);
    }
    device.power_cycle(0);
    let mut store = open(&device);
    assert!(store.table.areas().count() > 10);
    for id in 0..500 {
        assert_reads_back(&mut store, id, 0..1, 10);
    }
    for id in (0..500).filter(|id| id % 10 != 0) {
        store.drop_stream(StreamId(id)).unwrap();
        block_on(store.commit()).unwrap();
    }
    let mut store = open(&device);
    assert!(store.table.areas().count() < 10);
    assert!((0..500).all(|id| listed(&mut store, id).is_empty() == (id % 10 != 0)));
}

#[test]
fn a_power_cut_at_any_write_of_a_table_page_loses_nothing_and_brings_nothing_back() {
    let prepared = formatted(cramped_geometry());
    let mut store = open(&prepared);
    for id in 0..20 {
        import(&mut store, &strand(id), 0..1, 10);
        close_all(&mut store);
    }
    for cut in 0.. {
        let device = prepared.copy();
        let mut store = open(&device);
        device.fail_after(cut);
        let mut steps = 0;
        let outcome = block_on(async {
            for id in 0..12 {
                store.stage(
                    &strand(id + 20),
                    fragment(&strand(id + 20), 0, 10),
                    Claimant::Live,
                    Instant::now(),
                );
                store.drop_stream(StreamId(id))?;
                store.drain(Instant::now()).await?;
                steps += 1;
                store
                    .close_idle_extent(Instant::now() + Take::MAX_DURATION)
                    .await?;
            }
            store.commit().await
        });
        device.power_cycle(cut);
        let mut store = open(&device);
        assert!(
            (0..steps).all(|id| listed(&mut store, id).is_empty()),
            "cut {cut}"
        );
        for id in steps + 1..steps + 20 {
            assert_reads_back(&mut store, id, 0..1, 10);
        }
        if outcome.is_ok() {
            return assert!(cut > 50);
        }
    }
}

#[test]
fn one_damaged_copy_of_a_table_page_costs_nothing() {
    let device = formatted(cramped_geometry());
    let mut store = open(&device);
    for id in 0..30 {
        import(&mut store, &strand(id), 0..1, 10);
        close_all(&mut store);
    }
    for area in store.table.areas() {
        device.corrupt(
            store
                .geometry()
                .offset_of(area.ranges().next().unwrap().start)
                + 40,
        );
    }
    assert_eq!(open(&device).count_extents(), 30);
}

#[test]
fn a_slow_stream_fills_one_extent_past_many_index_pages_and_through_restarts() {
    let device = large_disk();
    for first in (0..9000).step_by(3000) {
        let mut store = open(&device);
        record_with_gaps(&mut store, 1, first..first + 3000, 20);
        block_on(store.commit()).unwrap();
    }
    let mut store = open(&device);
    assert_eq!(listed(&mut store, 1), every_other(0..9000));
    assert_has_every_other(&mut store, 1, 2000..2100, 20);
    close_all(&mut store);

    let mut store = open(&device);
    assert_eq!(store.count_extents(), 1);
    assert_eq!(
        store.table.extra_block_ranges(),
        0,
        "its gaps are not in memory"
    );
    assert_eq!(listed(&mut store, 1), every_other(0..9000));
    for blocks in [0..10, 2040..2060, 8990..9000] {
        assert_has_every_other(&mut store, 1, blocks, 20);
    }
}

#[test]
fn a_block_that_fills_a_gap_of_an_outline_is_stored() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    record_with_gaps(&mut store, 1, 0..40, 5000);
    close_all(&mut store);
    assert!(store.table.by_age().any(|(_, extent)| extent.is_outline));
    store.stage_repair(
        &strand(1),
        fragment(&strand(1), 3, 5000),
        Claimant::Other,
        Instant::now(),
    );
    block_on(store.journal(
        &[(strand(1), fragment(&strand(1), 5, 5000))],
        Instant::now(),
    ))
    .unwrap();
    block_on(store.drain(Instant::now())).unwrap();
    assert_eq!(listed(&mut store, 1)[..2], [(0, 1), (2, 7)]);
    assert_reads_back(&mut store, 1, 2..7, 5000);
}

#[test]
fn the_gaps_of_many_extents_are_listed_in_few_reads_and_even_with_their_indexes_damaged() {
    let device = formatted(Geometry::for_size(256 * MIB));
    let mut store = open(&device);
    record_with_gaps(&mut store, 1, 0..800, 100_000);
    close_all(&mut store);
    let extents = store.count_extents();
    assert!(extents > 15);

    let mut store = open(&device);
    let mut listing = store.begin_listing(StreamId(1), at(0)..=at(0), StrandId(0));
    let mut reads = 0;
    while store.continue_listing(&mut listing).is_none() {
        block_on(store.read_for_listing(&mut listing));
        reads += 1;
    }
    assert!((1..extents / 4).contains(&reads), "{reads} of {extents}");
    let mut others = store.begin_listing(StreamId(1), at(1)..=at(9), StrandId(0));
    assert!(store.continue_listing(&mut others).unwrap().held.is_empty());

    for offset in device.find(MAGIC) {
        if block_on(device.read_new(offset, 4096)).unwrap()[7] == 5 {
            device.corrupt(offset + 30);
        }
    }
    let mut store = open(&device);
    assert_eq!(listed(&mut store, 1), every_other(0..800));
    assert_has_every_other(&mut store, 1, 400..420, 100_000);
}

#[test]
fn a_held_stream_with_more_gaps_than_the_log_holds_does_not_fail_the_disk() {
    let device = formatted(cramped_geometry());
    let mut store = open(&device);
    apply_rules(
        &mut store,
        1,
        &[(
            1,
            Retention {
                holds: vec![hold(at(0), at(20_000))],
                ..Default::default()
            },
        )],
    );
    record_with_gaps(&mut store, 1, 0..12_000, 10);
    block_on(store.commit()).unwrap();
    assert_eq!(listed(&mut open(&device), 1), every_other(0..12_000));
}

#[test]
fn a_camera_that_pauses_keeps_its_small_extent_open_until_it_begins_another_take() {
    let mut store = open(&large_disk());
    import(&mut store, &strand(1), 0..4, 100);
    let later = Instant::now() + Duration::from_secs(600);
    assert!(!block_on(store.close_idle_extent(later)).unwrap());
    let next = Take {
        id: stagger_model::TakeId(99),
        ..Take::clone(&strand(1).take)
    };
    import(
        &mut store,
        &Strand::new(next.into(), 0, &[]).unwrap().into(),
        0..4,
        100,
    );
    assert!(block_on(store.close_idle_extent(later)).unwrap());
    assert_eq!(store.table.open_extents().len(), 1);
}
