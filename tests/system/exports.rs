//! An export says what it lacks and when it is from, however it is made.

use std::fs::{self, File};

use serde_json::Value;
use stagger_test_support::media::{H264, H265};
use stagger_test_support::{Site, wait_until};

fn probe(site: &Site, file: &str) -> Value {
    let arguments = format!("-v error -of json -show_format -show_streams -show_chapters {file}");
    serde_json::from_slice(
        &site
            .program("/usr/bin/ffprobe", &arguments)
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap()
}

fn codecs(site: &Site, file: &str) -> Vec<String> {
    let streams = probe(site, file)["streams"].as_array().unwrap().clone();
    streams
        .iter()
        .map(|stream| stream["codec_name"].as_str().unwrap_or_default().to_owned())
        .collect()
}

fn subtitles(site: &Site, file: &str) -> String {
    String::from_utf8(site.ffmpeg(&format!("-i {file} -map 0:s -f srt -"))).unwrap()
}

fn time(value: &Value) -> jiff::Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

/// Records each file as a session of the feed, with a pause between two.
fn record(site: &Site, stream: &str, files: &[&str]) {
    for (number, file) in files.iter().enumerate() {
        if number > 0 {
            let end = time(&site.json(&format!("ls {stream}"))["durable_until"]);
            wait_until("a pause", || {
                end.as_millisecond() + 4500 < jiff::Timestamp::now().as_millisecond()
            });
        }
        let mut command = site.command(&format!("record {stream}"));
        let output = command
            .stdin(File::open(site.path(file)).unwrap())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

fn save(site: &Site, url: &str, file: &str) -> stagger_test_support::http::Reply {
    let reply = site.curl(url, &[]);
    assert_eq!(reply.status, 200, "{}", reply.head);
    fs::write(site.path(file), &reply.body).unwrap();
    reply
}

#[test]
fn a_file_has_its_cameras_name_and_the_time_of_each_second() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 4, H264);
    site.run("import gate-7 clip.mp4 --at 2026-03-01T14:30:00Z");
    site.run("export gate-7 -o out.mp4");
    site.run("export gate-7 -o out.mkv");
    let reply = save(&site, &site.video("gate-7/video.mp4?download"), "web.mp4");
    assert_eq!(reply.header("stagger-gaps"), "0");
    for file in ["out.mp4", "out.mkv", "web.mp4"] {
        let found = probe(&site, file);
        let tags = &found["format"]["tags"];
        assert!(
            tags["title"] == "gate-7" && tags.to_string().contains("2026-03-01T14:30:00"),
            "{file}: {tags}"
        );
        assert_eq!(found["chapters"], serde_json::json!([]));
        let text = subtitles(&site, file);
        assert!(
            (0..4).all(|second| text.contains(&format!("2026-03-01 14:30:0{second} +00:00"))),
            "{file}: {text}"
        );
        assert!(!text.contains("missing"), "{file}: {text}");
    }
    let saved = site
        .program("/usr/bin/curl", "-sSOJ")
        .arg(site.video("gate-7/video.mp4?download"))
        .status();
    assert!(saved.unwrap().success() && site.path("gate-7 2026-03-01T14-30-00Z.mp4").exists());
    site.run("set gate-7 --rename Tür");
    let saved = site
        .program("/usr/bin/curl", "-sSOJ")
        .arg(site.video("T%C3%BCr/video.mp4"))
        .status();
    assert!(saved.unwrap().success() && site.path("Tür 2026-03-01T14-30-00Z.mp4").exists());
    site.fails("share Tür --to 2026-03-01T14:31:00Z", 0, "nothing so late");
}

#[test]
fn every_way_of_exporting_tells_of_a_gap_in_the_middle_and_at_either_end() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("feed.ts", 2, &format!("{H264} -an"));
    record(&site, "door", &["feed.ts", "feed.ts"]);
    let listing = site.json("ls door");
    let half = jiff::SignedDuration::from_millis(500);
    let first = time(&listing["spans"][0]["from"]);
    let last = time(&listing["spans"][1]["to"]);
    let within = time(&listing["gaps"][0]["from"]) + half * 2;
    for (from, to, notice) in [
        (first, last, "missing before this"),
        (first, within, "missing after this"),
        (within, last, "missing before this"),
        (first - half * 20, first + half, "nothing so early"),
    ] {
        let range = format!("--from {from} --to {to}");
        for file in ["out.mp4", "out.mkv"] {
            site.fails(
                &format!("export door {range} -o {file} --force --manifest"),
                0,
                "is missing from",
            );
        }
        let manifest: Value =
            serde_json::from_slice(&fs::read(site.path("out.mp4.manifest.json")).unwrap()).unwrap();
        let said = &manifest["statement"];
        assert!(
            said["complete"] == false && said["gaps"].as_array().unwrap().len() == 1,
            "{said}"
        );
        assert_eq!(time(&said["asked_to"]).as_second(), to.as_second());
        site.fails(&format!("share door {range}"), 0, "is missing from");
        let link = site.json(&format!("share door {range}"))["mp4"]
            .as_str()
            .unwrap()
            .to_owned();
        assert_eq!(save(&site, &link, "link.mp4").header("stagger-gaps"), "1");
        for file in ["out.mp4", "out.mkv", "link.mp4"] {
            let chapters = probe(&site, file)["chapters"].to_string();
            assert!(chapters.contains(notice), "{file} of {range}: {chapters}");
            assert!(subtitles(&site, file).contains(notice), "{file} of {range}");
        }
    }
}

#[test]
fn a_change_of_codec_splits_an_export_and_is_refused_as_one_download() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("old.ts", 2, &format!("{H264} -an"));
    site.make_video("new.ts", 2, &format!("{H265} -an"));
    record(&site, "yard", &["old.ts", "new.ts"]);
    for (kind, flags) in [("mp4", "--manifest"), ("mkv", ""), ("ts", "")] {
        site.fails(
            &format!("export yard -o out.{kind} {flags}"),
            1,
            "the codec changes",
        );
        assert!(!site.path(&format!("out.{kind}")).exists());
        assert_eq!(
            site.pictures(&format!("out.part1.{kind}")),
            site.pictures("old.ts")
        );
        assert_eq!(
            site.pictures(&format!("out.part2.{kind}")),
            site.pictures("new.ts")
        );
    }
    assert!(
        site.run("verify out.part1.mp4")
            .contains("another follows it")
    );
    let desk = site.token("desk --role viewer");
    let download = format!(
        "{}/api/v1/streams/yard/video.mp4?download&from=-1h",
        site.url()
    );
    let refusal = site.curl(&download, &["--oauth2-bearer", &desk]);
    assert_eq!(
        site.json("audit --who desk")["entries"],
        serde_json::json!([])
    );
    assert!(
        refusal.status >= 400 && refusal.text().contains("changes to H.265"),
        "{}",
        refusal.head
    );
}

#[test]
fn sound_that_a_format_cannot_carry_is_converted_or_said_to_be_left_out() {
    let site = Site::new();
    let _server = site.serve();
    for (stream, codec) in [("g711", "pcm_alaw"), ("pcm", "pcm_s16le")] {
        site.make_video("clip.mkv", 4, &format!("{H264} -c:a {codec}"));
        site.run(&format!("import {stream} clip.mkv"));
        let playlist = site.video(&format!("{stream}/index.m3u8?from=%2B0s"));
        assert!((site.sound_seconds(&playlist) - 4.0).abs() < 0.2, "{codec}");
    }
    site.fails("export g711 -o out.ts", 1, "--no-sound");
    assert!(!site.path("out.ts").exists());
    site.run("export g711 -o out.ts --no-sound --manifest");
    assert_eq!(codecs(&site, "out.ts"), ["h264"]);
    assert!(site.run("verify out.ts").contains("sound was left out"));
}

#[test]
fn an_export_of_a_running_recording_lacks_no_picture_before_its_last() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video(
        "feed.mp4",
        120,
        "-an -c:v libx264 -preset veryfast -g 250 -bf 3 -x264-params b-adapt=0",
    );
    let whole = site.pictures("feed.mp4");
    let (_camera, address) = site.camera("feed.mp4", "");
    site.run(&format!("camera add live rtsp://{address} --rate 1Mbps"));
    let mut seen = Value::Null;
    for _ in 0..4 {
        wait_until("more footage", || {
            site.json("ls live")["durable_until"] != seen
        });
        let pictures = site.exported("live");
        seen = site.json("ls live")["durable_until"].clone();
        assert!(
            whole
                .windows(pictures.len())
                .any(|window| window == pictures)
        );
    }
}
