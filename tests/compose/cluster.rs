//! The shipped Compose files, brought up under a name of their own, and torn down afterwards.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use stagger_test_support::{Site, TOKEN, wait_until};

pub struct Cluster {
    pub site: Site,
    project: String,
    /// Where the ports are published.
    pub address: String,
    pub is_direct: bool,
}

#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command
        .output()
        .expect("the tests need Docker and Compose; run scripts/test");
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

#[track_caller]
pub fn docker(arguments: &str) -> String {
    output(Command::new("docker").args(arguments.split_whitespace()))
}

impl Cluster {
    pub fn up() -> Self {
        let (site, source) = (
            Site::new(),
            Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy"),
        );
        std::fs::create_dir(site.path("deploy")).unwrap();
        for file in ["Dockerfile", "build", "docker-compose.yml", "direct.yml"] {
            std::fs::copy(source.join(file), site.path("deploy").join(file)).unwrap();
        }
        output(
            Command::new("strip")
                .arg("-o")
                .arg(site.path("deploy/stagger"))
                .arg(env!("CARGO_BIN_EXE_stagger")),
        );
        let (project, address) = (
            format!("stagger-test-{}", std::process::id()),
            site.host.clone(),
        );
        let cluster = Self {
            site,
            project,
            address,
            is_direct: false,
        };
        // The name of a container that is down must not be looked up beyond this machine.
        std::fs::write(
            cluster.site.path("deploy/offline.yml"),
            "services: {gateway: {}}",
        )
        .unwrap();
        let services = cluster.compose("--profile fourth config --services");
        let networked = services.lines().filter(|&name| name != "certificates");
        let offline: String = networked
            .map(|name| format!("  {name}: {{dns: 127.0.0.1}}\n"))
            .collect();
        std::fs::write(
            cluster.site.path("deploy/offline.yml"),
            format!("services:\n{offline}"),
        )
        .unwrap();
        cluster.compose("up -d");
        cluster
    }

    fn command(&self, arguments: &str) -> Command {
        // So that another Compose can be tried, as in COMPOSE='docker compose'.
        let tool = std::env::var("COMPOSE").unwrap_or("docker-compose".into());
        let direct = if self.is_direct { "-f direct.yml" } else { "" };
        let line = format!(
            "{tool} -p {} -f docker-compose.yml -f offline.yml {direct} {arguments}",
            self.project
        );
        let mut command = Command::new("env");
        command
            .args(line.split_whitespace())
            .current_dir(self.site.path("deploy"))
            .envs([
                ("STAGGER_TOKEN", TOKEN),
                ("STAGGER_IMAGE", &self.project),
                ("HOST_ADDRESS", &self.address),
                ("DISK_SIZE", "256MiB"),
                ("BANK_SIZE", "128MiB"),
                ("BUILD_IMAGE", "stagger-test-base"),
                ("BASE_IMAGE", "stagger-test-base"),
                ("ETCD_IMAGE", "stagger-test-etcd"),
            ]);
        command
    }

    #[track_caller]
    pub fn compose(&self, arguments: &str) -> String {
        output(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn container(&self, service: &str) -> String {
        let label = "--filter label=com.docker.compose";
        docker(&format!(
            "ps -aq {label}.project={} {label}.service={service}",
            self.project
        ))
    }

    /// Does `verb` to the container of `service`.
    #[track_caller]
    pub fn docker(&self, verb: &str, service: &str) -> String {
        docker(&format!("{verb} {}", self.container(service)))
    }

    /// The full name of a network or a volume.
    pub fn own(&self, name: &str) -> String {
        format!("{}_{name}", self.project)
    }

    /// Null while there is none to be had.
    pub fn status(&self) -> Value {
        let output = self
            .site
            .command(&format!("status --json --url http://{}:7400", self.address))
            .output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap_or_default()
    }

    /// The service that leads, once one other than `not` does.
    #[track_caller]
    pub fn leader(&self, not: &str) -> String {
        stagger_test_support::wait_for("a leader", || {
            let status = self.status();
            let service = status["leader"]
                .as_str()?
                .strip_prefix("http://")?
                .strip_suffix(":7400")?;
            (service != not).then(|| service.to_owned())
        })
    }

    /// Until all is well, with so many disks and a standby, and all footage is where it belongs.
    #[track_caller]
    pub fn wait_for_rest(&self, disks: usize) {
        wait_until("the cluster to be at rest", || {
            let status = self.status();
            let count = |of: &str| status[of].as_array().map(Vec::len);
            status["health"] == "ok"
                && status["repair"].is_null()
                && (count("disks"), count("standbys")) == (Some(disks), Some(1))
        });
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let logs = self
            .command(
                "logs --no-color --tail 60 certificates tokens etcd-1 scheduler-1 scheduler-2 \
                 gateway",
            )
            .output();
        if std::thread::panicking() {
            eprintln!(
                "{:#}\n{}",
                self.status(),
                String::from_utf8_lossy(&logs.unwrap().stdout)
            );
        }
        drop(self.command("unpause").output());
        drop(
            self.command("--profile fourth down --volumes --timeout 0")
                .output(),
        );
        drop(Command::new("docker").args(["rmi", &self.project]).output());
    }
}
