//! Admission of a real camera. Its other tests are in tests/cluster.

use stagger_presentation_client::Source;
use stagger_test_support::media::H264;
use stagger_test_support::{Site, feed, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn a_recording_is_refused_for_disk_time_or_memory_and_is_reserved_as_it_is_measured() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB --memory 20MB");
    site.make_video("clip.mp4", 3, H264);
    let (_camera, address) = site.camera("clip.mp4", "");
    let refusal = site.fails(
        &format!("camera add a rtsp://{address} --rate 900Gbps"),
        3,
        "not enough disk time",
    );
    assert!(
        refusal.contains("% of disk /") && refusal.contains("% free"),
        "{refusal}"
    );
    site.fails(
        &format!("camera add a rtsp://{address} --rate 16Mbps"),
        3,
        "not enough memory",
    );
    assert_eq!(site.json("status")["room"]["cameras"], 3);

    let mut recorder = site
        .client()
        .record(Source::Feed("door".into()), <_>::default())
        .await
        .unwrap();
    assert_eq!(site.json("status")["room"]["cameras"], 2);
    assert!(
        site.json("status")["disks"][0]["reserved_time"]
            .as_f64()
            .unwrap()
            > 0.0
    );
    for number in 0..170 {
        recorder.send(feed::frame(number, 100_000)).await.unwrap();
    }
    wait_until("the measured rate", || {
        site.json("status")["room"]["cameras"] == 1
    });
    assert!(site.run("status").contains("far above its rate of 4 Mbps"));
}
