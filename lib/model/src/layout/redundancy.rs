//! How many copies, or how much parity, footage has.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Invalid;

/// How many fragments a block has: `data` of them are needed, and `parity` may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Redundancy {
    data: u8,
    parity: u8,
}

impl Redundancy {
    /// One copy, which survives no loss.
    pub const NONE: Self = Self { data: 1, parity: 0 };
    /// Two copies.
    pub const MIRROR: Self = Self { data: 1, parity: 1 };

    /// Maximum number of data fragments.
    pub const MOST_DATA: u32 = 24;
    /// Maximum number of parity fragments.
    pub const MOST_PARITY: u32 = 8;

    /// Redundancy with `data` and `parity` fragments. Fails if either count is out of range.
    pub fn new(data: u32, parity: u32) -> Result<Self, Invalid> {
        if !(1..=Self::MOST_DATA).contains(&data) || parity > Self::MOST_PARITY {
            return Err(Invalid(format!(
                "redundancy {data}+{parity} is out of range; use 1 to {} data fragments and up to \
                 {} of parity, as in 4+2",
                Self::MOST_DATA,
                Self::MOST_PARITY
            )));
        }
        Ok(Self {
            data: data as u8,
            parity: parity as u8,
        })
    }

    /// The number of fragments that are needed to read a block.
    pub fn data(self) -> u32 {
        self.data.into()
    }

    /// The number of fragments that a block can lose.
    pub fn parity(self) -> u32 {
        self.parity.into()
    }

    /// The number of fragments in all, which is the number of disks that each block is on.
    pub fn width(self) -> usize {
        usize::from(self.data + self.parity)
    }

    /// As much of this redundancy as `disks` disks allow. Parity is kept, at the cost of space.
    pub fn within(self, disks: usize) -> Self {
        let parity = disks.saturating_sub(1).min(self.parity.into());
        let data = (disks - parity).clamp(1, self.data.into());
        Self {
            data: data as u8,
            parity: parity as u8,
        }
    }

    /// This redundancy, widened to at least `data` data fragments.
    pub fn declustered(self, data: u32) -> Self {
        Self {
            data: self.data.max(data.min(Self::MOST_DATA) as u8),
            ..self
        }
    }
}

impl FromStr for Redundancy {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let counts = || {
            let (data, parity) = text.split_once('+')?;
            Some((data.trim().parse().ok()?, parity.trim().parse().ok()?))
        };
        match (text.trim().to_lowercase().as_str(), counts()) {
            ("none", _) => Ok(Self::NONE),
            ("mirror", _) => Ok(Self::MIRROR),
            (_, Some((data, parity))) => Self::new(data, parity),
            _ => Err(Invalid(format!(
                "{text:?} is not a redundancy; use none, mirror, or D+P as in 4+2"
            ))),
        }
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => f.write_str("none"),
            Self::MIRROR => f.write_str("mirror"),
            Self { data, parity } => write!(f, "{data}+{parity}"),
        }
    }
}

impl From<Redundancy> for String {
    fn from(redundancy: Redundancy) -> Self {
        redundancy.to_string()
    }
}

impl TryFrom<String> for Redundancy {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_few_disks_cost_space_before_they_cost_safety() {
        let within = |disks| Redundancy::new(4, 2).unwrap().within(disks).to_string();
        assert_eq!(
            [9, 6, 5, 3, 2, 1].map(within),
            ["4+2", "4+2", "3+2", "1+2", "mirror", "none"]
        );
    }
}
