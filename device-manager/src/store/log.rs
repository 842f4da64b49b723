//! The table log: how the table survives a restart.
//!
//! It has two halves. One holds the current generation: a snapshot, then the changes since. When
//! that half is full, a snapshot of the next generation goes into the other. Every batch is
//! written twice, since it describes footage that is not lost with it. A snapshot names table
//! pages in place of most closed extents, so the halves do not limit how large the table is.

use bytes::Bytes;
use prost::Message;

use super::area;
use super::table::Table;
use crate::device::{Device, SECTOR_BYTES, padded, write_buffer};
use crate::error::Error;
use crate::format::records::{Change, Record, SANITY_LIMIT, TableBatch};
use crate::format::superblock::Superblock;
use crate::format::{Unsealed, unseal};

/// A batch takes no more records once it has this many bytes.
const BATCH_BYTES: usize = 64 << 10;
/// The step in which the log is read, in bytes. It is twice the longest batch: one that was nearly
/// full, and then took a whole extent's index.
const WINDOW: u64 = 1 << 20;
/// How far past the last good batch to look for another, which would show damage in between.
const LOOK_AHEAD: u64 = 4 * WINDOW;

const BOTH_COPIES: Error = Error::Damaged("both copies of a part of its table are damaged");

/// The position of the next append to the table log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Log {
    /// The half that holds the current generation: 0 or 1.
    half: usize,
    generation: u64,
    salt: u64,
    /// The sequence number of the next batch.
    sequence: u64,
    /// The offset of the next batch, from the start of the half.
    offset: u64,
}

impl Log {
    /// Reads the table from the newest generation whose snapshot is complete.
    ///
    /// The returned log must be rewritten before it is appended to.
    pub async fn replay(
        device: &impl Device,
        superblock: &Superblock,
    ) -> Result<(Self, Table), Error> {
        // The newest generation that each half has a batch of.
        let mut found = Vec::new();
        for half in 0..2 {
            let empty = Self {
                half,
                ..Self::default()
            };
            let bytes = empty.window(device, superblock, 0).await?;
            let batches = (0..bytes.len())
                .step_by(SECTOR_BYTES)
                .filter_map(|at| unseal(&bytes[at..]));
            let ours = batches.filter(|batch: &Unsealed<TableBatch>| {
                batch.content.disk == superblock.disk && batch.content.generation < SANITY_LIMIT
            });
            if let Some(newest) = ours.max_by_key(|batch| batch.content.generation) {
                found.push(Self {
                    generation: newest.content.generation,
                    salt: newest.salt,
                    ..empty
                });
            }
        }
        found.sort_by_key(|log| std::cmp::Reverse(log.generation));
        for log in &found {
            let mut table = Table::default();
            if log.read(device, superblock, &mut table).await? {
                return Ok((
                    Self {
                        generation: found[0].generation,
                        ..*log
                    },
                    table,
                ));
            }
        }
        Err(Error::Damaged("its table cannot be found"))
    }

    /// Applies this generation's batches to `table`. Returns false if its snapshot was never
    /// finished.
    async fn read(
        &self,
        device: &impl Device,
        superblock: &Superblock,
        table: &mut Table,
    ) -> Result<bool, Error> {
        let end = superblock.geometry.table_half_bytes;
        let mut next = 0;
        let mut whole = false;
        let mut at = 0;
        let mut last_good = 0;
        while at < end.min(last_good + LOOK_AHEAD) {
            let start = at;
            let bytes = self.window(device, superblock, at).await?;
            while at < end.min(start + WINDOW) {
                let batch = unseal::<TableBatch>(&bytes[(at - start) as usize..]);
                let Some(Unsealed {
                    content, length, ..
                }) = batch.filter(|b| b.salt == self.salt)
                else {
                    at += SECTOR_BYTES as u64;
                    continue;
                };
                at += padded(length) as u64;
                last_good = at;
                if content.settled > next {
                    return Err(BOTH_COPIES);
                }
                if content.sequence == next {
                    next += 1;
                    whole |= content.ends_snapshot;
                    for record in content.records {
                        let change = record.change.ok_or(Error::Newer)?;
                        if !change.is_possible() {
                            return Err(Error::Damaged("its table holds an impossible record"));
                        }
                        match change {
                            Change::TablePage(page) => {
                                let entries =
                                    area::read(device, &superblock.geometry, &page.area).await;
                                table.load_page(page, entries.ok_or(BOTH_COPIES)?)?;
                            }
                            change => table.apply(change)?,
                        }
                    }
                }
            }
        }
        Ok(whole)
    }

    /// Reads enough of the half to hold any batch that starts within [`WINDOW`] of `at`.
    async fn window(
        &self,
        device: &impl Device,
        disk: &Superblock,
        at: u64,
    ) -> Result<Bytes, Error> {
        let half = disk.geometry.table_half(self.half);
        let length = (half.end - half.start - at).min(WINDOW + WINDOW / 2);
        Ok(device.read_new(half.start + at, length).await?)
    }

    /// Makes `changes` durable. Returns false, having written nothing, if the half has no room.
    pub async fn append(
        &mut self,
        device: &impl Device,
        superblock: &Superblock,
        changes: Vec<Change>,
    ) -> Result<bool, Error> {
        let mut log = *self;
        let batches: Vec<_> = log
            .batches(superblock.disk, changes.into_iter(), false)
            .collect();
        let bytes = write_buffer(batches.iter().map(|batch| &batch[..]));
        let fits = log.write(device, superblock, bytes).await?;
        if fits {
            device.flush().await?;
            *self = log;
        }
        Ok(fits)
    }

    /// Starts the next generation, in the other half, from the whole table.
    pub async fn rewrite(
        &mut self,
        device: &impl Device,
        superblock: &Superblock,
        snapshot: impl Iterator<Item = Change>,
        salt: u64,
    ) -> Result<(), Error> {
        let generation = self.generation + 1;
        let mut log = Self {
            half: 1 - self.half,
            generation,
            salt,
            sequence: 0,
            offset: 0,
        };
        let mut numbering = log;
        for batch in numbering.batches(superblock.disk, snapshot, true) {
            if !log.write(device, superblock, batch).await? {
                return Err(Error::Damaged("its table has outgrown the room for it"));
            }
        }
        device.flush().await?;
        *self = Self {
            sequence: numbering.sequence,
            ..log
        };
        Ok(())
    }

    /// Cuts `changes` into at least one batch, each sealed and doubled.
    fn batches(
        &mut self,
        disk: u64,
        changes: impl Iterator<Item = Change>,
        is_snapshot: bool,
    ) -> impl Iterator<Item = Bytes> {
        let mut changes = changes.peekable();
        let settled = self.sequence;
        std::iter::from_fn(move || {
            if self.sequence > settled {
                changes.peek()?;
            }
            let mut records = Vec::new();
            let mut length = 0;
            while let Some(change) = changes.next_if(|_| length < BATCH_BYTES) {
                let record = Record {
                    change: Some(change),
                };
                length += record.encoded_len();
                records.push(record);
            }
            let ends_snapshot = is_snapshot && changes.peek().is_none();
            let Self {
                generation,
                sequence,
                salt,
                ..
            } = *self;
            let batch = TableBatch {
                disk,
                generation,
                sequence,
                settled,
                ends_snapshot,
                records,
            };
            self.sequence += 1;
            Some(batch.seal_twice(salt))
        })
    }

    /// Appends `bytes` without a flush. Returns false, having written nothing, if the half has no
    /// room.
    async fn write(
        &mut self,
        device: &impl Device,
        disk: &Superblock,
        bytes: Bytes,
    ) -> Result<bool, Error> {
        let half = disk.geometry.table_half(self.half);
        let start = half.start + self.offset;
        let fits = start + bytes.len() as u64 <= half.end;
        if fits {
            self.offset += bytes.len() as u64;
            device.write(start, bytes).await?;
        }
        Ok(fits)
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;

    use super::*;
    use crate::device::emulated::Emulated;
    use crate::store::fixtures::{formatted, small_geometry};

    #[test]
    fn a_new_disk_has_the_log_that_rewriting_an_empty_one_gives() {
        let new = formatted(small_geometry());
        let (superblock, _) = block_on(Superblock::read(&new)).unwrap().unwrap();
        let rewritten = Emulated::new(new.size());
        block_on(Log::default().rewrite(&rewritten, &superblock, std::iter::empty(), 1)).unwrap();

        let geometry = &superblock.geometry;
        let log_of = |device: &Emulated| {
            let start = geometry.table_half(0).start;
            block_on(device.read_new(start, 2 * geometry.table_half_bytes)).unwrap()
        };
        assert!(log_of(&new) == log_of(&rewritten));
    }
}
