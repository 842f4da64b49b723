//! What the scheduler has other nodes do, with the token of whoever asked.

use std::time::Duration;

use futures::future::join_all;
use stagger_model::types::units::show_size;
use stagger_proto::v1;
use stagger_rpc::channel::{Links, cause};
use stagger_rpc::now;
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::token::Token;
use tokio::time::Instant;
use tonic::Status;

use super::Service;
use crate::catalog::records::Source;
use crate::state::State;

const EXAMINING: Duration = Duration::from_secs(30);

impl Service {
    /// Has a gateway try a camera.
    pub(super) async fn probe(
        &self,
        token: Token,
        url: String,
        measure: bool,
    ) -> Result<(Source, v1::ProbeReply), Status> {
        let ready = |state: &State| state.knows_load() || state.quietest_gateway().is_ok();
        let gateway = self.when(ready).await.quietest_gateway()?;
        let request = v1::ProbeRequest {
            url: url.clone(),
            measure,
        };
        let reply = self
            .links
            .with_token(token)
            .gateway(&gateway.url)?
            .probe(request)
            .await;
        let reply = reply.map_err(|status| from_node(&gateway.url, status))?;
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
            .links
            .with_token(token)
            .device_manager(&url)?
            .change_bank(request)
            .await;
        let step = reply
            .map_err(|status| from_node(&url, status))?
            .into_inner()
            .step;
        Ok(v1::Plan {
            steps: vec![format!("{step}, at {url}.")],
            warnings,
        })
    }

    /// Has the device manager at `url` open a disk, which may take the place of an `old` one.
    pub(super) async fn add_disk(
        self,
        token: Token,
        url: String,
        request: v1::OpenDiskRequest,
        old: Option<u64>,
    ) -> Result<v1::Plan, Status> {
        let preview = request.preview;
        let opened = self
            .links
            .with_token(token)
            .device_manager(&url)?
            .open_disk(request)
            .await;
        let new = opened
            .map_err(|status| from_node(&url, status))?
            .into_inner();
        if !preview {
            self.state().await.welcome(new.disk).await?;
            drop(
                tokio::time::timeout(
                    HEARTBEAT * 10,
                    self.when(|state| state.is_in_service(new.disk)),
                )
                .await,
            );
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
        plan.steps.insert(
            0,
            match new.is_new {
                true => format!(
                    "Make a disk of {} in {} at {url}.",
                    show_size(new.size_bytes),
                    new.path
                ),
                false => format!("Open the disk {} at {url}.", new.path),
            },
        );
        Ok(plan)
    }

    pub(super) async fn examine_all(&self, token: Token) -> v1::Diagnosis {
        let (peers, links) = (
            self.when(State::knows_load).await.peers(),
            self.links.unshared().with_token(token),
        );
        let examine = async |url: String| {
            let examined =
                tokio::time::timeout(EXAMINING, examine(&links, &url, peers.clone())).await;
            let examined = examined.unwrap_or_else(|_| Err(Status::unavailable("no answer")));
            examined.unwrap_or_else(|status| v1::diagnosis::Node {
                url,
                failure: cause(&status),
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

async fn examine(
    links: &Links,
    url: &str,
    peers: Vec<v1::examine_request::Peer>,
) -> Result<v1::diagnosis::Node, Status> {
    let mut node = links.checkup(url)?;
    // The first call also connects, which would count as a slow network.
    node.examine(v1::ExamineRequest::default()).await?;
    let (asked, began) = (now(), Instant::now());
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

fn from_node(url: &str, status: Status) -> Status {
    match std::error::Error::source(&status) {
        None => status,
        Some(_) => Status::unavailable(format!(
            "cannot reach the node at {url} ({}); check its --advertise",
            cause(&status)
        )),
    }
}
