//! Staggered striping as arithmetic: a time gives a block, and a block gives its disks.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BlockNumber, DiskId, Invalid, SessionId, StreamId, StreamName, TakeId, WallTime};

/// How many fragments a block has: `data` of them are needed, and `parity` may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Redundancy {
    data: u8,
    parity: u8,
}

impl Redundancy {
    pub const NONE: Self = Self { data: 1, parity: 0 };
    pub const MIRROR: Self = Self { data: 1, parity: 1 };

    pub const MOST_DATA: u32 = 24;
    pub const MOST_PARITY: u32 = 8;

    pub fn new(data: u32, parity: u32) -> Result<Self, Invalid> {
        if !(1..=Self::MOST_DATA).contains(&data) || parity > Self::MOST_PARITY {
            return Err(Invalid(format!(
                "redundancy {data}+{parity} is out of range; use 1 to {} data fragments and up to \
                 {} of parity, as in 4+2",
                Self::MOST_DATA,
                Self::MOST_PARITY
            )));
        }
        Ok(Self { data: data as u8, parity: parity as u8 })
    }

    pub fn data(self) -> u32 {
        self.data.into()
    }

    pub fn parity(self) -> u32 {
        self.parity.into()
    }

    /// How many disks each block is on.
    pub fn width(self) -> usize {
        usize::from(self.data + self.parity)
    }

    /// As much of this redundancy as `disks` can give. Parity is kept, at the cost of space.
    pub fn within(self, disks: usize) -> Self {
        let parity = disks.saturating_sub(1).min(self.parity.into());
        let data = (disks - parity).clamp(1, self.data.into());
        Self { data: data as u8, parity: parity as u8 }
    }

    /// With at least `data` fragments of data.
    pub fn declustered(self, data: u32) -> Self {
        Self { data: self.data.max(data.min(Self::MOST_DATA) as u8), ..self }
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

/// Where a take's blocks are: fragment `f` of block `n` is on
/// `ring[(start + (n / run_blocks) * stride + f) mod ring.len()]`. A larger disk has more places.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedLayout")]
pub struct Layout {
    ring: Arc<[DiskId]>,
    start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
}

#[derive(Deserialize)]
struct UncheckedLayout {
    ring: Arc<[DiskId]>,
    start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
}

impl TryFrom<UncheckedLayout> for Layout {
    type Error = Invalid;

    fn try_from(read: UncheckedLayout) -> Result<Self, Invalid> {
        Self::new(read.ring, read.start, read.stride, read.redundancy, read.run_blocks)
    }
}

impl Layout {
    /// The most disks in a ring, and the most places.
    pub const MAX_RING: usize = 32;
    pub const MAX_PLACES: usize = 64;
    /// The blocks in a run, unless a layout says otherwise.
    pub const RUN_BLOCKS: u32 = 8;

    pub fn new(
        ring: Arc<[DiskId]>,
        start: u32,
        stride: u32,
        redundancy: Redundancy,
        run_blocks: u32,
    ) -> Result<Self, Invalid> {
        let is_apart = |place: usize| {
            (1..redundancy.width()).all(|step| ring[place] != ring[(place + step) % ring.len()])
        };
        let sound = (redundancy.width()..=Self::MAX_PLACES).contains(&ring.len())
            && (0..ring.len()).all(is_apart)
            && (start as usize) < ring.len()
            && (1..=ring.len()).contains(&(stride as usize))
            && (1..=256).contains(&run_blocks);
        if !sound {
            return Err(Invalid("the layout's ring, start, stride or run is out of range".into()));
        }
        Ok(Self { ring, start, stride, redundancy, run_blocks })
    }

    pub fn ring(&self) -> &Arc<[DiskId]> {
        &self.ring
    }

    pub fn start(&self) -> u32 {
        self.start
    }

    pub fn stride(&self) -> u32 {
        self.stride
    }

    pub fn redundancy(&self) -> Redundancy {
        self.redundancy
    }

    pub fn run_blocks(&self) -> u32 {
        self.run_blocks
    }

    /// The blocks after which placement repeats.
    pub fn turn_blocks(&self) -> u64 {
        u64::from(self.run_blocks) * self.ring.len() as u64
    }

    /// The whole run that `block` is in.
    pub fn run_of(&self, block: BlockNumber) -> Range<BlockNumber> {
        let first = block.back(block.0 % u64::from(self.run_blocks));
        first..first + self.run_blocks.into()
    }

    /// Cuts `blocks` at the ends of runs.
    pub fn runs(&self, blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
        let mut next = blocks.start;
        std::iter::from_fn(move || {
            let part = next..self.run_of(next).end.min(blocks.end);
            next = part.end.max(next);
            (!part.is_empty()).then_some(part)
        })
    }

    pub fn place_of(&self, block: BlockNumber, fragment: usize) -> usize {
        let places = self.ring.len() as u64;
        let run = block.0 / u64::from(self.run_blocks) % places;
        ((u64::from(self.start) + run * u64::from(self.stride) + fragment as u64) % places) as usize
    }

    /// Where a fragment is written. A substitution may have moved it since.
    pub fn disk_of(&self, block: BlockNumber, fragment: usize) -> DiskId {
        self.ring[self.place_of(block, fragment)]
    }

    /// The part of all runs of one fragment that `disk` has.
    pub fn part_on(&self, disk: DiskId) -> f64 {
        self.ring.iter().filter(|&&other| other == disk).count() as f64 / self.ring.len() as f64
    }

    /// The disks that hold `block`, in the order of its fragments.
    pub fn disks_of(&self, block: BlockNumber) -> impl Iterator<Item = DiskId> {
        (0..self.redundancy.width()).map(move |fragment| self.disk_of(block, fragment))
    }
}

/// A span of one stream, written by one recorder with one layout.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Take {
    pub id: TakeId,
    pub stream: StreamId,
    /// What the stream was called at the time, so that a disk describes itself.
    pub stream_name: StreamName,
    pub layout: Layout,
    /// When the period of `first_block` begins.
    pub start: WallTime,
    pub first_block: BlockNumber,
    pub period: Duration,
    pub session: SessionId,
    /// The session's number for the take's first frame. From this frame on, the take replaces
    /// whatever earlier takes of the session hold.
    pub first_sequence: u64,
    /// Rises with each recorder of the session. For that replacing, it counts before `start`: a
    /// rebuild lists takes that a lost recorder began after the point from which the next went on.
    pub generation: u64,
}

impl Take {
    /// How long a block lasts, unless a take says otherwise.
    pub const PERIOD: Duration = Duration::from_secs(1);
    /// No take lasts longer, which bounds the search for the takes of a range.
    pub const LONGEST: Duration = Duration::from_secs(24 * 3600);

    /// The number that a take beginning at `start` gives its first block. Block numbers then
    /// follow the wall clock, so the runs of streams in different `slot`s end at different times.
    pub fn first_block(layout: &Layout, slot: u32, start: WallTime) -> BlockNumber {
        let periods = start.since(WallTime(0)).as_nanos() / Self::PERIOD.as_nanos();
        BlockNumber((periods as u64 + u64::from(slot)) % layout.turn_blocks())
    }

    /// The block whose period holds `time`. A frame that came late is in a later one.
    pub fn block_at(&self, time: WallTime) -> BlockNumber {
        let periods = time.since(self.start).as_nanos() / self.period.as_nanos().max(1);
        (self.first_block + periods as u64).min(BlockNumber::LIMIT)
    }

    /// When the period of `block` begins.
    pub fn time_of(&self, block: BlockNumber) -> WallTime {
        let periods = u32::try_from(block.0.saturating_sub(self.first_block.0));
        self.start + self.period.saturating_mul(periods.unwrap_or(u32::MAX))
    }

    /// How long a run lasts.
    pub fn cycle(&self) -> Duration {
        self.period * self.layout.run_blocks()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn take(disks: u64, redundancy: Redundancy) -> Take {
        Take {
            id: TakeId(1),
            stream: StreamId(1),
            stream_name: "door".parse().unwrap(),
            layout: Layout::new((0..disks).map(DiskId).collect(), 0, 1, redundancy, 4).unwrap(),
            start: WallTime(0),
            first_block: BlockNumber(0),
            period: Take::PERIOD,
            session: SessionId(1),
            first_sequence: 0,
            generation: 0,
        }
    }

    #[test]
    fn runs_move_round_the_ring_by_the_stride() {
        let ring = (10..15).map(DiskId).collect();
        let layout = Layout::new(ring, 3, 2, Redundancy::MIRROR, 8).unwrap();
        let disks = |n| layout.disks_of(BlockNumber(n)).map(|disk| disk.0).collect::<Vec<_>>();
        assert_eq!(
            [disks(0), disks(7), disks(8), disks(24)],
            [[13, 14], [13, 14], [10, 11], [14, 10]]
        );
    }

    #[test]
    fn too_few_disks_cost_space_before_they_cost_safety() {
        let within = |disks| Redundancy::new(4, 2).unwrap().within(disks).to_string();
        assert_eq!([9, 6, 5, 3, 2, 1].map(within), ["4+2", "4+2", "3+2", "1+2", "mirror", "none"]);
    }

    #[test]
    fn a_layout_that_would_put_two_copies_on_one_disk_is_refused() {
        let ring = |ids: &[u64]| ids.iter().copied().map(DiskId).collect();
        assert!(Layout::new(ring(&[1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 2, 1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 2, 1, 3]), 0, 1, Redundancy::MIRROR, 8).is_ok());
        assert!(Layout::new(ring(&[]), 0, 1, Redundancy::NONE, 8).is_err());
        assert!(Layout::new(ring(&[1]), 0, 1, Redundancy::NONE, 0).is_err());
    }

    #[test]
    fn streams_in_different_slots_end_their_runs_at_different_times() {
        let mut take = take(1, Redundancy::NONE);
        let mut phases = Vec::new();
        for slot in 0..4 {
            take.start = WallTime(0) + Duration::from_secs(1000 + 7 * u64::from(slot));
            take.first_block = Take::first_block(&take.layout, slot, take.start);
            let run_end = take.time_of(take.layout.run_of(take.first_block).end);
            phases.push(run_end.since(WallTime(0)).as_secs() % 4);
        }
        phases.sort_unstable();
        assert_eq!(phases, [0, 1, 2, 3]);
    }
}
