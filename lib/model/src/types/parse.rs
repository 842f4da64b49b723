//! Parses times as people write them. Local time exists only here and in output.

use std::time::Duration;

use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Timestamp, ZonedDateTime};

use crate::types::units::parse_duration;
use crate::{Invalid, WallTime};

/// A time that a user typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParsedTime {
    /// An absolute time.
    At(WallTime),
    /// An offset from the start of the footage.
    AfterStart(Duration),
}

/// Parses an absolute or relative time. `now` also supplies the local time zone.
///
/// Text that could mean two different times is refused, with the reason.
pub fn parse_time(text: &str, now: &ZonedDateTime) -> Result<ParsedTime, Invalid> {
    let text = text.trim();
    let time = if let Some(offset) = text.strip_prefix('+') {
        return parse_duration(offset).map(ParsedTime::AfterStart);
    } else if let Some(ago) = text.strip_prefix('-').or(text.strip_suffix(" ago")) {
        to_wall_time(now.timestamp())? - parse_duration(ago)?
    } else if text.eq_ignore_ascii_case("now") {
        to_wall_time(now.timestamp())?
    } else if let Some(exact) = text.parse().ok().filter(|_| text.contains(':')) {
        to_wall_time(exact)?
    } else {
        to_wall_time(parse_calendar_time(text, now)?)?
    };
    Ok(ParsedTime::At(time))
}

/// Converts `time`, or fails if it is outside the years that a [`WallTime`] can hold.
fn to_wall_time(time: Timestamp) -> Result<WallTime, Invalid> {
    let nanos = i64::try_from(time.as_nanosecond());
    nanos
        .map(WallTime)
        .map_err(|_| Invalid("the year must be from 1678 to 2261".into()))
}

/// Parses a calendar date and a time of day, by first rewriting them in the form of ISO 8601.
fn parse_calendar_time(typed: &str, now: &ZonedDateTime) -> Result<Timestamp, Invalid> {
    let upper = typed.to_ascii_uppercase();
    let (text, zone) = match ["UTC", "GMT", "Z"]
        .iter()
        .find_map(|name| upper.strip_suffix(name))
    {
        Some(text) => (text.trim_end(), TimeZone::UTC),
        None => (&*upper, now.time_zone().clone()),
    };
    let day_first = text
        .rsplit_once(' ')
        .filter(|(_, day)| ["TODAY", "YESTERDAY"].contains(day))
        .map(|(clock, day)| format!("{day} {clock}"));
    let text = day_first.as_deref().unwrap_or(text);
    let today = now.timestamp().to_zoned_datetime(zone.clone()).date();
    let (date, clock) = match text.split_once(' ').unwrap_or((text, "")) {
        ("TODAY", clock) => (today.to_string(), clock),
        ("YESTERDAY", clock) => (today.yesterday().unwrap_or(today).to_string(), clock),
        _ => match text.split_once([' ', 'T', '_']).unwrap_or((text, "")) {
            (first, _) if first.contains(':') => (today.to_string(), text),
            (date, clock) => (iso_date(date).ok_or_else(|| parse_error(text))?, clock),
        },
    };
    let (clock, offset) = clock.split_at(clock.find(['+', '-']).unwrap_or(clock.len()));
    if !offset.is_empty() && clock.trim().len() < 4 {
        return Err(Invalid(
            "that could be minutes or an offset from UTC; write the time with colons, as in 14:15"
                .into(),
        ));
    }
    let clock = time_of_day(clock.trim()).ok_or_else(|| parse_error(text))?;
    let iso = format!("{date}T{clock}{offset}");
    let pieces = Pieces::parse(&iso).map_err(|_| match date.parse::<jiff::civil::Date>() {
        Ok(_) => parse_error(text),
        Err(_) => {
            Invalid("there is no such day; write the year, the month and then the day".into())
        }
    })?;
    let local = pieces.date().to_datetime(clock);
    match (pieces.to_numeric_offset(), pieces.time_zone_annotation()) {
        (Some(offset), None) if text.len() == upper.len() => {
            resolve(local, &TimeZone::fixed(offset))
        }
        (None, None) => resolve(local, &zone),
        _ => Err(parse_error(text)),
    }
}

/// Rewrites a date as `YYYY-MM-DD`. The year must come first, since other orders differ by country.
fn iso_date(text: &str) -> Option<String> {
    let (year, month, day) = match text.split(['-', '/', '.']).collect::<Vec<_>>()[..] {
        [year, month, day] => (year, month, day),
        [packed] if packed.len() == 8 => (packed.get(..4)?, packed.get(4..6)?, &packed[6..]),
        _ => return None,
    };
    let is_date = year.len() == 4
        && [year, month, day]
            .iter()
            .all(|part| part.parse::<u16>().is_ok());
    is_date.then(|| format!("{year}-{month:0>2}-{day:0>2}"))
}

/// Parses a 12-hour or 24-hour time in upper case. Empty text means midnight.
fn time_of_day(text: &str) -> Option<Time> {
    let half = [("AM", 0), ("PM", 12)]
        .into_iter()
        .find_map(|(name, hours)| Some((text.strip_suffix(name)?, hours)));
    let text = half.map_or(text, |(clock, _)| clock.trim_end());
    let (hour, rest) = text.split_at(text.find(':').unwrap_or(text.len()));
    match half {
        None if text.is_empty() => Some(Time::midnight()),
        None => format!("{hour:0>2}{rest}").parse().ok(),
        Some((_, added)) => {
            let hour = hour
                .parse::<u8>()
                .ok()
                .filter(|hour| (1..=12).contains(hour))?;
            format!("{:02}{rest}", hour % 12 + added).parse().ok()
        }
    }
}

/// Explains why `text` is not a valid time, and suggests a form that is.
fn parse_error(text: &str) -> Invalid {
    let first = text.split(' ').next().unwrap_or_default();
    let parts: Vec<_> = first.split(['-', '/', '.']).collect();
    let last = text.rsplit(' ').next().unwrap_or_default();
    let is_zone =
        text.contains(':') && last.len() > 2 && last.chars().all(|c| c.is_ascii_alphabetic());
    let is_ambiguous_date = parts.len() == 3
        && parts.iter().all(|part| part.parse::<u16>().is_ok())
        && parts[0].len() < 3;
    let message = if is_ambiguous_date {
        "that could have the day or the month first; write the year first, as in 2026-03-01".into()
    } else if text.parse::<f64>().is_ok() {
        "a bare number could be a time of day or an offset; write it like 14:00, -10m or +90s"
            .into()
    } else if parse_duration(&text.to_ascii_lowercase()).is_ok() {
        let text = text.to_ascii_lowercase().replace(' ', "");
        format!("that could be before now or after the start; write -{text} or +{text}")
    } else if is_zone {
        "a zone's short name can mean several zones; write its offset, as in 14:30+01:00, or UTC"
            .into()
    } else {
        "that is not a time; write it like 2026-03-01T14:30:00Z, 2026-03-01 14:30, 14:30, -10m \
         or +90s"
            .into()
    };
    Invalid(message)
}

/// Converts a local time to UTC. Refuses one that a change of the clocks skipped or repeated.
fn resolve(local: DateTime, zone: &TimeZone) -> Result<Timestamp, Invalid> {
    let candidates = zone.to_ambiguous_timestamp(local);
    match candidates.offset() {
        AmbiguousOffset::Unambiguous { .. } => candidates
            .compatible()
            .map_err(|error| Invalid(error.to_string())),
        AmbiguousOffset::Gap { .. } => Err(Invalid(
            "the clocks went forward over that time; give another".into(),
        )),
        AmbiguousOffset::Fold { before, after } => Err(Invalid(format!(
            "that time came twice, as the clocks went back; add the offset: {local}{before} or \
             {local}{after}"
        ))),
    }
}

/// Formats a local time that [`parse_time`] reads back. A time that a change of the clocks repeated
/// gets its UTC offset.
pub fn format_time(time: WallTime, zone: TimeZone) -> String {
    let time = time.timestamp().to_zoned_datetime(zone);
    let came_twice = time
        .time_zone()
        .to_ambiguous_timestamp(time.datetime())
        .is_ambiguous();
    time.strftime(if came_twice { "%F %T%:z" } else { "%F %T" })
        .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    fn parse(text: &str) -> Result<ParsedTime, Invalid> {
        parse_time(
            text,
            &"2026-07-01T12:00:00Z"
                .parse::<Timestamp>()
                .unwrap()
                .to_zoned_datetime(berlin()),
        )
    }

    #[test]
    fn every_form_of_one_moment_agrees() {
        let expected = Ok(ParsedTime::At(WallTime(1_782_906_600_000_000_000)));
        for text in [
            "2026-07-01T11:50:00Z",
            "2026-07-01 12:50+01:00",
            "2026-07-01 06:50:00 -0500",
            "2026-07-01 13:50",
            "2026-07-01T13:50:00",
            "2026/7/1  1:50 pm",
            "2026.07.01 13:50:00.000",
            "20260701_135000",
            "2026-07-01 11:50 UTC",
            "13:50",
            "11:50 utc",
            "11:50Z",
            "12:50+01",
            "today 13:50",
            "13:50 today",
            "-10m",
            "10 min ago",
        ] {
            assert_eq!(parse(text), expected, "{text}");
        }
        assert_eq!(parse("yesterday 12am"), parse("2026-06-30"));
        assert_eq!(parse("9:05"), parse("2026-07-01T07:05Z"));
        assert_eq!(
            parse("+90s"),
            Ok(ParsedTime::AfterStart(Duration::from_secs(90)))
        );
    }

    #[test]
    fn what_could_mean_two_things_is_refused_with_the_reason() {
        for (text, why) in [
            ("2026-10-25 02:30", "02:30:00+02 or 2026-10-25T02:30:00+01"),
            ("2026-03-29 02:30", "went forward"),
            ("10", "a bare number"),
            ("2026-03-01T14-15", "minutes or an offset"),
            ("10m", "write -10m or +10m"),
            ("01/02/2026 10:00", "the day or the month first"),
            ("2026-07-01 13:50 CST", "several zones"),
            ("2026-02-30", "no such day"),
            ("-10", "no unit"),
            ("9999-01-01T00:00Z", "the year must be"),
            ("2026-07-01 13:50 pm", "not a time"),
            ("2026-07-01 13:50+01 UTC", "not a time"),
        ] {
            assert!(
                parse(text).unwrap_err().0.contains(why),
                "{text}: {:?}",
                parse(text)
            );
        }
    }

    #[test]
    fn every_time_that_is_shown_reads_back_across_the_autumn_change() {
        let Ok(ParsedTime::At(start)) = parse("2026-10-25") else {
            panic!()
        };
        for time in (0..30).map(|step| start + Duration::from_secs(600 * step)) {
            assert_eq!(
                parse(&format_time(time, berlin())),
                Ok(ParsedTime::At(time))
            );
        }
    }
}
