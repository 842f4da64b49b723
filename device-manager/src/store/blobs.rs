//! Blobs: bytes that a scheduler keeps on the disk, such as sealed copies of its catalog.
//!
//! A blob takes room that is set aside, and never that of footage. Neither a lack of room nor
//! damage to a blob is a fault of the disk: the store can be used on after [`Error::Full`] from
//! [`Store::put_blob`], and after any error from [`Store::read_blob`].

use bytes::Bytes;
use stagger_model::types::units::MIB;

use super::area::Draft;
use super::{Store, area};
use crate::device::Device;
use crate::error::Error;
use crate::format::records::{BlobContent, Change, StoredBlob};

/// The size of the largest blob. A blob is written and read in one piece, which keeps the journal
/// waiting.
const MAX_BLOB_BYTES: u64 = 4 * MIB;

impl<D: Device> Store<D> {
    /// The most bytes that all blobs together may have. Each takes whole pages, of 64 KiB to 4 MiB
    /// by the disk's size, and those may come to twice this; so a few hundred blobs fit a large
    /// disk, and about a dozen the smallest.
    pub fn blob_limit(&self) -> u64 {
        self.sizing().blob_limit()
    }

    /// The bytes that the blobs' pages take.
    pub fn blob_bytes(&self) -> u64 {
        let areas = self.table.blobs().values().flat_map(|blob| &blob.area);
        areas.map(|area| area.pages()).sum::<u64>() * self.geometry().page_bytes
    }

    /// The key and the length of each blob, in order of key.
    pub fn blobs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.table
            .blobs()
            .values()
            .map(|blob| (blob.key, blob.length))
    }

    /// Replaces the blob of `key` atomically and durably. Empty `bytes` delete it.
    pub async fn put_blob(&mut self, key: u64, bytes: Bytes) -> Result<(), Error> {
        let length = bytes.len() as u64;
        let area = if bytes.is_empty() {
            None
        } else {
            let draft = Draft::new(&BlobContent { bytes }, self.random.u64(..), 1);
            if !self.has_room_for_blob(key, length, draft.pages(self.geometry())) {
                return Err(Error::Full);
            }
            // Pages that wait for a commit are counted as free.
            self.checkpoint().await?;
            let area = draft
                .write(&self.device, &self.superblock.geometry, &mut self.space)
                .await?;
            Some(area.ok_or(Error::Full)?)
        };
        let replaced = self
            .table
            .blobs()
            .get(&key)
            .and_then(|blob| blob.area.as_ref());
        self.freed
            .extend(replaced.into_iter().flat_map(|area| area.ranges()));
        self.change(Change::Blob(StoredBlob { key, length, area }))?;
        self.checkpoint().await
    }

    /// Whether the blob of `key` may be replaced by one of `length` bytes in so many `pages`.
    fn has_room_for_blob(&self, key: u64, length: u64, pages: u64) -> bool {
        let others = || self.table.blobs().values().filter(|blob| blob.key != key);
        let all_lengths = others()
            .map(|blob| blob.length)
            .fold(length, u64::saturating_add);
        let other_pages: u64 = others()
            .flat_map(|blob| &blob.area)
            .map(|area| area.pages())
            .sum();
        let page_bytes = self.geometry().page_bytes;
        // A full disk that has yet to set any room aside lends a little of its reserve.
        let needed_for_recording = self.sizing().reserve_bytes() / 8 * 5;
        length <= MAX_BLOB_BYTES
            && all_lengths <= self.blob_limit()
            && (other_pages + pages) * page_bytes <= 2 * self.blob_limit()
            && pages * page_bytes + needed_for_recording <= self.free_bytes()
    }

    /// The blob of `key`; `None` if there is none.
    pub async fn read_blob(&self, key: u64) -> Result<Option<Bytes>, Error> {
        let Some(area) = self
            .table
            .blobs()
            .get(&key)
            .and_then(|blob| blob.area.as_ref())
        else {
            return Ok(None);
        };
        let content = area::read::<BlobContent>(&self.device, self.geometry(), area).await;
        let content = content.ok_or(Error::Damaged("a copy of the catalog on it is damaged"))?;
        Ok(Some(content.bytes))
    }
}
