//! The `Play` call: live from this gateway's memory, or recorded through the client library.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use stagger_model::{GapReason, WallTime};
use stagger_presentation_client::wire::{Announced, encode_frame};
use stagger_presentation_client::{Client, Event, Pace, PlayOptions, Position, ViewOptions};
use stagger_proto::v1;
use stagger_proto::v1::play_reply::{self, Item};
use tonic::Status;

use super::Replies;
use crate::error::Error;

type Events = BoxStream<'static, Result<Event, Status>>;

/// Gets the playback admitted, and returns its tracks, frames and gaps.
pub async fn start(
    client: Client,
    request: v1::PlayRequest,
) -> Result<Replies<v1::PlayReply>, Status> {
    let events = match &request.view {
        Some(options) => view(&client, &request, &options.quality).await?,
        None => play(&client, &request).await?,
    };
    let mut announced = Announced::default();
    let replies = events.map_ok(move |event| {
        let items = encode(event, &mut announced);
        stream::iter(items.map(|item| Ok(v1::PlayReply { item: Some(item) })))
    });
    Ok(replies.try_flatten().boxed())
}

/// The messages for one event. A frame is preceded by its track if that is new or has changed.
fn encode(event: Event, announced: &mut Announced) -> impl Iterator<Item = Item> + use<> {
    let mut track = None;
    let item = match event {
        Event::Frame(frame, stamp) => {
            track = announced.before(&frame).map(Item::Track);
            Item::Frame(encode_frame(&frame, stamp.sequence, stamp.time))
        }
        Event::Gap(gap) => Item::Gap(play_reply::Gap {
            from: gap.from.0,
            to: gap.to.0,
            reason: gap.reason.to_string(),
            reason_code: GapReason::code(Some(gap.reason)),
        }),
    };
    track.into_iter().chain([item])
}

fn position(nanos: i64) -> Position {
    Position::At(WallTime(nanos))
}

/// The requested multiple of real time, which is 1 if the field was left out.
fn speed(request: &v1::PlayRequest) -> f64 {
    if request.speed == 0.0 {
        1.0
    } else {
        request.speed
    }
}

/// Plays for a person, with a choice of resolution, and fast scan.
async fn view(client: &Client, request: &v1::PlayRequest, quality: &str) -> Result<Events, Status> {
    let mut options = ViewOptions::default();
    options.from = request.from.map(position);
    options.to = request.to.map(position);
    options.wait = request.wait;
    options.speed = speed(request);
    if !quality.is_empty() {
        options.quality = quality.parse()?;
    }
    let viewing = client.view(&request.stream, options).await?;
    let events = stream::try_unfold(viewing, async |mut viewing| {
        Ok(viewing.next().await?.map(|event| (event, viewing)))
    });
    Ok(events.boxed())
}

/// Plays every frame as it was recorded.
async fn play(client: &Client, request: &v1::PlayRequest) -> Result<Events, Status> {
    let mut options = PlayOptions::default();
    options.from = request.from.map(position);
    options.to = request.to.map(position);
    options.wait = request.wait;
    options.pace = if request.best_effort {
        Pace::BestEffort
    } else {
        Pace::Speed(speed(request))
    };
    let playback = client.play(&request.stream, options).await?;
    let events = stream::try_unfold(playback, async |mut playback| {
        match playback.next().await? {
            Some(event) => Ok(Some((event, playback))),
            None if playback.is_incomplete() => {
                let why =
                    "disks are offline, and may hold more of this range; see `stagger status`";
                Err(Error::Unavailable(why.into()).into())
            }
            None => Ok(None),
        }
    });
    Ok(events.boxed())
}
