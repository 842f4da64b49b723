//! Encrypts the cameras' URLs, with a key that the catalog alone does not give.
//!
//! The catalog has that key once under each admin's and each node's token, of which it has only
//! digests. So a scheduler needs no secret of its own: the first gateway to call unlocks it.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::{Deserialize, Serialize};
use stagger_proto::auth::Token;
use stagger_proto::random;

/// A nonce, and then AES-256-GCM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed(#[serde(with = "hex")] Vec<u8>);

pub struct Vault([u8; 32]);

impl Vault {
    pub fn new() -> Self {
        Self(random())
    }

    fn of(token: &Token) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.reveal().as_bytes());
        Self(
            hmac::sign(&key, b"stagger vault 1").as_ref().try_into().expect("SHA-256 has 32 bytes"),
        )
    }

    pub fn lock_with(&self, token: &Token) -> Sealed {
        Self::of(token).seal(&self.0)
    }

    pub fn unlock(locked: &Sealed, token: &Token) -> Option<Self> {
        Self::of(token).open(locked)?.try_into().ok().map(Self)
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("it has 32 bytes"))
    }

    pub fn seal(&self, plain: &[u8]) -> Sealed {
        let (nonce, mut text) = (random::<NONCE_LEN>(), plain.to_vec());
        let sealed = self.cipher().seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut text,
        );
        sealed.expect("a URL is short");
        Sealed([&nonce[..], &text].concat())
    }

    pub fn open(&self, Sealed(bytes): &Sealed) -> Option<Vec<u8>> {
        let (nonce, text) = bytes.split_first_chunk()?;
        let mut text = text.to_vec();
        Some(
            self.cipher()
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut text)
                .ok()?
                .into(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_token_that_locked_a_vault_opens_it() {
        let (vault, token) = (Vault::new(), Token::generate());
        let (locked, url) = (vault.lock_with(&token), vault.seal(b"rtsp://a:b@c"));
        assert_eq!(Vault::unlock(&locked, &token).unwrap().open(&url).unwrap(), b"rtsp://a:b@c");
        assert!(
            Vault::unlock(&locked, &Token::generate()).is_none()
                && Vault::new().open(&url).is_none()
        );
    }
}
