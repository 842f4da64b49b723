//! One playing connection to a camera, from which frames are read until it fails.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use retina::client::Demuxed;
use retina::codec::{AudioFrame, CodecItem, VideoFrame};
use retina::rtcp::ReceivedCompoundPacket;
use stagger_media::{Codec, Frame, MAX_FRAME_BYTES, Track};
use tokio::time::Instant;

use super::assemble::Assembler;
use super::error::excerpt;
use super::parameters::VideoParameters;
use super::watchdog::Watchdog;
use super::{CameraError, CameraUrl, Description, handshake};

/// Cameras with "smart" codecs send a key frame as rarely as once a minute.
const KEY_FRAME_WAIT: Duration = Duration::from_secs(150);
const RTCP_GOODBYE: u8 = 203;

/// Dropping this ends the camera's session from a new task, so drop it inside the runtime.
pub struct Connection {
    session: Demuxed,
    description: Description,
    video: VideoParameters,
    sound: Option<Arc<Track>>,
    /// The streams that have not said goodbye.
    sending: Vec<usize>,
    assembler: Assembler,
    watchdog: Watchdog,
    opened: Instant,
    /// retina must not be polled after it has failed.
    failure: Option<CameraError>,
}

impl Connection {
    pub async fn open(url: &CameraUrl) -> Result<Self, CameraError> {
        let (session, selection) = handshake::play(url).await?;
        let description = selection.description();
        let (video_index, video) = selection.video;
        let (sound_index, sound) = selection.sound.unzip();
        let mut assembler = Assembler::default();
        assembler.declare_reordering(video.reorder_depth);
        Ok(Self {
            session,
            description,
            video,
            sound: sound.map(Arc::new),
            sending: [video_index].into_iter().chain(sound_index).collect(),
            assembler,
            watchdog: Watchdog::new(),
            opened: Instant::now(),
            failure: None,
        })
    }

    /// Follows changes in the stream's parameters.
    pub fn description(&self) -> &Description {
        &self.description
    }

    /// The next picture or packet of sound. The first is a key frame, shown at 0.
    ///
    /// Cancelling this loses nothing. After an error, every call returns that error.
    pub async fn next_frame(&mut self) -> Result<Frame, CameraError> {
        poll_fn(|cx| self.poll_frame(cx)).await
    }

    /// The frames that have been read from the camera but not yet handed out.
    pub fn drain(&mut self) -> Vec<Frame> {
        std::iter::from_fn(|| self.assembler.pop()).collect()
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, CameraError>> {
        loop {
            if let Some(frame) = self.assembler.pop() {
                return Poll::Ready(Ok(frame));
            }
            if let Some(failure) = &self.failure {
                return Poll::Ready(Err(failure.clone()));
            }
            self.failure = match self.session.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok(item))) => self.take(item).err(),
                Poll::Ready(Some(Err(error))) => Some(CameraError::from_stream(&error)),
                Poll::Ready(None) => Some(CameraError::Closed),
                // Only an empty socket is silent: a caller that was slow is not the camera's fault.
                Poll::Pending => {
                    let silence = ready!(self.watchdog.poll_silence(cx));
                    Some(if self.sending.is_empty() { CameraError::Closed } else { silence })
                }
            };
        }
    }

    fn take(&mut self, item: CodecItem) -> Result<(), CameraError> {
        match item {
            CodecItem::VideoFrame(picture) => self.take_picture(picture)?,
            CodecItem::AudioFrame(sound) => self.take_sound(&sound),
            CodecItem::Rtcp(report) => self.take_report(&report),
            _ => {}
        }
        Ok(())
    }

    fn take_picture(&mut self, picture: VideoFrame) -> Result<(), CameraError> {
        let now = Instant::now();
        self.watchdog.picture(now);
        if picture.data().len() > MAX_FRAME_BYTES {
            let cause = format!("a frame of {} bytes", picture.data().len());
            return Err(CameraError::BadMedia(cause));
        }
        if picture.has_new_parameters() {
            self.video
                .update(&self.session.streams()[picture.stream_id()])
                .map_err(|error| CameraError::BadMedia(excerpt(&error.to_string())))?;
            self.assembler.declare_reordering(self.video.reorder_depth);
            if let Some(track) = &self.video.track {
                self.description.tracks[0] = track.to_string();
            }
        }
        let (own, arrival) = (picture.timestamp().elapsed(), self.nanos_at(now));
        self.assembler.picture(self.video.track.as_ref(), own, picture.into_data().into(), arrival);
        if !self.assembler.has_started() && now - self.opened > KEY_FRAME_WAIT {
            return Err(CameraError::NoKeyFrame(KEY_FRAME_WAIT));
        }
        Ok(())
    }

    fn take_sound(&mut self, sound: &AudioFrame) {
        let Some(track) = self.sound.clone() else { return };
        // For G.711, retina counts the samples of all channels together.
        let channels = if track.codec == Codec::Aac { 1 } else { track.channels.max(1) };
        let duration = sound.frame_length().get() / u32::from(channels);
        let own = sound.timestamp().elapsed();
        let data = Bytes::copy_from_slice(sound.data());
        let frame = Frame { track, dts: own, pts: own, duration, key: true, data };
        self.assembler.sound(frame, self.nanos_at(Instant::now()));
    }

    /// A server whose source has ended says goodbye on each stream and leaves the socket open.
    fn take_report(&mut self, report: &ReceivedCompoundPacket) {
        if report.pkts().any(|packet| packet.payload_type() == RTCP_GOODBYE) {
            self.sending.retain(|&index| index != report.stream_id());
            if self.sending.is_empty() {
                self.watchdog.goodbye(Instant::now());
            }
        }
    }

    fn nanos_at(&self, now: Instant) -> i64 {
        (now - self.opened).as_nanos() as i64
    }
}
