//! The key that encrypts the copies, and its text form, which can be printed and typed in again.

use std::str::FromStr;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use stagger_model::Invalid;
use stagger_rpc::random;
use stagger_rpc::token::Token;

const PREFIX: &str = "stagger-catalog-key-1";
/// The bytes that encryption adds to a blob: a nonce and a tag.
pub const SEAL_BYTES: u64 = NONCE_LEN as u64 + 16;

/// The secret from which the copies' cipher key, piece names and reading token are derived.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyKey(#[serde(with = "hex")] [u8; 32]);

impl CopyKey {
    pub fn generate() -> Self {
        Self(random())
    }

    /// The key as text, ending in a checksum that catches typing errors.
    pub fn reveal(&self) -> String {
        let bytes = [&self.0[..], &self.checksum()].concat();
        let groups: Vec<_> = bytes.chunks(4).map(hex::encode).collect();
        format!("{PREFIX}-{}", groups.join("-"))
    }

    fn checksum(&self) -> Vec<u8> {
        digest::digest(&digest::SHA256, &self.0).as_ref()[..4].to_vec()
    }

    fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.0),
            purpose.as_bytes(),
        )
    }

    /// The token with which a scheduler that has no catalog reads the copies from the nodes.
    pub fn reading_token(&self) -> Token {
        hex::encode(self.derive("token"))
            .parse()
            .expect("hexadecimal is a valid token")
    }

    /// A keyed hash of `content`, which reveals nothing to anyone without the key.
    pub fn name(&self, content: &[u8]) -> u64 {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.derive("name").as_ref());
        let tag = hmac::sign(&key, content);
        u64::from_le_bytes(*tag.as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
    }

    fn cipher(&self) -> LessSafeKey {
        let key = UnboundKey::new(&AES_256_GCM, self.derive("seal").as_ref());
        LessSafeKey::new(key.expect("SHA-256 has 32 bytes"))
    }

    /// Encrypts `content` and binds it to the key `blob`, so that one blob cannot pass for another.
    pub fn seal(&self, blob: u64, mut content: Vec<u8>) -> Vec<u8> {
        let nonce = random::<NONCE_LEN>();
        let unique = Nonce::assume_unique_for_key(nonce);
        self.cipher()
            .seal_in_place_append_tag(unique, Aad::from(blob.to_le_bytes()), &mut content)
            .expect("a blob is far below the cipher's limit");
        [&nonce[..], &content].concat()
    }

    /// Decrypts a blob. Returns `None` if it is damaged, or was encrypted with another key.
    pub fn open(&self, blob: u64, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, text) = sealed.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let mut text = text.to_vec();
        let opened = self
            .cipher()
            .open_in_place(nonce, Aad::from(blob.to_le_bytes()), &mut text);
        opened.ok().map(|content| content.to_vec())
    }
}

impl FromStr for CopyKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text: String = text.to_lowercase().split_whitespace().collect();
        let digits = text
            .strip_prefix(PREFIX)
            .unwrap_or_default()
            .replace('-', "");
        let bytes = hex::decode(digits).unwrap_or_default();
        match bytes.split_first_chunk() {
            Some((key, checksum)) if Self(*key).checksum() == checksum => Ok(Self(*key)),
            _ => Err(Invalid(
                "a character of the key is wrong or missing; compare it with your copy".into(),
            )),
        }
    }
}
