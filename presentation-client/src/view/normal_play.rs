//! Shows every frame, and moves between resolutions, and from the disks to live, at key frames.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use stagger_blocks::StreamIndex;
use stagger_media::Frame;
use stagger_model::{GapReason, WallTime};
use stagger_rpc::now;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Origin, Quality, Sink, ViewOptions, incomplete};
use crate::play::resolve;
use crate::{Client, Error, ErrorKind, Event, Pace, PlayOptions, Playback, Position, Span, Stamp};

/// A stored frame that takes so long to come is a stall.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// The wait before trying a higher resolution doubles from the first of these to the second.
const RETRY: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(48));
/// Footage as new as this may not be on the disks yet.
pub const LIVE_EDGE: Duration = Duration::from_secs(4);

/// What stays the same throughout.
struct Ladder {
    client: Client,
    /// The resolutions, in the order in which they are wanted.
    rungs: Vec<Arc<str>>,
    options: ViewOptions,
    is_recording: bool,
}

struct Playing {
    playback: Playback,
    rung: usize,
    origin: Origin,
}

/// A better playback, and the key frame at which to change to it.
type Preloaded = (Playing, Frame, Stamp);

pub struct NormalPlay {
    ladder: Arc<Ladder>,
    playing: Playing,
    /// Of the newest frame that has been shown.
    position: Option<WallTime>,
    preload: Option<AbortOnDropHandle<Option<Preloaded>>>,
    preloaded: Option<Preloaded>,
    /// When to scout again, and how long it has waited.
    retry: (Instant, Duration),
}

impl Ladder {
    /// `from` is `None` for live.
    async fn play(
        &self,
        rung: usize,
        from: Option<Position>,
        wait: bool,
    ) -> Result<Playing, Error> {
        let ViewOptions {
            to,
            speed,
            transport,
            ..
        } = self.options;
        let is_live = self.is_recording && from.is_none() && to.is_none();
        let pace = Pace::Speed(if is_live { 1.0 } else { speed });
        let name = self.rungs[rung].clone();
        let playback = self
            .client
            .play(
                &name,
                PlayOptions {
                    from,
                    to,
                    pace,
                    transport,
                    wait,
                },
            )
            .await?
            .unpaced();
        Ok(Playing {
            origin: Origin {
                name,
                is_live,
                is_relayed: playback.is_relayed(),
            },
            playback,
            rung,
        })
    }

    /// The first rung from `first` on that plays. The error is that of the first.
    async fn descend(
        &self,
        first: usize,
        from: Option<Position>,
    ) -> Option<Result<Playing, Error>> {
        let mut failure = None;
        for rung in first..self.rungs.len() {
            match self
                .play(
                    rung,
                    from,
                    self.options.wait && rung + 1 == self.rungs.len(),
                )
                .await
            {
                Ok(playing) => return Some(Ok(playing)),
                Err(error) => {
                    // Asking for the lowest is no leave to take more when that is refused.
                    let is_final = self.options.quality == Quality::Lowest
                        && error.kind() == ErrorKind::Refused;
                    failure = failure
                        .filter(|first: &Error| first.kind() == ErrorKind::Refused)
                        .or(Some(error));
                    if is_final {
                        break;
                    }
                }
            }
        }
        failure.map(Err)
    }

    /// Opens the best of `rungs` that is admitted, and reads on to its first key frame after `time`.
    async fn preload(
        self: Arc<Self>,
        rungs: std::ops::Range<usize>,
        time: WallTime,
        is_live: bool,
    ) -> Option<Preloaded> {
        for rung in rungs {
            let Ok(mut playing) = self
                .play(rung, (!is_live).then_some(Position::At(time)), false)
                .await
            else {
                continue;
            };
            while let Ok(Some(event)) = playing.playback.next().await {
                match event {
                    Event::Frame(frame, stamp)
                        if frame.key && frame.is_video() && time < stamp.time =>
                    {
                        return Some((playing, frame, stamp));
                    }
                    _ => {}
                }
            }
        }
        None
    }
}

impl NormalPlay {
    pub async fn open(
        client: Client,
        index: StreamIndex,
        mut options: ViewOptions,
    ) -> Result<Self, Error> {
        let is_recording = index.is_live();
        let is_live = is_recording && options.from.is_none() && options.to.is_none();
        let rungs = options.quality.candidates(&index.stream)?;
        // Live, one that has no frames now is left to a scout, which waits for them.
        let first = rungs
            .iter()
            .position(|rung| is_live && rung.state == "recording")
            .unwrap_or(0);
        let rungs: Vec<Arc<str>> = rungs.iter().map(|rung| rung.name.as_str().into()).collect();
        let is_offset = |position| matches!(position, Some(Position::AfterStart(_)));
        if options.quality != Quality::Main && (is_offset(options.from) || is_offset(options.to)) {
            // Offsets count from the stream's own start, whichever layer is shown.
            let asked = PlayOptions {
                from: options.from,
                to: options.to,
                ..Default::default()
            };
            let (range, _) = resolve(&index.query_disks(true).await, &asked, is_recording, false)?;
            options.from = options.from.and(Some(Position::At(range.from)));
            options.to = options.to.and(Some(Position::At(range.to)));
        }
        let ladder = Arc::new(Ladder {
            client,
            rungs,
            options,
            is_recording,
        });
        let playing = ladder
            .descend(first, ladder.options.from)
            .await
            .expect("there is a rung")?;
        Ok(Self {
            ladder,
            playing,
            position: None,
            preload: None,
            preloaded: None,
            retry: (Instant::now() + RETRY.0, RETRY.0),
        })
    }

    pub fn span(&self) -> Span {
        self.playing.playback.span()
    }

    pub fn origin(&self) -> Origin {
        self.playing.origin.clone()
    }

    fn speed(&self) -> f64 {
        if self.playing.origin.is_live {
            1.0
        } else {
            self.ladder.options.speed
        }
    }

    pub async fn run(mut self, sink: &mut Sink) -> Result<(), Error> {
        sink.cut(self.speed());
        loop {
            self.poll_preload();
            let next = timeout(STALL_TIMEOUT, self.playing.playback.next()).await;
            let is_due = |stamp: &Stamp| {
                self.preloaded
                    .as_ref()
                    .is_some_and(|preloaded| preloaded.2.time <= stamp.time)
            };
            match next {
                Ok(Ok(Some(Event::Frame(frame, stamp))))
                    if !(frame.is_video() && is_due(&stamp)) =>
                {
                    self.position = self.position.max(Some(stamp.time));
                    sink.frame(frame, stamp, &self.playing.origin).await;
                }
                Ok(Ok(Some(Event::Frame(..)))) => self.step_up(sink).await,
                Ok(Ok(Some(Event::Gap(gap)))) => {
                    sink.gap(gap, &self.playing.origin).await;
                    if gap.reason == GapReason::ViewerBehind {
                        self.step_down(sink).await;
                    }
                }
                Ok(Ok(None)) if self.preloaded.is_some() => self.step_up(sink).await,
                Ok(Ok(None)) if self.playing.playback.is_incomplete() => return Err(incomplete()),
                Ok(Ok(None)) => {
                    if !self.continue_on_another_rung(sink).await {
                        return Ok(());
                    }
                }
                Ok(Err(error)) => {
                    if error.kind() != ErrorKind::Refused || !self.step_down(sink).await {
                        return Err(error);
                    }
                }
                // Live, and just behind it, there is nothing to do but wait for the source.
                Err(_)
                    if self.playing.origin.is_live
                        || now() < self.position.unwrap_or(self.span().from) + LIVE_EDGE * 2 => {}
                Err(_) => drop(self.step_down(sink).await),
            }
        }
    }

    /// Has a scout look for a higher resolution, or for live, if either is wanted.
    fn poll_preload(&mut self) {
        if let Some(preload) = self.preload.take_if(|preload| preload.is_finished()) {
            self.preloaded = preload.now_or_never().and_then(Result::ok).flatten();
            self.retry.1 = if self.preloaded.is_some() {
                self.retry.1
            } else {
                RETRY.1.min(self.retry.1 * 2)
            };
            self.retry.0 = Instant::now() + self.retry.1;
        }
        let Some(position) = self
            .position
            .filter(|_| self.preload.is_none() && self.preloaded.is_none())
        else {
            return;
        };
        let (
            Ladder {
                options,
                is_recording,
                ..
            },
            rung,
        ) = (&*self.ladder, self.playing.rung);
        let has_caught_up = *is_recording
            && options.to.is_none()
            && self.speed() > 1.0
            && now() < position + LIVE_EDGE;
        let rungs = match () {
            () if has_caught_up => rung..rung + 1,
            () if rung > 0 && self.retry.0 <= Instant::now() => 0..rung,
            () => return,
        };
        let preload = self.ladder.clone().preload(
            rungs,
            position + STALL_TIMEOUT / 2,
            has_caught_up || self.playing.origin.is_live,
        );
        self.preload = Some(AbortOnDropHandle::new(tokio::spawn(preload)));
    }

    fn change_to(&mut self, playing: Playing, sink: &mut Sink) {
        (self.playing, self.preload, self.preloaded) = (playing, None, None);
        self.retry.0 = Instant::now() + self.retry.1;
        sink.cut(self.speed());
    }

    async fn step_up(&mut self, sink: &mut Sink) {
        if let Some((playing, frame, stamp)) = self.preloaded.take() {
            self.change_to(playing, sink);
            sink.frame(frame, stamp, &self.playing.origin).await;
        }
    }

    /// Goes on from the key frame before, as evidence had better be shown twice than not at all.
    async fn step_down(&mut self, sink: &mut Sink) -> bool {
        let from = self
            .position
            .map(Position::At)
            .or(self.ladder.options.from)
            .filter(|_| !self.playing.origin.is_live);
        let is_allowed = self.ladder.options.quality == Quality::Auto;
        let lower = if is_allowed {
            self.ladder.descend(self.playing.rung + 1, from).await
        } else {
            None
        };
        lower
            .and_then(Result::ok)
            .map(|lower| self.change_to(lower, sink))
            .is_some()
    }

    /// At the end of a layer, another resolution may have more.
    async fn continue_on_another_rung(&mut self, sink: &mut Sink) -> bool {
        let Some(after) = self
            .position
            .map(|time| time + STALL_TIMEOUT * 2)
            .filter(|_| !self.playing.origin.is_live)
        else {
            return false;
        };
        for rung in (0..self.ladder.rungs.len()).filter(|&rung| rung != self.playing.rung) {
            let from = Some(Position::At(after - STALL_TIMEOUT * 2));
            if let Ok(playing) = self.ladder.play(rung, from, false).await
                && after < playing.playback.span().to
            {
                self.change_to(playing, sink);
                self.position = Some(after);
                return true;
            }
        }
        false
    }
}
