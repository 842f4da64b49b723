//! One client's RTSP session: its tracks, its position, and its seeks and pauses.
//!
//! The connection owns the session. Each seek or change of speed starts a new viewing, which is
//! admitted anew, while the RTP clock runs on. When a viewing ends or fails, the client gets an
//! RTCP BYE, and the session stays open for another seek.

use std::collections::VecDeque;
use std::fmt::Write;
use std::io;
use std::time::Duration;

use rtsp_types::{StatusCode, headers};
use stagger_media::rtp::Sender;
use stagger_model::WallTime;
use stagger_presentation_client::{Client, Event, Frame, Position, Span, Viewing};
use stagger_rpc::random_id;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::error::RtspError;
use super::range::{self, Bound};
use super::transport::{Protocol, Transport, Writer};
use super::{Headers, SESSION_TIMEOUT};
use crate::auth::AuthContext;
use crate::error::Error;
use crate::params::{Query, VideoParams};

/// How long a new viewing may take to give its first frame.
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(12);
/// How much video is read to discover tracks, when no index says which kinds there are.
const SHORT_LOOKAHEAD: Duration = Duration::from_millis(400);
/// How much video is read at most to find the kinds of track that the index lists.
const LONG_LOOKAHEAD: Duration = Duration::from_secs(4);
/// Maximum number of frames read to discover tracks.
const MAX_LOOKAHEAD_FRAMES: usize = 1024;
/// How long before they are due frames may be sent.
const SEND_AHEAD: Duration = Duration::from_millis(500);
/// Interval between a track's RTCP sender reports, in nanoseconds of the RTP clock.
const REPORT_INTERVAL_NANOS: i64 = 2_500_000_000;

/// One track of a session.
struct TrackState {
    sender: Sender,
    /// How the track is sent; `None` until the client has set it up.
    transport: Option<Transport>,
    /// When the next sender report is due, in nanoseconds of the RTP clock.
    next_report_nanos: i64,
}

/// A frame, with the wall time at which it was recorded.
pub struct TimedFrame {
    frame: Frame,
    time: WallTime,
}

/// What a viewing gives next: a frame, its end, or a failure.
type NextFrame = Result<Option<TimedFrame>, Error>;

pub struct Session {
    id: String,
    auth: AuthContext,
    client: Client,
    params: VideoParams,
    /// The URL that was described, without its query or its credentials.
    base_url: String,
    query: Query,
    /// The tracks in the order of the SDP, with video first.
    tracks: Vec<TrackState>,
    /// The described video, from its first frame. Its end means nothing if the session is live.
    span: Span,
    is_live: bool,
    /// The source of frames; `None` after its end, or a refused seek. A viewing that is not read
    /// soon gives up its reservation by itself.
    viewing: Option<Viewing>,
    /// The speed that the last PLAY asked for.
    speed: f64,
    /// The end that the last PLAY asked for, if it is before the end of `span`.
    until: Option<WallTime>,
    /// Frames that have been read and not yet sent.
    pending: VecDeque<TimedFrame>,
    is_playing: bool,
    /// Wall time of the last frame sent.
    position: Option<WallTime>,
    /// Added to the viewing's timestamps to put them on the RTP clock, which never goes back.
    shift_nanos: i64,
    /// The latest presentation time sent, on the RTP clock.
    clock_nanos: i64,
    /// The wall time that sender reports give for the RTP clock's zero.
    epoch: WallTime,
}

/// The next frame of `viewing`. Gaps are skipped, as RTP cannot announce them.
async fn next_frame(viewing: &mut Viewing) -> NextFrame {
    loop {
        match viewing.next().await? {
            Some(Event::Frame(frame, stamp)) => {
                return Ok(Some(TimedFrame {
                    frame,
                    time: stamp.time,
                }));
            }
            Some(Event::Gap(_)) => {}
            None => return Ok(None),
        }
    }
}

/// Starts a viewing, and reads its first frame.
async fn start_viewing(
    client: &Client,
    params: &VideoParams,
) -> Result<(Viewing, TimedFrame), Error> {
    let name = &params.name;
    let mut viewing = client.view(name.as_str(), params.view_options()).await?;
    let first = timeout(FIRST_FRAME_TIMEOUT, next_frame(&mut viewing)).await;
    match first.unwrap_or(Ok(None))? {
        Some(first) => Ok((viewing, first)),
        None => Err(Error::Unavailable(format!(
            "\"{name}\" has no video to send now; see `stagger status`"
        ))),
    }
}

/// Reads on from the `first` frame until each kind of track has appeared, since the SDP must list
/// them all. Returns the frames that were read.
async fn look_ahead(
    client: &Client,
    params: &VideoParams,
    viewing: &mut Viewing,
    first: TimedFrame,
) -> Result<VecDeque<TimedFrame>, Error> {
    let start = first.time;
    let mut frames = VecDeque::from([first]);
    // At any other speed, there is only video.
    if params.speed != 1.0 {
        return Ok(frames);
    }
    let mut expects_video = true;
    let mut expects_audio = true;
    let mut lookahead = SHORT_LOOKAHEAD;
    let from = Some(Position::At(start));
    let to = Some(Position::At(start + LONG_LOOKAHEAD));
    if !viewing.is_live()
        && let Ok(index) = client.block_index(params.name.as_str(), from, to).await
    {
        expects_video = index.entries.iter().any(|entry| entry.summary.has_video);
        expects_audio = index
            .entries
            .iter()
            .any(|entry| entry.summary.audio_format != 0);
        lookahead = LONG_LOOKAHEAD;
    }
    let has_enough = |frames: &VecDeque<TimedFrame>| {
        let lacks_video = expects_video && !frames.iter().any(|each| each.frame.is_video());
        let lacks_audio = expects_audio && frames.iter().all(|each| each.frame.is_video());
        !(lacks_video || lacks_audio)
            || frames.len() >= MAX_LOOKAHEAD_FRAMES
            || frames.iter().any(|each| start + lookahead < each.time)
    };
    let deadline = Instant::now() + lookahead + SHORT_LOOKAHEAD;
    while !has_enough(&frames)
        && let Ok(next) = timeout_at(deadline, next_frame(viewing)).await
    {
        let Some(next) = next? else { break };
        frames.push_back(next);
    }
    Ok(frames)
}

/// The tracks of `frames` that RTP can carry, with video first. Fails if it cannot carry the first.
fn tracks_of(frames: &VecDeque<TimedFrame>) -> Result<Vec<TrackState>, RtspError> {
    let mut tracks = Vec::<TrackState>::new();
    let video = frames.iter().filter(|each| each.frame.is_video());
    for TimedFrame { frame, .. } in video.chain(frames) {
        if tracks
            .iter()
            .any(|track| track.sender.track().id == frame.track.id)
        {
            continue;
        }
        match Sender::new(&frame.track, random_id()) {
            Some(sender) => tracks.push(TrackState {
                sender,
                transport: None,
                next_report_nanos: i64::MIN,
            }),
            None if tracks.is_empty() => {
                let codec = frame.track.codec;
                let why = format!("{codec} is not sent over RTSP; play video.mp4 over HTTP");
                return Err(RtspError::new(StatusCode::UnsupportedMediaType, why));
            }
            None => {}
        }
    }
    Ok(tracks)
}

impl Session {
    /// Starts viewing, to learn the tracks. Nothing is sent until [`Self::play`].
    pub async fn open(
        auth: AuthContext,
        client: Client,
        params: VideoParams,
        base_url: String,
        query: Query,
    ) -> Result<Self, RtspError> {
        let (mut viewing, first) = start_viewing(&client, &params).await?;
        let start = first.time;
        let pending = look_ahead(&client, &params, &mut viewing, first).await?;
        let tracks = tracks_of(&pending)?;
        let from = if params.speed < 0.0 {
            viewing.span().from
        } else {
            start
        };
        Ok(Self {
            id: format!("{:016x}", random_id()),
            span: Span {
                from,
                to: viewing.span().to,
            },
            is_live: viewing.is_live(),
            viewing: Some(viewing),
            is_playing: false,
            position: None,
            speed: params.speed,
            until: None,
            shift_nanos: 0,
            clock_nanos: 0,
            epoch: start,
            auth,
            client,
            params,
            base_url,
            query,
            tracks,
            pending,
        })
    }

    /// The URL by which the client names the track at `index`.
    fn control_url(&self, index: usize) -> String {
        format!(
            "{}?{}",
            self.base_url,
            self.query.clone().with("track", index)
        )
    }

    /// Writes `time` as normal play time: seconds since the start of the described video.
    fn format_npt(&self, time: WallTime) -> String {
        format!("{:.3}", time.since(self.span.from).as_secs_f64())
    }

    /// The body of the reply to DESCRIBE.
    pub fn sdp(&self) -> String {
        let name = &self.params.name;
        let range = if self.is_live {
            "now-".into()
        } else {
            format!("0-{}", self.format_npt(self.span.to))
        };
        let mut sdp = format!(
            "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns={name}\r\nc=IN IP4 0.0.0.0\r\nt=0 \
             0\r\na=control:*\r\na=range:npt={range}\r\n"
        );
        for (index, track) in self.tracks.iter().enumerate() {
            sdp += &track.sender.describe();
            let _ = write!(sdp, "a=control:{}\r\n", self.control_url(index));
        }
        sdp
    }

    fn session_header(&self) -> (headers::HeaderName, String) {
        (
            headers::SESSION,
            format!("{};timeout={}", self.id, SESSION_TIMEOUT.as_secs()),
        )
    }

    /// Answers SETUP: the track at `index` will be sent over `transport`.
    pub fn set_up(&mut self, index: usize, transport: Transport) -> Result<Headers, Error> {
        let Some(track) = self.tracks.get_mut(index) else {
            return Err(Error::NotFound(
                "there is no such track; ask for the description again".into(),
            ));
        };
        let agreed = format!("{transport};ssrc={:08X}", track.sender.ssrc());
        track.transport = Some(transport);
        Ok(vec![(headers::TRANSPORT, agreed), self.session_header()])
    }

    /// Whether the value of a `Session` header names this session.
    pub fn matches_header(&self, header: &str) -> bool {
        header.split(';').next().map(str::trim) == Some(&self.id)
    }

    /// Whether the client has sent RTCP reports over UDP since the last call.
    pub fn take_reports(&self) -> bool {
        let mut has_reported = false;
        for transport in self.tracks.iter().flat_map(|track| &track.transport) {
            has_reported |= transport.take_reports();
        }
        has_reported
    }

    /// Answers PLAY, given its `Range` and `Scale` headers. If a seek is refused, the session is
    /// left paused where it was.
    pub async fn play(
        &mut self,
        range: Option<&str>,
        scale: Option<&str>,
    ) -> Result<Headers, RtspError> {
        self.auth.check()?;
        if self.tracks.iter().all(|track| track.transport.is_none()) {
            return Err(RtspError::new(
                StatusCode::MethodNotValidInThisState,
                "SETUP a track first",
            ));
        }
        let Some((start, end)) = range.map_or(Some((None, None)), range::parse) else {
            return Err(RtspError::new(
                StatusCode::InvalidRange,
                "write the range as npt=SECONDS- or clock=YYYYMMDDTHHMMSSZ-",
            ));
        };
        let speed = scale
            .map_or(Ok(self.params.speed), str::parse)
            .map_err(|_| Error::invalid("the scale must be a number"))?;

        // Players send `npt=0-` when they mean wherever the stream is, and repeat the described
        // end.
        let is_fresh = self.position.is_none() && self.viewing.is_some();
        let ignores_zero = is_fresh || self.is_live;
        let start = start.filter(|&start| !(ignores_zero && start == Bound::After(Duration::ZERO)));
        let described_end = self.span.to - Duration::from_millis(1);
        let end = end
            .and_then(|end| self.time_of(end))
            .filter(|&end| end < described_end);

        let keeps_position = start.is_none_or(|start| start == Bound::Now && is_fresh);
        let is_resuming = keeps_position && end.is_none() && speed == self.speed;
        if !is_resuming || self.viewing.is_none() {
            self.seek(start, end, speed).await?;
        }
        self.is_playing = true;
        for track in &mut self.tracks {
            track.next_report_nanos = i64::MIN;
        }
        let mut headers = self.play_headers(matches!(start, Some(Bound::At(_))));
        if scale.is_some() {
            headers.push((headers::SCALE, speed.to_string()));
        }
        Ok(headers)
    }

    /// Replaces the viewing with one from `start`, or else from the current position.
    async fn seek(
        &mut self,
        start: Option<Bound>,
        end: Option<WallTime>,
        speed: f64,
    ) -> Result<(), RtspError> {
        let keeps_end = start.is_none() && speed * self.speed > 0.0;
        let until = end.or(self.until.filter(|_| keeps_end));
        let first = start
            .map_or(self.position, |start| self.time_of(start))
            .map(Position::At);
        let last = until.map(Position::At);
        let mut params = VideoParams {
            speed,
            ..self.params.clone()
        };
        if speed < 0.0 {
            params.from = last.or(params.from);
            params.to = first.or(params.to);
        } else {
            params.from = first.or(params.from);
            params.to = last.or(params.to);
        }
        params.clamp_to_link(&self.auth)?;

        // The old viewing goes first, so that its reservation is free for the new one.
        self.is_playing = false;
        self.drop_viewing();
        let (viewing, first_frame) = match start_viewing(&self.client, &params).await {
            Err(error @ Error::NotFound(_)) => {
                return Err(RtspError::new(
                    StatusCode::InvalidRange,
                    error.message_for_players(),
                ));
            }
            other => other?,
        };
        self.speed = speed;
        self.until = until;
        self.shift_nanos = self
            .clock_nanos
            .saturating_add(SEND_AHEAD.as_nanos() as i64);
        self.viewing = Some(viewing);
        self.pending.push_back(first_frame);
        Ok(())
    }

    fn drop_viewing(&mut self) {
        self.viewing = None;
        self.pending = VecDeque::new();
    }

    /// The headers that tell a client where playing starts. With `uses_clock`, the range is in
    /// wall time, and otherwise in normal play time.
    fn play_headers(&self, uses_clock: bool) -> Headers {
        let next = self.pending.front();
        let start = next
            .map(|next| next.time)
            .or(self.position)
            .unwrap_or(self.span.from);
        let start_nanos = next.map_or(self.clock_nanos, |next| {
            next.frame.pts_nanos().saturating_add(self.shift_nanos)
        });

        let mut rtp_info = Vec::new();
        for (index, track) in self.tracks.iter().enumerate() {
            if track.transport.is_some() {
                let url = self.control_url(index);
                let sequence = track.sender.next_sequence();
                let timestamp = track.sender.timestamp(start_nanos);
                rtp_info.push(format!("url={url};seq={sequence};rtptime={timestamp}"));
            }
        }

        let described_end = (!self.is_live).then_some(self.span.to);
        let end = self
            .until
            .or(described_end)
            .filter(|&end| self.speed == 1.0 && start < end);
        let unit = if uses_clock { "clock" } else { "npt" };
        let format = |time| {
            if uses_clock {
                range::format_clock(time)
            } else {
                self.format_npt(time)
            }
        };
        let range = format!(
            "{unit}={}-{}",
            format(start),
            end.map(format).unwrap_or_default()
        );
        vec![
            self.session_header(),
            (headers::RANGE, range),
            (headers::RTP_INFO, rtp_info.join(",")),
        ]
    }

    /// The wall time of one end of a range; `None` for the live edge.
    fn time_of(&self, bound: Bound) -> Option<WallTime> {
        match bound {
            Bound::After(offset) => Some(self.span.from + offset),
            Bound::At(time) => Some(time),
            Bound::Now => None,
        }
    }

    /// Answers PAUSE.
    pub fn pause(&mut self) -> Headers {
        self.is_playing = false;
        // Live video does not wait, so the next PLAY continues from the disks.
        if self.position.is_some() && self.viewing.as_ref().is_some_and(Viewing::is_live) {
            self.drop_viewing();
        }
        vec![self.session_header()]
    }

    pub fn is_playing(&self) -> bool {
        self.is_playing
    }

    /// Waits for the next frame to send. No frame is lost if the future is dropped.
    pub async fn next(&mut self) -> NextFrame {
        self.auth.check()?;
        match (self.pending.pop_front(), &mut self.viewing) {
            (None, Some(viewing)) => next_frame(viewing).await,
            (pending, _) => Ok(pending),
        }
    }

    /// Sends the result of [`Self::next`]: a frame's packets, or else the end of the stream.
    pub async fn send(&mut self, next: NextFrame, writer: &mut Writer) -> io::Result<()> {
        let TimedFrame { frame, time } = match next {
            Ok(Some(next)) => next,
            Ok(None) => return self.end(None, writer).await,
            Err(error) => return self.end(Some(error.to_string()), writer).await,
        };
        let dts = frame.dts_nanos().saturating_add(self.shift_nanos);
        let pts = frame.pts_nanos().saturating_add(self.shift_nanos);
        self.clock_nanos = self.clock_nanos.max(pts);

        let Some(index) = self
            .tracks
            .iter()
            .position(|track| track.sender.carries(&frame.track))
        else {
            // A track that the SDP lacks is left out, unless it replaces the described video.
            let is_replaced = |track: &TrackState| {
                let described = track.sender.track();
                described.id == frame.track.id && described.codec.is_video()
            };
            if frame.is_video() && self.tracks.iter().any(is_replaced) {
                let codec = frame.track.codec;
                let why = format!("its video has changed to {codec}, which needs a new session");
                return self.end(Some(why), writer).await;
            }
            return Ok(());
        };
        if index == 0 || self.position.is_none() {
            self.position = Some(time);
        }
        let track = &mut self.tracks[index];
        let Some(transport) = &track.transport else {
            return Ok(());
        };
        if track.next_report_nanos <= dts {
            track.next_report_nanos = dts.saturating_add(REPORT_INTERVAL_NANOS);
            let report = track.sender.report(pts, self.epoch.shifted(pts).0, false);
            writer.send(transport, Protocol::Rtcp, &[report]).await?;
        }
        let packets = track.sender.packets(&frame, pts);
        writer.send(transport, Protocol::Rtp, &packets).await
    }

    /// Logs any `failure`, and sends an RTCP BYE on each track. The client can still seek, and is
    /// then told of a failure that persists.
    async fn end(&mut self, failure: Option<String>, writer: &mut Writer) -> io::Result<()> {
        if let Some(why) = failure {
            tracing::warn!(
                "an RTSP viewer of \"{}\" is stopped: {why}",
                self.params.name
            );
        }
        self.is_playing = false;
        self.viewing = None;
        // Frames go out early, and a player stops at the BYE even if it has some left to show.
        sleep(SEND_AHEAD).await;
        let wall_time = self.epoch.shifted(self.clock_nanos);
        for track in &self.tracks {
            if let Some(transport) = &track.transport {
                let bye = track.sender.report(self.clock_nanos, wall_time.0, true);
                writer.send(transport, Protocol::Rtcp, &[bye]).await?;
            }
        }
        Ok(())
    }
}
