//! The node's set of bank devices: those that it was started with, and those added since.
//!
//! [`Banks`] is part of the node's [`super::DiskSet`]. It starts and stops the thread of each
//! device. A device that may still hold journalled footage is recorded in `banks.json`, and is
//! opened at the next start even if it is no longer configured.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::types::units::format_size;
use stagger_proto::v1::{self, DiskState};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::persisted::DiskStateFile;
use super::{ChangeError, StartError, parse_absolute};
use crate::bank::{BankRegistry, BankSettings, BankThread, STALL_TIMEOUT};
use crate::error::Error;
use crate::volume::{DiskSpec, OpenOptions};

/// How long one bank device may hold up the start of the node.
const OPEN_TIMEOUT: Duration = Duration::from_secs(25);
/// How long the disks get to write out the journal of a bank device that is being removed.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);

/// The bank devices of a node.
#[derive(Debug, Default)]
pub struct Banks {
    pub registry: BankRegistry,
    saved: DiskStateFile,
    /// Held while a device is being added or removed.
    changing: Mutex<()>,
}

impl Banks {
    fn threads(&self) -> Vec<BankThread> {
        self.registry.lock().threads.clone()
    }

    /// Opens the bank devices. This comes before the disks, whose journals they may hold. As with
    /// disks, only a mistake in the configuration is an error.
    pub async fn start(
        &self,
        data: &Path,
        options: OpenOptions,
        specs: Vec<DiskSpec>,
        settings: BankSettings,
    ) -> Result<(), StartError> {
        self.registry.lock().settings = settings;
        let mut attempts = Vec::new();
        for (spec, known) in self
            .saved
            .load(data.join("banks.json"), options.clone(), specs)?
        {
            let started = BankThread::start(spec.clone(), known, options.clone(), settings);
            let (thread, opened) = started.map_err(|error| StartError::Bank(spec, error))?;
            let watchdog = thread.watchdog.clone();
            self.registry.lock().threads.push(thread);
            attempts.push(async move {
                tokio::select! {
                    biased;
                    outcome = timeout(OPEN_TIMEOUT, opened) => outcome.ok()?.ok(),
                    () = watchdog.stalled_for(STALL_TIMEOUT) => None,
                }
            });
        }
        let outcomes = join_all(attempts).await;
        // A full file system must not keep the node from recording, and each heartbeat tries again.
        let _ = self.persist();
        for (thread, outcome) in self.threads().into_iter().zip(outcomes) {
            let spec = thread.spec;
            let id = thread.status.borrow().id;
            match outcome {
                Some(Ok(())) => {}
                Some(Err(error)) if id.is_none() || matches!(error, Error::Busy) => {
                    return Err(StartError::Bank(spec, error));
                }
                Some(Err(_)) => {
                    tracing::error!("bank {spec}: {}", thread.status.borrow().problem)
                }
                None => tracing::warn!("bank {spec} is slow to open; going on without it for now"),
            }
        }
        Ok(())
    }

    /// Saves which devices are in service at which paths, and that they may now hold footage.
    pub fn persist(&self) -> io::Result<()> {
        for thread in self
            .threads()
            .iter()
            .filter(|thread| thread.device().is_some())
        {
            self.saved.set_drained(&thread.spec, false)?;
        }
        let in_service = |thread: BankThread| Some((thread.spec.to_string(), thread.device()?.id));
        self.saved
            .record(self.threads().into_iter().filter_map(in_service))
    }

    /// Closes the devices. Call it after the disks have stopped, so that their journals are empty.
    pub async fn stop(&self) {
        for thread in self.threads() {
            if thread
                .device()
                .is_some_and(|device| device.any_owner().is_none())
            {
                // If this fails, the next start only opens a bank that it need not.
                let _ = self.saved.set_drained(&thread.spec, true);
            }
        }
        join_all(self.threads().into_iter().map(BankThread::stop)).await;
    }

    /// Adds or removes a device, and returns a sentence that describes the step for the operator.
    pub async fn change(&self, request: v1::ChangeBankRequest) -> Result<String, ChangeError> {
        let spec = parse_absolute(
            &request.spec,
            "give the bank's whole path on its node, as in /mnt/nvme/bank:100GiB",
        )?;
        let _changing = self.changing.lock().await;
        let former = self
            .threads()
            .into_iter()
            .find(|thread| thread.spec.path == spec.path);
        let outcome = match former {
            None if request.remove => {
                Err("it is not a bank of this node; `stagger status` lists them".into())
            }
            Some(former) if request.remove => self.remove(former, request.preview).await,
            former => self.add(spec.clone(), former, request.preview).await,
        };
        outcome.map_err(|why| ChangeError::Refused(format!("bank {spec}: {why}")))
    }

    /// Opens or formats the device at `spec`, in place of a `former` one that is out of service.
    async fn add(
        &self,
        mut spec: DiskSpec,
        former: Option<BankThread>,
        preview: bool,
    ) -> Result<String, String> {
        if former.as_ref().is_some_and(|thread| {
            matches!(
                thread.status.borrow().state,
                DiskState::Ok | DiskState::Opening
            )
        }) {
            return Err("it is in service already; give another path".into());
        }
        spec.size = spec
            .size
            .or(former.as_ref().and_then(|thread| thread.spec.size));
        let step = match spec.size.filter(|_| spec.is_directory()) {
            _ if spec.target().exists() => format!("Open the bank {spec}"),
            Some(size) => format!("Make a bank of {} in {spec}", format_size(size)),
            None => {
                return Err(
                    "there is no bank here; check the path, or give a directory and a size".into(),
                );
            }
        };
        if preview {
            return Ok(step);
        }
        let options = self.saved.options().map_err(|error| error.to_string())?;
        let settings = self.registry.lock().settings;
        let (thread, opened) = BankThread::start(spec.clone(), None, options, settings)
            .map_err(|why| why.to_string())?;
        if let Err(why) = opened.await.unwrap_or(Err(Error::Busy)) {
            thread.stop().await;
            return Err(why.to_string());
        }
        self.set(&spec, Some(thread)).await;
        self.persist()
            .and_then(|()| self.saved.set_added(&spec, true))
            .map_err(|error| error.to_string())?;
        Ok(step)
    }

    /// Waits for the disks to write out what the device holds, and closes it.
    async fn remove(&self, thread: BankThread, preview: bool) -> Result<String, String> {
        let spec = &thread.spec;
        let device = thread.device();
        let step = match device {
            Some(_) => format!("Write out to the disks what the bank {spec} holds, and close it"),
            None => format!("Forget the bank {spec}, and any footage that only it holds"),
        };
        if preview {
            return Ok(step);
        }
        if let Some(device) = device {
            device.is_leaving.store(true, Ordering::SeqCst);
            let emptied = async {
                while device.any_owner().is_some() && !device.is_closed() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            };
            let _ = timeout(DRAIN_TIMEOUT, emptied).await;
            if let Some(disk) = device.any_owner() {
                device.is_leaving.store(false, Ordering::SeqCst);
                return Err(format!(
                    "it has footage that disk {disk} has not taken; bring that into service. If \
                     it is gone for good, stop the node, take this device away, start it, and \
                     try again"
                ));
            }
        }
        self.set(spec, None).await;
        self.saved
            .set_added(spec, false)
            .and_then(|()| self.saved.set_drained(spec, true))
            .map_err(|error| error.to_string())?;
        Ok(step)
    }

    /// Puts `thread` in the place of any at `spec`, and stops the one that it replaces.
    async fn set(&self, spec: &DiskSpec, thread: Option<BankThread>) {
        let former: Vec<_> = {
            let threads = &mut self.registry.lock().threads;
            let at = threads
                .iter()
                .position(|other| other.spec.path == spec.path);
            let replaced = at.map_or(threads.len()..threads.len(), |at| at..at + 1);
            threads.splice(replaced, thread).collect()
        };
        let _ = timeout(
            STALL_TIMEOUT,
            join_all(former.into_iter().map(BankThread::stop)),
        )
        .await;
    }

    /// The devices' entries in a heartbeat. `hit_rate` gives the cache hit rate of a group's disks.
    pub fn describe(&self, hit_rate: impl Fn(usize) -> Option<f64>) -> Vec<v1::BankDevice> {
        let groups: Vec<_> = {
            let shared = self.registry.lock();
            shared
                .threads
                .iter()
                .enumerate()
                .map(|(index, thread)| (shared.group(index), thread.clone()))
                .collect()
        };
        let describe = |(group, thread): (usize, BankThread)| {
            let status = thread.status.borrow().clone();
            let mut report = v1::BankDevice {
                id: status.id.map_or(0, |id| id.0),
                path: thread.spec.to_string(),
                state: status.state.into(),
                problem: status.problem,
                group: group as u32,
                ..Default::default()
            };
            if let Some(device) = status.device {
                report.buffer_bytes = device.buffer_bytes();
                report.cache_bytes = device.cache_bytes();
                report.buffered_bytes = device.buffered_bytes();
                report.cached_bytes = device.cached_bytes();
                report.hit_rate = hit_rate(group);
                report.written_bytes_per_day = device.written_bytes_per_day();
                report.is_encrypted = device.is_encrypted;
                report.profile = serde_json::to_string(&device.profile).unwrap_or_default();
                if device.stall() >= STALL_TIMEOUT {
                    report.problem = "it does not answer; check the drive".into();
                }
            }
            report
        };
        groups.into_iter().map(describe).collect()
    }
}
