//! Which stream a node surveys next, and which it mends next.
//!
//! The repair task owns the [`Agenda`], in memory only. After a restart the scheduler names all the
//! node's streams again.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::Duration;

use stagger_model::StreamId;
use tokio::time::Instant;

/// A stream is surveyed again at these times after a change, as blocks may have been in flight. By
/// the last, they have arrived or been given up.
const SETTLING: [Duration; 4] = [
    Duration::from_secs(2),
    Duration::from_secs(5),
    Duration::from_secs(10),
    Duration::from_secs(20),
];
/// The pause between a stream's repairs while they make progress.
const MIN_PAUSE: Duration = Duration::from_secs(2);
/// The pause grows up to this while they achieve nothing.
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// One kind of a stream's repairs. The room that is set aside for repairs is scarce, so the urgent
/// ones come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// Damaged blocks, and the copies of footage that is held or within its stream's minimum.
    Urgent,
    Ordinary,
}

/// Repairs that a survey has found. Lower values are done first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mending {
    /// How many more fragments the worst of the blocks can lose.
    pub spare_fragments: u32,
    pub scope: Scope,
    pub stream: StreamId,
}

/// A survey that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Survey {
    pub stream: StreamId,
    /// Whether nothing new is known to be wrong with the stream.
    pub is_routine: bool,
}

/// When one stream is looked at again.
#[derive(Debug)]
struct Timing {
    /// When the scheduler last named the stream for a change.
    changed_at: Option<Instant>,
    is_routine: bool,
    pause: Duration,
    next_survey: Option<Instant>,
}

/// The surveys and the repairs that a node has yet to do.
#[derive(Debug, Default)]
pub struct Agenda {
    /// The streams that a fault or a change concerns, in order. Only those in `unsurveyed` count.
    urgent: VecDeque<StreamId>,
    /// Likewise, the rest of those that the scheduler has named.
    others: VecDeque<StreamId>,
    /// The streams that have been named, and whose survey has not begun.
    unsurveyed: HashSet<StreamId>,
    /// Whether a stream from `unsurveyed` is being surveyed.
    is_surveying_named: bool,
    timings: HashMap<StreamId, Timing>,
    /// The streams that have a time for their next survey, in order of that.
    repeats: BTreeSet<(Instant, StreamId)>,
    /// The repairs that have been found, and not begun.
    pending: BTreeSet<Mending>,
    /// The repairs that the current pass has begun.
    begun: HashSet<(StreamId, Scope)>,
    /// The last of them.
    current: Option<Mending>,
}

impl Agenda {
    /// Adds the streams that the scheduler has named. The `urgent` ones go ahead of all others.
    pub fn add(&mut self, urgent: &[StreamId], others: &[StreamId], now: Instant) {
        let named: HashSet<_> = urgent.iter().chain(others).copied().collect();
        self.urgent.retain(|stream| !named.contains(stream));
        self.others.retain(|stream| !named.contains(stream));
        for &stream in urgent.iter().rev() {
            self.urgent.push_front(stream);
        }
        self.others.extend(others);
        for (streams, is_routine) in [(urgent, false), (others, true)] {
            for &stream in streams {
                self.schedule(stream, None);
                let timing = Timing {
                    changed_at: Some(now),
                    is_routine,
                    pause: MIN_PAUSE,
                    next_survey: None,
                };
                self.timings.insert(stream, timing);
            }
        }
        self.unsurveyed.extend(named);
    }

    /// Drops all surveys and repairs that have not begun, as the scheduler names its streams anew.
    pub fn clear_surveys(&mut self) {
        *self = Self {
            begun: std::mem::take(&mut self.begun),
            is_surveying_named: self.is_surveying_named,
            ..Self::default()
        };
    }

    /// Has `stream` surveyed once, although nothing is known to have changed.
    pub fn add_routine(&mut self, stream: StreamId, now: Instant) {
        if self
            .timings
            .get(&stream)
            .is_none_or(|timing| timing.next_survey.is_none())
        {
            self.schedule(stream, Some(now));
        }
    }

    /// Sets the time of the next survey of `stream`, in place of any other.
    fn schedule(&mut self, stream: StreamId, at: Option<Instant>) {
        let blank = Timing {
            changed_at: None,
            is_routine: true,
            pause: MIN_PAUSE,
            next_survey: None,
        };
        let timing = self.timings.entry(stream).or_insert(blank);
        if let Some(former) = std::mem::replace(&mut timing.next_survey, at) {
            self.repeats.remove(&(former, stream));
        }
        self.repeats.extend(at.map(|at| (at, stream)));
    }

    /// Whether every stream that the scheduler has named has been surveyed since.
    pub fn has_surveyed_all(&self) -> bool {
        self.unsurveyed.is_empty() && !self.is_surveying_named
    }

    /// When a survey is due, if no orders come.
    pub fn next_due(&self) -> Option<Instant> {
        self.repeats.first().map(|&(at, _)| at)
    }

    /// Takes the survey to do next. Follow it with [`Self::end_survey`] or [`Self::fail_survey`].
    pub fn begin_survey(&mut self, now: Instant) -> Option<Survey> {
        let pop = |queue: &mut VecDeque<_>| {
            std::iter::from_fn(|| queue.pop_front()).find(|stream| self.unsurveyed.contains(stream))
        };
        let repeat = self
            .repeats
            .first()
            .filter(|(at, _)| *at <= now)
            .map(|&(_, stream)| stream);
        let stream = pop(&mut self.urgent)
            .or(repeat)
            .or_else(|| pop(&mut self.others))?;
        self.is_surveying_named = self.unsurveyed.remove(&stream);
        self.schedule(stream, None);
        Some(Survey {
            stream,
            is_routine: self.timings[&stream].is_routine,
        })
    }

    pub fn fail_survey(&mut self, stream: StreamId, now: Instant) {
        if std::mem::take(&mut self.is_surveying_named) {
            self.unsurveyed.insert(stream);
        }
        self.schedule(stream, Some(now + MIN_PAUSE));
    }

    /// Takes in what the survey that `began` at that time has `found`. Unless it `is_settled`, it is
    /// repeated.
    pub fn end_survey(
        &mut self,
        stream: StreamId,
        began: Instant,
        found: &[Mending],
        is_settled: bool,
    ) {
        self.is_surveying_named = false;
        self.pending.retain(|mending| mending.stream != stream);
        self.pending.extend(
            found
                .iter()
                .filter(|mending| !self.begun.contains(&(stream, mending.scope))),
        );
        let changed_at = self
            .timings
            .get(&stream)
            .and_then(|timing| timing.changed_at);
        let mut settling = changed_at
            .into_iter()
            .flat_map(|at| SETTLING.map(|delay| at + delay));
        match settling.find(|&at| began < at) {
            Some(at) => self.schedule(stream, Some(at)),
            None if !found.is_empty() => {}
            None if !is_settled => self.repeat_later(stream, false, began),
            None if self.unsurveyed.contains(&stream) => {}
            None => {
                self.schedule(stream, None);
                self.timings.remove(&stream);
            }
        }
    }

    /// Has `stream` surveyed again after a pause, which grows unless its repair `has_progressed`.
    pub fn repeat_later(&mut self, stream: StreamId, has_progressed: bool, now: Instant) {
        let planned = self
            .timings
            .get(&stream)
            .and_then(|timing| timing.next_survey);
        self.schedule(stream, planned);
        let timing = self
            .timings
            .get_mut(&stream)
            .expect("it has just been scheduled");
        timing.pause = if has_progressed {
            MIN_PAUSE
        } else {
            timing.pause.mul_f64(1.3).min(MAX_PAUSE)
        };
        timing.is_routine = !has_progressed;
        let at = now + timing.pause;
        self.schedule(stream, Some(planned.map_or(at, |planned| planned.min(at))));
    }

    pub fn has_repairs(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Takes the most pressing repairs into the current pass.
    pub fn begin_mending(&mut self) -> Option<Mending> {
        let mending = self.pending.pop_first()?;
        self.begun.insert((mending.stream, mending.scope));
        self.current = Some(mending);
        Some(mending)
    }

    /// Ends the pass, and returns its streams. If it `was_cut_short`, its last repairs keep their turn.
    pub fn end_pass(&mut self, was_cut_short: bool) -> BTreeSet<StreamId> {
        self.pending
            .extend(self.current.take().filter(|_| was_cut_short));
        self.begun.drain().map(|(stream, _)| stream).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn streams<const N: usize>(ids: [u64; N]) -> [StreamId; N] {
        ids.map(StreamId)
    }

    /// Surveys all that is due at `now`, finding nothing, and returns the streams' ids.
    fn survey_all(agenda: &mut Agenda, now: Instant) -> Vec<u64> {
        let mut surveyed = Vec::new();
        while let Some(Survey { stream, .. }) = agenda.begin_survey(now) {
            agenda.end_survey(stream, now, &[], true);
            surveyed.push(stream.0);
        }
        surveyed
    }

    #[test]
    fn a_lost_disks_streams_overtake_a_long_survey_and_each_is_looked_at_until_it_has_settled() {
        let mut agenda = Agenda::default();
        let start = Instant::now();
        agenda.add(&[], &streams([1, 2, 3, 4]), start);
        agenda.add(&streams([4, 3]), &[], start);
        assert!(!agenda.has_surveyed_all());
        assert_eq!(survey_all(&mut agenda, start), [4, 3, 1, 2]);
        assert!(agenda.has_surveyed_all());
        for delay in SETTLING {
            assert_eq!(agenda.next_due(), Some(start + delay));
            assert_eq!(survey_all(&mut agenda, start + delay).len(), 4);
        }
        assert!(agenda.next_due().is_none() && agenda.timings.is_empty());
    }

    #[test]
    fn a_survey_that_fails_does_not_count_and_holds_no_other_up() {
        let mut agenda = Agenda::default();
        let start = Instant::now();
        agenda.add(&streams([1, 2]), &[], start);
        let failing = agenda.begin_survey(start).unwrap();
        agenda.fail_survey(failing.stream, start);
        assert_eq!(survey_all(&mut agenda, start), [2]);
        assert!(!agenda.has_surveyed_all());
        assert!(survey_all(&mut agenda, start + MIN_PAUSE).contains(&1));
        assert!(agenda.has_surveyed_all());
    }

    #[test]
    fn the_fewest_copies_are_mended_first_and_held_footage_before_the_rest_while_surveys_go_on() {
        let mut agenda = Agenda::default();
        let now = Instant::now();
        let mending = |stream, spare_fragments, scope| Mending {
            spare_fragments,
            scope,
            stream: StreamId(stream),
        };
        let found = [
            mending(1, 1, Scope::Ordinary),
            mending(2, 1, Scope::Urgent),
            mending(3, 0, Scope::Ordinary),
        ];
        agenda.add(&streams([1, 2, 3, 4]), &[], now);
        for mending in found {
            let survey = agenda.begin_survey(now).unwrap();
            agenda.end_survey(survey.stream, now, &[mending], true);
        }
        assert!(!agenda.has_surveyed_all());
        let order =
            Vec::from_iter(std::iter::from_fn(|| agenda.begin_mending()).map(|each| each.stream.0));
        assert_eq!(order, [3, 2, 1]);
    }
}
