//! How large the pages, zones, extents and reserves of a disk are.

use crate::types::units::{GIB, KIB, MIB};

/// The runs that an extent holds, on a disk with room to spare.
pub const RUNS_PER_EXTENT: u64 = 8;
/// Extents are large enough that a full disk has about this many at most, since their table is in
/// memory.
const MAX_EXTENTS: u64 = 1 << 18;

/// Derives a disk's allocation sizes from its capacity for footage, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Sizing(pub u64);

impl Sizing {
    /// Size of a page, the allocator's unit.
    pub fn page_bytes(self) -> u64 {
        floor_power_of_two(self.0 >> 22).max(64 * KIB)
    }

    /// Size of the largest section, and so of the largest extent.
    pub fn top_bytes(self) -> u64 {
        floor_power_of_two(self.0 / 16)
            .min(256 * MIB)
            .max(self.page_bytes())
    }

    /// The number of zones. Zones are equal, and made of whole sections of the largest size.
    pub fn zones(self) -> u64 {
        (self.0 / self.top_bytes() / 2).clamp(1, 8)
    }

    /// Size of each of the two halves of the table log.
    pub fn table_half_bytes(self) -> u64 {
        floor_power_of_two(self.0 / 256).clamp(2 * MIB, 256 * MIB)
    }

    /// Size of one journal segment.
    pub fn journal_segment_bytes(self) -> u64 {
        floor_power_of_two(self.0 / 256).min(32 * MIB)
    }

    /// Bytes kept for the journal at the start of the disk, where it is fastest. They are part of
    /// the reserve.
    pub fn journal_region_bytes(self) -> u64 {
        self.reserve_bytes() / 2 / self.journal_segment_bytes() * self.journal_segment_bytes()
    }

    /// Bytes kept free by evicting the oldest footage, so that writes seldom wait for space.
    pub fn reserve_bytes(self) -> u64 {
        (self.0 / 32).min(2 * GIB)
    }

    /// Bytes set aside beyond the reserve, so that a full disk can be repaired and can stage
    /// footage from the archive without deleting any.
    pub fn set_aside_bytes(self) -> u64 {
        self.0 / 16
    }

    /// Maximum bytes for copies of the catalog. They are part of what is set aside.
    pub fn blob_limit(self) -> u64 {
        (self.0 / 128).min(2 * GIB)
    }

    /// Maximum block ranges that the table keeps in memory, beyond two for each extent. An extent
    /// that would exceed this keeps its ranges with its index.
    pub fn max_block_ranges(self) -> usize {
        (self.0 / (32 * MIB)) as usize
    }

    /// An extent of a slow or intermittent stream stays open until it has this many bytes, if it
    /// can. Smaller extents would number in the millions, and waste most of their pages.
    pub fn worthwhile_extent_bytes(self) -> u64 {
        self.0 / MAX_EXTENTS / 2
    }

    /// The size of a new extent for runs of `run_bytes`. Open extents are half empty on average,
    /// so between them they get no more than a quarter of the disk.
    pub fn extent_bytes(self, run_bytes: u64, open_extents: usize) -> u64 {
        let share = self.0 / 4 / (open_extents as u64).max(16);
        let wanted = (run_bytes * RUNS_PER_EXTENT).max(self.0 / MAX_EXTENTS);
        floor_power_of_two((wanted + wanted / 2).min(share)).max(run_bytes.next_power_of_two())
    }
}

/// The largest power of two that is at most `bytes`, and at least 1.
fn floor_power_of_two(bytes: u64) -> u64 {
    1 << bytes.max(1).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_hold_several_runs_but_fewer_on_a_small_or_busy_disk() {
        let run = 4_000_000;
        assert_eq!(Sizing(4000 * GIB).extent_bytes(run, 64), 32 * MIB);
        assert_eq!(Sizing(4 * GIB).extent_bytes(run, 64), 16 * MIB);
        assert_eq!(Sizing(GIB / 4).extent_bytes(run, 64), 4 * MIB);
    }

    #[test]
    fn slow_streams_do_not_cut_a_large_disk_into_millions_of_extents() {
        let disk = Sizing(24_000_000_000_000);
        assert!(disk.0 / disk.extent_bytes(8000, 1) < 2 * MAX_EXTENTS);
    }
}
