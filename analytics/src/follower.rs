//! Keeps a camera turned to one object of its area. Commands go through the gateway that records
//! the camera, which has its credentials. After a failure it pauses, and starts again.

use std::time::Duration;

use stagger_proto::v1;
use stagger_rpc::{call, now};
use stagger_tracking::follow::Pose;
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::session::Session;
use crate::store::Camera;

const AIM_INTERVAL: Duration = Duration::from_millis(250);
/// The camera aims where its object will be after this time, which it needs to turn.
const AIM_LEAD: Duration = Duration::from_millis(400);
/// With nothing to follow for this long, the camera returns to its home pose.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// An object that has not been seen for this long is no longer followed.
const OBJECT_TIMEOUT: Duration = Duration::from_secs(3);
const HOME: Pose = [0.0; 3];

/// Follows objects with `camera` until it is cancelled. Returns at once if its scene has no
/// `follow`.
pub async fn run(session: &Session, camera: &Camera) {
    while let Err(error) = follow(session, camera).await {
        session.shared.set_problem(
            camera.id,
            "following",
            Some(format!("{} cannot follow: {}", camera.name, error)),
        );
        sleep(IDLE_TIMEOUT).await;
    }
}

async fn follow(session: &Session, camera: &Camera) -> Result<(), Error> {
    let shared = &session.shared;
    let Some(follow) = &camera.scene.follow else {
        return Ok(());
    };
    let url = call!(
        shared.scheduler,
        locate,
        v1::StreamRequest {
            name: camera.name.to_string()
        }
    )
    .await?
    .live_url;
    if url.is_empty() {
        return Err(Error::Unavailable(
            "no gateway is recording it; see `stagger status`".into(),
        ));
    }
    let mut gateway = shared.scheduler.pool().gateway(&url)?;
    let mut pose = HOME;
    let mut sent = None::<Pose>;
    let mut target = None;
    let mut seen_at = Instant::now();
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
        sleep(AIM_INTERVAL).await;
        let objects = session.with_engine(|engine, _| {
            engine.objects(
                &camera.scene.area,
                &follow.label,
                now() - OBJECT_TIMEOUT,
                now() + AIM_LEAD,
            )
        });
        // Stay with the same object while it is there, and else take the oldest.
        let chosen = objects
            .iter()
            .find(|&&(id, _)| Some(id) == target)
            .or(objects.first());
        target = chosen.map(|&(id, _)| id);
        let goal = match chosen {
            Some(&(_, position)) => {
                seen_at = Instant::now();
                follow.aim(position)
            }
            None if seen_at.elapsed() > IDLE_TIMEOUT => HOME,
            None => pose,
        };
        pose = follow.toward(sent.unwrap_or(pose), goal, AIM_INTERVAL.as_secs_f64());
    }
}
