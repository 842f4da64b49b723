//! A model of how unevenly viewers choose footage, for predicting a cache's hit rate.

use std::str::FromStr;

use super::popularity::MIN_HIT_RATE;
use crate::Invalid;

/// `X:Y`, as in the papers: X% of the footage has Y% of the viewers, evenly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Skew {
    /// The popular fraction of the footage.
    pub footage: f64,
    /// The fraction of viewers that watch the popular footage.
    pub viewers: f64,
}

impl Skew {
    #[cfg(test)]
    pub const FLAT: Self = Self {
        footage: 0.5,
        viewers: 0.5,
    };

    /// The share of viewers that a cache of the most popular `part` of the footage serves.
    pub fn hit_rate(self, part: f64) -> f64 {
        match part.min(1.0) {
            part if part <= self.footage => part / self.footage * self.viewers,
            part => {
                self.viewers + (part - self.footage) / (1.0 - self.footage) * (1.0 - self.viewers)
            }
        }
    }

    /// Like [`Self::hit_rate`], but 0 where the hit rate is too low for the cache to be filled.
    pub fn served(self, part: f64) -> f64 {
        Some(self.hit_rate(part))
            .filter(|&hits| hits >= MIN_HIT_RATE)
            .unwrap_or(0.0)
    }
}

impl FromStr for Skew {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let share = |text: &str| {
            text.trim()
                .trim_end_matches('%')
                .parse::<f64>()
                .ok()
                .map(|percent| percent / 100.0)
        };
        let shares = text
            .split_once(':')
            .and_then(|(footage, viewers)| share(footage).zip(share(viewers)));
        if let Some((footage, viewers)) = shares
            && 0.0 < footage
            && footage <= viewers
            && footage < 1.0
            && viewers <= 1.0
        {
            return Ok(Self { footage, viewers });
        }
        Err(Invalid(
            "write it like 10:90, for 10% of the footage with 90% of the viewers; the smaller \
             comes first"
                .into(),
        ))
    }
}
