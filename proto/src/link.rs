//! Connections between roles, tuned for large messages.

use std::collections::HashMap;
use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use stagger_model::Invalid;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Response, Status};

use crate::auth::Token;
use crate::v1::device_manager_client::DeviceManagerClient;
use crate::v1::gateway_client::GatewayClient;
use crate::v1::scheduler_client::SchedulerClient;
use crate::{MAX_MESSAGE_BYTES, quic};

/// A block of a few Mbit/s fits one frame and one window, so it costs one wake-up.
const FRAME_BYTES: u32 = 1 << 20;
const STREAM_WINDOW: u32 = 2 << 20;
/// So large that streams whose readers have stopped cannot starve the rest of a connection.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// A peer that has vanished without closing its connection is noticed in twice this.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than the slowest call, which measures a camera.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// A connection that sends a token with each call.
pub type Link = InterceptedService<Channel, Token>;

/// The server that every role listens with.
pub fn server() -> Server {
    Server::builder()
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(8192)
        // Viewers that leave cancel their streams, and many may leave at once.
        .http2_max_pending_accept_reset_streams(Some(4096))
        .http2_keepalive_interval(Some(KEEP_ALIVE * 4))
        .http2_keepalive_timeout(Some(KEEP_ALIVE * 4))
}

/// Checks the URL of a node, and adds `http://` if it has no scheme.
pub fn node_url(text: &str) -> Result<String, Invalid> {
    let text = text.trim().trim_end_matches('/');
    let url = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    let sound = url.parse::<http::Uri>().is_ok_and(|uri| {
        uri.scheme_str() == Some("http")
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.port().is_some()
            && uri.path() == "/"
    });
    // The text is not repeated, as it may be a camera's URL with its password.
    if !sound || url.contains('@') {
        return Err(Invalid(
            "a node's URL is http://HOST:PORT, as in http://127.0.0.1:7400".into(),
        ));
    }
    Ok(url)
}

/// The connections of one process to the nodes that it calls, made on first use and shared.
#[derive(Clone, Debug)]
pub struct Links {
    token: Token,
    channels: Arc<Mutex<HashMap<String, Channel>>>,
    quic: Arc<quic::Connections>,
}

impl Links {
    pub fn new(token: Token) -> Self {
        Self { token, channels: Arc::default(), quic: Arc::default() }
    }

    /// The same connections, with another caller's token.
    pub fn with_token(&self, token: Token) -> Self {
        Self { token, ..self.clone() }
    }

    pub fn channel(&self, url: &str) -> Result<Channel, Status> {
        let mut channels = self.channels.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(channel) = channels.get(url) {
            return Ok(channel.clone());
        }
        let channel = Endpoint::from_shared(node_url(url).map_err(crate::invalid)?)
            .map_err(crate::invalid)?
            .connect_timeout(CONNECT_TIMEOUT)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .connect_lazy();
        channels.insert(url.to_owned(), channel.clone());
        Ok(channel)
    }

    pub fn device_manager(&self, url: &str) -> Result<DeviceManagerClient<Link>, Status> {
        Ok(DeviceManagerClient::new(self.link(url)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// Makes a `Push` call over QUIC.
    pub async fn push_over_udp(
        &self,
        url: &str,
        requests: quic::Requests,
    ) -> Result<quic::Replies, Status> {
        let connection = self.quic.get(url, self.device_manager(url)?).await?;
        quic::push(&connection, &self.token, requests).await
    }

    pub fn gateway(&self, url: &str) -> Result<GatewayClient<Link>, Status> {
        Ok(GatewayClient::new(self.link(url)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    fn link(&self, url: &str) -> Result<Link, Status> {
        Ok(InterceptedService::new(self.channel(url)?, self.token.clone()))
    }
}

/// The way to the scheduler, through whichever of several URLs answers.
#[derive(Clone, Debug)]
pub struct SchedulerLink {
    links: Links,
    urls: Arc<[String]>,
    current: Arc<AtomicUsize>,
    timeout: Duration,
}

impl SchedulerLink {
    /// `urls` are separated by commas.
    pub fn new(urls: &str, token: Token) -> Result<Self, Invalid> {
        let urls = urls.split(',').map(node_url).collect::<Result<_, _>>()?;
        Ok(Self { links: Links::new(token), urls, current: Arc::default(), timeout: CALL_TIMEOUT })
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// The same connections, with another caller's token.
    pub fn with_token(&self, token: Token) -> Self {
        Self { links: self.links.with_token(token), ..self.clone() }
    }

    /// With connections of its own.
    pub fn unshared(&self) -> Self {
        Self { links: Links::new(self.links.token.clone()), ..self.clone() }
    }

    /// For a call that, if it may `wait`, queues for as long as it takes.
    pub fn waiting(&self, wait: bool) -> Self {
        Self { timeout: if wait { Duration::MAX } else { self.timeout }, ..self.clone() }
    }

    /// The URL that answered last.
    pub fn url(&self) -> &str {
        &self.urls[self.current.load(Ordering::Relaxed)]
    }

    /// Sends `request` to each URL in turn, until one is available.
    pub async fn call<Q: Clone, R, F>(
        &self,
        request: Q,
        method: impl Fn(SchedulerClient<Link>, Q) -> F,
    ) -> Result<R, Status>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let first = self.current.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for at in (0..self.urls.len()).map(|step| (first + step) % self.urls.len()) {
            let url = &self.urls[at];
            let client = SchedulerClient::new(self.links.link(url)?);
            let reply =
                method(client.max_decoding_message_size(MAX_MESSAGE_BYTES), request.clone());
            let cause = match tokio::time::timeout(self.timeout, reply).await {
                Err(_) => "no answer".to_owned(),
                Ok(Err(status)) if status.source().is_some() => cause(&status),
                Ok(Err(status)) if status.code() == Code::Unimplemented => {
                    "it is not a scheduler or a gateway".to_owned()
                }
                Ok(answer) => {
                    self.current.store(at, Ordering::Relaxed);
                    return answer.map(Response::into_inner);
                }
            };
            failures.push(format!("{url} ({cause})"));
        }
        Err(Status::unavailable(format!(
            "cannot reach Stagger at {}; start it with `stagger serve`, or give the URL of a \
             scheduler or gateway that is running",
            failures.join(" or ")
        )))
    }
}

/// Calls one method of the scheduler: `ask!(link, locate, request).await`.
#[macro_export]
macro_rules! ask {
    ($link:expr, $method:ident, $request:expr) => {
        $link.call($request, |mut client, request| async move { client.$method(request).await })
    };
}

/// What went wrong with a call, in a few words: the peer's message, or the deepest cause of a
/// failed connection.
pub fn cause(status: &Status) -> String {
    match std::iter::successors(status.source(), |&error| error.source()).last() {
        Some(root) => {
            let text = root.to_string().to_lowercase();
            text.split(" (os error").next().unwrap_or_default().to_owned()
        }
        None => status.message().to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_urls_need_a_port_but_not_a_scheme() {
        assert_eq!(node_url(" host:7400/ ").unwrap(), "http://host:7400");
        assert_eq!(node_url("http://[::1]:7400").unwrap(), "http://[::1]:7400");
        for text in ["", "host", "rtsp://host:554", "http://a:b@host:1", "http://host:1/path"] {
            assert!(node_url(text).is_err(), "{text}");
        }
    }
}
