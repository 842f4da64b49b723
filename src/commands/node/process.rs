//! What a node's process sets up for itself: its log, its limits, and the lock on its data.

use std::fs::{DirBuilder, File};
use std::io::IsTerminal;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit};
use tracing_subscriber::EnvFilter;

use crate::input::args::Node;

pub fn prepare(node: &Node) {
    let filter = EnvFilter::new(format!("warn,stagger={}", node.log));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    let logs = logs.with_writer(std::io::stderr);
    match node.log_json {
        true => logs.json().flatten_event(true).with_span_list(false).init(),
        false => logs.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    // Each camera and each viewer is a socket, and the usual soft limit is 1,024.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    if let Err(error) =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Makes the data directory, and keeps other processes out of it while the file is open.
pub fn claim(data: &Path) -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(data);
    let lock = made.and_then(|()| File::create(data.join("lock")));
    let lock =
        lock.with_context(|| format!("cannot use {}, so give another --data", data.display()))?;
    lock.try_lock().map_err(|_| {
        anyhow!("another Stagger is running in {}; stop it, or give another --data", data.display())
    })?;
    Ok(lock)
}
