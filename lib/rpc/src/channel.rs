//! Connections between roles, tuned for large messages.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::Invalid;
use stagger_proto::MAX_MESSAGE_BYTES;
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
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Request, Status};
use tower::ServiceExt;

use crate::env::EMULATED;
use crate::in_process::InProcess;
use crate::tls::{Tls, place_of};
use crate::token::Token;
use crate::watched::Activity;
use crate::{dial, lock, quic};

/// Answers while the process runs.
pub const ALIVE: &str = "/healthz";
/// Answers with success once the node has joined its cluster and opened its disks, until it stops.
pub const READY: &str = "/readyz";

/// A client of HTTP/2 that has vanished without closing its connection is noticed in about this time.
pub const SERVER_SILENCE_TIMEOUT: Duration = Duration::from_secs(32);

/// A block of a few Mbit/s fits one frame and one window, so it costs one wake-up.
const FRAME_BYTES: u32 = 1 << 20;
/// The most that a peer sends on one call before any of it is read.
pub const STREAM_WINDOW: u32 = 2 << 20;
/// So large that streams whose readers have stopped cannot starve the rest of a connection.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// A ping may wait this long behind footage. [`crate::watched`] notices a dead peer much sooner.
const PING_TIMEOUT: Duration = Duration::from_secs(3600);

/// Other calls may keep a connection busy for ever, so no reply is waited for longer than this.
const MAX_REPLY_TIME: Duration = Duration::from_secs(180);

/// A peer is pinged after half of the silence that ends its connection, and so has the other half to
/// answer. Returns that interval, and the ping's own timeout.
fn pings(silence_timeout: Duration) -> (Duration, Duration) {
    let interval = silence_timeout / 2;
    // An emulated connection has no socket to watch.
    (
        interval,
        if EMULATED.get().is_some() {
            interval
        } else {
            PING_TIMEOUT
        },
    )
}

/// Each node is reached by two connections, so that no call waits behind footage on a slow link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Payload {
    Calls,
    Footage,
}

/// A gateway puts this on its answers if clients can reach device managers only through it. A client
/// then puts it on its calls, with the URL of the one that each is for.
pub const RELAY: &str = "stagger-relay";

/// A connection that sends a token with each call.
pub type Link = InterceptedService<Channel, Caller>;

#[derive(Clone, Debug)]
pub struct Caller {
    token: Token,
    relayed_to: Option<AsciiMetadataValue>,
}

impl Interceptor for Caller {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.relayed_to
            .iter()
            .for_each(|url| drop(request.metadata_mut().insert(RELAY, url.clone())));
        self.token.call(request)
    }
}

/// The server that every role listens with.
pub fn server() -> Server {
    let (ping_interval, ping_timeout) = pings(SERVER_SILENCE_TIMEOUT);
    Server::builder()
        .accept_http1(true)
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(8192)
        // Viewers that leave cancel their streams, and many may leave at once.
        .http2_max_pending_accept_reset_streams(Some(4096))
        .http2_keepalive_interval(Some(ping_interval))
        .http2_keepalive_timeout(Some(ping_timeout))
}

/// Checks the URL of a node, and adds `http://` if it has no scheme.
pub fn node_url(text: &str) -> Result<String, Invalid> {
    let text = text.trim().trim_end_matches('/');
    let url = if text.contains("://") {
        text.to_owned()
    } else {
        format!("http://{text}")
    };
    let sound = url.parse::<http::Uri>().is_ok_and(|uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.port().is_some()
            && uri.path() == "/"
    });
    // The text is not repeated, as it may be a camera's URL with its password.
    if !sound || url.contains('@') {
        return Err(Invalid(
            "a node's URL is HOST:PORT, perhaps after http:// or https://, as in http://127.0.0.1:7400".into(),
        ));
    }
    Ok(url)
}

/// The connections of one process to the nodes that it calls, made on first use and shared.
#[derive(Clone, Debug)]
pub struct Links {
    pub(crate) token: Token,
    tls: Tls,
    /// The gateway that passes on calls to device managers, if one must.
    relay: Arc<Mutex<Option<String>>>,
    channels: Arc<Mutex<HashMap<(String, Payload), Channel>>>,
    /// Of the connections for calls, and of those for footage.
    calls: Activity,
    footage: Activity,
    quic: Arc<quic::Connections>,
    in_process: InProcess,
}

impl Links {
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

    /// For probes, and for passing on calls that have a token of their own.
    pub fn anonymous(tls: Tls) -> Self {
        Self::new(Token::generate(), tls)
    }

    /// With connections of its own.
    pub fn unshared(&self) -> Self {
        Self {
            in_process: self.in_process.clone(),
            ..Self::new(self.token.clone(), self.tls.clone())
        }
    }

    /// Where the node that owns this pool registers itself. Pools that are made from this one share it.
    pub fn in_process(&self) -> &InProcess {
        &self.in_process
    }

    pub fn tls(&self) -> &Tls {
        &self.tls
    }

    pub fn token(&self) -> &Token {
        &self.token
    }

    /// The same connections, with another caller's token.
    pub fn with_token(&self, token: Token) -> Self {
        Self {
            token,
            ..self.clone()
        }
    }

    /// When it was last seen to be sending footage as fast as its link allows.
    pub fn saturated_at(&self) -> Option<Instant> {
        self.footage.last_seen().sending_at
    }

    /// Waits for a call's reply, for `timeout` beyond the last time that a long one was arriving. On a
    /// slow link, that can be much longer than a node may be silent for.
    pub async fn await_reply<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = T>,
    ) -> Option<T> {
        let began = Instant::now();
        let mut deadline = began + timeout;
        let mut call = std::pin::pin!(call);
        loop {
            if let Ok(reply) = tokio::time::timeout_at(deadline, &mut call).await {
                return Some(reply);
            }
            deadline = (self.calls.last_seen().receiving_at? + timeout).min(began + MAX_REPLY_TIME);
            if deadline <= Instant::now() {
                return None;
            }
        }
    }

    /// Whether the node at `url` answers [`ALIVE`] or [`READY`] with success, or why it does not answer.
    pub async fn probe(&self, url: &str, path: &'static str) -> Result<bool, String> {
        let mut request = http::Request::new(Body::empty());
        *request.uri_mut() = http::Uri::from_static(path);
        let reply = self
            .channel(url)
            .map_err(|status| cause(&status))?
            .oneshot(request)
            .await;
        Ok(reply
            .map_err(|error| cause(&Status::from_error(error.into())))?
            .status()
            .is_success())
    }

    pub fn channel(&self, url: &str) -> Result<Channel, Status> {
        self.channel_for(Payload::Calls, url)
    }

    fn channel_for(&self, payload: Payload, url: &str) -> Result<Channel, Status> {
        let key = (url.to_owned(), payload);
        let mut channels = lock(&self.channels);
        if let Some(channel) = channels.get(&key) {
            return Ok(channel.clone());
        }
        let whole = node_url(url).map_err(crate::invalid)?;
        let (ping_interval, ping_timeout) = pings(dial::SILENCE_TIMEOUT);
        // The handshake is ours, so tonic is to dial as if there were none.
        let endpoint = Endpoint::from_shared(format!("http://{}", place_of(&whole)))
            .map_err(crate::invalid)?
            .origin(whole.parse().map_err(crate::invalid)?)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(ping_interval)
            .keep_alive_while_idle(true)
            .keep_alive_timeout(ping_timeout);
        let activity = if payload == Payload::Calls {
            &self.calls
        } else {
            &self.footage
        };
        let channel = dial::channel(&endpoint, whole, self.tls.clone(), activity.clone());
        channels.insert(key, channel.clone());
        Ok(channel)
    }

    /// For all but the calls of [`crate::bulk`].
    pub fn device_manager(&self, url: &str) -> Result<DeviceManagerClient<Link>, Status> {
        Ok(
            DeviceManagerClient::new(self.to_device_manager(Payload::Calls, url)?)
                .max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
    }

    pub(crate) fn to_device_manager(&self, payload: Payload, url: &str) -> Result<Link, Status> {
        match self.relay() {
            Some(relay) => {
                self.link_for(payload, &relay, Some(url.parse().map_err(crate::invalid)?))
            }
            None => self.link_for(payload, url, None),
        }
    }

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
        requests: quic::Requests,
    ) -> Result<quic::Replies, Status> {
        if self.relay().is_some() {
            return Err(Status::failed_precondition(
                "UDP comes straight from the device managers, and these are behind a gateway; use \
                 gRPC, or publish their ports",
            ));
        }
        quic::push(&self.reach_over_udp(url).await?, &self.token, requests).await
    }

    pub async fn reach_over_udp(&self, url: &str) -> Result<quinn::Connection, Status> {
        self.quic
            .get(url, self.device_manager(url)?, &self.tls)
            .await
    }

    pub fn analytics(&self, url: &str) -> Result<AnalyticsClient<Link>, Status> {
        Ok(AnalyticsClient::new(self.link(url)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    pub fn checkup(&self, url: &str) -> Result<CheckupClient<Link>, Status> {
        Ok(CheckupClient::new(self.link(url)?))
    }

    pub fn gateway(&self, url: &str) -> Result<GatewayClient<Link>, Status> {
        Ok(GatewayClient::new(self.link(url)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    pub fn archive(&self, url: &str) -> Result<ArchiveClient<Link>, Status> {
        let link = self.link_for(Payload::Footage, url, None)?;
        Ok(ArchiveClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    fn link(&self, url: &str) -> Result<Link, Status> {
        self.link_for(Payload::Calls, url, None)
    }

    fn link_for(
        &self,
        payload: Payload,
        url: &str,
        relayed_to: Option<AsciiMetadataValue>,
    ) -> Result<Link, Status> {
        Ok(InterceptedService::new(
            self.channel_for(payload, url)?,
            Caller {
                token: self.token.clone(),
                relayed_to,
            },
        ))
    }
}

/// What went wrong with a call, in a few words: the peer's message, or the deepest cause of a
/// failed connection.
pub fn cause(status: &Status) -> String {
    match std::iter::successors(status.source(), |&error| error.source()).last() {
        Some(root) => {
            let mut text = root.to_string();
            text.get_mut(..1)
                .into_iter()
                .for_each(str::make_ascii_lowercase);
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
        let links = Links::anonymous(Tls::default());
        let arriving = async |seconds| {
            for _ in 0..seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                links.calls.note_receiving();
            }
        };
        assert_eq!(
            links
                .await_reply(TIMEOUT, tokio::time::sleep(TIMEOUT * 2))
                .await,
            None
        );
        assert_eq!(links.await_reply(TIMEOUT, arriving(60)).await, Some(()));
        assert_eq!(
            links
                .await_reply(TIMEOUT, tokio::time::sleep(TIMEOUT * 2))
                .await,
            None
        );
        assert_eq!(links.await_reply(TIMEOUT, arriving(3600)).await, None);
    }

    #[test]
    fn node_urls_need_a_port_but_not_a_scheme() {
        assert_eq!(node_url(" host:7400/ ").unwrap(), "http://host:7400");
        assert_eq!(node_url("http://[::1]:7400").unwrap(), "http://[::1]:7400");
        for text in [
            "",
            "host",
            "rtsp://host:554",
            "http://a:b@host:1",
            "http://host:1/path",
        ] {
            assert!(node_url(text).is_err(), "{text}");
        }
    }
}
