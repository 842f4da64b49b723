//! Splits a block into its fragments, and rebuilds it from any sufficient set of them.
//!
//! With one data fragment, every fragment is a copy. Otherwise the block is padded with zeros, ends
//! with its length and its CRC-32C, and is cut into equal parts, to which Reed-Solomon parity is
//! added.

use bytes::Bytes;
use stagger_model::Redundancy;

/// Fragment sizes are multiples of this many bytes. Only then is the coder's output the same in all
/// its versions.
const ALIGNMENT: usize = 64;
/// The size of the block's length and CRC-32C, which end the last data fragment.
const TRAILER_BYTES: usize = 8;

/// Returns the data fragments of `block`, followed by its parity fragments.
pub fn split(block: &Bytes, redundancy: Redundancy) -> Vec<Bytes> {
    let data = redundancy.data() as usize;
    let parity = redundancy.parity() as usize;
    if data == 1 {
        return vec![block.clone(); redundancy.width()];
    }
    let each = (block.len() + TRAILER_BYTES)
        .div_ceil(data)
        .next_multiple_of(ALIGNMENT);
    // Only the fragments that reach past the block's end are copied.
    let shared = block.len() / each * each;
    let mut tail = Vec::with_capacity(each * data - shared);
    tail.extend_from_slice(&block[shared..]);
    tail.resize(each * data - shared - TRAILER_BYTES, 0);
    tail.extend_from_slice(&(block.len() as u32).to_le_bytes());
    tail.extend_from_slice(&crc_fast::crc32_iscsi(block).to_le_bytes());
    let tail = Bytes::from(tail);

    let part = |at: usize| match at.checked_sub(shared) {
        None => block.slice(at..at + each),
        Some(at) => tail.slice(at..at + each),
    };
    let mut fragments: Vec<_> = (0..data).map(|fragment| part(fragment * each)).collect();
    if parity > 0 {
        let coded = reed_solomon_simd::encode(data, parity, &fragments);
        let coded = coded.expect("the counts and the size are in range");
        fragments.extend(coded.into_iter().map(Bytes::from));
    }
    fragments
}

/// Rebuilds a block from as many distinct fragments as it has data fragments, each with its number.
/// Returns `None` if they do not make the block that was split.
pub fn rejoin(fragments: &[(usize, Bytes)], redundancy: Redundancy) -> Option<Bytes> {
    let data = redundancy.data() as usize;
    let parity = redundancy.parity() as usize;
    if data == 1 {
        return fragments.first().map(|(_, copy)| copy.clone());
    }
    let originals = || {
        fragments
            .iter()
            .filter(|(number, _)| *number < data)
            .map(|(n, bytes)| (*n, bytes))
    };
    let coded = fragments
        .iter()
        .filter_map(|(number, bytes)| Some((number.checked_sub(data)?, bytes)));
    let restored = if originals().count() < data {
        reed_solomon_simd::decode(data, parity, originals(), coded).ok()?
    } else {
        Default::default()
    };
    let mut block = Vec::with_capacity(fragments.first()?.1.len() * data);
    for number in 0..data {
        let original = originals()
            .find(|&(own_number, _)| own_number == number)
            .map(|(_, bytes)| &bytes[..]);
        block.extend_from_slice(original.or(restored.get(&number).map(Vec::as_slice))?);
    }
    let trailer = block.split_off(block.len().checked_sub(TRAILER_BYTES)?);
    let word = |at: usize| trailer[at..at + 4].try_into().ok().map(u32::from_le_bytes);
    let length = word(0)?;
    let checksum = word(4)?;
    block.truncate(length as usize);
    (crc_fast::crc32_iscsi(&block) == checksum).then(|| block.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(length: usize) -> Bytes {
        (0..length).map(|at| (at * at / 7) as u8).collect()
    }

    #[test]
    fn any_fragments_that_are_enough_make_the_block() {
        for (data, parity, length) in [(1, 2, 9), (2, 0, 128), (2, 1, 0), (2, 1, 121), (4, 2, 5000)]
        {
            let redundancy = Redundancy::new(data, parity).unwrap();
            let fragments = split(&block(length), redundancy);
            for chosen in (0..1_u32 << fragments.len()).filter(|set| set.count_ones() == data) {
                let some = fragments
                    .iter()
                    .cloned()
                    .enumerate()
                    .filter(|(at, _)| chosen >> at & 1 == 1);
                assert_eq!(
                    rejoin(&some.rev().collect::<Vec<_>>(), redundancy),
                    Some(block(length))
                );
            }
        }
    }

    #[test]
    fn fragments_of_different_blocks_make_none() {
        let redundancy = Redundancy::new(2, 1).unwrap();
        let [a, b] =
            [900, 901].map(|length| split(&block(length).slice(length - 900..), redundancy));
        assert_eq!(
            rejoin(&[(0, a[0].clone()), (1, b[1].clone())], redundancy),
            None
        );
        assert_eq!(
            rejoin(&[(0, a[0].clone()), (2, a[2].slice(2..))], redundancy),
            None
        );
    }

    #[test]
    fn parity_is_stored_and_so_never_changes() {
        let fragments = split(&block(5000), Redundancy::new(4, 2).unwrap());
        assert_eq!(crc_fast::crc32_iscsi(&fragments.concat()), 3_799_097_635);
    }
}
