//! The superblock: whose disk this is, and where everything on it lies.

use std::ops::Range;

use prost::Message;
use stagger_model::device::profile::{DiskPosition, Profile};
use stagger_model::device::sizing::Sizing;
use stagger_model::types::units::{KIB, MIB};

use super::{DiskKey, Stored, is_newer, seal, unseal};
use crate::device::{Cipher, Device, SECTOR_BYTES, write_buffer};
use crate::error::Error;

/// The bytes that are reserved for each copy of the superblock.
const SLOT: u64 = 64 * KIB;
/// The offset of the table log, which follows the first two copies.
const HEAD: u64 = MIB;

/// The root structure of a disk or a bank. It is stored three times, and is never encrypted.
#[derive(Clone, PartialEq, Message)]
pub struct Superblock {
    #[prost(fixed64, tag = "1")]
    pub disk: u64,
    /// The id of the cluster that owns the disk; 0 until one claims it.
    #[prost(fixed64, tag = "2")]
    pub cluster: u64,
    /// Rises with each rewrite. The copy with the highest revision is the current one.
    #[prost(uint64, tag = "3")]
    pub revision: u64,
    #[prost(message, required, tag = "4")]
    pub geometry: Geometry,
    /// A [`Profile`] as JSON, which is also how people save it.
    #[prost(string, tag = "5")]
    pub profile: String,
    /// Whether a cluster has claimed the device as a bank, which has a directory in place of the
    /// table.
    #[prost(bool, tag = "6")]
    pub is_bank: bool,
    /// The salt from which the disk's keys are derived; empty if the disk is not encrypted.
    #[prost(bytes = "vec", tag = "7")]
    pub key_salt: Vec<u8>,
    /// A value derived from the key, which tells the right key from any other.
    #[prost(bytes = "vec", tag = "8")]
    pub key_check: Vec<u8>,
}

impl Stored for Superblock {
    const KIND: u8 = 1;
}

/// The layout of a disk: superblocks, the two halves of the table log, and then the pages.
#[derive(Clone, PartialEq, Message)]
pub struct Geometry {
    /// The size of the disk when it was formatted, in bytes.
    #[prost(uint64, tag = "1")]
    pub size: u64,
    #[prost(uint64, tag = "2")]
    pub table_half_bytes: u64,
    #[prost(uint64, tag = "3")]
    pub page_bytes: u64,
    /// The height of the largest section, which has `2^top` pages.
    #[prost(uint32, tag = "4")]
    pub top: u32,
    /// The page at which each zone ends.
    #[prost(uint64, repeated, tag = "5")]
    pub zone_ends: Vec<u64>,
}

impl Geometry {
    /// The size of the smallest disk that can be formatted, in bytes.
    pub const MIN_SIZE: u64 = 64 * MIB;

    /// The geometry for a new disk of `size` bytes.
    pub fn for_size(size: u64) -> Self {
        let table_half_bytes = Sizing(size).table_half_bytes();
        let sizing = Sizing(size - HEAD - 2 * table_half_bytes - 2 * SLOT);
        let top = (sizing.top_bytes() / sizing.page_bytes()).ilog2();
        let pages = sizing.0 / sizing.page_bytes();
        let boundary = |zone| ((pages >> top) * zone / sizing.zones()) << top;
        let zone_ends = (1..sizing.zones()).map(boundary).chain([pages]).collect();
        Self {
            size,
            table_half_bytes,
            page_bytes: sizing.page_bytes(),
            top,
            zone_ends,
        }
    }

    /// The offsets of half 0 or half 1 of the table log.
    pub fn table_half(&self, half: usize) -> Range<u64> {
        let start = HEAD + half as u64 * self.table_half_bytes;
        start..start + self.table_half_bytes
    }

    pub fn offset_of(&self, page: u64) -> u64 {
        self.table_half(1).end + page * self.page_bytes
    }

    /// An offset as a fraction of the disk, which is how a profile takes it.
    pub fn place_of(&self, offset: u64) -> DiskPosition {
        DiskPosition(offset as f64 / self.size as f64)
    }

    pub fn bytes_in(&self, pages: &Range<u64>) -> u64 {
        (pages.end - pages.start) * self.page_bytes
    }

    pub fn pages(&self) -> u64 {
        self.zone_ends.last().copied().unwrap_or(0)
    }

    /// The bytes that the allocator manages.
    pub fn capacity(&self) -> u64 {
        self.pages() * self.page_bytes
    }

    /// The height of the smallest section that holds `bytes`, or of the largest section if none
    /// does.
    pub fn height_for(&self, bytes: u64) -> u8 {
        bytes
            .div_ceil(self.page_bytes)
            .next_power_of_two()
            .ilog2()
            .min(self.top) as u8
    }

    /// The size of the largest fragment that the disk takes, in bytes: half of the largest section,
    /// which leaves room for any header and index.
    pub fn largest_fragment(&self) -> u64 {
        (self.page_bytes << self.top) / 2
    }

    fn is_sound(&self) -> bool {
        let whole =
            |bytes: u64| (1..1 << 40).contains(&bytes) && bytes.is_multiple_of(SECTOR_BYTES as u64);
        whole(self.table_half_bytes)
            && whole(self.page_bytes)
            && self.top < 20
            && self.zone_ends.is_sorted()
            && (1..1 << 23).contains(&self.pages())
            && self.offset_of(self.pages()) + SLOT <= self.size
    }
}

/// The offsets of the superblock's copies: two at the start, where they can be found whatever the
/// size, and one at the end.
fn places(size: u64) -> [u64; 3] {
    [0, HEAD / 2, (size / SLOT).saturating_sub(1) * SLOT]
}

impl Superblock {
    /// Marks a new disk as encrypted with `key`, under a fresh salt.
    pub fn encrypt_with(&mut self, key: &DiskKey) {
        self.key_salt = stagger_rpc::random::<32>().into();
        self.key_check = key.derive("check", &self.key_salt).into();
    }

    pub fn is_encrypted(&self) -> bool {
        !self.key_salt.is_empty()
    }

    /// The disk's cipher; `None` if it is not encrypted. Fails if the `key` is missing or wrong.
    pub fn cipher(&self, key: Option<&DiskKey>) -> Result<Option<Cipher>, Error> {
        if !self.is_encrypted() {
            return Ok(None);
        }
        let key = key.ok_or(Error::Locked)?;
        let [check, data, tweak] =
            ["check", "data", "tweak"].map(|purpose| key.derive(purpose, &self.key_salt));
        let cipher = Cipher::new([data, tweak], HEAD..places(self.geometry.size)[2]);
        if self.key_check != check {
            return Err(Error::WrongKey);
        }
        Ok(Some(cipher))
    }

    pub fn read_profile(&self) -> Result<Profile, Error> {
        let profile = serde_json::from_str::<Profile>(&self.profile).ok();
        let unknown = "it has no profile; measure it with `stagger disk profile`";
        profile
            .and_then(|profile| profile.checked().ok())
            .ok_or(Error::Unsuitable(unknown.into()))
    }

    pub fn set_profile(&mut self, profile: &Profile) {
        self.profile = serde_json::to_string(profile).expect("a profile has only strings as keys");
    }

    /// The newest whole copy, and whether all copies agree with it. `None` if there is no copy.
    pub async fn read(device: &impl Device) -> Result<Option<(Self, bool)>, Error> {
        let mut copies = Vec::new();
        let mut failure = None;
        for offset in places(device.size())
            .into_iter()
            .filter(|at| at + SLOT <= device.size())
        {
            match device.read_new(offset, SLOT).await {
                Ok(bytes) if is_newer(&bytes) => return Err(Error::Newer),
                Ok(bytes) => copies.extend(unseal::<Self>(&bytes).map(|copy| copy.content)),
                Err(error) => failure = Some(error),
            }
        }
        // Among equal revisions take the first, so that a copy at the end of an enlarged device
        // cannot win.
        let Some(newest) = copies
            .iter()
            .rev()
            .max_by_key(|copy| copy.revision)
            .cloned()
        else {
            return failure.map_or(Ok(None), |error| Err(error.into()));
        };
        if !newest.geometry.is_sound() || newest.geometry.size > device.size() {
            return Err(Error::Damaged("it is smaller than when it was formatted"));
        }
        let agree = copies.iter().filter(|&copy| *copy == newest).count() == 3;
        Ok(Some((newest, agree)))
    }

    /// Writes the copies one at a time, so that a power cut can tear only one.
    pub async fn write(&self, device: &impl Device) -> Result<(), Error> {
        let bytes = write_buffer([&seal(self, self.disk)[..]].into_iter());
        for offset in places(self.geometry.size) {
            device.write(offset, bytes.clone()).await?;
            device.flush().await?;
        }
        Ok(())
    }

    /// Destroys every copy, so that a format that is cut short leaves no disk, not half of two.
    pub async fn erase(device: &impl Device) -> Result<(), Error> {
        for offset in places(device.size()) {
            device
                .write(offset, write_buffer([&[0][..]].into_iter()))
                .await?;
        }
        Ok(device.flush().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The digest is of the same sector as OpenSSL encrypts it, by docs/internals/storage-format.md.
    #[test]
    fn a_sector_is_encrypted_as_the_format_says() {
        use std::os::unix::fs::FileExt;

        use crate::device::{Backend, Encrypted, Threads};

        let key: DiskKey = "stagger-disk-key-1-0101010101010101010101010101010101010101010101010101010101010101-95dbfb2f".parse().unwrap();
        let geometry = Geometry::for_size(Geometry::MIN_SIZE);
        let key_salt = vec![2; 32];
        let superblock = Superblock {
            geometry,
            key_check: key.derive("check", &key_salt).into(),
            key_salt,
            ..Default::default()
        };
        let file = tempfile::tempfile().unwrap();
        let mut stored = [0; SECTOR_BYTES];
        let device = Encrypted::new(
            Threads::new(file.try_clone().unwrap(), Geometry::MIN_SIZE),
            superblock.cipher(Some(&key)).unwrap(),
        );
        Threads::run(device.write(HEAD, bytes::Bytes::from(vec![3; 2 * SECTOR_BYTES])))
            .unwrap()
            .unwrap();
        file.read_exact_at(&mut stored, HEAD + SECTOR_BYTES as u64)
            .unwrap();
        assert_eq!(
            hex::encode(ring::digest::digest(&ring::digest::SHA256, &stored)),
            "4766fd51acffd452563e3357fd90e92a7a609d8da47ed6d2f19a3ca2a9aa8fc1"
        );
        assert!(matches!(
            superblock.cipher(Some(&DiskKey::generate())),
            Err(Error::WrongKey)
        ));
    }

    #[test]
    fn every_size_of_disk_gets_a_sound_geometry_that_wastes_little() {
        let mut size = Geometry::MIN_SIZE;
        while size < 1 << 48 {
            let geometry = Geometry::for_size(size);
            assert!(geometry.is_sound(), "{geometry:?}");
            assert!(geometry.offset_of(geometry.pages()) <= places(size)[2]);
            assert!(geometry.capacity() > size / 10 * 9, "{geometry:?}");
            size += size / 7 + 1;
        }
    }
}
