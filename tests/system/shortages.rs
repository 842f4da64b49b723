//! A node whose surroundings fail it: an unread log, late mounts, few open files, slow viewers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::process::Command;

use rustix::process::Signal;
use stagger_proto::v1;
use stagger_test_support::feed::{self, Camera, unbroken};
use stagger_test_support::http::Rtsp;
use stagger_test_support::media::H264;
use stagger_test_support::{Process, Site, TOKEN, wait_until};

/// `serve` with one disk, started by a shell that runs `setup` first.
fn serve_after(site: &Site, setup: &str, flags: &str) -> Command {
    let mut command = site.program("/bin/sh", "-c");
    command.args([
        &format!("{setup}; exec \"$0\" \"$@\""),
        env!("CARGO_BIN_EXE_stagger"),
    ]);
    let arguments = format!(
        "serve --listen {}:7400 --data data --disk a:128MiB {flags}",
        site.host
    );
    command.args(arguments.split_whitespace());
    command
}

fn wait_until_ready(site: &Site) {
    wait_until("the node", || {
        site.command("ready").output().unwrap().status.success()
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_output_nobody_reads_records_answers_and_stops() {
    let site = Site::new();
    let (_unread, output) = std::io::pipe().unwrap();
    let mut filler = output.try_clone().unwrap();
    std::thread::spawn(move || while filler.write_all(b"\n").is_ok() {});
    let command = serve_after(&site, "exec 2>&1", "--log debug");
    let server = Process::start(command, Some(OwnedFd::from(output).into()));
    wait_until_ready(&site);

    let client = site.client();
    let camera = Camera::start(&client, "door", "none").await;
    camera.records(1).await;
    let sent = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
    site.wait_for_health("ok");
    server.stop();
}

#[test]
fn a_node_waits_for_its_settings_and_key_and_leaves_data_that_is_mounted_over() {
    let site = Site::new();
    // `data` stands for a mount point, and is later led to another file system.
    fs::create_dir(site.path("bare")).unwrap();
    std::os::unix::fs::symlink("bare", site.path("data")).unwrap();
    let mut server = Process::start(serve_after(&site, "true", "--config etc/serve.toml"), None);
    let mut mount = |directory: &str, file: &str, text: &str| {
        server.wait_for_line(|line| {
            line.contains(&format!("waiting for {directory}/"))
                .then_some(())
        });
        fs::create_dir(site.path("new")).unwrap();
        fs::write(site.path("new").join(file), text).unwrap();
        fs::rename(site.path("new"), site.path(directory)).unwrap();
    };
    site.run("disk key spare.key");
    mount("etc", "serve.toml", "disk-key = 'keys/disk.key'");
    mount(
        "keys",
        "disk.key",
        &fs::read_to_string(site.path("spare.key")).unwrap(),
    );
    wait_until_ready(&site);
    site.wait_for_health("ok");

    let mounted = tempfile::tempdir_in("/dev/shm").unwrap();
    for file in ["lock", "node.json"] {
        fs::copy(site.path("data").join(file), mounted.path().join(file)).unwrap();
    }
    std::os::unix::fs::symlink(mounted.path(), site.path("link")).unwrap();
    fs::rename(site.path("link"), site.path("data")).unwrap();
    // The package's service starts a node again after any status but 2.
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("was mounted after this node started"));
    site.fails("serve --disk-key keys/typo.key", 1, "keys/typo.key");
}

/// Sends a request, and reads no more of the reply than its status.
fn request_and_stall(site: &Site, path: &str) -> (TcpStream, u16) {
    let mut socket = TcpStream::connect((&*site.host, 7400)).unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\n\r\n");
    socket.write_all(request.as_bytes()).unwrap();
    let mut start = [0; 12];
    socket.read_exact(&mut start).unwrap();
    (
        socket,
        str::from_utf8(&start[9..]).unwrap().parse().unwrap(),
    )
}

/// Opens `path` again and again, until the gateway refuses. Returns the connections that got in.
fn stall_until_refused(site: &Site, path: &str) -> Vec<TcpStream> {
    let mut stalled = Vec::new();
    loop {
        match request_and_stall(site, path) {
            (socket, 200) => stalled.push(socket),
            (_, status) => {
                assert_eq!(status, 503);
                return stalled;
            }
        }
        assert!(stalled.len() < 100, "{path} is never refused");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn viewers_that_do_not_read_fill_only_the_memory_that_they_are_given() {
    const FULL: &str = "no room in the gateway's memory";
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:128MiB --viewer-memory 32MiB");
    site.make_video(
        "clip.mp4",
        60,
        "-an -c:v libx264 -preset ultrafast -g 25 -b:v 2M -minrate 2M -maxrate 2M -bufsize 1M \
         -x264-params nal-hrd=cbr",
    );
    site.run("import clip clip.mp4");

    let downloads = stall_until_refused(&site, "/api/v1/streams/clip/video.mp4?download");
    let players = stall_until_refused(&site, "/api/v1/streams/clip/video.mp4");
    assert!((1..4).contains(&downloads.len()) && !players.is_empty());
    // Sessions of RTSP take what is left, which is then too little for any other way in.
    let mut sessions = Vec::new();
    let refusal = loop {
        let mut session = Rtsp::new(&site, "clip");
        match session.ask("DESCRIBE", "") {
            reply if reply.status == 200 => sessions.push(session),
            reply => break reply,
        }
    };
    refusal.is_refused(453, FULL);
    site.curl(&site.video("clip/index.m3u8"), &[])
        .is_refused(503, FULL);
    let request = v1::PlayRequest {
        stream: "clip".into(),
        ..Default::default()
    };
    let played = site
        .scheduler()
        .pool()
        .gateway(&site.url())
        .unwrap()
        .play(request)
        .await;
    assert!(played.unwrap_err().message().contains(FULL));
    assert_eq!(site.curl(&site.video("clip"), &[]).status, 200);

    drop((downloads, players, sessions));
    wait_until("room", || {
        site.curl(&site.video("clip/video.mp4?download"), &[])
            .status
            == 200
    });
}

#[test]
fn cameras_and_viewers_past_the_limit_on_open_files_are_refused_and_the_node_answers() {
    let site = Site::new();
    site.make_video("clip.mp4", 60, H264);
    let (_camera, address) = site.camera("clip.mp4", "");
    let add = |number| format!("camera add c{number} rtsp://{address} --rate 500kbps");
    let server = Process::start(serve_after(&site, "ulimit -n 64", ""), None);
    wait_until_ready(&site);
    for number in 0..3 {
        site.run(&add(number));
    }
    site.fails(&add(3), 3, "no room for \"c3\": the gateway at");

    let watch = "/api/v1/streams/c0/live.m3u8";
    wait_until("video", || request_and_stall(&site, watch).1 == 200);
    let viewers = stall_until_refused(&site, watch);
    let strangers: Vec<_> = (0..100)
        .map(|_| TcpStream::connect((&*site.host, 7400)))
        .collect();
    site.wait_for_health("ok");
    drop((viewers, strangers));
    server.stop();

    // With a lower limit still, a camera that was added before says why it is not recorded.
    let _server = Process::start(serve_after(&site, "ulimit -n 56", ""), None);
    wait_until_ready(&site);
    site.wait_for_problem("limit of 56 open files allows no more");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recording_that_is_behind_is_a_problem_until_it_has_caught_up() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let manager = site.manager(7401);
    let client = site.client();
    let camera = Camera::start(&client, "door", "none").await;
    camera.records(1).await;
    manager.signal(Signal::STOP);
    site.wait_for_problem("door: its recording is");
    manager.signal(Signal::CONT);
    wait_until("it to catch up", || {
        !site.run("status").contains("its recording is")
    });
    let sent = camera.finish().await;
    assert_eq!(feed::read(&client, "door").await, unbroken(sent));
}
