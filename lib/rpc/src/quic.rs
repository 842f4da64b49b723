//! The client of the `Push` call over QUIC, and the framing that it shares with the server. The
//! messages are the same as over gRPC.
//!
//! A node with TLS presents its own certificate. A node without TLS makes a new one each time it
//! starts, and a client fetches that over gRPC.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use prost::Message;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::CertificateDer;
use quinn::{ClientConfig, Connection, Endpoint, RecvStream, SendStream, TransportConfig};
use stagger_proto::v1::{QuicReply, QuicRequest};
use stagger_proto::{MAX_MESSAGE_BYTES, v1};
use tokio_util::codec::LengthDelimitedCodec;
use tonic::{Code, Status};

use crate::lock;
use crate::tls::{Tls, server_name};
use crate::token::Token;
use crate::url::host_and_port;

/// The server name in the self-signed certificate of a node without TLS.
pub const SERVER_NAME: &str = "stagger";
/// The ALPN protocol name.
pub const ALPN_PROTOCOL: &[u8] = b"stagger-push";
/// A peer that has vanished is noticed in this time, and so is a port that drops UDP.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(6);

/// What a client sends in a `Push` call.
pub type PushRequests = BoxStream<'static, Result<v1::PushRequest, Status>>;
/// What a device manager sends in a `Push` call.
pub type PushReplies = BoxStream<'static, Result<v1::Pushed, Status>>;

/// QUIC's transport settings, for both ends.
pub fn transport() -> TransportConfig {
    let mut transport = TransportConfig::default();
    transport
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval(Some(IDLE_TIMEOUT / 4));
    transport
        .max_concurrent_uni_streams(0u32.into())
        .max_concurrent_bidi_streams(8192u32.into());
    transport
        .datagram_receive_buffer_size(None)
        .initial_rtt(Duration::from_millis(30));
    transport
}

/// An `UNAVAILABLE` status for a failure of QUIC.
pub fn transport_error(error: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("UDP: {error}"))
}

/// Decodes a stream's length-prefixed messages, each of at most `max_bytes`.
pub fn messages<M: Message + Default>(
    stream: RecvStream,
    max_bytes: usize,
) -> impl Stream<Item = Result<M, Status>> {
    let frames = LengthDelimitedCodec::builder()
        .max_frame_length(max_bytes)
        .new_read(stream);
    frames.map(|frame| M::decode(frame.map_err(transport_error)?.freeze()).map_err(transport_error))
}

/// Writes one length-prefixed message.
pub async fn send(stream: &mut SendStream, message: impl Message) -> Result<(), Status> {
    let body = Bytes::from(message.encode_to_vec());
    let length = Bytes::copy_from_slice(&(body.len() as u32).to_be_bytes());
    stream
        .write_all_chunks(&mut [length, body])
        .await
        .map_err(transport_error)
}

/// The connection to one node. It is locked while connecting, so that callers share one attempt.
type Slot = Arc<tokio::sync::Mutex<Option<Connection>>>;

/// One QUIC connection to each node, by URL. Each is made on first use, and again when it has
/// closed.
#[derive(Debug, Default)]
pub(crate) struct Connections(Mutex<HashMap<String, Slot>>);

impl Connections {
    /// The open connection to the node at `url`. `fetch_certificate` is awaited only if a new one
    /// is needed.
    pub async fn get(
        &self,
        url: &str,
        fetch_certificate: impl Future<Output = Result<Bytes, Status>>,
        tls: &Tls,
    ) -> Result<Connection, Status> {
        let slot = lock(&self.0).entry(url.into()).or_default().clone();
        let mut slot = slot.lock().await;
        if let Some(connection) = &*slot
            && connection.close_reason().is_none()
        {
            return Ok(connection.clone());
        }
        let certificate = fetch_certificate.await?;
        let connection = connect(url, certificate, tls).await?;
        Ok(slot.insert(connection).clone())
    }
}

/// Connects to the first of the node's addresses that answers. `certificate` is the node's
/// self-signed one, or empty if the node has TLS.
async fn connect(url: &str, certificate: Bytes, tls: &Tls) -> Result<Connection, Status> {
    let (mut config, name) = if certificate.is_empty() {
        let crypto = QuicClientConfig::try_from(tls.client_config(ALPN_PROTOCOL))
            .map_err(transport_error)?;
        (
            ClientConfig::new(Arc::new(crypto)),
            server_name(url)
                .map_err(transport_error)?
                .to_str()
                .into_owned(),
        )
    } else {
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from(certificate.to_vec()))
            .map_err(transport_error)?;
        (
            ClientConfig::with_root_certificates(roots.into()).map_err(transport_error)?,
            SERVER_NAME.into(),
        )
    };
    config.transport_config(transport().into());

    let host = host_and_port(url);
    let name = &name;
    let attempt = |address: SocketAddr| {
        let config = config.clone();
        Box::pin(async move {
            let local_ip = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let endpoint =
                Endpoint::client(SocketAddr::new(local_ip, 0)).map_err(transport_error)?;
            endpoint
                .connect_with(config, address, name)
                .map_err(transport_error)?
                .await
                .map_err(transport_error)
        })
    };
    let attempts: Vec<_> = tokio::net::lookup_host(host)
        .await
        .map_err(transport_error)?
        .map(attempt)
        .collect();
    if attempts.is_empty() {
        return Err(transport_error(format_args!("{host} has no address")));
    }
    // The node has just answered over TCP, so trying again would not help.
    futures::future::select_ok(attempts)
        .await
        .map(|(connection, _)| connection)
        .map_err(|status| {
            let why = status.message();
            Status::failed_precondition(format!(
                "cannot reach {host} ({why}); open its UDP port, or use --transport grpc"
            ))
        })
}

/// Makes a `Push` call on a new stream. Only the first request carries the token.
pub(crate) async fn push(
    connection: &Connection,
    token: &Token,
    mut requests: PushRequests,
) -> Result<PushReplies, Status> {
    let (mut send_stream, receive_stream) = connection.open_bi().await.map_err(transport_error)?;
    let mut first = QuicRequest {
        token: token.reveal().into(),
        id: token.request_id().into(),
        request: None,
    };
    tokio::spawn(async move {
        while let Some(Ok(request)) = requests.next().await {
            let request = QuicRequest {
                request: Some(request),
                ..std::mem::take(&mut first)
            };
            if send(&mut send_stream, request).await.is_err() {
                return;
            }
        }
    });
    let into_pushed = |reply: Result<QuicReply, Status>| {
        let QuicReply {
            pushed,
            code,
            message,
        } = reply?;
        pushed.ok_or_else(|| Status::new(Code::from_i32(code), message))
    };
    Ok(messages(receive_stream, MAX_MESSAGE_BYTES)
        .map(into_pushed)
        .boxed())
}
