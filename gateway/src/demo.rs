//! The built-in camera: sends a small clip in a loop through the `Record` call, as any other might.

use std::io::Cursor;
use std::time::Duration;

use futures::StreamExt;
use stagger_media::{Frame, container};
use stagger_model::WallTime;
use stagger_presentation_client::wire::{Announced, encode_frame};
use stagger_proto::v1::RecordRequest;
use stagger_proto::v1::record_request::{Item, Start};
use stagger_rpc::channel::Links;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::time::Instant;
use tonic::Status;

const CLIP: &[u8] = include_bytes!("../demo/clip.mp4");
pub const NAME: &str = "demo";

/// Records to the gateway at `url` until it is dropped.
pub async fn run(links: Links, url: String) {
    let mut outage = Outage::default();
    loop {
        if let Err(status) = record(&links, &url).await {
            outage.failed("the demo camera", status.message());
        }
        tokio::time::sleep(HEARTBEAT).await;
    }
}

fn clip() -> Result<Vec<Frame>, stagger_media::Error> {
    let mut demuxer = container::open(Cursor::new(CLIP))?;
    std::iter::from_fn(|| demuxer.next_frame().transpose()).collect()
}

async fn record(links: &Links, url: &str) -> Result<(), Status> {
    let clip = clip().map_err(|error| Status::internal(error.to_string()))?;
    let length: i64 = clip.iter().map(|frame| i64::from(frame.duration)).sum();
    let start = Start {
        stream: NAME.into(),
        session: stagger_rpc::random_id(),
        bits_per_second: 200_000,
        ..Default::default()
    };
    let (began, mut announced) = (Instant::now(), Announced::default());
    let looped = (0..).flat_map(move |lap| {
        clip.clone().into_iter().map(move |f| Frame {
            dts: f.dts + lap * length,
            pts: f.pts + lap * length,
            ..f
        })
    });
    let paced = futures::stream::iter(looped).then(move |frame| async move {
        tokio::time::sleep_until(began + Duration::from_nanos(frame.dts_nanos().max(0) as u64))
            .await;
        frame
    });
    let items = paced.enumerate().flat_map(move |(sequence, frame)| {
        let track = announced.before(&frame).map(Item::Track);
        let frame = Item::Frame(encode_frame(&frame, sequence as u64, WallTime(0)));
        futures::stream::iter(track.into_iter().chain([frame]))
    });
    let requests = futures::stream::iter([Item::Start(start)]).chain(items);
    let mut replies = links
        .gateway(url)?
        .record(requests.map(|item| RecordRequest { item: Some(item) }))
        .await?;
    while replies.get_mut().message().await?.is_some() {}
    Ok(())
}
