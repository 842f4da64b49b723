//! The RTSP server (RFC 2326), which plays live and recorded video.
//!
//! Each connection is one task and has at most one session, which ends with it. A bad request is
//! refused and leaves the connection open. Bytes that are not RTSP, a long silence, or a client
//! that stops reading close the connection.

mod connection;
mod error;
mod range;
mod session;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use rtsp_types::headers::HeaderName;
use stagger_open_files::Purpose;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::tls::Acceptor;
use stagger_rpc::token::request_id;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::auth::Authenticator;
use crate::live::ClientFactory;

/// Maximum number of open connections. Further ones are closed at once.
const MAX_CONNECTIONS: usize = 4096;
/// Pause after a failed `accept`, which usually means that no file can be opened.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);
/// The session timeout that clients are told: they must send something this often.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a client may in fact be silent, or leave a write blocked.
const IDLE_TIMEOUT: Duration = SESSION_TIMEOUT.saturating_mul(2);

/// The headers of a reply, in order.
type Headers = Vec<(HeaderName, String)>;

/// What all RTSP connections share.
#[derive(Clone)]
pub struct Server {
    pub authenticator: Authenticator,
    pub clients: ClientFactory,
    /// Does the TLS handshake, if the gateway uses TLS.
    pub acceptor: Acceptor,
    /// Closes every connection when it is cancelled.
    pub stopping: CancellationToken,
}

impl Server {
    /// Accepts connections until the future is dropped.
    pub async fn run(self, listener: TcpListener) {
        const ACTIVITY: &str = "letting RTSP players in";

        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let mut failures = FailureLog::default();
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            };
            let Ok(connection_permit) = connections.clone().try_acquire_owned() else {
                continue;
            };
            let file_permit = match stagger_open_files::reserve(Purpose::Viewer, 1) {
                Ok(permit) => permit,
                Err(shortage) => {
                    failures.failed(ACTIVITY, &shortage.to_string());
                    continue;
                }
            };
            failures.succeeded(ACTIVITY);
            let server = self.clone();
            tokio::spawn(async move {
                let stopping = server.stopping.clone();
                let id = request_id(None);
                let span = tracing::error_span!("request", id);
                stopping
                    .run_until_cancelled(connection::serve(server, socket, id).instrument(span))
                    .await;
                drop(connection_permit);
                drop(file_permit);
            });
        }
    }
}
