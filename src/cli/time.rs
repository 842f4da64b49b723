//! Parses times in arguments, by this machine's clock and time zone.

use jiff::ZonedDateTime;
use stagger_model::types::parse::{ParsedTime, parse_time};
use stagger_model::types::units::parse_duration;
use stagger_model::{Invalid, WallTime};
use stagger_presentation_client::Position;

/// The current time in this machine's time zone.
fn local_now() -> ZonedDateTime {
    stagger_rpc::now()
        .timestamp()
        .to_zoned_datetime(jiff::tz::TimeZone::system())
}

/// Parses a position in a stream: a time, or an offset from the stream's start.
pub fn parse_position(text: &str) -> Result<Position, Invalid> {
    Ok(match parse_time(text, &local_now())? {
        ParsedTime::At(time) => Position::At(time),
        ParsedTime::AfterStart(offset) => Position::AfterStart(offset),
    })
}

/// Parses a time, and refuses an offset, which means nothing without a stream.
pub fn parse_wall_time(text: &str) -> Result<WallTime, Invalid> {
    match parse_position(text)? {
        Position::At(time) => Ok(time),
        Position::AfterStart(_) => Err(Invalid("give a time, or a time ago such as -7d".into())),
    }
}

/// Parses the time at which footage was filmed, which must lie between 1970 and now.
pub fn parse_past(text: &str) -> Result<WallTime, Invalid> {
    match parse_time(text, &local_now())? {
        ParsedTime::At(time) if time.0 <= 0 => {
            Err(Invalid("that is not after 1970; check the year".into()))
        }
        ParsedTime::At(time) if time <= stagger_rpc::now() => Ok(time),
        _ => Err(Invalid(
            "that is in the future; give the time when the footage was filmed".into(),
        )),
    }
}

/// Parses an expiry: a time, or a duration from now.
pub fn parse_future(text: &str) -> Result<WallTime, Invalid> {
    match parse_duration(text)
        .map(ParsedTime::AfterStart)
        .or_else(|_| parse_time(text, &local_now()))?
    {
        ParsedTime::At(time) => Ok(time),
        ParsedTime::AfterStart(wait) => Ok(stagger_rpc::now() + wait),
    }
}
