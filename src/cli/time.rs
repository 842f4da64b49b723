//! Times as arguments, read by this machine's clock and time zone.

use jiff::ZonedDateTime;
use stagger_model::types::parse::{TypedTime, parse_time};
use stagger_model::types::units::parse_duration;
use stagger_model::{Invalid, WallTime};
use stagger_presentation_client::Position;

/// The current time in this machine's time zone.
fn local_now() -> ZonedDateTime {
    stagger_rpc::now()
        .timestamp()
        .to_zoned_datetime(jiff::tz::TimeZone::system())
}

pub fn parse_position(text: &str) -> Result<Position, Invalid> {
    Ok(match parse_time(text, &local_now())? {
        TypedTime::At(time) => Position::At(time),
        TypedTime::AfterStart(offset) => Position::AfterStart(offset),
    })
}

/// A time that is no place in a stream.
pub fn parse_moment(text: &str) -> Result<WallTime, Invalid> {
    match parse_position(text)? {
        Position::At(time) => Ok(time),
        Position::AfterStart(_) => Err(Invalid("give a time, or a time ago such as -7d".into())),
    }
}

/// When some footage was filmed.
pub fn parse_past(text: &str) -> Result<WallTime, Invalid> {
    match parse_time(text, &local_now())? {
        TypedTime::At(time) if time.0 <= 0 => {
            Err(Invalid("that is not after 1970; check the year".into()))
        }
        TypedTime::At(time) if time <= stagger_rpc::now() => Ok(time),
        _ => Err(Invalid(
            "that is in the future; give the time when the footage was filmed".into(),
        )),
    }
}

/// A time, or so long from now.
pub fn parse_future(text: &str) -> Result<WallTime, Invalid> {
    match parse_duration(text)
        .map(TypedTime::AfterStart)
        .or_else(|_| parse_time(text, &local_now()))?
    {
        TypedTime::At(time) => Ok(time),
        TypedTime::AfterStart(wait) => Ok(stagger_rpc::now() + wait),
    }
}
