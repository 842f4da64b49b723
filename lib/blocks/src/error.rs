//! The error of an operation on the cluster, worded for its user.

use stagger_model::Invalid;
use tonic::Code;

/// Why an operation failed. It displays as one line, with the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The gRPC code that a service passes the error on with.
    pub(crate) code: Code,
    pub(crate) message: String,
}

/// The category of an error, for a program that handles some failures differently from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Admission control refused the request. The message names the resource that is short.
    Refused,
    /// There is no such stream, or no footage in the range.
    NotFound,
    /// The request is malformed, so repeating it cannot help.
    Invalid,
    /// The token or the ticket does not allow the request.
    Denied,
    /// A node or a disk cannot be reached. Trying again may help.
    Unavailable,
    /// Any other failure.
    Failed,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
        }
    }

    /// The category of the failure.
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

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::new(Code::InvalidArgument, invalid.0)
    }
}
