//! Why a camera cannot be recorded: one line with the cause and the next step.
//!
//! None quotes the URL, which may hold a password.

use std::time::Duration;

use stagger_open_files::Shortage;

/// Why a camera could not be reached or recorded. No message quotes the URL.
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
    CredentialsNeeded,
    #[error(
        "the camera redirects to {0}, which needs a login; add that host's url, with its login"
    )]
    RedirectNeedsCredentials(String),
    #[error("wrong user name or password; check the login in the camera's settings")]
    WrongPassword,
    #[error("the camera asks for an unsupported kind of login; set it to digest or basic")]
    UnsupportedAuth,
    #[error("the camera forbids access; check that the user may view video and is not locked out")]
    Forbidden,
    #[error("the camera has no such path; look up the stream's path in the camera's manual")]
    NoSuchPath,
    #[error("the camera is too busy for another viewer; close one, or try again later")]
    Busy,
    #[error(
        "the camera will not send that way; start its url with rtsp:// to try both tcp and udp, \
         or turn off multicast"
    )]
    NoTransport,
    #[error("no udp ports are free for the camera; use tcp")]
    NoPorts,
    #[error("{0}")]
    TooManyFiles(#[from] Shortage),
    #[error(
        "what answered is not an onvif camera; turn onvif on in its settings, and check the \
         port: 80, 8000, 8080, 8899 or 2020"
    )]
    NotOnvif,
    #[error("the camera refused an onvif request ({0}); use its rtsp:// url instead")]
    OnvifFault(String),
    #[error("the camera has no such stream; `stagger camera streams` lists those that it has")]
    NoSuchProfile,
    #[error("the camera refused with rtsp status {0}; check the path against the camera's manual")]
    Status(u16),
    #[error("the camera's answer is not valid rtsp; check the path, or update its firmware")]
    BadAnswer,
    #[error("no supported track (found {0}); set the camera to h.264, h.265 or mjpeg")]
    NoSupportedTrack(String),
    #[error("no key frame to start from in {} s; shorten the camera's key frame interval, and \
             turn off its encryption", .0.as_secs())]
    NoKeyFrame(Duration),
    #[error(
        "the camera's video is damaged, or packed in a way that is not supported; check the \
             network, or set the camera to h.264 with packetization mode 1"
    )]
    Undecodable,
    #[error("the camera stopped sending pictures for {} s; check it and the network", .0.as_secs())]
    Stalled(Duration),
    #[error("the camera closed the connection; check whether it restarted or has too many viewers")]
    Closed,
}

impl CameraError {
    /// Whether the connection stayed open, but the frames stopped.
    pub fn is_stalled(&self) -> bool {
        matches!(self, Self::Stalled(_))
    }

    /// Whether the URL itself is at fault, so that trying again cannot help.
    pub fn is_bad_url(&self) -> bool {
        matches!(self, Self::BadUrl(_))
    }
}

/// Once connected, every failure of the socket comes to the same thing.
impl From<std::io::Error> for CameraError {
    fn from(_: std::io::Error) -> Self {
        Self::Closed
    }
}

/// The start of a text that came from a camera, made fit for a one-line message.
pub fn excerpt(text: &str) -> String {
    text.trim()
        .chars()
        .filter(|c| !c.is_control())
        .take(80)
        .collect()
}
