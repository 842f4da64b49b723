//! The profiler, the simulator and the load tool, as commands.

use std::fs;

use stagger_presentation_client::{GapReason, RecordOptions, Source};
use stagger_test_support::{Site, feed};

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_profiled_unharmed_and_its_profile_is_used_and_simulated() {
    let site = Site::new();
    let server = site.node("serve", 7400, "--disk a:64MiB");
    for clip in ["old", "new"] {
        let mut options = RecordOptions::default();
        options.may_delete = true;
        feed::store_with(
            &site.client(),
            Source::Clip(clip.into()),
            options,
            0..1000,
            40_000,
        )
        .await;
    }
    let before = feed::read(&site.client(), "old").await;
    assert!(before[0] == Err(GapReason::Missing) && before[1..].iter().all(Result::is_ok));
    site.fails("disk profile a", 1, "in use");
    drop(server);

    let saved = site.run("disk profile a --json -o a.svg");
    assert!(
        fs::read_to_string(site.path("a.svg"))
            .unwrap()
            .contains("Rate by zone")
    );
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    assert_eq!(feed::read(&site.client(), "old").await, before);
    assert_eq!(
        feed::read(&site.client(), "new").await,
        feed::unbroken(0..1000)
    );
    let (used, measured) = (
        site.json("status")["disks"][0]["profile"].take(),
        saved.parse::<serde_json::Value>().unwrap(),
    );
    assert!(
        used["detail"].is_object()
            && used["zones"][0]["bytes_per_second"] == measured["zones"][0]["bytes_per_second"]
    );

    fs::write(site.path("a.json"), saved).unwrap();
    fs::write(
        site.path("a.toml"),
        "[[disks]]\nprofile = 'a.json'\n[[viewers]]\nrate = '100kbps'",
    )
    .unwrap();
    assert_eq!(site.json("simulate a.toml")["viewers"]["admitted"], 1);

    assert_eq!(measured["version"], 1);
    fs::write(site.path("a.json"), r#"{"version": 2}"#).unwrap();
    site.fails("simulate a.toml", 2, "newer Stagger");
}

#[test]
fn the_example_scenarios_run_and_a_wrong_one_is_explained() {
    let site = Site::new();
    for example in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/scenarios")).unwrap()
    {
        fs::copy(example.unwrap().path(), site.path("example.toml")).unwrap();
        let report = site.json("simulate example.toml");
        assert!(
            report["viewers"]["admitted"].as_u64() > Some(100) && report["cameras"]["stalled"] == 0,
            "{report}"
        );
    }
    for (text, cause) in [
        ("", "the count of [[disks]] is 0"),
        (
            "[[disks]]\ncuont = 2",
            "line 2: \"cuont\" is not a key; the nearest is \"count\"",
        ),
        (
            "[[disks]]\n[[viewers]]\nrate = 'fast'",
            "line 3: \"fast\" is not a rate",
        ),
        ("[[disks]]\n[[viewers]]\nspeed = nan", "speed is NaN"),
        ("[[disks]]\nprofile = 'absent.json'", "absent.json"),
    ] {
        fs::write(site.path("wrong.toml"), text).unwrap();
        site.fails("simulate wrong.toml", 2, cause);
    }
}

#[test]
fn the_load_tool_counts_who_got_in_and_leaves_nothing_behind() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB --network 3500kbps");
    site.fails("bench --viewers 100", 2, "deletes the oldest footage");
    let report = site.json("bench --cameras 4 --viewers 5 --exports 1 --rate 1Mbps --length 12s");
    let counts = |who: &str| {
        ["admitted", "refused", "ended"].map(|count| report[who][count].as_u64().unwrap())
    };
    assert_eq!(
        (counts("cameras"), counts("viewers")),
        ([3, 1, 0], [3, 2, 0]),
        "{report}"
    );
    assert_eq!(report["causes"]["not enough network bandwidth"], 3);
    assert!(
        report["export_bytes_per_second"].as_u64() > Some(0)
            && report["start_up_seconds"]["p50"].as_f64() > Some(0.0)
    );
    assert_eq!(site.json("ls")["streams"], serde_json::json!([]));
}
