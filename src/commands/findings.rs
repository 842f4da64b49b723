//! The checks of `doctor`: pure functions from what a machine has reported to a finding.

use std::time::Duration;

use stagger_model::types::units::format_duration;

/// A lower limit on open files fails the check.
const MIN_OPEN_FILES: u64 = 4096;
/// A lower limit on open files gets a warning. Each camera and viewer needs a socket, and a node
/// accepts 16,384 connections.
const RECOMMENDED_OPEN_FILES: u64 = 20_000;
/// From this clock skew on, footage from different gateways is visibly out of step.
const WARNING_SKEW: Duration = Duration::from_millis(100);
/// From this clock skew on, retention and expiry are misjudged.
const FAILING_SKEW: Duration = Duration::from_secs(2);

/// The result of a check, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Ok,
    Warning,
    Failed,
}

/// The outcome of one check on one machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// Name of the check.
    pub check: &'static str,
    pub verdict: Verdict,
    /// What was found and, unless the verdict is `Ok`, what to do about it.
    pub text: String,
}

impl Verdict {
    /// The verdict as tables and JSON show it.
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

/// Checks that io_uring is allowed. `refusal` is the error from trying it.
pub fn io_uring(refusal: Option<&str>) -> Finding {
    match refusal {
        None => finding("io_uring", Verdict::Ok, "allowed"),
        Some(why) => finding(
            "io_uring",
            Verdict::Warning,
            format!(
                "refused ({why}), so disks use threads; allow it in the container's seccomp \
                 profile, and set the sysctl kernel.io_uring_disabled to 0"
            ),
        ),
    }
}

/// Checks that `path` supports direct IO. `refusal` is the error from trying it.
pub fn direct_io(path: &str, refusal: Option<&str>) -> Finding {
    match refusal {
        None => finding("direct IO", Verdict::Ok, path),
        Some(why) => finding(
            "direct IO",
            Verdict::Warning,
            format!(
                "{path}: {why}; without it admission cannot time the disk, so use a raw device, \
                 ext4 or XFS"
            ),
        ),
    }
}

/// Checks that the `limit` on open files is high enough, and that at most 90% of it is in use.
pub fn open_files(open: u64, limit: u64) -> Finding {
    let is_nearly_reached = open > limit - limit / 10;
    let verdict = if limit < MIN_OPEN_FILES || is_nearly_reached {
        Verdict::Failed
    } else if limit < RECOMMENDED_OPEN_FILES {
        Verdict::Warning
    } else {
        return finding("open files", Verdict::Ok, format!("{open} of {limit}"));
    };
    finding(
        "open files",
        verdict,
        format!(
            "{open} of only {limit}; raise the hard limit to 65536, with LimitNOFILE or `ulimit -n`"
        ),
    )
}

/// Checks a clock that is `ahead` of the scheduler's by so many nanoseconds. The measurement is
/// uncertain by half of its `round_trip`.
pub fn clock(ahead: i64, round_trip: Duration) -> Finding {
    let skew = Duration::from_nanos(ahead.unsigned_abs());
    let uncertainty = round_trip / 2;
    let min_skew = skew.saturating_sub(uncertainty);
    if min_skew < WARNING_SKEW {
        let max_millis = (skew + uncertainty).as_millis() + 1;
        return finding(
            "clock",
            Verdict::Ok,
            format!("within {max_millis} ms of the scheduler's"),
        );
    }
    let verdict = if min_skew < FAILING_SKEW {
        Verdict::Warning
    } else {
        Verdict::Failed
    };
    let skew = format_duration(skew);
    let side = if ahead > 0 { "ahead of" } else { "behind" };
    finding(
        "clock",
        verdict,
        format!(
            "{skew} {side} the scheduler's; run NTP on both, as with `timedatectl set-ntp true`"
        ),
    )
}

/// Checks that a node reaches the `tried` nodes of the cluster, with a failed finding for each of
/// `failures`.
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
