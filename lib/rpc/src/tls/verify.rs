//! Checks a peer's certificate: by an authority, or as the very one that this process was given.
//!
//! The second lets a node call itself with a certificate that is self-signed, or from a public
//! authority, which vouches neither for a loopback address nor for clients.

use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use stagger_model::Invalid;

use super::identity::Identity;

#[expect(
    deprecated,
    reason = "tickets use ring already, and the other provider needs CMake"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| crypto::ring::default_provider().into());
static SYSTEM: LazyLock<Option<Arc<WebPkiServerVerifier>>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
        .build()
        .ok()
});
/// `CN=Stagger`. Asked for no authority at all, a browser would offer its user every certificate.
static NO_AUTHORITY: LazyLock<[DistinguishedName; 1]> = LazyLock::new(|| {
    [DistinguishedName::in_sequence(
        b"\x31\x10\x30\x0e\x06\x03\x55\x04\x03\x0c\x07Stagger",
    )]
});

pub fn provider() -> Arc<CryptoProvider> {
    PROVIDER.clone()
}

fn algorithms() -> &'static WebPkiSupportedAlgorithms {
    &PROVIDER.signature_verification_algorithms
}

#[derive(Debug, Default)]
pub struct Verifier {
    authority: Option<(Arc<WebPkiServerVerifier>, Arc<dyn ClientCertVerifier>)>,
    known: Vec<CertificateDer<'static>>,
    own: Option<Arc<Identity>>,
}

impl Verifier {
    pub fn new(
        authorities: Option<Vec<CertificateDer<'static>>>,
        known: Vec<CertificateDer<'static>>,
        own: Option<Arc<Identity>>,
    ) -> Result<Self, Invalid> {
        let Some(authorities) = authorities else {
            return Ok(Self {
                authority: None,
                known,
                own,
            });
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        // The limit on Stagger's own authority is for browsers, which trust it for every site that they
        // visit. Here it is trusted for this cluster alone, whose later nodes may have any name.
        for root in &mut roots.roots {
            let name = crate::tls::AUTHORITY_NAME.as_bytes();
            if root.subject.windows(name.len()).any(|part| part == name) {
                root.name_constraints = None;
            }
        }
        let (roots, unfit) = (Arc::new(roots), |_| {
            Invalid(
                "--tls-ca has no certificate that can be read; give the authority's, as PEM".into(),
            )
        });
        let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(unfit)?;
        let clients = WebPkiClientVerifier::builder_with_provider(roots, provider())
            .build()
            .map_err(unfit)?;
        Ok(Self {
            authority: Some((servers, clients)),
            known: [known, authorities].concat(),
            own,
        })
    }

    /// The handshake then proves that the peer has its key.
    fn knows(&self, shown: &CertificateDer<'_>) -> bool {
        self.known.contains(shown)
            || self
                .own
                .as_ref()
                .is_some_and(|own| own.current().cert.first() == Some(shown))
    }
}

/// What both traits ask of signatures.
macro_rules! signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls12_signature(message, shown, signed, algorithms())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls13_signature(message, shown, signed, algorithms())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.knows(shown) {
            return Ok(ServerCertVerified::assertion());
        }
        let servers = self
            .authority
            .as_ref()
            .map(|authority| &authority.0)
            .or_else(|| SYSTEM.as_ref());
        servers
            .ok_or(CertificateError::UnknownIssuer)?
            .verify_server_cert(shown, chain, name, ocsp, now)
    }

    signatures!();
}

impl ClientCertVerifier for Verifier {
    /// People and their programs have only tokens.
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.authority
            .as_ref()
            .map_or(&*NO_AUTHORITY, |authority| authority.1.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.knows(shown) {
            return Ok(ClientCertVerified::assertion());
        }
        self.authority
            .as_ref()
            .ok_or(CertificateError::UnknownIssuer)?
            .1
            .verify_client_cert(shown, chain, now)
    }

    signatures!();
}
