//! Who gets room on a full disk, and at whose cost.

use std::time::Duration;

use bytes::Bytes;
use stagger_model::TakeId;

use super::*;
use crate::store::allowances::Refusal;
use crate::store::write::MAX_OPEN_EXTENTS;

const LENGTH: usize = 40_000;
const RATE: BytesPerSecond = BytesPerSecond(LENGTH as u64);

/// Whether blocks are a repair's, and on whose behalf they ask for room.
type Writer = (bool, Claimant);

pub const REPAIR: Writer = (true, Claimant::Other);
const IMPORT: Writer = (false, Claimant::Other);

/// Stores runs of four `blocks` until the disk refuses one, and returns how many blocks it took.
pub fn offer(
    store: &mut Store<Emulated>,
    strand: &Arc<Strand>,
    blocks: Range<u64>,
    length: usize,
    (is_repair, claimant): Writer,
) -> u64 {
    let now = Instant::now();
    for first in blocks.clone().step_by(4) {
        for fragment in (first..first + 4).map(|number| fragment(strand, number, length)) {
            if is_repair {
                store.stage_repair(strand, fragment, claimant, now)
            } else {
                store.stage(strand, fragment, claimant, now)
            }
        }
        if let Err(error) = block_on(store.drain(now)) {
            assert!(matches!(error, Error::Full) && store.abandon((strand.id, BlockNumber(first))));
            return first - blocks.start;
        }
        block_on(store.commit()).unwrap();
    }
    blocks.end - blocks.start
}

/// A disk of 64 MiB, on which stream 1 has recorded more than fits.
fn full_disk() -> (Emulated, Store<Emulated>) {
    let device = formatted(Geometry::for_size(64 * MIB));
    let mut store = open(&device);
    record(&mut store, 1, 0..1600);
    close_all(&mut store);
    assert!(kept(&mut store, 1) < 1500);
    (device, store)
}

fn record(store: &mut Store<Emulated>, stream: u64, blocks: Range<u64>) {
    let count = blocks.end - blocks.start;
    assert_eq!(
        offer(
            store,
            &strand(stream),
            blocks,
            LENGTH,
            (false, Claimant::Live)
        ),
        count
    );
}

fn kept(store: &mut Store<Emulated>, stream: u64) -> u64 {
    listed(store, stream)
        .iter()
        .map(|(first, end)| end - first)
        .sum()
}

fn share_in_blocks(store: &Store<Emulated>) -> u64 {
    store.sizing().set_aside_bytes() / LENGTH as u64
}

/// Sends one run as a recording at [`RATE`] does.
fn send(
    store: &mut Store<Emulated>,
    stream: u64,
    first: u64,
    can_wait: bool,
    now: Instant,
) -> Result<(), Refusal> {
    let strand = strand(stream);
    let arrival = Arrival {
        strand: &strand,
        span: at(first)..at(first + 4),
        bytes: 4 * LENGTH as u64,
        rate: RATE,
        can_wait,
        queued_bytes: 0,
    };
    store
        .admit(&arrival, now)
        .map(|()| record(store, stream, first..first + 4))
}

#[test]
fn an_import_a_repair_staging_and_a_blob_delete_nothing_and_recording_then_takes_only_its_own_room()
{
    let (_, mut store) = full_disk();
    let before = kept(&mut store, 1);
    let share = share_in_blocks(&store);
    assert!(offer(&mut store, &strand(2), 0..400, LENGTH, IMPORT) < 16);
    let staged = Arc::new(Strand::clone(&strand(3)).staged());
    assert_eq!(
        offer(&mut store, &staged, 0..400, LENGTH, REPAIR),
        400,
        "it displaces itself"
    );
    assert!((share / 2..share).contains(&offer(&mut store, &strand(4), 0..400, LENGTH, REPAIR)));
    block_on(store.put_blob(1, vec![1; 100_000].into())).unwrap();
    assert_eq!(kept(&mut store, 1), before);

    // A repair that goes on must not get the room that recording frees.
    for first in (0..400).step_by(4) {
        record(&mut store, 5, first..first + 4);
        let repaired = kept(&mut store, 4) / 4 * 4;
        offer(
            &mut store,
            &strand(4),
            repaired..repaired + 4,
            LENGTH,
            REPAIR,
        );
    }
    assert!(before - kept(&mut store, 1) <= 400 + 32 && kept(&mut store, 4) < share);
    assert!(
        deleted(&store, 1)
            .iter()
            .all(|total| total.0 == DeletionReason::Room)
    );
}

#[test]
fn held_footage_is_repaired_even_when_other_copies_have_taken_their_share() {
    let (_, mut store) = full_disk();
    apply_rules(
        &mut store,
        1,
        &[(
            3,
            Retention {
                holds: vec![hold(at(0), at(100))],
                ..Default::default()
            },
        )],
    );
    let before = kept(&mut store, 1);
    assert!(offer(&mut store, &strand(2), 0..400, LENGTH, REPAIR) < 400);
    assert_eq!(offer(&mut store, &strand(3), 0..12, LENGTH, REPAIR), 12);
    assert_eq!(kept(&mut store, 1), before);
}

#[test]
fn what_a_person_has_confirmed_displaces_as_much_as_it_takes_and_is_on_record() {
    let (device, mut store) = full_disk();
    let before = kept(&mut store, 1);
    assert_eq!(
        offer(
            &mut store,
            &strand(2),
            0..200,
            LENGTH,
            (false, Claimant::ConfirmedImport)
        ),
        200
    );
    let recent = strand_from(3, stagger_rpc::now());
    assert_eq!(
        offer(
            &mut store,
            &recent,
            0..200,
            LENGTH,
            (true, Claimant::ConfirmedRepair)
        ),
        200
    );
    let lost = before - kept(&mut store, 1);
    assert!((380..460).contains(&lost), "{lost}");

    device.power_cycle(0);
    let mut store = open(&device);
    let totals = store
        .uses()
        .into_iter()
        .find(|each| each.stream.0 == 1)
        .unwrap()
        .deleted;
    assert_eq!(
        Vec::from_iter(totals.iter().map(|total| total.reason)),
        [
            DeletionReason::Room,
            DeletionReason::Import,
            DeletionReason::Repair
        ]
    );
    let seconds: u64 = totals.iter().map(|total| total.length.as_secs()).sum();
    assert_eq!(seconds, 1600 - kept(&mut store, 1));
}

#[test]
fn a_disk_that_was_filled_to_its_reserve_sets_its_share_aside_only_as_it_records() {
    let (_, mut store) = full_disk();
    apply_rules(
        &mut store,
        1,
        &[(
            2,
            Retention {
                holds: vec![hold(at(0), at(1000))],
                ..Default::default()
            },
        )],
    );
    offer(&mut store, &strand(2), 0..400, LENGTH, REPAIR);
    close_all(&mut store);
    let before = kept(&mut store, 1);
    assert!(
        store.free_bytes() < store.sizing().reserve_bytes() + store.sizing().set_aside_bytes() / 8
    );
    block_on(store.commit()).unwrap();
    assert_eq!(
        kept(&mut store, 1),
        before,
        "nothing goes while nothing is recorded"
    );

    record(&mut store, 3, 0..100);
    assert!(before - kept(&mut store, 1) <= 100 * 3 / 2);
    assert!(store.free_bytes() < store.wanted_free_bytes());
    record(&mut store, 3, 100..600);
    assert!(store.free_bytes() + MIB >= store.wanted_free_bytes());
}

#[test]
fn a_fast_source_waits_on_a_full_disk_and_a_camera_above_its_rate_displaces_only_itself() {
    let (_, mut store) = full_disk();
    let before = kept(&mut store, 1);
    let start = Instant::now();
    let sent = (0..400)
        .step_by(4)
        .take_while(|&first| send(&mut store, 2, first, true, start).is_ok())
        .count();
    assert!(sent < 10, "{sent}");
    assert_eq!(
        send(
            &mut store,
            2,
            sent as u64 * 4,
            true,
            start + Duration::from_secs(8)
        ),
        Ok(())
    );

    // Four times its rate, for 100 s.
    for first in (0..400).step_by(4) {
        let _ = send(
            &mut store,
            3,
            first,
            false,
            start + Duration::from_secs(first / 4),
        );
    }
    assert!(matches!(listed(&mut store, 3).last(), Some((_, 400))) && kept(&mut store, 3) < 200);
    assert!(before - kept(&mut store, 1) < 260);
    assert!(
        deleted(&store, 3)
            .iter()
            .all(|total| total.0 == DeletionReason::Excess)
    );
}

#[test]
fn free_room_that_was_filled_too_fast_is_given_back_first_also_after_a_restart() {
    let device = formatted(Geometry::for_size(64 * MIB));
    let mut store = open(&device);
    record(&mut store, 1, 0..300);
    let start = Instant::now();
    for first in (0..2400).step_by(4) {
        assert_eq!(send(&mut store, 2, first, true, start), Ok(()));
    }
    device.power_cycle(0);
    let mut store = open(&device);
    record(&mut store, 3, 0..600);
    assert_eq!(kept(&mut store, 1), 300);
}

#[test]
fn a_hold_on_the_future_stops_its_own_camera_before_it_breaks_the_minimum_of_another() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    let yard = Retention {
        holds: vec![hold(at(0), WallTime::MAX)],
        ..Default::default()
    };
    apply_rules(
        &mut store,
        1,
        &[
            (
                1,
                Retention {
                    minimum_seconds: Some(200),
                    ..Default::default()
                },
            ),
            (2, yard),
        ],
    );
    let start = Instant::now();
    let mut outcome = Ok(());
    for first in (0..2000).step_by(4) {
        let now = start + Duration::from_secs(first);
        store.set_time(at(first));
        assert_eq!(send(&mut store, 1, first, false, now), Ok(()));
        outcome = send(&mut store, 2, first, false, now);
    }
    assert_eq!(outcome, Err(Refusal::HeldTooMuch));
    assert!(kept(&mut store, 1) >= 200 && listed(&mut store, 2)[0].0 == 0);
    assert!(store.uses().iter().all(|each| !each.is_shorted));
}

#[test]
fn blobs_are_replaced_whole_or_not_at_all_and_keep_to_their_share() {
    let device = formatted(Geometry::for_size(64 * MIB));
    let mut store = open(&device);
    let blob = |fill| Bytes::from(vec![fill; 150_000]);
    block_on(store.put_blob(7, blob(1))).unwrap();
    for cut in 0.. {
        let copy = device.copy();
        let mut store = open(&copy);
        copy.fail_after(cut);
        let is_stored = block_on(store.put_blob(7, blob(2))).is_ok();
        copy.power_cycle(cut);
        let found = block_on(open(&copy).read_blob(7)).unwrap().unwrap();
        assert!(
            found == blob(2) || found == blob(1) && !is_stored,
            "cut {cut}"
        );
        if is_stored {
            break;
        }
    }
    let stored = (8..20)
        .take_while(|&key| block_on(store.put_blob(key, blob(3))).is_ok())
        .count();
    assert_eq!(stored as u64 + 1, store.blob_limit() / 150_000);
    for key in 7..20 {
        block_on(store.put_blob(key, Bytes::new())).unwrap();
    }
    let store = open(&device);
    assert_eq!((store.blobs().count(), store.used_bytes()), (0, 0));
}

#[test]
fn a_long_run_among_short_extents_displaces_about_its_own_size() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    // Every other extent is held, so no amount of deleting joins the free sections.
    let held = Retention {
        holds: vec![hold(at(0), at(10_000))],
        ..Default::default()
    };
    apply_rules(
        &mut store,
        1,
        &Vec::from_iter((0..400).step_by(2).map(|id| (id, held.clone()))),
    );
    let short = 60_000;
    for id in 0..240 {
        import(&mut store, &strand(id), 0..4, short);
        close_all(&mut store);
    }
    let count_kept = |store: &mut Store<Emulated>| (0..240).map(|id| kept(store, id)).sum::<u64>();
    let before = count_kept(&mut store);
    import(&mut store, &strand(999), 0..4, 4 * short);
    assert_reads_back(&mut store, 999, 0..4, 4 * short);
    assert!(before - count_kept(&mut store) <= 32, "of {before} blocks");
}

#[test]
fn the_copy_of_an_imported_block_is_not_deleted_before_the_blocks_that_precede_it() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    let take = Take {
        generation: 86_400_000,
        ..Take::clone(&strand(1).take)
    };
    store.set_time(take.admitted_at());
    let clip = Arc::new(Strand::new(take.into(), 0, &[]).unwrap());
    import(&mut store, &clip, 0..400, LENGTH);
    close_all(&mut store);
    offer(&mut store, &clip, 400..404, LENGTH, REPAIR);
    let ends = Vec::from_iter(store.table.by_age().map(|(_, extent)| extent.end()));
    assert!(ends.len() > 2 && ends.is_sorted(), "{ends:?}");
}

/// Whether the disk takes a camera's `blocks` while `queued_bytes` wait for its journal.
fn is_admitted(store: &mut Store<Emulated>, stream: u64, blocks: u64, queued_bytes: u64) -> bool {
    let arrival = Arrival {
        strand: &strand(stream),
        span: at(0)..at(blocks),
        bytes: blocks * LENGTH as u64,
        rate: RATE,
        can_wait: false,
        queued_bytes,
    };
    store.admit(&arrival, Instant::now()).is_ok()
}

#[test]
fn a_source_above_its_rate_has_no_more_backlog_than_free_room_and_its_own_footage_can_take() {
    let mut store = open(&formatted(Geometry::for_size(64 * MIB)));
    store.add_debt(StreamId(2), 60 * MIB);
    assert!(is_admitted(&mut store, 2, 4, 20 * MIB));
    assert!(!is_admitted(&mut store, 2, 4, 40 * MIB));

    // The source fills the free room, and then has 20 MB of its own to give up.
    record(&mut store, 1, 0..800);
    record(&mut store, 2, 0..500);
    close_all(&mut store);
    assert!(is_admitted(&mut store, 2, 4, 5 * MIB));
    assert!(!is_admitted(&mut store, 2, 4, 15 * MIB));

    // A camera that is only a little above its rate does not wait, however long the queue is.
    store.allowances.repay(StreamId(2), 59 * MIB);
    assert!(is_admitted(&mut store, 2, 4, 40 * MIB));
}

#[test]
fn a_new_camera_on_a_full_disk_does_not_wait_for_the_queue_of_others() {
    let (_, mut store) = full_disk();
    assert!(store.spare_bytes() < 2 * 16 * LENGTH as u64);
    assert!(is_admitted(&mut store, 2, 16, 40 * MIB));
}

/// Records `count` takes of stream 2 with one run of blocks of `length` each, a run's time apart.
fn record_short_takes(store: &mut Store<Emulated>, count: u64, length: usize) -> Vec<Arc<Strand>> {
    let start = Instant::now();
    let mut strands = Vec::new();
    for index in 0..count {
        let take = Take {
            id: TakeId(100 + index),
            start: at(4 * index),
            ..Take::clone(&strand(2).take)
        };
        let strand = Arc::new(Strand::new(take.into(), 0, &[]).unwrap());
        let arrival = Arrival {
            strand: &strand,
            span: at(4 * index)..at(4 * index + 4),
            bytes: 4 * length as u64,
            rate: BytesPerSecond(length as u64),
            can_wait: false,
            queued_bytes: 0,
        };
        let now = start + Duration::from_secs(4 * index);
        if store.admit(&arrival, now).is_ok() {
            offer(store, &strand, 0..4, length, (false, Claimant::Live));
            strands.push(strand);
        }
    }
    strands
}

#[test]
fn a_camera_at_its_rate_keeps_every_take_however_often_its_disks_flap() {
    let (_, mut store) = full_disk();
    let takes = record_short_takes(&mut store, 3 * MAX_OPEN_EXTENTS as u64, LENGTH);
    assert_eq!(kept(&mut store, 2), 4 * takes.len() as u64);
    assert_eq!(takes.len(), 3 * MAX_OPEN_EXTENTS);
    assert_eq!(deleted(&store, 2), []);
    assert_eq!(store.table.open_extents().len(), MAX_OPEN_EXTENTS);
}

#[test]
fn a_source_that_wastes_room_by_beginning_takes_pays_with_its_own_oldest_footage() {
    let (_, mut store) = full_disk();
    let before = kept(&mut store, 1);
    let takes = record_short_takes(&mut store, 600, 100);

    // Its open extents take a page each, and its rate earns it about a quarter of the others.
    let page_bytes = store.geometry().page_bytes;
    let lost_bytes = (before - kept(&mut store, 1)) * LENGTH as u64;
    assert!(lost_bytes < 300 * page_bytes, "{lost_bytes}");
    let is_kept = |strand: &Arc<Strand>| store.table.holds(strand.id, BlockNumber(0));
    let first_kept = takes.iter().position(is_kept).unwrap();
    assert!(first_kept > 0 && takes[first_kept..].iter().all(is_kept));
}
