//! Verifies a peer's certificate: by an authority, or by pinning a certificate that this process
//! was given.
//!
//! Pinning lets a node call itself with a certificate that is self-signed or from a public
//! authority, which vouches neither for a loopback address nor for clients.

use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use stagger_model::Invalid;

use super::identity::Identity;
use super::provider::{algorithms, provider};

/// Verifies servers by the system's authorities; `None` if the system has none.
static SYSTEM_VERIFIER: LazyLock<Option<Arc<WebPkiServerVerifier>>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
        .build()
        .ok()
});
/// `CN=Stagger`, the hint that is sent when there is no authority. With no hint at all, a browser
/// would offer its user every certificate.
static PLACEHOLDER_ROOT_HINT: LazyLock<[DistinguishedName; 1]> = LazyLock::new(|| {
    [DistinguishedName::in_sequence(
        b"\x31\x10\x30\x0e\x06\x03\x55\x04\x03\x0c\x07Stagger",
    )]
});

/// Verifies the certificates of both servers and clients.
#[derive(Debug, Default)]
pub struct Verifier {
    /// `None` if no authority was given. The system's then verify servers, and only pinned clients
    /// pass.
    authority: Option<AuthorityVerifiers>,
    /// Certificates that are accepted as they are.
    pinned: Vec<CertificateDer<'static>>,
    /// This process's own certificate, which is pinned too.
    own: Option<Arc<Identity>>,
}

/// Verifies certificates by the authorities of `--tls-ca`.
#[derive(Debug)]
struct AuthorityVerifiers {
    servers: Arc<WebPkiServerVerifier>,
    clients: Arc<dyn ClientCertVerifier>,
}

impl Verifier {
    pub fn new(
        authorities: Option<Vec<CertificateDer<'static>>>,
        pinned: Vec<CertificateDer<'static>>,
        own: Option<Arc<Identity>>,
    ) -> Result<Self, Invalid> {
        let Some(authorities) = authorities else {
            return Ok(Self {
                authority: None,
                pinned,
                own,
            });
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        // The name constraints of Stagger's own authority are for browsers, which trust it for
        // every site. Here it is trusted for this cluster alone, whose later nodes may have any
        // name.
        for root in &mut roots.roots {
            let name = crate::tls::AUTHORITY_NAME.as_bytes();
            if root.subject.windows(name.len()).any(|part| part == name) {
                root.name_constraints = None;
            }
        }
        let roots = Arc::new(roots);
        let unreadable = |_| {
            Invalid(
                "--tls-ca has no certificate that can be read; give the authority's, as PEM".into(),
            )
        };
        let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(unreadable)?;
        let clients = WebPkiClientVerifier::builder_with_provider(roots, provider())
            .build()
            .map_err(unreadable)?;
        Ok(Self {
            authority: Some(AuthorityVerifiers { servers, clients }),
            pinned: [pinned, authorities].concat(),
            own,
        })
    }

    /// Whether a certificate is accepted with no authority. The handshake then proves that the peer
    /// has its key.
    fn is_pinned(&self, presented: &CertificateDer<'_>) -> bool {
        self.pinned.contains(presented)
            || self
                .own
                .as_ref()
                .is_some_and(|own| own.current().cert.first() == Some(presented))
    }
}

/// The methods that the verifiers of servers and of clients have in common.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls12_signature(message, presented, signed, algorithms())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls13_signature(message, presented, signed, algorithms())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.is_pinned(presented) {
            return Ok(ServerCertVerified::assertion());
        }
        let servers = self
            .authority
            .as_ref()
            .map(|authority| &authority.servers)
            .or_else(|| SYSTEM_VERIFIER.as_ref());
        servers
            .ok_or(CertificateError::UnknownIssuer)?
            .verify_server_cert(presented, chain, name, ocsp, now)
    }

    signature_methods!();
}

impl ClientCertVerifier for Verifier {
    /// Only nodes have certificates. Other clients have only tokens.
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.authority
            .as_ref()
            .map_or(&*PLACEHOLDER_ROOT_HINT, |authority| {
                authority.clients.root_hint_subjects()
            })
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.is_pinned(presented) {
            return Ok(ClientCertVerified::assertion());
        }
        self.authority
            .as_ref()
            .ok_or(CertificateError::UnknownIssuer)?
            .clients
            .verify_client_cert(presented, chain, now)
    }

    signature_methods!();
}
