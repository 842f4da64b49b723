//! Drives that fail or crawl, under a node that is well. strace makes their system calls do that.

use std::path::PathBuf;
use std::process::Command;

use stagger_presentation_client::Source;
use stagger_test_support::feed::{self, Camera, unbroken};
use stagger_test_support::{Process, Site, wait_until};

/// Lasts until it is stopped.
fn inject(site: &Site, node: &Process, disk: &str, fault: &str) -> Process {
    let file = site.path(disk).join("stagger.disk");
    let arguments = format!(
        "-f -p {} -P {} -o /dev/null -e inject=pwritev:{fault}",
        node.id(),
        file.display()
    );
    let mut tracer = Process::start(site.program("/usr/bin/strace", &arguments), None);
    tracer.wait_for_line(|line| line.contains("attached").then_some(()));
    tracer
}

fn start(site: &Site, disks: &[&str]) -> (Process, Vec<Process>) {
    let manager = |(port, disk)| {
        site.node(
            "device-manager",
            port,
            &format!("--io threads --disk {disk}:64MiB"),
        )
    };
    (
        site.node("scheduler", 7400, ""),
        (7401..).zip(disks).map(manager).collect(),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_fails_for_ten_seconds_is_used_again_and_caught_up() {
    let site = Site::new();
    let (_scheduler, mut managers) = start(&site, &["a", "b"]);
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(2).await;
    let fault = inject(&site, &managers[0], "a", "error=EIO");
    wait_until("the disk to fail", || site.disk("/a")["state"] == "failed");
    camera.records(10).await;
    drop(fault);
    wait_until("the disk to return", || site.disk("/a")["state"] == "ok");
    camera.records(2).await;
    let sent = camera.finish().await;
    site.wait_for_rest();
    managers.pop();
    assert_eq!(feed::read(&site.client(), "door").await, unbroken(sent));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_takes_five_seconds_a_write_is_set_aside_and_nothing_is_lost() {
    let site = Site::new();
    let (_scheduler, managers) = start(&site, &["a", "b", "c"]);
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(2).await;
    let _fault = inject(&site, &managers[0], "a", "delay_enter=5s");
    site.wait_for_problem("is set aside");
    camera.records(20).await;
    // No block is waiting for it, or doing without it, any more.
    wait_until("the recording to avoid it", || {
        site.json("ls door")["problem"].is_null()
    });
    assert_eq!(site.json("ls door")["recorded_as"], "mirror");
    let sent = camera.finish().await;
    assert_eq!(feed::read(&site.client(), "door").await, unbroken(sent));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_hangs_is_failed_while_its_node_records_and_answers_and_then_returns() {
    let site = Site::new();
    let server = site.node("serve", 7400, "--io threads --disk a:64MiB --disk b:64MiB");
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(1).await;
    let fault = inject(&site, &server, "a", "delay_enter=1000s");
    site.wait_for_problem("/a: it does not answer");
    assert_eq!(site.disk("/a")["state"], "failed");
    camera.records(2).await;
    let sent = camera.finish().await;
    assert_eq!(feed::read(&site.client(), "door").await, unbroken(sent));
    drop(fault);
    wait_until("the disk to return", || site.disk("/a")["state"] == "ok");
}

#[test]
fn a_node_opens_its_known_disks_makes_none_under_a_missing_directory_and_misses_a_deleted_one() {
    let site = Site::new();
    let nowhere = format!(
        "serve --data other --listen {}:7410 --disk unmounted/a:64MiB",
        site.host
    );
    site.fails(&nowhere, 1, "there is no directory");
    assert!(!site.path("unmounted").exists());

    site.serve().stop();
    let _server = site.node("serve", 7400, "");
    assert_eq!(site.json("status")["disks"].as_array().unwrap().len(), 2);
    site.wait_for_health("ok");
    std::fs::remove_file(site.path("b/stagger.disk")).unwrap();
    wait_until("the disk to be missed", || {
        site.disk("/b")["state"] == "missing"
    });
}

#[test]
fn a_mount_that_is_missing_at_the_start_is_reported_and_nothing_is_written_there() {
    let site = Site::new();
    site.serve().stop();
    std::fs::rename(site.path("b"), site.path("unmounted")).unwrap();
    std::fs::create_dir(site.path("b")).unwrap();
    let _server = site.serve();
    assert_eq!(site.disk("/b")["state"], "missing");
    assert_eq!(site.path("b").read_dir().unwrap().count(), 0);
    std::fs::rename(site.path("unmounted"), site.path("b")).unwrap();
    site.wait_for_health("ok");
}

/// A Btrfs file system in an image, mounted until this is dropped.
struct Btrfs(PathBuf);

fn as_root(program: &str) -> Command {
    let mut command = Command::new(if rustix::process::geteuid().is_root() {
        "env"
    } else {
        "sudo"
    });
    command.arg(program);
    command
}

impl Btrfs {
    fn mount(site: &Site, name: &str) -> Self {
        let image = site.path("image");
        let point = site.path(name);
        std::fs::File::create(&image)
            .unwrap()
            .set_len(600 << 20)
            .unwrap();
        std::fs::create_dir(&point).unwrap();
        assert!(
            as_root("/usr/sbin/mkfs.btrfs")
                .arg("-q")
                .arg(&image)
                .output()
                .unwrap()
                .status
                .success()
        );
        assert!(
            as_root("mount")
                .args(["-o", "loop"])
                .args([&image, &point])
                .status()
                .unwrap()
                .success()
        );
        let mounted = Self(point);
        assert!(
            as_root("chmod")
                .arg("777")
                .arg(&mounted.0)
                .status()
                .unwrap()
                .success()
        );
        mounted
    }
}

impl Drop for Btrfs {
    fn drop(&mut self) {
        let _ = as_root("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_btrfs_a_new_disk_is_overwritten_in_place_and_an_older_one_is_converted_to_that() {
    let site = Site::new();
    let server = site.node("serve", 7400, "--disk a:64MiB");
    let clip = Source::Clip("clip".into());
    feed::store_with(&site.client(), clip, feed::kept_as("none"), 0..600, 20_000).await;
    server.stop();

    let _btrfs = Btrfs::mount(&site, "btrfs");
    std::fs::create_dir(site.path("btrfs/old")).unwrap();
    std::fs::copy(
        site.path("a/stagger.disk"),
        site.path("btrfs/old/stagger.disk"),
    )
    .unwrap();
    let is_in_place = |disk: &str| {
        let file = std::fs::File::open(site.path("btrfs").join(disk).join("stagger.disk")).unwrap();
        rustix::fs::ioctl_getflags(file)
            .unwrap()
            .contains(rustix::fs::IFlags::NOCOW)
    };
    assert!(!is_in_place("old"));
    site.run("disk format btrfs/new:64MiB");
    assert!(is_in_place("new"));

    let _server = site.node("serve", 7400, "--disk btrfs/old");
    wait_until("the conversion", || is_in_place("old"));
    assert_eq!(feed::read(&site.client(), "clip").await, unbroken(0..600));
}
