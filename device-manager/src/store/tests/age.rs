//! A disk of 30 TB grows old at real proportions: blocks of one second, rates from 64 kbit/s to 16
//! Mbit/s, the widest parity, and a camera with a gap every 10 s. Only the payloads are not kept.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use stagger_model::{BlockInfo, Layout, Redundancy, TakeId};

use super::*;
use crate::device::{SECTOR_BYTES, Sectors, write_buffer};
use crate::format::MAGIC;
use crate::format::records::{StoredExtent, StoredStrand};

const SIZE: u64 = 30_000_000_000_000;
const DAY: u64 = 86_400;
/// The kinds of structure that a start reads: superblocks, the log, and table pages.
const TABLE_KINDS: [u8; 3] = [1, 2, 7];

/// Keeps each write that begins with a part of the table, and loses the rest.
#[derive(Clone, Default)]
struct TableOnly(Rc<RefCell<BTreeMap<u64, Bytes>>>);

impl Device for TableOnly {
    fn size(&self) -> u64 {
        SIZE
    }

    async fn read(&self, offset: u64, length: usize, mut buffer: BytesMut) -> io::Result<BytesMut> {
        let sectors = self.0.borrow();
        for at in (offset..offset + length as u64).step_by(SECTOR_BYTES) {
            buffer.extend_from_slice(
                sectors
                    .get(&at)
                    .map_or(&[0; SECTOR_BYTES][..], |sector| sector),
            );
        }
        Ok(buffer)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let mut data = data.into();
        let first = data.parts().next().cloned().unwrap_or_default();
        // Only payloads and headers come in several parts. A table page goes on in further
        // sections.
        let is_footage = first.starts_with(MAGIC) && !TABLE_KINDS.contains(&first[7]);
        for at in (offset..).step_by(SECTOR_BYTES).take(if is_footage {
            0
        } else {
            data.len() / SECTOR_BYTES
        }) {
            self.0.borrow_mut().insert(
                at,
                data.split_to(SECTOR_BYTES).parts().next().unwrap().clone(),
            );
        }
        Ok(())
    }

    async fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

impl TableOnly {
    fn formatted() -> Self {
        let device = Self::default();
        let superblock = Superblock {
            disk: DISK,
            geometry: Geometry::for_size(SIZE),
            ..Default::default()
        };
        block_on(write_empty_disk(&device, &superblock, 1)).unwrap();
        device
    }

    fn open(&self, seed: u64) -> Store<Self> {
        let superblock = block_on(Superblock::read(self)).unwrap().unwrap().0;
        block_on(Store::open(self.clone(), superblock, seed, Instant::now())).unwrap()
    }
}

#[derive(Clone, Copy)]
struct Camera {
    kbits: u64,
    redundancy: &'static str,
    gap_every: u64,
}

const WORST: Camera = Camera {
    kbits: 64,
    redundancy: "24+8",
    gap_every: 10,
};
const CAMERAS: [Camera; 6] = [
    WORST,
    Camera {
        kbits: 64,
        redundancy: "mirror",
        gap_every: DAY,
    },
    Camera {
        kbits: 500,
        redundancy: "6+2",
        gap_every: 600,
    },
    Camera {
        kbits: 4000,
        redundancy: "mirror",
        gap_every: 10,
    },
    Camera {
        kbits: 16_000,
        redundancy: "mirror",
        gap_every: DAY,
    },
    Camera {
        kbits: 16_000,
        redundancy: "mirror",
        gap_every: 3600,
    },
];

impl Camera {
    fn redundancy(self) -> Redundancy {
        self.redundancy.parse().unwrap()
    }

    /// The ring is no wider than the redundancy, so the disk has a fragment of every block.
    fn strand(self, stream: u64, day: u64) -> Arc<Strand> {
        let ring = (DISK..)
            .take(self.redundancy().width())
            .map(DiskId)
            .collect();
        let layout = Layout::new(ring, 0, 1, self.redundancy(), Layout::RUN_BLOCKS).unwrap();
        let take = Take {
            id: TakeId(stream << 32 | day),
            layout,
            start: at(day * DAY),
            ..Take::clone(&strand(stream).take)
        };
        Strand::new(take.into(), 0, &[]).unwrap().into()
    }

    fn fragment_bytes(self) -> usize {
        (self.kbits as usize * 125 / self.redundancy().data() as usize).next_multiple_of(64)
    }
}

/// Records `cameras` for these `seconds` since 1970, a run at a time. Returns the bytes of their
/// payloads.
fn record(
    store: &mut Store<TableOnly>,
    cameras: &[Camera],
    seconds: Range<u64>,
    start: Instant,
) -> u64 {
    let noise = write_buffer([&vec![1; 2 << 20][..]].into_iter());
    let mut strands = Vec::new();
    let mut payload_bytes = 0;
    for second in seconds.step_by(8) {
        let now = start + Duration::from_secs(second);
        store.set_time(at(second));
        if strands.is_empty() || second % DAY == 0 {
            strands = (1..)
                .zip(cameras)
                .map(|(stream, camera)| camera.strand(stream, second / DAY))
                .collect();
        }
        for (camera, strand) in cameras.iter().zip(&strands) {
            for second in second..second + 8 {
                let payload = noise.slice(..camera.fragment_bytes());
                let info = BlockInfo {
                    number: BlockNumber(second % DAY),
                    from: at(second),
                    to: at(second + 1),
                    gap: (second % camera.gap_every == 0).then_some(GapReason::CameraSilent),
                    length: payload.len() as u32,
                    checksum: 0,
                    summary: vec![1; 20],
                };
                payload_bytes += payload.len() as u64;
                store.stage(strand, Fragment { info, payload }, Claimant::Live, now);
            }
            while let Some((run, ..)) = store.next_import() {
                let mut cursor = block_on(store.begin_write(run)).expect("no write is refused");
                assert!(block_on(store.continue_write(&mut cursor, usize::MAX, now)).unwrap());
            }
        }
        if second % 512 == 0 {
            while block_on(store.close_idle_extent(now)).unwrap() {}
            block_on(store.commit()).unwrap();
        }
    }
    block_on(store.commit()).unwrap();
    payload_bytes
}

/// Checks what must hold of a disk of any age.
fn assert_sound(store: &Store<TableOnly>) {
    let geometry = store.geometry();
    assert!(store.table.weight() as u64 <= geometry.table_half_bytes / 3);
    assert!(store.table.extra_block_ranges() <= store.sizing().max_block_ranges());
    assert!(
        store.table.totals().is_empty() || store.is_full(),
        "it has deleted footage, and is not full"
    );
}

#[test]
fn the_worst_camera_needs_one_extent_a_day_and_wastes_little_of_it() {
    let device = TableOnly::formatted();
    let mut store = device.open(1);
    let start = Instant::now();
    let payload_bytes = record(&mut store, &[WORST], 0..DAY, start);
    assert!(block_on(store.close_idle_extent(start + Take::MAX_DURATION * 2)).unwrap());
    block_on(store.commit()).unwrap();

    let store = device.open(2);
    assert_sound(&store);
    assert_eq!(
        (store.count_extents(), store.table.extra_block_ranges()),
        (1, 0)
    );
    assert!(
        store.used_bytes() < payload_bytes * 2,
        "{} for {payload_bytes}",
        store.used_bytes()
    );
}

#[test]
fn an_hour_of_every_rate_fills_the_disk_by_its_bytes() {
    let mut store = TableOnly::formatted().open(1);
    let payload_bytes = record(&mut store, &CAMERAS, DAY - 1800..DAY + 1800, Instant::now());
    assert_sound(&store);
    assert!(
        store.used_bytes() < payload_bytes / 10 * 11,
        "{} for {payload_bytes}",
        store.used_bytes()
    );
}

#[test]
#[ignore = "it takes minutes in a release build; scripts/test-long runs it"]
fn a_year_of_every_rate_fills_the_disk_by_its_bytes_and_then_deletes_the_oldest() {
    let device = TableOnly::formatted();
    let start = Instant::now();
    let rules = [(
        1,
        Retention {
            holds: vec![hold(at(DAY), at(3 * DAY))],
            ..Default::default()
        },
    )];
    let mut daily_bytes = 0;
    for day in 0..365 {
        let mut store = device.open(day);
        apply_rules(&mut store, 1, &rules);
        daily_bytes = record(&mut store, &CAMERAS, day * DAY..(day + 1) * DAY, start);
        assert_sound(&store);
    }
    let store = device.open(365);
    let days_kept = |stream| {
        let unheld = store
            .table
            .extents_of_stream(StreamId(stream))
            .map(|(_, extent)| extent.span().start)
            .filter(|&from| at(5 * DAY) < from);
        at(365 * DAY).since(unheld.min().unwrap()).as_secs_f64() / DAY as f64
    };
    let days = Vec::from_iter((1..=CAMERAS.len() as u64).map(days_kept));
    let would_fit = SIZE as f64 / daily_bytes as f64;
    println!(
        "{days:.1?} days are kept, of {would_fit:.1} that the payloads alone would fit, in {} \
         extents",
        store.count_extents()
    );
    assert!(days.iter().all(|&days| days > would_fit * 0.88));
    assert!(
        store
            .table
            .extents_of_stream(StreamId(1))
            .any(|(_, extent)| extent.span().contains(&at(2 * DAY)))
    );
    assert!(
        store
            .table
            .totals()
            .keys()
            .all(|key| key.1 == DeletionReason::Room)
    );
}

/// Recording so many days would take a week, so each take's extent is a copy of one that was
/// recorded.
#[test]
#[ignore = "it takes minutes in a release build; scripts/test-long runs it"]
fn the_worst_camera_alone_fills_the_disk_by_its_bytes() {
    let mut recorded = TableOnly::formatted().open(1);
    let start = Instant::now();
    record(&mut recorded, &[WORST], 0..DAY, start);
    assert!(block_on(recorded.close_idle_extent(start + Take::MAX_DURATION * 2)).unwrap());
    let (id, day) = recorded.table.by_age().next().unwrap();
    let crate::store::extent::Index::At(index_at) = day.index else {
        panic!("it is open")
    };

    let device = TableOnly::formatted();
    let mut store = device.open(1);
    let mut takes = 0;
    while !store.is_full() {
        takes += 1;
        let strand = WORST.strand(takes % 1000 + 1, takes / 1000);
        let section = store
            .space
            .allocate(store.geometry().height_for(day.used), 0)
            .unwrap()
            .pages();
        let extent = StoredExtent {
            id: takes,
            strand: strand.id.0,
            page: section.start,
            pages: section.end - section.start,
            written: takes,
            ..day.to_closed(id, index_at)
        };
        store
            .change(Change::Strand(StoredStrand::from(&*strand)))
            .unwrap();
        store.change(Change::Closed(extent)).unwrap();
        if takes % 1000 == 0 {
            block_on(store.commit()).unwrap();
        }
    }
    block_on(store.commit()).unwrap();
    assert_sound(&store);
    drop(store);
    let store = device.open(2);
    println!(
        "{takes} stream-days, in {} table pages",
        store.table.areas().count()
    );
    assert_eq!(store.count_extents() as u64, takes);
    assert!(store.table.totals().is_empty() && store.used_bytes() > SIZE / 10 * 9);
}
