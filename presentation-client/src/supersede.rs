//! Which frames of a stream's takes are left out, because another take has them too.

use std::collections::HashMap;

use stagger_model::{GapReason, Take, WallTime};

use crate::footage::StoredTake;

/// Has each take replace the earlier ones of its session, from its first frame on.
pub fn by_resending(takes: &mut [StoredTake]) {
    let (mut in_order, mut resent) = (Vec::from_iter(takes.iter_mut()), HashMap::new());
    in_order.sort_by_key(|stored| stored.take.generation);
    for stored in in_order.into_iter().rev() {
        let from = resent.entry(stored.take.session).or_insert(u64::MAX);
        stored.superseded_from = std::mem::replace(from, stored.take.first_sequence.min(*from));
    }
    let mut newest = HashMap::new();
    for StoredTake { take, superseded_from, is_overtaken, .. } in takes {
        let newest = newest.entry(take.session).or_insert(0);
        *newest = take.generation.max(*newest);
        *is_overtaken = take.generation < *newest && *superseded_from <= take.first_sequence;
    }
}

/// Ends the session of a lost gateway where another gateway's footage begins.
pub fn by_takeover(takes: &mut [StoredTake]) {
    let (mut takeover, mut ends) = (None::<(WallTime, &Take)>, HashMap::new());
    for StoredTake { take, readable, .. } in takes.iter().rev() {
        // The session that was taken over from is the one just before, unless it was admitted later.
        if let Some((time, successor)) = takeover.take_if(|(_, by)| by.session != take.session)
            && take.generation <= successor.generation
        {
            ends.insert(take.session, time);
        }
        let first = readable.first().filter(|first| first.gap == Some(GapReason::GatewayLost));
        takeover = first.map(|first| (first.from, &**take)).or(takeover);
    }
    for stored in takes {
        stored.superseded_at = ends.get(&stored.take.session).copied().unwrap_or(WallTime::MAX);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use stagger_model::coverage::Stretch;
    use stagger_model::{BlockNumber, DiskId, Layout, Redundancy, SessionId, StreamId, TakeId};

    use super::*;

    fn stored(start: i64, session: u64, gap: Option<GapReason>) -> StoredTake {
        let take = Take {
            id: TakeId(start as u64),
            stream: StreamId(1),
            stream_name: "door".parse().unwrap(),
            layout: Layout::new([DiskId(1)].into(), 0, 1, Redundancy::NONE, 8).unwrap(),
            start: WallTime(start),
            first_block: BlockNumber(0),
            period: Take::PERIOD,
            session: SessionId(session),
            first_sequence: 0,
            generation: session,
        };
        let (blocks, from, to) =
            (BlockNumber(0)..BlockNumber(1), WallTime(start + 1), WallTime(start + 9));
        let readable = [Stretch { blocks, from, to, gap }].into();
        StoredTake { readable, ..StoredTake::new(Arc::new(take), Arc::default()) }
    }

    #[test]
    fn a_takeover_ends_every_take_of_the_lost_session_and_none_of_its_successor() {
        let lost = Some(GapReason::GatewayLost);
        // The successor sends its first block again, and the lost gateway begins a further take.
        let mut takes = [(0, 1, None), (10, 2, None), (20, 3, lost), (22, 3, lost), (30, 2, None)]
            .map(|(start, session, gap)| stored(start, session, gap));
        by_takeover(&mut takes);
        let ends = takes.each_ref().map(|stored| stored.superseded_at.0);
        assert_eq!(ends, [i64::MAX, 21, i64::MAX, i64::MAX, 21]);
        assert_eq!(takes.each_ref().map(StoredTake::is_void), [false, false, false, false, true]);
    }

    #[test]
    fn a_takeover_that_seems_to_come_last_does_not_end_the_session_that_followed_it() {
        let lost = Some(GapReason::GatewayLost);
        let mut takes = [(0, 1, None), (10, 3, lost), (20, 2, lost), (30, 3, None)]
            .map(|(start, session, gap)| stored(start, session, gap));
        by_takeover(&mut takes);
        assert_eq!(takes.map(|stored| stored.superseded_at.0), [11, i64::MAX, i64::MAX, i64::MAX]);
    }
}
