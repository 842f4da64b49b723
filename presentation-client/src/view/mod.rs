//! Viewing: playback as a person wants it, at any speed in either direction, from whichever layer
//! suits, on one timeline that a player can follow.
//!
//! A [`Viewing`] owns a task that runs either `normal_play` or `scan`. Both send their frames to a
//! [`Sink`], which retimes them. An error that neither can get round ends the viewing.

mod normal_play;
mod scan;

use std::str::FromStr;
use std::sync::Arc;

use stagger_media::Frame;
use stagger_media::splice::{Reclock, Splicer};
use stagger_model::footage::scan::{Level, MAX_SPEED, is_scan};
use stagger_model::{GapReason, Invalid, StreamName, WallTime};
use stagger_proto::v1;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use self::normal_play::NormalPlay;
use self::scan::Scan;
use crate::play::pace::Pacer;
use crate::{Client, Error, Event, Gap, Position, Span, Stamp, Transport};

/// Which of a stream's resolutions a [`Viewing`] shows.
///
/// A stream may have layers at lower resolutions, such as a camera's `sub` stream. A quality parses
/// from `main`, `auto`, `lowest`, or a layer's label.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Quality {
    /// The stream itself, at its full resolution.
    #[default]
    Main,
    /// The highest resolution that is admitted and does not stall. It moves back up when there is
    /// room.
    Auto,
    /// The lowest resolution that has the footage.
    Lowest,
    /// The layer with this label, such as `sub`.
    Layer(String),
}

impl FromStr for Quality {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Ok(match text {
            "main" => Self::Main,
            "auto" => Self::Auto,
            "lowest" => Self::Lowest,
            label if StreamName::parse_with_layer(&format!("stream/{label}")).is_ok() => {
                Self::Layer(label.into())
            }
            _ => {
                let why = "a quality is main, auto, lowest, or a layer's label, such as sub";
                return Err(Invalid(why.into()).into());
            }
        })
    }
}

#[cfg(feature = "internal")]
impl Quality {
    /// The resolutions of `stream` that this quality allows, in the order in which to try them.
    pub fn resolutions<'a>(
        &self,
        stream: &'a v1::StreamStatus,
    ) -> Result<Vec<&'a v1::StreamStatus>, Error> {
        self.candidates(stream)
    }
}

impl Quality {
    /// The resolutions of `stream` that this quality allows, in the order in which to try them.
    fn candidates<'a>(
        &self,
        stream: &'a v1::StreamStatus,
    ) -> Result<Vec<&'a v1::StreamStatus>, Error> {
        let label = |layer: &'a v1::StreamStatus| layer.name.rsplit('/').next().unwrap_or_default();
        let lower = || {
            stream
                .layers
                .iter()
                .filter(|layer| Level::of_label(label(layer)).is_none())
        };
        let all = std::iter::once(stream).chain(lower());
        Ok(match self {
            Self::Main => vec![stream],
            Self::Auto => all.collect(),
            Self::Lowest => all.rev().collect(),
            Self::Layer(wanted) => {
                let Some(layer) = lower().find(|layer| label(layer) == wanted) else {
                    let known = Vec::from_iter(["main"].into_iter().chain(lower().map(label)));
                    let why = format!(
                        "\"{}\" has no resolution {wanted}; ask for one of: {}",
                        stream.name,
                        known.join(", ")
                    );
                    return Err(Error::new(Code::NotFound, why));
                };
                vec![layer]
            }
        })
    }
}

/// The options of [`Client::view`].
///
/// Start from [`ViewOptions::default`] and set the fields that you need. The default shows a stream
/// live if it is being recorded, and otherwise shows all of it, at normal speed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ViewOptions {
    /// The earlier end of the range, or `None` for the oldest footage.
    ///
    /// With neither `from` nor `to`, and at normal speed, a stream that is being recorded is shown
    /// live.
    pub from: Option<Position>,
    /// The later end of the range, or `None` for no end. A viewing that runs backwards begins here.
    pub to: Option<Position>,
    /// The multiple of real time, from 1/64 to 64, or negative for backwards. The default is 1.
    ///
    /// Above 2, and backwards, only key frames are shown. Only normal speed has audio. A viewer who
    /// catches up with a recording goes on live.
    pub speed: f64,
    /// Which resolution to show. The default is [`Quality::Main`].
    pub quality: Quality,
    /// How the disks send stored footage.
    pub transport: Transport,
    /// Whether to queue until the disks have room for the viewing, rather than be refused.
    pub wait: bool,
    /// Whether the frames from the key frame up to `from` come at once, for a player that decodes
    /// them without showing them.
    #[cfg(feature = "internal")]
    pub skips_lead_in: bool,
}

impl Default for ViewOptions {
    fn default() -> Self {
        Self {
            from: None,
            to: None,
            speed: 1.0,
            quality: Quality::default(),
            transport: Transport::default(),
            wait: false,
            #[cfg(feature = "internal")]
            skips_lead_in: false,
        }
    }
}

/// Where a viewing's frames are coming from.
#[derive(Clone, Debug, Default)]
struct Origin {
    /// The name of the stream or layer.
    name: Arc<str>,
    /// Whether the frames are shown as they are recorded.
    is_live: bool,
    /// Whether the frames come from a gateway's memory as they happen, and so need no pacing.
    is_relayed: bool,
}

/// A running viewing, which yields frames that are ready for a player. [`Client::view`] starts one.
///
/// Unlike those of a [`Playback`](crate::Playback), its frames are retimed: their timestamps start
/// at zero, run on over gaps and changes of resolution, and are scaled to the speed. Their
/// [`Stamp`]s still say when they were recorded.
///
/// Dropping it ends it. If it is not read for some seconds, it gives up its reservation until it is
/// read again.
#[derive(Debug)]
pub struct Viewing {
    events: mpsc::Receiver<Result<(Event, Origin), Error>>,
    /// The event that is being paced. It is kept here so that [`Self::next`] is safe to cancel.
    next: Option<(Event, Origin)>,
    /// Where the last event that was handed out came from.
    origin: Origin,
    pacer: Pacer,
    span: Span,
    /// The wall time at which the lead-in ends, until the first frame has come.
    lead_in_until: Option<WallTime>,
    /// The timestamp at which pacing begins, in nanoseconds. Earlier frames go out at once.
    paced_from: i64,
    speed: f64,
    _task: AbortOnDropHandle<()>,
}

impl Client {
    /// Starts showing `stream`, live or from the disks, at any speed in either direction.
    ///
    /// # Errors
    ///
    /// Fails as [`Self::play`] does, and with [`NotFound`](crate::ErrorKind::NotFound) if the
    /// stream has no layer with the label in [`Quality::Layer`].
    pub async fn view(&self, stream: &str, options: ViewOptions) -> Result<Viewing, Error> {
        let speed = options.speed;
        if !(1.0 / MAX_SPEED..=MAX_SPEED).contains(&speed.abs()) {
            let why = "the speed must be from 1/64 to 64, or negative for backwards";
            return Err(Error::new(Code::InvalidArgument, why));
        }
        let index = self.locate(stream).await?;
        let lead_in = match options.from {
            #[cfg(feature = "internal")]
            Some(Position::At(time)) if options.skips_lead_in && speed > 0.0 => Some(time),
            _ => None,
        };
        let (sender, events) = mpsc::channel(1);
        let sink = Sink {
            sender,
            speed,
            input: Splicer::default(),
            clock: Reclock::default(),
            output: Splicer::default(),
        };
        let (span, origin, task) = if is_scan(speed) {
            let scan = Scan::open(self.clone(), index, options).await?;
            (
                scan.span(),
                scan.origin(),
                tokio::spawn(sink.run(async |sink| scan.run(sink).await)),
            )
        } else {
            let normal_play = NormalPlay::open(self.clone(), index, options).await?;
            (
                normal_play.span(),
                normal_play.origin(),
                tokio::spawn(sink.run(async |sink| normal_play.run(sink).await)),
            )
        };
        Ok(Viewing {
            events,
            next: None,
            origin,
            pacer: Pacer::retimed(speed),
            span,
            lead_in_until: lead_in,
            paced_from: i64::MIN,
            speed,
            _task: AbortOnDropHandle::new(task),
        })
    }
}

impl Viewing {
    /// Waits for the next frame or gap, which comes a little before it is due. Returns `None` at
    /// the end of the range.
    ///
    /// It is safe to cancel, as in `tokio::select!`: no event is lost.
    ///
    /// # Errors
    ///
    /// An error ends the viewing. It is [`Unavailable`](crate::ErrorKind::Unavailable) at the end
    /// of a range of which offline disks may hold more.
    pub async fn next(&mut self) -> Result<Option<Event>, Error> {
        if self.next.is_none() {
            self.next = self.events.recv().await.transpose()?;
        }
        if let Some((Event::Frame(frame, stamp), origin)) = &self.next
            && !origin.is_relayed
        {
            if let Some(until) = self.lead_in_until.take() {
                self.paced_from = until.since(stamp.time).div_f64(self.speed).as_nanos() as i64;
            }
            // The pacer goes by the retimed timestamps, and not by when the frame was recorded.
            let time = WallTime(frame.pts_nanos().max(self.paced_from));
            self.pacer
                .wait_for(&Event::Frame(frame.clone(), Stamp { time, ..*stamp }))
                .await;
        }
        let Some((event, origin)) = self.next.take() else {
            return Ok(None);
        };
        self.origin = origin;
        Ok(Some(event))
    }

    /// The time from the first to the last footage in the range, as of when the viewing began.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The label of the layer that the last frame came from, or `None` if it came from the stream
    /// itself.
    pub fn layer(&self) -> Option<&str> {
        self.origin.name.split_once('/').map(|(_, label)| label)
    }

    /// Whether the viewing is showing frames as they are recorded.
    pub fn is_live(&self) -> bool {
        self.origin.is_live
    }
}

/// The task's end of a viewing: puts frames on the viewing's timeline, and sends them on.
struct Sink {
    sender: mpsc::Sender<Result<(Event, Origin), Error>>,
    speed: f64,
    /// Joins the footage's timestamps over gaps and changes of source, before they are scaled.
    input: Splicer,
    /// Scales timestamps to the speed.
    clock: Reclock,
    /// Joins the scaled timestamps over changes of speed.
    output: Splicer,
}

impl Sink {
    /// Runs `source`, and sends its error, if it fails, as the last item.
    async fn run(mut self, source: impl AsyncFnOnce(&mut Self) -> Result<(), Error>) {
        if let Err(error) = source(&mut self).await {
            let _ = self.sender.send(Err(error)).await;
        }
    }

    /// Notes that the next frame's timestamps are unrelated to the last one's, and are to play at
    /// `speed`.
    fn cut(&mut self, speed: f64) {
        self.input.cut();
        if self.speed != speed {
            self.speed = speed;
            self.output.cut();
        }
    }

    /// Sends a gap. Timestamps run on over lost packets, and start anew after any other gap.
    async fn gap(&mut self, gap: Gap, origin: &Origin) {
        if gap.reason != GapReason::PacketsLost {
            self.input.cut();
        }
        let _ = self
            .sender
            .send(Ok((Event::Gap(gap), origin.clone())))
            .await;
    }

    /// Retimes and sends a frame. Audio is dropped at any speed but normal.
    async fn frame(&mut self, frame: Frame, stamp: Stamp, origin: &Origin) {
        let frame = match self.speed.abs() {
            1.0 => self.input.splice(frame),
            speed if frame.is_video() => self.clock.at_speed(self.input.splice(frame), speed),
            _ => return,
        };
        let event = Event::Frame(self.output.splice(frame), stamp);
        let _ = self.sender.send(Ok((event, origin.clone()))).await;
    }
}

/// The error that ends a viewing of whose range offline disks may hold more.
fn incomplete() -> Error {
    Error::new(
        Code::Unavailable,
        "disks are offline, and may hold more of this range; see `stagger status`",
    )
}
