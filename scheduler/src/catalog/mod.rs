//! The catalog: an ordered map from keys to small values, with atomic commits.
//!
//! That is all that etcd and an embedded database have in common, and all that a scheduler needs:
//! it is the catalog's only writer, and keeps everything but the takes in memory.

mod embedded;
pub(crate) mod records;

use std::fmt::Debug;

pub use embedded::Embedded;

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

    /// Makes all of `edits` durable, or none.
    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError>;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What every kind of catalog must do. `open` gives the same one each time.
    async fn behaves<C: Catalog>(open: impl Fn() -> C) {
        let put = |key: &str| Edit::Put(key.into(), key.into());
        let catalog = open();
        assert!(catalog.list("").await.unwrap().is_empty());
        catalog.commit(["b/2", "a/1", "b/1", "b0", "c/1"].map(put).into()).await.unwrap();
        catalog.commit(vec![Edit::DeletePrefix("c/".into()), put("b/3")]).await.unwrap();
        drop(catalog);

        let catalog = open();
        let entries =
            |keys: &[&str]| keys.iter().map(|&k| (k.into(), k.into())).collect::<Vec<_>>();
        assert_eq!(catalog.list("b/").await.unwrap(), entries(&["b/1", "b/2", "b/3"]));
        catalog.commit(vec![Edit::DeletePrefix("b/".into())]).await.unwrap();
        assert_eq!(catalog.list("").await.unwrap(), entries(&["a/1", "b0"]));
    }

    #[tokio::test]
    async fn the_embedded_catalog_lists_by_prefix_and_keeps_what_is_committed() {
        let dir = tempfile::tempdir().unwrap();
        behaves(|| Embedded::open(&dir.path().join("catalog")).unwrap()).await;
    }

    #[test]
    fn a_file_that_is_not_a_catalog_is_refused_and_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("catalog");
        std::fs::write(&path, [7; 9000]).unwrap();
        assert!(Embedded::open(&path).is_err());
        assert_eq!(std::fs::read(&path).unwrap(), [7; 9000]);
    }
}
