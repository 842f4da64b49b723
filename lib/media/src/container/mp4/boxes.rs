//! Walks and builds the box tree.

use std::io::{Read, Seek, SeekFrom};

use bytes::{Buf, BufMut};
use mp4_atom::Atom;

use crate::Error;

/// The four-character type of a box.
pub(super) type Name = [u8; 4];

/// The largest `moov` or `moof` that is read. A day of video and audio takes about 100 MB.
const MAX_INDEX_BYTES: u64 = 256 << 20;

/// A box's name, the length of its header and its whole length. `room` is the bytes left in its
/// parent, which a size of 0 stands for.
fn header(mut data: &[u8], room: u64) -> Option<(Name, u64, u64)> {
    let size = data.try_get_u32().ok()?;
    let name = data.try_get_u32().ok()?.to_be_bytes();
    let (header_len, size) = match size {
        0 => (8, room),
        1 => (16, data.try_get_u64().ok()?),
        size => (8, size.into()),
    };
    (size >= header_len).then_some((name, header_len, size))
}

/// The names and bodies of the boxes in `data`, up to the first that does not fit.
pub(super) fn children(mut data: &[u8]) -> impl Iterator<Item = (Name, &[u8])> {
    std::iter::from_fn(move || {
        let (name, header_len, size) = header(data, data.len() as u64)?;
        let whole = data.split_off(..usize::try_from(size).ok()?)?;
        Some((name, &whole[header_len as usize..]))
    })
}

/// The bodies of the boxes in `data` that have this name.
pub(super) fn all<'a>(data: &'a [u8], wanted: &Name) -> impl Iterator<Item = &'a [u8]> {
    children(data)
        .filter(move |(name, _)| name == wanted)
        .map(|(_, body)| body)
}

/// The body of the first box at the end of a path of names.
pub(super) fn find<'a>(data: &'a [u8], path: &[&Name]) -> Option<&'a [u8]> {
    path.iter()
        .try_fold(data, |parent, name| all(parent, name).next())
}

/// The first child of type `T`, if there is one and it can be read.
pub(super) fn decode<T: Atom>(parent: &[u8]) -> Option<T> {
    T::decode_body(&mut find(parent, &[T::KIND.as_ref()])?).ok()
}

/// Appends a box whose body `fill` writes.
pub(super) fn put<T>(out: &mut Vec<u8>, name: &Name, fill: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.put_u32(0);
    out.put_slice(name);
    let result = fill(out);
    let size = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&size.to_be_bytes());
    result
}

/// A box at the top level of a file.
pub(super) struct TopBox {
    pub name: Name,
    /// Offset of the box's header in the file.
    pub start: u64,
    /// Offset of the box's end. It is past the end of the file, if that was cut short.
    pub end: u64,
    /// Offset of the box's body in the file.
    body: u64,
}

impl TopBox {
    /// The box at `start`, or `None` if no header is there.
    pub fn read(
        input: &mut (impl Read + Seek),
        start: u64,
        file_len: u64,
    ) -> Result<Option<Self>, Error> {
        let room = file_len.saturating_sub(start);
        if room < 8 {
            return Ok(None);
        }
        let head = &mut [0; 16][..room.min(16) as usize];
        input.seek(SeekFrom::Start(start))?;
        input.read_exact(head)?;
        Ok(header(head, room).map(|(name, header_len, size)| Self {
            name,
            start,
            end: start.saturating_add(size),
            body: start + header_len,
        }))
    }

    /// Reads as much of the body as the file holds.
    pub fn body(&self, input: &mut (impl Read + Seek), file_len: u64) -> Result<Vec<u8>, Error> {
        let length = self.end.min(file_len) - self.body;
        if length > MAX_INDEX_BYTES {
            return Err(Error::DamagedMp4("its index is over 256 MiB"));
        }
        let mut body = vec![0; length as usize];
        input.seek(SeekFrom::Start(self.body))?;
        input.read_exact(&mut body)?;
        Ok(body)
    }
}
