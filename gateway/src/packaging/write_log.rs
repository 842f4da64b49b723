//! A file that exists only as the writes that a muxer makes to it.

use std::io::{self, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use stagger_rpc::lock;

/// A seekable output that records each write in memory. The muxer writes to one clone, and the
/// reader takes the writes from another.
#[derive(Clone, Debug, Default)]
pub struct WriteLog(Arc<Mutex<State>>);

/// One write to the file.
#[derive(Debug)]
pub struct LoggedWrite {
    pub offset: u64,
    pub bytes: Bytes,
}

#[derive(Debug, Default)]
struct State {
    position: u64,
    length: u64,
    writes: Vec<LoggedWrite>,
}

impl WriteLog {
    /// Removes and returns the writes since the last call, in order.
    pub fn take_writes(&self) -> Vec<LoggedWrite> {
        std::mem::take(&mut lock(&self.0).writes)
    }

    /// Assembles the whole file. None of its writes may have been taken before.
    pub fn take_file(&self) -> Vec<u8> {
        let mut file = vec![0; lock(&self.0).length as usize];
        for LoggedWrite { offset, bytes } in self.take_writes() {
            file[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        file
    }
}

impl Write for WriteLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let state = &mut *lock(&self.0);
        state.writes.push(LoggedWrite {
            offset: state.position,
            bytes: Bytes::copy_from_slice(bytes),
        });
        state.position += bytes.len() as u64;
        state.length = state.length.max(state.position);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for WriteLog {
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
