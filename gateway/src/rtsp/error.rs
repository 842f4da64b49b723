//! Why a camera cannot be recorded: one line with the cause and the next step.
//!
//! retina's own messages run to several lines and can quote the URL, which may hold a password.
//! They are sorted into causes here, and only those about a media packet are passed on.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CameraError {
    #[error("{0}")]
    BadUrl(&'static str),
    #[error("the camera's host name was not found; check its spelling, or use the ip address")]
    NameNotFound,
    #[error("the connection was refused; check the port, and that rtsp is enabled on the camera")]
    Refused,
    #[error("the camera cannot be reached; check its address, its power and the network")]
    Unreachable,
    #[error("no answer in {} s; check the camera's address, its power and any firewall", .0.as_secs())]
    NoAnswer(Duration),
    #[error("what answered is not an rtsp server; check the port, which is usually 554")]
    NotRtsp,
    #[error("the camera needs a login; write it as rtsp://user:password@host/path")]
    LoginNeeded,
    #[error("wrong user name or password; check the login in the camera's settings")]
    WrongPassword,
    #[error("the camera asks for an unsupported kind of login; set it to digest or basic")]
    UnsupportedLogin,
    #[error("the camera forbids access; check that the user may view video and is not locked out")]
    Forbidden,
    #[error("the camera has no such path; look up the stream's path in the camera's manual")]
    NoSuchPath,
    #[error("the camera is too busy for another viewer; close one, or try again later")]
    Busy,
    #[error("the camera will not send over tcp; enable rtp over rtsp in its settings")]
    NoTcp,
    #[error("the camera refused with rtsp status {0}; check the path against the camera's manual")]
    Status(u16),
    #[error("the camera's answer is not valid rtsp; check the path, or update its firmware")]
    BadAnswer,
    #[error("no supported video track (found {0}); set the camera to h.264 or h.265")]
    NoSupportedTrack(String),
    #[error("the camera sent damaged media ({0}); if this repeats, update its firmware")]
    BadMedia(String),
    #[error("no key frame to start from in {} s; shorten the camera's key frame interval", .0.as_secs())]
    NoKeyFrame(Duration),
    #[error("the camera stopped sending pictures for {} s; check it and the network", .0.as_secs())]
    Silence(Duration),
    #[error("the camera closed the connection; check whether it restarted or has too many viewers")]
    Closed,
}

impl CameraError {
    /// The connection stayed open, but the pictures stopped.
    pub fn is_silence(&self) -> bool {
        matches!(self, Self::Silence(_))
    }

    /// The URL itself is at fault, so trying again cannot help.
    pub fn is_bad_url(&self) -> bool {
        matches!(self, Self::BadUrl(_))
    }

    /// Explains a failure of DESCRIBE, SETUP or PLAY. Apart from a status, retina tells its
    /// errors apart only by their text.
    pub(super) fn from_request(error: &retina::Error) -> Self {
        let text = error.to_string();
        let says = |words| text.contains(words);
        match error.status_code() {
            Some(200..300) => Self::BadAnswer,
            Some(401) if says("no credentials") => Self::LoginNeeded,
            Some(401) if says("Can't understand") => Self::UnsupportedLogin,
            Some(401) => Self::WrongPassword,
            Some(403) => Self::Forbidden,
            Some(404) => Self::NoSuchPath,
            Some(453 | 503) => Self::Busy,
            Some(461) => Self::NoTcp,
            Some(status) => Self::Status(status),
            None if text.starts_with("Unable to connect") => Self::from_connect(&text),
            None if is_disconnection(&text) => Self::Closed,
            None if says("framing error") && !says("Expected response") => Self::NotRtsp,
            None => Self::BadAnswer,
        }
    }

    fn from_connect(text: &str) -> Self {
        if text.contains("refused") {
            Self::Refused
        } else if text.contains("lookup address") {
            Self::NameNotFound
        } else {
            Self::Unreachable
        }
    }

    /// Explains a failure while media was flowing.
    pub(super) fn from_stream(error: &retina::Error) -> Self {
        let text = error.to_string();
        if is_disconnection(&text) {
            Self::Closed
        } else if text.contains("\npkt: ") {
            Self::BadMedia(excerpt(&text))
        } else {
            Self::BadAnswer
        }
    }
}

fn is_disconnection(text: &str) -> bool {
    text.starts_with("Error reading") || text.starts_with("Error writing")
}

/// The start of a text that a camera had a hand in, made fit for a one-line message.
pub(super) fn excerpt(text: &str) -> String {
    let clause = text.split(['\n', ';']).next().unwrap_or_default();
    clause.chars().filter(|c| !c.is_control()).take(80).flat_map(char::to_lowercase).collect()
}
