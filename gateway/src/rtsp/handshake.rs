//! The requests before media flows: DESCRIBE, the choice of tracks, SETUP and PLAY.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;
use retina::client::{
    Credentials, Demuxed, Described, InitialSequenceNumberPolicy, InitialTimestampPolicy,
    PlayOptions, Session, SessionIdPolicy, SessionOptions, SetupOptions, Stream, Transport,
};
use retina::codec::FrameFormat;
use stagger_media::Track;

use super::error::excerpt;
use super::parameters::{VideoParameters, sound_track, video_codec};
use super::{CameraError, CameraUrl, VIDEO_SECOND};

/// For each request. Connecting and logging in count towards DESCRIBE.
const ANSWER_TIME: Duration = Duration::from_secs(8);

/// What a camera offers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// The tracks that are recorded, video first: "H.264 1280x720", "AAC 48000 Hz". The size is
    /// left out while the camera has not given it.
    pub tracks: Vec<String>,
    /// One line for each track that is skipped.
    pub warnings: Vec<String>,
}

/// Asks a camera what it offers, without starting a stream.
pub async fn describe(url: &CameraUrl) -> Result<Description, CameraError> {
    Ok(Selection::of(&log_in(url).await?)?.description())
}

/// The tracks to record, each with its position in the SDP.
pub struct Selection {
    pub video: (usize, VideoParameters),
    pub sound: Option<(usize, Track)>,
    warnings: Vec<String>,
}

impl Selection {
    fn of(session: &Session<Described>) -> Result<Self, CameraError> {
        let (mut video, mut sound, mut warnings) = (None, None, Vec::new());
        for (index, stream) in session.streams().iter().enumerate() {
            let codec = video_codec(stream);
            let reason = match (codec, sound_track(stream)) {
                (Some(_), _) if i64::from(stream.clock_rate_hz()) != VIDEO_SECOND => {
                    return Err(CameraError::BadAnswer);
                }
                (Some(codec), _) if video.is_none() => {
                    let parameters = VideoParameters::new(codec, session.sdp(), index, stream);
                    video = Some((index, parameters));
                    continue;
                }
                (_, Some(track)) if sound.is_none() => {
                    sound = Some((index, track));
                    continue;
                }
                (Some(_), _) | (_, Some(_)) => "only the first of its kind is recorded",
                _ if stream.media() == "audio" => "set the camera to aac or g.711 to record sound",
                _ => "only h.264, h.265, aac and g.711 are recorded",
            };
            warnings.push(format!("skipping the {} track; {reason}", name(stream)));
        }
        let Some(video) = video else {
            let found: Vec<String> = session.streams().iter().take(4).map(name).collect();
            let found = if found.is_empty() { "nothing".into() } else { found.join(", ") };
            return Err(CameraError::NoSupportedTrack(found));
        };
        Ok(Self { video, sound, warnings })
    }

    pub fn description(&self) -> Description {
        let (_, video) = &self.video;
        let video = video.track.as_ref().map_or(video.codec.to_string(), ToString::to_string);
        let sound = self.sound.as_ref().map(|(_, track)| track.to_string());
        Description {
            tracks: [video].into_iter().chain(sound).collect(),
            warnings: self.warnings.clone(),
        }
    }

    fn give_up_sound(&mut self) {
        self.sound = None;
        self.warnings.push(
            "skipping the sound, which the camera offers but will not send; check its audio settings"
                .into(),
        );
    }
}

fn name(stream: &Stream) -> String {
    excerpt(&format!("{} {}", stream.encoding_name(), stream.media()))
}

/// Starts the media over the TCP connection that carried the requests.
pub async fn play(url: &CameraUrl) -> Result<(Demuxed, Selection), CameraError> {
    let (mut session, mut selection) = set_up_video(url).await?;
    if let Some((index, _)) = selection.sound
        && let Err(error) = set_up(&mut session, index).await
    {
        tracing::debug!(%url, %error, "going on without sound");
        // The failure may have cost the connection, or left an answer on its way.
        drop(session);
        (session, selection) = set_up_video(url).await?;
        selection.give_up_sound();
    }
    // TCP loses no packets, so a wrong first sequence number could only do harm.
    let options = PlayOptions::default()
        .initial_timestamp(InitialTimestampPolicy::Permissive)
        .initial_seq(InitialSequenceNumberPolicy::Ignore);
    let playing = request(session.play(options)).await?;
    Ok((playing.demuxed().map_err(|error| CameraError::from_request(&error))?, selection))
}

async fn set_up_video(url: &CameraUrl) -> Result<(Session<Described>, Selection), CameraError> {
    let mut session = log_in(url).await?;
    let selection = Selection::of(&session)?;
    set_up(&mut session, selection.video.0).await?;
    Ok((session, selection))
}

async fn set_up(session: &mut Session<Described>, index: usize) -> Result<(), CameraError> {
    let options = SetupOptions::default()
        .transport(Transport::Tcp(Default::default()))
        .frame_format(FrameFormat::MP4);
    request(session.setup(index, options)).await
}

async fn log_in(url: &CameraUrl) -> Result<Session<Described>, CameraError> {
    let (likelier, other) = url.logins();
    match describe_as(url, likelier).await {
        Err(CameraError::WrongPassword) if other.is_some() => describe_as(url, other).await,
        result => result,
    }
}

async fn describe_as(
    url: &CameraUrl,
    login: Option<Credentials>,
) -> Result<Session<Described>, CameraError> {
    let options = SessionOptions::default()
        .creds(login)
        .user_agent("Stagger".into())
        // Some cameras answer each SETUP with a new session id.
        .session_id(SessionIdPolicy::UseFirst);
    request(Session::describe(url.location().clone(), options)).await
}

async fn request<T>(
    answer: impl Future<Output = Result<T, retina::Error>>,
) -> Result<T, CameraError> {
    // The SDP parser under retina panics on some malformed lines. A failed session is dropped.
    match tokio::time::timeout(ANSWER_TIME, AssertUnwindSafe(answer).catch_unwind()).await {
        Ok(Ok(answer)) => answer.map_err(|error| CameraError::from_request(&error)),
        Ok(Err(_panic)) => Err(CameraError::BadAnswer),
        Err(_) => Err(CameraError::NoAnswer(ANSWER_TIME)),
    }
}
