//! TLS: the authorities that a process trusts, the certificate that it presents, and both ends of a
//! handshake.

mod identity;
mod provider;
mod verify;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use futures::FutureExt;
use futures::future::BoxFuture;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};
use stagger_model::{Invalid, WallTime};
use tokio_rustls::{TlsAcceptor, TlsConnector, client};
use tokio_util::either::Either;

use self::identity::{Identity, certificates};
pub use self::provider::{install_provider, provider};
use self::verify::Verifier;
use crate::env::{Io, Listener};
use crate::liveness::{Activity, MonitoredSocket, SilenceTimeout};
use crate::url::{host_and_port, node_url};

/// The start of the name of each certificate authority that Stagger makes.
pub const AUTHORITY_NAME: &str = "Stagger authority";

/// The first byte of a TLS handshake. Nothing in HTTP or RTSP begins with it.
const HANDSHAKE_BYTE: u8 = 0x16;

/// The paths of a process's TLS files, each in PEM.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsFiles {
    /// The certificates of the authorities to trust. Without it, the system's authorities verify
    /// servers.
    pub authority: Option<PathBuf>,
    /// This process's certificate, followed by its chain.
    pub certificate: Option<PathBuf>,
    /// The private key of `certificate`. Without it, that certificate is trusted from a peer, but
    /// not presented.
    pub key: Option<PathBuf>,
}

/// A process's TLS settings. The default has no files, and uses TLS for every URL beyond loopback
/// that does not say `http`.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    verifier: Arc<Verifier>,
    identity: Option<Arc<Identity>>,
    /// Whether any of the TLS files was given.
    has_files: bool,
    /// Whether a URL with no scheme gets `http` beyond loopback too, unless there are files.
    is_plaintext: bool,
    /// The client configuration for gRPC, built on first use.
    client: Arc<OnceLock<Arc<ClientConfig>>>,
}

impl Tls {
    /// Reads and checks the files.
    pub fn load(files: &TlsFiles) -> Result<Self, Invalid> {
        let mut pinned = Vec::new();
        let authorities = files.authority.as_deref().map(certificates).transpose()?;
        let identity = match (&files.certificate, &files.key) {
            (Some(certificate), Some(key)) => Some(Arc::new(Identity::load(certificate, key)?)),
            (None, Some(_)) => {
                return Err(Invalid(
                    "a key needs its certificate; give --tls-cert".into(),
                ));
            }
            (Some(certificate), None) => {
                pinned.extend(certificates(certificate)?.into_iter().take(1));
                None
            }
            (None, None) => None,
        };
        let verifier = Verifier::new(authorities, pinned, identity.clone())?.into();
        Ok(Self {
            verifier,
            identity,
            has_files: *files != TlsFiles::default(),
            ..Self::default()
        })
    }

    /// Sets whether the process was given `--plaintext`.
    pub fn with_plaintext(self, is_plaintext: bool) -> Self {
        Self {
            is_plaintext,
            ..self
        }
    }

    /// Whether this process has a certificate and its key.
    pub fn has_certificate(&self) -> bool {
        self.identity.is_some()
    }

    /// When this process's certificate expires; `None` if it has none.
    pub fn certificate_expiry(&self) -> Option<WallTime> {
        self.identity.as_ref()?.expires()
    }

    /// Whether this process's certificate is valid for the host of `url`.
    pub fn certificate_covers(&self, url: &str) -> bool {
        match (&self.identity, server_name(url)) {
            (Some(identity), Ok(name)) => identity.is_for(&name),
            _ => false,
        }
    }

    /// Checks a node's URL, as [`node_url`] does. A URL with no scheme gets `https` if there are
    /// any TLS files, or if a token would otherwise cross the network in the clear without
    /// `--plaintext`.
    pub fn url(&self, text: &str) -> Result<String, Invalid> {
        let url = node_url(text)?;
        let needs_tls = self.has_files || (!self.is_plaintext && !is_loopback(&url));
        if needs_tls && !text.contains("://") {
            node_url(&format!("https://{}", text.trim()))
        } else {
            Ok(url)
        }
    }

    /// A client configuration that offers the ALPN `protocol`.
    pub(crate) fn client_config(&self, protocol: &[u8]) -> ClientConfig {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder
            .expect("ring has them")
            .dangerous()
            .with_custom_certificate_verifier(self.verifier.clone());
        let mut config = match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(identity.clone()),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![protocol.into()];
        config
    }

    /// A server configuration that offers the ALPN `protocols`; `None` if there is no certificate.
    pub fn server_config(&self, protocols: &[&[u8]]) -> Option<ServerConfig> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder
            .expect("ring has them")
            .with_client_cert_verifier(self.verifier.clone());
        let mut config = builder.with_cert_resolver(self.identity.clone()?);
        config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
        Some(config)
    }

    /// Does the client's side of a handshake, for gRPC.
    pub(crate) async fn connect(
        &self,
        url: &str,
        socket: MonitoredSocket,
    ) -> io::Result<client::TlsStream<MonitoredSocket>> {
        let config = self
            .client
            .get_or_init(|| self.client_config(b"h2").into())
            .clone();
        TlsConnector::from(config)
            .connect(server_name(url)?, socket)
            .await
            .map_err(with_advice)
    }

    /// An acceptor that offers the ALPN `protocols`. Without a certificate, it accepts plain
    /// connections only.
    pub fn acceptor(&self, protocols: &[&[u8]], allows_plain: bool) -> Acceptor {
        let config = self.server_config(protocols).map(Arc::new);
        Acceptor {
            allows_plain: allows_plain || config.is_none(),
            config,
        }
    }
}

/// The host of `url`, which the node's certificate must be valid for.
pub(crate) fn server_name(url: &str) -> io::Result<ServerName<'static>> {
    let host = host_and_port(url)
        .rsplit_once(':')
        .map_or("", |(host, _)| host);
    host.trim_matches(['[', ']'])
        .to_owned()
        .try_into()
        .map_err(io::Error::other)
}

fn is_loopback(url: &str) -> bool {
    match server_name(url) {
        Ok(ServerName::IpAddress(address)) => std::net::IpAddr::from(address).is_loopback(),
        Ok(name) => name.to_str().eq_ignore_ascii_case("localhost"),
        Err(_) => false,
    }
}

/// Rewords the common failures of a handshake to say what to do about them.
fn with_advice(error: io::Error) -> io::Error {
    use rustls::CertificateError::{BadSignature, UnknownIssuer};
    let advice: String = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => {
            "its certificate is from an unknown authority; give that one's with --tls-ca".into()
        }
        Some(rustls::Error::InvalidCertificate(why)) => {
            format!("{why}; give it another with `stagger tls issue`")
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            "it does not use TLS; write its address with http://, or give --plaintext".into()
        }
        _ => return error,
    };
    io::Error::other(advice)
}

/// An accepted connection: plain TCP on the left, and anything else on the right.
pub type Socket = Either<MonitoredSocket, Box<dyn Io>>;

/// The server's side of one connection's handshake.
pub type Handshake = BoxFuture<'static, io::Result<(Socket, PeerSecurity)>>;

/// What a handshake has shown about the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerSecurity {
    /// The peer uses no TLS where that is required. It is only told so.
    MissingTls,
    /// The peer uses TLS with no certificate, so it is not a node.
    Anonymous,
    /// The peer has presented a node's certificate, or none is required.
    MayBeNode,
}

/// Accepts both TLS and plain connections on one port, telling them apart by their first byte.
#[derive(Clone, Debug)]
pub struct Acceptor {
    /// `None` if this process has no certificate.
    config: Option<Arc<ServerConfig>>,
    /// Whether peers may do without TLS, and nodes without certificates.
    allows_plain: bool,
}

impl Default for Acceptor {
    fn default() -> Self {
        Self {
            config: None,
            allows_plain: true,
        }
    }
}

impl Acceptor {
    /// Waits for the next connection on `listener`, and returns its handshake, which has not begun.
    /// The socket is monitored from when `timeout` is set.
    pub async fn next_handshake(
        &self,
        listener: &mut Listener,
        timeout: SilenceTimeout,
    ) -> io::Result<Handshake> {
        match listener {
            Listener::Tcp(listener) => {
                let (socket, _peer) = listener.accept().await?;
                // This fails only on a connection that has closed already.
                let _ = socket.set_nodelay(true);
                let socket = MonitoredSocket::new(socket, timeout, Activity::default());
                let acceptor = self.clone();
                Ok(async move { acceptor.accept(socket).await }.boxed())
            }
            #[cfg(feature = "sim")]
            Listener::Emulated(connections) => {
                let next = futures::StreamExt::next(connections).await;
                let socket = Socket::Right(next.ok_or(io::ErrorKind::NotConnected)?);
                Ok(async { Ok((socket, PeerSecurity::MayBeNode)) }.boxed())
            }
        }
    }

    /// Does the server's side of a TLS handshake, if the client begins one.
    pub async fn accept(&self, socket: MonitoredSocket) -> io::Result<(Socket, PeerSecurity)> {
        let Some(config) = &self.config else {
            return Ok((Either::Left(socket), PeerSecurity::MayBeNode));
        };
        let mut first = [0];
        if socket.peek(&mut first).await? == 0 || first != [HANDSHAKE_BYTE] {
            let security = if self.allows_plain {
                PeerSecurity::MayBeNode
            } else {
                PeerSecurity::MissingTls
            };
            return Ok((Either::Left(socket), security));
        }
        let socket = TlsAcceptor::from(config.clone())
            .accept(socket)
            .await
            .inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}"))?;
        let (_, session) = socket.get_ref();
        let security = if self.allows_plain || session.peer_certificates().is_some() {
            PeerSecurity::MayBeNode
        } else {
            PeerSecurity::Anonymous
        };
        Ok((Either::Right(Box::new(socket)), security))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_token_leaves_the_machine_in_the_clear_unless_that_is_asked_for() {
        let scheme = |tls: Tls, text| tls.url(text).unwrap().split(':').next().unwrap().to_owned();
        for text in [
            "nvr:7400",
            "192.0.2.1:7400",
            "[2001:db8::1]:7400",
            "localhost.example:7400",
        ] {
            assert_eq!(scheme(Tls::default(), text), "https", "{text}");
            assert_eq!(
                scheme(Tls::default().with_plaintext(true), text),
                "http",
                "{text}"
            );
        }
        for text in [
            "127.0.0.2:7400",
            "[::1]:7400",
            "LocalHost:7400",
            "http://nvr:7400",
        ] {
            assert_eq!(scheme(Tls::default(), text), "http", "{text}");
        }
    }
}
