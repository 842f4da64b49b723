//! The Debian package, installed in a container and run by systemd.

use std::process::Command;

use stagger_test_support::{Site, wait_until};

struct Container(String);

impl Container {
    fn attempt(&self, script: &str) -> Result<String, String> {
        let output = Command::new("docker")
            .args(["exec", &self.0, "bash", "-euo", "pipefail", "-c", script])
            .output()
            .unwrap();
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() {
            Ok(printed)
        } else {
            Err(printed)
        }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.attempt(script)
            .unwrap_or_else(|printed| panic!("{script}: {printed}"))
    }

    #[track_caller]
    fn wait(&self, script: &str) {
        wait_until(script, || self.attempt(script).is_ok());
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{:?}", self.attempt("journalctl --lines 40"));
        }
        drop(
            Command::new("docker")
                .args(["rm", "--force", &self.0])
                .output(),
        );
    }
}

#[test]
fn the_package_installs_records_under_its_hardened_units_and_keeps_footage_when_purged() {
    let site = Site::new();
    let made = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/make-deb"))
        .arg(env!("CARGO_BIN_EXE_stagger"))
        .arg(site.path("out"))
        .output()
        .unwrap();
    assert!(
        made.status.success(),
        "{}",
        String::from_utf8_lossy(&made.stderr)
    );
    let container = Container(format!("stagger-package-{}", std::process::id()));
    // What systemd needs to confine a service, and no more.
    let flags = "run --detach --network none --hostname nvr --cap-add SYS_ADMIN --security-opt \
                 seccomp=unconfined --security-opt apparmor=unconfined --cgroupns private \
                 --tmpfs /run --env container=docker --name";
    let boot = "umount --recursive /sys/fs/cgroup; exec /lib/systemd/systemd";
    let started = Command::new("docker")
        .args(flags.split(' '))
        .args([&container.0, "--volume"])
        .arg(format!("{}:/out:ro", site.path("out").display()))
        .args(["stagger-test-base", "sh", "-c", boot])
        .output()
        .unwrap();
    assert!(
        started.status.success(),
        "{}",
        String::from_utf8_lossy(&started.stderr)
    );
    container.wait("systemctl is-active multi-user.target");

    container.run(
        "dpkg --install /out/*.deb && systemd-analyze verify --man=no stagger.service \
         stagger@gateway.service",
    );
    container
        .run("systemd-analyze security --threshold 20 stagger.service stagger@gateway.service");
    container.run("ls /usr/share/doc/stagger/docs/{guide/install.md,reference/cli.md}");
    container.run(
        "zgrep -q redundancy /usr/share/man/man1/stagger-camera-add.1.gz && source \
         /usr/share/bash-completion/completions/stagger && complete -p stagger",
    );
    container.run(
        "install -d -o stagger /srv/a && printf 'demo = true\ndisk = \"/srv/a:64MiB\"\nlisten = \
         \"0.0.0.0:7400\"\nadvertise = \"localhost:7400\"\n' >>/etc/stagger/serve.toml",
    );
    container.run("stagger tls issue && systemctl enable --now stagger");
    container.wait("stagger export demo -o /tmp/demo.mp4");
    assert!(container.run("stagger status").contains("io_uring"));
    container.run("stagger doctor");
    container.wait("journalctl --unit stagger | grep 'https://localhost:7400/#invitation='");

    container.run("stagger tls issue --out /var/lib/stagger-gateway/tls");
    container.run(
        "printf 'join = \"localhost:7400\"\nadvertise = \"localhost:7410\"\ntoken = \"%s\"\n' \
         $(stagger token add nodes --role node) >>/etc/stagger/gateway.toml",
    );
    container.run("systemctl enable --now stagger@gateway");
    container.wait("stagger status | grep 'localhost:7410  *up'");

    container.run("dpkg --install /out/*.deb && grep '^demo' /etc/stagger/serve.toml");
    container.wait("stagger status | grep 'Health: ok'");
    container.run(
        "dpkg --purge stagger && ! systemctl is-active stagger stagger@gateway && ls \
         /srv/a/stagger.disk /var/lib/stagger/catalog.redb && ! ls /etc/stagger",
    );
}
