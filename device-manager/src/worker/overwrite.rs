//! The worker's overwriting of erased streams, on its disk and on its banks.
//!
//! A stream counts as erased once a whole pass has begun and ended after it left the table. Nothing
//! of this is stored: until the disk reports that, the scheduler goes on ordering it, also after a
//! restart.

use std::ops::Range;
use std::time::Duration;

use futures::FutureExt;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::{MonoTime, StreamId};
use stagger_rpc::monotonic_now;
use tokio_util::task::AbortOnDropHandle;

use super::{JobKey, Worker};
use crate::device::{Device, SECTOR_BYTES};
use crate::error::Error;
use crate::store::OverwritePass;

/// After each step, overwriting rests for this many times the step's duration.
const REST_FACTOR: u32 = 3;
const RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_STEP_BYTES: u64 = 4 << 20;

/// The passes of overwriting that are under way, on the disk and on each bank device.
#[derive(Default)]
pub struct Overwriting {
    pass: OverwritePass,
    /// Each bank device's pass, which returns whether it got to its end.
    banks: Vec<AbortOnDropHandle<bool>>,
    /// The streams that these passes are for.
    streams: Vec<StreamId>,
    /// The streams that have left the table since these passes began, and so need the next ones.
    waiting: Vec<StreamId>,
    /// When the next step is due.
    due: MonoTime,
}

impl<D: Device> Worker<D> {
    /// Has an erased stream overwritten, starting with the `offsets` that its extents had, where
    /// most of it is.
    pub(super) fn overwrite_stream(&mut self, stream: StreamId, offsets: Vec<Range<u64>>) {
        self.overwriting.waiting.push(stream);
        if self.overwriting.streams.is_empty() {
            self.begin_passes();
        }
        self.overwriting.pass.put_first(offsets);
    }

    /// Starts a pass on the disk and on each bank device, for the streams that are waiting.
    fn begin_passes(&mut self) {
        let overwriting = &mut self.overwriting;
        overwriting.streams.append(&mut overwriting.waiting);
        overwriting.pass = self.store.begin_overwrite();
        self.cache
            .evict_now(|strand, block| self.store.holds(strand, block));
        let devices = self.banking.pool.all().into_iter();
        overwriting.banks = devices
            .map(|device| AbortOnDropHandle::new(tokio::spawn(device.overwrite_free_pages())))
            .collect();
    }

    /// Offers the next step to the rounds if it is due, or else returns when it will be.
    pub(super) fn plan_overwriting(&mut self, now: MonoTime) -> MonoTime {
        let due = if self.overwriting.streams.is_empty() {
            MonoTime::MAX
        } else {
            self.overwriting.due
        };
        let job = Job {
            class: IoClass::Background,
            place: Default::default(),
            bytes: MAX_STEP_BYTES,
            due,
        };
        self.rounds
            .set(JobKey::Overwrite, (due <= now).then_some(job));
        if due <= now { MonoTime::MAX } else { due }
    }

    /// Runs one step with up to `bytes` of IO. Once all passes have ended, it reports their streams
    /// as erased.
    pub(super) async fn overwrite(&mut self, bytes: u64) -> Result<(), Error> {
        let began = monotonic_now();
        let overwriting = &mut self.overwriting;
        if !overwriting.pass.is_done() {
            // Each byte is both read and written.
            let max_bytes = (bytes.min(MAX_STEP_BYTES) / 2)
                .max(1)
                .next_multiple_of(SECTOR_BYTES as u64);
            let has_advanced = self
                .store
                .continue_overwrite(&mut overwriting.pass, max_bytes)
                .await?;
            let rest = if has_advanced {
                (monotonic_now() - began) * REST_FACTOR
            } else {
                RETRY_DELAY
            };
            overwriting.due = monotonic_now() + rest;
            return Ok(());
        }
        overwriting.due = began + RETRY_DELAY;
        if !overwriting.banks.iter().all(AbortOnDropHandle::is_finished) {
            return Ok(());
        }
        let has_all_banks = self.banking.pool.all_reachable()
            && overwriting
                .banks
                .drain(..)
                .all(|pass| matches!(pass.now_or_never(), Some(Ok(true))));
        for stream in std::mem::take(&mut overwriting.streams) {
            if !self.overwriting.waiting.contains(&stream) {
                self.end_erasure(stream, has_all_banks);
            }
        }
        if !self.overwriting.waiting.is_empty() {
            self.begin_passes();
        }
        Ok(())
    }
}
