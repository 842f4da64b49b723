//! What every role may know about a block, without opening it.

use std::fmt;
use std::ops::Add;

use serde::{Deserialize, Serialize};

use crate::WallTime;

/// A block's place in its take.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BlockNumber(pub u64);

impl BlockNumber {
    /// Far above any real number, and far enough below overflow that sums need no care.
    pub const LIMIT: Self = Self(1 << 48);

    pub fn back(self, blocks: u64) -> Self {
        Self(self.0.saturating_sub(blocks))
    }
}

impl Add<u64> for BlockNumber {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

impl fmt::Display for BlockNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A block's entry in a disk's index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockInfo {
    pub number: BlockNumber,
    pub from: WallTime,
    pub to: WallTime,
    /// Why this block does not follow on from the footage before it.
    pub gap: Option<GapReason>,
    pub length: u32,
    /// CRC-32C of the payload, computed by the recorder and checked by every reader.
    pub checksum: u32,
    /// Written by the recorder for readers, and opaque to disks.
    pub summary: Vec<u8>,
}

/// Why a stream has no footage for a while. The numbers are stored, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u32", from = "u32")]
#[non_exhaustive]
pub enum GapReason {
    NotRecording = 1,
    CameraDisconnected = 2,
    CameraSilent = 3,
    Overflow = 4,
    ClockStepped = 5,
    TimestampsJumped = 6,
    NoFrames = 7,
    DisksFailed = 8,
    /// The lost gateway may have gone on recording. What it stored from here on is left out.
    GatewayLost = 9,
    HandedOver = 10,
    RecorderDied = 11,
    /// The timestamps go on. Losses in the next ten seconds get no gap of their own.
    PacketsLost = 12,
    // The rest are found by readers, and never stored.
    DiskOffline = 100,
    Missing = 101,
    Damaged = 102,
    ViewerBehind = 103,
    DiskLost = 104,
    ArchiveOffline = 105,
    Unknown = 255,
}

impl GapReason {
    const KNOWN: [Self; 18] = [
        Self::NotRecording,
        Self::CameraDisconnected,
        Self::CameraSilent,
        Self::Overflow,
        Self::ClockStepped,
        Self::TimestampsJumped,
        Self::NoFrames,
        Self::DisksFailed,
        Self::GatewayLost,
        Self::HandedOver,
        Self::RecorderDied,
        Self::PacketsLost,
        Self::DiskLost,
        Self::DiskOffline,
        Self::Missing,
        Self::Damaged,
        Self::ViewerBehind,
        Self::ArchiveOffline,
    ];

    /// The stored form, in which 0 means that there is no gap.
    pub fn code(gap: Option<Self>) -> u32 {
        gap.map_or(0, |reason| reason as u32)
    }

    pub fn from_code(code: u32) -> Option<Self> {
        let known = Self::KNOWN
            .into_iter()
            .find(|&reason| reason as u32 == code);
        (code != 0).then(|| known.unwrap_or(Self::Unknown))
    }

    /// Whether the footage is on a disk or in the archive, but could not be had.
    pub fn is_unreadable(self) -> bool {
        matches!(
            self,
            Self::DiskOffline | Self::Damaged | Self::ArchiveOffline
        )
    }

    /// Whether a recorder gave it, and not a reader.
    pub fn is_stored(self) -> bool {
        (self as u32) < Self::DiskOffline as u32
    }
}

impl From<GapReason> for u32 {
    fn from(reason: GapReason) -> u32 {
        reason as u32
    }
}

impl From<u32> for GapReason {
    fn from(code: u32) -> Self {
        Self::from_code(code).unwrap_or(Self::Unknown)
    }
}

impl fmt::Display for GapReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotRecording => "the stream was not being recorded",
            Self::CameraDisconnected => "the camera was disconnected",
            Self::CameraSilent => "the camera stopped sending",
            Self::Overflow => "the disks fell behind and the recorder's buffer overflowed",
            Self::ClockStepped => "the recorder's clock was stepped",
            Self::TimestampsJumped => "the source's timestamps jumped or fell behind",
            Self::NoFrames => "the source had no frames",
            Self::DisksFailed => "no disk could take the footage",
            Self::GatewayLost => "its gateway stopped answering, and another took over",
            Self::RecorderDied => "its gateway stopped unexpectedly",
            Self::PacketsLost => {
                "packets from the camera were lost or damaged, here and perhaps for 10 s more"
            }
            Self::HandedOver => "the camera was being handed to another gateway",
            Self::ArchiveOffline => "it is in the archive, which cannot be read now",
            Self::DiskLost => "the disks that held it were lost",
            Self::DiskOffline => "the disks that hold it are offline",
            Self::Missing => {
                "deleted for its age, for room or for having no event, never acknowledged, or lost with a bank"
            }
            Self::Damaged => "every copy of it is damaged",
            Self::ViewerBehind => "the viewer fell behind the live stream",
            Self::Unknown => "a reason that only a newer version of Stagger can name",
        })
    }
}
