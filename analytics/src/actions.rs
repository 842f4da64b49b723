//! What an event sets off: webhooks, holds, and copies to the archive.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use stagger_model::{StreamId, WallTime};
use stagger_node::manifest::stated;
use stagger_node::webhook::Webhook;
use stagger_presentation_client::{Error, ErrorKind};
use stagger_proto::v1;
use stagger_rpc::now;
use stagger_tracking::events::Event;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::store::Camera;
use crate::{Shared, lock};

/// When so many holds of one camera wait, its analysis does.
const QUEUE: usize = 4096;
/// How long footage is held for the archive to copy it, unless its rule says.
const FOR_ARCHIVE: Duration = Duration::from_secs(2 * 86_400);
/// Events that come this close are held together with the footage between them.
const JOINING: Duration = Duration::from_secs(30);
/// A hold for an event that goes on reaches so far ahead, or it would be placed anew at every picture.
const AHEAD: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// Status tells of an event whose hold was refused for this long, though later ones succeed.
const REFUSAL_SHOWN: Duration = Duration::from_secs(24 * 3600);

pub struct Actions {
    webhooks: Vec<Webhook>,
    /// Each camera has its own queue, so that one whose disks are away delays no other's holds.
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

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.webhooks.iter().filter_map(Webhook::problem)
    }

    pub async fn act(&self, shared: &Arc<Shared>, camera: Camera, event: Event, is_new: bool) {
        let Event {
            id,
            rule,
            from,
            to,
            track,
            label,
            detail,
        } = &event;
        if is_new && rule.webhook {
            let (clip, kind, text) = (
                camera.clip(*from..*to),
                rule.event.word(),
                |text: &String| Some(text.clone()).filter(|text| !text.is_empty()),
            );
            let summary = [&*camera.name.to_string(), &kind, &rule.place, label, detail]
                .into_iter()
                .filter(|word| !word.is_empty())
                .collect::<Vec<_>>()
                .join(", ");
            let data = json!({
                "id": id, "stream": camera.name, "event": kind, "place": text(&rule.place), "label": text(label), "detail": text(detail), "track": track,
                "from": stated(*from), "to": stated(*to), "clip": {"from": stated(clip.start), "to": stated(clip.end)}, "summary": summary,
            });
            let message = json!({"type": "event", "timestamp": stated(now()), "data": data});
            self.webhooks
                .iter()
                .for_each(|webhook| webhook.send(&message));
        }
        if rule.hold.is_some() || rule.archive {
            let _ = self.queue_of(camera.id, shared).send((camera, event)).await;
        }
    }

    fn queue_of(&self, stream: StreamId, shared: &Arc<Shared>) -> mpsc::Sender<(Camera, Event)> {
        let start = || {
            let (queue, waiting) = mpsc::channel(QUEUE);
            shared.runtime.spawn(hold(shared.clone(), stream, waiting));
            queue
        };
        lock(&self.holds)
            .entry(stream)
            .or_insert_with(start)
            .clone()
    }
}

/// Places the holds that the events of one `stream` ask for, in order.
async fn hold(shared: Arc<Shared>, stream: StreamId, mut waiting: mpsc::Receiver<(Camera, Event)>) {
    let mut last = HashMap::<(Duration, bool), Range<WallTime>>::new();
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
        let life = rule.hold.map_or(FOR_ARCHIVE, |life| life.0);
        let key = (life, rule.archive);
        let mut range = camera.clip(from..to);
        match last
            .get(&key)
            .filter(|last| (last.start..last.end + JOINING).contains(&range.start))
        {
            Some(last) if range.end <= last.end => continue,
            Some(last) => range = range.start.min(last.end)..range.end + AHEAD,
            None => {}
        }
        let request = v1::AddHoldRequest {
            name: camera.name.to_string(),
            from: range.start.0,
            to: range.end.0,
            reason: format!("event: {} {}", rule.event.word(), rule.place)
                .trim()
                .to_owned(),
            archives: rule.archive,
            event_seconds: Some(life.as_secs().max(1)),
            ..Default::default()
        };
        let describe = |error: &Error| {
            format!(
                "an event of {} at {} is not held: {error}",
                camera.name,
                stated(from)
            )
        };
        loop {
            match shared.client.hold(request.clone()).await {
                Ok(_) => _ = last.insert(key, range.clone()),
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    shared.set_problem(camera.id, "hold", Some(describe(&error)));
                    tokio::time::sleep(RETRY_DELAY).await;
                    continue;
                }
                Err(error) => refusal = Some((Instant::now() + REFUSAL_SHOWN, describe(&error))),
            }
            break;
        }
    }
}
