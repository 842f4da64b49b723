//! Fast scan, slow motion, resolutions, and catching up with a camera.

use std::time::Duration;

use stagger_presentation_client::{
    Client, ErrorKind, Event, Frame, Position, Quality, ViewOptions, Viewing, WallTime,
};
use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

fn options(speed: f64, from: Option<u64>, to: Option<u64>) -> ViewOptions {
    let mut options = ViewOptions::default();
    (options.from, options.to) = [from, to]
        .map(|seconds| Some(Position::AfterStart(Duration::from_secs(seconds?))))
        .into();
    options.speed = speed;
    options
}

struct Seen {
    frame: Frame,
    time: WallTime,
    layer: String,
}

async fn picture(viewing: &mut Viewing) -> Option<Seen> {
    loop {
        if let Event::Frame(frame, stamp) = viewing.next().await.unwrap()?
            && frame.is_video()
        {
            return Some(Seen {
                frame,
                time: stamp.time,
                layer: viewing.layer().unwrap_or("main").into(),
            });
        }
    }
}

/// The second of the stream that each picture shows, and the layers that they came from. They must
/// be timed to play at the speed.
async fn scan(client: &Client, stream: &str, options: ViewOptions) -> (Vec<u64>, Vec<String>) {
    let (start, speed) = (
        client.timeline(stream).await.unwrap().spans[0].from,
        options.speed,
    );
    let (mut viewing, mut seen) = (client.view(stream, options).await.unwrap(), Vec::new());
    while let Some(next) = picture(&mut viewing).await {
        seen.push(next);
    }
    for each in &seen {
        let due = (each.time.0 - seen[0].time.0) as f64 / speed;
        assert!(each.frame.key && (each.frame.pts_nanos() as f64 - due).abs() < 1e6);
    }
    let mut layers: Vec<_> = seen.iter().map(|each| each.layer.clone()).collect();
    layers.dedup();
    (
        seen.iter()
            .map(|each| each.time.since(start).as_secs_f64().round() as u64)
            .collect(),
        layers,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_shows_the_same_moments_in_either_direction_from_a_layer_or_from_the_stream() {
    let site = Site::new();
    site.make_video("clip.mp4", 400, &format!("{H264} -c:a aac"));
    let (_server, client) = (site.serve(), site.client());
    for density in ["none", "some", "all"] {
        site.run(&format!("import {density} clip.mp4 --scan {density}"));
    }
    for (stream, speed, layer) in [
        ("none", 64_i32, "main"),
        ("some", 64, "scan64"),
        ("some", 32, "scan16"),
        ("all", 32, "scan32"),
    ] {
        for way in [1, -1] {
            let (mut seconds, layers) = scan(
                &client,
                stream,
                options(f64::from(speed * way), Some(100), Some(290)),
            )
            .await;
            if way < 0 {
                seconds.reverse();
            }
            let step = u64::from(speed.unsigned_abs()) / 8;
            let is_even = seconds
                .windows(2)
                .all(|pair| (pair[0] + step..=pair[0] + step * 2).contains(&pair[1]));
            let is_whole = (100..100 + step * 2).contains(&seconds[0])
                && (290 - step * 2..290).contains(seconds.last().unwrap());
            assert!(
                is_even && is_whole && layers == [layer],
                "{stream} {speed} {way}: {seconds:?} {layers:?}"
            );
        }
    }
    let original = site.pictures("clip.mp4");
    std::fs::write(
        site.path("back.ts"),
        site.command("play all --pace -8 --from +4s --to +16s")
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap();
    let back: Vec<_> = site
        .pictures("back.ts")
        .iter()
        .map(|seen| original.iter().position(|each| each == seen).unwrap())
        .collect();
    assert!(
        back.len() >= 5 && back.is_sorted_by(|a, b| a > b),
        "{back:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn with_its_layer_a_scan_is_booked_for_at_most_one_and_a_half_times_normal_play() {
    let site = Site::new();
    site.make_video("part.mp4", 30, &format!("{H264} -an"));
    site.ffmpeg("-stream_loop 79 -i part.mp4 -c copy clip.mp4");
    let (_server, client) = (site.node("serve", 7400, "--disk a:512MiB"), site.client());
    site.run("import layered clip.mp4 --scan all");
    site.run("import plain clip.mp4");
    let cost = async |stream: &str, speed: f64| {
        wait_until("the last viewer to go", || {
            site.json("status")["viewers"] == 0
        });
        let _viewing = client
            .view(stream, options(speed, None, None))
            .await
            .unwrap();
        site.json("status")["nodes"][0]["reserved"]["network_bits_per_second"]
            .as_f64()
            .unwrap()
    };
    let normal = cost("plain", 1.0).await;
    for speed in [4.0, 8.0, 16.0, 32.0, 64.0, -4.0, -64.0] {
        let ratio = cost("layered", speed).await / normal;
        assert!((0.1..=1.5).contains(&ratio), "{speed}: {ratio}");
    }
    assert!(cost("plain", 16.0).await / normal > 10.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_motion_has_every_picture_and_no_sound() {
    let site = Site::new();
    site.make_video("clip.mp4", 1, &format!("{H264} -c:a aac"));
    let _server = site.serve();
    site.run("import clip clip.mp4");
    let (mut viewing, mut times) = (
        site.client()
            .view("clip", options(0.25, None, None))
            .await
            .unwrap(),
        Vec::new(),
    );
    while let Some(Event::Frame(frame, _)) = viewing.next().await.unwrap() {
        times.push(frame.pts_nanos() / 1_000_000);
    }
    times.sort_unstable();
    assert_eq!(times, Vec::from_iter((0..25).map(|frame| frame * 160)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_viewer_who_allows_it_gets_a_lower_resolution_in_place_of_a_refusal_and_moves_back_up() {
    let site = Site::new();
    site.make_video(
        "large.mp4",
        150,
        &format!(
            "{H264} -an -s 320x192 -b:v 1M -minrate 1M -maxrate 1M -bufsize 500k -nal-hrd cbr"
        ),
    );
    site.make_video("small.mp4", 150, &format!("{H264} -an -b:v 100k"));
    let (_server, client) = (
        site.node("serve", 7400, "--disk a:128MiB --network 1900kbps"),
        site.client(),
    );
    site.run("import clip large.mp4 --rendition small=small.mp4");
    assert_eq!(
        site.exported("clip --layer small"),
        site.pictures("small.mp4")
    );
    let listed = site
        .curl(&site.video("clip/index.m3u8?quality=auto"), &[])
        .text();
    assert!(
        listed.contains("index.m3u8?quality=main\n")
            && listed.contains("index.m3u8?quality=small\n")
    );

    let mut other = client.view("clip", ViewOptions::default()).await.unwrap();
    let other = tokio::spawn(async move { while picture(&mut other).await.is_some() {} });
    assert_eq!(
        client
            .view("clip", ViewOptions::default())
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Refused
    );
    let mut auto = ViewOptions::default();
    auto.quality = Quality::Auto;
    let mut viewing = client.view("clip", auto).await.unwrap();
    let mut seen = vec![picture(&mut viewing).await.unwrap()];
    assert_eq!((&*seen[0].layer, seen[0].frame.track.width), ("small", 160));
    other.abort();
    while seen.iter().filter(|each| each.layer == "main").count() < 25 {
        seen.push(picture(&mut viewing).await.unwrap());
    }
    // No moment is lost or shown twice at the change.
    assert!(seen.is_sorted_by(|a, b| a.frame.dts_nanos() < b.frame.dts_nanos()));
    seen.sort_by_key(|each| each.time);
    assert!(
        seen.windows(2)
            .all(|pair| pair[1].time.since(pair[0].time).as_millis() == 40)
    );

    site.fails(
        "import bad large.mp4 --rendition small=none.mp4",
        1,
        "is erased again",
    );
    site.fails(
        "import bad large.mp4 --rendition scan8=small.mp4",
        2,
        "for fast scan",
    );
    assert_eq!(site.json("ls")["streams"].as_array().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cameras_layers_are_aligned_with_it_follow_its_changes_and_a_rewind_catches_up() {
    let site = Site::new();
    site.make_video(
        "main.mp4",
        240,
        &format!("{H264} -bf 0 -g 60 -an -s 320x192"),
    );
    site.make_video("sub.mp4", 240, &format!("{H264} -bf 0 -an"));
    let (_server, client) = (site.serve(), site.client());
    let ((_main, main), (_sub, sub)) = (site.camera("main.mp4", ""), site.camera("sub.mp4", ""));
    site.run(&format!(
        "camera add door rtsp://{main} --sub rtsp://{sub} --rate 1Mbps"
    ));
    site.run("set door --scan some --rename gate --keep 1d");
    let labels = || {
        site.json("ls gate")["layers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|layer| layer["label"].to_string())
            .collect::<Vec<_>>()
            .join(" ")
    };
    wait_until("layers", || labels() == r#""sub" "scan16" "scan64""#);
    wait_until("footage", || site.spans("gate").iter().sum::<f64>() > 12.0);
    let mut phases = Vec::new();
    for name in ["gate", "gate/sub"] {
        let blocks = client
            .blocks(client.block_index(name, None, None).await.unwrap().stream)
            .await
            .unwrap();
        phases.push((
            blocks.takes().last().unwrap().take.start.0 % 1_000_000_000,
            blocks.rules().retention.keep_seconds,
        ));
    }
    assert_eq!(phases, [(phases[0].0, Some(86_400)); 2]);

    // Pausing live asks for a moment that is not stored yet, at any place between two key frames.
    for _ in 0..4 {
        let (mut paused, now) = (ViewOptions::default(), stagger_rpc::now());
        paused.from = Some(Position::At(now));
        let first = picture(&mut client.view("gate", paused).await.unwrap())
            .await
            .unwrap();
        assert!(first.time <= now + Duration::from_millis(1));
    }

    for speed in [2.0, 16.0] {
        let mut rewound = ViewOptions::default();
        (rewound.from, rewound.speed) = (
            Some(Position::At(stagger_rpc::now() - Duration::from_secs(9))),
            speed,
        );
        let (mut viewing, mut seen) = (client.view("gate", rewound).await.unwrap(), Vec::new());
        while !viewing.is_live() {
            seen.push(picture(&mut viewing).await.unwrap());
        }
        let (last, next) = (seen.last().unwrap(), picture(&mut viewing).await.unwrap());
        assert!(
            seen.len() > 2 && seen.is_sorted_by(|a, b| a.frame.dts_nanos() < b.frame.dts_nanos())
        );
        assert!(((next.frame.pts_nanos() - last.frame.pts_nanos()) / 1_000_000).abs_diff(40) < 10);
    }

    site.run("camera rm gate");
    assert_eq!(
        scan(&client, "gate", options(-16.0, None, None)).await.1,
        ["scan16"]
    );
    site.run("rm gate --layer sub --yes");
    assert_eq!(labels(), r#""scan16" "scan64""#);
    site.run("rm gate --yes");
    let left = site.json("status")["streams"].clone();
    assert_eq!(
        (
            left,
            client.timeline("gate/scan16").await.unwrap_err().kind()
        ),
        (serde_json::json!([]), ErrorKind::NotFound)
    );
}

#[test]
fn layers_are_found_again_with_their_stream_when_the_catalog_is_lost() {
    let site = Site::new();
    site.make_video("large.mp4", 20, &format!("{H264} -an -s 320x192"));
    site.make_video("small.mp4", 20, &format!("{H264} -an"));
    let server = site.serve();
    site.run("import clip large.mp4 --rendition small=small.mp4 --scan some");
    site.wait_for_rest();
    server.stop();
    std::fs::remove_dir_all(site.path("node-7400")).unwrap();
    let _server = site.serve();
    site.run("catalog rebuild");
    let streams = site.json("status")["streams"].clone();
    let labels = Vec::from_iter(
        streams[0]["layers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|layer| layer["label"].as_str().unwrap()),
    );
    assert_eq!(
        (streams.as_array().unwrap().len(), labels),
        (1, vec!["small", "scan16", "scan64"])
    );
    assert_eq!(
        site.pictures(&site.video("clip/video.mp4?quality=lowest")),
        site.pictures("small.mp4")
    );
}
