//! What people and scripts read: tables, JSON, times and progress.

pub mod json;
pub mod plot;
pub mod queue;
mod table;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::tz::TimeZone;
use stagger_model::WallTime;
use stagger_model::footage::export::Absence;
use stagger_model::types::parse::show_time;
use stagger_presentation_client::Gap;

use self::queue::Queue;
pub use self::table::Table;
use super::embedding::Embedding;

/// Length of a progress bar that shows a fraction rather than a count.
pub const PROGRESS_STEPS: u64 = 1000;

/// How long a node that is ending waits for each of its outputs to be read.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Set in a node, which must never wait for whatever reads its output.
static QUEUES: OnceLock<Queues> = OnceLock::new();

struct Queues {
    stdout: Arc<Queue>,
    stderr: Arc<Queue>,
}

/// Has all further output of this process go through queues. Returns that of standard error.
pub fn start_queues() -> io::Result<Arc<Queue>> {
    let report = |lines| {
        tracing::error!("{lines} lines of the log were dropped, as it was not read in time");
    };
    let stdout = Queue::start(io::stdout(), report)?;
    let stderr = Queue::start(io::stderr(), report)?;
    Ok(QUEUES
        .get_or_init(|| Queues { stdout, stderr })
        .stderr
        .clone())
}

pub fn dropped_lines() -> u64 {
    QUEUES.get().map_or(0, |queues| {
        queues.stdout.dropped() + queues.stderr.dropped()
    })
}

/// Lets what is queued be written before the process ends.
pub fn flush() {
    if let Some(queues) = QUEUES.get() {
        queues.stdout.wait_until_empty(FLUSH_TIMEOUT);
        queues.stderr.wait_until_empty(FLUSH_TIMEOUT);
    }
}

/// Prints a result. A reader that has gone, as `head` does, is no failure.
pub fn say(text: impl Display) {
    if let Some(embedding) = Embedding::current() {
        let _ = writeln!(&embedding.stdout, "{text}");
    } else if let Some(queues) = QUEUES.get() {
        queues.stdout.push(format!("{text}\n").as_bytes());
    } else {
        let _ = writeln!(io::stdout(), "{text}");
    }
}

/// Prints a remark beside the result, on standard error.
pub fn note(text: impl Display) {
    if let Some(embedding) = Embedding::current() {
        let _ = writeln!(&embedding.stderr, "{text}");
    } else if let Some(queues) = QUEUES.get() {
        queues.stderr.push(format!("{text}\n").as_bytes());
    } else {
        let _ = writeln!(io::stderr(), "{text}");
    }
}

/// Standard output with no buffer. `Stdout` would cut each frame of video at its last newline byte.
pub fn unbuffered_stdout() -> io::Result<File> {
    match Embedding::current() {
        Some(embedding) => embedding.stdout.try_clone(),
        None => Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
    }
}

/// Whether a person is there to answer a question.
pub fn is_interactive() -> bool {
    Embedding::current().is_none() && io::stdin().is_terminal()
}

/// In the form that `--from` reads.
pub fn local_time(time: WallTime) -> String {
    show_time(time, TimeZone::system())
}

pub fn describe_gap(gap: &Gap) -> String {
    describe_absence(&(*gap).into())
}

pub fn describe_absence(absence: &Absence) -> String {
    format!(
        "{} missing from {}: {}",
        absence.subject(),
        local_time(absence.from),
        absence.cause
    )
}

/// A name as one word of a command that a person may paste into a shell.
pub fn quoted(name: &str) -> String {
    match name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_./:,@".contains(c))
    {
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
