//! What the copier needs to know of the disks, and what it has to say in status.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::Links;
use stagger_rpc::token::{Digest, Token};
use tonic::Status;

use super::State;
use crate::catalog::Catalog;
use crate::catalog::records::Cluster;
use crate::copies::Candidate;

/// The token that each node reports with, and the URL that it gave with it. A scheduler has no
/// token of its own, so it calls a node back with that node's, which tells the node nothing new.
#[derive(Debug, Default)]
pub struct NodeTokens(HashMap<NodeId, (String, Token)>);

#[derive(Debug, Default)]
pub struct CopyReport {
    /// Why the catalog could not be recovered if it were lost now.
    pub problem: Option<String>,
    /// What a recovery would leave out. Health does not go by it.
    pub notice: Option<String>,
}

impl State {
    pub fn catalog(&self) -> Arc<dyn Catalog> {
        self.catalog.clone()
    }

    /// For a node whose report has just been accepted.
    pub fn note_node_token(&mut self, node: Option<&v1::Node>, token: &Token) {
        if let Some(member) = node.and_then(|node| self.nodes.get(&NodeId(node.id))) {
            self.node_tokens
                .0
                .insert(member.node.id, (member.node.url.clone(), token.clone()));
        }
    }

    /// The way to call `node` back at `url`.
    pub(super) fn links_to(&self, node: NodeId, url: &str) -> Option<Links> {
        let (_, token) = self
            .node_tokens
            .0
            .get(&node)
            .filter(|(known, _)| known == url)?;
        Some(self.options.links.with_token(token.clone()))
    }

    /// A disk in service, and the URL of its node.
    pub fn blob_disk(&self, disk: DiskId) -> Option<(String, SharedBlobDisk)> {
        let (node, url) = self.in_service.get(&disk)?;
        Some((
            url.clone(),
            self.links_to(*node, url)?.blob_disk(url, disk).ok()?,
        ))
    }

    /// The disks that may be given a copy now. A catalog from a backup gives none until it is
    /// rebuilt, as the copies that the disks have may be newer.
    pub fn copy_targets(&self) -> Vec<DiskId> {
        let may_copy = self.knows_disks() && !self.is_restored;
        self.in_service
            .keys()
            .copied()
            .filter(|_| may_copy)
            .collect()
    }

    pub fn copy_candidate(&self, disk: DiskId) -> Option<Candidate> {
        Some(Candidate {
            disk,
            domain: self.domain_of(disk)?.into(),
            capacity_bytes: self.disks.get(&disk)?.capacity_bytes,
            is_leaving: self.retirement(disk).is_some(),
        })
    }

    /// Has the nodes let the token with this `digest` read the copies.
    pub async fn allow_recovery(&mut self, digest: Digest) -> Result<(), Status> {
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
