//! Which frames of a stream's takes are left out, because another take has them too.

use std::collections::HashMap;

use crate::footage::coverage::BlockRange;
use crate::{GapReason, Take, WallTime};

/// The points at which other takes replace a take.
#[derive(Clone, Copy, Debug)]
pub struct Superseded {
    /// The take's frames from this sequence number on were sent again, and belong to a later take.
    pub from: u64,
    /// The time from which another gateway had taken the camera over.
    pub at: WallTime,
    /// The take begins after another take that replaces all of it.
    is_overtaken: bool,
}

impl Superseded {
    /// Nothing replaces any part of the take.
    pub const NOWHERE: Self = Self {
        from: u64::MAX,
        at: WallTime::MAX,
        is_overtaken: false,
    };

    /// Whether all of `take` is left out, because a deposed recorder began it after its
    /// successor's.
    pub fn voids(&self, take: &Take) -> bool {
        self.is_overtaken || self.at <= take.start
    }
}

/// Marks where each take is replaced by later takes of its session, which resent frames from their
/// first frame on. `takes` must be in order of start.
pub fn by_resending<'a>(takes: impl Iterator<Item = (&'a Take, &'a mut Superseded)>) {
    let mut takes = Vec::from_iter(takes);
    let mut resent = HashMap::new();
    let mut in_order = Vec::from_iter(&mut takes);
    in_order.sort_by_key(|(take, _)| take.generation);
    for (take, superseded) in in_order.into_iter().rev() {
        let from = resent.entry(take.session).or_insert(u64::MAX);
        superseded.from = std::mem::replace(from, take.first_sequence.min(*from));
    }
    let mut newest = HashMap::new();
    for (take, superseded) in takes {
        let newest = newest.entry(take.session).or_insert(0);
        *newest = take.generation.max(*newest);
        superseded.is_overtaken =
            take.generation < *newest && superseded.from <= take.first_sequence;
    }
}

/// Marks the end of a lost gateway's session, where another gateway's footage begins. Each take
/// comes with its first block range.
pub fn by_takeover<'a>(
    takes: impl Iterator<Item = (&'a Take, Option<&'a BlockRange>, &'a mut Superseded)>,
) {
    let takes = Vec::from_iter(takes);
    let mut takeover = None::<(WallTime, &Take)>;
    let mut ends = HashMap::new();
    for &(take, first, _) in takes.iter().rev() {
        // The session that was taken over from is the one just before, unless it was admitted
        // later.
        if let Some((time, successor)) = takeover.take_if(|(_, by)| by.session != take.session)
            && take.generation <= successor.generation
        {
            ends.insert(take.session, time);
        }
        let first = first.filter(|first| first.gap == Some(GapReason::GatewayLost));
        takeover = first.map(|first| (first.from, take)).or(takeover);
    }
    for (take, _, superseded) in takes {
        superseded.at = ends.get(&take.session).copied().unwrap_or(WallTime::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::take::tests::take;
    use crate::{BlockNumber, Redundancy, SessionId};

    const LOST: Option<GapReason> = Some(GapReason::GatewayLost);
    const NEVER: i64 = i64::MAX;

    /// From each take's start, session and first gap: when it ends, and whether it is void.
    fn taken_over<const N: usize>(takes: [(i64, u64, Option<GapReason>); N]) -> [(i64, bool); N] {
        let mut takes = takes.map(|(start, generation, gap)| {
            let start = WallTime(start);
            let session = SessionId(generation);
            let take = Take {
                start,
                session,
                generation,
                ..take(1, Redundancy::NONE)
            };
            let from = start.shifted(1);
            let to = start.shifted(9);
            let first = BlockRange {
                blocks: BlockNumber(0)..BlockNumber(1),
                from,
                to,
                gap,
            };
            (take, first, Superseded::NOWHERE)
        });
        by_takeover(
            takes
                .iter_mut()
                .map(|(take, first, end)| (&*take, Some(&*first), end)),
        );
        takes.map(|(take, _, superseded)| (superseded.at.0, superseded.voids(&take)))
    }

    #[test]
    fn a_takeover_ends_every_take_of_the_lost_session_and_none_of_its_successor() {
        // The successor sends its first block again, and the lost gateway begins a further take.
        let takes = [
            (0, 1, None),
            (10, 2, None),
            (20, 3, LOST),
            (22, 3, LOST),
            (30, 2, None),
        ];
        let expected = [
            (NEVER, false),
            (21, false),
            (NEVER, false),
            (NEVER, false),
            (21, true),
        ];
        assert_eq!(taken_over(takes), expected);
    }

    #[test]
    fn a_takeover_that_seems_to_come_last_does_not_end_the_session_that_followed_it() {
        let takes = [(0, 1, None), (10, 3, LOST), (20, 2, LOST), (30, 3, None)];
        assert_eq!(
            taken_over(takes).map(|(end, _)| end),
            [11, NEVER, NEVER, NEVER]
        );
    }

    #[test]
    fn a_later_recorders_take_replaces_a_deposed_ones_that_begins_after_it() {
        let mut takes = [(1, 0), (2, 30), (1, 40)].map(|(generation, first_sequence)| {
            (
                Take {
                    generation,
                    first_sequence,
                    ..take(1, Redundancy::NONE)
                },
                Superseded::NOWHERE,
            )
        });
        by_resending(
            takes
                .iter_mut()
                .map(|(take, superseded)| (&*take, superseded)),
        );
        let found = takes.map(|(take, superseded)| (superseded.from, superseded.voids(&take)));
        assert_eq!(found, [(30, false), (u64::MAX, false), (30, true)]);
    }
}
