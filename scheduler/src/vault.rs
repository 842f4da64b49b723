//! Encrypts the cameras' URLs and the site's signing key, with a key that the catalog alone does not give.
//!
//! The catalog has that key once under each admin's and each node's token, of which it has only
//! digests. So a scheduler needs no secret of its own: the first node or admin to call unlocks it.

use serde::{Deserialize, Serialize};
use stagger_node::manifest::Notary;
use stagger_node::sealing::Key;
use stagger_proto::ticket::Signer;
use stagger_rpc::random;
use stagger_rpc::token::Token;

/// A nonce, and then AES-256-GCM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed(#[serde(with = "hex")] Vec<u8>);

pub struct Vault(Key);

impl Vault {
    pub fn new() -> Self {
        Self(Key(random()))
    }

    fn of(token: &Token) -> Self {
        Self(Key::derive(token.reveal().as_bytes(), b"stagger vault 1"))
    }

    pub fn lock_with(&self, token: &Token) -> Sealed {
        Self::of(token).seal(&self.0.0)
    }

    pub fn unlock(locked: &Sealed, token: &Token) -> Option<Self> {
        Some(Self(Key(Self::of(token).open(locked)?.try_into().ok()?)))
    }

    pub fn seal(&self, plain: &[u8]) -> Sealed {
        Sealed(self.0.seal(plain, &[]))
    }

    pub fn open(&self, Sealed(bytes): &Sealed) -> Option<Vec<u8>> {
        self.0.open(bytes, &[])
    }
}

/// The seed of the keys that sign tickets, links and manifests, as the catalog has it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum SigningKey {
    Sealed {
        sealed_seed: Sealed,
        #[serde(with = "hex")]
        public_key: Vec<u8>,
        evidence_key: String,
    },
    /// Version 1 of the catalog has it so. It is sealed as soon as the vault is open.
    Clear {
        #[serde(with = "hex")]
        signing_seed: [u8; 32],
    },
}

/// The keys that follow from that seed.
pub struct Signers {
    pub tickets: Signer,
    pub manifests: Notary,
}

impl Signers {
    fn new(seed: &[u8; 32]) -> Self {
        Self {
            tickets: Signer::new(seed),
            manifests: Notary::new(seed),
        }
    }
}

impl SigningKey {
    pub fn sealed(seed: &[u8; 32], vault: &Vault) -> Self {
        let Signers { tickets, manifests } = Signers::new(seed);
        Self::Sealed {
            sealed_seed: vault.seal(seed),
            public_key: tickets.public_key(),
            evidence_key: manifests.fingerprint(),
        }
    }

    pub fn open(&self, vault: Option<&Vault>) -> Option<Signers> {
        match self {
            Self::Sealed { sealed_seed, .. } => {
                Some(Signers::new(&vault?.open(sealed_seed)?.try_into().ok()?))
            }
            Self::Clear { signing_seed } => Some(Signers::new(signing_seed)),
        }
    }

    /// What checks tickets and links.
    pub fn public_key(&self) -> Vec<u8> {
        match self {
            Self::Sealed { public_key, .. } => public_key.clone(),
            Self::Clear { signing_seed } => Signer::new(signing_seed).public_key(),
        }
    }

    /// The fingerprint of the key that signs manifests.
    pub fn evidence_key(&self) -> String {
        match self {
            Self::Sealed { evidence_key, .. } => evidence_key.clone(),
            Self::Clear { signing_seed } => Notary::new(signing_seed).fingerprint(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_token_that_locked_a_vault_opens_it() {
        let (vault, token) = (Vault::new(), Token::generate());
        let (locked, url) = (vault.lock_with(&token), vault.seal(b"rtsp://a:b@c"));
        assert_eq!(
            Vault::unlock(&locked, &token).unwrap().open(&url).unwrap(),
            b"rtsp://a:b@c"
        );
        assert!(
            Vault::unlock(&locked, &Token::generate()).is_none()
                && Vault::new().open(&url).is_none()
        );
    }
}
