//! Fast scan: shows key frames, fast or backwards, from a scan layer where one is stored, and
//! otherwise from the stream.
//!
//! A viewing's task owns the [`Scan`]. It divides the range into pieces by where their key frames
//! are, and reads each with a block reader. A reader that ends early, or is shed, is opened again
//! from where it got to. A scan that catches up with a recording goes on as normal play.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::StreamIndex;
use stagger_media::Frame;
use stagger_media::splice::Reclock;
use stagger_model::footage::scan::{Level, ScanSegment, frame_spacing, scan_segments};
use stagger_model::{Take, WallTime};
use stagger_rpc::now;

use super::normal_play::{LIVE_EDGE, NormalPlay};
use super::{Origin, Quality, Sink, ViewOptions, incomplete};
use crate::play::block_reader::{BlockReader, BlockReaderOptions};
use crate::play::start_position::StartPosition;
use crate::play::{nearby, read_plan, resolve, seek};
use crate::{Client, Error, ErrorKind, Gap, PlayOptions, Span, Stamp};

/// When the first key frame that was shown, and the last so far, were recorded.
#[derive(Clone, Copy)]
struct Shown {
    first: WallTime,
    last: WallTime,
}

/// A running fast scan.
pub struct Scan {
    client: Client,
    options: ViewOptions,
    /// The names of the resolutions that may be read where the scan layer has nothing, in order of
    /// preference.
    rungs: Vec<String>,
    /// The footage of the stream itself.
    index: StreamIndex,
    /// The footage of the scan layer that suits the speed, if there is one.
    layer: Option<StreamIndex>,
    /// The range to scan, which reaches to the key frame that its first moment needs.
    range: Span,
    /// The part of the requested range that had footage at first.
    span: Span,
    /// The stream's gaps, in order of time.
    gaps: Vec<Gap>,
    /// The pieces that are left, in the order of showing. The first shrinks as it is shown.
    pieces: VecDeque<ScanSegment>,
    /// Reads the first piece.
    block_reader: Option<BlockReader>,
    origin: Origin,
    shown: Option<Shown>,
    clock: Reclock,
}

impl Scan {
    /// Plans the scan, and has its first piece admitted.
    pub async fn open(
        client: Client,
        index: StreamIndex,
        options: ViewOptions,
    ) -> Result<Self, Error> {
        let rungs = options
            .quality
            .candidates(&index.stream)?
            .iter()
            .map(|rung| rung.name.clone())
            .collect();
        let index = nearby::query_positions(index, options.from, options.to, true).await;
        let asked = PlayOptions {
            from: options.from,
            to: options.to,
            ..Default::default()
        };
        let (mut range, span) = resolve(
            &index,
            &asked,
            options.speed > 0.0 && index.is_live(),
            false,
        )?;
        // In either direction, a scan begins with the key frame before its first moment, however
        // long before.
        let first = if options.speed > 0.0 {
            range.from
        } else {
            span.to - Duration::from_millis(2)
        };
        match seek::start(&index, first).await {
            Some(key) if options.speed > 0.0 => range.from = range.from.min(key.time),
            Some(key) if range.from < key.time => {
                range.to = range.to.min(key.time + Take::PERIOD * 2)
            }
            Some(key) => range.from = key.time,
            None => {}
        }
        let mut scan = Self {
            client,
            options,
            rungs,
            index,
            layer: None,
            range,
            span,
            gaps: Vec::new(),
            pieces: VecDeque::new(),
            block_reader: None,
            origin: Origin::default(),
            shown: None,
            clock: Reclock::default(),
        };
        scan.plan(range).await;
        scan.open_block_reader().await?;
        Ok(scan)
    }

    pub fn span(&self) -> Span {
        self.span
    }

    pub fn origin(&self) -> Origin {
        self.origin.clone()
    }

    fn is_backwards(&self) -> bool {
        self.options.speed < 0.0
    }

    /// Chooses a scan layer, and divides `range` into the pieces that it has and those that it
    /// lacks.
    async fn plan(&mut self, range: Span) {
        let speed = self.options.speed.abs();
        let layers = self
            .index
            .stream
            .layers
            .iter()
            .filter(|_| !matches!(self.options.quality, Quality::Layer(_)));
        let level = Level::serving(
            speed,
            layers.filter_map(|layer| Level::of_label(layer.name.rsplit('/').next()?)),
        );
        self.layer = None;
        if let Some(level) = level
            && let Ok(layer) = self
                .client
                .locate(&format!("{}/{}", self.index.stream.name, level.label()))
                .await
        {
            self.layer = Some(nearby::query_range(layer, range, true).await);
        }
        let timeline = self.index.timeline();
        let ranges = |spans: &[Span]| {
            spans
                .iter()
                .map(|span| span.from.max(range.from)..span.to.min(range.to))
                .collect::<Vec<_>>()
        };
        let layered = self
            .layer
            .as_ref()
            .map(|layer| ranges(&layer.timeline().spans))
            .unwrap_or_default();
        let mut pieces = scan_segments(&ranges(&timeline.spans), &layered, speed);
        if self.is_backwards() {
            pieces.reverse();
        }
        self.pieces = pieces.into();
        self.gaps = timeline.gaps;
    }

    /// Opens a reader for the first piece that has any blocks, and drops the pieces before it. If
    /// there is none, the scan is left with no reader.
    async fn open_block_reader(&mut self) -> Result<(), Error> {
        while let Some(piece) = self.pieces.front().cloned() {
            let span = Span {
                from: piece.span.start,
                to: piece.span.end,
            };
            let opened = match self.layer.clone().filter(|_| piece.is_layered) {
                Some(layer) => self.read(&layer, span).await?,
                None => self.read_any_resolution(span).await?,
            };
            if opened {
                return Ok(());
            }
            self.pieces.pop_front();
        }
        self.block_reader = None;
        Ok(())
    }

    /// Opens a reader for `span` on the first resolution that has it and, for [`Quality::Auto`], is
    /// admitted. Returns false if none has it.
    async fn read_any_resolution(&mut self, span: Span) -> Result<bool, Error> {
        let mut refusal = None;
        for name in self.rungs.clone() {
            let index = if name == self.index.stream.name {
                self.index.clone()
            } else {
                let located = self.client.locate(&name).await?;
                nearby::query_range(located, span, true).await
            };
            match self.read(&index, span).await {
                Ok(false) => {}
                Err(error)
                    if error.kind() == ErrorKind::Refused
                        && self.options.quality == Quality::Auto =>
                {
                    refusal = refusal.or(Some(error));
                }
                outcome => return outcome,
            }
        }
        refusal.map_or(Ok(false), Err)
    }

    /// Opens a reader for `span` of `index`, in place of the current one. Returns false if it has
    /// no footage there.
    async fn read(&mut self, index: &StreamIndex, span: Span) -> Result<bool, Error> {
        let speed = self.options.speed.abs();
        let first = index.takes.iter().find(|stored| {
            stored
                .readable
                .iter()
                .any(|block_range| span.from < block_range.to)
        });
        let segments = match first.map(|stored| &stored.take) {
            _ if span.to <= span.from => return Ok(false),
            _ if self.is_backwards() => read_plan::plan_back(index, span, speed),
            Some(take) => {
                let start_position = StartPosition {
                    take: take.id,
                    block: take.block_at(span.from),
                    time: Some(span.from),
                    after: 0.0,
                };
                read_plan::plan(index, start_position, &[], span, speed)
            }
            None => VecDeque::new(),
        };
        let Some(period) = segments.front().map(|segment| segment.stored.take.period) else {
            return Ok(false);
        };
        let options = BlockReaderOptions {
            speed: Some(speed / period.div_duration_f64(Take::PERIOD)),
            scan_speed: speed,
            replaces: self
                .block_reader
                .as_ref()
                .map(|block_reader| block_reader.reservation.ticket())
                .unwrap_or_default(),
            read_ahead: self
                .block_reader
                .as_ref()
                .map(|block_reader| block_reader.read_ahead.clone()),
            transport: self.options.transport,
            wait: self.options.wait,
        };
        self.block_reader = Some(BlockReader::open(&self.client, index, segments, options).await?);
        self.origin = Origin {
            name: index.stream.name.as_str().into(),
            ..Origin::default()
        };
        Ok(true)
    }

    /// Shows piece after piece, and follows a running recording until it has caught up.
    pub async fn run(mut self, sink: &mut Sink) -> Result<(), Error> {
        loop {
            while self.block_reader.is_some() {
                self.show_piece(sink).await?;
                self.open_block_reader().await?;
            }
            if self.index.may_hide(self.range.from, self.range.to) {
                return Err(incomplete());
            }
            let end = self
                .index
                .timeline()
                .spans
                .last()
                .map_or(self.range.from, |last| last.to.max(self.range.from));
            if self.is_backwards() || !self.index.is_live() || self.range.to <= end {
                return Ok(());
            }
            // More has been recorded meanwhile.
            let located = self.client.locate(&self.index.stream.name).await?;
            self.index = nearby::query_range(located, self.range, true).await;
            self.plan(Span {
                from: end,
                to: self.range.to,
            })
            .await;
            if self.pieces.is_empty() || self.options.to.is_none() && now() < end + LIVE_EDGE {
                break;
            }
            self.open_block_reader().await?;
        }
        if self.options.to.is_some() || !self.index.is_live() {
            return Ok(());
        }
        let live = ViewOptions {
            from: None,
            speed: 1.0,
            ..self.options
        };
        NormalPlay::open(self.client, self.index, live)
            .await?
            .run(sink)
            .await
    }

    /// Shows the key frames of the first piece until its reader ends, and takes what was shown off
    /// the piece.
    async fn show_piece(&mut self, sink: &mut Sink) -> Result<(), Error> {
        let mut key_frames = Vec::new();
        let mut reached = None;
        while let Some(block_reader) = &mut self.block_reader {
            let read_block = match block_reader.next().await {
                // The rest is admitted anew, perhaps at a lower resolution.
                Err(error) if error.kind() == ErrorKind::Refused && reached.is_some() => break,
                next => next?,
            };
            let Some(read_block) = read_block else { break };
            match read_block.block {
                Ok(block) => {
                    let numbered = (block.first_sequence..).zip(block.frames);
                    let keys = numbered
                        .filter(|(_, frame)| frame.key && frame.is_video() && !frame.hidden);
                    for (sequence, frame) in keys {
                        let time = WallTime(block.origin).shifted(frame.pts_nanos());
                        key_frames.push((Stamp { sequence, time }, frame));
                    }
                }
                Err(gap) => sink.gap(gap, &self.origin).await,
            }
            if self.is_backwards() && !read_block.ends_segment {
                continue;
            }
            if self.is_backwards() {
                key_frames.reverse();
            }
            for (stamp, frame) in key_frames.drain(..) {
                self.show(frame, stamp, sink).await;
            }
            reached = Some(read_block.read);
        }
        let is_backwards = self.is_backwards();
        match (self.pieces.front_mut(), reached) {
            (Some(piece), Some(done)) if is_backwards && done.from < piece.span.end => {
                piece.span.end = done.from.shifted(-1)
            }
            (Some(piece), Some(done)) if !is_backwards && piece.span.start < done.to => {
                piece.span.start = done.to
            }
            _ => {
                self.pieces.pop_front();
            }
        }
        Ok(())
    }

    /// Sends a key frame, after any gaps that it passes, unless it is outside the piece or too
    /// close to the last one.
    async fn show(&mut self, frame: Frame, stamp: Stamp, sink: &mut Sink) {
        let time = stamp.time;
        let is_backwards = self.is_backwards();
        let after = |earlier: WallTime| {
            if is_backwards {
                earlier.since(time)
            } else {
                time.since(earlier)
            }
        };
        let is_within = self
            .pieces
            .front()
            .is_some_and(|piece| piece.span.contains(&time));
        let is_too_close = self
            .shown
            .is_some_and(|shown| after(shown.last) < frame_spacing(self.options.speed));
        if !is_within || is_too_close {
            return;
        }
        let Shown { first, last } = self.shown.unwrap_or(Shown {
            first: time,
            last: time,
        });
        let passed = self.gaps.partition_point(|gap| gap.from < last.min(time));
        for gap in self.gaps[passed..]
            .iter()
            .take_while(|gap| gap.from < last.max(time))
        {
            sink.gap(*gap, &self.origin).await;
        }
        self.shown = Some(Shown { first, last: time });
        sink.frame(self.clock.still(frame, after(first)), stamp, &self.origin)
            .await;
    }
}
