//! Where the catalog is stored: an ordered map from keys to small values, with atomic commits.
//!
//! That is all that etcd and an embedded database have in common, and all that a scheduler needs:
//! it is the catalog's only writer, and keeps everything but the takes and the audit log in memory.

#[cfg(feature = "etcd")]
mod batches;
mod deferred;
mod embedded;
pub(crate) mod encoding;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
mod interface;
pub(crate) mod loading;
mod overlay;
pub(crate) mod spool;
pub(crate) mod term;
#[cfg(test)]
mod tests;
pub(crate) mod writer;

pub use self::embedded::Embedded;
#[cfg(feature = "etcd")]
pub use self::etcd::Etcd;
pub use self::interface::{CatalogStore, END, EntryPage};
pub use crate::records::{CatalogError, Edit, Entry, MAX_EDITS};
