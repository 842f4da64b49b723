//! Each mistake gets one message, with its cause and the next step, and harms nothing.

use std::fs;

use stagger_test_support::Site;
use stagger_test_support::media::H264;

#[track_caller]
fn refused(site: &Site, arguments: &str, code: i32, cause: &str) {
    let message = site.fails(arguments, code, cause);
    let first = message.lines().next().unwrap();
    assert!(
        first.starts_with("error: ") && first.contains("; "),
        "no next step: {message}"
    );
    assert_eq!(message.matches("error: ").count(), 1, "{message}");
    assert!(!message.contains("s3cret"), "{message}");
}

#[test]
fn wrong_cameras_files_names_and_ranges_leave_the_footage_alone() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 3, H264);
    site.run("import clip clip.mp4");
    let (_camera, address) = site.camera("clip.mp4", "--login admin:right");
    fs::write(site.path("notes.mp4"), "these are not pictures").unwrap();
    fs::write(site.path("empty.mp4"), "").unwrap();

    let host = &site.host;
    for (arguments, code, cause) in [
        (
            &*format!("camera add a http://admin:s3cret@{address}"),
            2,
            "web address",
        ),
        (
            &format!("camera add a rtsp://admin:s3cret@{address}"),
            1,
            "wrong user name or password",
        ),
        (
            &format!("camera add a rtsp://admin:right@{address}x"),
            1,
            "no such path",
        ),
        (
            &format!("camera add a rtsp://admin:s3cret@{host}:1/x"),
            1,
            "refused",
        ),
        (
            &format!("camera add clip rtsp://admin:right@{address}"),
            1,
            "already",
        ),
        ("import a notes.mp4", 1, "not MP4"),
        ("import a empty.mp4", 1, "empty"),
        ("import a absent.mp4", 1, "cannot read"),
        ("import clip clip.mp4", 1, "already a stream"),
        ("import a clip.mp4 --redundancy 1+2", 3, "too few disks"),
        ("record a", 1, "standard input"),
        ("import a/b clip.mp4", 2, "cannot contain '/'"),
        ("import .. clip.mp4", 2, "'..'"),
        (
            "export clip --from +1h -o out.mp4",
            1,
            "no footage in that range",
        ),
        (
            "export clip --from +2s --to +1s -o out.mp4",
            2,
            "ends before it begins",
        ),
        ("export clip --from soon -o out.mp4", 2, "not a time"),
        ("export clip -o clip.mp4", 1, "exists"),
        ("export absent -o out.mp4", 1, "no stream named"),
        ("status --token wrong", 1, "not this cluster's"),
        (&format!("status --url {host}:1"), 1, "cannot reach"),
    ] {
        refused(&site, arguments, code, cause);
    }
    assert!(!site.path("out.mp4").exists());
    assert_eq!(site.json("ls")["streams"].as_array().unwrap().len(), 1);
    assert_eq!(site.exported("clip"), site.pictures("clip.mp4"));
}

#[test]
fn a_disk_that_is_in_use_or_someone_elses_is_left_untouched() {
    let site = Site::new();
    let server = site.serve();
    site.make_video("clip.mp4", 3, H264);
    site.run("import clip clip.mp4");
    let theirs = b"someone else's".repeat(5 << 20);
    fs::write(site.path("theirs"), &theirs).unwrap();

    let other = format!("serve --data other --listen {}:7410", site.host);
    refused(&site, &format!("{other} --disk a"), 1, "in use");
    refused(&site, "disk format a --force", 1, "in use");
    refused(&site, &format!("{other} --disk theirs"), 1, "not Stagger's");
    refused(&site, "disk format theirs", 1, "not Stagger's");
    refused(
        &site,
        &format!("serve --data node-7400 --listen {}:7410", site.host),
        1,
        "another Stagger",
    );
    assert!(fs::read(site.path("theirs")).unwrap() == theirs);

    server.stop();
    let before = fs::read(site.path("a/stagger.disk")).unwrap();
    let mut stranger = site.spawn(&format!("{other} --disk a"));
    stranger.wait_for_line(|line| line.contains("Stagger is").then_some(()));
    let status = site.json(&format!("status --url {}:7410", site.host));
    assert_eq!(status["disks"][0]["state"], "foreign");
    stranger.stop();
    assert!(fs::read(site.path("a/stagger.disk")).unwrap() == before);

    // An empty mount point is a missing disk, and the mirror still has everything.
    fs::remove_file(site.path("b/stagger.disk")).unwrap();
    let _server = site.serve();
    assert_eq!(site.json("status")["disks"][1]["state"], "missing");
    let id = site.json("status")["disks"][1]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    refused(&site, &format!("disk forget {id}"), 2, "add --yes");
    site.run(&format!("disk forget {id} --yes"));
    assert!(
        site.run("import single clip.mp4")
            .contains("redundancy none")
    );
    assert_eq!(site.exported("clip"), site.pictures("clip.mp4"));
}
