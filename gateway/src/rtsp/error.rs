//! Maps the gateway's errors to RTSP's status codes.

use rtsp_types::StatusCode;

use crate::error::Error;

/// Why an RTSP request failed, as its status line will say.
pub struct RtspError {
    pub status: StatusCode,
    pub reason: String,
}

impl RtspError {
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self {
            status,
            reason: reason.into(),
        }
    }
}

impl From<Error> for RtspError {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(_) => StatusCode::BadRequest,
            Error::Unauthenticated(_) => StatusCode::Unauthorized,
            Error::Denied(_) => StatusCode::Forbidden,
            Error::NotFound(_) => StatusCode::NotFound,
            Error::Refused(_) => StatusCode::NotEnoughBandwidth,
            Error::Unavailable(_) => StatusCode::ServiceUnavailable,
            _ => StatusCode::InternalServerError,
        };
        Self::new(status, error.message_for_players())
    }
}
