//! The subtitles and chapters that show, in any player, when a file's footage is from and what it
//! lacks.

use std::ops::Range;

use jiff::tz::TimeZone;
use stagger_media::container::Caption;
use stagger_model::WallTime;
use stagger_model::footage::export::Absence;

/// One second, in nanoseconds.
const SECOND: i64 = 1_000_000_000;
/// How long a subtitle tells of a gap.
const NOTICE_NANOS: i64 = 3 * SECOND;
/// A clock that is slewing may reach a whole second this much late, which is not worth a subtitle
/// of its own.
const SLEW_TOLERANCE_NANOS: i64 = 5_000_000;

/// Missing footage, and where in the file it would have been.
#[derive(Clone, Copy, Debug)]
struct Marker {
    /// The time on the file's timeline, in nanoseconds.
    at: i64,
    absence: Absence,
}

/// Makes a file's subtitles and chapters from its gaps. Every `i64` time is in nanoseconds on the
/// file's own timeline.
#[derive(Clone, Debug)]
pub struct Captioner {
    /// The time zone that wall times are shown in.
    zone: TimeZone,
    /// The footage that is missing before or within the file, in order.
    gaps: Vec<Marker>,
    /// The footage that is missing after the file's end, if any is.
    ending: Option<Marker>,
}

impl Default for Captioner {
    fn default() -> Self {
        Self {
            zone: TimeZone::system(),
            gaps: Vec::new(),
            ending: None,
        }
    }
}

impl Captioner {
    /// Notes that `absence` lies just before the time `at`. Gaps must be added in order.
    pub fn add_gap(&mut self, at: i64, absence: Absence) {
        self.gaps.push(Marker { at, absence });
    }

    /// Notes that the file ends at `at`, and that `absence` follows.
    pub fn end_with(&mut self, at: i64, absence: Absence) {
        self.ending = Some(Marker { at, absence });
    }

    /// How many absences have been noted, counting one after the end.
    pub fn count_absences(&self) -> usize {
        self.gaps.len() + usize::from(self.ending.is_some())
    }

    /// Makes the subtitle from the start of `span`, which was recorded at `time`, to the next whole
    /// second of wall time.
    pub fn caption(&self, span: Range<i64>, time: WallTime) -> Caption {
        let shown = time.shifted(SLEW_TOLERANCE_NANOS);
        let left = SECOND + SLEW_TOLERANCE_NANOS - shown.0.rem_euclid(SECOND);
        let span = span.start..span.end.min(span.start.saturating_add(left));
        let mut text = self.show(shown);
        let begun = self.gaps.partition_point(|gap| gap.at < span.end);
        let last = self.gaps[..begun].last();
        if let Some(gap) = last.filter(|gap| span.start < gap.at + NOTICE_NANOS) {
            text = format!("{text}\n{}", notice(&gap.absence, "before this"));
        }
        if let Some(ending) = self.ending.filter(|ending| ending.at - SECOND < span.end) {
            text = format!("{text}\n{}", notice(&ending.absence, "after this"));
        }
        Caption { span, text }
    }

    /// Makes the subtitles for all of `span`, which was recorded from `time` on and has no gap
    /// within it.
    pub fn captions(&self, mut span: Range<i64>, mut time: WallTime) -> Vec<Caption> {
        let mut captions = Vec::new();
        while !span.is_empty() {
            let caption = self.caption(span.clone(), time);
            time = time.shifted(caption.span.end - span.start);
            span.start = caption.span.end;
            captions.push(caption);
        }
        captions
    }

    /// Makes a chapter for each gap, in a file that was recorded from `time` on and has this
    /// `length`. A file with no gaps has no chapters.
    pub fn chapters(&self, time: WallTime, length: i64) -> Vec<Caption> {
        if self.count_absences() == 0 {
            return Vec::new();
        }
        // Each chapter runs to the end of the file, until a later one cuts it short.
        let chapter = |start, text| Caption {
            span: start..length,
            text,
        };
        let mut chapters = vec![chapter(0, self.show(time))];
        for Marker { at, absence } in &self.gaps {
            let title = format!(
                "{}, {}",
                self.show(absence.to),
                notice(absence, "before this")
            );
            chapters.pop_if(|last| *at <= last.span.start);
            chapters.push(chapter(*at.max(&0), title));
        }
        if let Some(Marker { absence, .. }) = &self.ending {
            let last_start = chapters.last().map_or(0, |last| last.span.start);
            let title = format!(
                "{}, {}",
                self.show(absence.from),
                notice(absence, "after this")
            );
            let start = (length - SECOND).max(last_start.midpoint(length));
            chapters.push(chapter(start, title));
        }
        for next in 1..chapters.len() {
            chapters[next - 1].span.end = chapters[next].span.start;
        }
        chapters
    }

    fn show(&self, time: WallTime) -> String {
        let local = time.timestamp().to_zoned_datetime(self.zone.clone());
        local.strftime("%Y-%m-%d %H:%M:%S %:z").to_string()
    }
}

fn notice(absence: &Absence, place: &str) -> String {
    format!(
        "{} missing {place}: {}",
        absence.describe_length(),
        absence.cause
    )
}

#[cfg(test)]
mod tests {
    use stagger_model::GapReason;
    use stagger_model::footage::export::AbsenceCause;

    use super::*;

    fn captioner() -> Captioner {
        Captioner {
            zone: TimeZone::fixed(jiff::tz::offset(1)),
            ..Captioner::default()
        }
    }

    fn absence(from: i64, to: i64) -> Absence {
        let cause = AbsenceCause::Gap(GapReason::CameraSilent);
        Absence {
            from: WallTime(from * SECOND),
            to: WallTime(to * SECOND),
            cause,
        }
    }

    #[test]
    fn each_second_of_the_wall_clock_has_its_subtitle() {
        let captions = captioner().captions(0..2 * SECOND, WallTime(SECOND / 4));
        let millis = |caption: &Caption| (caption.span.end / 1_000_000, caption.text.clone());
        let expected = [(750, "00"), (1750, "01"), (2000, "02")]
            .map(|(end, second)| (end, format!("1970-01-01 01:00:{second} +01:00")));
        assert_eq!(Vec::from_iter(captions.iter().map(millis)), expected);
    }

    #[test]
    fn a_gap_is_told_for_three_seconds_and_has_a_chapter() {
        let mut captioner = captioner();
        assert_eq!(captioner.chapters(WallTime(0), 20 * SECOND), []);
        captioner.add_gap(10 * SECOND, absence(10, 50));
        captioner.end_with(20 * SECOND, absence(60, 70));
        let captions = captioner.captions(10 * SECOND..20 * SECOND, WallTime(50 * SECOND));
        let told = |words| {
            Vec::from_iter((0..captions.len()).filter(|&at| captions[at].text.contains(words)))
        };
        assert_eq!(told("is missing before this"), [0, 1, 2]);
        assert_eq!(told("is missing after this"), [9]);
        let chapters = captioner.chapters(WallTime(0), 20 * SECOND);
        let starts = chapters.iter().map(|chapter| chapter.span.start / SECOND);
        assert_eq!(Vec::from_iter(starts), [0, 10, 19]);
    }
}
