//! Recording: the handle that takes frames, and never keeps its source waiting unless asked to.
//!
//! A [`Recorder`] adds frames to a segmenter, which it shares with a task (`writer`). That task
//! batches the sealed blocks (`outbox`), sends them to the disks, and moves them if disks go
//! (`relocation`). The buffer between the two is bounded. If the task fails, the recorder's next
//! call returns its error.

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
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_rpc::{call, lock, now, random_id};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use self::segmenter::{FRAME_OVERHEAD, Segmenter};
use crate::{Client, Error, Stamp};

/// How much footage that is not yet durable a recorder holds, within the two limits below.
const BUFFER_DURATION: Duration = Duration::from_secs(20);
/// The minimum buffer for each data fragment, which holds a block of the maximum size.
const MIN_BUFFER_BYTES: u64 = 40 << 20;
/// The maximum buffer. It is raised if it would hold under a fifth of [`BUFFER_DURATION`].
const MAX_BUFFER_BYTES: u64 = 256 << 20;

/// The size to which an import's buffer may grow.
///
/// A disk commits an import when it has written nearly all that may be sent, and that costs two
/// seeks. So an import may have in flight about what it stored in the last second. Many imports at
/// once then hold no more than one would.
const MAX_CLIP_BUFFER_BYTES: usize = 128 << 20;

/// A difference between the wall clock and the monotonic clock beyond this is a step, and not
/// slewing.
const MIN_CLOCK_STEP: Duration = Duration::from_secs(1);
/// A step of the clock is followed at a key frame, so that the footage on each side plays alone.
/// This is the longest wait for one.
const KEY_FRAME_TIMEOUT: Duration = Duration::from_secs(10);
/// A source that keeps losing packets gets at most one gap in this time.
const LOSS_INTERVAL: Duration = Duration::from_secs(10);

/// What [`Client::record`] records, and into which stream.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// Live frames, added to the stream of this name, which is created if it is new.
    ///
    /// Disk time is reserved for the stream's rate, and frames are dated by this machine's clock.
    Feed(String),
    /// A file, imported as a new stream of this name.
    ///
    /// It is written as fast as idle disks allow, and dated from [`RecordOptions::start`] by its
    /// own timestamps.
    Clip(String),
    /// A camera that the scheduler has assigned to this gateway.
    #[cfg(feature = "internal")]
    Camera(StreamId),
    /// A fast-scan layer of a stream that is being recorded. A [`Recorder`] writes these by itself,
    /// so other programs have no use for this variant.
    Level(StreamId, Level),
}

/// The options of [`Client::record`].
///
/// Start from [`RecordOptions::default`] and set the fields that you need. A setting that is `None`
/// keeps the stream's value or, for a new stream, takes the cluster's default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RecordOptions {
    /// The data rate to reserve: for a feed's recording, or for each viewer of a clip.
    pub rate: Option<BytesPerSecond>,
    /// How many copies, or how much parity, to store.
    pub redundancy: Option<Redundancy>,
    /// How long to keep footage. Older footage is deleted.
    pub keep: Option<Duration>,
    /// The session to start or resume, or `None` for a new random one.
    ///
    /// Recording a feed again with the same session goes on from its last durable frame: see
    /// [`Recorder::next_sequence`].
    pub session: Option<SessionId>,
    /// A clip's size in bytes, or 0 if it is not known. With it, a clip that the disks cannot hold
    /// is refused at once.
    pub expected_bytes: u64,
    /// Whether a clip may delete the oldest footage of other streams where the disks are full.
    /// Otherwise it gets only free space. A token that is limited to certain streams cannot set
    /// this.
    pub may_delete: bool,
    /// The wall time of a clip's timestamp zero. The default is now.
    pub start: Option<WallTime>,
    /// Why a feed has no footage just before this recording. The default is
    /// [`GapReason::NotRecording`].
    pub gap: Option<GapReason>,
    /// Whether to queue until the disks have room for the recording, rather than be refused.
    pub wait: bool,
    /// Whether to end blocks at an offset in each second that is derived from the stream's name.
    /// Cameras that start together would otherwise end their blocks together, and all be copied in
    /// memory at once.
    #[cfg(feature = "internal")]
    pub is_staggered: bool,
    /// The stream's other settings. `rate`, `keep` and `redundancy` replace their counterparts
    /// here.
    #[cfg(feature = "internal")]
    pub settings: v1::StreamSettings,
}

/// How much of a recording is durable, which means on stable storage. See [`Recorder::progress`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// All frames below this sequence number are durable, except those dropped on overflow.
    pub sequence: u64,
    /// The sequence number after the last frame that was stored with fewer copies, or less parity,
    /// than it should have; 0 if there is none. Until repair makes those up, one more failure can
    /// lose such frames.
    pub exposed_below: u64,
    /// The end time of the durable footage; `None` until the first block is durable.
    pub until: Option<WallTime>,
    /// The bytes that this recorder has stored, counting one copy.
    pub bytes: u64,
}

/// What a recorder and its writer share.
#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    lease: Lease,
    /// Wakes the writer when there are blocks to send, or a new deadline.
    work: Notify,
    /// Wakes a sender that waits for room in the buffer.
    room: Notify,
    /// Cancelled once the source has ended.
    ending: CancellationToken,
}

/// A reading of the wall clock and the monotonic clock at the same moment.
#[derive(Clone, Copy, Debug)]
struct ClockReading {
    wall: WallTime,
    instant: Instant,
}

/// The part of [`Shared`] that is under its lock.
#[derive(Debug)]
struct State {
    segmenter: Segmenter,
    /// The clock reading from which frames are dated, by the monotonic time since then. A step of
    /// the wall clock is thus noticed before it is followed.
    epoch: ClockReading,
    /// When the two clocks were last compared. `None` for a clip, for which they never are.
    compared: Option<WallTime>,
    /// The bytes of the frames that were accepted and are not yet durable.
    buffered: usize,
    /// The bytes that had recently become durable as of `stored_at`. They decay over about a
    /// second.
    recently_stored: f64,
    /// When bytes last became durable.
    stored_at: Instant,
    /// The error that ended the writer, if one has.
    failure: Option<Error>,
}

impl State {
    /// Frees `bytes` of the buffer, which have become durable.
    fn count_stored(&mut self, bytes: usize) {
        let decay = (-self.stored_at.elapsed().as_secs_f64()).exp();
        self.buffered -= bytes;
        self.recently_stored = self.recently_stored * decay + bytes as f64;
        self.stored_at = Instant::now();
    }

    /// The recorder's time, which never steps by itself.
    fn now(&self) -> WallTime {
        self.epoch.wall + self.epoch.instant.elapsed()
    }

    /// Follows a step of the wall clock, at a key frame or once [`KEY_FRAME_TIMEOUT`] has passed
    /// without one.
    fn follow_clock(&mut self, is_key: bool) {
        let expected = self.now();
        if self
            .compared
            .is_some_and(|last| is_key || expected.since(last) > KEY_FRAME_TIMEOUT)
        {
            let wall = now();
            // The recorder's time is read again, as the process may have been held up in between.
            if wall.since(self.now()).max(expected.since(wall)) > MIN_CLOCK_STEP {
                self.segmenter.step_clock(wall < expected);
                self.epoch = ClockReading {
                    wall,
                    instant: Instant::now(),
                };
            }
            self.compared = Some(self.now());
        }
    }
}

/// A running recording. [`Client::record`] starts one.
///
/// Give it the frames of all tracks, in decode order: with [`Self::push`] if the source cannot
/// wait, as a camera cannot, and with [`Self::send`] if it can. A task of its own writes them to
/// the disks. A live feed's frames are normally durable within two seconds; [`Self::progress`] says
/// which are.
///
/// End it with [`Self::finish`]. A recorder that is dropped still stores the frames that it has
/// accepted, for as long as the runtime lives, but cannot report a failure.
#[derive(Debug)]
pub struct Recorder {
    shared: Arc<Shared>,
    levels: levels::Levels,
    /// The writer's task. Only [`Self::finish`] takes it.
    writer: Option<JoinHandle<Result<Progress, Error>>>,
    progress: watch::Receiver<Progress>,
    stream: StreamId,
    /// The sequence number of the next frame.
    sequence: u64,
    /// When lost packets last made a gap.
    last_loss: Option<Instant>,
    /// The size of the buffer. A clip's grows with its speed, up to `max_buffer_bytes`.
    min_buffer_bytes: usize,
    max_buffer_bytes: usize,
    has_video: bool,
    /// Whether frames are being dropped, until there is room and a key frame comes.
    overflowing: bool,
}

impl Client {
    /// Starts recording a live feed, or importing a clip.
    ///
    /// # Errors
    ///
    /// - [`Refused`](crate::ErrorKind::Refused): the disks lack the time or the space.
    /// - [`Invalid`](crate::ErrorKind::Invalid): the stream's name or a setting is not valid.
    /// - [`Denied`](crate::ErrorKind::Denied): the token does not allow it.
    /// - [`Unavailable`](crate::ErrorKind::Unavailable): no scheduler answers.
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
        let grant = call!(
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
            stream_name: StreamName::parse_with_layer(&lease_state.stream_name)?,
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
            generation: lease_state
                .claims
                .admitted_at
                .since(WallTime(0))
                .as_millis() as u64,
        };
        let mut progress = Progress::default();
        let name = template.stream_name.clone();
        let mut segmenter = if is_clip {
            Segmenter::clip(template, options.start.unwrap_or_else(now))
        } else {
            let gap = options.gap.unwrap_or(GapReason::NotRecording);
            Segmenter::live(template, lease_state.claims.slot, gap)
        };
        #[cfg(feature = "internal")]
        let is_staggered = options.is_staggered;
        #[cfg(not(feature = "internal"))]
        let is_staggered = false;
        if is_staggered {
            let name_hash = crc_fast::crc32_iscsi(name.family().as_str().as_bytes());
            segmenter.align(WallTime(name_hash.into()));
        } else if name.label().is_some() && level.is_none() {
            // A lower resolution ends its blocks together with the stream itself.
            let main = self.locate(name.family().as_str()).await?;
            if let Some(stored) = main.valid_takes().next_back() {
                segmenter.align(stored.take.start);
            }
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
                progress.sequence = point.sequence;
                progress.until = Some(point.end);
            }
        }

        let epoch = ClockReading {
            wall: now(),
            instant: Instant::now(),
        };
        let state = Mutex::new(State {
            segmenter,
            epoch,
            compared: (!is_clip).then_some(epoch.wall),
            buffered: 0,
            recently_stored: 0.0,
            stored_at: epoch.instant,
            failure: None,
        });
        let shared = Arc::new(Shared {
            state,
            lease,
            work: Notify::new(),
            room: Notify::new(),
            ending: CancellationToken::new(),
        });
        let (sender, receiver) = watch::channel(progress);
        let min_buffer_bytes = buffer_bytes(&lease_state.claims);
        let max_buffer_bytes = if is_clip {
            min_buffer_bytes.max(MAX_CLIP_BUFFER_BYTES)
        } else {
            min_buffer_bytes
        };
        let writer = writer::Writer::new(self.clone(), shared.clone(), sender, is_clip);
        Ok(Recorder {
            levels: levels::Levels::new(self.clone(), shared.lease.watch()),
            shared,
            writer: Some(tokio::spawn(writer.run())),
            progress: receiver,
            stream: lease_state.claims.stream,
            sequence: progress.sequence,
            min_buffer_bytes,
            max_buffer_bytes,
            last_loss: None,
            has_video: false,
            overflowing: false,
        })
    }
}

/// The size of the buffer for a recording at the rate and redundancy in `claims`.
fn buffer_bytes(claims: &TicketClaims) -> usize {
    let data = claims
        .layout
        .as_ref()
        .map_or(1, |layout| layout.redundancy().data());
    let wanted = claims.rate.bytes_in(BUFFER_DURATION);
    let min = MIN_BUFFER_BYTES * u64::from(data);
    let max = MAX_BUFFER_BYTES.max(wanted / 5);
    wanted.min(max).max(min) as usize
}

impl Recorder {
    /// Accepts a frame without waiting, and returns its place in the recording.
    ///
    /// If the disks are so far behind that the buffer is full, frames are dropped up to a later key
    /// frame, and the footage gets a gap with the reason [`GapReason::Overflow`]. That is not an
    /// error. For the first moments of a feed, the time in the stamp is only that of the frame's
    /// arrival.
    ///
    /// # Errors
    ///
    /// Fails with [`Invalid`](crate::ErrorKind::Invalid) if the frame is over 16 MiB, and the
    /// recording goes on. Any other error has ended the recording, and every later call returns it
    /// too.
    pub fn push(&mut self, frame: Frame) -> Result<Stamp, Error> {
        if frame.data.len() > MAX_FRAME_BYTES {
            return Err(Error::new(
                Code::InvalidArgument,
                "a frame is over 16 MiB; lower the quality",
            ));
        }
        let mut state = lock(&self.shared.state);
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }

        self.has_video |= frame.is_video();
        let can_restart = frame.key && frame.is_video() == self.has_video;
        state.follow_clock(can_restart);
        let now = state.now();
        let sequence = self.sequence;
        self.sequence = sequence.saturating_add(1);
        self.overflowing =
            state.buffered >= self.max_buffer_bytes || self.overflowing && !can_restart;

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

    /// Accepts a frame, waiting for room in the buffer if the disks are behind, so that no frame is
    /// dropped. Returns the frame's place in the recording.
    ///
    /// # Errors
    ///
    /// Fails as [`Self::push`] does.
    pub async fn send(&mut self, frame: Frame) -> Result<Stamp, Error> {
        let is_full = |state: &State| {
            let limit = (state.recently_stored as usize)
                .clamp(self.min_buffer_bytes, self.max_buffer_bytes);
            state.buffered >= limit && state.failure.is_none()
        };
        while is_full(&lock(&self.shared.state)) {
            self.shared.room.notified().await;
        }
        self.levels.wait_for_room().await;
        self.push(frame)
    }

    /// The sequence number that the next frame will get.
    ///
    /// After resuming a session, the frames below this number are already stored, and the source
    /// should leave them out.
    pub fn next_sequence(&self) -> u64 {
        self.sequence
    }

    /// Gives the next frame the number `sequence`, for a source that has left frames out. It does
    /// nothing unless that is higher than [`Self::next_sequence`]. Once frames have been recorded,
    /// a skip makes a gap.
    pub fn skip_to(&mut self, sequence: u64) {
        if self.sequence < sequence {
            self.sequence = sequence;
            self.with_segmenter(Segmenter::skip_numbers);
        }
    }

    /// Reports that the source has stopped, and that its timestamps will start anew when it
    /// returns. The footage gets a gap with this `reason`.
    pub fn interrupt(&mut self, reason: GapReason) {
        self.with_segmenter(|segmenter| segmenter.restart(reason));
    }

    /// Reports that frames were lost on their way to the recorder, and that the timestamps go on.
    ///
    /// Returns true if this makes a new gap, and false if a loss in the last ten seconds has
    /// already made one.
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

    /// Sets the text that `stagger status` shows for why no frames are coming. `None` clears it.
    pub fn set_problem(&mut self, problem: Option<&str>) {
        self.shared
            .lease
            .report(|report| report.source_problem = problem.unwrap_or("").into());
    }

    /// The id of the stream that is being recorded.
    pub fn stream(&self) -> StreamId {
        self.stream
    }

    /// The id of the recording session. Pass it as [`RecordOptions::session`] to have another
    /// recorder go on from where this one ends.
    ///
    /// The id changes if this machine's clock is stepped back.
    pub fn session(&self) -> SessionId {
        lock(&self.shared.state).segmenter.template().session
    }

    /// Returns a receiver that follows how much of the recording is durable.
    ///
    /// The channel closes when the recording ends, and [`Self::finish`] then says why.
    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.clone()
    }

    /// Stores all the frames that have been accepted, ends the recording, and returns its final
    /// progress.
    ///
    /// # Errors
    ///
    /// Fails if some frames could not be stored, or if no scheduler could be told of them. The last
    /// value of [`Self::progress`] says which frames are safe.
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

    /// Applies `change` to the segmenter, and wakes the writer to collect any blocks that it
    /// sealed.
    fn with_segmenter(&self, change: impl FnOnce(&mut Segmenter)) {
        change(&mut lock(&self.shared.state).segmenter);
        self.shared.work.notify_one();
    }

    /// Seals the remaining frames, and tells the writer that no more will come.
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
