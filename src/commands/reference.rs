//! The reference, the man pages and the completions, all made from the commands' own definitions.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Arg, Command, CommandFactory};

use crate::cli::args::Cli;
use crate::cli::output::say;

/// The start of the Markdown reference.
const HEADER: &str = "# Reference

<!-- Made by `stagger reference >docs/reference/cli.md` from the comments in src/cli/args. Change those instead. -->

Every command and flag. Each flag is also a [setting](settings.md): `--log-json` is `STAGGER_LOG_JSON`
in the environment, and `log-json` in the file.
";

/// Runs `completions`.
pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "stagger", &mut script);
    say(String::from_utf8(script)?.trim_end());
    Ok(())
}

/// Runs `reference`: writes man pages into `directory`, or else prints the Markdown reference.
pub fn write(directory: Option<&Path>) -> Result<()> {
    if let Some(directory) = directory {
        let written =
            clap_mangen::generate_to(Cli::command().disable_help_subcommand(true), directory);
        return written.with_context(|| format!("cannot write to {}", directory.display()));
    }
    let mut root = Cli::command().disable_help_subcommand(true);
    let mut page = HEADER.to_owned();
    root.build();
    table(
        &mut page,
        root.get_arguments().filter(|flag| flag.is_global_set()),
    );
    for command in root.get_subcommands() {
        describe(&mut page, command);
    }
    say(page.trim_end());
    Ok(())
}

/// Appends a section for `command` to `page`, or a section for each of its subcommands. Hidden
/// commands get none.
fn describe(page: &mut String, command: &Command) {
    if command.has_subcommands() || command.is_hide_set() {
        for subcommand in command.get_subcommands() {
            describe(page, subcommand);
        }
        return;
    }
    let name = command
        .get_bin_name()
        .unwrap_or_default()
        .trim_start_matches("stagger ");
    let usage = command
        .clone()
        .render_usage()
        .to_string()
        .replace("Usage: ", "")
        .replace(" [OPTIONS]", "");
    let _ = write!(
        page,
        "\n## {name}\n\n`{usage}`\n\n{}.\n",
        command.get_about().unwrap_or_default()
    );
    table(
        page,
        command
            .get_arguments()
            .filter(|flag| !flag.is_global_set() && flag.get_id() != "help"),
    );
}

/// Appends a Markdown table of `flags` to `page`, with their help, choices and defaults.
fn table<'a>(page: &mut String, flags: impl Iterator<Item = &'a Arg>) {
    let row = |flag: &Arg| {
        let mut meaning = flag.get_help()?.to_string();
        let choices: Vec<_> = flag
            .get_possible_values()
            .iter()
            .map(|value| value.get_name().to_owned())
            .collect();
        if flag.get_action().takes_values()
            && !flag.is_hide_possible_values_set()
            && !choices.is_empty()
        {
            let _ = write!(meaning, " [one of: {}]", choices.join(", "));
        }
        if let [default] = flag.get_default_values()
            && flag.get_action().takes_values()
            && !default.is_empty()
        {
            let _ = write!(meaning, " [default: {}]", default.display());
        }
        let [flag, meaning] = [flag.to_string(), meaning].map(|cell| cell.replace('|', "\\|"));
        Some(format!("| `{flag}` | {meaning} |\n"))
    };
    let rows: String = flags.filter_map(row).collect();
    if !rows.is_empty() {
        let _ = write!(page, "\n| | |\n|---|---|\n{rows}");
    }
}
