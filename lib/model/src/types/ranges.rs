//! Sets of blocks or of time, as lists of ranges.

use std::ops::Range;

/// Sorted, disjoint ranges, prepared for subtracting from other ranges.
pub struct RangeSet<T>(Vec<Range<T>>);

impl<T: Copy + Ord> RangeSet<T> {
    /// Sorts and merges `taken`, whose ranges may overlap and come in any order.
    pub fn new(taken: &[Range<T>]) -> Self {
        let mut cuts = taken.to_vec();
        cuts.retain(|cut| cut.start <= cut.end);
        cuts.sort_by_key(|cut| cut.start);
        cuts.dedup_by(|next, last| {
            let joins = next.start <= last.end;
            if joins {
                last.end = last.end.max(next.end);
            }
            joins
        });
        Self(cuts)
    }

    /// The parts of `whole` that are outside this set, in order.
    pub fn subtract_from(&self, whole: &Range<T>) -> Vec<Range<T>> {
        let mut left = Vec::new();
        let mut next = whole.start;
        let first = self.0.partition_point(|cut| cut.end <= whole.start);
        for cut in self.0[first..]
            .iter()
            .take_while(|cut| cut.start < whole.end)
        {
            left.push(next..cut.start);
            next = cut.end;
        }
        left.push(next..whole.end);
        left.retain(|part| part.start < part.end);
        left
    }
}

/// The parts of `from` that are outside `taken`, in the order of `from`.
pub fn difference<T: Copy + Ord>(from: &[Range<T>], taken: &[Range<T>]) -> Vec<Range<T>> {
    let cuts = RangeSet::new(taken);
    from.iter()
        .flat_map(|whole| cuts.subtract_from(whole))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_may_overlap_and_come_in_any_order() {
        let left = difference(
            &[20..30, 0..10, 40..41],
            &[25..26, 2..4, 3..5, 8..22, 9..11, 35..50],
        );
        assert_eq!(left, [22..25, 26..30, 0..2, 5..8]);
    }
}
