//! Keeps a watcher on each camera whose scene is live, and a follower on each that turns.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::StreamId;
use stagger_presentation_client::{Error, PlayOptions, Quality};
use stagger_proto::v1;
use stagger_rpc::{ask, now};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::pictures::{self, Shot};
use crate::session::Session;
use crate::store::Camera;
use crate::{follower, lock};

const WRITING: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(3);
/// A camera that shows nothing for so long has its tracks ended.
const SILENCE: Duration = Duration::from_secs(70);

pub async fn run(session: Arc<Session>) {
    let shared = &session.shared;
    let write = async {
        loop {
            sleep(WRITING).await;
            session.with_engine(|engine, mut next| engine.rest_since(now() - SILENCE, &mut next));
            shared.set_problem(
                StreamId(0),
                "database",
                session
                    .write(true)
                    .await
                    .err()
                    .map(|status| status.message().into()),
            );
        }
    };
    let direct = async {
        let mut running = HashMap::new();
        loop {
            if let Err(status) = direct(&session, &mut running).await {
                tracing::error!("{}", status.message());
                shared.changed.notify_one();
                sleep(RETRY).await;
            }
            shared.changed.notified().await;
        }
    };
    tokio::join!(write, direct);
}

async fn direct(
    session: &Arc<Session>,
    running: &mut HashMap<StreamId, (Camera, AbortOnDropHandle<()>)>,
) -> Result<(), Status> {
    let cameras = session.shared.store.cameras().await?;
    // New rules need no new decoder, which would have to learn the background again.
    let needs = |Camera { name, scene, .. }: &Camera| {
        (
            name.clone(),
            scene.live && scene.motion,
            scene.rate,
            scene.sensitivity,
            scene.mask.clone(),
            scene.area.clone(),
            scene.follow.clone(),
        )
    };
    let wanted: HashMap<_, _> = cameras.iter().map(|new| (new.id, needs(new))).collect();
    for (id, _) in running.extract_if(|_, (old, _)| wanted.get(&old.id) != Some(&needs(old))) {
        session.rest(id);
        lock(&session.shared.problems).retain(|key, _| key.0 != id);
    }
    for camera in cameras.into_iter().filter(|camera| {
        camera.scene.live || camera.scene.follow.is_some() || session.has(camera.id)
    }) {
        session.set_camera(&camera).await?;
        running.entry(camera.id).or_insert_with(|| {
            let (session, own) = (session.clone(), camera.clone());
            (
                camera,
                AbortOnDropHandle::new(tokio::spawn(async move {
                    _ = tokio::join!(keep_watching(&session, &own), follower::run(&session, &own))
                })),
            )
        });
    }
    Ok(())
}

async fn keep_watching(session: &Session, camera: &Camera) {
    if !(camera.scene.live && camera.scene.motion) {
        return;
    }
    loop {
        let failure = watch(session, camera).await.err();
        session.shared.set_problem(
            camera.id,
            "watching",
            failure.map(|status| {
                format!(
                    "{} is not being analysed: {}",
                    camera.name,
                    Error::from(status)
                )
            }),
        );
        session.rest(camera.id);
        sleep(RETRY).await;
    }
}

/// One that is not recording is the cluster's problem, and not also this one's.
async fn watch(session: &Session, camera: &Camera) -> Result<(), Status> {
    let shared = &session.shared;
    let stream = ask!(
        shared.scheduler,
        describe,
        v1::StreamRequest {
            name: camera.name.to_string()
        }
    )
    .await?;
    let Some(source) = Quality::Lowest
        .among(&stream)?
        .into_iter()
        .find(|each| each.state == "recording")
    else {
        return Ok(());
    };
    let mut shots = pictures::of(
        shared
            .client
            .play(&source.name, PlayOptions::default())
            .await?,
        camera.scene.clone(),
    );
    while let Some(shot) = shots.recv().await {
        match shot? {
            Shot::Picture(time, seen) => session.step(camera.id, time, seen),
            Shot::Break => session.rest(camera.id),
        }
        shared.set_problem(camera.id, "watching", None);
    }
    Ok(())
}
