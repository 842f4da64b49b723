//! Drives that fail or crawl, under a node that is well. strace makes their system calls do that.

use crate::support::feed::{self, Camera, unbroken};
use crate::support::{Process, Site, wait_until};

/// Lasts until it is stopped.
fn inject(site: &Site, node: &Process, disk: &str, fault: &str) -> Process {
    let file = site.path(disk).join("stagger.disk");
    let arguments =
        format!("-f -p {} -P {} -o /dev/null -e inject=pwritev:{fault}", node.id(), file.display());
    let mut tracer = Process::start(site.program("/usr/bin/strace", &arguments), None);
    tracer.wait_for_line(|line| line.contains("attached").then_some(()));
    tracer
}

fn start(site: &Site, disks: &[&str]) -> (Process, Vec<Process>) {
    let manager = |(port, disk)| {
        site.node("device-manager", port, &format!("--io threads --disk {disk}:64MiB"))
    };
    (site.node("scheduler", 7400, ""), (7401..).zip(disks).map(manager).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_fails_for_ten_seconds_is_used_again_and_caught_up() {
    let site = Site::new();
    let (_scheduler, mut managers) = start(&site, &["a", "b"]);
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(2);
    let fault = inject(&site, &managers[0], "a", "error=EIO");
    wait_until("the disk to fail", || site.disk("/a")["state"] == "failed");
    camera.records(10);
    drop(fault);
    wait_until("the disk to return", || site.disk("/a")["state"] == "ok");
    camera.records(2);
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
    camera.records(2);
    let _fault = inject(&site, &managers[0], "a", "delay_enter=5s");
    site.wait_for_problem("is set aside");
    camera.records(20);
    // No block is waiting for it, or doing without it, any more.
    wait_until("the recording to avoid it", || site.json("ls door")["problem"].is_null());
    assert_eq!(site.json("ls door")["recorded_as"], "mirror");
    let sent = camera.finish().await;
    assert_eq!(feed::read(&site.client(), "door").await, unbroken(sent));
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
