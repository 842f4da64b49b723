//! Finding cameras, against a mock on loopback.

use serde_json::json;
use stagger_test_support::media::H264;
use stagger_test_support::{Process, Site, wait_until};

/// Returns the mock and its address. Its streams are on port 8554.
pub fn mock(site: &Site, flags: &str) -> (Process, String) {
    let mut command = site.program("/usr/bin/python3", "");
    command.arg(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/peers/onvif_camera.py"
    ));
    command
        .args([&site.host, "8554", "s3@cr#t"])
        .args(flags.split_whitespace());
    let mut mock = Process::start(command, None);
    let port: u16 = mock.wait_for_line(|line| line.parse().ok());
    (mock, format!("{}:{port}", site.host))
}

#[test]
fn a_camera_is_discovered_and_recorded_by_its_address_alone() {
    let site = Site::new();
    let (_mock, address) = mock(&site, "");
    let found = site.json("camera discover --interface lo")["cameras"]
        .as_array()
        .unwrap()
        .clone();
    let ours = json!({"address": address, "name": "Front Door", "model": "M-1"});
    assert_eq!(
        found.iter().filter(|&camera| *camera == ours).count(),
        1,
        "{found:?}"
    );
    site.fails("camera discover --interface absent", 1, "these do: lo");

    site.make_video("clip.mp4", 60, H264);
    let _server = site.serve();
    let _camera = site.camera("clip.mp4", "--port 8554 --login admin:s3@cr#t");
    let url = format!("onvif://admin:s3@cr#t@{address}");
    assert!(
        site.run(&format!("camera add door {url} --rate 1Mbps"))
            .contains("160x96")
    );
    site.fails(
        &format!("camera add gate {url}?profile=third"),
        1,
        "no such stream",
    );
    wait_until("footage", || {
        site.spans("door")
            .first()
            .is_some_and(|&length| length > 1.0)
    });
    assert!(
        site.pictures("clip.mp4")
            .starts_with(&site.exported("door")[..10])
    );
}

#[test]
fn new_and_old_cameras_list_their_streams() {
    for flags in ["", "--old"] {
        let site = Site::new();
        let (_mock, address) = mock(&site, flags);
        let streams = &site.json(&format!("camera streams admin:s3@cr#t@{address}"))["streams"];
        let url = format!("rtsp://admin:***@{}:8554/small?a=1&b=2", site.host);
        let small = json!({"profile": "sub", "name": "sub & only", "codec": "H264", "width": 80, "height": 48, "frames_per_second": 25.0, "url": url});
        assert_eq!((&streams[0], &streams[1]["width"]), (&small, &json!(160)));
        site.fails(
            &format!("camera streams admin:other@{address}"),
            1,
            "wrong user name or password",
        );
        site.fails(&format!("camera streams {address}"), 1, "needs a login");
    }
}
