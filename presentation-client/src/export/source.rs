//! The frames and gaps of an export, read a little ahead so that its writer can see what is coming.
//!
//! An export owns the [`Source`], whose queue is bounded in time, events and bytes. An error of the
//! playback ends the export.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_model::WallTime;

use crate::{Client, Error, Event, Pace, PlayOptions, Playback, Position, Stamp};

/// How far ahead to read. It is longer than a subtitle lasts, and than a camera's audio starts
/// after its video.
const LOOK_AHEAD: Duration = Duration::from_secs(2);
/// Reading ahead stops early at this many events.
const MAX_EVENTS: usize = 2000;
/// Reading ahead stops early at this many bytes of frames.
const MAX_BYTES: usize = 16 << 20;
/// No video frame is decoded longer than this before the frames that are shown before it.
const MAX_REORDERING: Duration = Duration::from_millis(500);
/// How often to check whether a running recording has stored its next block.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How many such checks are made before the export goes on without that block.
const MAX_POLLS: usize = 15;

/// A playback with a queue of the events that come next.
#[derive(Debug)]
pub struct Source {
    client: Client,
    stream: String,
    /// `None` once all its events are in `events`.
    playback: Option<Playback>,
    /// Whether the playback ends where a running recording has got to.
    is_growing: bool,
    pub events: VecDeque<Event>,
    /// The size of the frames in `events`.
    bytes: usize,
    /// The stamp of the last frame that has been read.
    last: Option<Stamp>,
    /// The latest wall time of any video frame that has been read.
    latest_video: WallTime,
    /// Whether the stream has B-frames.
    is_reordered: bool,
}

impl Source {
    pub fn new(client: Client, stream: &str, playback: Playback, is_growing: bool) -> Self {
        Self {
            client,
            stream: stream.into(),
            playback: Some(playback),
            is_growing,
            events: VecDeque::new(),
            bytes: 0,
            last: None,
            latest_video: WallTime::MIN,
            is_reordered: false,
        }
    }

    /// Whether `events` holds all that is left of the export.
    pub fn has_ended(&self) -> bool {
        self.playback.is_none()
    }

    pub fn pop(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        if let Event::Frame(frame, _) = &event {
            self.bytes -= frame.data.len();
        }
        Some(event)
    }

    /// Reads on until the queue is far enough ahead, or the playback ends.
    pub async fn fill(&mut self) -> Result<(), Error> {
        while !self.has_enough()
            && let Some(playback) = &mut self.playback
        {
            if let Some(event) = playback.next().await? {
                self.push(event);
                continue;
            }
            let stored_until = playback.span().to;
            self.playback = None;
            if self.is_growing && self.is_reordered {
                self.add_late_frames(stored_until).await?;
            }
        }
        Ok(())
    }

    fn has_enough(&self) -> bool {
        let first = self.events.iter().find_map(|event| match event {
            Event::Frame(_, stamp) => Some(stamp.time),
            Event::Gap(_) => None,
        });
        first
            .zip(self.last)
            .is_some_and(|(first, last)| first + LOOK_AHEAD <= last.time)
            || self.events.len() >= MAX_EVENTS
            || self.bytes >= MAX_BYTES
    }

    fn push(&mut self, event: Event) {
        if let Event::Frame(frame, stamp) = &event {
            self.bytes += frame.data.len();
            self.last = Some(*stamp);
            if frame.is_video() {
                self.is_reordered |= stamp.time < self.latest_video;
                self.latest_video = self.latest_video.max(stamp.time);
            }
        }
        self.events.push_back(event);
    }

    /// Waits for the recording's next block, and adds its video frames that are shown before the
    /// latest one so far.
    async fn add_late_frames(&mut self, stored_until: WallTime) -> Result<(), Error> {
        let Some(last) = self.last else { return Ok(()) };
        let from = Some(Position::At(self.latest_video - MAX_REORDERING));
        for _ in 0..MAX_POLLS {
            let timeline = self
                .client
                .timeline_between(&self.stream, from, None)
                .await?;
            if timeline
                .spans
                .last()
                .is_some_and(|span| stored_until + MAX_REORDERING < span.to)
            {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let to = Some(Position::At(self.latest_video));
        let options = PlayOptions {
            from,
            to,
            pace: Pace::BestEffort,
            ..PlayOptions::default()
        };
        let mut playback = self.client.play(&self.stream, options).await?;
        while let Some(event) = playback.next().await? {
            if let Event::Frame(frame, stamp) = &event
                && frame.is_video()
                && last.sequence < stamp.sequence
                && stamp.time < self.latest_video
            {
                self.push(event);
            }
        }
        Ok(())
    }
}
