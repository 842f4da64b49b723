//! Adding, evening out, replacing and draining disks, while a camera records.

use std::time::Duration;

use stagger_presentation_client::{RecordOptions, Source};
use tokio_util::sync::CancellationToken;

use crate::support::feed::{self, Camera};
use crate::support::{Site, wait_until};

const CLIPS: u64 = 16;

#[tokio::test(flavor = "multi_thread")]
async fn disks_are_added_evened_out_replaced_and_drained_with_no_frame_lost() {
    let site = Site::new();
    let disks = "--disk a:256MiB --disk b:256MiB";
    let (server, client) = (site.node("serve", 7400, disks), site.client());
    for clip in 0..CLIPS {
        feed::store(&client, Source::Clip(format!("clip-{clip}")), 0..200, 8000).await;
    }
    let camera = Camera::start(&client, "door", "mirror").await;
    let used = |name| site.disk(name)["used_bytes"].as_u64().unwrap();
    let id = |name| site.disk(name)["id"].as_str().unwrap().to_owned();

    let add = format!("disk add {}:512MiB", site.path("c").display());
    assert!(
        site.run(&format!("{add} --preview"))
            .contains("Make a disk of 512 MiB")
    );
    site.fails(&add, 2, "add --yes");
    assert!(!site.path("c").exists());
    site.run(&format!("{add} --yes"));
    site.fails(&format!("{add} --yes"), 1, "in service already");
    camera.records(2);
    site.wait_for_rest();

    let before = used("/a") + used("/b");
    assert!(site.run("rebalance --yes").contains("Move about"));
    site.wait_for_rest();
    wait_until("the old disks to have room", || {
        used("/a") + used("/b") < before * 9 / 10
    });

    let old = id("/a");
    site.run(&format!(
        "disk replace {old} {}:256MiB --yes",
        site.path("d").display()
    ));
    wait_until("the old disk to empty", || {
        site.disk("/a")["retirement"] == "drained"
    });
    site.run(&format!("disk forget {old} --yes"));

    let second = id("/b");
    site.fails(
        &format!("disk forget {second} --yes"),
        1,
        "first run `stagger disk drain",
    );
    site.run(&format!("disk drain {second} --yes"));
    site.run(&format!("disk drain {second} --cancel --yes"));
    assert!(site.disk("/b")["retirement"].is_null());
    site.run(&format!("disk drain {second} --yes"));
    wait_until("the second disk to empty", || {
        site.disk("/b")["retirement"] == "drained"
    });
    assert!(
        site.run(&format!("disk drain {} --preview", id("/c")))
            .contains("needs 2 disks")
    );
    site.run(&format!("disk forget {second} --yes"));
    let frames = camera.finish().await;
    site.wait_for_rest();
    server.stop();

    // The node remembers the disks that were added, and either alone has everything.
    ["a", "b", "c"]
        .iter()
        .for_each(|name| std::fs::remove_dir_all(site.path(name)).unwrap());
    let _server = site.node("serve", 7400, disks);
    assert_eq!(site.json("status")["disks"].as_array().unwrap().len(), 2);
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
    for clip in 0..CLIPS {
        assert_eq!(
            feed::read(&client, &format!("clip-{clip}")).await,
            feed::unbroken(0..200)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_larger_disk_takes_a_larger_share() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --disk b:64MiB --disk c:128MiB",
    );
    // With equal shares the small disks would have to give up its beginning.
    feed::store(&site.client(), Source::Clip("clip".into()), 0..11_200, 8000).await;
    let found = feed::read(&site.client(), "clip").await;
    assert!(found == feed::unbroken(0..11_200), "{} frames", found.len());
    let used = |name| site.disk(name)["used_bytes"].as_f64().unwrap();
    wait_until("twice the share", || {
        (1.7..2.3).contains(&(used("/c") / used("/a")))
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drain_onto_full_disks_keeps_new_footage_whatever_was_dated_ahead() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --disk b:64MiB --disk c:64MiB",
    );
    let client = site.client();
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
    camera.records(25);
    let frames = camera.finish().await;
    site.run(&format!(
        "disk drain {} --yes",
        site.disk("/a")["id"].as_str().unwrap()
    ));
    wait_until("the drain", || site.disk("/a")["retirement"] == "drained");
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(frames));
}

#[tokio::test(flavor = "multi_thread")]
async fn layouts_that_keep_changing_under_busy_recorders_lose_no_block() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:128MiB --disk b:128MiB --disk c:128MiB",
    );
    let (client, stop) = (site.client(), CancellationToken::new());
    let record = |number| {
        let (client, stop) = (client.clone(), stop.clone());
        tokio::spawn(async move {
            let mut recorder = client
                .record(Source::Feed(format!("feed-{number}")), <_>::default())
                .await
                .unwrap();
            let mut shutter = tokio::time::interval(Duration::from_millis(10));
            while stop.run_until_cancelled(shutter.tick()).await.is_some() {
                recorder
                    .send(feed::frame(recorder.next_sequence(), 20))
                    .await
                    .unwrap();
            }
            recorder.finish().await.unwrap().sequence
        })
    };
    let recorders: Vec<_> = (0..8).map(record).collect();
    let id = site.disk("/a")["id"].as_str().unwrap().to_owned();
    for flag in ["", "--cancel"].repeat(6) {
        site.run(&format!("disk drain {id} --yes {flag}"));
    }
    stop.cancel();
    for (number, recorder) in recorders.into_iter().enumerate() {
        let frames = 0..recorder.await.unwrap();
        assert!(feed::read(&client, &format!("feed-{number}")).await == feed::unbroken(frames));
    }
}
