//! What people and scripts read: tables, JSON, times and progress.

pub mod json;
pub mod plot;
mod table;

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use jiff::tz::TimeZone;
use stagger_model::WallTime;
use stagger_model::typed_time::show_time;
use stagger_model::units::show_duration;
use stagger_presentation_client::Gap;

pub use self::table::Table;

/// Prints a result. A reader that has gone, as `head` does, is no failure.
pub fn say(text: impl Display) {
    drop(writeln!(io::stdout(), "{text}"));
}

/// Prints a remark beside the result.
pub fn note(text: impl Display) {
    drop(writeln!(io::stderr(), "{text}"));
}

/// In the form that `--from` reads.
pub fn local_time(time: WallTime) -> String {
    show_time(time, TimeZone::system())
}

pub fn describe_gap(gap: &Gap) -> String {
    let what = match gap.to.since(gap.from) {
        length if length.as_millis() < 10 => "frames are".into(),
        length => format!("{} is", show_duration(length)),
    };
    format!("{what} missing from {}: {}", local_time(gap.from), gap.reason)
}

/// A name as one word of a command that a person may paste into a shell.
pub fn quoted(name: &str) -> String {
    match name.chars().all(|c| c.is_alphanumeric() || "-_./:,@".contains(c)) {
        true => name.to_owned(),
        false => format!("'{}'", name.replace('\'', r"'\''")),
    }
}

/// Shown only on a terminal, and cleared when dropped.
pub fn progress_bar(verb: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}% {msg} eta {eta}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length)
        .with_style(style)
        .with_prefix(verb)
        .with_finish(ProgressFinish::AndClear)
}
