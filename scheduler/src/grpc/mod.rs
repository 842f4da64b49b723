//! The `Scheduler` gRPC service.
//!
//! The authentication layer has already checked the caller's role. Each handler checks the caller's
//! access to the stream, calls [`State`], and records the audit event.

mod audit_events;
mod node_calls;
mod recovery;
mod turns;

use std::sync::Arc;

use stagger_model::footage::export::ExportContents;
use stagger_model::types::access::{Role, TokenInfo};
use stagger_model::{BytesPerSecond, HoldId, NodeId, StreamId, StreamName, WallTime};
use stagger_node::keyring::Principal;
use stagger_node::manifest::format_time;
use stagger_proto::v1::change_disks_request::Change;
use stagger_proto::v1::scheduler_server::Scheduler;
use stagger_proto::v1::start_recording_request::Stream as StreamSelector;
use stagger_proto::v1::{self, Done};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::invalid;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Request, Response, Status};

use self::audit_events::{audit_event, authorize_and_audit};
use self::turns::{Queues, Unlocking, whole};
use crate::audit::{Action, AuditEvent};
use crate::catalog::durably;
use crate::copies::Tracker;
use crate::state::{Settings, State, StreamChange, locate, shown_to, status};

type RpcResult<T> = Result<Response<T>, Status>;

/// The leader's implementation of the gRPC service. Clones share the same state.
#[derive(Clone)]
pub struct Service {
    pub(crate) state: Arc<Mutex<State>>,
    pub(crate) channels: ChannelPool,
    pub(crate) queues: Arc<Queues>,
    pub(crate) unlocking: Arc<Unlocking>,
    /// Tracks changes for the catalog's copies; `None` if no copies are kept on the disks.
    pub(crate) tracker: Option<Arc<Tracker>>,
}

/// Parses the name of a stream or of a layer.
fn parse_name(text: &str) -> Result<StreamName, Status> {
    StreamName::parse_with_layer(text).map_err(invalid)
}

/// Splits a request into its authenticated caller and its message.
fn unpack<T>(request: Request<T>) -> Result<(Principal, T), Status> {
    Ok((Principal::from_request(&request)?, request.into_inner()))
}

#[tonic::async_trait]
impl Scheduler for Service {
    async fn status(&self, request: Request<v1::StatusRequest>) -> RpcResult<v1::ClusterStatus> {
        let _ = self.when(State::are_disks_known).await;
        Ok(Response::new(shown_to(
            &Principal::from_request(&request)?.token_info,
            status(&self.state).await,
        )))
    }

    async fn add_camera(
        &self,
        request: Request<v1::AddCameraRequest>,
    ) -> RpcResult<v1::StreamChanged> {
        let (principal, request) = unpack(request)?;
        let name = parse_name(&request.name)?;
        let mut settings = Settings::try_from(request.settings.clone())?;
        principal.check_stream(&name)?;
        // Refuse a name that is taken before spending time on probing the camera.
        self.when(State::are_disks_known)
            .await
            .feed(&name, settings)?;
        let (source, camera) = self
            .probe(
                principal.token.clone(),
                request.url,
                settings.rate.is_none(),
            )
            .await?;
        settings
            .rate
            .get_or_insert(BytesPerSecond(camera.bytes_per_second));
        let event = authorize_and_audit(
            &principal,
            Action::Added,
            &name,
            None,
            audit_events::settings(&request.settings, &[("camera", Some(camera.url.clone()))]),
        )?;
        let added = self
            .admitted(request.wait, State::is_warmed_up, |mut state, mode| {
                let name = name.clone();
                let source = source.clone();
                let camera = camera.clone();
                let event = event.clone();
                async move {
                    let stream = durably(state.add_camera(&name, settings, source, mode)).await?;
                    state.record_audit(event);
                    Ok(v1::StreamChanged {
                        stream: Some(stream),
                        camera: Some(camera),
                        warnings: Vec::new(),
                    })
                }
            })
            .await?;
        self.await_audit_of_change().await.map(|()| added)
    }

    async fn change_stream(
        &self,
        request: Request<v1::ChangeStreamRequest>,
    ) -> RpcResult<v1::StreamChanged> {
        let (principal, request) = unpack(request)?;
        let new_name = request.new_name.as_deref().map(parse_name).transpose()?;
        let name = parse_name(&request.name)?;
        let settings = Settings::try_from(request.settings.clone())?;
        principal.check_stream(&name)?;
        if new_name.is_some() && !principal.token_info.streams.is_empty() {
            return Err(Status::permission_denied(
                "a name decides which tokens reach a stream; rename it with a token that is not \
                 limited to streams",
            ));
        }
        let mut change = StreamChange {
            new_name,
            settings,
            ..StreamChange::default()
        };
        let mut camera = None;
        let mut sub_url = None;
        if request.url.is_some() || request.sub_url.is_some() {
            self.state().await.gateway_of(&name)?;
        }
        if let Some(url) = request.url {
            let (source, reply) = self.probe(principal.token.clone(), url, false).await?;
            change.source = Some(source);
            camera = Some(reply);
        }
        if let Some(url) = request.sub_url {
            let is_new = !self.state().await.has_sub(&name);
            let (source, sub) = self
                .probe(principal.token.clone(), url, is_new)
                .await
                .map_err(|status| {
                    Status::new(
                        status.code(),
                        format!("the sub-stream: {}", status.message()),
                    )
                })?;
            change.sub = Some((source, BytesPerSecond(sub.bytes_per_second)));
            sub_url = Some(sub.url);
        }
        let others = [
            ("rename", request.new_name),
            ("rtsp", camera.as_ref().map(|camera| camera.url.clone())),
            ("sub", sub_url),
        ];
        let mut event = authorize_and_audit(
            &principal,
            Action::Changed,
            &name,
            None,
            audit_events::settings(&request.settings, &others),
        )?;
        let mut state = self.when(State::is_warmed_up).await;
        event.stream_id = state.stream(&name.family()).ok().map(|stream| stream.id);
        self.audited(event, async move {
            let (stream, warnings) = state.change_stream(&name, change).await?;
            Ok(v1::StreamChanged {
                stream: Some(stream),
                camera,
                warnings,
            })
        })
        .await
    }

    async fn remove_camera(&self, request: Request<v1::StreamRequest>) -> RpcResult<Done> {
        let name = parse_name(&request.get_ref().name)?;
        let mut state = self.state().await;
        let stopping = name.clone();
        let event = authorize_and_audit(
            &Principal::from_request(&request)?,
            Action::Removed,
            &name,
            None,
            "its camera",
        )?;
        let done = self
            .audited(event, async move {
                state.remove_camera(&name).await.map(|()| Done {})
            })
            .await?;
        // Wait for the recorder to stop, so that another source can use the name as soon as this
        // returns.
        let _ = tokio::time::timeout(
            HEARTBEAT_INTERVAL * 10,
            self.when(|state| !state.is_recording(&stopping)),
        )
        .await;
        Ok(done)
    }

    async fn remove_stream(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::Plan> {
        let name = parse_name(&request.get_ref().name)?;
        let mut state = self.state().await;
        let mut event = authorize_and_audit(
            &Principal::from_request(&request)?,
            Action::Deleted,
            &name,
            None,
            "all its footage",
        )?;
        // Once the stream is gone, only this entry links it to the entries under its former names.
        let former_names = state
            .stream(&name)
            .into_iter()
            .flat_map(|stream| &stream.former_names);
        for former in former_names {
            event.detail += &format!("; it was once named \"{former}\"");
        }
        let erased = self
            .audited(event, async move { state.remove_stream(&name).await })
            .await?;
        let mut warnings = Vec::from_iter(self.store_tombstones().await);
        // Wait for the disks to free the space, so that the next command can use it.
        let freed = self.when(|state| state.has_freed(erased.get_ref()));
        let _ = tokio::time::timeout(HEARTBEAT_INTERVAL * 5, freed)
            .await
            .map(drop);
        warnings.extend(self.state().await.absent_copies());
        Ok(Response::new(v1::Plan {
            warnings,
            ..Default::default()
        }))
    }

    async fn change_disks(&self, request: Request<v1::ChangeDisksRequest>) -> RpcResult<v1::Plan> {
        let (principal, v1::ChangeDisksRequest { change, preview }) = unpack(request)?;
        let token = principal.token.clone();
        let service = self.clone();
        let auditor = self.clone();
        // Current repair scans make the plan more exact, but a node that cannot scan must not block
        // it.
        let _ = tokio::time::timeout(
            HEARTBEAT_INTERVAL * 3,
            self.when(State::is_repair_scan_current),
        )
        .await;
        let mut state = self.when(State::is_warmed_up).await;
        let changing = async move {
            let remove = matches!(change, Some(Change::RemoveBank(_)));
            let (url, spec, old) = match change.ok_or_else(|| invalid("say what to change"))? {
                Change::AddBank(bank) | Change::RemoveBank(bank) => {
                    let url = state.device_manager(&bank.node_url)?;
                    drop(state);
                    return service
                        .change_bank(
                            token,
                            url,
                            v1::ChangeBankRequest {
                                spec: bank.spec,
                                remove,
                                preview,
                            },
                        )
                        .await;
                }
                Change::Drain(disks) => return state.drain(&disks, preview).await,
                Change::Restore(disks) => return state.restore(&disks, preview).await,
                Change::Forget(disks) => return state.forget(&disks, preview).await,
                Change::Scrub(disks) => return state.scrub(&disks, preview),
                Change::Rebalance(_) => return state.rebalance(preview).await,
                Change::Repair(_) => return Ok(state.confirm_repair(preview)),
                Change::Add(add) => (state.device_manager(&add.node_url)?, add.spec, None),
                Change::Replace(old) => {
                    (state.device_manager_of(old.disk)?, old.spec, Some(old.disk))
                }
            };
            drop(state);
            service
                .add_disk(token, url, v1::OpenDiskRequest { spec, preview }, old)
                .await
        };
        whole(async move {
            let plan = durably(changing).await?;
            if !preview && !plan.steps.is_empty() {
                let detail = [&plan.steps[..], &plan.warnings].concat().join(" ");
                auditor.state().await.record_audit(audit_event(
                    &principal,
                    Action::Changed,
                    detail,
                ));
                auditor.await_audit_of_change().await?;
            }
            Ok(plan)
        })
        .await
    }

    async fn add_hold(&self, request: Request<v1::AddHoldRequest>) -> RpcResult<v1::HoldAdded> {
        let (principal, request) = unpack(request)?;
        let name = parse_name(&request.name)?;
        let mut state = self.when(State::are_disks_known).await;
        // Holds placed by scene rules count as uses, so that they cannot push people's changes out
        // of the log.
        let action = if request.event_seconds.is_some() {
            Action::Flagged
        } else {
            Action::Held
        };
        let event = authorize_and_audit(
            &principal,
            action,
            &name,
            Some((request.from, request.to)),
            &request.reason,
        )?;
        let hold = self
            .audited(event, async move {
                state.add_hold(&name, request, &principal.token_info).await
            })
            .await?
            .into_inner();
        let propagated = self.when(|state| state.disks_lacking_rules().next().is_none());
        let Ok(state) = tokio::time::timeout(HEARTBEAT_INTERVAL * 20, propagated).await else {
            let outdated: Vec<_> = self
                .state()
                .await
                .disks_lacking_rules()
                .map(|disk| disk.to_string())
                .collect();
            return Err(Status::deadline_exceeded(format!(
                "hold {} is in the catalog, but these disks have not stored it: {}; see `stagger \
                 status`",
                hold.id,
                outdated.join(", ")
            )));
        };
        Ok(Response::new(v1::HoldAdded {
            hold: Some((&hold).into()),
            warnings: state.hold_warnings(),
        }))
    }

    async fn remove_hold(&self, request: Request<v1::RemoveHoldRequest>) -> RpcResult<Done> {
        let id = HoldId(request.get_ref().id);
        let mut state = self.state().await;
        let (name, hold) = state.find_hold(id)?;
        let principal = Principal::from_request(&request)?;
        let range = Some((hold.from.0, hold.to.0));
        let event = authorize_and_audit(&principal, Action::Released, &name, range, hold.reason)?;
        let releasing = async move {
            state
                .release_hold(id, &principal.token_info)
                .await
                .map(|()| Done {})
        };
        self.audited(event, releasing).await
    }

    async fn attest(&self, request: Request<v1::AttestRequest>) -> RpcResult<v1::Attested> {
        let (principal, request) = unpack(request)?;
        let contents: ExportContents = serde_json::from_str(&request.contents).map_err(invalid)?;
        let mut state = self.state().await;
        let detail = format!("a manifest for SHA-256 {}", hex::encode(&request.sha256));
        let range = Some((contents.from.0, contents.to.0));
        let event = authorize_and_audit(
            &principal,
            Action::Signed,
            &state.name_of(request.stream)?,
            range,
            detail,
        )?;
        state.check_audit()?;
        let manifest = state
            .attest(&request, &contents, principal.audit_name())
            .await?;
        state.record_audit(event);
        drop(state);
        self.await_audit().await?;
        Ok(Response::new(v1::Attested { manifest }))
    }

    async fn share(&self, request: Request<v1::ShareRequest>) -> RpcResult<v1::Shared> {
        let (principal, request) = unpack(request)?;
        let name = parse_name(&request.name)?;
        principal.check_stream(&name)?;
        let mut state = self.state().await;
        state.check_audit()?;
        let shared = state.share(&name, &request, &principal.token_info)?;
        // A download is audited later, as an export, when it begins.
        if !request.is_download {
            let detail = format!("a link until {}", format_time(WallTime(shared.expires)));
            let range = Some((request.from, request.to));
            state.record_audit(authorize_and_audit(
                &principal,
                Action::Shared,
                &name,
                range,
                detail,
            )?);
            drop(state);
            self.await_audit().await?;
        }
        Ok(Response::new(shared))
    }

    async fn locate_gateway(&self, _: Request<Done>) -> RpcResult<v1::GatewayAddress> {
        let state = self
            .when(|state| state.is_warmed_up() || state.least_loaded_gateway().is_ok())
            .await;
        let gateway = state.least_loaded_gateway().map_err(|_| {
            Status::unavailable(
                "no gateway is running, and a signed export needs one; start `stagger gateway`",
            )
        })?;
        Ok(Response::new(v1::GatewayAddress { url: gateway.url }))
    }

    async fn add_token(&self, request: Request<v1::TokenInfo>) -> RpcResult<v1::TokenAdded> {
        let (principal, request) = unpack(request)?;
        let mut state = self.state().await;
        let holder = TokenInfo::try_from(request).map_err(invalid)?;
        let unknown = holder
            .streams
            .iter()
            .filter(|name| holder.role != Role::Camera && state.stream(name).is_err());
        let unknown: Vec<_> = unknown
            .map(|name| format!("there is no stream named \"{name}\" yet"))
            .collect();
        let event = audit_event(&principal, Action::Granted, audit_events::token(&holder));
        let token = self
            .audited(event, async move { state.add_token(holder).await })
            .await?
            .into_inner();
        let (outdated, ()) = tokio::join!(self.await_token_propagation(), self.flush_copies());
        Ok(Response::new(v1::TokenAdded {
            token: token.reveal().into(),
            warnings: [unknown, outdated].concat(),
        }))
    }

    async fn list_tokens(&self, _: Request<v1::ListTokensRequest>) -> RpcResult<v1::Tokens> {
        let mut tokens: Vec<v1::TokenInfo> = self.state().await.tokens().map(Into::into).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(v1::Tokens { tokens }))
    }

    async fn revoke_token(
        &self,
        request: Request<v1::RevokeTokenRequest>,
    ) -> RpcResult<v1::TokenRevoked> {
        let (principal, request) = unpack(request)?;
        let mut state = self.when(State::is_warmed_up).await;
        let event = audit_event(
            &principal,
            Action::Revoked,
            format_args!("token \"{}\"", request.name),
        );
        // A revocation must take effect even while the catalog cannot be written.
        let revoking = whole(async move {
            state.revoke_token(&request.name, request.force).await?;
            state.record_audit(event);
            Ok(())
        });
        revoking.await?;
        let unlogged = self.await_audit().await.err();
        let (mut warnings, unstored) =
            tokio::join!(self.await_token_propagation(), self.store_tombstones());
        warnings.extend(unstored);
        warnings.extend(unlogged.map(|status| status.message().to_owned()));
        Ok(Response::new(v1::TokenRevoked { warnings }))
    }

    async fn read_audit(&self, request: Request<v1::ReadAuditRequest>) -> RpcResult<v1::AuditPage> {
        let mut state = self.state().await;
        whole(async move { state.read_audit(request.into_inner()).await }).await
    }

    async fn diagnose(&self, request: Request<v1::DiagnoseRequest>) -> RpcResult<v1::Diagnosis> {
        Ok(Response::new(
            self.diagnose_nodes(Principal::from_request(&request)?.token)
                .await,
        ))
    }

    async fn confirm_clock(&self, request: Request<v1::ConfirmClockRequest>) -> RpcResult<Done> {
        let (principal, request) = unpack(request)?;
        let mut state = self.state().await;
        let done = whole(async move {
            state.check_audit()?;
            let before = state.confirm_clock(WallTime(request.time)).await?;
            let detail = format!(
                "confirmed the clock, where the retention clock showed {}",
                format_time(before)
            );
            state.record_audit(audit_event(&principal, Action::Changed, detail));
            Ok(Done {})
        })
        .await?;
        self.await_audit_of_change().await.map(|()| done)
    }

    async fn preview_import(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> RpcResult<v1::Plan> {
        let (principal, request) = unpack(request)?;
        let Some(StreamSelector::Clip(clip)) = request.stream.clone() else {
            return Err(invalid("name the clip"));
        };
        principal.check_stream(&parse_name(&clip)?)?;
        self.when(State::are_disks_known)
            .await
            .preview_import(&clip, request, &principal)
            .map(Response::new)
    }

    async fn read_catalog(
        &self,
        request: Request<v1::ReadCatalogRequest>,
    ) -> RpcResult<v1::CatalogEntries> {
        let (principal, request) = unpack(request)?;
        let mut state = self.state().await;
        state.record_audit(audit_event(&principal, Action::Exported, "the catalog"));
        whole(async move {
            state.write_audit().await?;
            state.read_catalog(request).await
        })
        .await
    }

    async fn rebuild_catalog(
        &self,
        request: Request<v1::RebuildCatalogRequest>,
    ) -> RpcResult<v1::Rebuilt> {
        let (principal, request) = unpack(request)?;
        let event = audit_event(&principal, Action::Changed, "rebuilt the catalog");
        let service = self.clone();
        self.audited(event, async move {
            service.rebuild(principal.token, request).await
        })
        .await
    }

    async fn forget_takes(&self, request: Request<v1::ForgetTakesRequest>) -> RpcResult<Done> {
        let mut state = self.state().await;
        whole(async move {
            state
                .forget_takes(request.into_inner())
                .await
                .map(|()| Done {})
        })
        .await
    }

    async fn report_archive(
        &self,
        request: Request<v1::ArchiveReport>,
    ) -> RpcResult<v1::ArchiveOrders> {
        let (principal, report) = unpack(request)?;
        let mut state = self.for_heartbeat().await;
        whole(async move {
            let node = report.node.clone();
            let orders = state
                .report_archive(report, principal.token_info.id)
                .await?;
            state.note_node_token(node.as_ref(), &principal.token);
            Ok(orders)
        })
        .await
    }

    async fn register_archived(
        &self,
        request: Request<v1::RegisterArchivedRequest>,
    ) -> RpcResult<Done> {
        let mut state = self.state().await;
        whole(async move {
            state
                .register_archived(request.into_inner())
                .await
                .map(|()| Done {})
        })
        .await
    }

    async fn report_analytics(
        &self,
        request: Request<v1::AnalyticsReport>,
    ) -> RpcResult<v1::AnalyticsOrders> {
        let (principal, report) = unpack(request)?;
        let mut state = self.for_heartbeat().await;
        whole(async move {
            state
                .report_analytics(report, principal.token_info.id)
                .await
        })
        .await
    }

    async fn note_analytics(&self, request: Request<v1::AnalyticsNote>) -> RpcResult<Done> {
        let (principal, note) = unpack(request)?;
        let mut state = self.state().await;
        let action = if note.is_change {
            Action::Changed
        } else {
            Action::Viewed
        };
        let event = AuditEvent {
            stream: parse_name(&note.stream).ok(),
            ..audit_event(&principal, action, note.detail)
        };
        if !note.is_change {
            state.record_audit(event);
            return Ok(Response::new(Done {}));
        }
        state.check_audit()?;
        state.record_audit(event);
        drop(state);
        self.await_audit().await.map(|()| Response::new(Done {}))
    }

    async fn locate_analytics(&self, _: Request<Done>) -> RpcResult<v1::AnalyticsAddress> {
        let state = self
            .when(|state| state.is_warmed_up() || state.analytics_url().is_ok())
            .await;
        Ok(Response::new(v1::AnalyticsAddress {
            url: state.analytics_url()?,
        }))
    }

    async fn describe(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::StreamStatus> {
        let name = parse_name(&request.get_ref().name)?;
        Principal::from_request(&request)?.check_stream(&name)?;
        let state = self.when(State::are_disks_known).await;
        Ok(Response::new(state.describe_in_full(state.stream(&name)?)))
    }

    async fn follow(&self, request: Request<v1::FollowRequest>) -> RpcResult<v1::StreamStatus> {
        let (principal, request) = unpack(request)?;
        let state = self.when(State::are_disks_known).await;
        let stream = state.follow(StreamId(request.stream), &parse_name(&request.name)?)?;
        principal.check_stream(&stream.name)?;
        Ok(Response::new(state.describe(stream)))
    }

    async fn locate(&self, request: Request<v1::StreamRequest>) -> RpcResult<v1::Located> {
        let name = parse_name(&request.get_ref().name)?;
        let principal = Principal::from_request(&request)?;
        principal.check_stream(&name)?;
        let stream = self.when(State::are_disks_known).await.stream(&name)?.id;
        locate(
            &self.state,
            stream,
            v1::Access::List,
            principal.token_info.id,
        )
        .await
        .map(Response::new)
    }

    async fn note_live(&self, request: Request<v1::StreamRequest>) -> RpcResult<Done> {
        let name = parse_name(&request.get_ref().name)?;
        let mut state = self.state().await;
        let principal = Principal::from_request(&request)?;
        let action = if principal.token.acts_for_analytics() {
            Action::Analysed
        } else {
            Action::Viewed
        };
        let event = authorize_and_audit(&principal, action, &name, None, "live")?;
        state.stream(&name)?;
        state.record_audit(event);
        Ok(Response::new(Done {}))
    }

    async fn start_recording(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> RpcResult<v1::Grant> {
        let (principal, request) = unpack(request)?;
        let selector = request
            .stream
            .as_ref()
            .ok_or_else(|| invalid("name the stream"))?;
        let (action, stream) = match selector {
            StreamSelector::Feed(text) => (Some(Action::Recorded), parse_name(text)?),
            StreamSelector::Clip(text) => (Some(Action::Imported), parse_name(text)?),
            &StreamSelector::Camera(id)
            | &StreamSelector::Level(v1::start_recording_request::Level { stream: id, .. }) => {
                (None, self.state().await.name_of(id)?)
            }
        };
        principal.check_stream(&stream)?;
        let settings = request.settings.clone().unwrap_or_default();
        let detail = audit_events::settings(
            &Some(v1::StreamSettings {
                bytes_per_second: None,
                redundancy: None,
                ..settings
            }),
            &[],
        );
        // Recording with settings that can delete footage counts as a change.
        let action = action.map(|action| {
            if action == Action::Recorded && !detail.is_empty() {
                Action::Changed
            } else {
                action
            }
        });
        let event = action
            .map(|action| authorize_and_audit(&principal, action, &stream, None, detail))
            .transpose()?;
        // A camera was admitted when it was added, and any wait would leave a gap in its recording.
        let is_new_load = matches!(request.stream, Some(StreamSelector::Feed(_)));
        let ready = if is_new_load {
            State::is_warmed_up
        } else {
            State::are_disks_known
        };
        let is_import = matches!(request.stream, Some(StreamSelector::Clip(_)));
        let granted = self
            .admitted(request.wait, ready, |mut state, mode| {
                let request = request.clone();
                let principal = principal.clone();
                let event = event.clone();
                async move {
                    if is_import {
                        state.check_audit()?;
                    }
                    let grant = state.start_recording(request, &principal, mode).await?;
                    if let Some(event) = event {
                        state.record_audit(event);
                    }
                    Ok(grant)
                }
            })
            .await?;
        if is_import {
            self.await_audit_of_change().await?;
        }
        Ok(granted)
    }

    async fn register_take(&self, request: Request<v1::RegisterTakeRequest>) -> RpcResult<Done> {
        let (principal, request) = unpack(request)?;
        let mut state = self.state().await;
        whole(async move {
            state.readopt_recorder(&request.ticket).await?;
            state.check_not_empty()?;
            state
                .register_take(request, &principal)
                .await
                .map(|()| Done {})
        })
        .await
    }

    async fn start_playback(
        &self,
        request: Request<v1::StartPlaybackRequest>,
    ) -> RpcResult<v1::Grant> {
        let (principal, request) = unpack(request)?;
        let ready = if request.speed == 0.0 {
            State::are_disks_known
        } else {
            State::is_warmed_up
        };
        let stream = self.state().await.name_of(request.stream)?;
        let event = audit_events::playback(&principal, &stream, &request)?;
        let holder = principal.token_info.id;
        // Only a node can act on behalf of another token, so a viewer cannot avoid the log this
        // way.
        let is_sample =
            request.purpose() == v1::Purpose::Sample && principal.token.acts_for_another();
        let is_export = event.action == Action::Exported && !is_sample;
        let start = |mut state: OwnedMutexGuard<State>, mode| {
            let request = request.clone();
            let event = event.clone();
            async move {
                if is_export {
                    state.check_audit()?;
                }
                let grant = state.start_playback(request, holder, mode)?;
                if !is_sample {
                    state.record_audit(event);
                }
                Ok(grant)
            }
        };
        let granted = self.admitted(request.wait, ready, start).await?;
        if is_export {
            self.await_audit().await?;
        }
        Ok(granted)
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> RpcResult<v1::RenewReply> {
        let (principal, request) = unpack(request)?;
        let mut state = self.for_heartbeat().await;
        if state.may_have_lost_recorders() {
            let tickets: Vec<_> = request
                .leases
                .iter()
                .map(|lease| lease.ticket.clone())
                .collect();
            let readopting = whole(async move {
                for ticket in tickets {
                    state.readopt_recorder(&ticket).await?;
                }
                Ok(state)
            });
            state = readopting.await?.into_inner();
        }
        state.check_not_empty()?;
        let changes = request
            .leases
            .into_iter()
            .map(|lease| state.renew(lease, &principal));
        let changes = changes
            .filter_map(Result::transpose)
            .collect::<Result<_, _>>()?;
        Ok(Response::new(v1::RenewReply { changes }))
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> RpcResult<Done> {
        let (principal, request) = unpack(request)?;
        let mut state = self.state().await;
        whole(async move { state.release(request, &principal).await.map(|()| Done {}) }).await
    }

    async fn join(&self, request: Request<v1::Node>) -> RpcResult<v1::Trust> {
        let mut state = self.state().await;
        state.check_cluster(request.get_ref())?;
        Ok(Response::new(state.trust().into()))
    }

    async fn report_disks(&self, request: Request<v1::DiskReport>) -> RpcResult<v1::DiskOrders> {
        let (principal, report) = unpack(request)?;
        let service = self.clone();
        whole(async move {
            service.learn_tombstones(&report, &principal.token).await;
            let mut state = service.for_heartbeat().await;
            state.erase_leftovers(&report.uses).await?;
            let node = report.node.clone();
            let orders = state.report_disks(report, principal.token_info.id).await?;
            state.note_node_token(node.as_ref(), &principal.token);
            Ok(orders)
        })
        .await
    }

    async fn await_cameras(
        &self,
        request: Request<v1::GatewayReport>,
    ) -> RpcResult<v1::CameraOrders> {
        let (principal, report) = unpack(request)?;
        let id = NodeId(report.node.as_ref().map_or(0, |node| node.id));
        let version = report.version;
        let mut state = self.for_heartbeat().await;
        let mut versions =
            whole(async move { state.report_gateway(report, principal.token_info.id).await })
                .await?
                .into_inner();
        let changed = async {
            versions
                .wait_for(|&current| current != version)
                .await
                .is_ok()
        };
        let _ = tokio::time::timeout(HEARTBEAT_INTERVAL, changed).await;
        Ok(Response::new(
            self.for_heartbeat().await.camera_orders(id, version),
        ))
    }

    async fn report_repair(
        &self,
        request: Request<v1::RepairReport>,
    ) -> RpcResult<v1::RepairOrders> {
        let mut state = self.for_heartbeat_when(State::are_disks_known).await;
        Ok(Response::new(state.report_repair(request.into_inner())))
    }

    async fn start_repair(
        &self,
        request: Request<v1::StartRepairRequest>,
    ) -> RpcResult<v1::Located> {
        let stream = StreamId(request.get_ref().stream);
        let _turn = self.queues.repair_scans.lock().await;
        let _ = self.when(State::are_disks_known).await;
        locate(
            &self.state,
            stream,
            v1::Access::Repair,
            Principal::from_request(&request)?.token_info.id,
        )
        .await
        .map(Response::new)
    }
}
