//! The thread of one device of a bank: opens it, and again whenever it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stagger_model::DiskId;
use stagger_model::device::profile::Profile;
use stagger_proto::v1::DiskState;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{BankSettings, Unit};
use crate::Error;
use crate::device::{Paced, Threads, Watchdog, map_blocks};
use crate::disk::{DiskSpec, Opening, open_device};

const RETRY: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub id: Option<DiskId>,
    pub state: DiskState,
    pub problem: String,
    pub unit: Option<Arc<Unit>>,
}

#[derive(Clone, Debug)]
pub struct Drive {
    pub spec: DiskSpec,
    pub condition: watch::Receiver<Condition>,
    pub watchdog: Watchdog,
    stop: CancellationToken,
}

impl Drive {
    /// As [`crate::disk::Disk::start`].
    pub fn start(
        spec: DiskSpec,
        id: Option<DiskId>,
        opening: Opening,
        settings: BankSettings,
    ) -> Result<(Self, oneshot::Receiver<Result<(), Error>>), Error> {
        let (report, condition) = watch::channel(Condition {
            id,
            state: DiskState::Opening,
            ..Default::default()
        });
        let drive = Self {
            spec,
            condition,
            watchdog: Watchdog::default(),
            stop: CancellationToken::new(),
        };
        let (opened, outcome) = oneshot::channel();
        map_blocks();
        let owner = drive.clone();
        std::thread::Builder::new()
            .name("bank".into())
            .spawn(move || {
                let serving = owner.stop.run_until_cancelled(owner.serve(
                    opening,
                    settings,
                    &report,
                    Some(opened),
                ));
                if let Err(error) = Threads::run(serving) {
                    tracing::error!("cannot run a bank's thread: {error}");
                }
            })?;
        Ok((drive, outcome))
    }

    /// One that its caller serves.
    #[cfg(test)]
    pub fn of(unit: Arc<Unit>) -> Self {
        let condition = watch::channel(Condition {
            unit: Some(unit),
            ..Default::default()
        })
        .1;
        Self {
            spec: DiskSpec {
                path: Default::default(),
                size: None,
            },
            condition,
            watchdog: Watchdog::default(),
            stop: CancellationToken::new(),
        }
    }

    pub fn unit(&self) -> Option<Arc<Unit>> {
        self.condition
            .borrow()
            .unit
            .clone()
            .filter(|unit| !unit.is_over())
    }

    /// Returns once the device is closed, or once it is hung.
    pub async fn stop(mut self) {
        self.unit().into_iter().for_each(|unit| unit.close());
        self.stop.cancel();
        let closed = async { while self.condition.changed().await.is_ok() {} };
        tokio::select! {
            () = closed => {}
            () = self.watchdog.hung() => {}
        }
    }

    async fn serve(
        &self,
        opening: Opening,
        settings: BankSettings,
        report: &watch::Sender<Condition>,
        mut opened: Option<oneshot::Sender<Result<(), Error>>>,
    ) {
        let mut id = report.borrow().id;
        loop {
            let open = async {
                let (device, superblock) =
                    open_device::<Threads>(&self.spec, &opening, &mut id, true, &self.watchdog)
                        .await?;
                let file = device.inner().clone();
                let model = settings.is_emulated.then(Profile::mems_g3);
                let profile = model
                    .clone()
                    .map_or_else(|| superblock.read_profile(), Ok)?;
                let device = Paced::new(device, model);
                let (unit, serving) =
                    Unit::open(device, superblock, profile, settings.cache).await?;
                Ok((unit, serving, file))
            };
            let (state, problem) = match open.await {
                Ok((unit, serving, file)) => {
                    unit.is_leaving
                        .store(opening.access == crate::Access::ReadOnly, Ordering::SeqCst);
                    report.send_replace(Condition {
                        id,
                        state: DiskState::Ok,
                        problem: String::new(),
                        unit: Some(unit.clone()),
                    });
                    match opened.take() {
                        Some(opened) => drop(opened.send(Ok(()))),
                        None => tracing::info!("bank {} is back in service", self.spec),
                    }
                    let maintaining = async {
                        unit.fail(Error::Io(file.maintain(|_| ()).await).to_string());
                        std::future::pending().await
                    };
                    tokio::select! {
                        () = serving => {}
                        () = maintaining => {}
                    }
                    let Some(fault) = unit.fault() else { return };
                    (DiskState::Failed, fault.to_owned())
                }
                Err(error) => {
                    let failure = match error {
                        Error::Missing => (DiskState::Missing, "the bank that was here is missing; mount it again, or make a new one with `stagger bank add`".into()),
                        Error::Foreign(_) => (DiskState::Foreign, error.to_string()),
                        _ => (DiskState::Failed, error.to_string()),
                    };
                    report.send_modify(|condition| condition.id = id);
                    if let Some(opened) = opened.take() {
                        report.send_modify(|condition| {
                            (condition.state, condition.problem) = failure.clone()
                        });
                        drop(opened.send(Err(error)));
                    }
                    failure
                }
            };
            if report.borrow().problem != problem {
                tracing::error!("bank {}: {problem}", self.spec);
            }
            report.send_replace(Condition {
                id,
                state,
                problem,
                unit: None,
            });
            tokio::time::sleep(RETRY).await;
        }
    }
}
