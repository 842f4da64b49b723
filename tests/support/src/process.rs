//! A child process that ends with its test, and shows its log if that fails.

use std::io::Write;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait_for;

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Standard output goes to the log too, unless there is an `output`.
    pub fn start(mut command: Command, output: Option<std::fs::File>) -> Self {
        let log = NamedTempFile::new().unwrap();
        let handle = || log.as_file().try_clone().unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(output.unwrap_or_else(handle))
            .stderr(handle());
        Self {
            child: command.spawn().unwrap(),
            log,
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    /// Waits for `pick` to find something in a whole line of the log.
    pub fn wait_for_line<T>(&mut self, pick: impl Fn(&str) -> Option<T>) -> T {
        wait_for("a line of the log", || {
            let ended = self.child.try_wait().unwrap();
            let log = self.log();
            let mut lines = log
                .split_inclusive('\n')
                .filter_map(|line| line.strip_suffix('\n'));
            let found = lines.find_map(&pick);
            assert!(found.is_some() || ended.is_none(), "the process ended");
            found
        })
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn close_input(&mut self) -> Option<ChildStdin> {
        self.child.stdin.take()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.child.try_wait().unwrap())
    }

    /// Asks for a clean stop, and expects one.
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
        if std::thread::panicking() {
            eprintln!(
                "--- the log of process {} ---\n{}",
                self.child.id(),
                self.log()
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
