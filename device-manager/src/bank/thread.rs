//! The thread of one bank device: opens it, does its IO, and reopens it whenever it fails.
//!
//! Each opening gives a new [`BankDevice`]. Allocations on the previous one stay unreadable, and
//! the disks recover their journal segments from the new one.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stagger_model::DiskId;
use stagger_model::device::profile::Profile;
use stagger_proto::v1::DiskState;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{BankDevice, BankSettings};
use crate::device::{Backend, Paced, Threads, Watchdog, map_blocks};
use crate::error::Error;
use crate::volume::{DiskSpec, IoMode, OpenOptions, open_device};

/// How long a device that has failed is left before it is opened again.
const REOPEN_DELAY: Duration = Duration::from_secs(3);

/// What a bank device's thread publishes about it.
#[derive(Clone, Debug, Default)]
pub struct BankStatus {
    /// The device that was last found at this path; `None` if none ever was.
    pub id: Option<DiskId>,
    pub state: DiskState,
    /// Why the device is out of service, or empty.
    pub problem: String,
    /// The open device; `None` while it is out of service.
    pub device: Option<Arc<BankDevice>>,
}

/// A handle to the thread of one bank device.
#[derive(Clone, Debug)]
pub struct BankThread {
    pub spec: DiskSpec,
    pub status: watch::Receiver<BankStatus>,
    pub watchdog: Watchdog,
    stop: CancellationToken,
}

impl BankThread {
    /// Starts the thread of the device at `spec`, where the device `id` was last time. The receiver
    /// gets the outcome of the first attempt to open it.
    pub fn start(
        spec: DiskSpec,
        id: Option<DiskId>,
        options: OpenOptions,
        settings: BankSettings,
    ) -> Result<(Self, oneshot::Receiver<Result<(), Error>>), Error> {
        let (report, status) = watch::channel(BankStatus {
            id,
            state: DiskState::Opening,
            ..Default::default()
        });
        let thread = Self {
            spec,
            status,
            watchdog: Watchdog::default(),
            stop: CancellationToken::new(),
        };
        let (opened, outcome) = oneshot::channel();
        map_blocks();
        let handle = thread.clone();
        #[cfg(any(test, fuzzing, feature = "sim"))]
        if let Some(tasks) = options.local_tasks.clone() {
            tasks.spawn(move || {
                handle.run::<crate::device::emulated::Emulated>(options, settings, report, opened)
            });
            return Ok((thread, outcome));
        }
        std::thread::Builder::new()
            .name("bank".into())
            .spawn(move || {
                if let Err(error) =
                    Threads::run(handle.run::<Threads>(options, settings, report, opened))
                {
                    tracing::error!("cannot run a bank's thread: {error}");
                }
            })?;
        Ok((thread, outcome))
    }

    /// A handle with no thread, for a device whose IO the test runs itself.
    #[cfg(test)]
    pub fn of(device: Arc<BankDevice>) -> Self {
        let (_, status) = watch::channel(BankStatus {
            device: Some(device),
            ..Default::default()
        });
        Self {
            spec: DiskSpec {
                path: Default::default(),
                size: None,
            },
            status,
            watchdog: Watchdog::default(),
            stop: CancellationToken::new(),
        }
    }

    /// The device, while it is open.
    pub fn device(&self) -> Option<Arc<BankDevice>> {
        self.status
            .borrow()
            .device
            .clone()
            .filter(|device| !device.is_closed())
    }

    /// Stops the thread. Returns once the device is closed, or once it is hung.
    pub async fn stop(mut self) {
        if let Some(device) = self.device() {
            device.close();
        }
        self.stop.cancel();
        let closed = async { while self.status.changed().await.is_ok() {} };
        tokio::select! {
            () = closed => {}
            () = self.watchdog.hung() => {}
        }
    }

    /// Serves the device until the thread is stopped.
    async fn run<B: Backend>(
        self,
        options: OpenOptions,
        settings: BankSettings,
        report: watch::Sender<BankStatus>,
        opened: oneshot::Sender<Result<(), Error>>,
    ) {
        let serving = self.serve::<B>(options, settings, &report, Some(opened));
        self.stop.run_until_cancelled(serving).await;
    }

    /// Opens and serves the device, again after each failure, until it is closed.
    async fn serve<B: Backend>(
        &self,
        options: OpenOptions,
        settings: BankSettings,
        report: &watch::Sender<BankStatus>,
        mut opened: Option<oneshot::Sender<Result<(), Error>>>,
    ) {
        let mut id = report.borrow().id;
        loop {
            let open = async {
                let (storage, superblock) =
                    open_device::<B>(&self.spec, &options, &mut id, true, &self.watchdog).await?;
                let file = storage.inner().clone();
                let model = settings.is_emulated.then(Profile::mems_g3);
                let profile = model
                    .clone()
                    .map_or_else(|| superblock.read_profile(), Ok)?;
                let storage = Paced::new(storage, model);
                let (device, serving) =
                    BankDevice::open(storage, superblock, profile, settings.cache).await?;
                Ok((device, serving, file))
            };
            let (state, problem) = match open.await {
                Ok((device, serving, file)) => {
                    device
                        .is_leaving
                        .store(options.access == IoMode::ReadOnly, Ordering::SeqCst);
                    report.send_replace(BankStatus {
                        id,
                        state: DiskState::Ok,
                        problem: String::new(),
                        device: Some(device.clone()),
                    });
                    match opened.take() {
                        Some(opened) => {
                            let _ = opened.send(Ok(()));
                        }
                        None => tracing::info!("bank {} is back in service", self.spec),
                    }
                    let maintaining = async {
                        device.fail(Error::Io(file.maintain(|_| ()).await).to_string());
                        std::future::pending().await
                    };
                    tokio::select! {
                        () = serving => {}
                        () = maintaining => {}
                    }
                    let Some(fault) = device.fault() else { return };
                    (DiskState::Failed, fault.to_owned())
                }
                Err(error) => {
                    let failure = match error {
                        Error::Missing => (
                            DiskState::Missing,
                            "the bank that was here is missing; mount it again, or make a new \
                             one with `stagger bank add`"
                                .into(),
                        ),
                        Error::Foreign(_) => (DiskState::Foreign, error.to_string()),
                        _ => (DiskState::Failed, error.to_string()),
                    };
                    report.send_modify(|status| status.id = id);
                    if let Some(opened) = opened.take() {
                        report.send_modify(|status| {
                            let (state, problem) = &failure;
                            status.state = *state;
                            status.problem = problem.clone();
                        });
                        let _ = opened.send(Err(error));
                    }
                    failure
                }
            };
            if report.borrow().problem != problem {
                tracing::error!("bank {}: {problem}", self.spec);
            }
            report.send_replace(BankStatus {
                id,
                state,
                problem,
                device: None,
            });
            tokio::time::sleep(REOPEN_DELAY).await;
        }
    }
}
