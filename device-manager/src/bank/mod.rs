//! A node's bank: the devices that it was started with, and those added since.

mod drive;
mod lot;
mod pool;
mod unit;

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::types::units::show_size;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::invalid;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tonic::Status;

pub use self::drive::Drive;
pub use self::lot::{Banked, Kept, Lot};
use self::pool::STALLED;
pub use self::pool::{BankSettings, Devices, Pool};
pub use self::unit::Unit;
use crate::disk::{DiskSpec, Opening};
use crate::remembered::Setup;
use crate::{Error, StartError};

/// How long one device may hold up the start, or take to be emptied.
const PATIENCE: Duration = Duration::from_secs(25);

#[derive(Debug, Default)]
pub struct Banks {
    pub devices: Devices,
    setup: Setup,
    changing: Mutex<()>,
}

impl Banks {
    fn drives(&self) -> Vec<Drive> {
        self.devices.lock().drives.clone()
    }

    /// Before the disks, whose journals they may have. As for those, only a mistake is an error.
    pub async fn start(
        &self,
        data: &Path,
        opening: Opening,
        specs: Vec<DiskSpec>,
        settings: BankSettings,
    ) -> Result<(), StartError> {
        self.devices.lock().settings = settings;
        let mut openings = Vec::new();
        for (spec, known) in self
            .setup
            .load(data.join("banks.json"), opening.clone(), specs)?
        {
            let started = Drive::start(spec.clone(), known, opening.clone(), settings);
            let (drive, opened) = started.map_err(|error| StartError::Bank(spec, error))?;
            let watchdog = drive.watchdog.clone();
            self.devices.lock().drives.push(drive);
            openings.push(async move {
                tokio::select! {
                    biased;
                    outcome = timeout(PATIENCE, opened) => outcome.ok()?.ok(),
                    () = watchdog.stalled_for(STALLED) => None,
                }
            });
        }
        let outcomes = join_all(openings).await;
        // A full file system must not keep the node from recording, and each heartbeat tries again.
        let _ = self.remember();
        for (drive, outcome) in self.drives().into_iter().zip(outcomes) {
            let (spec, id) = (drive.spec, drive.condition.borrow().id);
            match outcome {
                Some(Ok(())) => {}
                Some(Err(error)) if id.is_none() || matches!(error, Error::Busy) => {
                    return Err(StartError::Bank(spec, error));
                }
                Some(Err(_)) => {
                    tracing::error!("bank {spec}: {}", drive.condition.borrow().problem)
                }
                None => tracing::warn!("bank {spec} is slow to open; going on without it for now"),
            }
        }
        Ok(())
    }

    pub fn remember(&self) -> io::Result<()> {
        for drive in self.drives().iter().filter(|drive| drive.unit().is_some()) {
            self.setup.set_settled(&drive.spec, false)?;
        }
        let in_service = |drive: Drive| Some((drive.spec.to_string(), drive.unit()?.id));
        self.setup
            .note(self.drives().into_iter().filter_map(in_service))
    }

    /// After the disks.
    pub async fn stop(&self) {
        for drive in self.drives() {
            if drive.unit().is_some_and(|unit| unit.any_owner().is_none()) {
                // If this fails, the next start only opens a bank that it need not.
                drop(self.setup.set_settled(&drive.spec, true));
            }
        }
        join_all(self.drives().into_iter().map(Drive::stop)).await;
    }

    /// Adds or removes a device, and says what that takes.
    pub async fn change(&self, request: v1::ChangeBankRequest) -> Result<String, Status> {
        if !request.spec.starts_with('/') {
            return Err(invalid(
                "give the bank's whole path on its node, as in /mnt/nvme/bank:100GiB",
            ));
        }
        let (spec, _changing) = (
            request.spec.parse::<DiskSpec>().map_err(invalid)?,
            self.changing.lock().await,
        );
        let former = self
            .drives()
            .into_iter()
            .find(|drive| drive.spec.path == spec.path);
        let outcome = match former {
            None if request.remove => {
                Err("it is not a bank of this node; `stagger status` lists them".into())
            }
            Some(former) if request.remove => self.remove(former, request.preview).await,
            former => self.add(spec.clone(), former, request.preview).await,
        };
        outcome.map_err(|why| Status::failed_precondition(format!("bank {spec}: {why}")))
    }

    async fn add(
        &self,
        mut spec: DiskSpec,
        former: Option<Drive>,
        preview: bool,
    ) -> Result<String, String> {
        if former.as_ref().is_some_and(|drive| {
            matches!(
                drive.condition.borrow().state,
                DiskState::Ok | DiskState::Opening
            )
        }) {
            return Err("it is in service already; give another path".into());
        }
        spec.size = spec
            .size
            .or(former.as_ref().and_then(|drive| drive.spec.size));
        let step = match spec.size.filter(|_| spec.is_directory()) {
            _ if spec.target().exists() => format!("Open the bank {spec}"),
            Some(size) => format!("Make a bank of {} in {spec}", show_size(size)),
            None => {
                return Err(
                    "there is no bank here; check the path, or give a directory and a size".into(),
                );
            }
        };
        if preview {
            return Ok(step);
        }
        let (opening, settings) = (
            self.setup.opening().map_err(|error| error.to_string())?,
            self.devices.lock().settings,
        );
        let (drive, opened) =
            Drive::start(spec.clone(), None, opening, settings).map_err(|why| why.to_string())?;
        if let Err(why) = opened.await.unwrap_or(Err(Error::Busy)) {
            drive.stop().await;
            return Err(why.to_string());
        }
        self.set(&spec, Some(drive)).await;
        self.remember()
            .and_then(|()| self.setup.set_added(&spec, true))
            .map_err(|error| error.to_string())?;
        Ok(step)
    }

    async fn remove(&self, drive: Drive, preview: bool) -> Result<String, String> {
        let (spec, unit) = (&drive.spec, drive.unit());
        let step = match unit {
            Some(_) => format!("Write out to the disks what the bank {spec} holds, and close it"),
            None => format!("Forget the bank {spec}, and any footage that only it holds"),
        };
        if preview {
            return Ok(step);
        }
        if let Some(unit) = unit {
            unit.is_leaving.store(true, Ordering::SeqCst);
            let emptied = async {
                while unit.any_owner().is_some() && !unit.is_over() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            };
            drop(timeout(PATIENCE, emptied).await);
            if let Some(disk) = unit.any_owner() {
                unit.is_leaving.store(false, Ordering::SeqCst);
                return Err(format!(
                    "it has footage that disk {disk} has not taken; bring that into service. If it is gone for good, stop the node, take this device away, start it, and try again"
                ));
            }
        }
        self.set(spec, None).await;
        self.setup
            .set_added(spec, false)
            .and_then(|()| self.setup.set_settled(spec, true))
            .map_err(|error| error.to_string())?;
        Ok(step)
    }

    /// Puts `drive` in the place of any at `spec`.
    async fn set(&self, spec: &DiskSpec, drive: Option<Drive>) {
        let former: Vec<_> = {
            let drives = &mut self.devices.lock().drives;
            let at = drives.iter().position(|other| other.spec.path == spec.path);
            drives
                .splice(
                    at.map_or(drives.len()..drives.len(), |at| at..at + 1),
                    drive,
                )
                .collect()
        };
        drop(timeout(STALLED, join_all(former.into_iter().map(Drive::stop))).await);
    }

    /// `hit_rate` gives that of a group's disks.
    pub fn describe(&self, hit_rate: impl Fn(usize) -> Option<f64>) -> Vec<v1::BankDevice> {
        let groups: Vec<_> = {
            let shared = self.devices.lock();
            shared
                .drives
                .iter()
                .enumerate()
                .map(|(index, drive)| (shared.group(index), drive.clone()))
                .collect()
        };
        let describe = |(group, drive): (usize, Drive)| {
            let condition = drive.condition.borrow().clone();
            let mut device = v1::BankDevice {
                id: condition.id.map_or(0, |id| id.0),
                path: drive.spec.to_string(),
                state: condition.state.into(),
                problem: condition.problem,
                group: group as u32,
                ..Default::default()
            };
            if let Some(unit) = condition.unit {
                (device.buffer_bytes, device.cache_bytes) =
                    (unit.buffer_bytes(), unit.cache_bytes());
                (device.buffered_bytes, device.cached_bytes) = unit.used_bytes();
                (device.hit_rate, device.written_bytes_per_day) =
                    (hit_rate(group), unit.written_bytes_per_day());
                device.is_encrypted = unit.is_encrypted;
                device.profile = serde_json::to_string(&unit.profile).unwrap_or_default();
                if unit.stall() >= STALLED {
                    device.problem = "it does not answer; check the drive".into();
                }
            }
            device
        };
        groups.into_iter().map(describe).collect()
    }
}
