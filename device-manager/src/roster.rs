//! Which disks a device manager has: those that it was started with, and those added since.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::invalid;
use tokio::sync::Mutex;
use tonic::Status;

use crate::bank::Banks;
use crate::disk::{Disk, DiskSpec, Opening};
use crate::remembered::{self, Setup};
use crate::{Error, StartError};

/// How long one disk may hold up the start of the others.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same for a disk whose IO is stalled, as opposed to one that has much to do.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);
const FILE_NAME: &str = "disks.json";

/// The disks that the node in `data` has had in service, and has not been told to forget.
pub fn known_disks(data: &std::path::Path) -> io::Result<Vec<DiskSpec>> {
    remembered::known(&data.join(FILE_NAME))
}

#[derive(Debug, Default)]
pub struct Roster {
    disks: RwLock<Arc<[Disk]>>,
    setup: Setup,
    pub banks: Banks,
    /// Held while a disk is being added or closed.
    changing: Mutex<()>,
    /// The newest that any ticket or order has shown.
    pub epoch: Arc<AtomicU64>,
}

impl Roster {
    pub fn disks(&self) -> Arc<[Disk]> {
        self.disks
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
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
        self.banks.devices.lock().disks = disks.iter().map(|disk| disk.spec.path.clone()).collect();
    }

    /// A disk that has been in service before and now has a fault is only reported, as the others
    /// must go on. A mistake in what was asked for is an error.
    pub async fn start(
        &self,
        data: &std::path::Path,
        opening: Opening,
        specs: Vec<DiskSpec>,
    ) -> Result<(), StartError> {
        let _changing = self.changing.lock().await;
        let all = self
            .setup
            .load(data.join(FILE_NAME), opening.clone(), specs)?;
        self.banks.devices.lock().disks = all.iter().map(|(spec, _)| spec.path.clone()).collect();
        let (mut disks, mut openings) = (Vec::new(), Vec::new());
        for (spec, known) in all {
            let started = Disk::start(spec.clone(), known, opening.clone());
            let (disk, opened) = started.map_err(|error| StartError::Disk(spec, error))?;
            let watchdog = disk.watchdog.clone();
            disks.push(disk);
            *self.disks.write().unwrap_or_else(PoisonError::into_inner) = disks[..].into();
            openings.push(async move {
                tokio::select! {
                    biased;
                    outcome = tokio::time::timeout(PATIENCE, opened) => outcome.ok()?.ok(),
                    () = watchdog.stalled_for(STALL_TIMEOUT) => None,
                }
            });
        }
        let outcomes = join_all(openings).await;
        // A full file system must not keep the node from recording, and each heartbeat tries again.
        let _ = self.remember();

        for (at, (disk, outcome)) in disks.iter().zip(outcomes).enumerate() {
            let (spec, id) = (disk.spec.clone(), disk.condition().id);
            // A known disk may also be held by the node's last process, until a hung IO of that ends.
            let is_given_twice = disks
                .iter()
                .filter(|other| other.condition().id == id)
                .count()
                > 1;
            match outcome {
                Some(Ok(())) => check_single(disk, &disks[..at])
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

    /// Notes which disks are in service at which paths.
    pub fn remember(&self) -> io::Result<()> {
        let in_service = |disk: &Disk| {
            let condition = disk.condition();
            Some((
                disk.spec.to_string(),
                condition.id.filter(|_| condition.state == DiskState::Ok)?,
            ))
        };
        self.banks.remember()?;
        self.setup.note(self.disks().iter().filter_map(in_service))
    }

    /// Opens the disk at `text`, or makes one there, in place of any that is out of service.
    pub async fn add(&self, text: &str, preview: bool) -> Result<v1::OpenDiskReply, Status> {
        if !text.starts_with('/') {
            return Err(invalid(
                "give the disk's whole path on its node, as in /srv/video:500GiB",
            ));
        }
        let (mut spec, _changing) = (
            text.parse::<DiskSpec>().map_err(invalid)?,
            self.changing.lock().await,
        );
        let refused = |why: &dyn ToString| {
            Status::failed_precondition(format!("disk {text}: {}", why.to_string()))
        };
        let former = self
            .disks()
            .iter()
            .find(|disk| disk.spec.path == spec.path)
            .cloned();
        if former.as_ref().is_some_and(|disk| {
            matches!(disk.condition().state, DiskState::Ok | DiskState::Opening)
        }) {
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

        let opening = self.setup.opening()?;
        if let Some(former) = &former {
            former.stop().await;
        }
        let (disk, opened) =
            Disk::start(spec.clone(), None, opening.clone()).map_err(|why| refused(&why))?;
        let opened = opened
            .await
            .unwrap_or(Err(Error::Busy))
            .and_then(|()| check_single(&disk, &self.disks()));
        if let Err(why) = opened {
            disk.stop().await;
            let again =
                former.map(|old| Disk::start(old.spec.clone(), old.condition().id, opening));
            self.set(&spec, again.and_then(Result::ok).map(|started| started.0));
            return Err(refused(&why));
        }
        reply.disk = disk.condition().id.map_or(0, |id| id.0);
        self.set(&spec, Some(disk));
        self.remember()?;
        self.setup.set_added(&spec, true)?;
        Ok(reply)
    }

    /// Lets go of a disk, so that it can be unplugged.
    pub async fn close(&self, id: DiskId) -> io::Result<()> {
        // The order comes again.
        let Ok(_changing) = self.changing.try_lock() else {
            return Ok(());
        };
        for disk in self
            .disks()
            .iter()
            .filter(|disk| disk.condition().id == Some(id))
        {
            self.set(&disk.spec, None);
            let stopping = disk.clone();
            tokio::spawn(async move { stopping.stop().await });
            tracing::warn!(
                "disk {} is forgotten, and now closed; leave it out of --disk",
                disk.spec
            );
            self.setup.retire(&disk.spec)?;
        }
        Ok(())
    }
}

fn check_single(disk: &Disk, others: &[Disk]) -> Result<(), Error> {
    let id = disk.condition().id;
    let is_twin =
        |other: &&Disk| other.condition().problem.is_empty() && other.condition().id == id;
    others.iter().find(is_twin).map_or(Ok(()), |twin| {
        Err(Error::Unsuitable(format!(
            "it is a copy of {}; give only one of them",
            twin.spec
        )))
    })
}
