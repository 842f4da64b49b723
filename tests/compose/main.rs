//! The shipped Compose files in real containers, through one fault after another.

mod camera;
mod cluster;

use std::time::Duration;

use stagger_presentation_client::{Client, Event, Pace, PlayOptions, Position, Transport};
use stagger_test_support::{TOKEN, feed, wait_until};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use self::camera::Camera;
use self::cluster::{Cluster, docker};

struct Trial {
    cluster: Cluster,
    cameras: [Camera; 2],
}

impl Trial {
    fn records(&self, seconds: u64) {
        self.cameras
            .iter()
            .for_each(|camera| camera.records(seconds));
    }

    /// Every acknowledged frame is there, once and in order.
    async fn audit(&self, after: &str) {
        for camera in &self.cameras {
            let acknowledged = camera.acknowledged();
            let found = feed::read(&self.cluster.site.client(), camera.name).await;
            let wrong =
                (0..acknowledged).find(|&number| found.get(number as usize) != Some(&Ok(number)));
            let there = wrong.map(|at| found.get(at as usize));
            assert!(
                wrong.is_none(),
                "after {after}, {} has {there:?} for frame {wrong:?}",
                camera.name
            );
        }
    }

    /// Watches from the start and follows the recording. The count is of the frames shown.
    async fn watch(&self, stream: &str) -> (AbortOnDropHandle<()>, watch::Receiver<u64>) {
        let (mut options, (sender, shown)) = (PlayOptions::default(), watch::channel(0));
        options.from = Some(Position::AfterStart(Duration::ZERO));
        let mut playback = self
            .cluster
            .site
            .client()
            .play(stream, options)
            .await
            .unwrap();
        let viewer = tokio::spawn(async move {
            for number in 0.. {
                match playback.next().await.unwrap() {
                    Some(Event::Frame(frame, _)) if frame.pts == number => {
                        sender.send_replace(number as u64)
                    }
                    other => panic!("the viewer got {other:?} for frame {number}"),
                };
            }
        });
        (AbortOnDropHandle::new(viewer), shown)
    }

    fn wait_for_loss(&self) {
        wait_until("status to show the loss", || {
            self.cluster.status()["health"] == "degraded"
        });
    }

    fn disk_of(&self, service: &str) -> serde_json::Value {
        let status = self.cluster.site.json("status");
        let find = |list: &str, field: &str, value: serde_json::Value| {
            status[list]
                .as_array()
                .unwrap()
                .iter()
                .find(|each| each[field] == value)
                .unwrap()
                .clone()
        };
        find(
            "disks",
            "node",
            find("nodes", "url", format!("http://{service}:7400").into())["id"].clone(),
        )
    }

    async fn kill_a_device_manager(&self) {
        self.cluster.docker("kill", "device-manager-1");
        self.wait_for_loss();
        self.records(3);
        self.audit("killing a device manager").await;
        self.cluster.docker("start", "device-manager-1");
    }

    fn kill_the_leader(&self) {
        let old = self.cluster.leader("");
        self.cluster.docker("kill", &old);
        self.cluster.leader(&old);
        self.cluster.docker("start", &old);
    }

    async fn cut_a_node_off(&self) {
        let network = self.cluster.own("default");
        self.cluster
            .docker(&format!("network disconnect {network}"), "device-manager-2");
        self.wait_for_loss();
        self.records(3);
        self.audit("cutting a node off").await;
        self.cluster.docker(
            &format!("network connect --alias device-manager-2 {network}"),
            "device-manager-2",
        );
    }

    fn pause_the_leader(&self) {
        let (old, site) = (self.cluster.leader(""), &self.cluster.site);
        self.cluster.docker("pause", &old);
        let new = self.cluster.leader(&old);
        site.run("set demo --keep 2d");
        self.cluster.docker("unpause", &old);
        // Asked as soon as it wakes, it speaks for the new leader and not from its own memory.
        let answer = docker(&format!(
            "exec {} stagger ls demo --json",
            self.cluster.container(&old)
        ));
        assert!(answer.contains("\"keep_seconds\": 172800"), "{answer}");
        assert_eq!(self.cluster.leader(""), new);
    }

    fn stop_etcd(&self) {
        // Any take that the last fault began is listed first, as nothing of it is acknowledged until then.
        self.records(3);
        self.cluster
            .compose("stop --timeout 1 etcd-1 etcd-2 etcd-3");
        wait_until("the leader to stand down", || {
            self.cluster.status().is_null()
        });
        self.cluster
            .site
            .fails("export demo -o other.mp4", 1, "cannot use etcd at");
        self.records(3);
        self.cluster.compose("start etcd-1 etcd-2 etcd-3");
    }

    async fn wipe_a_disk_and_then_lose_another(&self) {
        let id = self.disk_of("device-manager-3")["id"]
            .as_str()
            .unwrap()
            .to_owned();
        self.cluster.docker("kill", "device-manager-3");
        docker(&format!(
            "run --rm -v {}:/disk stagger-test-base rm /disk/stagger.disk",
            self.cluster.own("disk-3")
        ));
        self.cluster.docker("start", "device-manager-3");
        wait_until("the disk to be missed", || {
            self.disk_of("device-manager-3")["state"] == "missing"
        });
        self.cluster
            .site
            .run(&format!("disk replace {id} /disk --yes"));
        self.cluster.wait_for_rest(3);
        self.kill_a_device_manager().await;
    }

    async fn add_a_node_and_drain_another(&self) {
        self.cluster
            .compose("--profile fourth up -d --no-deps device-manager-4");
        self.cluster.wait_for_rest(4);
        self.cluster
            .site
            .run("node drain device-manager-2:7400 --yes");
        wait_until("the drain", || {
            self.disk_of("device-manager-2")["retirement"] == "drained"
        });
        self.cluster.docker("stop", "device-manager-2");
        self.cluster
            .site
            .run("node forget device-manager-2:7400 --yes");
        self.cluster.wait_for_rest(3);
        self.kill_a_device_manager().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_acknowledged_frame_is_lost_or_repeated_through_every_fault() {
    let cluster = Cluster::up();
    cluster.wait_for_rest(3);
    for service in ["etcd-1", "scheduler-2", "device-manager-3", "gateway"] {
        wait_until("its health check", || {
            cluster.docker("inspect -f {{.State.Health.Status}}", service) == "healthy"
        });
        assert_eq!(
            cluster.docker("port", service).is_empty(),
            service != "gateway"
        );
    }
    assert_ne!(
        docker(&format!("exec {} id -u", cluster.container("gateway"))),
        "0"
    );
    for service in ["device-manager-1", "gateway"] {
        assert!(!cluster.docker("inspect", service).contains(TOKEN));
        let tokens = cluster.site.json("token ls");
        let mut tokens = tokens["tokens"].as_array().unwrap().iter();
        assert!(tokens.any(|token| token["name"] == service && token["role"] == "node"));
    }
    docker(&format!(
        "exec {} stagger status",
        cluster.container("gateway")
    ));
    for (settings, is_let_in) in [
        ("", true),
        ("-u ETCDCTL_CERT -u ETCDCTL_KEY", false),
        ("-i", false),
    ] {
        let read = format!("env {settings} /usr/bin/etcdctl get --keys-only --prefix stagger/");
        let exec = ["exec", &cluster.container("etcd-1"), "sh", "-c", &read];
        let output = std::process::Command::new("docker")
            .args(exec)
            .output()
            .unwrap();
        assert_eq!(output.status.success(), is_let_in, "{output:?}");
    }
    cluster.site.run("export demo -o demo.mp4 --manifest");
    cluster.site.run("verify demo.mp4");
    let rtsp = cluster.site.rtsp("demo").replace(":8400", ":7401");
    for (flags, url) in [
        ("-t 1", cluster.site.video("demo/index.m3u8")),
        ("-t 1 -rtsp_transport tcp", rtsp),
    ] {
        assert!(cluster.site.pictures_with(flags, &url).len() > 20, "{url}");
    }
    cluster.site.fails(
        "play demo --from +0s --transport udp",
        1,
        "behind a gateway",
    );

    let url = cluster.site.url();
    let trial = Trial {
        cameras: [
            Camera::start(&url, "mirror").await,
            Camera::start(&url, "2+1").await,
        ],
        cluster,
    };
    let at_rest = || trial.cluster.wait_for_rest(3);
    trial.records(3);
    let viewers = [trial.watch("mirror").await, trial.watch("2+1").await];
    trial.kill_a_device_manager().await;
    at_rest();
    trial.kill_the_leader();
    at_rest();
    trial.cut_a_node_off().await;
    at_rest();
    trial.pause_the_leader();
    at_rest();
    trial.stop_etcd();
    at_rest();
    trial.wipe_a_disk_and_then_lose_another().await;
    at_rest();
    trial.add_a_node_and_drain_another().await;
    at_rest();
    trial.audit("everything").await;
    for (camera, (viewer, shown)) in trial.cameras.iter().zip(viewers) {
        let goal = camera.acknowledged();
        wait_until("the viewer to get there", || {
            viewer.is_finished() || *shown.borrow() >= goal
        });
        assert!(
            !viewer.is_finished(),
            "the viewer of {} has ended",
            camera.name
        );
    }

    // With the second file, blocks come straight from the disks: the gateway is not even running.
    let Trial {
        mut cluster,
        cameras,
    } = trial;
    drop(cameras);
    let network = docker(&format!("network inspect {}", cluster.own("default")));
    let network: serde_json::Value = serde_json::from_str(&network).unwrap();
    cluster.address = network[0]["IPAM"]["Config"][0]["Gateway"]
        .as_str()
        .unwrap()
        .into();
    cluster.is_direct = true;
    cluster.compose(
        "--profile fourth up -d --no-deps scheduler-1 scheduler-2 device-manager-1 \
         device-manager-3 device-manager-4 gateway",
    );
    cluster.wait_for_rest(3);
    cluster.docker("stop", "gateway");
    let client = Client::new(
        &format!("http://{0}:7411,http://{0}:7412", cluster.address),
        TOKEN,
    )
    .unwrap();
    for transport in [Transport::Grpc, Transport::Udp] {
        let mut options = PlayOptions::default();
        (options.to, options.pace) = (
            Some(Position::AfterStart(Duration::from_millis(29_950))),
            Pace::Speed(8.0),
        );
        options.transport = transport;
        assert_eq!(
            feed::drain(client.play("2+1", options).await.unwrap()).await,
            feed::unbroken(0..300)
        );
    }
}
