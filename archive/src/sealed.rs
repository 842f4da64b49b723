//! How objects are encrypted, where the site has a disk key.
//!
//! Footage is sealed in chunks, so that a range can be read alone and damage costs only its chunk.
//! Each chunk opens only at its own place in its own object.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use object_store::path::Path;
use stagger_node::sealing::{Key, SEAL_OVERHEAD_BYTES};

/// The suffix of the name of an encrypted object of footage.
pub const SUFFIX: &str = ".sealed";
/// The first bytes of an encrypted listing or set of rules. The last of them is the format's
/// version.
pub const MAGIC: &[u8] = b"STAS\x01";
/// The plain bytes in each chunk but the last.
const CHUNK_BYTES: u64 = 64 << 10;
const SEALED_CHUNK_BYTES: u64 = CHUNK_BYTES + SEAL_OVERHEAD_BYTES as u64;

/// The associated data that binds a chunk to its place in its object.
fn context(path: &Path, chunk: u64) -> Vec<u8> {
    format!("{path}#{chunk}").into()
}

/// Encrypts the object at `path`, which consists of `parts`, and returns its chunks.
pub fn seal(key: &Key, path: &Path, parts: Vec<Bytes>) -> Vec<Bytes> {
    let mut chunks: Vec<Bytes> = Vec::new();
    let mut plain = Vec::with_capacity(CHUNK_BYTES as usize);
    for mut part in parts {
        while !part.is_empty() {
            let length = part.len().min(CHUNK_BYTES as usize - plain.len());
            plain.extend_from_slice(&part.split_to(length));
            if plain.len() == CHUNK_BYTES as usize {
                chunks.push(key.seal(&plain, &context(path, chunks.len() as u64)).into());
                plain.clear();
            }
        }
    }
    if !plain.is_empty() {
        chunks.push(key.seal(&plain, &context(path, chunks.len() as u64)).into());
    }
    chunks
}

/// The range of stored bytes that must be read to decrypt the range `plain`.
pub fn stored_range(plain: &Range<u64>) -> Range<u64> {
    plain.start / CHUNK_BYTES * SEALED_CHUNK_BYTES
        ..plain.end.div_ceil(CHUNK_BYTES) * SEALED_CHUNK_BYTES
}

/// Decrypts the range `plain` from `stored`, which holds its [`stored_range`] or a prefix of that.
/// A damaged chunk gives zeros, so that the checksums of its blocks fail.
pub fn open(key: &Key, path: &Path, plain: &Range<u64>, stored: &[u8]) -> Bytes {
    let first = plain.start / CHUNK_BYTES;
    let mut opened = BytesMut::with_capacity(stored.len());
    for (number, chunk) in (first..).zip(stored.chunks(SEALED_CHUNK_BYTES as usize)) {
        match key.open(chunk, &context(path, number)) {
            Some(bytes) => opened.extend_from_slice(&bytes),
            None => opened.resize(
                opened.len() + chunk.len().saturating_sub(SEAL_OVERHEAD_BYTES),
                0,
            ),
        }
    }
    let length = opened.len();
    let within = |offset: u64| ((offset - first * CHUNK_BYTES) as usize).min(length);
    opened
        .freeze()
        .slice(within(plain.start)..within(plain.end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_opens_alone_and_damage_costs_only_its_chunk() {
        let key = Key([7; 32]);
        let path = Path::from("a");
        let plain: Bytes = (0..200_000_u32).map(|at| (at % 251 + 1) as u8).collect();
        let mut stored = seal(&key, &path, vec![plain.slice(..13), plain.slice(13..)]).concat();
        assert!(!stored.windows(64).any(|window| window == &plain[..64]));
        let read = |stored: &[u8], path: &Path, range: Range<u64>| {
            let Range { start, end } = stored_range(&range);
            open(
                &key,
                path,
                &range,
                &stored[start as usize..stored.len().min(end as usize)],
            )
        };
        for range in [0..1, 65_535..65_537, 70_000..200_000, 0..65_536] {
            let expected = plain.slice(range.start as usize..range.end as usize);
            assert!(read(&stored, &path, range) == expected);
        }
        assert_eq!(read(&stored, &path, 199_990..300_000).len(), 10);
        assert_eq!(read(&stored, &"b".into(), 0..2), [0, 0][..]);
        stored[100] ^= 1;
        assert_eq!(read(&stored, &path, 65_535..65_537), [0, plain[65_536]][..]);
    }
}
