//! Encrypts the camera URLs and the site's signing key, so that the catalog alone does not reveal
//! them.
//!
//! The catalog stores the vault key once for each admin and node token, encrypted under that token,
//! and stores only digests of the tokens. A scheduler therefore needs no secret of its own: the
//! first node or admin to call it unlocks the vault.

use serde::{Deserialize, Serialize};
use stagger_node::manifest::ManifestSigner;
use stagger_node::sealing::Key;
use stagger_proto::ticket::TicketSigner;
use stagger_rpc::random;
use stagger_rpc::token::Token;

/// Encrypted bytes: a nonce, followed by the AES-256-GCM ciphertext.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed(#[serde(with = "hex")] Vec<u8>);

/// The key that encrypts the catalog's secrets.
pub struct Vault(Key);

impl Vault {
    /// Creates a vault with a random key.
    pub fn new() -> Self {
        Self(Key(random()))
    }

    /// Derives from `token` the key that encrypts the vault key.
    fn of(token: &Token) -> Self {
        Self(Key::derive(token.reveal().as_bytes(), b"stagger vault 1"))
    }

    /// Encrypts the vault key under `token`.
    pub fn lock_with(&self, token: &Token) -> Sealed {
        Self::of(token).seal(&self.0.0)
    }

    /// Decrypts a vault key. Returns `None` if it was locked with another token.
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

/// The stored seed of the keys that sign tickets, share links and manifests.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum SigningKey {
    /// The encrypted seed, with the public values that are needed while the vault is locked.
    Sealed {
        sealed_seed: Sealed,
        #[serde(with = "hex")]
        public_key: Vec<u8>,
        evidence_key: String,
    },
    /// The unencrypted seed of catalog version 1. It is encrypted as soon as the vault is unlocked.
    Clear {
        #[serde(with = "hex")]
        signing_seed: [u8; 32],
    },
}

/// The signing keys that are derived from a [`SigningKey`].
pub struct Signers {
    pub tickets: TicketSigner,
    pub manifests: ManifestSigner,
}

impl Signers {
    fn new(seed: &[u8; 32]) -> Self {
        Self {
            tickets: TicketSigner::new(seed),
            manifests: ManifestSigner::new(seed),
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

    /// Derives the signing keys. Returns `None` if the seed is encrypted and `vault` cannot open
    /// it.
    pub fn open(&self, vault: Option<&Vault>) -> Option<Signers> {
        match self {
            Self::Sealed { sealed_seed, .. } => {
                Some(Signers::new(&vault?.open(sealed_seed)?.try_into().ok()?))
            }
            Self::Clear { signing_seed } => Some(Signers::new(signing_seed)),
        }
    }

    /// The public key that verifies tickets and share links.
    pub fn public_key(&self) -> Vec<u8> {
        match self {
            Self::Sealed { public_key, .. } => public_key.clone(),
            Self::Clear { signing_seed } => TicketSigner::new(signing_seed).public_key(),
        }
    }

    /// The fingerprint of the key that signs manifests.
    pub fn evidence_key(&self) -> String {
        match self {
            Self::Sealed { evidence_key, .. } => evidence_key.clone(),
            Self::Clear { signing_seed } => ManifestSigner::new(signing_seed).fingerprint(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_token_that_locked_a_vault_opens_it() {
        let vault = Vault::new();
        let token = Token::generate();
        let locked = vault.lock_with(&token);
        let url = vault.seal(b"rtsp://a:b@c");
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
