//! A signed statement of what an exported file is, which can be checked with no cluster.

use std::io::{self, Read};

use ring::digest::{Context, SHA256, digest};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, Invalid, StreamId, WallTime};
use stagger_proto::to_json;

/// The version of the manifests that this build writes.
const VERSION: u32 = 2;

/// What a site attests about a file that one of its gateways has exported. Times are as
/// [`format_time`] writes them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Statement {
    pub cluster: ClusterId,
    pub stream: StreamId,
    /// The stream's name at the time of the export.
    pub camera: String,
    /// Where the footage came from, in order.
    pub sources: Vec<Source>,
    /// The name of the token that asked for the export.
    pub exported_by: String,
    /// The start of the requested range, if it had one.
    pub asked_from: Option<String>,
    /// The end of the requested range, if it had one.
    pub asked_to: Option<String>,
    /// The time at which the file's footage starts.
    pub from: String,
    /// The time at which the file's footage ends.
    pub to: String,
    /// Every part of the range that is absent.
    pub gaps: Vec<Gap>,
    /// Whether the file has all of the range, with all of its tracks.
    pub complete: bool,
    /// Whether some footage of the range exists, or may exist, and could not be read.
    pub unreadable: bool,
    /// Whether the footage has audio that the file lacks.
    pub sound_left_out: bool,
    /// The file's number, if a change of codec has split the export into several files.
    pub part: Option<u32>,
    /// Whether a further file of the export follows this one.
    pub continues: bool,
    /// The file's length.
    pub bytes: u64,
    /// The file's SHA-256, in hexadecimal.
    pub sha256: String,
    /// When the statement was signed.
    pub signed: String,
}

/// One origin of an export's footage.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub kind: SourceKind,
    /// What the stream was named when the footage was stored, if that is known.
    pub name: Option<String>,
}

/// How footage came into the site, which says how far its times can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    /// A gateway of the site connected to a camera, and timestamped its frames.
    Camera,
    /// A client with a token sent the footage, and may have chosen its times.
    Feed,
    /// A client with a token imported a file, and chose its times.
    Import,
    /// The catalog does not say whether it was a camera or a feed, or a feed could have added to a
    /// camera's footage.
    CameraOrFeed,
}

/// The statement of a version 1 manifest. The site signed whatever digest and times a viewer's
/// token gave it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatementV1 {
    pub cluster: ClusterId,
    pub stream: StreamId,
    pub camera: String,
    pub from: String,
    pub to: String,
    /// The gaps between the first frame and the last. Those at the ends of the range are not
    /// listed.
    pub gaps: Vec<Gap>,
    /// Whether no footage in the range was unreadable.
    pub complete: bool,
    pub bytes: u64,
    pub sha256: String,
    pub signed: String,
}

/// What a manifest with a good signature says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignedContent {
    Statement(Statement),
    V1(StatementV1),
}

/// A part of the requested range that has no footage, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gap {
    pub from: String,
    pub to: String,
    pub reason: String,
}

/// The manifest file: a statement, with its signature and the key that verifies it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest<T> {
    version: u32,
    statement: T,
    #[serde(with = "hex")]
    public_key: Vec<u8>,
    /// The signature of the statement as compact JSON, so that an editor's line endings do no
    /// harm.
    #[serde(with = "hex")]
    signature: Vec<u8>,
}

/// Formats a time as statements have it: RFC 3339 in UTC, to the millisecond.
pub fn format_time(time: WallTime) -> String {
    format!("{:.3}", time.timestamp())
}

/// The length and the SHA-256 of a file.
pub fn hash_file(mut file: impl Read) -> io::Result<(u64, Vec<u8>)> {
    let mut context = Context::new(&SHA256);
    let mut buffer = vec![0; 1 << 20];
    let mut bytes = 0;
    while let length @ 1.. = file.read(&mut buffer)? {
        context.update(&buffer[..length]);
        bytes += length as u64;
    }
    Ok((bytes, context.finish().as_ref().into()))
}

/// The first half of a public key's SHA-256, in hexadecimal.
fn fingerprint(public_key: &[u8]) -> String {
    hex::encode(&digest(&SHA256, public_key).as_ref()[..16])
}

/// The key that signs manifests. It differs from the key of tickets, so neither can pass for the
/// other.
#[derive(Debug)]
pub struct ManifestSigner(Ed25519KeyPair);

impl ManifestSigner {
    /// Derives the key from the cluster's secret seed.
    pub fn new(cluster_seed: &[u8; 32]) -> Self {
        let seed = digest(&SHA256, &[b"stagger manifest", &cluster_seed[..]].concat());
        Self(Ed25519KeyPair::from_seed_unchecked(seed.as_ref()).expect("any 32 bytes are a seed"))
    }

    /// The fingerprint of the public key, by which people recognise the site.
    pub fn fingerprint(&self) -> String {
        fingerprint(self.0.public_key().as_ref())
    }

    /// Signs `statement`, and returns the text of its manifest.
    pub fn sign(&self, statement: Statement) -> String {
        let signature = self.0.sign(to_json(&statement).as_bytes()).as_ref().into();
        let manifest = Manifest {
            version: VERSION,
            statement,
            public_key: self.0.public_key().as_ref().into(),
            signature,
        };
        serde_json::to_string_pretty(&manifest).expect("it has only strings as keys") + "\n"
    }
}

/// Checks a manifest's signature. Returns its content, and the fingerprint of the key that signed
/// it.
pub fn verify(text: &str) -> Result<(SignedContent, String), Invalid> {
    let value: serde_json::Value = serde_json::from_str(text).map_err(malformed)?;
    match value["version"].as_u64() {
        Some(1) => verify_as(text).map(|(claim, key)| (SignedContent::V1(claim), key)),
        Some(version) if version > VERSION.into() => Err(Invalid(
            "it is from a newer Stagger; upgrade this one".into(),
        )),
        _ => verify_as(text).map(|(statement, key)| (SignedContent::Statement(statement), key)),
    }
}

/// Does as [`verify`] does, for a manifest whose statement is a `T`.
fn verify_as<T: Serialize + DeserializeOwned>(text: &str) -> Result<(T, String), Invalid> {
    // Parse the text and not a `Value`, so that a field that appears twice is refused.
    let Manifest::<T> {
        statement,
        public_key,
        signature,
        ..
    } = serde_json::from_str(text).map_err(malformed)?;
    match UnparsedPublicKey::new(&ED25519, &public_key)
        .verify(to_json(&statement).as_bytes(), &signature)
    {
        Ok(()) => Ok((statement, fingerprint(&public_key))),
        Err(_) => Err(Invalid(
            "it has been changed since it was signed; get the original".into(),
        )),
    }
}

fn malformed(error: serde_json::Error) -> Invalid {
    Invalid(format!(
        "it is not a manifest as Stagger wrote it ({error}); get the original"
    ))
}
