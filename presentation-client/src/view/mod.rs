//! Viewing: playback as a person wants it, at any speed in either direction, from whichever layer
//! suits, on one timeline that a player can follow.

mod normal_play;
mod scan;

use std::str::FromStr;
use std::sync::Arc;

use stagger_media::Frame;
use stagger_media::splice::{Reclock, Splicer};
use stagger_model::footage::scan::{FASTEST, Level, is_scan};
use stagger_model::{GapReason, Invalid, StreamName, WallTime};
use stagger_proto::v1;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use self::normal_play::NormalPlay;
use self::scan::Scan;
use crate::play::pace::Pacer;
use crate::{Client, Error, Event, Gap, Position, Span, Stamp, Transport};

/// Which of a stream's resolutions to show. It is written `main`, `auto`, `lowest`, or as a label.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Quality {
    /// The stream itself.
    #[default]
    Main,
    /// The highest that is admitted and does not stall. It moves back up when there is room.
    Auto,
    /// The lowest that has the footage.
    Lowest,
    /// The layer with this label.
    Layer(String),
}

impl FromStr for Quality {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Ok(match text {
            "main" => Self::Main,
            "auto" => Self::Auto,
            "lowest" => Self::Lowest,
            label if StreamName::or_layer(&format!("stream/{label}")).is_ok() => {
                Self::Layer(label.into())
            }
            _ => {
                return Err(Invalid(
                    "a quality is main, auto, lowest, or a layer's label, such as sub".into(),
                )
                .into());
            }
        })
    }
}

#[cfg(feature = "internal")]
impl Quality {
    /// The resolutions of `stream` that this quality allows, in the order in which to try them.
    pub fn among<'a>(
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
                vec![
                    lower()
                        .find(|layer| label(layer) == wanted)
                        .ok_or_else(|| {
                            let known = ["main"]
                                .into_iter()
                                .chain(lower().map(label))
                                .collect::<Vec<_>>()
                                .join(", ");
                            Error::new(
                                Code::NotFound,
                                format!(
                                    "\"{}\" has no resolution {wanted}; ask for one of: {known}",
                                    stream.name
                                ),
                            )
                        })?,
                ]
            }
        })
    }
}

/// What to view.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ViewOptions {
    /// With no range and at normal speed, a stream that is being recorded is live.
    pub from: Option<Position>,
    /// Backwards, viewing begins here.
    pub to: Option<Position>,
    /// From 1/64 to 64, or negative for backwards. Above 2, and backwards, only key frames are
    /// shown. Only normal speed has sound. A viewer who catches up with a recording goes on live.
    pub speed: f64,
    /// The stream itself, unless set.
    pub quality: Quality,
    /// For stored footage.
    pub transport: Transport,
    /// Queue for a place if there is none, rather than be refused.
    pub wait: bool,
    /// The frames from the key frame up to `from` come at once, for a player that skips them.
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

/// Where frames are coming from.
#[derive(Clone, Debug, Default)]
struct Origin {
    /// The stream or layer.
    name: Arc<str>,
    is_live: bool,
    /// They come as they happen, and need no pacing.
    is_relayed: bool,
}

/// A running viewing. Dropping it ends it, and one that is not read for some seconds gives up its
/// reservation until it is.
///
/// Its frames' timestamps start at zero and run on over gaps, at the pace at which to show them.
/// Their stamps say when they were filmed.
#[derive(Debug)]
pub struct Viewing {
    events: mpsc::Receiver<Result<(Event, Origin), Error>>,
    next: Option<(Event, Origin)>,
    origin: Origin,
    pacer: Pacer,
    span: Span,
    /// Where pacing begins: in the footage, and once the first frame has come, in its timestamps.
    lead_in: (Option<WallTime>, i64),
    speed: f64,
    _task: AbortOnDropHandle<()>,
}

impl Client {
    /// Starts viewing `stream`, if it has footage in the range and admission allows.
    pub async fn view(&self, stream: &str, options: ViewOptions) -> Result<Viewing, Error> {
        let speed = options.speed;
        if !(1.0 / FASTEST..=FASTEST).contains(&speed.abs()) {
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
        let (pacer, _task) = (Pacer::retimed(speed), AbortOnDropHandle::new(task));
        Ok(Viewing {
            events,
            next: None,
            origin,
            pacer,
            span,
            lead_in: (lead_in, i64::MIN),
            speed,
            _task,
        })
    }
}

impl Viewing {
    /// The next frame or gap, a little before it is due, or `None` at the end. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Event>, Error> {
        if self.next.is_none() {
            self.next = self.events.recv().await.transpose()?;
        }
        if let Some((
            Event::Frame(frame, stamp),
            Origin {
                is_relayed: false, ..
            },
        )) = &self.next
        {
            if let Some(from) = self.lead_in.0.take() {
                self.lead_in.1 = from.since(stamp.time).div_f64(self.speed).as_nanos() as i64;
            }
            let time = WallTime(frame.pts_nanos().max(self.lead_in.1));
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

    /// From the first to the last footage in the range, when the viewing began.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The label of the layer that the last frame came from, unless that was the stream itself.
    pub fn layer(&self) -> Option<&str> {
        self.origin.name.split_once('/').map(|(_, label)| label)
    }

    /// Whether it is showing frames as they are recorded.
    pub fn is_live(&self) -> bool {
        self.origin.is_live
    }
}

/// The task's end of a viewing: puts frames on its timeline.
struct Sink {
    sender: mpsc::Sender<Result<(Event, Origin), Error>>,
    speed: f64,
    /// Before timestamps are scaled to the speed, and after.
    input: Splicer,
    clock: Reclock,
    output: Splicer,
}

impl Sink {
    async fn run(mut self, source: impl AsyncFnOnce(&mut Self) -> Result<(), Error>) {
        if let Err(error) = source(&mut self).await {
            drop(self.sender.send(Err(error)).await);
        }
    }

    /// The next frame's timestamps have nothing to do with the last one's, and are for `speed`.
    fn cut(&mut self, speed: f64) {
        self.input.cut();
        if std::mem::replace(&mut self.speed, speed) != speed {
            self.output.cut();
        }
    }

    async fn gap(&mut self, gap: Gap, origin: &Origin) {
        if gap.reason != GapReason::PacketsLost {
            self.input.cut();
        }
        drop(
            self.sender
                .send(Ok((Event::Gap(gap), origin.clone())))
                .await,
        );
    }

    async fn frame(&mut self, frame: Frame, stamp: Stamp, origin: &Origin) {
        let frame = match self.speed.abs() {
            1.0 => self.input.splice(frame),
            speed if frame.is_video() => self.clock.at_speed(self.input.splice(frame), speed),
            _ => return,
        };
        drop(
            self.sender
                .send(Ok((
                    Event::Frame(self.output.splice(frame), stamp),
                    origin.clone(),
                )))
                .await,
        );
    }
}

fn incomplete() -> Error {
    Error::new(
        Code::Unavailable,
        "disks are offline, and may hold more of this range; see `stagger status`",
    )
}
