//! The bytes on a disk, as docs/internals/storage-format.md describes them.
//!
//! Every structure starts on a sector, inside an envelope that gives its kind, version, length,
//! salt and checksum. The salt is a random number that belongs to this use of the space, so what
//! an earlier use left behind is never taken for current.

mod empty;
mod fragment;
mod key;
pub mod records;
pub mod superblock;

use bytes::Bytes;
use prost::Message;

pub use self::empty::write_empty_disk;
pub use self::fragment::Fragment;
pub use self::key::DiskKey;
use crate::device::{SECTOR_BYTES, Scratch, Sectors};

/// The first bytes of every envelope.
pub const MAGIC: &[u8; 6] = b"STAGGR";
/// The envelope's version. It rises when an older Stagger would misread a disk, but not for a new
/// field that can be ignored.
const VERSION: u8 = 1;
/// The offset of the checksum within the envelope.
const CHECKSUM_AT: usize = 20;
const ENVELOPE_BYTES: usize = 24;
/// A payload of at least this many bytes starts on a sector, so that it can be written without a
/// copy.
const LARGE_PAYLOAD: usize = 128 << 10;

/// A structure that can be stored on a disk, in an envelope.
pub trait Stored: Message + Default {
    /// Identifies the structure in its envelope.
    const KIND: u8;
}

/// A structure that was read back with a good checksum.
#[derive(Debug)]
pub struct Unsealed<T> {
    pub content: T,
    pub salt: u64,
    /// The bytes that the envelope and the content take together.
    pub length: usize,
}

/// Puts `content` in its envelope.
pub fn seal<T: Stored>(content: &T, salt: u64) -> Vec<u8> {
    seal_body(T::KIND, &content.encode_to_vec(), salt)
}

/// Puts an encoded `body` in an envelope of the given `kind`.
pub fn seal_body(kind: u8, body: &[u8], salt: u64) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(ENVELOPE_BYTES + body.len());
    bytes.extend_from_slice(MAGIC);
    bytes.extend_from_slice(&[VERSION, kind]);
    bytes.extend_from_slice(&salt.to_le_bytes());
    bytes.extend_from_slice(&(body.len() as u32).to_le_bytes());
    let checksum = checksum(&bytes, body);
    bytes.extend_from_slice(&checksum.to_le_bytes());
    bytes.extend_from_slice(body);
    bytes
}

/// The offset at which a payload of `length` bytes starts, after data that ends at `end`. Advances
/// `end` past the payload.
pub fn next_payload(end: &mut u64, length: usize) -> u64 {
    let start = if length < LARGE_PAYLOAD {
        *end
    } else {
        end.next_multiple_of(SECTOR_BYTES as u64)
    };
    *end = start + length as u64;
    start
}

/// The most bytes that a payload of `length` bytes takes, with the padding before it.
pub fn payload_room(length: usize) -> usize {
    length
        + if length < LARGE_PAYLOAD {
            0
        } else {
            SECTOR_BYTES
        }
}

/// Lays out a sealed header and the payloads that follow it, for one write.
pub fn lay_out<'a>(
    scratch: &mut Scratch,
    header: &'a Bytes,
    payloads: impl Iterator<Item = &'a Bytes>,
) -> Sectors {
    let mut end = 0;
    let parts = std::iter::once(header).chain(payloads);
    scratch.lay(parts.map(|part| (next_payload(&mut end, part.len()), part)))
}

/// The CRC-32C of `envelope` followed by `body`.
fn checksum(envelope: &[u8], body: &[u8]) -> u32 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    digest.update(envelope);
    digest.update(body);
    digest.finalize() as u32
}

/// Reads the structure at the start of `bytes`, if it is a whole `T` of this version.
pub fn unseal<T: Stored>(bytes: &[u8]) -> Option<Unsealed<T>> {
    let (envelope, body) = checked(bytes)?;
    if envelope[6..8] != [VERSION, T::KIND] {
        return None;
    }
    let salt = u64::from_le_bytes(envelope[8..16].try_into().ok()?);
    Some(Unsealed {
        content: T::decode(body).ok()?,
        salt,
        length: ENVELOPE_BYTES + body.len(),
    })
}

/// Whether `bytes` start with a whole structure of a version that this one cannot read.
pub fn is_newer(bytes: &[u8]) -> bool {
    checked(bytes).is_some_and(|(envelope, _)| envelope[6] > VERSION)
}

/// The envelope and the body, if they agree with their checksum.
pub fn checked(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (envelope, rest) = bytes.split_at_checked(ENVELOPE_BYTES)?;
    if !envelope.starts_with(MAGIC) {
        return None;
    }
    let word = |at: usize| envelope[at..at + 4].try_into().ok().map(u32::from_le_bytes);
    let body = rest.get(..word(16)? as usize)?;
    (Some(checksum(&envelope[..CHECKSUM_AT], body)) == word(CHECKSUM_AT))
        .then_some((envelope, body))
}

#[cfg(test)]
mod tests {
    use super::records::{ExtentIndex, PieceHeader};
    use super::*;

    #[test]
    fn any_changed_or_missing_byte_and_any_other_kind_is_noticed() {
        let bytes = seal(
            &PieceHeader {
                blocks: vec![Default::default(); 3],
                strand: None,
            },
            7,
        );
        assert_eq!(unseal::<PieceHeader>(&bytes).map(|read| read.salt), Some(7));
        assert!(unseal::<ExtentIndex>(&bytes).is_none());
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 0x10;
            assert!(unseal::<PieceHeader>(&changed).is_none() && !is_newer(&changed));
            assert!(unseal::<PieceHeader>(&bytes[..at]).is_none());
        }
    }

    #[test]
    fn where_payloads_lie_is_stored_and_so_never_changes() {
        let mut end = 100;
        let starts = [131_071, 131_072, 5, 131_072].map(|length| next_payload(&mut end, length));
        assert_eq!((starts, end), ([100, 135_168, 266_240, 270_336], 401_408));
    }

    #[test]
    fn a_later_version_is_told_from_damage() {
        let mut bytes = seal(&PieceHeader::default(), 7);
        bytes[6] += 1;
        let checksum = crc_fast::crc32_iscsi(&bytes[..CHECKSUM_AT]);
        bytes[CHECKSUM_AT..].copy_from_slice(&checksum.to_le_bytes());
        assert!(is_newer(&bytes) && unseal::<PieceHeader>(&bytes).is_none());
    }
}
