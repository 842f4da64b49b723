//! The flags that say how long footage is kept, and the commands for holds and the retention clock.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{HoldId, Invalid, StreamName, WallTime};

use super::common::{Consent, Format, Range};
use crate::cli::time::parse_future;

/// A stream's retention rules. `None` leaves a rule as it is, and zero turns it off, as on the
/// wire.
#[derive(Clone, Copy, Debug, Args)]
pub struct Retention {
    /// Delete footage from the disks at this age, as in 30d; `all` keeps it until its space is
    /// needed
    #[arg(long, value_name = "TIME", value_parser = parse_age_limit)]
    pub keep: Option<Duration>,
    /// Delete the oldest footage when the stream exceeds this size, copies included, as in 500GB;
    /// `all` sets no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size_limit)]
    pub keep_size: Option<u64>,
    /// Reserve disk space so that at least this much of the newest footage is kept, as in 7d;
    /// `none` reserves nothing
    #[arg(long, value_name = "TIME", value_parser = parse_optional_duration)]
    pub keep_min: Option<Duration>,
    /// Copy footage to the archive at this age, as in 1h; `never` turns this off
    #[arg(long, value_name = "TIME", value_parser = parse_optional_duration)]
    pub archive_after: Option<Duration>,
    /// Copy footage to the archive as soon as it is held
    #[arg(long, value_name = "yes|no", num_args = 0..=1, default_missing_value = "yes", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub archive_holds: Option<bool>,
    /// Delete footage from the archive at this age, as in 1y; `all` sets no limit
    #[arg(long, value_name = "TIME", value_parser = parse_age_limit)]
    pub archive_keep: Option<Duration>,
}

/// The subcommands of `hold`.
#[derive(Debug, Subcommand)]
pub enum Hold {
    /// Protect a range of footage from deletion; by default, from the oldest footage to the newest
    Add {
        /// Stream whose footage to hold
        name: StreamName,
        #[command(flatten)]
        range: Range,
        /// Reason for the hold, such as a case number
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
        /// When the hold expires: a time, or a duration from now, as in 90d [default: never]
        #[arg(long, value_name = "T", value_parser = parse_future)]
        expires: Option<WallTime>,
    },
    /// List the holds
    Ls {
        /// Stream whose holds to list [default: every stream]
        name: Option<StreamName>,
        #[command(flatten)]
        format: Format,
    },
    /// Release a hold, so that its footage can be deleted again
    Rm {
        /// ID of the hold to release, as `stagger hold ls` shows it
        #[arg(value_parser = parse_hold_id)]
        id: HoldId,
        /// Do not ask for confirmation, even if the footage will then be deleted
        #[arg(short, long)]
        yes: bool,
    },
}

/// The subcommands of `clock`.
#[derive(Debug, Subcommand)]
pub enum Clock {
    /// Show the scheduler's clock, and the retention clock by which footage expires
    Show,
    /// Set the retention clock to the scheduler's clock, after that has jumped or the site has been
    /// switched off
    Confirm(Consent),
}

/// Parses a maximum age. `all` and `none` give zero, which means no limit.
fn parse_age_limit(text: &str) -> Result<Duration, Invalid> {
    if matches!(text, "all" | "none") {
        return Ok(Duration::ZERO);
    }
    let age = parse_duration(text)?;
    if age.as_secs() == 0 {
        return Err(Invalid(
            "that would keep nothing; give at least 1s, or `all` for no limit".into(),
        ));
    }
    Ok(age)
}

/// Parses a maximum size in bytes. `all` and `none` give zero, which means no limit.
fn parse_size_limit(text: &str) -> Result<u64, Invalid> {
    if matches!(text, "all" | "none") {
        return Ok(0);
    }
    let bytes = parse_size(text)?;
    if bytes == 0 {
        return Err(Invalid(
            "that would keep nothing; give a size, or `all` for no limit".into(),
        ));
    }
    Ok(bytes)
}

/// Parses a duration, raising it to at least 1 s. `none` and `never` give zero, which turns the
/// rule off.
fn parse_optional_duration(text: &str) -> Result<Duration, Invalid> {
    match text {
        "none" | "never" => Ok(Duration::ZERO),
        _ => Ok(parse_duration(text)?.max(Duration::from_secs(1))),
    }
}

fn parse_hold_id(text: &str) -> Result<HoldId, Invalid> {
    HoldId::try_from(text.to_owned())
        .map_err(|_| Invalid("that is no hold's id; `stagger hold ls` shows them".into()))
}
