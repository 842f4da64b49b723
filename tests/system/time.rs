//! Clocks that step or change, and exports across gaps and restarts.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use rustix::process::Signal;
use serde_json::Value;
use stagger_presentation_client::{GapReason, RecordOptions, Source};
use stagger_test_support::media::H264;
use stagger_test_support::{Process, Site, feed, wait_until};

const LONDON: &str = "GMT0BST,M3.5.0/1,M10.5.0";

fn time(text: &Value) -> Timestamp {
    text.as_str().unwrap().parse().unwrap()
}

/// Serves with a wall clock that is off by what the file `clock` says, in libfaketime's words.
fn serve_with_false_clock(site: &Site, offset: &str) -> Process {
    set_clock(site, offset);
    let mut command = site.command(&format!(
        "serve --data node --listen {}:7400 --disk a:128MiB",
        site.host
    ));
    command
        .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
        .env("TZ", LONDON);
    command
        .env("FAKETIME_TIMESTAMP_FILE", site.path("clock"))
        .env("FAKETIME_CACHE_DURATION", "1");
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let mut server = Process::start(command, None);
    server.wait_for_line(|line| line.contains("Stagger is").then_some(()));
    server
}

fn set_clock(site: &Site, offset: &str) {
    fs::write(site.path("clock.new"), offset).unwrap();
    fs::rename(site.path("clock.new"), site.path("clock")).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clock_that_jumps_ahead_expires_nothing_until_an_admin_confirms_it() {
    let site = Site::new();
    let server = serve_with_false_clock(&site, "+0");
    let client = site.client();
    for name in ["door", "held"] {
        feed::store_dated(&client, name, 86_400, "none", 0..100, 1000).await;
        site.run(&format!("set {name} --keep 30d"));
    }
    site.run("hold add held --expires 35d --reason case-7");
    let is_whole = || {
        site.spans("door") == [10.0]
            && site.run("hold ls").contains("case-7")
            && site.run("audit").contains("case-7")
    };

    set_clock(&site, "+800d");
    site.wait_for_problem("stagger clock confirm");
    // Expiry goes on meanwhile, by the time that has really passed.
    feed::store_dated(&client, "brief", 86_400, "none", 0..100, 1000).await;
    site.run("set brief --keep 1h --yes");
    wait_until("a pass of expiry", || site.spans("brief").is_empty());
    assert!(is_whole());

    server.stop();
    let _server = serve_with_false_clock(&site, "+40d");
    wait_until("status to ask", || {
        site.run("status").contains("stagger clock confirm")
    });
    assert!(is_whole());
    let preview = site.run("clock confirm --preview");
    assert!(
        preview.contains("10 seconds of \"door\" is deleted"),
        "{preview}"
    );
    assert!(preview.contains("on \"held\" ends. case-7"), "{preview}");
    site.run("clock confirm --yes");
    wait_until("it to expire", || {
        site.spans("door").is_empty() && site.spans("held").is_empty()
    });
    site.wait_for_health("ok");
}

#[test]
fn after_the_clock_steps_either_way_footage_has_the_right_time_and_nothing_is_overwritten() {
    for minutes in [90, -90] {
        let site = Site::new();
        site.make_video("clip.mp4", 240, &format!("{H264} -an"));
        let _server = serve_with_false_clock(&site, "+0");
        let (_camera, address) = site.camera("clip.mp4", "");
        site.run(&format!("camera add door rtsp://{address} --rate 1Mbps"));
        wait_until("footage", || site.spans("door").len() == 1);
        let stepped = Timestamp::now() + SignedDuration::from_mins(minutes);
        set_clock(&site, &format!("{minutes:+}m"));
        let later = usize::from(minutes > 0);
        wait_until(
            "footage after the step",
            || matches!(&site.spans("door")[..], both @ [_, _] if both[later] > 2.0),
        );
        site.run("camera rm door");

        let spans = &site.json("ls door")["spans"];
        let late = time(&spans[later]["from"]).duration_since(stepped);
        assert!(late.as_secs().abs() < 120, "{spans}");
        let part = |span: &Value| {
            site.exported(&format!(
                "door --from {} --to {}",
                time(&span["from"]),
                time(&span["to"])
            ))
        };
        let pictures = [part(&spans[1 - later]), part(&spans[later])].concat();
        let whole = pictures.len() - 10;
        assert_eq!(pictures[..whole], site.pictures("clip.mp4")[..whole]);
    }
}

#[test]
fn both_half_pasts_of_the_autumn_change_exist_and_an_ambiguous_time_asks_for_an_offset() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video(
        "night.mp4",
        2 * 3600,
        "-r 1/10 -c:v libx264 -preset ultrafast -g 1 -an",
    );
    let local = |arguments: &str| {
        let output = site.command(arguments).env("TZ", LONDON).output().unwrap();
        (
            output.status.code(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    assert_eq!(
        local("import night night.mp4 --at 2025-10-26T00:45").0,
        Some(0)
    );
    assert_eq!(
        site.json("ls night")["spans"][0]["from"],
        "2025-10-25T23:45:00.000Z"
    );
    let listing = local("ls night").1;
    assert!(
        listing.contains("2025-10-26 00:45:00  2025-10-26 01:45:"),
        "{listing}"
    );
    assert!(listing.contains("+00:00"), "{listing}");

    let (code, message) = local("export night --from 2025-10-26T01:30 -o out.mp4");
    assert!(
        code == Some(2) && message.contains("01:30:00+01 or 2025-10-26T01:30:00+00"),
        "{message}"
    );
    let all = site.pictures("night.mp4");
    for (offset, minutes) in [("+01", 45), ("+00", 105)] {
        let range = format!("--from 2025-10-26T01:30{offset} --to 2025-10-26T01:31{offset}");
        assert_eq!(
            site.exported(&format!("night {range}")),
            all[6 * minutes..][..6]
        );
    }
    site.fails("import later night.mp4 --at 2200-01-01", 2, "in the future");
    site.fails(
        "import old night.mp4 --at -40d --keep 30d",
        2,
        "would delete",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_across_a_gap_has_both_parts_and_says_what_is_missing() {
    let site = Site::new();
    let _server = site.serve();
    let mut recorder = site
        .client()
        .record(Source::Feed("door".into()), RecordOptions::default())
        .await
        .unwrap();
    let mut ticker = tokio::time::interval(std::time::Duration::from_millis(100));
    for number in 0..450 {
        ticker.tick().await;
        match number {
            200 => recorder.interrupt(GapReason::CameraDisconnected),
            201..250 => {}
            _ => recorder.push(feed::frame(number, 800)).map(drop).unwrap(),
        }
    }
    recorder.finish().await.unwrap();
    for output in ["out.mp4", "out.mkv"] {
        let note = site.fails(
            &format!("export door -o {output}"),
            0,
            "the camera was disconnected",
        );
        assert!(note.contains("s is missing from"), "{note}");
        let sound = site.ffmpeg(&format!("-i {output} -c copy -f alaw -"));
        let has = |number| memchr::memmem::find(&sound, &feed::mark(number)).is_some();
        assert!((0..200).chain(250..450).all(has), "{output}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_during_four_exports_leaves_no_part_that_looks_whole() {
    let site = Site::new();
    let server = site.serve();
    feed::store(&site.client(), Source::Clip("clip".into()), 0..1500, 40_000).await;
    site.run("export clip -o whole.mkv");
    let size = |name: &str| site.path(name).metadata().ok().map(|file| file.len());
    let drafts = || {
        let files = fs::read_dir(site.path("")).unwrap().map(Result::unwrap);
        files
            .filter(|file| file.path().extension().is_some_and(|end| end == "partial"))
            .collect::<Vec<_>>()
    };
    // Each is held where it is, once it has begun to write.
    let begin = |number| {
        let before: Vec<_> = drafts().iter().map(fs::DirEntry::path).collect();
        let export = site.spawn(&format!("export clip -o {number}.mkv"));
        let has_begun = |file: &fs::DirEntry| {
            !before.contains(&file.path()) && file.metadata().is_ok_and(|file| file.len() > 0)
        };
        wait_until("an export to begin", || {
            drafts().iter().any(has_begun) || size(&format!("{number}.mkv")).is_some()
        });
        export.signal(Signal::STOP);
        export
    };
    let mut exports = [0, 1, 2, 3].map(begin);
    drop(server);
    exports[..2]
        .iter()
        .for_each(|export| export.signal(Signal::CONT));
    let _server = site.serve();
    exports[2..]
        .iter()
        .for_each(|export| export.signal(Signal::CONT));
    for (number, export) in exports.iter_mut().enumerate() {
        let is_done = export.wait().success();
        assert_eq!(
            size(&format!("{number}.mkv")),
            size("whole.mkv").filter(|_| is_done),
            "{}",
            export.log()
        );
        assert!(is_done || export.log().contains("error: "));
    }
    assert!(drafts().is_empty());
}
