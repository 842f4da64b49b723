//! What the copier needs to know of the disks, and what it reports in the status.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::token::{Token, TokenDigest};
use tonic::Status;

use super::State;
use crate::catalog::Catalog;
use crate::catalog::records::Cluster;
use crate::copies::Candidate;

/// The token and URL that each node last reported with.
///
/// A scheduler has no token of its own, so it calls a node back with that node's token, which
/// reveals nothing new to the node. [`State`] keeps them in memory only.
#[derive(Debug, Default)]
pub struct NodeTokens {
    by_node: HashMap<NodeId, (String, Token)>,
}

/// The outcome of the copier's last round.
#[derive(Debug, Default)]
pub struct CopyReport {
    /// Why the catalog could not be recovered if it were lost now.
    pub problem: Option<String>,
    /// What a recovery would leave out. It does not affect the cluster's health.
    pub notice: Option<String>,
}

impl State {
    pub fn catalog(&self) -> Arc<dyn Catalog> {
        self.catalog.clone()
    }

    /// Remembers the token of a node whose report has just been accepted.
    pub fn note_node_token(&mut self, node: Option<&v1::Node>, token: &Token) {
        if let Some(member) = node.and_then(|node| self.nodes.get(&NodeId(node.id))) {
            self.node_tokens
                .by_node
                .insert(member.node.id, (member.node.url.clone(), token.clone()));
        }
    }

    /// The channels for calling `node` back, if it last reported from `url`.
    pub(super) fn channels_to(&self, node: NodeId, url: &str) -> Option<ChannelPool> {
        let (_, token) = self
            .node_tokens
            .by_node
            .get(&node)
            .filter(|(known, _)| known == url)?;
        Some(self.options.channels.with_token(token.clone()))
    }

    /// The URL of the node of a disk in service, and a handle on the disk's blobs.
    pub fn blob_disk(&self, disk: DiskId) -> Option<(String, SharedBlobDisk)> {
        let (node, url) = self.in_service.get(&disk)?;
        Some((
            url.clone(),
            self.channels_to(*node, url)?.blob_disk(url, disk).ok()?,
        ))
    }

    /// The disks that may be given a copy now. There are none while the catalog is from a backup,
    /// since the disks' copies may be newer.
    pub fn copy_targets(&self) -> Vec<DiskId> {
        if !self.are_disks_known() || self.is_restored {
            return Vec::new();
        }
        self.in_service.keys().copied().collect()
    }

    pub fn copy_candidate(&self, disk: DiskId) -> Option<Candidate> {
        Some(Candidate {
            disk,
            domain: self.domain_of(disk)?.into(),
            capacity_bytes: self.disks.get(&disk)?.capacity_bytes,
            is_leaving: self.decommission_cause(disk).is_some(),
        })
    }

    /// Makes the nodes accept the token with this `digest` for reading the copies.
    pub async fn allow_recovery(&mut self, digest: TokenDigest) -> Result<(), Status> {
        if self.cluster.recovery_digest.as_ref() == Some(&digest) {
            return Ok(());
        }
        let cluster = Cluster {
            recovery_digest: Some(digest),
            ..self.cluster.clone()
        };
        self.change_trust(cluster, Vec::new(), None).await
    }

    pub fn note_copies(&mut self, report: CopyReport) {
        self.copy_report = report;
    }
}
