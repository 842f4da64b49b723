//! Finds out which machine and which drives a disk is on, so that status does not count two
//! directories on one drive, or two nodes on one machine, as apart.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

/// Block devices are stacked no deeper than this.
const MAX_DEPTH: usize = 8;

/// The host and the drives of a disk. Disks that are lost together have the same names, on
/// whichever node they are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The machine's boot id; empty if it is not known.
    pub host: String,
    pub drives: Vec<String>,
}

impl Location {
    /// The location of a file or block device. This blocks for as long as its file system does.
    pub fn of(path: &Path) -> Self {
        // Containers share this id with their machine, and clones of a virtual machine do not share
        // it.
        let host = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let kernel = Kernel {
            host: host.trim().to_owned(),
            sys: "/sys".into(),
            mounts: fs::read_to_string("/proc/self/mountinfo").unwrap_or_default(),
        };
        // A device's name means nothing without its machine's.
        if kernel.host.is_empty() {
            return Self::default();
        }
        Self {
            drives: kernel.drives_of_path(path).into_iter().collect(),
            host: kernel.host,
        }
    }
}

/// What the kernel says of its devices and mounts.
struct Kernel {
    host: String,
    /// The mount point of sysfs.
    sys: PathBuf,
    /// The text of `mountinfo`.
    mounts: String,
}

impl Kernel {
    fn drives_of_path(&self, path: &Path) -> BTreeSet<String> {
        let Ok(metadata) = path.metadata() else {
            return BTreeSet::new();
        };
        let is_device = metadata.file_type().is_block_device();
        let device = if is_device {
            metadata.rdev()
        } else {
            metadata.dev()
        };
        let number = format!("{}:{}", major(device), minor(device));
        self.drives_of(
            &number,
            &path.canonicalize().unwrap_or_else(|_| path.into()),
        )
    }

    /// The drives of the file at `path`, whose device has this `number`.
    fn drives_of(&self, number: &str, path: &Path) -> BTreeSet<String> {
        let mut drives = BTreeSet::new();
        self.add_drives(
            &self.sys.join("dev/block").join(number),
            MAX_DEPTH,
            &mut drives,
        );
        if !drives.is_empty() {
            return drives;
        }
        // Btrfs, ZFS and network file systems have numbers that stand for no device.
        let name = match self.mount_of(path) {
            Some(("zfs", dataset)) => {
                format!(
                    "{}/zfs/{}",
                    self.host,
                    dataset.split('/').next().unwrap_or(dataset)
                )
            }
            Some(("nfs" | "nfs4" | "cifs" | "smb3", share)) => share.to_owned(),
            Some((_, source)) if source.starts_with("/dev/") => {
                let device = Path::new(source)
                    .canonicalize()
                    .unwrap_or_else(|_| source.into());
                let name = device.file_name().unwrap_or_default();
                self.add_drives(
                    &self.sys.join("class/block").join(name),
                    MAX_DEPTH,
                    &mut drives,
                );
                format!("{}{source}", self.host)
            }
            _ => format!("{}/{number}", self.host),
        };
        if drives.is_empty() {
            drives.insert(name);
        }
        drives
    }

    /// Adds the drives under the block device whose directory in sysfs is `device`, if there is
    /// one.
    fn add_drives(&self, device: &Path, depth: usize, drives: &mut BTreeSet<String>) {
        let Ok(mut device) = device.canonicalize() else {
            return;
        };
        if device.join("partition").exists() {
            device.pop();
        }
        let below: Vec<_> = fs::read_dir(device.join("slaves"))
            .into_iter()
            .flatten()
            .collect();
        // A RAID array counts as one drive, as it may well outlive any of its members.
        if below.is_empty() || depth == 0 || device.join("md").exists() {
            let name = device.file_name().unwrap_or_default();
            drives.insert(format!("{}/{}", self.host, name.display()));
            return;
        }
        for entry in below.into_iter().flatten() {
            self.add_drives(&entry.path(), depth - 1, drives);
        }
    }

    /// The type and the source of the file system that `path` is on.
    fn mount_of(&self, path: &Path) -> Option<(&str, &str)> {
        let mounts = self.mounts.lines().filter_map(|line| {
            let (mount, file_system) = line.split_once(" - ")?;
            let point = mount.split(' ').nth(4)?.replace("\\040", " ");
            let mut fields = file_system.split(' ');
            path.starts_with(&point)
                .then_some((point.len(), fields.next()?, fields.next()?))
        });
        // The longest mount point wins. Among mounts on the same point, the last is on top.
        mounts
            .max_by_key(|&(point_length, ..)| point_length)
            .map(|(_, kind, source)| (kind, source))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn two_directories_of_one_file_system_are_in_one_place() {
        let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [first, second] = directories.each_ref().map(|each| Location::of(each.path()));
        assert!(
            !first.host.is_empty() && !first.drives.is_empty(),
            "{first:?}"
        );
        assert_eq!(first, second);
        assert_ne!(first.drives, Location::of(Path::new("/proc")).drives);
    }

    #[test]
    fn partitions_volumes_subvolumes_and_datasets_lead_to_their_drives() {
        let directory = tempfile::tempdir().unwrap();
        let sys = directory.path();
        let link = |from: &str, to: &str| {
            fs::create_dir_all(sys.join(from).parent().unwrap()).unwrap();
            symlink(sys.join("devices").join(to), sys.join(from)).unwrap();
        };
        for device in ["sda/sda1/partition", "sda/sda2/partition", "sdb", "md0/md"] {
            fs::create_dir_all(sys.join("devices").join(device)).unwrap();
        }
        link("devices/dm-0/slaves/sda2", "sda/sda2");
        link("devices/dm-0/slaves/sdb", "sdb");
        link("devices/md0/slaves/sdb", "sdb");
        link("dev/block/8:1", "sda/sda1");
        link("dev/block/253:0", "dm-0");
        link("dev/block/9:0", "md0");
        link("class/block/sda2", "sda/sda2");
        let mounts = "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
            21 20 0:31 /video /mnt/my\\040video rw shared:2 - btrfs /dev/sda2 rw\n\
            22 20 0:32 / /tank/a rw - zfs tank/a rw\n\
            23 20 0:33 / /nas rw - nfs4 nas:/video rw\n\
            24 20 0:34 / /run rw - tmpfs tmpfs rw";
        let kernel = Kernel {
            host: "h".into(),
            sys: sys.into(),
            mounts: mounts.into(),
        };
        let drives =
            |number, path: &str| Vec::from_iter(kernel.drives_of(number, path.as_ref())).join(" ");
        assert_eq!(drives("8:1", "/a"), "h/sda");
        assert_eq!(drives("253:0", "/a"), "h/sda h/sdb");
        assert_eq!(drives("9:0", "/a"), "h/md0");
        assert_eq!(drives("0:57", "/mnt/my video/a"), "h/sda");
        assert_eq!(drives("0:32", "/tank/a/b"), "h/zfs/tank");
        assert_eq!(drives("0:33", "/nas/a"), "nas:/video");
        assert_eq!(drives("0:34", "/run/a"), "h/0:34");
    }
}
