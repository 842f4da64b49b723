//! Keeps a snapshot of the table small enough for the log, without deleting any footage.
//!
//! Closed extents go to table pages, and the entries of open ones to index pages in their extents.
//! A snapshot is written twice into one half of the log, so it may weigh up to half of that.

use stagger_model::types::units::MIB;

use super::Store;
use super::area::Draft;
use crate::device::Device;
use crate::error::Error;

/// The largest table page, in bytes. A page is written in one piece, which keeps the journal
/// waiting.
const MAX_PAGE_WEIGHT: u64 = 4 * MIB;
/// How many times a table page is written. As with the log, losing it would lose footage that is
/// intact.
const PAGE_COPIES: usize = 2;

impl<D: Device> Store<D> {
    /// Moves entries out of the snapshot until it weighs at most a third of a log half. The changes
    /// are durable after the next [`Self::checkpoint`].
    pub(super) async fn keep_snapshot_small(&mut self) -> Result<(), Error> {
        let half = self.geometry().table_half_bytes;
        if self.table.weight() as u64 <= half / 3
            && let Some(area) = self.table.remove_sparse_page()
        {
            self.freed.extend(area.ranges());
            self.needs_snapshot = true;
        }
        loop {
            self.write_table_pages((half / 12).min(MAX_PAGE_WEIGHT) as usize)
                .await?;
            if self.table.weight() as u64 <= half / 3 {
                return Ok(());
            }
            let open = self
                .table
                .open_extents()
                .filter(|(id, _)| Some(*id) != self.pinned);
            let Some((id, heaviest)) = open.max_by_key(|(_, extent)| extent.weight()) else {
                return Ok(());
            };
            let is_mostly_entries = heaviest
                .open_index()
                .is_some_and(|index| index.bytes * 2 > heaviest.weight() + 1024);
            if !is_mostly_entries || !self.write_index_page(id).await? {
                self.close(id).await?;
            }
        }
    }

    /// Writes pages of about this `weight`, while there are enough closed extents and there is
    /// room.
    async fn write_table_pages(&mut self, weight: usize) -> Result<(), Error> {
        while self.table.pageable_weight() >= weight {
            let entries = self.table.entries_to_page(weight);
            if entries.extents.is_empty() {
                break;
            }
            let draft = Draft::new(&entries, self.random.u64(..), PAGE_COPIES);
            let written = draft
                .write(&self.device, &self.superblock.geometry, &mut self.space)
                .await?;
            let Some(area) = written else { break };
            self.table.add_page(area, &entries);
            self.needs_snapshot = true;
        }
        Ok(())
    }

    /// Fails with [`Error::Full`] while the snapshot is too near its limit for a further extent.
    /// That happens only on a disk that has no free page for the table, because nothing on it may
    /// be deleted.
    pub(super) async fn check_table_has_room(&mut self) -> Result<(), Error> {
        let limit = self.geometry().table_half_bytes as usize / 5 * 2;
        if self.table.weight() > limit {
            self.keep_reserve()?;
            self.checkpoint().await?;
            self.keep_snapshot_small().await?;
        }
        if self.table.weight() > limit {
            Err(Error::Full)
        } else {
            Ok(())
        }
    }
}
