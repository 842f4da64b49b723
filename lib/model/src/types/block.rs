//! What every role may know about a block, without opening it.

use std::fmt;
use std::ops::Add;

use serde::{Deserialize, Serialize};

use crate::WallTime;

/// A block's place in its take.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
/// A block's position in its take.
pub struct BlockNumber(pub u64);

impl BlockNumber {
    /// Upper bound on block numbers: far above any real one, and far enough below `u64::MAX` that
    /// sums cannot overflow.
    pub const LIMIT: Self = Self(1 << 48);

    /// The number that is `blocks` earlier, or zero.
    pub fn saturating_sub(self, blocks: u64) -> Self {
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
    /// Start of the block's footage.
    pub from: WallTime,
    /// End of the block's footage.
    pub to: WallTime,
    /// Why this block does not follow on from the footage before it; `None` if it does.
    pub gap: Option<GapReason>,
    /// Length of the payload, in bytes.
    pub length: u32,
    /// CRC-32C of the payload, computed by the recorder and checked by every reader.
    pub checksum: u32,
    /// Written by the recorder for readers, and opaque to disks.
    pub summary: Vec<u8>,
}

/// Why a stream has a gap in its footage. The discriminants are stored, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u32", from = "u32")]
#[non_exhaustive]
pub enum GapReason {
    /// The stream was not being recorded.
    NotRecording = 1,
    /// The connection to the camera was lost.
    CameraDisconnected = 2,
    /// The camera stayed connected but stopped sending.
    CameraSilent = 3,
    /// The disks fell behind, and the recorder's buffer overflowed.
    Overflow = 4,
    /// The recorder's wall clock was stepped.
    ClockStepped = 5,
    /// The source's timestamps jumped or fell behind.
    TimestampsJumped = 6,
    /// The source had no frames.
    NoFrames = 7,
    /// No disk could take the footage.
    DisksFailed = 8,
    /// The gateway stopped answering and another took over. Whatever the lost gateway stored from
    /// this point on is left out.
    GatewayLost = 9,
    /// The camera was being handed to another gateway.
    HandedOver = 10,
    /// The gateway stopped unexpectedly.
    RecorderDied = 11,
    /// Packets were lost or damaged, but the timestamps continue. Further losses in the next ten
    /// seconds get no gap of their own.
    PacketsLost = 12,
    // The reasons below are found by readers, and are never stored.
    /// The disks that hold the footage are offline.
    DiskOffline = 100,
    /// The footage was deleted, was never acknowledged, or was lost with a bank.
    Missing = 101,
    /// Every copy of the footage is damaged.
    Damaged = 102,
    /// The viewer fell behind the live stream.
    ViewerBehind = 103,
    /// The disks that held the footage were lost.
    DiskLost = 104,
    /// The footage is in the archive, which cannot be read now.
    ArchiveOffline = 105,
    /// A reason that only a newer version of Stagger can name.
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

    /// The stored code for `gap`, where 0 means no gap.
    pub fn code(gap: Option<Self>) -> u32 {
        gap.map_or(0, |reason| reason as u32)
    }

    /// Decodes a stored code: `None` for 0, and [`Self::Unknown`] for an unrecognised code.
    pub fn from_code(code: u32) -> Option<Self> {
        let known = Self::KNOWN
            .into_iter()
            .find(|&reason| reason as u32 == code);
        (code != 0).then(|| known.unwrap_or(Self::Unknown))
    }

    /// Whether the footage exists, on a disk or in the archive, but could not be read.
    pub fn is_unreadable(self) -> bool {
        matches!(
            self,
            Self::DiskOffline | Self::Damaged | Self::ArchiveOffline
        )
    }

    /// Whether a recorder stores this reason, as opposed to a reader inferring it.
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
                "deleted for its age, for room or for having no event, never acknowledged, or \
                 lost with a bank"
            }
            Self::Damaged => "every copy of it is damaged",
            Self::ViewerBehind => "the viewer fell behind the live stream",
            Self::Unknown => "a reason that only a newer version of Stagger can name",
        })
    }
}
