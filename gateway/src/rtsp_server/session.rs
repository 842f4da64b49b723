//! One client's viewing: its tracks, where it is, and its seeks and pauses.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use rtsp_types::{StatusCode, headers};
use stagger_media::rtp::Sender;
use stagger_model::WallTime;
use stagger_presentation_client::{Entry, Error, Event, Frame, Position, Span, Stamp, Viewing};
use stagger_rpc::random_id;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use super::range::{self, Mark};
use super::transport::{Transport, Wire};
use super::{Fields, Refusal, TIMEOUT};
use crate::asked::{Asked, Query};
use crate::pass::Pass;

/// How long a first frame is waited for.
const PATIENCE: Duration = Duration::from_secs(12);
/// How much is looked through for further tracks: if it is not known which there are, and if it is.
const PEEK: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(4));
const MOST_PEEKED: usize = 1024;
/// Frames go out up to so long before they are due.
const LEAD: Duration = Duration::from_millis(500);
const REPORT_NANOS: i64 = 2_500_000_000;

struct Lane {
    sender: Sender,
    transport: Option<Transport>,
    /// When its next report is due, on the session's clock.
    report_at: i64,
}

pub struct Session {
    id: String,
    pass: Pass,
    asked: Asked,
    url: (String, Query),
    lanes: Vec<Lane>,
    /// What was described, from its first frame. Of a live stream, it has no end.
    span: Span,
    is_live: bool,
    /// One that is paused soon gives up its place by itself.
    viewing: Option<Viewing>,
    /// As the last PLAY gave them.
    speed: f64,
    until: Option<WallTime>,
    /// Frames that have been read and not sent.
    ahead: VecDeque<(Frame, Stamp)>,
    is_playing: bool,
    /// Of the last frame sent.
    position: Option<WallTime>,
    /// RTP's clock never goes back. This is added to a viewing's timestamps, and how far it has got.
    shift: i64,
    clock: i64,
    /// The wall time that reports give for the clock's zero.
    epoch: WallTime,
}

type Next = Result<Option<(Frame, Stamp)>, Error>;

async fn next_frame(viewing: &mut Viewing) -> Next {
    loop {
        match viewing.next().await? {
            Some(Event::Frame(frame, stamp)) => return Ok(Some((frame, stamp))),
            Some(Event::Gap(_)) => {}
            None => return Ok(None),
        }
    }
}

/// Begins to view, and reads the first frame.
async fn begin(pass: &Pass, asked: &Asked) -> Result<(Viewing, (Frame, Stamp)), Refusal> {
    let mut viewing = pass
        .client
        .view(asked.name.as_str(), asked.view_options())
        .await?;
    let silent = || {
        Status::unavailable(format!(
            "\"{}\" has no video to send now; see `stagger status`",
            asked.name
        ))
    };
    let first = timeout_at(Instant::now() + PATIENCE, next_frame(&mut viewing))
        .await
        .map_err(|_| silent())??;
    Ok((viewing, first.ok_or_else(silent)?))
}

impl Session {
    pub async fn open(
        pass: Pass,
        asked: Asked,
        url: String,
        query: Query,
    ) -> Result<Self, Refusal> {
        let (mut viewing, first) = begin(&pass, &asked).await?;
        let began = first.1.time;
        let [from, to] = [began, began + PEEK.1].map(|time| Some(Position::At(time)));
        let is_plain = !viewing.is_live() && asked.speed == 1.0;
        let outline = if is_plain {
            pass.client
                .outline(asked.name.as_str(), from, to)
                .await
                .ok()
        } else {
            None
        };
        let expects = |is_video: bool| {
            let has = |entry: &Entry| {
                if is_video {
                    entry.summary.has_video
                } else {
                    entry.summary.sound_format != 0
                }
            };
            outline
                .as_ref()
                .is_none_or(|outline| outline.entries.iter().any(has))
        };
        let (peek, expected) = (
            if outline.is_some() { PEEK.1 } else { PEEK.0 },
            [true, false].map(|kind| expects(kind).then_some(kind)),
        );
        let (mut ahead, enough_at) = (VecDeque::from([first]), Instant::now() + peek + PEEK.0);
        let has_enough = |ahead: &VecDeque<(Frame, Stamp)>| {
            let has_all = expected
                .iter()
                .flatten()
                .all(|&is_video| ahead.iter().any(|(frame, _)| frame.is_video() == is_video));
            asked.speed != 1.0
                || has_all
                || ahead.len() >= MOST_PEEKED
                || ahead.iter().any(|(_, stamp)| began + peek < stamp.time)
        };
        while !has_enough(&ahead)
            && let Ok(next) = timeout_at(enough_at, next_frame(&mut viewing)).await
        {
            let Some(next) = next? else { break };
            ahead.push_back(next);
        }
        let mut lanes = Vec::<Lane>::new();
        for (frame, _) in ahead
            .iter()
            .filter(|(frame, _)| frame.is_video())
            .chain(&ahead)
        {
            match Sender::new(&frame.track, random_id()) {
                _ if lanes
                    .iter()
                    .any(|lane| lane.sender.track().id == frame.track.id) => {}
                Some(sender) => lanes.push(Lane {
                    sender,
                    transport: None,
                    report_at: i64::MIN,
                }),
                None if lanes.is_empty() => {
                    let why = format!(
                        "{} is not sent over RTSP; play video.mp4 over HTTP",
                        frame.track.codec
                    );
                    return Err(Refusal(StatusCode::UnsupportedMediaType, why));
                }
                None => {}
            }
        }
        let from = if asked.speed < 0.0 {
            viewing.span().from
        } else {
            began
        };
        Ok(Self {
            id: format!("{:016x}", random_id()),
            span: Span {
                from,
                to: viewing.span().to,
            },
            is_live: viewing.is_live(),
            viewing: Some(viewing),
            url: (url, query),
            is_playing: false,
            position: None,
            speed: asked.speed,
            until: None,
            shift: 0,
            clock: 0,
            epoch: began,
            pass,
            asked,
            lanes,
            ahead,
        })
    }

    fn control(&self, track: usize) -> String {
        format!("{}?{}", self.url.0, self.url.1.clone().with("track", track))
    }

    fn npt(&self, time: WallTime) -> String {
        format!("{:.3}", time.since(self.span.from).as_secs_f64())
    }

    pub fn describe(&self) -> String {
        let range = if self.is_live {
            "now-".into()
        } else {
            format!("0-{}", self.npt(self.span.to))
        };
        let section = |(track, lane): (usize, &Lane)| {
            format!(
                "{}a=control:{}\r\n",
                lane.sender.describe(),
                self.control(track)
            )
        };
        let sections: String = self.lanes.iter().enumerate().map(section).collect();
        format!(
            "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns={}\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\na=control:*\r\na=range:npt={range}\r\n{sections}",
            self.asked.name
        )
    }

    fn named(&self) -> (headers::HeaderName, String) {
        (
            headers::SESSION,
            format!("{};timeout={}", self.id, TIMEOUT.as_secs()),
        )
    }

    pub fn set_up(&mut self, track: usize, transport: Transport) -> Result<Fields, Refusal> {
        let lane = self.lanes.get_mut(track).ok_or_else(|| {
            Status::not_found("there is no such track; ask for the description again")
        })?;
        let agreed = format!("{transport};ssrc={:08X}", lane.sender.source());
        lane.transport = Some(transport);
        Ok(vec![(headers::TRANSPORT, agreed), self.named()])
    }

    /// Whether a `Session` header is for this one.
    pub fn is_named(&self, header: &str) -> bool {
        header.split(';').next().map(str::trim) == Some(&self.id)
    }

    /// Whether its client has sent reports over UDP since this was last asked.
    pub fn has_heard(&self) -> bool {
        self.lanes
            .iter()
            .flat_map(|lane| &lane.transport)
            .filter(|transport| transport.has_heard())
            .count()
            > 0
    }

    /// A seek that is refused leaves it paused where it was.
    pub async fn play(
        &mut self,
        range: Option<&str>,
        scale: Option<&str>,
    ) -> Result<Fields, Refusal> {
        self.pass.check()?;
        if self.lanes.iter().all(|lane| lane.transport.is_none()) {
            return Err(Refusal(
                StatusCode::MethodNotValidInThisState,
                "SETUP a track first".into(),
            ));
        }
        let invalid = || {
            Refusal(
                StatusCode::InvalidRange,
                "write the range as npt=SECONDS- or clock=YYYYMMDDTHHMMSSZ-".into(),
            )
        };
        let (start, end) = range
            .map_or(Some((None, None)), range::parse)
            .ok_or_else(invalid)?;
        let speed = scale
            .map_or(Ok(self.asked.speed), str::parse)
            .map_err(|_| stagger_rpc::invalid("the scale must be a number"))?;
        // Players ask for the beginning when they mean wherever it is.
        let is_unbegun = self.position.is_none() && self.viewing.is_some();
        let start = start
            .filter(|&mark| mark != Mark::After(Duration::ZERO) || !is_unbegun && !self.is_live);
        let end = end.filter(|&mark| {
            mark != Mark::Now && self.time_of(mark) < Some(self.span.to - Duration::from_millis(1))
        });
        let is_going_on = start.is_none_or(|mark| mark == Mark::Now && is_unbegun)
            && end.is_none()
            && speed == self.speed;
        if !is_going_on || self.viewing.is_none() {
            let mut asked = Asked {
                speed,
                ..self.asked.clone()
            };
            let (here, there) = (
                start.map_or(self.position, |mark| self.time_of(mark)),
                end.and_then(|mark| self.time_of(mark)),
            );
            let until = there.or(self
                .until
                .filter(|_| start.is_none() && speed * self.speed > 0.0));
            let [here, there] = [here, until].map(|time| time.map(Position::At));
            (asked.from, asked.to) = if speed < 0.0 {
                (there.or(asked.from), here.or(asked.to))
            } else {
                (here.or(asked.from), there.or(asked.to))
            };
            self.pass.narrow(&mut asked)?;
            (self.is_playing, self.viewing, self.ahead) = (false, None, VecDeque::new());
            let outside = |refusal: Refusal| {
                if refusal.0 == StatusCode::NotFound {
                    Refusal(StatusCode::InvalidRange, refusal.1)
                } else {
                    refusal
                }
            };
            let (viewing, first) = begin(&self.pass, &asked).await.map_err(outside)?;
            (self.speed, self.until, self.shift) = (
                speed,
                until,
                self.clock.saturating_add(LEAD.as_nanos() as i64),
            );
            (self.viewing, self.ahead) = (Some(viewing), [first].into());
        }
        self.is_playing = true;
        self.lanes
            .iter_mut()
            .for_each(|lane| lane.report_at = i64::MIN);
        let (nanos, time) = match self.ahead.front() {
            Some((frame, stamp)) => (frame.pts_nanos().saturating_add(self.shift), stamp.time),
            None => (self.clock, self.position.unwrap_or(self.span.from)),
        };
        let info = |(
            track,
            Lane {
                sender, transport, ..
            },
        ): (usize, &Lane)| {
            let (url, next) = (self.control(track), sender.next_sequence());
            transport
                .as_ref()
                .map(|_| format!("url={url};seq={next};rtptime={}", sender.timestamp(nanos)))
        };
        let info = self
            .lanes
            .iter()
            .enumerate()
            .filter_map(info)
            .collect::<Vec<_>>()
            .join(",");
        let end = self
            .until
            .or((!self.is_live).then_some(self.span.to))
            .filter(|&end| speed == 1.0 && time < end);
        let (unit, mark): (_, &dyn Fn(WallTime) -> String) = match start {
            Some(Mark::At(_)) => ("clock", &range::clock),
            _ => ("npt", &|time| self.npt(time)),
        };
        let played = format!(
            "{unit}={}-{}",
            mark(time),
            end.map(mark).unwrap_or_default()
        );
        let mut fields = vec![
            self.named(),
            (headers::RANGE, played),
            (headers::RTP_INFO, info),
        ];
        fields.extend(scale.map(|_| (headers::SCALE, speed.to_string())));
        Ok(fields)
    }

    /// `None` is live.
    fn time_of(&self, mark: Mark) -> Option<WallTime> {
        match mark {
            Mark::After(offset) => Some(self.span.from + offset),
            Mark::At(time) => Some(time),
            Mark::Now => None,
        }
    }

    pub fn pause(&mut self) -> Fields {
        self.is_playing = false;
        // Live video does not wait, so it goes on from the disks.
        if self.position.is_some() && self.viewing.as_ref().is_some_and(Viewing::is_live) {
            (self.viewing, self.ahead) = (None, VecDeque::new());
        }
        vec![self.named()]
    }

    pub fn is_playing(&self) -> bool {
        self.is_playing
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Next {
        self.pass.check()?;
        match (self.ahead.pop_front(), &mut self.viewing) {
            (None, Some(viewing)) => next_frame(viewing).await,
            (ahead, _) => Ok(ahead),
        }
    }

    pub async fn send(&mut self, next: Next, wire: &mut Wire) -> io::Result<()> {
        let (frame, stamp) = match next {
            Ok(Some(next)) => next,
            ended => {
                return self
                    .end(ended.err().map(|error| error.to_string()), wire)
                    .await;
            }
        };
        let [decoded, shown] =
            [frame.dts_nanos(), frame.pts_nanos()].map(|nanos| nanos.saturating_add(self.shift));
        self.clock = self.clock.max(shown);
        let is_alike = |lane: &Lane| {
            lane.sender.track().id == frame.track.id && lane.sender.track().codec.is_video()
        };
        let Some(at) = self
            .lanes
            .iter()
            .position(|lane| lane.sender.carries(&frame.track))
        else {
            let has_changed = frame.is_video() && self.lanes.iter().any(is_alike);
            let why = format!(
                "its video has changed to {}, which needs a new session",
                frame.track.codec
            );
            return if has_changed {
                self.end(Some(why), wire).await
            } else {
                Ok(())
            };
        };
        self.position = if at == 0 || self.position.is_none() {
            Some(stamp.time)
        } else {
            self.position
        };
        let Lane {
            sender,
            transport: Some(transport),
            report_at,
        } = &mut self.lanes[at]
        else {
            return Ok(());
        };
        if *report_at <= decoded {
            *report_at = decoded.saturating_add(REPORT_NANOS);
            wire.send(
                transport,
                true,
                &[sender.report(shown, self.epoch.shifted(shown).0, false)],
            )
            .await?;
        }
        wire.send(transport, false, &sender.packets(&frame, shown))
            .await
    }

    /// Says goodbye on each track. The client can still seek, and is then told of any `failure`.
    async fn end(&mut self, failure: Option<String>, wire: &mut Wire) -> io::Result<()> {
        if let Some(why) = failure {
            tracing::warn!(
                "an RTSP viewer of \"{}\" is stopped: {why}",
                self.asked.name
            );
        }
        (self.is_playing, self.viewing) = (false, None);
        // Frames go out early, and a player stops at the goodbye even if it has some left.
        sleep(LEAD).await;
        for Lane {
            sender, transport, ..
        } in &self.lanes
        {
            if let Some(transport) = transport {
                wire.send(
                    transport,
                    true,
                    &[sender.report(self.clock, self.epoch.shifted(self.clock).0, true)],
                )
                .await?;
            }
        }
        Ok(())
    }
}
