//! The disks' space: what is promised to minimums and holds, and how long footage will last.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use stagger_model::lifecycle::forecast::{Inflow, USABLE, fillable};
use stagger_model::lifecycle::holds::HeldRanges;
use stagger_model::lifecycle::retention::{CROWDED, Retention};
use stagger_model::types::units::{show_duration, show_share, show_size};
use stagger_model::{BytesPerSecond, Redundancy, StreamId, WallTime};
use stagger_rpc::{invalid, now};
use tonic::Status;

use super::State;
use crate::catalog::records::{Source, Stream};

/// Rules may hold events until all but one part in this many of the room is promised, so that a person
/// can always place a hold.
const KEPT_FROM_RULES: u64 = 10;
/// Even where minimums have all the room, people may hold one part in this many. The disks have that to spare.
const SMALL_HOLDS: u64 = 32;

impl State {
    pub(super) fn usable_bytes(&self) -> u64 {
        self.usable_beside(None)
    }

    /// For the widest of the recordings and `new`. A disk that is away for a moment still counts.
    fn usable_beside(&self, new: Option<&Stream>) -> u64 {
        let flowing = self
            .streams
            .values()
            .filter(|stream| self.is_flowing(stream));
        let width = flowing
            .chain(new)
            .map(|stream| self.redundancy_of(stream).width())
            .fold(1, Ord::max);
        let kept = || {
            self.expected()
                .filter(|disk| self.retirement(disk.id).is_none())
        };
        let mut domains = HashMap::<_, u64>::new();
        kept().for_each(|disk| {
            *domains.entry(self.domain_of(disk.id)).or_default() += disk.capacity_bytes
        });
        let capacities = match domains.len() >= width {
            true => domains.into_values().collect(),
            false => kept().map(|disk| disk.capacity_bytes).collect(),
        };
        (fillable(capacities, width) as f64 * USABLE) as u64
    }

    fn redundancy_of(&self, stream: &Stream) -> Redundancy {
        stream
            .redundancy
            .unwrap_or_else(|| Redundancy::MIRROR.within(self.expected().take(2).count()))
    }

    /// At the rate that it is measured to have, or else was said to.
    fn inflow<'a>(&self, stream: &'a Stream, is_cautious: bool) -> Inflow<'a> {
        let lease = self.recording(stream);
        let measured = lease
            .and_then(|lease| lease.measured())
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
        let redundancy = self.redundancy_of(stream);
        Inflow {
            rate: rate.times(redundancy.width() as f64 / f64::from(redundancy.data())),
            retention: &stream.retention,
        }
    }

    fn is_flowing(&self, stream: &Stream) -> bool {
        match stream.source {
            Source::Camera { .. } => true,
            Source::Feed => self.recording(stream).is_some(),
            Source::Clip { .. } => false,
        }
    }

    fn held_bytes(&self, stream: &Stream) -> u64 {
        let Retention {
            holds,
            inherited_holds,
            ..
        } = &stream.retention;
        if holds.is_empty() && inherited_holds.is_empty() && !self.is_restored {
            return 0;
        }
        let stored: u64 = self.uses_of(stream.id).map(|each| each.held_bytes).sum();
        stored.saturating_add(self.coming_held_bytes(stream))
    }

    /// A feed counts even while it is not recording, as it may start again at any time.
    fn coming_held_bytes(&self, stream: &Stream) -> u64 {
        match self.head_of(stream).source {
            Source::Clip { .. } => 0,
            _ => self.inflow(stream, true).coming_held_bytes(now()),
        }
    }

    /// What holding `range` would add to the held bytes of one stream or layer.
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
        let unheld: u64 = self.uses_of(stream.id).map(|each| each.share.bytes).sum();
        match self.head_of(stream).source {
            Source::Clip { .. } => bytes_in(range.clone()).min(unheld),
            _ => {
                let stored = bytes_in(range.start..range.end.min(now())).min(unheld);
                stored.saturating_add(bytes_in(range.start.max(now())..range.end))
            }
        }
    }

    /// Refuses a hold that would take room which recording and minimums need.
    pub(super) fn check_hold(
        &self,
        stream: &Stream,
        range: Range<WallTime>,
        is_event: bool,
    ) -> Result<(), Status> {
        let family = self.layers_of(&stream.name).chain([stream]);
        let needed = family
            .map(|each| self.cost_of_hold(each, &range))
            .fold(0, u64::saturating_add);
        let usable = self.usable_bytes();
        let promised = self.promised_bytes(None);
        let free = match is_event {
            true => (usable - usable / KEPT_FROM_RULES).saturating_sub(promised),
            false => usable
                .saturating_sub(promised)
                .max((usable / SMALL_HOLDS).saturating_sub(self.all_held_bytes())),
        };
        if needed <= free {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "not enough disk space: holding {} of \"{}\" takes {}. The disks have {} for footage, and holds and \
             minimums take {}, which leaves {}{}; hold less, release a hold, lower a --keep-min, or add a disk",
            show_duration(range.end.since(range.start)),
            stream.name,
            show_size(needed),
            show_size(usable),
            show_size(promised),
            show_size(free),
            if is_event {
                " beside the room that is kept for people's holds"
            } else {
                ""
            }
        )))
    }

    /// A clip has no admitted rate, so a token that is limited to streams may hold only a little of clips.
    pub(super) fn check_limited_hold(
        &self,
        stream: &Stream,
        range: &Range<WallTime>,
    ) -> Result<(), Status> {
        let is_clip = |stream: &&Stream| matches!(self.head_of(stream).source, Source::Clip { .. });
        if !is_clip(&stream) {
            return Ok(());
        }
        if self.recording(stream).is_some() {
            return Err(Status::failed_precondition(format!(
                "\"{}\" is still being imported; hold it once that has ended",
                stream.name
            )));
        }
        let held: u64 = self
            .streams
            .values()
            .filter(is_clip)
            .map(|clip| self.held_bytes(clip))
            .sum();
        let needed = self.cost_of_hold(stream, range);
        let free = (self.usable_bytes() / SMALL_HOLDS).saturating_sub(held);
        if needed <= free {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "not enough disk space: this hold takes {}, and tokens that are limited to streams may hold {} more of imported clips; ask an admin to place it",
            show_size(needed),
            show_size(free)
        )))
    }

    /// Refuses a change of rate or redundancy that makes the stream's holds need more than there is.
    fn check_coming_holds(&self, stream: &Stream) -> Result<(), Status> {
        let Some(before) = self.streams.get(&stream.id) else {
            return Ok(());
        };
        let added = self
            .coming_held_bytes(stream)
            .saturating_sub(self.coming_held_bytes(before));
        let is_dearer =
            (stream.rate, stream.redundancy) != (before.rate, before.redundancy) && added > 0;
        if !is_dearer {
            return Ok(());
        }
        let free = self
            .usable_bytes()
            .saturating_sub(self.promised_bytes(None));
        if added <= free {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "not enough disk space: the holds on footage of \"{}\" that is yet to come would take {} more, and {} is left; release one, or add a disk",
            stream.name,
            show_size(added),
            show_size(free)
        )))
    }

    /// What holds and minimums take, apart from the minimum of one stream.
    pub(super) fn promised_bytes(&self, except: Option<StreamId>) -> u64 {
        let minimum = |stream: &Stream| match () {
            () if Some(stream.id) == except || stream.retention.minimum_seconds.is_none() => 0,
            () if self.is_flowing(stream) => self.inflow(stream, true).minimum_bytes(),
            () => self.uses_of(stream.id).map(|each| each.share.bytes).sum(),
        };
        self.streams
            .values()
            .flat_map(|stream| [minimum(stream), self.held_bytes(stream)])
            .fold(0, u64::saturating_add)
    }

    /// Refuses a stream whose minimum would need more than it does now, and more than there is.
    pub(super) fn check_minimum(&self, stream: &Stream) -> Result<(), Status> {
        self.check_coming_holds(stream)?;
        let Some(minimum) = stream.retention.minimum_seconds else {
            return Ok(());
        };
        if matches!(stream.source, Source::Clip { .. }) {
            return Err(invalid(
                "--keep-min is for recordings; keep a clip with `stagger hold add`",
            ));
        }
        let inflow = self.inflow(stream, true);
        let (needed, minimum) = (
            inflow.minimum_bytes(),
            show_duration(Duration::from_secs(minimum)),
        );
        let asked = format!(
            "{minimum} at {}, with its redundancy, takes {}",
            stream.rate,
            show_size(needed)
        );
        if let Some(limit) = stream.retention.keep_bytes.filter(|&limit| limit < needed) {
            return Err(invalid(format!(
                "{asked}, which is over its --keep-size of {}; change one of them",
                show_size(limit)
            )));
        }
        let before = self
            .streams
            .get(&stream.id)
            .filter(|before| self.is_flowing(before));
        let (usable, promised) = (
            self.usable_beside(Some(stream)),
            self.promised_bytes(Some(stream.id)),
        );
        let free = usable.saturating_sub(promised);
        if needed <= free.max(before.map_or(0, |before| self.inflow(before, true).minimum_bytes()))
        {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "not enough disk space: {asked}. The disks have {} for footage, and holds and other minimums take {}, \
             which leaves room for {}; lower --keep-min or the rate, or add a disk",
            show_size(usable),
            show_size(promised),
            show_duration(inflow.rate.time_for(free))
        )))
    }

    fn all_held_bytes(&self) -> u64 {
        self.streams
            .values()
            .map(|stream| self.held_bytes(stream))
            .fold(0, u64::saturating_add)
    }

    /// What recordings have between them.
    pub(super) fn unheld_bytes(&self) -> u64 {
        self.usable_bytes().saturating_sub(self.all_held_bytes())
    }

    /// What a stream adds to the disks, if it is recording.
    pub(super) fn flow(&self, stream: &Stream) -> Option<BytesPerSecond> {
        self.is_flowing(stream)
            .then(|| self.inflow(stream, false).rate)
    }

    pub(super) fn minimum_problem(&self, stream: &Stream) -> Option<String> {
        self.uses_of(stream.id).any(|each| each.is_shorted).then(|| {
            format!("{}: in the last day, footage within its minimum was deleted so that recording could go on; add a disk", stream.name)
        })
    }

    pub(super) fn space_problems(&self) -> Vec<String> {
        let (mut problems, usable, held) = (Vec::new(), self.usable_bytes(), self.all_held_bytes());
        let disks = self
            .in_service
            .keys()
            .filter_map(|&disk| self.reported(disk));
        let fullest = disks
            .map(|disk| disk.held_bytes as f64 / disk.capacity_bytes.max(1) as f64)
            .fold(0.0, f64::max);
        let (share, promised) = (
            fullest.max(held as f64 * USABLE / usable.max(1) as f64),
            self.promised_bytes(None),
        );
        if share >= CROWDED {
            problems.push(format!(
                "holds have or will have {} of a disk, which shortens what other footage is kept; release some with `stagger hold rm`, or add a disk",
                show_share(share.min(1.0))
            ));
        }
        if promised > usable && promised > held {
            problems.push(format!(
                "minimums and holds need {}, and the disks have {} for footage; lower a --keep-min, release a hold, or add a disk",
                show_size(promised), show_size(usable)
            ));
        }
        problems
    }
}
