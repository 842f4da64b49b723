//! The `Analytics` gRPC service. The node's authorization layer has checked each caller's role, and
//! this checks its streams.

mod caller;
mod report;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use stagger_model::StreamId;
use stagger_node::keyring::Principal;
use stagger_presentation_client::Client;
use stagger_proto::v1::analytics_server::Analytics;
use stagger_proto::{to_json, v1};
use stagger_rpc::{call, invalid};
use stagger_tracking::scene::Scene;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use self::caller::{audit, find_camera, find_cameras};
use crate::error::Error;
use crate::session::Session;
use crate::store::Camera;
use crate::{Shared, lock, motion, stored};

/// The most cameras whose stored footage is analysed at once. Each needs an ffmpeg.
const MAX_DECODERS: usize = 32;

type Reply<T> = Result<Response<T>, Status>;
/// The replies of an `Analyze` call: its progress, and last its totals or its error.
type Progress = ReceiverStream<Result<v1::Analysed, Status>>;

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Invalid(_) => Self::invalid_argument(message),
            Error::Undecodable(_) => Self::failed_precondition(message),
            Error::OpenFiles(_) => Self::resource_exhausted(message),
            Error::Unavailable(_) => Self::unavailable(message),
            Error::QueryTimeout => Self::deadline_exceeded(message),
            Error::Internal(_) => Self::internal(message),
            Error::Remote(error) => error.into(),
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Remote(status.into())
    }
}

/// The cameras whose stored footage is being analysed.
#[derive(Clone, Default)]
struct BusyCameras(Arc<Mutex<HashMap<StreamId, Weak<()>>>>);

impl BusyCameras {
    /// Marks cameras as busy until the result is dropped. Fails if any is busy already, or if there
    /// would be too many.
    fn claim(&self, ids: &[StreamId]) -> Result<Arc<()>, Status> {
        let mut busy = lock(&self.0);
        busy.retain(|_, claim| claim.strong_count() > 0);
        if ids.iter().any(|id| busy.contains_key(id)) {
            return Err(Status::aborted(
                "it is being analysed already; wait for that to end",
            ));
        }
        if busy.len() + ids.len() > MAX_DECODERS {
            return Err(Status::resource_exhausted(format!(
                "too many decoders: {MAX_DECODERS} cameras are analysed at once; wait for the \
                 others"
            )));
        }
        let claim = Arc::new(());
        for &id in ids {
            busy.insert(id, Arc::downgrade(&claim));
        }
        Ok(claim)
    }
}

/// The `Analytics` service of one node.
pub struct Service {
    shared: Arc<Shared>,
    live: Arc<Session>,
    busy: BusyCameras,
}

impl Service {
    pub(crate) fn new(shared: Arc<Shared>, live: Arc<Session>) -> Self {
        Self {
            shared,
            live,
            busy: BusyCameras::default(),
        }
    }

    /// Runs a call's `handler` on the analytics' own threads.
    async fn handle<Q: Send + 'static, T: Send + 'static, F>(
        &self,
        request: Request<Q>,
        handler: impl FnOnce(Arc<Shared>, Principal, Q) -> F,
    ) -> Reply<T>
    where
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        let principal = Principal::from_request(&request)?;
        let work = handler(self.shared.clone(), principal, request.into_inner());
        self.shared.run_in_background(work).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Analytics for Service {
    type AnalyzeStream = Progress;

    async fn report(&self, request: Request<Streaming<v1::Observation>>) -> Reply<v1::Analysed> {
        self.handle(request, |_, principal, observations| {
            report::report(self.live.clone(), principal, observations)
        })
        .await
    }

    async fn search(&self, request: Request<v1::SearchRequest>) -> Reply<v1::SearchReply> {
        self.handle(request, search).await
    }

    async fn sql(&self, request: Request<v1::SqlRequest>) -> Reply<v1::SqlReply> {
        self.handle(request, sql).await
    }

    async fn analyze(&self, request: Request<v1::AnalyzeRequest>) -> Reply<Progress> {
        self.handle(request, |shared, principal, request| {
            start_analysis(shared, self.busy.clone(), principal, request)
        })
        .await
    }

    async fn get_scene(&self, request: Request<v1::SceneRequest>) -> Reply<v1::Scene> {
        self.handle(request, get_scene).await
    }

    async fn set_scene(&self, request: Request<v1::Scene>) -> Reply<v1::Scene> {
        self.handle(request, set_scene).await
    }
}

async fn search(
    shared: Arc<Shared>,
    principal: Principal,
    request: v1::SearchRequest,
) -> Result<v1::SearchReply, Status> {
    let cameras = find_cameras(&shared, &principal, &request.streams).await?;
    let stream = match &request.streams[..] {
        [only] => only.as_str(),
        _ => "",
    };
    audit(
        &shared,
        &principal,
        stream,
        false,
        "tracks and events".into(),
    )
    .await?;
    Ok(shared.store.search(cameras, request).await?)
}

async fn sql(
    shared: Arc<Shared>,
    principal: Principal,
    request: v1::SqlRequest,
) -> Result<v1::SqlReply, Status> {
    audit(
        &shared,
        &principal,
        "",
        false,
        "tracks and events, by SQL".into(),
    )
    .await?;
    let cameras = find_cameras(&shared, &principal, &[]).await?;
    let sees_all = principal.token_info.streams.is_empty();
    Ok(shared.store.select(cameras, sees_all, request.sql).await?)
}

/// Starts an analysis of stored footage, which runs until it ends or its caller leaves.
async fn start_analysis(
    shared: Arc<Shared>,
    busy: BusyCameras,
    principal: Principal,
    request: v1::AnalyzeRequest,
) -> Result<Progress, Status> {
    if !(1..=MAX_DECODERS).contains(&request.streams.len()) {
        return Err(invalid(format!("name from 1 to {MAX_DECODERS} streams")));
    }
    let mut ids = Vec::new();
    let mut cameras = Vec::new();
    for name in &request.streams {
        let (camera, stream) = find_camera(&shared, &principal, name).await?;
        if !ids.contains(&camera.id) {
            ids.push(camera.id);
            cameras.push((camera, stream));
        }
    }
    let claim = busy.claim(&ids)?;
    for (camera, _) in &cameras {
        let detail = "its tracks and events, by analysing it".into();
        audit(&shared, &principal, camera.name.as_str(), true, detail).await?;
    }

    let client =
        Client::with_scheduler(shared.scheduler.with_token(principal.token), String::new())
            .with_purpose(v1::Purpose::Analysis);
    let (progress, replies) = mpsc::channel(1);
    tokio::spawn(async move {
        // A caller that is slow to read misses some reports of progress.
        let on_progress = |totals| {
            let _ = progress.try_send(Ok(totals));
        };
        let ended = tokio::select! {
            ended = stored::analyse(shared, client, cameras, request, on_progress) => ended,
            () = progress.closed() => return,
        };
        drop(claim);
        let _ = progress.send(ended.map_err(Status::from)).await;
    });
    Ok(ReceiverStream::new(replies))
}

async fn get_scene(
    shared: Arc<Shared>,
    principal: Principal,
    request: v1::SceneRequest,
) -> Result<v1::Scene, Status> {
    let (camera, _) = find_camera(&shared, &principal, &request.stream).await?;
    Ok(scene_reply(&camera))
}

async fn set_scene(
    shared: Arc<Shared>,
    principal: Principal,
    request: v1::Scene,
) -> Result<v1::Scene, Status> {
    let (camera, _) = find_camera(&shared, &principal, &request.stream).await?;
    let scene: Scene = serde_json::from_str(&request.json)
        .map_err(|error| invalid(format!("the scene's JSON is wrong: {error}")))?;
    scene.check().map_err(invalid)?;
    for exit in &scene.exit {
        principal.check_stream(&exit.camera)?;
    }
    if !principal.token_info.streams.is_empty() && scene.area != camera.scene.area {
        return Err(Status::permission_denied(
            "an area joins a camera to others; change it with a token that is not limited to \
             streams",
        ));
    }
    check_prerequisites(&shared, &scene).await?;

    let detail = match scene.keep.and_then(|keep| keep.quiet) {
        Some(age) => format!("its scene, keeping quiet footage {}", String::from(age)),
        None => "its scene".into(),
    };
    audit(&shared, &principal, camera.name.as_str(), true, detail).await?;

    let camera = Camera {
        scene: scene.into(),
        ..camera
    };
    shared.store.set_scene(camera.clone()).await?;
    lock(&shared.quiet).remove(&camera.id);
    shared.cameras_changed.notify_one();
    shared.sweep_needed.notify_one();
    Ok(scene_reply(&camera))
}

/// Checks that the site has what a scene needs: a webhook, an archive, or ffmpeg.
async fn check_prerequisites(shared: &Shared, scene: &Scene) -> Result<(), Status> {
    if scene.rule.iter().any(|rule| rule.webhook) && !shared.actions.has_webhook() {
        return Err(Status::failed_precondition(
            "a rule calls a webhook, and there is none; start the analytics' node with --webhook",
        ));
    }
    if scene.rule.iter().any(|rule| rule.archive) {
        let cluster = call!(shared.scheduler, status, v1::StatusRequest::default()).await?;
        if cluster.archive.is_none() {
            return Err(Status::failed_precondition(
                "a rule archives, and there is no archive; start a gateway with --archive",
            ));
        }
    }
    if scene.live && scene.motion {
        motion::check_ffmpeg()?;
    }
    Ok(())
}

fn scene_reply(camera: &Camera) -> v1::Scene {
    v1::Scene {
        stream: camera.name.to_string(),
        json: to_json(&*camera.scene),
    }
}
