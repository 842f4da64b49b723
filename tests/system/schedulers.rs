//! From one scheduler with a catalog of its own to two on etcd.

use stagger_presentation_client::{Client, Source};
use stagger_test_support::feed::{self, Camera};
use stagger_test_support::{Process, Site, TOKEN, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn a_site_moves_to_etcd_while_it_records_and_a_standby_takes_over() {
    let site = Site::new();
    let (etcd, standby) = (
        format!("http://{}:12379", site.host),
        format!("http://{}:7402", site.host),
    );
    let flags = format!(
        "--listen-client-urls {etcd} --advertise-client-urls {etcd} --listen-peer-urls \
         http://{}:12380",
        site.host
    );
    let start_etcd = || Process::start(site.program("/usr/bin/etcd", &flags), None);
    let first_etcd = start_etcd();
    let (scheduler, both) = (
        site.node("scheduler", 7400, ""),
        format!("{},{standby}", site.url()),
    );
    let _manager = site.node(
        "device-manager",
        7410,
        &format!("--join {both} --disk a:64MiB"),
    );
    let client = Client::new(&both, TOKEN).unwrap();
    feed::store(&client, Source::Clip("clip".into()), 0..50, 800).await;
    let (camera, cluster) = (
        Camera::start(&client, "door", "none").await,
        site.json("status")["cluster"].clone(),
    );
    camera.records(1).await;

    let (moving, start) = (
        format!("catalog move --data node-7400 --etcd {etcd}"),
        format!("scheduler --data node-7400 --listen {}:7400", site.host),
    );
    site.fails(&moving, 1, "another Stagger is running");
    scheduler.stop();
    site.fails(
        &format!("{start} --etcd {etcd}"),
        1,
        "first run `stagger catalog move",
    );
    wait_until("the move", || {
        site.command(&moving).output().unwrap().status.success()
    });
    site.fails(&start, 1, "has been moved to etcd");

    let leader = site.node("scheduler", 7400, &format!("--etcd {etcd}"));
    let _standby = site.node("scheduler", 7402, &format!("--etcd {etcd}"));
    wait_until("the standby", || {
        site.json("status")["standbys"][0] == standby
    });
    assert_eq!(
        site.json(&format!("status --url {standby}"))["leader"],
        site.url()
    );

    drop(leader);
    // The standby holds the call through the election.
    let status = site.json(&format!("status --url {both}"));
    assert_eq!(
        (&status["leader"], &status["cluster"]),
        (&standby.into(), &cluster)
    );
    camera.records(2).await;

    // An etcd that has lost its data is filled again from the disk, and the recording goes on.
    drop(first_etcd);
    std::fs::remove_dir_all(site.path("default.etcd")).unwrap();
    let _etcd = start_etcd();
    wait_until("the catalog to come back", || {
        let audit = site
            .command(&format!("audit --url {both}"))
            .output()
            .unwrap();
        String::from_utf8_lossy(&audit.stdout).contains("came back from the disks")
    });
    assert_eq!(
        site.json(&format!("status --url {both}"))["cluster"],
        cluster
    );
    camera.records(1).await;
    let frames = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
    assert_eq!(feed::read(&client, "clip").await, feed::unbroken(0..50));
}
