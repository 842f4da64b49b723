//! Refusals, the queue, and reservations that come and go.

use std::fs::File;

use rustix::process::Signal;
use stagger_presentation_client::Source;

use crate::support::media::H264;
use crate::support::{Process, Site, feed, wait_until};

/// A clip of five minutes, and the flag for a network that carries one viewer of it.
fn one_place(site: &Site) -> String {
    site.film(
        "clip.mp4",
        300,
        &format!("{H264} -an -b:v 100k -maxrate 100k -bufsize 100k"),
    );
    "--disk a:64MiB --network 180kbps".into()
}

fn watch(site: &Site, file: &str, flags: &str) -> Process {
    Process::start(
        site.command(&format!("play clip {flags}")),
        Some(File::create(site.path(file)).unwrap()),
    )
}

fn is_playing(site: &Site, file: &str) -> bool {
    site.path(file).metadata().unwrap().len() > 0
}

#[test]
fn a_refusal_names_what_is_short_and_the_queue_is_served_in_order() {
    let site = Site::new();
    let _server = site.node("serve", 7400, &one_place(&site));
    site.run("import clip clip.mp4");
    let first = watch(&site, "first.ts", "");
    wait_until("the first viewer", || is_playing(&site, "first.ts"));
    let refusal = site.fails("play clip", 3, "not enough network bandwidth: this needs");
    assert!(
        refusal.contains("kbps of node http://") && refusal.contains("kbps free"),
        "{refusal}"
    );
    site.fails(
        "play clip --speed 4 --wait",
        3,
        "not enough network bandwidth",
    );
    site.run("export clip -o out.mp4");

    let second = watch(&site, "second.ts", "--wait");
    wait_until("a queue", || site.json("status")["waiting"] == 1);
    let _third = watch(&site, "third.ts", "--wait");
    wait_until("a longer queue", || site.json("status")["waiting"] == 2);
    first.stop();
    wait_until("the second viewer", || is_playing(&site, "second.ts"));
    assert!(!is_playing(&site, "third.ts"));

    // It never says that it has gone.
    second.signal(Signal::KILL);
    wait_until("the third viewer", || is_playing(&site, "third.ts"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recording_is_refused_for_disk_time_or_memory_and_is_reserved_as_it_is_measured() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB --memory 20MB");
    site.film("clip.mp4", 3, H264);
    let (_camera, address) = site.camera("clip.mp4", "");
    let refusal = site.fails(
        &format!("camera add a rtsp://{address} --rate 900Gbps"),
        3,
        "not enough disk time",
    );
    assert!(
        refusal.contains("% of disk /") && refusal.contains("% free"),
        "{refusal}"
    );
    site.fails(
        &format!("camera add a rtsp://{address} --rate 16Mbps"),
        3,
        "not enough memory",
    );
    assert_eq!(site.json("status")["room"]["cameras"], 3);

    let mut recorder = site
        .client()
        .record(Source::Feed("door".into()), <_>::default())
        .await
        .unwrap();
    assert_eq!(site.json("status")["room"]["cameras"], 2);
    assert!(
        site.json("status")["disks"][0]["reserved_time"]
            .as_f64()
            .unwrap()
            > 0.0
    );
    for number in 0..170 {
        recorder.send(feed::frame(number, 100_000)).await.unwrap();
    }
    wait_until("the measured rate", || {
        site.json("status")["room"]["cameras"] == 1
    });
    assert!(site.run("status").contains("far above its rate of 4 Mbps"));
}

#[test]
fn a_restarted_scheduler_learns_what_is_running_before_it_admits_more() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let _manager = site.node("device-manager", 7410, &one_place(&site));
    site.run("import clip clip.mp4");
    let viewer = watch(&site, "first.ts", "");
    wait_until("the viewer", || is_playing(&site, "first.ts"));
    drop(scheduler);
    let _scheduler = site.node("scheduler", 7400, "");
    site.fails("play clip", 3, "not enough network bandwidth");
    viewer.stop();
}
