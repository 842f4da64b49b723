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
use stagger_rpc::call;
use stagger_rpc::channel::STREAM_WINDOW_BYTES;
use tonic::Code;

use super::Event;
use super::reader::{Batches, ReadItem};
use crate::budget::Priority;
use crate::{Client, Error, Gap, Stamp};

type Events = BoxStream<'static, Result<Event, Error>>;

/// The streams that a gateway is recording, as frames in its memory.
pub trait LiveSource: std::fmt::Debug + Send + Sync {
    /// Subscribes to the frames of `stream` as they arrive. `None` if this gateway is not recording
    /// it.
    fn watch(&self, stream: StreamId) -> Option<BoxStream<'static, Event>>;
}

/// Subscribes to a stream's live frames, in this gateway's memory or in another's. Returns `None`
/// if no gateway has them; the disks then give them, a little later.
pub async fn connect(client: &Client, index: &StreamIndex) -> Result<Option<Events>, Error> {
    let Some(own) = client
        .live_source
        .as_ref()
        .and_then(|source| source.watch(StreamId(index.stream.id)))
    else {
        let Some(events) = from_gateway(client, index).await else {
            return Ok(None);
        };
        // The other gateway sends up to a window of bytes that have not been read yet.
        let window = client
            .budget
            .reserve(Priority::Viewer, STREAM_WINDOW_BYTES.into())?;
        // The closure owns the reservation, so that it lasts as long as the stream.
        let hold_window = move |_: &_| _ = &window;
        return Ok(Some(events.inspect(hold_window).boxed()));
    };
    call!(
        client.cluster.scheduler(),
        note_live,
        v1::StreamRequest {
            name: index.stream.name.clone()
        }
    )
    .await?;
    Ok(Some(own.map(Ok).boxed()))
}

/// Plays a stream live from the gateway that records it. Returns `None` if there is no other such
/// gateway, or the call fails.
async fn from_gateway(client: &Client, index: &StreamIndex) -> Option<Events> {
    if index.live_url.is_empty() || index.live_url == client.live_url {
        return None;
    }
    let request = v1::PlayRequest {
        stream: index.stream.name.clone(),
        ..Default::default()
    };
    let channels = client.cluster.scheduler().pool();
    let mut gateway = channels
        .gateway(&channels.relay().unwrap_or(index.live_url.clone()))
        .ok()?;
    let replies = gateway.play(request).await.ok()?.into_inner();
    let mut tracks = HashMap::new();
    let events = replies
        .err_into()
        .try_filter_map(move |reply| ready(decode(reply, &mut tracks)));
    Some(events.boxed())
}

/// The task behind a live playback: passes `events` on until they end or fail, or the playback is
/// dropped.
pub async fn relay(mut events: Events, batches: Batches) {
    while let Some(event) = events.next().await {
        let failed = event.is_err();
        let batch = event.map(|event| ReadItem::Events(vec![event]));
        if batches.send(batch).await.is_err() || failed {
            return;
        }
    }
}

/// Decodes one reply of a gateway's `Play` call. A track is remembered in `tracks`, and is no
/// event.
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
