//! Tokens and the audit log, as an operator uses them.

use std::fs::File;
use std::process::Stdio;

use serde_json::Value;
use stagger_presentation_client::Source;
use stagger_test_support::{Process, Site, feed, summarize_audit, wait_until};

fn audit_entries(site: &Site, flags: &str) -> Vec<String> {
    summarize_audit(&site.json(&format!("audit {flags}")))
}

#[tokio::test(flavor = "multi_thread")]
async fn revoking_ends_every_kind_of_playback_on_every_node() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let node = site.token("nodes --role node");
    let _manager = site.node(
        "device-manager",
        7401,
        &format!("--disk a:128MiB --token {node}"),
    );
    let _gateway = site.node("gateway", 7402, &format!("--demo --token {node}"));
    feed::store(&site.client(), Source::Clip("long".into()), 0..6000, 8000).await;
    site.fails("token revoke nodes", 1, "runs with this token");
    let guard = site.token("guard --role operator");
    let link = site.json(&format!("share long --token {guard}"))["mp4"]
        .as_str()
        .unwrap()
        .to_owned();
    let gateway = format!("{}:7402", site.host);
    let curl = |arguments: &str| {
        site.program(
            "/usr/bin/curl",
            &format!("--silent --no-buffer --oauth2-bearer {guard} {arguments}"),
        )
    };
    let tile = r#"[{"name":"demo","quality":"main","speed":1,"sound":false}]"#;
    let commands = [
        site.command(&format!("play long --container mkv --token {guard}")),
        site.command(&format!(
            "play long --container mkv --transport udp --token {guard}"
        )),
        site.command(&format!("play demo --token {guard}")),
        curl(&format!("--data-raw {tile} http://{gateway}/console/watch")),
        site.program(
            "/usr/bin/ffmpeg",
            &format!(
                "-nostdin -v error -rtsp_transport tcp -i rtsp://a:{guard}@{}:8402/demo -c copy \
                 -f mpegts -",
                site.host
            ),
        ),
    ];
    let output = |number: usize| site.path(&format!("{number}.out"));
    let mut players: Vec<_> = commands
        .into_iter()
        .zip(0..)
        .map(|(command, number)| Process::start(command, File::create(output(number)).ok()))
        .collect();
    // Nothing reads this one until afterwards, so most of it is still to be sent.
    let download = curl(&link).stdout(Stdio::piped()).spawn().unwrap();
    wait_until("every player", || {
        (0..players.len()).all(|number| output(number).metadata().unwrap().len() > 1000)
    });
    wait_until("the download", || {
        audit_entries(&site, "")
            .iter()
            .any(|entry| entry.starts_with("guard (link)"))
    });

    site.run("token revoke guard");
    for (number, player) in players.iter_mut().enumerate() {
        let status = player.wait();
        assert!(
            number > 2 || !status.success() && player.log().contains("revoked"),
            "{number}: {}",
            player.log()
        );
    }
    assert!(!download.wait_with_output().unwrap().status.success());
    site.curl(&link, &[])
        .is_refused(403, "ended with the token");
    wait_until("their places to be free", || {
        site.json("status")["viewers"] == 0
    });
    assert_eq!(site.json("ls demo")["state"], "recording");
}

#[test]
fn a_cameras_token_adds_to_its_own_stream_and_follows_a_rename() {
    let site = Site::new();
    let _server = site.serve();
    let made = site
        .program(
            "/usr/bin/ffmpeg",
            "-v error -f lavfi -i testsrc=d=2:s=160x120 -c:v libx264 clip.ts",
        )
        .status()
        .unwrap();
    let (camera, viewer) = (
        site.token("lens --role camera --stream door"),
        site.token("desk --role viewer --stream door"),
    );
    let record = |arguments: &str| {
        let output = site
            .command(&format!("record {arguments} --token {camera}"))
            .stdin(File::open(site.path("clip.ts")).unwrap())
            .output()
            .unwrap();
        output
            .status
            .success()
            .then_some(())
            .ok_or(String::from_utf8(output.stderr).unwrap())
    };
    assert!(made.success());
    assert_eq!(record("door --rate 1Mbps"), Ok(()));
    assert!((site.spans("door")[0] - 2.0).abs() < 0.2);
    assert!(
        record("yard")
            .unwrap_err()
            .contains("limited to other streams")
    );
    assert!(
        record("door --rate 90Mbps")
            .unwrap_err()
            .contains("cannot raise")
    );
    assert!(
        record("door --keep 1s")
            .unwrap_err()
            .contains("has the role camera")
    );
    site.fails(
        &format!("export door -o door.mp4 --token {camera}"),
        1,
        "has the role camera",
    );

    let night = site.token("night --role operator --stream door");
    site.fails(
        &format!("set door --rename gate --token {night}"),
        1,
        "not limited to streams",
    );
    let metrics = site
        .curl(
            &format!("{}/metrics", site.url()),
            &["--oauth2-bearer", &viewer],
        )
        .text();
    assert!(
        metrics.contains("door") && !metrics.contains("disk_"),
        "{metrics}"
    );
    let spare = site.token("spare --role admin");
    site.run(&format!("token revoke spare --token {spare}"));

    site.run("set door --rename gate");
    site.run("import door clip.ts");
    site.fails(
        &format!("share gate --expires 2h --token {viewer}"),
        1,
        "a viewer's link lasts",
    );
    site.run(&format!("export gate -o gate.mp4 --token {viewer}"));
    site.fails(
        &format!("export door -o door.mp4 --token {viewer}"),
        1,
        "limited to other streams",
    );
    assert!(!site.run(&format!("ls --token {viewer}")).contains("door"));
    assert_eq!(audit_entries(&site, "--who lens"), ["lens recorded door"]);

    site.make_video("long.mp4", 60, "-g 25");
    site.run("import long long.mp4 --at 2026-01-01T00:00:00Z");
    assert_eq!(
        site.curl(&site.video("long/video.mp4?from=+20s&to=+30s"), &[])
            .status,
        200
    );
    let entries = site.json("audit long")["entries"]
        .as_array()
        .unwrap()
        .clone();
    let is_near = |time: &Value| {
        ("2026-01-01T00:00:15".."2026-01-01T00:00:35").contains(&time.as_str().unwrap_or_default())
    };
    assert!(
        entries.len() > 1
            && entries[1..]
                .iter()
                .all(|entry| is_near(&entry["from"]) && is_near(&entry["to"])),
        "{entries:?}"
    );
}

#[test]
fn the_audit_log_has_what_was_done_even_if_the_node_is_killed_at_once() {
    let site = Site::new();
    let server = site.serve();
    site.make_video("clip.mp4", 120, "-g 25 -an");
    site.run("import door clip.mp4 --at 2026-01-01T00:00:00Z");
    let [guard, desk] =
        ["guard", "desk"].map(|name| site.token(&format!("{name} --role operator")));
    site.run(&format!("analyze door --to +2s --token {guard}"));
    let mut player = Process::start(
        site.command(&format!("play door --from +0s --token {desk}")),
        File::create(site.path("played.ts")).ok(),
    );
    wait_until("some video", || {
        site.path("played.ts").metadata().unwrap().len() > 10_000
    });
    player.signal(rustix::process::Signal::INT);
    player.wait();
    let viewing = || site.json("audit --who desk")["entries"][0].clone();
    wait_until("the viewing", || viewing()["to"].is_string());
    assert!(
        viewing()["to"].as_str() < Some("2026-01-01T00:01"),
        "{}",
        viewing()
    );

    let download = format!("{}/api/v1/streams/door/video.mp4?download", site.url());
    assert_eq!(
        site.curl(&download, &["--oauth2-bearer", &desk]).status,
        200
    );
    drop(server);
    let _server = site.serve();
    assert_eq!(
        audit_entries(&site, "--who desk"),
        ["desk viewed door", "desk exported door"]
    );
    let analysis = audit_entries(&site, "--who guard");
    assert!(
        analysis.contains(&"guard analysed door".into()) && !analysis.concat().contains("exported"),
        "{analysis:?}"
    );
    assert!(site.run("audit").contains("lost"));
}
