//! Opens TCP connections for the RTSP and ONVIF clients.

use std::io;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::{CameraError, CameraUrl};

/// Timeout for connecting to a camera, and for each request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);

/// Opens a TCP connection to the URL's host, at `port`.
pub async fn connect(url: &CameraUrl, port: u16) -> Result<TcpStream, CameraError> {
    let connecting = async {
        let host_and_port = (url.host().trim_matches(['[', ']']), port);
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
