//! The console, in Chromium. tests/peers/console.py drives it.

use stagger_test_support::Site;

/// Runs one of the script's tours, from the link that a new site prints.
fn tour(name: &str, flags: &str) {
    let site = Site::new();
    let mut server = site.node("serve", 7400, &format!("--disk a:256MiB {flags}"));
    let link = server.wait_for_line(|line| {
        line.contains("#invitation=")
            .then(|| line.trim().to_owned())
    });
    let mut script = site.program(
        concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python"),
        "-B",
    );
    script.args([
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/console.py"),
        name,
        &link,
        env!("CARGO_BIN_EXE_stagger"),
    ]);
    script.env("PATH", "/usr/bin:/bin");
    let ended = script.output().unwrap();
    assert!(
        ended.status.success(),
        "{}",
        String::from_utf8_lossy(&ended.stderr)
    );
}

#[test]
fn a_new_user_adds_a_camera_watches_it_rewinds_and_exports_holds_and_shares_a_range() {
    tour("camera", "");
}

#[test]
fn an_operator_draws_a_line_sees_boxes_and_events_and_plays_what_a_search_finds() {
    tour("search", "");
}

#[test]
fn a_guard_seeks_scans_and_steps_through_two_streams_in_step_on_a_phone_too() {
    tour("footage", "--demo");
}
