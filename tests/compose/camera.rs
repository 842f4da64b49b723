//! A camera outside the cluster, which sends numbered frames through the gateway's `Record` call.

use futures::StreamExt;
use stagger_model::WallTime;
use stagger_presentation_client::wire::{encode_frame, encode_track};
use stagger_proto::v1::RecordRequest;
use stagger_proto::v1::record_request::{Item, Start};
use stagger_rpc::channel::ChannelPool;
use stagger_test_support::{TOKEN, feed, wait_until};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub struct Camera {
    pub name: &'static str,
    acknowledged: watch::Receiver<u64>,
    call: AbortOnDropHandle<()>,
}

impl Camera {
    /// The stream is named for its redundancy.
    pub async fn start(url: &str, name: &'static str) -> Self {
        let start = Start {
            stream: name.into(),
            session: 1,
            bits_per_second: 200_000,
            redundancy: name.into(),
        };
        let ticker = feed::frame_ticker();
        let frames = futures::stream::unfold((ticker, 0), |(mut ticker, number)| async move {
            ticker.tick().await;
            Some((
                Item::Frame(encode_frame(
                    &feed::frame(number, 2000),
                    number,
                    WallTime(0),
                )),
                (ticker, number + 1),
            ))
        });
        let opening = [
            Item::Start(start),
            Item::Track(encode_track(&feed::frame(0, 0).track)),
        ];
        let requests = futures::stream::iter(opening)
            .chain(frames)
            .map(|item| RecordRequest { item: Some(item) });
        let mut gateway = ChannelPool::new(TOKEN.parse().unwrap(), Default::default())
            .gateway(url)
            .unwrap();
        let (mut replies, (sender, acknowledged)) =
            (gateway.record(requests).await.unwrap(), watch::channel(0));
        let call = tokio::spawn(async move {
            while let Some(reply) = replies.get_mut().message().await.unwrap() {
                sender.send_replace(reply.durable_sequence);
            }
        });
        Self {
            name,
            acknowledged,
            call: AbortOnDropHandle::new(call),
        }
    }

    /// How many frames are.
    pub fn acknowledged(&self) -> u64 {
        assert!(
            !self.call.is_finished(),
            "the recording of {} has ended",
            self.name
        );
        *self.acknowledged.borrow()
    }

    /// Returns once so many further seconds are acknowledged.
    #[track_caller]
    pub fn records(&self, seconds: u64) {
        let goal = self.acknowledged() + seconds * feed::FRAMES_PER_SECOND;
        wait_until("more footage", || self.acknowledged() >= goal);
    }
}
