//! The built-in camera: sends a small clip in a loop through the `Record` call, as any source
//! might.

use std::io::Cursor;
use std::time::Duration;

use futures::StreamExt;
use stagger_media::{Frame, container};
use stagger_model::WallTime;
use stagger_presentation_client::wire::{Announced, encode_frame};
use stagger_proto::v1::RecordRequest;
use stagger_proto::v1::record_request::{Item, Start};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::time::Instant;

use crate::error::Error;

const CLIP: &[u8] = include_bytes!("../../demo/clip.mp4");
/// The name of the demo camera's stream.
pub const NAME: &str = "demo";

/// Records to the gateway at `url` until the future is dropped, and calls again after a failure.
pub async fn run(channels: ChannelPool, url: String) {
    let mut failures = FailureLog::default();
    loop {
        if let Err(error) = record(&channels, &url).await {
            failures.failed("the demo camera", &error.to_string());
        }
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

fn read_clip() -> Result<Vec<Frame>, stagger_media::Error> {
    let mut demuxer = container::open(Cursor::new(CLIP))?;
    std::iter::from_fn(|| demuxer.next_frame().transpose()).collect()
}

/// Makes one `Record` call, and sends the clip in real time until the call ends.
async fn record(channels: &ChannelPool, url: &str) -> Result<(), Error> {
    let clip = read_clip().map_err(|error| Error::Internal(error.to_string()))?;
    let clip_ticks: i64 = clip.iter().map(|frame| i64::from(frame.duration)).sum();
    let start = Start {
        stream: NAME.into(),
        session: stagger_rpc::random_id(),
        bits_per_second: 200_000,
        ..Default::default()
    };
    let started = Instant::now();
    let mut announced = Announced::default();
    let looped = (0..).flat_map(move |lap| {
        clip.clone().into_iter().map(move |frame| Frame {
            dts: frame.dts + lap * clip_ticks,
            pts: frame.pts + lap * clip_ticks,
            ..frame
        })
    });
    let paced = futures::stream::iter(looped).then(move |frame| async move {
        let offset = Duration::from_nanos(frame.dts_nanos().max(0) as u64);
        tokio::time::sleep_until(started + offset).await;
        frame
    });
    let items = paced.enumerate().flat_map(move |(sequence, frame)| {
        let track = announced.before(&frame).map(Item::Track);
        let frame = Item::Frame(encode_frame(&frame, sequence as u64, WallTime(0)));
        futures::stream::iter(track.into_iter().chain([frame]))
    });
    let requests = futures::stream::iter([Item::Start(start)]).chain(items);
    let mut replies = channels
        .gateway(url)?
        .record(requests.map(|item| RecordRequest { item: Some(item) }))
        .await?;
    while replies.get_mut().message().await?.is_some() {}
    Ok(())
}
