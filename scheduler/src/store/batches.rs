//! Splits a commit into batches that each fit one etcd transaction.

use super::encoding::{decode, encode};
use crate::records::{CatalogError, Edit, MAX_COMMIT_BYTES, MAX_EDITS};

/// One operation of each transaction is reserved for deleting the staged batch.
const MAX_BATCH_EDITS: usize = MAX_EDITS - 1;

const PUT: &str = "+";
const DELETE: &str = "-";

/// Splits `edits` in order, into at least one batch. Fails if a single edit is too large.
pub fn split(edits: Vec<Edit>) -> Result<Vec<Vec<Edit>>, CatalogError> {
    let mut batches = Vec::new();
    let mut batch = Vec::new();
    let mut batch_bytes = 0;
    for edit in edits {
        let (key, bytes) = match &edit {
            Edit::Put(key, value) => (key, key.len() + value.len()),
            Edit::DeletePrefix(prefix) => (prefix, prefix.len() * 2),
        };
        if bytes > MAX_COMMIT_BYTES {
            return Err(CatalogError(format!(
                "the catalog's entry {key} would be too large for etcd; change less"
            )));
        }
        if batch.len() == MAX_BATCH_EDITS || batch_bytes + bytes > MAX_COMMIT_BYTES {
            batches.push(std::mem::take(&mut batch));
            batch_bytes = 0;
        }
        batch_bytes += bytes;
        batch.push(edit);
    }
    batches.push(batch);
    Ok(batches)
}

/// Encodes a batch for staging, marking each key with [`PUT`] or [`DELETE`].
pub fn to_bytes(batch: &[Edit]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for edit in batch {
        match edit {
            Edit::Put(key, value) => encode(&mut bytes, &format!("{PUT}{key}"), value),
            Edit::DeletePrefix(prefix) => encode(&mut bytes, &format!("{DELETE}{prefix}"), &[]),
        }
    }
    bytes
}

/// Decodes a staged batch. Returns `None` if it is malformed.
pub fn from_bytes(bytes: &[u8]) -> Option<Vec<Edit>> {
    let edit = |(key, value): (String, Vec<u8>)| match key.split_at_checked(1)? {
        (PUT, key) => Some(Edit::Put(key.into(), value)),
        (DELETE, prefix) => Some(Edit::DeletePrefix(prefix.into())),
        _ => None,
    };
    decode(bytes)?.into_iter().map(edit).collect()
}
