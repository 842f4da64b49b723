//! Banks in a running site, and planning one.

use std::fs;

use serde_json::Value;
use stagger_presentation_client::{GapReason, Pace, PlayOptions};
use stagger_test_support::feed::{self, Camera, store_dated, unbroken};
use stagger_test_support::{Site, wait_until};

fn banks(site: &Site) -> Vec<Value> {
    site.json("status")["banks"].as_array().unwrap().clone()
}

fn room(site: &Site) -> f64 {
    site.json("status")["disks"][0]["room"]["cameras"]
        .as_f64()
        .unwrap()
}

/// Reads from it fail from now on, and it does not open again.
fn wreck(site: &Site, folder: &str) {
    fs::File::options()
        .write(true)
        .open(site.path(folder).join("stagger.disk"))
        .unwrap()
        .set_len(0)
        .unwrap();
    fs::remove_dir_all(site.path(folder)).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bank_is_added_and_removed_while_recording_and_is_remembered() {
    let site = Site::new();
    let server = site.node("serve", 7400, "--disk a:64MiB --bank-as-mems");
    let (client, path) = (site.client(), site.path("fast").display().to_string());
    let camera = Camera::start(&client, "door", "none").await;
    camera.records(1).await;
    site.fails("bank add fast:64MiB --yes", 2, "whole path");
    site.fails(
        &format!("bank add {} --yes", site.path("a").display()),
        1,
        "in use",
    );
    site.fails(
        &format!("bank rm {path} --yes"),
        1,
        "not a bank of this node",
    );
    site.run(&format!("bank add {path}:128MiB --yes"));
    wait_until("it to be used", || {
        banks(&site)
            .iter()
            .any(|bank| bank["buffered_bytes"] != 0 && bank["written_bytes_per_day"] != 0)
    });
    assert!(site.run("status").contains("WRITTEN A DAY"));
    site.run(&format!("bank rm {path} --yes"));
    wait_until("it to be gone", || banks(&site).is_empty());
    camera.records(2).await;
    site.run(&format!("bank add {path} --yes"));
    camera.records(3).await;
    let sent = camera.finish().await;

    // Killed, with its newest footage only on the bank.
    drop(server);
    assert_eq!(
        site.json("disk ls a fast --stream door")["spans"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    site.fails(
        "serve --data other --listen 127.0.0.1:0 --rtsp-listen off --disk fast",
        1,
        "it is a bank",
    );
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bank_whose_flag_is_dropped_is_still_opened_until_it_has_been_closed_empty() {
    let site = Site::new();
    let twice =
        "serve --data other --listen 127.0.0.1:0 --rtsp-listen off --disk a:64MiB --bank a:64MiB";
    site.fails(twice, 1, "given as a disk too");
    let server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --bank fast:128MiB --bank-as-mems",
    );
    let client = site.client();
    let camera = Camera::start(&client, "door", "none").await;
    camera.records(2).await;
    let sent = camera.finish().await;
    drop(server);
    for count in [1, 0] {
        let server = site.node("serve", 7400, "--disk a:64MiB");
        assert_eq!(feed::read(&client, "door").await, unbroken(sent.clone()));
        assert_eq!(banks(&site).len(), count);
        server.stop();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_failed_bank_alone_held_comes_from_the_mirror_or_is_a_gap() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --bank fast:256MiB --bank-as-mems",
    );
    let (client, with) = (site.client(), room(&site));
    let mut alone = Vec::new();
    // Their runs end at different times, so one of them has footage on the bank at any moment.
    for name in ["gate", "yard"] {
        alone.push((name, Camera::start(&client, name, "none").await));
    }
    alone[1].1.records(9).await;
    wreck(&site, "fast");
    site.wait_for_problem("were on a bank that failed");
    site.wait_for_problem("the bank that was here is missing");
    assert!(room(&site) < with * 0.8, "{with}");
    let mut gaps = Vec::new();
    for (name, camera) in alone {
        camera.records(2).await;
        let (sent, found) = (camera.finish().await, feed::read(&client, name).await);
        assert_eq!(found.last(), Some(&Ok(sent.end - 1)));
        gaps.extend(found.into_iter().filter_map(Result::err));
    }
    assert!(
        !gaps.is_empty() && gaps.iter().all(|&gap| gap == GapReason::Missing),
        "{gaps:?}"
    );

    site.run(&format!("bank add {} --yes", site.path("fast").display()));
    let other = site.manager(7401);
    let camera = Camera::start(&client, "door", "mirror").await;
    camera.records(5).await;
    wreck(&site, "fast");
    camera.records(10).await;
    let sent = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, unbroken(sent.clone()));
    wait_until("the repair", || site.json("status")["repair"].is_null());
    other.stop();
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mirror_on_one_node_loses_nothing_with_its_only_bank_device() {
    let site = Site::new();
    let flags = "--disk a:64MiB --disk b:64MiB --bank fast:128MiB --bank-as-mems";
    let server = site.node("serve", 7400, flags);
    let client = site.client();
    let camera = Camera::start(&client, "door", "mirror").await;
    camera.records(3).await;
    let sent = camera.finish().await;
    drop(server);
    wreck(&site, "fast");
    let _server = site.node("serve", 7400, flags);
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
}

#[tokio::test(flavor = "multi_thread")]
async fn popular_footage_is_served_from_the_cache_and_from_the_disk_when_that_fails() {
    let site = Site::new();
    let _server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --disk b:64MiB --bank x:128MiB --bank y:128MiB --bank-sharing \
         partitioned --bank-as-mems",
    );
    let client = site.client();
    store_dated(&client, "clip", 3600, "none", 0..320, 2000).await;
    let mut options = PlayOptions::default();
    options.pace = Pace::Speed(16.0);
    for _ in 0..6 {
        assert_eq!(
            feed::drain(client.play("clip", options.clone()).await.unwrap()).await,
            unbroken(0..320)
        );
    }
    wait_until("hits on both", || {
        banks(&site)
            .iter()
            .all(|bank| bank["hit_rate"].as_f64() > Some(0.0) && bank["cached_bytes"] != 0)
    });
    assert_ne!(banks(&site)[0]["group"], banks(&site)[1]["group"]);

    options.pace = Pace::Speed(4.0);
    let playback = client.play("clip", options).await.unwrap();
    assert_eq!(site.disk("/a")["reserved_time"], 0.0);
    ["x", "y"]
        .into_iter()
        .for_each(|folder| wreck(&site, folder));
    assert_eq!(feed::drain(playback).await, unbroken(0..320));
}

#[test]
fn a_plan_gives_what_to_buy_and_what_cannot_be_built_names_its_limit() {
    let site = Site::new();
    let plans = site.json("plan --cameras 100 --days 30 --disk-model hdd-8tb");
    assert_eq!(
        (
            &plans["without_bank"]["disks"],
            &plans["without_bank"]["bottleneck"]
        ),
        (&41.into(), &"disk space".into())
    );
    let busy =
        site.run("plan --cameras 200 --days 6h --viewers 3000 --popularity 1:90 --redundancy none");
    assert!(
        busy.contains("% hits") && busy.contains("The cheapest is with a cache too"),
        "{busy}"
    );
    site.fails(
        "plan --cameras 1000000 --days 3650",
        2,
        "disk space is short",
    );
    site.fails("plan --cameras 1 --network 1Mbps", 2, "raise --network");
    site.fails(
        "plan --cameras 1 --disk-model floppy",
        2,
        "the presets are hdd-8tb",
    );
    site.fails(
        "plan --viewers 1 --popularity 90:10",
        2,
        "the smaller comes first",
    );
    site.fails("plan", 2, "give --cameras or --viewers");
}
