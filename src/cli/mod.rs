//! The command line: arguments, environment variables and the settings file on the way in, and
//! text, tables and JSON on the way out.

pub mod args;
pub mod embedding;
pub mod late_mount;
pub mod output;
mod settings;
pub mod signals;
#[cfg(test)]
mod tests;
pub mod text;
pub mod time;
mod toml_advice;

use std::ffi::OsString;
use std::path::Path;

use clap::{CommandFactory, Parser};

use self::args::{Camera, Cli, Command, Settings};

/// A mistake in an argument or in a file that the user wrote. The process exits with status 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl Usage {
    /// A mistake in the file at `path`, which the message names.
    pub fn in_file(path: &Path, mistake: impl std::fmt::Display) -> Self {
        Self(format!("{}: {mistake}", path.display()))
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Parses `arguments`, filling in missing flags from the environment and the settings file. For a
/// node, it first waits until the settings file's file system is mounted.
pub fn parse(arguments: Vec<OsString>) -> anyhow::Result<Cli> {
    if let Some(file) = settings::file_of_node(Cli::command(), &arguments) {
        late_mount::await_file(&file, self::output::note)?;
    }
    let completed = settings::complete(Cli::command(), arguments.clone(), |name| {
        std::env::var_os(name)
    })?;
    let mut cli = Cli::try_parse_from(completed)?;
    if let Some(settings) = stream_settings(&mut cli) {
        let mut typed = Cli::try_parse_from(arguments)?;
        settings.typed = stream_settings(&mut typed).map(|typed| {
            // The rate describes the input, not the stream, so it may come from anywhere.
            Box::new(Settings {
                rate: settings.rate,
                typed: None,
                ..*typed
            })
        });
    }
    Ok(cli)
}

/// The stream settings of a command that either creates a stream or appends to one.
fn stream_settings(cli: &mut Cli) -> Option<&mut Settings> {
    match &mut cli.command {
        Command::Camera(Camera::Add { settings, .. }) | Command::Record { settings, .. } => {
            Some(settings)
        }
        _ => None,
    }
}
