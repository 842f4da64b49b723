//! The catalog: an ordered map from keys to small values, with atomic commits.
//!
//! That is all that etcd and an embedded database have in common, and all that a scheduler needs:
//! it is the catalog's only writer, and keeps everything but the takes in memory.

mod embedded;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
pub(crate) mod records;
pub(crate) mod takes;

use std::fmt::Debug;

pub use embedded::Embedded;
#[cfg(feature = "etcd")]
pub use etcd::Etcd;

/// etcd's default limit on a transaction.
pub const MOST_EDITS: usize = 128;

/// Why the catalog could not be read or changed, with the next step.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CatalogError(pub String);

impl From<CatalogError> for tonic::Status {
    fn from(error: CatalogError) -> Self {
        Self::internal(error.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Put(String, Vec<u8>),
    /// Every key that starts with this.
    DeletePrefix(String),
}

#[async_trait::async_trait]
pub trait Catalog: Debug + Send + Sync {
    /// Every entry whose key starts with `prefix`, in order of key.
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError>;

    /// Makes all of `edits` durable, or none. There may be up to [`MOST_EDITS`], and no key twice.
    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError>;
}

#[cfg(test)]
mod tests;
