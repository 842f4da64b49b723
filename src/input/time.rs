//! Reads a moment as people write it. Local time exists only here and in output.

use jiff::civil::{DateTime, Time};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Timestamp, ZonedDateTime};
use stagger_model::units::parse_duration;
use stagger_model::{Invalid, WallTime};
use stagger_presentation_client::Position;

pub fn parse_position(text: &str) -> Result<Position, Invalid> {
    parse_at(text.trim(), &ZonedDateTime::now())
}

fn parse_at(text: &str, now: &ZonedDateTime) -> Result<Position, Invalid> {
    let at = |time: Timestamp| match i64::try_from(time.as_nanosecond()) {
        Ok(nanos) => Ok(WallTime(nanos)),
        Err(_) => Err(Invalid("the year must be from 1678 to 2261".into())),
    };
    let time = if let Some(offset) = text.strip_prefix('+') {
        return parse_duration(offset).map(Position::AfterStart);
    } else if let Some(ago) = text.strip_prefix('-') {
        at(now.timestamp())? - parse_duration(ago)?
    } else if text == "now" {
        at(now.timestamp())?
    } else if let Ok(exact) = text.parse() {
        at(exact)?
    } else if let Ok(local) = text.parse() {
        at(resolve(local, now.time_zone())?)?
    } else if let Some(today) = text.parse::<Time>().ok().filter(|_| text.contains(':')) {
        at(resolve(now.date().to_datetime(today), now.time_zone())?)?
    } else {
        let forms = "2026-03-01T14:30:00Z, 2026-03-01 14:30, 14:30, -10m or +90s";
        return Err(Invalid(format!("that is not a time; write it like {forms}")));
    };
    Ok(Position::At(time))
}

fn resolve(local: DateTime, zone: &TimeZone) -> Result<Timestamp, Invalid> {
    let candidates = zone.to_ambiguous_timestamp(local);
    match candidates.offset() {
        AmbiguousOffset::Unambiguous { .. } => {
            candidates.compatible().map_err(|error| Invalid(error.to_string()))
        }
        AmbiguousOffset::Gap { .. } => {
            Err(Invalid("the clocks went forward over that time; give another".into()))
        }
        AmbiguousOffset::Fold { before, after } => Err(Invalid(format!(
            "that time came twice, as the clocks went back; write {local}{before} or {local}{after}"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(text: &str) -> Result<Position, Invalid> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        parse_at(
            text,
            &"2026-07-01T12:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(zone),
        )
    }

    #[test]
    fn every_form_of_one_moment_agrees() {
        let expected = Ok(Position::At(WallTime(1_782_906_600_000_000_000)));
        for text in [
            "2026-07-01T11:50:00Z",
            "2026-07-01 12:50+01:00",
            "2026-07-01 13:50",
            "2026-07-01T13:50:00",
            "13:50",
            "-10m",
        ] {
            assert_eq!(parse(text), expected, "{text}");
        }
        assert_eq!(parse("+90s"), Ok(Position::AfterStart(Duration::from_secs(90))));
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        assert!(
            parse("2026-10-25 02:30")
                .unwrap_err()
                .0
                .ends_with("02:30:00+02 or 2026-10-25T02:30:00+01")
        );
        assert!(parse("2026-10-25T02:30:00+02").is_ok());
        for text in ["2026-03-29 02:30", "10", "01/02/2026", "-10", "9999-01-01T00:00Z"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
