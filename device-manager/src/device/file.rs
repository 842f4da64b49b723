//! The file or block device of a disk or a bank, while it is open.
//!
//! The thread that opened it owns it and all its clones. Each IO is timed for a [`Watchdog`]. A
//! file that is deleted or truncated fails at the next flush, so that nothing more is acknowledged
//! on it, and [`DiskFile::maintain`] notices the same of an idle one.

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::BytesMut;
use rustix::fs::{FallocateFlags, fallocate};
use stagger_model::types::units::{GIB, format_percent, format_size};
use tokio::sync::RwLock;
use tokio::time::{Instant, sleep};

use super::in_place::{Conversion, is_copied_on_write, second_path};
use super::open::{Mode, open_exclusive};
use super::part::FilePart;
use super::{Backend, Device, SECTOR_BYTES, Sectors, Watchdog};
use crate::error::Error;

/// How often an idle disk's file is checked for deletion and truncation.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// An idle disk is read this often, to find out whether it still answers.
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
const CONVERSION_RETRY_DELAY: Duration = Duration::from_secs(5);
/// How often preallocation is tried after a conversion. Btrfs gives back the first file's space
/// only with its next commit, which is due every 30 s.
const PREALLOCATION_ATTEMPTS: u32 = 12;
/// After each step a conversion rests for this many times the step's duration, unless space is
/// running out.
const CONVERSION_REST: u32 = 4;
/// The free bytes that a conversion wants. Btrfs frees the first file in extents of up to 256 MiB,
/// and recording takes space meanwhile.
const CONVERSION_ROOM: u64 = GIB;

/// A disk's file, and the conversion that is moving it to a second one, if any.
struct FileParts<B> {
    first: FilePart<B>,
    conversion: Option<Conversion<B>>,
}

impl<B: Backend> FileParts<B> {
    /// The second file, if it has any of the disk.
    fn second(&self) -> Option<&FilePart<B>> {
        self.conversion
            .as_ref()
            .filter(|each| each.boundary > 0)
            .map(|each| &each.second)
    }

    /// How many of `length` bytes from `offset` on are in the second file.
    fn moved_bytes(&self, offset: u64, length: usize) -> usize {
        let boundary = self
            .conversion
            .as_ref()
            .map_or(0, |conversion| conversion.boundary);
        boundary.saturating_sub(offset).min(length as u64) as usize
    }

    fn check_intact(&self) -> io::Result<()> {
        self.second().map_or(Ok(()), FilePart::check_intact)?;
        self.first.check_intact()
    }
}

/// A [`Device`] on a file or a block device. Clones share the open file.
pub struct DiskFile<B> {
    /// All IO shares this lock, and only a step of a conversion takes it alone.
    parts: Rc<RwLock<FileParts<B>>>,
    path: PathBuf,
    size: u64,
    mode: Mode,
    watchdog: Watchdog,
}

impl<B> Clone for DiskFile<B> {
    fn clone(&self) -> Self {
        Self {
            parts: self.parts.clone(),
            path: self.path.clone(),
            size: self.size,
            mode: self.mode,
            watchdog: self.watchdog.clone(),
        }
    }
}

/// The result of one step of a conversion.
enum Step {
    /// This fraction of the disk has now been moved.
    Moved(f64),
    /// The step could not be done. The disk is intact, and the step can be tried again.
    Blocked(Error),
    Finished,
}

impl<B: Backend> DiskFile<B> {
    /// Opens the file or device at `path` for this process alone.
    pub async fn open(path: &Path, mode: Mode, watchdog: &Watchdog) -> Result<Self, Error> {
        let _operation = watchdog.call();
        let (file, size) = open_exclusive(path, mode)?;
        // A conversion replaces the file itself, and not a link to it.
        let path = path.canonicalize()?;
        let mut parts = FileParts {
            first: FilePart::new(file, size)?,
            conversion: None,
        };
        if second_path(&path).exists() {
            let (second, _) = open_exclusive(&second_path(&path), mode)?;
            parts.conversion = Some(Conversion::resume(&path, size, second).await?);
        }
        let parts = Rc::new(RwLock::new(parts));
        Ok(Self {
            parts,
            path,
            size,
            mode,
            watchdog: watchdog.clone(),
        })
    }

    /// Monitors the file for as long as it is in service, converts it if Btrfs needs that, and
    /// returns why it can no longer be used. `warn` receives each warning for the operator, or an
    /// empty text to clear it.
    pub async fn maintain(&self, warn: impl Fn(String)) -> io::Error {
        let converting = async {
            match self.convert(warn).await {
                Ok(()) => std::future::pending().await,
                Err(error) => error,
            }
        };
        tokio::select! {
            biased;
            error = self.watch() => error,
            error = converting => error,
        }
    }

    /// Checks and probes the disk while it is idle. Returns once its file is deleted or truncated.
    async fn watch(&self) -> io::Error {
        let mut probed_at = Instant::now();
        loop {
            sleep(CHECK_INTERVAL).await;
            if self.watchdog.is_busy() {
                continue;
            }
            if let Err(error) = self.check_intact().await {
                return error;
            }
            // A hung disk is given no work, so only these reads can show that it is well again.
            if self.watchdog.is_hung() || probed_at.elapsed() >= PROBE_INTERVAL {
                // Only the read's duration matters. One bad sector does not fail a disk.
                let _ = self.read_new(0, SECTOR_BYTES as u64).await;
                probed_at = Instant::now();
            }
        }
    }

    async fn check_intact(&self) -> io::Result<()> {
        let parts = self.parts.read().await;
        let _operation = self.watchdog.call();
        parts.check_intact()
    }

    /// Converts the file if it is copied on write, and returns once it is not.
    async fn convert(&self, warn: impl Fn(String)) -> io::Result<()> {
        let is_needed = {
            let parts = self.parts.read().await;
            parts.conversion.is_some() || is_copied_on_write(&parts.first.file)
        };
        if !is_needed || self.mode == Mode::Read {
            return Ok(());
        }
        tracing::info!(
            "converting {}, so that Btrfs overwrites it in place",
            self.path.display()
        );
        loop {
            let began = Instant::now();
            let space = rustix::fs::statvfs(&self.path)?;
            let has_room = space.f_bavail.saturating_mul(space.f_frsize) > CONVERSION_ROOM;
            match self.step(has_room).await? {
                Step::Moved(part) => {
                    warn(format!(
                        "it is being converted so that Btrfs overwrites it in place, and is slower \
                         meanwhile; {} is done",
                        format_percent(part)
                    ));
                    let rest = if has_room { CONVERSION_REST } else { 1 };
                    sleep(began.elapsed() * rest).await;
                }
                Step::Blocked(error) => {
                    warn(format!(
                        "Btrfs copies whatever is written to it, and will run out of space. \
                         Converting it needs {} free beside it, and has stopped: {error}",
                        format_size(CONVERSION_ROOM)
                    ));
                    sleep(CONVERSION_RETRY_DELAY).await;
                }
                Step::Finished => {
                    tracing::info!("{} is converted", self.path.display());
                    warn(String::new());
                    self.preallocate().await;
                    return Ok(());
                }
            }
        }
    }

    /// Allocates the parts of the file that a conversion has left sparse. The disk works meanwhile.
    async fn preallocate(&self) {
        for attempts_left in (0..PREALLOCATION_ATTEMPTS).rev() {
            let outcome = {
                let parts = self.parts.read().await;
                let _operation = self.watchdog.call();
                fallocate(&parts.first.file, FallocateFlags::empty(), 0, self.size)
            };
            match outcome {
                Ok(()) => return,
                Err(_) if attempts_left > 0 => sleep(CONVERSION_RETRY_DELAY).await,
                Err(error) => tracing::warn!(
                    "cannot preallocate {} ({error}); keep the disk's size free on its file system",
                    self.path.display()
                ),
            }
        }
    }

    /// Starts a conversion, moves its next chunk or finishes it. All other IO waits meanwhile.
    async fn step(&self, has_room: bool) -> io::Result<Step> {
        let mut parts = self.parts.write().await;
        let _operation = self.watchdog.call();
        let FileParts {
            first,
            conversion: slot,
        } = &mut *parts;
        let conversion = match slot {
            Some(conversion) => conversion,
            None => match open_exclusive(&second_path(&self.path), Mode::Create) {
                Ok((second, _)) => {
                    slot.insert(Conversion::resume(&self.path, self.size, second).await?)
                }
                Err(error) => return Ok(Step::Blocked(error)),
            },
        };
        if conversion.is_complete() {
            conversion.finish()?;
            *first = slot.take().expect("it is under way").second;
            return Ok(Step::Finished);
        }
        match conversion.move_chunk(first, has_room).await {
            Err(error) if is_out_of_space(&error) => return Ok(Step::Blocked(error.into())),
            moved => moved?,
        }
        conversion.pass_chunk(first).await?;
        Ok(Step::Moved(conversion.boundary as f64 / self.size as f64))
    }
}

fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

impl<B: Backend> Device for DiskFile<B> {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, offset: u64, length: usize, mut buffer: BytesMut) -> io::Result<BytesMut> {
        let parts = self.parts.read().await;
        let _operation = self.watchdog.transfer();
        let moved = parts.moved_bytes(offset, length);
        if let Some(second) = parts.second().filter(|_| moved > 0) {
            buffer = second.device.read(offset, moved, buffer).await?;
        }
        if moved < length {
            buffer = parts
                .first
                .device
                .read(offset + moved as u64, length - moved, buffer)
                .await?;
        }
        Ok(buffer)
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        let parts = self.parts.read().await;
        let _operation = self.watchdog.transfer();
        let mut data = data.into();
        // A write to its end would make a truncated file look whole again.
        if offset + data.len() as u64 + SECTOR_BYTES as u64 > self.size {
            parts.check_intact()?;
        }
        let moved = parts.moved_bytes(offset, data.len());
        if let Some(second) = parts.second().filter(|_| moved > 0) {
            second.device.write(offset, data.split_to(moved)).await?;
        }
        if data.is_empty() {
            return Ok(());
        }
        parts.first.device.write(offset + moved as u64, data).await
    }

    async fn flush(&self) -> io::Result<()> {
        let parts = self.parts.read().await;
        let _operation = self.watchdog.call();
        if let Some(second) = parts.second() {
            second.device.flush().await?;
        }
        parts.first.device.flush().await?;
        parts.check_intact()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::unix::fs::MetadataExt;

    use stagger_model::types::units::MIB;

    use super::*;
    use crate::device::{Threads, write_buffer};

    const SIZE: u64 = 18 * MIB;

    async fn open(path: &Path) -> DiskFile<Threads> {
        DiskFile::open(path, Mode::Write, &Watchdog::default())
            .await
            .unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_file_that_is_deleted_or_truncated_acknowledges_nothing_and_is_noticed_when_idle() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk");
        for fault in ["deleted", "truncated"] {
            let file = File::create(&path).unwrap();
            file.set_len(SIZE).unwrap();
            let disk = open(&path).await;
            disk.flush().await.unwrap();
            match fault {
                "deleted" => fs::remove_file(&path).unwrap(),
                _ => file.set_len(SIZE / 2).unwrap(),
            }
            assert!(disk.maintain(|_| ()).await.to_string().contains(fault));
            let sector = write_buffer([&[1][..]].into_iter());
            let _ = disk.write(SIZE - SECTOR_BYTES as u64, sector).await;
            assert!(disk.flush().await.unwrap_err().to_string().contains(fault));
        }
    }

    #[tokio::test]
    async fn a_conversion_keeps_every_byte_through_writes_and_a_restart_at_any_step() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk");
        let mut random = fastrand::Rng::with_seed(1);
        let mut expected = vec![0; SIZE as usize];
        random.fill(&mut expected[..SIZE as usize / 2]);
        fs::write(&path, &expected).unwrap();
        let first_inode = path.metadata().unwrap().ino();

        for step in 0.. {
            let mut disk = open(&path).await;
            // A chunk that was copied but not passed is then zeroed, and must not come back.
            if step == 1 {
                let mut parts = disk.parts.write().await;
                let FileParts { first, conversion } = &mut *parts;
                conversion
                    .as_mut()
                    .unwrap()
                    .move_chunk(first, true)
                    .await
                    .unwrap();
                drop(parts);
                drop(disk);
                disk = open(&path).await;
                let zeroed = &mut expected[4 * MIB as usize..8 * MIB as usize];
                zeroed.fill(0);
                disk.write(4 * MIB, write_buffer([&*zeroed].into_iter()))
                    .await
                    .unwrap();
            }
            let outcome = disk.step(step % 2 == 0).await.unwrap();
            // This write crosses the boundary, for as long as there is one.
            let offset = (4 * MIB * (step + 1)).min(SIZE - MIB) as usize - 2 * SECTOR_BYTES;
            let written = &mut expected[offset..offset + 4 * SECTOR_BYTES];
            random.fill(written);
            disk.write(offset as u64, write_buffer([&*written].into_iter()))
                .await
                .unwrap();
            disk.flush().await.unwrap();
            assert!(
                disk.read_new(0, SIZE).await.unwrap() == expected,
                "step {step}"
            );
            match outcome {
                Step::Moved(_) => {}
                Step::Blocked(error) => panic!("{error}"),
                Step::Finished => break,
            }
        }
        assert!(fs::read(&path).unwrap() == expected);
        assert_ne!(path.metadata().unwrap().ino(), first_inode);
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
    }
}
