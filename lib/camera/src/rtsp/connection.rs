//! One playing connection to a camera, from which frames are read until it fails.
//!
//! The task that records the camera owns the [`Connection`], and drives it by asking for frames.
//! The first error is final: the frames that were complete come out first, and the owner must then
//! open a new connection.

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
use super::habits::{Habits, Outcome};
use super::handshake::Session;
use super::message::{Message, Reply};
use super::watchdog::Watchdog;
use crate::login::random_bytes;
use crate::{CameraError, CameraUrl};

/// How long packets may come without yielding a frame. Cameras with "smart" codecs send a key frame
/// as rarely as once a minute.
const KEY_FRAME_TIMEOUT: Duration = Duration::from_secs(150);

/// For this long after opening, exact arrival times are needed to set the clock and to line audio
/// up with video.
const SETTLING_TIME: Duration = Duration::from_secs(5);

/// The mean time between receiver reports, which is RFC 3550's minimum with its correction for
/// reconsideration. Each wait is between half and one and a half times this.
const REPORT_INTERVAL: Duration = Duration::from_millis(4100);

/// A packet that showed the camera to be alive.
#[derive(Clone, Copy)]
struct Progress {
    timestamp: u32,
    arrival: Instant,
}

/// A playing RTSP session. Dropping it ends the session at the camera.
pub struct Connection {
    session: Session,
    /// Indexes of the inputs that have not sent an RTCP BYE.
    sending: Vec<usize>,
    assembler: Assembler,
    watchdog: Watchdog,
    /// The last packet that the watchdog was told of.
    last_progress: Option<Progress>,
    /// Fires when the next keep-alive request is due.
    keep_alive: Pin<Box<Sleep>>,
    /// The keep-alive that the session began with. One that is refused gives way to OPTIONS.
    first_keep_alive_method: &'static str,
    /// Whether the last keep-alive request was itself a second try.
    has_retried: bool,
    /// Fires when the next receiver reports are due.
    report_timer: Pin<Box<Sleep>>,
    /// This receiver's id in its reports.
    ssrc: u32,
    /// When to stop waiting for a datagram that is missing, or for a track's rate to show.
    reorder_timer: Pin<Box<Sleep>>,
    /// Buffer for receiving a datagram; empty over TCP.
    scratch: Vec<u8>,
    received_bytes: u64,
    /// When connecting began, and when the first packet of the main track came.
    dialled: Instant,
    first_packet: Option<Instant>,
    opened: Instant,
    /// When the main track last gave a frame. That is the video, if there is any.
    last_frame: Instant,
    failure: Option<CameraError>,
}

fn random_word() -> u32 {
    u128::from_le_bytes(random_bytes()) as u32
}

/// The waits are random, so that cameras which start together are not sent their reports together.
fn next_report_delay() -> Duration {
    REPORT_INTERVAL.mul_f64(0.5 + f64::from(random_word()) / f64::from(u32::MAX))
}

impl Connection {
    /// Connects, authenticates and starts the stream.
    pub async fn open(url: &CameraUrl) -> Result<Self, CameraError> {
        Self::open_with(url, &mut Habits::default()).await
    }

    /// Like [`Self::open`], for a camera whose `habits` are known. End it with [`Self::close`].
    pub async fn open_with(url: &CameraUrl, habits: &mut Habits) -> Result<Self, CameraError> {
        let dialled = Instant::now();
        let played = Session::play(url, habits).await;
        if let Err(CameraError::NoAnswer(_)) = played {
            habits.learn_start(None);
        }
        let session = played?;
        let is_udp = session.inputs.iter().any(|input| input.udp.is_some());
        Ok(Self {
            sending: (0..session.inputs.len()).collect(),
            assembler: Assembler::new(session.inputs[0].receiver.is_video()),
            watchdog: Watchdog::new(habits.start_timeout),
            last_progress: None,
            keep_alive: Box::pin(sleep(session.timeout / 3)),
            report_timer: Box::pin(sleep(next_report_delay().min(session.timeout / 3))),
            ssrc: random_word(),
            dialled,
            first_packet: None,
            first_keep_alive_method: session.keep_alive_method,
            has_retried: false,
            reorder_timer: Box::pin(sleep(Duration::ZERO)),
            scratch: vec![0; if is_udp { 1 << 16 } else { 0 }],
            received_bytes: 0,
            opened: Instant::now(),
            last_frame: Instant::now(),
            failure: None,
            session,
        })
    }

    /// Ends a connection that has failed, and adds what it has shown to `habits`.
    pub fn close(self, habits: &mut Habits) {
        habits.learn(Outcome {
            first_packet: self.first_packet.map(|arrival| arrival - self.dialled),
            length: self
                .last_progress
                .map_or(Duration::ZERO, |last| last.arrival - self.opened),
            keep_alive_method: self.first_keep_alive_method,
            session_timeout: self.session.timeout,
        });
    }

    /// The tracks that are being received. It follows changes in the stream's parameters.
    pub fn description(&self) -> Description {
        self.session.description()
    }

    pub fn has_video(&self) -> bool {
        self.session.inputs[0].receiver.is_video()
    }

    /// Bytes of RTP payload received so far, whether or not they have made frames yet.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// The next video frame or audio packet. The first is a key frame, shown at 0.
    ///
    /// Cancelling this loses nothing. After an error, every call returns that error.
    pub async fn next_frame(&mut self) -> Result<Frame, CameraError> {
        poll_fn(|cx| self.poll_frame(cx)).await
    }

    /// Lets frames wait up to a tenth of a second to be read, which costs far less CPU. It has no
    /// effect while arrival times are needed to time the frames.
    pub fn allow_delay(&mut self, is_allowed: bool) {
        let is_timed = self.last_frame > self.opened + SETTLING_TIME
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
        for input in &mut self.session.inputs {
            input.receiver.finish(&mut self.assembler);
        }
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, CameraError>> {
        loop {
            if let Some(frame) = self.assembler.pop() {
                if frame.is_video() == self.has_video() {
                    self.last_frame = self
                        .last_progress
                        .map_or(self.last_frame, |progress| progress.arrival);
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

    /// Handles one packet, message or timer.
    fn poll_camera(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CameraError>> {
        if self.keep_alive.is_elapsed() {
            self.has_retried = false;
            self.keep_alive();
            return Poll::Ready(Ok(()));
        }
        if self.report_timer.is_elapsed() {
            self.send_reports();
        }
        // Audio first: there is little of it, and it should not wait behind a burst of video.
        for index in (0..self.session.inputs.len()).rev() {
            let udp = self.session.inputs[index].udp.as_mut();
            if let Some(Poll::Ready(data)) =
                udp.map(|open| open.poll_receive(cx, &mut self.scratch))
            {
                return Poll::Ready(self.take_packet(index, data));
            }
        }
        if let Poll::Ready(message) = self.session.control.poll_message(cx) {
            return Poll::Ready(self.take_message(message?));
        }
        if self.keep_alive.as_mut().poll(cx).is_ready()
            || self.report_timer.as_mut().poll(cx).is_ready()
        {
            return Poll::Ready(Ok(()));
        }
        // Only empty sockets are late or silent: a caller that was slow is not the camera's fault.
        let deadlines = self
            .session
            .inputs
            .iter()
            .filter_map(|input| input.receiver.deadline());
        if let Some(deadline) = deadlines.min() {
            self.reorder_timer
                .as_mut()
                .reset(self.opened + Duration::from_nanos(deadline as u64));
            if self.reorder_timer.as_mut().poll(cx).is_ready() {
                for input in &mut self.session.inputs {
                    input.receiver.release(deadline, &mut self.assembler);
                }
                return Poll::Ready(Ok(()));
            }
        }
        let stall = ready!(self.watchdog.poll_stall(cx));
        Poll::Ready(Err(if self.sending.is_empty() {
            CameraError::Closed
        } else {
            stall
        }))
    }

    fn keep_alive(&mut self) {
        self.session
            .control
            .send_request(self.session.keep_alive_method);
        self.keep_alive
            .as_mut()
            .reset(Instant::now() + self.session.timeout / 3);
    }

    /// Sends a receiver report for each track, the way that the track comes.
    fn send_reports(&mut self) {
        let now = Instant::now();
        for input in &mut self.session.inputs {
            let report = input
                .receiver
                .reception
                .report(self.ssrc, (now - self.opened).as_nanos() as i64);
            match &input.udp {
                Some(udp) => udp.send_report(&report),
                None => self
                    .session
                    .control
                    .send_packet(input.channel.wrapping_add(1), &report),
            }
        }
        // Some cameras take only these as a sign of life.
        self.report_timer
            .as_mut()
            .reset(now + next_report_delay().min(self.session.timeout / 3));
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
                // RTCP comes on the channel after its track's.
                if let Some(index) = on(channel).or(on(channel.wrapping_sub(1))) {
                    self.take_packet(index, data)?;
                }
            }
            Message::Reply(reply) => self.take_reply(&reply),
            Message::Request(_) => {}
        }
        Ok(())
    }

    /// Handles the reply to a keep-alive request. A camera may want to authenticate again, or not
    /// know a method that it listed.
    fn take_reply(&mut self, reply: &Reply) {
        match reply.status {
            401 => self
                .session
                .control
                .login
                .take_challenges(reply.challenges()),
            400.. if self.session.keep_alive_method != "OPTIONS" => {
                self.session.keep_alive_method = "OPTIONS"
            }
            _ => return,
        }
        if !std::mem::replace(&mut self.has_retried, true) {
            self.keep_alive();
        }
    }

    /// Handles an RTP or RTCP packet of the input at `index`.
    fn take_packet(&mut self, index: usize, data: Bytes) -> Result<(), CameraError> {
        let now = Instant::now();
        let arrival = (now - self.opened).as_nanos() as i64;
        let is_bye = rtp::is_bye(&data);
        self.session.inputs[index]
            .receiver
            .reception
            .on_report(&data, arrival);
        let Some(packet) = Packet::parse(data, arrival) else {
            // A server whose source has ended sends BYE on each track and leaves the socket open.
            if is_bye {
                self.sending.retain(|&other| other != index);
                if self.sending.is_empty() {
                    self.watchdog.on_bye(now);
                }
            }
            return Ok(());
        };
        // A camera whose timestamps stand still is alive too.
        let is_progress = |last: Progress| {
            last.timestamp != packet.timestamp || now - last.arrival > Duration::from_secs(1)
        };
        if index == 0 && !packet.payload.is_empty() && self.last_progress.is_none_or(is_progress) {
            self.last_progress = Some(Progress {
                timestamp: packet.timestamp,
                arrival: now,
            });
            self.first_packet.get_or_insert(now);
            self.watchdog.on_frame(now);
        }
        self.received_bytes += packet.payload.len() as u64;
        self.session.inputs[index]
            .receiver
            .push(packet, &mut self.assembler);
        if self.session.inputs[0].receiver.is_undecodable(arrival) {
            Err(CameraError::Undecodable)
        } else if now - self.last_frame > KEY_FRAME_TIMEOUT {
            Err(CameraError::NoKeyFrame(KEY_FRAME_TIMEOUT))
        } else {
            Ok(())
        }
    }
}
