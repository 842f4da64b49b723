//! The requests before media flows: DESCRIBE, the choice of tracks, SETUP and PLAY.

use std::time::Duration;

use stagger_open_files::{self, Purpose};

use super::control::Control;
use super::datagrams::Datagrams;
use super::message::{Reply, field, number};
use super::receiver::Receiver;
use super::sdp::{Media, Sdp, resolve};
use crate::camera_url::Scheme;
use crate::error::excerpt;
use crate::{CameraError, CameraUrl, onvif};

const MAX_REDIRECTS: usize = 3;
/// After how long a silence a camera ends a session, if it does not say.
const USUAL_TIMEOUT: u64 = 60;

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
    Ok(Session::describe(&onvif::resolve(url).await?)
        .await?
        .description())
}

/// A track that is being recorded, and where it arrives.
pub struct Input {
    url: String,
    pub receiver: Receiver,
    /// Of the TCP connection. Reports come on the next.
    pub channel: u8,
    pub datagrams: Option<Datagrams>,
}

pub struct Session {
    pub control: Control,
    /// The first video track, and the first sound track. There is at least one of the two.
    pub inputs: Vec<Input>,
    warnings: Vec<String>,
    /// The request that keeps the session alive, and how often to make it.
    pub keep_alive: (&'static str, Duration),
}

impl Session {
    /// Starts the media. TCP loses nothing, so UDP is only for a camera that will not use it.
    pub async fn play(url: &CameraUrl) -> Result<Self, CameraError> {
        let mut is_udp = url.scheme() == Scheme::RtspOverUdp;
        let (mut has_sound, url) = (true, onvif::resolve(url).await?);
        loop {
            // Each try has a new connection, as a failure may have cost the last one.
            let mut session = Self::describe(&url).await?;
            if !has_sound && session.inputs.len() > 1 {
                session.inputs.pop();
                session.warnings.push("skipping the sound, which the camera offers but will not send; check its audio settings".into());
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
                    has_sound = false
                }
                Ok(()) => return session.start().await,
            }
        }
    }

    async fn describe(url: &CameraUrl) -> Result<Self, CameraError> {
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let (mut control, location) = (Control::open(&url).await?, url.location().to_string());
            // Some cameras serve nothing until they have been asked this, and some refuse it.
            let options = match control.ask_once("OPTIONS", &location, "").await {
                Err(CameraError::Closed | CameraError::NoAnswer(_)) => {
                    control = Control::open(&url).await?;
                    Reply::default()
                }
                reply => reply?,
            };
            control.take_challenge(&options);
            let reply = control
                .ask("DESCRIBE", &location, "Accept: application/sdp\r\n")
                .await?;
            if let (300..400, Some(elsewhere)) = (reply.status, reply.header("location")) {
                url = url.redirected(elsewhere).ok_or(CameraError::BadAnswer)?;
                continue;
            }
            let sdp = Sdp::parse(&accepted(&reply)?.body);
            let base = reply
                .header("content-base")
                .or(reply.header("content-location"))
                .filter(|base| !base.is_empty());
            let joined = base
                .filter(|base| base.starts_with('/'))
                .and_then(|path| url.location().join(path).ok());
            let base = resolve(
                joined
                    .as_ref()
                    .map(|url| url.as_str())
                    .or(base)
                    .unwrap_or(&location),
                None,
            );
            control.session_url = resolve(&base, sdp.control.as_deref());
            let (inputs, warnings) = choose(&sdp, &base)?;
            let can_get = options
                .header("public")
                .is_some_and(|methods| methods.contains("GET_PARAMETER"));
            let keep_alive = (
                if can_get { "GET_PARAMETER" } else { "OPTIONS" },
                Duration::from_secs(USUAL_TIMEOUT / 3),
            );
            return Ok(Self {
                control,
                inputs,
                warnings,
                keep_alive,
            });
        }
        Err(CameraError::BadAnswer)
    }

    async fn set_up(&mut self, place: usize, is_udp: bool) -> Result<(), CameraError> {
        let taken = self.inputs[..place].first().map(|first| first.channel);
        let input = &mut self.inputs[place];
        let mut transport = format!(
            "RTP/AVP/TCP;unicast;interleaved={}-{}",
            input.channel,
            input.channel + 1
        );
        if is_udp {
            self.control
                .files
                .push(stagger_open_files::reserve(Purpose::Camera, 2)?);
            let (own, camera) = self.control.addresses()?;
            let datagrams = Datagrams::bind(own.ip(), camera.ip())
                .await
                .map_err(|_| CameraError::NoPorts)?;
            let port = input.datagrams.insert(datagrams).port()?;
            transport = format!("RTP/AVP;unicast;client_port={port}-{}", port + 1);
        }
        let reply = self
            .control
            .ask("SETUP", &input.url, &format!("Transport: {transport}\r\n"))
            .await?;
        if let Some((id, timeout)) = accepted(&reply)?.session() {
            // Some cameras answer each SETUP with a new id, and mean the first.
            self.control.session.get_or_insert(id.into());
            let seconds = timeout
                .filter(|&seconds| seconds > 0)
                .unwrap_or(USUAL_TIMEOUT)
                .min(USUAL_TIMEOUT);
            self.keep_alive.1 = self.keep_alive.1.min(Duration::from_secs(seconds) / 3);
        }
        let granted = reply.header("transport").unwrap_or_default();
        match (
            field(granted, "interleaved").and_then(number),
            &mut input.datagrams,
        ) {
            (Some(channel), None) if Some(channel) == taken => {}
            (Some(channel), _) => (input.channel, input.datagrams) = (channel, None),
            (None, Some(datagrams)) => datagrams.meet(granted).await,
            (None, None) if granted.contains("_port") && !granted.contains("TCP") => {
                return Err(CameraError::NoTransport);
            }
            (None, None) => {}
        }
        Ok(())
    }

    async fn start(mut self) -> Result<Self, CameraError> {
        let url = self.control.session_url.clone();
        let mut reply = self
            .control
            .ask("PLAY", &url, "Range: npt=0.000-\r\n")
            .await?;
        if matches!(reply.status, 456 | 457) {
            reply = self.control.ask("PLAY", &url, "").await?;
        }
        // It plays only one track at a time.
        if reply.status == 459 {
            for input in self.inputs.iter_mut().rev() {
                reply = self.control.ask("PLAY", &input.url, "").await?;
            }
        }
        accepted(&reply)?;
        // They relate the tracks to each other, so they are of use only if there is one for each.
        let firsts: Option<Vec<_>> = self
            .inputs
            .iter()
            .map(|input| reply.first_timestamp(&input.url))
            .collect();
        for (place, input) in self.inputs.iter_mut().enumerate() {
            input.receiver.begin(
                firsts.as_ref().map(|firsts| firsts[place]),
                input.datagrams.is_some(),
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

fn accepted(reply: &Reply) -> Result<&Reply, CameraError> {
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
fn choose(sdp: &Sdp, base: &str) -> Result<(Vec<Input>, Vec<String>), CameraError> {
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
    let (mut chosen, mut warnings) = ([None, None], Vec::new());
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
        datagrams: None,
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
