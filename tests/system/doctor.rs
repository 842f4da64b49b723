//! `doctor`, versions, and what the API says of itself.

use prost::Message;
use stagger_proto::v1;
use stagger_rpc::channel::ChannelPool;
use stagger_test_support::{Process, Site, TOKEN, grpc, wait_until};

#[test]
fn doctor_finds_a_wrong_clock_a_low_limit_and_a_node_that_cannot_be_reached() {
    let site = Site::new();
    let (host, _server) = (&site.host, site.serve());
    let findings = || {
        let output = site.command("doctor --json").output().unwrap();
        let found: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let line = |each: &serde_json::Value| {
            ["where", "check", "verdict", "text"]
                .map(|field| each[field].as_str().unwrap())
                .join(" ")
        };
        (
            output.status.code().unwrap(),
            found["findings"]
                .as_array()
                .unwrap()
                .iter()
                .map(line)
                .collect::<Vec<_>>()
                .join("\n"),
        )
    };
    let (code, well) = findings();
    assert!(
        code == 0
            && ["io_uring ok", "direct IO ok", "clock ok", "network ok"]
                .iter()
                .all(|words| well.contains(&format!(":7400 {words}"))),
        "{well}"
    );

    let start = |before: &str, port: u16, flags: &str| {
        let (program, arguments) = before.split_once(' ').unwrap();
        let mut command = site.program(program, arguments);
        command.arg(env!("CARGO_BIN_EXE_stagger")).args(
            format!(
                "gateway --data {port} --listen {host}:{port} --join {} {flags}",
                site.url()
            )
            .split_whitespace(),
        );
        Process::start(command, None)
    };
    let library = format!(
        "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
        std::env::consts::ARCH
    );
    let _ahead = start(
        &format!("/usr/bin/env LD_PRELOAD={library} FAKETIME=+30 FAKETIME_DONT_FAKE_MONOTONIC=1"),
        7410,
        "",
    );
    let _cramped = start("/usr/bin/prlimit --nofile=512", 7420, "");
    let _hidden = start("/usr/bin/env --", 7430, &format!("--advertise {host}:7439"));
    wait_until("the nodes", || {
        site.json("status")["nodes"].as_array().unwrap().len() == 4
    });
    let (code, ill) = findings();
    let expected = [
        ":7410 clock failed 30",
        ":7420 open files failed",
        ":7439 network failed",
        &format!(":7400 network failed cannot reach http://{host}:7439"),
    ];
    assert!(
        code == 1 && expected.iter().all(|words| ill.contains(words)),
        "{ill}"
    );
    assert!(
        site.command("doctor --disk /proc")
            .env_remove("STAGGER_TOKEN")
            .output()
            .is_ok_and(
                |output| String::from_utf8_lossy(&output.stdout).contains("direct IO   warning")
            )
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_give_their_versions_and_refuse_a_peer_that_they_would_misunderstand() {
    let site = Site::new();
    let _server = site.serve();
    let status = site.json("status");
    assert_eq!(
        [&status["version"], &status["nodes"][0]["version"]],
        [env!("CARGO_PKG_VERSION"); 2]
    );
    let (links, bearer, node) = (
        ChannelPool::anonymous(Default::default()),
        format!("Bearer {TOKEN}"),
        v1::Node::default().encode_to_vec(),
    );
    for (spoken, refusal) in [
        ("2-2", None),
        ("1-7", None),
        ("7-9", Some("upgrade that node")),
        ("1-1", Some("upgrade the caller")),
    ] {
        let headers = [("authorization", &*bearer), ("stagger-protocol", spoken)];
        let why = grpc::call(
            &links,
            &site.url(),
            "/stagger.v1.Scheduler/Join",
            &headers,
            &node,
        )
        .await
        .err();
        assert_eq!(
            why.as_ref()
                .and_then(|status| status.message().rsplit("; ").next()),
            refusal
        );
    }
}

#[test]
fn one_id_follows_a_request_through_the_log_of_every_role() {
    let site = Site::new();
    let flags = "--log debug --log-json";
    let mut nodes = [
        site.node("scheduler", 7400, flags),
        site.node("device-manager", 7401, &format!("--disk a:64MiB {flags}")),
        site.node("gateway", 7402, &format!("--demo {flags}")),
    ];
    wait_until("footage", || {
        site.json("status")["streams"][0]["durable_until"].is_string()
    });
    let reply = site.curl(
        &format!("http://{}:7402/api/v1/streams/demo/video.mp4", site.host),
        &["--oauth2-bearer", TOKEN],
    );
    // A node's log is written by a thread of its own, so a line may follow the reply.
    for node in &mut nodes {
        node.wait_for_line(|line| {
            let line: serde_json::Value = serde_json::from_str(line).ok()?;
            (line["span"]["id"] == reply.header("x-request-id")).then_some(())
        });
    }
}
