//! A year of a full disk, in virtual time. It is a scale model: the real store on a small disk,
//! with blocks that stand for twenty minutes each, so that the disk lasts about a month.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::*;
use crate::device::Sectors;

const PERIOD: Duration = Duration::from_secs(1200);
const DAY: u64 = 72;

/// Keeps the table, and only counts footage.
struct Counting {
    table: Emulated,
    footage_from: u64,
    read: Cell<u64>,
}

impl Device for Counting {
    fn size(&self) -> u64 {
        self.table.size()
    }

    async fn read(&self, offset: u64, length: usize, mut buffer: BytesMut) -> io::Result<BytesMut> {
        if offset < self.footage_from {
            return self.table.read(offset, length, buffer).await;
        }
        self.read.set(self.read.get() + length as u64);
        buffer.resize(buffer.len() + length, 0);
        Ok(buffer)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        if offset < self.footage_from {
            self.table.write(offset, data).await
        } else {
            Ok(())
        }
    }

    async fn flush(&self) -> io::Result<()> {
        self.table.flush().await
    }
}

fn daily_strand(camera: u64, day: u64) -> Arc<Strand> {
    let mut take = Take::clone(&strand(camera).take);
    take.id.0 = camera << 32 | day;
    take.start = at(day * DAY * PERIOD.as_secs());
    take.period = PERIOD;
    Strand::new(take.into(), 0, &[]).unwrap().into()
}

#[test]
fn a_full_disk_runs_a_year_of_mixed_rates_holds_and_retentions() {
    let geometry = Geometry::for_size(1 << 30);
    let mut random = fastrand::Rng::with_seed(6);
    let table = formatted(geometry.clone());
    let superblock = block_on(Superblock::read(&table)).unwrap().unwrap().0;
    let device = Counting {
        table,
        footage_from: geometry.offset_of(0),
        read: Cell::new(0),
    };
    let start = Instant::now();
    let mut store = block_on(Store::open(device, superblock, 1, start)).unwrap();

    let days = |days: u64| Some(days * DAY * PERIOD.as_secs());
    let kinds = [
        (None, None),
        (days(3), None),
        (None, days(45)),
        (days(14), None),
        (None, None),
        (days(90), days(7)),
    ];
    let mut cameras: Vec<_> = (1..=6)
        .zip(kinds)
        .map(|(id, (keep_seconds, minimum_seconds))| {
            (
                id,
                Retention {
                    keep_seconds,
                    minimum_seconds,
                    ..Default::default()
                },
            )
        })
        .collect();
    let mut rates = [0; 6];
    let noise = Bytes::from(vec![1; 1 << 20]);
    let mut written = 0;
    let mut pieces = HashMap::<RunId, u32>::new();
    let mut used = Vec::new();
    let home = store.journal_home();
    assert!(
        home.bytes > geometry.capacity() / 100 && home.end.0 < 0.03,
        "{home:?}"
    );
    for day in 0..365 {
        for (rate, (_, retention)) in rates.iter_mut().zip(&mut cameras) {
            if *rate == 0 || random.u8(..30) == 0 {
                *rate = 12_000 << random.usize(..5);
            }
            retention.holds.retain(|_| random.u8(..60) > 0);
            let from = store.known.now - PERIOD * random.u32(..2 * DAY as u32);
            retention.holds.extend(
                (random.u8(..10) == 0)
                    .then(|| hold(from, from + PERIOD * random.u32(..DAY as u32))),
            );
        }
        apply_rules(&mut store, day, &cameras);
        let strands: Vec<_> = (1..=6).map(|camera| daily_strand(camera, day)).collect();
        for block in 0..DAY {
            let now = start + PERIOD * (day * DAY + block) as u32;
            let mut film = |(strand, &rate): (&Arc<Strand>, &usize)| {
                let mut fragment = fragment(strand, block, 0);
                fragment.payload = noise.slice(..random.usize(rate / 2..rate * 3 / 2));
                fragment.info.length = fragment.payload.len() as u32;
                written += u64::from(fragment.info.length);
                (strand.clone(), fragment)
            };
            let batch: Vec<_> = strands.iter().zip(&rates).map(&mut film).collect();
            store.set_time(batch[0].1.info.to);
            block_on(store.journal(&batch, now)).expect("no write is refused");
            assert_eq!(
                store.journal_home(),
                home,
                "footage has taken the journal's home"
            );
            while let Some(run) = due_run(&store, now) {
                let mut cursor = block_on(store.begin_write(run)).expect("no write is refused");
                assert!(block_on(store.continue_write(&mut cursor, usize::MAX, now)).unwrap());
                *pieces.entry(run).or_default() += 1;
            }
            if block % 4 == 3 {
                for camera in (1..=6).filter(|_| block % 12 == 3) {
                    store.expire(&by_age(camera)).unwrap();
                }
                while block_on(store.close_idle_extent(now)).unwrap() {}
                block_on(store.commit()).unwrap();
                while store.wants_compaction() {
                    block_on(store.compact(MIB)).unwrap();
                }
            }
        }
        let for_footage = geometry.capacity() - store.sizing().set_aside_bytes();
        used.extend((day > 90).then(|| store.used_bytes() as f64 / for_footage as f64));
    }
    // Each byte that is moved is read and written, and each that is recorded is written twice. So
    // this is compaction's share of a disk that is busy with nothing but recording.
    let share = store.device().read.get() as f64 / written as f64;
    let fullness = used.iter().sum::<f64>() / used.len() as f64;
    let most_pieces = pieces.into_values().max();
    println!(
        "{written} bytes, {fullness:.3} full on average, {most_pieces:?} pieces, compaction \
         {share:.4}"
    );
    assert!(fullness >= 0.95 && most_pieces <= Some(2) && share < 0.05);
}
