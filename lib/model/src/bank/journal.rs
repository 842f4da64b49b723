//! Decides which fragments may be journalled on a bank that several disks share.

use crate::{BlockNumber, DiskId, Layout, Redundancy};

/// The journal set, counted from 0, of this `fragment` of `block` among the fragments on disks that
/// share a bank.
///
/// A device may hold the journal of only one set, so that its loss costs a block no more fragments
/// than parity covers. The sets beyond the bank's number of devices are journalled on their disks.
pub fn journal_set(
    layout: &Layout,
    block: BlockNumber,
    fragment: usize,
    shares_bank: impl Fn(DiskId) -> bool,
) -> u32 {
    let earlier = layout
        .disks_of(block)
        .take(fragment)
        .filter(|&disk| shares_bank(disk))
        .count();
    // Footage with no parity is lost with any one device, wherever it waits.
    (earlier as u32)
        .checked_div(layout.redundancy().parity())
        .unwrap_or(0)
}

/// The fraction of its fragments that a machine journals on disks, if it has `fragments` of each
/// block and a bank of `devices` devices.
pub fn bypassing_fraction(redundancy: Redundancy, fragments: u32, devices: u32) -> f64 {
    match devices.saturating_mul(redundancy.parity()) {
        0 => 0.0,
        banked => f64::from(fragments.saturating_sub(banked)) / f64::from(fragments.max(1)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_set_has_more_fragments_than_parity_covers() {
        let sets = |redundancy: &str, shares_bank: fn(DiskId) -> bool| {
            let redundancy: Redundancy = redundancy.parse().unwrap();
            let layout = crate::layout::take::tests::take(6, redundancy).layout;
            let shared = (0..redundancy.width()).filter(|&at| shares_bank(DiskId(at as u64)));
            Vec::from_iter(shared.map(|at| journal_set(&layout, BlockNumber(0), at, shares_bank)))
        };
        assert_eq!(sets("mirror", |_| true), [0, 1]);
        assert_eq!(sets("mirror", |disk| disk.0 % 2 == 1), [0]);
        assert_eq!(sets("4+2", |_| true), [0, 0, 1, 1, 2, 2]);
        assert_eq!(sets("4+2", |disk| disk.0 % 2 == 1), [0, 0, 1]);
        assert_eq!(sets("3+0", |_| true), [0, 0, 0]);
    }
}
