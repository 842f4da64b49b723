//! EVEREST, the allocator of Ghandeharizadeh et al., "Mitra: A Scalable Continuous Media Server",
//! with base 2.
//!
//! Space is counted in pages. A section of height `h` is `2^h` pages and starts at a multiple of
//! its size. Each zone keeps a free list for each height, and two free buddies always merge. Two
//! free sections of one height that are not buddies can be merged too, by moving whatever is in
//! the buddy of one into the other: compaction, which bounds each list to one section.
//!
//! Each disk's store, and each device of a bank, owns one [`BuddyAllocator`]. The free lists are not stored:
//! they are rebuilt by claiming the pages that are in use. An allocation that does not fit changes
//! nothing.

use std::collections::BTreeSet;
use std::ops::Range;

/// An aligned block of `2^height` pages that starts at `page`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Section {
    pub page: u64,
    pub height: u8,
}

impl Section {
    pub fn pages(self) -> Range<u64> {
        self.page..self.page + (1 << self.height)
    }

    /// The other half of the section that is one height larger.
    fn buddy(self) -> Self {
        Self {
            page: self.page ^ (1 << self.height),
            ..self
        }
    }
}

/// The fewest sections, of height at most `top`, that make up `pages` exactly.
pub fn sections(mut pages: Range<u64>, top: u8) -> impl Iterator<Item = Section> {
    std::iter::from_fn(move || {
        let fits = pages.end.checked_sub(pages.start)?.checked_ilog2()?;
        let height = fits.min(pages.start.trailing_zeros()).min(top.into()) as u8;
        let section = Section {
            page: pages.start,
            height,
        };
        pages.start = section.pages().end;
        Some(section)
    })
}

/// One step of compaction: what is in `from` goes to the same offsets in `to`, which is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub from: Section,
    pub to: Section,
}

/// The pages and free lists of one zone.
#[derive(Clone, Debug, PartialEq, Eq)]
struct ZoneFreeLists {
    pages: Range<u64>,
    /// The first pages of the free sections, by height.
    free: Vec<BTreeSet<u64>>,
}

/// The buddy allocator for the space of one disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BuddyAllocator {
    zones: Vec<ZoneFreeLists>,
    /// Height of the largest section.
    top: u8,
    free_pages: u64,
}

impl BuddyAllocator {
    /// An empty disk whose zones end at `zone_ends`, and whose sections are at most `top` high.
    pub fn new(zone_ends: &[u64], top: u8) -> Self {
        let starts = [0].into_iter().chain(zone_ends.iter().copied());
        let empty = vec![BTreeSet::new(); usize::from(top) + 1];
        let zone = |(start, &end)| ZoneFreeLists {
            pages: start..end,
            free: empty.clone(),
        };
        let mut space = Self {
            zones: starts.zip(zone_ends).map(zone).collect(),
            top,
            free_pages: 0,
        };
        for zone in 0..space.zones.len() {
            space.release(space.zones[zone].pages.clone());
        }
        space
    }

    pub fn free_pages(&self) -> u64 {
        self.free_pages
    }

    pub fn is_free(&self, page: u64) -> bool {
        self.enclosing_free_section(Section { page, height: 0 })
            .is_some()
    }

    /// Index of the zone that contains `page`.
    pub fn zone_of(&self, page: u64) -> usize {
        self.zones
            .partition_point(|zone| zone.pages.end <= page)
            .min(self.zones.len() - 1)
    }

    /// How many sections of `height` are on the free list of `zone`.
    pub fn free_sections(&self, zone: usize, height: u8) -> usize {
        self.zones[zone].free[usize::from(height)].len()
    }

    /// Takes a section from `zone`, or failing that from the zones after it, splitting the smallest
    /// free section that is large enough.
    pub fn allocate(&mut self, height: u8, zone: usize) -> Option<Section> {
        let count = self.zones.len();
        let page = (0..count).find_map(|step| {
            let lists = self.zones[(zone + step) % count]
                .free
                .get(usize::from(height)..)?;
            lists.iter().find_map(|list| list.first().copied())
        })?;
        let section = Section { page, height };
        self.take(section).then_some(section)
    }

    /// Allocates `pages` pages anywhere, in the largest sections available: Mitra's way of storing
    /// an object. Allocates nothing if too few are free.
    pub fn allocate_all(&mut self, mut pages: u64) -> Option<Vec<Section>> {
        (pages <= self.free_pages).then(|| {
            let next = || {
                let highest = (pages.checked_ilog2()? as u8).min(self.top);
                let section = (0..=highest)
                    .rev()
                    .find_map(|height| self.allocate(height, 0))?;
                pages -= 1 << section.height;
                Some(section)
            };
            std::iter::from_fn(next).collect()
        })
    }

    /// Takes exactly `pages`. If any of them is not free, takes nothing and returns false.
    pub fn claim(&mut self, pages: Range<u64>) -> bool {
        let free = sections(pages.clone(), self.top)
            .all(|part| self.enclosing_free_section(part).is_some());
        free && sections(pages, self.top).all(|part| self.take(part))
    }

    /// Frees `pages`, which must be allocated and in one zone.
    pub fn release(&mut self, pages: Range<u64>) {
        for mut section in sections(pages, self.top) {
            self.free_pages += 1 << section.height;
            let zone = self.zone_of(section.page);
            let free = &mut self.zones[zone].free;
            while section.height < self.top
                && free[usize::from(section.height)].remove(&section.buddy().page)
            {
                let page = section.page.min(section.buddy().page);
                section = Section {
                    page,
                    height: section.height + 1,
                };
            }
            free[usize::from(section.height)].insert(section.page);
        }
    }

    /// The cheapest move that merges two free sections lower than `height`. `movable` says whether
    /// all that overlaps a section lies inside it, and may move now.
    pub fn next_move(&self, height: u8, movable: impl Fn(Section) -> bool) -> Option<Move> {
        (0..height.min(self.top)).find_map(|height| {
            self.zones.iter().find_map(|zone| {
                let list = &zone.free[usize::from(height)];
                let free = || list.iter().map(|&page| Section { page, height });
                let in_zone =
                    |s: Section| zone.pages.start <= s.page && s.pages().end <= zone.pages.end;
                let can_empty = |s: &Section| in_zone(s.buddy()) && movable(s.buddy());
                let kept = free().find(can_empty)?;
                // A section that can never grow is the best one to fill.
                let to = free()
                    .find(|s| !can_empty(s))
                    .or(free().rfind(|s| *s != kept))?;
                Some(Move {
                    from: kept.buddy(),
                    to,
                })
            })
        })
    }

    /// The free section that contains `section`.
    fn enclosing_free_section(&self, section: Section) -> Option<Section> {
        let free = &self.zones[self.zone_of(section.page)].free;
        (section.height..=self.top)
            .map(|height| Section {
                page: section.page >> height << height,
                height,
            })
            .find(|holder| free[usize::from(holder.height)].contains(&holder.page))
    }

    /// Removes `section` from the free lists, splitting a larger one if needed. Returns false if it
    /// is not free.
    fn take(&mut self, section: Section) -> bool {
        let Some(holder) = self.enclosing_free_section(section) else {
            return false;
        };
        let zone = self.zone_of(section.page);
        let free = &mut self.zones[zone].free;
        free[usize::from(holder.height)].remove(&holder.page);
        for height in section.height..holder.height {
            let half = Section {
                page: section.page >> height << height,
                height,
            };
            free[usize::from(height)].insert(half.buddy().page);
        }
        self.free_pages -= 1 << section.height;
        true
    }
}
