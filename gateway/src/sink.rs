//! A file that exists only as the writes that a muxer makes to it.

use std::io::{self, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use stagger_rpc::lock;

/// The muxer has one clone, and whoever takes the writes has another.
#[derive(Clone, Debug, Default)]
pub struct Sink(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    position: u64,
    length: u64,
    writes: Vec<(u64, Bytes)>,
}

impl Sink {
    /// The writes since the last call, each with its offset.
    pub fn take_writes(&self) -> Vec<(u64, Bytes)> {
        std::mem::take(&mut lock(&self.0).writes)
    }

    /// The whole file, if none of its writes has been taken.
    pub fn take_whole(&self) -> Vec<u8> {
        let mut file = vec![0; lock(&self.0).length as usize];
        for (offset, bytes) in self.take_writes() {
            file[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        file
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let state = &mut *lock(&self.0);
        state
            .writes
            .push((state.position, Bytes::copy_from_slice(bytes)));
        state.position += bytes.len() as u64;
        state.length = state.length.max(state.position);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Sink {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let state = &mut *lock(&self.0);
        state.position = match to {
            SeekFrom::Start(offset) => offset,
            SeekFrom::End(offset) => state.length.saturating_add_signed(offset),
            SeekFrom::Current(offset) => state.position.saturating_add_signed(offset),
        };
        Ok(state.position)
    }
}
