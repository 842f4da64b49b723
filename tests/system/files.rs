//! Files as people have them, through `import` and `export`.

use std::fs;

use stagger_test_support::Site;
use stagger_test_support::media::{H264, H265};

#[test]
fn a_file_is_known_by_its_content_and_keeps_its_pictures_in_every_format() {
    let site = Site::new();
    let _server = site.serve();
    for (name, codecs) in [
        ("mov", &*format!("{H265} -c:a aac -ar 48000 -f mov")),
        ("mkv", &format!("{H264} -c:a libopus -f matroska")),
        ("ts", "-c:v mpeg2video -bf 2 -c:a ac3 -ar 48000 -f mpegts"),
    ] {
        site.make_video("clip.dat", 3, codecs);
        site.run(&format!("import {name} clip.dat"));
        for output in ["out.mp4", "out.mkv", "out.ts"] {
            site.run(&format!("export {name} -o {output} --force"));
            assert_eq!(
                site.pictures(output),
                site.pictures("clip.dat"),
                "{name} to {output}"
            );
            assert!(
                (site.sound_seconds(output) - 3.0).abs() < 0.2,
                "{name} to {output}"
            );
        }
    }
}

#[test]
fn a_range_keeps_its_sound_and_has_a_picture_while_that_stands_still() {
    let site = Site::new();
    let _server = site.serve();
    for (name, frames) in [("a.mp4", 3), ("b.mp4", 0), ("c.mkv", 3), ("d.ts", 0)] {
        let still = "-vf select=not(between(t\\,2\\,30)) -fps_mode vfr -c:a aac -ar 48000";
        site.make_video(name, 40, &format!("{H264} -bf {frames} {still}"));
        site.run(&format!("import {name} {name}"));
        assert!(
            (site.spans(name)[0] - 40.0).abs() < 0.5,
            "{name}: {:?}",
            site.spans(name)
        );
        for (range, seconds) in [
            ("--to +10s", 10.0),
            ("--from +10s --to +20s", 18.0),
            ("--from +20s --to +35s", 33.0),
        ] {
            let output = site
                .command(&format!("export {name} {range} -o out.mkv --force"))
                .output()
                .unwrap();
            assert_eq!(
                String::from_utf8_lossy(&output.stderr),
                "",
                "{name} {range}"
            );
            assert!(
                (seconds - 0.3..seconds + 2.0).contains(&site.sound_seconds("out.mkv")),
                "{name} {range}"
            );
            assert!(!site.pictures("out.mkv").is_empty());
        }
    }
}

#[test]
fn a_codec_that_mpeg_ts_cannot_carry_plays_as_matroska() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.webm", 2, "-c:v libvpx -an");
    site.run("import clip clip.webm");
    site.fails("play clip", 1, "--container mkv");
    let played = site.command("play clip --container mkv").output().unwrap();
    fs::write(site.path("played"), played.stdout).unwrap();
    assert_eq!(site.pictures("played"), site.pictures("clip.webm"));
}

#[test]
fn a_truncated_file_gives_what_it_has_with_a_warning() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mkv", 6, &format!("{H264} -bf 0 -an"));
    let bytes = fs::read(site.path("clip.mkv")).unwrap();
    fs::write(site.path("cut.mkv"), &bytes[..bytes.len() / 2]).unwrap();
    site.fails("import cut cut.mkv", 0, "cut short");
    let kept = site.exported("cut");
    assert!(kept.len() > 50 && site.pictures("clip.mkv").starts_with(&kept));
}

#[test]
fn a_name_in_any_script_is_the_same_however_its_accents_are_typed() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 1, H264);
    let run = |command, name, rest: &[&str]| {
        assert!(
            site.command(command)
                .arg(name)
                .args(rest)
                .output()
                .unwrap()
                .status
                .success(),
            "{command}"
        );
    };
    run(
        "import",
        "Cafe\u{301} 玄関 ١",
        &["clip.mp4", "--rate", "4 Mbit/s", "--keep", "30 days"],
    );
    run("export", "Caf\u{e9} 玄関 ١", &["-o", "out.mp4"]);
    assert_eq!(site.json("ls")["streams"][0]["name"], "Caf\u{e9} 玄関 ١");
}
