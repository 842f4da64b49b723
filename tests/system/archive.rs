//! The archive, in moto's S3 and in a directory.

use std::fs;
use std::path::Path;

use stagger_presentation_client::{Event, GapReason, Pace, PlayOptions};
use stagger_test_support::feed::{self, Camera, numbers, store_dated, unbroken};
use stagger_test_support::media::H264;
use stagger_test_support::{Process, Site, wait_until};

const ON_S3: &str = "--disk a:256MiB --disk b:256MiB --archive s3://footage/site";

fn s3(site: &Site) -> Process {
    let mut command = site.program(
        concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python"),
        "",
    );
    command.args([
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/s3_server.py"),
        &site.host,
        "7480",
    ]);
    let mut server = Process::start(command, None);
    server.wait_for_line(|line| (line == "ready").then_some(()));
    server
}

fn set_fault(site: &Site, fault: &str) {
    fs::write(site.path("fault.new"), fault).unwrap();
    fs::rename(site.path("fault.new"), site.path("fault")).unwrap();
}

fn wait_until_only_archived(site: &Site, stream: &str) {
    wait_until("footage to leave the disks", || {
        let listing = site.json(&format!("ls {stream}"));
        listing["on_disks"] == serde_json::json!([]) && listing["archived"] == listing["spans"]
    });
}

fn files(folder: &Path) -> Vec<std::path::PathBuf> {
    let entries = folder
        .read_dir()
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn footage_leaves_the_disks_only_once_its_copy_is_verified_and_recording_never_notices() {
    let site = Site::new();
    let _s3 = s3(&site);
    let _server = site.node("serve", 7400, ON_S3);
    let client = site.client();
    let camera = Camera::start(&client, "door", "mirror").await;
    store_dated(&client, "old", 3600, "mirror", 0..600, 10_000).await;
    set_fault(&site, "full");
    site.run("set door --archive-after 1s");
    site.run("set old --archive-after 1m --keep 2m --yes");
    for (fault, problem) in [
        ("full", "507"),
        ("corrupt", "other bytes than were written"),
        ("hang", "archive"),
    ] {
        set_fault(&site, fault);
        site.wait_for_problem(problem);
        camera.records(3).await;
        assert_eq!(
            site.json("ls old")["archived"],
            serde_json::json!([]),
            "{fault}"
        );
        assert_eq!(
            feed::read(&client, "old").await,
            unbroken(0..600),
            "{fault}"
        );
    }
    set_fault(&site, "");
    wait_until_only_archived(&site, "old");
    site.wait_for_health("ok");
    let sent = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));

    set_fault(&site, "down");
    site.fails(
        "export old -o out.mkv",
        1,
        "in the archive, which cannot be read now",
    );
    site.wait_for_problem("503");
    set_fault(&site, "");
    site.wait_for_health("ok");
    assert_eq!(feed::read(&client, "old").await, unbroken(0..600));
}

#[tokio::test(flavor = "multi_thread")]
async fn playback_starts_before_staging_ends_and_then_needs_the_archive_no_more() {
    let site = Site::new();
    let s3 = s3(&site);
    let _server = site.node("serve", 7400, ON_S3);
    let client = site.client();
    store_dated(&client, "old", 3600, "mirror", 0..1000, 10_000).await;
    site.run("set old --archive-after 1m --keep 2m --yes");
    wait_until_only_archived(&site, "old");
    assert!(!s3.log().contains("an object was read back"));

    set_fault(&site, "drip");
    let mut options = PlayOptions::default();
    options.pace = Pace::Speed(16.0);
    let mut playback = client.play("old", options).await.unwrap();
    assert!(
        matches!(playback.next().await.unwrap(), Some(Event::Frame(frame, _)) if frame.pts == 0)
    );
    set_fault(&site, "");
    assert_eq!(feed::drain(playback).await, unbroken(1..1000));

    set_fault(&site, "down");
    while feed::read(&client, "old").await != unbroken(0..1000) {
        assert!(site.disk("/a")["staged_bytes"].as_u64() > Some(0));
    }
    site.wait_for_problem("archive");
    assert!(site.json("status")["repair"].is_null());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_site_that_has_lost_everything_is_rebuilt_from_the_archive_alone() {
    let site = Site::new();
    let s3 = s3(&site);
    let server = site.node("serve", 7400, ON_S3);
    site.make_video("clip.mp4", 20, H264);
    for name in ["door", "gate", "yard"] {
        site.run(&format!(
            "import {name} clip.mp4 --at -1h --archive-after 1m --keep 2m"
        ));
        wait_until_only_archived(&site, name);
    }
    site.run("hold add door --from +5s --to +6s");
    site.run("import last clip.mp4 --at -1h --archive-after 1m --keep 2m");
    wait_until_only_archived(&site, "last");
    let (holds, range) = (
        site.json("hold ls"),
        site.exported("gate --from +5.5s --to +8s"),
    );
    assert_eq!(range[..50], site.pictures("clip.mp4")[125..175]);
    drop(server);
    ["a", "b", "node-7400"]
        .into_iter()
        .for_each(|folder| fs::remove_dir_all(site.path(folder)).unwrap());

    let _server = site.node("serve", 7400, "--disk c:64MiB --archive s3://footage/site");
    site.fails("catalog rebuild", 1, "disk forget");
    assert!(s3.log().contains("a further page"));
    assert_eq!(
        (
            site.json("hold ls"),
            site.exported("gate --from +5.5s --to +8s")
        ),
        (holds, range)
    );
    for disk in site.json("status")["disks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|disk| disk["state"] != "ok")
    {
        site.run(&format!(
            "disk forget {} --yes",
            disk["id"].as_str().unwrap()
        ));
    }
    assert_eq!(site.exported("door"), site.pictures("clip.mp4"));
    site.wait_for_problem("so it is only read");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_archive_that_takes_no_checksums_is_read_back() {
    let site = Site::new();
    set_fault(&site, "old");
    let s3 = s3(&site);
    let _server = site.node("serve", 7400, ON_S3);
    store_dated(&site.client(), "door", 3600, "none", 0..100, 1000).await;
    site.run("set door --archive-after 1m");
    wait_until("a copy", || {
        site.json("ls door")["archived"] == site.json("ls door")["spans"]
    });
    assert!(s3.log().contains("an object was read back"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_archive_that_refuses_to_delete_is_still_copied_to() {
    let site = Site::new();
    let _s3 = s3(&site);
    let server = site.node("serve", 7400, ON_S3);
    for name in ["junk", "door"] {
        store_dated(&site.client(), name, 3600, "none", 0..100, 1000).await;
        site.run(&format!("set {name} --archive-after 1m --keep 2m --yes"));
        wait_until_only_archived(&site, name);
        if name == "junk" {
            set_fault(&site, "undeletable");
            site.run("rm junk --yes");
        }
    }
    site.wait_for_problem("403");

    // What the archive could not delete does not come back from it, even with nothing else left.
    drop(server);
    for folder in ["a", "b", "node-7400"] {
        fs::remove_dir_all(site.path(folder)).unwrap();
    }
    let _server = site.node("serve", 7400, "--disk c:64MiB --archive s3://footage/site");
    site.fails("catalog rebuild", 1, "disk forget");
    let listing = site.run("ls");
    assert!(
        listing.contains("door") && !listing.contains("junk"),
        "{listing}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_object_is_copied_again_before_the_disks_let_go_and_reported_after() {
    let site = Site::new();
    fs::create_dir(site.path("vault")).unwrap();
    let flags = "--disk a:64MiB --archive vault";
    let server = site.node("serve", 7400, flags);
    let lose_objects = || {
        files(&site.path("vault/footage"))
            .iter()
            .for_each(|path| fs::remove_file(path).unwrap())
    };
    store_dated(&site.client(), "old", 3600, "none", 0..100, 1000).await;
    site.run("set old --archive-after 1m");
    wait_until("a copy", || {
        site.json("ls old")["archived"] == site.json("ls old")["spans"]
    });
    lose_objects();
    site.run("set old --keep 2m --yes");
    wait_until_only_archived(&site, "old");
    assert_eq!(feed::read(&site.client(), "old").await, unbroken(0..100));
    server.stop();

    // Nor does a new catalog take an empty mount point for the archive.
    fs::remove_dir_all(site.path("node-7400")).unwrap();
    fs::rename(site.path("vault"), site.path("unmounted")).unwrap();
    fs::create_dir(site.path("vault")).unwrap();
    let _server = site.node("serve", 7400, flags);
    site.fails(
        "catalog rebuild",
        0,
        "The archive that the catalog lists was not found",
    );
    fs::remove_dir_all(site.path("vault")).unwrap();
    fs::rename(site.path("unmounted"), site.path("vault")).unwrap();
    site.wait_for_health("ok");
    site.run("catalog rebuild");
    store_dated(&site.client(), "next", 3600, "none", 0..100, 1000).await;
    site.run("set next --archive-after 1m --keep 2m --yes");
    wait_until_only_archived(&site, "next");
    lose_objects();
    site.run("set next --archive-keep 1y");
    site.wait_for_problem("have gone from it");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_keeps_holds_past_its_limit_reports_rot_and_is_erased_with_its_stream() {
    let site = Site::new();
    fs::create_dir(site.path("vault")).unwrap();
    let _server = site.node("serve", 7400, "--disk a:128MiB --archive vault");
    let client = site.client();
    store_dated(&client, "old", 5 * 3600, "none", 0..100_000, 20).await;
    site.run("set old --archive-holds");
    site.run("hold add old --from +100s --to +200s");
    wait_until("the hold to be copied", || {
        site.json("ls old")["archived"].as_array().unwrap().len() == 1
    });
    assert_eq!(files(&site.path("vault/footage")).len(), 1);

    site.run("set old --archive-after 1m --keep 2m --yes");
    wait_until("the rest to be", || {
        site.json("ls old")["archived"] == site.json("ls old")["spans"]
    });
    assert!(files(&site.path("vault/footage")).len() < 6);
    wait_until("the disks to let go", || {
        site.json("ls old")["on_disks"] != site.json("ls old")["spans"]
    });
    assert_eq!(feed::read(&client, "old").await, unbroken(0..100_000));
    site.fails("set old --archive-keep 10m", 2, "from the archive");
    site.run("set old --archive-keep 10m --yes");
    wait_until("all but the hold to go", || {
        files(&site.path("vault/footage")).len() == 1
    });
    let kept = numbers(&client, "old").await;
    assert!((1000..2000).all(|number| kept.contains(&number)));

    store_dated(&client, "rotten", 3600, "none", 0..100, 1000).await;
    site.run("set rotten --archive-after 1m --keep 2m --yes");
    wait_until_only_archived(&site, "rotten");
    for path in files(&site.path("vault/footage")) {
        let mut bytes = fs::read(&path).unwrap();
        memchr::memmem::find(&bytes, &feed::mark(55))
            .into_iter()
            .for_each(|at| bytes[at] ^= 1);
        fs::write(path, bytes).unwrap();
    }
    assert_eq!(
        feed::read(&client, "rotten").await,
        [
            unbroken(0..50),
            vec![Err(GapReason::Damaged)],
            unbroken(60..100)
        ]
        .concat()
    );
    site.run("rm rotten --yes");
    wait_until("it to be erased", || files(&site.path("vault")).len() == 5);

    fs::rename(site.path("vault"), site.path("unmounted")).unwrap();
    fs::create_dir(site.path("vault")).unwrap();
    site.wait_for_problem("is empty, and the catalog lists footage");
    assert_eq!(files(&site.path("vault")).len(), 0);
}
