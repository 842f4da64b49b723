//! Pins the commands and flags that `--help` lists, with none of its wording.

use clap::{Arg, Command, CommandFactory};

use super::args::Cli;

fn describe_argument(argument: &Arg) -> String {
    let mut words = Vec::new();
    words.extend(argument.get_long().map(|long| format!("--{long}")));
    words.extend(argument.get_short().map(|short| format!("-{short}")));
    if argument.get_action().takes_values() {
        let choices = argument.get_possible_values();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        words.push(format!("<{}>", choices.join("|")));
        for default in argument.get_default_values() {
            words.push(format!("(default {})", default.display()));
        }
    }
    if argument.is_required_set() {
        words.push("(required)".into());
    }
    words.join(" ")
}

fn describe_command(path: &str, command: &Command, lines: &mut Vec<String>) {
    let path = format!("{path}{}", command.get_name());
    lines.push(path.clone());
    for argument in command.get_arguments() {
        lines.push(format!("    {}", describe_argument(argument)));
    }
    for subcommand in command.get_subcommands() {
        describe_command(&format!("{path} "), subcommand, lines);
    }
}

#[test]
fn commands_keep_their_names_flags_and_defaults() {
    let mut lines = Vec::new();
    describe_command("", &Cli::command(), &mut lines);
    insta::assert_snapshot!("commands", lines.join("\n"));
}
