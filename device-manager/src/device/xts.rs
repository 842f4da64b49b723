//! XTS (IEEE 1619) on whole sectors. The `xts-mode` crate, which the test holds this to, gives AES
//! 16 bytes at a time. That is many times slower where the processor has vector instructions for
//! it.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};

use super::SECTOR_BYTES;

/// The reduction polynomial of GF(2^128), applied when doubling a tweak shifts a bit out.
const REDUCTION: u128 = 0x87;

/// AES-256-XTS. Its methods take whole sectors, and the number of the `first`.
pub struct Xts {
    data: Aes256,
    tweak: Aes256,
}

impl Xts {
    pub fn new(keys: [[u8; 32]; 2]) -> Self {
        let [data, tweak] = keys.map(|key| Aes256::new(&key.into()));
        Self { data, tweak }
    }

    pub fn encrypt(&self, sectors: &mut [u8], first: u128) {
        self.between_masks(sectors, first, |blocks| self.data.encrypt_blocks(blocks));
    }

    pub fn decrypt(&self, sectors: &mut [u8], first: u128) {
        self.between_masks(sectors, first, |blocks| self.data.decrypt_blocks(blocks));
    }

    /// Masks each sector with its tweaks, applies `cipher` to all its blocks at once, and masks it
    /// again.
    fn between_masks(&self, sectors: &mut [u8], first: u128, cipher: impl Fn(&mut [Block])) {
        assert!(
            sectors.len().is_multiple_of(SECTOR_BYTES),
            "direct IO is of whole sectors"
        );
        for (number, sector) in (first..).zip(sectors.chunks_exact_mut(SECTOR_BYTES)) {
            let mut tweak = Block::from(number.to_le_bytes());
            let blocks = Block::slice_as_chunks_mut(sector).0;
            self.tweak.encrypt_block(&mut tweak);
            mask(blocks, tweak);
            cipher(blocks);
            mask(blocks, tweak);
        }
    }
}

/// XORs each block with its tweak, which doubles from one block to the next.
fn mask(blocks: &mut [Block], tweak: Block) {
    let mut tweak = u128::from_le_bytes(tweak.0);
    for block in blocks {
        block.0 = (u128::from_le_bytes(block.0) ^ tweak).to_le_bytes();
        // With no branch, as the tweak is secret.
        tweak = (tweak << 1) ^ ((tweak >> 127).wrapping_neg() & REDUCTION);
    }
}

#[cfg(test)]
mod tests {
    use xts_mode::{Xts128, get_tweak_default};

    use super::*;

    #[test]
    fn sectors_are_encrypted_as_another_implementation_does_it_and_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for first in [0, 255, u128::from(u32::MAX), u128::from(u64::MAX) / 4096] {
            let mut keys = [[0; 32]; 2];
            let mut plain = vec![0; 3 * SECTOR_BYTES];
            random.fill(keys.as_flattened_mut());
            random.fill(&mut plain);
            let [data, tweak] = keys.map(|key| Aes256::new(&key.into()));
            let xts = Xts::new(keys);
            let mut ours = plain.clone();
            let mut theirs = plain.clone();
            Xts128::new(data, tweak).encrypt_area(
                &mut theirs,
                SECTOR_BYTES,
                first,
                get_tweak_default,
            );
            xts.encrypt(&mut ours, first);
            assert!(ours == theirs && ours != plain);
            xts.decrypt(&mut ours, first);
            assert!(ours == plain);
        }
    }
}
