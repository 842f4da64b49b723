//! Encrypts what Stagger keeps outside its disks, and notices any change to it.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use stagger_rpc::random;

/// The bytes that sealing adds: a nonce before, and a tag after.
pub const OVERHEAD: usize = NONCE_LEN + 16;

/// A key for AES-256-GCM. It is never printed.
#[derive(Clone)]
pub struct Key(pub [u8; 32]);

impl Key {
    /// The key for one `purpose`, which tells nothing of `secret` or of its other keys.
    pub fn derive(secret: &[u8], purpose: &[u8]) -> Self {
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose);
        Self(derived.as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("it has 32 bytes"))
    }

    /// The result opens only with the same `context`, which says where it belongs.
    pub fn seal(&self, plain: &[u8], context: &[u8]) -> Vec<u8> {
        let nonce = random::<NONCE_LEN>();
        let mut sealed = Vec::with_capacity(plain.len() + OVERHEAD);
        sealed.extend(nonce);
        sealed.extend(plain);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.cipher().seal_in_place_separate_tag(
            nonce,
            Aad::from(context),
            &mut sealed[NONCE_LEN..],
        );
        sealed.extend(tag.expect("it is far under the limit of 64 GiB").as_ref());
        sealed
    }

    /// `None` if it was sealed with another key or context, or has been changed.
    pub fn open(&self, sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
        let (nonce, text) = sealed.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let mut text = text.to_vec();
        let length = self
            .cipher()
            .open_in_place(nonce, Aad::from(context), &mut text)
            .ok()?
            .len();
        text.truncate(length);
        Some(text)
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key(..)")
    }
}
