//! Fills in the flags that were not typed, from `STAGGER_*` variables and then from a TOML file.
//!
//! They become ordinary arguments, so each is checked by the same rule wherever it came from.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};
use toml::Value;

use super::{Usage, text};

/// Consent to destroy something is given each time, never as a standing setting.
const ONLY_TYPED: [&str; 6] = ["force", "yes", "cancel", "preview", "help", "version"];

/// What a stream has. A node's file must not hold one that the node would pass over.
const STREAM_SETTINGS: [&str; 9] = [
    "rate",
    "keep",
    "keep-size",
    "keep-min",
    "archive-after",
    "archive-holds",
    "archive-keep",
    "redundancy",
    "scan",
];

/// Whether a standing setting may stand in for the flag `long` of `command`. One that was meant for
/// another command must not narrow a range, end a hold or a token, or change a stream.
fn may_stand(command: &Command, long: &str) -> bool {
    let changes_stream = command
        .get_arguments()
        .any(|flag| flag.get_long() == Some("rename"));
    match long {
        "from" | "to" | "at" => false,
        "expires" => command.get_name() == "share",
        "rename" | "rtsp" | "sub" => !changes_stream,
        _ => !(changes_stream && STREAM_SETTINGS.contains(&long)),
    }
}

fn check_node_applies(command: &Command, settings: &Settings, file: &Path) -> Result<(), Usage> {
    let has = |name: &str| flags(command).any(|(_, long)| long == name);
    let passed_over = STREAM_SETTINGS
        .into_iter()
        .find(|&name| settings.contains_key(name) && !has(name));
    match passed_over.filter(|_| has("listen")) {
        None => Ok(()),
        Some(name) => Err(Usage(format!(
            "{}: {name} would have no effect on this node; {}",
            file.display(),
            if name == "rate" {
                "give it to `stagger camera add`"
            } else {
                "put it in the scheduler's settings"
            }
        ))),
    }
}

type Settings = BTreeMap<String, Vec<OsString>>;

/// The settings file, if the command has one and runs a node.
pub fn file_of_node(root: Command, arguments: &[OsString]) -> Option<PathBuf> {
    let matches = root
        .ignore_errors(true)
        .try_get_matches_from(arguments)
        .ok()?;
    let (_, flags) = matches.subcommand()?;
    // Every node has an address to listen on, and no other command has.
    flags.try_get_one::<String>("listen").ok()??;
    let typed = flags
        .try_get_one::<PathBuf>("config")
        .ok()
        .flatten()
        .cloned();
    let variable = std::env::var_os("STAGGER_CONFIG").filter(|path| !path.is_empty());
    typed.or(variable.map(PathBuf::from))
}

pub fn complete(
    mut root: Command,
    mut arguments: Vec<OsString>,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Result<Vec<OsString>, Usage> {
    let lenient = root
        .clone()
        .ignore_errors(true)
        .try_get_matches_from(&arguments);
    let Ok(mut matches) = lenient.as_ref() else {
        return Ok(arguments);
    };
    root.build();
    let mut command = &root;
    while let Some((name, inner)) = matches.subcommand() {
        (command, matches) = (command.find_subcommand(name).unwrap_or(command), inner);
    }
    if command.has_subcommands() {
        return Ok(arguments);
    }
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
    let typed = matches
        .try_get_one::<PathBuf>("config")
        .ok()
        .flatten()
        .cloned();
    let file = typed.or_else(|| variable("STAGGER_CONFIG").map(PathBuf::from));
    let mut settings = Settings::new();
    if let Some(file) = file {
        settings = read(&file, &root)?;
        check_node_applies(command, &settings, &file)?;
    }

    let mut added = Vec::new();
    for (flag, long) in flags(command).filter(|(_, long)| may_stand(command, long)) {
        if matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        let repeats = matches!(flag.get_action(), ArgAction::Append);
        let values = match variable(&format!(
            "STAGGER_{}",
            long.to_uppercase().replace('-', "_")
        )) {
            Some(list) if repeats => list
                .to_string_lossy()
                .split(',')
                .map(|v| v.trim().into())
                .collect(),
            Some(value) => vec![value],
            None if repeats => settings.remove(long).unwrap_or_default(),
            None => Vec::from_iter(settings.remove(long).map(|list| list.join(",".as_ref()))),
        };
        for value in values {
            if flag.get_action().takes_values() {
                added.push([format!("--{long}=").into(), value].into_iter().collect());
            } else if is_on(long, &value)? {
                added.push(format!("--{long}").into());
            }
        }
    }
    let end = arguments
        .iter()
        .position(|argument| argument == "--")
        .unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(arguments)
}

fn flags(command: &Command) -> impl Iterator<Item = (&Arg, &str)> {
    let named = command
        .get_arguments()
        .filter_map(|flag| Some((flag, flag.get_long()?)));
    named.filter(|(_, long)| !ONLY_TYPED.contains(long))
}

fn is_on(name: &str, value: &OsString) -> Result<bool, Usage> {
    match &*value.to_string_lossy().to_lowercase() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        other => Err(Usage(format!(
            "the setting {name} must be true or false, not {other:?}"
        ))),
    }
}

fn read(path: &Path, root: &Command) -> Result<Settings, Usage> {
    let fault = |what: &dyn std::fmt::Display| Usage(format!("{}: {what}", path.display()));
    let table: toml::Table = text::read_toml(path)?;
    let mut known = Vec::new();
    collect_names(root, &mut known);

    let mut settings = Settings::new();
    for (key, value) in table {
        let name = key.to_lowercase().replace('_', "-");
        if !known.contains(&&*name) {
            let nearest = text::nearest(&name, known);
            return Err(fault(&format_args!(
                "{key:?} is not a setting; the nearest is {:?}",
                nearest.unwrap_or("")
            )));
        }
        let text_of = |value: Value| match value {
            Value::String(text) => Ok(text.into()),
            Value::Array(_) | Value::Table(_) => Err(fault(&format_args!(
                "{key} must be a value or a list of values"
            ))),
            other => Ok(other.to_string().into()),
        };
        let values = if let Value::Array(values) = value {
            values
        } else {
            vec![value]
        };
        settings.insert(
            name,
            values.into_iter().map(text_of).collect::<Result<_, _>>()?,
        );
    }
    Ok(settings)
}

fn collect_names<'a>(command: &'a Command, names: &mut Vec<&'a str>) {
    names.extend(
        flags(command)
            .map(|(_, long)| long)
            .filter(|&long| long != "config"),
    );
    command
        .get_subcommands()
        .for_each(|inner| collect_names(inner, names));
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::args::Cli;

    /// What is added to `typed`, given a settings file and variables.
    fn added(typed: &str, file: &[u8], variables: &[(&str, &str)]) -> Result<String, String> {
        let settings = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&settings, file).unwrap();
        let mut arguments: Vec<OsString> = format!("stagger {typed} --config")
            .split(' ')
            .map(Into::into)
            .collect();
        arguments.push(settings.path().into());
        let variable = |name: &str| {
            variables
                .iter()
                .find(|pair| pair.0 == name)
                .map(|pair| pair.1.into())
        };
        let count = arguments.len();
        let mut completed =
            complete(Cli::command(), arguments, variable).map_err(|usage| usage.0)?;
        completed[count..].sort();
        Ok(completed[count..].join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn a_flag_beats_a_variable_which_beats_the_file() {
        let file = b"listen = 'file:1'\ndomain = 'file'\ndisk = ['/a:1GiB', '/b']\ndemo = true\njoin = ['x:1', 'y:1']";
        let variables = [
            ("STAGGER_LISTEN", "variable:1"),
            ("STAGGER_DOMAIN", "variable"),
        ];
        let expected = "--demo --disk=/a:1GiB --disk=/b --domain=variable";
        assert_eq!(
            added("serve --listen typed:1", file, &variables).unwrap(),
            expected
        );
        assert_eq!(
            added("gateway --listen a:1 --demo --domain b", file, &[]).unwrap(),
            "--join=x:1,y:1"
        );
        assert_eq!(
            added(
                "serve",
                b"",
                &[("STAGGER_DISK", "/a,/b"), ("STAGGER_DEMO", "0")]
            )
            .unwrap(),
            "--disk=/a --disk=/b"
        );
    }

    #[test]
    fn consent_is_never_a_setting() {
        assert_eq!(added("rm door", b"", &[("STAGGER_YES", "1")]).unwrap(), "");
        assert!(added("rm door", b"yes = true", &[]).is_err());
    }

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let text = "\u{feff}domain = \"Büro\"\r\n";
        let little_endian: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big_endian: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little_endian, &big_endian] {
            assert_eq!(added("serve", bytes, &[]).unwrap(), "--domain=Büro");
        }
    }

    #[test]
    fn a_mistake_is_named_and_the_token_is_not_shown() {
        assert!(
            added("serve", b"lisen = 'a'", &[])
                .unwrap_err()
                .ends_with("the nearest is \"listen\"")
        );
        let error = added("serve", b"\ntoken = hunter2", &[]).unwrap_err();
        assert!(
            error.contains("line 2") && !error.contains("hunter2"),
            "{error}"
        );
    }

    #[test]
    fn a_node_applies_or_refuses_the_settings_of_streams() {
        assert_eq!(added("serve", b"keep = '7d'", &[]).unwrap(), "--keep=7d");
        assert!(
            added("gateway", b"keep = '7d'", &[])
                .unwrap_err()
                .contains("scheduler's settings")
        );
        assert!(
            added("serve", b"rate = '1Mbps'", &[])
                .unwrap_err()
                .contains("no effect")
        );
        assert_eq!(added("status", b"keep = '7d'", &[]).unwrap(), "");
    }

    #[test]
    fn a_stream_a_hold_or_a_range_is_changed_only_by_what_is_typed() {
        let file = b"keep = '7d'\nexpires = '1d'\nfrom = '-1h'";
        let variables = [("STAGGER_KEEP_SIZE", "1GB"), ("STAGGER_TO", "-1m")];
        for typed in [
            "set a --rename b",
            "camera set a",
            "hold add a",
            "token add a",
            "export a",
        ] {
            assert_eq!(added(typed, file, &variables).unwrap(), "", "{typed}");
        }
        assert_eq!(added("share a", file, &variables).unwrap(), "--expires=1d");
        assert_eq!(
            added("record a", file, &variables).unwrap(),
            "--keep-size=1GB --keep=7d"
        );
    }
}
