//! Gives a track its true clock rate, and uncompressed audio its true pitch, where the SDP is wrong.
//!
//! Only two kinds of track are in doubt: audio that has no header to state its rate, and video whose
//! SDP departs from the standard 90 kHz. The track's receiver owns the [`TrueRate`], which holds their
//! first units back for a moment. Times are in nanoseconds.

use std::sync::Arc;

use stagger_media::rtp::Unit;
use stagger_media::timing::rate_check::RateCheck;
use stagger_media::{Codec, Track};

const VIDEO_CLOCK_RATE: u32 = 90_000;

/// The units that wait for their track's rate to show.
pub struct Measuring {
    check: RateCheck,
    held: Vec<Unit>,
    /// The samples of the held audio.
    samples: i64,
}

impl Measuring {
    /// The ticks from the first held unit to `unit`.
    fn ticks_to(&self, unit: &Unit) -> i64 {
        let first = self.held.first().unwrap_or(unit);
        (unit.timestamp.wrapping_sub(first.timestamp) as i32).into()
    }

    fn hold(&mut self, unit: Unit) {
        let ticks = self.ticks_to(&unit);
        self.samples += i64::from(unit.duration);
        let count = if unit.track.codec.is_video() {
            ticks
        } else {
            self.samples
        };
        self.check.observe(count, unit.arrival);
        self.held.push(unit);
    }
}

#[derive(Default)]
pub enum TrueRate {
    /// No unit has come yet.
    #[default]
    Unknown,
    Measuring(Measuring),
    /// Units pass as they are.
    Settled,
    /// Units are of this track, whose sample rate is not the declared one.
    Resampled(Arc<Track>),
}

impl TrueRate {
    /// When [`Self::apply`] will give up the held units, if no more come.
    pub fn deadline(&self) -> Option<i64> {
        match self {
            Self::Measuring(measuring) => measuring.check.deadline(),
            _ => None,
        }
    }

    /// Replaces `units` by those that may go on at `now`, and corrects `clock_rate` before any does.
    /// Audio that comes too fast while the video `is_catching_up` shows a backlog, and no wrong rate.
    pub fn apply(
        &mut self,
        units: &mut Vec<Unit>,
        clock_rate: &mut u32,
        now: i64,
        is_catching_up: bool,
    ) {
        if let (Self::Unknown, Some(first)) = (&self, units.first()) {
            let is_in_doubt = match first.track.codec {
                Codec::Alaw | Codec::Ulaw | Codec::Pcm => true,
                codec => codec.is_video() && ![0, VIDEO_CLOCK_RATE].contains(clock_rate),
            };
            let measuring = Measuring {
                check: RateCheck::new(*clock_rate),
                held: Vec::new(),
                samples: 0,
            };
            *self = if is_in_doubt {
                Self::Measuring(measuring)
            } else {
                Self::Settled
            };
        }
        if let Self::Measuring(measuring) = self {
            for unit in units.drain(..) {
                measuring.hold(unit);
            }
            let Some(rate) = measuring.check.verdict(now) else {
                return;
            };
            let is_backlog = is_catching_up && rate > *clock_rate;
            let rate = if is_backlog { *clock_rate } else { rate };
            let (track, true_clock_rate) = settle(measuring, rate, *clock_rate);
            *clock_rate = true_clock_rate;
            units.append(&mut measuring.held);
            *self = track.map_or(Self::Settled, Self::Resampled);
        }
        if let Self::Resampled(track) = self {
            for unit in units {
                unit.track = track.clone();
            }
        }
    }
}

/// The track to use in place of the declared one, if any, and the clock rate, for a track whose ticks
/// or samples come at `rate`.
fn settle(measuring: &Measuring, rate: u32, declared: u32) -> (Option<Arc<Track>>, u32) {
    let Some(last) = measuring
        .held
        .last()
        .filter(|last| rate != declared && !last.track.codec.is_video())
    else {
        return (None, rate);
    };
    // Timestamps either count the samples or keep to the declared rate. Where packets are lost they
    // keep to it as well, but then the packets are as long as their timestamps say.
    let mut steps = measuring.held.windows(2).map(|pair| {
        (
            pair[1].timestamp.wrapping_sub(pair[0].timestamp),
            pair[0].duration,
        )
    });
    let counts_samples = steps.any(|(ticks, samples)| ticks == samples);
    let span = last.arrival - measuring.held[0].arrival;
    let tick_rate = measuring.ticks_to(last) as f64 * 1e9 / span.max(1) as f64;
    let keeps_to_declared =
        (tick_rate - f64::from(declared)).abs() < (tick_rate - f64::from(rate)).abs();
    if counts_samples && keeps_to_declared {
        return (None, declared);
    }
    let mut track = Track::clone(&last.track);
    track.sample_rate = rate;
    track.timescale = rate;
    (
        Some(track.into()),
        if keeps_to_declared { declared } else { rate },
    )
}
