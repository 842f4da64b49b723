//! Shows key frames, fast or backwards: from a layer where one is stored, and else from the stream.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::StreamIndex;
use stagger_media::Frame;
use stagger_media::splice::Reclock;
use stagger_model::footage::scan::{Level, Piece, pieces, spacing};
use stagger_model::{Take, WallTime};
use stagger_rpc::now;

use super::normal_play::{LIVE_EDGE, NormalPlay};
use super::{Origin, Quality, Sink, ViewOptions, incomplete};
use crate::play::block_reader::{BlockReader, BlockReaderOptions};
use crate::play::start_position::StartPosition;
use crate::play::{nearby, read_plan, resolve, seek};
use crate::{Client, Error, ErrorKind, Gap, PlayOptions, Span, Stamp};

pub struct Scan {
    client: Client,
    options: ViewOptions,
    /// The resolutions that may be read where the layer has nothing, the most wanted first.
    rungs: Vec<String>,
    index: StreamIndex,
    layer: Option<StreamIndex>,
    /// As it was asked for, and the part of it that had footage at first.
    range: Span,
    span: Span,
    gaps: Vec<Gap>,
    /// Those that are left, in the order of showing. The first is cut down as it is shown.
    pieces: VecDeque<Piece>,
    block_reader: Option<BlockReader>,
    origin: Origin,
    /// The times of the first picture and of the last so far.
    shown: Option<(WallTime, WallTime)>,
    clock: Reclock,
}

impl Scan {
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
        // Either way, it begins with the key frame before its first moment, however long before.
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
        let (layer, gaps, pieces, block_reader, origin, shown, clock) = Default::default();
        let mut scan = Self {
            client,
            options,
            rungs,
            index,
            layer,
            range,
            span,
            gaps,
            pieces,
            block_reader,
            origin,
            shown,
            clock,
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
        let mut pieces = pieces(&ranges(&timeline.spans), &layered, speed);
        if self.is_backwards() {
            pieces.reverse();
        }
        (self.pieces, self.gaps) = (pieces.into(), timeline.gaps);
    }

    /// For the first piece that has any blocks.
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

    async fn read_any_resolution(&mut self, span: Span) -> Result<bool, Error> {
        let mut refusal = None;
        for name in self.rungs.clone() {
            let index = match name == self.index.stream.name {
                true => self.index.clone(),
                false => nearby::query_range(self.client.locate(&name).await?, span, true).await,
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

    /// Returns whether `index` has anything in `span`.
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

    /// Until the spool ends, which may be before the first piece does.
    async fn show_piece(&mut self, sink: &mut Sink) -> Result<(), Error> {
        let (mut key_frames, mut reached) = (Vec::new(), None);
        while let Some(block_reader) = &mut self.block_reader {
            let read_block = match block_reader.next().await {
                // It is admitted anew, perhaps at a lower resolution.
                Err(error) if error.kind() == ErrorKind::Refused && reached.is_some() => break,
                next => next?,
            };
            let Some(read_block) = read_block else { break };
            match read_block.block {
                Ok(block) => {
                    let numbered = (block.first_sequence..).zip(block.frames);
                    let keys = numbered
                        .filter(|(_, frame)| frame.key && frame.is_video() && !frame.hidden);
                    key_frames.extend(keys.map(|(sequence, frame)| {
                        (
                            Stamp {
                                sequence,
                                time: WallTime(block.origin).shifted(frame.pts_nanos()),
                            },
                            frame,
                        )
                    }));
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
            _ => drop(self.pieces.pop_front()),
        }
        Ok(())
    }

    async fn show(&mut self, frame: Frame, stamp: Stamp, sink: &mut Sink) {
        let (time, is_backwards) = (stamp.time, self.is_backwards());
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
        if !is_within
            || self
                .shown
                .is_some_and(|(_, last)| after(last) < spacing(self.options.speed))
        {
            return;
        }
        let (first, last) = self.shown.unwrap_or((time, time));
        let passed = self.gaps.partition_point(|gap| gap.from < last.min(time));
        for gap in self.gaps[passed..]
            .iter()
            .take_while(|gap| gap.from < last.max(time))
        {
            sink.gap(*gap, &self.origin).await;
        }
        self.shown = Some((first, time));
        sink.frame(self.clock.still(frame, after(first)), stamp, &self.origin)
            .await;
    }
}
