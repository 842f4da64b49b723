//! Exports a range of footage as files that state their camera, their times and their gaps.
//!
//! Players follow only the first track of a kind, so a change of codec begins another file, and
//! audio that the format cannot carry is refused. The command and the gateway each own an
//! [`Export`], and drive it one frame at a time. After an error the file is unfinished, and its
//! owner discards it.

mod captions;
mod source;

use std::io::{Seek, Write};
use std::time::Duration;

use stagger_media::container::{self, Format, Labels, Muxer};
use stagger_media::splice::Splicer;
use stagger_model::footage::export::{Absence, ExportContents};
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_proto::v1;
use tonic::Code;

pub use self::captions::Captioner;
use self::source::Source;
use crate::play::range_summary::RangeSummary;
use crate::{Client, Error, Event, Frame, Pace, PlayOptions, Position, Span, Stamp};

/// The most files in one export. A stream that changes its codec more often is flapping, and nobody
/// wants a file for each change.
const MAX_PARTS: u32 = 100;
/// How long a frame is taken to last if it does not say, in nanoseconds.
const DEFAULT_FRAME_NANOS: i64 = 40_000_000;

/// What to export, and in which format.
#[derive(Clone, Copy, Debug)]
pub struct ExportOptions {
    /// The start of the range, or `None` for the oldest footage.
    pub from: Option<Position>,
    /// The end of the range, or `None` for the newest footage.
    pub to: Option<Position>,
    /// The container to write.
    pub format: Format,
    /// Whether to leave out the audio tracks.
    pub omits_audio: bool,
}

/// A running export, which yields one file, or several if the codec changes.
#[derive(Debug)]
pub struct Export {
    stream: String,
    options: ExportOptions,
    source: Source,
    range_summary: RangeSummary,
    /// The part of the range that has footage.
    span: Span,
    starts_clip: bool,
    is_incomplete: bool,
    /// The footage that is missing before the next frame, whichever file that goes in.
    absent: Vec<Absence>,
    /// How many files have been begun.
    parts: u32,
}

impl Export {
    /// Starts reading the range, by best effort. Fails as [`Client::play`] does.
    pub async fn start(
        client: &Client,
        stream: &str,
        options: ExportOptions,
    ) -> Result<Self, Error> {
        let client = client.clone().with_purpose(v1::Purpose::Export);
        let ExportOptions { from, to, .. } = options;
        let play = PlayOptions {
            from,
            to,
            pace: Pace::BestEffort,
            ..PlayOptions::default()
        };
        let mut playback = client.play(stream, play).await?;
        let range_summary = playback
            .range_summary
            .take()
            .expect("best effort is never live");
        Ok(Self {
            stream: stream.into(),
            options,
            span: playback.span(),
            starts_clip: playback.starts_clip(),
            is_incomplete: playback.is_incomplete(),
            absent: Vec::from_iter(range_summary.ends.before),
            source: Source::new(client, stream, playback, range_summary.is_growing),
            range_summary,
            parts: 0,
        })
    }

    /// The id of the stream that is being exported.
    pub fn stream(&self) -> StreamId {
        self.range_summary.stream
    }

    /// Begins the first file, or the next after one whose [`ExportContents::change`] is set.
    pub fn begin_file(
        &mut self,
        output: impl Write + Seek + Send + 'static,
    ) -> Result<ExportFile<'_>, Error> {
        self.parts += 1;
        if self.parts > MAX_PARTS {
            let why =
                format!("the codec changes over {MAX_PARTS} times in that range; export less");
            return Err(Error::new(Code::FailedPrecondition, why));
        }
        let keeps_zero = self.starts_clip && self.parts == 1;
        Ok(ExportFile {
            muxer: container::create(self.options.format, output),
            splicer: if keeps_zero {
                Splicer::keeping_zero()
            } else {
                Splicer::default()
            },
            captioner: Captioner::default(),
            captioned_until: 0,
            span: None,
            length: 0,
            absences: Vec::new(),
            has_video: false,
            lacks_audio: false,
            overdue_change: None,
            change: None,
            export: self,
        })
    }
}

/// One file of an export, while it is being written. Every `i64` time is in nanoseconds on the
/// file's own timeline.
pub struct ExportFile<'a> {
    export: &'a mut Export,
    muxer: Box<dyn Muxer>,
    splicer: Splicer,
    captioner: Captioner,
    /// The time up to which subtitles have been written.
    captioned_until: i64,
    /// When the frames that have been written were recorded.
    span: Option<Span>,
    /// The time at which the last frame so far ends.
    length: i64,
    /// The missing footage that the file states.
    absences: Vec<Absence>,
    has_video: bool,
    /// Whether any audio has been left out.
    lacks_audio: bool,
    /// Describes a track that has changed between two key frames, so that the file must end at the
    /// second.
    overdue_change: Option<String>,
    /// Describes the track that the stream changes to, once the file has ended for that.
    change: Option<String>,
}

/// The wall time at which `frame` stops being shown.
fn end_of(frame: &Frame, stamp: &Stamp) -> WallTime {
    let stated = frame.track.nanos(frame.duration.into());
    stamp.time.shifted(if stated > 0 {
        stated
    } else {
        DEFAULT_FRAME_NANOS
    })
}

impl ExportFile<'_> {
    /// How much of the whole export is done, from 0 to 1.
    pub fn progress(&self) -> f64 {
        let Span { from, to } = self.export.span;
        let done = self.span.map_or(Duration::ZERO, |span| span.to.since(from));
        done.div_duration_f64(to.since(from).max(Duration::from_millis(1)))
            .min(1.0)
    }

    /// Writes one more frame or gap. Returns false at the end of the file.
    pub async fn advance(&mut self) -> Result<bool, Error> {
        self.export.source.fill().await?;
        self.change = self.change_ahead();
        if self.change.is_some() {
            return Ok(false);
        }
        match self.export.source.pop() {
            None => return Ok(false),
            Some(Event::Gap(gap)) => {
                if gap.reason != GapReason::PacketsLost {
                    self.splicer.cut();
                }
                self.export.absent.push(gap.into());
            }
            Some(Event::Frame(frame, _)) if !self.is_wanted(&frame) => self.lacks_audio = true,
            Some(Event::Frame(frame, stamp)) => self.write(frame, stamp)?,
        }
        Ok(true)
    }

    fn is_wanted(&self, frame: &Frame) -> bool {
        frame.is_video() || !self.export.options.omits_audio
    }

    /// Describes the track that the file cannot go on with, if the next frame is the place to begin
    /// another file.
    fn change_ahead(&self) -> Option<String> {
        let mut frames = self
            .export
            .source
            .events
            .iter()
            .map_while(|event| match event {
                Event::Frame(frame, _) => Some(frame),
                Event::Gap(_) => None,
            });
        let first = frames.next().filter(|_| self.span.is_some())?;
        let is_key_frame = |frame: &Frame| frame.key && frame.is_video();
        let follows_gap = !self.export.absent.is_empty();
        let is_changed =
            |frame: &&Frame| self.is_wanted(frame) && self.muxer.would_split(&frame.track);
        if !is_key_frame(first) && !follows_gap {
            let changed = Some(first).filter(|_| !self.has_video).filter(is_changed);
            return changed.map(|frame| frame.track.to_string());
        }
        // Audio may come before or after the first key frame, and goes in the same file as that
        // frame.
        let mut keys = usize::from(is_key_frame(first));
        let opening = frames.take_while(|frame| {
            keys += usize::from(is_key_frame(frame));
            keys < 2
        });
        let changed = [first].into_iter().chain(opening).find(is_changed);
        changed
            .map(|frame| frame.track.to_string())
            .or(self.overdue_change.clone())
    }

    /// Writes a frame, with the gaps before it and the subtitles that are due.
    fn write(&mut self, frame: Frame, stamp: Stamp) -> Result<(), Error> {
        self.check_carried(&frame)?;
        if self.muxer.would_split(&frame.track) {
            self.overdue_change = Some(frame.track.to_string());
        }
        let frame = self.splicer.splice(frame);
        let at = frame.pts_nanos();
        if self.span.is_none() && self.export.parts == 1 {
            let told_until = self.export.absent.iter().map(|absence| absence.to).max();
            let stored = self
                .export
                .span
                .from
                .max(told_until.unwrap_or(WallTime::MIN));
            self.export
                .absent
                .extend(Absence::before_key_frame(stored, stamp.time));
        }
        for absence in std::mem::take(&mut self.export.absent) {
            self.captioner.add_gap(at.max(0), absence);
            self.absences.push(absence);
        }

        self.add_captions(at - 1_000_000_000, at, &frame, &stamp)?;
        self.muxer.write(&frame)?;
        self.add_captions(at, at, &frame, &stamp)?;

        let lasts = frame.track.nanos(frame.duration.into());
        // Frames before the file's zero only prime the decoder, and are not shown.
        let from = stamp.time.shifted((-at).max(0));
        let to = stamp.time.shifted(lasts).max(from);
        let span = self.span.get_or_insert(Span { from, to });
        *span = Span {
            from: span.from.min(from),
            to: span.to.max(to),
        };
        self.length = self.length.max(at.saturating_add(lasts));
        self.has_video |= frame.is_video();
        Ok(())
    }

    /// Fails unless the file's format can carry `frame`.
    fn check_carried(&self, frame: &Frame) -> Result<(), Error> {
        let format = self.export.options.format;
        if format.carries(frame) {
            return Ok(());
        }
        let step = if frame.is_video() {
            ""
        } else {
            ", or leave the sound out with --no-sound"
        };
        let others = if format == Format::Ts {
            ".mp4 or .mkv"
        } else {
            ".mp4"
        };
        let why = format!(
            "a .{} file cannot carry {}; export {others}{step}",
            format.extension(),
            frame.track
        );
        Err(Error::new(Code::FailedPrecondition, why))
    }

    /// Writes the subtitles that begin by `due`. The `frame` that is being written is shown at the
    /// time `at`.
    fn add_captions(
        &mut self,
        due: i64,
        at: i64,
        frame: &Frame,
        stamp: &Stamp,
    ) -> Result<(), Error> {
        if due < self.captioned_until {
            return Ok(());
        }
        let source = &self.export.source;
        let mut unbroken_until = end_of(frame, stamp);
        let mut rest = source.events.iter().peekable();
        while let Some(event) = rest.next_if(|event| !is_cut(event)) {
            if let Event::Frame(frame, stamp) = event {
                unbroken_until = unbroken_until.max(end_of(frame, stamp));
            }
        }
        let end = at.saturating_add(unbroken_until.0 - stamp.time.0);
        if source.has_ended() && rest.clone().all(|event| matches!(event, Event::Gap(_))) {
            let last_gap = rest.find_map(|event| match event {
                Event::Gap(gap) => Some(*gap),
                Event::Frame(..) => None,
            });
            if let Some(absence) =
                last_gap
                    .map(Absence::from)
                    .or(self.export.range_summary.ends.after)
            {
                self.captioner.end_with(end, absence);
            }
        }
        while self.captioned_until <= due {
            let time = stamp.time.shifted(self.captioned_until - at);
            let caption = self.captioner.caption(self.captioned_until..end, time);
            self.captioned_until = caption.span.end;
            self.muxer.caption(&caption)?;
        }
        Ok(())
    }

    /// Completes the file, once [`Self::advance`] has returned false, and returns what it holds.
    /// Fails if it has no frames.
    pub fn finish(mut self) -> Result<ExportContents, Error> {
        let export = &mut *self.export;
        let Some(span) = self.span else {
            let cause = export
                .absent
                .first()
                .map(|absence| format!(" ({})", absence.cause));
            let why = if self.lacks_audio {
                "there is only sound in that range; export it without --no-sound".into()
            } else {
                format!(
                    "no frame in that range could be read{}; see `stagger ls NAME` and `stagger \
                     status`",
                    cause.unwrap_or_default()
                )
            };
            return Err(Error::new(Code::FailedPrecondition, why));
        };
        if self.change.is_none() {
            let mut last = std::mem::take(&mut export.absent);
            last.extend(export.range_summary.ends.after);
            if let Some(&absence) = last.first() {
                self.captioner.end_with(self.length, absence);
            }
            self.absences.extend(last);
        }
        self.muxer.label(Labels {
            title: export.stream.clone(),
            recorded: span.from.0,
            chapters: self.captioner.chapters(span.from, self.length),
        });
        self.muxer.finish()?;

        let RangeSummary { range, takes, .. } = &export.range_summary;
        let takes = takes
            .iter()
            .filter(|(_, own)| own.from <= span.to && span.from < own.to);
        Ok(ExportContents {
            asked_from: export.options.from.map(|_| range.from),
            asked_to: export.options.to.map(|_| range.to),
            from: span.from,
            to: span.to,
            length: Duration::from_nanos(self.length.max(0) as u64),
            is_partial: export.is_incomplete || self.absences.iter().any(Absence::is_unreadable),
            absences: self.absences,
            lacks_audio: self.lacks_audio,
            part: export.parts,
            change: self.change,
            takes: takes.map(|(id, _)| *id).collect(),
            warnings: self.muxer.take_warnings(),
        })
    }
}

/// Whether the timestamps after `event` have nothing to do with those before it.
fn is_cut(event: &Event) -> bool {
    matches!(event, Event::Gap(gap) if gap.reason != GapReason::PacketsLost)
}
