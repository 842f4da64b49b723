//! The `Play` call: live from this gateway's memory, or recorded through the client library.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{Client, Event, Pace, PlayOptions, Position};
use stagger_proto::frames::Announced;
use stagger_proto::link::SchedulerLink;
use stagger_proto::v1::play_reply::{self, Item};
use stagger_proto::{ask, v1};
use tonic::Status;

use super::Replies;
use crate::Gateway;

pub async fn start(
    gateway: &Gateway,
    scheduler: SchedulerLink,
    request: v1::PlayRequest,
) -> Result<Replies<v1::PlayReply>, Status> {
    let mut announced = Announced::default();
    let items = events(gateway, scheduler, request).await?.map_ok(move |event| {
        let items = match event {
            Event::Frame(frame, stamp) => {
                let track = announced.before(&frame).map(Item::Track);
                [track, Some(Item::Frame(v1::Frame::new(&frame, stamp.sequence, stamp.time)))]
            }
            Event::Gap(gap) => {
                let (reason, reason_code) =
                    (gap.reason.to_string(), GapReason::code(Some(gap.reason)));
                [
                    None,
                    Some(Item::Gap(play_reply::Gap {
                        from: gap.from.0,
                        to: gap.to.0,
                        reason,
                        reason_code,
                    })),
                ]
            }
        };
        stream::iter(items.into_iter().flatten().map(|item| Ok(v1::PlayReply { item: Some(item) })))
    });
    Ok(items.try_flatten().boxed())
}

async fn events(
    gateway: &Gateway,
    scheduler: SchedulerLink,
    request: v1::PlayRequest,
) -> Result<BoxStream<'static, Result<Event, Status>>, Status> {
    if request.from.is_none() && request.to.is_none() && !request.best_effort {
        let located =
            ask!(scheduler, locate, v1::StreamRequest { name: request.stream.clone() }).await?;
        if let Some(viewer) = gateway.live.watch(StreamId(located.stream.unwrap_or_default().id)) {
            return Ok(stream::unfold(viewer, async |mut viewer| {
                Some((Ok(viewer.next().await?), viewer))
            })
            .boxed());
        }
    }
    let mut options = PlayOptions::default();
    options.from = request.from.map(|time| Position::At(WallTime(time)));
    options.to = request.to.map(|time| Position::At(WallTime(time)));
    options.wait = request.wait;
    options.pace = match request.speed {
        _ if request.best_effort => Pace::BestEffort,
        0.0 => Pace::Speed(1.0),
        speed => Pace::Speed(speed),
    };
    let playback =
        Client::through(scheduler, gateway.url.clone()).play(&request.stream, options).await?;
    let events = stream::try_unfold(playback, async |mut playback| match playback.next().await? {
        Some(event) => Ok(Some((event, playback))),
        None if playback.is_incomplete() => Err(Status::unavailable(
            "disks are offline, and may hold more of this range; see `stagger status`",
        )),
        None => Ok(None),
    });
    Ok(events.boxed())
}
