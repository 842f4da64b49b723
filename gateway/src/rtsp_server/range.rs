//! The `Range` header of a PLAY.

use std::time::Duration;

use stagger_model::WallTime;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mark {
    /// So long after the beginning of what was described.
    After(Duration),
    At(WallTime),
    Now,
}

/// Where to begin and where to end, either of which may be left out.
pub fn parse(header: &str) -> Option<(Option<Mark>, Option<Mark>)> {
    let (unit, range) = header.split(';').next()?.split_once('=')?;
    let mark = |text: &str| match (unit.trim(), text.trim()) {
        ("npt" | "clock", "") => Some(None),
        ("npt", "now") => Some(Some(Mark::Now)),
        ("npt", text) => {
            let seconds = text.split(':').try_fold(0.0, |sum, part| {
                Some(sum * 60.0 + part.parse::<f64>().ok()?)
            })?;
            Some(Some(Mark::After(
                Duration::try_from_secs_f64(seconds).ok()?,
            )))
        }
        ("clock", text) => Some(Some(Mark::At(WallTime(
            text.parse::<jiff::Timestamp>()
                .ok()?
                .as_nanosecond()
                .try_into()
                .ok()?,
        )))),
        _ => None,
    };
    let (first, last) = range.split_once('-')?;
    Some((mark(first)?, mark(last)?))
}

pub fn clock(time: WallTime) -> String {
    time.timestamp().strftime("%Y%m%dT%H%M%S%.3fZ").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_in_both_units_and_nonsense_is_not() {
        let after = |millis| Some(Mark::After(Duration::from_millis(millis)));
        assert_eq!(parse("npt=0.000-"), Some((after(0), None)));
        assert_eq!(
            parse("npt=1:02:03.5-4000"),
            Some((after(3_723_500), after(4_000_000)))
        );
        assert_eq!(parse("npt=now-"), Some((Some(Mark::Now), None)));
        assert_eq!(
            parse("clock=19700101T000001.5Z-"),
            Some((Some(Mark::At(WallTime(1_500_000_000))), None))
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
