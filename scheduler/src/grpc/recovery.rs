//! Calls that wait for the disks to store catalog copies and tombstones, and the call that rebuilds
//! the catalog.

use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::token::Token;
use tokio::time::timeout;
use tonic::Status;

use super::Service;
use crate::copies::tombstones::DiskTombstones;
use crate::inventory_scan::scan_inventory;
use crate::state::State;

/// How long a call waits for the disks to store a copy of the catalog.
const COPY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a call waits for the disks to store new tombstones.
const TOMBSTONE_TIMEOUT: Duration = Duration::from_secs(12);
/// How long a heartbeat waits for the tombstones of its node's disks.
const TOMBSTONE_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a rebuild waits for disks that are opening.
const OPENING_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a rebuild waits for absent disks that the takes refer to.
const ABSENT_TIMEOUT: Duration = Duration::from_secs(5);

impl Service {
    /// Waits up to [`COPY_TIMEOUT`] for the disks to have a copy of the catalog as it is now.
    pub(crate) async fn flush_copies(&self) {
        let Some(tracker) = &self.tracker else { return };
        let _ = self.state().await.write_audit().await;
        let _ = timeout(COPY_TIMEOUT, tracker.flush()).await;
    }

    /// Waits for every disk in service to store the tombstones of erased streams and revoked
    /// tokens. Returns a warning if any has not.
    pub(super) async fn store_tombstones(&self) -> Option<String> {
        self.tracker.as_ref()?;
        let are_stored = |state: &State| {
            state.are_disks_known() && state.disks_lacking_tombstones().next().is_none()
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
            Some(
                "no disk has recorded this yet, so it would not outlast a loss of the catalog; \
                 see `stagger status`"
                    .into(),
            )
        } else if !lacking.is_empty() {
            Some(format!(
                "these disks have not recorded this yet: {}",
                lacking.join(", ")
            ))
        } else {
            None
        }
    }

    /// If the catalog may be stale, reads the tombstones from the disks in a node's `report` before
    /// they enter service, so that nothing erased or revoked is ever served.
    pub(super) async fn learn_tombstones(&self, report: &v1::DiskReport, token: &Token) {
        let Some(node) = &report.node else { return };
        let mut state = self.for_heartbeat().await;
        if !state.may_be_outdated() || state.check_cluster(node).is_err() {
            return;
        }
        let channels = self.channels.with_token(token.clone());
        let new = report
            .disks
            .iter()
            .filter(|disk| disk.state() == DiskState::Ok && !state.is_in_service(disk.id));
        let disks: Vec<_> = new
            .filter_map(|disk| channels.blob_disk(&node.url, DiskId(disk.id)).ok())
            .collect();
        drop(state);
        let reads = disks
            .iter()
            .map(|disk| timeout(TOMBSTONE_READ_TIMEOUT, DiskTombstones::read(&**disk)));
        // If a disk fails here, the copier reads its tombstones later.
        for on_disk in join_all(reads).await.into_iter().flatten().flatten() {
            let _ = self
                .for_heartbeat()
                .await
                .learn_tombstones(&on_disk.found)
                .await;
        }
    }

    /// Adopts foreign disks and nodes, scans the disks and the archive, and adds what they have to
    /// the catalog.
    pub(super) async fn rebuild(
        &self,
        token: Token,
        request: v1::RebuildCatalogRequest,
    ) -> Result<v1::Rebuilt, Status> {
        let channels = self.channels.with_token(token);
        let waits = !request.has_no_other_nodes;
        let mut plan = v1::Plan::default();
        let is_ready = |state: &State| !waits || state.have_nodes_reported();
        self.when(is_ready)
            .await
            .adopt(request.force, &mut plan)
            .await?;
        let _ = timeout(OPENING_TIMEOUT, self.when(State::has_settled)).await;

        // Takes name their disks, so the first scan can reveal more disks to wait for.
        let sources = self.state().await.scan_sources(&channels);
        let mut inventory = scan_inventory(sources).await;
        let is_whole = self.state().await.is_inventory_complete(&inventory);
        if waits && !is_whole {
            let has_all = |state: &State| state.has_every_disk_of(&inventory);
            let _ = timeout(ABSENT_TIMEOUT, self.when(has_all)).await;
            self.state().await.adopt(request.force, &mut plan).await?;
            let _ = timeout(OPENING_TIMEOUT, self.when(State::has_settled)).await;
            let sources = self.state().await.scan_sources(&channels);
            inventory = scan_inventory(sources).await;
        }
        let unanswered = self
            .state()
            .await
            .rebuild_on_request(inventory, request.force, &mut plan)
            .await?;
        Ok(v1::Rebuilt {
            plan: Some(plan),
            unanswered,
        })
    }
}
