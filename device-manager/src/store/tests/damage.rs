//! Corruption and bad sectors cost as little as they can, and are never passed off as footage.

use super::*;
use crate::device::write_buffer;
use crate::format::MAGIC;

const LENGTH: usize = 9000;

fn recorded() -> Emulated {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    import(&mut store, &strand(1), 0..8, LENGTH);
    import(&mut store, &strand(1), 8..16, LENGTH);
    close_all(&mut store);
    device
}

/// Where the structures of a kind are.
fn sealed(device: &Emulated, kind: u8) -> Vec<u64> {
    device.find(&[&MAGIC[..], &[1, kind]].concat())
}

fn place_of(device: &Emulated, number: u64) -> u64 {
    device.find(&fragment(&strand(1), number, LENGTH).payload[4500..4508])[0]
}

fn damaged(store: &mut Store<Emulated>) -> Vec<usize> {
    let outcomes = read(store, 1, 0..16);
    assert!(!outcomes.contains(&Err(GapReason::Missing)));
    (0..16).filter(|&n| outcomes[n].is_err()).collect()
}

#[test]
fn a_flipped_bit_or_a_bad_sector_costs_one_block() {
    let device = recorded();
    device.corrupt(place_of(&device, 2));
    device.make_unreadable(place_of(&device, 9)..place_of(&device, 9) + 1);
    assert_eq!(damaged(&mut open(&device)), [2, 9]);
}

#[test]
fn a_damaged_index_is_gathered_from_the_runs() {
    let device = recorded();
    for at in sealed(&device, 5) {
        device.corrupt(at + 30);
    }
    assert_reads_back(&mut open(&device), 1, 0..16, LENGTH);

    let header = sealed(&device, 4)
        .into_iter()
        .rfind(|&at| at < place_of(&device, 0))
        .unwrap();
    device.corrupt(header + 30);
    let lost = damaged(&mut open(&device));
    assert!(
        lost.starts_with(&[0]) && lost.iter().all(|&n| n < 4),
        "only its run is lost: {lost:?}"
    );
}

#[test]
fn large_and_small_blocks_are_found_in_the_journal_the_index_and_the_headers() {
    let lengths = [
        200_001,
        9,
        (128 << 10) - 1,
        128 << 10,
        300_000,
        0,
        150_000,
        5000,
    ];
    let sent: Vec<_> = (0..)
        .zip(lengths)
        .map(|(number, length)| {
            let mut fragment = fragment(&strand(1), number, length);
            if number % 4 == 0 {
                fragment.payload =
                    write_buffer([&fragment.payload[..]].into_iter()).slice(..length);
            }
            fragment
        })
        .collect();
    let is_intact = |device| {
        read(&mut open(device), 1, 0..8)
            .into_iter()
            .eq(sent.iter().cloned().map(Ok))
    };
    let device = formatted(Geometry::for_size(64 * MIB));
    let batch: Vec<_> = sent
        .iter()
        .map(|fragment| (strand(1), fragment.clone()))
        .collect();
    block_on(open(&device).journal(&batch, Instant::now())).unwrap();
    assert!(is_intact(&device));

    let mut store = open(&device);
    block_on(store.drain(Instant::now())).unwrap();
    close_all(&mut store);
    assert!(is_intact(&device));
    assert!(!sealed(&device, 5).is_empty());
    for at in sealed(&device, 5) {
        device.corrupt(at + 30);
    }
    assert!(is_intact(&device));
}

#[test]
fn any_one_superblock_is_enough() {
    for spared in 0..3 {
        let device = recorded();
        let mut copies = sealed(&device, 1);
        copies.remove(spared);
        for at in copies {
            device.corrupt(at + 30);
        }
        assert_reads_back(&mut open(&device), 1, 0..16, LENGTH);
    }
}

#[test]
fn damage_to_one_copy_of_the_table_is_survived_and_to_both_is_reported() {
    let device = recorded();
    let current = small_geometry().table_half(0);
    let copies: Vec<_> = sealed(&device, 2)
        .into_iter()
        .filter(|at| current.contains(at))
        .collect();
    assert!(copies.len() >= 8);
    for &at in &copies {
        let device = device.copy();
        device.corrupt(at + 30);
        assert_reads_back(&mut open(&device), 1, 0..16, LENGTH);
    }
    // The last batch is left out: its loss looks like a power cut before it was written.
    for pair in copies[..copies.len() - 2].chunks(2) {
        let device = device.copy();
        for at in pair {
            device.corrupt(at + 30);
        }
        assert!(matches!(try_open(&device), Err(Error::Damaged(_))));
    }
}

#[test]
fn damage_in_the_journal_does_not_hide_what_follows_it() {
    let device = formatted(Geometry::for_size(64 * MIB));
    let mut store = open(&device);
    let strand = strand(1);
    for number in 0..3 {
        block_on(store.journal(
            &[(strand.clone(), fragment(&strand, number, LENGTH))],
            Instant::now(),
        ))
        .unwrap();
    }
    device.corrupt(sealed(&device, 3)[0] + 30);
    device.corrupt(place_of(&device, 1));
    assert_eq!(listed(&mut open(&device), 1), [(2, 3)]);
}

#[test]
fn a_mended_block_stays_mended() {
    let device = recorded();
    device.corrupt(place_of(&device, 2));
    let mut store = open(&device);
    let strand = strand(1);
    assert!(store.mark_damaged(strand.id, BlockNumber(2)));
    assert_eq!(holdings(&mut store, 1)[0].damaged, [BlockNumber(2)]);
    store.stage_repair(
        &strand,
        fragment(&strand, 2, LENGTH),
        Claimant::Other,
        Instant::now(),
    );
    block_on(store.drain(Instant::now())).unwrap();
    assert_eq!(store.count_unrepaired(), 0);
    assert_eq!(listed(&mut open(&device), 1), [(0, 16)]);
    assert_reads_back(&mut open(&device), 1, 0..16, LENGTH);
}
