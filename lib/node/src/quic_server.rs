//! Answers the `Push` call over QUIC.
//!
//! A node with TLS shows its own certificate. One without makes a new one each time it starts, and a
//! client asks for that over gRPC.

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
    IDLE, NAME, PROTOCOL, Replies, Requests, broken, messages, send, transport,
};
use stagger_rpc::tls::Tls;
use stagger_rpc::token::Token;
use tonic::Status;

use crate::keyring::{Bearer, Keyring};

/// Requests are small, and are read before their token is checked.
const MAX_REQUEST_BYTES: usize = 4096;
const MOST_CONNECTIONS: usize = 16_384;

#[derive(Debug)]
pub struct Server {
    endpoint: Endpoint,
    /// Empty if it has TLS.
    certificate: Bytes,
    /// Nodes need show no certificate.
    is_lenient: bool,
}

impl Server {
    pub fn bind(address: SocketAddr, tls: &Tls, allows_plain: bool) -> io::Result<Self> {
        let (mut config, certificate) =
            match tls.server_config(&[PROTOCOL]).filter(|_| !allows_plain) {
                Some(own) => (
                    ServerConfig::with_crypto(Arc::new(
                        QuicServerConfig::try_from(own).map_err(io::Error::other)?,
                    )),
                    Bytes::new(),
                ),
                None => {
                    let made = rcgen::generate_simple_self_signed([NAME.to_owned()])
                        .map_err(io::Error::other)?;
                    let (certificate, key) = (
                        made.cert.der().clone(),
                        PrivatePkcs8KeyDer::from(made.signing_key.serialize_der()),
                    );
                    let config =
                        ServerConfig::with_single_cert(vec![certificate.clone()], key.into());
                    (
                        config.map_err(io::Error::other)?,
                        certificate.to_vec().into(),
                    )
                }
            };
        let mut transport = transport();
        transport.receive_window((1u32 << 20).into());
        config.transport_config(transport.into());
        Ok(Self {
            endpoint: Endpoint::server(config, address)?,
            is_lenient: !certificate.is_empty(),
            certificate,
        })
    }

    pub fn certificate(&self) -> Bytes {
        self.certificate.clone()
    }

    /// Has `open` answer each push whose token is good, until it is dropped.
    pub async fn serve<F>(
        self,
        keyring: Keyring,
        open: impl Fn(Bearer, Requests) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = Result<Replies, Status>> + Send + 'static,
    {
        while let Some(incoming) = self.endpoint.accept().await {
            if self.endpoint.open_connections() >= MOST_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            let (keyring, open, is_lenient) = (keyring.clone(), open.clone(), self.is_lenient);
            tokio::spawn(async move {
                let Ok(connection) = incoming.await else {
                    return;
                };
                let may_be_node = is_lenient || connection.peer_identity().is_some();
                while let Ok((sending, receiving)) = connection.accept_bi().await {
                    tokio::spawn(answer(
                        sending,
                        receiving,
                        keyring.clone(),
                        may_be_node,
                        open.clone(),
                    ));
                }
            });
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.endpoint.close(0u32.into(), b"the node is stopping");
    }
}

async fn answer<F>(
    mut sending: SendStream,
    receiving: RecvStream,
    keyring: Keyring,
    may_be_node: bool,
    open: impl FnOnce(Bearer, Requests) -> F,
) where
    F: Future<Output = Result<Replies, Status>>,
{
    let gone = sending.stopped();
    let pushing = async {
        let mut requests = messages::<QuicRequest>(receiving, MAX_REQUEST_BYTES).boxed();
        let first = tokio::time::timeout(IDLE, requests.try_next())
            .await
            .map_err(broken)??
            .unwrap_or_default();
        let token: Token = first
            .token
            .parse()
            .map_err(|_| Status::unauthenticated("no token was sent"))?;
        let bearer = keyring.admit(token.for_request(Some(&first.id)), Right::View, may_be_node)?;
        tracing::error_span!("request", id = bearer.token.request())
            .in_scope(|| tracing::debug!("pushing over UDP"));
        let requests = futures::stream::iter([Ok(first)]).chain(requests);
        let mut replies = open(
            bearer.clone(),
            requests
                .map_ok(|sent| sent.request.unwrap_or_default())
                .boxed(),
        )
        .await?;
        while let Some(pushed) = replies.try_next().await? {
            bearer.check()?;
            send(
                &mut sending,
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
        _ = gone => None,
    };
    if let Some(status) = failure {
        let reply = QuicReply {
            pushed: None,
            code: status.code().into(),
            message: status.message().into(),
        };
        drop(send(&mut sending, reply).await);
    }
}
