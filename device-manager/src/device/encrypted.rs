//! AES-256-XTS on each sector, so that everything above the device is the same with or without it.

use std::io;
use std::ops::Range;

use bytes::BytesMut;

use super::xts::Xts;
use super::{Device, SECTOR_BYTES, Sectors, aligned_buffer};

/// The keys of one disk, and the part of it that they apply to.
pub struct Cipher {
    xts: Xts,
    /// The offsets that are encrypted. No IO crosses either end.
    covers: Range<u64>,
}

impl Cipher {
    pub fn new(keys: [[u8; 32]; 2], covers: Range<u64>) -> Self {
        Self {
            xts: Xts::new(keys),
            covers,
        }
    }
}

/// A device that encrypts what is written to it. With no cipher, it passes everything through.
pub struct Encrypted<D> {
    device: D,
    cipher: Option<Box<Cipher>>,
}

impl<D> Encrypted<D> {
    pub fn new(device: D, cipher: Option<Cipher>) -> Self {
        Self {
            device,
            cipher: cipher.map(Box::new),
        }
    }

    /// The device that holds the ciphertext.
    pub fn inner(&self) -> &D {
        &self.device
    }

    /// The cipher for `offset` and the number of its sector; `None` if that is not encrypted.
    fn cipher_at(&self, offset: u64) -> Option<(&Xts, u128)> {
        let cipher = self
            .cipher
            .as_ref()
            .filter(|cipher| cipher.covers.contains(&offset))?;
        Some((&cipher.xts, (offset / SECTOR_BYTES as u64).into()))
    }
}

impl<D: Device> Device for Encrypted<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut> {
        let start = buffer.len();
        let mut buffer = self.device.read(offset, length, buffer).await?;
        if let Some((xts, sector)) = self.cipher_at(offset) {
            xts.decrypt(&mut buffer[start..], sector);
        }
        Ok(buffer)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let Some((xts, sector)) = self.cipher_at(offset) else {
            return self.device.write(offset, data).await;
        };
        let data = data.into();
        let mut copy = aligned_buffer(data.len());
        for part in data.parts() {
            copy.extend_from_slice(part);
        }
        xts.encrypt(&mut copy, sector);
        self.device.write(offset, copy.freeze()).await
    }

    async fn flush(&self) -> io::Result<()> {
        self.device.flush().await
    }
}
