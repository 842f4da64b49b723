//! Retention that needs a real camera, signal or fast disk. Its other tests are in tests/cluster.

use rustix::process::Signal;
use stagger_presentation_client::{BytesPerSecond, Source};
use stagger_test_support::feed::{self, at_rate, has_all, numbers, store_dated};
use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

#[test]
fn a_minimum_that_cannot_fit_is_refused_with_the_numbers_and_status_forecasts_the_rest() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let _server = site.serve();
    let (_camera, address) = site.camera("clip.mp4", "");
    let add = |name: &str, flags: &str| {
        format!("camera add {name} rtsp://{address} --rate 1Mbps {flags}")
    };
    site.fails(
        &add("door", "--keep-min 1d"),
        3,
        "1d at 1 Mbps, with its redundancy, takes 20.1 GiB",
    );
    site.fails(
        &add("door", "--keep-min 10m --keep 5m"),
        2,
        "shorter than --keep-min",
    );
    site.run(&add("door", "--keep-min 10m"));
    site.fails(
        &add("gate", "--keep-min 10m"),
        3,
        "other minimums take 143 MiB",
    );
    site.fails("set door --rate 4Mbps", 3, "not enough disk space");
    site.run(&add("gate", "--keep 1m"));
    let streams = site.json("status")["streams"].clone();
    let minutes = |at: usize| streams[at]["forecast_days"].as_f64().unwrap() * 1440.0;
    assert!(
        minutes(0) >= 10.0 && (minutes(1) - 1.0).abs() < 0.01,
        "{streams}"
    );

    wait_until("footage", || {
        site.spans("gate")
            .first()
            .is_some_and(|&length| length > 2.0)
    });
    site.run("hold add gate");
    site.run("camera rm gate");
    assert_eq!(
        site.json("hold ls gate")["holds"].as_array().unwrap().len(),
        1
    );
    assert!(site.exported("gate").len() > 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_outlasts_a_disk_that_fills_with_the_scheduler_down_and_ctrl_c_still_works() {
    let site = Site::new();
    let (scheduler, manager) = (site.node("scheduler", 7400, ""), site.manager(7401));
    let client = site.client();
    store_dated(&client, "old", 3600, "none", 0..1500, 10_000).await;
    site.run("hold add old --from +60s --to +70s --reason case-7");
    // At this rate, all that the feed sends is within what it may displace at once.
    let options = at_rate(BytesPerSecond(8_000_000));
    let mut recorder = client
        .record(Source::Feed("door".into()), options)
        .await
        .unwrap();
    recorder.send(feed::frame(0, 50_000)).await.unwrap();
    wait_until("a first block", || {
        recorder.progress().borrow().sequence > 0
    });
    drop(scheduler);
    for number in 1..3000 {
        recorder.send(feed::frame(number, 50_000)).await.unwrap();
    }
    recorder.finish().await.unwrap();
    let mut manager = manager;
    manager.signal(Signal::INT);
    assert!(manager.wait().success());

    let _nodes = (site.node("scheduler", 7400, ""), site.manager(7401));
    let (old, new) = (
        numbers(&client, "old").await,
        numbers(&client, "door").await,
    );
    assert!(
        has_all(&old, 600..700) && old.len() < 600,
        "{:?}",
        site.run("ls old")
    );
    assert!(has_all(&new, 2500..3000) && new[0] > 1000);
    site.fails("rm old --yes", 1, "has holds");
}
