//! The node's set of disks and banks: those that it was started with, and those added since.
//!
//! One [`DiskSet`] is shared by the heartbeat and the gRPC services. It starts and stops the thread
//! of each disk, and persists which disk is at which path. A disk that fails stays in the set, out
//! of service, while its thread tries to reopen it. Only a mistake in the configuration keeps the
//! node from starting.

mod banks;
mod persisted;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_proto::v1::{self, DiskState};
use tokio::sync::Mutex;

use self::banks::Banks;
use self::persisted::DiskStateFile;
use crate::bank::BankSettings;
use crate::error::Error;
use crate::format::DiskKey;
use crate::volume::{DiskSpec, OpenOptions};
use crate::worker::{Disk, OpenOutcome};

/// How long one disk may hold up the start of the others.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a disk whose IO is stalled, rather than busy, may hold up the start of the others.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);
const FILE_NAME: &str = "disks.json";

/// Why a device manager did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A state file in the node's data directory could not be read.
    #[error("{0}")]
    Data(#[from] io::Error),
    #[error("disk {0}: {1}")]
    Disk(DiskSpec, Error),
    #[error("bank {0}: {1}")]
    Bank(DiskSpec, Error),
}

/// Why a disk or a bank was not added to a running node, or removed from it.
#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    /// The request is malformed.
    #[error("{0}")]
    Invalid(String),
    /// The state of the disk or bank does not allow the change.
    #[error("{0}")]
    Refused(String),
    /// The node's state file is not loaded yet, or could not be saved.
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// The disks and banks that a device manager is started with.
#[derive(Clone, Debug, Default)]
pub struct Hardware {
    pub disks: Vec<DiskSpec>,
    pub banks: Vec<DiskSpec>,
    pub settings: BankSettings,
    /// Opens encrypted disks and banks, and encrypts new ones.
    pub key: Option<DiskKey>,
}

/// The disks that the node in `data` has had in service, and has not been told to forget.
pub fn known_disks(data: &std::path::Path) -> io::Result<Vec<DiskSpec>> {
    persisted::expected_disks(&data.join(FILE_NAME))
}

/// All the disks and banks of a node.
#[derive(Debug, Default)]
pub struct DiskSet {
    /// Replaced whole on each change, so that readers hold no lock.
    disks: RwLock<Arc<[Disk]>>,
    saved: DiskStateFile,
    pub banks: Banks,
    /// Held while a disk is being added or closed.
    changing: Mutex<()>,
    /// The highest placement epoch that any ticket or heartbeat reply has carried.
    pub epoch: Arc<AtomicU64>,
}

impl DiskSet {
    /// A snapshot of the disks, including those that are out of service.
    pub fn disks(&self) -> Arc<[Disk]> {
        self.disks
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Starts the thread of a disk, and gives it the node's bank.
    fn start_disk(
        &self,
        spec: DiskSpec,
        known: Option<DiskId>,
        options: OpenOptions,
    ) -> Result<(Disk, OpenOutcome), Error> {
        let pool = self.banks.registry.pool(spec.path.clone());
        Disk::start(spec, known, options, pool)
    }

    /// Puts `disk` in the place of any at `spec`.
    fn set(&self, spec: &DiskSpec, disk: Option<Disk>) {
        let mut disks = self.disks.write().unwrap_or_else(PoisonError::into_inner);
        *disks = disks
            .iter()
            .filter(|other| other.spec.path != spec.path)
            .cloned()
            .chain(disk)
            .collect();
        self.banks.registry.lock().disks =
            disks.iter().map(|disk| disk.spec.path.clone()).collect();
    }

    /// Opens the disks at `specs`, and those that were added earlier. A fault in a disk that has
    /// been in service before is only logged, as the others must go on. A mistake in the
    /// configuration is an error.
    pub async fn start(
        &self,
        data: &std::path::Path,
        options: OpenOptions,
        specs: Vec<DiskSpec>,
    ) -> Result<(), StartError> {
        let _changing = self.changing.lock().await;
        let all = self
            .saved
            .load(data.join(FILE_NAME), options.clone(), specs)?;
        self.banks.registry.lock().disks = all.iter().map(|(spec, _)| spec.path.clone()).collect();
        let mut disks = Vec::new();
        let mut attempts = Vec::new();
        for (spec, known) in all {
            let started = self.start_disk(spec.clone(), known, options.clone());
            let (disk, opened) = started.map_err(|error| StartError::Disk(spec, error))?;
            let watchdog = disk.watchdog.clone();
            disks.push(disk);
            *self.disks.write().unwrap_or_else(PoisonError::into_inner) = disks[..].into();
            attempts.push(async move {
                tokio::select! {
                    biased;
                    outcome = tokio::time::timeout(OPEN_TIMEOUT, opened) => outcome.ok()?.ok(),
                    () = watchdog.stalled_for(STALL_TIMEOUT) => None,
                }
            });
        }
        let outcomes = join_all(attempts).await;
        // A full file system must not keep the node from recording, and each heartbeat tries again.
        let _ = self.persist();

        for (at, (disk, outcome)) in disks.iter().zip(outcomes).enumerate() {
            let spec = disk.spec.clone();
            let id = disk.status().identity.id;
            // A known disk may also be busy because the node's previous process still has a hung IO
            // on it.
            let is_given_twice = disks
                .iter()
                .filter(|other| other.status().identity.id == id)
                .count()
                > 1;
            match outcome {
                Some(Ok(())) => check_not_duplicate(disk, &disks[..at])
                    .map_err(|error| StartError::Disk(spec, error))?,
                Some(Err(error))
                    if id.is_none() || matches!(error, Error::Busy) && is_given_twice =>
                {
                    return Err(StartError::Disk(spec, error));
                }
                Some(Err(error)) => tracing::error!("disk {spec}: {error}"),
                None => tracing::warn!("disk {spec} is slow to open; going on without it for now"),
            }
        }
        Ok(())
    }

    /// Saves which disks and banks are in service at which paths.
    pub fn persist(&self) -> io::Result<()> {
        let in_service = |disk: &Disk| Some((disk.spec.to_string(), disk.id_in_service()?));
        self.banks.persist()?;
        self.saved
            .record(self.disks().iter().filter_map(in_service))
    }

    /// Opens the disk whose spec is `text`, or formats a new one there, in place of any at that
    /// path that is out of service. With `preview`, it only says what it would do.
    pub async fn add(&self, text: &str, preview: bool) -> Result<v1::OpenDiskReply, ChangeError> {
        let mut spec = parse_absolute(
            text,
            "give the disk's whole path on its node, as in /srv/video:500GiB",
        )?;
        let _changing = self.changing.lock().await;
        let refused =
            |why: &dyn ToString| ChangeError::Refused(format!("disk {text}: {}", why.to_string()));
        let former = self
            .disks()
            .iter()
            .find(|disk| disk.spec.path == spec.path)
            .cloned();
        if former
            .as_ref()
            .is_some_and(|disk| matches!(disk.status().state, DiskState::Ok | DiskState::Opening))
        {
            return Err(refused(&"it is in service already; give another path"));
        }
        let found = std::fs::metadata(spec.target()).ok();
        spec.size = spec
            .size
            .or(former.as_ref().and_then(|disk| disk.spec.size));
        if found.is_none() && (spec.size.is_none() || !spec.is_directory()) {
            return Err(refused(
                &"there is no disk here; check the path, or give a directory and a size",
            ));
        }
        spec.check_parent().map_err(|why| refused(&why))?;
        let mut reply = v1::OpenDiskReply {
            disk: 0,
            path: spec.to_string(),
            size_bytes: found
                .as_ref()
                .map(|found| found.len())
                .or(spec.size)
                .unwrap_or(0),
            is_new: found.is_none(),
        };
        if preview {
            return Ok(reply);
        }

        let options = self.saved.options()?;
        if let Some(former) = &former {
            former.stop().await;
        }
        let (disk, opened) = self
            .start_disk(spec.clone(), None, options.clone())
            .map_err(|why| refused(&why))?;
        let opened = opened
            .await
            .unwrap_or(Err(Error::Busy))
            .and_then(|()| check_not_duplicate(&disk, &self.disks()));
        if let Err(why) = opened {
            disk.stop().await;
            let restarted = former
                .map(|old| self.start_disk(old.spec.clone(), old.status().identity.id, options));
            self.set(&spec, restarted.and_then(Result::ok).map(|(disk, _)| disk));
            return Err(refused(&why));
        }
        reply.disk = disk.status().identity.id.map_or(0, |id| id.0);
        self.set(&spec, Some(disk));
        self.persist()?;
        self.saved.set_added(&spec, true)?;
        Ok(reply)
    }

    /// Closes a disk that the scheduler has forgotten, so that it can be unplugged.
    pub async fn close(&self, id: DiskId) -> io::Result<()> {
        // While another change is under way, wait for the scheduler to repeat the request.
        let Ok(_changing) = self.changing.try_lock() else {
            return Ok(());
        };
        for disk in self
            .disks()
            .iter()
            .filter(|disk| disk.status().identity.id == Some(id))
        {
            self.set(&disk.spec, None);
            let stopping = disk.clone();
            tokio::spawn(async move { stopping.stop().await });
            tracing::warn!(
                "disk {} is forgotten, and now closed; leave it out of --disk",
                disk.spec
            );
            self.saved.retire(&disk.spec)?;
        }
        Ok(())
    }
}

/// Parses a spec from a remote caller. A relative path is refused with `hint`, as it would be
/// resolved in the node's working directory.
fn parse_absolute(text: &str, hint: &str) -> Result<DiskSpec, ChangeError> {
    if !text.starts_with('/') {
        return Err(ChangeError::Invalid(hint.into()));
    }
    text.parse::<DiskSpec>()
        .map_err(|why| ChangeError::Invalid(why.to_string()))
}

/// Refuses `disk` if one of the working `others` has the same id, as a cloned drive does.
fn check_not_duplicate(disk: &Disk, others: &[Disk]) -> Result<(), Error> {
    let id = disk.status().identity.id;
    let is_duplicate =
        |other: &&Disk| other.status().problem.is_empty() && other.status().identity.id == id;
    others.iter().find(is_duplicate).map_or(Ok(()), |original| {
        Err(Error::Unsuitable(format!(
            "it is a copy of {}; give only one of them",
            original.spec
        )))
    })
}
