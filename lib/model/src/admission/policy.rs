//! How pessimistic admission is about disks and streams.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::device::profile::{DiskPosition, Profile};
use crate::{BytesPerSecond, Invalid};

/// How pessimistic admission is: the three policies of XTREAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum AdmissionPolicy {
    /// Assumes the disk at its worst and streams at their peaks. Only this policy is a guarantee.
    #[default]
    Conservative,
    /// Assumes the disk at its average and streams at their peaks.
    Peak,
    /// Assumes both the disk and the streams at their averages.
    Mean,
}

impl AdmissionPolicy {
    const NAMES: [(Self, &str); 3] = [
        (Self::Conservative, "conservative"),
        (Self::Peak, "peak"),
        (Self::Mean, "mean"),
    ];

    /// Whether a viewer also has time booked on the disk that would stand in for a failed one.
    pub fn books_standby(self) -> bool {
        self == Self::Conservative
    }

    /// Whichever of a stream's `mean` and `peak` figures this policy counts.
    pub fn pick<T>(self, mean: T, peak: T) -> T {
        if self == Self::Mean { mean } else { peak }
    }

    /// The disk's rate at `place`. If that is unknown, the slowest or the mean rate, as this policy
    /// assumes.
    pub fn rate(self, profile: &Profile, place: Option<DiskPosition>) -> BytesPerSecond {
        match (place, self) {
            (Some(place), _) => profile.rate_at(place),
            (None, Self::Conservative) => profile.slowest(),
            (None, _) => profile.mean_rate(),
        }
    }

    /// The seconds that a round of `ios` spends between transfers.
    pub fn positioning(self, profile: &Profile, ios: f64) -> f64 {
        let rotations = if self == Self::Conservative {
            ios
        } else {
            ios / 2.0
        };
        profile.positioning(ios, rotations)
    }
}

impl FromStr for AdmissionPolicy {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = Self::NAMES
            .iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(text.trim()));
        known.map(|&(policy, _)| policy).ok_or_else(|| {
            Invalid(format!(
                "{text:?} is not a policy; use conservative, peak or mean"
            ))
        })
    }
}

impl fmt::Display for AdmissionPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, name) = Self::NAMES[*self as usize];
        f.write_str(name)
    }
}

impl From<AdmissionPolicy> for String {
    fn from(policy: AdmissionPolicy) -> Self {
        policy.to_string()
    }
}

impl TryFrom<String> for AdmissionPolicy {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}
