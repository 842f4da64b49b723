//! What the RTSP and ONVIF clients share: opening a TCP connection, and HTTP authentication.

use std::io;
use std::time::Duration;

use http_auth::PasswordClient;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::{CameraError, CameraUrl};

/// For connecting, and for each request.
pub const ANSWER_TIME: Duration = Duration::from_secs(8);

pub async fn connect(url: &CameraUrl, usual_port: u16) -> Result<TcpStream, CameraError> {
    let connecting = async {
        let place = (
            url.host().trim_matches(['[', ']']),
            url.location().port().unwrap_or(usual_port),
        );
        let addresses: Vec<_> = lookup_host(place)
            .await
            .map_err(|_| CameraError::NameNotFound)?
            .collect();
        let socket = TcpStream::connect(&*addresses)
            .await
            .map_err(|error| match error.kind() {
                io::ErrorKind::ConnectionRefused => CameraError::Refused,
                _ => CameraError::Unreachable,
            })?;
        socket.set_nodelay(true)?;
        Ok(socket)
    };
    timeout(ANSWER_TIME, connecting)
        .await
        .unwrap_or(Err(CameraError::NoAnswer(ANSWER_TIME)))
}

/// What answers the strongest of the challenges that can be understood.
pub fn authenticator<'a>(challenges: impl Iterator<Item = &'a str>) -> Option<PasswordClient> {
    let whole = |challenge: &'a str| match challenge.get(..5) {
        Some(scheme) if scheme.eq_ignore_ascii_case("basic") && !challenge.contains(',') => {
            "Basic realm=\"\""
        }
        _ => challenge,
    };
    challenges
        .map(whole)
        .fold(PasswordClient::builder(), |builder, challenge| {
            builder.challenges(challenge)
        })
        .build()
        .ok()
}
