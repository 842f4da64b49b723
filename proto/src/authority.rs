//! A certificate authority of the cluster's own, kept in a directory.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

use crate::state_file;

pub const AUTHORITY: &str = "ca.pem";
pub const CERTIFICATE: &str = "cert.pem";
pub const KEY: &str = "key.pem";
const AUTHORITY_KEY: &str = "ca-key.pem";
const DAY: Duration = Duration::from_secs(86_400);
const AUTHORITY_DAYS: u32 = 30 * 365;

pub struct Authority {
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

/// It begins a day ago, for machines whose clocks are behind.
fn lasting(
    life: Duration,
    name: String,
    hosts: Vec<String>,
) -> Result<CertificateParams, rcgen::Error> {
    let (mut params, now) = (CertificateParams::new(hosts)?, SystemTime::now());
    (params.not_before, params.not_after) =
        ((now - DAY).into(), (now + life.min(DAY * AUTHORITY_DAYS)).into());
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

fn write(directory: &Path, files: &[(&str, &str)]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    for &(name, text) in files {
        state_file::replace(&directory.join(name), text.as_bytes())?;
        if matches!(name, AUTHORITY | CERTIFICATE) {
            fs::set_permissions(directory.join(name), Permissions::from_mode(0o644))?;
        }
    }
    Ok(())
}

impl Authority {
    pub fn is_in(directory: &Path) -> bool {
        directory.join(AUTHORITY).exists()
    }

    pub fn create(directory: &Path) -> io::Result<()> {
        let make = || {
            let name = format!("Stagger authority {}", hex::encode(crate::random::<4>()));
            let (mut params, key) =
                (lasting(DAY * AUTHORITY_DAYS, name, Vec::new())?, KeyPair::generate()?);
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            Ok::<_, rcgen::Error>((params.self_signed(&key)?.pem(), key.serialize_pem()))
        };
        let (certificate, key) = make().map_err(io::Error::other)?;
        write(directory, &[(AUTHORITY_KEY, &key), (AUTHORITY, &certificate)])
    }

    pub fn open(directory: &Path) -> io::Result<Self> {
        let (certificate, key) = (
            fs::read_to_string(directory.join(AUTHORITY))?,
            fs::read_to_string(directory.join(AUTHORITY_KEY))?,
        );
        let issuer =
            KeyPair::from_pem(&key).and_then(|key| Issuer::from_ca_cert_pem(&certificate, key));
        Ok(Self { issuer: issuer.map_err(io::Error::other)?, certificate })
    }

    /// Writes what a node needs, as a server at `hosts` and as a client of other nodes.
    pub fn issue(&self, hosts: &[String], life: Duration, directory: &Path) -> io::Result<()> {
        let make = || {
            let (mut params, key) =
                (lasting(life, "Stagger node".into(), hosts.into())?, KeyPair::generate()?);
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            params.use_authority_key_identifier_extension = true;
            Ok::<_, rcgen::Error>((
                params.signed_by(&key, &self.issuer)?.pem(),
                key.serialize_pem(),
            ))
        };
        let (certificate, key) = make().map_err(io::Error::other)?;
        write(
            directory,
            &[(AUTHORITY, &self.certificate), (KEY, &key), (CERTIFICATE, &certificate)],
        )
    }
}
