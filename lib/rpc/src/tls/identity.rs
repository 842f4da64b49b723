//! A node's certificate and key. They are read again when their files change, so renewing them
//! needs no restart. If the new files cannot be loaded, the old certificate stays in use.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustls::client::{ResolvesClientCert, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use stagger_model::{Invalid, WallTime};

use super::provider::provider;
use crate::lock;

/// The modification times of the certificate's file and the key's.
type ModifiedTimes = [Option<SystemTime>; 2];

/// The certificate and key that this process presents, as a server and as a client.
#[derive(Debug)]
pub struct Identity {
    /// The certificate's file and the key's.
    paths: [PathBuf; 2],
    loaded: Mutex<Loaded>,
}

#[derive(Debug)]
struct Loaded {
    /// The files' times at the last attempt to load them.
    modified: ModifiedTimes,
    key: Arc<CertifiedKey>,
}

fn read(path: &Path) -> Result<Vec<u8>, Invalid> {
    std::fs::read(path).map_err(|error| {
        Invalid(format!(
            "cannot read {}: {error}; check the path and its owner",
            path.display()
        ))
    })
}

/// Reads the certificates of a PEM file. Fails if it has none.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        Invalid(format!(
            "{} holds no certificate; give a PEM file, which has BEGIN CERTIFICATE",
            path.display()
        ))
    })
}

/// Reads a certificate chain and its key, and checks that they belong together.
fn load_key_pair([certificate, key]: &[PathBuf; 2]) -> Result<Arc<CertifiedKey>, Invalid> {
    let chain = certificates(certificate)?;
    let key_path = key.display();
    let key = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|_| {
        Invalid(format!(
            "{key_path} holds no key; give a PEM file with no password"
        ))
    })?;
    let pair = CertifiedKey::from_der(chain, key, &provider());
    pair.map(Arc::new).map_err(|error| {
        Invalid(format!(
            "{key_path} does not go with {} ({error}); give the key that it was made for",
            certificate.display()
        ))
    })
}

fn modified_times(paths: &[PathBuf; 2]) -> ModifiedTimes {
    paths
        .each_ref()
        .map(|path| path.metadata().ok()?.modified().ok())
}

impl Identity {
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, Invalid> {
        let paths = [certificate, key].map(PathBuf::from);
        Ok(Self {
            loaded: Mutex::new(Loaded {
                modified: modified_times(&paths),
                key: load_key_pair(&paths)?,
            }),
            paths,
        })
    }

    /// The certificate and key, reloaded first if their files have changed.
    pub fn current(&self) -> Arc<CertifiedKey> {
        let modified = modified_times(&self.paths);
        let mut loaded = lock(&self.loaded);
        if loaded.modified != modified {
            loaded.modified = modified;
            match load_key_pair(&self.paths) {
                Ok(key) => loaded.key = key,
                Err(why) => tracing::warn!("keeping the old certificate for now: {why}"),
            }
        }
        loaded.key.clone()
    }

    /// When the certificate expires.
    pub fn expires(&self) -> Option<WallTime> {
        let current = self.current();
        let (_, parsed) = x509_parser::parse_x509_certificate(current.cert.first()?).ok()?;
        Some(WallTime(
            parsed
                .validity()
                .not_after
                .timestamp()
                .saturating_mul(1_000_000_000),
        ))
    }

    /// Whether the certificate is valid for `name`.
    pub fn is_for(&self, name: &ServerName<'_>) -> bool {
        let current = self.current();
        let parsed = current
            .cert
            .first()
            .and_then(|own| ParsedCertificate::try_from(own).ok());
        parsed.is_some_and(|parsed| verify_server_name(&parsed, name).is_ok())
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[rustls::SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }

    fn has_certs(&self) -> bool {
        true
    }
}
