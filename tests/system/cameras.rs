//! Recording from GStreamer's RTSP server.

use rustix::process::Signal;
use stagger_test_support::media::{H264, H265};
use stagger_test_support::{Site, wait_until};

/// Records a clip, which the server then sends again on a new connection.
fn records_whole(file: &str, codecs: &str, auth: &str) -> Site {
    let site = Site::new();
    site.make_video(file, 4, codecs);
    record_and_compare(&site, file, "rtsp", auth);
    site
}

fn record_and_compare(site: &Site, file: &str, scheme: &str, auth: &str) {
    let _server = site.serve();
    let (_camera, address) = site.camera(file, &format!("--login admin:s3cret --auth {auth}"));
    let added = site.run(&format!(
        "camera add door {scheme}://admin:s3cret@{address} --rate 1Mbps"
    ));
    assert!(
        added.contains("160x96") && added.contains("redundancy mirror"),
        "{added}"
    );
    wait_until("a second connection", || site.spans("door").len() > 1);
    assert!(!site.run("camera ls").contains("s3cret"));

    let listing = site.json("ls door");
    assert_eq!(listing["gaps"][0]["reason"], "the camera was disconnected");
    let end = listing["spans"][0]["to"].as_str().unwrap();
    for output in ["out.mp4", "out.mkv"] {
        site.run(&format!("export door --to {end} -o {output}"));
        assert_eq!(site.pictures(output), site.pictures(file), "{output}");
    }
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
fn mjpeg_and_mpeg4_are_recorded_picture_for_picture() {
    records_whole(
        "clip.mkv",
        "-c:v mjpeg -huffman default -pix_fmt yuvj420p -c:a pcm_mulaw",
        "basic",
    );
    let site = records_whole("clip.mkv", "-c:v mpeg4 -c:a libopus", "basic");
    assert!((site.sound_seconds("out.mp4") - 4.0).abs() < 0.25);
}

#[test]
fn a_camera_is_recorded_over_udp() {
    let site = Site::new();
    site.make_video("clip.mp4", 4, &format!("{H264} -c:a aac"));
    record_and_compare(&site, "clip.mp4", "rtspu", "digest");
}

#[test]
fn an_export_across_a_change_of_size_shows_both() {
    let site = Site::new();
    site.make_video("small.ts", 2, &format!("{H264} -an"));
    site.make_video("large.ts", 2, &format!("{H264} -an -s 320x192"));
    std::fs::write(site.path("parts"), "file small.ts\nfile large.ts\n").unwrap();
    site.ffmpeg("-f concat -i parts -c copy clip.mkv");
    assert_eq!(
        site.pictures("clip.mkv"),
        [site.pictures("small.ts"), site.pictures("large.ts")].concat()
    );
    record_and_compare(&site, "clip.mkv", "rtsp", "basic");
}

#[test]
fn an_awkward_password_connects_raw_or_escaped_and_is_never_shown() {
    let site = Site::new();
    site.make_video("clip.mp4", 60, H264);
    let server = site.serve();
    let (_camera, address) = site.camera("clip.mp4", "--login admin:a@b#c:/d%23");
    let mut shown = String::new();
    for (name, typed) in [("raw", "a@b#c:/d%23"), ("escaped", "a%40b%23c%3A%2Fd%2523")] {
        shown += &site.run(&format!(
            "camera add {name} rtsp://admin:{typed}@{address} --rate 1Mbps"
        ));
        shown += &site.fails(
            &format!("camera add lost rtsp://admin:{typed}@{address}x"),
            1,
            "no such path",
        );
        wait_until("footage", || !site.spans(name).is_empty());
    }
    shown.extend(["camera ls", "ls --json", "status --json"].map(|command| site.run(command)));
    shown += &server.log();
    assert!(
        ["b#c", "d%23", "%40b"]
            .iter()
            .all(|part| !shown.contains(part)),
        "{shown}"
    );
}

#[test]
fn a_camera_that_hangs_with_its_connection_open_is_reconnected_and_leaves_a_gap() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, H264);
    let _server = site.serve();
    let (camera, address) = site.camera("clip.mp4", "");
    site.run(&format!("camera add door rtsp://{address} --rate 1Mbps"));
    wait_until("footage", || site.spans("door").len() == 1);
    camera.signal(Signal::STOP);
    site.wait_for_health("degraded");
    camera.signal(Signal::CONT);
    wait_until("more footage", || site.spans("door").len() == 2);
    assert_eq!(
        site.gaps("door"),
        [stagger_model::GapReason::CameraSilent.to_string()]
    );
}

#[test]
fn a_camera_that_is_renamed_while_it_records_is_logged_by_its_new_name() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, H264);
    let mut server = site.serve();
    let (camera, address) = site.camera("clip.mp4", "");
    site.run(&format!("camera add door rtsp://{address} --rate 1Mbps"));
    wait_until("footage", || site.spans("door").len() == 1);
    site.run("set door --rename gate");
    camera.signal(Signal::STOP);
    server.wait_for_line(|line| line.contains("camera gate: ").then_some(()));
}

#[test]
fn a_frame_a_second_declared_as_25_with_a_key_frame_a_minute_is_recorded_and_seekable() {
    let site = Site::new();
    let slow =
        "-an -r 1 -c:v libx264 -bf 0 -g 60 -sc_threshold 0 -bsf:v h264_metadata=tick_rate=50";
    site.make_video("clip.mp4", 180, slow);
    let _server = site.serve();
    let (_camera, address) = site.camera("clip.mp4", "");
    site.run(&format!("camera add door rtsp://{address}"));
    wait_until("a second key frame", || {
        site.spans("door")
            .first()
            .is_some_and(|&length| length > 64.0)
    });
    assert_eq!(site.gaps("door"), [""; 0]);
    let all = site.pictures("clip.mp4");
    for (range, first, wanted) in [
        ("--from +50.5s --to +53s", 0, 51),
        ("--from +61.5s --to +63s", 60, 62),
    ] {
        let found = site.exported(&format!("door {range}"));
        assert!(
            found.contains(&all[wanted])
                && all[first..wanted + 3]
                    .windows(found.len())
                    .any(|part| part == found)
        );
    }
}

#[test]
fn a_camera_is_measured_remembered_and_waited_for() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let server = site.serve();
    let (camera, address) = site.camera("clip.mp4", "--port 8554");
    site.run(&format!("camera add door rtsp://{address}"));
    let bits = site.json("ls door")["bits_per_second"].as_f64().unwrap();
    let actual = site.path("clip.mp4").metadata().unwrap().len() as f64 * 8.0 / 240.0;
    assert!(
        (0.7..1.5).contains(&(bits / actual)),
        "measured {bits}, not {actual}"
    );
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
    let reasons = [
        "the stream was not being recorded",
        "the camera was disconnected",
    ];
    assert_eq!(site.gaps("door"), reasons);

    site.run("camera set door --rename gate --keep 30d");
    site.run("camera rm gate");
    assert_eq!(site.json("camera ls")["cameras"], serde_json::json!([]));
    assert_eq!(site.spans("gate").len(), 3);
}

#[test]
fn a_camera_that_is_added_offline_is_recorded_once_it_answers() {
    let site = Site::new();
    site.make_video("clip.mp4", 4, &format!("{H264} -an"));
    let _server = site.serve();
    let (camera, address) = site.camera("clip.mp4", "");
    camera.signal(Signal::STOP);
    site.fails("camera add door ftp://nowhere --offline", 2, "only rtsp://");
    let added = site.run(&format!(
        "camera add door rtsp://{address} --sub rtsp://{address} --offline"
    ));
    assert!(added.contains("recorded once it answers"), "{added}");
    assert!(site.spans("door").is_empty());

    camera.signal(Signal::CONT);
    wait_until("its footage", || !site.spans("door").is_empty());
    wait_until("its sub-stream", || {
        site.json("status")["streams"][0]["layers"][0]["state"] == "recording"
    });
}
