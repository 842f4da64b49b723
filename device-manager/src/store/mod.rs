//! One formatted disk: what is on it, and each step that changes that.
//!
//! The invariants:
//!
//! 1. An acknowledged fragment is in a flushed journal segment that the durable table lists, or in
//!    a flushed extent that it lists, or in a flushed segment that a bank's directory lists.
//! 2. The durable table lists nothing that was not flushed before it.
//! 3. Space is reused only after the durable table has stopped listing it.
//! 4. No sector that holds acknowledged data is written again while the table lists it.
//! 5. No extent is deleted without a permission from [`stagger_model::lifecycle::deletion::decide`].
//!
//! The steps that keep them: [`Store::journal`] writes and flushes; [`Store::begin_write`] and
//! [`Store::continue_write`] copy a run into its extent, changing the table in memory only;
//! [`Store::commit`] flushes, logs those changes, flushes again, and then frees space.
//!
//! A store never decides when to take a step: its worker does. After any error it must be dropped
//! and the disk opened again: a flush that has failed once cannot be believed a second time.
//!
//! The disk's worker owns the store, and is its only user.

mod allowances;
mod area;
mod banking;
mod blobs;
mod cache;
mod compact;
mod corruption;
mod delete;
mod expiry;
mod extent;
#[cfg(any(test, fuzzing))]
mod fixtures;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod index;
mod journal;
mod listing;
mod log;
mod offline;
mod overwrite;
mod pending;
mod places;
mod read;
mod reclaim;
mod rules;
mod snapshot;
mod table;
mod table_pages;
#[cfg(test)]
pub mod tests;
mod write;

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use stagger_model::device::everest::BuddyAllocator;
use stagger_model::device::sizing::Sizing;
use stagger_model::device::zoning::Zoning;
use stagger_model::{BlockNumber, DiskId, Strand, StrandId};
use tokio::time::Instant;

pub use self::allowances::{Arrival, Refusal};
pub use self::banking::BankWrite;
pub use self::expiry::{Cut, Expiry, StreamUse};
use self::extent::ExtentId;
pub use self::listing::{Listing, ListingPage};
use self::log::Log;
pub use self::offline::{CheckReport, Damage, check, identify, profile};
pub use self::overwrite::OverwritePass;
use self::pending::Pending;
pub use self::pending::RunId;
pub use self::places::ExtentPlace;
pub use self::read::{ReadCursor, ReadOutcome, check_outcome};
pub use self::rules::{Inventory, RetentionTable};
use self::table::Table;
pub use self::write::WriteCursor;
use crate::bank::Allocation;
use crate::device::{Device, DiskFile, Encrypted, Metered, Scratch};
use crate::error::Error;
use crate::format::records::Change;
use crate::format::superblock::{Geometry, Superblock};

/// A store on a real file or block device, whose IO is done by the backend `B`.
pub type FileStore<B> = Store<Metered<Encrypted<DiskFile<B>>>>;

/// The contents of one disk, on the device `D`.
#[derive(Debug)]
pub struct Store<D> {
    device: D,
    superblock: Superblock,
    log: Log,
    table: Table,
    /// The allocator of the disk's pages.
    space: BuddyAllocator,
    /// The unused segments of the journal's home, the pages that are reserved for it. `space`
    /// counts them as taken.
    home: Vec<Range<u64>>,
    pending: Pending,
    known: rules::KnownRules,
    recent: expiry::RecentActivity,
    journal: journal::Position,
    banking: banking::BankJournal,
    indexes: index::Indexes,
    allowances: allowances::Allowances,
    /// The bytes of footage that may still be evicted, to make up for what live recording has
    /// taken.
    reclaim_owed: u64,
    /// The table pages have changed, which only a new generation of the log can record.
    needs_snapshot: bool,
    /// The offset at which the last read of footage ended.
    read_to: Cell<u64>,
    /// The changes that have been made to the table in memory, and not yet logged.
    changes: Vec<Change>,
    /// Pages that become free once `changes` are durable.
    freed: Vec<Range<u64>>,
    /// The extent that a write is under way in, which nothing else may close or delete.
    pinned: Option<ExtentId>,
    /// The last append to each open extent.
    appended: HashMap<ExtentId, write::LastAppend>,
    /// The height of the largest section that was wanted while free space was too fragmented to
    /// give it; 0 if none.
    wanted_height: u8,
    /// The extents that compaction is moving.
    moves: VecDeque<compact::ExtentMove>,
    /// The bytes that compaction has copied, less what writing has since allowed it.
    moved_ahead: i64,
    random: fastrand::Rng,
    /// Chooses the zone of each new extent.
    zoning: Zoning,
    /// The blocks that failed their checksum and may be written anew, each with whether it awaits
    /// repair.
    damaged: BTreeMap<(StrandId, BlockNumber), bool>,
    journal_scratch: Scratch,
    run_scratch: Scratch,
}

impl<D: Device> Store<D> {
    /// Recovers a disk from however it was left, reading only its table and its journal.
    pub async fn open(
        device: D,
        superblock: Superblock,
        seed: u64,
        now: Instant,
    ) -> Result<Self, Error> {
        // What a killed process wrote may be readable, and yet only in the drive's cache.
        device.flush().await?;
        let mut store = Self::inspect(device, superblock, seed, now).await?;
        store.rewrite_log().await.map(|()| store)
    }

    /// As [`Self::open`], but it writes nothing, and the store may only be read.
    pub async fn inspect(
        device: D,
        superblock: Superblock,
        seed: u64,
        now: Instant,
    ) -> Result<Self, Error> {
        let (log, table) = Log::replay(&device, &superblock).await?;

        let geometry = &superblock.geometry;
        let mut space = BuddyAllocator::new(&geometry.zone_ends, geometry.top as u8);
        let extents = table.by_age().map(|(_, extent)| extent.pages.clone());
        let segments = table.segments().values().map(|segment| segment.range());
        let areas = table.areas().flat_map(|area| area.ranges());
        if !extents
            .chain(segments)
            .chain(areas)
            .all(|pages| space.claim(pages))
        {
            return Err(Error::Damaged(
                "its table gives the same space to two owners",
            ));
        }
        if table
            .by_age()
            .any(|(_, extent)| extent.used > geometry.bytes_in(&extent.pages))
        {
            return Err(Error::Damaged(
                "its table lists more footage in a place than fits there",
            ));
        }
        let reopened = write::LastAppend {
            at: now,
            is_live: true,
            is_full: false,
        };
        let mut store = Self {
            known: rules::KnownRules::read(&table)?,
            recent: expiry::RecentActivity::default(),
            zoning: Zoning::new(geometry.zone_ends.len()),
            journal: journal::Position::after(&table),
            appended: table.open_extents().map(|(id, _)| (id, reopened)).collect(),
            allowances: allowances::Allowances::read(&table),
            device,
            superblock,
            log,
            table,
            space,
            home: Vec::new(),
            pending: Pending::default(),
            banking: banking::BankJournal::default(),
            indexes: index::Indexes::default(),
            reclaim_owed: 0,
            needs_snapshot: false,
            changes: Vec::new(),
            freed: Vec::new(),
            pinned: None,
            wanted_height: 0,
            damaged: BTreeMap::new(),
            journal_scratch: Scratch::default(),
            run_scratch: Scratch::default(),
            read_to: Cell::default(),
            moves: VecDeque::new(),
            moved_ahead: 0,
            random: fastrand::Rng::with_seed(seed),
        };

        store.reclaim_home();
        store.replay_journal(now).await.map(|()| store)
    }

    pub fn device(&self) -> &D {
        &self.device
    }

    pub fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    pub fn used_bytes(&self) -> u64 {
        self.geometry().capacity() - self.free_bytes()
    }

    /// The strand with this id, if the disk has any of it in an extent or pending.
    pub fn strand(&self, id: StrandId) -> Option<&Arc<Strand>> {
        self.table
            .strand(id)
            .map(|entry| &entry.strand)
            .or_else(|| self.pending.strand(id))
    }

    pub fn id(&self) -> DiskId {
        DiskId(self.superblock.disk)
    }

    /// Whether there is anything for [`Self::commit`] to do.
    pub fn is_dirty(&self) -> bool {
        !self.changes.is_empty() || self.banking.has_unclaimed()
    }

    /// Makes every finished write and deletion durable, and frees the space that they let go of.
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.keep_reserve()?;
        self.save_rules()?;
        self.save_debts()?;
        self.keep_snapshot_small().await?;
        self.add_spare_segments()?;
        self.checkpoint().await
    }

    /// Writes every run out of memory and empties the journal, for a clean stop.
    pub async fn drain(&mut self, now: Instant) -> Result<(), Error> {
        loop {
            let Some((run, _)) = self.pending.runs().next() else {
                break;
            };
            if !self.fetch(run, now).await {
                continue;
            }
            let mut cursor = self.begin_write(run).await?;
            while !self.continue_write(&mut cursor, usize::MAX, now).await? {}
        }
        self.journal = journal::Position::after(&self.table);
        self.save_rules()?;
        self.save_debts()?;
        self.keep_snapshot_small().await?;
        self.checkpoint().await?;
        futures::future::join_all(self.take_spent().into_iter().map(Allocation::erase)).await;
        Ok(())
    }

    /// Makes the changes to the table durable, and frees the pages that they released. This is the
    /// part of a commit that never allocates, so that allocation can call it.
    async fn checkpoint(&mut self) -> Result<(), Error> {
        self.drop_spent_segments()?;
        self.banking.begin_commit();
        if !self.changes.is_empty() || self.needs_snapshot {
            self.device.flush().await?;
            let changes = std::mem::take(&mut self.changes);
            if std::mem::take(&mut self.needs_snapshot)
                || !self
                    .log
                    .append(&self.device, &self.superblock, changes)
                    .await?
            {
                self.rewrite_log().await?;
            }
            for pages in self.freed.drain(..) {
                self.space.release(pages);
            }
            self.reclaim_home();
        }
        self.banking.end_commit();
        Ok(())
    }

    /// Starts a new generation of the log, from a snapshot of the table.
    async fn rewrite_log(&mut self) -> Result<(), Error> {
        let salt = self.random.u64(..);
        self.log
            .rewrite(&self.device, &self.superblock, self.table.snapshot(), salt)
            .await
    }

    /// Applies a change to the table in memory, and queues it for the next checkpoint.
    fn change(&mut self, change: Change) -> Result<(), Error> {
        self.changes.push(change.clone());
        self.table.apply(change)
    }

    fn sizing(&self) -> Sizing {
        Sizing(self.geometry().capacity())
    }

    /// The bytes that are free, or will be after the next commit.
    fn free_bytes(&self) -> u64 {
        let freed: u64 = self
            .freed
            .iter()
            .chain(&self.home)
            .map(|pages| pages.end - pages.start)
            .sum();
        (self.space.free_pages() + freed) * self.geometry().page_bytes
    }
}
