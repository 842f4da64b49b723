//! Has Btrfs overwrite a disk's file in place, and converts a file for which it does not.
//!
//! Btrfs normally writes changes to new space, and keeps an old extent until all of it has been
//! replaced. A disk's file then outgrows its size, until the file system is full. The attribute
//! that prevents that can only be given to an empty file. So a file that lacks it is moved, chunk
//! by chunk and while in service, to a second file beside it, which takes its name at the end.
//!
//! The bytes before the *boundary* are in the second file, and the rest are in the first. The
//! boundary is stored in a last, extra sector of the second file. A chunk is durable there before
//! the boundary passes it, and is freed in the first file only after that, so a crash at any step
//! loses nothing.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, IFlags, fallocate, fstatfs, ioctl_getflags, ioctl_setflags};
use stagger_model::types::units::MIB;
use stagger_node::state_file;

use super::part::FilePart;
use super::{Backend, SECTOR_BYTES, write_buffer};

const BTRFS_MAGIC: u32 = 0x9123_683e;
/// The bytes that one step moves. The disk's other IO waits meanwhile.
const CHUNK_BYTES: u64 = 4 * MIB;

/// Whether overwriting `file` takes further space, in the way that this module prevents.
pub fn is_copied_on_write(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| system.f_type as u32 == BTRFS_MAGIC)
        && ioctl_getflags(file).is_ok_and(|flags| !flags.contains(IFlags::NOCOW))
}

/// Turns off copy-on-write for `file`, which must be empty.
pub fn overwrite_in_place(file: &File) -> io::Result<()> {
    if is_copied_on_write(file) {
        // The other attributes go, as one that asks for compression cannot be combined with this.
        ioctl_setflags(file, IFlags::NOCOW)?;
    }
    Ok(())
}

/// The path of the second file of the disk whose file is at `path`.
pub fn second_path(path: &Path) -> PathBuf {
    path.with_added_extension("converting")
}

/// A conversion that is under way. The [`super::DiskFile`] that owns it does no other IO during a
/// step.
pub struct Conversion<B> {
    pub second: FilePart<B>,
    /// The bytes before this offset are in the second file.
    pub boundary: u64,
    /// The path of the first file.
    path: PathBuf,
    /// The size of the disk, in bytes.
    size: u64,
}

impl<B: Backend> Conversion<B> {
    /// Resumes from the boundary stored in `second`, the file at [`second_path`]. An empty file
    /// starts at 0.
    pub async fn resume(path: &Path, size: u64, second: File) -> io::Result<Self> {
        let length = second.metadata()?.len();
        let second = FilePart::<B>::new(second, size)?;
        let boundary = if length == size {
            size
        } else if length == 0 {
            0
        } else {
            let sector = second
                .device
                .read_new(boundary_offset(size), SECTOR_BYTES as u64)
                .await?;
            decode_boundary(&sector)
                .filter(|&boundary| boundary <= size)
                .ok_or_else(|| {
                    io::Error::other(format!("{} is damaged", second_path(path).display()))
                })?
        };
        Ok(Self {
            second,
            boundary,
            path: path.into(),
            size,
        })
    }

    /// Copies the next chunk out of `first`. After an error the disk is intact, and this can be
    /// repeated. Unless the file system `has_room`, a chunk that was never written stays sparse
    /// until the end.
    pub async fn move_chunk(&mut self, first: &FilePart<B>, has_room: bool) -> io::Result<()> {
        let start = self.boundary;
        let end = (start + CHUNK_BYTES).min(self.size);
        if start == 0 {
            overwrite_in_place(&self.second.file)?;
            self.second
                .file
                .set_len(boundary_offset(self.size) + SECTOR_BYTES as u64)?;
            state_file::sync_parent(&self.path)?;
        }
        // A last part of a sector is never used.
        let chunk = first
            .device
            .read_new(
                start,
                (end - start) / SECTOR_BYTES as u64 * SECTOR_BYTES as u64,
            )
            .await?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // An attempt that was cut short may have left data here which the disk has since zeroed.
        fallocate(&self.second.file, flags, start, end - start)?;
        if has_room {
            fallocate(
                &self.second.file,
                FallocateFlags::KEEP_SIZE,
                start,
                end - start,
            )?;
        }
        if chunk.iter().any(|&byte| byte != 0) {
            self.second.device.write(start, chunk).await?;
        }
        self.second.device.flush().await?;
        Ok(())
    }

    /// Records that the chunk at the boundary has been moved, and frees it in `first`. After an
    /// error it is not known which file has the chunk, so the disk must be opened again.
    pub async fn pass_chunk(&mut self, first: &FilePart<B>) -> io::Result<()> {
        let end = (self.boundary + CHUNK_BYTES).min(self.size);
        let fields = [end.to_le_bytes(), (!end).to_le_bytes()];
        let sector = write_buffer(fields.iter().map(|field| &field[..]));
        self.second
            .device
            .write(boundary_offset(self.size), sector)
            .await?;
        self.second.device.flush().await?;
        self.boundary = end;
        // From the start, so that what a crash has left unfreed goes too.
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&first.file, flags, 0, end)?)
    }

    pub fn is_complete(&self) -> bool {
        self.boundary == self.size
    }

    /// Puts the second file in the place of the first, once it has everything.
    pub fn finish(&self) -> io::Result<()> {
        self.second.file.set_len(self.size)?;
        self.second.file.sync_all()?;
        fs::rename(second_path(&self.path), &self.path)?;
        state_file::sync_parent(&self.path)
    }
}

/// Where the second file stores the boundary: in the sector after the disk's last.
fn boundary_offset(size: u64) -> u64 {
    size.next_multiple_of(SECTOR_BYTES as u64)
}

/// A boundary is followed by its complement. A sector that was never written stands for 0.
fn decode_boundary(sector: &[u8]) -> Option<u64> {
    let (fields, _) = sector.as_chunks::<8>();
    match (u64::from_le_bytes(fields[0]), u64::from_le_bytes(fields[1])) {
        (0, 0) => Some(0),
        (boundary, check) => (check == !boundary).then_some(boundary),
    }
}
