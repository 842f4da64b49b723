//! What people and scripts read: tables, JSON, times and progress.
//!
//! Results go to standard output through [`say`], and remarks to standard error through [`note`]. A
//! command writes directly, and a node through the process's two queues. A failed write is ignored.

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
use stagger_model::types::parse::format_time;
use stagger_presentation_client::Gap;

use self::queue::Queue;
pub use self::table::Table;
use super::embedding::Embedding;

/// Length of a progress bar that shows a fraction rather than a count.
pub const PROGRESS_STEPS: u64 = 1000;

/// How long a node that is ending waits for each of its outputs to be read.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// The process's output queues. Only a node has them, since it must never wait for whatever reads
/// its output.
static QUEUES: OnceLock<Queues> = OnceLock::new();

struct Queues {
    stdout: Arc<Queue>,
    stderr: Arc<Queue>,
}

/// Sends all further output of this process through queues. Returns the queue of standard error,
/// for the log.
pub fn start_queues() -> io::Result<Arc<Queue>> {
    let report = |lines| {
        tracing::error!("{lines} lines of the log were dropped, as it was not read in time");
    };
    let stdout = Queue::start(io::stdout(), report)?;
    let stderr = Queue::start(io::stderr(), report)?;
    let queues = QUEUES.get_or_init(|| Queues { stdout, stderr });
    Ok(queues.stderr.clone())
}

/// How many lines of output this process has dropped because they could not be written in time.
pub fn dropped_lines() -> u64 {
    QUEUES.get().map_or(0, |queues| {
        queues.stdout.dropped() + queues.stderr.dropped()
    })
}

/// Waits briefly for queued output to be written. Call it before the process exits.
pub fn flush() {
    if let Some(queues) = QUEUES.get() {
        queues.stdout.wait_until_empty(FLUSH_TIMEOUT);
        queues.stderr.wait_until_empty(FLUSH_TIMEOUT);
    }
}

/// Prints a line of the result on standard output. A closed pipe, as after `head`, is not an error.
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

/// Prints a warning on standard error.
pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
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

/// Formats `time` in this machine's time zone, in a form that `--from` accepts.
pub fn local_time(time: WallTime) -> String {
    format_time(time, TimeZone::system())
}

/// Says in one line what footage is missing in `gap`, from when, and why.
pub fn describe_gap(gap: &Gap) -> String {
    describe_absence(&(*gap).into())
}

/// Says in one line what an export or a link lacks, from when, and why.
pub fn describe_absence(absence: &Absence) -> String {
    format!(
        "{} missing from {}: {}",
        absence.describe_length(),
        local_time(absence.from),
        absence.cause
    )
}

/// Quotes `name` if necessary, so that it is one word when pasted into a shell.
pub fn quoted(name: &str) -> String {
    let is_plain = name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_./:,@".contains(c));
    if is_plain {
        name.to_owned()
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    }
}

/// A progress bar of `length` steps. It is shown only on a terminal, and cleared when dropped.
pub fn progress_bar(verb: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}% {msg} eta {eta}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length)
        .with_style(style)
        .with_prefix(verb)
        .with_finish(ProgressFinish::AndClear)
}
