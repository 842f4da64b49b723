//! A small store on an emulated disk, and footage for it, for tests and fuzzing.

use futures::executor::block_on;
use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::types::units::{KIB, MIB};
use stagger_model::{BlockInfo, Layout, Redundancy, SessionId, StreamId, Take, TakeId, WallTime};

use super::*;
use crate::device::emulated::Emulated;
use crate::format::{Fragment, write_empty_disk};

pub const DISK: u64 = 7;

/// 2 MiB for footage in two zones, with a log that fills in a few commits.
pub fn small_geometry() -> Geometry {
    let table_half_bytes = 96 * KIB;
    let page_bytes = 8 * KIB;
    Geometry {
        size: 4 * MIB,
        table_half_bytes,
        page_bytes,
        top: 4,
        zone_ends: vec![128, 256],
    }
}

pub fn formatted(geometry: Geometry) -> Emulated {
    let device = Emulated::new(geometry.size);
    block_on(write_empty_disk(
        &device,
        &Superblock {
            disk: DISK,
            cluster: 1,
            revision: 0,
            geometry,
            ..Default::default()
        },
        1,
    ))
    .unwrap();
    device
}

pub fn try_open(device: &Emulated) -> Result<Store<Emulated>, Error> {
    let (superblock, _) =
        block_on(Superblock::read(device))?.ok_or(Error::Damaged("it has no superblock"))?;
    block_on(Store::open(
        device.clone(),
        superblock,
        device.operations(),
        Instant::now(),
    ))
}

pub fn open(device: &Emulated) -> Store<Emulated> {
    try_open(device).unwrap()
}

/// The only strand of the take `id`, which is the only take of the stream `id`.
pub fn strand(id: u64) -> Arc<Strand> {
    strand_from(id, WallTime(0))
}

pub fn strand_from(id: u64, start: WallTime) -> Arc<Strand> {
    let take = Take {
        id: TakeId(id),
        stream: StreamId(id),
        stream_name: "door".parse().unwrap(),
        layout: Layout::new([DiskId(DISK)].into(), 0, 1, Redundancy::NONE, 4).unwrap(),
        start,
        first_block: BlockNumber(0),
        period: Take::PERIOD,
        session: SessionId(id),
        first_sequence: 0,
        generation: 0,
    };
    Strand::new(take.into(), 0, &[]).unwrap().into()
}

/// A fragment of `length` bytes, whose payload is determined by its take and its number.
pub fn fragment(strand: &Strand, number: u64, length: usize) -> Fragment {
    let mut payload = vec![0; length];
    fastrand::Rng::with_seed(strand.take.id.0 << 32 | number).fill(&mut payload);
    let number = BlockNumber(number);
    let info = BlockInfo {
        number,
        from: strand.take.time_of(number),
        to: strand.take.time_of(number + 1),
        gap: None,
        length: length as u32,
        checksum: crc_fast::crc32_iscsi(&payload),
        summary: vec![1; 20],
    };
    Fragment {
        info,
        payload: payload.into(),
    }
}

/// Stores blocks with no journal, as a live recording's layers are.
pub fn import(
    store: &mut Store<Emulated>,
    strand: &Arc<Strand>,
    blocks: Range<u64>,
    length: usize,
) {
    for number in blocks {
        store.stage(
            strand,
            fragment(strand, number, length),
            Claimant::Live,
            Instant::now(),
        );
    }
    block_on(store.drain(Instant::now())).unwrap();
    block_on(store.commit()).unwrap();
}
