//! Minimums and forecasts, with real cameras. The other tests of retention are in tests/cluster.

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
