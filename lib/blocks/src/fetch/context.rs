//! What all the fetches of one read plan share.

use tokio::sync::watch;
use tokio::time::Instant;

use super::hedge::ExportHedge;
use crate::Cluster;
use crate::lease::LeaseState;

/// The protocol over which device managers send stored footage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// gRPC, over TCP.
    #[default]
    Grpc,
    /// QUIC, on the UDP port that has the same number as the node's TCP port.
    Udp,
}

/// The connection, ticket and clock that all the fetches of one read plan share.
#[derive(Clone, Debug)]
pub struct FetchContext {
    pub cluster: Cluster,
    /// The lease whose ticket is shown to the disks.
    pub lease_state: watch::Receiver<LeaseState>,
    /// The time zero of the plan's timetables.
    pub origin: Instant,
    pub(super) transport: Transport,
    /// The URL of a gateway that can read the archive, or empty if there is none.
    pub(super) archive_url: String,
    pub(super) export_hedge: ExportHedge,
}

impl FetchContext {
    /// Creates the context for a plan that starts now.
    pub fn new(
        cluster: Cluster,
        lease_state: watch::Receiver<LeaseState>,
        transport: Transport,
        archive_url: String,
    ) -> Self {
        Self {
            cluster,
            lease_state,
            origin: Instant::now(),
            transport,
            archive_url,
            export_hedge: ExportHedge::default(),
        }
    }
}
