//! The `Push` call over QUIC, with the same messages as over gRPC.
//!
//! A node with TLS shows its own certificate. One without makes a new one each time it starts, and a
//! client asks for that over gRPC.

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
use stagger_proto::v1::device_manager_client::DeviceManagerClient;
use stagger_proto::v1::{QuicReply, QuicRequest};
use stagger_proto::{MAX_MESSAGE_BYTES, v1};
use tokio_util::codec::LengthDelimitedCodec;
use tonic::{Code, Status};

use crate::channel::Link;
use crate::lock;
use crate::tls::{Tls, place_of, server_name};
use crate::token::Token;

pub const NAME: &str = "stagger";
pub const PROTOCOL: &[u8] = b"stagger-push";
/// A peer that has vanished is noticed in this time, and so is a port that drops UDP.
pub const IDLE: Duration = Duration::from_secs(6);

pub type Requests = BoxStream<'static, Result<v1::PushRequest, Status>>;
pub type Replies = BoxStream<'static, Result<v1::Pushed, Status>>;

pub fn transport() -> TransportConfig {
    let mut transport = TransportConfig::default();
    transport
        .max_idle_timeout(IDLE.try_into().ok())
        .keep_alive_interval(Some(IDLE / 4));
    transport
        .max_concurrent_uni_streams(0u32.into())
        .max_concurrent_bidi_streams(8192u32.into());
    transport
        .datagram_receive_buffer_size(None)
        .initial_rtt(Duration::from_millis(30));
    transport
}

pub fn broken(error: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("UDP: {error}"))
}

pub fn messages<M: Message + Default>(
    stream: RecvStream,
    most: usize,
) -> impl Stream<Item = Result<M, Status>> {
    let frames = LengthDelimitedCodec::builder()
        .max_frame_length(most)
        .new_read(stream);
    frames.map(|frame| M::decode(frame.map_err(broken)?.freeze()).map_err(broken))
}

pub async fn send(stream: &mut SendStream, message: impl Message) -> Result<(), Status> {
    let body = Bytes::from(message.encode_to_vec());
    let length = Bytes::copy_from_slice(&(body.len() as u32).to_be_bytes());
    stream
        .write_all_chunks(&mut [length, body])
        .await
        .map_err(broken)
}

type Slot = Arc<tokio::sync::Mutex<Option<Connection>>>;

/// One to each node, made on first use and again when it has closed.
#[derive(Debug, Default)]
pub(crate) struct Connections(Mutex<HashMap<String, Slot>>);

impl Connections {
    pub async fn get(
        &self,
        url: &str,
        manager: DeviceManagerClient<Link>,
        tls: &Tls,
    ) -> Result<Connection, Status> {
        let slot = lock(&self.0).entry(url.into()).or_default().clone();
        let mut slot = slot.lock().await;
        match slot
            .clone()
            .filter(|connection| connection.close_reason().is_none())
        {
            Some(connection) => Ok(connection),
            None => Ok(slot.insert(connect(url, manager, tls).await?).clone()),
        }
    }
}

async fn connect(
    url: &str,
    mut manager: DeviceManagerClient<Link>,
    tls: &Tls,
) -> Result<Connection, Status> {
    let certificate = manager
        .certificate(v1::CertificateRequest {})
        .await?
        .into_inner()
        .certificate;
    let (mut config, name) = if certificate.is_empty() {
        let crypto = QuicClientConfig::try_from(tls.client_config(PROTOCOL)).map_err(broken)?;
        (
            ClientConfig::new(Arc::new(crypto)),
            server_name(url).map_err(broken)?.to_str().into_owned(),
        )
    } else {
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from(certificate.to_vec()))
            .map_err(broken)?;
        (
            ClientConfig::with_root_certificates(roots.into()).map_err(broken)?,
            NAME.into(),
        )
    };
    config.transport_config(transport().into());

    let (place, name) = (place_of(url), &name);
    let attempt = |address: SocketAddr| {
        let config = config.clone();
        Box::pin(async move {
            let any = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let endpoint = Endpoint::client(SocketAddr::new(any, 0)).map_err(broken)?;
            endpoint
                .connect_with(config, address, name)
                .map_err(broken)?
                .await
                .map_err(broken)
        })
    };
    let attempts: Vec<_> = tokio::net::lookup_host(place)
        .await
        .map_err(broken)?
        .map(attempt)
        .collect();
    if attempts.is_empty() {
        return Err(broken(format_args!("{place} has no address")));
    }
    // It has just answered over TCP, so trying again would not help.
    futures::future::select_ok(attempts)
        .await
        .map(|(connection, _)| connection)
        .map_err(|status| {
            let why = status.message();
            Status::failed_precondition(format!(
                "cannot reach {place} ({why}); open its UDP port, or use --transport grpc"
            ))
        })
}

pub(crate) async fn push(
    connection: &Connection,
    token: &Token,
    mut requests: Requests,
) -> Result<Replies, Status> {
    let (mut sending, receiving) = connection.open_bi().await.map_err(broken)?;
    let mut first = QuicRequest {
        token: token.reveal().into(),
        id: token.request().into(),
        request: None,
    };
    tokio::spawn(async move {
        while let Some(Ok(request)) = requests.next().await {
            let request = QuicRequest {
                request: Some(request),
                ..std::mem::take(&mut first)
            };
            if send(&mut sending, request).await.is_err() {
                return;
            }
        }
    });
    let unwrap = |reply: Result<QuicReply, Status>| {
        let QuicReply {
            pushed,
            code,
            message,
        } = reply?;
        pushed.ok_or_else(|| Status::new(Code::from_i32(code), message))
    };
    Ok(messages(receiving, MAX_MESSAGE_BYTES).map(unwrap).boxed())
}
