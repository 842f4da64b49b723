//! Adding, evening out, replacing and draining disks, while a camera records.

use std::time::Duration;

use stagger_presentation_client::{BytesPerSecond, RecordOptions, Source};
use stagger_test_support::feed::{self, Camera};
use tokio_util::sync::CancellationToken;

use crate::test_cluster::{TestCluster, wait_until};

const CLIPS: u64 = 16;

#[test]
fn disks_are_added_evened_out_replaced_and_drained_with_no_frame_lost() {
    TestCluster::run_test(async |cluster| {
        let disks = "--disk ~/a:256MiB --disk ~/b:256MiB";
        let (server, client) = (cluster.node("serve", 0, disks).await, cluster.client());
        for clip in 0..CLIPS {
            feed::store(&client, Source::Clip(format!("clip-{clip}")), 0..200, 8000).await;
        }
        let camera = Camera::start(&client, "door", "mirror").await;
        let used = async |name| cluster.disk(name).await["used_bytes"].as_u64().unwrap();
        let id = async |name| cluster.disk(name).await["id"].as_str().unwrap().to_owned();

        let add = format!("disk add {}:512MiB", cluster.path("c").display());
        assert!(
            cluster
                .run(&format!("{add} --preview"))
                .await
                .contains("Make a disk of 512 MiB")
        );
        cluster.fails(&add, 2, "add --yes").await;
        assert!(!cluster.path("c").exists());
        cluster.run(&format!("{add} --yes")).await;
        cluster
            .fails(&format!("{add} --yes"), 1, "in service already")
            .await;
        camera.records(2).await;
        cluster.wait_for_rest().await;

        let before = used("/a").await + used("/b").await;
        assert!(cluster.run("rebalance --yes").await.contains("Move about"));
        cluster.wait_for_rest().await;
        wait_until("the old disks to have room", async || {
            used("/a").await + used("/b").await < before * 9 / 10
        })
        .await;

        let old = id("/a").await;
        cluster
            .run(&format!(
                "disk replace {old} {}:256MiB --yes",
                cluster.path("d").display()
            ))
            .await;
        wait_until("the old disk to empty", async || {
            cluster.disk("/a").await["retirement"] == "drained"
        })
        .await;
        cluster.run(&format!("disk forget {old} --yes")).await;

        let second = id("/b").await;
        cluster
            .fails(
                &format!("disk forget {second} --yes"),
                1,
                "first run `stagger disk drain",
            )
            .await;
        cluster.run(&format!("disk drain {second} --yes")).await;
        cluster
            .run(&format!("disk drain {second} --cancel --yes"))
            .await;
        assert!(cluster.disk("/b").await["retirement"].is_null());
        cluster.run(&format!("disk drain {second} --yes")).await;
        wait_until("the second disk to empty", async || {
            cluster.disk("/b").await["retirement"] == "drained"
        })
        .await;
        assert!(
            cluster
                .run(&format!("disk drain {} --preview", id("/c").await))
                .await
                .contains("needs 2 disks")
        );
        cluster.run(&format!("disk forget {second} --yes")).await;
        let frames = camera.finish().await;
        cluster.wait_for_rest().await;
        server.stop().await;

        // The node remembers the disks that were added, and either alone has everything.
        for name in ["a", "b", "c"] {
            std::fs::remove_dir_all(cluster.path(name)).unwrap();
        }
        let _server = cluster.node("serve", 0, disks).await;
        assert_eq!(
            cluster.json("status").await["disks"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
        assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
        for clip in 0..CLIPS {
            assert_eq!(
                feed::read(&client, &format!("clip-{clip}")).await,
                feed::unbroken(0..200)
            );
        }
    });
}

#[test]
fn a_larger_disk_takes_a_larger_share() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster
            .node(
                "serve",
                0,
                "--disk ~/a:64MiB --disk ~/b:64MiB --disk ~/c:128MiB",
            )
            .await;
        // With equal shares the small disks would have to give up its beginning.
        feed::store(
            &cluster.client(),
            Source::Clip("clip".into()),
            0..11_200,
            8000,
        )
        .await;
        let found = feed::read(&cluster.client(), "clip").await;
        assert!(found == feed::unbroken(0..11_200), "{} frames", found.len());
        let used = async |name| cluster.disk(name).await["used_bytes"].as_f64().unwrap();
        wait_until("twice the share", async || {
            (1.7..2.3).contains(&(used("/c").await / used("/a").await))
        })
        .await;
    });
}

#[test]
fn a_drain_onto_full_disks_keeps_new_footage_whatever_was_dated_ahead() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster
            .node(
                "serve",
                0,
                "--disk ~/a:64MiB --disk ~/b:64MiB --disk ~/c:64MiB",
            )
            .await;
        let client = cluster.client();
        feed::store(&client, Source::Clip("an hour".into()), 0..36_000, 20).await;
        for clip in 0..3 {
            let mut options = RecordOptions::default();
            options.may_delete = true;
            feed::store_with(
                &client,
                Source::Clip(format!("clip-{clip}")),
                options,
                0..1000,
                40_000,
            )
            .await;
        }
        let camera = Camera::start(&client, "door", "none").await;
        camera.records(25).await;
        let frames = camera.finish().await;
        cluster
            .run(&format!(
                "disk drain {} --yes",
                cluster.disk("/a").await["id"].as_str().unwrap()
            ))
            .await;
        wait_until("the drain", async || {
            cluster.disk("/a").await["retirement"] == "drained"
        })
        .await;
        assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
    });
}

#[test]
fn layouts_that_keep_changing_under_busy_recorders_lose_no_block() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster
            .node(
                "serve",
                0,
                "--disk ~/a:128MiB --disk ~/b:128MiB --disk ~/c:128MiB",
            )
            .await;
        let (client, stop) = (cluster.client(), CancellationToken::new());
        let record = |number| {
            let (client, stop) = (client.clone(), stop.clone());
            tokio::spawn(async move {
                let mut options = RecordOptions::default();
                options.rate = Some(BytesPerSecond(10_000));
                let mut recorder = client
                    .record(Source::Feed(format!("feed-{number}")), options)
                    .await
                    .unwrap();
                let mut ticker = tokio::time::interval(Duration::from_millis(10));
                while stop.run_until_cancelled(ticker.tick()).await.is_some() {
                    recorder
                        .send(feed::frame(recorder.next_sequence(), 20))
                        .await
                        .unwrap();
                }
                recorder.finish().await.unwrap().sequence
            })
        };
        let recorders: Vec<_> = (0..8).map(record).collect();
        let id = cluster.disk("/a").await["id"].as_str().unwrap().to_owned();
        for flag in ["", "--cancel"].repeat(6) {
            cluster.run(&format!("disk drain {id} --yes {flag}")).await;
        }
        stop.cancel();
        for (number, recorder) in recorders.into_iter().enumerate() {
            let frames = 0..recorder.await.unwrap();
            assert!(feed::read(&client, &format!("feed-{number}")).await == feed::unbroken(frames));
        }
    });
}
