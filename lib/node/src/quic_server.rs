//! The server of the `Push` call over QUIC.
//!
//! A node with TLS presents its own certificate. A node without TLS makes a new one each time it
//! starts, and a client fetches that over gRPC. Each call has its own stream and task, and a
//! failure ends only that call, with its status in a last reply.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{Endpoint, RecvStream, SendStream, ServerConfig};
use stagger_model::types::access::Right;
use stagger_proto::v1::{QuicReply, QuicRequest};
use stagger_rpc::quic::{
    ALPN_PROTOCOL, IDLE_TIMEOUT, PushReplies, PushRequests, SERVER_NAME, messages, send, transport,
    transport_error,
};
use stagger_rpc::tls::Tls;
use stagger_rpc::token::Token;
use tonic::Status;

use crate::keyring::{Keyring, Principal};

/// The size limit of a request. It is small, since requests are read before their token is checked.
const MAX_REQUEST_BYTES: usize = 4096;
const MAX_CONNECTIONS: usize = 16_384;

/// A node's QUIC endpoint. Dropping it closes all its connections.
#[derive(Debug)]
pub struct Server {
    endpoint: Endpoint,
    /// The self-signed certificate, in DER; empty if the node presents its own.
    certificate: Bytes,
    /// Whether nodes may call without a certificate.
    allows_anonymous_nodes: bool,
}

impl Server {
    /// Binds the UDP port. The certificate is self-signed if `tls` has none, or if `allows_plain`.
    pub fn bind(address: SocketAddr, tls: &Tls, allows_plain: bool) -> io::Result<Self> {
        let own_tls = tls
            .server_config(&[ALPN_PROTOCOL])
            .filter(|_| !allows_plain);
        let (mut config, certificate) = match own_tls {
            Some(own) => {
                let crypto = QuicServerConfig::try_from(own).map_err(io::Error::other)?;
                (ServerConfig::with_crypto(Arc::new(crypto)), Bytes::new())
            }
            None => self_signed_config()?,
        };
        let mut transport = transport();
        transport.receive_window((1u32 << 20).into());
        config.transport_config(transport.into());
        Ok(Self {
            endpoint: Endpoint::server(config, address)?,
            allows_anonymous_nodes: !certificate.is_empty(),
            certificate,
        })
    }

    /// The self-signed certificate that clients must trust, in DER; empty if the node presents its
    /// own.
    pub fn certificate(&self) -> Bytes {
        self.certificate.clone()
    }

    /// Calls `start_push` for each `Push` whose token is valid, until this future is dropped.
    pub async fn serve<F>(
        self,
        keyring: Keyring,
        start_push: impl Fn(Principal, PushRequests) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = Result<PushReplies, Status>> + Send + 'static,
    {
        while let Some(incoming) = self.endpoint.accept().await {
            if self.endpoint.open_connections() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            let keyring = keyring.clone();
            let start_push = start_push.clone();
            let allows_anonymous_nodes = self.allows_anonymous_nodes;
            tokio::spawn(async move {
                let Ok(connection) = incoming.await else {
                    return;
                };
                let may_be_node = allows_anonymous_nodes || connection.peer_identity().is_some();
                while let Ok((send_stream, receive_stream)) = connection.accept_bi().await {
                    tokio::spawn(serve_push(
                        send_stream,
                        receive_stream,
                        keyring.clone(),
                        may_be_node,
                        start_push.clone(),
                    ));
                }
            });
        }
    }
}

/// Makes a new self-signed certificate. Returns a configuration that presents it, and the
/// certificate.
fn self_signed_config() -> io::Result<(ServerConfig, Bytes)> {
    let made =
        rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()]).map_err(io::Error::other)?;
    let certificate = made.cert.der().clone();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = ServerConfig::with_single_cert(vec![certificate.clone()], key.into())
        .map_err(io::Error::other)?;
    Ok((config, certificate.to_vec().into()))
}

impl Drop for Server {
    fn drop(&mut self) {
        self.endpoint.close(0u32.into(), b"the node is stopping");
    }
}

/// Serves one `Push` call, until it ends, fails or its client leaves.
async fn serve_push<F>(
    mut send_stream: SendStream,
    receive_stream: RecvStream,
    keyring: Keyring,
    may_be_node: bool,
    start_push: impl FnOnce(Principal, PushRequests) -> F,
) where
    F: Future<Output = Result<PushReplies, Status>>,
{
    let client_left = send_stream.stopped();
    let pushing = async {
        let mut requests = messages::<QuicRequest>(receive_stream, MAX_REQUEST_BYTES).boxed();
        let first = tokio::time::timeout(IDLE_TIMEOUT, requests.try_next())
            .await
            .map_err(transport_error)??
            .unwrap_or_default();
        let token: Token = first
            .token
            .parse()
            .map_err(|_| Status::unauthenticated("no token was sent"))?;
        let principal =
            keyring.authorize(token.for_request(Some(&first.id)), Right::View, may_be_node)?;
        tracing::error_span!("request", id = principal.token.request_id())
            .in_scope(|| tracing::debug!("pushing over UDP"));
        let requests = futures::stream::iter([Ok(first)])
            .chain(requests)
            .map_ok(|sent| sent.request.unwrap_or_default());
        let mut replies = start_push(principal.clone(), requests.boxed()).await?;
        while let Some(pushed) = replies.try_next().await? {
            principal.check_still_valid()?;
            send(
                &mut send_stream,
                QuicReply {
                    pushed: Some(pushed),
                    ..Default::default()
                },
            )
            .await?;
        }
        Ok::<_, Status>(())
    };
    let failure = tokio::select! {
        outcome = pushing => outcome.err(),
        _ = client_left => None,
    };
    if let Some(status) = failure {
        let reply = QuicReply {
            pushed: None,
            code: status.code().into(),
            message: status.message().into(),
        };
        let _ = send(&mut send_stream, reply).await;
    }
}
