//! Sends each node the stream rules that have changed since its last heartbeat.
//!
//! [`State`] owns the [`History`], in memory only. A node with an unknown version, as after a
//! change of leader, is sent all the rules.

use std::collections::{BTreeSet, VecDeque};

use stagger_model::StreamId;
use stagger_proto::{to_json, v1};
use stagger_rpc::random_id;

use super::State;

/// How many changes are remembered. A node that has missed more is sent all the rules.
const MAX_HISTORY: usize = 4096;

/// The recent versions of the rules.
#[derive(Debug)]
pub struct History {
    /// A random value that changes whenever any stream's rules or the arrangement change.
    pub version: u64,
    /// The previous versions, newest first, each with the stream whose change ended it.
    earlier: VecDeque<(u64, Option<StreamId>)>,
}

impl History {
    pub fn new() -> Self {
        Self {
            version: random_id(),
            earlier: VecDeque::new(),
        }
    }

    /// Starts a new version after a change to the rules of `stream`, or to the arrangement if
    /// `None`.
    pub fn changed(&mut self, stream: Option<StreamId>) {
        self.earlier.truncate(MAX_HISTORY - 1);
        self.earlier
            .push_front((std::mem::replace(&mut self.version, random_id()), stream));
    }

    /// The streams whose rules have changed since `version`; `None` if that version is unknown.
    fn since(&self, version: u64) -> Option<BTreeSet<StreamId>> {
        let last = self
            .earlier
            .iter()
            .position(|&(earlier, _)| earlier == version)?;
        Some(
            self.earlier
                .range(..=last)
                .filter_map(|&(_, stream)| stream)
                .collect(),
        )
    }
}

impl State {
    /// The orders that bring a node's rules up to date from `known_version`.
    pub(super) fn rules_since(&self, known_version: u64) -> v1::DiskOrders {
        let mut orders = v1::DiskOrders {
            rules_version: self.rules.version,
            ..Default::default()
        };
        if known_version != self.rules.version {
            let changed = self.rules.since(known_version);
            orders.has_only_changes = changed.is_some();
            orders.arrangement = self.arrangement();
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
        history.changed(None);
        history.changed(Some(StreamId(2)));
        assert_eq!(
            history.since(first),
            Some([StreamId(1), StreamId(2)].into())
        );
        assert_eq!(
            (history.since(second), history.since(0)),
            (Some([StreamId(2)].into()), None)
        );
        for _ in 2..MAX_HISTORY {
            history.changed(None);
        }
        assert_eq!(
            (history.since(first), history.since(second)),
            (None, Some([StreamId(2)].into()))
        );
    }
}
