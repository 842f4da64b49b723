//! Formats a new disk or opens an existing one, without overwriting anything that is not Stagger's.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::FallocateFlags;
use stagger_model::device::profile::Profile;
use stagger_model::types::units::{MIB, format_size};
use stagger_model::{ClusterId, DiskId};
use stagger_node::state_file;
use stagger_rpc::random_id;

use super::profiler::{Effort, ProbeRegion, measure, wanted_pages};
use super::{DiskSpec, IoMode, OpenOptions};
use crate::device::in_place::{overwrite_in_place, second_path};
use crate::device::{
    Backend, Device, DiskFile, Encrypted, Mode, SECTOR_BYTES, Threads, Watchdog, open_exclusive,
};
use crate::error::Error;
use crate::format::superblock::{Geometry, Superblock};
use crate::format::{DiskKey, write_empty_disk};

/// The disk that [`format()`] has made.
#[derive(Clone, Debug)]
pub struct FormattedDisk {
    pub id: DiskId,
    pub capacity_bytes: u64,
    pub profile: Profile,
}

/// Makes an empty disk that the first cluster to open it will claim. Without `force`, it refuses
/// anything that is not blank. This blocks, and must not be called from async code.
pub fn format(spec: &DiskSpec, key: Option<&DiskKey>, force: bool) -> Result<FormattedDisk, Error> {
    Threads::run(format_with::<Threads>(spec, key, force))?
}

async fn format_with<B: Backend>(
    spec: &DiskSpec,
    key: Option<&DiskKey>,
    force: bool,
) -> Result<FormattedDisk, Error> {
    let target = spec.target();
    if spec.is_directory() && !target.exists() {
        return create::<B>(spec, key).await;
    }
    let (file, size) = open_exclusive(&target, Mode::Write)?;
    let device = B::new(file.try_clone()?, size);
    if !force && let Some(content) = content_of(&device).await? {
        return Err(Error::Occupied(content));
    }
    if !force && second_path(&target.canonicalize()?).exists() {
        return Err(Error::Occupied("a Stagger disk or bank"));
    }
    abandon_conversion(&target.canonicalize()?)?;
    match spec.size.filter(|_| target.is_file()) {
        Some(size) => write_empty(B::new(preallocate(file, size)?, size), key).await,
        None if spec.size.is_some() => Err(Error::Unsuitable(
            "a device is used whole; leave out its size".into(),
        )),
        None => write_empty(device, key).await,
    }
}

/// Removes what a conversion had moved out of the former disk at `target`, which a new one must not
/// inherit.
fn abandon_conversion(target: &Path) -> io::Result<()> {
    let second = second_path(target);
    if second.exists() {
        fs::remove_file(&second)?;
        state_file::sync_parent(&second)?;
    }
    Ok(())
}

/// Makes a disk's file in its directory. The file gets its name last, so an interrupted format
/// leaves no half-made disk.
async fn create<B: Backend>(
    spec: &DiskSpec,
    key: Option<&DiskKey>,
) -> Result<FormattedDisk, Error> {
    let size = spec.size.ok_or_else(|| {
        Error::Unsuitable(format!(
            "there is no disk here; to make one, give a size: {spec}:20GiB"
        ))
    })?;
    large_enough(size)?;
    spec.check_parent()?;
    fs::create_dir_all(&spec.path)?;
    tracing::info!("making and measuring {spec}, for up to 15 s");
    let target = spec.target();
    let draft = target.with_extension("new");
    let (file, _) = open_exclusive(&draft, Mode::Create)?;
    let made = async {
        file.set_len(0)?;
        let device = B::new(preallocate(file, size)?, size);
        let formatted = write_empty(device, key).await?;
        if target.exists() {
            return Err(Error::Busy);
        }
        abandon_conversion(&target)?;
        fs::rename(&draft, &target)?;
        state_file::sync_parent(&target)?;
        state_file::sync_parent(&spec.path)?;
        Ok(formatted)
    };
    made.await.inspect_err(|_| {
        let _ = fs::remove_file(&draft);
    })
}

/// Gives `file` its `size` in bytes, and reserves that space where the file system can.
fn preallocate(file: fs::File, size: u64) -> Result<fs::File, Error> {
    large_enough(size)?;
    let space = rustix::fs::fstatvfs(&file).map_err(std::io::Error::from)?;
    let free = space
        .f_bavail
        .saturating_mul(space.f_frsize)
        .saturating_add(file.metadata()?.len());
    if size > free {
        let size = format_size(size);
        let free = format_size(free);
        return Err(Error::Unsuitable(format!(
            "{size} was asked for, and {free} is free; ask for less"
        )));
    }
    if file.metadata()?.len() == 0 {
        overwrite_in_place(&file)?;
    }
    file.set_len(size)?;
    match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, size) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            tracing::warn!("this file system cannot preallocate; keep the disk's size free on it");
        }
        other => other.map_err(std::io::Error::from)?,
    }
    Ok(file)
}

fn large_enough(size: u64) -> Result<(), Error> {
    if size < Geometry::MIN_SIZE {
        return Err(Error::Unsuitable(format!(
            "{} is too small for a disk; use at least {}",
            format_size(size),
            format_size(Geometry::MIN_SIZE)
        )));
    }
    Ok(())
}

/// Profiles `device`, and makes it an empty disk with a new id.
async fn write_empty(device: impl Device, key: Option<&DiskKey>) -> Result<FormattedDisk, Error> {
    large_enough(device.size())?;
    let id = DiskId(random_id());
    let geometry = Geometry::for_size(device.size());
    let mut superblock = Superblock {
        disk: id.0,
        geometry: geometry.clone(),
        ..Default::default()
    };
    if let Some(key) = key {
        superblock.encrypt_with(key);
    }
    // It is measured through the cipher, so that admission counts that time too.
    let device = &Encrypted::new(device, superblock.cipher(key)?);
    // Erase before the profiler writes anywhere, so that the former disk cannot be opened half
    // overwritten.
    Superblock::erase(device).await?;
    let regions: Vec<_> = wanted_pages(&geometry)
        .iter()
        .map(|pages| ProbeRegion::free(&geometry, pages))
        .collect();
    let profile = measure(device, &geometry, &regions, Effort::Quick).await?;
    superblock.set_profile(&profile);
    write_empty_disk(device, &superblock, random_id()).await?;
    Ok(FormattedDisk {
        id,
        capacity_bytes: geometry.capacity(),
        profile,
    })
}

/// Opens the file of `spec` and reads its superblock, without claiming or changing anything. Also
/// returns whether the superblock's copies agree. An unclaimed device can be opened as a disk or as
/// a bank.
pub async fn open_existing<B: Backend>(
    spec: &DiskSpec,
    mode: Mode,
    as_bank: bool,
    watchdog: &Watchdog,
) -> Result<(DiskFile<B>, Superblock, bool), Error> {
    let Some(target) = find_target(spec, watchdog) else {
        return Err(Error::Unsuitable(
            "there is no disk here; check the path".into(),
        ));
    };
    let device = DiskFile::open(&target, mode, watchdog).await?;
    let (superblock, copies_agree) = read_superblock(&device).await?;
    if superblock.cluster != 0 && superblock.is_bank != as_bank {
        return Err(if as_bank {
            Error::IsDisk
        } else {
            Error::IsBank
        });
    }
    Ok((device, superblock, copies_agree))
}

/// The file or device of `spec`, if it exists. Even this blocks on a drive that is hung.
fn find_target(spec: &DiskSpec, watchdog: &Watchdog) -> Option<PathBuf> {
    let _operation = watchdog.call();
    Some(spec.target()).filter(|target| target.exists())
}

async fn read_superblock(device: &impl Device) -> Result<(Superblock, bool), Error> {
    match Superblock::read(device).await? {
        Some(found) => Ok(found),
        None => Err(content_of(device)
            .await?
            .map_or(Error::Unformatted, Error::Occupied)),
    }
}

/// Describes what a device holds; `None` if it is blank at both ends, where every format keeps its
/// labels.
async fn content_of(device: &impl Device) -> Result<Option<&'static str>, Error> {
    const SIGNATURES: [(usize, &[u8], &str); 7] = [
        (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
        (0, b"XFSB", "an XFS file system"),
        (65600, b"_BHRfS_M", "a Btrfs file system"),
        (3, b"NTFS", "an NTFS file system"),
        (0, b"LUKS\xba\xbe", "an encrypted volume"),
        (536, b"LVM2", "an LVM volume"),
        (510, b"\x55\xaa", "a partition table"),
    ];
    if !matches!(Superblock::read(device).await, Ok(None)) {
        return Ok(Some("a Stagger disk or bank"));
    }
    let whole = device.size() / SECTOR_BYTES as u64 * SECTOR_BYTES as u64;
    if whole == 0 {
        return Ok((device.size() > 0).then_some("data that is not Stagger's"));
    }
    let length = whole.min(4 * MIB);
    let head = device.read_new(0, length).await?;
    let tail = device.read_new(whole - length, length).await?;
    let sign = SIGNATURES
        .iter()
        .find(|(at, sign, _)| head.get(*at..).is_some_and(|h| h.starts_with(sign)));
    let blank = head.iter().chain(&tail).all(|&byte| byte == 0);
    Ok((!blank).then(|| sign.map_or("data that is not Stagger's", |&(_, _, name)| name)))
}

/// Opens the disk or the bank at `spec`, and claims it for this cluster if none has. An empty
/// directory is formatted only if `id` is `None`, meaning that no disk was known there. `id` is set
/// to the disk that is found, even if opening it then fails.
pub async fn open_device<B: Backend>(
    spec: &DiskSpec,
    options: &OpenOptions,
    id: &mut Option<DiskId>,
    as_bank: bool,
    watchdog: &Watchdog,
) -> Result<(Encrypted<DiskFile<B>>, Superblock), Error> {
    let key = options.key.as_ref();
    if options.access == IoMode::ReadOnly {
        let (device, superblock, _) = open_existing(spec, Mode::Read, as_bank, watchdog).await?;
        *id = Some(DiskId(superblock.disk));
        return Ok((Encrypted::new(device, superblock.cipher(key)?), superblock));
    }
    let trust = options
        .keyring
        .auth_config()
        .map_err(|status| Error::Unsuitable(status.message().into()))?;
    if find_target(spec, watchdog).is_none() {
        match id {
            Some(_) => return Err(Error::Missing),
            None if spec.is_directory() => {
                let _ = create::<B>(spec, key).await?;
            }
            None => {
                return Err(Error::Unsuitable(
                    "there is no such device; check the path".into(),
                ));
            }
        }
    }
    let (device, mut superblock, copies_agree) =
        open_existing::<B>(spec, Mode::Write, as_bank, watchdog).await?;
    let size = device.size();
    *id = Some(DiskId(superblock.disk));
    if superblock.cluster != 0 && !trust.includes(ClusterId(superblock.cluster)) {
        return Err(Error::Foreign(ClusterId(superblock.cluster)));
    }
    let device = Encrypted::new(device, superblock.cipher(key)?);
    if spec.size.is_some_and(|wanted| wanted != size) {
        tracing::warn!(
            "{spec} keeps the size that it was formatted with, {}",
            format_size(size)
        );
    }
    if superblock.cluster == 0 || !copies_agree {
        if superblock.cluster == 0 {
            superblock.cluster = trust.cluster.0;
        }
        superblock.revision += 1;
        superblock.is_bank = as_bank;
        superblock.write(&device).await?;
    }
    Ok((device, superblock))
}
