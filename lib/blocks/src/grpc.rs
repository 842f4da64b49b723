//! Converts between gRPC's statuses and this crate's errors.

use stagger_rpc::channel::root_cause;
use tonic::{Code, Status};

use crate::error::Error;

/// The failure of one call to one node.
///
/// Unlike an [`Error`], it keeps the call's own code and cause, so that its caller can decide
/// whether to retry, or to try another disk.
#[derive(Clone, Debug)]
pub struct CallError(Status);

impl CallError {
    pub(crate) fn unavailable(message: &str) -> Self {
        Self(Status::unavailable(message))
    }

    pub(crate) fn internal(message: String) -> Self {
        Self(Status::internal(message))
    }

    pub fn code(&self) -> Code {
        self.0.code()
    }

    /// The node's message, or the root cause of a failed connection, in a few words.
    pub fn cause(&self) -> String {
        root_cause(&self.0)
    }
}

impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl From<stagger_proto::ticket::TicketError> for Error {
    fn from(error: stagger_proto::ticket::TicketError) -> Self {
        Status::from(error).into()
    }
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        error.0.into()
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status that was made on this side, from a transport error, has a source.
        match std::error::Error::source(&status) {
            None => Self::new(status.code(), status.message()),
            Some(_) => Self::new(
                Code::Unavailable,
                format!("the connection failed: {}", root_cause(&status)),
            ),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(error.code, error.message)
    }
}
