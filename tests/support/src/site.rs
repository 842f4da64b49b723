//! A scratch directory, and the `stagger` commands that run in it.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::Value;
use stagger_presentation_client::Client;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::SchedulerChannel;
use tempfile::TempDir;

use super::{Process, find_disk, gap_reasons, is_at_rest, span_seconds, wait_until};

pub const TOKEN: &str = "token-of-the-tests";

/// The `stagger` that cargo has built for the tests.
fn binary() -> PathBuf {
    let path = std::env::var_os("CARGO_BIN_EXE_stagger");
    path.expect("the test runner says where the binary is")
        .into()
}

/// Where sites are made. It is under `target`, since `/tmp` may be in memory and lack direct IO.
fn scratch_directory() -> PathBuf {
    let directory = binary().ancestors().nth(2).unwrap().join("tmp");
    std::fs::create_dir_all(&directory).unwrap();
    directory
}

/// A site of real processes, with a directory and a loopback address of its own.
pub struct Site {
    directory: TempDir,
    /// A loopback address that no other test uses, so that any port of it is free.
    pub host: String,
    /// Set once its nodes use TLS.
    pub authority: Option<PathBuf>,
}

impl Default for Site {
    fn default() -> Self {
        Self::new()
    }
}

impl Site {
    pub fn new() -> Self {
        static SITES: AtomicU16 = AtomicU16::new(0);
        let (process, site) = (std::process::id(), SITES.fetch_add(1, Ordering::Relaxed));
        let host = format!(
            "127.{}.{}.{}",
            process / 250 % 250 + 1,
            process % 250,
            site + 1
        );
        Self {
            directory: tempfile::tempdir_in(scratch_directory()).unwrap(),
            host,
            authority: None,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn url(&self) -> String {
        format!(
            "{}://{}:7400",
            if self.authority.is_some() {
                "https"
            } else {
                "http"
            },
            self.host
        )
    }

    pub fn client(&self) -> Client {
        match &self.authority {
            Some(authority) => Client::with_authority(&self.url(), TOKEN, authority).unwrap(),
            None => Client::new(&self.url(), TOKEN).unwrap(),
        }
    }

    pub fn scheduler(&self) -> SchedulerChannel {
        let links = ChannelPool::new(TOKEN.parse().unwrap(), Default::default());
        SchedulerChannel::new(&self.url(), links).unwrap()
    }

    /// Runs `program` in the site's directory, with no environment but the way to its cluster.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.directory);
        command
            .env_clear()
            .env("HOME", self.directory.path())
            .env("TZ", "UTC");
        command
            .env("STAGGER_URL", self.url())
            .env("STAGGER_TOKEN", TOKEN)
            .stdin(Stdio::null());
        command.envs(
            self.authority
                .iter()
                .map(|authority| ("STAGGER_TLS_CA", authority)),
        );
        command
    }

    pub fn command(&self, arguments: &str) -> Command {
        self.program(binary(), arguments)
    }

    pub fn spawn(&self, arguments: &str) -> Process {
        Process::start(self.command(arguments), None)
    }

    /// Starts a role on `port`, with a data directory named for that, and waits until it is ready.
    pub fn node(&self, role: &str, port: u16, flags: &str) -> Process {
        let join =
            if port == 7400 || matches!(role, "scheduler" | "serve") || flags.contains("--join") {
                String::new()
            } else {
                format!("--join {}", self.url())
            };
        let place = format!("--data node-{port} --listen {}:{port}", self.host);
        let mut command = self.command(&format!("{role} {place} {join} {flags}"));
        // A test may put a directory `bin` in place of the system's.
        command.env(
            "PATH",
            Some(self.path("bin"))
                .filter(|own| own.exists())
                .unwrap_or("/usr/bin".into()),
        );
        // The next port may be another node's.
        command.env(
            "STAGGER_RTSP_LISTEN",
            format!("{}:{}", self.host, port + 1000),
        );
        // For a test's own S3, if it has one.
        command
            .env("AWS_ENDPOINT", format!("http://{}:7480", self.host))
            .env("AWS_ACCESS_KEY_ID", "id")
            .env("AWS_SECRET_ACCESS_KEY", "key");
        let mut node = Process::start(command, None);
        let signs = ["Stagger is", "is ready", "joined"];
        node.wait_for_line(|line| signs.iter().any(|sign| line.contains(sign)).then_some(()));
        node
    }

    /// Every role in one process, on two disks.
    pub fn serve(&self) -> Process {
        self.node("serve", 7400, "--disk a:128MiB --disk b:128MiB")
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "stagger {arguments}: {complaint}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Makes a token, with the flags of `token add`.
    #[track_caller]
    pub fn token(&self, arguments: &str) -> String {
        self.run(&format!("token add {arguments}")).trim().into()
    }

    /// Expects a command to exit with `code`, and to say `expected`.
    #[track_caller]
    pub fn fails(&self, arguments: &str, code: i32, expected: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            output.status.code(),
            Some(code),
            "stagger {arguments}: {message}"
        );
        assert!(message.contains(expected), "stagger {arguments}: {message}");
        message
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    pub fn wait_for_health(&self, health: &str) {
        wait_until(health, || self.json("status")["health"] == health);
    }

    #[track_caller]
    pub fn wait_for_problem(&self, words: &str) {
        wait_until(words, || {
            self.json("status")["problems"].to_string().contains(words)
        });
    }

    /// A device manager with one small disk, in a directory named for its port.
    pub fn manager(&self, port: u16) -> Process {
        self.node("device-manager", port, &format!("--disk disk-{port}:64MiB"))
    }

    /// The status of the disk in the directory `name`.
    #[track_caller]
    pub fn disk(&self, name: &str) -> Value {
        find_disk(&self.json("status"), name)
    }

    /// Waits until all is well, and all footage is where it belongs.
    #[track_caller]
    pub fn wait_for_rest(&self) {
        wait_until("repairs to end", || is_at_rest(&self.json("status")));
    }

    /// How long each unbroken span of a stream is, in seconds.
    pub fn spans(&self, stream: &str) -> Vec<f64> {
        span_seconds(&self.json(&format!("ls {stream}")))
    }

    /// The reason for each gap of a stream.
    pub fn gaps(&self, stream: &str) -> Vec<String> {
        gap_reasons(&self.json(&format!("ls {stream}")))
    }
}
