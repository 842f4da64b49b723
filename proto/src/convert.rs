//! Turns wire messages into checked values of the model, and back.

use std::time::Duration;

use stagger_model::admission::{HORIZON, Limits, Visit};
use stagger_model::coverage::Stretch;
use stagger_model::profile::{Place, Profile};
use stagger_model::{
    BlockInfo, BlockNumber, BytesPerSecond, DiskId, GapReason, Invalid, Layout, Redundancy,
    SessionId, StreamId, Take, TakeId, WallTime,
};

use crate::v1;

const MAX_SUMMARY_BYTES: usize = 256;

fn block_number(number: u64) -> Result<BlockNumber, Invalid> {
    match BlockNumber(number) {
        number if number < BlockNumber::LIMIT => Ok(number),
        _ => Err(Invalid(format!("block number {number} is out of range"))),
    }
}

impl From<&Layout> for v1::Layout {
    fn from(layout: &Layout) -> Self {
        Self {
            ring: layout.ring().iter().map(|disk| disk.0).collect(),
            start: layout.start(),
            stride: layout.stride(),
            data: layout.redundancy().data(),
            parity: layout.redundancy().parity(),
            run_blocks: layout.run_blocks(),
        }
    }
}

impl TryFrom<v1::Layout> for Layout {
    type Error = Invalid;

    fn try_from(wire: v1::Layout) -> Result<Self, Invalid> {
        let ring = wire.ring.into_iter().map(DiskId).collect();
        let redundancy = Redundancy::new(wire.data, wire.parity)?;
        Self::new(ring, wire.start, wire.stride, redundancy, wire.run_blocks)
    }
}

impl From<&Take> for v1::Take {
    fn from(take: &Take) -> Self {
        Self {
            id: take.id.0,
            stream: take.stream.0,
            stream_name: take.stream_name.to_string(),
            layout: Some((&take.layout).into()),
            start: take.start.0,
            first_block: take.first_block.0,
            period_millis: take.period.as_millis() as u32,
            session: take.session.0,
            first_sequence: take.first_sequence,
        }
    }
}

impl TryFrom<v1::Take> for Take {
    type Error = Invalid;

    fn try_from(wire: v1::Take) -> Result<Self, Invalid> {
        if !(10..=60_000).contains(&wire.period_millis) {
            return Err(Invalid("a take's period must be from 10 ms to a minute".into()));
        }
        Ok(Self {
            id: TakeId(wire.id),
            stream: StreamId(wire.stream),
            stream_name: wire.stream_name.parse()?,
            layout: wire.layout.unwrap_or_default().try_into()?,
            start: WallTime(wire.start),
            first_block: block_number(wire.first_block)?,
            period: Duration::from_millis(wire.period_millis.into()),
            session: SessionId(wire.session),
            first_sequence: wire.first_sequence,
        })
    }
}

impl From<BlockInfo> for v1::BlockInfo {
    fn from(info: BlockInfo) -> Self {
        Self {
            number: info.number.0,
            from: info.from.0,
            to: info.to.0,
            gap: GapReason::code(info.gap),
            length: info.length,
            checksum: info.checksum,
            summary: info.summary.into(),
        }
    }
}

impl TryFrom<v1::BlockInfo> for BlockInfo {
    type Error = Invalid;

    fn try_from(wire: v1::BlockInfo) -> Result<Self, Invalid> {
        if wire.summary.len() > MAX_SUMMARY_BYTES {
            return Err(Invalid(format!("a block's summary is over {MAX_SUMMARY_BYTES} bytes")));
        }
        Ok(Self {
            number: block_number(wire.number)?,
            from: WallTime(wire.from),
            to: WallTime(wire.to),
            gap: GapReason::from_code(wire.gap),
            length: wire.length,
            checksum: wire.checksum,
            // Copied, as a slice would keep the whole message in memory.
            summary: wire.summary.to_vec(),
        })
    }
}

impl v1::holdings_reply::Stretch {
    pub fn new(take: TakeId, stretch: &Stretch) -> Self {
        Self {
            take: take.0,
            first: stretch.blocks.start.0,
            end: stretch.blocks.end.0,
            from: stretch.from.0,
            to: stretch.to.0,
            gap: GapReason::code(stretch.gap),
        }
    }
}

impl TryFrom<v1::holdings_reply::Stretch> for Stretch {
    type Error = Invalid;

    fn try_from(wire: v1::holdings_reply::Stretch) -> Result<Self, Invalid> {
        Ok(Self {
            blocks: block_number(wire.first)?..block_number(wire.end)?,
            from: WallTime(wire.from),
            to: WallTime(wire.to),
            gap: GapReason::from_code(wire.gap),
        })
    }
}

impl From<&Visit> for v1::Visit {
    fn from(
        &Visit { disk, due, mean_bytes, peak_bytes, place, run, lap, adjoins, blocks }: &Visit,
    ) -> Self {
        let (due_millis, place) = (due.as_millis() as u32, place.map(|place| place.0));
        Self { disk: disk.0, due_millis, mean_bytes, peak_bytes, place, run, lap, adjoins, blocks }
    }
}

impl TryFrom<v1::Visit> for Visit {
    type Error = Invalid;

    fn try_from(wire: v1::Visit) -> Result<Self, Invalid> {
        let v1::Visit {
            disk,
            due_millis,
            mean_bytes,
            peak_bytes,
            place,
            run,
            lap,
            adjoins,
            blocks,
        } = wire;
        let due = Duration::from_millis(due_millis.into());
        if due > HORIZON || mean_bytes.max(peak_bytes) > 1 << 40 || blocks > 256 {
            return Err(Invalid("a visit is too far ahead or too large".into()));
        }
        Ok(Self {
            disk: DiskId(disk),
            due,
            mean_bytes,
            peak_bytes,
            place: place.map(Place),
            run,
            lap,
            adjoins,
            blocks,
        })
    }
}

impl From<v1::Limits> for Limits {
    fn from(wire: v1::Limits) -> Self {
        Self {
            memory_bytes: wire.memory_bytes,
            network: BytesPerSecond(wire.network_bytes_per_second),
        }
    }
}

impl From<Limits> for v1::Limits {
    fn from(limits: Limits) -> Self {
        Self { memory_bytes: limits.memory_bytes, network_bytes_per_second: limits.network.0 }
    }
}

impl v1::Disk {
    /// `None` for a disk that has never been opened.
    pub fn read_profile(&self) -> Option<Profile> {
        serde_json::from_str::<Profile>(&self.profile).ok()?.checked().ok()
    }
}

impl v1::DiskState {
    /// The word that status shows.
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Opening => "opening",
            Self::Failed => "failed",
            Self::Missing => "missing",
            Self::Foreign => "foreign",
            Self::Offline => "offline",
            Self::Unspecified => "unknown",
        }
    }
}

impl v1::StreamKind {
    /// The word that listings show.
    pub fn word(self) -> &'static str {
        match self {
            Self::Camera => "camera",
            Self::Feed => "feed",
            Self::Clip => "clip",
            Self::Unspecified => "unknown",
        }
    }
}
