//! What is deleted, and what never is.

use stagger_presentation_client::{BytesPerSecond, RecordOptions, Source};
use stagger_test_support::feed::{self, Camera, at_rate, has_all, numbers, store_dated, unbroken};

use crate::test_cluster::{TestCluster, wait_until};

#[test]
fn shortening_asks_first_spares_a_hold_and_takes_that_once_it_expires() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster.serve().await;
        let client = cluster.client();
        store_dated(&client, "old", 3600, "mirror", 0..3000, 10_000).await;
        cluster.run("hold add old --from +100s --to +120s").await;
        let holds = cluster.json("hold ls").await["holds"].clone();
        cluster
            .fails("set old --keep 10m", 2, "deletes 4m40s of older footage")
            .await;
        cluster.run("set old --keep 10m --yes").await;
        wait_until("the rest to go", async || {
            cluster.spans("old").await.iter().sum::<f64>() < 100.0
        })
        .await;
        assert!(has_all(&numbers(&client, "old").await, 1000..1200));

        let id = holds[0]["id"].as_str().unwrap();
        cluster
            .fails(
                &format!("hold rm {id}"),
                2,
                "20s of \"old\" is past its time",
            )
            .await;
        cluster
            .fails(
                "hold add old --from -2d --to -1d",
                1,
                "no footage in that range",
            )
            .await;
        cluster.run("hold add old --expires 8s").await;
        cluster.run(&format!("hold rm {id}")).await;
        wait_until("the hold to end", async || {
            cluster.spans("old").await.is_empty()
        })
        .await;
        assert_eq!(
            cluster.json("hold ls").await["holds"],
            serde_json::json!([])
        );
    });
}

#[test]
fn a_limit_on_size_takes_the_oldest_from_every_disk() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster.serve().await;
        let client = cluster.client();
        store_dated(&client, "old", 3600, "none", 0..6000, 10_000).await;
        let stored = async || {
            cluster.json("ls old").await["stored_bytes"]
                .as_u64()
                .unwrap()
        };
        wait_until("its size to be known", async || stored().await > 60_000_000).await;
        cluster
            .fails("set old --keep-size 20MB", 2, "deletes the oldest")
            .await;
        cluster.run("set old --keep-size 20MB --yes").await;
        wait_until("it to shrink", async || stored().await <= 20_000_000).await;
        assert!(has_all(&numbers(&client, "old").await, 4700..6000));
    });
}

#[test]
fn what_a_full_disk_deletes_its_mirror_deletes_too() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster.node("serve", 0, "--disk ~/a:64MiB").await;
        let client = cluster.client();
        store_dated(&client, "filler", 3600, "none", 0..3000, 10_000).await;
        cluster.run("hold add filler").await;
        cluster
            .run(&format!(
                "disk add {}:64MiB --yes",
                cluster.path("b").display()
            ))
            .await;
        let mut options = feed::kept_as("mirror");
        options.start = Some(stagger_rpc::now() - std::time::Duration::from_secs(3600));
        options.may_delete = true;
        feed::store_with(
            &client,
            Source::Clip("door".into()),
            options,
            0..4500,
            10_000,
        )
        .await;
        wait_until("the mirror to follow", async || {
            cluster.spans("door").await.iter().sum::<f64>() < 350.0
        })
        .await;
        assert!(has_all(&numbers(&client, "door").await, 3000..4500));
        assert_eq!(feed::read(&client, "filler").await, unbroken(0..3000));
    });
}

#[test]
fn holds_are_warned_of_early_and_when_they_fill_a_disk_all_stays_readable() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster.node("serve", 0, "--disk ~/a:64MiB").await;
        let client = cluster.client();
        store_dated(&client, "old", 3600, "none", 0..3300, 10_000).await;
        cluster.run("hold add old").await;
        cluster.wait_for_problem("holds have").await;

        let options = at_rate(BytesPerSecond(10_000));
        let mut recorder = client
            .record(Source::Feed("door".into()), options)
            .await
            .unwrap();
        cluster
            .fails(
                "hold add door --from -1m --to 2200-01-01",
                3,
                "not enough disk space: holding",
            )
            .await;
        // The hold fits at the feed's rate, but the feed sends fifty times that.
        cluster.run("hold add door --from -1m --to +5m").await;
        let progress = recorder.progress();
        let sending = tokio::spawn(async move {
            for number in 0..800 {
                recorder.send(feed::frame(number, 50_000)).await.unwrap();
            }
            recorder
        });
        cluster.wait_for_problem("is being held back").await;
        let camera = Camera::start(&client, "gate", "none").await;
        camera.records(2).await;
        camera.finish().await;
        let acknowledged = progress.borrow().sequence;
        // Blocks are sent together, so some after the first that was refused are stored too.
        let stored = numbers(&client, "door").await;
        assert!(
            stored.len() > 100 && has_all(&stored, 0..acknowledged),
            "{acknowledged} {}",
            cluster.run("status").await
        );
        assert_eq!(feed::read(&client, "old").await, unbroken(0..3300));

        cluster
            .run(&format!(
                "hold rm {}",
                cluster.json("hold ls old").await["holds"][0]["id"]
                    .as_str()
                    .unwrap()
            ))
            .await;
        cluster.run("rm old --yes").await;
        // A recording that is running waits for room, while one that is ending soon gives up.
        let recorder = sending.await.unwrap();
        wait_until("the rest to be stored", async || {
            progress.borrow().sequence == 800
        })
        .await;
        recorder.finish().await.unwrap();
        assert_eq!(numbers(&client, "door").await, Vec::from_iter(0..800));
    });
}

#[test]
fn thirty_days_are_listed_from_the_index_alone() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster.serve().await;
        let mut options = RecordOptions::default();
        options.start = Some(stagger_rpc::now() - std::time::Duration::from_secs(31 * 86_400));
        let mut recorder = cluster
            .client()
            .record(Source::Clip("month".into()), options)
            .await
            .unwrap();
        for day in 0..30 {
            for number in 0..100 {
                recorder
                    .send(feed::frame(day * 864_000 + number, 100))
                    .await
                    .unwrap();
            }
        }
        recorder.finish().await.unwrap();
        assert_eq!(
            (
                cluster.spans("month").await,
                cluster.gaps("month").await.len()
            ),
            (vec![10.0; 30], 29)
        );
    });
}
