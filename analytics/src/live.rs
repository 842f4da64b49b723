//! Analyses cameras as they are recorded.
//!
//! Each camera whose scene is live, or that follows objects, has a task, which restarts itself
//! after a failure. A supervisor starts and stops the tasks as scenes change, and a writer saves
//! what they find.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::StreamId;
use stagger_presentation_client::{PlayOptions, Quality};
use stagger_proto::v1;
use stagger_rpc::{call, now};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::error::Error;
use crate::motion::{self, DetectorOutput};
use crate::session::Session;
use crate::store::Camera;
use crate::{follower, lock};

/// How often the live session is written to the database.
const WRITE_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(3);
/// A camera that has given no frame for this long has its tracks ended.
const CAMERA_TIMEOUT: Duration = Duration::from_secs(70);

/// Runs the supervisor and the writer. Never returns.
pub async fn run(session: Arc<Session>) {
    let shared = &session.shared;
    let write = async {
        loop {
            sleep(WRITE_INTERVAL).await;
            session.with_engine(|engine, mut next_id| {
                engine.end_idle_cameras(now() - CAMERA_TIMEOUT, &mut next_id)
            });
            let failure = session.write(true).await.err();
            shared.set_problem(
                StreamId(0),
                "database",
                failure.map(|error| error.to_string()),
            );
        }
    };
    let supervise = async {
        let mut running = HashMap::new();
        loop {
            if let Err(error) = reconcile(&session, &mut running).await {
                tracing::error!("{error}");
                shared.cameras_changed.notify_one();
                sleep(RETRY_DELAY).await;
            }
            shared.cameras_changed.notified().await;
        }
    };
    tokio::join!(write, supervise);
}

/// The task of one camera, and the camera as it was when the task began.
struct CameraTask {
    camera: Camera,
    _task: AbortOnDropHandle<()>,
}

/// Whether the task of `old` can go on for `new`. New rules need no new decoder, which would have
/// to learn the background again.
fn is_same_task(old: &Camera, new: &Camera) -> bool {
    old.name == new.name
        && needs_decoder(old) == needs_decoder(new)
        && old.scene.rate == new.scene.rate
        && old.scene.sensitivity == new.scene.sensitivity
        && old.scene.mask == new.scene.mask
        && old.scene.area == new.scene.area
        && old.scene.follow == new.scene.follow
}

/// Whether the camera's live video is searched for motion.
fn needs_decoder(camera: &Camera) -> bool {
    camera.scene.live && camera.scene.motion
}

/// Starts, stops and restarts the cameras' tasks to match the scenes in the database.
async fn reconcile(
    session: &Arc<Session>,
    running: &mut HashMap<StreamId, CameraTask>,
) -> Result<(), Error> {
    let cameras = session.shared.store.cameras().await?;
    let wanted: HashMap<_, _> = cameras.iter().map(|camera| (camera.id, camera)).collect();
    let outdated = running.extract_if(|id, task| {
        !wanted
            .get(id)
            .is_some_and(|new| is_same_task(&task.camera, new))
    });
    for (id, _) in outdated {
        session.end_camera(id);
        lock(&session.shared.problems).retain(|&(stream, _), _| stream != id);
    }

    for camera in cameras {
        if !(camera.scene.live || camera.scene.follow.is_some() || session.has(camera.id)) {
            continue;
        }
        session.set_camera(&camera).await?;
        running.entry(camera.id).or_insert_with(|| {
            let task = tokio::spawn(run_camera(session.clone(), camera.clone()));
            CameraTask {
                camera,
                _task: AbortOnDropHandle::new(task),
            }
        });
    }
    Ok(())
}

async fn run_camera(session: Arc<Session>, camera: Camera) {
    tokio::join!(
        analyse_with_retries(&session, &camera),
        follower::run(&session, &camera)
    );
}

async fn analyse_with_retries(session: &Session, camera: &Camera) {
    if !needs_decoder(camera) {
        return;
    }
    loop {
        let failure = analyse(session, camera).await.err();
        session.shared.set_problem(
            camera.id,
            "watching",
            failure.map(|error| format!("{} is not being analysed: {}", camera.name, error)),
        );
        session.end_camera(camera.id);
        sleep(RETRY_DELAY).await;
    }
}

/// Analyses a camera's smallest live resolution until it ends. A camera that is not recording is no
/// error here, since the scheduler reports that already.
async fn analyse(session: &Session, camera: &Camera) -> Result<(), Error> {
    let shared = &session.shared;
    let stream = call!(
        shared.scheduler,
        describe,
        v1::StreamRequest {
            name: camera.name.to_string()
        }
    )
    .await?;
    let Some(source) = Quality::Lowest
        .resolutions(&stream)?
        .into_iter()
        .find(|each| each.state == "recording")
    else {
        return Ok(());
    };
    let playback = shared
        .client
        .play(&source.name, PlayOptions::default())
        .await?;
    let mut outputs = motion::detect(playback, camera.scene.clone());
    while let Some(output) = outputs.recv().await {
        match output? {
            DetectorOutput::Frame(time, detections) => session.step(camera.id, time, detections),
            DetectorOutput::Discontinuity => session.end_camera(camera.id),
        }
        shared.set_problem(camera.id, "watching", None);
    }
    Ok(())
}
