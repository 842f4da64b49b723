//! Matroska and WebM (RFC 9559).
//!
//! This is Stagger's own and not a library, because the usual crates refuse a file that is damaged
//! or unfinished. The reader here gives every frame that such a file still holds. The writer shares
//! its EBML code, and can also write to a pipe.

mod block;
mod codecs;
mod ebml;
mod elements;
mod header;
mod reader;
mod track_state;
mod writer;

pub(super) use reader::Reader;
pub(super) use writer::{Pipe, Writer};

pub(super) fn is_matroska(head: &[u8]) -> bool {
    head.starts_with(&ebml::id::EBML.to_be_bytes())
}

/// Whether Matroska can hold `track` as it is.
pub(super) fn carries(track: &crate::Track) -> bool {
    codecs::describe(track).is_some()
}
