//! What the scheduler needs of a store.

use std::fmt::Debug;

use crate::records::{CatalogError, Edit, Entry};

/// A bound that sorts after every key.
pub const END: &str = "\u{10ffff}";
/// A page of entries ends once it has this many bytes.
pub(super) const PAGE_BYTES: usize = 1 << 20;

/// The first entries of a range of keys, few enough to fit in one message.
#[derive(Debug, Default)]
pub struct EntryPage {
    pub entries: Vec<Entry>,
    /// Where the rest of the range starts; `None` if nothing is left.
    pub next: Option<String>,
}

impl EntryPage {
    /// Collects sorted entries until the page is full.
    pub(super) fn collect<E>(entries: impl Iterator<Item = Result<Entry, E>>) -> Result<Self, E> {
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
pub trait CatalogStore: Debug + Send + Sync {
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
    /// they wait in memory so that recording continues.
    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError>;

    /// Like [`Self::commit`], but fails rather than leave the edits waiting in memory.
    async fn commit_durably(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        self.commit(edits).await
    }

    /// Why commits cannot be made durable at present, if they cannot.
    fn write_problem(&self) -> Option<String> {
        None
    }
}
