//! A node's certificate and key. They are read again when their files change, so renewing them
//! needs no restart.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustls::client::{ResolvesClientCert, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use stagger_model::{Invalid, WallTime};

use super::verify::provider;
use crate::lock;

type Changed = [Option<SystemTime>; 2];

#[derive(Debug)]
pub struct Identity {
    paths: [PathBuf; 2],
    current: Mutex<(Changed, Arc<CertifiedKey>)>,
}

fn read(path: &Path) -> Result<Vec<u8>, Invalid> {
    std::fs::read(path).map_err(|error| {
        Invalid(format!(
            "cannot read {}: {error}; check the path and its owner",
            path.display()
        ))
    })
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        Invalid(format!(
            "{} holds no certificate; give a PEM file, which has BEGIN CERTIFICATE",
            path.display()
        ))
    })
}

fn pair([certificate, key]: &[PathBuf; 2]) -> Result<Arc<CertifiedKey>, Invalid> {
    let (chain, shown) = (certificates(certificate)?, key.display());
    let key = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|_| {
        Invalid(format!(
            "{shown} holds no key; give a PEM file with no password"
        ))
    })?;
    let pair = CertifiedKey::from_der(chain, key, &provider());
    pair.map(Arc::new).map_err(|error| {
        Invalid(format!(
            "{shown} does not go with {} ({error}); give the key that it was made for",
            certificate.display()
        ))
    })
}

fn changed(paths: &[PathBuf; 2]) -> Changed {
    paths
        .each_ref()
        .map(|path| path.metadata().ok()?.modified().ok())
}

impl Identity {
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, Invalid> {
        let paths = [certificate, key].map(PathBuf::from);
        Ok(Self {
            current: Mutex::new((changed(&paths), pair(&paths)?)),
            paths,
        })
    }

    pub fn current(&self) -> Arc<CertifiedKey> {
        let (now, mut current) = (changed(&self.paths), lock(&self.current));
        if std::mem::replace(&mut current.0, now) != now {
            match pair(&self.paths) {
                Ok(new) => current.1 = new,
                Err(why) => tracing::warn!("keeping the old certificate for now: {why}"),
            }
        }
        current.1.clone()
    }

    pub fn expires(&self) -> Option<WallTime> {
        let current = self.current();
        let (_, read) = x509_parser::parse_x509_certificate(current.cert.first()?).ok()?;
        Some(WallTime(
            read.validity()
                .not_after
                .timestamp()
                .saturating_mul(1_000_000_000),
        ))
    }

    pub fn is_for(&self, name: &ServerName<'_>) -> bool {
        let current = self.current();
        let read = current
            .cert
            .first()
            .and_then(|own| ParsedCertificate::try_from(own).ok());
        read.is_some_and(|read| verify_server_name(&read, name).is_ok())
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
