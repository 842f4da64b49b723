//! The binary encoding of entries: each key and each value is preceded by its length, as a
//! little-endian `u32`.

use super::Entry;

/// Appends one entry to `bytes`.
pub fn encode(bytes: &mut Vec<u8>, key: &str, value: &[u8]) {
    for field in [key.as_bytes(), value] {
        bytes.extend((field.len() as u32).to_le_bytes());
        bytes.extend(field);
    }
}

/// Decodes a sequence of entries. Returns `None` if `bytes` is truncated or malformed.
pub fn decode(mut bytes: &[u8]) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    while !bytes.is_empty() {
        let key = String::from_utf8(take_field(&mut bytes)?.to_vec()).ok()?;
        let value = take_field(&mut bytes)?.to_vec();
        entries.push((key, value));
    }
    Some(entries)
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (field, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(field)
}
