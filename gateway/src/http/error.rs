//! Maps the gateway's errors to HTTP responses.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use hyper::ext::ReasonPhrase;

use crate::error::{Error, reason_phrase};

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid(_) | Self::TooLarge(_) => StatusCode::BAD_REQUEST,
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Denied(_) => StatusCode::FORBIDDEN,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Exists(_) | Self::Aborted(_) => StatusCode::CONFLICT,
            Self::FailedPrecondition(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Refused(_) | Self::Unavailable(_) | Self::TimedOut(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::Cancelled(_) | Self::DataLoss(_) | Self::Internal(_) => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        let message = self.message_for_players();
        let mut response = (status, format!("{message}\n")).into_response();
        let headers = response.headers_mut();
        if status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer realm=\"Stagger\"");
            headers.insert(header::WWW_AUTHENTICATE, challenge);
        } else if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("5"));
        }
        // Players show the status line, and never the body.
        if let Ok(phrase) = ReasonPhrase::try_from(reason_phrase(&message)) {
            response.extensions_mut().insert(phrase);
        }
        response
    }
}

/// The response to `error` for a player or a browser. A 401 has it ask its user for the token, as a
/// password.
pub fn response_for_player(error: Error) -> Response {
    let mut response = error.into_response();
    if let Some(challenge) = response.headers_mut().get_mut(header::WWW_AUTHENTICATE) {
        *challenge = HeaderValue::from_static("Basic realm=\"Stagger\"");
    }
    response
}
