//! Authenticated encryption of what Stagger keeps outside its disks.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use stagger_rpc::random;

/// The bytes that sealing adds: a nonce before, and a tag after.
pub const SEAL_OVERHEAD_BYTES: usize = NONCE_LEN + 16;

/// A key for AES-256-GCM. `Debug` hides it.
#[derive(Clone)]
pub struct Key(pub [u8; 32]);

impl Key {
    /// Derives the key for one `purpose`. It reveals nothing of `secret`, or of the keys for other
    /// purposes.
    pub fn derive(secret: &[u8], purpose: &[u8]) -> Self {
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose);
        Self(derived.as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("it has 32 bytes"))
    }

    /// Encrypts `plain`. The result opens only with the same `context`, which says where it
    /// belongs.
    pub fn seal(&self, plain: &[u8], context: &[u8]) -> Vec<u8> {
        let nonce = random::<NONCE_LEN>();
        let mut sealed = Vec::with_capacity(plain.len() + SEAL_OVERHEAD_BYTES);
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

    /// Decrypts `sealed`; `None` if it was sealed with another key or context, or has been changed.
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
