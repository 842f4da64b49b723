//! Rates, sizes and durations, as people type and read them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Invalid;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// A data rate in bytes a second. It is displayed in bits a second, as cameras state it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BytesPerSecond(pub u64);

impl BytesPerSecond {
    /// The rate at which `bytes` pass in `time`.
    pub fn of(bytes: u64, time: Duration) -> Self {
        Self((bytes as f64 / time.as_secs_f64().max(1e-9)) as u64)
    }

    /// The bytes that pass in `time` at this rate, rounded down.
    pub fn bytes_in(self, time: Duration) -> u64 {
        (self.0 as f64 * time.as_secs_f64()) as u64
    }

    /// The time that `bytes` take at this rate, capped at 10^9 seconds.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs_f64((bytes as f64 / self.0.max(1) as f64).min(1e9))
    }

    /// This rate multiplied by `factor`, rounded up.
    pub fn times(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor).ceil() as u64)
    }
}

impl FromStr for BytesPerSecond {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bad = || parse_error(text, "a rate", "4Mbps or 500kbit/s");
        let (number, unit) = split_number(text).ok_or_else(bad)?;
        let (scale, rest) = split_prefix(unit);
        let bits = match rest {
            "" if !unit.is_empty() => {
                return Err(Invalid(format!(
                    "{text:?} could be bits or bytes; write {number}{unit}bit/s or \
                     {number}{unit}B/s"
                )));
            }
            "B/s" | "Bps" | "byte/s" | "bytes/s" => 8.0,
            _ if ["bps", "bit/s", "b/s", "bit", "bits/s"].contains(&&*rest.to_lowercase()) => 1.0,
            _ => return Err(bad()),
        };
        let bytes = number * scale * bits / 8.0;
        if (1.0..1e13).contains(&bytes) {
            Ok(Self(bytes.round() as u64))
        } else {
            Err(bad())
        }
    }
}

impl fmt::Display for BytesPerSecond {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_scaled(
            self.0 as f64 * 8.0,
            1000.0,
            &["bps", "kbps", "Mbps", "Gbps", "Tbps"],
        ))
    }
}

/// Reads a size such as `20GiB` or `1.5 TB`.
pub fn parse_size(text: &str) -> Result<u64, Invalid> {
    let bad = || parse_error(text, "a size", "20GiB or 2TB");
    let (number, unit) = split_number(text).ok_or_else(bad)?;
    let (scale, rest) = split_prefix(unit);
    let bytes = number * scale;
    match &*rest.to_lowercase() {
        "" if unit.len() == 1 => {
            let unit = unit.to_uppercase();
            Err(Invalid(format!(
                "{text:?} could count in 1000s or in 1024s; write {number}{unit}B or \
                 {number}{unit}iB"
            )))
        }
        "" if unit.is_empty() => Err(bad()),
        "" | "b" | "byte" | "bytes" if bytes < 1e18 => Ok(bytes as u64),
        _ => Err(bad()),
    }
}

/// Reads a duration such as `30d`, `90s` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    let bad = || parse_error(text, "a duration", "90s, 10m, 12h or 30d");
    let mut rest = text.trim();
    let mut seconds = 0.0;
    loop {
        let (number, tail) = split_number(rest).ok_or_else(bad)?;
        let end = tail
            .find(|c: char| !c.is_alphabetic())
            .unwrap_or(tail.len());
        seconds += number
            * match &*tail[..end].to_lowercase() {
                "m" if &tail[..end] == "M" => {
                    return Err(Invalid(format!(
                        "{text:?} could be minutes or months; write {number}m, or give days, as \
                         in 90d"
                    )));
                }
                "mo" | "month" | "months" => {
                    return Err(Invalid(format!(
                        "{text:?} is not exact, as months differ in length; give days, as in 90d"
                    )));
                }
                "ms" => 0.001,
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => 86_400.0,
                "w" | "week" | "weeks" => 7.0 * 86_400.0,
                "y" | "year" | "years" => 365.0 * 86_400.0,
                _ => return Err(bad()),
            };
        rest = tail[end..].trim_start();
        if rest.is_empty() {
            // Wall time spans 292 years; half of that keeps every sum in range.
            return if seconds < 4e9 {
                Ok(Duration::from_secs_f64(seconds))
            } else {
                Err(bad())
            };
        }
    }
}

/// The error for `text` that is not a valid `kind` of quantity, with `examples` of valid ones.
fn parse_error(text: &str, kind: &str, examples: &str) -> Invalid {
    let fault = match split_number(text) {
        Some((_, "")) => "has no unit".into(),
        Some((_, rest)) if rest.starts_with(',') => {
            "has a comma, which could mark thousands or decimals".into()
        }
        _ => format!("is not {kind}"),
    };
    Invalid(format!("{text:?} {fault}; write it like {examples}"))
}

/// Writes a size in binary units, to three figures.
pub fn format_size(bytes: u64) -> String {
    format_scaled(
        bytes as f64,
        1024.0,
        &["B", "KiB", "MiB", "GiB", "TiB", "PiB"],
    )
}

/// Formats a fraction as a percentage. Small values get decimals, so that one stream's share shows.
pub fn format_percent(share: f64) -> String {
    let percent = share * 100.0;
    format!(
        "{}%",
        format_trimmed(
            percent,
            usize::from(percent < 10.0) + usize::from(percent < 1.0)
        )
    )
}

/// Writes a duration in its two largest units.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    if seconds < 59.95 {
        return format!(
            "{}s",
            format_trimmed(seconds, if seconds < 1.0 { 2 } else { 1 })
        );
    }
    let seconds = seconds.round() as u64;
    let (large, large_unit, small, small_unit) = match seconds {
        ..3600 => (seconds / 60, "m", seconds % 60, "s"),
        3600..86_400 => (seconds / 3600, "h", seconds % 3600 / 60, "m"),
        _ => (seconds / 86_400, "d", seconds % 86_400 / 3600, "h"),
    };
    match small {
        0 => format!("{large}{large_unit}"),
        _ => format!("{large}{large_unit}{small}{small_unit}"),
    }
}

/// Formats a duration in its two largest units, spelt out so that nobody takes minutes for months.
pub fn format_duration_in_words(duration: Duration) -> String {
    let short = format_duration(duration);
    let spell = |part: &str| {
        let (count, letter) = part.split_at(part.len() - 1);
        let unit = match letter {
            "d" => "day",
            "h" => "hour",
            "m" => "minute",
            _ => "second",
        };
        format!("{count} {unit}{}", if count == "1" { "" } else { "s" })
    };
    Vec::from_iter(short.split_inclusive(char::is_alphabetic).map(spell)).join(" ")
}

/// Splits off a leading number that has no sign or exponent.
fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim_start()))
}

/// Splits a decimal or binary prefix off a unit.
fn split_prefix(unit: &str) -> (f64, &str) {
    let first = unit.chars().next().map(|c| c.to_ascii_lowercase());
    let Some(power) = "kmgtp".chars().position(|c| Some(c) == first) else {
        return (1.0, unit);
    };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024f64.powi(power as i32 + 1), rest),
        None => (1000f64.powi(power as i32 + 1), &unit[1..]),
    }
}

/// Formats `value` to three figures in the largest of `units` that fits. Each unit is `step` times
/// the one before.
fn format_scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= step && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{} {}", format_trimmed(value, decimals), units[unit])
}

/// Formats `value` with up to `decimals` places and no trailing zeros.
fn format_trimmed(value: f64, decimals: usize) -> String {
    let text = format!("{value:.decimals$}");
    match decimals {
        0 => text,
        _ => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_spelt_out_in_words() {
        let spelt = ["6m", "1.5s", "25h", "30d"]
            .map(|text| format_duration_in_words(parse_duration(text).unwrap()));
        assert_eq!(
            spelt,
            ["6 minutes", "1.5 seconds", "1 day 1 hour", "30 days"]
        );
    }

    #[test]
    fn rates_are_read_in_bits_unless_they_say_bytes() {
        for text in [
            "4Mbps", "4 Mbit/s", "4mbps", "4000kbps", "0.5MB/s", "500 kB/s",
        ] {
            assert_eq!(text.parse(), Ok(BytesPerSecond(500_000)), "{text}");
        }
        for text in ["4", "4M", "0Mbps", "-4Mbps", "fast", "", "4é"] {
            assert!(text.parse::<BytesPerSecond>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_tell_decimal_from_binary_and_refuse_what_could_be_either() {
        assert_eq!(parse_size("20GB"), Ok(20_000_000_000));
        assert_eq!(parse_size("20 GiB"), Ok(20 * GIB));
        assert_eq!(parse_size("1.5gib"), Ok(3 * GIB / 2));
        assert!(parse_size("20G").is_err() && parse_size("20").is_err());
    }

    #[test]
    fn durations_add_their_parts() {
        assert_eq!(parse_duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(
            parse_duration("30 days"),
            Ok(Duration::from_secs(30 * 86_400))
        );
        assert_eq!(parse_duration("1.5s"), Ok(Duration::from_millis(1500)));
        for text in ["30", "", "3M", "1h30", "9999999y"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_says_why() {
        let rate = |text: &str| text.parse::<BytesPerSecond>().unwrap_err();
        for (error, why) in [
            (rate("4M"), "bits or bytes; write 4Mbit/s or 4MB/s"),
            (rate("4000"), "has no unit"),
            (rate("1,500kbps"), "thousands or decimals"),
            (parse_size("20g").unwrap_err(), "write 20GB or 20GiB"),
            (parse_duration("3M").unwrap_err(), "minutes or months"),
            (parse_duration("3 months").unwrap_err(), "differ in length"),
        ] {
            assert!(error.0.contains(why), "{error}");
        }
    }

    #[test]
    fn figures_are_shown_short() {
        assert_eq!(BytesPerSecond(500_000).to_string(), "4 Mbps");
        assert_eq!(BytesPerSecond(12_500_000).to_string(), "100 Mbps");
        assert_eq!(format_size(3 * GIB / 2), "1.5 GiB");
        assert_eq!(format_duration(Duration::from_secs(30 * 86_400)), "30d");
        assert_eq!(format_duration(Duration::from_secs(95)), "1m35s");
        assert_eq!(format_duration(Duration::from_secs(10)), "10s");
    }
}
