//! Sites that earlier versions wrote, by scripts/make-fixture. Each must open whole in this one.

use stagger_test_support::{Site, wait_until};

#[test]
fn every_site_that_was_ever_written_opens_plays_and_goes_on_recording() {
    let fixtures: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures"))
            .unwrap()
            .collect();
    assert!(!fixtures.is_empty());
    // The address and the password that their catalogs have for the camera.
    let mut elsewhere = Site::new();
    elsewhere.host = "127.0.7.2".into();
    elsewhere.make_video(
        "camera.mp4",
        240,
        "-c:v libx264 -preset ultrafast -g 25 -an",
    );
    let _camera = elsewhere.camera(
        "camera.mp4",
        "--port 7401 --path /demo --login admin:fixture",
    );
    for fixture in fixtures {
        let site = Site::new();
        assert!(
            site.program("/usr/bin/tar", "--use-compress-program /usr/bin/xz -xf")
                .arg(fixture.unwrap().path())
                .status()
                .unwrap()
                .success()
        );
        let (began, clip, door) = (
            jiff::Timestamp::now(),
            site.pictures("clip.mp4"),
            site.pictures("door.mp4"),
        );
        let feed = site.pictures("feed.mp4");
        let server = site.node("serve", 7400, "--disk a --disk b --bank bank");
        let check = || {
            assert_eq!(site.exported("clip"), clip);
            assert!(site.run("verify door.mp4").contains("Camera:  door"));
            assert_eq!(
                site.exported(&format!("door --to {began}"))[..door.len()],
                door
            );
            assert_eq!(site.exported("feed")[..feed.len()], feed);
            assert_eq!(site.json("hold ls")["holds"][0]["reason"], "evidence");
            assert!(site.run("audit clip").contains("held"));
        };
        check();
        let desk = std::fs::read_to_string(site.path("desk.token")).unwrap();
        std::fs::write(
            site.path("played.ts"),
            site.command(&format!("play clip --speed 8 --token {desk}"))
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap();
        assert_eq!(site.pictures("played.ts"), clip);
        assert!(
            !site.json("ls clip")["layers"]
                .as_array()
                .unwrap()
                .is_empty()
        );
        wait_until("the camera", || {
            site.json("ls door")["durable_until"]
                .as_str()
                .is_some_and(|time| began < time.parse().unwrap())
        });
        site.run("catalog backup upgraded.json");
        assert!(
            !std::fs::read_to_string(site.path("upgraded.json"))
                .unwrap()
                .contains("signing_seed")
        );
        server.stop();

        site.run("catalog restore backup.json --data node-7400 --force");
        let _server = site.node("serve", 7400, "--disk a --disk b --bank bank");
        site.run("catalog rebuild");
        check();
    }
}
