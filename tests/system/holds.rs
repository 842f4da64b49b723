//! Holds keep what whoever placed them meant, however many there are.

use std::time::Duration;

use stagger_presentation_client::{BytesPerSecond, Source};
use stagger_proto::v1;
use stagger_rpc::{call, now};
use stagger_test_support::feed::{self, numbers, store_dated};
use stagger_test_support::{Site, wait_until};
use tokio::task::JoinSet;

fn warnings(site: &Site, arguments: &str) -> String {
    let output = site.command(arguments).output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_holds_more_events_than_a_stream_has_holds_and_a_person_can_still_place_one() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    let start = now() - Duration::from_secs(86_400);
    let mut options = feed::kept_as("none");
    options.start = Some(start);
    feed::store_with(&client, Source::Clip("door".into()), options, 0..36_000, 20).await;
    let mut placing = JoinSet::new();
    for event in 0..300 {
        let from = start + Duration::from_secs(event * 12);
        let request = v1::AddHoldRequest {
            name: "door".into(),
            from: from.0,
            to: (from + Duration::from_secs(1)).0,
            reason: "event: motion".into(),
            event_seconds: Some(86_400),
            ..Default::default()
        };
        let client = client.clone();
        placing.spawn(async move { client.place_hold(request).await.unwrap() });
    }
    placing.join_all().await;
    site.run("hold add door --from +10s --to +20s --reason case-7");
    assert_eq!(
        site.json("hold ls door")["holds"].as_array().unwrap().len(),
        301
    );
    assert!(
        site.run("hold ls").lines().count() <= 4,
        "{}",
        site.run("hold ls")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_covers_the_layers_of_its_stream() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    for name in ["door", "door/sub", "gate", "gate/sub"] {
        feed::store(&client, Source::Feed(name.into()), 0..30, 1000).await;
    }
    site.run("hold add door --from -1m");
    for name in ["door", "gate"] {
        site.run(&format!("set {name} --keep 1s --yes"));
    }
    while !client.timeline("gate/sub").await.unwrap().spans.is_empty() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(numbers(&client, "door/sub").await, Vec::from_iter(0..30));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_that_keeps_less_than_was_meant_fails_or_says_so() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let [_first, second] = [7410, 7420].map(|port| site.manager(port));
    let client = site.client();
    store_dated(&client, "old", 3600, "mirror", 0..600, 1000).await;
    feed::store(&client, Source::Feed("door".into()), 0..30, 1000).await;

    assert!(
        site.run("hold add old --expires 6m")
            .contains("(6 minutes from now)")
    );
    assert!(warnings(&site, "hold add old --from -2h").contains("of the range has no footage"));
    drop(second);
    wait_until("a disk to be away", || {
        site.json("status")["health"] != "ok"
    });
    site.fails(
        "hold add old --from -2d --to -1d",
        1,
        "no footage in that range",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_guarantee_is_had_without_admission() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    let client = site.client();
    let limited = site.token("guest --role operator --stream clip");
    let mut options = feed::at_rate(BytesPerSecond(100_000));
    options.start = Some(now() - Duration::from_secs(3600));
    feed::store_with(
        &client,
        Source::Clip("clip".into()),
        options,
        0..600,
        10_000,
    )
    .await;
    wait_until("its size", || {
        site.json("ls clip")["stored_bytes"].as_u64() > Some(6_000_000)
    });
    site.fails(
        &format!("hold add clip --token {limited}"),
        3,
        "limited to streams",
    );

    // A running feed asks again, now with a minimum.
    let scheduler = site.scheduler();
    let start = |minimum_seconds| v1::StartRecordingRequest {
        stream: Some(v1::start_recording_request::Stream::Feed("door".into())),
        settings: Some(v1::StreamSettings {
            minimum_seconds,
            ..Default::default()
        }),
        session: 7,
        ..Default::default()
    };
    call!(scheduler, start_recording, start(None))
        .await
        .unwrap();
    let refusal = call!(scheduler, start_recording, start(Some(86_400)))
        .await
        .unwrap_err();
    assert!(
        refusal.message().contains("not enough disk space"),
        "{refusal}"
    );

    // A short hold reaches back to a key frame that it says is long before.
    let ahead = now() + Duration::from_secs(86_400);
    let request = v1::AddHoldRequest {
        name: "door".into(),
        from: ahead.0,
        to: (ahead + Duration::from_secs(1)).0,
        key_frame: Some(now().0),
        ..Default::default()
    };
    let refusal = call!(scheduler, add_hold, request).await.unwrap_err();
    assert!(
        refusal.message().contains("not enough disk space"),
        "{refusal}"
    );
}
