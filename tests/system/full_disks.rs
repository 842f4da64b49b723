//! Whatever else wants room on a full site, only live recording gets it unasked.

use serde_json::Value;
use stagger_presentation_client::{BytesPerSecond, Client, Source};
use stagger_test_support::feed::{self, at_rate, numbers, store_dated, unbroken};
use stagger_test_support::{Process, Site, TOKEN, wait_for, wait_until};

/// Records the feed "door" at its admitted rate, until a disk of 64 MiB has gone round once. Then
/// restarts the `server`, so that none of that footage is still to be written and to take room.
async fn fill(site: &Site, server: Process, flags: &str) -> Process {
    let options = at_rate(BytesPerSecond(8_000_000));
    feed::store_with(
        &site.client(),
        Source::Feed("door".into()),
        options,
        0..1400,
        50_000,
    )
    .await;
    server.stop();
    let server = site.node("serve", 7400, flags);
    site.wait_for_health("ok");
    server
}

#[track_caller]
fn wait_for_deletion(site: &Site, stream: &str, reason: &str) -> Value {
    wait_for(reason, || {
        let listing = site.json(&format!("ls {stream}"));
        listing["deleted"]
            .as_array()?
            .iter()
            .find(|entry| entry["reason"] == reason)
            .cloned()
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_asks_before_it_deletes_and_what_it_deletes_is_on_record() {
    let site = Site::new();
    site.ffmpeg(
        "-f lavfi -i testsrc2=s=320x240:r=10,noise=alls=90:allf=t -t 16 -c:v libx264 -preset \
         ultrafast -qp 30 -g 10 clip.mp4",
    );
    let flags = "--disk a:64MiB";
    let _server = fill(&site, site.node("serve", 7400, flags), flags).await;
    let client = site.client();
    let routine = wait_for_deletion(&site, "door", "room");
    assert!(routine["bytes"].as_u64() > Some(1_000_000), "{routine}");
    let before = numbers(&client, "door").await;

    site.fails(
        "import clip clip.mp4",
        2,
        "deletes the oldest footage of other streams",
    );
    let limited = site.token("guest --role operator --stream clip");
    site.fails(
        &format!("import clip clip.mp4 --yes --token {limited}"),
        3,
        "limited to streams",
    );
    assert_eq!(numbers(&client, "door").await, before);

    site.run("import clip clip.mp4 --yes");
    assert!(numbers(&client, "door").await.len() < before.len());
    assert!(wait_for_deletion(&site, "door", "import")["seconds"].as_f64() > Some(1.0));
    let why = "to make room for an import that was confirmed";
    assert!(site.run("ls door").contains(why));
    wait_until("the audit log to tell", || site.run("audit").contains(why));
    assert!(!site.run("audit").contains("to make room for recording"));
    let bearer = format!("Authorization: Bearer {TOKEN}");
    let metrics = site
        .curl(&format!("{}/metrics", site.url()), &["-H", &bearer])
        .text();
    let is_counted = |line: &str| {
        line.starts_with("stagger_stream_deleted_bytes") && line.contains(r#"reason="import""#)
    };
    assert!(metrics.lines().any(is_counted), "{metrics}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_sends_faster_than_its_rate_displaces_only_its_own_footage() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    let client = site.client();
    store_dated(&client, "old", 3600, "none", 0..2500, 10_000).await;
    let limited = site.token("flood --role operator --stream flood");
    let flooder = Client::new(&site.url(), &limited).unwrap();
    let options = at_rate(BytesPerSecond(10_000));
    feed::store_with(
        &flooder,
        Source::Feed("flood".into()),
        options,
        0..1600,
        50_000,
    )
    .await;

    assert_eq!(feed::read(&client, "old").await, unbroken(0..2500));
    assert_eq!(numbers(&client, "flood").await.last(), Some(&1599));
    wait_for_deletion(&site, "flood", "excess");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_absence_costs_no_history_and_a_repair_asks_before_it_deletes() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "--rebuild-after 2s");
    let [away, _second, _third] = [7410, 7420, 7430].map(|port| site.manager(port));
    let client = site.client();
    store_dated(&client, "old", 3600, "mirror", 0..6000, 10_000).await;

    drop(away);
    site.wait_for_problem("run `stagger repair`");
    assert_eq!(site.json("status")["health"], "degraded");
    let forget = format!(
        "disk forget {} --preview",
        site.disk("disk-7410")["id"].as_str().unwrap()
    );
    assert!(
        site.run(&forget)
            .contains("of the oldest footage is deleted")
    );
    assert_eq!(feed::read(&client, "old").await, unbroken(0..6000));
    let back = site.manager(7410);
    site.wait_for_rest();
    assert_eq!(feed::read(&client, "old").await, unbroken(0..6000));

    drop(back);
    site.wait_for_problem("run `stagger repair`");
    assert!(
        site.run("repair --yes")
            .contains("of the oldest footage is deleted")
    );
    wait_for_deletion(&site, "old", "repair");
    assert_eq!(numbers(&client, "old").await.last(), Some(&5999));
}

#[tokio::test(flavor = "multi_thread")]
async fn watching_archived_footage_deletes_nothing_that_has_no_other_copy() {
    let site = Site::new();
    std::fs::create_dir(site.path("shelf")).unwrap();
    let flags = "--disk a:64MiB --archive shelf";
    let server = site.node("serve", 7400, flags);
    let client = site.client();
    store_dated(&client, "old", 3600, "none", 0..1200, 10_000).await;
    site.run("set old --archive-after 1m --keep 2m --yes");
    wait_until("it to leave the disk", || {
        site.json("ls old")["on_disks"] == serde_json::json!([])
    });
    let _server = fill(&site, server, flags).await;
    let before = numbers(&client, "door").await;
    assert_eq!(feed::read(&client, "old").await, unbroken(0..1200));
    assert_eq!(numbers(&client, "door").await, before);
}
