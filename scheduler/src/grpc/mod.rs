//! The `Scheduler` gRPC service.
//!
//! The authentication layer has already checked the caller's role. Each handler decodes its request,
//! checks the caller's access to the stream, calls the core or a workflow, and encodes the answer.

mod audit_events;
pub mod decode;
mod errors;
mod from_clients;
mod from_nodes;
mod from_operators;
pub mod proxy;

use std::sync::Arc;

use stagger_model::footage::export::ExportContents;
use stagger_model::{HoldId, NodeId, StreamId, StreamName, TakeId, WallTime};
use stagger_node::keyring::Principal;
use stagger_proto::ticket::Access;
use stagger_proto::v1::scheduler_server::Scheduler;
use stagger_proto::v1::{self, Done};
use tonic::{Request, Response, Status};
use tracing::Instrument;

use crate::core::context::Caller;
use crate::core::error::Error;
use crate::core::plans::{Outline, corrections, heartbeats, holds, recording};
use crate::core::request::Plan;
use crate::ops::audit::{audit_change, await_audit, check_audit, flush_audit, read_audit};
use crate::ops::leadership::Leadership;
use crate::ops::locate::{locate, pace_routine_survey};
use crate::ops::{evidence, node_calls, rebuild, status, takes};
use crate::records::audit::{Action, AuditEvent};
use crate::status::pages::page;
use crate::status::streams::{describe, describe_in_full};
use crate::store::END;

type RpcResult<T> = Result<Response<T>, Status>;

/// The leader's implementation of the gRPC service.
#[derive(Clone)]
pub struct Service(pub(crate) Arc<Leadership>);

/// Splits a request into its authenticated sender and its message.
fn with_principal<T>(request: Request<T>) -> Result<(Principal, T), Status> {
    Ok((Principal::from_request(&request)?, request.into_inner()))
}

/// Like [`with_principal`], for a call that needs no token's secret.
fn unpack<T>(request: Request<T>) -> Result<(Caller, T), Status> {
    let (principal, wire) = with_principal(request)?;
    Ok((decode::caller(&principal), wire))
}

/// The caller, and the stream that it names and may access.
fn named(request: Request<v1::StreamRequest>) -> Result<(Caller, StreamName), Status> {
    let (caller, wire) = unpack(request)?;
    let name = decode::name(&wire.name)?;
    caller.check_stream(&name)?;
    Ok((caller, name))
}

fn reply<T>(answer: Result<T, Error>) -> RpcResult<T> {
    Ok(Response::new(answer?))
}

fn done(answer: Result<(), Error>) -> RpcResult<Done> {
    reply(answer.map(|()| Done {}))
}

fn wire_plan(Outline { steps, warnings }: Outline) -> v1::Plan {
    v1::Plan { steps, warnings }
}

/// Runs a change of several steps in its own task, so that it ends even if the caller disconnects.
async fn detached<T: Send + 'static>(
    change: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    let ended = tokio::spawn(change.in_current_span()).await;
    ended.map_err(|error| Error::Internal(error.to_string()))?
}

#[tonic::async_trait]
impl Scheduler for Service {
    async fn status(&self, request: Request<v1::StatusRequest>) -> RpcResult<v1::ClusterStatus> {
        let (caller, wire) = unpack(request)?;
        let all = match wire.page_size {
            0 => Arc::new(status::gather(&self.0).await?),
            _ => status::recent(&self.0).await?,
        };
        Ok(Response::new(page(&all, &wire, &caller.token)))
    }

    async fn add_camera(
        &self,
        request: Request<v1::AddCameraRequest>,
    ) -> RpcResult<v1::StreamChanged> {
        let (principal, wire) = with_principal(request)?;
        reply(from_operators::add_camera(&self.0, principal, wire).await)
    }

    async fn change_stream(
        &self,
        request: Request<v1::ChangeStreamRequest>,
    ) -> RpcResult<v1::StreamChanged> {
        let (principal, wire) = with_principal(request)?;
        reply(from_operators::change_stream(&self.0, principal, wire).await)
    }

    async fn remove_camera(&self, request: Request<v1::StreamRequest>) -> RpcResult<Done> {
        let (caller, name) = named(request)?;
        done(from_operators::remove_camera(&self.0, caller, name).await)
    }

    async fn remove_stream(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::Plan> {
        let (caller, name) = named(request)?;
        reply(
            from_operators::remove_stream(&self.0, caller, name)
                .await
                .map(wire_plan),
        )
    }

    async fn change_disks(&self, request: Request<v1::ChangeDisksRequest>) -> RpcResult<v1::Plan> {
        let (principal, wire) = with_principal(request)?;
        let leadership = self.0.clone();
        let changing =
            async move { from_operators::change_disks(&leadership, principal, wire).await };
        reply(detached(changing).await.map(wire_plan))
    }

    async fn add_hold(&self, request: Request<v1::AddHoldRequest>) -> RpcResult<v1::HoldAdded> {
        let (caller, wire) = unpack(request)?;
        reply(from_operators::add_hold(&self.0, caller, wire).await)
    }

    async fn remove_hold(&self, request: Request<v1::RemoveHoldRequest>) -> RpcResult<Done> {
        let (caller, wire) = unpack(request)?;
        done(
            self.0
                .core
                .request(move |state, attempt| {
                    holds::release_hold(state, attempt, &caller, HoldId(wire.id))
                })
                .await,
        )
    }

    async fn attest(&self, request: Request<v1::AttestRequest>) -> RpcResult<v1::Attested> {
        let (caller, wire) = unpack(request)?;
        let contents: ExportContents =
            serde_json::from_str(&wire.contents).map_err(Error::invalid)?;
        let id = StreamId(wire.stream);
        let (cluster, stream) = self
            .0
            .core
            .request(move |state, _| {
                Ok(Plan::reply((
                    state.catalog.cluster().id,
                    state.catalog.streams().by_id(id)?.clone(),
                )))
            })
            .await?;
        caller.check_stream(&stream.name)?;
        check_audit(&self.0).await?;
        let manifest = evidence::attest(
            &self.0,
            cluster,
            &stream,
            &wire,
            &contents,
            caller.audit_name.clone(),
        )
        .await?;
        let detail = format!("a manifest for SHA-256 {}", hex::encode(&wire.sha256));
        let event = AuditEvent {
            range: Some((contents.from, contents.to)),
            ..caller.event_on(Action::Signed, &stream.name, detail)
        };
        await_audit(&self.0, Some(event)).await?;
        Ok(Response::new(v1::Attested { manifest }))
    }

    async fn share(&self, request: Request<v1::ShareRequest>) -> RpcResult<v1::Shared> {
        let (caller, wire) = unpack(request)?;
        reply(from_operators::share(&self.0, caller, wire).await)
    }

    async fn locate_gateway(&self, _: Request<Done>) -> RpcResult<v1::GatewayAddress> {
        let gateway = node_calls::choose_gateway(&self.0).await.map_err(|_| {
            Status::unavailable(
                "no gateway is running, and a signed export needs one; start `stagger gateway`",
            )
        })?;
        Ok(Response::new(v1::GatewayAddress { url: gateway.url }))
    }

    async fn add_token(&self, request: Request<v1::TokenInfo>) -> RpcResult<v1::TokenAdded> {
        let (caller, wire) = unpack(request)?;
        reply(from_operators::add_token(&self.0, caller, wire).await)
    }

    async fn list_tokens(&self, _: Request<v1::ListTokensRequest>) -> RpcResult<v1::Tokens> {
        let listing = self.0.core.request(|state, _| {
            Ok(Plan::reply(
                state.catalog.tokens().map(Into::into).collect(),
            ))
        });
        let mut tokens: Vec<v1::TokenInfo> = listing.await?;
        tokens.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Response::new(v1::Tokens { tokens }))
    }

    async fn revoke_token(
        &self,
        request: Request<v1::RevokeTokenRequest>,
    ) -> RpcResult<v1::TokenRevoked> {
        let (caller, wire) = unpack(request)?;
        reply(from_operators::revoke_token(&self.0, caller, wire).await)
    }

    async fn read_audit(&self, request: Request<v1::ReadAuditRequest>) -> RpcResult<v1::AuditPage> {
        let wire = request.into_inner();
        reply(read_audit(&self.0, wire).await)
    }

    async fn diagnose(&self, request: Request<v1::DiagnoseRequest>) -> RpcResult<v1::Diagnosis> {
        let (principal, _) = with_principal(request)?;
        reply(node_calls::diagnose_nodes(&self.0, principal.token).await)
    }

    async fn confirm_clock(&self, request: Request<v1::ConfirmClockRequest>) -> RpcResult<Done> {
        let (caller, wire) = unpack(request)?;
        done(
            self.0
                .core
                .request(move |state, attempt| {
                    corrections::confirm_clock(state, attempt, &caller, WallTime(wire.time))
                })
                .await,
        )
    }

    async fn preview_import(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> RpcResult<v1::Plan> {
        let (caller, wire) = unpack(request)?;
        let request = decode::recording(wire)?;
        let cost = self.0.core.request(move |state, attempt| {
            recording::preview_import(state, attempt, &caller, &request)
        });
        Ok(Response::new(v1::Plan {
            steps: Vec::new(),
            warnings: Vec::from_iter(cost.await?),
        }))
    }

    async fn read_catalog(
        &self,
        request: Request<v1::ReadCatalogRequest>,
    ) -> RpcResult<v1::CatalogEntries> {
        let (caller, wire) = unpack(request)?;
        let to = wire.to.as_deref().unwrap_or(END);
        if wire.from.as_str() >= to {
            return Err(Status::invalid_argument("the range of keys is empty"));
        }
        flush_audit(&self.0, Some(caller.event(Action::Exported, "the catalog"))).await?;
        let page = self
            .0
            .store
            .page(&wire.from, to)
            .await
            .map_err(Error::from)?;
        let as_text = |(key, value): (_, Vec<u8>)| (key, String::from_utf8_lossy(&value).into());
        Ok(Response::new(v1::CatalogEntries {
            entries: page.entries.into_iter().map(as_text).collect(),
            next: page.next,
        }))
    }

    async fn rebuild_catalog(
        &self,
        request: Request<v1::RebuildCatalogRequest>,
    ) -> RpcResult<v1::Rebuilt> {
        let (principal, wire) = with_principal(request)?;
        let event = decode::caller(&principal).event(Action::Changed, "rebuilt the catalog");
        let leadership = self.0.clone();
        let rebuilding = async move {
            check_audit(&leadership).await?;
            let rebuilt = rebuild::rebuild(&leadership, principal.token, wire).await?;
            audit_change(&leadership, event).await.map(|()| rebuilt)
        };
        reply(detached(rebuilding).await)
    }

    async fn forget_takes(&self, request: Request<v1::ForgetTakesRequest>) -> RpcResult<Done> {
        let wire = request.into_inner();
        let empty = Vec::from_iter(wire.takes.into_iter().map(TakeId));
        done(takes::forget_takes(&self.0, StreamId(wire.stream), &empty).await)
    }

    async fn report_archive(
        &self,
        request: Request<v1::ArchiveReport>,
    ) -> RpcResult<v1::ArchiveOrders> {
        let (principal, wire) = with_principal(request)?;
        reply(from_nodes::report_archive(&self.0, principal, wire).await)
    }

    async fn register_archived(
        &self,
        request: Request<v1::RegisterArchivedRequest>,
    ) -> RpcResult<Done> {
        let wire = request.into_inner();
        let (take, stretches) = wire
            .archived
            .unwrap_or_default()
            .into_model()
            .map_err(Error::invalid)?;
        done(takes::put_archived(&self.0, wire.archive, &take, stretches, wire.revision).await)
    }

    async fn report_analytics(
        &self,
        request: Request<v1::AnalyticsReport>,
    ) -> RpcResult<v1::AnalyticsOrders> {
        let (principal, wire) = with_principal(request)?;
        reply(from_nodes::report_analytics(&self.0, principal, wire).await)
    }

    async fn note_analytics(&self, request: Request<v1::AnalyticsNote>) -> RpcResult<Done> {
        let (caller, wire) = unpack(request)?;
        let action = if wire.is_change {
            Action::Changed
        } else {
            Action::Viewed
        };
        let event = AuditEvent {
            stream: decode::name(&wire.stream).ok(),
            ..caller.event(action, wire.detail)
        };
        if !wire.is_change {
            return done(
                self.0
                    .core
                    .with_state(|state, now| state.record_audit(event, now))
                    .await,
            );
        }
        check_audit(&self.0).await?;
        done(await_audit(&self.0, Some(event)).await)
    }

    async fn locate_analytics(&self, _: Request<Done>) -> RpcResult<v1::AnalyticsAddress> {
        reply(
            self.0
                .core
                .request(|state, attempt| {
                    let url = state.analytics.url(&state.membership);
                    attempt.await_warm_up_unless(url.is_ok(), state)?;
                    Ok(Plan::reply(v1::AnalyticsAddress { url: url? }))
                })
                .await,
        )
    }

    async fn describe(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::StreamStatus> {
        let (_, name) = named(request)?;
        reply(
            self.0
                .core
                .request(move |state, attempt| {
                    attempt.await_disks(state)?;
                    let stream = state.catalog.streams().by_name(&name)?;
                    Ok(Plan::reply(describe_in_full(state, stream, attempt.now)))
                })
                .await,
        )
    }

    async fn follow(&self, request: Request<v1::FollowRequest>) -> RpcResult<v1::StreamStatus> {
        let (caller, wire) = unpack(request)?;
        let name = decode::name(&wire.name)?;
        reply(
            self.0
                .core
                .request(move |state, attempt| {
                    attempt.await_disks(state)?;
                    let stream = state
                        .catalog
                        .streams()
                        .follow(StreamId(wire.stream), &name)?;
                    caller.check_stream(&stream.name)?;
                    Ok(Plan::reply(describe(state, stream, attempt.now)))
                })
                .await,
        )
    }

    async fn locate(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::Located> {
        let (caller, name) = named(request)?;
        reply(
            locate(
                &self.0,
                move |state| state.catalog.streams().by_name(&name),
                Access::List,
                caller.token.id,
            )
            .await,
        )
    }

    async fn note_live(&self, request: Request<v1::StreamRequest>) -> RpcResult<Done> {
        let action = if Principal::from_request(&request)?
            .token
            .acts_for_analytics()
        {
            Action::Analysed
        } else {
            Action::Viewed
        };
        let (caller, name) = named(request)?;
        done(
            self.0
                .core
                .request(move |state, attempt| {
                    state.catalog.streams().by_name(&name)?;
                    state.record_audit(caller.event_on(action, &name, "live"), attempt.now);
                    Ok(Plan::reply(()))
                })
                .await,
        )
    }

    async fn start_recording(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> RpcResult<v1::Grant> {
        let (caller, wire) = unpack(request)?;
        reply(from_clients::start_recording(&self.0, caller, wire).await)
    }

    async fn register_take(&self, request: Request<v1::RegisterTakeRequest>) -> RpcResult<Done> {
        let (caller, wire) = unpack(request)?;
        done(from_clients::register_take(&self.0, caller, wire).await)
    }

    async fn start_playback(
        &self,
        request: Request<v1::StartPlaybackRequest>,
    ) -> RpcResult<v1::Grant> {
        let (caller, wire) = unpack(request)?;
        reply(from_clients::start_playback(&self.0, caller, wire).await)
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> RpcResult<v1::RenewReply> {
        let (principal, wire) = with_principal(request)?;
        reply(from_nodes::renew(&self.0, principal, wire).await)
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> RpcResult<Done> {
        let (caller, wire) = unpack(request)?;
        done(from_clients::release(&self.0, caller, wire).await)
    }

    async fn join(&self, request: Request<v1::Node>) -> RpcResult<v1::Trust> {
        let wire = request.into_inner();
        reply(
            self.0
                .core
                .request(move |state, attempt| {
                    heartbeats::check_cluster(
                        state,
                        NodeId(wire.id),
                        decode::cluster(&wire),
                        &wire.url,
                        attempt.now,
                    )?;
                    Ok(Plan::reply(state.catalog.trust().as_ref().into()))
                })
                .await,
        )
    }

    async fn report_disks(&self, request: Request<v1::DiskReport>) -> RpcResult<v1::DiskOrders> {
        let (principal, wire) = with_principal(request)?;
        reply(from_nodes::report_disks(&self.0, principal, wire).await)
    }

    async fn await_cameras(
        &self,
        request: Request<v1::GatewayReport>,
    ) -> RpcResult<v1::CameraOrders> {
        let (principal, wire) = with_principal(request)?;
        reply(from_nodes::await_cameras(&self.0, principal, wire).await)
    }

    async fn report_repair(
        &self,
        request: Request<v1::RepairReport>,
    ) -> RpcResult<v1::RepairOrders> {
        let wire = request.into_inner();
        reply(from_nodes::report_repair(&self.0, wire).await)
    }

    async fn start_repair(
        &self,
        request: Request<v1::StartRepairRequest>,
    ) -> RpcResult<v1::Located> {
        let (caller, wire) = unpack(request)?;
        if wire.is_routine {
            pace_routine_survey(&self.0).await;
        }
        let stream = StreamId(wire.stream);
        reply(
            locate(
                &self.0,
                move |state| state.catalog.streams().by_id(stream),
                Access::Repair,
                caller.token.id,
            )
            .await,
        )
    }
}
