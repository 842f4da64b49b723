//! The `Scheduler` gRPC service.

use std::sync::Arc;
use std::time::Duration;

use stagger_model::units::show_size;
use stagger_model::{BytesPerSecond, HoldId, NodeId, StreamId, StreamName};
use stagger_proto::auth::Token;
use stagger_proto::invalid;
use stagger_proto::link::{Links, cause};
use stagger_proto::node::HEARTBEAT;
use stagger_proto::v1::change_disks_request::Change;
use stagger_proto::v1::scheduler_server::Scheduler;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::v1::{self, Done};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Code, Request, Response, Status};

use crate::catalog::records::Source;
use crate::state::{Entry, Settings, State};
use crate::survey::survey;

/// How often a request in the queue tries for its place.
const RETRY: Duration = Duration::from_millis(200);

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service {
    pub(crate) state: Arc<Mutex<State>>,
}

impl Service {
    /// The state, once a scheduler that has just started has learnt enough.
    async fn when(&self, ready: impl Fn(&State) -> bool) -> OwnedMutexGuard<State> {
        loop {
            let state = self.state.clone().lock_owned().await;
            if ready(&state) {
                return state;
            }
            drop(state);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn state(&self) -> OwnedMutexGuard<State> {
        self.when(|_| true).await
    }

    /// Makes a change that needs admission, and if it may `wait`, tries until there is a place.
    async fn admitted<T: Send + 'static, F: Future<Output = Result<T, Status>> + Send + 'static>(
        &self,
        wait: bool,
        ready: fn(&State) -> bool,
        change: impl Fn(OwnedMutexGuard<State>, Entry) -> F,
    ) -> Answer<T> {
        let entry = self.state().await.entry(wait);
        loop {
            match whole(change(self.when(ready).await, entry)).await {
                Err(refusal)
                    if refusal.code() == Code::ResourceExhausted
                        && self.state().await.is_waiting(entry) => {}
                outcome => return outcome,
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Has a gateway try a camera, with the token of whoever asked.
    async fn probe(
        &self,
        token: Token,
        url: String,
        measure: bool,
    ) -> Result<(Source, v1::ProbeReply), Status> {
        let ready = |state: &State| state.knows_load() || state.quietest_gateway().is_ok();
        let gateway = self.when(ready).await.quietest_gateway()?;
        let request = v1::ProbeRequest { url: url.clone(), measure };
        let reply = Links::new(token).gateway(&gateway.url)?.probe(request).await;
        let reply = reply.map_err(|status| from_node(&gateway.url, status))?;
        let reply = reply.into_inner();
        Ok((Source::Camera { url, shown_url: reply.url.clone(), gateway: gateway.id }, reply))
    }

    /// Has the device manager at `url` open a disk, which may take the place of an `old` one.
    async fn change_bank(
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
        let reply = Links::new(token).device_manager(&url)?.change_bank(request).await;
        let step = reply.map_err(|status| from_node(&url, status))?.into_inner().step;
        Ok(v1::Plan { steps: vec![format!("{step}, at {url}.")], warnings })
    }

    async fn add_disk(
        self,
        token: Token,
        url: String,
        request: v1::OpenDiskRequest,
        old: Option<u64>,
    ) -> Result<v1::Plan, Status> {
        let preview = request.preview;
        let opened = Links::new(token).device_manager(&url)?.open_disk(request).await;
        let new = opened.map_err(|status| from_node(&url, status))?.into_inner();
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

/// Finishes a change even if its caller hangs up, so that memory never lags the catalog.
async fn whole<T: Send + 'static>(
    change: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Answer<T> {
    let done = tokio::spawn(change).await.map_err(|error| Status::internal(error.to_string()))?;
    done.map(Response::new)
}

fn name(text: &str) -> Result<StreamName, Status> {
    StreamName::or_layer(text).map_err(invalid)
}

#[tonic::async_trait]
impl Scheduler for Service {
    async fn status(&self, _: Request<v1::StatusRequest>) -> Answer<v1::ClusterStatus> {
        Ok(Response::new(self.when(State::knows_disks).await.status()))
    }

    async fn add_camera(
        &self,
        request: Request<v1::AddCameraRequest>,
    ) -> Answer<v1::StreamChanged> {
        let (token, request) = (Token::of(&request)?, request.into_inner());
        let (name, mut settings) = (name(&request.name)?, Settings::try_from(request.settings)?);
        // A name that is taken need not wait for the camera to be told so.
        self.when(State::knows_disks).await.feed(&name, settings)?;
        let (source, camera) = self.probe(token, request.url, settings.rate.is_none()).await?;
        settings.rate.get_or_insert(BytesPerSecond(camera.bytes_per_second));
        self.admitted(request.wait, State::knows_load, |mut state, entry| {
            let (name, source, camera) = (name.clone(), source.clone(), camera.clone());
            async move {
                let stream = state.add_camera(&name, settings, source, entry).await?;
                Ok(v1::StreamChanged { stream: Some(stream), camera: Some(camera) })
            }
        })
        .await
    }

    async fn change_stream(
        &self,
        request: Request<v1::ChangeStreamRequest>,
    ) -> Answer<v1::StreamChanged> {
        let (token, request) = (Token::of(&request)?, request.into_inner());
        let new_name = request.new_name.as_deref().map(name).transpose()?;
        let (name, settings) = (name(&request.name)?, Settings::try_from(request.settings)?);
        let (mut source, mut camera) = (None, None);
        if let Some(url) = request.url {
            self.state().await.gateway_of(&name)?;
            (source, camera) = Some(self.probe(token, url, false).await?).unzip();
        }
        let mut state = self.when(State::knows_load).await;
        whole(async move {
            let stream = state.change_stream(&name, new_name, source, settings).await?;
            Ok(v1::StreamChanged { stream: Some(stream), camera })
        })
        .await
    }

    async fn remove_camera(&self, request: Request<v1::StreamRequest>) -> Answer<Done> {
        let (name, mut state) = (name(&request.get_ref().name)?, self.state().await);
        let stopping = name.clone();
        let done = whole(async move { state.remove_camera(&name).await.map(|()| Done {}) }).await?;
        // So that the name is free for another source as soon as this returns.
        drop(
            tokio::time::timeout(HEARTBEAT * 10, self.when(|state| !state.is_recording(&stopping)))
                .await,
        );
        Ok(done)
    }

    async fn remove_stream(&self, request: Request<v1::StreamRequest>) -> Answer<Done> {
        let (name, mut state) = (name(&request.get_ref().name)?, self.state().await);
        whole(async move { state.remove_stream(&name).await.map(|()| Done {}) }).await
    }

    async fn change_disks(&self, request: Request<v1::ChangeDisksRequest>) -> Answer<v1::Plan> {
        let (token, service) = (Token::of(&request)?, self.clone());
        let v1::ChangeDisksRequest { change, preview } = request.into_inner();
        // A plan is better for knowing what the nodes have found, but one that cannot look must not stop it.
        drop(tokio::time::timeout(HEARTBEAT * 3, self.when(State::is_surveyed)).await);
        let mut state = self.when(State::knows_load).await;
        whole(async move {
            let remove = matches!(change, Some(Change::RemoveBank(_)));
            let (url, spec, old) = match change.ok_or_else(|| invalid("say what to change"))? {
                Change::AddBank(bank) | Change::RemoveBank(bank) => {
                    let url = state.device_manager(&bank.node_url)?;
                    drop(state);
                    return service
                        .change_bank(
                            token,
                            url,
                            v1::ChangeBankRequest { spec: bank.spec, remove, preview },
                        )
                        .await;
                }
                Change::Drain(disks) => return state.drain(&disks, preview).await,
                Change::Restore(disks) => return state.restore(&disks, preview).await,
                Change::Forget(disks) => return state.forget(&disks, preview).await,
                Change::Scrub(disks) => return state.scrub(&disks, preview),
                Change::Rebalance(_) => return state.rebalance(preview).await,
                Change::Add(add) => (state.device_manager(&add.node_url)?, add.spec, None),
                Change::Replace(old) => {
                    (state.device_manager_of(old.disk)?, old.spec, Some(old.disk))
                }
            };
            drop(state);
            service.add_disk(token, url, v1::OpenDiskRequest { spec, preview }, old).await
        })
        .await
    }

    async fn add_hold(&self, request: Request<v1::AddHoldRequest>) -> Answer<v1::HoldAdded> {
        let (name, mut state) =
            (name(&request.get_ref().name)?, self.when(State::knows_disks).await);
        let hold = whole(async move { state.add_hold(&name, request.into_inner()).await })
            .await?
            .into_inner();
        let told = self.when(|state| state.untold_disks().next().is_none());
        let Ok(state) = tokio::time::timeout(HEARTBEAT * 20, told).await else {
            let untold: Vec<_> =
                self.state().await.untold_disks().map(|disk| disk.to_string()).collect();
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
        whole(async move { state.remove_hold(id).await.map(|()| Done {}) }).await
    }

    async fn attest(&self, request: Request<v1::AttestRequest>) -> Answer<v1::Attested> {
        let name = name(&request.get_ref().name)?;
        Ok(Response::new(v1::Attested {
            manifest: self.state().await.attest(&name, request.into_inner())?,
        }))
    }

    async fn share(&self, request: Request<v1::ShareRequest>) -> Answer<v1::Shared> {
        let name = name(&request.get_ref().name)?;
        self.state().await.share(&name, request.get_ref()).map(Response::new)
    }

    async fn read_catalog(
        &self,
        request: Request<v1::ReadCatalogRequest>,
    ) -> Answer<v1::CatalogEntries> {
        self.state().await.read_catalog(request.get_ref().part).await.map(Response::new)
    }

    async fn rebuild_catalog(
        &self,
        request: Request<v1::RebuildCatalogRequest>,
    ) -> Answer<v1::Plan> {
        let (links, force, service) =
            (Links::new(Token::of(&request)?), request.get_ref().force, self.clone());
        whole(async move {
            let mut plan = v1::Plan::default();
            service.when(State::knows_load).await.adopt(force, &mut plan).await?;
            drop(tokio::time::timeout(HEARTBEAT * 30, service.when(State::has_settled)).await);
            let (disks, archive) = service.state().await.witnesses();
            let found = survey(&links, disks, archive).await;
            service.state().await.rebuild(found, force, &mut plan).await.map(|()| plan)
        })
        .await
    }

    async fn forget_takes(&self, request: Request<v1::ForgetTakesRequest>) -> Answer<Done> {
        self.state().await.forget_takes(request.into_inner()).await.map(|()| Response::new(Done {}))
    }

    async fn report_archive(
        &self,
        request: Request<v1::ArchiveReport>,
    ) -> Answer<v1::ArchiveOrders> {
        let mut state = self.state().await;
        whole(async move { state.report_archive(request.into_inner()).await }).await
    }

    async fn register_archived(
        &self,
        request: Request<v1::RegisterArchivedRequest>,
    ) -> Answer<Done> {
        let mut state = self.state().await;
        whole(async move { state.register_archived(request.into_inner()).await.map(|()| Done {}) })
            .await
    }

    async fn locate(&self, request: Request<v1::StreamRequest>) -> Answer<v1::Located> {
        let name = name(&request.get_ref().name)?;
        self.when(State::knows_disks).await.locate(&name).await.map(Response::new)
    }

    async fn start_recording(
        &self,
        request: Request<v1::StartRecordingRequest>,
    ) -> Answer<v1::Grant> {
        let request = request.into_inner();
        // A camera was admitted before, and every moment that it waits is a gap.
        let is_new_load = matches!(request.stream, Some(Named::Feed(_)));
        let ready = if is_new_load { State::knows_load } else { State::knows_disks };
        self.admitted(request.wait, ready, |mut state, entry| {
            let request = request.clone();
            async move { state.start_recording(request, entry).await }
        })
        .await
    }

    async fn register_take(&self, request: Request<v1::RegisterTakeRequest>) -> Answer<Done> {
        let mut state = self.state().await;
        whole(async move { state.register_take(request.into_inner()).await.map(|()| Done {}) })
            .await
    }

    async fn start_playback(
        &self,
        request: Request<v1::StartPlaybackRequest>,
    ) -> Answer<v1::Grant> {
        let request = request.into_inner();
        let ready = if request.speed == 0.0 { State::knows_disks } else { State::knows_load };
        let start = |mut state: OwnedMutexGuard<State>, entry| {
            std::future::ready(state.start_playback(request.clone(), entry))
        };
        self.admitted(request.wait, ready, start).await
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> Answer<v1::RenewReply> {
        let mut state = self.state().await;
        let changes = request.into_inner().leases.into_iter().map(|lease| state.renew(lease));
        let changes = changes.filter_map(Result::transpose).collect::<Result<_, _>>()?;
        Ok(Response::new(v1::RenewReply { changes }))
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Answer<Done> {
        let mut state = self.state().await;
        whole(async move { state.release(request.into_inner()).await.map(|()| Done {}) }).await
    }

    async fn join(&self, request: Request<v1::Node>) -> Answer<v1::Trust> {
        let mut state = self.state().await;
        state.check_cluster(request.get_ref())?;
        Ok(Response::new(state.trust().into()))
    }

    async fn report_disks(&self, request: Request<v1::DiskReport>) -> Answer<v1::DiskOrders> {
        let mut state = self.state().await;
        whole(async move { state.report_disks(request.into_inner()).await }).await
    }

    async fn await_cameras(&self, request: Request<v1::GatewayReport>) -> Answer<v1::CameraOrders> {
        let report = request.into_inner();
        let (id, version) =
            (NodeId(report.node.as_ref().map_or(0, |node| node.id)), report.version);
        let mut state = self.state().await;
        let mut versions =
            whole(async move { state.report_gateway(report).await }).await?.into_inner();
        let changed = async { versions.wait_for(|&current| current != version).await.is_ok() };
        drop(tokio::time::timeout(HEARTBEAT, changed).await);
        Ok(Response::new(self.state().await.camera_orders(id, version)))
    }

    async fn report_repair(&self, request: Request<v1::RepairReport>) -> Answer<v1::RepairOrders> {
        Ok(Response::new(self.when(State::knows_disks).await.report_repair(request.into_inner())))
    }

    async fn start_repair(&self, request: Request<v1::StartRepairRequest>) -> Answer<v1::Located> {
        let stream = StreamId(request.get_ref().stream);
        self.when(State::knows_disks).await.start_repair(stream).await.map(Response::new)
    }
}
