//! Which failures each stream's footage survives.
//!
//! The core owns the [`Survival`], in memory only. The nodes assess stored footage in their surveys,
//! and takes that were registered since are judged by their layouts.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use stagger_model::footage::survival::Survives;
use stagger_model::{MonoTime, NodeId, StreamId};

/// A take has durable footage this long after it is registered, so a later survey sees it.
const FIRST_FOOTAGE_DELAY: Duration = Duration::from_secs(3);

/// One node's assessment of one stream.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    pub stream: StreamId,
    /// The worst failure that all its footage survives; `None` if the node has found none.
    pub survives: Option<Survives>,
    /// How long before the report the survey began.
    pub age: Duration,
}

/// The takes of one stream that no survey has covered.
#[derive(Debug)]
struct Unsurveyed {
    /// The lowest tolerance among the takes.
    worst: Survives,
    /// When the last of the takes was registered.
    registered_at: MonoTime,
}

/// The failure tolerance of every stream's footage.
#[derive(Debug, Default)]
pub struct Survival {
    /// What each node has found of each stream.
    found: HashMap<StreamId, Vec<(NodeId, Survives)>>,
    /// The streams for which each node has an entry in `found`.
    by_node: HashMap<NodeId, BTreeSet<StreamId>>,
    unsurveyed: HashMap<StreamId, Unsurveyed>,
    /// The streams whose entry in `unsurveyed` at least one node's survey has covered.
    covered: BTreeSet<StreamId>,
}

impl Survival {
    pub fn on_findings(&mut self, node: NodeId, findings: &[Finding], now: MonoTime) {
        for &Finding {
            stream,
            survives,
            age,
        } in findings
        {
            self.remove_finding(node, stream);
            let own = self.by_node.entry(node).or_default();
            let Some(survives) = survives else {
                own.remove(&stream);
                continue;
            };
            own.insert(stream);
            self.found.entry(stream).or_default().push((node, survives));
            let takes = self.unsurveyed.get(&stream);
            if takes.is_some_and(|takes| takes.registered_at + FIRST_FOOTAGE_DELAY + age <= now) {
                self.covered.insert(stream);
            }
        }
    }

    fn remove_finding(&mut self, node: NodeId, stream: StreamId) {
        if let Some(found) = self.found.get_mut(&stream) {
            found.retain(|&(other, _)| other != node);
            if found.is_empty() {
                self.found.remove(&stream);
            }
        }
    }

    /// Drops the findings of a node that serves no disks any more.
    pub fn remove_node(&mut self, node: NodeId) {
        for stream in self.by_node.remove(&node).unwrap_or_default() {
            self.remove_finding(node, stream);
        }
    }

    /// Drops the findings of `node` for the streams that are not `wanted`.
    pub fn keep_only(&mut self, node: NodeId, wanted: &BTreeSet<StreamId>) {
        let own = self.by_node.entry(node).or_default();
        for stream in Vec::from_iter(own.extract_if(.., |stream| !wanted.contains(stream))) {
            self.remove_finding(node, stream);
        }
    }

    pub fn remove_stream(&mut self, stream: StreamId) {
        self.unsurveyed.remove(&stream);
        self.found.remove(&stream);
    }

    /// Accounts for a new take of `stream`, whose layout `survives` so much, until a survey covers it.
    pub fn note_take(&mut self, stream: StreamId, survives: Survives, now: MonoTime) {
        let worst = self
            .unsurveyed
            .get(&stream)
            .map_or(survives, |takes| takes.worst.min(survives));
        self.unsurveyed.insert(
            stream,
            Unsurveyed {
                worst,
                registered_at: now,
            },
        );
        self.covered.remove(&stream);
    }

    /// Goes by the surveys alone for the takes that they have covered. Call it only while no node
    /// has a survey to do, as each knows best what its own disks lack.
    pub fn trust_surveys(&mut self) {
        for stream in std::mem::take(&mut self.covered) {
            self.unsurveyed.remove(&stream);
        }
    }

    /// The lowest tolerance among the stored footage of `stream`; `None` if it has none.
    pub fn of(&self, stream: StreamId) -> Option<Survives> {
        let found = self.found.get(&stream).into_iter().flatten();
        let unsurveyed = self.unsurveyed.get(&stream).map(|takes| takes.worst);
        found.map(|&(_, survives)| survives).chain(unsurveyed).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: StreamId = StreamId(1);

    #[test]
    fn a_weak_take_counts_until_a_survey_that_began_after_it_has_found_better() {
        let mut survival = Survival::default();
        let found = |survives, age| {
            [Finding {
                stream: STREAM,
                survives: Some(survives),
                age: Duration::from_secs(age),
            }]
        };
        survival.note_take(STREAM, Survives::Nothing, Duration::from_secs(100));
        survival.on_findings(
            NodeId(1),
            &found(Survives::Machine, 30),
            Duration::from_secs(120),
        );
        survival.trust_surveys();
        assert_eq!(survival.of(STREAM), Some(Survives::Nothing));

        survival.on_findings(
            NodeId(2),
            &found(Survives::Disk, 1),
            Duration::from_secs(120),
        );
        survival.trust_surveys();
        assert_eq!(survival.of(STREAM), Some(Survives::Disk));
        survival.remove_node(NodeId(2));
        assert_eq!(survival.of(STREAM), Some(Survives::Machine));
    }
}
