//! Recording from GStreamer's RTSP server.

use crate::support::media::{H264, H265};
use crate::support::{Site, wait_until};

/// Records a clip, which the server then sends again on a new connection.
fn records_whole(file: &str, codecs: &str, auth: &str) -> Site {
    let site = Site::new();
    site.film(file, 4, codecs);
    let _server = site.serve();
    let (_camera, address) = site.camera(file, &format!("--login admin:s3cret --auth {auth}"));
    let added = site.run(&format!("camera add door rtsp://admin:s3cret@{address} --rate 1Mbps"));
    assert!(added.contains("160x96") && added.contains("redundancy mirror"), "{added}");
    wait_until("a second connection", || site.spans("door").len() > 1);
    assert!(!site.run("camera ls").contains("s3cret"));

    let listing = site.json("ls door");
    assert_eq!(listing["gaps"][0]["reason"], "the camera was disconnected");
    let end = listing["spans"][0]["to"].as_str().unwrap();
    assert_eq!(site.exported(&format!("door --to {end}")), site.pictures(file));
    site
}

#[test]
fn h264_with_b_frames_and_aac_is_recorded_behind_a_digest_login() {
    let site = records_whole("clip.mp4", &format!("{H264} -c:a aac -ar 48000"), "digest");
    assert!((site.sound_seconds("out.mp4") - 4.0).abs() < 0.25);
}

#[test]
fn h265_with_b_frames_and_g711_is_recorded_behind_a_basic_login() {
    let site = records_whole("clip.mkv", &format!("{H265} -c:a pcm_alaw"), "basic");
    assert!((site.sound_seconds("out.mp4") - 4.0).abs() < 0.25);
}

#[test]
fn a_camera_is_measured_remembered_and_waited_for() {
    let site = Site::new();
    site.film("clip.mp4", 240, &format!("{H264} -an"));
    let server = site.serve();
    let (camera, address) = site.camera("clip.mp4", "--port 8554");
    site.run(&format!("camera add door rtsp://{address}"));
    let bits = site.json("ls door")["bits_per_second"].as_f64().unwrap();
    let actual = site.path("clip.mp4").metadata().unwrap().len() as f64 * 8.0 / 240.0;
    assert!((0.7..1.5).contains(&(bits / actual)), "measured {bits}, not {actual}");
    wait_until("footage", || site.spans("door").len() == 1);

    server.stop();
    let _server = site.serve();
    wait_until("footage after a restart", || site.spans("door").len() == 2);

    drop(camera);
    site.wait_for_health("degraded");
    assert_eq!(site.json("ls door")["state"], "offline");
    let _camera = site.camera("clip.mp4", "--port 8554");
    wait_until("footage after an outage", || site.spans("door").len() == 3);
    site.wait_for_health("ok");
    let reasons = ["the stream was not being recorded", "the camera was disconnected"];
    assert_eq!(site.gaps("door"), reasons);

    site.run("camera set door --rename gate --keep 30d");
    site.run("camera rm gate");
    assert_eq!(site.json("camera ls")["cameras"], serde_json::json!([]));
    assert_eq!(site.spans("gate").len(), 3);
}
