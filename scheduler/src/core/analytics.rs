//! The cluster's one analytics node, and the quiet periods that it allows to be deleted.
//!
//! The core owns the [`Analytics`], in memory only. While the node is down no period is quiet, so
//! footage stays for its `--keep`.

use std::collections::HashMap;
use std::ops::Range;

use stagger_model::{NodeId, StreamId, WallTime};

use super::error::Error;
use super::membership::{Member, Membership, NodeRole};

/// What the analytics node says in its heartbeat.
#[derive(Clone, Debug, Default)]
pub struct AnalyticsReport {
    pub problems: Vec<String>,
    /// The periods of each stream that a scene's `quiet` rule allows to be deleted.
    pub quiet: HashMap<StreamId, Vec<Range<WallTime>>>,
}

/// What the leader knows of the analytics.
#[derive(Debug)]
pub struct Analytics {
    /// The node that reported last, and its report.
    latest: Option<(NodeId, AnalyticsReport)>,
    /// A number that changes whenever the names of the streams do.
    names_version: u64,
}

impl Analytics {
    /// `seed` is random, so that the version differs from those of other leaders.
    pub fn new(seed: u64) -> Self {
        Self {
            latest: None,
            names_version: (seed >> 1).max(1),
        }
    }

    pub fn on_report(&mut self, node: NodeId, report: AnalyticsReport) {
        self.latest = Some((node, report));
    }

    pub fn names_version(&self) -> u64 {
        self.names_version
    }

    pub fn on_names_changed(&mut self) {
        self.names_version += 1;
    }

    /// The running analytics node, and its latest report.
    pub fn running<'a>(
        &'a self,
        membership: &'a Membership,
    ) -> Option<(&'a Member, &'a AnalyticsReport)> {
        let (node, report) = self.latest.as_ref()?;
        let member = membership.member(*node)?;
        member
            .serves(NodeRole::Analytics)
            .then_some((member, report))
    }

    /// The URL of the running analytics node.
    pub fn url(&self, membership: &Membership) -> Result<String, Error> {
        let url = self
            .running(membership)
            .map(|(member, _)| member.node.url.clone());
        url.ok_or_else(|| {
            Error::Unavailable("no node has analytics; start `stagger analytics --join URL`".into())
        })
    }

    /// The periods of `stream` that a scene's `quiet` rule allows to be deleted.
    pub fn quiet_periods(&self, stream: StreamId, membership: &Membership) -> Vec<Range<WallTime>> {
        let own = self
            .running(membership)
            .and_then(|(_, report)| report.quiet.get(&stream));
        own.cloned().unwrap_or_default()
    }
}
