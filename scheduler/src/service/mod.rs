//! The `Scheduler` gRPC service. The guard has checked each caller's role, and this checks its streams.

mod deeds;
mod errands;
mod recovery;
mod turns;

use std::sync::Arc;

use stagger_model::footage::export::Contents;
use stagger_model::types::access::{Holder, Role};
use stagger_model::{BytesPerSecond, HoldId, NodeId, StreamId, StreamName, WallTime};
use stagger_node::keyring::Bearer;
use stagger_node::manifest::stated;
use stagger_proto::v1::change_disks_request::Change;
use stagger_proto::v1::scheduler_server::Scheduler;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::v1::{self, Done};
use stagger_rpc::channel::Links;
use stagger_rpc::invalid;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Request, Response, Status};

use self::deeds::{deed, on};
use self::turns::{Queues, Unlocking, whole};
use crate::audit::{Action, Deed};
use crate::catalog::durably;
use crate::copies::Tracker;
use crate::state::{Settings, State, StreamChange, locate, shown_to, status};

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service {
    pub(crate) state: Arc<Mutex<State>>,
    pub(crate) links: Links,
    pub(crate) queues: Arc<Queues>,
    pub(crate) unlocking: Arc<Unlocking>,
    /// Set if the catalog is copied to the disks.
    pub(crate) tracker: Option<Arc<Tracker>>,
}

fn name(text: &str) -> Result<StreamName, Status> {
    StreamName::or_layer(text).map_err(invalid)
}

fn open<T>(request: Request<T>) -> Result<(Bearer, T), Status> {
    Ok((Bearer::of(&request)?, request.into_inner()))
}

#[tonic::async_trait]
impl Scheduler for Service {
    async fn status(&self, request: Request<v1::StatusRequest>) -> Answer<v1::ClusterStatus> {
        drop(self.when(State::knows_disks).await);
        Ok(Response::new(shown_to(
            &Bearer::of(&request)?.holder,
            status(&self.state).await,
        )))
    }

    async fn add_camera(
        &self,
        request: Request<v1::AddCameraRequest>,
    ) -> Answer<v1::StreamChanged> {
        let (bearer, request) = open(request)?;
        let (name, mut settings) = (
            name(&request.name)?,
            Settings::try_from(request.settings.clone())?,
        );
        bearer.check_stream(&name)?;
        // A name that is taken need not wait for the camera to be told so.
        self.when(State::knows_disks).await.feed(&name, settings)?;
        let (source, camera) = self
            .probe(bearer.token.clone(), request.url, settings.rate.is_none())
            .await?;
        settings
            .rate
            .get_or_insert(BytesPerSecond(camera.bytes_per_second));
        let deed = on(
            &bearer,
            Action::Added,
            &name,
            None,
            deeds::settings(&request.settings, &[("camera", Some(camera.url.clone()))]),
        )?;
        let added = self
            .admitted(request.wait, State::knows_load, |mut state, entry| {
                let (name, source, camera, deed) =
                    (name.clone(), source.clone(), camera.clone(), deed.clone());
                async move {
                    let stream = durably(state.add_camera(&name, settings, source, entry)).await?;
                    state.note(deed);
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
    ) -> Answer<v1::StreamChanged> {
        let (bearer, request) = open(request)?;
        let new_name = request.new_name.as_deref().map(name).transpose()?;
        let (name, settings) = (
            name(&request.name)?,
            Settings::try_from(request.settings.clone())?,
        );
        bearer.check_stream(&name)?;
        if new_name.is_some() && !bearer.holder.streams.is_empty() {
            return Err(Status::permission_denied(
                "a name decides which tokens reach a stream; rename it with a token that is not limited to streams",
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
            (change.source, camera) =
                Some(self.probe(bearer.token.clone(), url, false).await?).unzip();
        }
        if let Some(url) = request.sub_url {
            let is_new = !self.state().await.has_sub(&name);
            let (source, sub) = self
                .probe(bearer.token.clone(), url, is_new)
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
        let mut deed = on(
            &bearer,
            Action::Changed,
            &name,
            None,
            deeds::settings(&request.settings, &others),
        )?;
        let mut state = self.when(State::knows_load).await;
        deed.stream_id = state.stream(&name.family()).ok().map(|stream| stream.id);
        self.audited(deed, async move {
            let (stream, warnings) = state.change_stream(&name, change).await?;
            Ok(v1::StreamChanged {
                stream: Some(stream),
                camera,
                warnings,
            })
        })
        .await
    }

    async fn remove_camera(&self, request: Request<v1::StreamRequest>) -> Answer<Done> {
        let (name, mut state) = (name(&request.get_ref().name)?, self.state().await);
        let (stopping, deed) = (
            name.clone(),
            on(
                &Bearer::of(&request)?,
                Action::Removed,
                &name,
                None,
                "its camera",
            )?,
        );
        let done = self
            .audited(deed, async move {
                state.remove_camera(&name).await.map(|()| Done {})
            })
            .await?;
        // So that the name is free for another source as soon as this returns.
        drop(
            tokio::time::timeout(
                HEARTBEAT * 10,
                self.when(|state| !state.is_recording(&stopping)),
            )
            .await,
        );
        Ok(done)
    }

    async fn remove_stream(&self, request: Request<v1::StreamRequest>) -> Answer<v1::Plan> {
        let (name, mut state) = (name(&request.get_ref().name)?, self.state().await);
        let mut deed = on(
            &Bearer::of(&request)?,
            Action::Deleted,
            &name,
            None,
            "all its footage",
        )?;
        // Once the stream is gone, only this entry leads to those under its other names.
        for former in state
            .stream(&name)
            .iter()
            .flat_map(|stream| &stream.former_names)
        {
            deed.detail += &format!("; it was once named \"{former}\"");
        }
        let erased = self
            .audited(deed, async move { state.remove_stream(&name).await })
            .await?;
        let mut warnings = Vec::from_iter(self.store_tombstones().await);
        // So that its room is there for the next command.
        let freed = self.when(|state| state.has_freed(erased.get_ref()));
        let _ = tokio::time::timeout(HEARTBEAT * 5, freed).await.map(drop);
        warnings.extend(self.state().await.absent_copies());
        Ok(Response::new(v1::Plan {
            warnings,
            ..Default::default()
        }))
    }

    async fn change_disks(&self, request: Request<v1::ChangeDisksRequest>) -> Answer<v1::Plan> {
        let (bearer, v1::ChangeDisksRequest { change, preview }) = open(request)?;
        let (token, service, auditor) = (bearer.token.clone(), self.clone(), self.clone());
        // A plan is better for knowing what the nodes have found, but one that cannot look must not stop it.
        drop(tokio::time::timeout(HEARTBEAT * 3, self.when(State::is_surveyed)).await);
        let mut state = self.when(State::knows_load).await;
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
                auditor
                    .state()
                    .await
                    .note(deed(&bearer, Action::Changed, detail));
                auditor.await_audit_of_change().await?;
            }
            Ok(plan)
        })
        .await
    }

    async fn add_hold(&self, request: Request<v1::AddHoldRequest>) -> Answer<v1::HoldAdded> {
        let (bearer, request) = open(request)?;
        let (name, mut state) = (name(&request.name)?, self.when(State::knows_disks).await);
        // A rule's many events must not push the changes that people make out of the log.
        let action = if request.event_seconds.is_some() {
            Action::Flagged
        } else {
            Action::Held
        };
        let deed = on(
            &bearer,
            action,
            &name,
            Some((request.from, request.to)),
            &request.reason,
        )?;
        let hold = self
            .audited(deed, async move {
                state.add_hold(&name, request, &bearer.holder).await
            })
            .await?
            .into_inner();
        let told = self.when(|state| state.untold_disks().next().is_none());
        let Ok(state) = tokio::time::timeout(HEARTBEAT * 20, told).await else {
            let untold: Vec<_> = self
                .state()
                .await
                .untold_disks()
                .map(|disk| disk.to_string())
                .collect();
            return Err(Status::deadline_exceeded(format!(
                "hold {} is in the catalog, but these disks have not stored it: {}; see `stagger status`",
                hold.id,
                untold.join(", ")
            )));
        };
        Ok(Response::new(v1::HoldAdded {
            hold: Some((&hold).into()),
            warnings: state.hold_warnings(),
        }))
    }

    async fn remove_hold(&self, request: Request<v1::RemoveHoldRequest>) -> Answer<Done> {
        let (id, mut state) = (HoldId(request.get_ref().id), self.state().await);
        let (name, hold) = state.find_hold(id)?;
        let bearer = Bearer::of(&request)?;
        let range = Some((hold.from.0, hold.to.0));
        let deed = on(&bearer, Action::Released, &name, range, hold.reason)?;
        let releasing = async move {
            state
                .release_hold(id, &bearer.holder)
                .await
                .map(|()| Done {})
        };
        self.audited(deed, releasing).await
    }

    async fn attest(&self, request: Request<v1::AttestRequest>) -> Answer<v1::Attested> {
        let (bearer, request) = open(request)?;
        let contents: Contents = serde_json::from_str(&request.contents).map_err(invalid)?;
        let mut state = self.state().await;
        let detail = format!("a manifest for SHA-256 {}", hex::encode(&request.sha256));
        let range = Some((contents.from.0, contents.to.0));
        let deed = on(
            &bearer,
            Action::Signed,
            &state.name_of(request.stream)?,
            range,
            detail,
        )?;
        state.check_audit()?;
        let manifest = state.attest(&request, &contents, bearer.who()).await?;
        state.note(deed);
        drop(state);
        self.await_audit().await?;
        Ok(Response::new(v1::Attested { manifest }))
    }

    async fn share(&self, request: Request<v1::ShareRequest>) -> Answer<v1::Shared> {
        let (bearer, request) = open(request)?;
        let name = name(&request.name)?;
        bearer.check_stream(&name)?;
        let mut state = self.state().await;
        state.check_audit()?;
        let shared = state.share(&name, &request, &bearer.holder)?;
        // A download is entered as an export when it begins.
        if !request.is_download {
            let detail = format!("a link until {}", stated(WallTime(shared.expires)));
            let range = Some((request.from, request.to));
            state.note(on(&bearer, Action::Shared, &name, range, detail)?);
            drop(state);
            self.await_audit().await?;
        }
        Ok(Response::new(shared))
    }

    async fn locate_gateway(&self, _: Request<Done>) -> Answer<v1::GatewayAddress> {
        let state = self
            .when(|state| state.knows_load() || state.quietest_gateway().is_ok())
            .await;
        let gateway = state.quietest_gateway().map_err(|_| {
            Status::unavailable(
                "no gateway is running, and a signed export needs one; start `stagger gateway`",
            )
        })?;
        Ok(Response::new(v1::GatewayAddress { url: gateway.url }))
    }

    async fn add_token(&self, request: Request<v1::TokenInfo>) -> Answer<v1::TokenAdded> {
        let ((bearer, request), mut state) = (open(request)?, self.state().await);
        let holder = Holder::try_from(request).map_err(invalid)?;
        let unknown = holder
            .streams
            .iter()
            .filter(|name| holder.role != Role::Camera && state.stream(name).is_err());
        let unknown: Vec<_> = unknown
            .map(|name| format!("there is no stream named \"{name}\" yet"))
            .collect();
        let deed = deed(&bearer, Action::Granted, deeds::token(&holder));
        let token = self
            .audited(deed, async move { state.add_token(holder).await })
            .await?
            .into_inner();
        let (untold, ()) = tokio::join!(self.untold(), self.flush_copies());
        Ok(Response::new(v1::TokenAdded {
            token: token.reveal().into(),
            warnings: [unknown, untold].concat(),
        }))
    }

    async fn list_tokens(&self, _: Request<v1::ListTokensRequest>) -> Answer<v1::Tokens> {
        let mut tokens: Vec<v1::TokenInfo> = self.state().await.tokens().map(Into::into).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(v1::Tokens { tokens }))
    }

    async fn revoke_token(
        &self,
        request: Request<v1::RevokeTokenRequest>,
    ) -> Answer<v1::TokenRevoked> {
        let ((bearer, request), mut state) = (open(request)?, self.when(State::knows_load).await);
        let deed = deed(
            &bearer,
            Action::Revoked,
            format_args!("token \"{}\"", request.name),
        );
        // It must take effect even while the catalog cannot be written.
        let revoking = whole(async move {
            state.revoke_token(&request.name, request.force).await?;
            state.note(deed);
            Ok(())
        });
        revoking.await?;
        let unlogged = self.await_audit().await.err();
        let (mut warnings, unstored) = tokio::join!(self.untold(), self.store_tombstones());
        warnings.extend(unstored);
        warnings.extend(unlogged.map(|status| status.message().to_owned()));
        Ok(Response::new(v1::TokenRevoked { warnings }))
    }

    async fn read_audit(&self, request: Request<v1::ReadAuditRequest>) -> Answer<v1::AuditPage> {
        let mut state = self.state().await;
        whole(async move { state.read_audit(request.into_inner()).await }).await
    }

    async fn diagnose(&self, request: Request<v1::DiagnoseRequest>) -> Answer<v1::Diagnosis> {
        Ok(Response::new(
            self.examine_all(Bearer::of(&request)?.token).await,
        ))
    }

    async fn confirm_clock(&self, request: Request<v1::ConfirmClockRequest>) -> Answer<Done> {
        let (bearer, request) = open(request)?;
        let mut state = self.state().await;
        let done = whole(async move {
            state.check_audit()?;
            let before = state.confirm_clock(WallTime(request.time)).await?;
            let detail = format!(
                "confirmed the clock, where the retention clock showed {}",
                stated(before)
            );
            state.note(deed(&bearer, Action::Changed, detail));
            Ok(Done {})
        })
        .await?;
        self.await_audit_of_change().await.map(|()| done)
    }

    async fn preview_import(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> Answer<v1::Plan> {
        let (bearer, request) = open(request)?;
        let Some(Named::Clip(clip)) = request.stream.clone() else {
            return Err(invalid("name the clip"));
        };
        bearer.check_stream(&name(&clip)?)?;
        self.when(State::knows_disks)
            .await
            .preview_import(&clip, request, &bearer)
            .map(Response::new)
    }

    async fn read_catalog(
        &self,
        request: Request<v1::ReadCatalogRequest>,
    ) -> Answer<v1::CatalogEntries> {
        let (bearer, request) = open(request)?;
        let mut state = self.state().await;
        state.note(deed(&bearer, Action::Exported, "the catalog"));
        whole(async move {
            state.write_audit().await?;
            state.read_catalog(request).await
        })
        .await
    }

    async fn rebuild_catalog(
        &self,
        request: Request<v1::RebuildCatalogRequest>,
    ) -> Answer<v1::Rebuilt> {
        let (bearer, request) = open(request)?;
        let deed = deed(&bearer, Action::Changed, "rebuilt the catalog");
        let service = self.clone();
        self.audited(
            deed,
            async move { service.rebuild(bearer.token, request).await },
        )
        .await
    }

    async fn forget_takes(&self, request: Request<v1::ForgetTakesRequest>) -> Answer<Done> {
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
    ) -> Answer<v1::ArchiveOrders> {
        let ((bearer, report), mut state) = (open(request)?, self.for_heartbeat().await);
        whole(async move {
            let node = report.node.clone();
            let orders = state.report_archive(report, bearer.holder.id).await?;
            state.note_node_token(node.as_ref(), &bearer.token);
            Ok(orders)
        })
        .await
    }

    async fn register_archived(
        &self,
        request: Request<v1::RegisterArchivedRequest>,
    ) -> Answer<Done> {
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
    ) -> Answer<v1::AnalyticsOrders> {
        let ((bearer, report), mut state) = (open(request)?, self.for_heartbeat().await);
        whole(async move { state.report_analytics(report, bearer.holder.id).await }).await
    }

    async fn note_analytics(&self, request: Request<v1::AnalyticsNote>) -> Answer<Done> {
        let ((bearer, note), mut state) = (open(request)?, self.state().await);
        let action = if note.is_change {
            Action::Changed
        } else {
            Action::Viewed
        };
        let deed = Deed {
            stream: name(&note.stream).ok(),
            ..deed(&bearer, action, note.detail)
        };
        if !note.is_change {
            state.note(deed);
            return Ok(Response::new(Done {}));
        }
        state.check_audit()?;
        state.note(deed);
        drop(state);
        self.await_audit().await.map(|()| Response::new(Done {}))
    }

    async fn locate_analytics(&self, _: Request<Done>) -> Answer<v1::AnalyticsAddress> {
        let state = self
            .when(|state| state.knows_load() || state.analytics_url().is_ok())
            .await;
        Ok(Response::new(v1::AnalyticsAddress {
            url: state.analytics_url()?,
        }))
    }

    async fn describe(&self, request: Request<v1::StreamRequest>) -> Answer<v1::StreamStatus> {
        let name = name(&request.get_ref().name)?;
        Bearer::of(&request)?.check_stream(&name)?;
        let state = self.when(State::knows_disks).await;
        Ok(Response::new(state.describe_in_full(state.stream(&name)?)))
    }

    async fn follow(&self, request: Request<v1::FollowRequest>) -> Answer<v1::StreamStatus> {
        let (bearer, request) = open(request)?;
        let state = self.when(State::knows_disks).await;
        let stream = state.follow(StreamId(request.stream), &name(&request.name)?)?;
        bearer.check_stream(&stream.name)?;
        Ok(Response::new(state.describe(stream)))
    }

    async fn locate(&self, request: Request<v1::StreamRequest>) -> Answer<v1::Located> {
        let name = name(&request.get_ref().name)?;
        let bearer = Bearer::of(&request)?;
        bearer.check_stream(&name)?;
        let stream = self.when(State::knows_disks).await.stream(&name)?.id;
        locate(&self.state, stream, v1::Access::List, bearer.holder.id)
            .await
            .map(Response::new)
    }

    async fn note_live(&self, request: Request<v1::StreamRequest>) -> Answer<Done> {
        let (name, mut state) = (name(&request.get_ref().name)?, self.state().await);
        let bearer = Bearer::of(&request)?;
        let action = if bearer.token.acts_for_analytics() {
            Action::Analysed
        } else {
            Action::Viewed
        };
        let deed = on(&bearer, action, &name, None, "live")?;
        state.stream(&name)?;
        state.note(deed);
        Ok(Response::new(Done {}))
    }

    async fn start_recording(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> Answer<v1::Grant> {
        let (bearer, request) = open(request)?;
        let (action, stream) = match request
            .stream
            .as_ref()
            .ok_or_else(|| invalid("name the stream"))?
        {
            Named::Feed(text) => (Some(Action::Recorded), name(text)?),
            Named::Clip(text) => (Some(Action::Imported), name(text)?),
            &Named::Camera(id)
            | &Named::Level(v1::start_recording_request::Level { stream: id, .. }) => {
                (None, self.state().await.name_of(id)?)
            }
        };
        bearer.check_stream(&stream)?;
        let settings = request.settings.clone().unwrap_or_default();
        let detail = deeds::settings(
            &Some(v1::StreamSettings {
                bytes_per_second: None,
                redundancy: None,
                ..settings
            }),
            &[],
        );
        // With settings that can delete footage, it is a change.
        let action = action.map(|action| {
            if action == Action::Recorded && !detail.is_empty() {
                Action::Changed
            } else {
                action
            }
        });
        let deed = action
            .map(|action| on(&bearer, action, &stream, None, detail))
            .transpose()?;
        // A camera was admitted before, and every moment that it waits is a gap.
        let is_new_load = matches!(request.stream, Some(Named::Feed(_)));
        let ready = if is_new_load {
            State::knows_load
        } else {
            State::knows_disks
        };
        let is_import = matches!(request.stream, Some(Named::Clip(_)));
        let granted = self
            .admitted(request.wait, ready, |mut state, entry| {
                let (request, bearer, deed) = (request.clone(), bearer.clone(), deed.clone());
                async move {
                    if is_import {
                        state.check_audit()?;
                    }
                    let grant = state.start_recording(request, &bearer, entry).await?;
                    if let Some(deed) = deed {
                        state.note(deed);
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

    async fn register_take(&self, request: Request<v1::RegisterTakeRequest>) -> Answer<Done> {
        let ((bearer, request), mut state) = (open(request)?, self.state().await);
        whole(async move {
            state.readopt_recorder(&request.ticket).await?;
            state.check_not_blank()?;
            state
                .register_take(request, &bearer)
                .await
                .map(|()| Done {})
        })
        .await
    }

    async fn start_playback(
        &self,
        request: Request<v1::StartPlaybackRequest>,
    ) -> Answer<v1::Grant> {
        let (bearer, request) = open(request)?;
        let ready = if request.speed == 0.0 {
            State::knows_disks
        } else {
            State::knows_load
        };
        let stream = self.state().await.name_of(request.stream)?;
        let deed = deeds::playback(&bearer, &stream, &request)?;
        let holder = bearer.holder.id;
        // Only a node can act for another, so no viewer can keep out of the log this way.
        let is_sample = request.purpose() == v1::Purpose::Sample && bearer.token.acts_for_another();
        let is_export = deed.action == Action::Exported && !is_sample;
        let start = |mut state: OwnedMutexGuard<State>, entry| {
            let request = request.clone();
            let deed = deed.clone();
            async move {
                if is_export {
                    state.check_audit()?;
                }
                let grant = state.start_playback(request, holder, entry)?;
                if !is_sample {
                    state.note(deed);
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

    async fn renew(&self, request: Request<v1::RenewRequest>) -> Answer<v1::RenewReply> {
        let ((bearer, request), mut state) = (open(request)?, self.for_heartbeat().await);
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
        state.check_not_blank()?;
        let changes = request
            .leases
            .into_iter()
            .map(|lease| state.renew(lease, &bearer));
        let changes = changes
            .filter_map(Result::transpose)
            .collect::<Result<_, _>>()?;
        Ok(Response::new(v1::RenewReply { changes }))
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Answer<Done> {
        let ((bearer, request), mut state) = (open(request)?, self.state().await);
        whole(async move { state.release(request, &bearer).await.map(|()| Done {}) }).await
    }

    async fn join(&self, request: Request<v1::Node>) -> Answer<v1::Trust> {
        let mut state = self.state().await;
        state.check_cluster(request.get_ref())?;
        Ok(Response::new(state.trust().into()))
    }

    async fn report_disks(&self, request: Request<v1::DiskReport>) -> Answer<v1::DiskOrders> {
        let (bearer, report) = open(request)?;
        let service = self.clone();
        whole(async move {
            service.learn_tombstones(&report, &bearer.token).await;
            let mut state = service.for_heartbeat().await;
            state.erase_leftovers(&report.uses).await?;
            let node = report.node.clone();
            let orders = state.report_disks(report, bearer.holder.id).await?;
            state.note_node_token(node.as_ref(), &bearer.token);
            Ok(orders)
        })
        .await
    }

    async fn await_cameras(&self, request: Request<v1::GatewayReport>) -> Answer<v1::CameraOrders> {
        let (bearer, report) = open(request)?;
        let (id, version) = (
            NodeId(report.node.as_ref().map_or(0, |node| node.id)),
            report.version,
        );
        let mut state = self.for_heartbeat().await;
        let mut versions =
            whole(async move { state.report_gateway(report, bearer.holder.id).await })
                .await?
                .into_inner();
        let changed = async {
            versions
                .wait_for(|&current| current != version)
                .await
                .is_ok()
        };
        drop(tokio::time::timeout(HEARTBEAT, changed).await);
        Ok(Response::new(
            self.for_heartbeat().await.camera_orders(id, version),
        ))
    }

    async fn report_repair(&self, request: Request<v1::RepairReport>) -> Answer<v1::RepairOrders> {
        let mut state = self.for_heartbeat_when(State::knows_disks).await;
        Ok(Response::new(state.report_repair(request.into_inner())))
    }

    async fn start_repair(&self, request: Request<v1::StartRepairRequest>) -> Answer<v1::Located> {
        let stream = StreamId(request.get_ref().stream);
        let _turn = self.queues.surveys.lock().await;
        drop(self.when(State::knows_disks).await);
        locate(
            &self.state,
            stream,
            v1::Access::Repair,
            Bearer::of(&request)?.holder.id,
        )
        .await
        .map(Response::new)
    }
}
