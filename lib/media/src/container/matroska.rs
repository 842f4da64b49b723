//! Matroska and WebM (RFC 9559). The reader is our own, as it must give what a damaged or
//! unfinished file has.

mod block;
mod codecs;
mod ebml;
mod elements;
mod header;
mod lane;
mod reader;
mod writer;

pub(super) use reader::Reader;
pub(super) use writer::{Pipe, Writer};

pub(super) fn is_matroska(head: &[u8]) -> bool {
    head.starts_with(&ebml::id::EBML.to_be_bytes())
}

pub(super) fn carries(track: &crate::Track) -> bool {
    codecs::describe(track).is_some()
}
