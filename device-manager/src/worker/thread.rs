//! The thread that owns a disk: opens it, runs its [`Worker`], and reopens it after a failure.
//!
//! While the disk is out of service the thread drops every command, and the senders see that as
//! [`super::DiskError::OutOfService`].

use std::time::Duration;

use stagger_model::DiskId;
use stagger_proto::v1::DiskState;
use stagger_rpc::random_id;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::{Command, DiskStatus, Worker};
use crate::bank::Pool;
use crate::device::{Backend, DiskFile, Metered, Threads, Uring, Watchdog};
use crate::error::Error;
use crate::store::{FileStore, Store};
use crate::volume::{DiskSpec, IoMode, Location, OpenOptions, open_device};

/// How long a disk that is out of service is left before it is opened again.
const REOPEN_DELAY: Duration = Duration::from_secs(3);

/// The state of a disk's thread that outlasts each opening of the disk.
pub struct DiskThread {
    pub spec: DiskSpec,
    pub options: OpenOptions,
    pub pool: Pool,
    pub commands: mpsc::Receiver<Command>,
    pub status: watch::Sender<DiskStatus>,
    pub watchdog: Watchdog,
    /// Takes the outcome of the first attempt to open the disk, and is `None` afterwards.
    pub opened: Option<oneshot::Sender<Result<(), Error>>>,
}

impl DiskThread {
    /// Starts the thread. An emulated disk runs as a local task of the caller's thread instead.
    pub fn spawn(self) -> Result<(), Error> {
        #[cfg(any(test, fuzzing, feature = "sim"))]
        if let Some(tasks) = self.options.local_tasks.clone() {
            tasks.spawn(|| self.serve::<crate::device::emulated::Emulated>());
            return Ok(());
        }
        std::thread::Builder::new()
            .name("disk".into())
            .spawn(move || self.run())?;
        Ok(())
    }

    /// Serves the disk on the calling thread, with io_uring if that is wanted and allowed.
    fn run(self) {
        if self.options.access == IoMode::Fastest {
            match Uring::runtime() {
                Ok(run) => return run(Box::pin(self.serve::<Uring>())),
                Err(error) => tracing::info!("io_uring is refused ({error}); using threads"),
            }
        }
        if let Err(error) = Threads::run(self.serve::<Threads>()) {
            tracing::error!("cannot run a disk's thread: {error}");
        }
    }

    /// Opens the disk, and again whenever it fails, until told to stop.
    async fn serve<B: Backend>(mut self) {
        loop {
            let mut id = self.status.borrow().identity.id;
            let opened = open::<B>(&self.spec, &self.options, &mut id, &self.watchdog).await;
            self.status.send_modify(|status| {
                status.identity.id = id;
                status.identity.io = B::NAME;
            });
            let error = match opened {
                Err(error) => error,
                Ok(Opened {
                    store,
                    file,
                    is_encrypted,
                }) => {
                    // An emulated disk is on an emulated machine, wherever its file is.
                    let location = if self.options.access.is_emulated() {
                        Location::default()
                    } else {
                        Location::of(&self.spec.target())
                    };
                    self.status.send_modify(|status| {
                        status.identity.is_encrypted = is_encrypted;
                        status.identity.location = location;
                    });
                    self.pool.identify(store.id());
                    self.enter(DiskState::Ok, String::new());
                    let mut worker = Worker::new(store, self.pool.clone(), self.status.clone());
                    worker.is_read_only = self.options.access == IoMode::ReadOnly;
                    self.report_opened(Ok(()));
                    let warn = |warning| self.status.send_modify(|status| status.warning = warning);
                    warn(String::new());
                    tokio::select! {
                        biased;
                        outcome = worker.run(&mut self.commands) => match outcome {
                            Ok(()) => return,
                            Err(error) => error,
                        },
                        error = file.maintain(warn) => error.into(),
                    }
                }
            };
            let state = match error {
                Error::Missing => DiskState::Missing,
                Error::Foreign(_) => DiskState::Foreign,
                _ => DiskState::Failed,
            };
            let foreign = if let Error::Foreign(cluster) = error {
                Some(cluster)
            } else {
                None
            };
            self.status
                .send_modify(|status| status.identity.foreign = foreign);
            self.enter(state, error.to_string());
            self.report_opened(Err(error));
            let refuse = async {
                while !matches!(self.commands.recv().await, None | Some(Command::Stop)) {}
            };
            if tokio::time::timeout(REOPEN_DELAY, refuse).await.is_ok() {
                return;
            }
        }
    }

    /// Publishes a new state, and logs it if the problem has changed.
    fn enter(&self, state: DiskState, problem: String) {
        // The outcome of the first attempt is reported by whoever started the disk.
        if self.opened.is_none() && self.status.borrow().problem != problem {
            match state {
                DiskState::Ok => tracing::info!("disk {} is back in service", self.spec),
                _ => tracing::error!("disk {}: {problem}", self.spec),
            }
        }
        self.status.send_modify(|status| {
            status.state = state;
            status.problem = problem;
        });
    }

    fn report_opened(&mut self, outcome: Result<(), Error>) {
        if let Some(opened) = self.opened.take() {
            let _ = opened.send(outcome);
        }
    }
}

/// A disk that has been opened and recovered.
struct Opened<B> {
    store: FileStore<B>,
    /// The file under the store.
    file: DiskFile<B>,
    is_encrypted: bool,
}

/// Opens and recovers the disk at `spec`.
async fn open<B: Backend>(
    spec: &DiskSpec,
    options: &OpenOptions,
    id: &mut Option<DiskId>,
    watchdog: &Watchdog,
) -> Result<Opened<B>, Error> {
    let (device, superblock) = open_device::<B>(spec, options, id, false, watchdog).await?;
    let file = device.inner().clone();
    let is_encrypted = superblock.is_encrypted();
    let device = Metered::new(device, superblock.read_profile()?);
    let store = if options.access == IoMode::ReadOnly {
        Store::inspect(device, superblock, 0, Instant::now()).await
    } else {
        Store::open(device, superblock, random_id(), Instant::now()).await
    };
    Ok(Opened {
        store: store?,
        file,
        is_encrypted,
    })
}
