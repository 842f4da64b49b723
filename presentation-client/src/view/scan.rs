//! Shows key frames, fast or backwards: from a layer where one is stored, and else from the stream.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::Footage;
use stagger_media::Frame;
use stagger_media::splice::Reclock;
use stagger_model::footage::scan::{Level, Piece, pieces, spacing};
use stagger_model::{Take, WallTime};
use stagger_rpc::now;

use super::steady::{EDGE, Steady};
use super::{Origin, Outlet, Quality, ViewOptions, incomplete};
use crate::play::departure::Departure;
use crate::play::spool::{Spool, SpoolOptions};
use crate::play::{nearby, resolve, route, seek};
use crate::{Client, Error, ErrorKind, Gap, PlayOptions, Span, Stamp};

pub struct Scan {
    client: Client,
    options: ViewOptions,
    /// The resolutions that may be read where the layer has nothing, the most wanted first.
    rungs: Vec<String>,
    stream: Footage,
    layer: Option<Footage>,
    /// As it was asked for, and the part of it that had footage at first.
    range: Span,
    span: Span,
    gaps: Vec<Gap>,
    /// Those that are left, in the order of showing. The first is cut down as it is shown.
    pieces: VecDeque<Piece>,
    spool: Option<Spool>,
    origin: Origin,
    /// The times of the first picture and of the last so far.
    shown: Option<(WallTime, WallTime)>,
    clock: Reclock,
}

impl Scan {
    pub async fn open(
        client: Client,
        stream: Footage,
        options: ViewOptions,
    ) -> Result<Self, Error> {
        let rungs = options
            .quality
            .candidates(&stream.stream)?
            .iter()
            .map(|rung| rung.name.clone())
            .collect();
        let stream = nearby::survey_asked(stream, options.from, options.to, true).await;
        let asked = PlayOptions {
            from: options.from,
            to: options.to,
            ..Default::default()
        };
        let (mut range, span) = resolve(
            &stream,
            &asked,
            options.speed > 0.0 && stream.is_live(),
            false,
        )?;
        // Either way, it begins with the key frame before its first moment, however long before.
        let first = if options.speed > 0.0 {
            range.from
        } else {
            span.to - Duration::from_millis(2)
        };
        match seek::start(&stream, first).await {
            Some(key) if options.speed > 0.0 => range.from = range.from.min(key.time),
            Some(key) if range.from < key.time => {
                range.to = range.to.min(key.time + Take::PERIOD * 2)
            }
            Some(key) => range.from = key.time,
            None => {}
        }
        let (layer, gaps, pieces, spool, origin, shown, clock) = Default::default();
        let mut scan = Self {
            client,
            options,
            rungs,
            stream,
            layer,
            range,
            span,
            gaps,
            pieces,
            spool,
            origin,
            shown,
            clock,
        };
        scan.plan(range).await;
        scan.open_spool().await?;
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
            .stream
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
                .locate(&format!("{}/{}", self.stream.stream.name, level.label()))
                .await
        {
            self.layer = Some(nearby::survey(layer, range, true).await);
        }
        let timeline = self.stream.timeline();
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
    async fn open_spool(&mut self) -> Result<(), Error> {
        while let Some(piece) = self.pieces.front().cloned() {
            let span = Span {
                from: piece.span.start,
                to: piece.span.end,
            };
            let opened = match self.layer.clone().filter(|_| piece.is_layered) {
                Some(layer) => self.read(&layer, span).await?,
                None => self.read_a_resolution(span).await?,
            };
            if opened {
                return Ok(());
            }
            self.pieces.pop_front();
        }
        self.spool = None;
        Ok(())
    }

    async fn read_a_resolution(&mut self, span: Span) -> Result<bool, Error> {
        let mut refusal = None;
        for name in self.rungs.clone() {
            let footage = match name == self.stream.stream.name {
                true => self.stream.clone(),
                false => nearby::survey(self.client.locate(&name).await?, span, true).await,
            };
            match self.read(&footage, span).await {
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

    /// Returns whether `footage` has anything in `span`.
    async fn read(&mut self, footage: &Footage, span: Span) -> Result<bool, Error> {
        let speed = self.options.speed.abs();
        let first = footage
            .takes
            .iter()
            .find(|stored| stored.readable.iter().any(|stretch| span.from < stretch.to));
        let legs = match first.map(|stored| &stored.take) {
            _ if span.to <= span.from => return Ok(false),
            _ if self.is_backwards() => route::plan_back(footage, span, speed),
            Some(take) => {
                let departure = Departure {
                    take: take.id,
                    block: take.block_at(span.from),
                    time: Some(span.from),
                    after: 0.0,
                };
                route::plan(footage, departure, &[], span, speed)
            }
            None => VecDeque::new(),
        };
        let Some(period) = legs.front().map(|leg| leg.stored.take.period) else {
            return Ok(false);
        };
        let options = SpoolOptions {
            speed: Some(speed / period.div_duration_f64(Take::PERIOD)),
            scan_speed: speed,
            replaces: self
                .spool
                .as_ref()
                .map(|spool| spool.booking.ticket())
                .unwrap_or_default(),
            read_ahead: self.spool.as_ref().map(|spool| spool.read_ahead.clone()),
            transport: self.options.transport,
            wait: self.options.wait,
        };
        self.spool = Some(Spool::open(&self.client, footage, legs, options).await?);
        self.origin = Origin {
            name: footage.stream.name.as_str().into(),
            ..Origin::default()
        };
        Ok(true)
    }

    pub async fn run(mut self, outlet: &mut Outlet) -> Result<(), Error> {
        loop {
            while self.spool.is_some() {
                self.show_piece(outlet).await?;
                self.open_spool().await?;
            }
            if self.stream.may_hide(self.range.from, self.range.to) {
                return Err(incomplete());
            }
            let end = self
                .stream
                .timeline()
                .spans
                .last()
                .map_or(self.range.from, |last| last.to.max(self.range.from));
            if self.is_backwards() || !self.stream.is_live() || self.range.to <= end {
                return Ok(());
            }
            // More has been recorded meanwhile.
            let located = self.client.locate(&self.stream.stream.name).await?;
            self.stream = nearby::survey(located, self.range, true).await;
            self.plan(Span {
                from: end,
                to: self.range.to,
            })
            .await;
            if self.pieces.is_empty() || self.options.to.is_none() && now() < end + EDGE {
                break;
            }
            self.open_spool().await?;
        }
        if self.options.to.is_some() || !self.stream.is_live() {
            return Ok(());
        }
        let live = ViewOptions {
            from: None,
            speed: 1.0,
            ..self.options
        };
        Steady::open(self.client, self.stream, live)
            .await?
            .run(outlet)
            .await
    }

    /// Until the spool ends, which may be before the first piece does.
    async fn show_piece(&mut self, outlet: &mut Outlet) -> Result<(), Error> {
        let (mut pictures, mut reached) = (Vec::new(), None);
        while let Some(spool) = &mut self.spool {
            let spooled = match spool.next().await {
                // It is admitted anew, perhaps at a lower resolution.
                Err(error) if error.kind() == ErrorKind::Refused && reached.is_some() => break,
                next => next?,
            };
            let Some(spooled) = spooled else { break };
            match spooled.block {
                Ok(block) => {
                    let numbered = (block.first_sequence..).zip(block.frames);
                    let keys = numbered
                        .filter(|(_, frame)| frame.key && frame.is_video() && !frame.hidden);
                    pictures.extend(keys.map(|(sequence, frame)| {
                        (
                            Stamp {
                                sequence,
                                time: WallTime(block.origin).shifted(frame.pts_nanos()),
                            },
                            frame,
                        )
                    }));
                }
                Err(gap) => outlet.gap(gap, &self.origin).await,
            }
            if self.is_backwards() && !spooled.ends_leg {
                continue;
            }
            if self.is_backwards() {
                pictures.reverse();
            }
            for (stamp, frame) in pictures.drain(..) {
                self.show(frame, stamp, outlet).await;
            }
            reached = Some(spooled.read);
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

    async fn show(&mut self, frame: Frame, stamp: Stamp, outlet: &mut Outlet) {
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
            outlet.gap(*gap, &self.origin).await;
        }
        self.shown = Some((first, time));
        outlet
            .frame(self.clock.still(frame, after(first)), stamp, &self.origin)
            .await;
    }
}
