//! Decides whether the disks can carry one more stream, as a sum of rates.

use std::collections::HashMap;

use crate::{BytesPerSecond, DiskId, GrantId, Layout};

/// What a disk is counted on to move, which is what a hard disk sustains in its slowest zone.
pub const DISK_RATE: BytesPerSecond = BytesPerSecond(100_000_000);

/// What a stream asks of each disk that it uses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand(Vec<(DiskId, BytesPerSecond)>);

impl Demand {
    /// Each fragment is written twice: to the journal, and then with its run.
    pub fn recording(layout: &Layout, rate: BytesPerSecond) -> Self {
        Self::spread(layout, rate.times(2.0 * layout.redundancy().width() as f64))
    }

    pub fn playback(layout: &Layout, rate: BytesPerSecond) -> Self {
        Self::spread(layout, rate)
    }

    fn spread(layout: &Layout, total: BytesPerSecond) -> Self {
        let share = total.times(1.0 / layout.ring().len() as f64);
        Self(layout.ring().iter().map(|&disk| (disk, share)).collect())
    }
}

/// The disk that is short, and by how much.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub disk: DiskId,
    pub asked: BytesPerSecond,
    pub free: BytesPerSecond,
}

/// What has been promised on each disk.
#[derive(Debug, Default)]
pub struct Ledger {
    reserved: HashMap<DiskId, u64>,
    grants: HashMap<GrantId, Demand>,
}

impl Ledger {
    /// Whether `demand` fits, once the grant that it is `replacing` has gone.
    pub fn check(&self, demand: &Demand, replacing: Option<GrantId>) -> Result<(), Refusal> {
        let returned = replacing.and_then(|grant| self.grants.get(&grant));
        for &(disk, asked) in &demand.0 {
            let back = returned.and_then(|old| old.0.iter().find(|share| share.0 == disk));
            let reserved = self.reserved(disk).0 - back.map_or(0, |share| share.1.0);
            let free = BytesPerSecond(DISK_RATE.0.saturating_sub(reserved));
            if asked > free {
                return Err(Refusal { disk, asked, free });
            }
        }
        Ok(())
    }

    /// Counts `demand` in place of whatever `grant` had, whether or not it fits: a stream that is
    /// already running is a fact.
    pub fn reserve(&mut self, grant: GrantId, demand: Demand) {
        self.release(grant);
        for &(disk, rate) in &demand.0 {
            *self.reserved.entry(disk).or_default() += rate.0;
        }
        self.grants.insert(grant, demand);
    }

    pub fn release(&mut self, grant: GrantId) {
        for (disk, rate) in self.grants.remove(&grant).unwrap_or_default().0 {
            *self.reserved.entry(disk).or_default() -= rate.0;
        }
    }

    pub fn reserved(&self, disk: DiskId) -> BytesPerSecond {
        BytesPerSecond(self.reserved.get(&disk).copied().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Redundancy;
    use crate::layout::tests::take;

    #[test]
    fn streams_are_admitted_until_a_disk_is_full_and_again_when_one_leaves() {
        let layout = take(2, Redundancy::MIRROR).layout;
        let demand = Demand::recording(&layout, BytesPerSecond(20_000_000));
        let mut ledger = Ledger::default();
        for grant in 0..2 {
            ledger.check(&demand, None).unwrap();
            ledger.reserve(GrantId(grant), demand.clone());
        }
        let refusal = ledger.check(&demand, None).unwrap_err();
        assert_eq!((refusal.asked.0, refusal.free.0), (40_000_000, 20_000_000));
        assert_eq!(ledger.check(&demand, Some(GrantId(1))), Ok(()));
        ledger.release(GrantId(0));
        assert_eq!(ledger.check(&demand, None), Ok(()));
    }
}
