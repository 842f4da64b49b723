//! Fast scan: the adaptive tree of Rangaswami's IMP.
//!
//! A stream is the tree's leaf. Each *level* above it is a layer of key frames for one speed, whose
//! blocks last that many seconds. At its speed a layer is therefore read a block a second, as its
//! stream is in normal play, and its blocks are kept about as large.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Invalid, MonoTime, Take, WallTime};

/// Maximum playback speed, as a multiple of real time.
pub const MAX_SPEED: f64 = 64.0;
/// Maximum forward speed at which a viewer gets every frame.
pub const MAX_FULL_FRAME_SPEED: f64 = 2.0;
/// Maximum frames a second in a scan. More would be a blur.
const MAX_FRAMES_PER_SECOND: f64 = 8.0;
/// Maximum size of a scan layer's block, as a multiple of the size of its stream's blocks.
pub const LAYER_SIZE_BUDGET: f64 = 1.25;
/// A level serves speeds from its own speed divided by this factor. It then costs at most 1.5 times
/// normal play, up to where the next level begins.
const LEVEL_SPEED_RATIO: f64 = 1.7;

/// Whether playing at `speed` shows key frames only: backwards, or too fast for every frame.
pub fn is_scan(speed: f64) -> bool {
    !(0.0..=MAX_FULL_FRAME_SPEED).contains(&speed)
}

/// A level of the scan tree, identified by the speed that its layer is made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(u32);

impl Level {
    const ALL: [Self; 5] = [Self(4), Self(8), Self(16), Self(32), Self(64)];

    /// The level for `speed`; `None` unless that is 4, 8, 16, 32 or 64.
    pub fn new(speed: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.0 == speed)
    }

    pub fn speed(self) -> u32 {
        self.0
    }

    /// The label of the level's layer, such as `scan16`.
    pub fn label(self) -> String {
        format!("scan{}", self.0)
    }

    /// The level whose layer has `label`, if any.
    pub fn of_label(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.label() == label)
    }

    /// The duration of footage that one block of the level's layer covers.
    pub fn period(self) -> Duration {
        Take::PERIOD * self.0
    }

    /// Which of the `stored` levels to read at `speed`. `None` means the stream itself.
    pub fn serving(speed: f64, stored: impl IntoIterator<Item = Self>) -> Option<Self> {
        let reach = speed.abs() * LEVEL_SPEED_RATIO;
        stored
            .into_iter()
            .filter(|level| f64::from(level.0) <= reach)
            .max()
    }
}

/// How many of the tree's levels are stored: the thesis's SEQ, PTBT and TBT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Density {
    /// Chosen by how much the stream is scanned.
    #[default]
    Auto,
    /// No levels (SEQ).
    None,
    /// The levels for speeds 16 and 64 (PTBT).
    Some,
    /// Every level (TBT).
    All,
}

impl Density {
    const NAMES: [(Self, &str); 4] = [
        (Self::Auto, "auto"),
        (Self::None, "none"),
        (Self::Some, "some"),
        (Self::All, "all"),
    ];

    /// The levels to store, where `scanned` is the seconds of footage scanned for each second
    /// recorded. `Auto` stores levels once the reading that they would save is about what they cost
    /// to write.
    pub fn levels(self, scanned: f64) -> &'static [Level] {
        match (self, scanned) {
            (Self::All, _) | (Self::Auto, 0.5..) => &Level::ALL,
            (Self::Some, _) | (Self::Auto, 0.0625..) => &[Level(16), Level(64)],
            _ => &[],
        }
    }
}

impl FromStr for Density {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::NAMES
            .into_iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(text.trim()))
            .map(|(density, _)| density)
            .ok_or(Invalid("write auto, none, some or all".into()))
    }
}

impl fmt::Display for Density {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, name) = Self::NAMES[*self as usize];
        f.write_str(name)
    }
}

/// How much of a stream has been scanned recently, as an exponentially decaying sum.
#[derive(Clone, Copy, Debug, Default)]
pub struct ScanDemand {
    /// Seconds of footage scanned, decayed up to `at`.
    seconds: f64,
    at: MonoTime,
}

impl ScanDemand {
    /// Time constant of the decay: long enough that scanning each night's footage keeps the next
    /// night's layers.
    const DECAY_TIME: Duration = Duration::from_secs(2 * 24 * 3600);

    /// Records that `footage` has been scanned.
    pub fn add(&mut self, footage: Duration, now: MonoTime) {
        *self = Self {
            seconds: self.decayed(now) + footage.as_secs_f64(),
            at: now,
        };
    }

    /// Seconds of footage scanned for each second recorded.
    pub fn scanned(self, now: MonoTime) -> f64 {
        self.decayed(now) / Self::DECAY_TIME.as_secs_f64()
    }

    /// The sum in seconds, decayed up to `now`.
    fn decayed(self, now: MonoTime) -> f64 {
        self.seconds
            * (-now
                .saturating_sub(self.at)
                .div_duration_f64(Self::DECAY_TIME))
            .exp()
    }
}

/// Minimum distance in footage time between the frames of a scan at `speed`.
pub fn frame_spacing(speed: f64) -> Duration {
    // Slightly less, or jitter would drop key frames that come at exactly this interval.
    Duration::from_secs_f64(speed.abs() / MAX_FRAMES_PER_SECOND * 0.95)
}

/// A part of a scan that is read from one source: a scan layer, or the stream itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScanSegment {
    pub span: Range<WallTime>,
    /// Whether the part is read from the scan layer.
    pub is_layered: bool,
}

/// Splits `footage` into the parts that the `layered` spans cover and those that they lack. Both
/// lists must be in order.
///
/// A part that would play in under half a second at `speed` joins its neighbour, because each part
/// is admitted separately.
pub fn scan_segments(
    footage: &[Range<WallTime>],
    layered: &[Range<WallTime>],
    speed: f64,
) -> Vec<ScanSegment> {
    let min_length = Duration::from_secs_f64(speed / 2.0);
    let mut spans: Vec<_> = footage
        .iter()
        .filter(|span| !span.is_empty())
        .cloned()
        .collect();
    spans.dedup_by(|next, last| {
        let is_near = next.start <= last.end + min_length;
        if is_near {
            last.end = last.end.max(next.end);
        }
        is_near
    });
    let mut pieces = Vec::new();
    for Range {
        start: mut from,
        end,
    } in spans
    {
        for layer in layered
            .iter()
            .filter(|layer| !layer.is_empty() && layer.start < end)
        {
            if layer.end <= from {
                continue;
            }
            if from + min_length < layer.start {
                pieces.push(ScanSegment {
                    span: from..layer.start,
                    is_layered: false,
                });
                from = layer.start;
            }
            let to = if end <= layer.end + min_length {
                end
            } else {
                layer.end
            };
            pieces.push(ScanSegment {
                span: from..to,
                is_layered: true,
            });
            from = to;
        }
        pieces.extend((from < end).then_some(ScanSegment {
            span: from..end,
            is_layered: false,
        }));
    }
    pieces
}

/// Selects the key frames for a level. It budgets by bytes, since in a still scene one key frame
/// may be most of a second's data.
#[derive(Clone, Copy, Debug)]
pub struct KeyFrameSampler {
    speed: f64,
    /// Bytes kept in excess of the budget so far.
    debt: f64,
    /// Time of the last frame that was kept.
    last: Option<WallTime>,
}

impl KeyFrameSampler {
    pub fn new(level: Level) -> Self {
        Self {
            speed: level.0.into(),
            debt: 0.0,
            last: None,
        }
    }

    /// Whether to keep a frame of `bytes`. Call this for every frame; `key` is the frame's time if
    /// it is a video key frame.
    pub fn keeps(&mut self, bytes: usize, key: Option<WallTime>) -> bool {
        self.debt -= bytes as f64 * LAYER_SIZE_BUDGET / self.speed;
        let is_apart = |time: WallTime| {
            self.last
                .is_none_or(|last| time < last || time.since(last) >= frame_spacing(self.speed))
        };
        let is_kept = self.debt <= 0.0 && key.is_some_and(is_apart);
        if is_kept {
            // Unspent budget carries over by at most one frame.
            self.debt = (self.debt + bytes as f64).max(0.0);
            self.last = key;
        }
        is_kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the bytes in ten minutes of video, and the bytes and frames that `level` keeps.
    fn sample(level: Level, group: u64, key: usize, other: usize) -> (f64, f64, f64) {
        let mut sampler = KeyFrameSampler::new(level);
        let mut sums = (0.0, 0.0, 0.0);
        for frame in 0..15_000 {
            let time = (frame % group == 0).then_some(WallTime(frame as i64 * 40_000_000));
            let bytes = if time.is_some() { key } else { other };
            sums.0 += bytes as f64;
            if sampler.keeps(bytes, time) {
                sums.1 += bytes as f64;
                sums.2 += 1.0;
            }
        }
        sums
    }

    #[test]
    fn at_any_speed_a_full_tree_is_read_at_no_more_than_one_and_a_half_times_normal_play() {
        let videos = [
            (1, 50_000, 0),
            (25, 60_000, 15_000),
            (50, 500_000, 2000),
            (250, 90_000, 900),
        ];
        for speed in (24..=640).map(|tenths| f64::from(tenths) / 10.0) {
            let level = Level::serving(-speed, Level::ALL).unwrap();
            assert!(
                speed / f64::from(level.0) * LAYER_SIZE_BUDGET <= 1.5,
                "{speed}"
            );
        }
        for (level, (group, key, other)) in Level::ALL.iter().flat_map(|&l| videos.map(|f| (l, f)))
        {
            let (all, kept, frames) = sample(level, group, key, other);
            let speed = f64::from(level.0);
            assert!(
                kept - key as f64 <= all / speed * LAYER_SIZE_BUDGET,
                "{level:?} {group}"
            );
            assert!(frames * speed / 600.0 <= 8.5, "{level:?} {group}");
        }
    }

    #[test]
    fn what_a_layer_lacks_is_read_from_the_stream_unless_it_would_go_by_in_a_moment() {
        let spans = |spans: &[(i64, i64)]| {
            Vec::from_iter(
                spans
                    .iter()
                    .map(|span| WallTime(span.0 * 1_000_000_000)..WallTime(span.1 * 1_000_000_000)),
            )
        };
        let found = scan_segments(
            &spans(&[(0, 100), (103, 400), (900, 1000)]),
            &spans(&[(2, 200), (300, 997)]),
            16.0,
        );
        let expected = spans(&[(0, 200), (200, 300), (300, 400), (900, 1000)])
            .into_iter()
            .zip([true, false, true, true]);
        assert_eq!(
            found,
            Vec::from_iter(expected.map(|(span, is_layered)| ScanSegment { span, is_layered }))
        );
    }

    #[test]
    fn small_key_frames_give_a_smooth_scan_and_large_ones_a_coarse_one() {
        let shown = |key, other| sample(Level(16), 25, key, other).2 * 16.0 / 600.0;
        assert!(shown(60_000, 15_000) > 7.9);
        assert!((1.3..1.5).contains(&shown(500_000, 2000)));
    }

    #[test]
    fn a_speed_between_sparse_levels_is_sampled_from_the_one_below() {
        let some = || Density::Some.levels(0.0).iter().copied();
        let served = [4.0, 8.0, 16.0, 32.0, 64.0].map(|speed| Level::serving(speed, some()));
        assert_eq!(
            served.map(|level| level.map_or(1, Level::speed)),
            [1, 1, 16, 16, 64]
        );
    }

    #[test]
    fn scanning_a_night_brings_levels_for_the_next_and_they_go_when_nobody_looks() {
        let mut interest = ScanDemand::default();
        let hour = Duration::from_secs(3600);
        let levels =
            |interest: ScanDemand, at| Density::Auto.levels(interest.scanned(hour * at)).len();
        interest.add(hour, MonoTime::ZERO);
        assert_eq!(levels(interest, 0), 0);
        interest.add(hour * 7, MonoTime::ZERO);
        assert_eq!([0, 24, 72].map(|at| levels(interest, at)), [2, 2, 0]);
        interest.add(hour * 24, MonoTime::ZERO);
        assert_eq!(levels(interest, 0), 5);
    }
}
