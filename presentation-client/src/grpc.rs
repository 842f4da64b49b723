//! Converts between gRPC's statuses and the library's error.

use tonic::Status;

use crate::error::Error;

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self(status.into())
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        error.0.into()
    }
}
