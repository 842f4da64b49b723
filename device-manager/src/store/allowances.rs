//! Holds each recording to its admitted rate, as far as other streams' footage is concerned.
//!
//! Blocks are judged as they come, since a disk must find room for whatever it has acknowledged. A
//! stream's unused allowance is only in memory, and is worked out again from its last write after a
//! restart. Debts are in the table.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use stagger_model::lifecycle::allowance::{Allowance, Entitlement};
use stagger_model::lifecycle::deletion::EvictionClass;
use stagger_model::{BytesPerSecond, Strand, StreamId, WallTime};
use tokio::time::Instant;

use super::Store;
use super::table::Table;
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{Change, StoredDebt};

/// A hold that reaches no further ahead than this, as that of an event does, never stops its
/// camera.
const NEAR_FUTURE: Duration = Duration::from_secs(60);
/// Counting the unprotected bytes goes over every extent, so each lengthens the time until the next
/// count by this much.
const RECOUNT_PER_EXTENT: Duration = Duration::from_micros(100);
const MIN_RECOUNT_INTERVAL: Duration = Duration::from_secs(1);

/// Why a disk does not take a recording's blocks for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the disk is full, and the stream comes faster than its rate; raise that with `stagger \
         set --rate`, or add a disk"
    )]
    AboveRate,
    #[error(
        "a hold on the stream has taken all the room that other cameras can spare; release it \
         with `stagger hold rm`, or add a disk"
    )]
    HeldTooMuch,
}

/// One stream's allowance on this disk.
#[derive(Debug, Default)]
struct Account {
    allowance: Allowance,
    /// When the allowance last grew. `None` until the stream has sent something since the disk was
    /// opened.
    accrued_at: Option<Instant>,
}

/// The allowances of all streams on a disk.
#[derive(Debug, Default)]
pub struct Allowances {
    accounts: HashMap<StreamId, Account>,
    /// The streams that are in debt, or were at the last commit.
    debtors: BTreeSet<StreamId>,
    /// The bytes that are free or may be deleted, less the held blocks since, and when they were
    /// counted.
    unprotected: Option<(u64, Instant)>,
}

impl Allowances {
    /// Restores the debts that the table records.
    pub fn read(table: &Table) -> Self {
        let mut allowances = Self::default();
        for (&stream, &debt) in table.debts() {
            allowances.spend(stream, debt);
        }
        allowances
    }

    fn debt(&self, stream: StreamId) -> u64 {
        self.accounts
            .get(&stream)
            .map_or(0, |account| account.allowance.debt())
    }

    /// Whether the stream's unused allowance is at least `bytes`.
    fn covers(&self, stream: StreamId, bytes: u64) -> bool {
        let account = self.accounts.get(&stream);
        account.is_some_and(|account| account.allowance.covers(bytes))
    }

    /// The streams that have stored more than their rates allow.
    pub fn debtors(&self) -> impl Iterator<Item = StreamId> {
        self.debtors
            .iter()
            .copied()
            .filter(|&stream| self.debt(stream) > 0)
    }

    pub fn spend(&mut self, stream: StreamId, bytes: u64) {
        let allowance = &mut self.accounts.entry(stream).or_default().allowance;
        allowance.spend(bytes);
        if allowance.debt() > 0 {
            self.debtors.insert(stream);
        }
    }

    pub fn repay(&mut self, stream: StreamId, bytes: u64) {
        self.accounts
            .entry(stream)
            .and_modify(|account| account.allowance.repay(bytes));
    }

    /// Ends the debt of a stream that has nothing left to repay it with.
    pub fn forgive(&mut self, stream: StreamId) {
        self.repay(stream, self.debt(stream));
    }

    pub fn remove(&mut self, stream: StreamId) {
        self.accounts.remove(&stream);
    }
}

/// Blocks that a recording has sent.
#[derive(Clone, Debug)]
pub struct Arrival<'a> {
    pub strand: &'a Strand,
    /// The time from the start of the first block to the end of the last.
    pub span: Range<WallTime>,
    pub bytes: u64,
    /// The rate at which the recording is admitted.
    pub rate: BytesPerSecond,
    /// Whether the source is faster than real time, and so loses nothing by waiting.
    pub can_wait: bool,
    /// The bytes of all streams that the disk has accepted, and not yet journalled.
    pub queued_bytes: u64,
}

impl<D: Device> Store<D> {
    /// Counts blocks against their stream's allowance, unless they must wait.
    pub fn admit(&mut self, arrival: &Arrival, now: Instant) -> Result<(), Refusal> {
        let take = &arrival.strand.take;
        self.accrue(arrival, now);
        if self.must_wait_for_allowance(arrival) || !self.has_room_for_backlog(arrival) {
            return Err(Refusal::AboveRate);
        }
        self.admit_held(arrival, now)?;
        self.allowances.spend(take.stream, arrival.bytes);
        Ok(())
    }

    /// Whether the disk can take more blocks from a source that is above its rate, and still store
    /// them and all that it has already accepted at no other stream's cost.
    ///
    /// Only extents can be evicted, so a backlog in the journal cannot repay its own debt. The
    /// queued bytes, which are not yet in the journal, need room there and again in an extent.
    fn has_room_for_backlog(&self, arrival: &Arrival) -> bool {
        let stream = arrival.strand.take.stream;
        let excess = self.allowances.debt(stream) + arrival.bytes;
        let spare = self.spare_bytes();
        // This spares most blocks the count of their stream's own runs and extents.
        if self.allowances.covers(stream, arrival.bytes) || 2 * excess <= spare {
            return true;
        }
        let journalled: u64 = self.pending.runs_of(stream).map(|run| run.bytes()).sum();
        let backlog = journalled + arrival.queued_bytes;
        // With no backlog, waiting would free nothing.
        if backlog == 0 {
            return true;
        }
        let excess = excess.min(backlog + arrival.bytes);
        let needed = 2 * excess - journalled.min(excess);
        let mut room = spare;
        for (_, extent, _) in self.evictable_of_debtor(stream) {
            if needed <= room {
                break;
            }
            room += extent.used;
        }
        needed <= room
    }

    /// Counts bytes that a stream stores with no admitted rate at all. They are evicted first on a
    /// full disk.
    pub fn add_debt(&mut self, stream: StreamId, bytes: u64) {
        self.allowances.spend(stream, bytes);
    }

    /// Adds to a stream's allowance what it has earned since its last blocks.
    fn accrue(&mut self, arrival: &Arrival, now: Instant) {
        let take = &arrival.strand.take;
        let stream = take.stream;
        let entitlement = Entitlement::new(take, arrival.rate, take.layout.fraction_on(self.id()));
        let account = self.allowances.accounts.entry(stream).or_default();
        let elapsed = match account.accrued_at.replace(now) {
            Some(before) => now.saturating_duration_since(before),
            None => {
                let last_write = self
                    .table
                    .extents_of_stream(stream)
                    .map(|(_, extent)| extent.written)
                    .max();
                last_write.map_or(Duration::ZERO, |last| {
                    self.known.now.since(WallTime(last as i64))
                })
            }
        };
        account.allowance.accrue(entitlement, elapsed);
    }

    /// Whether blocks beyond their stream's allowance are refused for now. That happens only on a
    /// full disk.
    fn must_wait_for_allowance(&self, arrival: &Arrival) -> bool {
        let stream = arrival.strand.take.stream;
        let debt = self.allowances.debt(stream);
        if self.allowances.covers(stream, arrival.bytes) || !self.is_full() {
            return false;
        }
        // Slowing a source down is better than deleting its footage. But one that has filled free
        // room would wait for days, and that footage is the first to go anyway.
        let has_filled_free_room = debt > 2 * (self.geometry().page_bytes << self.geometry().top);
        let cannot_repay = debt > 0 && self.oldest_of_debtor(stream).is_none();
        arrival.can_wait && !has_filled_free_room || cannot_repay
    }

    /// Keeps a hold that reaches into the future from taking the last room of other cameras.
    /// Admission leaves enough, but a camera's rate can rise afterwards, and disks can be lost.
    fn admit_held(&mut self, arrival: &Arrival, now: Instant) -> Result<(), Refusal> {
        let take = &arrival.strand.take;
        let ahead = arrival.span.end + NEAR_FUTURE;
        let policy = self.known.policy(take.stream);
        let is_held =
            |span| policy.eviction_class(take.id, &span, self.known.now) == EvictionClass::Held;
        if !is_held(arrival.span.clone()) || !is_held(ahead..ahead) {
            return Ok(());
        }
        let interval = MIN_RECOUNT_INTERVAL.max(RECOUNT_PER_EXTENT * self.count_extents() as u32);
        let counted = self
            .allowances
            .unprotected
            .filter(|&(_, at)| now < at + interval);
        let (unprotected, at) = counted.unwrap_or_else(|| (self.count_unprotected(), now));
        let needed_by_others =
            self.sizing().reserve_bytes() + self.sizing().set_aside_bytes() * 3 / 2;
        let fits = needed_by_others + arrival.bytes <= unprotected;
        self.allowances.unprotected =
            Some((unprotected - if fits { arrival.bytes } else { 0 }, at));
        if fits {
            Ok(())
        } else {
            Err(Refusal::HeldTooMuch)
        }
    }

    /// The bytes that are free, or hold footage that no hold or minimum protects.
    fn count_unprotected(&self) -> u64 {
        let is_protected = |id| {
            self.footage(id).is_some_and(|footage| {
                let eviction_class = footage.eviction_class(self.known.now);
                footage.staged_use.is_none() && eviction_class != EvictionClass::Ordinary
            })
        };
        let protected = self.table.by_age().filter(|&(id, _)| is_protected(id));
        let protected: u64 = protected
            .map(|(_, extent)| self.geometry().bytes_in(&extent.pages))
            .sum();
        self.geometry()
            .capacity()
            .saturating_sub(protected + self.pending.bytes())
    }

    /// Records in the table the debts that have changed.
    pub(super) fn save_debts(&mut self) -> Result<(), Error> {
        for stream in self.allowances.debtors.clone() {
            let bytes = self.allowances.debt(stream);
            if self.table.debts().get(&stream).copied().unwrap_or(0) != bytes {
                self.change(Change::Debt(StoredDebt {
                    stream: stream.0,
                    bytes,
                }))?;
            }
            if bytes == 0 {
                self.allowances.debtors.remove(&stream);
            }
        }
        Ok(())
    }
}
