//! Refusals, the queue, and reservations that come and go.

use stagger_test_support::media::H264;

use crate::test_cluster::{TestCluster, wait_until};

/// Makes a clip of five minutes, and returns the flags for a node that carries one viewer of it.
fn room_for_one_viewer(cluster: &TestCluster) -> String {
    let codecs = format!("{H264} -an -b:v 100k -maxrate 100k -bufsize 100k");
    cluster.make_video("clip.mp4", 300, &codecs);
    "--disk ~/a:64MiB --network 180kbps".into()
}

#[test]
fn a_refusal_names_what_is_short_and_the_queue_is_served_in_order() {
    TestCluster::run_test(async |cluster| {
        let _server = cluster
            .node("serve", 0, &room_for_one_viewer(&cluster))
            .await;
        cluster.run("import clip ~/clip.mp4").await;
        let first = cluster.spawn("play clip");
        wait_until("the first viewer", async || first.has_output()).await;
        let refusal = cluster
            .fails("play clip", 3, "not enough network bandwidth: this needs")
            .await;
        assert!(
            refusal.contains("kbps of node http://") && refusal.contains("kbps free"),
            "{refusal}"
        );
        cluster
            .fails(
                "play clip --speed 4 --wait",
                3,
                "not enough network bandwidth",
            )
            .await;
        cluster.run("export clip -o ~/out.mp4").await;

        let second = cluster.spawn("play clip --wait");
        wait_until("a queue", async || {
            cluster.json("status").await["waiting"] == 1
        })
        .await;
        let third = cluster.spawn("play clip --wait");
        wait_until("a longer queue", async || {
            cluster.json("status").await["waiting"] == 2
        })
        .await;
        first.stop().await;
        wait_until("the second viewer", async || second.has_output()).await;
        assert!(!third.has_output());

        // It never says that it has gone.
        drop(second);
        wait_until("the third viewer", async || third.has_output()).await;
    });
}

#[test]
fn a_restarted_scheduler_learns_what_is_running_before_it_admits_more() {
    TestCluster::run_test(async |cluster| {
        let scheduler = cluster.node("scheduler", 0, "").await;
        let _manager = cluster
            .node("device-manager", 1, &room_for_one_viewer(&cluster))
            .await;
        cluster.run("import clip ~/clip.mp4").await;
        let first = cluster.spawn("play clip");
        wait_until("the viewer", async || first.has_output()).await;
        drop(scheduler);
        let _scheduler = cluster.node("scheduler", 0, "").await;
        cluster
            .fails("play clip", 3, "not enough network bandwidth")
            .await;
        first.stop().await;
    });
}
