//! What all the fetches of one read plan share.

use tokio::sync::watch;
use tokio::time::Instant;

use super::hedge::ExportHedge;
use crate::Cluster;
use crate::lease::Held;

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
pub struct Carrier {
    pub cluster: Cluster,
    /// The lease whose ticket is shown to the disks.
    pub held: watch::Receiver<Held>,
    /// The time zero of the plan's timetables.
    pub origin: Instant,
    pub(super) transport: Transport,
    /// The URL of a gateway that can read the archive, or empty if there is none.
    pub(super) archive_url: String,
    pub(super) export_hedge: ExportHedge,
}

impl Carrier {
    /// Creates the context for a plan that starts now.
    pub fn new(
        cluster: Cluster,
        held: watch::Receiver<Held>,
        transport: Transport,
        archive_url: String,
    ) -> Self {
        Self {
            cluster,
            held,
            origin: Instant::now(),
            transport,
            archive_url,
            export_hedge: ExportHedge::default(),
        }
    }
}
