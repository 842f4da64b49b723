//! What is deleted, and what never is.

use rustix::process::Signal;
use stagger_presentation_client::{BytesPerSecond, RecordOptions, Source};

use crate::support::feed::{self, Camera, at_rate, numbers, store_dated, unbroken};
use crate::support::media::H264;
use crate::support::{Site, wait_until};

fn has_all(numbers: &[u64], wanted: std::ops::Range<u64>) -> bool {
    wanted
        .into_iter()
        .all(|number| numbers.binary_search(&number).is_ok())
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

#[tokio::test(flavor = "multi_thread")]
async fn shortening_asks_first_spares_a_hold_and_takes_that_once_it_expires() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    store_dated(&client, "old", 3600, "mirror", 0..3000, 10_000).await;
    site.run("hold add old --from +100s --to +120s");
    let holds = site.json("hold ls")["holds"].clone();
    site.fails("set old --keep 10m", 2, "deletes 4m40s of older footage");
    site.run("set old --keep 10m --yes");
    wait_until("the rest to go", || {
        site.spans("old").iter().sum::<f64>() < 100.0
    });
    assert!(has_all(&numbers(&client, "old").await, 1000..1200));

    let id = holds[0]["id"].as_str().unwrap();
    site.fails(
        &format!("hold rm {id}"),
        2,
        "20s of \"old\" is past its time",
    );
    site.fails(
        "hold add old --from -2d --to -1d",
        1,
        "no footage in that range",
    );
    site.run("hold add old --expires 8s");
    site.run(&format!("hold rm {id}"));
    wait_until("the hold to end", || site.spans("old").is_empty());
    assert_eq!(site.json("hold ls")["holds"], serde_json::json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_size_takes_the_oldest_from_every_disk() {
    let site = Site::new();
    let _server = site.serve();
    let client = site.client();
    store_dated(&client, "old", 3600, "none", 0..6000, 10_000).await;
    let stored = || site.json("ls old")["stored_bytes"].as_u64().unwrap();
    wait_until("its size to be known", || stored() > 60_000_000);
    site.fails("set old --keep-size 20MB", 2, "deletes the oldest");
    site.run("set old --keep-size 20MB --yes");
    wait_until("it to shrink", || stored() <= 20_000_000);
    assert!(has_all(&numbers(&client, "old").await, 4700..6000));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_full_disk_deletes_its_mirror_deletes_too() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    let client = site.client();
    store_dated(&client, "filler", 3600, "none", 0..3000, 10_000).await;
    site.run("hold add filler");
    site.run(&format!(
        "disk add {}:64MiB --yes",
        site.path("b").display()
    ));
    let mut options = feed::kept_as("mirror");
    options.start = Some(stagger_rpc::now() - std::time::Duration::from_secs(3600));
    options.may_delete = true;
    feed::store_with(
        &client,
        Source::Clip("door".into()),
        options,
        0..4500,
        10_000,
    )
    .await;
    wait_until("the mirror to follow", || {
        site.spans("door").iter().sum::<f64>() < 350.0
    });
    assert!(has_all(&numbers(&client, "door").await, 3000..4500));
    assert_eq!(feed::read(&client, "filler").await, unbroken(0..3000));
}

#[tokio::test(flavor = "multi_thread")]
async fn holds_are_warned_of_early_and_when_they_fill_a_disk_all_stays_readable() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    let client = site.client();
    store_dated(&client, "old", 3600, "none", 0..3300, 10_000).await;
    site.run("hold add old");
    site.wait_for_problem("holds have");

    let options = at_rate(BytesPerSecond(10_000));
    let mut recorder = client
        .record(Source::Feed("door".into()), options)
        .await
        .unwrap();
    site.fails(
        "hold add door --from -1m --to 2200-01-01",
        3,
        "not enough disk space: holding",
    );
    // The hold fits at the feed's rate, but the feed sends fifty times that.
    site.run("hold add door --from -1m --to +5m");
    let progress = recorder.progress();
    let sending = tokio::spawn(async move {
        for number in 0..800 {
            recorder.send(feed::frame(number, 50_000)).await.unwrap();
        }
        recorder
    });
    site.wait_for_problem("is being held back");
    let camera = Camera::start(&client, "gate", "none").await;
    camera.records(2);
    camera.finish().await;
    let acknowledged = progress.borrow().sequence;
    // Blocks are sent together, so some after the first that was refused are stored too.
    let stored = numbers(&client, "door").await;
    assert!(
        stored.len() > 100 && has_all(&stored, 0..acknowledged),
        "{acknowledged} {}",
        site.run("status")
    );
    assert_eq!(feed::read(&client, "old").await, unbroken(0..3300));

    site.run(&format!(
        "hold rm {}",
        site.json("hold ls old")["holds"][0]["id"].as_str().unwrap()
    ));
    site.run("rm old --yes");
    // A recording that is running waits for room, while one that is ending soon gives up.
    let recorder = sending.await.unwrap();
    wait_until("the rest to be stored", || {
        progress.borrow().sequence == 800
    });
    recorder.finish().await.unwrap();
    assert_eq!(numbers(&client, "door").await, Vec::from_iter(0..800));
}

#[test]
fn a_minimum_that_cannot_fit_is_refused_with_the_numbers_and_status_forecasts_the_rest() {
    let site = Site::new();
    site.film("clip.mp4", 240, &format!("{H264} -an"));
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
async fn thirty_days_are_listed_from_the_index_alone() {
    let site = Site::new();
    let _server = site.serve();
    let mut options = RecordOptions::default();
    options.start = Some(stagger_rpc::now() - std::time::Duration::from_secs(31 * 86_400));
    let mut recorder = site
        .client()
        .record(Source::Clip("month".into()), options)
        .await
        .unwrap();
    for day in 0..30 {
        for number in 0..100 {
            recorder
                .send(feed::frame(day * 864_000 + number, 100))
                .await
                .unwrap();
        }
    }
    recorder.finish().await.unwrap();
    assert_eq!(
        (site.spans("month"), site.gaps("month").len()),
        (vec![10.0; 30], 29)
    );
}
