//! Parity and mirrors while machines die, hang and return.

use rustix::process::Signal;
use stagger_presentation_client::{BytesPerSecond, GapReason, Pace, PlayOptions, Source};

use crate::support::feed::{self, Camera};
use crate::support::{Site, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_machine_costs_no_frame_and_once_it_is_rebuilt_neither_does_a_second() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "--rebuild-after 2s");
    let [first, second, _third, _fourth] = [7410, 7420, 7430, 7440].map(|port| site.manager(port));
    let client = site.client();
    feed::store_with(
        &client,
        Source::Clip("clip".into()),
        feed::kept_as("2+1"),
        0..2000,
        900,
    )
    .await;
    feed::store_with(
        &client,
        Source::Clip("bare".into()),
        feed::kept_as("none"),
        0..2000,
        900,
    )
    .await;
    let cameras = [
        Camera::start(&client, "mirror", "mirror").await,
        Camera::start(&client, "2+1", "2+1").await,
    ];
    cameras[1].records(3);

    drop(first);
    wait_until("the rebuild", || {
        let state = &site.disk("disk-7410")["retirement"];
        state == "rebuilding" || state == "rebuilt"
    });
    wait_until("status to tell", || {
        site.run("status").contains("has no other copy")
    });
    assert!(
        feed::read(&client, "bare")
            .await
            .contains(&Err(GapReason::DiskOffline))
    );
    let id = site.disk("disk-7410")["id"].as_str().unwrap().to_owned();
    assert!(
        site.run(&format!("disk forget {id} --yes"))
            .contains("given up as lost")
    );
    site.run(&format!("node forget {}:7410 --yes", site.host));
    site.wait_for_rest();
    assert!(
        feed::read(&client, "bare")
            .await
            .contains(&Err(GapReason::DiskLost))
    );

    drop(second);
    cameras[1].records(10);
    assert_eq!(site.json("ls 2+1")["recorded_as"], "mirror");
    for (name, camera) in ["mirror", "2+1"].into_iter().zip(cameras) {
        let frames = camera.finish().await;
        assert_eq!(
            feed::read(&client, name).await,
            feed::unbroken(frames),
            "{name}"
        );
        assert_eq!(site.gaps(name), [""; 0]);
    }
    assert_eq!(feed::read(&client, "clip").await, feed::unbroken(0..2000));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_too_few_disks_recording_goes_on_and_the_copies_are_made_up() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let (first, second, client) = (site.manager(7410), site.manager(7420), site.client());
    let camera = Camera::start(&client, "door", "mirror").await;
    camera.records(2);
    drop(first);
    wait_until("status to tell", || {
        site.run("status").contains("has 1 of its 2 copies")
    });
    camera.records(5);
    site.wait_for_problem("has too few other disks to be rebuilt on");

    let _first = site.manager(7410);
    let frames = camera.finish().await;
    site.wait_for_rest();
    drop(second);
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
}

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
async fn restarting_the_nodes_one_by_one_loses_no_frame_even_of_a_single_copy() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let (managers, client) = (
        [7410, 7420].map(|port| (port, site.manager(port))),
        site.client(),
    );
    let camera = Camera::start(&client, "door", "none").await;
    let mut restarted = Vec::new();
    for (port, manager) in managers {
        camera.records(2);
        // One goes with no warning, and the other in good order.
        if port == 7410 {
            drop(manager)
        } else {
            manager.stop()
        }
        camera.records(9);
        restarted.push(site.manager(port));
    }
    scheduler.stop();
    let _scheduler = site.node("scheduler", 7400, "");
    camera.records(2);
    let frames = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_viewer_goes_round_a_machine_that_hangs_on_time_that_was_kept_for_it() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let (managers, client) = (
        [7410, 7420, 7430].map(|port| site.manager(port)),
        site.client(),
    );
    feed::store_with(
        &client,
        Source::Clip("clip".into()),
        feed::kept_as("2+1"),
        0..600,
        10_000,
    )
    .await;
    let mut options = PlayOptions::default();
    options.pace = Pace::Speed(4.0);
    let playback = client.play("clip", options).await.unwrap();

    let nodes = site.json("status")["nodes"].as_array().unwrap().clone();
    let reserved: u64 = nodes
        .iter()
        .map(|node| {
            node["reserved"]["network_bits_per_second"]
                .as_u64()
                .unwrap()
        })
        .sum();
    // Three disks for the two that are read, at four times 800 kbit/s.
    assert!((4_800_000..4_900_000).contains(&reserved), "{reserved}");
    managers[0].signal(Signal::STOP);
    assert_eq!(feed::drain(playback).await, feed::unbroken(0..600));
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
