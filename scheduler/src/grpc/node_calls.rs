//! Calls that the scheduler makes to other nodes, with the token of the original caller.

use std::time::Duration;

use futures::future::join_all;
use stagger_model::types::units::format_size;
use stagger_proto::v1;
use stagger_rpc::channel::{ChannelPool, root_cause};
use stagger_rpc::now;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::token::Token;
use tokio::time::Instant;
use tonic::Status;

use super::Service;
use crate::catalog::records::Source;
use crate::state::State;

/// How long one node may take to run its diagnostics.
const DIAGNOSE_TIMEOUT: Duration = Duration::from_secs(30);

impl Service {
    /// Has a gateway connect to the camera at `url`, and with `measure` also measure its bit rate.
    /// Returns the source to store, and the gateway's reply.
    pub(super) async fn probe(
        &self,
        token: Token,
        url: String,
        measure: bool,
    ) -> Result<(Source, v1::ProbeReply), Status> {
        let ready = |state: &State| state.is_warmed_up() || state.least_loaded_gateway().is_ok();
        let gateway = self.when(ready).await.least_loaded_gateway()?;
        let request = v1::ProbeRequest {
            url: url.clone(),
            measure,
        };
        let reply = self
            .channels
            .with_token(token)
            .gateway(&gateway.url)?
            .probe(request)
            .await;
        let reply = reply.map_err(|status| explain_node_error(&gateway.url, status))?;
        let reply = reply.into_inner();
        let url = self.state().await.vault()?.seal(url.as_bytes());
        Ok((
            Source::Camera {
                url,
                shown_url: reply.url.clone(),
                gateway: gateway.id,
            },
            reply,
        ))
    }

    /// Has the device manager at `url` add or remove a bank device.
    pub(super) async fn change_bank(
        self,
        token: Token,
        url: String,
        request: v1::ChangeBankRequest,
    ) -> Result<v1::Plan, Status> {
        let warnings = if request.remove {
            self.state().await.warnings_without_bank(&url)
        } else {
            Vec::new()
        };
        let reply = self
            .channels
            .with_token(token)
            .device_manager(&url)?
            .change_bank(request)
            .await;
        let step = reply
            .map_err(|status| explain_node_error(&url, status))?
            .into_inner()
            .step;
        Ok(v1::Plan {
            steps: vec![format!("{step}, at {url}.")],
            warnings,
        })
    }

    /// Has the device manager at `url` open a disk, which replaces the disk `old` if that is given.
    pub(super) async fn add_disk(
        self,
        token: Token,
        url: String,
        request: v1::OpenDiskRequest,
        old: Option<u64>,
    ) -> Result<v1::Plan, Status> {
        let preview = request.preview;
        let opened = self
            .channels
            .with_token(token)
            .device_manager(&url)?
            .open_disk(request)
            .await;
        let new = opened
            .map_err(|status| explain_node_error(&url, status))?
            .into_inner();
        if !preview {
            self.state().await.readmit_disk(new.disk).await?;
            let _ = tokio::time::timeout(
                HEARTBEAT_INTERVAL * 10,
                self.when(|state| state.is_in_service(new.disk)),
            )
            .await;
        }
        let mut plan = match old {
            Some(old) => self.state().await.replace(old, &new, preview).await?,
            None => v1::Plan {
                steps: vec![
                    "Record on it from now on. `stagger rebalance` moves older footage to it."
                        .into(),
                ],
                warnings: Vec::new(),
            },
        };
        let first_step = if new.is_new {
            format!(
                "Make a disk of {} in {} at {url}.",
                format_size(new.size_bytes),
                new.path
            )
        } else {
            format!("Open the disk {} at {url}.", new.path)
        };
        plan.steps.insert(0, first_step);
        Ok(plan)
    }

    /// Runs diagnostics on all nodes concurrently. A node that fails is listed with the reason.
    pub(super) async fn diagnose_nodes(&self, token: Token) -> v1::Diagnosis {
        let peers = self.when(State::is_warmed_up).await.peers();
        let channels = self.channels.unshared().with_token(token);
        let examine = async |url: String| {
            let examined =
                tokio::time::timeout(DIAGNOSE_TIMEOUT, examine(&channels, &url, peers.clone()))
                    .await;
            let examined = examined.unwrap_or_else(|_| Err(Status::unavailable("no answer")));
            examined.unwrap_or_else(|status| v1::diagnosis::Node {
                url,
                failure: root_cause(&status),
                ..Default::default()
            })
        };
        let examining: Vec<_> = peers.iter().map(|peer| examine(peer.url.clone())).collect();
        v1::Diagnosis {
            nodes: join_all(examining).await,
            time: now().0,
        }
    }
}

/// Runs one node's diagnostics, and measures its round-trip time and clock offset.
async fn examine(
    channels: &ChannelPool,
    url: &str,
    peers: Vec<v1::examine_request::Peer>,
) -> Result<v1::diagnosis::Node, Status> {
    let mut node = channels.diagnostics(url)?;
    // A warm-up call, so that connecting does not count towards the round-trip time.
    node.examine(v1::ExamineRequest::default()).await?;
    let asked = now();
    let began = Instant::now();
    let time = node
        .examine(v1::ExamineRequest::default())
        .await?
        .into_inner()
        .time;
    let round_trip = began.elapsed();
    Ok(v1::diagnosis::Node {
        url: url.into(),
        examined: Some(
            node.examine(v1::ExamineRequest { peers })
                .await?
                .into_inner(),
        ),
        failure: String::new(),
        ahead_nanos: time.saturating_sub((asked + round_trip / 2).0),
        round_trip_nanos: round_trip.as_nanos() as u64,
    })
}

/// Adds the node's URL and advice to a transport error. The node's own errors pass unchanged.
fn explain_node_error(url: &str, status: Status) -> Status {
    match std::error::Error::source(&status) {
        None => status,
        Some(_) => Status::unavailable(format!(
            "cannot reach the node at {url} ({}); check its --advertise",
            root_cause(&status)
        )),
    }
}
