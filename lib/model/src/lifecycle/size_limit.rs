//! Enforces a stream's `--keep-size`, which spans disks and so cannot be decided by any one disk.

use crate::WallTime;

/// The space that one stream uses on one disk, not counting held or staged footage.
#[derive(Clone, Debug, Default)]
pub struct SizeShare {
    /// The revision of the stream's rules under which the disk computed this.
    pub revision: u64,
    pub bytes: u64,
    /// The first few extents that may be deleted, oldest first: when the end of each was recorded,
    /// and its size in bytes.
    pub oldest: Vec<(WallTime, u64)>,
}

/// The time up to which every disk must delete a stream, to bring it closer to `limit` bytes.
///
/// The time never passes what all the disks have listed, so no more is deleted than necessary.
/// Returns `None` until every disk has applied `revision`: a disk that knew of no limit has listed
/// nothing, and one that knew of no hold has listed too much.
pub fn size_cutoff<'a>(
    shares: impl Iterator<Item = &'a SizeShare> + Clone,
    limit: u64,
    revision: u64,
) -> Option<WallTime> {
    if shares
        .clone()
        .any(|share| share.bytes > 0 && share.revision < revision)
    {
        return None;
    }
    let mut left: u64 = shares.clone().map(|share| share.bytes).sum();
    let has_more = |share: &&SizeShare| {
        let listed: u64 = share.oldest.iter().map(|&(_, bytes)| bytes).sum();
        listed < share.bytes
    };
    let known = shares
        .clone()
        .filter(has_more)
        .filter_map(|share| share.oldest.last())
        .map(|&(end, _)| end)
        .min();
    let mut oldest: Vec<_> = shares.flat_map(|share| &share.oldest).collect();
    oldest.sort_unstable();
    let mut until = WallTime::MIN;
    for &(end, bytes) in oldest {
        if left <= limit || known.is_some_and(|known| known < end) {
            break;
        }
        until = end;
        left = left.saturating_sub(bytes);
    }
    Some(until)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::holds::tests::at;

    #[test]
    fn a_limit_on_size_takes_the_oldest_of_all_disks_and_no_more() {
        let share = |bytes, ends: &[u64]| SizeShare {
            revision: 1,
            bytes,
            oldest: ends.iter().map(|&end| (at(end), 10)).collect(),
        };
        let shares = [share(100, &[1, 3, 5]), share(100, &[2, 9, 12])];
        assert_eq!(
            [200, 199, 175, 0].map(|limit| size_cutoff(shares.iter(), limit, 1)),
            [WallTime::MIN, at(1), at(3), at(5)].map(Some)
        );
        let unaware = [
            share(100, &[1, 3, 5]),
            SizeShare {
                revision: 0,
                ..share(100, &[])
            },
        ];
        assert_eq!(size_cutoff(unaware.iter(), 190, 1), None);
    }
}
