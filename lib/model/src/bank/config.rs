//! The settings of a bank: how its cache is laid out, and which disks share its devices.

use std::fmt;
use std::str::FromStr;

use crate::Invalid;

/// How a cache is laid out over several devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheLayout {
    /// Successive blocks are on successive devices, which caches the most.
    #[default]
    Striped,
    /// Each block is on every device, which seeks the least.
    Replicated,
}

/// Which of a node's disks a device serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BankSharing {
    /// All devices form one bank, which serves all of the node's disks.
    #[default]
    Integrated,
    /// The devices are divided among the disks.
    Partitioned,
}

/// Implements `FromStr` and `Display` for an enum of two variants.
macro_rules! words {
    ($kind:ident: $first:ident $first_word:literal, $second:ident $second_word:literal) => {
        impl FromStr for $kind {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                match &*text.trim().to_ascii_lowercase() {
                    $first_word => Ok(Self::$first),
                    $second_word => Ok(Self::$second),
                    _ => Err(Invalid(format!("use {} or {}", $first_word, $second_word))),
                }
            }
        }

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(if *self == Self::$first {
                    $first_word
                } else {
                    $second_word
                })
            }
        }
    };
}

words!(CacheLayout: Striped "striped", Replicated "replicated");
words!(BankSharing: Integrated "integrated", Partitioned "partitioned");

impl BankSharing {
    /// The number of the bank that the disk or device at `index` belongs to. Partitioned disks
    /// share a bank only if there are fewer `devices` than `disks`.
    pub fn group(self, index: usize, disks: usize, devices: usize) -> usize {
        match self {
            Self::Integrated => 0,
            Self::Partitioned => index % disks.min(devices).max(1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitioned_devices_are_dealt_out_and_no_disk_goes_without() {
        let groups = |disks, devices| {
            [0, 1, 2, 3].map(|index| BankSharing::Partitioned.group(index, disks, devices))
        };
        assert_eq!(
            [groups(4, 4), groups(2, 4), groups(4, 3)],
            [[0, 1, 2, 3], [0, 1, 0, 1], [0, 1, 2, 0]]
        );
    }
}
