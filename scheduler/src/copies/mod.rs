//! Copies of the catalog on the footage disks, and recovery from them.
//!
//! The leader keeps an encrypted copy on a few disks, its *holders*. A copy is a manifest that
//! lists pieces, each a range of keys named by its content, so that a change rewrites one piece and
//! the manifest. Nothing here knows what the entries mean, except which can be left out on a disk
//! that is too small.
//!
//! The invariants:
//!
//! 1. A manifest describes the catalog as it was at one moment, between two commits.
//! 2. A manifest is written after all of its pieces, and they are deleted after it is replaced.
//! 3. A copy's version is above that of every copy before it, whatever any clock says.
//! 4. The key is on no footage disk. It is in the catalog, and in a file of each scheduler's.
//! 5. Every disk in service gets a tombstone for each erased stream and each revoked token, and
//!    a tombstone is never removed. So it outweighs any older copy, backup or disk.
//!
//! A disk that fails is skipped for a while, and another takes its place. Recording never waits for
//! any of this.

pub mod files;
pub mod holders;
mod index;
pub mod key;
pub mod manifest;
mod reader;
pub mod recovery;
#[cfg(test)]
mod tests;
pub mod tombstones;
pub mod tracking;
pub mod writer;
