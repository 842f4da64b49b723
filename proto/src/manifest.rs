//! A signed statement of what an exported file is, which can be checked with no cluster.

use std::io::{self, Read};

use ring::digest::{Context, SHA256, digest};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, Invalid, StreamId, WallTime};

use crate::to_json;

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Statement {
    pub cluster: ClusterId,
    pub stream: StreamId,
    pub camera: String,
    pub from: String,
    pub to: String,
    pub gaps: Vec<Gap>,
    /// No footage in the range was unreadable.
    pub complete: bool,
    pub bytes: u64,
    pub sha256: String,
    pub signed: String,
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
struct Manifest {
    version: u32,
    statement: Statement,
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

/// The statement of a manifest whose signature is good, and the fingerprint of its key.
pub fn verify(text: &str) -> Result<(Statement, String), Invalid> {
    let malformed = |error| {
        Invalid(format!("it is not a manifest as Stagger wrote it ({error}); get the original"))
    };
    let value: serde_json::Value = serde_json::from_str(text).map_err(malformed)?;
    if value["version"].as_u64().is_some_and(|version| version > VERSION.into()) {
        return Err(Invalid("it is from a newer Stagger; upgrade this one".into()));
    }
    // From the text again, which also refuses a field that is there twice.
    let Manifest { statement, public_key, signature, .. } =
        serde_json::from_str(text).map_err(malformed)?;
    match UnparsedPublicKey::new(&ED25519, &public_key)
        .verify(to_json(&statement).as_bytes(), &signature)
    {
        Ok(()) => Ok((statement, fingerprint(&public_key))),
        Err(_) => Err(Invalid("it has been changed since it was signed; get the original".into())),
    }
}
