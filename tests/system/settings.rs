//! Standing settings, and changes that are all or nothing.

use std::fs::{self, File};

use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

const DAY: u64 = 86_400;

#[test]
fn a_standing_limit_is_for_new_streams_and_changes_none_that_exists() {
    let site = Site::new();
    fs::write(site.path("serve.toml"), "keep = '7d'").unwrap();
    let _server = site.node("serve", 7400, "--disk a:64MiB --config serve.toml");
    site.make_video("feed.ts", 1, &format!("{H264} -an"));
    let record = |arguments: &str| {
        let mut command = site.command(&format!("record {arguments}"));
        command
            .stdin(File::open(site.path("feed.ts")).unwrap())
            .output()
            .unwrap()
            .status
            .success()
    };
    assert!(record("door") && record("vault --keep 365d"));
    assert_eq!(site.json("ls door")["keep_seconds"], 7 * DAY);

    wait_until("the feed's time to pass", || {
        record("vault --config serve.toml")
    });
    site.run("set vault --rename safe --config serve.toml");
    assert_eq!(site.json("ls safe")["keep_seconds"], 365 * DAY);
}

#[test]
fn a_change_to_a_camera_is_all_or_nothing_and_its_sub_stream_does_not_stay_with_the_old_one() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 120, &format!("{H264} -an"));
    let (_old, old) = site.camera("clip.mp4", "");
    let (_new, new) = site.camera("clip.mp4", "");
    site.run(&format!(
        "camera add door rtsp://{old} --sub rtsp://{old} --rate 1Mbps"
    ));
    let sub = || site.json("ls door")["layers"][0].clone();
    let before = sub()["url"].clone();
    site.fails(
        &format!(
            "camera set door --sub rtsp://{new} --rtsp rtsp://{}:1/x",
            site.host
        ),
        1,
        "",
    );
    assert_eq!(sub()["url"], before);
    site.fails(
        &format!("camera set door --rtsp rtsp://{new}"),
        0,
        "sub-stream was of the old URL",
    );
    wait_until("the sub-stream to stop", || sub()["state"] == "stored");
    assert_eq!(sub()["url"], before);
    site.run(&format!("camera set door --sub rtsp://{new}"));
    wait_until("the sub-stream", || {
        sub()["state"] == "recording" && sub()["url"] != before
    });
}
