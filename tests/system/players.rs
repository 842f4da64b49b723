//! Standard players, over HTTP, HLS and RTSP.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::Stdio;

use stagger_test_support::http::Rtsp;
use stagger_test_support::media::{H264, H265};
use stagger_test_support::{Process, Site, TOKEN, wait_until};

/// Has GStreamer decode `source`, until its end or until it has so many pictures. Returns how many.
fn gstreamer(site: &Site, source: &str, most: i32) -> usize {
    let sink = format!(
        "video/x-raw ! videoconvert ! video/x-raw,format=GRAY8 ! identity eos-after={most} ! \
         filesink location=seen.raw"
    );
    for tries_left in (0..3).rev() {
        let command = site.program("/usr/bin/gst-launch-1.0", &format!("{source} ! {sink}"));
        let mut player = Process::start(command, None);
        if player.wait().success() {
            break;
        }
        // On a busy machine, GStreamer's shutdown can cut off its own PAUSE. Only that is tried again.
        let log = player.log();
        let has_cut_itself_off =
            log.split_once("Setting pipeline to NULL")
                .is_some_and(|(before, after)| {
                    !before.contains("ERROR")
                        && after.contains("gst_rtspsrc_pause")
                        && after.contains("Could not send")
                });
        assert!(has_cut_itself_off && tries_left > 0, "{source}");
    }
    site.path("seen.raw").metadata().unwrap().len() as usize / (160 * 96)
}

/// Records a file as a feed, and waits so long that another would come after a gap.
fn feed(site: &Site, name: &str, file: &str) {
    let recorded = site
        .command(&format!("record {name}"))
        .stdin(File::open(site.path(file)).unwrap())
        .output()
        .unwrap();
    assert!(recorded.status.success());
    let end: jiff::Timestamp = site.json(&format!("ls {name}"))["durable_until"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    wait_until("its end to pass", || {
        end + jiff::SignedDuration::from_secs(4) < jiff::Timestamp::now()
    });
}

#[test]
fn any_bytes_of_an_mp4_are_those_of_the_whole_file_and_a_player_can_seek_in_it() {
    let site = Site::new();
    site.make_video(
        "clip.mp4",
        40,
        &format!("{} -c:a aac", H264.replace("-g 25", "-g 40")),
    );
    let _server = site.serve();
    site.run("import clip clip.mp4");
    let (url, original) = (site.video("clip/video.mp4"), site.pictures("clip.mp4"));
    assert_eq!(site.pictures(&url), original);
    assert!((site.sound_seconds(&url) - 40.0).abs() < 0.3);
    let sought = site.pictures_with("-ss 30", &url);
    assert!(
        sought.len().abs_diff(250) <= 2 && original.ends_with(&sought),
        "{}",
        sought.len()
    );
    assert_eq!(
        site.pictures(&site.video("clip/video.mp4?from=+17s&to=+20s"))[..100],
        original[400..500]
    );

    let whole = site.curl(&url, &[]);
    let (length, mut random) = (whole.body.len(), fastrand::Rng::with_seed(1));
    for _ in 0..20 {
        let first = random.usize(..length);
        let last = (first + random.usize(..60_000)).min(length - 1);
        let part = site.curl(&url, &["--range", &format!("{first}-{last}")]);
        assert_eq!(
            (part.status, part.header("content-range")),
            (206, &*format!("bytes {first}-{last}/{length}"))
        );
        assert!(
            part.body == whole.body[first..=last] && part.header("etag") == whole.header("etag")
        );
    }
    assert_eq!(
        site.curl(&url, &["--range", &format!("{length}-")]).status,
        416
    );
    assert!(
        site.curl(&url, &["--range", "5-9", "-H", "If-Range: \"other\""])
            .body
            == whole.body
    );
    assert_eq!(
        site.curl(&url, &["--head"]).header("content-length"),
        length.to_string()
    );
    let moving = site.curl(&format!("{url}?from=-1h"), &["--range", "0-"]);
    assert!(moving.status == 307 && moving.header("location").starts_with("video.mp4?from=20"));
    wait_until("every reservation to end", || {
        site.json("status")["viewers"] == 0
    });
}

#[test]
fn every_route_plays_across_a_gap_and_a_change_of_size() {
    let site = Site::new();
    site.make_video("a.ts", 3, &format!("{H264} -c:a aac"));
    site.make_video("b.ts", 3, &format!("{H264} -s 320x180 -c:a aac"));
    let _server = site.serve();
    feed(&site, "door", "a.ts");
    feed(&site, "door", "b.ts");
    let expected = [site.pictures("a.ts"), site.pictures("b.ts")].concat();
    assert_eq!(
        (
            site.gaps("door").len(),
            site.pictures(&site.video("door/video.mp4"))
        ),
        (1, expected.clone())
    );
    let playlist = site.video("door/index.m3u8");
    assert_eq!(
        site.curl(&playlist, &[])
            .text()
            .matches("#EXT-X-DISCONTINUITY\n#EXT-X-MAP")
            .count(),
        1
    );
    assert_eq!(site.pictures(&playlist), expected);
    for transport in ["tcp", "udp"] {
        assert_eq!(
            site.pictures_with(&format!("-rtsp_transport {transport}"), &site.rtsp("door")),
            expected,
            "{transport}"
        );
    }
}

#[test]
fn a_change_of_codec_loses_no_picture() {
    let site = Site::new();
    site.make_video("a.ts", 2, &format!("{H264} -an"));
    site.make_video("b.ts", 2, &format!("{H265} -an"));
    let _server = site.serve();
    feed(&site, "door", "a.ts");
    feed(&site, "door", "b.ts");
    let playlist = site.curl(&site.video("door/index.m3u8"), &[]).text();
    let parts: Vec<_> = playlist.split("#EXT-X-DISCONTINUITY\n").collect();
    for (part, file) in [(parts[0], "a.ts"), (parts[1], "b.ts")] {
        let paths = part.lines().filter_map(|line| {
            line.strip_prefix("#EXT-X-MAP:URI=")
                .or((!line.starts_with('#')).then_some(line))
        });
        let bytes = paths.flat_map(|path| {
            site.curl(
                &site.video(&format!("door/{}", path.trim_matches('"'))),
                &[],
            )
            .body
        });
        std::fs::write(site.path("part.mp4"), Vec::from_iter(bytes)).unwrap();
        assert_eq!(site.pictures("part.mp4"), site.pictures(file));
    }
    // Players would show only the first part of one file, so the refusal says where to split it.
    let refusal = site.curl(&site.video("door/video.mp4"), &[]).text();
    let change = refusal
        .split_once("up to ")
        .unwrap()
        .1
        .split(' ')
        .next()
        .unwrap();
    for (end, file) in [("to", "a.ts"), ("from", "b.ts")] {
        let part = site.video(&format!("door/video.mp4?{end}={change}"));
        assert_eq!(site.pictures(&part), site.pictures(file));
    }
    // A description holds for a whole session, so the player is told to begin another.
    assert_eq!(site.pictures(&site.rtsp("door")), site.pictures("a.ts"));
    let second = site.json("ls door")["spans"][1]["from"]
        .as_str()
        .unwrap()
        .replace('Z', "9Z");
    assert_eq!(
        site.pictures(&site.rtsp(&format!("door?from={second}"))),
        site.pictures("b.ts")
    );
}

#[test]
fn gstreamer_and_ffmpeg_play_a_camera_live_and_recorded() {
    let site = Site::new();
    site.make_video("camera.mkv", 240, &format!("{H264} -bf 0 -c:a pcm_alaw"));
    let _server = site.serve();
    let (_camera, address) = site.camera("camera.mkv", "");
    site.run(&format!("camera add door rtsp://{address} --rate 1Mbps"));
    let original = site.pictures("camera.mkv");
    let is_unbroken =
        |seen: &[String]| seen.len() >= 45 && original.windows(seen.len()).any(|part| part == seen);
    for source in [site.video("door/index.m3u8"), site.rtsp("door")] {
        assert!(
            is_unbroken(&site.pictures_with("-t 2", &source)),
            "{source}"
        );
    }
    assert!(site.sound_seconds(&format!("{} -t 1", site.rtsp("door"))) > 0.9);
    wait_until("footage", || {
        site.spans("door")
            .first()
            .is_some_and(|&length| length > 4.0)
    });
    // The newer decoder fails at times on a list that it has downloaded before it is ready to play.
    for (range, player) in [("", "uridecodebin3"), ("?from=+0s&to=+3s", "uridecodebin")] {
        let (rtsp, hls) = (
            site.rtsp(&format!("door{range}")),
            site.video(&format!("door/index.m3u8{range}")),
        );
        // Bare caps would let the audio pad take the decoder, if both pads appear at once.
        let decode = "capsfilter caps=application/x-rtp,media=video ! decodebin";
        for source in [
            format!("rtspsrc protocols=tcp location={rtsp} ! {decode}"),
            format!("rtspsrc protocols=udp location={rtsp} ! {decode}"),
            format!("{player} uri={hls}"),
        ] {
            assert!(gstreamer(&site, &source, 51) >= 50, "{source}");
        }
    }
    let playlist = site.video("door/index.m3u8?from=+0s&to=+3s");
    let mut command = site.program(
        "/usr/bin/gst-launch-1.0",
        &format!("playbin uri={playlist} video-sink=fakesink"),
    );
    command.arg("audio-sink=filesink location=heard.raw");
    assert!(Process::start(command, None).wait().success());
    assert!(site.path("heard.raw").metadata().unwrap().len() > 2 * 8000 * 2);
}

#[test]
fn rtsp_seeks_pauses_and_scans_and_a_pause_frees_its_place() {
    let site = Site::new();
    site.make_video("clip.mp4", 120, &format!("{H264} -bf 0 -an"));
    let _server = site.serve();
    site.run("import clip clip.mp4");
    assert_eq!(
        site.pictures_with("-ss 118", &site.rtsp("clip")).last(),
        site.pictures("clip.mp4").last()
    );
    assert!(
        Rtsp::new(&site, "clip")
            .ask("DESCRIBE", "")
            .text()
            .contains("a=range:npt=0-120.000")
    );

    let mut client = Rtsp::ready(&site, "clip");
    let sought = client.ask("PLAY", "Range: npt=60.5-");
    assert_eq!(sought.header("range"), "npt=60.000-120.000");
    assert!(
        sought
            .header("rtp-info")
            .ends_with(&format!("rtptime={}", client.pictures(30)[0]))
    );
    assert_eq!(client.ask("PAUSE", "").status, 200);
    wait_until("its place to be free", || {
        site.json("status")["viewers"] == 0
    });
    let resumed: f64 = client.ask("PLAY", "").header("range")[4..10]
        .parse()
        .unwrap();
    assert!((61.0..100.0).contains(&resumed));

    assert_eq!(
        client.ask("PLAY", "Range: npt=30-50").header("range"),
        "npt=30.000-50.000"
    );
    client.pictures(1);
    assert!(client.ask("PLAY", "").header("range").ends_with("-50.000"));
    client
        .ask("PLAY", "Session: other")
        .is_refused(454, "session");
    client
        .ask("PLAY", "Require: onvif-replay")
        .is_refused(551, "Require");
    client
        .ask("PLAY", "Range: npt=500-")
        .is_refused(457, "no footage");
    assert_eq!(client.ask("PLAY", "Scale: -8").header("scale"), "-8");
    let pictures = client.pictures(5);
    assert!(
        pictures
            .windows(2)
            .all(|pair| (pair[1] - pair[0]).abs_diff(90_000 / 8) <= 1),
        "{pictures:?}"
    );
    client
        .ask("PLAY", "Scale: 100")
        .is_refused(400, "from 1/64 to 64");
    client
        .ask("PLAY", "Range: npt=soon-")
        .is_refused(457, "write the range");
    client
        .ask("SETUP", "Transport: RTP/AVP;multicast")
        .is_refused(461, "unicast");
    client.ask("RECORD", "").is_refused(501, "only plays");
    Rtsp::new(&site, "clip")
        .ask("PLAY", "")
        .is_refused(454, "DESCRIBE");
    Rtsp::new(&site, "clip")
        .send(b"GET / HTTP/1.1\r\n\r\n")
        .is_refused(400, "not RTSP");
}

#[test]
fn a_refusal_comes_in_each_protocols_own_way_with_its_reason() {
    let site = Site::new();
    site.make_video("clip.mp4", 30, &format!("{H264} -an"));
    let _server = site.node("serve", 7400, "--disk a:128MiB --network 10kbps");
    site.run("import clip clip.mp4");
    for path in ["clip/video.mp4", "clip/index.m3u8"] {
        let reply = site.curl(&site.video(path), &[]);
        reply.is_refused(503, "raise its --network");
        assert!(reply.header("retry-after") == "5" && !reply.text().contains("--wait"));
        site.curl(&site.video(&format!("{path}?from=+1h")), &[])
            .is_refused(404, "no footage in that range");
        site.curl(&site.video(&format!("{path}?form=+1s")), &[])
            .is_refused(400, "no parameter");
        site.curl(&site.video(&format!("{path}?quality=sub")), &[])
            .is_refused(404, "one of: main");
        site.curl(&site.video(path).replace(TOKEN, "guess"), &[])
            .is_refused(401, "the token is not this cluster's");
    }
    assert_eq!(
        site.curl(&site.video("clip/video.mp4?download"), &[])
            .status,
        200
    );
    site.curl(&site.video("a%0d%0aX:%20y/video.mp4"), &[])
        .is_refused(400, "control characters");
    Rtsp::new(&site, "clip")
        .ask("DESCRIBE", "")
        .is_refused(453, "raise its --network");
    Rtsp::new(&site, "none")
        .ask("DESCRIBE", "")
        .is_refused(404, "no stream named");
    let stranger = Rtsp::new(&site, "").send(
        format!(
            "DESCRIBE rtsp://{}/clip RTSP/1.0\r\nCSeq: 1\r\n\r\n",
            site.host
        )
        .as_bytes(),
    );
    assert!(stranger.status == 401 && stranger.header("www-authenticate").starts_with("Basic"));
    for (path, method) in [
        ("api/v1/status", "GET"),
        ("api/v1/streams/clip", "GET"),
        ("api/v1/cameras", "POST"),
        ("console/watch", "POST"),
    ] {
        site.curl(&format!("{}/{path}", site.url()), &["-X", method])
            .is_refused(401, "no token");
    }
    site.curl(&site.video("clip/links"), &["--data", "{}"])
        .is_refused(401, "no token");
    site.curl(
        &format!("{}/console/sign-in", site.url()),
        &["--data", "guess"],
    )
    .is_refused(403, "sign in with a token");
}

#[test]
fn a_link_plays_its_own_range_of_its_own_stream_until_it_expires() {
    let site = Site::new();
    site.make_video("clip.mp4", 20, &format!("{H264} -bf 0 -an"));
    let _server = site.serve();
    site.run("import clip clip.mp4");
    site.run("import other clip.mp4");
    let links = site.json("share clip --from +5s --to +8s");
    let [mp4, hls, rtsp] =
        ["mp4", "hls", "rtsp"].map(|kind| links[kind].as_str().unwrap().replace(":7401", ":8400"));
    let shared = &site.pictures("clip.mp4")[125..200];
    for url in [&mp4, &hls, &rtsp, &format!("{mp4}&from=-1h&to=+1h")] {
        assert_eq!(site.pictures(url), shared, "{url}");
    }
    site.curl(&format!("{mp4}&from=+10s"), &[])
        .is_refused(403, "not for that range");
    for url in [
        mp4.replace("/clip/", "/other/"),
        mp4.replace("/clip/", "/none/"),
        mp4.replace("link=", "link=A"),
        mp4[..mp4.len() - 4].into(),
    ] {
        site.curl(&url, &[]).is_refused(403, "not for this stream");
    }
    site.curl(&mp4.replace("video.mp4", "live.m4s"), &[])
        .is_refused(403, "no range");
    site.curl(&mp4.replace("/video.mp4", ""), &[])
        .is_refused(401, "no token");
    let mut client = Rtsp::ready(&site, rtsp.rsplit('/').next().unwrap());
    client
        .ask("PLAY", "Range: npt=10-")
        .is_refused(403, "not for that range");

    site.fails("share clip --expires 2y", 2, "in the next year");
    let brief = site.json("share clip --expires 3s")["mp4"]
        .as_str()
        .unwrap()
        .to_owned();
    wait_until("it to expire", || {
        site.curl(&brief, &["--head"])
            .head
            .contains("403 the link has expired")
    });
}

#[test]
fn rare_pictures_late_tracks_and_long_groups_all_play() {
    let site = Site::new();
    site.make_video("rare.mp4", 24, &format!("{H264} -r 0.5 -bf 3 -an"));
    site.make_video("long.mp4", 90, &format!("{H264} -g 750 -an"));
    site.make_video("both.mp4", 3, &format!("{H264} -c:a aac"));
    site.ffmpeg("-itsoffset 1.5 -i both.mp4 -i both.mp4 -map 0:v -map 1:a -c copy late.mkv");
    let _server = site.serve();
    for (name, file) in [
        ("rare", "rare.mp4"),
        ("long", "long.mp4"),
        ("late", "late.mkv"),
    ] {
        site.run(&format!("import {name} {file}"));
    }
    for path in ["rare/video.mp4", "rare/index.m3u8"] {
        assert_eq!(site.pictures(&site.video(path)), site.pictures("rare.mp4"));
    }
    let played = site
        .command("play rare --from +0s --to +1s")
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&played.stderr), "");
    let described = Rtsp::new(&site, "late").ask("DESCRIBE", "").text();
    assert!(
        described.contains("m=video") && described.contains("m=audio"),
        "{described}"
    );
    for (query, key) in [("from=+65s&speed=64", 60), ("to=+55s&speed=-64", 30)] {
        let seen = site.pictures(&site.rtsp(&format!("long?{query}")));
        assert_eq!(seen[0], site.pictures("long.mp4")[key * 25], "{query}");
    }
}

#[test]
fn a_live_playlist_keeps_its_target_and_ends_with_its_recording() {
    let site = Site::new();
    site.make_video(
        "feed.ts",
        9,
        &format!("{H264} -g 999 -force_key_frames 0,1,2,3,8 -an"),
    );
    let _server = site.serve();
    let mut source = site
        .program(
            "/usr/bin/ffmpeg",
            "-v error -re -i feed.ts -c copy -f mpegts -",
        )
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut recorder = site
        .command("record door")
        .stdin(source.stdout.take().unwrap())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("it to be live", || {
        site.curl(&site.video("door/index.m3u8"), &[])
            .text()
            .contains("\nlive.m3u8?")
    });
    let mut targets = BTreeSet::new();
    wait_until("its end", || {
        let list = site.curl(&site.video("door/live.m3u8"), &[]).text();
        let number = |line: &str, tag| {
            line.strip_prefix(tag)?
                .trim_end_matches(',')
                .parse::<f64>()
                .ok()
        };
        targets.extend(
            list.lines()
                .filter_map(|line| Some(number(line, "#EXT-X-TARGETDURATION:")? as u32)),
        );
        assert!(
            list.lines()
                .filter_map(|line| number(line, "#EXTINF:"))
                .all(|seconds| targets.first() >= Some(&(seconds.round() as u32))),
            "{list}"
        );
        list.ends_with("#EXT-X-ENDLIST\n")
    });
    assert!(
        targets.len() == 1
            && source.wait().unwrap().success()
            && recorder.wait().unwrap().success()
    );
}
