//! Wording for streams and holds that several commands print.

use std::time::Duration;

use stagger_model::types::units::{format_duration, format_duration_in_words, format_size};
use stagger_model::{BytesPerSecond, WallTime};
use stagger_proto::v1;

use crate::cli::output::local_time;

/// What is printed in place of an empty table of streams.
pub const NO_STREAMS: &str =
    "There are no streams yet. Add one with `stagger camera add` or `stagger import`.";

/// A stream's `--keep`, for a table.
pub fn keep(stream: &v1::StreamStatus) -> String {
    match stream.keep_seconds {
        0 => "all".into(),
        seconds => format_duration(Duration::from_secs(seconds)),
    }
}

/// All of a stream's retention rules, in words.
pub fn retention(stream: &v1::StreamStatus) -> String {
    let time = |words: &str, seconds| {
        (seconds > 0).then(|| {
            format!(
                "{words} {}",
                format_duration_in_words(Duration::from_secs(seconds))
            )
        })
    };
    let rules = [
        time("keep", stream.keep_seconds).or(Some("keep all".into())),
        (stream.keep_bytes > 0).then(|| format!("at most {}", format_size(stream.keep_bytes))),
        time("at least", stream.minimum_seconds),
        time("archive after", stream.archive_after_seconds),
        stream.archives_holds.then(|| "archive holds".into()),
        time("in the archive keep", stream.archive_keep_seconds),
    ];
    rules.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// A stream's reserved bit rate, with its unit.
pub fn rate(stream: &v1::StreamStatus) -> String {
    BytesPerSecond(stream.bytes_per_second).to_string()
}

/// A local time for a table, or a dash if there is none.
pub fn time_or_dash(time: Option<WallTime>) -> String {
    time.map_or("-".into(), local_time)
}

/// A hold's reason. For a hold that a scene's rule placed, it adds how many separate parts it has.
pub fn purpose(hold: &v1::Hold) -> String {
    match hold.events {
        0 | 1 => hold.reason.clone(),
        parts => format!("{} ({parts} separate parts)", hold.reason),
    }
}

/// The error for a playback or export that had to skip unreadable footage. `verb` is "played" or
/// "exported".
pub fn unreadable(verb: &str) -> String {
    format!(
        "some footage is damaged, or on disks or in an archive that are offline, and the rest \
         was {verb}; see `stagger status`"
    )
}
