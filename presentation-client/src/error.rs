//! The library's one error type.

use stagger_model::Invalid;
use stagger_rpc::channel::cause;
use tonic::{Code, Status};

/// Why a call failed. It displays as one line, with the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: Code,
    message: String,
}

/// What a program may want to do differently for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Admission refused it. The message names the resource that is short.
    Refused,
    /// There is no such stream, or no footage in the range.
    NotFound,
    /// The request is wrong, and will be wrong again.
    Invalid,
    /// The token or the ticket does not allow it.
    Denied,
    /// A node or a disk cannot be reached. Trying again may help.
    Unavailable,
    /// Anything else.
    Failed,
}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
        }
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        match self.code {
            Code::ResourceExhausted => ErrorKind::Refused,
            Code::NotFound => ErrorKind::NotFound,
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            Code::Unavailable => ErrorKind::Unavailable,
            _ => ErrorKind::Failed,
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        match std::error::Error::source(&status) {
            None => Self::new(status.code(), status.message()),
            Some(_) => Self::new(
                Code::Unavailable,
                format!("the connection failed: {}", cause(&status)),
            ),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(error.code, error.message)
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::new(Code::InvalidArgument, invalid.0)
    }
}

impl From<stagger_media::Error> for Error {
    fn from(error: stagger_media::Error) -> Self {
        Self::new(Code::FailedPrecondition, error.to_string())
    }
}

impl From<stagger_media::block::Unreadable> for Error {
    fn from(unreadable: stagger_media::block::Unreadable) -> Self {
        Self::new(Code::DataLoss, unreadable.to_string())
    }
}
