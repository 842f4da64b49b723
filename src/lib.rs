//! The `stagger` program: its arguments, its commands, and the assembly of a node from its roles.
//!
//! This is a library only so that tests can run nodes and commands inside one process. It has no
//! stable API.

mod cli;
mod commands;
mod node;
mod site;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use stagger_presentation_client::{Error, ErrorKind};

use crate::cli::args::{Cli, Command};
pub use crate::cli::embedding::Embedding;
use crate::cli::{Usage, output};
pub use crate::node::Host;
use crate::node::Roles;

/// How long a node that has stopped waits for its tasks to be dropped.
const NODE_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs the process's own arguments, as the only job of the process.
pub fn main() -> ExitCode {
    let outcome = cli::parse(std::env::args_os().collect()).and_then(run_process);
    if let Err(error) = &outcome
        && let Some(usage) = error.downcast_ref::<clap::Error>()
    {
        usage.exit();
    }
    let code = report(outcome);
    output::flush();
    ExitCode::from(code)
}

/// Runs a command or a node inside the caller's runtime, and returns its exit code.
///
/// A node listens and opens its disks as `host` says, and leaves the process's log, limits and
/// signals alone.
pub async fn run_embedded(
    arguments: Vec<OsString>,
    embedding: Embedding,
    host: Option<Host>,
) -> u8 {
    let run = async {
        let Cli { command, site } = cli::parse(arguments)?;
        match (Roles::of(command), host) {
            (Ok(roles), Some(host)) => node::run_embedded(roles, &site, host).await,
            (Ok(_), None) => Err(Usage("a node needs a host to run on".into()).into()),
            (Err(command), _) => commands::run(*command, &site).await,
        }
    };
    embedding.scope(async { report(run.await) }).await
}

fn run_process(Cli { command, mut site }: Cli) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.enable_all();
    match Roles::of(command) {
        Ok(roles) => {
            node::process::prepare_before_threads(&roles);
            let runtime = builder.build()?;
            let outcome = runtime.block_on(node::run_as_process(roles, &site));
            // A thread that is stuck in a hung disk keeps the process's files open after it exits.
            // So its tasks close theirs first, or the next start would find the catalog locked.
            runtime.shutdown_timeout(NODE_SHUTDOWN_TIMEOUT);
            outcome
        }
        Err(command) => {
            // Some of these commands start a runtime of their own, to drive a disk.
            if commands::run_offline(&command)? {
                return Ok(());
            }
            if !matches!(*command, Command::Bench(_)) {
                // The command itself runs on the main thread, where it may block on files and pipes.
                builder.worker_threads(1);
            }
            site::default_to_service_data(&mut site);
            let runtime = builder.build()?;
            let outcome = runtime.block_on(commands::run(*command, &site));
            // A thread that is blocked on standard input would otherwise be waited for.
            runtime.shutdown_background();
            outcome
        }
    }
}

/// Prints the error, if there is one, and returns the exit code that the manual gives for it.
fn report(outcome: Result<()>) -> u8 {
    let Err(error) = outcome else {
        return 0;
    };
    output::note(format_args!("error: {error:#}"));
    match error.downcast_ref::<Error>().map(Error::kind) {
        Some(ErrorKind::Refused) => 3,
        Some(ErrorKind::Invalid) => 2,
        _ if error.is::<Usage>() => 2,
        _ => 1,
    }
}
