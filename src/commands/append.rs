//! Records through a gateway, which is the only way in which a camera's token may record.

use anyhow::{Result, anyhow};
use stagger_media::Frame;
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_presentation_client::Error;
use stagger_presentation_client::wire::{Announced, encode_frame};
use stagger_proto::v1::RecordRequest;
use stagger_proto::v1::record_request::{Item, Start};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::site::Cluster;

/// How many frames may wait for the gateway before reading the input pauses.
const MAX_QUEUED_REQUESTS: usize = 256;

/// Appends frames to the stream `name` until `next` has no more, and returns once all are durable.
pub async fn send(
    cluster: &Cluster,
    name: &StreamName,
    rate: Option<BytesPerSecond>,
    mut next: impl FnMut() -> Option<Frame>,
) -> Result<()> {
    let start = Start {
        stream: name.to_string(),
        bits_per_second: rate.map_or(0, |rate| rate.0.saturating_mul(8)),
        ..Default::default()
    };
    let (requests, queue) = mpsc::channel(MAX_QUEUED_REQUESTS);
    let mut gateway = cluster
        .scheduler
        .pool()
        .gateway(cluster.scheduler.url())
        .map_err(Error::from)?;
    let call = tokio::spawn(async move {
        let mut replies = gateway
            .record(ReceiverStream::new(queue))
            .await?
            .into_inner();
        loop {
            match replies.message().await {
                Ok(Some(_progress)) => {}
                Ok(None) => return Ok(()),
                Err(status) => return Err(status),
            }
        }
    });
    let mut announced = Announced::default();
    let items = std::iter::from_fn(&mut next)
        .zip(0..)
        .flat_map(|(frame, sequence)| {
            announced
                .before(&frame)
                .map(Item::Track)
                .into_iter()
                .chain([Item::Frame(encode_frame(&frame, sequence, WallTime(0)))])
        });
    for item in [Item::Start(start)].into_iter().chain(items) {
        let sent = requests.send(RecordRequest { item: Some(item) }).await;
        // If the call has ended, its result says why.
        if sent.is_err() || call.is_finished() {
            break;
        }
    }
    drop(requests);
    call.await?.map_err(|status| match status.code() {
        Code::Unimplemented => {
            anyhow!("a camera's token records through a gateway; give the URL of one")
        }
        _ => Error::from(status).into(),
    })
}
