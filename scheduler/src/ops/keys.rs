//! The leader's secrets. They stay out of the core, so that no signature delays it.

use std::sync::OnceLock;

use stagger_proto::ticket::{TicketClaims, TicketError};
use stagger_proto::v1;
use stagger_rpc::token::Token;
use tokio_util::sync::CancellationToken;

use crate::core::error::Error;
use crate::core::membership::DiskAddress;
use crate::core::plans::grants::Granted;
use crate::records::vault::{Sealed, Signers, SigningKey, Vault};

/// The error while the vault is still locked.
fn locked() -> Error {
    Error::Unavailable(
        "no node or admin has unlocked the site's keys yet; start a node, and try again".into(),
    )
}

/// The vault and the signing keys. They are locked until the first call from an admin or a node.
pub struct Keys {
    signing_key: SigningKey,
    public_key: Vec<u8>,
    vault: OnceLock<Vault>,
    signers: OnceLock<Signers>,
    /// Cancelled once the vault is unlocked.
    unlocked: CancellationToken,
}

impl Keys {
    pub fn new(signing_key: SigningKey, vault: Option<Vault>) -> Self {
        let keys = Self {
            public_key: signing_key.public_key(),
            signing_key,
            vault: OnceLock::new(),
            signers: OnceLock::new(),
            unlocked: CancellationToken::new(),
        };
        keys.open(vault);
        keys
    }

    fn open(&self, vault: Option<Vault>) {
        if let Some(signers) = self.signing_key.open(vault.as_ref()) {
            let _ = self.signers.set(signers);
        }
        if let Some(vault) = vault {
            let _ = self.vault.set(vault);
            self.unlocked.cancel();
        }
    }

    /// Unlocks the vault, if its key was `locked` with `token`.
    pub fn unlock(&self, locked: &Sealed, token: &Token) {
        self.open(Vault::unlock(locked, token));
    }

    pub async fn await_unlock(&self) {
        self.unlocked.cancelled().await;
    }

    pub fn vault(&self) -> Result<&Vault, Error> {
        self.vault.get().ok_or_else(locked)
    }

    pub fn signers(&self) -> Result<&Signers, Error> {
        self.signers.get().ok_or_else(locked)
    }

    /// Decrypts a camera's URL; `None` if that cannot be done.
    pub fn open_url(&self, url: &Sealed) -> Option<String> {
        String::from_utf8(self.vault.get()?.open(url)?).ok()
    }

    pub fn verify(&self, ticket: &[u8]) -> Result<TicketClaims, TicketError> {
        TicketClaims::verify(ticket, &self.public_key)
    }

    pub fn sign(&self, granted: Granted) -> Result<v1::Grant, Error> {
        Ok(v1::Grant {
            ticket: self.signers()?.tickets.sign(&granted.claims),
            disks: granted.disks.into_iter().map(wire_address).collect(),
            stream_name: granted.stream_name,
        })
    }
}

pub fn wire_address((disk, url): DiskAddress) -> v1::DiskAddress {
    v1::DiskAddress {
        disk: disk.0,
        url: url.as_deref().unwrap_or_default().into(),
    }
}
