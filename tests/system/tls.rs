//! TLS, with the cluster's own authority and with an operator's certificates.

use stagger_presentation_client::{Client, Pace, PlayOptions, Source, Transport};
use stagger_test_support::{Process, Site, TOKEN, feed, wait_until};

/// With a certificate in the data directory of each port's node.
fn secure(ports: &[u16]) -> Site {
    let mut site = Site::new();
    for port in ports {
        site.run(&format!(
            "tls issue {} --authority authority --out node-{port}/tls",
            site.host
        ));
    }
    site.authority = Some(site.path("authority/ca.pem"));
    site
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_speaks_only_tls_and_its_nodes_must_show_certificates() {
    let site = secure(&[7400, 7401, 7402]);
    let (host, _scheduler) = (&site.host, site.node("scheduler", 7400, ""));
    let node = site.token("nodes --role node");
    let _manager = site.node(
        "device-manager",
        7401,
        &format!("--disk a:64MiB --token {node}"),
    );
    let _gateway = site.node("gateway", 7402, &format!("--demo --token {node}"));
    feed::store(&site.client(), Source::Clip("clip".into()), 0..50, 800).await;
    for transport in [Transport::Grpc, Transport::Udp] {
        let mut options = PlayOptions::default();
        (options.pace, options.transport) = (Pace::BestEffort, transport);
        assert_eq!(
            feed::drain(site.client().play("clip", options).await.unwrap()).await,
            feed::unbroken(0..50)
        );
    }
    wait_until("footage", || site.json("ls demo")["spans"][0].is_object());
    let links = site.json("share demo");
    for version in ["--http1.1", "--http2"] {
        let reply = site.curl(
            links["mp4"].as_str().unwrap(),
            &["--cacert", "authority/ca.pem", version],
        );
        assert!(
            reply.status == 200 && reply.body.len() > 1000,
            "{}",
            reply.head
        );
    }
    let rtsp = |scheme| {
        site.program(
            "/usr/bin/ffmpeg",
            &format!("-v error -i {scheme}://a:{TOKEN}@{host}:8402/demo -frames 5 -f null -"),
        )
        .output()
        .unwrap()
    };
    assert!(
        rtsp("rtsps").status.success() && links["rtsp"].as_str().unwrap().starts_with("rtsps://")
    );
    assert!(String::from_utf8_lossy(&rtsp("rtsp").stderr).contains("use rtsps://"));
    assert!(site.run("doctor").matches("reaches every node (3)").count() == 3);

    site.fails(
        &format!("status --url http://{host}:7400"),
        1,
        "this node uses TLS",
    );
    assert_eq!(
        site.curl(
            &format!("http://{host}:7402/api/v1/status"),
            &["--oauth2-bearer", TOKEN]
        )
        .status,
        400
    );
    assert_eq!(
        site.curl(&format!("http://{host}:7402/"), &[])
            .header("location"),
        format!("https://{host}:7402/")
    );
    assert_eq!(
        site.curl(&format!("http://{host}:7402/readyz"), &[]).status,
        200
    );
    let unknown = Client::new(&site.url(), TOKEN)
        .unwrap()
        .timeline("clip")
        .await
        .unwrap_err();
    assert!(
        unknown.to_string().contains("unknown authority"),
        "{unknown}"
    );

    site.fails(
        &format!("status --token {node}"),
        1,
        "must show a certificate",
    );
    let join = format!(
        "gateway --listen {host}:7410 --join {} --data stranger",
        site.url()
    );
    site.fails(&join, 1, "must show a certificate");
    site.run(&format!(
        "tls issue {host} --authority other --out stranger/tls"
    ));
    let mut stranger = site.spawn(&join);
    stranger.wait_for_line(|line| line.contains("waiting to join").then_some(()));
    assert_eq!(site.json("status")["nodes"].as_array().unwrap().len(), 2);
    site.fails(
        "tls issue --authority authority --out stranger/tls",
        1,
        "from another authority",
    );
}

#[test]
fn a_certificate_that_is_running_out_is_a_problem_until_it_is_renewed_with_no_restart() {
    let site = secure(&[7400]);
    let issue = |lasts: &str| {
        site.run(&format!(
            "tls issue {} --authority authority --data node-7400 --lasts {lasts}",
            site.host
        ))
    };
    issue("84h");
    let _server = site.serve();
    site.wait_for_problem("its certificate has 3");
    issue("1y");
    site.wait_for_health("ok");
    site.run("tls issue elsewhere.example --authority authority --out node-7400/tls");
    site.fails("status", 1, "not valid for name");
}

#[test]
fn an_operators_own_certificate_is_enough_for_one_machine() {
    let mut site = Site::new();
    let flags = format!(
        "req -x509 -newkey rsa:2048 -nodes -keyout own.key -out own.crt -subj /CN=nvr -days 99 \
         -addext subjectAltName=IP:{} -addext extendedKeyUsage=serverAuth",
        site.host
    );
    assert!(
        site.program("/usr/bin/openssl", &flags)
            .output()
            .unwrap()
            .status
            .success()
    );
    site.fails(
        "serve --tls-cert own.key --tls-key own.key",
        2,
        "holds no certificate",
    );
    let _server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --demo --tls-cert own.crt --tls-key own.key --rtsp-plaintext",
    );
    site.authority = Some(site.path("own.crt"));
    wait_until("footage", || {
        site.json("status")["streams"][0]["durable_until"].is_string()
    });
    site.run("export demo -o demo.mp4");
    assert_eq!(
        site.curl(&format!("{}/", site.url()), &["--cacert", "own.crt"])
            .status,
        200
    );
    assert_eq!(
        stagger_test_support::http::Rtsp::new(&site, "demo")
            .ask("DESCRIBE", "")
            .status,
        200
    );
}

#[test]
fn listening_beyond_loopback_in_the_clear_takes_a_flag() {
    let site = Site::new();
    // In a network of its own, so that nothing is ever open to the machine's.
    let alone = |flags: &str| {
        let script = format!("ip link set lo up && exec \"$0\" serve --disk a:64MiB {flags}");
        let mut command = site.program("/usr/bin/unshare", "--net --map-root-user /bin/sh -c");
        command
            .arg(script)
            .arg(env!("CARGO_BIN_EXE_stagger"))
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        Process::start(command, None)
    };
    for (flags, step) in [
        ("--listen 0.0.0.0:7400", "with --plaintext"),
        ("--rtsp-listen 0.0.0.0:7401", "with --rtsp-plaintext"),
    ] {
        let mut refused = alone(flags);
        assert!(
            refused.wait().code() == Some(2) && refused.log().contains(step),
            "{}",
            refused.log()
        );
    }
    alone("--listen 0.0.0.0:7400 --advertise 127.0.0.1:7400 --plaintext")
        .wait_for_line(|line| line.contains("Stagger is running").then_some(()));
}

#[cfg(feature = "etcd")]
#[test]
fn etcd_is_reached_over_tls_with_a_certificate_and_a_standby_learns_of_tokens() {
    let site = secure(&[7400, 7402]);
    let (host, etcd) = (&site.host, format!("https://{}:12379", site.host));
    site.run(&format!(
        "tls issue {host} --authority for-etcd --out etcd-tls"
    ));
    let flags = format!(
        "--listen-client-urls {etcd} --advertise-client-urls {etcd} --listen-peer-urls http://{host}:12380 --client-cert-auth \
         --trusted-ca-file etcd-tls/ca.pem --cert-file etcd-tls/cert.pem --key-file etcd-tls/key.pem"
    );
    let _etcd = Process::start(site.program("/usr/bin/etcd", &flags), None);
    let mut refused = site.spawn(&format!(
        "scheduler --data node-7400 --listen {host}:7400 --etcd {etcd} --etcd-ca etcd-tls/ca.pem"
    ));
    refused.wait_for_line(|line| line.contains("cannot lead").then_some(()));
    drop(refused);
    let flags = format!(
        "--etcd {etcd} --etcd-ca etcd-tls/ca.pem --etcd-cert etcd-tls/cert.pem --etcd-key \
         etcd-tls/key.pem"
    );
    let (_leader, _standby) = (
        site.node("scheduler", 7400, &flags),
        site.node("scheduler", 7402, &flags),
    );
    let status = format!(
        "status --url {host}:7402 --token {}",
        site.token("late --role monitor")
    );
    wait_until("the standby to know it", || {
        site.command(&status).output().unwrap().status.success()
    });
    site.run("token revoke late");
    site.fails(&status, 1, "revoked");
}
