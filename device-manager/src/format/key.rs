//! The key of encrypted disks, as a line of text that can be printed and typed in again.

use std::str::FromStr;

use ring::hmac;
use stagger_model::Invalid;

const PREFIX: &str = "stagger-disk-key-1";

/// The master key of a site's encrypted disks. Each disk's own keys are derived from it.
#[derive(Clone)]
pub struct DiskKey([u8; 32]);

impl DiskKey {
    pub fn generate() -> Self {
        Self(stagger_rpc::random())
    }

    /// The key as text. It ends in a checksum, which catches typing mistakes.
    pub fn reveal(&self) -> String {
        let bytes = [&self.0[..], &crc_fast::crc32_iscsi(&self.0).to_be_bytes()].concat();
        bytes.chunks(4).fold(PREFIX.into(), |text, group| {
            text + "-" + &hex::encode(group)
        })
    }

    /// The key for what a node keeps outside its disks, for one `purpose`.
    pub fn sealing_key(&self, purpose: &str) -> stagger_node::sealing::Key {
        stagger_node::sealing::Key(self.derive(purpose, b"outside the disks"))
    }

    /// Derives the secret for one `purpose` on the disk that has this `salt`.
    pub(crate) fn derive(&self, purpose: &str, salt: &[u8]) -> [u8; 32] {
        let derived = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.0),
            &[purpose.as_bytes(), b"\0", salt].concat(),
        );
        derived.as_ref().try_into().expect("SHA-256 has 32 bytes")
    }
}

impl FromStr for DiskKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text: String = text.to_lowercase().split_whitespace().collect();
        let digits = text.strip_prefix(PREFIX).ok_or(Invalid(format!(
            "it does not begin with {PREFIX}; make a key with `stagger disk key FILE`"
        )))?;
        let bytes = hex::decode(digits.replace('-', "")).unwrap_or_default();
        let verified = bytes
            .split_first_chunk()
            .filter(|(key, checksum)| crc_fast::crc32_iscsi(*key).to_be_bytes() == **checksum);
        verified.map(|(key, _)| Self(*key)).ok_or(Invalid(
            "a character of the key is wrong or missing; compare it with your copy".into(),
        ))
    }
}

impl std::fmt::Debug for DiskKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("DiskKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_retyping_and_a_slip_is_caught() {
        let text = DiskKey([7; 32]).reveal();
        let retyped = format!(
            " {}\r\n",
            text.to_uppercase().replace("-07070707", "-\n0707 0707")
        );
        assert_eq!(retyped.parse::<DiskKey>().unwrap().0, [7; 32]);
        assert!(
            text.replacen("07", "01", 1).parse::<DiskKey>().is_err()
                && text[..text.len() - 2].parse::<DiskKey>().is_err()
        );
    }
}
