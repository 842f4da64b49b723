//! Which closed extents are listed in table pages, and so are left out of the log's snapshots.
//!
//! A table page is written once and never changes. An extent that is then deleted or moved is
//! marked as outdated in the page's record, and a page that is mostly outdated is given up. The set
//! of pages changes only together with a new generation of the log, so every page that a generation
//! names stays readable for as long as that generation counts.

use std::collections::{BTreeMap, HashMap};

use super::extent::ExtentId;
use crate::format::records::{Area, Change, StoredTablePage};

/// A table page's record, with counts of its entries.
#[derive(Debug)]
struct TablePage {
    stored: StoredTablePage,
    entries: usize,
    /// How many of the entries are not outdated.
    current: usize,
}

/// Which page lists an extent, and the index of its entry there.
#[derive(Clone, Copy, Debug)]
struct Slot {
    page: u32,
    entry: u32,
}

/// The table pages of a disk, and which of them lists each extent.
#[derive(Debug, Default)]
pub struct TablePages {
    pages: BTreeMap<u32, TablePage>,
    slots: HashMap<ExtentId, Slot>,
}

/// Whether the extent at index `entry` of `page` has since changed or gone.
pub fn is_outdated(page: &StoredTablePage, entry: usize) -> bool {
    page.outdated
        .get(entry / 8)
        .is_some_and(|bits| bits >> (entry % 8) & 1 == 1)
}

impl TablePages {
    /// Adds a page whose entries are these `extents`.
    pub fn add(&mut self, mut stored: StoredTablePage, extents: &[ExtentId]) {
        let page = self.pages.keys().next_back().map_or(0, |last| last + 1);
        stored.outdated.resize(extents.len().div_ceil(8), 0);
        let mut current = 0;
        for (entry, &extent) in extents.iter().enumerate() {
            if !is_outdated(&stored, entry) {
                self.slots.insert(
                    extent,
                    Slot {
                        page,
                        entry: entry as u32,
                    },
                );
                current += 1;
            }
        }
        self.pages.insert(
            page,
            TablePage {
                stored,
                entries: extents.len(),
                current,
            },
        );
    }

    pub fn lists(&self, extent: ExtentId) -> bool {
        self.slots.contains_key(&extent)
    }

    /// Marks the entry of an extent that has changed or gone. Returns whether it had one.
    pub fn outdate(&mut self, extent: ExtentId) -> bool {
        let Some(Slot { page, entry }) = self.slots.remove(&extent) else {
            return false;
        };
        if let Some(page) = self.pages.get_mut(&page) {
            page.stored.outdated[entry as usize / 8] |= 1 << (entry % 8);
            page.current -= 1;
        }
        true
    }

    /// Gives up a page that is mostly outdated. Returns its area, and the extents that it still
    /// listed.
    pub fn remove_sparse(&mut self) -> Option<(Area, Vec<ExtentId>)> {
        let (&number, _) = self
            .pages
            .iter()
            .find(|(_, page)| page.current * 4 <= page.entries)?;
        let left = self
            .slots
            .extract_if(|_, slot| slot.page == number)
            .map(|(extent, _)| extent)
            .collect();
        Some((self.pages.remove(&number)?.stored.area, left))
    }

    pub fn areas(&self) -> impl Iterator<Item = &Area> {
        self.pages.values().map(|page| &page.stored.area)
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        self.pages
            .values()
            .map(|page| Change::TablePage(page.stored.clone()))
    }

    /// An upper bound on the bytes that the pages' records take in a snapshot.
    pub fn weight(&self) -> usize {
        self.pages
            .values()
            .map(|page| 16 + prost::Message::encoded_len(&page.stored))
            .sum()
    }
}
