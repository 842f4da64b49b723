//! Accounts for the disks' space: what is promised to `--keep-min` and to holds, and what is left
//! for other footage.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::lifecycle::forecast::{Inflow, USABLE_FRACTION, fillable_bytes};
use stagger_model::lifecycle::holds::HeldRanges;
use stagger_model::lifecycle::retention::{HOLD_WARNING_FRACTION, Retention};
use stagger_model::types::units::{format_duration, format_percent, format_size};
use stagger_model::{BytesPerSecond, StreamId, WallTime};

use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::request::{Attempt, Halt, Scope};
use crate::core::state::State;
use crate::records::{Source, Stream};

/// Holds from scene rules must leave `1 / N` of the usable space unpromised, so that a person can
/// always place a hold.
const MANUAL_HOLD_RESERVE_DIVISOR: u64 = 10;
/// People may hold `1 / N` of the usable space even if minimums take all of it. The disks have that
/// much to spare.
const SMALL_HOLD_DIVISOR: u64 = 32;

/// Refuses `stream` if its minimum or its holds would not fit. No other guarantee is admitted until
/// the plan has been committed, so two cannot be promised the same room.
pub fn admit_guarantees(state: &State, attempt: &mut Attempt, stream: &Stream) -> Result<(), Halt> {
    if stream.has_guarantee() {
        attempt.claim(Scope::Guarantees)?;
        Space::new(state, attempt.now).check_minimum(stream)?;
    }
    Ok(())
}

/// The disks' space at one moment.
pub struct Space<'a> {
    state: &'a State,
    now: Now,
}

impl<'a> Space<'a> {
    pub fn new(state: &'a State, now: Now) -> Self {
        Self { state, now }
    }

    /// The streams that may have a hold or a minimum. The disks may know of holds that a stale
    /// catalog lacks.
    fn guaranteed(&self) -> impl Iterator<Item = &'a Stream> {
        let streams = self.state.catalog.streams();
        let is_stale = self.state.recovery.is_stale();
        let all = streams.all().take_while(move |_| is_stale);
        let known = streams.guaranteed().take_while(move |_| !is_stale);
        all.chain(known).map(Arc::as_ref)
    }

    /// The bytes that footage can fill on all disks, including its copies and parity.
    pub fn usable_bytes(&self) -> u64 {
        self.usable_beside(None)
    }

    /// The usable bytes, given the widest redundancy among the recordings and `new`. A disk that is
    /// briefly away still counts.
    fn usable_beside(&self, new: Option<&Stream>) -> u64 {
        let catalog = &self.state.catalog;
        let writing = catalog
            .streams()
            .by_redundancy()
            .filter_map(|(kind, mut streams)| {
                streams
                    .any(|stream| self.is_writing(stream))
                    .then_some(kind)
            });
        let kinds = writing.chain(new.map(|stream| stream.redundancy));
        let width = kinds
            .map(|kind| kind.unwrap_or(catalog.usual_redundancy()).width())
            .fold(1, Ord::max);
        let kept = || {
            self.state.catalog.expected_disks().filter(|disk| {
                self.state
                    .catalog
                    .arrangement()
                    .decommission_cause(disk.id)
                    .is_none()
            })
        };
        let mut domains = HashMap::<_, u64>::new();
        for disk in kept() {
            *domains
                .entry(self.state.disks().domain_of(disk.id))
                .or_default() += disk.capacity_bytes;
        }
        let capacities = if domains.len() >= width {
            domains.into_values().collect()
        } else {
            kept().map(|disk| disk.capacity_bytes).collect()
        };
        (fillable_bytes(capacities, width) as f64 * USABLE_FRACTION) as u64
    }

    /// The rate at which `stream` fills the disks, including redundancy. It uses the measured rate
    /// if there is one; with `is_cautious`, the higher of the measured and the configured rate.
    fn inflow<'b>(&self, stream: &'b Stream, is_cautious: bool) -> Inflow<'b> {
        let lease = self.state.admission.recording(stream);
        let measured = lease
            .and_then(|lease| lease.report.progress.rates)
            .map(|rates| rates.mean)
            .filter(|mean| mean.0 > 0);
        let rate = measured.map_or(stream.rate, |mean| {
            if is_cautious {
                mean.max(stream.rate)
            } else {
                mean
            }
        });
        let rate = rate.times(1.0 / f64::from(stream.level().map_or(1, |level| level.speed())));
        let redundancy = stream
            .redundancy
            .unwrap_or(self.state.catalog.usual_redundancy());
        Inflow {
            rate: rate.times(redundancy.width() as f64 / f64::from(redundancy.data())),
            retention: &stream.retention,
        }
    }

    /// Whether `stream` is adding footage: always for a camera, and for a feed while it records.
    fn is_writing(&self, stream: &Stream) -> bool {
        match stream.source {
            Source::Camera { .. } => true,
            Source::Feed => self.state.admission.recording(stream).is_some(),
            Source::Clip { .. } => false,
        }
    }

    /// The bytes that the holds on `stream` take now and will take in future.
    fn held_bytes(&self, stream: &Stream) -> u64 {
        let Retention {
            holds,
            inherited_holds,
            ..
        } = &stream.retention;
        if holds.is_empty() && inherited_holds.is_empty() && !self.state.recovery.is_stale() {
            return 0;
        }
        let stored: u64 = self
            .state
            .retention
            .usage
            .of(stream.id)
            .map(|each| each.held_bytes)
            .sum();
        stored.saturating_add(self.coming_held_bytes(stream))
    }

    /// The bytes that holds on future footage will take. A feed counts even while it is not
    /// recording, since it may start again at any time.
    fn coming_held_bytes(&self, stream: &Stream) -> u64 {
        match self.state.catalog.streams().head_of(stream).source {
            Source::Clip { .. } => 0,
            _ => self.inflow(stream, true).coming_held_bytes(self.now.wall),
        }
    }

    /// The bytes that holding `range` would add to the held footage of one stream or layer.
    fn cost_of_hold(&self, stream: &Stream, range: &Range<WallTime>) -> u64 {
        let held = HeldRanges::new(stream.retention.held());
        let rate = self.inflow(stream, true).rate;
        let bytes_in = |part: Range<WallTime>| {
            rate.bytes_in(
                part.end
                    .since(part.start)
                    .saturating_sub(held.length_within(&part)),
            )
        };
        let unheld: u64 = self
            .state
            .retention
            .usage
            .of(stream.id)
            .map(|each| each.share.bytes)
            .sum();
        match self.state.catalog.streams().head_of(stream).source {
            Source::Clip { .. } => bytes_in(range.clone()).min(unheld),
            _ => {
                let stored = bytes_in(range.start..range.end.min(self.now.wall)).min(unheld);
                stored.saturating_add(bytes_in(range.start.max(self.now.wall)..range.end))
            }
        }
    }

    /// Refuses a hold that would take space which recordings and minimums need.
    pub fn check_hold(
        &self,
        stream: &Stream,
        range: Range<WallTime>,
        is_event: bool,
    ) -> Result<(), Error> {
        let family = self
            .state
            .catalog
            .streams()
            .layers_of(&stream.name)
            .map(Arc::as_ref)
            .chain([stream]);
        let needed = family
            .map(|each| self.cost_of_hold(each, &range))
            .fold(0, u64::saturating_add);
        let usable = self.usable_bytes();
        let promised = self.promised_bytes(None);
        let free = if is_event {
            (usable - usable / MANUAL_HOLD_RESERVE_DIVISOR).saturating_sub(promised)
        } else {
            usable
                .saturating_sub(promised)
                .max((usable / SMALL_HOLD_DIVISOR).saturating_sub(self.all_held_bytes()))
        };
        if needed <= free {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "not enough disk space: holding {} of \"{}\" takes {}. The disks have {} for footage, and holds and \
             minimums take {}, which leaves {}{}; hold less, release a hold, lower a --keep-min, or add a disk",
            format_duration(range.end.since(range.start)),
            stream.name,
            format_size(needed),
            format_size(usable),
            format_size(promised),
            format_size(free),
            if is_event {
                " beside the room that is kept for people's holds"
            } else {
                ""
            }
        )))
    }

    /// Limits the holds that a stream-limited token places on clips. A clip has no admitted rate to
    /// bound them.
    pub fn check_limited_hold(
        &self,
        stream: &Stream,
        range: &Range<WallTime>,
    ) -> Result<(), Error> {
        let is_clip = |stream: &&Stream| {
            matches!(
                self.state.catalog.streams().head_of(stream).source,
                Source::Clip { .. }
            )
        };
        if !is_clip(&stream) {
            return Ok(());
        }
        if self.state.admission.recording(stream).is_some() {
            return Err(Error::Precondition(format!(
                "\"{}\" is still being imported; hold it once that has ended",
                stream.name
            )));
        }
        let held: u64 = self
            .guaranteed()
            .filter(is_clip)
            .map(|clip| self.held_bytes(clip))
            .sum();
        let needed = self.cost_of_hold(stream, range);
        let free = (self.usable_bytes() / SMALL_HOLD_DIVISOR).saturating_sub(held);
        if needed <= free {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "not enough disk space: this hold takes {}, and tokens that are limited to streams \
             may hold {} more of imported clips; ask an admin to place it",
            format_size(needed),
            format_size(free)
        )))
    }

    /// Refuses a change of rate or redundancy that makes the stream's holds need more space than is
    /// left.
    fn check_coming_holds(&self, stream: &Stream) -> Result<(), Error> {
        let Some(before) = self.state.catalog.streams().get(stream.id) else {
            return Ok(());
        };
        let added = self
            .coming_held_bytes(stream)
            .saturating_sub(self.coming_held_bytes(before));
        let costs_more =
            (stream.rate, stream.redundancy) != (before.rate, before.redundancy) && added > 0;
        if !costs_more {
            return Ok(());
        }
        let free = self
            .usable_bytes()
            .saturating_sub(self.promised_bytes(None));
        if added <= free {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "not enough disk space: the holds on footage of \"{}\" that is yet to come would \
             take {} more, and {} is left; release one, or add a disk",
            stream.name,
            format_size(added),
            format_size(free)
        )))
    }

    /// The bytes promised to holds and minimums, leaving out the minimum of the stream `except`.
    pub fn promised_bytes(&self, except: Option<StreamId>) -> u64 {
        let minimum = |stream: &Stream| {
            if Some(stream.id) == except || stream.retention.minimum_seconds.is_none() {
                0
            } else if self.is_writing(stream) {
                self.inflow(stream, true).minimum_bytes()
            } else {
                self.state
                    .retention
                    .usage
                    .of(stream.id)
                    .map(|each| each.share.bytes)
                    .sum()
            }
        };
        self.guaranteed()
            .flat_map(|stream| [minimum(stream), self.held_bytes(stream)])
            .fold(0, u64::saturating_add)
    }

    /// Refuses a stream whose `--keep-min` would need both more space than it does now and more
    /// than is left.
    pub fn check_minimum(&self, stream: &Stream) -> Result<(), Error> {
        self.check_coming_holds(stream)?;
        let Some(minimum) = stream.retention.minimum_seconds else {
            return Ok(());
        };
        if matches!(stream.source, Source::Clip { .. }) {
            return Err(Error::invalid(
                "--keep-min is for recordings; keep a clip with `stagger hold add`",
            ));
        }
        let inflow = self.inflow(stream, true);
        let needed = inflow.minimum_bytes();
        let minimum = format_duration(Duration::from_secs(minimum));
        let asked = format!(
            "{minimum} at {}, with its redundancy, takes {}",
            stream.rate,
            format_size(needed)
        );
        if let Some(limit) = stream.retention.keep_bytes.filter(|&limit| limit < needed) {
            return Err(Error::invalid(format!(
                "{asked}, which is over its --keep-size of {}; change one of them",
                format_size(limit)
            )));
        }
        let before = self
            .state
            .catalog
            .streams()
            .get(stream.id)
            .filter(|before| self.is_writing(before));
        let usable = self.usable_beside(Some(stream));
        let promised = self.promised_bytes(Some(stream.id));
        let free = usable.saturating_sub(promised);
        if needed <= free.max(before.map_or(0, |before| self.inflow(before, true).minimum_bytes()))
        {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "not enough disk space: {asked}. The disks have {} for footage, and holds and other minimums take {}, \
             which leaves room for {}; lower --keep-min or the rate, or add a disk",
            format_size(usable),
            format_size(promised),
            format_duration(inflow.rate.time_for(free))
        )))
    }

    fn all_held_bytes(&self) -> u64 {
        self.guaranteed()
            .map(|stream| self.held_bytes(stream))
            .fold(0, u64::saturating_add)
    }

    /// The usable bytes that holds leave for all other footage.
    pub fn unheld_bytes(&self) -> u64 {
        self.usable_bytes().saturating_sub(self.all_held_bytes())
    }

    /// The rate at which `stream` fills the disks; `None` if it is not recording.
    pub fn flow(&self, stream: &Stream) -> Option<BytesPerSecond> {
        self.is_writing(stream)
            .then(|| self.inflow(stream, false).rate)
    }

    /// Reports that footage within the `--keep-min` of `stream` has recently been deleted, if it
    /// has.
    pub fn keep_min_problem(&self, stream: &Stream) -> Option<String> {
        if !self
            .state
            .retention
            .usage
            .of(stream.id)
            .any(|each| each.is_shorted)
        {
            return None;
        }
        Some(format!(
            "{}: in the last day, footage within its minimum was deleted so that recording could \
             go on; add a disk",
            stream.name
        ))
    }

    /// Reports holds that crowd the disks, and promises that exceed the usable space. `fullest` is the
    /// greatest fraction of any disk that is held.
    pub fn problems(&self, fullest: f64) -> Vec<String> {
        let mut problems = Vec::new();
        let usable = self.usable_bytes();
        let held = self.all_held_bytes();
        let share = fullest.max(held as f64 * USABLE_FRACTION / usable.max(1) as f64);
        let promised = self.promised_bytes(None);
        if share >= HOLD_WARNING_FRACTION {
            problems.push(format!(
                "holds have or will have {} of a disk, which shortens what other footage is \
                 kept; release some with `stagger hold rm`, or add a disk",
                format_percent(share.min(1.0))
            ));
        }
        if promised > usable && promised > held {
            problems.push(format!(
                "minimums and holds need {}, and the disks have {} for footage; lower a \
                 --keep-min, release a hold, or add a disk",
                format_size(promised),
                format_size(usable)
            ));
        }
        problems
    }
}
