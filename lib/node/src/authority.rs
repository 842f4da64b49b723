//! A certificate authority of the cluster's own, kept in a directory.
//!
//! A browser that imports an authority trusts it for every site. So this one is limited, by name
//! constraints (RFC 5280), to the names that it is made for, those under them, and their local networks.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints,
};
use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;
use stagger_rpc::tls::AUTHORITY_NAME;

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
    (params.not_before, params.not_after) = (
        (now - DAY).into(),
        (now + life.min(DAY * AUTHORITY_DAYS)).into(),
    );
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

/// A private address brings its local network, in which further nodes are likely to be.
fn subtree(host: &str) -> GeneralSubtree {
    let Ok(address) = host.parse::<IpAddr>() else {
        return GeneralSubtree::DnsName(host.into());
    };
    GeneralSubtree::IpAddress(match address {
        IpAddr::V4(address) if address.is_private() || address.is_loopback() => {
            let [a, b, c, _] = address.octets();
            CidrSubnet::from_v4_prefix([a, b, c, 0], 24)
        }
        IpAddr::V4(address) => CidrSubnet::from_v4_prefix(address.octets(), 32),
        IpAddr::V6(address) if address.is_unique_local() => {
            CidrSubnet::from_v6_prefix((address.to_bits() >> 64 << 64).to_be_bytes(), 64)
        }
        IpAddr::V6(address) => CidrSubnet::from_v6_prefix(address.octets(), 128),
    })
}

fn constraints(hosts: &[String]) -> NameConstraints {
    // A machine's bare name, such as "video", may also be a whole top-level domain.
    let bare = hosts.iter().filter(|host| !host.contains(['.', ':']));
    NameConstraints {
        permitted_subtrees: hosts.iter().map(|host| subtree(host)).collect(),
        excluded_subtrees: bare
            .map(|host| GeneralSubtree::DnsName(format!(".{host}")))
            .collect(),
    }
}

fn write(directory: &Path, files: &[(&str, &str)]) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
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

    /// Makes an authority that browsers trust only for `hosts`, which must have a name and an address.
    pub fn create(directory: &Path, hosts: &[String]) -> io::Result<()> {
        let make = || {
            let name = format!(
                "{AUTHORITY_NAME} {}",
                hex::encode(stagger_rpc::random::<4>())
            );
            let (mut params, key) = (
                lasting(DAY * AUTHORITY_DAYS, name, Vec::new())?,
                KeyPair::generate()?,
            );
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.name_constraints = Some(constraints(hosts));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            Ok::<_, rcgen::Error>((params.self_signed(&key)?.pem(), key.serialize_pem()))
        };
        let (certificate, key) = make().map_err(io::Error::other)?;
        write(
            directory,
            &[(AUTHORITY_KEY, &key), (AUTHORITY, &certificate)],
        )
    }

    pub fn open(directory: &Path) -> io::Result<Self> {
        let (certificate, key) = (
            fs::read_to_string(directory.join(AUTHORITY))?,
            fs::read_to_string(directory.join(AUTHORITY_KEY))?,
        );
        let issuer =
            KeyPair::from_pem(&key).and_then(|key| Issuer::from_ca_cert_pem(&certificate, key));
        Ok(Self {
            issuer: issuer.map_err(io::Error::other)?,
            certificate,
        })
    }

    /// Whether a browser that has imported this authority accepts a certificate for `host`.
    pub fn covers(&self, host: &str) -> bool {
        let verify = || {
            let mut roots = RootCertStore::empty();
            roots
                .add(CertificateDer::from_pem_slice(self.certificate.as_bytes()).ok()?)
                .ok()?;
            let params = lasting(DAY, "Stagger node".into(), vec![host.into()]).ok()?;
            let trial = params
                .signed_by(&KeyPair::generate().ok()?, &self.issuer)
                .ok()?;
            let trial = ParsedCertificate::try_from(trial.der()).ok()?;
            let algorithms = stagger_rpc::tls::provider()
                .signature_verification_algorithms
                .all;
            verify_server_cert_signed_by_trust_anchor(
                &trial,
                &roots,
                &[],
                UnixTime::now(),
                algorithms,
            )
            .ok()
        };
        verify().is_some()
    }

    /// Writes what a node needs, as a server at `hosts` and as a client of other nodes.
    pub fn issue(&self, hosts: &[String], life: Duration, directory: &Path) -> io::Result<()> {
        let make = || {
            let (mut params, key) = (
                lasting(life, "Stagger node".into(), hosts.into())?,
                KeyPair::generate()?,
            );
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages = vec![
                ExtendedKeyUsagePurpose::ServerAuth,
                ExtendedKeyUsagePurpose::ClientAuth,
            ];
            params.use_authority_key_identifier_extension = true;
            Ok::<_, rcgen::Error>((
                params.signed_by(&key, &self.issuer)?.pem(),
                key.serialize_pem(),
            ))
        };
        let (certificate, key) = make().map_err(io::Error::other)?;
        write(
            directory,
            &[
                (AUTHORITY, &self.certificate),
                (KEY, &key),
                (CERTIFICATE, &certificate),
            ],
        )
    }
}
