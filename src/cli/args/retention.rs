//! The flags that say how long footage is kept, and the commands for holds. The comments are `--help`.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{HoldId, Invalid, StreamName, WallTime};

use super::common::{Consent, Format, Range};
use crate::cli::time::parse_future;

/// On the wire and here, zero means none.
#[derive(Clone, Copy, Debug, Args)]
pub struct Retention {
    /// Delete footage older than this from the disks, as in 30d; `all` keeps it until its space is needed
    #[arg(long, value_name = "TIME", value_parser = limit)]
    pub keep: Option<Duration>,
    /// Delete the oldest footage beyond this much, copies included, as in 500GB; or `all`
    #[arg(long, value_name = "SIZE", value_parser = size_limit)]
    pub keep_size: Option<u64>,
    /// Guarantee room for this much of the newest footage, as in 7d; or `none`
    #[arg(long, value_name = "TIME", value_parser = optional)]
    pub keep_min: Option<Duration>,
    /// Copy footage to the archive at this age, as in 1h; or `never`
    #[arg(long, value_name = "TIME", value_parser = optional)]
    pub archive_after: Option<Duration>,
    /// Copy held footage to the archive at once
    #[arg(long, value_name = "yes|no", num_args = 0..=1, default_missing_value = "yes", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub archive_holds: Option<bool>,
    /// Delete footage older than this from the archive, as in 1y; or `all`
    #[arg(long, value_name = "TIME", value_parser = limit)]
    pub archive_keep: Option<Duration>,
}

#[derive(Debug, Subcommand)]
pub enum Hold {
    /// Hold a range; without --from or --to, from the oldest footage or up to the newest
    Add {
        name: StreamName,
        #[command(flatten)]
        range: Range,
        /// Why, as in a case number
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
        /// When it ends by itself: a time, or so long from now, as in 90d [default: never]
        #[arg(long, value_name = "T", value_parser = parse_future)]
        expires: Option<WallTime>,
    },
    /// List the holds, or those of one stream
    Ls {
        name: Option<StreamName>,
        #[command(flatten)]
        format: Format,
    },
    /// Release a hold
    Rm {
        /// As `stagger hold ls` shows it
        #[arg(value_parser = hold_id)]
        id: HoldId,
        /// Do not ask, even if the footage is then deleted
        #[arg(short, long)]
        yes: bool,
    },
}

#[derive(Debug, Subcommand)]
pub enum Clock {
    /// Show the scheduler's clock and the retention clock
    Show,
    /// Say that the scheduler's clock is right, after it has jumped or the site has been off
    Confirm(Consent),
}

fn limit(text: &str) -> Result<Duration, Invalid> {
    match text {
        "all" | "none" => Ok(Duration::ZERO),
        _ => Some(parse_duration(text)?)
            .filter(|keep| keep.as_secs() > 0)
            .ok_or_else(|| {
                Invalid("that would keep nothing; give at least 1s, or `all` for no limit".into())
            }),
    }
}

fn size_limit(text: &str) -> Result<u64, Invalid> {
    match text {
        "all" | "none" => Ok(0),
        _ => Some(parse_size(text)?)
            .filter(|&bytes| bytes > 0)
            .ok_or_else(|| {
                Invalid("that would keep nothing; give a size, or `all` for no limit".into())
            }),
    }
}

fn optional(text: &str) -> Result<Duration, Invalid> {
    match text {
        "none" | "never" => Ok(Duration::ZERO),
        _ => Ok(parse_duration(text)?.max(Duration::from_secs(1))),
    }
}

fn hold_id(text: &str) -> Result<HoldId, Invalid> {
    HoldId::try_from(text.to_owned())
        .map_err(|_| Invalid("that is no hold's id; `stagger hold ls` shows them".into()))
}
