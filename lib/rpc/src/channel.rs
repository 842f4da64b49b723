//! The pool of connections from one process to the nodes that it calls, and the HTTP/2 settings of
//! both ends.
//!
//! Clones of a pool share its connections. A channel connects on first use. When its connection
//! fails, the calls on it fail with a status, and the next call connects again.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_proto::MAX_MESSAGE_BYTES;
use stagger_proto::v1::CertificateRequest;
use stagger_proto::v1::analytics_client::AnalyticsClient;
use stagger_proto::v1::archive_client::ArchiveClient;
use stagger_proto::v1::checkup_client::CheckupClient;
use stagger_proto::v1::device_manager_client::DeviceManagerClient;
use stagger_proto::v1::gateway_client::GatewayClient;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{self, Endpoint, Server};
use tonic::{Request, Status};
use tower::ServiceExt;

use crate::in_process::InProcess;
use crate::liveness::Activity;
use crate::tls::Tls;
use crate::token::Token;
use crate::url::{host_and_port, node_url};
use crate::{dial, env, lock, quic};

/// The path of the probe that succeeds while the process runs.
pub const LIVENESS_PATH: &str = "/healthz";
/// The path of the probe that succeeds from when a node has joined its cluster and opened its
/// disks, until it stops.
pub const READINESS_PATH: &str = "/readyz";

/// A server notices in about this time that an HTTP/2 client has vanished without closing its
/// connection.
pub const SERVER_SILENCE_TIMEOUT: Duration = Duration::from_secs(32);

/// The largest HTTP/2 frame. A block of a few Mbit/s fits one frame and one window, so it costs one
/// wake-up.
const FRAME_BYTES: u32 = 1 << 20;
/// The most bytes that a peer sends on one call before any of them are read.
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// A connection's flow-control window in bytes. It is so large that streams whose readers have
/// stopped cannot starve the others.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// How long a ping may wait behind footage. [`crate::liveness`] notices a dead peer much sooner.
const PING_TIMEOUT: Duration = Duration::from_secs(3600);

/// The longest wait for a reply, since other calls may keep a connection busy for ever.
const MAX_REPLY_TIME: Duration = Duration::from_secs(180);

/// HTTP/2's keep-alive settings for one end of a connection.
struct KeepAlive {
    interval: Duration,
    timeout: Duration,
}

impl KeepAlive {
    /// Pings a peer after half of `silence_timeout`, which leaves it the other half to answer.
    fn new(silence_timeout: Duration) -> Self {
        let interval = silence_timeout / 2;
        // An emulated connection has no socket to monitor, so the ping itself must time out.
        let timeout = if env::is_emulated() {
            interval
        } else {
            PING_TIMEOUT
        };
        Self { interval, timeout }
    }
}

/// Which of the two connections to a node is meant. There are two so that no call waits behind
/// footage on a slow network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TrafficClass {
    Calls,
    Footage,
}

/// The header that a gateway puts on its replies if clients can reach device managers only through
/// it. A client then puts it on each call, with the URL of the device manager that the call is for.
pub const RELAY_HEADER: &str = "stagger-relay";

/// A channel that sends a token with each call.
pub type Channel = InterceptedService<transport::Channel, CallMetadata>;

/// Adds the token, and the relay header if there is one, to each call.
#[derive(Clone, Debug)]
pub struct CallMetadata {
    token: Token,
    /// The URL of the device manager to which a gateway is to forward the call.
    relayed_to: Option<AsciiMetadataValue>,
}

impl Interceptor for CallMetadata {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(url) = &self.relayed_to {
            request.metadata_mut().insert(RELAY_HEADER, url.clone());
        }
        self.token.call(request)
    }
}

/// A gRPC server with the HTTP/2 settings that every node uses.
pub fn server() -> Server {
    let keep_alive = KeepAlive::new(SERVER_SILENCE_TIMEOUT);
    Server::builder()
        .accept_http1(true)
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(8192)
        // Viewers that leave cancel their streams, and many may leave at once.
        .http2_max_pending_accept_reset_streams(Some(4096))
        .http2_keepalive_interval(Some(keep_alive.interval))
        .http2_keepalive_timeout(Some(keep_alive.timeout))
}

/// The connections of one process to the nodes that it calls, made on first use and shared.
#[derive(Clone, Debug)]
pub struct ChannelPool {
    pub(crate) token: Token,
    tls: Tls,
    /// The URL of the gateway that forwards calls to device managers, if they cannot be reached
    /// directly.
    relay: Arc<Mutex<Option<String>>>,
    channels: Arc<Mutex<HashMap<(String, TrafficClass), transport::Channel>>>,
    /// When the connections for ordinary calls were last busy.
    calls: Activity,
    /// When the connections for footage were last busy.
    footage: Activity,
    quic: Arc<quic::Connections>,
    in_process: InProcess,
}

impl ChannelPool {
    pub fn new(token: Token, tls: Tls) -> Self {
        Self {
            token,
            tls,
            relay: Arc::default(),
            channels: Arc::default(),
            calls: Activity::default(),
            footage: Activity::default(),
            quic: Arc::default(),
            in_process: InProcess::default(),
        }
    }

    /// A pool with a random token: for probes, and for forwarding calls that have a token of their
    /// own.
    pub fn anonymous(tls: Tls) -> Self {
        Self::new(Token::generate(), tls)
    }

    /// A pool with the same token and TLS settings, but connections of its own.
    pub fn unshared(&self) -> Self {
        Self {
            in_process: self.in_process.clone(),
            ..Self::new(self.token.clone(), self.tls.clone())
        }
    }

    /// Where the node that owns this pool registers itself. Pools that are made from this one share
    /// it.
    pub fn in_process(&self) -> &InProcess {
        &self.in_process
    }

    pub fn tls(&self) -> &Tls {
        &self.tls
    }

    pub fn token(&self) -> &Token {
        &self.token
    }

    /// A pool that shares these connections, but calls with another token.
    pub fn with_token(&self, token: Token) -> Self {
        Self {
            token,
            ..self.clone()
        }
    }

    /// When a connection was last seen to be sending footage as fast as the network allows.
    pub fn saturated_at(&self) -> Option<Instant> {
        self.footage.last_seen().sending_at
    }

    /// Waits for `call` until `timeout` has passed with no large reply arriving; `None` if it times
    /// out. On a slow network, a reply can take much longer than a node may be silent for.
    pub async fn await_reply<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = T>,
    ) -> Option<T> {
        let started = Instant::now();
        let mut deadline = started + timeout;
        let mut call = std::pin::pin!(call);
        loop {
            if let Ok(reply) = tokio::time::timeout_at(deadline, &mut call).await {
                return Some(reply);
            }
            deadline =
                (self.calls.last_seen().receiving_at? + timeout).min(started + MAX_REPLY_TIME);
            if deadline <= Instant::now() {
                return None;
            }
        }
    }

    /// Whether the node at `url` answers [`LIVENESS_PATH`] or [`READINESS_PATH`] with success. The error says why it
    /// did not answer.
    pub async fn probe(&self, url: &str, path: &'static str) -> Result<bool, String> {
        let mut request = http::Request::new(Body::empty());
        *request.uri_mut() = http::Uri::from_static(path);
        let reply = self
            .channel(url)
            .map_err(|status| root_cause(&status))?
            .oneshot(request)
            .await;
        Ok(reply
            .map_err(|error| root_cause(&Status::from_error(error.into())))?
            .status()
            .is_success())
    }

    /// The channel for ordinary calls to the node at `url`. It adds no token.
    pub fn channel(&self, url: &str) -> Result<transport::Channel, Status> {
        self.channel_for(TrafficClass::Calls, url)
    }

    fn channel_for(&self, class: TrafficClass, url: &str) -> Result<transport::Channel, Status> {
        let key = (url.to_owned(), class);
        let mut channels = lock(&self.channels);
        if let Some(channel) = channels.get(&key) {
            return Ok(channel.clone());
        }
        let full_url = node_url(url).map_err(crate::invalid)?;
        let keep_alive = KeepAlive::new(dial::SILENCE_TIMEOUT);
        // `dial` does the TLS handshake, so tonic is told that the connection is plain.
        let endpoint = Endpoint::from_shared(format!("http://{}", host_and_port(&full_url)))
            .map_err(crate::invalid)?
            .origin(full_url.parse().map_err(crate::invalid)?)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(keep_alive.interval)
            .keep_alive_while_idle(true)
            .keep_alive_timeout(keep_alive.timeout);
        let activity = if class == TrafficClass::Calls {
            &self.calls
        } else {
            &self.footage
        };
        let channel = dial::channel(&endpoint, full_url, self.tls.clone(), activity.clone());
        channels.insert(key, channel.clone());
        Ok(channel)
    }

    /// A client for a device manager's calls, except those of [`crate::bulk`].
    pub fn device_manager(&self, url: &str) -> Result<DeviceManagerClient<Channel>, Status> {
        Ok(
            DeviceManagerClient::new(self.device_manager_channel(TrafficClass::Calls, url)?)
                .max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
    }

    /// A channel to the device manager at `url`, through the relay if there is one.
    pub(crate) fn device_manager_channel(
        &self,
        class: TrafficClass,
        url: &str,
    ) -> Result<Channel, Status> {
        match self.relay() {
            Some(relay) => {
                self.authorized_channel(class, &relay, Some(url.parse().map_err(crate::invalid)?))
            }
            None => self.authorized_channel(class, url, None),
        }
    }

    /// The URL of the gateway through which device managers are called, if there is one.
    pub fn relay(&self) -> Option<String> {
        lock(&self.relay).clone()
    }

    pub(crate) fn set_relay(&self, url: Option<&str>) {
        *lock(&self.relay) = url.map(Into::into);
    }

    /// Makes a `Push` call over QUIC.
    pub async fn push_over_udp(
        &self,
        url: &str,
        requests: quic::PushRequests,
    ) -> Result<quic::PushReplies, Status> {
        if self.relay().is_some() {
            return Err(Status::failed_precondition(
                "UDP comes straight from the device managers, and these are behind a gateway; use \
                 gRPC, or publish their ports",
            ));
        }
        quic::push(&self.connect_over_udp(url).await?, &self.token, requests).await
    }

    /// The QUIC connection to the device manager at `url`, made if there is none.
    pub async fn connect_over_udp(&self, url: &str) -> Result<quinn::Connection, Status> {
        let mut manager = self.device_manager(url)?;
        let fetch_certificate = async move {
            let reply = manager.certificate(CertificateRequest {}).await?;
            Ok(reply.into_inner().certificate)
        };
        self.quic.get(url, fetch_certificate, &self.tls).await
    }

    pub fn analytics(&self, url: &str) -> Result<AnalyticsClient<Channel>, Status> {
        Ok(AnalyticsClient::new(self.call_channel(url)?)
            .max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// A client for a node's diagnostics.
    pub fn diagnostics(&self, url: &str) -> Result<CheckupClient<Channel>, Status> {
        Ok(CheckupClient::new(self.call_channel(url)?))
    }

    pub fn gateway(&self, url: &str) -> Result<GatewayClient<Channel>, Status> {
        Ok(
            GatewayClient::new(self.call_channel(url)?)
                .max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
    }

    /// A client for the archive. Its replies carry footage, so it uses that connection.
    pub fn archive(&self, url: &str) -> Result<ArchiveClient<Channel>, Status> {
        let channel = self.authorized_channel(TrafficClass::Footage, url, None)?;
        Ok(ArchiveClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    fn call_channel(&self, url: &str) -> Result<Channel, Status> {
        self.authorized_channel(TrafficClass::Calls, url, None)
    }

    fn authorized_channel(
        &self,
        class: TrafficClass,
        url: &str,
        relayed_to: Option<AsciiMetadataValue>,
    ) -> Result<Channel, Status> {
        Ok(InterceptedService::new(
            self.channel_for(class, url)?,
            CallMetadata {
                token: self.token.clone(),
                relayed_to,
            },
        ))
    }
}

/// What went wrong with a call, in a few words: the peer's message, or the deepest cause of a
/// failed connection.
pub fn root_cause(status: &Status) -> String {
    match std::iter::successors(status.source(), |&error| error.source()).last() {
        Some(root) => {
            let mut text = root.to_string();
            if let Some(initial) = text.get_mut(..1) {
                initial.make_ascii_lowercase();
            }
            text.split(" (os error")
                .next()
                .unwrap_or_default()
                .to_owned()
        }
        None => status.message().to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reply_is_waited_for_while_it_is_arriving_and_no_longer() {
        const TIMEOUT: Duration = Duration::from_secs(10);
        let pool = ChannelPool::anonymous(Tls::default());
        let arriving = async |seconds| {
            for _ in 0..seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                pool.calls.note_receiving();
            }
        };
        assert_eq!(
            pool.await_reply(TIMEOUT, tokio::time::sleep(TIMEOUT * 2))
                .await,
            None
        );
        assert_eq!(pool.await_reply(TIMEOUT, arriving(60)).await, Some(()));
        assert_eq!(
            pool.await_reply(TIMEOUT, tokio::time::sleep(TIMEOUT * 2))
                .await,
            None
        );
        assert_eq!(pool.await_reply(TIMEOUT, arriving(3600)).await, None);
    }
}
