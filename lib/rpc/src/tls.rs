//! TLS: whom a process trusts, the certificate that it shows, and its side of each handshake.

mod identity;
mod verify;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};
use stagger_model::{Invalid, WallTime};
use tokio_rustls::{TlsAcceptor, TlsConnector, client};
use tokio_util::either::Either;

use self::identity::{Identity, certificates};
use self::verify::Verifier;
pub use self::verify::provider;
use crate::channel::node_url;
use crate::env::Wire;
use crate::watched::Watched;

/// How the name of each authority that Stagger makes begins.
pub const AUTHORITY_NAME: &str = "Stagger authority";

/// The first byte of a handshake, and of nothing in HTTP or RTSP.
const HANDSHAKE: u8 = 0x16;

/// Each is PEM.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// Without it, servers are checked by the system's authorities.
    pub authority: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    /// Without it, the certificate is only recognised, and not shown.
    pub key: Option<PathBuf>,
}

/// By default it has no files, and uses TLS for every URL beyond loopback that does not say `http`.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    verifier: Arc<Verifier>,
    identity: Option<Arc<Identity>>,
    is_on: bool,
    /// A URL with no scheme is without TLS, beyond loopback too, unless there are files.
    is_plaintext: bool,
    client: Arc<OnceLock<Arc<ClientConfig>>>,
}

impl Tls {
    pub fn load(files: &Files) -> Result<Self, Invalid> {
        let (mut known, authorities) = (
            Vec::new(),
            files.authority.as_deref().map(certificates).transpose()?,
        );
        let identity = match (&files.certificate, &files.key) {
            (Some(certificate), Some(key)) => Some(Arc::new(Identity::load(certificate, key)?)),
            (None, Some(_)) => {
                return Err(Invalid(
                    "a key needs its certificate; give --tls-cert".into(),
                ));
            }
            (certificate, None) => {
                known.extend(
                    certificate
                        .as_deref()
                        .map(certificates)
                        .transpose()?
                        .into_iter()
                        .flatten()
                        .take(1),
                );
                None
            }
        };
        let verifier = Verifier::new(authorities, known, identity.clone())?.into();
        Ok(Self {
            verifier,
            identity,
            is_on: *files != Files::default(),
            ..Self::default()
        })
    }

    /// For a process that was given `--plaintext`.
    pub fn with_plaintext(self, is_plaintext: bool) -> Self {
        Self {
            is_plaintext,
            ..self
        }
    }

    pub fn has_certificate(&self) -> bool {
        self.identity.is_some()
    }

    pub fn expires(&self) -> Option<WallTime> {
        self.identity.as_ref()?.expires()
    }

    /// Whether its own certificate is for the host of `url`.
    pub fn is_for(&self, url: &str) -> bool {
        self.identity
            .as_ref()
            .zip(server_name(url).ok())
            .is_some_and(|(own, name)| own.is_for(&name))
    }

    /// As [`node_url`], but one with no scheme gets `https` if there are any files, or if a token
    /// would otherwise cross the network in the clear unasked.
    pub fn url(&self, text: &str) -> Result<String, Invalid> {
        let url = node_url(text)?;
        let needs_tls = self.is_on || !self.is_plaintext && !is_loopback(&url);
        match needs_tls && !text.contains("://") {
            true => node_url(&format!("https://{}", text.trim())),
            false => Ok(url),
        }
    }

    pub(crate) fn client_config(&self, protocol: &[u8]) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(verify::provider())
            .with_safe_default_protocol_versions();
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

    pub fn server_config(&self, protocols: &[&[u8]]) -> Option<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(verify::provider())
            .with_safe_default_protocol_versions();
        let builder = builder
            .expect("ring has them")
            .with_client_cert_verifier(self.verifier.clone());
        let mut config = builder.with_cert_resolver(self.identity.clone()?);
        config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
        Some(config)
    }

    /// For gRPC.
    pub(crate) async fn connect(
        &self,
        url: &str,
        socket: Watched,
    ) -> io::Result<client::TlsStream<Watched>> {
        let config = self
            .client
            .get_or_init(|| self.client_config(b"h2").into())
            .clone();
        TlsConnector::from(config)
            .connect(server_name(url)?, socket)
            .await
            .map_err(explained)
    }

    /// Without a certificate, it takes everything as it comes.
    pub fn acceptor(&self, protocols: &[&[u8]], allows_plain: bool) -> Acceptor {
        let config = self.server_config(protocols).map(Arc::new);
        Acceptor {
            allows_plain: allows_plain || config.is_none(),
            config,
        }
    }
}

/// For HTTP clients that look for the process's own.
pub fn install_provider() {
    drop(Arc::unwrap_or_clone(verify::provider()).install_default());
}

/// The host and the port.
pub fn place_of(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, place)| place)
}

pub(crate) fn server_name(url: &str) -> io::Result<ServerName<'static>> {
    let host = place_of(url).rsplit_once(':').map_or("", |(host, _)| host);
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

fn explained(error: io::Error) -> io::Error {
    use rustls::CertificateError::{BadSignature, UnknownIssuer};
    io::Error::other(
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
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
        },
    )
}

pub type Socket = Either<Watched, Box<dyn Wire>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    /// It has no TLS where that is needed, and is only to be told so.
    Lacking,
    Anonymous,
    /// It has shown a node's certificate, or none is asked for.
    MayBeNode,
}

#[derive(Clone, Debug)]
pub struct Acceptor {
    config: Option<Arc<ServerConfig>>,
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
    pub async fn accept(&self, socket: Watched) -> io::Result<(Socket, Security)> {
        let mut first = [0];
        let Some(config) = &self.config else {
            return Ok((Either::Left(socket), Security::MayBeNode));
        };
        if socket.peek(&mut first).await? == 0 || first != [HANDSHAKE] {
            return Ok((
                Either::Left(socket),
                if self.allows_plain {
                    Security::MayBeNode
                } else {
                    Security::Lacking
                },
            ));
        }
        let socket = TlsAcceptor::from(config.clone())
            .accept(socket)
            .await
            .inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}"))?;
        let may_be_node = self.allows_plain || socket.get_ref().1.peer_certificates().is_some();
        Ok((
            Either::Right(Box::new(socket)),
            if may_be_node {
                Security::MayBeNode
            } else {
                Security::Anonymous
            },
        ))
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
