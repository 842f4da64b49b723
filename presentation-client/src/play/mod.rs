//! Playback: from a range of time to a sequence of frames and gaps.

pub(crate) mod block_reader;
mod frame_filter;
pub(crate) mod live;
pub(crate) mod nearby;
pub(crate) mod pace;
#[cfg(feature = "internal")]
pub(crate) mod range_summary;
pub(crate) mod read_ahead;
pub(crate) mod read_plan;
mod reader;
pub(crate) mod reservation;
pub(crate) mod seek;
pub(crate) mod start_position;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use stagger_blocks::{FetchContext, StreamIndex};
use stagger_media::Frame;
use stagger_model::sched::timing::WATERMARKS;
use stagger_model::types::units::show_duration;
use stagger_model::{Take, WallTime};
use stagger_proto::v1;
use stagger_rpc::now;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use self::read_ahead::{ReadAhead, ReadMode, blocks_in};
use self::reader::{Batch, ReadTask};
use self::reservation::{Reservation, ReserveRequest};
use crate::{Client, Error, Gap, GapReason, Span, Stamp, Transport};

/// A moment of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// A wall time.
    At(WallTime),
    /// So long after the oldest footage that is stored.
    AfterStart(Duration),
}

/// How fast frames come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// At this multiple of real time, each frame a little before it is due. The rate is reserved.
    /// A stream that is being recorded is followed as it grows.
    Speed(f64),
    /// As fast as idle disks allow, with no reservation, and only what is stored by now.
    BestEffort,
}

/// What to play.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlayOptions {
    /// Playback starts at the key frame at or before this. With no range, a paced playback of a
    /// stream that is being recorded is live, and any other starts at the oldest footage.
    pub from: Option<Position>,
    /// Where to stop.
    pub to: Option<Position>,
    /// Real time, unless set.
    pub pace: Pace,
    /// For stored footage. Live viewing comes from a gateway, over gRPC.
    pub transport: Transport,
    /// Queue for a place if there is none, rather than be refused.
    pub wait: bool,
}

impl Default for PlayOptions {
    fn default() -> Self {
        Self {
            from: None,
            to: None,
            pace: Pace::Speed(1.0),
            transport: Transport::Grpc,
            wait: false,
        }
    }
}

/// What a playback yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A frame, exactly as it was recorded.
    Frame(Frame, Stamp),
    /// Footage is missing here, and the timestamps after it may start anew.
    Gap(Gap),
}

/// A running playback. Dropping it ends it.
///
/// One that is not read for a few seconds is paused, as by [`Self::pause`].
#[derive(Debug)]
pub struct Playback {
    batches: mpsc::Receiver<Result<Batch, Error>>,
    batch: std::vec::IntoIter<Event>,
    primed: Option<CancellationToken>,
    pacer: Option<pace::Pacer>,
    span: Span,
    /// `None` for a live one.
    #[cfg(feature = "internal")]
    pub(crate) range_summary: Option<range_summary::RangeSummary>,
    starts_clip: bool,
    incomplete: bool,
    client: Client,
    stream: String,
    reservation: Option<Reservation>,
    paused: watch::Sender<bool>,
    task: AbortOnDropHandle<()>,
    /// It covers `batches`, which may outlast the task.
    _read_ahead: ReadAhead,
}

impl Client {
    /// Starts playing `stream`, if it has footage in the range and admission allows.
    pub async fn play(&self, stream: &str, options: PlayOptions) -> Result<Playback, Error> {
        self.play_replacing(Bytes::new(), stream, options).await
    }

    async fn play_replacing(
        &self,
        replaces: Bytes,
        stream: &str,
        options: PlayOptions,
    ) -> Result<Playback, Error> {
        let speed = match options.pace {
            Pace::Speed(speed) if (1.0 / 64.0..=64.0).contains(&speed) => Some(speed),
            Pace::Speed(_) => {
                return Err(Error::new(
                    Code::InvalidArgument,
                    "the speed must be from 1/64 to 64",
                ));
            }
            Pace::BestEffort => None,
        };
        let index = self.locate(stream).await?;
        let follows = speed.is_some() && index.is_live();
        let is_live = follows && options.from.is_none() && options.to.is_none();
        let (sender, batches) = mpsc::channel(blocks_in(WATERMARKS.end, speed.unwrap_or(1.0)));
        let (pause, paused) = watch::channel(false);
        let read_ahead = ReadAhead::new(&self.budget);
        let playback = |task, span| Playback {
            batches,
            batch: Vec::new().into_iter(),
            primed: None,
            pacer: None,
            span,
            #[cfg(feature = "internal")]
            range_summary: None,
            starts_clip: false,
            incomplete: false,
            client: self.clone(),
            stream: stream.into(),
            reservation: None,
            paused: pause,
            task: AbortOnDropHandle::new(task),
            _read_ahead: read_ahead.clone(),
        };
        if is_live && let Some(events) = live::connect(self, &index).await? {
            read_ahead.reserve(&index, ReadMode::Live, u64::MAX)?;
            return Ok(playback(
                tokio::spawn(live::relay(events, sender)),
                Span {
                    from: now(),
                    to: WallTime::MAX,
                },
            ));
        }

        let from = if is_live {
            Some(Position::At(now()))
        } else {
            options.from
        };
        let index = nearby::query_positions(index, from, options.to, speed.is_some()).await;
        let (range, span) = resolve(&index, &options, follows, is_live)?;
        read_ahead.reserve(&index, ReadMode::at(speed), u64::MAX)?;
        let start = seek::start(&index, range.from).await;
        let follows = follows && span.to < range.to;
        let next = start.map(|start| start.start_position());
        let entry_points = seek::overlaps(&index, start, range.from).await;
        let segments = next
            .map(|next| read_plan::plan(&index, next, &entry_points, range, speed.unwrap_or(1.0)))
            .unwrap_or_default();
        // If the footage is yet to be stored, it is not known how far back its key frame is.
        let from = start.map_or(
            range.from - Take::PERIOD * seek::MAX_SEARCH_BLOCKS as u32,
            |start| start.time.min(range.from),
        );
        // The audit log shows what a ticket covers, so that ends where the footage does.
        let from = start
            .filter(|_| range.from < span.from)
            .map_or(from, |start| start.time.min(span.from));
        // A clip may be decoded for some periods before it is shown.
        let from = segments.front().map_or(from, |segment| {
            from.min(
                segment
                    .stored
                    .take
                    .time_of(segment.block_range.blocks.start),
            )
        });
        let to = if follows { range.to } else { span.to };
        let reservation = Reservation::new(self.clone(), Span { from, to }, speed, options.wait);
        let granted = reservation
            .reserve(ReserveRequest {
                index: &index,
                segments: &segments,
                follows,
                running: None,
                replaces,
            })
            .await?;

        let is_clip = index.stream.kind() == v1::StreamKind::Clip;
        let starts_clip = is_clip && start.is_some_and(|start| start.key_by.is_none());
        #[cfg(feature = "internal")]
        let range_summary = Some(range_summary::RangeSummary::of(&index, range));
        let incomplete = index.may_hide(range.from, range.to);
        let mut frame_filter = frame_filter::FrameFilter::new(range);
        frame_filter.key_by = start.and_then(|start| start.key_by);
        // A clip is expected whole, so a beginning that has been deleted is a gap.
        let cut_off = segments.front().filter(|segment| {
            is_clip && options.from.is_none() && segment.block_range.gap == Some(GapReason::Missing)
        });
        cut_off
            .into_iter()
            .for_each(|segment| frame_filter.miss(segment.stored.take.start, GapReason::Missing));
        let context = FetchContext::new(
            self.cluster.clone(),
            granted.lease_state,
            options.transport,
            index.archive_url.clone(),
        );
        let primed = CancellationToken::new();
        let task = ReadTask {
            priming: Some(primed.clone().drop_guard()),
            context,
            reservation: reservation.clone(),
            index,
            range,
            speed,
            follows,
            yields_blocks: false,
            paused,
            batches: sender,
            read_ahead: read_ahead.clone(),
            frame_filter,
            entry_points,
            segments,
            fetches: VecDeque::new(),
            next,
            extend_at: granted.extend_at,
        };
        let (pacer, reservation) = (speed.map(pace::Pacer::new), Some(reservation));
        Ok(Playback {
            primed: Some(primed),
            pacer,
            #[cfg(feature = "internal")]
            range_summary,
            starts_clip,
            incomplete,
            reservation,
            ..playback(tokio::spawn(task.run()), span)
        })
    }
}

/// The range that was asked for, and the part of it that has footage now.
pub(crate) fn resolve(
    index: &StreamIndex,
    options: &PlayOptions,
    follows: bool,
    is_live: bool,
) -> Result<(Span, Span), Error> {
    let timeline = index.timeline();
    let name = &index.stream.name;
    let (first, last) = (timeline.spans.first(), timeline.spans.last());
    let stored = Span {
        from: first.map_or_else(now, |s| s.from),
        to: last.map_or_else(now, |s| s.to),
    };
    let time = |position| match position {
        Position::At(time) => time,
        Position::AfterStart(offset) => stored.from + offset,
    };
    let live_edge = || stored.to.max(now() - Duration::from_secs(5)) - Duration::from_millis(500);
    let from = options
        .from
        .map_or_else(|| if is_live { live_edge() } else { WallTime::MIN }, time);
    let range = Span {
        from,
        to: options.to.map_or(WallTime::MAX, time),
    };
    if range.to <= range.from {
        return Err(Error::new(
            Code::InvalidArgument,
            "the range ends before it begins; swap its ends",
        ));
    }
    let span = Span {
        from: range.from.max(stored.from),
        to: range.to.min(stored.to),
    };
    let has_footage = timeline
        .spans
        .iter()
        .any(|span| span.from < range.to && range.from < span.to);
    // Footage that is being recorded now will be there in a moment.
    let soon = follows && stored.to < range.to && range.from < now() + Duration::from_secs(5);
    if has_footage || soon {
        return Ok((range, span));
    }
    if index.may_hide(range.from, range.to) {
        let why = format!("the disks that hold \"{name}\" are offline; see `stagger status`");
        return Err(Error::new(Code::Unavailable, why));
    }
    let cause = match timeline
        .gaps
        .iter()
        .find(|gap| gap.from <= range.from && range.to <= gap.to)
    {
        _ if first.is_none() => {
            return Err(Error::new(
                Code::NotFound,
                format!("\"{name}\" has no footage; see `stagger status`"),
            ));
        }
        Some(gap) => gap.reason.to_string(),
        None if stored.to <= range.from => {
            format!(
                "its footage ends {} earlier",
                show_duration(range.from.since(stored.to))
            )
        }
        None => format!(
            "its footage begins {} later",
            show_duration(stored.from.since(range.to))
        ),
    };
    let why = format!(
        "\"{name}\" has no footage in that range: {cause}; `stagger ls NAME` shows what it has"
    );
    Err(Error::new(Code::NotFound, why))
}

impl Playback {
    /// The next frame or gap, or `None` at the end. It is safe to cancel, and nothing is lost.
    pub async fn next(&mut self) -> Result<Option<Event>, Error> {
        self.paused.send_if_modified(std::mem::take);
        if let Some(primed) = &self.primed {
            primed.cancelled().await;
            self.primed = None;
        }
        while self.batch.as_slice().is_empty() {
            let Some(batch) = self.batches.recv().await else {
                return Ok(None);
            };
            if let Batch::Events(events) = batch? {
                self.batch = events.into_iter();
            }
        }
        if let Some(pacer) = &mut self.pacer {
            pacer.wait_for(&self.batch.as_slice()[0]).await;
        }
        Ok(self.batch.next())
    }

    /// Gives up the reservation until [`Self::next`] is called again. That goes on with the very
    /// next frame, and is admitted anew: it may be refused, or wait.
    pub fn pause(&mut self) {
        self.paused.send_replace(true);
        self.pacer.iter_mut().for_each(pace::Pacer::restart);
    }

    /// Goes to another range or speed of the same stream, which takes over the reservation. If that
    /// is refused, the playback goes on as it was.
    pub async fn seek(&mut self, options: PlayOptions) -> Result<(), Error> {
        let replaces = self
            .reservation
            .as_ref()
            .map(Reservation::ticket)
            .unwrap_or_default();
        *self = self
            .client
            .play_replacing(replaces, &self.stream, options)
            .await?;
        Ok(())
    }

    /// Has frames come as soon as they are read, for a user that paces them itself.
    pub(crate) fn unpaced(self) -> Self {
        Self {
            pacer: None,
            ..self
        }
    }

    /// Whether its frames come from a recorder's memory.
    pub(crate) fn is_relayed(&self) -> bool {
        self.reservation.is_none()
    }

    /// From the first to the last footage in the range, when the playback began.
    pub fn span(&self) -> Span {
        self.span
    }

    /// Whether this is an imported clip from its very beginning, so that its timestamp zero is
    /// where presentation starts.
    pub fn starts_clip(&self) -> bool {
        self.starts_clip
    }

    /// Whether disks that do not answer may hold the only copy of further footage in the range.
    pub fn is_incomplete(&self) -> bool {
        self.incomplete
    }

    /// Ends the playback, and returns once its reservation is free for others.
    pub async fn close(self) {
        drop(self.task);
        if let Some(reservation) = &self.reservation {
            reservation.release().await;
        }
    }
}
