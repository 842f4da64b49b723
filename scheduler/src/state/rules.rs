//! Tells each node the rules that have changed since it last heard.

use std::collections::{BTreeSet, VecDeque};

use stagger_model::StreamId;
use stagger_proto::{to_json, v1};
use stagger_rpc::random_id;

use super::State;

/// A node that has missed more changes is told all the rules.
const REMEMBERED: usize = 4096;

#[derive(Debug)]
pub struct History {
    /// Changes whenever any stream's rules or the arrangement do.
    pub version: u64,
    /// The versions before, each with the stream whose change ended it.
    earlier: VecDeque<(u64, Option<StreamId>)>,
}

impl History {
    pub fn new() -> Self {
        Self {
            version: random_id(),
            earlier: VecDeque::new(),
        }
    }

    /// `None` is for the arrangement.
    pub fn changed(&mut self, stream: Option<StreamId>) {
        self.earlier.truncate(REMEMBERED - 1);
        self.earlier
            .push_front((std::mem::replace(&mut self.version, random_id()), stream));
    }

    fn since(&self, version: u64) -> Option<BTreeSet<StreamId>> {
        let last = self
            .earlier
            .iter()
            .position(|earlier| earlier.0 == version)?;
        Some(
            self.earlier
                .range(..=last)
                .filter_map(|earlier| earlier.1)
                .collect(),
        )
    }
}

impl State {
    /// The part of its orders that brings a node's rules up from the version that it `has`.
    pub(super) fn rules_since(&self, has: u64) -> v1::DiskOrders {
        let mut orders = v1::DiskOrders {
            rules_version: self.rules.version,
            ..Default::default()
        };
        if has != self.rules.version {
            let changed = self.rules.since(has);
            (orders.has_only_changes, orders.arrangement) = (changed.is_some(), self.arrangement());
            for id in changed.unwrap_or_else(|| self.streams.keys().copied().collect()) {
                match self.streams.get(&id) {
                    Some(stream) => orders.rules.push(to_json(&stream.rules())),
                    None => orders.dropped.push(id.0),
                }
            }
        }
        orders
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_owed_the_changes_after_it_until_it_is_too_old() {
        let mut history = History::new();
        let first = history.version;
        history.changed(Some(StreamId(1)));
        let second = history.version;
        [None, Some(StreamId(2))]
            .into_iter()
            .for_each(|stream| history.changed(stream));
        assert_eq!(
            history.since(first),
            Some([StreamId(1), StreamId(2)].into())
        );
        assert_eq!(
            (history.since(second), history.since(0)),
            (Some([StreamId(2)].into()), None)
        );
        (2..REMEMBERED).for_each(|_| history.changed(None));
        assert_eq!(
            (history.since(first), history.since(second)),
            (None, Some([StreamId(2)].into()))
        );
    }
}
