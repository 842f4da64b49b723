//! Reserves the memory for the blocks that a playback has read, or asked for, ahead of its viewer.
//!
//! A playback and its task share one [`ReadAhead`]. The reservation is made before any block is
//! read, from the stream's rate. It then follows the sizes of the blocks themselves, as a source
//! may have sent much more than it said it would. If the budget has no room, the playback is
//! refused.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_blocks::StreamIndex;
use stagger_model::sched::timing::WATERMARKS;
use stagger_model::{BytesPerSecond, Layout, Take};
use stagger_rpc::lock;

use crate::Error;
use crate::budget::{Budget, MemoryReservation, Priority};

/// The bytes that any playback holds: its tasks, its plan, and its connection's buffer.
const BASE_BYTES: u64 = 512 << 10;
/// The bytes that a playback keeps for each unbroken range of its footage.
const BLOCK_RANGE_BYTES: u64 = 256;
/// How many blocks may be between a playback's buffer and its viewer's socket.
const BLOCKS_IN_TRANSIT: u64 = 3;
/// The mean size of the blocks is taken over about this many.
const MEAN_WINDOW: u64 = 8;

/// How a playback reads, which decides how many blocks it holds.
#[derive(Clone, Copy, Debug)]
pub enum ReadMode {
    /// Frames as they happen, from a recorder's memory.
    Live,
    /// From the disks, at this many blocks a second.
    Paced(f64),
    /// From the disks, as fast as their idle time allows.
    BestEffort,
}

impl ReadMode {
    /// The mode for stored footage at `speed` blocks a second, or by best effort if that is `None`.
    pub fn at(speed: Option<f64>) -> Self {
        speed.map_or(Self::BestEffort, Self::Paced)
    }
}

/// How many blocks a playback at `speed` holds when its buffer is at `watermark`.
pub fn blocks_in(watermark: Duration, speed: f64) -> usize {
    (watermark.div_duration_f64(Take::PERIOD) * speed.max(0.5)).ceil() as usize
}

/// How many blocks a best-effort playback asks the disks for at once.
pub fn window_blocks(layout: &Layout) -> u64 {
    layout.ring().len().clamp(2, 4) as u64 * u64::from(layout.run_blocks())
}

/// A playback's memory reservation. Clones share it, and it lasts until the last is dropped.
#[derive(Clone, Debug)]
pub struct ReadAhead(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    reservation: MemoryReservation,
    priority: Priority,
    /// The bytes that are held whatever the size of the blocks.
    fixed_bytes: u64,
    /// How many blocks the playback may hold at once.
    blocks: u64,
    /// The size of one block, by the stream's rate.
    stated_bytes: u64,
    /// The size of one block that is reserved now.
    reserved_bytes: u64,
    /// The moving mean of the sizes of the blocks that have been read.
    mean_bytes: u64,
    /// How many blocks that mean is over, up to [`MEAN_WINDOW`].
    measured_blocks: u64,
}

impl ReadAhead {
    /// Creates a reservation of zero bytes.
    pub fn new(budget: &Budget) -> Self {
        Self(Arc::new(Mutex::new(State {
            reservation: budget.empty(),
            priority: Priority::Viewer,
            fixed_bytes: 0,
            blocks: 0,
            stated_bytes: 0,
            reserved_bytes: 0,
            mean_bytes: 0,
            measured_blocks: 0,
        })))
    }

    /// Resizes the reservation for reading up to `max_blocks` blocks of the stream in `index`. If
    /// that is refused, the reservation stays as it was.
    pub fn reserve(
        &self,
        index: &StreamIndex,
        mode: ReadMode,
        max_blocks: u64,
    ) -> Result<(), Error> {
        let takes = || index.takes.iter().map(|stored| &stored.take);
        let buffer = |speed| blocks_in(WATERMARKS.end, speed) as u64 + BLOCKS_IN_TRANSIT;
        let (priority, blocks) = match mode {
            ReadMode::Live => (Priority::Viewer, BLOCKS_IN_TRANSIT),
            ReadMode::Paced(speed) => (Priority::Viewer, buffer(speed)),
            ReadMode::BestEffort => {
                let window = takes()
                    .map(|take| window_blocks(&take.layout))
                    .max()
                    .unwrap_or(0);
                (Priority::BestEffort, window + buffer(1.0))
            }
        };
        let blocks = blocks.min(max_blocks);
        let period = takes().next_back().map_or(Take::PERIOD, |take| take.period);
        let stated_bytes = BytesPerSecond(index.stream.bytes_per_second).bytes_in(period);
        let block_ranges: usize = index
            .takes
            .iter()
            .map(|stored| stored.readable.len() + 1)
            .sum();
        let fixed_bytes = BASE_BYTES + block_ranges as u64 * BLOCK_RANGE_BYTES;

        let state = &mut *lock(&self.0);
        let block_bytes = stated_bytes.max(state.mean_bytes.min(state.reserved_bytes));
        state
            .reservation
            .resize(priority, fixed_bytes + blocks.saturating_mul(block_bytes))?;
        state.priority = priority;
        state.fixed_bytes = fixed_bytes;
        state.blocks = blocks;
        state.stated_bytes = stated_bytes;
        state.reserved_bytes = block_bytes;
        Ok(())
    }

    /// Adapts the reservation to the size of a block that has been read. It fails only if over
    /// twice the reserved memory is needed and there is no room for it: a busy scene must not end
    /// an admitted playback.
    pub fn observe(&self, bytes: u64) -> Result<(), Error> {
        let state = &mut *lock(&self.0);
        state.measured_blocks = MEAN_WINDOW.min(state.measured_blocks + 1);
        state.mean_bytes =
            (state.mean_bytes * (state.measured_blocks - 1) + bytes) / state.measured_blocks;
        let block_bytes = state.mean_bytes.max(state.stated_bytes);
        let total = state.fixed_bytes + state.blocks.saturating_mul(block_bytes);
        match state.reservation.resize(state.priority, total) {
            Ok(()) => state.reserved_bytes = block_bytes,
            Err(refusal) => {
                let reserved = state.fixed_bytes + state.blocks * state.reserved_bytes;
                if total > reserved * 2 {
                    return Err(refusal);
                }
            }
        }
        Ok(())
    }

    /// Returns all the memory to the budget.
    #[cfg(feature = "internal")]
    pub fn release(&self) {
        lock(&self.0).reservation.shrink_to(0);
    }
}
