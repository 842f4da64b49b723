//! The `Report` call, by which outside detectors send boxes and events.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::WallTime;
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use stagger_tracking::events::Event;
use stagger_tracking::geometry::Rect;
use stagger_tracking::scene::{Kind, Rule, is_valid_name};
use stagger_tracking::{Detection, FrameDetections, Track};
use tokio::time::Instant;
use tonic::{Status, Streaming};

use super::caller::find_camera;
use crate::session::Session;
use crate::store::Camera;

/// A call whose first observation is older than this is about stored footage.
const MAX_LIVE_DELAY: Duration = Duration::from_secs(60);
/// How far ahead a detector's clock may be.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(10);
/// A call takes up a changed scene or name within this time.
const CAMERA_CACHE_TIME: Duration = Duration::from_secs(5);
/// The earliest valid time, in 1973. A smaller number was not given in nanoseconds.
const MIN_TIME: WallTime = WallTime(100_000_000_000_000_000);
const MAX_BOXES: usize = 256;
const MAX_EVENTS: usize = 16;
const MAX_DETAIL_BYTES: usize = 500;

/// Checks a box from the wire.
fn detection(wire: v1::Box) -> Result<Detection, Status> {
    let [left, top, width, height] = [wire.left, wire.top, wire.width, wire.height].map(f64::from);
    let label = wire.label;
    // A detector may guess at what is beyond the edge.
    let is_valid = [left, top].iter().all(|at| (-2.0..1.0).contains(at))
        && [width, height]
            .iter()
            .all(|side| (1e-4..3.0).contains(side));
    if is_valid && is_valid_name(&label) {
        Ok(Detection {
            rect: Rect::new(left, top, width, height),
            label,
        })
    } else {
        Err(invalid(
            "a box is four fractions of the picture, not pixels, and a label of up to 64 \
             characters; divide by the picture's size",
        ))
    }
}

/// How much one observation held.
struct Counts {
    frames: u64,
    events: u64,
}

/// Checks an observation, and gives its boxes and events to `session`.
fn add_observation(
    session: &Session,
    camera: &Camera,
    time: WallTime,
    observation: v1::Observation,
) -> Result<Counts, Status> {
    let v1::Observation { boxes, events, .. } = observation;
    if boxes.len() > MAX_BOXES || events.len() > MAX_EVENTS {
        return Err(invalid(format!(
            "send at most {MAX_BOXES} boxes and {MAX_EVENTS} events at once"
        )));
    }
    // An observation with neither boxes nor events is a frame that shows nothing.
    let is_frame = events.is_empty() || !boxes.is_empty();
    let counts = Counts {
        frames: is_frame.into(),
        events: events.len() as u64,
    };
    if is_frame {
        session.step(
            camera.id,
            time,
            FrameDetections {
                detections: boxes.into_iter().map(detection).collect::<Result<_, _>>()?,
                are_blobs: false,
            },
        );
    }
    for v1::observation::Event {
        label,
        detail,
        duration,
    } in events
    {
        let length = Duration::from_nanos(duration);
        if !is_valid_name(&label)
            || detail.len() > MAX_DETAIL_BYTES
            || detail.contains(char::is_control)
            || length > Track::MAX_DURATION
        {
            return Err(invalid(
                "an event has a label of up to 64 characters, one line of up to 500 bytes, and \
                 lasts up to 5 minutes; shorten it",
            ));
        }
        let rule = camera.scene.rule.iter().find(|rule| {
            rule.event == Kind::Outside && (rule.label.is_empty() || rule.label == label)
        });
        let id = session.shared.store.next_id();
        let rule = rule.cloned().unwrap_or(Rule::new(Kind::Outside));
        session.add_event(
            camera.id,
            Event {
                id,
                rule,
                from: time,
                to: time + length,
                track: None,
                label,
                detail,
            },
        );
    }
    Ok(counts)
}

/// Serves one `Report` call. Live observations go to the `live` session, and those of stored
/// footage to one of their own.
pub async fn report(
    live: Arc<Session>,
    principal: Principal,
    mut observations: Streaming<v1::Observation>,
) -> Result<v1::Analysed, Status> {
    let shared = live.shared.clone();
    let mut stored_session = None;
    let mut cameras = HashMap::<String, (Camera, Instant)>::new();
    let mut totals = v1::Analysed::default();
    let mut written_at = Instant::now();
    let receive = async {
        while let Some(observation) = observations.message().await? {
            let time = if observation.time == 0 {
                now()
            } else {
                WallTime(observation.time)
            };
            if !(MIN_TIME..now() + MAX_CLOCK_LEAD).contains(&time) {
                return Err(invalid(
                    "that time is before 1973 or yet to come; give nanoseconds, or 0 for now, and \
                     check the clock",
                ));
            }
            // The first observation decides whether the call is about stored footage.
            let stored = stored_session.get_or_insert_with(|| {
                (time + MAX_LIVE_DELAY < now()).then(|| Session::new(shared.clone(), false))
            });
            let session = stored.as_ref().unwrap_or(&live);
            if cameras
                .get(&observation.stream)
                .is_none_or(|(_, read_at)| read_at.elapsed() > CAMERA_CACHE_TIME)
            {
                let (camera, _) = find_camera(&shared, &principal, &observation.stream).await?;
                session.set_camera(&camera).await?;
                cameras.insert(observation.stream.clone(), (camera, Instant::now()));
            }
            let (camera, _) = &cameras[&observation.stream];
            let counts = add_observation(session, camera, time, observation)?;
            totals.pictures += counts.frames;
            totals.events += counts.events;
            // Waiting for the database bounds the memory of what is not written yet.
            if counts.events > 0 || (stored.is_some() && written_at.elapsed().as_secs() >= 1) {
                session.write(false).await?;
                written_at = Instant::now();
            }
        }
        Ok(())
    };
    let received = receive.await;
    // What was received before an error is kept.
    let stored = match stored_session.flatten() {
        Some(session) => session.finish().await?,
        None => live.write(true).await.map(|_| totals)?,
    };
    received.map(|()| stored)
}
