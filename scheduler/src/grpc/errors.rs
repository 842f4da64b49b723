//! Converts between the scheduler's errors and gRPC's.

use stagger_rpc::channel::root_cause;
use tonic::{Code, Status};

use crate::core::error::Error;

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Invalid(_) => Code::InvalidArgument,
            Error::NotFound(_) => Code::NotFound,
            Error::Exists(_) => Code::AlreadyExists,
            Error::Forbidden(_) => Code::PermissionDenied,
            Error::Precondition(_) => Code::FailedPrecondition,
            Error::Refused(_) => Code::ResourceExhausted,
            Error::Deposed | Error::Outdated(_) => Code::Aborted,
            Error::Unavailable(_) | Error::Overloaded => Code::Unavailable,
            Error::TimedOut(_) => Code::DeadlineExceeded,
            Error::Internal(_) => Code::Internal,
            Error::Remote { code, .. } => Code::from(*code),
        };
        Self::new(code, error.to_string())
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Remote {
            code: status.code().into(),
            message: root_cause(&status),
        }
    }
}
