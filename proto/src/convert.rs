//! Turns wire messages into checked values of the model, and back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::{BOOKING_HORIZON, PlannedRead};
use stagger_model::device::profile::DiskPosition;
use stagger_model::footage::coverage::BlockRange;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::holds::Hold;
use stagger_model::types::access::TokenInfo;
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GapReason, Invalid, Layout, Redundancy, SessionId, Strand,
    StreamId, Take, TakeId, TokenId, WallTime,
};

use crate::v1;

/// The size limit of the recorder's summary of one block.
const MAX_SUMMARY_BYTES: usize = 256;
/// The size limit of one planned read.
const MAX_READ_BYTES: u64 = 1 << 40;
/// The most blocks in one planned read.
const MAX_READ_BLOCKS: u32 = 256;

/// Checks that a block number from the wire is in range.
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
            generation: take.generation,
        }
    }
}

impl TryFrom<v1::Take> for Take {
    type Error = Invalid;

    fn try_from(wire: v1::Take) -> Result<Self, Invalid> {
        if !(10..=64_000).contains(&wire.period_millis) {
            return Err(Invalid("a take's period must be from 10 ms to 64 s".into()));
        }
        Ok(Self {
            id: TakeId(wire.id),
            stream: StreamId(wire.stream),
            stream_name: stagger_model::StreamName::parse_with_layer(&wire.stream_name)?,
            layout: wire.layout.unwrap_or_default().try_into()?,
            start: WallTime(wire.start),
            first_block: block_number(wire.first_block)?,
            period: Duration::from_millis(wire.period_millis.into()),
            session: SessionId(wire.session),
            first_sequence: wire.first_sequence,
            generation: wire.generation,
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
            return Err(Invalid(format!(
                "a block's summary is over {MAX_SUMMARY_BYTES} bytes"
            )));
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

impl From<&Strand> for v1::Strand {
    fn from(strand: &Strand) -> Self {
        Self {
            place: strand.place() as u32,
            laps: strand.laps().into(),
            is_staged: strand.is_staged(),
        }
    }
}

impl v1::Strand {
    /// Checks the strand against the `take` that it belongs to.
    pub fn to_model(&self, take: Arc<Take>) -> Result<Strand, Invalid> {
        let strand = Strand::new(take, self.place as usize, &self.laps)?;
        Ok(if self.is_staged {
            strand.staged()
        } else {
            strand
        })
    }
}

impl v1::Archived {
    /// Describes the block ranges of `take` that the archive has.
    pub fn new(take: &Take, ranges: &[BlockRange]) -> Self {
        Self {
            take: Some(take.into()),
            stretches: ranges.iter().map(Into::into).collect(),
        }
    }

    /// Converts to the checked take and its archived block ranges.
    pub fn into_model(self) -> Result<(Take, Vec<BlockRange>), Invalid> {
        let ranges = self
            .stretches
            .into_iter()
            .map(BlockRange::try_from)
            .collect::<Result<_, _>>()?;
        Ok((self.take.unwrap_or_default().try_into()?, ranges))
    }
}

impl From<&v1::Period> for std::ops::Range<WallTime> {
    fn from(wire: &v1::Period) -> Self {
        WallTime(wire.from)..WallTime(wire.to)
    }
}

impl From<&std::ops::Range<WallTime>> for v1::Period {
    fn from(period: &std::ops::Range<WallTime>) -> Self {
        Self {
            from: period.start.0,
            to: period.end.0,
        }
    }
}

impl From<&Hold> for v1::Hold {
    fn from(hold: &Hold) -> Self {
        let Hold {
            id,
            from,
            to,
            placed,
            expires,
            ..
        } = *hold;
        Self {
            id: id.0,
            from: from.0,
            to: to.0,
            reason: hold.reason.clone(),
            placed: placed.0,
            expires: expires.map(|time| time.0),
            events: hold.parts.len() as u32,
            parts: Vec::new(),
        }
    }
}

impl v1::Hold {
    /// The held time ranges. An event hold whose parts were not sent gives its whole range.
    pub fn periods(&self) -> Vec<Range<WallTime>> {
        if self.parts.is_empty() {
            Vec::from([WallTime(self.from)..WallTime(self.to)])
        } else {
            self.parts.iter().map(Into::into).collect()
        }
    }
}

impl From<&Deleted> for v1::Deleted {
    fn from(deleted: &Deleted) -> Self {
        Self {
            reason: deleted.reason.as_str().into(),
            bytes: deleted.bytes,
            length_millis: deleted.length.as_millis() as u64,
            first: deleted.first.0,
            last: deleted.last.0,
            until: deleted.until.0,
        }
    }
}

impl v1::Deleted {
    /// Converts to the model's record; `None` if its reason is known only to a newer Stagger.
    pub fn to_model(&self) -> Option<Deleted> {
        Some(Deleted {
            reason: DeletionReason::from_name(&self.reason)?,
            bytes: self.bytes,
            length: Duration::from_millis(self.length_millis),
            first: WallTime(self.first),
            last: WallTime(self.last),
            until: WallTime(self.until),
        })
    }
}

impl From<&Substitution> for v1::Substitution {
    fn from(substitution: &Substitution) -> Self {
        let ids = |disks: &[DiskId]| disks.iter().map(|disk| disk.0).collect();
        let (cause, thousandths, before) = match substitution.cause {
            SubstitutionCause::Away => (v1::substitution::Cause::Away, 0, 0),
            SubstitutionCause::Lost => (v1::substitution::Cause::Lost, 0, 0),
            SubstitutionCause::Drained => (v1::substitution::Cause::Drained, 0, 0),
            SubstitutionCause::Rebalanced {
                thousandths,
                before,
            } => (v1::substitution::Cause::Evened, thousandths, before.0),
            SubstitutionCause::Spread { before, .. } => {
                (v1::substitution::Cause::Spread, 0, before.0)
            }
        };
        let domains = substitution
            .domains
            .iter()
            .map(|disks| v1::substitution::Domain { disks: ids(disks) });
        Self {
            number: substitution.number,
            cause: cause.into(),
            from: substitution.from.0,
            to: ids(&substitution.to),
            domains: domains.collect(),
            thousandths,
            before,
            is_interim: matches!(
                substitution.cause,
                SubstitutionCause::Spread {
                    is_interim: true,
                    ..
                }
            ),
        }
    }
}

impl TryFrom<v1::Substitution> for Substitution {
    type Error = Invalid;

    fn try_from(wire: v1::Substitution) -> Result<Self, Invalid> {
        let ids = |disks: Vec<u64>| disks.into_iter().map(DiskId).collect();
        let cause = match wire.cause() {
            v1::substitution::Cause::Away => SubstitutionCause::Away,
            v1::substitution::Cause::Lost => SubstitutionCause::Lost,
            v1::substitution::Cause::Drained => SubstitutionCause::Drained,
            v1::substitution::Cause::Evened => SubstitutionCause::Rebalanced {
                thousandths: wire.thousandths,
                before: WallTime(wire.before),
            },
            v1::substitution::Cause::Spread => SubstitutionCause::Spread {
                before: WallTime(wire.before),
                is_interim: wire.is_interim,
            },
            v1::substitution::Cause::Unspecified => {
                return Err(Invalid(
                    "footage was moved by a newer Stagger; upgrade this one".into(),
                ));
            }
        };
        let domains = wire
            .domains
            .into_iter()
            .map(|domain| ids(domain.disks))
            .collect();
        Ok(Self {
            number: wire.number,
            cause,
            from: DiskId(wire.from),
            to: ids(wire.to),
            domains,
        })
    }
}

impl From<&BlockRange> for v1::Stretch {
    fn from(range: &BlockRange) -> Self {
        Self {
            first: range.blocks.start.0,
            end: range.blocks.end.0,
            from: range.from.0,
            to: range.to.0,
            gap: GapReason::code(range.gap),
        }
    }
}

impl TryFrom<v1::Stretch> for BlockRange {
    type Error = Invalid;

    fn try_from(wire: v1::Stretch) -> Result<Self, Invalid> {
        Ok(Self {
            blocks: block_number(wire.first)?..block_number(wire.end)?,
            from: WallTime(wire.from),
            to: WallTime(wire.to),
            gap: GapReason::from_code(wire.gap),
        })
    }
}

impl From<&PlannedRead> for v1::Visit {
    fn from(read: &PlannedRead) -> Self {
        Self {
            disk: read.disk.0,
            due_millis: read.due.as_millis() as u32,
            mean_bytes: read.mean_bytes,
            peak_bytes: read.peak_bytes,
            place: read.place.map(|place| place.0),
            run: read.run,
            lap: read.lap,
            adjoins: read.adjoins,
            blocks: read.blocks,
            is_cached: read.is_cached,
            is_standby: false,
        }
    }
}

impl TryFrom<v1::Visit> for PlannedRead {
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
            is_cached,
            is_standby: _,
        } = wire;
        let due = Duration::from_millis(due_millis.into());
        if due > BOOKING_HORIZON
            || mean_bytes.max(peak_bytes) > MAX_READ_BYTES
            || blocks > MAX_READ_BLOCKS
        {
            return Err(Invalid("a visit is too far ahead or too large".into()));
        }
        Ok(Self {
            disk: DiskId(disk),
            due,
            mean_bytes,
            peak_bytes,
            place: place.map(DiskPosition),
            run,
            lap,
            adjoins,
            blocks,
            is_cached,
        })
    }
}

impl TryFrom<v1::TokenInfo> for TokenInfo {
    type Error = Invalid;

    fn try_from(wire: v1::TokenInfo) -> Result<Self, Invalid> {
        Ok(Self {
            id: TokenId(wire.id),
            name: wire.name,
            role: wire.role.parse()?,
            streams: wire
                .streams
                .into_iter()
                .map(TryInto::try_into)
                .collect::<Result<_, _>>()?,
            expires: wire.expires.map(WallTime),
        })
    }
}

impl From<&TokenInfo> for v1::TokenInfo {
    fn from(holder: &TokenInfo) -> Self {
        Self {
            id: holder.id.0,
            name: holder.name.clone(),
            role: holder.role.to_string(),
            streams: holder.streams.iter().map(ToString::to_string).collect(),
            expires: holder.expires.map(|time| time.0),
        }
    }
}
