//! Live viewing, from the memory of the gateway that is recording.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use stagger_blocks::StreamIndex;
use stagger_media::Track;
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_proto::v1::play_reply::Item;
use stagger_proto::v1::{self};
use stagger_rpc::ask;
use stagger_rpc::channel::STREAM_WINDOW;
use tonic::Code;

use super::Event;
use super::reader::{Batch, Batches};
use crate::budget::Priority;
use crate::{Client, Error, Gap, Stamp};

type Events = BoxStream<'static, Result<Event, Error>>;

/// The streams that a gateway is recording, as frames in its memory.
pub trait Memory: std::fmt::Debug + Send + Sync {
    /// Subscribes to the frames of `stream` as they arrive. `None` if this gateway is not recording it.
    fn watch(&self, stream: StreamId) -> Option<BoxStream<'static, Event>>;
}

/// `None` if no gateway has the stream in memory. The disks then give it, a little later.
pub async fn connect(client: &Client, index: &StreamIndex) -> Result<Option<Events>, Error> {
    let Some(own) = client
        .memory
        .as_ref()
        .and_then(|memory| memory.watch(StreamId(index.stream.id)))
    else {
        let Some(events) = from_gateway(client, index).await else {
            return Ok(None);
        };
        // The other gateway sends this much that has not been asked for yet.
        let window = client
            .budget
            .reserve(Priority::Viewer, STREAM_WINDOW.into())?;
        let hold_window = move |_: &_| _ = &window;
        return Ok(Some(events.inspect(hold_window).boxed()));
    };
    ask!(
        client.cluster.scheduler(),
        note_live,
        v1::StreamRequest {
            name: index.stream.name.clone()
        }
    )
    .await?;
    Ok(Some(own.map(Ok).boxed()))
}

async fn from_gateway(client: &Client, index: &StreamIndex) -> Option<Events> {
    if index.live_url.is_empty() || index.live_url == client.live_url {
        return None;
    }
    let request = v1::PlayRequest {
        stream: index.stream.name.clone(),
        ..Default::default()
    };
    let links = client.cluster.scheduler().links();
    let mut gateway = links
        .gateway(&links.relay().unwrap_or(index.live_url.clone()))
        .ok()?;
    let (replies, mut tracks) = (
        gateway.play(request).await.ok()?.into_inner(),
        HashMap::new(),
    );
    Some(
        replies
            .err_into()
            .try_filter_map(move |reply| ready(decode(reply, &mut tracks)))
            .boxed(),
    )
}

pub async fn relay(mut events: Events, batches: Batches) {
    while let Some(event) = events.next().await {
        let failed = event.is_err();
        if batches
            .send(event.map(|event| Batch::Events(vec![event])))
            .await
            .is_err()
            || failed
        {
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
            tracks.insert(track.id, Arc::new(crate::wire::decode_track(track)?));
            None
        }
        Some(Item::Frame(frame)) => {
            let unknown =
                || Error::new(Code::Internal, "the gateway sent a frame before its track");
            let track = tracks.get(&frame.track).ok_or_else(unknown)?.clone();
            let stamp = Stamp {
                sequence: frame.sequence,
                time: WallTime(frame.time),
            };
            Some(Event::Frame(crate::wire::decode_frame(frame, track), stamp))
        }
        Some(Item::Gap(gap)) => {
            let reason = GapReason::from_code(gap.reason_code).unwrap_or(GapReason::Unknown);
            Some(Event::Gap(Gap {
                from: WallTime(gap.from),
                to: WallTime(gap.to),
                reason,
            }))
        }
        None => None,
    })
}
