//! The requests before media flows: DESCRIBE, the choice of tracks, SETUP and PLAY.
//!
//! The connection owns the [`Session`] that results. If SETUP fails, the handshake starts again
//! over UDP, or without audio; any other failure goes to the caller.

use std::time::Duration;

use stagger_open_files::{self, Purpose};

use super::control::Control;
use super::habits::Habits;
use super::message::{Reply, field, number};
use super::receiver::Receiver;
use super::sdp::{Media, Sdp, resolve};
use super::udp::UdpPair;
use crate::camera_url::Scheme;
use crate::error::excerpt;
use crate::net::REQUEST_TIMEOUT;
use crate::{CameraError, CameraUrl, onvif};

const MAX_REDIRECTS: usize = 3;
/// Seconds without a request after which a camera ends a session, if it does not say.
const DEFAULT_SESSION_TIMEOUT_SECS: u64 = 60;

/// What a camera offers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// The tracks that are recorded, video first: "H.264 1280x720", "AAC 48000 Hz". The size is
    /// left out while the camera has not given it.
    pub tracks: Vec<String>,
    /// One line for each track that is skipped.
    pub warnings: Vec<String>,
    /// Whether the camera has said all that `tracks` would show.
    pub is_complete: bool,
}

/// Asks a camera what it offers, without starting a stream.
pub async fn describe(url: &CameraUrl) -> Result<Description, CameraError> {
    let habits = Habits::default();
    let url = onvif::resolve(url, &habits.onvif_login).await?;
    Ok(Session::describe(&url, &habits).await?.description())
}

/// A track that is being recorded, and where it arrives.
pub struct Input {
    url: String,
    pub receiver: Receiver,
    /// The interleaved channel of the track's RTP on the TCP connection. RTCP comes on the next.
    pub channel: u8,
    /// The track's sockets, if it comes over UDP.
    pub udp: Option<UdpPair>,
    /// The SSRC that the camera says the track will have.
    ssrc: Option<u32>,
}

/// An RTSP session with a camera, and the tracks that were chosen.
pub struct Session {
    pub control: Control,
    /// The first video track, and the first audio track. There is at least one of the two.
    pub inputs: Vec<Input>,
    warnings: Vec<String>,
    /// The request that keeps the session alive.
    pub keep_alive_method: &'static str,
    /// How long the camera keeps the session without a request, up to a minute.
    pub timeout: Duration,
}

impl Session {
    /// Starts the media. TCP loses nothing, so UDP is only for a camera that will not use it.
    pub async fn play(url: &CameraUrl, habits: &Habits) -> Result<Self, CameraError> {
        let mut is_udp = url.scheme() == Scheme::RtspOverUdp;
        let mut has_audio = true;
        let url = onvif::resolve(url, &habits.onvif_login).await?;
        loop {
            // Each try has a new connection, as a failure may have cost the last one.
            let mut session = Self::describe(&url, habits).await?;
            if !has_audio && session.inputs.len() > 1 {
                session.inputs.pop();
                session.warnings.push(
                    "skipping the sound, which the camera offers but will not send; check its \
                     audio settings"
                        .into(),
                );
            }
            let may_switch = !is_udp && url.scheme() != Scheme::RtspOverTcp;
            match session.set_up(0, is_udp).await {
                Err(CameraError::NoTransport | CameraError::Status(_) | CameraError::Closed)
                    if may_switch =>
                {
                    is_udp = true
                }
                Err(error) => return Err(error),
                Ok(()) if session.inputs.len() > 1 && session.set_up(1, is_udp).await.is_err() => {
                    has_audio = false
                }
                Ok(()) => return session.start().await,
            }
        }
    }

    /// Connects and sends DESCRIBE, following redirects. No track is set up yet.
    async fn describe(given: &CameraUrl, habits: &Habits) -> Result<Self, CameraError> {
        let mut url = given.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut control = Control::open(&url, habits).await?;
            let location = url.location().to_string();
            // Some cameras serve nothing until they have been asked this, and some refuse it.
            let options = match control.request_once("OPTIONS", &location, "").await {
                Err(CameraError::Closed | CameraError::NoAnswer(_)) => {
                    control = Control::open(&url, habits).await?;
                    Reply::default()
                }
                reply => reply?,
            };
            control.reply_timeout = habits.start_timeout.max(REQUEST_TIMEOUT);
            let reply = control
                .request("DESCRIBE", &location, "Accept: application/sdp\r\n")
                .await
                .map_err(|error| match error {
                    CameraError::CredentialsNeeded if url.host() != given.host() => {
                        CameraError::RedirectNeedsCredentials(excerpt(url.host()))
                    }
                    error => error,
                })?;
            if let (300..400, Some(target)) = (reply.status, reply.header("location")) {
                url = url.redirected(target).ok_or(CameraError::BadAnswer)?;
                continue;
            }
            let sdp = Sdp::parse(&check_status(&reply)?.body);
            let base = reply
                .header("content-base")
                .or(reply.header("content-location"))
                .filter(|base| !base.is_empty());
            let joined = base
                .filter(|base| base.starts_with('/'))
                .and_then(|path| url.location().join(path).ok());
            let base = joined.as_ref().map(|url| url.as_str()).or(base);
            let base = resolve(base.unwrap_or(&location), None);
            control.session_url = resolve(&base, sdp.control.as_deref());
            let (inputs, warnings) = choose_tracks(&sdp, &base)?;
            let has_get_parameter = options
                .header("public")
                .is_some_and(|methods| methods.contains("GET_PARAMETER"));
            let listed = if has_get_parameter {
                "GET_PARAMETER"
            } else {
                "OPTIONS"
            };
            return Ok(Self {
                control,
                inputs,
                warnings,
                keep_alive_method: habits.keep_alive_method.unwrap_or(listed),
                timeout: Duration::from_secs(DEFAULT_SESSION_TIMEOUT_SECS),
            });
        }
        Err(CameraError::BadAnswer)
    }

    /// Sends SETUP for the input at `index`, and adopts the transport that the camera grants.
    async fn set_up(&mut self, index: usize, is_udp: bool) -> Result<(), CameraError> {
        let taken = self.inputs[..index].first().map(|first| first.channel);
        let input = &mut self.inputs[index];
        let mut transport = format!(
            "RTP/AVP/TCP;unicast;interleaved={}-{}",
            input.channel,
            input.channel + 1
        );
        if is_udp {
            self.control
                .files
                .push(stagger_open_files::reserve(Purpose::Camera, 2)?);
            let (local, camera) = self.control.addresses()?;
            let udp = UdpPair::bind(local.ip(), camera.ip())
                .await
                .map_err(|_| CameraError::NoPorts)?;
            let port = input.udp.insert(udp).port()?;
            transport = format!("RTP/AVP;unicast;client_port={port}-{}", port + 1);
        }
        let reply = self
            .control
            .request("SETUP", &input.url, &format!("Transport: {transport}\r\n"))
            .await?;
        if let Some((id, timeout)) = check_status(&reply)?.session() {
            // Some cameras answer each SETUP with a new id, and mean the first.
            self.control.session.get_or_insert(id.into());
            let seconds = timeout
                .filter(|&seconds| seconds > 0)
                .unwrap_or(DEFAULT_SESSION_TIMEOUT_SECS)
                .min(DEFAULT_SESSION_TIMEOUT_SECS);
            self.timeout = self.timeout.min(Duration::from_secs(seconds));
        }
        let granted = reply.header("transport").unwrap_or_default();
        input.ssrc = field(granted, "ssrc")
            .and_then(|digits| u32::from_str_radix(digits, 16).ok())
            .filter(|&ssrc| ssrc > 0);
        match (
            field(granted, "interleaved").and_then(number),
            &mut input.udp,
        ) {
            (Some(channel), None) if Some(channel) == taken => {}
            (Some(channel), _) => {
                input.channel = channel;
                input.udp = None;
            }
            (None, Some(udp)) => udp.accept_transport(granted).await,
            (None, None) if granted.contains("_port") && !granted.contains("TCP") => {
                return Err(CameraError::NoTransport);
            }
            (None, None) => {}
        }
        Ok(())
    }

    /// Sends PLAY, and starts each track's clock.
    async fn start(mut self) -> Result<Self, CameraError> {
        let url = self.control.session_url.clone();
        let mut reply = self
            .control
            .request("PLAY", &url, "Range: npt=0.000-\r\n")
            .await?;
        // 456 and 457: the camera does not accept the range.
        if matches!(reply.status, 456 | 457) {
            reply = self.control.request("PLAY", &url, "").await?;
        }
        // 459: the camera allows no request about the whole session, so each track is played in
        // turn.
        if reply.status == 459 {
            for input in self.inputs.iter_mut().rev() {
                reply = self.control.request("PLAY", &input.url, "").await?;
            }
        }
        check_status(&reply)?;
        // The first timestamps relate the tracks to each other, so they are of use only if there is
        // one for each.
        let first_timestamps: Option<Vec<_>> = self
            .inputs
            .iter()
            .map(|input| reply.first_timestamp(&input.url))
            .collect();
        for (index, input) in self.inputs.iter_mut().enumerate() {
            input.receiver.begin(
                first_timestamps
                    .as_ref()
                    .map(|first_timestamps| first_timestamps[index]),
                input.udp.is_some(),
                input.ssrc,
            );
        }
        Ok(self)
    }

    pub fn description(&self) -> Description {
        let tracks = self
            .inputs
            .iter()
            .map(|input| input.receiver.to_string())
            .collect();
        let is_complete = self.inputs[0].receiver.is_described();
        Description {
            tracks,
            warnings: self.warnings.clone(),
            is_complete,
        }
    }
}

/// Passes on a successful reply, and turns any other status into its error.
fn check_status(reply: &Reply) -> Result<&Reply, CameraError> {
    Err(match reply.status {
        200..300 => return Ok(reply),
        403 => CameraError::Forbidden,
        404 => CameraError::NoSuchPath,
        453 | 503 => CameraError::Busy,
        461 => CameraError::NoTransport,
        0 => CameraError::BadAnswer,
        status => CameraError::Status(status),
    })
}

/// The tracks to record, and a warning for each of the others.
fn choose_tracks(sdp: &Sdp, base: &str) -> Result<(Vec<Input>, Vec<String>), CameraError> {
    let name = |media: &Media| {
        excerpt(&format!(
            "{} {}",
            media
                .formats
                .first()
                .map_or("unknown", |format| &format.encoding),
            media.kind
        ))
    };
    let mut chosen = [None, None];
    let mut warnings = Vec::new();
    // A send-only track may be the camera's loudspeaker, so it is the last choice.
    let (last, first): (Vec<_>, Vec<_>) = sdp.media.iter().partition(|media| media.is_send_only);
    for media in first.into_iter().chain(last) {
        let advice = match media.formats.iter().find_map(Receiver::new) {
            Some(receiver) => {
                let slot = &mut chosen[usize::from(!receiver.is_video())];
                if slot.is_none() {
                    *slot = Some((resolve(base, media.control.as_deref()), receiver));
                    continue;
                }
                "only the first of its kind is recorded"
            }
            None if media.kind == "audio" => "set the camera to aac or g.711 to record sound",
            None if media.kind == "video" => {
                "set the camera to h.264, h.265 or mjpeg to record pictures"
            }
            None => "only pictures and sound are recorded",
        };
        warnings.push(format!("skipping the {} track; {advice}", name(media)));
    }
    let input = |((url, receiver), channel)| Input {
        url,
        receiver,
        channel,
        udp: None,
        ssrc: None,
    };
    let inputs: Vec<_> = chosen
        .into_iter()
        .flatten()
        .zip([0, 2])
        .map(input)
        .collect();
    if inputs.is_empty() {
        let found: Vec<_> = sdp.media.iter().take(4).map(name).collect();
        return Err(CameraError::NoSupportedTrack(if found.is_empty() {
            "nothing".into()
        } else {
            found.join(", ")
        }));
    }
    Ok((inputs, warnings))
}
