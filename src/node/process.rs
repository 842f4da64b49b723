//! What a node's process sets up for itself: its log, its limits, and the lock on its data.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fs::{DirBuilder, File};
use std::io::IsTerminal;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit};
use stagger_node::metrics::MetricsRegistry;
use stagger_open_files::Shares;
use tracing_subscriber::EnvFilter;

use super::roles::Roles;
use crate::cli::args::Site;
use crate::cli::late_mount::await_file;
use crate::cli::output;

const MOUNT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Sets what every thread of the process must inherit. It is called before any is started.
pub fn prepare_before_threads(roles: &Roles) {
    if roles.has_footage() {
        stagger_device_manager::tune_allocator();
    }
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
}

/// Starts the log, and raises the limit on open files and shares it out.
pub fn prepare(roles: &Roles) -> Result<()> {
    let node = &roles.node;
    let filter = EnvFilter::new(format!("warn,stagger={}", node.log));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false);
    let logs = logs.with_writer(output::start_queues()?);
    if node.log_json {
        logs.json().flatten_event(true).with_span_list(false).init();
    } else {
        logs.with_ansi(std::io::stderr().is_terminal()).init();
    }
    // The usual hook writes to standard error itself, and so could wait for ever.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        output::note(format_args!(
            "thread '{}' {panic}",
            thread.name().unwrap_or_default()
        ));
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            output::note(backtrace);
        }
        // A panic on the main thread ends the process.
        if thread.name() == Some("main") {
            output::flush();
        }
    }));
    // Each camera and each viewer is a socket, and the usual soft limit is 1,024.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    if let Err(error) = rustix::process::setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    ) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    if let Some(limit) = rustix::process::getrlimit(Resource::Nofile).current {
        let devices = roles
            .disks
            .iter()
            .map(|disks| disks.disk.len() + disks.banks.bank.len());
        Shares::new(limit, devices.sum::<usize>() as u64, roles.gateway).install();
    }
    Ok(())
}

/// Adds the figures that belong to the process, and not to a role.
pub fn add_metrics(sheet: &mut MetricsRegistry) {
    sheet.counters(
        "log_lines_dropped",
        "Lines that were dropped, as the log was not read in time",
        [(Vec::new(), output::dropped_lines())],
    );
}

/// Returns once the keys and certificates that the node was given can be read.
pub fn await_files(roles: &Roles, site: &Site) -> Result<()> {
    let tls = &site.tls;
    let mut files = vec![
        &tls.tls_ca,
        &tls.tls_cert,
        &tls.tls_key,
        &roles.encryption.disk_key,
    ];
    if let Some(scheduling) = roles
        .scheduling
        .as_ref()
        .filter(|asked| asked.etcd.is_some())
    {
        let etcd = &scheduling.etcd_tls;
        files.extend([&etcd.etcd_ca, &etcd.etcd_cert, &etcd.etcd_key]);
    }
    for file in files.into_iter().flatten() {
        await_file(file, |why| tracing::warn!("{why}"))?;
    }
    Ok(())
}

/// Ends the process if a node's data is mounted over `data`, whose `lock` it holds.
///
/// The node then started before the mount, as a stranger to its own cluster. It does not stop cleanly,
/// as that would write the stranger's state over the real one. Its service manager starts it again.
pub fn watch_for_late_mount(data: &Path, lock: &File) -> Result<()> {
    let device = lock.metadata()?.dev();
    let data = data.to_owned();
    let watch = move || {
        let identity = data.join("node.json");
        let is_covered = || {
            data.join("lock")
                .metadata()
                .is_ok_and(|lock| lock.dev() != device)
                && identity.exists()
        };
        while !is_covered() {
            std::thread::sleep(MOUNT_CHECK_INTERVAL);
        }
        tracing::error!(
            "{} was mounted after this node started; start it again",
            data.display()
        );
        output::flush();
        std::process::exit(1);
    };
    std::thread::Builder::new()
        .name("mounts".into())
        .spawn(watch)?;
    Ok(())
}

/// Makes the data directory, and keeps other processes out of it while the file is open.
pub fn claim(data: &Path) -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(data);
    let lock = made.and_then(|()| File::create(data.join("lock")));
    let lock =
        lock.with_context(|| format!("cannot use {}, so give another --data", data.display()))?;
    lock.try_lock().map_err(|_| {
        anyhow!(
            "another Stagger is running in {}; stop it, or give another --data",
            data.display()
        )
    })?;
    Ok(lock)
}
