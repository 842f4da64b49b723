//! The catalog as its stores see it: keys, values, and edits to them.

/// etcd's default limit on operations in a transaction. A larger commit takes several round trips.
pub const MAX_EDITS: usize = 128;
/// etcd's default request limit is 1.5 MiB. This leaves space for the framing of each edit.
pub const MAX_COMMIT_BYTES: usize = 1400 << 10;

/// Why the catalog could not be read or changed, with advice on what to do next.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct CatalogError(pub String);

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
