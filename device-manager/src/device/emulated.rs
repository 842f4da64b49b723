//! A disk in memory that can lose power, tear writes, fail and rot.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::{Bytes, BytesMut};

use super::{Device, SECTOR};

/// A drive tears writes at its own sectors, which may be smaller than ours.
const TEAR: usize = 512;

/// Clones share one platter, so a test keeps its hand on a disk that a store owns.
#[derive(Clone, Debug)]
pub struct Emulated {
    size: u64,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Debug, Default)]
struct State {
    /// Sparse, by offset.
    sectors: HashMap<u64, Bytes>,
    /// For each sector written since the last flush, what it held before each write.
    unflushed: Vec<(u64, Bytes)>,
    /// Writes and flushes so far.
    operations: u64,
    fail_at: Option<u64>,
    failed: bool,
    unreadable: Range<u64>,
    bytes_read: u64,
}

impl State {
    fn sector(&self, offset: u64) -> Bytes {
        self.sectors.get(&offset).cloned().unwrap_or(Bytes::from_static(&[0; SECTOR]))
    }

    fn count_operation(&mut self) {
        self.failed |= self.fail_at == Some(self.operations);
        self.operations += 1;
    }

    fn check(&self) -> io::Result<()> {
        if self.failed { Err(io::Error::other("emulated failure")) } else { Ok(()) }
    }
}

impl Emulated {
    pub fn new(size: u64) -> Self {
        Self { size, state: Arc::default() }
    }

    /// A separate disk with the same contents.
    pub fn copy(&self) -> Self {
        Self { size: self.size, state: Arc::new(Mutex::new(self.state().clone())) }
    }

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

    /// Cuts the power and restores it. Of what was not flushed, any part may be lost: `seed` picks
    /// between all, none, whole sectors, and fractions of sectors.
    pub fn power_cycle(&self, seed: u64) {
        let mut state = self.state();
        let mut random = fastrand::Rng::with_seed(seed);
        for (offset, before) in std::mem::take(&mut state.unflushed).into_iter().rev() {
            let mut sector = state.sector(offset).to_vec();
            let lose_sector = random.bool();
            for at in (0..SECTOR).step_by(TEAR) {
                if [true, false, lose_sector, random.u8(..16) == 0][seed as usize % 4] {
                    sector[at..at + TEAR].copy_from_slice(&before[at..at + TEAR]);
                }
            }
            state.sectors.insert(offset, sector.into());
        }
        (state.failed, state.fail_at) = (false, None);
    }

    /// Flips a bit, silently.
    pub fn corrupt(&self, offset: u64) {
        let mut state = self.state();
        let within = offset % SECTOR as u64;
        let mut sector = state.sector(offset - within).to_vec();
        sector[within as usize] ^= 1;
        state.sectors.insert(offset - within, sector.into());
    }

    /// Makes reads that touch `bytes` fail.
    pub fn make_unreadable(&self, bytes: Range<u64>) {
        self.state().unreadable = bytes;
    }

    /// Every place where `pattern` is, within a sector.
    pub fn find(&self, pattern: &[u8]) -> Vec<u64> {
        let state = self.state();
        let within = |(&offset, sector): (&u64, &Bytes)| {
            Some(
                offset + sector.windows(pattern.len()).position(|window| window == pattern)? as u64,
            )
        };
        let mut found: Vec<_> = state.sectors.iter().filter_map(within).collect();
        found.sort_unstable();
        found
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn assert_direct(&self, offset: u64, buffer: &[u8]) {
        assert_eq!((offset as usize | buffer.len() | buffer.as_ptr().addr()) % SECTOR, 0);
        assert!(offset + buffer.len() as u64 <= self.size);
    }
}

impl Device for Emulated {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, mut buffer: BytesMut) -> io::Result<BytesMut> {
        self.assert_direct(offset, &buffer);
        let mut state = self.state();
        state.check()?;
        if offset < state.unreadable.end && state.unreadable.start < offset + buffer.len() as u64 {
            return Err(io::Error::other("emulated bad sector"));
        }
        state.bytes_read += buffer.len() as u64;
        for (at, sector) in (offset..).step_by(SECTOR).zip(buffer.chunks_mut(SECTOR)) {
            sector.copy_from_slice(&state.sector(at));
        }
        Ok(buffer)
    }

    async fn write(&self, offset: u64, data: Bytes) -> io::Result<()> {
        self.assert_direct(offset, &data);
        let mut state = self.state();
        state.check()?;
        for at in (0..data.len()).step_by(SECTOR) {
            let place = offset + at as u64;
            let before = state.sector(place);
            state.unflushed.push((place, before));
            state.sectors.insert(place, data.slice(at..at + SECTOR));
        }
        state.count_operation();
        state.check()
    }

    async fn flush(&self) -> io::Result<()> {
        let mut state = self.state();
        state.count_operation();
        state.check()?;
        state.unflushed.clear();
        Ok(())
    }
}
