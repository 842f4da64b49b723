//! The requests that wait, and what wakes each of them.
//!
//! The core owns the [`Parking`]. Its requests end with the term, and their callers then try the
//! next leader.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::MonoTime;

use super::request::Topic;

/// Topics that come up with every heartbeat wake their requests at most this often.
const MIN_WAKE_INTERVAL: Duration = Duration::from_millis(20);

struct Parked<R> {
    request: R,
    topic: Topic,
    deadline: Option<MonoTime>,
}

/// Parked requests of type `R`, by their numbers.
pub struct Parking<R> {
    parked: BTreeMap<u64, Parked<R>>,
    by_topic: BTreeSet<(Topic, u64)>,
    by_deadline: BTreeSet<(MonoTime, u64)>,
    /// The topics that have come up, and whose requests have not been woken yet.
    raised: BTreeSet<Topic>,
    /// The earliest time at which the frequent topics wake their requests again.
    next_wake: MonoTime,
}

fn is_frequent(topic: Topic) -> bool {
    matches!(topic, Topic::Cluster | Topic::Capacity)
}

impl<R> Parking<R> {
    pub fn new() -> Self {
        Self {
            parked: BTreeMap::new(),
            by_topic: BTreeSet::new(),
            by_deadline: BTreeSet::new(),
            raised: BTreeSet::new(),
            next_wake: MonoTime::ZERO,
        }
    }

    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn park(&mut self, number: u64, request: R, topic: Topic, deadline: Option<MonoTime>) {
        self.by_topic.insert((topic, number));
        self.by_deadline
            .extend(deadline.map(|deadline| (deadline, number)));
        self.parked.insert(
            number,
            Parked {
                request,
                topic,
                deadline,
            },
        );
    }

    fn waiting_for(&self, topic: Topic) -> impl Iterator<Item = u64> {
        let waiting = self.by_topic.range((topic, 0)..=(topic, u64::MAX));
        waiting.map(|&(_, number)| number)
    }

    /// Notes that `topic` has come up for the requests that wait for it now.
    pub fn raise(&mut self, topic: Topic) {
        if self.waiting_for(topic).next().is_some() {
            self.raised.insert(topic);
        }
    }

    /// Raises the orders of every gateway.
    pub fn raise_all_orders(&mut self) {
        let topics = self.by_topic.iter().map(|&(topic, _)| topic);
        self.raised
            .extend(topics.filter(|topic| matches!(topic, Topic::Orders(_))));
    }

    /// Takes out the requests that are to be tried again, in their order of arrival.
    pub fn wake(&mut self, now: MonoTime) -> Vec<R> {
        let may_wake_all = self.next_wake <= now;
        let topics = self
            .raised
            .extract_if(.., |&topic| may_wake_all || !is_frequent(topic));
        let topics: Vec<_> = topics.collect();
        if topics.iter().copied().any(is_frequent) {
            self.next_wake = now + MIN_WAKE_INTERVAL;
        }
        let overdue = self
            .by_deadline
            .range(..=(now, u64::MAX))
            .map(|&(_, number)| number);
        let raised = topics.into_iter().flat_map(|topic| self.waiting_for(topic));
        let numbers: BTreeSet<_> = overdue.chain(raised).collect();
        numbers
            .into_iter()
            .filter_map(|number| self.unpark(number))
            .collect()
    }

    fn unpark(&mut self, number: u64) -> Option<R> {
        let parked = self.parked.remove(&number)?;
        self.by_topic.remove(&(parked.topic, number));
        if let Some(deadline) = parked.deadline {
            self.by_deadline.remove(&(deadline, number));
        }
        Some(parked.request)
    }

    /// When [`Self::wake`] next has something to do, if nothing else happens.
    pub fn next_deadline(&self) -> Option<MonoTime> {
        let first = self.by_deadline.first().map(|&(deadline, _)| deadline);
        let raised = (!self.raised.is_empty()).then_some(self.next_wake);
        first.into_iter().chain(raised).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: MonoTime = Duration::from_secs(1);

    #[test]
    fn a_request_is_woken_by_its_own_topic_or_its_deadline_and_by_nothing_else() {
        let mut parking = Parking::new();
        parking.park(2, "second", Topic::Commit, None);
        parking.park(1, "first", Topic::Commit, None);
        parking.park(3, "timed", Topic::Capacity, Some(START * 2));
        parking.raise(Topic::Cluster);
        assert!(parking.wake(START).is_empty());
        parking.raise(Topic::Commit);
        assert_eq!(parking.wake(START), ["first", "second"]);
        assert_eq!(parking.next_deadline(), Some(START * 2));
        assert_eq!(parking.wake(START * 2), ["timed"]);
        assert_eq!(parking.next_deadline(), None);
    }

    #[test]
    fn a_flood_of_heartbeats_wakes_a_request_only_now_and_then_but_is_not_lost() {
        let mut parking = Parking::new();
        for expected in [1, 0] {
            parking.park(1, (), Topic::Cluster, None);
            parking.raise(Topic::Cluster);
            assert_eq!(parking.wake(START).len(), expected);
        }
        assert_eq!(parking.next_deadline(), Some(START + MIN_WAKE_INTERVAL));
        assert_eq!(parking.wake(START + MIN_WAKE_INTERVAL).len(), 1);
    }
}
