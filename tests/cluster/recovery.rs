//! A scheduler that has lost its catalog, while the other nodes go on.

use std::fs;

use stagger_presentation_client::Client;
use stagger_test_support::feed::{self, store_dated, unbroken};

use crate::test_cluster::{TestCluster, wait_until};

#[test]
fn a_new_scheduler_adopts_running_nodes_and_finds_footage_that_was_moved() {
    TestCluster::run_test(async |cluster| {
        let scheduler = cluster.node("scheduler", 0, "").await;
        let (first, _second) = (cluster.manager(1).await, cluster.manager(2).await);
        store_dated(&cluster.client(), "door", 3600, "none", 0..1000, 5000).await;
        let _third = cluster.manager(3).await;
        let id = cluster.disk("disk-1").await["id"]
            .as_str()
            .unwrap()
            .to_owned();
        cluster.run(&format!("disk drain {id} --yes")).await;
        wait_until("the drain", async || {
            cluster.disk("disk-1").await["retirement"] == "drained"
        })
        .await;
        first.stop().await;

        drop(scheduler);
        fs::remove_dir_all(cluster.path("node-0")).unwrap();
        let _scheduler = cluster.node("scheduler", 0, "").await;
        wait_until("both nodes to knock", async || {
            cluster.json("status").await["problems"]
                .to_string()
                .matches("catalog rebuild")
                .count()
                == 2
        })
        .await;
        cluster.run("catalog rebuild").await;
        assert_eq!(
            feed::read(&cluster.client(), "door").await,
            unbroken(0..1000)
        );
        cluster.wait_for_rest().await;
        store_dated(&cluster.client(), "gate", 60, "mirror", 0..100, 5000).await;
    });
}

#[test]
fn a_scheduler_that_founds_a_new_cluster_in_the_old_ones_place_ends_no_recording() {
    TestCluster::run_test(async |cluster| {
        let scheduler = cluster.node("scheduler", 0, "").await;
        let _manager = cluster.manager(1).await;
        let token = cluster.token("recorder --role operator").await;
        let client = Client::new(&cluster.url(), &token).unwrap();
        let camera = feed::Camera::start(&client, "door", "none").await;
        camera.records(2).await;

        scheduler.stop().await;
        fs::rename(cluster.path("node-0"), cluster.path("aside")).unwrap();
        let blank = cluster.node("scheduler", 0, "").await;
        camera.records(4).await;

        blank.stop().await;
        fs::remove_dir_all(cluster.path("node-0")).unwrap();
        fs::rename(cluster.path("aside"), cluster.path("node-0")).unwrap();
        let _scheduler = cluster.node("scheduler", 0, "").await;
        camera.records(2).await;
        let sent = camera.finish().await;
        assert_eq!(feed::read(&client, "door").await, unbroken(sent));
    });
}
