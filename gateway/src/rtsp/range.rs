//! Reads and writes the `Range` header of a PLAY.

use std::time::Duration;

use stagger_model::WallTime;

/// One end of a range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound {
    /// Normal play time (`npt`): an offset from the start of the described video.
    After(Duration),
    /// A wall time (`clock`).
    At(WallTime),
    /// The live edge (`npt=now`).
    Now,
}

/// Parses a `Range` header into its start and its end, either of which may be left out.
/// Returns `None` if the header is malformed.
pub fn parse(header: &str) -> Option<(Option<Bound>, Option<Bound>)> {
    let (unit, range) = header.split(';').next()?.split_once('=')?;
    let parse_bound = match unit.trim() {
        "npt" => parse_npt,
        "clock" => parse_clock,
        _ => return None,
    };
    let optional_bound = |text: &str| match text.trim() {
        "" => Some(None),
        text => parse_bound(text).map(Some),
    };
    let (start, end) = range.split_once('-')?;
    Some((optional_bound(start)?, optional_bound(end)?))
}

/// Parses `now`, seconds, or `HOURS:MINUTES:SECONDS`.
fn parse_npt(text: &str) -> Option<Bound> {
    if text == "now" {
        return Some(Bound::Now);
    }
    let mut seconds = 0.0;
    for part in text.split(':') {
        seconds = seconds * 60.0 + part.parse::<f64>().ok()?;
    }
    Duration::try_from_secs_f64(seconds).ok().map(Bound::After)
}

fn parse_clock(text: &str) -> Option<Bound> {
    let nanos = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
    Some(Bound::At(WallTime(nanos.try_into().ok()?)))
}

/// Writes `time` as one end of a `clock` range.
pub fn format_clock(time: WallTime) -> String {
    time.timestamp().strftime("%Y%m%dT%H%M%S%.3fZ").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_in_both_units_and_nonsense_is_not() {
        let after = |millis| Some(Bound::After(Duration::from_millis(millis)));
        assert_eq!(parse("npt=0.000-"), Some((after(0), None)));
        assert_eq!(
            parse("npt=1:02:03.5-4000"),
            Some((after(3_723_500), after(4_000_000)))
        );
        assert_eq!(parse("npt=now-"), Some((Some(Bound::Now), None)));
        assert_eq!(
            parse("clock=19700101T000001.5Z-"),
            Some((Some(Bound::At(WallTime(1_500_000_000))), None))
        );
        for header in [
            "",
            "npt=",
            "npt=NaN-",
            "npt=1e400-",
            "smpte=0:10:20-",
            "clock=99990101T000000Z-",
        ] {
            assert_eq!(parse(header), None, "{header}");
        }
    }
}
