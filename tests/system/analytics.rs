//! Tracks, events and searches, from generated scenes and from outside detectors.

use std::time::Duration;

use serde_json::{Value, json};
use stagger_model::WallTime;
use stagger_presentation_client::{Client, RecordOptions, Source};
use stagger_proto::v1;
use stagger_test_support::{Process, Site, TOKEN, feed, wait_for, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SECRET: &str = "whsec_c2VjcmV0LW9mLXRoZS10ZXN0cy0xMjM0";
const GATE: &str = "line = [{name = 'gate', points = [[0.5, 0], [0.5, 1]]}]";

pub async fn report(site: &Site, observations: Vec<v1::Observation>) -> v1::Analysed {
    site.scheduler()
        .analytics()
        .await
        .unwrap()
        .report(tokio_stream::iter(observations))
        .await
        .unwrap()
        .into_inner()
}

/// A white box passes over a noisy, dark ground. Its middle crosses the picture's at 12 s.
fn make_video(site: &Site, file: &str, seconds: u32) {
    let graph = "color=0x304030:s=320x180:r=10,noise=alls=8:allf=t[yard];color=white:s=20x40:r=10[it];[yard][it]overlay=150+(t-12)*40:90";
    site.ffmpeg(&format!(
        "-filter_complex {graph} -t {seconds} -pix_fmt yuv420p -c:v libx264 -preset ultrafast -g \
         10 {file}"
    ));
}

fn set_scene(site: &Site, stream: &str, scene: &str) {
    std::fs::write(site.path("scene.toml"), scene).unwrap();
    site.run(&format!("scene set {stream} scene.toml --yes"));
}

fn hits(site: &Site, search: &str) -> Vec<Value> {
    site.json(&format!("search {search}"))["hits"]
        .as_array()
        .unwrap()
        .clone()
}

fn person(stream: &str, time: WallTime, [x, y]: [f32; 2]) -> v1::Observation {
    let boxes = vec![v1::Box {
        left: x - 0.04,
        top: y - 0.2,
        width: 0.08,
        height: 0.2,
        label: "person".into(),
    }];
    v1::Observation {
        stream: stream.into(),
        time: time.0,
        boxes,
        events: Vec::new(),
    }
}

/// The picture shows a square of ten metres from above, from `west` on.
fn ground(west: u32) -> String {
    let corner = |[x, y]: [u32; 2]| {
        format!(
            "{{picture = [{x}, {y}], metres = [{}, {}]}}",
            west + 10 * x,
            10 - 10 * y
        )
    };
    format!(
        "motion = false\narea = 'yard'\nground = [{}]\n",
        [[0, 0], [1, 0], [1, 1], [0, 1]].map(corner).join(", ")
    )
}

/// Stores so many seconds of footage from long ago, and returns their start.
async fn past(client: &Client, stream: &str, seconds: u64, bytes: usize) -> WallTime {
    let (start, mut options) = (
        WallTime(1_700_000_000_000_000_000),
        RecordOptions::default(),
    );
    options.start = Some(start);
    feed::store_with(
        client,
        Source::Clip(stream.into()),
        options,
        0..seconds * feed::FRAMES_PER_SECOND,
        bytes,
    )
    .await;
    start
}

#[test]
fn one_object_that_crosses_a_line_gives_one_event_one_webhook_and_a_clip_that_shows_it() {
    let site = Site::new();
    make_video(&site, "yard.mp4", 120);
    let mut receiver = site.program(
        format!("{ROOT}/target/venv/bin/python"),
        &format!("{ROOT}/examples/python/webhook.py {}:7490", site.host),
    );
    receiver.env("STAGGER_WEBHOOK_SECRET", SECRET);
    let mut receiver = Process::start(receiver, None);
    let _server = site.node("serve", 7400, "--disk a:128MiB --no-analytics");
    site.fails("search", 1, "no node has analytics");
    let analytics = site.node(
        "analytics",
        7401,
        &format!(
            "--webhook http://{}:7490/ --webhook-secret {SECRET}",
            site.host
        ),
    );
    let (_camera, address) = site.camera("yard.mp4", "");
    site.run(&format!("camera add yard rtsp://{address} --rate 1Mbps"));
    set_scene(
        &site,
        "yard",
        &format!(
            "live = true\n{GATE}\nrule = [{{event = 'crossing', place = 'gate', webhook = true, \
             hold = '1d'}}]\nkeep = {{before = '2s', after = '2s'}}"
        ),
    );

    receiver.wait_for_line(|line| {
        (line == "event crossing: yard, crossing, gate, right").then_some(())
    });
    wait_until("it to have left", || {
        site.spans("yard")
            .first()
            .is_some_and(|&length| length > 21.0)
    });
    let [event] = &hits(&site, "--event any")[..] else {
        panic!("{}", site.run("search --event any"))
    };
    assert_eq!(receiver.log().matches("event crossing").count(), 1);
    assert_eq!(
        hits(&site, "yard --direction right")[0]["track"]["id"],
        event["track"]["id"]
    );
    assert_eq!(
        site.json("hold ls")["holds"][0]["reason"],
        "event: crossing gate"
    );

    site.run("search --event crossing --place gate --save clips");
    let clip = std::fs::read_dir(site.path("clips"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let rows = site.ffmpeg(&format!(
        "-i {} -vf crop=320:2:0:110,format=gray -f rawvideo -",
        clip.display()
    ));
    let lefts: Vec<_> = rows
        .chunks(640)
        .map(|row| row.iter().position(|&light| light > 200).unwrap())
        .collect();
    assert!(
        lefts.len() < 70 && lefts[0] < 100 && lefts[lefts.len() - 1] > 200,
        "{lefts:?}"
    );
    let served = site.curl(
        &(site.url() + event["clip"]["video"].as_str().unwrap()),
        &["--oauth2-bearer", TOKEN],
    );
    assert_eq!(served.status, 200);

    analytics.stop();
    let length = site.spans("yard")[0];
    wait_until("recording to go on", || {
        site.spans("yard")[0] > length + 1.0
    });
}

#[test]
fn stored_footage_is_analysed_from_its_smallest_layer_and_tracks_go_with_it() {
    let site = Site::new();
    std::fs::create_dir(site.path("bin")).unwrap();
    let _server = site.serve();
    make_video(&site, "small.mp4", 20);
    site.ffmpeg("-f lavfi -i color=s=640x360:r=10:d=20 -c:v libx264 -preset ultrafast blank.mp4");
    site.run("import yard blank.mp4 --rendition sub=small.mp4");
    site.fails("analyze yard", 1, "apt-get install ffmpeg");
    std::os::unix::fs::symlink("/usr/bin/ffmpeg", site.path("bin/ffmpeg")).unwrap();
    for _ in 0..2 {
        assert!(site.run("analyze yard").contains("Tracks: 1. Events: 1."));
    }
    let mot = site.run("tracks yard --format mot");
    let middle: Vec<f64> = mot
        .lines()
        .find(|line| line.starts_with("121,"))
        .unwrap()
        .split(',')
        .map(|cell| cell.parse().unwrap())
        .collect();
    assert!(
        middle[2..6]
            .iter()
            .zip([301.0, 181.0, 40.0, 80.0])
            .all(|(found, wanted)| (found - wanted).abs() < 8.0),
        "{middle:?}"
    );
    for (search, count) in [
        ("", 1),
        ("yard --to +5s", 0),
        ("--like 0,0.7;1,0.7", 1),
        ("--like 1,0.7;0,0.7", 0),
        ("--region 0,0;1,0;1,0.5", 0),
        ("--event motion", 1),
    ] {
        assert_eq!(hits(&site, search).len(), count, "{search}");
    }
    let count = |token: &str| {
        let output = site
            .command(&format!("sql --json --token {token}"))
            .arg("SELECT count(*) FROM tracks")
            .output()
            .unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["rows"][0][0].clone()
    };
    let stranger = site.token("desk --role viewer --stream door");
    assert_eq!([count(TOKEN), count(&stranger)], [1, 0]);
    assert!(hits(&site, &format!("--token {stranger}")).is_empty());

    set_scene(
        &site,
        "yard",
        "mask = [{points = [[0, 0.4], [1, 0.4], [1, 1], [0, 1]]}]",
    );
    assert!(site.run("analyze yard").contains("Tracks: 0."));
    set_scene(
        &site,
        "yard",
        &site.run("scene show yard").replace("0.4", "0.9"),
    );
    assert!(site.run("analyze yard").contains("Tracks: 1."));
    site.run("set yard --rename court");
    wait_until("its new name", || {
        hits(&site, "")
            .first()
            .is_some_and(|hit| hit["stream"] == "court")
    });
    site.run("rm court --yes");
    wait_until("its tracks to go", || count(TOKEN) == 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_detectors_boxes_from_two_cameras_become_one_object() {
    let site = Site::new();
    let _server = site.serve();
    let start = past(&site.client(), "west", 60, 100).await;
    past(&site.client(), "east", 60, 100).await;
    set_scene(
        &site,
        "west",
        &(ground(0) + "rule = [{event = 'speeding', speed = 0.8}, {event = 'loitering'}]"),
    );
    set_scene(&site, "east", &ground(7));
    let sightings = (0..75).flat_map(|step| {
        let (time, metres) = (
            start + Duration::from_millis(200) * step,
            1.0 + 0.2 * step as f32,
        );
        [("west", metres / 10.0), ("east", (metres - 7.0) / 10.0)]
            .into_iter()
            .filter(|seen| (0.05..0.95).contains(&seen.1))
            .map(move |(stream, x)| person(stream, time, [x, 0.6]))
    });
    assert_eq!(report(&site, sightings.collect()).await.tracks, 2);
    let object = hits(&site, "west --label person")[0]["track"]["object"].clone();
    let seen = hits(
        &site,
        &format!("--object {object} --faster-than 0.9 --slower-than 1.1"),
    );
    assert_eq!(
        Vec::from_iter(seen.iter().map(|hit| &hit["stream"])),
        ["east", "west"]
    );
    assert_eq!(
        Vec::from_iter(
            hits(&site, "west --event any")
                .iter()
                .map(|hit| &hit["event"]["kind"])
        ),
        ["speeding"]
    );

    let mut python = site.program(
        format!("{ROOT}/target/venv/bin/python"),
        &format!("{ROOT}/examples/python/detector.py east"),
    );
    python.env(
        "STAGGER_TOKEN",
        site.token("bell --role camera --stream east"),
    );
    let mut python = Process::start(python, None);
    for step in 0..10 {
        let (time, left) = (
            (start + Duration::from_millis(30_000 + 200 * step)).0,
            0.1 + 0.02 * step as f64,
        );
        let events = Vec::from_iter((step == 5).then(|| json!({"label": "doorbell"})));
        python.write(format!("{}\n", json!({"time": time, "events": events, "boxes": [{"left": left, "top": 0.4, "width": 0.2, "height": 0.1, "label": "car"}]})).as_bytes());
    }
    python.close_input();
    assert!(python.wait().success());
    assert_eq!(
        [
            hits(&site, "--label car").len(),
            hits(&site, "--event outside --label doorbell").len()
        ],
        [1, 1]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn quiet_footage_goes_with_its_tracks_and_that_of_an_event_and_what_was_not_analysed_stays() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:256MiB");
    let start = past(&site.client(), "yard", 1800, 2000).await;
    let at = |seconds: u64| start + Duration::from_secs(seconds);
    set_scene(
        &site,
        "yard",
        &format!("{GATE}\nrule = [{{event = 'crossing', place = 'gate'}}]"),
    );
    // One walks short of the line at 300 s, and one over it at 700 s.
    let picture = |second: u64| match second {
        300..310 | 690..710 => person("yard", at(second), [0.1 + 0.03 * (second % 30) as f32, 0.6]),
        _ => v1::Observation {
            boxes: Vec::new(),
            ..person("yard", at(second), [0.0; 2])
        },
    };
    let done = report(&site, (0..1400).map(picture).collect()).await;
    assert_eq!((done.tracks, done.events), (2, 1));
    std::fs::write(
        site.path("scene.toml"),
        site.run("scene show yard") + "[keep]\nquiet = '1m'",
    )
    .unwrap();
    site.fails("scene set yard scene.toml", 2, "will be deleted");
    site.run("scene set yard scene.toml --yes");

    let has = async |from: u64, to: u64| {
        site.client()
            .timeline("yard")
            .await
            .unwrap()
            .spans
            .iter()
            .any(|span| span.from <= at(from) && at(to) <= span.to)
    };
    let has = |from, to| {
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(has(from, to)))
    };
    wait_until("quiet footage to go", || !has(305, 305) && !has(1050, 1050));
    assert!(has(698, 709) && has(1400, 1799), "{}", site.run("ls yard"));
    wait_until("its track to go", || hits(&site, "").len() == 1);
}

#[test]
fn an_event_has_its_footage_archived_and_no_other() {
    let site = Site::new();
    std::fs::create_dir(site.path("shelf")).unwrap();
    let _server = site.node("serve", 7400, "--disk a:128MiB --archive shelf");
    make_video(&site, "yard.mp4", 100);
    site.run("import yard yard.mp4 --at -1h");
    set_scene(
        &site,
        "yard",
        &format!("{GATE}\nrule = [{{event = 'crossing', place = 'gate', archive = true}}]"),
    );
    site.run("analyze yard --act");
    let clip = hits(&site, "--event any")[0]["clip"].clone();
    let covers = |span: &Value| {
        span["from"].as_str() <= clip["from"].as_str() && clip["to"].as_str() <= span["to"].as_str()
    };
    let listing = wait_for("the copy", || {
        Some(site.json("ls yard"))
            .filter(|listing| listing["archived"].as_array().unwrap().iter().any(covers))
    });
    assert!(
        listing["archived"][0]["to"].as_str() < listing["spans"][0]["to"].as_str(),
        "{listing}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_camera_turns_to_an_object_no_faster_than_it_may() {
    let site = Site::new();
    let (mock, address) = crate::onvif::mock(&site, "");
    make_video(&site, "clip.mp4", 120);
    let _server = site.serve();
    let _camera = site.camera("clip.mp4", "--port 8554 --login admin:s3@cr#t");
    site.run(&format!(
        "camera add dome rtsp://admin:s3@cr#t@{}:8554/camera --rate 1Mbps",
        site.host
    ));
    past(&site.client(), "wide", 1, 100).await;
    set_scene(&site, "wide", &ground(0));
    set_scene(
        &site,
        "dome",
        &format!(
            "area = 'yard'\n[follow]\nposition = [0, 4, 5.9]\npan_speed = 72\nport = {}",
            address.rsplit(':').next().unwrap()
        ),
    );
    let moves = || -> Vec<Vec<f64>> {
        mock.log()
            .lines()
            .filter_map(|line| {
                Some(
                    line.strip_prefix("move ")?
                        .split(' ')
                        .map(|number| number.parse().unwrap())
                        .collect(),
                )
            })
            .collect()
    };
    // It stands 5 m to the east, and 5 m below.
    wait_until("the camera to face it", || {
        tokio::task::block_in_place(|| {
            tokio::runtime::Handle::current()
                .block_on(report(&site, vec![person("wide", WallTime(0), [0.5, 0.6])]))
        });
        moves().last().is_some_and(|pose| {
            (pose[0] - 0.5).abs() < 0.01 && pose[1].abs() < 0.02 && pose[2] > 0.03
        })
    });
    // A move is sent every quarter of a second at most, and 18 degrees is a tenth of the way to its end.
    assert!(
        moves().len() > 5
            && moves()
                .windows(2)
                .all(|pair| (pair[1][0] - pair[0][0]).abs() < 0.1002),
        "{:?}",
        moves()
    );
}
