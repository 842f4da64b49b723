//! Boxes and events from other people's detectors.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::WallTime;
use stagger_node::keyring::Bearer;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use stagger_tracking::events::Event;
use stagger_tracking::geometry::Rect;
use stagger_tracking::scene::{Kind, Rule, is_name};
use stagger_tracking::{Detection, Seen, Track};
use tokio::time::Instant;
use tonic::{Status, Streaming};

use crate::session::Session;
use crate::store::Camera;

/// A call that begins further back than this is about stored footage.
const LIVE: Duration = Duration::from_secs(60);
/// How far ahead a detector's clock may be.
const AHEAD: Duration = Duration::from_secs(10);
/// A call takes up a changed scene or name within this time.
const FRESH: Duration = Duration::from_secs(5);
/// A smaller number is not in nanoseconds.
const EARLIEST: WallTime = WallTime(100_000_000_000_000_000);
const MOST_BOXES: usize = 256;
const MOST_EVENTS: usize = 16;
const LONGEST_DETAIL: usize = 500;

fn detection(
    v1::Box {
        left,
        top,
        width,
        height,
        label,
    }: v1::Box,
) -> Result<Detection, Status> {
    let [left, top, width, height] = [left, top, width, height].map(f64::from);
    // A detector may guess at what is beyond the edge.
    let is_sound = [left, top].iter().all(|at| (-2.0..1.0).contains(at))
        && [width, height]
            .iter()
            .all(|side| (1e-4..3.0).contains(side));
    match is_sound && is_name(&label) {
        true => Ok(Detection {
            rect: Rect::new(left, top, width, height),
            label,
        }),
        false => Err(invalid(
            "a box is four fractions of the picture, not pixels, and a label of up to 64 characters; divide by the picture's size",
        )),
    }
}

/// Returns how many pictures and events it was.
fn take(
    session: &Session,
    camera: &Camera,
    time: WallTime,
    v1::Observation { boxes, events, .. }: v1::Observation,
) -> Result<(u64, u64), Status> {
    if boxes.len() > MOST_BOXES || events.len() > MOST_EVENTS {
        return Err(invalid(format!(
            "send at most {MOST_BOXES} boxes and {MOST_EVENTS} events at once"
        )));
    }
    let counts = (
        u64::from(events.is_empty() || !boxes.is_empty()),
        events.len() as u64,
    );
    if counts.0 > 0 {
        session.step(
            camera.id,
            time,
            Seen {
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
        if !is_name(&label)
            || detail.len() > LONGEST_DETAIL
            || detail.contains(char::is_control)
            || length > Track::LONGEST
        {
            return Err(invalid(
                "an event has a label of up to 64 characters, one line of up to 500 bytes, and lasts up to 5 minutes; shorten it",
            ));
        }
        let rule = camera.scene.rule.iter().find(|rule| {
            rule.event == Kind::Outside && (rule.label.is_empty() || rule.label == label)
        });
        let (id, rule) = (
            session.shared.store.next_id(),
            rule.cloned().unwrap_or(Rule::of(Kind::Outside)),
        );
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

pub async fn report(
    live: Arc<Session>,
    bearer: Bearer,
    mut observations: Streaming<v1::Observation>,
) -> Result<v1::Analysed, Status> {
    let (shared, mut own, mut cameras) = (
        live.shared.clone(),
        None,
        HashMap::<String, (Camera, Instant)>::new(),
    );
    let (mut tally, mut written) = (v1::Analysed::default(), Instant::now());
    let receive = async {
        while let Some(observation) = observations.message().await? {
            let time = if observation.time == 0 {
                now()
            } else {
                WallTime(observation.time)
            };
            if !(EARLIEST..now() + AHEAD).contains(&time) {
                return Err(invalid(
                    "that time is before 1973 or yet to come; give nanoseconds, or 0 for now, and check the clock",
                ));
            }
            let stored = own.get_or_insert_with(|| {
                (time + LIVE < now()).then(|| Session::new(shared.clone(), false))
            });
            let session = stored.as_ref().unwrap_or(&live);
            if cameras
                .get(&observation.stream)
                .is_none_or(|known| known.1.elapsed() > FRESH)
            {
                let camera = shared.camera(&bearer, &observation.stream).await?.0;
                session.set_camera(&camera).await?;
                cameras.insert(observation.stream.clone(), (camera, Instant::now()));
            }
            let (pictures, events) =
                take(session, &cameras[&observation.stream].0, time, observation)?;
            (tally.pictures, tally.events) = (tally.pictures + pictures, tally.events + events);
            // Waiting for the database is what bounds all that is not written yet.
            if events > 0 || stored.is_some() && written.elapsed().as_secs() >= 1 {
                session.write(false).await?;
                written = Instant::now();
            }
        }
        Ok(())
    };
    let received = receive.await;
    // What came before a fault is kept.
    let stored = match own.flatten() {
        Some(session) => session.finish().await?,
        None => live.write(true).await.map(|_| tally)?,
    };
    received.map(|()| stored)
}
