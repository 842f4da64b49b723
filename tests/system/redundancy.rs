//! Redundancy where real drives are the point. Its other tests are in tests/cluster.

use stagger_presentation_client::{BytesPerSecond, Source};
use stagger_test_support::{Site, feed, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn what_is_recorded_while_machines_are_away_is_spread_when_they_return() {
    let site = Site::new();
    let mut scheduler = site.node("scheduler", 7400, "");
    // The second disk is on another file system, and so as good as on another drive.
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let disks = format!("--disk a:64MiB --disk {}:64MiB", memory.path().display());
    let first = site.node("device-manager", 7410, &disks);
    let start = |port| {
        site.node(
            "device-manager",
            port,
            &format!("--disk {port}-a:64MiB --disk {port}-b:64MiB"),
        )
    };
    for port in [7420, 7430] {
        start(port).stop();
    }
    let client = site.client();
    feed::store_with(
        &client,
        Source::Clip("clip".into()),
        feed::kept_as("mirror"),
        0..600,
        900,
    )
    .await;
    assert_eq!(site.json("ls clip")["survives"], "a disk");
    assert_eq!(site.json("status")["warnings"].to_string(), "[]");

    let _others = [7420, 7430].map(start);
    scheduler.wait_for_line(|line| line.contains("is being spread").then_some(()));
    site.wait_for_rest();
    let warnings = site.json("status")["warnings"].to_string();
    assert!(
        warnings.contains("same drive") && warnings.contains("same machine"),
        "{warnings}"
    );
    assert!(site.run("doctor").contains("are on the same drive"));

    drop(first);
    assert_eq!(feed::read(&client, "clip").await, feed::unbroken(0..600));
    wait_until("status to tell", || {
        site.json("ls clip")["survives"] == "nothing"
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fast_stream_is_cut_into_more_fragments() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:600MiB --disk b:600MiB --disk c:600MiB",
    );
    let (client, mut options) = (site.client(), feed::kept_as("mirror"));
    options.rate = Some(BytesPerSecond(10_000_000));
    let mut recorder = client
        .record(Source::Feed("fast".into()), options)
        .await
        .unwrap();
    assert_eq!(site.json("ls fast")["recorded_as"], "2+1");
    // Each second is more than one disk would be sent.
    for number in 0..20 {
        recorder.send(feed::frame(number, 1_800_000)).await.unwrap();
    }
    recorder.finish().await.unwrap();
    assert_eq!(feed::read(&client, "fast").await, feed::unbroken(0..20));
}
