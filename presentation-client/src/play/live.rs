//! Live viewing, from the memory of the gateway that is recording.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_media::Track;
use stagger_model::{GapReason, WallTime};
use stagger_proto::v1::{self, play_reply::Item};
use tonic::{Code, Streaming};

use super::Event;
use super::reader::Batches;
use crate::footage::Footage;
use crate::{Client, Error, Gap, Stamp};

/// `None` if no other gateway has the stream in memory. The disks then give it, a little later.
pub async fn connect(client: &Client, footage: &Footage) -> Option<Streaming<v1::PlayReply>> {
    if footage.live_url.is_empty() || footage.live_url == client.live_url {
        return None;
    }
    let request = v1::PlayRequest { stream: footage.stream.name.clone(), ..Default::default() };
    let links = client.scheduler.links();
    let mut gateway = links.gateway(&links.relay().unwrap_or(footage.live_url.clone())).ok()?;
    Some(gateway.play(request).await.ok()?.into_inner())
}

pub async fn relay(mut replies: Streaming<v1::PlayReply>, batches: Batches) {
    let mut tracks = HashMap::new();
    while let Some(reply) = replies.message().await.transpose() {
        let event = reply.map_err(Error::from).and_then(|reply| decode(reply, &mut tracks));
        let failed = event.is_err();
        if batches.send(event.map(Vec::from_iter)).await.is_err() || failed {
            return;
        }
    }
}

fn decode(
    reply: v1::PlayReply,
    tracks: &mut HashMap<u32, Arc<Track>>,
) -> Result<Option<Event>, Error> {
    Ok(match reply.item {
        Some(Item::Track(track)) => {
            tracks.insert(track.id, Arc::new(track.try_into()?));
            None
        }
        Some(Item::Frame(frame)) => {
            let unknown =
                || Error::new(Code::Internal, "the gateway sent a frame before its track");
            let track = tracks.get(&frame.track).ok_or_else(unknown)?.clone();
            let stamp = Stamp { sequence: frame.sequence, time: WallTime(frame.time) };
            Some(Event::Frame(frame.into_frame(track), stamp))
        }
        Some(Item::Gap(gap)) => {
            let reason = GapReason::from_code(gap.reason_code).unwrap_or(GapReason::Unknown);
            Some(Event::Gap(Gap { from: WallTime(gap.from), to: WallTime(gap.to), reason }))
        }
        None => None,
    })
}
