//! The catalog: an ordered map from keys to small values, with atomic commits.
//!
//! That is all that etcd and an embedded database have in common, and all that a scheduler needs:
//! it is the catalog's only writer, and keeps everything but the takes in memory.

#[cfg(feature = "etcd")]
mod batches;
mod deferred;
mod embedded;
pub(crate) mod encoding;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
mod overlay;
pub(crate) mod records;
pub(crate) mod takes;

use std::fmt::Debug;

pub use embedded::Embedded;
#[cfg(feature = "etcd")]
pub use etcd::Etcd;

/// etcd's default limit on operations in a transaction. A larger commit takes several round trips.
pub const MAX_EDITS: usize = 128;
/// A bound that sorts after every key.
pub const END: &str = "\u{10ffff}";
/// A page of entries ends once it has this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// Why the catalog could not be read or changed, with advice on what to do next.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CatalogError(pub String);

impl From<CatalogError> for tonic::Status {
    /// Nodes and recorders retry on `UNAVAILABLE`, so they outlast the fault.
    fn from(error: CatalogError) -> Self {
        Self::unavailable(error.0)
    }
}

/// A key and its value.
pub type Entry = (String, Vec<u8>);

/// One change within a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    /// Sets a key to a value.
    Put(String, Vec<u8>),
    /// Deletes every key that starts with the prefix.
    DeletePrefix(String),
}

/// The first entries of a range of keys, few enough to fit in one message.
#[derive(Debug, Default)]
pub struct EntryPage {
    pub entries: Vec<Entry>,
    /// Where the rest of the range starts; `None` if nothing is left.
    pub next: Option<String>,
}

impl EntryPage {
    /// Collects sorted entries until the page is full.
    fn collect<E>(entries: impl Iterator<Item = Result<Entry, E>>) -> Result<Self, E> {
        let mut page = Self::default();
        let mut bytes = 0;
        for entry in entries {
            let (key, value) = entry?;
            if bytes >= PAGE_BYTES {
                page.next = Some(key);
                break;
            }
            bytes += key.len() + value.len();
            page.entries.push((key, value));
        }
        Ok(page)
    }
}

/// The storage behind a scheduler: an [`Embedded`] file, or etcd.
#[async_trait::async_trait]
pub trait Catalog: Debug + Send + Sync {
    /// Every entry whose key starts with `prefix`, in order of key.
    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError>;

    /// Returns the first page of the entries with keys in `from..to`. The default reads the whole
    /// catalog, so implementations that can grow large override it.
    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        let entries = self.list("").await?.into_iter();
        EntryPage::collect(
            entries
                .filter(|(key, _)| (from..to).contains(&key.as_str()))
                .map(Ok),
        )
    }

    /// Applies all of `edits` or none. No key may appear in them twice.
    ///
    /// The edits are durable on return, unless there is a [`Self::write_problem`]. In that case
    /// they wait in memory so that recording continues, or fail if called within [`durably`].
    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError>;

    /// Why commits cannot be made durable at present, if they cannot.
    fn write_problem(&self) -> Option<String> {
        None
    }
}

tokio::task_local! {
    static MUST_BE_DURABLE: ();
}

/// Runs a change that a person has requested. Its commits fail rather than wait in memory, since
/// the person would assume that the change is stored.
pub(crate) async fn durably<T>(change: impl Future<Output = T>) -> T {
    MUST_BE_DURABLE.scope((), change).await
}

fn must_be_durable() -> bool {
    MUST_BE_DURABLE.try_with(|()| ()).is_ok()
}

#[cfg(test)]
mod tests;
