//! A node whose surroundings fail it: an unread log, late mounts, few open files, slow viewers.

use std::fs;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::process::Command;

use crate::support::feed::{self, Camera, unbroken};
use crate::support::{Process, Site, wait_until};

/// `serve` with one disk, started by a shell that runs `setup` first.
fn serve_after(site: &Site, setup: &str, flags: &str) -> Command {
    let mut command = site.program("/bin/sh", "-c");
    command.args([&format!("{setup}; exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_stagger")]);
    let arguments =
        format!("serve --listen {}:7400 --data data --disk a:128MiB {flags}", site.host);
    command.args(arguments.split_whitespace());
    command
}

fn wait_until_ready(site: &Site) {
    wait_until("the node", || site.command("ready").output().unwrap().status.success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_output_nobody_reads_records_answers_and_stops() {
    let site = Site::new();
    let (_unread, output) = std::io::pipe().unwrap();
    let mut filler = output.try_clone().unwrap();
    std::thread::spawn(move || while filler.write_all(b"\n").is_ok() {});
    let command = serve_after(&site, "exec 2>&1", "--log debug");
    let server = Process::start(command, Some(OwnedFd::from(output).into()));
    wait_until_ready(&site);

    let client = site.client();
    let camera = Camera::start(&client, "door", "none").await;
    camera.records(1);
    let sent = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
    site.wait_for_health("ok");
    server.stop();
}

#[test]
fn a_node_waits_for_its_settings_and_key_and_leaves_data_that_is_mounted_over() {
    let site = Site::new();
    // `data` stands for a mount point, and is later led to another file system.
    fs::create_dir(site.path("bare")).unwrap();
    std::os::unix::fs::symlink("bare", site.path("data")).unwrap();
    let mut server = Process::start(serve_after(&site, "true", "--config etc/serve.toml"), None);
    let mut mount = |directory: &str, file: &str, text: &str| {
        server.wait_for_line(|line| {
            line.contains(&format!("waiting for {directory}/")).then_some(())
        });
        fs::create_dir(site.path("new")).unwrap();
        fs::write(site.path("new").join(file), text).unwrap();
        fs::rename(site.path("new"), site.path(directory)).unwrap();
    };
    site.run("disk key spare.key");
    mount("etc", "serve.toml", "disk-key = 'keys/disk.key'");
    mount("keys", "disk.key", &fs::read_to_string(site.path("spare.key")).unwrap());
    wait_until_ready(&site);
    site.wait_for_health("ok");

    let mounted = tempfile::tempdir_in("/dev/shm").unwrap();
    for file in ["lock", "node.json"] {
        fs::copy(site.path("data").join(file), mounted.path().join(file)).unwrap();
    }
    std::os::unix::fs::symlink(mounted.path(), site.path("link")).unwrap();
    fs::rename(site.path("link"), site.path("data")).unwrap();
    // The package's service starts a node again after any status but 2.
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("was mounted after this node started"));
    site.fails("serve --disk-key keys/typo.key", 1, "keys/typo.key");
}
