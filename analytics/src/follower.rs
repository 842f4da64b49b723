//! Keeps a camera turned to one object of its area, through the gateway that has its password.

use std::time::Duration;

use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_rpc::{ask, now};
use stagger_tracking::follow::Pose;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::session::Session;
use crate::store::Camera;

const PERIOD: Duration = Duration::from_millis(250);
/// It aims where its object will be by the time that it has turned.
const LEAD: Duration = Duration::from_millis(400);
/// With nothing to follow for so long, it goes home.
const IDLE: Duration = Duration::from_secs(10);
/// An object that has not been seen for so long is not there.
const STALE: Duration = Duration::from_secs(3);
const HOME: Pose = [0.0; 3];

pub async fn run(session: &Session, camera: &Camera) {
    while let Err(status) = follow(session, camera).await {
        session.shared.set_problem(
            camera.id,
            "following",
            Some(format!(
                "{} cannot follow: {}",
                camera.name,
                Error::from(status)
            )),
        );
        sleep(IDLE).await;
    }
}

async fn follow(session: &Session, camera: &Camera) -> Result<(), Status> {
    let (shared, Some(follow)) = (&session.shared, &camera.scene.follow) else {
        return Ok(());
    };
    let url = ask!(
        shared.scheduler,
        locate,
        v1::StreamRequest {
            name: camera.name.to_string()
        }
    )
    .await?
    .live_url;
    if url.is_empty() {
        return Err(Status::unavailable(
            "no gateway is recording it; see `stagger status`",
        ));
    }
    let mut gateway = shared.scheduler.links().gateway(&url)?;
    let (mut pose, mut sent, mut target, mut seen_at) = (HOME, None::<Pose>, None, Instant::now());
    loop {
        if sent.is_none_or(|sent| (0..3).any(|axis| (sent[axis] - pose[axis]).abs() > 0.001)) {
            let [pan, tilt, zoom] = *sent.insert(pose);
            gateway
                .aim(v1::AimRequest {
                    stream: camera.name.to_string(),
                    port: follow.port.into(),
                    pan,
                    tilt,
                    zoom,
                })
                .await?;
            shared.set_problem(camera.id, "following", None);
        }
        sleep(PERIOD).await;
        let objects = session.with_engine(|engine, _| {
            engine.objects(
                &camera.scene.area,
                &follow.label,
                now() - STALE,
                now() + LEAD,
            )
        });
        let chosen = objects
            .iter()
            .find(|object| Some(object.0) == target)
            .or(objects.first());
        (target, seen_at) = (
            chosen.map(|object| object.0),
            chosen.map_or(seen_at, |_| Instant::now()),
        );
        let goal = chosen.map_or(
            if seen_at.elapsed() > IDLE { HOME } else { pose },
            |object| follow.aim(object.1),
        );
        pose = follow.toward(sent.unwrap_or(pose), goal, PERIOD.as_secs_f64());
    }
}
