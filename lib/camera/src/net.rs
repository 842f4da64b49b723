//! What the RTSP and ONVIF clients share: opening a TCP connection, and HTTP authentication.

use std::io;
use std::time::Duration;

use http_auth::PasswordClient;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::{CameraError, CameraUrl};

/// Timeout for connecting to a camera, and for each request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);

/// Opens a TCP connection to the URL's host, on `default_port` if the URL names no port.
pub async fn connect(url: &CameraUrl, default_port: u16) -> Result<TcpStream, CameraError> {
    let connecting = async {
        let host_and_port = (
            url.host().trim_matches(['[', ']']),
            url.location().port().unwrap_or(default_port),
        );
        let addresses: Vec<_> = lookup_host(host_and_port)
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
    timeout(REQUEST_TIMEOUT, connecting)
        .await
        .unwrap_or(Err(CameraError::NoAnswer(REQUEST_TIMEOUT)))
}

/// Makes a client for the strongest of the challenges that can be understood; `None` if none can.
pub fn authenticator<'a>(challenges: impl Iterator<Item = &'a str>) -> Option<PasswordClient> {
    // Some cameras send a Basic challenge whose realm is missing or malformed.
    let repaired = |challenge: &'a str| match challenge.get(..5) {
        Some(scheme) if scheme.eq_ignore_ascii_case("basic") && !challenge.contains(',') => {
            "Basic realm=\"\""
        }
        _ => challenge,
    };
    challenges
        .map(repaired)
        .fold(PasswordClient::builder(), |builder, challenge| {
            builder.challenges(challenge)
        })
        .build()
        .ok()
}
