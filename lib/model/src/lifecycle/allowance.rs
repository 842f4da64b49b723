//! How much of other streams' footage a live recording may displace from one disk.
//!
//! The allowance grows at the recording's admitted rate, and each byte that is stored uses it. A
//! source that was away has saved up, so catching up counts as live. A source that sends more than
//! its rate runs into debt, and a full disk takes room from debtors before anyone else.
//!
//! A disk's store owns one [`Allowance`] for each stream. The arithmetic saturates, so nothing here
//! fails.

use std::time::Duration;

use crate::{BytesPerSecond, DiskId, Layout, Take};

/// The longest outage after which catching up counts as live.
const MAX_SAVED: Duration = Duration::from_secs(24 * 3600);
/// A recording starts with an allowance of this many blocks, since a disk gets whole runs at once.
const INITIAL_BLOCKS: u32 = 20;
/// Cap on the block period that the initial allowance is computed from. No genuine take has longer
/// blocks.
const MAX_PERIOD: Duration = Duration::from_secs(64);
/// Bytes allowed for each block's header and padding, on top of its frames.
const BLOCK_OVERHEAD: u64 = 4096;
/// Bytes charged for the header and padding of each message of blocks, so that empty blocks are not
/// free.
pub const PUT_OVERHEAD: u64 = BLOCK_OVERHEAD / 2;
/// The allowance grows at this multiple of the admitted rate, which lags behind the real one.
const HEADROOM: f64 = 1.25;

/// Which space a ticket's blocks may use on a full disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SpaceGrant {
    /// Only free space or, for a repair, space that is set aside.
    #[default]
    Free,
    /// Free space, which is taken back before any other footage is deleted. An import by a token
    /// with stream limits gets this, so that it never costs other streams anything.
    Borrowed,
    /// The space of the oldest footage, up to this admitted rate.
    AtRate(BytesPerSecond),
    /// The space of the oldest footage, because a person has seen the cost and confirmed it.
    Confirmed,
}

impl SpaceGrant {
    /// The grant for blocks that come to `disk` with a `claimed` layout. The sender chooses that
    /// layout, so it must not earn more than the fullest disk of the `admitted` layout gets.
    pub fn within(self, admitted: &Layout, claimed: &Layout, disk: DiskId) -> Self {
        let Self::AtRate(rate) = self else {
            return self;
        };
        if admitted.ring() == claimed.ring() && admitted.redundancy() == claimed.redundancy() {
            return self;
        }
        let share = |layout: &Layout, disk| {
            let redundancy = layout.redundancy();
            layout.fraction_on(disk) * redundancy.width() as f64 / f64::from(redundancy.data())
        };
        let max = admitted
            .ring()
            .iter()
            .map(|&disk| share(admitted, disk))
            .fold(0.0, f64::max);
        let claimed = share(claimed, disk);
        if claimed <= max {
            self
        } else {
            Self::AtRate(rate.times(max / claimed))
        }
    }
}

/// The rate at which a recording may fill one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entitlement {
    rate: BytesPerSecond,
    initial_bytes: u64,
}

impl Entitlement {
    /// The entitlement of a `take` admitted at `rate`, on a disk that has the fraction `part` of
    /// its ring's places.
    pub fn new(take: &Take, rate: BytesPerSecond, part: f64) -> Self {
        let redundancy = take.layout.redundancy();
        let period = take.period.clamp(Take::PERIOD, MAX_PERIOD);
        let fragment_bytes = rate.times(HEADROOM).bytes_in(period) / u64::from(redundancy.data());
        let fragment_bytes = fragment_bytes.saturating_add(BLOCK_OVERHEAD);
        Self {
            rate: BytesPerSecond::of(fragment_bytes, period)
                .times(part * redundancy.width() as f64),
            initial_bytes: fragment_bytes.saturating_mul(INITIAL_BLOCKS.into()),
        }
    }
}

/// One stream's balance on one disk: a token bucket that can go into debt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// The bytes that the stream may still displace. Below zero, it is a debt.
    balance: i64,
    /// The initial bytes credited so far. They are topped up when the stream's rate rises.
    initial_bytes: u64,
}

fn signed(bytes: u64) -> i64 {
    i64::try_from(bytes).unwrap_or(i64::MAX)
}

impl Allowance {
    /// Credits what `entitlement` earns in `elapsed`, up to a day's worth.
    pub fn accrue(&mut self, entitlement: Entitlement, elapsed: Duration) {
        let top_up = entitlement.initial_bytes.saturating_sub(self.initial_bytes);
        self.initial_bytes += top_up;
        let earned = entitlement
            .rate
            .bytes_in(elapsed.min(MAX_SAVED))
            .saturating_add(top_up);
        let max = entitlement
            .rate
            .bytes_in(MAX_SAVED)
            .saturating_add(self.initial_bytes);
        self.balance = self.balance.saturating_add(signed(earned)).min(signed(max));
    }

    /// Whether storing `bytes` leaves the stream out of debt.
    pub fn covers(self, bytes: u64) -> bool {
        signed(bytes) <= self.balance
    }

    /// Charges `bytes` that the stream has stored.
    pub fn spend(&mut self, bytes: u64) {
        self.balance = self.balance.saturating_sub(signed(bytes));
    }

    /// Reduces the stream's debt by `bytes` of its own footage that were deleted.
    pub fn repay(&mut self, bytes: u64) {
        if self.balance < 0 {
            self.balance = self.balance.saturating_add(signed(bytes));
        }
    }

    /// The bytes that the stream has stored beyond its allowance.
    pub fn debt(self) -> u64 {
        self.balance.min(0).unsigned_abs()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Redundancy;
    use crate::layout::take::tests::take;

    const RATE: u64 = 500_000;

    fn started() -> (Allowance, Entitlement) {
        let entitlement =
            Entitlement::new(&take(8, Redundancy::MIRROR), BytesPerSecond(RATE), 0.125);
        let mut allowance = Allowance::default();
        allowance.accrue(entitlement, Duration::ZERO);
        (allowance, entitlement)
    }

    #[test]
    fn a_camera_at_its_rate_has_no_debt_also_when_it_catches_up_after_an_hour() {
        let (mut allowance, entitlement) = started();
        for _ in 0..100 {
            // The disk gets two runs in a row, and then none for the rest of the lap.
            allowance.spend(RATE * 16);
            assert_eq!(allowance.debt(), 0);
            allowance.accrue(entitlement, Duration::from_secs(64));
        }
        let (mut allowance, _) = started();
        allowance.accrue(entitlement, Duration::from_secs(3600));
        allowance.spend(RATE * 3600 / 4);
        assert_eq!(allowance.debt(), 0);
    }

    #[test]
    fn a_narrower_ring_than_was_admitted_earns_no_more() {
        let admitted = take(8, Redundancy::NONE).layout;
        let narrow = take(1, Redundancy::NONE).layout;
        let grant = SpaceGrant::AtRate(BytesPerSecond(RATE));
        assert_eq!(grant.within(&admitted, &admitted, DiskId(0)), grant);
        assert_eq!(grant.within(&narrow, &admitted, DiskId(0)), grant);
        assert_eq!(
            grant.within(&admitted, &narrow, DiskId(0)),
            SpaceGrant::AtRate(BytesPerSecond(RATE / 8))
        );
    }

    #[test]
    fn a_fast_source_owes_its_excess_and_starting_again_forgives_nothing() {
        let (mut allowance, entitlement) = started();
        allowance.spend(RATE * 1000);
        let debt = allowance.debt();
        assert!((RATE * 970..RATE * 1000).contains(&debt));
        allowance.accrue(entitlement, Duration::ZERO);
        assert_eq!(allowance.debt(), debt);
        allowance.repay(debt - 5);
        assert_eq!(allowance.debt(), 5);
    }
}
