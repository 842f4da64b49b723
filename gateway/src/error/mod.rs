//! The gateway's one error type.
//!
//! It is mapped to each protocol in one place: to gRPC in this module's `grpc`, to HTTP in
//! `http::error`, and to RTSP in `rtsp::error`.

mod grpc;

use stagger_open_files::Shortage;

/// Maximum number of characters in the reason phrase of an HTTP or RTSP status line.
const MAX_REASON_CHARS: usize = 300;

/// Why a request failed. Each variant holds one line, with the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    /// The request is malformed, or breaks a rule.
    Invalid(String),
    /// The request is larger than another node accepts.
    TooLarge(String),
    /// The request has no token, or one that is unknown, revoked or expired.
    Unauthenticated(String),
    /// The token or the share link does not allow the request.
    Denied(String),
    /// There is no such stream, footage or route.
    NotFound(String),
    /// What the request would create exists already.
    Exists(String),
    /// The request conflicted with a concurrent change.
    Aborted(String),
    /// The request is well formed, but the stream or the camera is in no state to serve it.
    FailedPrecondition(String),
    /// Admission refused the request, or the gateway is short of memory or open files.
    Refused(String),
    /// A node, a disk or a camera cannot be reached. Trying again may help.
    Unavailable(String),
    /// Another node did not answer in time.
    TimedOut(String),
    /// The caller has gone.
    Cancelled(String),
    /// Footage or an exported file is damaged.
    DataLoss(String),
    /// A bug, or a failure of another node that fits no other variant.
    Internal(String),
}

impl Error {
    /// An [`Error::Invalid`] with the text of `why`.
    pub fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }

    /// Whether the request failed only for lack of capacity.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Refused(_))
    }

    /// The message without its hint about `--wait`, a flag that players and browsers do not have.
    pub fn message_for_players(&self) -> String {
        let message = self.to_string();
        message
            .trim_end_matches(" (--wait queues for a place)")
            .into()
    }
}

impl From<stagger_media::Error> for Error {
    fn from(error: stagger_media::Error) -> Self {
        Self::FailedPrecondition(error.to_string())
    }
}

impl From<Shortage> for Error {
    fn from(shortage: Shortage) -> Self {
        Self::Refused(shortage.to_string())
    }
}

/// Shortens `message` to fit a status line, and replaces all but printable ASCII with `?`.
pub fn reason_phrase(message: &str) -> String {
    let printable = |c: char| {
        if c.is_ascii_graphic() || c == ' ' {
            c
        } else {
            '?'
        }
    };
    message
        .chars()
        .map(printable)
        .take(MAX_REASON_CHARS)
        .collect()
}
