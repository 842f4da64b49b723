//! Playback: from a range of time to a sequence of frames and gaps.
//!
//! [`Client::play`] finds the footage (`nearby`) and the key frame to start at (`seek`), plans the
//! reads (`read_plan`) and has them admitted (`reservation`). A task (`reader`) then fetches the
//! blocks, and turns them into events (`frame_filter`). The [`Playback`] owns that task, and hands
//! its events out on time (`pace`). Footage that cannot be read is a gap; any other failure ends
//! the playback with an error.
//!
//! A live playback skips all that if a gateway has the frames in memory (`live`).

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
use stagger_model::types::units::format_duration;
use stagger_model::{Take, WallTime};
use stagger_proto::v1;
use stagger_rpc::now;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use self::read_ahead::{ReadAhead, ReadMode, blocks_in};
use self::reader::{ReadItem, ReadTask};
use self::reservation::{Reservation, ReserveRequest};
use crate::{Client, Error, Gap, GapReason, Span, Stamp, Transport};

/// A point in a stream's footage, given as one end of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// An absolute time.
    At(WallTime),
    /// An offset from the oldest footage that the stream has stored.
    AfterStart(Duration),
}

/// How fast a [`Playback`] yields its frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// At this multiple of real time, from 1/64 to 64. Each frame comes a little before it is due.
    ///
    /// The disk time is reserved, and a stream that is being recorded is followed as it grows.
    Speed(f64),
    /// As fast as idle disks allow. No disk time is reserved, and the playback ends with the
    /// footage that is stored when it starts.
    BestEffort,
}

/// The options of [`Client::play`].
///
/// Start from [`PlayOptions::default`] and set the fields that you need. The default plays a stream
/// live if it is being recorded, and otherwise plays all of it, in real time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PlayOptions {
    /// The start of the range. Playback begins at the key frame at or before it.
    ///
    /// With neither `from` nor `to`, a paced playback of a stream that is being recorded is live.
    /// In any other case, `None` means the oldest footage.
    pub from: Option<Position>,
    /// The end of the range. With `None`, playback goes on to the end of the footage.
    pub to: Option<Position>,
    /// How fast to play. The default is real time.
    pub pace: Pace,
    /// How the disks send stored footage. Live frames always come from a gateway, over gRPC.
    pub transport: Transport,
    /// Whether to queue until the disks have room for the playback, rather than be refused.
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

/// An item of a [`Playback`] or a [`Viewing`](crate::Viewing).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A frame, and its place in the recording. Frames come in decode order.
    Frame(Frame, Stamp),
    /// Footage is missing here. In a [`Playback`], the timestamps of later frames may start anew.
    Gap(Gap),
}

/// A running playback, which yields frames exactly as they were recorded. [`Client::play`] starts
/// one.
///
/// It reads a few seconds ahead, in a task of its own. A paced playback that is not read for a few
/// seconds is paused, as by [`Self::pause`]. Dropping it ends it, and frees its reservation in the
/// background; [`Self::close`] waits for that.
#[derive(Debug)]
pub struct Playback {
    /// What the task has read ahead.
    batches: mpsc::Receiver<Result<ReadItem, Error>>,
    /// The events that are left of the current batch.
    batch: std::vec::IntoIter<Event>,
    /// Cancelled once the task has buffered enough to start. `None` after that.
    primed: Option<CancellationToken>,
    /// `None` if events are handed out as soon as they are read.
    pacer: Option<pace::Pacer>,
    span: Span,
    /// `None` for a playback that is relayed from a gateway's memory.
    #[cfg(feature = "internal")]
    pub(crate) range_summary: Option<range_summary::RangeSummary>,
    starts_clip: bool,
    incomplete: bool,
    client: Client,
    stream: String,
    /// `None` for a playback that is relayed from a gateway's memory.
    reservation: Option<Reservation>,
    paused: watch::Sender<bool>,
    task: AbortOnDropHandle<()>,
    /// The memory reserved for `batches`, which may outlast the task.
    _read_ahead: ReadAhead,
}

impl Client {
    /// Starts playing `stream`, live or from the disks.
    ///
    /// # Errors
    ///
    /// - [`NotFound`](crate::ErrorKind::NotFound): no such stream, or no footage in the range.
    /// - [`Refused`](crate::ErrorKind::Refused): the disks cannot carry another playback.
    /// - [`Invalid`](crate::ErrorKind::Invalid): the range is empty, or the speed is out of range.
    /// - [`Denied`](crate::ErrorKind::Denied): the token does not allow it.
    /// - [`Unavailable`](crate::ErrorKind::Unavailable): the scheduler or the disks are offline.
    pub async fn play(&self, stream: &str, options: PlayOptions) -> Result<Playback, Error> {
        self.play_replacing(Bytes::new(), stream, options).await
    }

    /// Starts a playback that takes over the reservation of the ticket `replaces`, if that is not
    /// empty.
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
            let task = tokio::spawn(live::relay(events, sender));
            let span = Span {
                from: now(),
                to: WallTime::MAX,
            };
            return Ok(playback(task, span));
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
        let from = ticket_start(start, segments.front(), range, span);
        let to = if follows { range.to } else { span.to };
        let reservation = Reservation::new(self.clone(), Span { from, to }, speed, options.wait);
        let request = ReserveRequest {
            index: &index,
            segments: &segments,
            follows,
            running: None,
            replaces,
        };
        let granted = reservation.reserve(request).await?;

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
        if let Some(segment) = cut_off {
            frame_filter.miss(segment.stored.take.start, GapReason::Missing);
        }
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
        Ok(Playback {
            primed: Some(primed),
            pacer: speed.map(pace::Pacer::new),
            #[cfg(feature = "internal")]
            range_summary,
            starts_clip,
            incomplete,
            reservation: Some(reservation),
            ..playback(tokio::spawn(task.run()), span)
        })
    }
}

/// The earliest time that a playback's ticket must cover. `range` is what was asked for, and `span`
/// the part of it that has footage.
fn ticket_start(
    start: Option<seek::SeekPoint>,
    first: Option<&stagger_blocks::PlanSegment>,
    range: Span,
    span: Span,
) -> WallTime {
    let from = match start {
        // The footage is yet to be stored, so it is not known how far back its key frame is.
        None => range.from - Take::PERIOD * seek::MAX_SEARCH_BLOCKS as u32,
        // The audit log shows what a ticket covers, so the ticket begins where the footage does.
        Some(start) if range.from < span.from => start.time.min(span.from),
        Some(start) => start.time.min(range.from),
    };
    // A clip may be decoded for some periods before it is shown.
    first.map_or(from, |first| {
        from.min(first.stored.take.time_of(first.block_range.blocks.start))
    })
}

/// Turns the positions in `options` into times. Returns the range that was asked for, and the part
/// of it that has footage now, or an error that says why there is none.
///
/// `follows` says that footage still to be recorded counts, and `is_live` that an open start means
/// the live edge rather than the oldest footage.
pub(crate) fn resolve(
    index: &StreamIndex,
    options: &PlayOptions,
    follows: bool,
    is_live: bool,
) -> Result<(Span, Span), Error> {
    let timeline = index.timeline();
    let name = &index.stream.name;
    let first = timeline.spans.first();
    let last = timeline.spans.last();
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
    if first.is_none() {
        let why = format!("\"{name}\" has no footage; see `stagger status`");
        return Err(Error::new(Code::NotFound, why));
    }
    let covers_range = |gap: &&Gap| gap.from <= range.from && range.to <= gap.to;
    let cause = match timeline.gaps.iter().find(covers_range) {
        Some(gap) => gap.reason.to_string(),
        None if stored.to <= range.from => {
            format!(
                "its footage ends {} earlier",
                format_duration(range.from.since(stored.to))
            )
        }
        None => format!(
            "its footage begins {} later",
            format_duration(stored.from.since(range.to))
        ),
    };
    let why = format!(
        "\"{name}\" has no footage in that range: {cause}; `stagger ls NAME` shows what it has"
    );
    Err(Error::new(Code::NotFound, why))
}

impl Playback {
    /// Waits for the next frame or gap. Returns `None` at the end of the range.
    ///
    /// It is safe to cancel, as in `tokio::select!`: no event is lost.
    ///
    /// # Errors
    ///
    /// An error ends the playback: for instance, its ticket was revoked, or it was refused after a
    /// pause. Footage that cannot be read is not an error, but an [`Event::Gap`].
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
            if let ReadItem::Events(events) = batch? {
                self.batch = events.into_iter();
            }
        }
        if let Some(pacer) = &mut self.pacer {
            pacer.wait_for(&self.batch.as_slice()[0]).await;
        }
        Ok(self.batch.next())
    }

    /// Gives up the reservation until [`Self::next`] is called again.
    ///
    /// Playback then goes on with the very next frame. It must be admitted anew, so it may be
    /// refused or, with [`PlayOptions::wait`], be queued.
    pub fn pause(&mut self) {
        self.paused.send_replace(true);
        if let Some(pacer) = &mut self.pacer {
            pacer.restart();
        }
    }

    /// Moves to another range or speed of the same stream. The new playback takes over this one's
    /// reservation, so it needs no room for both.
    ///
    /// # Errors
    ///
    /// Fails as [`Client::play`] does. The playback then goes on as it was.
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

    /// Has frames come as soon as they are read, for a caller that paces them itself.
    pub(crate) fn unpaced(self) -> Self {
        Self {
            pacer: None,
            ..self
        }
    }

    /// Whether the frames come from the memory of the gateway that records them.
    pub(crate) fn is_relayed(&self) -> bool {
        self.reservation.is_none()
    }

    /// The time from the first to the last footage in the range, as of when the playback began. For
    /// a live playback the end may be [`WallTime::MAX`].
    pub fn span(&self) -> Span {
        self.span
    }

    /// Whether the playback starts at the very beginning of an imported clip. If so, presentation
    /// starts at timestamp zero, and earlier frames only prime the decoder.
    pub fn starts_clip(&self) -> bool {
        self.starts_clip
    }

    /// Whether, when the playback began, disks that did not answer may have held the only copy of
    /// further footage in the range.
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
