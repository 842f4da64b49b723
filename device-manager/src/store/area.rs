//! Writes and reads areas: pages outside the extents that hold one sealed structure.
//!
//! An area is written once, into whichever sections are free, so fragmentation never keeps it out.

use std::ops::Range;

use stagger_model::device::everest::BuddyAllocator;

use crate::device::{Device, SECTOR_BYTES, padded, write_buffer};
use crate::error::Error;
use crate::format::records::Area;
use crate::format::superblock::Geometry;
use crate::format::{Stored, seal, unseal};

/// A structure in its envelope, on its way to an area.
pub struct Draft {
    salt: u64,
    bytes: bytes::Bytes,
}

impl Draft {
    /// Seals `content`. Each of the `copies` begins on a sector of its own.
    pub fn new(content: &impl Stored, salt: u64, copies: usize) -> Self {
        let mut sealed = seal(content, salt);
        sealed.resize(padded(sealed.len()), 0);
        Self {
            salt,
            bytes: write_buffer(std::iter::repeat_n(&sealed[..], copies)),
        }
    }

    pub fn pages(&self, geometry: &Geometry) -> u64 {
        (self.bytes.len() as u64).div_ceil(geometry.page_bytes)
    }

    /// Takes pages from `space` and writes to them, without a flush. `None` if too few are free.
    pub async fn write(
        mut self,
        device: &impl Device,
        geometry: &Geometry,
        space: &mut BuddyAllocator,
    ) -> Result<Option<Area>, Error> {
        let Some(sections) = space.allocate_all(self.pages(geometry)) else {
            return Ok(None);
        };
        let pages: Vec<Range<u64>> = sections
            .into_iter()
            .map(|section| section.pages())
            .collect();
        let area = Area::new(self.salt, self.bytes.len() as u64, &pages);
        for pages in pages {
            let length = self.bytes.len().min(geometry.bytes_in(&pages) as usize);
            device
                .write(geometry.offset_of(pages.start), self.bytes.split_to(length))
                .await?;
        }
        Ok(Some(area))
    }
}

/// The first copy in `area` that is whole. `None` if every copy is damaged.
pub async fn read<T: Stored>(device: &impl Device, geometry: &Geometry, area: &Area) -> Option<T> {
    /// A sector that cannot be read costs only the piece of this size that it is in.
    const PIECE: u64 = 1 << 20;

    let mut bytes = Vec::new();
    for pages in area.ranges().filter(|pages| pages.end <= geometry.pages()) {
        let left = area.length.saturating_sub(bytes.len() as u64) / SECTOR_BYTES as u64
            * SECTOR_BYTES as u64;
        let start = geometry.offset_of(pages.start);
        let end = start + left.min(geometry.bytes_in(&pages));
        let piece = PIECE
            .min(area.length / 8)
            .next_multiple_of(SECTOR_BYTES as u64)
            .max(SECTOR_BYTES as u64);
        for offset in (start..end).step_by(piece as usize) {
            let length = piece.min(end - offset);
            match device.read_new(offset, length).await {
                Ok(read) => bytes.extend_from_slice(&read),
                Err(_) => bytes.resize(bytes.len() + length as usize, 0),
            }
        }
    }
    let mut copies = (0..bytes.len())
        .step_by(SECTOR_BYTES)
        .filter_map(|at| unseal::<T>(&bytes[at..]));
    copies
        .find(|copy| copy.salt == area.salt)
        .map(|copy| copy.content)
}
