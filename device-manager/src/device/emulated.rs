//! A disk in memory that can be slow, lose power, tear writes, fail and corrupt data.
//!
//! It is compiled only for tests, for fuzzing and with the `sim` feature.

use std::collections::{BTreeMap, HashMap};
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::{Backend, DISK_FILE_NAME, Device, SECTOR_BYTES, Sectors};

/// The unit in which a power cut tears writes: a drive's own sector, which may be smaller than
/// ours.
const TEAR_BYTES: usize = 512;

/// An emulated drive. Clones share its contents, so a test can inject faults into a disk that a
/// store owns.
#[derive(Clone, Debug)]
pub struct Emulated {
    size: u64,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Debug, Default)]
struct State {
    /// The sectors that have been written, by offset. All others read as zeros.
    sectors: HashMap<u64, Bytes>,
    /// For each sector written since the last flush, what it held before each write.
    unflushed: Vec<(u64, Bytes)>,
    /// The number of writes and flushes so far.
    operations: u64,
    /// The value of `operations` at which the disk fails.
    fail_at: Option<u64>,
    failed: bool,
    /// The offsets whose reads fail.
    unreadable: Range<u64>,
    bytes_read: u64,
    /// Multiplies the time that each IO takes. At 0, IO takes no time.
    slowness: u32,
    /// The offset at which the last read or write ended.
    head: u64,
}

/// The emulated disks that stand in for files. They outlast the device managers that open them.
static BY_INODE: Mutex<BTreeMap<u64, Emulated>> = Mutex::new(BTreeMap::new());

impl Backend for Emulated {
    const NAME: &str = "emulated";

    fn new(file: File, _: u64) -> Self {
        Self::in_place_of(&file.metadata().expect("it is open"))
    }
}

impl State {
    fn sector(&self, offset: u64) -> Bytes {
        self.sectors
            .get(&offset)
            .cloned()
            .unwrap_or(Bytes::from_static(&[0; SECTOR_BYTES]))
    }

    fn count_operation(&mut self) {
        self.failed |= self.fail_at == Some(self.operations);
        self.operations += 1;
    }

    fn check(&self) -> io::Result<()> {
        if self.failed {
            Err(io::Error::other("emulated failure"))
        } else {
            Ok(())
        }
    }
}

impl Emulated {
    pub fn new(size: u64) -> Self {
        Self {
            size,
            state: Arc::default(),
        }
    }

    /// The emulated disk that stands in for the one in `directory`; `None` until that has been
    /// formatted.
    pub fn at(directory: &Path) -> Option<Self> {
        let file = directory.join(DISK_FILE_NAME).metadata().ok()?;
        Some(Self::in_place_of(&file))
    }

    fn in_place_of(file: &Metadata) -> Self {
        let state = || {
            Arc::new(Mutex::new(State {
                slowness: 1,
                ..State::default()
            }))
        };
        BY_INODE
            .lock()
            .unwrap()
            .entry(file.ino())
            .or_insert_with(|| Self {
                size: file.len(),
                state: state(),
            })
            .clone()
    }

    /// Makes each IO take `times` as long as usual.
    pub fn set_slowness(&self, times: u32) {
        self.state().slowness = times;
    }

    /// Sleeps for as long as a drive of 4 MB/s that seeks in 6 ms would take. It is so slow that
    /// profiling it moves few bytes. A flush has no `offset`, and costs a seek.
    async fn take_time(&self, offset: Option<u64>, bytes: usize) {
        let time = {
            let mut state = self.state();
            let seeks = offset.is_none_or(|offset| {
                std::mem::replace(&mut state.head, offset + bytes as u64) != offset
            });
            (Duration::from_millis(6) * u32::from(seeks) + Duration::from_nanos(250) * bytes as u32)
                * state.slowness
        };
        if !time.is_zero() {
            tokio::time::sleep(time).await;
        }
    }

    /// The offset at which the last read or write ended.
    pub fn head(&self) -> u64 {
        self.state().head
    }

    /// A separate disk with the same contents.
    pub fn copy(&self) -> Self {
        Self {
            size: self.size,
            state: Arc::new(Mutex::new(self.state().clone())),
        }
    }

    /// The number of writes and flushes so far.
    pub fn operations(&self) -> u64 {
        self.state().operations
    }

    pub fn bytes_read(&self) -> u64 {
        self.state().bytes_read
    }

    /// Lets `operations` more writes and flushes succeed. The next reaches the cache, but fails,
    /// and so does everything after it.
    pub fn fail_after(&self, operations: u64) {
        let mut state = self.state();
        state.fail_at = Some(state.operations + operations);
    }

    /// Ends an injected failure. Unflushed writes are kept.
    pub fn clear_failure(&self) {
        let mut state = self.state();
        state.failed = false;
        state.fail_at = None;
    }

    /// Cuts the power and restores it. Of what was not flushed, any part may be lost: `seed` picks
    /// between all, none, whole sectors, and fractions of sectors.
    pub fn power_cycle(&self, seed: u64) {
        let mut state = self.state();
        let mut random = fastrand::Rng::with_seed(seed);
        for (offset, before) in std::mem::take(&mut state.unflushed).into_iter().rev() {
            let mut sector = state.sector(offset).to_vec();
            let lose_sector = random.bool();
            for at in (0..SECTOR_BYTES).step_by(TEAR_BYTES) {
                let is_lost = [true, false, lose_sector, random.u8(..16) == 0][seed as usize % 4];
                if is_lost {
                    sector[at..at + TEAR_BYTES].copy_from_slice(&before[at..at + TEAR_BYTES]);
                }
            }
            state.sectors.insert(offset, sector.into());
        }
        state.failed = false;
        state.fail_at = None;
    }

    /// Flips one bit of the byte at `offset`. Reads go on succeeding.
    pub fn corrupt(&self, offset: u64) {
        let mut state = self.state();
        let within = offset % SECTOR_BYTES as u64;
        let mut sector = state.sector(offset - within).to_vec();
        sector[within as usize] ^= 1;
        state.sectors.insert(offset - within, sector.into());
    }

    /// Makes reads that touch `bytes` fail.
    pub fn make_unreadable(&self, bytes: Range<u64>) {
        self.state().unreadable = bytes;
    }

    /// The offset of the first occurrence of `pattern` in each sector that has one, in order.
    pub fn find(&self, pattern: &[u8]) -> Vec<u64> {
        let state = self.state();
        let within = |(&offset, sector): (&u64, &Bytes)| {
            let position = sector
                .windows(pattern.len())
                .position(|window| window == pattern)?;
            Some(offset + position as u64)
        };
        let mut found: Vec<_> = state.sectors.iter().filter_map(within).collect();
        found.sort_unstable();
        found
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Panics unless the IO is within the disk, and aligned as `O_DIRECT` requires.
    fn assert_direct(&self, offset: u64, buffer: &[u8]) {
        assert_eq!(
            (offset as usize | buffer.len() | buffer.as_ptr().addr()) % SECTOR_BYTES,
            0
        );
        assert!(offset + buffer.len() as u64 <= self.size);
    }
}

impl Device for Emulated {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, length: usize, mut whole: BytesMut) -> io::Result<BytesMut> {
        assert!(
            whole.len() + length <= whole.capacity(),
            "the buffer has room"
        );
        let buffer = super::grown(&mut whole, length);
        self.assert_direct(offset, buffer);
        self.take_time(Some(offset), buffer.len()).await;
        let mut state = self.state();
        state.check()?;
        if offset < state.unreadable.end && state.unreadable.start < offset + buffer.len() as u64 {
            return Err(io::Error::other("emulated bad sector"));
        }
        state.bytes_read += buffer.len() as u64;
        for (at, sector) in (offset..)
            .step_by(SECTOR_BYTES)
            .zip(buffer.chunks_mut(SECTOR_BYTES))
        {
            sector.copy_from_slice(&state.sector(at));
        }
        Ok(whole)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let data = data.into();
        let mut at = offset;
        for part in data.parts() {
            self.assert_direct(at, part);
            at += part.len() as u64;
        }
        self.take_time(Some(offset), data.len()).await;
        let mut state = self.state();
        state.check()?;
        let sectors = data.parts().flat_map(|part| {
            part.chunks(SECTOR_BYTES)
                .map(|sector| part.slice_ref(sector))
        });
        for (place, sector) in (offset..).step_by(SECTOR_BYTES).zip(sectors) {
            let before = state.sector(place);
            state.unflushed.push((place, before));
            state.sectors.insert(place, sector);
        }
        state.count_operation();
        state.check()
    }

    async fn flush(&self) -> io::Result<()> {
        self.take_time(None, 0).await;
        let mut state = self.state();
        state.count_operation();
        state.check()?;
        state.unflushed.clear();
        Ok(())
    }
}
