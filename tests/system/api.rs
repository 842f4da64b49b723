//! The gRPC calls, as a program that knows nothing of striping makes them.

use std::ops::Range;

use futures::{StreamExt, stream};
use stagger_presentation_client::wire::{encode_frame, encode_track};
use stagger_proto::v1::record_request::{Item, Start};
use stagger_proto::v1::{self, RecordReply, RecordRequest};
use stagger_rpc::channel::ChannelPool;
use stagger_test_support::{Site, TOKEN, feed};
use tonic::{Code, Streaming};

fn links(token: &str) -> ChannelPool {
    ChannelPool::new(token.parse().unwrap(), Default::default())
}

/// Sends frames, and unless it `ends`, then leaves the call open as a broken network would.
async fn record(site: &Site, numbers: Range<u64>, ends: bool) -> Streaming<RecordReply> {
    let start = Start {
        stream: "door".into(),
        session: 7,
        ..Default::default()
    };
    let track = Item::Track(encode_track(&feed::frame(0, 0).track));
    let frames =
        numbers.map(|n| Item::Frame(encode_frame(&feed::frame(n, 900), n, <_>::default())));
    let items = [Item::Start(start), track].into_iter().chain(frames);
    let silence = stream::pending().take(usize::from(!ends));
    let requests = stream::iter(items)
        .map(|item| RecordRequest { item: Some(item) })
        .chain(silence);
    links(TOKEN)
        .gateway(&site.url())
        .unwrap()
        .record(requests)
        .await
        .unwrap()
        .into_inner()
}

async fn await_durable(replies: &mut Streaming<RecordReply>, sequence: u64) {
    while replies.message().await.unwrap().unwrap().durable_sequence < sequence {}
}

#[tokio::test(flavor = "multi_thread")]
async fn frames_that_are_sent_again_are_stored_once_even_after_a_crash() {
    let site = Site::new();
    let server = site.serve();
    let mut abandoned = record(&site, 0..45, false).await;
    await_durable(&mut abandoned, 30).await;

    let mut second = record(&site, 20..95, false).await;
    await_durable(&mut second, 80).await;
    drop(server);
    let _server = site.serve();
    assert_eq!(
        feed::read(&site.client(), "door").await[..80],
        feed::unbroken(0..80)
    );

    let mut last = record(&site, 0..130, true).await;
    await_durable(&mut last, 130).await;
    assert_eq!(last.message().await.unwrap(), None);
    assert_eq!(
        feed::read(&site.client(), "door").await,
        feed::unbroken(0..130)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_stores_what_has_arrived_and_says_how_far_that_is() {
    let site = Site::new();
    let server = site.serve();
    let mut replies = record(&site, 0..25, false).await;
    await_durable(&mut replies, 20).await;
    server.stop();
    await_durable(&mut replies, 25).await;
    let _server = site.serve();
    assert_eq!(
        feed::read(&site.client(), "door").await,
        feed::unbroken(0..25)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_service_needs_a_token_and_a_disk_needs_a_signed_ticket() {
    let site = Site::new();
    let _server = site.serve();
    let (url, wrong) = (site.url(), links("wrong"));
    let played = wrong
        .gateway(&url)
        .unwrap()
        .play(v1::PlayRequest::default())
        .await;
    assert_eq!(played.unwrap_err().code(), Code::Unauthenticated);
    let put = wrong
        .device_manager(&url)
        .unwrap()
        .put(v1::PutRequest::default())
        .await;
    assert_eq!(put.unwrap_err().code(), Code::Unauthenticated);
    let mut bare = v1::scheduler_client::SchedulerClient::new(wrong.channel(&url).unwrap());
    assert_eq!(
        bare.status(v1::StatusRequest::default())
            .await
            .unwrap_err()
            .code(),
        Code::Unauthenticated
    );

    let forged = v1::PutRequest {
        ticket: vec![0; 100].into(),
        ..Default::default()
    };
    let put = links(TOKEN).device_manager(&url).unwrap().put(forged).await;
    assert_eq!(put.unwrap_err().code(), Code::PermissionDenied);
}

#[test]
fn the_python_example_gets_back_what_it_recorded() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.h264", 4, "-an -c:v libx264 -bf 0 -g 25 -slices 2");
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut python = site.program(root.join("target/venv/bin/python"), "");
    python
        .arg(root.join("examples/python/round_trip.py"))
        .args(["door", "clip.h264", "copy.h264"]);
    let output = python
        .output()
        .expect("the tests need their Python packages; run scripts/test");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(String::from_utf8_lossy(&output.stdout).contains("100 frames are durable"));
    let read = |name| std::fs::read(site.path(name)).unwrap();
    assert!(read("copy.h264") == read("clip.h264"));
    assert_eq!(site.exported("door"), site.pictures("clip.h264"));
}
