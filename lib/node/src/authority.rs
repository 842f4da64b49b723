//! A certificate authority of the cluster's own, kept in a directory.
//!
//! A browser that imports an authority trusts it for every site. So this one is limited, by name
//! constraints (RFC 5280), to the names that it is made for, those under them, and their local
//! networks.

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

/// The file name of the authority's certificate.
pub const AUTHORITY_FILE: &str = "ca.pem";
/// The file name of a node's certificate.
pub const CERTIFICATE_FILE: &str = "cert.pem";
/// The file name of a node's private key.
pub const KEY_FILE: &str = "key.pem";
/// The file name of the authority's private key.
const AUTHORITY_KEY: &str = "ca-key.pem";
const DAY: Duration = Duration::from_secs(86_400);
/// How many days an authority is valid for. No certificate is issued for longer.
const AUTHORITY_DAYS: u32 = 30 * 365;

/// A certificate authority with its private key, which issues the certificates of nodes.
pub struct Authority {
    /// The authority's own certificate, in PEM.
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

/// The parameters of a certificate that is valid from a day ago, for machines whose clocks are
/// behind.
fn certificate_params(
    lifetime: Duration,
    name: String,
    hosts: Vec<String>,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(hosts)?;
    let now = SystemTime::now();
    params.not_before = (now - DAY).into();
    params.not_after = (now + lifetime.min(DAY * AUTHORITY_DAYS)).into();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

/// The name constraint that permits `host`. For a private address, it permits the whole local
/// network, where further nodes are likely to be.
fn permitted_subtree(host: &str) -> GeneralSubtree {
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

fn name_constraints(hosts: &[String]) -> NameConstraints {
    // A machine's bare name, such as "video", may also be a whole top-level domain.
    let bare = hosts.iter().filter(|host| !host.contains(['.', ':']));
    NameConstraints {
        permitted_subtrees: hosts.iter().map(|host| permitted_subtree(host)).collect(),
        excluded_subtrees: bare
            .map(|host| GeneralSubtree::DnsName(format!(".{host}")))
            .collect(),
    }
}

/// Writes each pair of a file name and its text. Only the certificates are readable by others.
fn write_files(directory: &Path, files: &[(&str, &str)]) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
    for &(name, text) in files {
        state_file::replace(&directory.join(name), text.as_bytes())?;
        if matches!(name, AUTHORITY_FILE | CERTIFICATE_FILE) {
            fs::set_permissions(directory.join(name), Permissions::from_mode(0o644))?;
        }
    }
    Ok(())
}

impl Authority {
    /// Whether `directory` holds an authority's certificate.
    pub fn exists_in(directory: &Path) -> bool {
        directory.join(AUTHORITY_FILE).exists()
    }

    /// Makes an authority in `directory` that browsers trust only for `hosts`. Those must include
    /// both a host name and an IP address.
    pub fn create(directory: &Path, hosts: &[String]) -> io::Result<()> {
        let make = || {
            let name = format!(
                "{AUTHORITY_NAME} {}",
                hex::encode(stagger_rpc::random::<4>())
            );
            let mut params = certificate_params(DAY * AUTHORITY_DAYS, name, Vec::new())?;
            let key = KeyPair::generate()?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.name_constraints = Some(name_constraints(hosts));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            Ok::<_, rcgen::Error>((params.self_signed(&key)?.pem(), key.serialize_pem()))
        };
        let (certificate, key) = make().map_err(io::Error::other)?;
        write_files(
            directory,
            &[(AUTHORITY_KEY, &key), (AUTHORITY_FILE, &certificate)],
        )
    }

    /// Loads the authority that [`Self::create`] made in `directory`.
    pub fn open(directory: &Path) -> io::Result<Self> {
        let certificate = fs::read_to_string(directory.join(AUTHORITY_FILE))?;
        let key = fs::read_to_string(directory.join(AUTHORITY_KEY))?;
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
            let params = certificate_params(DAY, "Stagger node".into(), vec![host.into()]).ok()?;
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

    /// Writes to `directory` what a node needs, as a server at `hosts` and as a client of other
    /// nodes.
    pub fn issue(&self, hosts: &[String], lifetime: Duration, directory: &Path) -> io::Result<()> {
        let make = || {
            let mut params = certificate_params(lifetime, "Stagger node".into(), hosts.into())?;
            let key = KeyPair::generate()?;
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
        write_files(
            directory,
            &[
                (AUTHORITY_FILE, &self.certificate),
                (KEY_FILE, &key),
                (CERTIFICATE_FILE, &certificate),
            ],
        )
    }
}
