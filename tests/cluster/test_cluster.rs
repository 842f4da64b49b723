//! A cluster inside a test, which is driven by the same command lines as a real one.
//!
//! In a command line, `~/` stands for the test's scratch directory. Node `n` runs on the machine
//! `node-n` and keeps its data in `~/node-n`. Node 0 has the scheduler.

use std::cell::Cell;
use std::ffi::OsString;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use serde_json::Value;
use stagger::{Embedding, Host, run_embedded};
use stagger_device_manager::IoMode;
use stagger_presentation_client::Client;
use stagger_rpc::channel::{ChannelPool, READINESS_PATH};
use stagger_test_support::{
    Site, TOKEN, WAIT_TIMEOUT, find_disk, gap_reasons, is_at_rest, span_seconds,
};
use tempfile::NamedTempFile;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tower::ServiceExt;

use crate::environment::{self, PORT};
use crate::simulation::{self, Machines};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Waits, in virtual time, until a condition holds.
pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(POLL_INTERVAL).await;
    }
}

fn url_of(node: u16) -> String {
    format!("http://node-{node}:{PORT}")
}

/// What a command prints, and the means to ask it to stop.
struct Terminal {
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    stop: CancellationToken,
}

impl Terminal {
    fn new() -> Self {
        Self {
            stdout: NamedTempFile::new().unwrap(),
            stderr: NamedTempFile::new().unwrap(),
            stop: CancellationToken::new(),
        }
    }

    fn embedding(&self) -> Embedding {
        Embedding {
            stdout: self.stdout.reopen().unwrap(),
            stderr: self.stderr.reopen().unwrap(),
            stop: self.stop.clone(),
        }
    }

    fn errors(&self) -> String {
        std::fs::read_to_string(&self.stderr).unwrap()
    }
}

/// A node or a long command, on a machine of its own. Dropping this kills it.
pub struct Process {
    machines: Machines,
    machine: String,
    terminal: Terminal,
    exit_code: Rc<Cell<Option<u8>>>,
}

impl Process {
    /// Asks for a clean stop, and expects one.
    pub async fn stop(self) {
        self.terminal.stop.cancel();
        wait_until("a process to end", async || self.exit_code.get().is_some()).await;
        assert_eq!(self.exit_code.get(), Some(0), "{}", self.terminal.errors());
    }

    /// Cuts the process off, with its connections left open, as if its machine had hung.
    pub fn hang(&self) {
        self.machines.hang(&self.machine);
    }

    /// Whether it has written anything to its standard output.
    pub fn has_output(&self) -> bool {
        self.terminal.stdout.as_file().metadata().unwrap().len() > 0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.machines.kill(&self.machine);
    }
}

pub struct TestCluster {
    /// Only its scratch directory and its ffmpeg are used.
    site: Site,
    machines: Machines,
    /// How many commands have been given a machine of their own.
    spawned: Cell<usize>,
}

impl TestCluster {
    /// Runs `test` with a cluster that has no nodes yet.
    pub fn run_test(test: impl AsyncFnOnce(Self) + Send + 'static) {
        simulation::run(async move |machines| {
            test(Self {
                site: Site::new(),
                machines,
                spawned: Cell::new(0),
            })
            .await;
        });
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.site.path(name)
    }

    pub fn make_video(&self, file: &str, seconds: u32, codecs: &str) {
        self.site.make_video(file, seconds, codecs);
    }

    pub fn url(&self) -> String {
        url_of(0)
    }

    pub fn client(&self) -> Client {
        Client::new(&self.url(), TOKEN).unwrap()
    }

    /// Splits a command line, and adds the way to the cluster where the line does not give another.
    fn arguments(&self, line: &str) -> Vec<OsString> {
        let mut line = format!("stagger {line}");
        let defaults = [
            ("--url", self.url()),
            ("--token", TOKEN.into()),
            ("--data", "~/operator".into()),
        ];
        for (flag, value) in defaults {
            if !line.contains(flag) {
                line += &format!(" {flag} {value}");
            }
        }
        let expand = |word: &str| match word.strip_prefix("~/") {
            Some(name) => self.path(name).into(),
            None => word.into(),
        };
        line.split_whitespace().map(expand).collect()
    }

    /// Runs a command line on `machine`. If it starts a node, that listens at `url`.
    fn start(&self, machine: String, line: &str, url: Option<String>) -> Process {
        let arguments = self.arguments(line);
        let process = Process {
            machines: self.machines.clone(),
            machine,
            terminal: Terminal::new(),
            exit_code: Rc::default(),
        };
        let embedding = process.terminal.embedding();
        let exit_code = process.exit_code.clone();
        self.machines.start(&process.machine, async move {
            let host = match url {
                Some(url) => Some(Host::new(
                    environment::listen().await,
                    url,
                    IoMode::Emulated,
                )),
                None => None,
            };
            exit_code.set(Some(run_embedded(arguments, embedding, host).await));
        });
        process
    }

    /// Starts a command that runs for long, such as `play`.
    pub fn spawn(&self, line: &str) -> Process {
        self.spawned.set(self.spawned.get() + 1);
        self.start(format!("command-{}", self.spawned.get()), line, None)
    }

    /// Starts node `number` in a `role`, and waits until it is ready.
    pub async fn node(&self, role: &str, number: u16, flags: &str) -> Process {
        let role_flags = match role {
            "scheduler" => String::new(),
            // The analytics run ffmpeg, which cannot keep to virtual time.
            "serve" => "--no-analytics".into(),
            _ => format!("--join {}", self.url()),
        };
        let line = format!("{role} --data ~/node-{number} {role_flags} {flags}");
        let url = url_of(number);
        let node = self.start(format!("node-{number}"), &line, Some(url.clone()));
        wait_until("a node to be ready", async || {
            // The machine's name is known only once it has booted.
            sleep(POLL_INTERVAL).await;
            assert_eq!(node.exit_code.get(), None, "{}", node.terminal.errors());
            ChannelPool::anonymous(Default::default())
                .probe(&url, READINESS_PATH)
                .await
                == Ok(true)
        })
        .await;
        node
    }

    /// Starts every role on node 0, with two disks.
    pub async fn serve(&self) -> Process {
        self.node("serve", 0, "--disk ~/a:128MiB --disk ~/b:128MiB")
            .await
    }

    /// Starts a device manager with one small disk, `~/disk-number`.
    pub async fn manager(&self, number: u16) -> Process {
        self.node(
            "device-manager",
            number,
            &format!("--disk ~/disk-{number}:64MiB"),
        )
        .await
    }

    pub async fn managers<const N: usize>(&self, numbers: [u16; N]) -> [Process; N] {
        let mut managers = Vec::new();
        for number in numbers {
            managers.push(self.manager(number).await);
        }
        managers.try_into().ok().unwrap()
    }

    async fn run_expecting(&self, line: &str, expected_code: u8) -> Terminal {
        let terminal = Terminal::new();
        let code = Box::pin(run_embedded(
            self.arguments(line),
            terminal.embedding(),
            None,
        ))
        .await;
        assert_eq!(code, expected_code, "stagger {line}: {}", terminal.errors());
        terminal
    }

    /// Expects a command to succeed, and returns what it prints.
    pub async fn run(&self, line: &str) -> String {
        std::fs::read_to_string(self.run_expecting(line, 0).await.stdout).unwrap()
    }

    /// Expects a command to exit with `code`, and to say `expected`. Returns all that it says.
    pub async fn fails(&self, line: &str, code: u8, expected: &str) -> String {
        let message = self.run_expecting(line, code).await.errors();
        assert!(message.contains(expected), "stagger {line}: {message}");
        message
    }

    pub async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).await).unwrap()
    }

    /// Makes a token, with the flags of `token add`.
    pub async fn token(&self, arguments: &str) -> String {
        self.run(&format!("token add {arguments}"))
            .await
            .trim()
            .into()
    }

    /// Sends an HTTP GET to a node.
    pub async fn get(
        &self,
        node: u16,
        path: &str,
        token: &str,
        headers: &[(&str, &str)],
    ) -> http::Response<Body> {
        let mut request =
            http::Request::get(path).header("authorization", format!("Bearer {token}"));
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let channel = ChannelPool::anonymous(Default::default())
            .channel(&url_of(node))
            .unwrap();
        channel
            .oneshot(request.body(Body::empty()).unwrap())
            .await
            .unwrap()
    }

    /// The status of the disk whose path ends in `name`.
    pub async fn disk(&self, name: &str) -> Value {
        find_disk(&self.json("status").await, name)
    }

    /// How long each unbroken span of a stream is, in seconds.
    pub async fn spans(&self, stream: &str) -> Vec<f64> {
        span_seconds(&self.json(&format!("ls {stream}")).await)
    }

    /// The reason for each gap of a stream.
    pub async fn gaps(&self, stream: &str) -> Vec<String> {
        gap_reasons(&self.json(&format!("ls {stream}")).await)
    }

    pub async fn wait_for_problem(&self, words: &str) {
        wait_until(words, async || {
            self.json("status").await["problems"]
                .to_string()
                .contains(words)
        })
        .await;
    }

    /// Waits until all is well, and all footage is where it belongs.
    pub async fn wait_for_rest(&self) {
        wait_until("repairs to end", async || {
            is_at_rest(&self.json("status").await)
        })
        .await;
    }
}
