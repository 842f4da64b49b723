//! The calls that wait for the disks' part in keeping the catalog, and the one that rebuilds it.

use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::token::Token;
use tokio::time::timeout;
use tonic::Status;

use super::Service;
use crate::copies::tombstones::DiskTombstones;
use crate::state::State;
use crate::survey::survey;

/// How long a call waits for the disks to take a copy, and for them to take its tombstones.
const COPY_TIMEOUT: Duration = Duration::from_secs(5);
const TOMBSTONE_TIMEOUT: Duration = Duration::from_secs(12);
/// How long a heartbeat waits for the tombstones of its node's disks.
const HEARTBEAT_DELAY: Duration = Duration::from_secs(2);
/// How long a rebuild waits for the disks that are opening, and then for those that the others name.
const OPENING_TIMEOUT: Duration = Duration::from_secs(30);
const ABSENT_TIMEOUT: Duration = Duration::from_secs(5);

impl Service {
    /// Waits a while for the disks to have a copy of all that is in the catalog now.
    pub(crate) async fn flush_copies(&self) {
        let Some(tracker) = &self.tracker else { return };
        let _ = self.state().await.write_audit().await;
        let _ = timeout(COPY_TIMEOUT, tracker.flush()).await;
    }

    /// Waits for every disk in service to record what has been erased or revoked. Returns a warning
    /// if none has, or some have not.
    pub(super) async fn store_tombstones(&self) -> Option<String> {
        self.tracker.as_ref()?;
        let are_stored = |state: &State| {
            state.knows_disks() && state.disks_lacking_tombstones().next().is_none()
        };
        let storing = async {
            let _ = timeout(TOMBSTONE_TIMEOUT, self.when(are_stored)).await;
        };
        tokio::join!(storing, self.flush_copies());
        let state = self.state().await;
        let lacking: Vec<_> = state
            .disks_lacking_tombstones()
            .map(|disk| disk.to_string())
            .collect();
        if !state.are_tombstones_on_a_disk() {
            Some("no disk has recorded this yet, so it would not outlast a loss of the catalog; see `stagger status`".into())
        } else if !lacking.is_empty() {
            Some(format!(
                "these disks have not recorded this yet: {}",
                lacking.join(", ")
            ))
        } else {
            None
        }
    }

    /// Has a catalog that may be outdated learn what was erased and revoked from the disks in a
    /// node's `report`, before any of them is in service. So nothing of that is ever served.
    pub(super) async fn learn_tombstones(&self, report: &v1::DiskReport, token: &Token) {
        let Some(node) = &report.node else { return };
        let mut state = self.for_heartbeat().await;
        if !state.may_be_outdated() || state.check_cluster(node).is_err() {
            return;
        }
        let links = self.links.with_token(token.clone());
        let new = report
            .disks
            .iter()
            .filter(|disk| disk.state() == DiskState::Ok && !state.is_in_service(disk.id));
        let disks: Vec<_> = new
            .filter_map(|disk| links.blob_disk(&node.url, DiskId(disk.id)).ok())
            .collect();
        drop(state);
        let reads = disks
            .iter()
            .map(|disk| timeout(HEARTBEAT_DELAY, DiskTombstones::read(&**disk)));
        // The copier asks again whichever disk fails here.
        for on_disk in join_all(reads).await.into_iter().flatten().flatten() {
            let _ = self
                .for_heartbeat()
                .await
                .learn_tombstones(&on_disk.found)
                .await;
        }
    }

    pub(super) async fn rebuild(
        &self,
        token: Token,
        request: v1::RebuildCatalogRequest,
    ) -> Result<v1::Rebuilt, Status> {
        let links = self.links.with_token(token);
        let waits = !request.has_no_other_nodes;
        let mut plan = v1::Plan::default();
        let is_ready = |state: &State| !waits || state.has_heard_every_node();
        self.when(is_ready)
            .await
            .adopt(request.force, &mut plan)
            .await?;
        let _ = timeout(OPENING_TIMEOUT, self.when(State::has_settled)).await;

        // Takes name their disks, so the first answers can show that more are to be waited for.
        let witnesses = self.state().await.witnesses(&links);
        let mut found = survey(witnesses).await;
        let is_whole = self.state().await.is_whole(&found);
        if waits && !is_whole {
            let has_all = |state: &State| state.has_every_disk_of(&found);
            let _ = timeout(ABSENT_TIMEOUT, self.when(has_all)).await;
            self.state().await.adopt(request.force, &mut plan).await?;
            let _ = timeout(OPENING_TIMEOUT, self.when(State::has_settled)).await;
            let witnesses = self.state().await.witnesses(&links);
            found = survey(witnesses).await;
        }
        let unanswered = self
            .state()
            .await
            .rebuild_on_request(found, request.force, &mut plan)
            .await?;
        Ok(v1::Rebuilt {
            plan: Some(plan),
            unanswered,
        })
    }
}
