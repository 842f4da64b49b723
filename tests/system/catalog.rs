//! A catalog that comes back from its copies on the disks, and one that cannot be written.

use std::fs;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use stagger_presentation_client::{Pace, PlayOptions, Position, Source};
use stagger_test_support::feed::{self, Camera, unbroken};
use stagger_test_support::media::H264;
use stagger_test_support::{Process, Site, wait_until};

fn streams(site: &Site) -> Vec<String> {
    let status = site.json("status");
    let streams = status["streams"].as_array().unwrap().iter();
    streams
        .map(|stream| stream["name"].as_str().unwrap().to_owned())
        .collect()
}

fn wait_for_new_footage(site: &Site, name: &str) {
    let since = jiff::Timestamp::now();
    wait_until("new footage", || {
        let listing = site.json(&format!("ls {name}"));
        listing["durable_until"]
            .as_str()
            .is_some_and(|time| since < time.parse().unwrap())
    });
}

fn is_refused(site: &Site, token: &str) -> bool {
    let output = site
        .command(&format!("status --token {token}"))
        .output()
        .unwrap();
    String::from_utf8_lossy(&output.stderr).contains("revoked")
}

#[test]
fn a_damaged_catalog_comes_back_by_itself_and_there_is_a_way_in_when_the_admins_token_is_lost() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let server = site.serve();
    let (_camera, address) = site.camera("clip.mp4", "--login admin:s3cret");
    site.run(&format!(
        "camera add door rtsp://admin:s3cret@{address} --rate 1Mbps"
    ));
    let key = site.json("status")["evidence_key"].clone();
    let [node, gone] = ["node", "viewer"].map(|role| site.token(&format!("{role} --role {role}")));
    site.run("token revoke viewer");
    drop(server);

    let catalog = site.path("node-7400/catalog.redb");
    let mut bytes = fs::read(&catalog).unwrap();
    bytes[..512].fill(0);
    fs::write(&catalog, bytes).unwrap();
    let server = site.serve();
    wait_for_new_footage(&site, "door");
    assert!(is_refused(&site, &gone) && site.run("token ls").contains("node"));
    assert_eq!(site.json("status")["evidence_key"], key);
    let audit = site.run("audit");
    assert!(
        audit.contains("revoked") && audit.contains("came back from the disks"),
        "{audit}"
    );
    site.wait_for_health("ok");

    site.fails(
        "token recover --data node-7400",
        1,
        "another Stagger is running",
    );
    server.stop();
    site.fails(
        "token recover --data node-7400 --token lost",
        1,
        "1 cameras need their URLs",
    );
    let admin = site.run(&format!("token recover --data node-7400 --token {node}"));
    let flags = |token: &str| format!("--disk a --disk b --token {}", token.trim());
    let server = site.node("serve", 7400, &flags(&admin));
    wait_for_new_footage(&site, "door");
    server.stop();

    let admin = site.run("token recover --data node-7400 --token lost --force");
    let _server = site.node("serve", 7400, &flags(&admin));
    assert!(is_refused(&site, &node));
    let audit = site.run(&format!("audit --token {admin}"));
    assert_eq!(audit.matches("(token recover)").count(), 2, "{audit}");
    site.run(&format!(
        "camera set door --rtsp rtsp://admin:s3cret@{address} --token {admin}"
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_erased_or_revoked_stays_so_with_an_old_disk_a_backup_and_a_rebuild() {
    let site = Site::new();
    let server = site.serve();
    for name in ["erased", "kept"] {
        feed::store(&site.client(), Source::Clip(name.into()), 0..50, 800).await;
    }
    let token = site.token("desk --role viewer");
    site.run("catalog backup backup.json");
    server.stop();
    let rename = |from, to| fs::rename(site.path(from), site.path(to)).unwrap();
    rename("b", "drawer");
    let server = site.node("serve", 7400, "--disk a");
    site.run("rm erased --yes");
    site.run("token revoke desk");
    drop(server);
    let is_still_so = || streams(&site) == ["kept"] && is_refused(&site, &token);

    // With only the outdated copy, the scheduler waits for the disk that has the newest.
    fs::remove_file(site.path("node-7400/catalog.redb")).unwrap();
    rename("drawer", "b");
    rename("a", "drawer");
    let flags = format!(
        "--data node-7400 --listen {}:7400 --disk a --disk b",
        site.host
    );
    let mut server = site.spawn(&format!("serve {flags}"));
    server.wait_for_line(|line| line.contains("newest copy do not answer").then_some(()));
    site.fails("ls", 1, "the catalog is lost");
    fs::create_dir(site.path("old")).unwrap();
    fs::copy(site.path("b/stagger.disk"), site.path("old/stagger.disk")).unwrap();
    rename("drawer", "a");
    server.wait_for_line(|line| line.contains("Stagger is").then_some(()));
    assert!(is_still_so());
    server.stop();

    fs::remove_dir_all(site.path("node-7400")).unwrap();
    site.run("catalog restore backup.json --data node-7400");
    let server = site.node("serve", 7400, "--disk a --disk old");
    assert!(is_still_so());
    drop(server);

    fs::remove_dir_all(site.path("node-7400")).unwrap();
    let _server = site.node("serve", 7400, "--disk a --disk old");
    site.run("catalog rebuild");
    assert!(is_still_so());
    assert_eq!(feed::read(&site.client(), "kept").await, unbroken(0..50));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scheduler_on_a_new_machine_needs_only_the_key_and_one_node() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let _managers = [7401, 7402].map(|port| site.manager(port));
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(1).await;
    let token = site.token("desk --role viewer");
    drop(scheduler);

    let key = fs::read(site.path("node-7400/catalog.key")).unwrap();
    fs::remove_dir_all(site.path("node-7400")).unwrap();
    fs::write(site.path("saved.key"), key).unwrap();
    let flags = format!("--catalog-key saved.key --recover-from {}:7402", site.host);
    let _scheduler = site.node("scheduler", 7400, &flags);
    site.run(&format!("ls door --token {token}"));
    camera.records(1).await;
    let frames = camera.finish().await;
    assert_eq!(feed::read(&site.client(), "door").await, unbroken(frames));
}

/// Starts a scheduler that cannot write a byte to any file, until its limit is raised.
fn scheduler_with_no_room(site: &Site) -> Process {
    let script = format!(
        "trap '' XFSZ; ulimit -S -f 0; exec {} scheduler --data node-7400 --listen {}:7400 \
         >/dev/null 2>&1",
        env!("CARGO_BIN_EXE_stagger"),
        site.host
    );
    let mut command = site.program("/bin/sh", "-c");
    command.arg(script);
    let scheduler = Process::start(command, None);
    wait_until("the scheduler", || {
        site.command("ready").output().unwrap().status.success()
    });
    scheduler
}

#[tokio::test(flavor = "multi_thread")]
async fn recording_goes_on_while_the_catalog_cannot_be_written_also_across_a_restart() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let _manager = site.manager(7401);
    let token = site.token("desk --role viewer");
    drop(scheduler);

    let scheduler = scheduler_with_no_room(&site);
    site.wait_for_problem("cannot be written");
    let camera = Camera::start(&site.client(), "door", "none").await;
    camera.records(1).await;
    site.fails("hold add door", 1, "make room");
    site.run("token revoke desk");
    drop(scheduler);

    let scheduler = scheduler_with_no_room(&site);
    wait_until("the stream to be found", || streams(&site) == ["door"]);
    assert!(is_refused(&site, &token));
    camera.records(2).await;
    let frames = camera.finish().await;
    let mut viewing = PlayOptions::default();
    viewing.pace = Pace::Speed(8.0);
    viewing.from = Some(Position::AfterStart(Default::default()));
    let playback = site.client().play("door", viewing).await.unwrap();
    assert_eq!(feed::drain(playback).await, unbroken(frames));
    site.fails(
        "export door -o out.mkv",
        1,
        "the audit log cannot be written",
    );
    let unlimited = Rlimit {
        current: None,
        maximum: None,
    };
    prlimit(
        Pid::from_raw(scheduler.id() as i32),
        Resource::Fsize,
        unlimited,
    )
    .unwrap();
    site.wait_for_health("ok");
    site.run("hold add door");
    drop(scheduler);

    let _scheduler = site.node("scheduler", 7400, "");
    assert!(is_refused(&site, &token));
    assert_eq!(site.json("hold ls")["holds"].as_array().unwrap().len(), 1);
}
