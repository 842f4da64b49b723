//! Converts between the gateway's error and gRPC statuses.

use stagger_presentation_client::Error as ClientError;
use tonic::{Code, Status};

use super::Error;

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) => Code::InvalidArgument,
            Error::TooLarge(_) => Code::OutOfRange,
            Error::Unauthenticated(_) => Code::Unauthenticated,
            Error::Denied(_) => Code::PermissionDenied,
            Error::NotFound(_) => Code::NotFound,
            Error::Exists(_) => Code::AlreadyExists,
            Error::Aborted(_) => Code::Aborted,
            Error::FailedPrecondition(_) => Code::FailedPrecondition,
            Error::Refused(_) => Code::ResourceExhausted,
            Error::Unavailable(_) => Code::Unavailable,
            Error::TimedOut(_) => Code::DeadlineExceeded,
            Error::Cancelled(_) => Code::Cancelled,
            Error::DataLoss(_) => Code::DataLoss,
            Error::Internal(_) => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

impl From<ClientError> for Error {
    fn from(error: ClientError) -> Self {
        let status = Status::from(error);
        let message = status.message().to_owned();
        match status.code() {
            Code::InvalidArgument => Self::Invalid(message),
            Code::OutOfRange => Self::TooLarge(message),
            Code::Unauthenticated => Self::Unauthenticated(message),
            Code::PermissionDenied => Self::Denied(message),
            Code::NotFound => Self::NotFound(message),
            Code::AlreadyExists => Self::Exists(message),
            Code::Aborted => Self::Aborted(message),
            Code::FailedPrecondition => Self::FailedPrecondition(message),
            Code::ResourceExhausted => Self::Refused(message),
            Code::Unavailable => Self::Unavailable(message),
            Code::DeadlineExceeded => Self::TimedOut(message),
            Code::Cancelled => Self::Cancelled(message),
            Code::DataLoss => Self::DataLoss(message),
            Code::Internal | Code::Unknown | Code::Unimplemented | Code::Ok => {
                Self::Internal(message)
            }
        }
    }
}

impl From<Status> for Error {
    /// Goes through the client library's error, which words a broken connection as `Unavailable`.
    fn from(status: Status) -> Self {
        ClientError::from(status).into()
    }
}
