//! Judges what a machine says of itself.

use std::time::Duration;

use stagger_model::types::units::show_duration;

/// Each camera and viewer is a socket, and a node lets in 16,384.
const ENOUGH_FILES: (u64, u64) = (4096, 20_000);
/// Beyond the first, footage of different gateways is visibly out of step. Beyond the second,
/// retention and expiry are misjudged.
const SKEW: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
    /// With the next step, unless all is well.
    pub text: String,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Failed => "failed",
        }
    }
}

fn finding(check: &'static str, verdict: Verdict, text: impl Into<String>) -> Finding {
    Finding {
        check,
        verdict,
        text: text.into(),
    }
}

pub fn io_uring(refusal: Option<&str>) -> Finding {
    match refusal {
        None => finding("io_uring", Verdict::Ok, "allowed"),
        Some(why) => finding(
            "io_uring",
            Verdict::Warning,
            format!(
                "refused ({why}), so disks use threads; allow it in the container's seccomp profile, and set the sysctl kernel.io_uring_disabled to 0"
            ),
        ),
    }
}

pub fn direct_io(path: &str, refusal: Option<&str>) -> Finding {
    match refusal {
        None => finding("direct IO", Verdict::Ok, path),
        Some(why) => finding(
            "direct IO",
            Verdict::Warning,
            format!(
                "{path}: {why}; without it admission cannot time the disk, so use a raw device, ext4 or XFS"
            ),
        ),
    }
}

pub fn open_files(open: u64, limit: u64) -> Finding {
    let verdict = match () {
        () if limit < ENOUGH_FILES.0 || limit - limit / 10 < open => Verdict::Failed,
        () if limit < ENOUGH_FILES.1 => Verdict::Warning,
        () => return finding("open files", Verdict::Ok, format!("{open} of {limit}")),
    };
    finding(
        "open files",
        verdict,
        format!(
            "{open} of only {limit}; raise the hard limit to 65536, with LimitNOFILE or `ulimit -n`"
        ),
    )
}

/// `ahead` is in nanoseconds, and as uncertain as half of the `round_trip` that measured it.
pub fn clock(ahead: i64, round_trip: Duration) -> Finding {
    let off = Duration::from_nanos(ahead.unsigned_abs());
    let verdict = match off.saturating_sub(round_trip / 2) {
        sure if sure < SKEW.0 => {
            return finding(
                "clock",
                Verdict::Ok,
                format!(
                    "within {} ms of the scheduler's",
                    (off + round_trip / 2).as_millis() + 1
                ),
            );
        }
        sure if sure < SKEW.1 => Verdict::Warning,
        _ => Verdict::Failed,
    };
    let (off, side) = (
        show_duration(off),
        if ahead > 0 { "ahead of" } else { "behind" },
    );
    finding(
        "clock",
        verdict,
        format!(
            "{off} {side} the scheduler's; run NTP on both, as with `timedatectl set-ntp true`"
        ),
    )
}

pub fn reach(tried: usize, failures: &[String]) -> Vec<Finding> {
    let failed = |why| {
        finding(
            "network",
            Verdict::Failed,
            format!("cannot reach {why}; check that it runs, its --advertise, and the firewall"),
        )
    };
    match failures {
        [] => vec![finding(
            "network",
            Verdict::Ok,
            format!("reaches every node ({tried})"),
        )],
        _ => failures.iter().map(failed).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_network_is_not_taken_for_a_wrong_clock() {
        let verdict =
            |millis: i64, trip| clock(millis * 1_000_000, Duration::from_millis(trip)).verdict;
        assert_eq!(
            [verdict(400, 900), verdict(-400, 2), verdict(5000, 2)],
            [Verdict::Ok, Verdict::Warning, Verdict::Failed]
        );
    }

    #[test]
    fn a_limit_on_files_fails_when_it_is_low_or_nearly_reached() {
        let verdicts = [(9, 1024), (9, 8192), (9, 65_536), (65_000, 65_536)]
            .map(|(open, limit)| open_files(open, limit).verdict);
        assert_eq!(
            verdicts,
            [
                Verdict::Failed,
                Verdict::Warning,
                Verdict::Ok,
                Verdict::Failed
            ]
        );
    }
}
