//! Normal play: shows every frame, and switches at key frames between resolutions, and from the
//! disks to live.
//!
//! A viewing's task owns the [`NormalPlay`]. With [`Quality::Auto`], a stall or a refusal moves it
//! down its ladder of resolutions. To move up, or to go live, it preloads the better playback in
//! another task, and switches when its key frame is due.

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

/// A stored frame that takes this long to come is a stall.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// The first wait before a higher resolution is tried.
const RETRY_DELAY: Duration = Duration::from_secs(3);
/// The wait doubles up to this while such tries fail.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(48);
/// Footage newer than this may not be on the disks yet.
pub const LIVE_EDGE: Duration = Duration::from_secs(4);

/// The resolutions that a viewing may play, and how to open each.
struct Ladder {
    client: Client,
    /// The names of the resolutions, in order of preference.
    rungs: Vec<Arc<str>>,
    options: ViewOptions,
    /// Whether the stream was being recorded when the viewing began.
    is_recording: bool,
}

/// An open playback of one resolution.
struct Playing {
    playback: Playback,
    /// The resolution's position in the ladder.
    rung: usize,
    origin: Origin,
}

/// A better playback, read up to the key frame at which to switch to it.
struct Preloaded {
    playing: Playing,
    key_frame: Frame,
    stamp: Stamp,
}

/// A running viewing that shows every frame.
pub struct NormalPlay {
    ladder: Arc<Ladder>,
    playing: Playing,
    /// The wall time of the newest frame that has been shown.
    position: Option<WallTime>,
    /// The task that is opening a better playback, if one is.
    preload: Option<AbortOnDropHandle<Option<Preloaded>>>,
    preloaded: Option<Preloaded>,
    /// When a higher resolution may next be tried.
    retry_at: Instant,
    /// The wait between such tries.
    retry_delay: Duration,
}

impl Ladder {
    /// Opens an unpaced playback of `rung`. With no `from`, it is live if the stream is.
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
        let options = PlayOptions {
            from,
            to,
            pace,
            transport,
            wait,
        };
        let playback = self.client.play(&name, options).await?.unpaced();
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

    /// Opens the first rung from `first` on that plays. If none does, the error is the first
    /// refusal, or else the last failure. Returns `None` if there is no such rung.
    async fn descend(
        &self,
        first: usize,
        from: Option<Position>,
    ) -> Option<Result<Playing, Error>> {
        let mut failure = None;
        for rung in first..self.rungs.len() {
            // Only the last rung is worth queuing for.
            let wait = self.options.wait && rung + 1 == self.rungs.len();
            match self.play(rung, from, wait).await {
                Ok(playing) => return Some(Ok(playing)),
                Err(error) => {
                    // A viewer who asked for the lowest resolution does not get a higher one when
                    // that is refused.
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

    /// Opens the best of `rungs` that is admitted, and reads on to its first key frame after
    /// `time`.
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
                        return Some(Preloaded {
                            playing,
                            key_frame: frame,
                            stamp,
                        });
                    }
                    _ => {}
                }
            }
        }
        None
    }
}

impl NormalPlay {
    /// Opens the most preferred resolution that plays.
    pub async fn open(
        client: Client,
        index: StreamIndex,
        mut options: ViewOptions,
    ) -> Result<Self, Error> {
        let is_recording = index.is_live();
        let is_live = is_recording && options.from.is_none() && options.to.is_none();
        let rungs = options.quality.candidates(&index.stream)?;
        // When live, a resolution that has no frames now is left to a preload, which waits for
        // them.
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
            retry_at: Instant::now() + RETRY_DELAY,
            retry_delay: RETRY_DELAY,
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

    /// Sends frames and gaps to `sink` until the range ends.
    pub async fn run(mut self, sink: &mut Sink) -> Result<(), Error> {
        sink.cut(self.speed());
        loop {
            self.poll_preload();
            let next = timeout(STALL_TIMEOUT, self.playing.playback.next()).await;
            let is_due = |stamp: &Stamp| {
                self.preloaded
                    .as_ref()
                    .is_some_and(|preloaded| preloaded.stamp.time <= stamp.time)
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
                Err(_) => {
                    self.step_down(sink).await;
                }
            }
        }
    }

    /// Collects a finished preload, or starts one if a higher resolution or live is wanted.
    fn poll_preload(&mut self) {
        if let Some(preload) = self.preload.take_if(|preload| preload.is_finished()) {
            self.preloaded = preload.now_or_never().and_then(Result::ok).flatten();
            if self.preloaded.is_none() {
                self.retry_delay = MAX_RETRY_DELAY.min(self.retry_delay * 2);
            }
            self.retry_at = Instant::now() + self.retry_delay;
        }
        let Some(position) = self
            .position
            .filter(|_| self.preload.is_none() && self.preloaded.is_none())
        else {
            return;
        };
        let rung = self.playing.rung;
        let has_caught_up = self.ladder.is_recording
            && self.ladder.options.to.is_none()
            && self.speed() > 1.0
            && now() < position + LIVE_EDGE;
        let rungs = if has_caught_up {
            rung..rung + 1
        } else if rung > 0 && self.retry_at <= Instant::now() {
            0..rung
        } else {
            return;
        };
        let preload = self.ladder.clone().preload(
            rungs,
            position + STALL_TIMEOUT / 2,
            has_caught_up || self.playing.origin.is_live,
        );
        self.preload = Some(AbortOnDropHandle::new(tokio::spawn(preload)));
    }

    /// Replaces the current playback, and abandons any preload.
    fn change_to(&mut self, playing: Playing, sink: &mut Sink) {
        self.playing = playing;
        self.preload = None;
        self.preloaded = None;
        self.retry_at = Instant::now() + self.retry_delay;
        sink.cut(self.speed());
    }

    /// Switches to the preloaded playback, and shows its key frame.
    async fn step_up(&mut self, sink: &mut Sink) {
        if let Some(preloaded) = self.preloaded.take() {
            self.change_to(preloaded.playing, sink);
            sink.frame(preloaded.key_frame, preloaded.stamp, &self.playing.origin)
                .await;
        }
    }

    /// Switches to a lower resolution, if that is allowed and one plays, and returns whether it
    /// did. It goes on from the key frame before, as evidence is better shown twice than not at
    /// all.
    async fn step_down(&mut self, sink: &mut Sink) -> bool {
        let from = self
            .position
            .map(Position::At)
            .or(self.ladder.options.from)
            .filter(|_| !self.playing.origin.is_live);
        if self.ladder.options.quality != Quality::Auto {
            return false;
        }
        let Some(Ok(lower)) = self.ladder.descend(self.playing.rung + 1, from).await else {
            return false;
        };
        self.change_to(lower, sink);
        true
    }

    /// At the end of one resolution's footage, switches to another that has more. Returns whether
    /// there was one.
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
