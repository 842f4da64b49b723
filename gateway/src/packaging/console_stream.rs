//! The console's video: every tile's frames in one reply, as a browser opens only six at once.
//!
//! Each message is a tile's number, a [`MessageKind`], a big-endian length of four bytes, and that
//! many bytes. Each tile is a task, which waits when the reply's queue is full and ends when the
//! reply is dropped. A tile's failure is sent as a notice, and leaves the other tiles playing.

use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use futures::{Stream, StreamExt};
use serde::Serialize;
use stagger_media::Frame;
use stagger_media::audio::flac;
use stagger_media::container::movie::{Movie, web_codec};
use stagger_model::WallTime;
use stagger_presentation_client::{
    Client, Event, MemoryReservation, Position, Priority, ViewOptions, Viewing,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use crate::api::{TileRequest, Tiles};
use crate::error::Error;

const MAX_TILES: usize = 100;
/// Maximum number of messages that wait to be sent.
const MAX_QUEUED_MESSAGES: usize = 16;
/// Maximum total size of the messages that wait to be sent. A larger message waits alone.
const MAX_QUEUED_BYTES: usize = 512 << 10;
/// Memory for one reply: its queue, the chunk that was made of that, and its connection's buffer.
const REPLY_BYTES: u64 = 3 * MAX_QUEUED_BYTES as u64;
/// Pause before a live tile views its stream again.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// After this much audio with no video, the page is told not to wait for video.
const AUDIO_ONLY_NANOS: i64 = 300_000_000;
/// Added to all timestamps, to keep positive those of frames that are decoded before the first is
/// shown.
const SHIFT_NANOS: i64 = 100_000_000_000;
/// The duration that a viewing's first video frame is given.
const FIRST_FRAME_NANOS: i64 = 40_000_000;
/// The shortest duration that a video frame is given.
const MIN_FRAME_NANOS: i64 = 100_000;

/// What a message holds.
#[derive(Clone, Copy)]
enum MessageKind {
    /// A [`Notice`], as JSON.
    Notice = 0,
    /// A video frame: its wall time in milliseconds and its presentation time in seconds, each as a
    /// big-endian `f64`; a byte that is 1 for a key frame; and a fragment of MP4.
    Video = 1,
    /// An audio frame, laid out as a video frame is. A new track's MP4 header precedes the
    /// fragment.
    Audio = 2,
    /// The MP4 header for the video frames that follow.
    VideoHeader = 3,
}

/// What the console is told of a tile, apart from its frames.
#[derive(Serialize)]
#[serde(tag = "type")]
enum Notice<'a> {
    /// The viewing has been admitted.
    #[serde(rename = "start")]
    Start,
    /// The video track is new, or its format has changed.
    #[serde(rename = "picture")]
    VideoTrack(TrackInfo<'a>),
    /// The audio track is new, or its format has changed.
    #[serde(rename = "sound")]
    AudioTrack(TrackInfo<'a>),
    /// The stream seems to have no video.
    #[serde(rename = "blind")]
    AudioOnly,
    /// There is no footage between two wall times, in milliseconds since 1970.
    #[serde(rename = "gap")]
    Gap { from: f64, to: f64, reason: String },
    /// The viewing has ended, or has failed.
    #[serde(rename = "end")]
    End { failure: Option<String> },
}

#[derive(Serialize)]
struct TrackInfo<'a> {
    /// The codec string for Media Source Extensions; `None` if browsers cannot play the track.
    codec: Option<&'a str>,
    /// The codec's name, for people.
    name: String,
    /// A description of the track, for people.
    format: String,
    /// The label of the layer that is being played.
    layer: Option<&'a str>,
}

/// One reply to the console.
pub struct ConsoleStream<S> {
    /// The reply's body. Each chunk holds whole messages.
    pub chunks: S,
    /// Covers the reply's buffers, and must be kept until it has ended.
    pub memory: MemoryReservation,
}

/// Starts playing each of `tiles`.
pub fn start(
    client: &Client,
    Tiles(tiles): Tiles,
) -> Result<ConsoleStream<impl Stream<Item = Vec<u8>> + use<>>, Error> {
    if tiles.len() > MAX_TILES {
        return Err(Error::Invalid(format!(
            "ask for at most {MAX_TILES} streams at once"
        )));
    }
    let memory = client.budget().reserve(Priority::Viewer, REPLY_BYTES)?;
    let queue_bytes = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
    let (queue, messages) = mpsc::channel(MAX_QUEUED_MESSAGES);
    for (number, request) in (0..).zip(tiles) {
        let tile = Tile {
            number,
            queue: queue.clone(),
            queue_bytes: queue_bytes.clone(),
        };
        let client = client.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = tile.run(client, request) => {}
                () = tile.queue.closed() => {}
            }
        });
    }
    let chunks = ReceiverStream::new(messages)
        .ready_chunks(MAX_QUEUED_MESSAGES)
        .map(|queued| {
            let messages: Vec<_> = queued.into_iter().map(|message| message.bytes).collect();
            messages.concat()
        });
    Ok(ConsoleStream { chunks, memory })
}

struct QueuedMessage {
    bytes: Vec<u8>,
    /// The message's share of [`MAX_QUEUED_BYTES`].
    _permit: OwnedSemaphorePermit,
}

/// A tile's video or its audio, as one source buffer in the browser takes it.
#[derive(Default)]
struct TrackState {
    /// The track of the last header that was sent.
    movie: Movie,
    chosen: Option<ChosenTrack>,
    /// Decode time of the last video frame, in nanoseconds.
    last_dts: Option<i64>,
}

/// Which of a stream's tracks of one kind is played.
struct ChosenTrack {
    layer: String,
    id: u8,
}

impl TrackState {
    /// Whether to play the track `id` of `layer`. Of several tracks of one kind, the first is
    /// played. Another layer may number its tracks differently, so the choice is then made again.
    fn plays(&mut self, layer: &str, id: u8) -> bool {
        if self
            .chosen
            .take_if(|chosen| chosen.layer != layer)
            .is_some()
        {
            self.movie = Movie::default();
        }
        let chosen = self.chosen.get_or_insert_with(|| ChosenTrack {
            layer: layer.into(),
            id,
        });
        chosen.id == id
    }

    /// Moves a video frame's decoding into the interval before it. A browser wants each frame
    /// decoded just as the last one ends, and a frame's own duration is known only from the next.
    fn retime(&mut self, frame: &mut Frame) {
        let dts = frame.dts_nanos();
        let previous = self
            .last_dts
            .replace(dts)
            .unwrap_or(dts.saturating_sub(FIRST_FRAME_NANOS));
        let start = previous.min(dts.saturating_sub(MIN_FRAME_NANOS));
        frame.dts = frame.track.ticks(start);
        frame.duration = frame
            .track
            .ticks(dts.saturating_sub(start))
            .try_into()
            .unwrap_or(0);
    }
}

/// One tile's end of the reply.
struct Tile {
    number: u8,
    queue: mpsc::Sender<QueuedMessage>,
    /// The bytes that `queue` has room for.
    queue_bytes: Arc<Semaphore>,
}

/// Converts a wall time to JavaScript's milliseconds since 1970.
fn to_millis(time: WallTime) -> f64 {
    time.0 as f64 / 1e6
}

fn position_at(millis: f64) -> Position {
    Position::At(WallTime((millis * 1e6) as i64))
}

impl Tile {
    /// Queues one message, whose payload is `parts` joined.
    async fn send(&self, kind: MessageKind, parts: &[&[u8]]) {
        let mut bytes = vec![self.number, kind as u8];
        bytes.put_u32(parts.iter().map(|part| part.len() as u32).sum());
        for part in parts {
            bytes.put_slice(part);
        }
        let size = bytes.len().min(MAX_QUEUED_BYTES) as u32;
        if let Ok(permit) = self.queue_bytes.clone().acquire_many_owned(size).await {
            let _ = self
                .queue
                .send(QueuedMessage {
                    bytes,
                    _permit: permit,
                })
                .await;
        }
    }

    async fn notify(&self, notice: Notice<'_>) {
        let json = serde_json::to_vec(&notice).expect("a notice has only strings as keys");
        self.send(MessageKind::Notice, &[&json]).await;
    }

    /// Plays the tile. A live tile tries again by itself, as a new request would restart every
    /// tile.
    async fn run(&self, client: Client, request: TileRequest) {
        loop {
            let outcome = self.view(&client, &request).await;
            let failure = outcome.err().map(|error| error.message_for_players());
            self.notify(Notice::End { failure }).await;
            if request.from.is_some() || request.to.is_some() {
                return;
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    /// Sends one viewing, to its end.
    async fn view(&self, client: &Client, request: &TileRequest) -> Result<(), Error> {
        let mut options = ViewOptions::default();
        options.from = request.from.map(position_at);
        options.to = request.to.map(position_at);
        options.speed = request.speed;
        options.quality = request.quality.parse()?;
        options.skips_lead_in = true;
        let mut viewing = client.view(&request.name, options).await?;
        self.notify(Notice::Start).await;

        let mut video = TrackState::default();
        let mut audio = TrackState::default();
        let mut is_audio_only = false;
        while let Some(event) = viewing.next().await? {
            match event {
                Event::Gap(gap) => {
                    let notice = Notice::Gap {
                        from: to_millis(gap.from),
                        to: to_millis(gap.to),
                        reason: gap.reason.to_string(),
                    };
                    self.notify(notice).await;
                }
                Event::Frame(frame, stamp) if frame.is_video() => {
                    self.send_frame(&mut video, frame, stamp.time, &viewing)
                        .await;
                }
                Event::Frame(frame, stamp) => {
                    let is_video_late =
                        video.chosen.is_none() && frame.pts_nanos() > AUDIO_ONLY_NANOS;
                    if is_video_late && !is_audio_only {
                        is_audio_only = true;
                        self.notify(Notice::AudioOnly).await;
                    }
                    if request.audio {
                        let frame = flac::from_g711(&frame, 0).unwrap_or(frame);
                        self.send_frame(&mut audio, frame, stamp.time, &viewing)
                            .await;
                    }
                }
            }
        }
        Ok(())
    }

    /// Sends a frame that was recorded at `time`, after a notice and a header if its track is new.
    async fn send_frame(
        &self,
        state: &mut TrackState,
        mut frame: Frame,
        time: WallTime,
        viewing: &Viewing,
    ) {
        let track = frame.track.clone();
        if !state.plays(viewing.layer().unwrap_or_default(), track.id) {
            return;
        }
        let is_video = frame.is_video();
        let codec = web_codec(&track);
        let mut header = Vec::new();
        if !state.movie.describes(&track) {
            state.movie = Movie::new([&frame]);
            header = state.movie.header(None).unwrap_or_default();
            let info = TrackInfo {
                codec: codec.as_deref(),
                name: track.codec.to_string(),
                format: track.to_string(),
                layer: viewing.layer(),
            };
            let notice = if is_video {
                Notice::VideoTrack(info)
            } else {
                Notice::AudioTrack(info)
            };
            self.notify(notice).await;
        }
        if codec.is_none() {
            return;
        }
        if is_video {
            if !header.is_empty() {
                self.send(MessageKind::VideoHeader, &[&std::mem::take(&mut header)])
                    .await;
            }
            state.retime(&mut frame);
        }
        let mut prefix = Vec::new();
        prefix.put_f64(to_millis(time));
        prefix.put_f64(frame.pts_nanos().saturating_add(SHIFT_NANOS) as f64 / 1e9);
        prefix.put_u8(frame.key.into());
        let kind = if is_video {
            MessageKind::Video
        } else {
            MessageKind::Audio
        };
        let fragment = state.movie.fragment(1, &[frame], SHIFT_NANOS);
        self.send(kind, &[&prefix, &header, &fragment]).await;
    }
}
