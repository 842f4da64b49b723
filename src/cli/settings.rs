//! Fills in the flags that were not typed, from `STAGGER_*` variables and then from a TOML file.
//!
//! They become ordinary arguments, so each is checked by the same rule wherever it came from.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::Value;

use super::{Usage, text};

/// Flags that count only on the command line. Consent to destroy something is given each time,
/// never as a standing setting.
const ONLY_TYPED: [&str; 6] = ["force", "yes", "cancel", "preview", "help", "version"];

/// The flags that are settings of a stream.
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

/// Whether a variable or the settings file may supply the flag `long` of `command`. A setting that
/// was meant for another command must not narrow a range, end a hold or a token, or change a
/// stream.
fn accepts_setting(command: &Command, long: &str) -> bool {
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

/// Refuses a stream setting in the file of a node that has no such flag, and would ignore it.
fn check_node_applies(command: &Command, settings: &Settings, file: &Path) -> Result<(), Usage> {
    let has_flag = |name: &str| flags(command).any(|(_, long)| long == name);
    let is_node = has_flag("listen");
    let ignored = STREAM_SETTINGS
        .into_iter()
        .find(|&name| settings.contains_key(name) && !has_flag(name));
    let Some(name) = ignored.filter(|_| is_node) else {
        return Ok(());
    };
    let advice = if name == "rate" {
        "give it to `stagger camera add`"
    } else {
        "put it in the scheduler's settings"
    };
    Err(Usage::in_file(
        file,
        format_args!("{name} would have no effect on this node; {advice}"),
    ))
}

/// The values in a settings file, by the long name of their flag.
type Settings = BTreeMap<String, Vec<OsString>>;

/// The path of the settings file, if `arguments` start a node that has one.
pub fn file_of_node(root: Command, arguments: &[OsString]) -> Option<PathBuf> {
    let matches = root
        .ignore_errors(true)
        .try_get_matches_from(arguments)
        .ok()?;
    let (_, flags) = matches.subcommand()?;
    // Every node has an address to listen on, and no other command has.
    flags.try_get_one::<String>("listen").ok()??;
    let variable = std::env::var_os("STAGGER_CONFIG").filter(|path| !path.is_empty());
    typed_file(flags).or(variable.map(PathBuf::from))
}

/// The value of `--config` on the command line.
fn typed_file(matches: &ArgMatches) -> Option<PathBuf> {
    matches.try_get_one::<PathBuf>("config").ok()?.cloned()
}

/// Returns `arguments` with a flag added for each setting that applies and was not typed.
/// `variable` looks up an environment variable. Arguments that name no complete command are
/// returned unchanged, for clap to report.
pub fn complete(
    mut root: Command,
    mut arguments: Vec<OsString>,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Result<Vec<OsString>, Usage> {
    let typed = root
        .clone()
        .ignore_errors(true)
        .try_get_matches_from(&arguments);
    let Ok(mut matches) = typed.as_ref() else {
        return Ok(arguments);
    };
    root.build();
    let mut command = &root;
    while let Some((name, inner)) = matches.subcommand() {
        command = command.find_subcommand(name).unwrap_or(command);
        matches = inner;
    }
    if command.has_subcommands() {
        return Ok(arguments);
    }
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
    let file = typed_file(matches).or_else(|| variable("STAGGER_CONFIG").map(PathBuf::from));
    let mut settings = Settings::new();
    if let Some(file) = file {
        settings = read(&file, &root)?;
        check_node_applies(command, &settings, &file)?;
    }

    let mut added = Vec::new();
    for (flag, long) in flags(command).filter(|(_, long)| accepts_setting(command, long)) {
        if matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        let is_repeatable = matches!(flag.get_action(), ArgAction::Append);
        let variable_name = format!("STAGGER_{}", long.to_uppercase().replace('-', "_"));
        let values = match variable(&variable_name) {
            Some(list) if is_repeatable => list
                .to_string_lossy()
                .split(',')
                .map(|value| value.trim().into())
                .collect(),
            Some(value) => vec![value],
            None if is_repeatable => settings.remove(long).unwrap_or_default(),
            None => Vec::from_iter(settings.remove(long).map(|list| list.join(",".as_ref()))),
        };
        for value in values {
            if flag.get_action().takes_values() {
                added.push([format!("--{long}=").into(), value].into_iter().collect());
            } else if parse_switch(long, &value)? {
                added.push(format!("--{long}").into());
            }
        }
    }
    // Whatever follows `--` is not read as a flag.
    let end = arguments
        .iter()
        .position(|argument| argument == "--")
        .unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(arguments)
}

/// The flags of `command` that a setting can supply, each with its long name.
fn flags(command: &Command) -> impl Iterator<Item = (&Arg, &str)> {
    let named = command
        .get_arguments()
        .filter_map(|flag| Some((flag, flag.get_long()?)));
    named.filter(|(_, long)| !ONLY_TYPED.contains(long))
}

/// Parses the setting of a flag that takes no value.
fn parse_switch(name: &str, value: &OsString) -> Result<bool, Usage> {
    match &*value.to_string_lossy().to_lowercase() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        other => Err(Usage(format!(
            "the setting {name} must be true or false, not {other:?}"
        ))),
    }
}

/// Reads a settings file, and refuses a key that is not a flag of any command under `root`.
fn read(path: &Path, root: &Command) -> Result<Settings, Usage> {
    let table: toml::Table = text::read_toml(path)?;
    let mut known = Vec::new();
    collect_names(root, &mut known);

    let mut settings = Settings::new();
    for (key, value) in table {
        let name = key.to_lowercase().replace('_', "-");
        if !known.contains(&&*name) {
            let nearest = text::nearest(&name, known);
            return Err(Usage::in_file(
                path,
                format_args!(
                    "{key:?} is not a setting; the nearest is {:?}",
                    nearest.unwrap_or("")
                ),
            ));
        }
        let text_of = |value: Value| match value {
            Value::String(text) => Ok(text.into()),
            Value::Array(_) | Value::Table(_) => Err(Usage::in_file(
                path,
                format_args!("{key} must be a value or a list of values"),
            )),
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

/// Adds to `names` every valid key of a settings file, for `command` and its subcommands.
fn collect_names<'a>(command: &'a Command, names: &mut Vec<&'a str>) {
    names.extend(
        flags(command)
            .map(|(_, long)| long)
            .filter(|&long| long != "config"),
    );
    for subcommand in command.get_subcommands() {
        collect_names(subcommand, names);
    }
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
