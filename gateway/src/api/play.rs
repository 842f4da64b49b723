//! The `Play` call: live from this gateway's memory, or recorded through the client library.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use stagger_model::{GapReason, WallTime};
use stagger_presentation_client::wire::{Announced, encode_frame};
use stagger_presentation_client::{Event, Pace, PlayOptions, Position, ViewOptions};
use stagger_proto::v1;
use stagger_proto::v1::play_reply::{self, Item};
use stagger_rpc::scheduler_client::SchedulerLink;
use tonic::Status;

use super::Replies;
use crate::Gateway;

pub async fn start(
    gateway: &Gateway,
    scheduler: SchedulerLink,
    request: v1::PlayRequest,
) -> Result<Replies<v1::PlayReply>, Status> {
    let mut announced = Announced::default();
    let items = events(gateway, scheduler, request)
        .await?
        .map_ok(move |event| {
            let items = match event {
                Event::Frame(frame, stamp) => {
                    let track = announced.before(&frame).map(Item::Track);
                    [
                        track,
                        Some(Item::Frame(encode_frame(
                            &frame,
                            stamp.sequence,
                            stamp.time,
                        ))),
                    ]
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
            stream::iter(
                items
                    .into_iter()
                    .flatten()
                    .map(|item| Ok(v1::PlayReply { item: Some(item) })),
            )
        });
    Ok(items.try_flatten().boxed())
}

async fn events(
    gateway: &Gateway,
    scheduler: SchedulerLink,
    request: v1::PlayRequest,
) -> Result<BoxStream<'static, Result<Event, Status>>, Status> {
    let client = gateway.client(scheduler);
    let (from, to) = [request.from, request.to]
        .map(|time| time.map(|time| Position::At(WallTime(time))))
        .into();
    if let Some(view) = request.view {
        let mut options = ViewOptions::default();
        (options.from, options.to, options.wait) = (from, to, request.wait);
        options.speed = if request.speed == 0.0 {
            1.0
        } else {
            request.speed
        };
        if !view.quality.is_empty() {
            options.quality = view.quality.parse()?;
        }
        let viewing = client.view(&request.stream, options).await?;
        return Ok(stream::try_unfold(viewing, async |mut viewing| {
            Ok(viewing.next().await?.map(|event| (event, viewing)))
        })
        .boxed());
    }
    let mut options = PlayOptions::default();
    (options.from, options.to, options.wait) = (from, to, request.wait);
    options.pace = match request.speed {
        _ if request.best_effort => Pace::BestEffort,
        0.0 => Pace::Speed(1.0),
        speed => Pace::Speed(speed),
    };
    let playback = client.play(&request.stream, options).await?;
    let events = stream::try_unfold(playback, async |mut playback| {
        match playback.next().await? {
            Some(event) => Ok(Some((event, playback))),
            None if playback.is_incomplete() => Err(Status::unavailable(
                "disks are offline, and may hold more of this range; see `stagger status`",
            )),
            None => Ok(None),
        }
    });
    Ok(events.boxed())
}
