//! A redb storage backend that reads a file and keeps all writes in memory.
//!
//! redb writes even when opening a file that was not closed cleanly. On this backend it works
//! normally while the file system accepts no writes. The database owns the overlay, and the writes
//! are discarded when it closes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

use redb::{BackendError, StorageBackend};
use stagger_rpc::lock;

const PAGE_BYTES: u64 = 4096;

/// A copy-on-write view of a file.
#[derive(Debug)]
pub struct Overlay(Mutex<Layers>);

#[derive(Debug)]
struct Layers {
    file: Option<File>,
    /// How many bytes of the file are still visible. Unwritten bytes beyond that read as zeros.
    file_length: u64,
    /// The length in bytes that redb sees.
    length: u64,
    /// The pages that were written, by their number.
    written: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    /// Opens a view of the file at `path`. A missing file reads as empty, since there may have been
    /// no space to create it.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let length = file
            .as_ref()
            .map(File::metadata)
            .transpose()?
            .map_or(0, |found| found.len());
        Ok(Self(Mutex::new(Layers {
            file,
            file_length: length,
            length,
            written: BTreeMap::new(),
        })))
    }
}

impl Layers {
    fn page(&self, number: u64) -> io::Result<Vec<u8>> {
        if let Some(page) = self.written.get(&number) {
            return Ok(page.clone());
        }
        let mut page = vec![0; PAGE_BYTES as usize];
        let start = number * PAGE_BYTES;
        let in_file = self.file_length.saturating_sub(start).min(PAGE_BYTES);
        if let Some(file) = &self.file {
            file.read_exact_at(&mut page[..in_file as usize], start)?;
        }
        Ok(page)
    }
}

/// Splits a buffer at `offset` by page. Yields each page's number, and the overlap as a range of
/// the page and as a range of the buffer.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + length as u64;
    (offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES)).map(move |number| {
        let page_start = number * PAGE_BYTES;
        let common = offset.max(page_start)..end.min(page_start + PAGE_BYTES);
        let relative_to = |base| (common.start - base) as usize..(common.end - base) as usize;
        (number, relative_to(page_start), relative_to(offset))
    })
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(lock(&self.0).length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let layers = lock(&self.0);
        if offset.saturating_add(out.len() as u64) > layers.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (number, in_page, in_buffer) in pieces(offset, out.len()) {
            out[in_buffer].copy_from_slice(&layers.page(number)?[in_page]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut layers = lock(&self.0);
        layers.length = length;
        layers.file_length = layers.file_length.min(length);
        layers.written.split_off(&length.div_ceil(PAGE_BYTES));
        if let Some(last) = layers.written.get_mut(&(length / PAGE_BYTES)) {
            last[(length % PAGE_BYTES) as usize..].fill(0);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut layers = lock(&self.0);
        for (number, in_page, in_buffer) in pieces(offset, data.len()) {
            let mut page = layers.page(number)?;
            page[in_page].copy_from_slice(&data[in_buffer]);
            layers.written.insert(number, page);
        }
        layers.length = layers.length.max(offset + data.len() as u64);
        Ok(())
    }
}
