//! Recording: the handle that takes frames, and never keeps its source waiting unless asked to.

mod lag;
mod levels;
mod outbox;
mod relocation;
mod resume;
mod segmenter;
mod writer;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_blocks::Lease;
use stagger_media::{Frame, MAX_FRAME_BYTES};
use stagger_model::footage::scan::Level;
use stagger_model::{
    BlockNumber, BytesPerSecond, GapReason, Redundancy, SessionId, StreamId, StreamName, Take,
    TakeId, WallTime,
};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_rpc::{ask, lock, now, random_id};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use self::segmenter::{FRAME_OVERHEAD, Segmenter};
use crate::{Client, Error, Stamp};

/// A recorder holds this much footage that is not yet durable, but see [`BUFFER_BYTES`].
const BUFFER_DURATION: Duration = Duration::from_secs(20);
/// The least holds a full block. The most gives way to a fifth of that time.
const BUFFER_BYTES: (u64, u64) = (40 << 20, 256 << 20);

/// A disk commits an import when it has written nearly all that may be sent, and that costs two seeks. So an
/// import may send about what was stored in the last second, up to this. Many at once then hold no more than one.
const MAX_CLIP_BUFFER_BYTES: usize = 128 << 20;

/// A disagreement between the two clocks that no slewing explains.
const MIN_CLOCK_STEP: Duration = Duration::from_secs(1);
/// A step of the clock is followed at a key frame, so that the footage on each side plays alone, but
/// after no longer than this.
const KEY_FRAME_TIMEOUT: Duration = Duration::from_secs(10);
/// A source that keeps losing packets gets no more than a gap in this time.
const LOSS_INTERVAL: Duration = Duration::from_secs(10);

/// What is being recorded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// Frames as they happen, added to the stream of this name. Its rate is reserved.
    Feed(String),
    /// A file, as a new stream of this name, written as fast as idle disks allow.
    Clip(String),
    /// A camera that the scheduler has given to this gateway.
    #[cfg(feature = "internal")]
    Camera(StreamId),
    /// A layer for fast scan of the stream that another recorder has.
    Level(StreamId, Level),
}

/// How to record. What is left out keeps the stream's setting, or takes the cluster's default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RecordOptions {
    /// The rate to reserve for a feed, or to reserve for each viewer of a clip.
    pub rate: Option<BytesPerSecond>,
    /// How many copies, or how much parity, to keep.
    pub redundancy: Option<Redundancy>,
    /// Footage older than this is deleted.
    pub keep: Option<Duration>,
    /// Recording a feed again with the same session goes on from its last durable frame: see
    /// [`Recorder::next_sequence`].
    pub session: Option<SessionId>,
    /// A clip's size, so that one that the disks cannot hold is refused at once.
    pub expected_bytes: u64,
    /// A clip may delete the oldest footage of other streams, where the disks are full. Without this it
    /// gets only free room. A token that is limited to streams cannot ask for it.
    pub may_delete: bool,
    /// The time at which a clip begins, if not now.
    pub start: Option<WallTime>,
    /// Why the stream has no footage just before this, if not because nothing was recording it.
    pub gap: Option<GapReason>,
    /// Queue for a place if there is none, rather than be refused.
    pub wait: bool,
    /// Finish blocks at a moment of each second that goes by the stream's name. Cameras that begin
    /// together would else finish theirs together, and all be copied in memory at once.
    #[cfg(feature = "internal")]
    pub is_staggered: bool,
    /// The stream's further settings.
    #[cfg(feature = "internal")]
    pub settings: v1::StreamSettings,
}

/// How far a recording is on stable storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Every frame with a lower sequence is, apart from any that overflowed.
    pub sequence: u64,
    /// The last frames that had to do without some of their copies or parity were below this
    /// sequence. Until a repair makes those up, a further fault can lose them.
    pub exposed_below: u64,
    /// The wall time up to which footage is, once any is.
    pub until: Option<WallTime>,
    /// The size of all that this recorder has stored, counting one copy.
    pub bytes: u64,
}

/// What the handle and its writer share.
#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    lease: Lease,
    /// Wakes the writer.
    work: Notify,
    /// Wakes a sender that waits for room.
    room: Notify,
    /// The source has ended.
    ending: CancellationToken,
}

#[derive(Debug)]
struct State {
    segmenter: Segmenter,
    /// The wall clock at one moment of the monotonic one, so that a step is seen and not suffered.
    epoch: (WallTime, Instant),
    /// When the two were last compared. For a clip they never are.
    compared: Option<WallTime>,
    /// Of the frames that were taken and are not yet durable.
    buffered: usize,
    /// The bytes that have become durable, fading over a second, and when the last did.
    stored: (f64, Instant),
    failure: Option<Error>,
}

impl State {
    fn count_stored(&mut self, bytes: usize) {
        let faded = self.stored.0 * (-self.stored.1.elapsed().as_secs_f64()).exp();
        (self.buffered, self.stored) = (
            self.buffered - bytes,
            (faded + bytes as f64, Instant::now()),
        );
    }

    fn now(&self) -> WallTime {
        self.epoch.0 + self.epoch.1.elapsed()
    }

    fn follow_clock(&mut self, is_key: bool) {
        let expected = self.now();
        if self
            .compared
            .is_some_and(|last| is_key || expected.since(last) > KEY_FRAME_TIMEOUT)
        {
            let wall = now();
            // Read again, as the process may have been held up in between.
            if wall.since(self.now()).max(expected.since(wall)) > MIN_CLOCK_STEP {
                self.segmenter.step_clock(wall < expected);
                self.epoch = (wall, Instant::now());
            }
            self.compared = Some(self.now());
        }
    }
}

/// A running recording. Dropping it still stores what it has taken, but reports nothing.
#[derive(Debug)]
pub struct Recorder {
    shared: Arc<Shared>,
    levels: levels::Levels,
    writer: Option<JoinHandle<Result<Progress, Error>>>,
    progress: watch::Receiver<Progress>,
    stream: StreamId,
    sequence: u64,
    last_loss: Option<Instant>,
    /// The least, and the most that it may grow to.
    buffer_bytes: (usize, usize),
    has_video: bool,
    /// Frames are being dropped until there is room, and a key frame.
    overflowing: bool,
}

impl Client {
    /// Starts recording, if admission allows. The stream is created if it is new.
    pub async fn record(&self, source: Source, options: RecordOptions) -> Result<Recorder, Error> {
        let session = options.session.unwrap_or_else(|| SessionId(random_id()));
        let is_clip = matches!(source, Source::Clip(_) | Source::Level(..));
        let level = if let Source::Level(_, level) = source {
            Some(level)
        } else {
            None
        };
        #[cfg(feature = "internal")]
        let settings = options.settings.clone();
        #[cfg(not(feature = "internal"))]
        let settings = v1::StreamSettings::default();
        let request = v1::StartRecordingRequest {
            stream: Some(match source {
                Source::Feed(name) => Named::Feed(name),
                Source::Clip(name) => Named::Clip(name),
                #[cfg(feature = "internal")]
                Source::Camera(id) => Named::Camera(id.0),
                Source::Level(id, level) => Named::Level(v1::start_recording_request::Level {
                    stream: id.0,
                    speed: level.speed(),
                }),
            }),
            settings: Some(v1::StreamSettings {
                bytes_per_second: options.rate.map(|rate| rate.0),
                keep_seconds: options.keep.map(|keep| keep.as_secs()),
                redundancy: options.redundancy.map(Into::into),
                ..settings
            }),
            session: session.0,
            expected_bytes: options.expected_bytes,
            live_url: self.live_url.clone(),
            wait: options.wait,
            may_delete: options.may_delete,
        };
        let grant = ask!(
            self.cluster.scheduler().waiting(options.wait),
            start_recording,
            request
        )
        .await?;
        let report = v1::Lease {
            session: session.0,
            live_url: self.live_url.clone(),
            ..Default::default()
        };
        let lease = self.leases.create(grant, report)?;
        let lease_state = lease.watch().borrow().clone();
        let template = Take {
            id: TakeId(random_id()),
            stream: lease_state.claims.stream,
            stream_name: StreamName::or_layer(&lease_state.stream_name)?,
            layout: lease_state
                .claims
                .layout
                .clone()
                .ok_or(Error::new(Code::Internal, "the grant has no layout"))?,
            start: WallTime(0),
            first_block: BlockNumber(0),
            period: level.map_or(Take::PERIOD, Level::period),
            session,
            first_sequence: 0,
            generation: lease_state.claims.admitted.since(WallTime(0)).as_millis() as u64,
        };
        let (mut progress, name) = (Progress::default(), template.stream_name.clone());
        let mut segmenter = match is_clip {
            true => Segmenter::clip(template, options.start.unwrap_or_else(now)),
            false => Segmenter::live(
                template,
                lease_state.claims.slot,
                options.gap.unwrap_or(GapReason::NotRecording),
            ),
        };
        #[cfg(feature = "internal")]
        let is_staggered = options.is_staggered;
        #[cfg(not(feature = "internal"))]
        let is_staggered = false;
        if is_staggered {
            segmenter.align(WallTime(
                crc_fast::crc32_iscsi(name.family().as_str().as_bytes()).into(),
            ));
        } else if name.label().is_some() && level.is_none() {
            let head = self.locate(name.family().as_str()).await?;
            head.valid_takes()
                .next_back()
                .inspect(|stored| segmenter.align(stored.take.start));
        }
        if options.session.is_some() {
            let earlier = resume::earlier_takes(self, segmenter.template()).await?;
            // The scheduler's clock, which the generation comes from, may have been stepped back.
            let listed = earlier
                .takes
                .last()
                .map_or(0, |last| last.take.generation.saturating_add(1));
            segmenter.template().generation = listed.max(segmenter.template().generation);
            if let Some(point) = resume::find(&earlier).await? {
                segmenter.resume(point.origin, point.end);
                (progress.sequence, progress.until) = (point.sequence, Some(point.end));
            }
        }

        let epoch = (now(), Instant::now());
        let state = Mutex::new(State {
            segmenter,
            epoch,
            compared: (!is_clip).then_some(epoch.0),
            buffered: 0,
            stored: (0.0, epoch.1),
            failure: None,
        });
        let (work, room, ending) = Default::default();
        let shared = Arc::new(Shared {
            state,
            lease,
            work,
            room,
            ending,
        });
        let (sender, receiver) = watch::channel(progress);
        let least = buffer_bytes(&lease_state.claims);
        let writer = writer::Writer::new(self.clone(), shared.clone(), sender, is_clip);
        Ok(Recorder {
            levels: levels::Levels::new(self.clone(), shared.lease.watch()),
            shared,
            writer: Some(tokio::spawn(writer.run())),
            progress: receiver,
            stream: lease_state.claims.stream,
            sequence: progress.sequence,
            buffer_bytes: (
                least,
                if is_clip {
                    least.max(MAX_CLIP_BUFFER_BYTES)
                } else {
                    least
                },
            ),
            last_loss: None,
            has_video: false,
            overflowing: false,
        })
    }
}

fn buffer_bytes(claims: &Terms) -> usize {
    let data = claims
        .layout
        .as_ref()
        .map_or(1, |layout| layout.redundancy().data());
    let (wanted, least) = (
        claims.rate.bytes_in(BUFFER_DURATION),
        BUFFER_BYTES.0 * u64::from(data),
    );
    wanted.min(BUFFER_BYTES.1.max(wanted / 5)).max(least) as usize
}

impl Recorder {
    /// Takes a frame without waiting, for a source that cannot. If the disks are too far behind,
    /// frames are dropped up to a later key frame, and the footage has a gap that says so.
    pub fn push(&mut self, frame: Frame) -> Result<Stamp, Error> {
        if frame.data.len() > MAX_FRAME_BYTES {
            return Err(Error::new(
                Code::InvalidArgument,
                "a frame is over 16 MiB; lower the quality",
            ));
        }
        let mut state = lock(&self.shared.state);
        state.failure.clone().map_or(Ok(()), Err)?;

        self.has_video |= frame.is_video();
        let can_restart = frame.key && frame.is_video() == self.has_video;
        state.follow_clock(can_restart);
        let (now, sequence) = (state.now(), self.sequence);
        self.sequence = sequence.saturating_add(1);
        self.overflowing =
            state.buffered >= self.buffer_bytes.1 || self.overflowing && !can_restart;

        let was_idle = state.segmenter.deadline().is_none();
        let known = state.segmenter.time_of(&frame);
        let time = known.unwrap_or(now);
        if self.overflowing {
            state.segmenter.skip(GapReason::Overflow);
        } else {
            state.buffered += frame.data.len() + FRAME_OVERHEAD;
            self.levels.offer(&frame, known);
            state.segmenter.add(frame, sequence, now);
        }
        if state.segmenter.has_finished_blocks() || was_idle && state.segmenter.deadline().is_some()
        {
            self.shared.work.notify_one();
        }
        Ok(Stamp { sequence, time })
    }

    /// Takes a frame, waiting for room if the disks are behind. Nothing is ever dropped.
    pub async fn send(&mut self, frame: Frame) -> Result<Stamp, Error> {
        let (least, most) = self.buffer_bytes;
        let is_full = |state: &State| {
            state.buffered >= (state.stored.0 as usize).clamp(least, most)
                && state.failure.is_none()
        };
        while is_full(&lock(&self.shared.state)) {
            self.shared.room.notified().await;
        }
        self.levels.wait_for_room().await;
        self.push(frame)
    }

    /// The sequence that the next frame will have. After resuming a session, the source should
    /// leave out the frames below this: they are stored.
    pub fn next_sequence(&self) -> u64 {
        self.sequence
    }

    /// Gives the next frame this `sequence`, if that is higher than it would have had.
    pub fn skip_to(&mut self, sequence: u64) {
        if self.sequence < sequence {
            self.sequence = sequence;
            self.with_segmenter(Segmenter::skip_numbers);
        }
    }

    /// Says that the source has stopped, and that its timestamps will start anew when it returns.
    pub fn interrupt(&mut self, reason: GapReason) {
        self.with_segmenter(|segmenter| segmenter.restart(reason));
    }

    /// Says that frames were lost on their way here, and that the timestamps go on. Returns whether
    /// that makes a gap of its own, or is covered by one of the last ten seconds.
    pub fn note_loss(&mut self) -> bool {
        let is_new = self
            .last_loss
            .is_none_or(|last| last.elapsed() >= LOSS_INTERVAL);
        if is_new {
            self.last_loss = Some(Instant::now());
            self.with_segmenter(|segmenter| segmenter.skip(GapReason::PacketsLost));
        }
        is_new
    }

    /// Has status show why no frames are coming, or that they are again.
    pub fn set_problem(&mut self, problem: Option<&str>) {
        self.shared
            .lease
            .report(|report| report.source_problem = problem.unwrap_or("").into());
    }

    /// The stream that is being recorded.
    pub fn stream(&self) -> StreamId {
        self.stream
    }

    /// With this, another recorder can go on from where this one ends.
    pub fn session(&self) -> SessionId {
        lock(&self.shared.state).segmenter.template().session
    }

    /// Follows how far the recording is durable. Its sender is dropped when the recording ends,
    /// and then [`Self::finish`] says why.
    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.clone()
    }

    /// Stores all that has been taken, and ends the recording.
    pub async fn finish(mut self) -> Result<Progress, Error> {
        self.stop();
        let writer = self.writer.take().expect("only this takes the writer");
        let (outcome, levels) = tokio::join!(writer, self.levels.finish());
        let outcome =
            outcome.unwrap_or_else(|error| Err(Error::new(Code::Internal, error.to_string())));
        let outcome = outcome.and_then(|stored| levels.map(|()| stored));
        // The footage is safe whether or not the scheduler hears of it, but a clip is then listed
        // as incomplete.
        let is_clip = self.shared.lease.watch().borrow().claims.access == v1::Access::Import;
        match self.shared.lease.release(outcome.is_ok()).await {
            Err(error) if is_clip => outcome.and(Err(error.into())),
            _ => outcome,
        }
    }

    fn with_segmenter(&self, change: impl FnOnce(&mut Segmenter)) {
        change(&mut lock(&self.shared.state).segmenter);
        self.shared.work.notify_one();
    }

    fn stop(&self) {
        self.with_segmenter(Segmenter::flush);
        self.shared.ending.cancel();
        self.shared.work.notify_one();
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.stop();
    }
}
