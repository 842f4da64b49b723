//! Some dozens of seeds. docs/internals/architecture.md says how to run more.

use std::process::Command;

fn run(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_stagger-faults"))
        .args(arguments)
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{printed}");
    printed
}

#[test]
fn the_promises_hold_through_crashes_partitions_bad_disks_and_clock_steps() {
    assert!(run(&["0", "--count", "24"]).contains("0 of 24"));
}

#[test]
fn repair_ends_despite_corruption_in_a_last_copy_a_take_dated_ahead_and_a_disk_that_was_full() {
    for seed in ["464", "632", "689", "976"] {
        assert!(run(&[seed]).contains("all promises held"));
    }
}

#[test]
fn a_full_disk_deletes_no_more_than_it_needs_and_repairs_what_it_is_about_to_delete() {
    for seed in ["33", "142"] {
        assert!(run(&[seed]).contains("all promises held"));
    }
}

#[test]
fn a_returning_disk_does_not_fetch_and_delete_the_same_old_footage_over_and_over() {
    assert!(run(&["1322"]).contains("all promises held"));
}

#[test]
fn a_camera_whose_disks_flap_is_not_taken_for_one_above_its_rate() {
    assert!(run(&["378"]).contains("all promises held"));
}

#[test]
fn a_take_under_a_wrong_clock_does_not_expire_before_the_scheduler_has_heard_of_it() {
    assert!(run(&["1929"]).contains("all promises held"));
}

#[test]
fn a_viewer_is_told_of_a_short_hole_between_takes_and_gets_no_frame_twice() {
    for seed in ["1737", "1338"] {
        assert!(run(&[seed]).contains("all promises held"));
    }
}

#[test]
fn a_deposed_recorder_that_returns_is_fenced() {
    assert!(run(&["52"]).contains("all promises held"));
}

#[test]
fn a_seed_replays_to_the_millisecond() {
    // Only the name of its temporary directory differs.
    let log = || {
        Vec::from_iter(
            run(&["24", "--log", "debug"])
                .split('/')
                .filter(|part| !part.starts_with(".tmp")),
        )
        .concat()
    };
    let first = log();
    let again = log();
    assert!(
        first.lines().count() > 30 && first == again,
        "{first}\n{again}"
    );
}

#[test]
fn a_takeover_keeps_what_the_lost_gateway_had_dated_ahead() {
    assert!(run(&["369"]).contains("all promises held"));
}
