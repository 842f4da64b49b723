//! The gateways that serve the archive, and how far each stream has been archived.
//!
//! The core owns the [`Archive`], in memory only. A new leader treats no footage as archived until
//! the gateways report again.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::{MonoTime, NodeId, StreamId, WallTime};

use crate::records::Stream;

/// A gateway that has not reported on the archive for this long no longer serves it.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

/// What a gateway says of its archive.
#[derive(Clone, Debug)]
pub struct ArchiveGateway {
    pub node: NodeId,
    pub url: String,
    pub location: String,
    /// The id in the archive's marker; `None` until that has been read.
    pub archive: Option<u64>,
    /// Why the archive cannot be used; empty if it can.
    pub problem: String,
    pub is_encrypted: bool,
}

/// How far one stream has been archived.
#[derive(Clone, Copy, Debug)]
pub struct ArchiveProgress {
    /// The revision of the rules that the gateway goes by.
    pub revision: u64,
    /// All footage that ends by this time, and that the rules want, has a verified copy.
    pub archived: WallTime,
    /// The length of the footage that is due to be copied.
    pub backlog_seconds: u64,
}

/// What the leader knows of the archive, beyond the catalog.
#[derive(Debug, Default)]
pub struct Archive {
    /// Each running gateway's latest report, and when it arrived.
    gateways: BTreeMap<NodeId, (ArchiveGateway, MonoTime)>,
    progress: HashMap<StreamId, ArchiveProgress>,
}

impl Archive {
    pub fn on_report(&mut self, gateway: ArchiveGateway, at: MonoTime) {
        self.gateways.insert(gateway.node, (gateway, at));
    }

    /// Drops the gateways that have stopped reporting.
    pub fn detect_failures(&mut self, now: MonoTime) {
        self.gateways
            .retain(|_, (_, seen)| now < *seen + REPORT_TIMEOUT);
    }

    /// The gateways that are running with an archive.
    pub fn running(&self) -> impl Iterator<Item = &ArchiveGateway> + Clone {
        self.gateways.values().map(|(gateway, _)| gateway)
    }

    /// The gateways that have found the archive which the catalog `lists`. If it lists none yet, the
    /// first archive reported is used.
    pub fn serving(&self, listed: Option<u64>) -> Vec<&ArchiveGateway> {
        let id = listed.or_else(|| self.running().find_map(|gateway| gateway.archive));
        self.running()
            .filter(|gateway| id.is_some() && gateway.archive == id)
            .collect()
    }

    /// A gateway that has found an archive, preferably the one which the catalog lists.
    pub fn any(&self, listed: Option<u64>) -> Option<&ArchiveGateway> {
        let other = || self.running().find(|gateway| gateway.archive.is_some());
        self.serving(listed).first().copied().or_else(other)
    }

    /// Whether any gateway has yet to identify its archive.
    pub fn is_seeking(&self) -> bool {
        self.running()
            .any(|gateway| gateway.archive.is_none() && gateway.problem.is_empty())
    }

    /// Whether gateways are running with an archive, but none has found the one that is `listed`.
    pub fn is_misplaced(&self, listed: Option<u64>) -> bool {
        !self.gateways.is_empty() && self.serving(listed).is_empty()
    }

    pub fn set_progress(&mut self, stream: StreamId, progress: ArchiveProgress) {
        self.progress.insert(stream, progress);
    }

    pub fn remove_stream(&mut self, stream: StreamId) {
        self.progress.remove(&stream);
    }

    /// Forgets all progress, as the archive has been given up.
    pub fn forget_progress(&mut self) {
        self.progress.clear();
    }

    /// The time up to which `stream` is archived under its current rules; `WallTime::MIN` if
    /// unknown.
    pub fn archived_until(&self, stream: &Stream) -> WallTime {
        let progress = self.progress.get(&stream.id);
        let current = progress.filter(|progress| progress.revision == stream.revision);
        current.map_or(WallTime::MIN, |progress| progress.archived)
    }

    /// The seconds of each stream's footage that are due to be copied.
    pub fn backlogs(&self) -> impl Iterator<Item = u64> + Clone {
        self.progress
            .values()
            .map(|progress| progress.backlog_seconds)
    }
}

/// The gateway that archives `stream`. Streams are divided among `serving` by their ids.
pub fn assigned_gateway<'a>(
    serving: &[&'a ArchiveGateway],
    stream: StreamId,
) -> Option<&'a ArchiveGateway> {
    Some(serving[stream.0.checked_rem(serving.len() as u64)? as usize])
}
