//! One playing connection to a camera, from which frames are read until it fails.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use stagger_media::Frame;
use stagger_media::rtp::{self, Packet};
use tokio::time::{Instant, Sleep, sleep};

use super::Description;
use super::assemble::Assembler;
use super::handshake::Session;
use super::message::{Message, Reply};
use super::watchdog::Watchdog;
use crate::{CameraError, CameraUrl};

/// Cameras with "smart" codecs send a key frame as rarely as once a minute.
const KEY_FRAME_WAIT: Duration = Duration::from_secs(150);

/// For so long, arrival times set the clock, and the sound against the pictures.
const SETTLING: Duration = Duration::from_secs(5);

/// Dropping this ends the camera's session.
pub struct Connection {
    session: Session,
    /// The inputs that have not said goodbye.
    sending: Vec<usize>,
    assembler: Assembler,
    watchdog: Watchdog,
    /// The timestamp of the last packet that the watchdog was told of, and when that came.
    watched: Option<(u32, Instant)>,
    keep_alive: Pin<Box<Sleep>>,
    /// The last request to keep alive was itself a second try.
    has_retried: bool,
    /// When to stop waiting for a datagram that is missing.
    reordering: Pin<Box<Sleep>>,
    scratch: Vec<u8>,
    received_bytes: u64,
    opened: Instant,
    last_frame: Instant,
    failure: Option<CameraError>,
}

impl Connection {
    pub async fn open(url: &CameraUrl) -> Result<Self, CameraError> {
        let session = Session::play(url).await?;
        let is_udp = session.inputs.iter().any(|input| input.datagrams.is_some());
        Ok(Self {
            sending: (0..session.inputs.len()).collect(),
            assembler: Assembler::new(session.inputs[0].receiver.is_video()),
            watchdog: Watchdog::new(),
            watched: None,
            keep_alive: Box::pin(sleep(session.keep_alive.1)),
            has_retried: false,
            reordering: Box::pin(sleep(Duration::ZERO)),
            scratch: vec![0; if is_udp { 1 << 16 } else { 0 }],
            received_bytes: 0,
            opened: Instant::now(),
            last_frame: Instant::now(),
            failure: None,
            session,
        })
    }

    /// Follows changes in the stream's parameters.
    pub fn description(&self) -> Description {
        self.session.description()
    }

    pub fn has_video(&self) -> bool {
        self.session.inputs[0].receiver.is_video()
    }

    /// Of media, whether or not it has made frames yet.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// The next picture or packet of sound. The first is a key frame, shown at 0.
    ///
    /// Cancelling this loses nothing. After an error, every call returns that error.
    pub async fn next_frame(&mut self) -> Result<Frame, CameraError> {
        poll_fn(|cx| self.poll_frame(cx)).await
    }

    /// Lets frames wait a tenth of a second to be read, which costs far less, unless their arrival is needed to time them.
    pub fn allow_delay(&mut self, is_allowed: bool) {
        let is_timed = self.last_frame > self.opened + SETTLING
            && self
                .session
                .inputs
                .iter()
                .all(|input| input.receiver.has_clock());
        self.session.control.allow_delay(is_allowed && is_timed);
    }

    /// Whether packets have been lost or damaged since the last call.
    pub fn take_loss(&mut self) -> bool {
        self.assembler.take_loss()
    }

    /// The whole frames that have been read from the camera but not yet handed out.
    pub fn drain(&mut self) -> Vec<Frame> {
        self.finish();
        std::iter::from_fn(|| self.assembler.pop()).collect()
    }

    fn finish(&mut self) {
        self.session
            .inputs
            .iter_mut()
            .for_each(|input| input.receiver.finish(&mut self.assembler));
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, CameraError>> {
        loop {
            if let Some(frame) = self.assembler.pop() {
                if frame.is_video() == self.has_video() {
                    self.last_frame = self.watched.map_or(self.last_frame, |(_, at)| at);
                }
                return Poll::Ready(Ok(frame));
            }
            if let Some(failure) = &self.failure {
                return Poll::Ready(Err(failure.clone()));
            }
            if let Err(failure) = ready!(self.poll_camera(cx)) {
                self.failure = Some(failure);
                self.finish();
            }
        }
    }

    /// Takes in one thing that has come or fallen due.
    fn poll_camera(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CameraError>> {
        if self.keep_alive.is_elapsed() {
            self.has_retried = false;
            self.keep_alive();
            return Poll::Ready(Ok(()));
        }
        // Sound first: there is little of it, and it should not wait behind a burst of video.
        for place in (0..self.session.inputs.len()).rev() {
            let datagrams = self.session.inputs[place].datagrams.as_mut();
            if let Some(Poll::Ready(data)) =
                datagrams.map(|open| open.poll_receive(cx, &mut self.scratch))
            {
                return Poll::Ready(self.take_packet(place, data));
            }
        }
        if let Poll::Ready(message) = self.session.control.poll_message(cx) {
            return Poll::Ready(self.take_message(message?));
        }
        if self.keep_alive.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        // Only empty sockets are late or silent: a caller that was slow is not the camera's fault.
        if let Some(deadline) = self
            .session
            .inputs
            .iter()
            .filter_map(|input| input.receiver.deadline())
            .min()
        {
            self.reordering
                .as_mut()
                .reset(self.opened + Duration::from_nanos(deadline as u64));
            if self.reordering.as_mut().poll(cx).is_ready() {
                self.session
                    .inputs
                    .iter_mut()
                    .for_each(|input| input.receiver.release(deadline, &mut self.assembler));
                return Poll::Ready(Ok(()));
            }
        }
        let silence = ready!(self.watchdog.poll_silence(cx));
        Poll::Ready(Err(if self.sending.is_empty() {
            CameraError::Closed
        } else {
            silence
        }))
    }

    fn keep_alive(&mut self) {
        let Session {
            control,
            inputs,
            keep_alive: (method, interval),
            ..
        } = &mut self.session;
        control.tell(method);
        inputs
            .iter()
            .flat_map(|input| &input.datagrams)
            .for_each(|datagrams| datagrams.report());
        self.keep_alive.as_mut().reset(Instant::now() + *interval);
    }

    fn take_message(&mut self, message: Message) -> Result<(), CameraError> {
        match message {
            Message::Media { channel, data } => {
                let on = |channel| {
                    self.session
                        .inputs
                        .iter()
                        .position(|input| input.channel == channel)
                };
                on(channel)
                    .or(on(channel.wrapping_sub(1)))
                    .map_or(Ok(()), |place| self.take_packet(place, data))?;
            }
            Message::Reply(reply) => self.take_reply(&reply),
            Message::Request(_) => {}
        }
        Ok(())
    }

    /// A camera may want a new login, or not know a method that it listed.
    fn take_reply(&mut self, reply: &Reply) {
        match reply.status {
            401 => self.session.control.take_challenge(reply),
            400.. if self.session.keep_alive.0 != "OPTIONS" => {
                self.session.keep_alive.0 = "OPTIONS"
            }
            _ => return,
        }
        if !std::mem::replace(&mut self.has_retried, true) {
            self.keep_alive();
        }
    }

    fn take_packet(&mut self, place: usize, data: Bytes) -> Result<(), CameraError> {
        let now = Instant::now();
        let is_goodbye = rtp::is_goodbye(&data);
        let Some(packet) = Packet::parse(data, (now - self.opened).as_nanos() as i64) else {
            // A server whose source has ended says goodbye on each track and leaves the socket open.
            if is_goodbye {
                self.sending.retain(|&other| other != place);
                if self.sending.is_empty() {
                    self.watchdog.goodbye(now);
                }
            }
            return Ok(());
        };
        // A camera whose timestamps stand still is alive too.
        let is_news =
            |(timestamp, at)| timestamp != packet.timestamp || now - at > Duration::from_secs(1);
        if place == 0 && !packet.payload.is_empty() && self.watched.is_none_or(is_news) {
            self.watched = Some((packet.timestamp, now));
            self.watchdog.picture(now);
        }
        self.received_bytes += packet.payload.len() as u64;
        self.session.inputs[place]
            .receiver
            .push(packet, &mut self.assembler);
        if now - self.last_frame > KEY_FRAME_WAIT {
            Err(CameraError::NoKeyFrame(KEY_FRAME_WAIT))
        } else {
            Ok(())
        }
    }
}
