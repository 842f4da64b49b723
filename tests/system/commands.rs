//! The commands that move files and pipes in and out, and those that manage streams.

use std::fs::{self, File};

use rustix::process::Signal;
use stagger_test_support::media::{H264, H265};
use stagger_test_support::{Process, Site, wait_until};

#[test]
fn an_import_comes_out_the_same_in_every_format_and_a_range_starts_at_its_key_frame() {
    let site = Site::new();
    let _server = site.serve();
    for (name, codec) in [("avc", H264), ("hevc", H265)] {
        site.make_video("clip.mp4", 20, &format!("{codec} -c:a aac"));
        site.run(&format!("import {name} clip.mp4"));
        assert!(
            (site.spans(name)[0] - 20.0).abs() < 0.13,
            "{:?}",
            site.spans(name)
        );
        for file in ["copy.mp4", "copy.mkv", "copy.ts"] {
            site.run(&format!("export {name} -o {file} --force"));
            assert_eq!(
                site.pictures(file),
                site.pictures("clip.mp4"),
                "{name} as {file}"
            );
            assert!(
                (site.sound_seconds(file) - 20.0).abs() < 0.3,
                "{name} as {file}"
            );
        }
    }
    site.make_video("clip.mp4", 20, &format!("{H264} -c:a aac"));
    let (whole, part) = (
        site.pictures("clip.mp4"),
        site.exported("avc --from +7.5s --to +12s"),
    );
    // It ends with what is decoded within the range, and the B-frames that are shown before that.
    assert_eq!(part, whole[175..305]);
}

#[test]
fn what_is_played_to_a_pipe_can_be_recorded_from_one() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 6, &format!("{H264} -c:a aac"));
    site.run("import clip clip.mp4");
    let played = site.command("play clip --speed 8").output().unwrap();
    assert!(played.status.success());

    let mut recorder = site.spawn("record feed");
    recorder.write(&played.stdout);
    recorder.close_input();
    assert!(recorder.wait().success());
    assert_eq!(site.exported("feed"), site.pictures("clip.mp4"));
}

#[test]
fn recording_again_neither_overlaps_nor_deletes_what_a_stream_has() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("long.ts", 300, &format!("{H264} -an"));
    site.make_video("short.ts", 1, &format!("{H264} -an"));
    for name in ["long", "short"] {
        let input = File::open(site.path(&format!("{name}.ts"))).unwrap();
        assert!(
            site.command(&format!("record {name}"))
                .stdin(input)
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    site.fails("record long", 1, "would overlap");
    let complaint = || {
        site.command("record short --keep 1s")
            .output()
            .unwrap()
            .stderr
    };
    wait_until("footage to age", || {
        String::from_utf8_lossy(&complaint()).contains("--keep deletes")
    });
    site.fails(
        "camera add short rtsp://127.0.0.1:1/ --keep 1s",
        2,
        "--keep deletes",
    );
    assert_eq!(
        site.json("ls short")["keep_seconds"],
        serde_json::Value::Null
    );
}

#[test]
fn ctrl_c_keeps_all_that_a_recording_has_read() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.ts", 5, &format!("{H264} -an"));
    let mut recorder = site.spawn("record feed");
    recorder.write(&fs::read(site.path("clip.ts")).unwrap());
    wait_until("the stream", || site.run("ls").contains("feed"));
    recorder.signal(Signal::INT);
    assert!(recorder.wait().success());
    assert_eq!(site.exported("feed"), site.pictures("clip.ts"));
}

#[test]
fn the_demo_needs_no_token_or_disk_and_plays_live() {
    let site = Site::new();
    let without_token = |arguments: &str| {
        let mut command = site.command(arguments);
        command.env_remove("STAGGER_TOKEN");
        command
    };
    let serve = format!("serve --demo --listen {}:7400", site.host);
    let mut server = Process::start(without_token(&serve), None);
    server.wait_for_line(|line| line.contains("play demo").then_some(()));
    let status = || String::from_utf8(without_token("status").output().unwrap().stdout).unwrap();
    wait_until("the demo camera", || status().contains("recording"));

    let output = File::create(site.path("live.ts")).unwrap();
    let player = Process::start(without_token("play demo"), Some(output));
    wait_until("live video", || {
        site.path("live.ts").metadata().unwrap().len() > 40_000
    });
    player.stop();
    assert!(site.pictures("live.ts").len() > 25);
    server.stop();
}

#[test]
fn a_stream_is_renamed_and_erased_only_with_consent() {
    let site = Site::new();
    let _server = site.serve();
    let used = || {
        site.json("status")["disks"][0]["used_bytes"]
            .as_u64()
            .unwrap()
    };
    let empty = used();
    site.make_video("clip.mp4", 3, H264);
    site.run("import clip clip.mp4");
    site.run("set clip --rename вход");
    site.fails("ls clip", 1, "no stream named");
    site.fails("rm вход", 2, "add --yes");
    assert_eq!(site.exported("вход").len(), 75);

    wait_until("space to be taken", || used() > empty);
    site.run("rm вход --yes");
    wait_until("space to be freed", || used() == empty);
    assert_eq!(site.json("ls")["streams"], serde_json::json!([]));
}
