//! The `stagger` command: arguments, wiring and printing.

mod commands;
mod findings;
mod input;
mod output;
mod signals;

use std::process::ExitCode;

use stagger_presentation_client::{Error, ErrorKind};

use crate::input::Usage;

fn main() -> ExitCode {
    let code = run();
    output::flush();
    code
}

fn run() -> ExitCode {
    let Err(error) = input::parse(std::env::args_os().collect()).and_then(commands::run) else {
        return ExitCode::SUCCESS;
    };
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.exit();
    }
    output::note(format_args!("error: {error:#}"));
    ExitCode::from(match error.downcast_ref::<Error>().map(Error::kind) {
        Some(ErrorKind::Refused) => 3,
        Some(ErrorKind::Invalid) => 2,
        _ if error.is::<Usage>() => 2,
        _ => 1,
    })
}
