//! The store on an emulated disk, small enough that every mechanism comes into play quickly.

mod age;
mod damage;
mod full;
mod overwrite;
mod power_cut;
mod reclaim;
mod retention;
mod space;
mod table;
mod year;

use std::collections::BTreeMap;

use futures::executor::block_on;
use stagger_model::footage::coverage::{BlockRange, StrandInventory};
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::lifecycle::deletion::{Claimant, DeletionReason, ExpiryLimits};
use stagger_model::lifecycle::holds::Hold;
use stagger_model::lifecycle::retention::{Retention, StreamRules};
use stagger_model::types::units::{KIB, MIB};
use stagger_model::{BlockNumber, BytesPerSecond, GapReason, HoldId, StreamId, Take, WallTime};

pub use super::fixtures::*;
use super::*;
use crate::bank::FragmentSource;
use crate::device::emulated::Emulated;
use crate::format::{Fragment, write_empty_disk};

/// For tests that are not about what a recording may displace.
pub const ANY_RATE: SpaceGrant = SpaceGrant::AtRate(BytesPerSecond(1 << 40));

fn at(seconds: u64) -> WallTime {
    WallTime(0) + std::time::Duration::from_secs(seconds)
}

fn hold(from: WallTime, to: WallTime) -> Hold {
    Hold {
        id: HoldId(1),
        from,
        to,
        key_frame: from,
        reason: String::new(),
        placed: to,
        expires: None,
        archives: false,
        parts: Vec::new(),
        is_operators: false,
    }
}

fn apply_rules(store: &mut Store<impl Device>, revision: u64, streams: &[(u64, Retention)]) {
    let rules = |(id, retention): &(u64, Retention)| {
        Arc::new(StreamRules {
            stream: StreamId(*id),
            revision,
            name: "door".parse().unwrap(),
            is_clip: false,
            camera_url: None,
            rate: Default::default(),
            redundancy: None,
            retention: retention.clone(),
        })
    };
    let retention_table = RetentionTable {
        rules: streams.iter().map(rules).collect(),
        ..Default::default()
    };
    assert!(block_on(store.apply_rules(&retention_table)).unwrap());
}

fn by_age(stream: u64) -> Expiry {
    Expiry {
        stream: StreamId(stream),
        limits: ExpiryLimits::default(),
        cuts: Vec::new(),
    }
}

/// Every page of a stream's listing.
fn holdings(store: &mut Store<impl Device>, stream: u64) -> Vec<StrandInventory> {
    let mut all = Vec::new();
    let mut next = Some(StrandId(0));
    while let Some(first) = next {
        let mut listing =
            store.begin_listing(StreamId(stream), WallTime::MIN..=WallTime::MAX, first);
        let page = loop {
            match store.continue_listing(&mut listing) {
                Some(page) => break page,
                None => block_on(store.read_for_listing(&mut listing)),
            }
        };
        all.extend(page.held);
        next = page.next;
    }
    all
}

/// The bytes that the store has deleted of a stream, for each reason.
fn deleted(store: &Store<impl Device>, stream: u64) -> Vec<(DeletionReason, u64)> {
    let totals = store
        .table
        .totals()
        .iter()
        .filter(|(key, _)| key.0 == StreamId(stream));
    totals
        .map(|(_, total)| (total.reason, total.bytes))
        .collect()
}

fn due_run(store: &Store<impl Device>, now: Instant) -> Option<RunId> {
    let runs = store.recorded_runs(|_| true).chain(store.next_import());
    runs.filter(|run| run.2 <= now)
        .min_by_key(|run| run.2)
        .map(|run| run.0)
}

fn close_all(store: &mut Store<Emulated>) {
    let later = Instant::now() + Take::MAX_DURATION;
    while block_on(store.close_idle_extent(later)).unwrap() {}
    block_on(store.commit()).unwrap();
}

/// Reads as a push does, in small chunks, and with checksums checked.
fn read(
    store: &mut Store<Emulated>,
    strand: u64,
    blocks: Range<u64>,
) -> Vec<Result<Fragment, GapReason>> {
    let range = BlockNumber(blocks.start)..BlockNumber(blocks.end);
    let mut cursor = block_on(store.begin_read(self::strand(strand).id, range));
    let mut outcomes = Vec::new();
    while !cursor.is_done() {
        outcomes.extend(block_on(store.continue_read(&mut cursor, 12 << 10)));
    }
    assert!(outcomes.iter().map(|outcome| outcome.0.0).eq(blocks));
    let checked = |kept: FragmentSource| {
        let found = kept.in_memory().cloned().unwrap();
        if found.is_intact() {
            Ok(found)
        } else {
            Err(GapReason::Damaged)
        }
    };
    outcomes
        .into_iter()
        .map(|(_, found)| found.and_then(checked))
        .collect()
}

/// The ranges of blocks that the store says it holds.
fn listed(store: &mut Store<Emulated>, strand: u64) -> Vec<(u64, u64)> {
    let block_ranges = holdings(store, strand)
        .into_iter()
        .flat_map(|held| held.ranges);
    block_ranges
        .map(|block_range| (block_range.blocks.start.0, block_range.blocks.end.0))
        .collect()
}

fn assert_reads_back(store: &mut Store<Emulated>, id: u64, blocks: Range<u64>, length: usize) {
    let expected: Vec<_> = blocks
        .clone()
        .map(|n| Ok(fragment(&strand(id), n, length)))
        .collect();
    assert!(read(store, id, blocks) == expected, "strand {id}");
}

#[test]
fn a_block_sent_twice_or_late_is_stored_once_and_in_order() {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    let strand = strand(1);
    for numbers in [&[0, 1, 3, 1][..], &[4, 3], &[2, 0, 5]] {
        let batch: Vec<_> = numbers
            .iter()
            .map(|&n| (strand.clone(), fragment(&strand, n, 5000)))
            .collect();
        block_on(store.journal(&batch, Instant::now())).unwrap();
        block_on(store.drain(Instant::now())).unwrap();
    }
    let mut store = open(&device);
    assert_eq!(listed(&mut store, 1), [(0, 6)]);
    assert_reads_back(&mut store, 1, 0..6, 5000);
    let block_ranges = store
        .table
        .by_age()
        .flat_map(|(_, extent)| &extent.block_ranges);
    assert_eq!(
        block_ranges
            .map(|s| s.blocks.end.0 - s.blocks.start.0)
            .sum::<u64>(),
        6
    );
}

#[test]
fn a_run_is_due_when_it_is_complete_or_its_time_is_up() {
    let mut store = open(&formatted(small_geometry()));
    let strand = strand(1);
    let now = Instant::now();
    for number in 0..4 {
        block_on(store.journal(&[(strand.clone(), fragment(&strand, number, 100))], now)).unwrap();
        let wait = store.recorded_runs(|_| true).next().unwrap().2 - now;
        assert_eq!(wait.as_secs(), if number < 3 { 6 } else { 0 });
    }
}

#[test]
fn a_new_format_finds_nothing_of_the_old_one() {
    let device = formatted(small_geometry());
    for round in 0..3 {
        import(
            &mut open(&device),
            &strand(1),
            round * 4..round * 4 + 4,
            5000,
        );
    }
    let superblock = Superblock {
        disk: DISK + 1,
        cluster: 1,
        revision: 0,
        geometry: small_geometry(),
        ..Default::default()
    };
    block_on(write_empty_disk(&device, &superblock, 2)).unwrap();
    assert_eq!(open(&device).used_bytes(), 0);
}

#[test]
fn opening_a_large_disk_reads_only_its_table() {
    let device = formatted(Geometry::for_size(24_000_000_000_000));
    let mut store = open(&device);
    import(&mut store, &strand(1), 0..64, 500_000);
    let before = device.bytes_read();
    assert_eq!(listed(&mut open(&device), 1), [(0, 64)]);
    assert!(device.bytes_read() - before < 16 * MIB);
}

#[test]
fn successive_runs_of_an_extent_are_read_with_no_sector_skipped() {
    for length in [5000, 200_000] {
        let device = formatted(Geometry::for_size(4096 * MIB));
        let mut store = open(&device);
        import(&mut store, &strand(1), 0..12, length);
        assert_reads_back(&mut store, 1, 0..4, length);
        let head = device.head();
        let bytes = device.bytes_read();
        assert_reads_back(&mut store, 1, 4..8, length);
        assert_reads_back(&mut store, 1, 8..12, length);
        assert_eq!(device.head() - head, device.bytes_read() - bytes);
    }
}

#[test]
fn a_read_that_has_begun_does_not_go_back_to_where_another_has_ended() {
    let device = formatted(Geometry::for_size(4096 * MIB));
    let mut store = open(&device);
    let length = 128 << 10;
    import(&mut store, &strand(1), 0..4, length);
    let mut begin = || block_on(store.begin_read(strand(1).id, BlockNumber(0)..BlockNumber(4)));
    let mut first = begin();
    let mut second = begin();
    let before = device.bytes_read();
    assert_eq!(block_on(store.continue_read(&mut first, length)).len(), 1);
    block_on(store.continue_read(&mut second, length - 8192));
    assert_eq!(
        block_on(store.continue_read(&mut first, usize::MAX)).len(),
        3
    );
    assert_eq!(device.bytes_read() - before, 5 * length as u64 - 8192);
}

type Acknowledged = BTreeMap<(u64, u64), Fragment>;
