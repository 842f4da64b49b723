//! Parity and mirrors while machines die, hang and return.

use stagger_presentation_client::{GapReason, Pace, PlayOptions, Source};
use stagger_test_support::feed::{self, Camera};

use crate::test_cluster::{TestCluster, wait_until};

#[test]
fn a_lost_machine_costs_no_frame_and_once_it_is_rebuilt_neither_does_a_second() {
    TestCluster::run_test(async |cluster| {
        let _scheduler = cluster.node("scheduler", 0, "--rebuild-after 2s").await;
        let [first, second, _third, _fourth] = cluster.managers([1, 2, 3, 4]).await;
        let client = cluster.client();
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
        cameras[1].records(3).await;

        drop(first);
        wait_until("the rebuild", async || {
            let state = &cluster.disk("disk-1").await["retirement"];
            state == "rebuilding" || state == "rebuilt"
        })
        .await;
        wait_until("status to tell", async || {
            cluster.run("status").await.contains("has no other copy")
        })
        .await;
        assert!(
            feed::read(&client, "bare")
                .await
                .contains(&Err(GapReason::DiskOffline))
        );
        let id = cluster.disk("disk-1").await["id"]
            .as_str()
            .unwrap()
            .to_owned();
        assert!(
            cluster
                .run(&format!("disk forget {id} --yes"))
                .await
                .contains("given up as lost")
        );
        cluster.run("node forget node-1:7400 --yes").await;
        cluster.wait_for_rest().await;
        assert!(
            feed::read(&client, "bare")
                .await
                .contains(&Err(GapReason::DiskLost))
        );

        drop(second);
        cameras[1].records(10).await;
        assert_eq!(cluster.json("ls 2+1").await["recorded_as"], "mirror");
        for (name, camera) in ["mirror", "2+1"].into_iter().zip(cameras) {
            let frames = camera.finish().await;
            assert_eq!(
                feed::read(&client, name).await,
                feed::unbroken(frames),
                "{name}"
            );
            assert_eq!(cluster.gaps(name).await, [""; 0]);
        }
        assert_eq!(feed::read(&client, "clip").await, feed::unbroken(0..2000));
    });
}

#[test]
fn with_too_few_disks_recording_goes_on_and_the_copies_are_made_up() {
    TestCluster::run_test(async |cluster| {
        let _scheduler = cluster.node("scheduler", 0, "").await;
        let (first, second, client) = (
            cluster.manager(1).await,
            cluster.manager(2).await,
            cluster.client(),
        );
        let camera = Camera::start(&client, "door", "mirror").await;
        camera.records(2).await;
        drop(first);
        wait_until("status to tell", async || {
            cluster
                .run("status")
                .await
                .contains("has 1 of its 2 copies")
        })
        .await;
        camera.records(5).await;
        cluster
            .wait_for_problem("has too few other disks to be rebuilt on")
            .await;

        let _first = cluster.manager(1).await;
        let frames = camera.finish().await;
        cluster.wait_for_rest().await;
        drop(second);
        assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
    });
}

#[test]
fn restarting_the_nodes_one_by_one_loses_no_frame_even_of_a_single_copy() {
    TestCluster::run_test(async |cluster| {
        let scheduler = cluster.node("scheduler", 0, "").await;
        let (managers, client) = (
            [1, 2].into_iter().zip(cluster.managers([1, 2]).await),
            cluster.client(),
        );
        let camera = Camera::start(&client, "door", "none").await;
        let mut restarted = Vec::new();
        for (number, manager) in managers {
            camera.records(2).await;
            // One goes with no warning, and the other in good order.
            if number == 1 {
                drop(manager)
            } else {
                manager.stop().await
            }
            camera.records(9).await;
            restarted.push(cluster.manager(number).await);
        }
        scheduler.stop().await;
        let _scheduler = cluster.node("scheduler", 0, "").await;
        camera.records(2).await;
        let frames = camera.finish().await;
        assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
    });
}

#[test]
fn a_viewer_goes_round_a_machine_that_hangs_on_time_that_was_kept_for_it() {
    TestCluster::run_test(async |cluster| {
        let _scheduler = cluster.node("scheduler", 0, "").await;
        let (managers, client) = (cluster.managers([1, 2, 3]).await, cluster.client());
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

        let nodes = cluster.json("status").await["nodes"]
            .as_array()
            .unwrap()
            .clone();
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
        managers[0].hang();
        assert_eq!(feed::drain(playback).await, feed::unbroken(0..600));
    });
}
