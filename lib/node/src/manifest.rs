//! A signed statement of what an exported file is, which can be checked with no cluster.

use std::io::{self, Read};

use ring::digest::{Context, SHA256, digest};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, Invalid, StreamId, WallTime};
use stagger_proto::to_json;

const VERSION: u32 = 2;

/// What a site says of a file that one of its gateways has made from stored footage.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Statement {
    pub cluster: ClusterId,
    pub stream: StreamId,
    /// The stream's name at the time of the export.
    pub camera: String,
    /// Where its footage came from, in order.
    pub sources: Vec<Source>,
    /// The name of the token that asked for it.
    pub exported_by: String,
    /// The ends of the range that was asked for, where it had any.
    pub asked_from: Option<String>,
    pub asked_to: Option<String>,
    /// The first and the last moment in the file.
    pub from: String,
    pub to: String,
    /// Every part of the range that is absent.
    pub gaps: Vec<Gap>,
    /// The file has all of the range, with all of its tracks.
    pub complete: bool,
    /// Footage of the range exists, or may, and could not be read.
    pub unreadable: bool,
    pub sound_left_out: bool,
    /// Its number, if a change of codec has split the export into several files.
    pub part: Option<u32>,
    /// A further file of the export follows it.
    pub continues: bool,
    pub bytes: u64,
    pub sha256: String,
    pub signed: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub kind: SourceKind,
    /// What the stream was named when the footage was stored, if that is known.
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    /// A gateway of the site connected to a camera, and dated what came.
    Camera,
    /// Somebody with a token sent it, and may have chosen its dates.
    Feed,
    /// Somebody with a token stored a file, and chose its dates.
    Import,
    /// The catalog does not say which of the first two it was, or a feed could have added to a camera's.
    CameraOrFeed,
}

/// The statement of version 1. The site signed whatever digest and times a viewer's token gave it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    pub cluster: ClusterId,
    pub stream: StreamId,
    pub camera: String,
    pub from: String,
    pub to: String,
    /// Only those between the first frame and the last.
    pub gaps: Vec<Gap>,
    /// No footage in the range was unreadable.
    pub complete: bool,
    pub bytes: u64,
    pub sha256: String,
    pub signed: String,
}

/// What a manifest with a good signature says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signed {
    Statement(Statement),
    Claim(Claim),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gap {
    pub from: String,
    pub to: String,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest<T> {
    version: u32,
    statement: T,
    #[serde(with = "hex")]
    public_key: Vec<u8>,
    /// Of the statement as compact JSON, so that an editor's line endings do no harm.
    #[serde(with = "hex")]
    signature: Vec<u8>,
}

/// A time as a statement has it.
pub fn stated(time: WallTime) -> String {
    format!("{:.3}", time.timestamp())
}

/// The length and the SHA-256 of a file.
pub fn measure(mut file: impl Read) -> io::Result<(u64, Vec<u8>)> {
    let (mut context, mut buffer, mut bytes) = (Context::new(&SHA256), vec![0; 1 << 20], 0);
    while let length @ 1.. = file.read(&mut buffer)? {
        context.update(&buffer[..length]);
        bytes += length as u64;
    }
    Ok((bytes, context.finish().as_ref().into()))
}

fn fingerprint(public_key: &[u8]) -> String {
    hex::encode(&digest(&SHA256, public_key).as_ref()[..16])
}

/// The key that signs manifests. It is not that of tickets, so neither can pass for the other.
#[derive(Debug)]
pub struct Notary(Ed25519KeyPair);

impl Notary {
    pub fn new(cluster_seed: &[u8; 32]) -> Self {
        let seed = digest(&SHA256, &[b"stagger manifest", &cluster_seed[..]].concat());
        Self(Ed25519KeyPair::from_seed_unchecked(seed.as_ref()).expect("any 32 bytes are a seed"))
    }

    pub fn fingerprint(&self) -> String {
        fingerprint(self.0.public_key().as_ref())
    }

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

/// What a manifest says if its signature is good, and the fingerprint of its key.
pub fn verify(text: &str) -> Result<(Signed, String), Invalid> {
    let value: serde_json::Value = serde_json::from_str(text).map_err(malformed)?;
    match value["version"].as_u64() {
        Some(1) => read(text).map(|(claim, key)| (Signed::Claim(claim), key)),
        Some(version) if version > VERSION.into() => Err(Invalid(
            "it is from a newer Stagger; upgrade this one".into(),
        )),
        _ => read(text).map(|(statement, key)| (Signed::Statement(statement), key)),
    }
}

fn read<T: Serialize + DeserializeOwned>(text: &str) -> Result<(T, String), Invalid> {
    // From the text, which also refuses a field that is there twice.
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
