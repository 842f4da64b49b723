//! The table of a full 24 TB disk. No footage is written, as a start reads none.

use std::fs::File;

use stagger_model::device::profile::Profile;
use stagger_model::{BytesPerSecond, Layout, Redundancy, TakeId};

use super::*;
use crate::device::{Backend, Metered, Threads};
use crate::format::records::{StoredExtent, StoredStrand};

const SIZE: u64 = 24_000_000_000_000;
const RUN_BYTES: u64 = 4_000_000;

fn spindle() -> Profile {
    Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000))
}

/// As 300 mirrored cameras of 4 Mbit/s would, on a ring of 32 disks. Returns how many extents that
/// is.
async fn fill(device: impl Device) -> usize {
    let mut superblock = Superblock {
        disk: DISK,
        geometry: Geometry::for_size(SIZE),
        ..Default::default()
    };
    superblock.set_profile(&spindle());
    write_empty_disk(&device, &superblock, 1).await.unwrap();
    let mut store = Store::open(device, superblock, 1, Instant::now())
        .await
        .unwrap();
    let bytes = store.sizing().extent_bytes(RUN_BYTES, 300);
    let layout = Layout::new(
        (DISK..DISK + 32).map(DiskId).collect(),
        0,
        3,
        Redundancy::MIRROR,
        8,
    )
    .unwrap();
    let height = store.geometry().height_for(bytes);
    let blocks = bytes / RUN_BYTES * 8 * 16;
    let mut take = 0;
    let mut count = 0;
    while store.free_bytes() > 4 * store.sizing().reserve_bytes() {
        take += 1;
        let own = Take {
            id: TakeId(take),
            stream: StreamId(take % 300 + 1),
            layout: layout.clone(),
            start: at(take / 300 * 86_400),
            ..(*strand(1).take).clone()
        };
        let strand = Strand::new(own.into(), 0, &[]).unwrap();
        store
            .table
            .apply(Change::Strand(StoredStrand::from(&strand)))
            .unwrap();
        for first in (0..86_400).step_by(blocks as usize).map(BlockNumber) {
            let pages = store.space.allocate(height, count % 8).unwrap().pages();
            let span = first..first + blocks;
            let block_range = BlockRange {
                from: strand.take.time_of(span.start),
                to: strand.take.time_of(span.end),
                blocks: span,
                gap: None,
            };
            count += 1;
            let extent = StoredExtent {
                id: fastrand::Rng::with_seed(count as u64).u64(..),
                strand: strand.id.0,
                page: pages.start,
                pages: pages.end - pages.start,
                used: bytes,
                written: block_range.to.0 as u64,
                index_at: bytes - 65_536,
                block_ranges: vec![(&block_range).into()],
                mean_run: RUN_BYTES,
                peak_run: RUN_BYTES,
                ..Default::default()
            };
            store.table.apply(Change::Closed(extent)).unwrap();
        }
    }
    store.rewrite_log().await.unwrap();
    count
}

#[test]
fn a_full_disk_of_24_tb_opens_with_two_seconds_of_a_spindles_work() {
    let device = Emulated::new(SIZE);
    let count = block_on(fill(device.clone()));
    let (superblock, _) = block_on(Superblock::read(&device)).unwrap().unwrap();
    let store = block_on(Store::open(
        Metered::new(device, spindle()),
        superblock,
        2,
        Instant::now(),
    ))
    .unwrap();
    let modelled = store.device().take_predicted();
    assert!(
        store.count_extents() == count
            && store.used_bytes() > SIZE / 100 * 99
            && modelled.as_secs() < 2,
        "{count} {modelled:?}"
    );
}

#[test]
#[ignore = "it makes the sparse file for scripts/benchmarks/full_disk.py"]
fn make_a_full_disk() {
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .open(std::env::var("FULL_DISK").unwrap())
        .unwrap();
    file.set_len(SIZE).unwrap();
    assert!(block_on(fill(Threads::new(file, SIZE))) > 100_000);
}
