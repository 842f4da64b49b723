//! What an event sets off: webhooks, holds, and copies to the archive.
//!
//! Each camera has a task that places its holds in order. It retries while the cluster is
//! unavailable. A hold that is refused is not tried again, and shows in `stagger status` for a day.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use stagger_model::{StreamId, WallTime};
use stagger_node::manifest::format_time;
use stagger_node::webhook::Webhook;
use stagger_presentation_client::{Error, ErrorKind};
use stagger_proto::v1;
use stagger_rpc::now;
use stagger_tracking::events::Event;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::store::Camera;
use crate::{Shared, lock};

/// The most holds of one camera that may wait. Beyond that, its analysis waits too.
const QUEUE_CAPACITY: usize = 4096;
/// How long footage is held for the archive to copy it, unless its rule gives a time.
const DEFAULT_HOLD_LIFETIME: Duration = Duration::from_secs(2 * 86_400);
/// Events that are closer than this are held together with the footage between them.
const MERGE_GAP: Duration = Duration::from_secs(30);
/// How far ahead the hold of a running event reaches, so that it is not placed anew at every frame.
const HOLD_AHEAD: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// How long `stagger status` shows a refused hold, even if later ones succeed.
const REFUSAL_DISPLAY_TIME: Duration = Duration::from_secs(24 * 3600);

/// Carries out what the rules ask for their events.
pub struct Actions {
    webhooks: Vec<Webhook>,
    /// Each camera's queue of holds. They are separate so that a camera whose disks are away
    /// delays no other.
    holds: Mutex<HashMap<StreamId, mpsc::Sender<(Camera, Event)>>>,
}

impl Actions {
    pub fn new(webhooks: Vec<Webhook>) -> Self {
        Self {
            webhooks,
            holds: Mutex::default(),
        }
    }

    pub fn has_webhook(&self) -> bool {
        !self.webhooks.is_empty()
    }

    /// A line for `stagger status` for each webhook that is failing.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.webhooks.iter().filter_map(Webhook::problem)
    }

    /// Calls the webhooks for a new event, and queues its hold, as its rule asks. Waits while the
    /// camera's queue is full.
    pub async fn act(&self, shared: &Arc<Shared>, camera: Camera, event: Event, is_new: bool) {
        if is_new && event.rule.webhook {
            let message = webhook_message(&camera, &event);
            for webhook in &self.webhooks {
                webhook.send(&message);
            }
        }
        if event.rule.hold.is_some() || event.rule.archive {
            let _ = self.queue_of(camera.id, shared).send((camera, event)).await;
        }
    }

    /// The queue of holds of `stream`. Its task is started on first use.
    fn queue_of(&self, stream: StreamId, shared: &Arc<Shared>) -> mpsc::Sender<(Camera, Event)> {
        let start = || {
            let (queue, waiting) = mpsc::channel(QUEUE_CAPACITY);
            shared
                .runtime
                .spawn(place_holds(shared.clone(), stream, waiting));
            queue
        };
        lock(&self.holds)
            .entry(stream)
            .or_insert_with(start)
            .clone()
    }
}

/// The JSON that tells a webhook of a new event.
fn webhook_message(camera: &Camera, event: &Event) -> serde_json::Value {
    let clip = camera.clip(event.from..event.to);
    let kind = event.rule.event.name();
    let name = camera.name.to_string();
    let mut summary = vec![
        &*name,
        &kind,
        &event.rule.place,
        &event.label,
        &event.detail,
    ];
    summary.retain(|word| !word.is_empty());
    let null_if_empty = |text: &String| (!text.is_empty()).then(|| text.clone());
    let data = json!({
        "id": event.id,
        "stream": camera.name,
        "event": kind,
        "place": null_if_empty(&event.rule.place),
        "label": null_if_empty(&event.label),
        "detail": null_if_empty(&event.detail),
        "track": event.track,
        "from": format_time(event.from),
        "to": format_time(event.to),
        "clip": {"from": format_time(clip.start), "to": format_time(clip.end)},
        "summary": summary.join(", "),
    });
    json!({"type": "event", "timestamp": format_time(now()), "data": data})
}

/// Places the holds that the events of one `stream` ask for, in order.
async fn place_holds(
    shared: Arc<Shared>,
    stream: StreamId,
    mut waiting: mpsc::Receiver<(Camera, Event)>,
) {
    // The range that was last held, by the hold's lifetime and whether it archives.
    let mut last_held = HashMap::<(Duration, bool), Range<WallTime>>::new();
    let mut refusal = None::<(Instant, String)>;
    loop {
        refusal.take_if(|(shown_until, _)| *shown_until <= Instant::now());
        shared.set_problem(stream, "hold", refusal.as_ref().map(|(_, why)| why.clone()));
        let next = match &refusal {
            Some((shown_until, _)) => timeout_at(*shown_until, waiting.recv()).await,
            None => Ok(waiting.recv().await),
        };
        let (camera, Event { rule, from, to, .. }) = match next {
            Ok(Some(next)) => next,
            Ok(None) => return,
            Err(_) => continue,
        };
        let lifetime = rule
            .hold
            .map_or(DEFAULT_HOLD_LIFETIME, |lifetime| lifetime.0);
        let key = (lifetime, rule.archive);
        let mut range = camera.clip(from..to);
        match last_held
            .get(&key)
            .filter(|last_held| (last_held.start..last_held.end + MERGE_GAP).contains(&range.start))
        {
            Some(last_held) if range.end <= last_held.end => continue,
            Some(last_held) => range = range.start.min(last_held.end)..range.end + HOLD_AHEAD,
            None => {}
        }
        let request = v1::AddHoldRequest {
            name: camera.name.to_string(),
            from: range.start.0,
            to: range.end.0,
            reason: format!("event: {} {}", rule.event.name(), rule.place)
                .trim()
                .to_owned(),
            archives: rule.archive,
            event_seconds: Some(lifetime.as_secs().max(1)),
            ..Default::default()
        };
        let describe = |error: &Error| {
            format!(
                "an event of {} at {} is not held: {error}",
                camera.name,
                format_time(from)
            )
        };
        loop {
            match shared.client.place_hold(request.clone()).await {
                Ok(_) => {
                    last_held.insert(key, range.clone());
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    shared.set_problem(camera.id, "hold", Some(describe(&error)));
                    tokio::time::sleep(RETRY_DELAY).await;
                    continue;
                }
                Err(error) => {
                    refusal = Some((Instant::now() + REFUSAL_DISPLAY_TIME, describe(&error)))
                }
            }
            break;
        }
    }
}
