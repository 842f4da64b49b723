//! Signed manifests.

use std::fs;

use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

#[test]
fn a_manifest_is_verified_with_no_cluster_and_any_change_is_caught() {
    let site = Site::new();
    let server = site.serve();
    site.make_video("clip.mp4", 4, &format!("{H264} -an"));
    site.run("import door clip.mp4 --at 2026-03-01T14:30:00Z");
    site.run("export door --from +1s --to +3s -o out.mp4 --manifest");
    let key = site.json("status")["evidence_key"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(site.run("verify out.mp4").contains("which is this site's"));
    server.stop();

    let report = site.run(&format!("verify out.mp4 --key {key}"));
    assert!(
        report.contains("Camera:  door")
            && report.contains("2026-03-01T14:30:01.000Z to 2026-03-01T14:30:03."),
        "{report}"
    );
    site.fails("verify out.mp4", 1, "anyone can make a key");
    site.fails("verify out.mp4 --key 00", 1, "not the one given");
    let manifest = fs::read_to_string(site.path("out.mp4.manifest.json")).unwrap();
    for (text, code, cause) in [
        (format!("\u{feff}{}", manifest.replace('\n', "\r\n")), 0, ""),
        (
            manifest.replace("door", "gate"),
            1,
            "changed since it was signed",
        ),
        (
            manifest.replace("14:30:01", "14:31:01"),
            1,
            "changed since it was signed",
        ),
        (
            manifest.replace("\"camera\"", "\"camera\": \"gate\", \"camera\""),
            1,
            "not a manifest",
        ),
        (
            manifest.replace("\"camera\"", "\"remark\": 1, \"camera\""),
            1,
            "not a manifest",
        ),
        (
            manifest.replace("\"version\": 2", "\"version\": 3"),
            1,
            "newer Stagger",
        ),
        (
            manifest.replace("\"version\": 2", "\"version\": 1"),
            1,
            "not a manifest",
        ),
    ] {
        fs::write(site.path("other.json"), text).unwrap();
        site.fails(
            &format!("verify out.mp4 other.json --key {key}"),
            code,
            cause,
        );
    }
    let mut bytes = fs::read(site.path("out.mp4")).unwrap();
    bytes[5000] ^= 1;
    fs::write(site.path("out.mp4"), bytes).unwrap();
    site.fails("verify out.mp4", 1, "not the file that was signed");
}

#[test]
fn a_manifest_says_where_footage_came_from_under_what_name_and_who_exported_it() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:128MiB --demo");
    site.make_video("long.mp4", 120, &format!("{H264} -an"));
    let (_camera, address) = site.camera("long.mp4", "");
    site.run(&format!("camera add yard rtsp://{address} --rate 1Mbps"));
    site.make_video("clip.mp4", 2, &format!("{H264} -an"));
    site.run("import bars clip.mp4");
    site.run("set bars --rename door");
    let desk = site.token("desk --role viewer");
    wait_until("footage", || {
        ["demo", "yard"]
            .iter()
            .all(|name| !site.spans(name).is_empty())
    });
    for (stream, source) in [
        (
            "door",
            "an import, which somebody with a token stored from a file and dated, under the name \
             \"bars\"",
        ),
        ("demo", "a feed, which"),
        (
            "yard",
            "recorded by the site from a camera, under the name \"yard\"",
        ),
    ] {
        site.run(&format!(
            "export {stream} -o {stream}.mkv --manifest --token {desk}"
        ));
        let report = site.run(&format!("verify {stream}.mkv --token {desk}"));
        assert!(
            report.contains(source) && report.contains("For:     desk,"),
            "{report}"
        );
    }
    assert_eq!(site.pictures("door.mkv"), site.pictures("clip.mp4"));

    // A feed's ticket lets its holder write to any of the stream's takes.
    site.run("camera rm yard");
    let end = site.json("ls yard")["spans"][0]["to"]
        .as_str()
        .unwrap()
        .to_owned();
    site.ffmpeg("-i clip.mp4 -c copy clip.ts");
    wait_until("the feed", || {
        let input = fs::File::open(site.path("clip.ts")).unwrap();
        site.command("record yard")
            .stdin(input)
            .output()
            .unwrap()
            .status
            .success()
    });
    site.run(&format!("export yard --to {end} -o fed.mkv --manifest"));
    assert!(!site.run("verify fed.mkv").contains("recorded by the site"));

    let other = Site::new();
    let _other_server = other.node("serve", 7400, "--disk a:64MiB");
    site.fails(
        &format!("verify door.mkv --url {}", other.url()),
        1,
        "not this site's",
    );
}
