//! Paced playback: over UDP, across gaps, paused and moved.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use stagger_presentation_client::{
    Client, Codec, Event, Frame, GapReason, Pace, PlayOptions, Playback, Position, RecordOptions,
    Source, Track, Transport,
};
use stagger_test_support::{Site, feed, wait_until};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

fn at_speed(speed: f64) -> PlayOptions {
    let mut options = PlayOptions::default();
    options.pace = Pace::Speed(speed);
    options
}

/// Passes both protocols from port 7500 to 7400, and drops 2% of the datagrams each way.
async fn lossy_network(host: &str) -> Arc<AtomicU32> {
    let (front, node) = (format!("{host}:7500"), format!("{host}:7400"));
    let (listener, outside) = (
        TcpListener::bind(&front).await.unwrap(),
        UdpSocket::bind(&front).await.unwrap(),
    );
    let inside = UdpSocket::bind((host, 0)).await.unwrap();
    inside.connect(&node).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(&node).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    });
    let dropped = Arc::new(AtomicU32::new(0));
    let count = dropped.clone();
    tokio::spawn(async move {
        let (mut random, mut client) = (fastrand::Rng::with_seed(1), None);
        let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            let is_lost = random.u8(..50) == 0;
            tokio::select! {
                Ok((length, from)) = outside.recv_from(&mut up) => {
                    client = Some(from);
                    if !is_lost {
                        inside.send(&up[..length]).await.unwrap();
                    }
                }
                Ok(length) = inside.recv(&mut down) => if !is_lost {
                    outside.send_to(&down[..length], client.unwrap()).await.unwrap();
                },
            }
            count.fetch_add(is_lost.into(), Ordering::Relaxed);
        }
    });
    dropped
}

#[tokio::test(flavor = "multi_thread")]
async fn playback_over_udp_arrives_whole_with_two_percent_of_packets_dropped() {
    let site = Site::new();
    let dropped = lossy_network(&site.host).await;
    let _server = site.node(
        "serve",
        7400,
        &format!(
            "--disk a:128MiB --disk b:128MiB --advertise {}:7500",
            site.host
        ),
    );
    feed::store(&site.client(), Source::Clip("clip".into()), 0..400, 30_000).await;
    let mut options = at_speed(8.0);
    options.transport = Transport::Udp;
    let playback = site.client().play("clip", options.clone()).await.unwrap();
    assert_eq!(feed::drain(playback).await, feed::unbroken(0..400));
    assert!(
        dropped.load(Ordering::Relaxed) > 100,
        "{dropped:?} datagrams were dropped"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_over_udp_needs_the_token_too() {
    use futures::StreamExt;
    let site = Site::new();
    let _server = site.serve();
    let links = stagger_rpc::channel::ChannelPool::new(
        stagger_test_support::TOKEN.parse().unwrap(),
        Default::default(),
    );
    let code = async |links: &stagger_rpc::channel::ChannelPool| {
        let requests = futures::stream::iter([Ok(Default::default())]).boxed();
        links
            .push_over_udp(&site.url(), requests)
            .await
            .unwrap()
            .next()
            .await
            .unwrap()
            .unwrap_err()
            .code()
    };
    assert_eq!(code(&links).await, tonic::Code::InvalidArgument);
    assert_eq!(
        code(&links.with_token("wrong".parse().unwrap())).await,
        tonic::Code::Unauthenticated
    );
}

async fn next_number(playback: &mut Playback) -> u64 {
    match playback.next().await.unwrap().unwrap() {
        Event::Frame(frame, _) => frame.pts as u64,
        gap => panic!("{gap:?}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_viewer_that_pauses_or_stops_reading_gives_up_its_place_and_then_goes_on() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    feed::store(&client, Source::Clip("clip".into()), 0..3000, 2000).await;
    let mut playback = client.play("clip", at_speed(4.0)).await.unwrap();
    let reserved = || {
        site.json("status")["nodes"][0]["reserved"]["memory_bytes"]
            .as_u64()
            .unwrap()
    };
    let mut expected = 0..;
    for is_told in [true, false] {
        for number in expected.by_ref().take(120) {
            assert_eq!(next_number(&mut playback).await, number);
        }
        assert!(reserved() > 0);
        if is_told {
            playback.pause();
        }
        wait_until("the place to be free", || reserved() == 0);
    }
    for number in expected.take(250) {
        assert_eq!(next_number(&mut playback).await, number);
    }

    let near_the_end = |speed| {
        let mut options = at_speed(speed);
        options.from = Some(Position::AfterStart(Duration::from_secs(200)));
        options
    };
    playback.seek(near_the_end(1.0)).await.unwrap();
    assert_eq!(site.json("status")["viewers"], 1);
    playback.seek(near_the_end(64.0)).await.unwrap();
    assert_eq!(feed::drain(playback).await, feed::unbroken(2000..3000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paced_playback_crosses_gaps_and_takes() {
    let site = Site::new();
    let _server = site.serve();
    let client: Client = site.client();
    let mut expected = Vec::new();
    // An hour apart in the source's own time, so that each part is a stretch of its own.
    let mut recorder = client
        .record(Source::Clip("clip".into()), <_>::default())
        .await
        .unwrap();
    for first in [0, 40_000, 80_000, 900_000] {
        for number in first..first + 135 {
            recorder.send(feed::frame(number, 900)).await.unwrap();
        }
        expected.extend((first > 0).then_some(Err(GapReason::NoFrames)));
        expected.extend(feed::unbroken(first..first + 135));
    }
    recorder.finish().await.unwrap();
    assert_eq!(
        feed::drain(client.play("clip", at_speed(16.0)).await.unwrap()).await,
        expected
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_frame_several_takes_back_comes_with_every_frame_after_it() {
    let site = Site::new();
    let _server = site.serve();
    let (client, mut recording) = (site.client(), RecordOptions::default());
    let track = Arc::new(Track::new(0, Codec::H264, feed::FRAMES_PER_SECOND as u32));
    let mut ticker = feed::frame_ticker();
    for numbers in [0..10, 10..20, 20..40] {
        let source = Source::Feed("door".into());
        let mut recorder = client.record(source, recording.clone()).await.unwrap();
        recording.session = Some(recorder.session());
        for number in numbers {
            ticker.tick().await;
            let picture = Frame {
                track: track.clone(),
                key: number == 0,
                ..feed::frame(number, 900)
            };
            recorder.push(picture).unwrap();
        }
        recorder.finish().await.unwrap();
    }
    let mut options = at_speed(16.0);
    options.from = Some(Position::AfterStart(Duration::from_secs(3)));
    let playback = client.play("door", options).await.unwrap();
    assert_eq!(feed::drain(playback).await, feed::unbroken(0..40));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_playback_follows_a_recording_as_it_grows() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    let mut recorder = client
        .record(Source::Feed("door".into()), <_>::default())
        .await
        .unwrap();
    let progress = recorder.progress();
    let camera = tokio::spawn(async move {
        let mut ticker = feed::frame_ticker();
        for number in 0..70 {
            ticker.tick().await;
            recorder.push(feed::frame(number, 900)).unwrap();
        }
        recorder.finish().await.unwrap();
    });
    feed::acknowledged(progress, 1).await;
    let mut options = at_speed(2.0);
    options.from = Some(Position::AfterStart(Duration::ZERO));
    assert_eq!(
        feed::drain(client.play("door", options).await.unwrap()).await,
        feed::unbroken(0..70)
    );
    camera.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_of_a_long_stream_lists_and_plays_with_its_nearest_footage_days_away() {
    const DAY: u64 = 24 * 3600;
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    let start = stagger_rpc::now() - Duration::from_secs(40 * DAY);
    let time = |seconds: u64| start + Duration::from_secs(seconds);
    let position = |seconds| Some(Position::At(time(seconds)));
    let mut options = RecordOptions::default();
    options.start = Some(start);
    let mut recorder = client
        .record(Source::Clip("door".into()), options)
        .await
        .unwrap();
    // Two seconds on every fifth day.
    let frames =
        |day: u64| day * DAY * feed::FRAMES_PER_SECOND..(day * DAY + 2) * feed::FRAMES_PER_SECOND;
    for number in [0, 5, 10, 15, 20].into_iter().flat_map(frames) {
        recorder.send(feed::frame(number, 100)).await.unwrap();
    }
    recorder.finish().await.unwrap();

    let list = |from: u64, to: u64| {
        let url = site.video(&format!(
            "door?from={}&to={}",
            time(from).timestamp(),
            time(to).timestamp()
        ));
        serde_json::from_slice::<serde_json::Value>(&site.curl(&url, &[]).body).unwrap()
    };
    let whole = site.json("ls door");
    let empty = list(12 * DAY, 13 * DAY);
    assert_eq!(empty["spans"], serde_json::json!([]));
    assert_eq!(empty["gaps"], serde_json::json!([whole["gaps"][2]]));
    assert_eq!(empty["earlier"], whole["spans"][2]["to"]);
    assert_eq!(empty["later"], whole["spans"][3]["from"]);
    let last = list(19 * DAY, 30 * DAY);
    assert_eq!(last["spans"], serde_json::json!([whole["spans"][4]]));
    assert!(last["later"].is_null());
    assert_eq!(
        site.json(&format!("ls door --from {}", time(19 * DAY).timestamp()))["spans"],
        last["spans"]
    );
    assert!(
        site.run("ls door --from +21d")
            .contains("no footage in that range")
    );

    let mut options = PlayOptions::default();
    options.pace = Pace::BestEffort;
    options.from = position(12 * DAY);
    options.to = position(17 * DAY);
    let played = feed::drain(client.play("door", options).await.unwrap()).await;
    assert!(played.into_iter().flatten().eq(frames(15)));
}
