//! The `Analytics` gRPC service. The guard has checked each caller's role, and this checks its streams.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use stagger_model::{StreamId, StreamName};
use stagger_node::keyring::Bearer;
use stagger_presentation_client::Client;
use stagger_proto::v1::analytics_server::Analytics;
use stagger_proto::{to_json, v1};
use stagger_rpc::token::Behalf;
use stagger_rpc::{ask, invalid};
use stagger_tracking::scene::Scene;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::session::Session;
use crate::store::Camera;
use crate::{Shared, lock, outside, pictures, stored};

/// Stored cameras that are analysed at once. Each has an ffmpeg.
const MOST_DECODERS: usize = 32;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service {
    shared: Arc<Shared>,
    live: Arc<Session>,
    busy: Busy,
}

/// The cameras whose stored footage is being analysed. Each is there for as long as its analysis is.
type Busy = Arc<Mutex<HashMap<StreamId, Weak<()>>>>;

fn claim(busy: &Busy, ids: impl Iterator<Item = StreamId> + Clone) -> Result<Arc<()>, Status> {
    let (mut busy, claim) = (lock(busy), Arc::new(()));
    busy.retain(|_, claim| claim.strong_count() > 0);
    if ids.clone().any(|id| busy.contains_key(&id)) {
        return Err(Status::aborted(
            "it is being analysed already; wait for that to end",
        ));
    }
    if busy.len() + ids.clone().count() > MOST_DECODERS {
        return Err(Status::resource_exhausted(format!(
            "too many decoders: {MOST_DECODERS} cameras are analysed at once; wait for the others"
        )));
    }
    busy.extend(ids.map(|id| (id, Arc::downgrade(&claim))));
    Ok(claim)
}

impl Service {
    pub(crate) fn new(shared: Arc<Shared>, live: Arc<Session>) -> Self {
        Self {
            shared,
            live,
            busy: Busy::default(),
        }
    }

    async fn answer<Q: Send + 'static, T: Send + 'static, F>(
        &self,
        request: Request<Q>,
        work: impl FnOnce(Arc<Shared>, Bearer, Q) -> F,
    ) -> Answer<T>
    where
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        self.shared
            .aside(work(
                self.shared.clone(),
                Bearer::of(&request)?,
                request.into_inner(),
            ))
            .await
            .map(Response::new)
    }
}

impl Shared {
    /// The stream that has this name now, if the token reaches it.
    pub(crate) async fn camera(
        &self,
        bearer: &Bearer,
        name: &str,
    ) -> Result<(Camera, v1::StreamStatus), Status> {
        let name: StreamName = name.parse().map_err(invalid)?;
        bearer.check_stream(&name)?;
        let stream = ask!(
            self.scheduler,
            describe,
            v1::StreamRequest {
                name: name.to_string()
            }
        )
        .await?;
        Ok((
            self.store
                .camera(StreamId(stream.id), name, bearer.cluster()?)
                .await?,
            stream,
        ))
    }

    /// Those that are named, or else all that the token reaches.
    async fn cameras(&self, bearer: &Bearer, names: &[String]) -> Result<Vec<Camera>, Status> {
        let mut known = self.store.cameras().await?;
        known.retain(|camera| {
            bearer.holder.covers(&camera.name)
                && (names.is_empty() || names.iter().any(|name| name == camera.name.as_str()))
        });
        for name in names {
            if known.iter().all(|camera| camera.name.as_str() != name) {
                known.push(self.camera(bearer, name).await?.0);
            }
        }
        Ok(known)
    }

    async fn audit(
        &self,
        bearer: &Bearer,
        stream: &str,
        is_change: bool,
        detail: String,
    ) -> Result<(), Status> {
        let token = self
            .scheduler
            .links()
            .token()
            .on_behalf(Behalf::Holder(bearer.holder.id), bearer.token.request());
        ask!(
            self.scheduler.with_token(token),
            note_analytics,
            v1::AnalyticsNote {
                stream: stream.into(),
                is_change,
                detail
            }
        )
        .await
        .map(drop)
    }
}

fn shown(camera: &Camera) -> v1::Scene {
    v1::Scene {
        stream: camera.name.to_string(),
        json: to_json(&*camera.scene),
    }
}

#[tonic::async_trait]
impl Analytics for Service {
    type AnalyzeStream = ReceiverStream<Result<v1::Analysed, Status>>;

    async fn report(&self, request: Request<Streaming<v1::Observation>>) -> Answer<v1::Analysed> {
        self.answer(request, |_, bearer, observations| {
            outside::report(self.live.clone(), bearer, observations)
        })
        .await
    }

    async fn search(&self, request: Request<v1::SearchRequest>) -> Answer<v1::SearchReply> {
        let search = |shared: Arc<Shared>, bearer, request: v1::SearchRequest| async move {
            let cameras = shared.cameras(&bearer, &request.streams).await?;
            shared
                .audit(
                    &bearer,
                    if let [only] = &request.streams[..] {
                        only
                    } else {
                        ""
                    },
                    false,
                    "tracks and events".into(),
                )
                .await?;
            shared.store.search(cameras, request).await
        };
        self.answer(request, search).await
    }

    async fn sql(&self, request: Request<v1::SqlRequest>) -> Answer<v1::SqlReply> {
        let select = |shared: Arc<Shared>, bearer: Bearer, request: v1::SqlRequest| async move {
            shared
                .audit(&bearer, "", false, "tracks and events, by SQL".into())
                .await?;
            shared
                .store
                .select(
                    shared.cameras(&bearer, &[]).await?,
                    bearer.holder.streams.is_empty(),
                    request.sql,
                )
                .await
        };
        self.answer(request, select).await
    }

    async fn analyze(&self, request: Request<v1::AnalyzeRequest>) -> Answer<Self::AnalyzeStream> {
        let busy = self.busy.clone();
        let start = |shared: Arc<Shared>, bearer: Bearer, request: v1::AnalyzeRequest| async move {
            let mut cameras = Vec::<(Camera, _)>::new();
            if !(1..=MOST_DECODERS).contains(&request.streams.len()) {
                return Err(invalid(format!("name from 1 to {MOST_DECODERS} streams")));
            }
            for name in &request.streams {
                let found = shared.camera(&bearer, name).await?;
                cameras.extend(
                    cameras
                        .iter()
                        .all(|known| known.0.id != found.0.id)
                        .then_some(found),
                );
            }
            let claim = claim(&busy, cameras.iter().map(|camera| camera.0.id))?;
            for (camera, _) in &cameras {
                shared
                    .audit(
                        &bearer,
                        camera.name.as_str(),
                        true,
                        "its tracks and events, by analysing it".into(),
                    )
                    .await?;
            }
            let (client, (progress, replies)) = (
                Client::through(shared.scheduler.with_token(bearer.token), String::new())
                    .with_purpose(v1::Purpose::Analysis),
                mpsc::channel(1),
            );
            tokio::spawn(async move {
                let ended = tokio::select! {
                    ended = stored::analyse(shared, client, cameras, request, &progress) => ended,
                    () = progress.closed() => return,
                };
                drop(claim);
                drop(progress.send(ended).await);
            });
            Ok(ReceiverStream::new(replies))
        };
        self.answer(request, start).await
    }

    async fn get_scene(&self, request: Request<v1::SceneRequest>) -> Answer<v1::Scene> {
        self.answer(request, |shared, bearer, request| async move {
            Ok(shown(&shared.camera(&bearer, &request.stream).await?.0))
        })
        .await
    }

    async fn set_scene(&self, request: Request<v1::Scene>) -> Answer<v1::Scene> {
        let set = |shared: Arc<Shared>, bearer: Bearer, request: v1::Scene| async move {
            let camera = shared.camera(&bearer, &request.stream).await?.0;
            let scene: Scene = serde_json::from_str(&request.json)
                .map_err(|error| invalid(format!("the scene's JSON is wrong: {error}")))?;
            scene.check().map_err(invalid)?;
            scene
                .exit
                .iter()
                .try_for_each(|exit| bearer.check_stream(&exit.camera))?;
            if !bearer.holder.streams.is_empty() && scene.area != camera.scene.area {
                return Err(Status::permission_denied(
                    "an area joins a camera to others; change it with a token that is not limited to streams",
                ));
            }
            if scene.rule.iter().any(|rule| rule.webhook) && !shared.actions.has_webhook() {
                return Err(Status::failed_precondition(
                    "a rule calls a webhook, and there is none; start the analytics' node with --webhook",
                ));
            }
            if scene.rule.iter().any(|rule| rule.archive)
                && ask!(shared.scheduler, status, v1::StatusRequest {})
                    .await?
                    .archive
                    .is_none()
            {
                return Err(Status::failed_precondition(
                    "a rule archives, and there is no archive; start a gateway with --archive",
                ));
            }
            if scene.live && scene.motion {
                pictures::check_ffmpeg()?;
            }
            let quiet = scene
                .keep
                .and_then(|keep| keep.quiet)
                .map(|age| format!(", keeping quiet footage {}", String::from(age)));
            shared
                .audit(
                    &bearer,
                    camera.name.as_str(),
                    true,
                    format!("its scene{}", quiet.unwrap_or_default()),
                )
                .await?;
            let camera = Camera {
                scene: scene.into(),
                ..camera
            };
            shared.store.set_scene(camera.clone()).await?;
            lock(&shared.quiet).remove(&camera.id);
            shared.changed.notify_one();
            shared.untidy.notify_one();
            Ok(shown(&camera))
        };
        self.answer(request, set).await
    }
}
