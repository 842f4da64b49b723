//! The handle through which the rest of the node asks a disk's thread for work.

use std::sync::Arc;

use stagger_model::DiskId;
use stagger_proto::v1::DiskState;
use tokio::sync::{mpsc, oneshot, watch};

use super::command::{Command, Directives, QUEUE_CAPACITY, Query, Reply};
use super::thread::DiskThread;
use super::{DiskError, DiskStatus};
use crate::bank::Pool;
use crate::device::Watchdog;
use crate::error::Error;
use crate::volume::{DiskSpec, OpenOptions};

/// The problem that status reports for a hung disk.
const HUNG_PROBLEM: &str = "it does not answer, and is set aside until it does so promptly; \
                            check the drive, its cable and its mount";

/// Receives the outcome of the first attempt to open a disk.
pub type OpenOutcome = oneshot::Receiver<Result<(), Error>>;

/// A handle to a disk's thread. Clones refer to the same disk. A call that waits for the thread
/// fails once the disk is hung.
#[derive(Clone, Debug)]
pub struct Disk {
    pub spec: DiskSpec,
    commands: mpsc::Sender<Command>,
    status: watch::Sender<DiskStatus>,
    pub watchdog: Watchdog,
}

impl Disk {
    /// Starts the thread of the disk at `spec`. `known` is the disk that was last at that path, and
    /// `pool` is the disk's view of the node's bank.
    pub fn start(
        spec: DiskSpec,
        known: Option<DiskId>,
        options: OpenOptions,
        pool: Pool,
    ) -> Result<(Self, OpenOutcome), Error> {
        let (commands, receiver) = mpsc::channel(QUEUE_CAPACITY);
        let (opened, outcome) = oneshot::channel();
        let mut status = DiskStatus {
            state: DiskState::Opening,
            ..Default::default()
        };
        status.identity.id = known;
        let disk = Self {
            spec,
            commands,
            status: watch::Sender::new(status),
            watchdog: Watchdog::default(),
        };
        if let Some(id) = known {
            pool.identify(id);
        }
        let thread = DiskThread {
            spec: disk.spec.clone(),
            options,
            pool,
            commands: receiver,
            status: disk.status.clone(),
            watchdog: disk.watchdog.clone(),
            opened: Some(opened),
        };
        thread.spawn()?;
        Ok((disk, outcome))
    }

    /// The status that the disk's thread last published. The thread cannot publish while it is
    /// borrowed.
    pub fn status(&self) -> watch::Ref<'_, DiskStatus> {
        self.status.borrow()
    }

    /// The disk's id, if its thread last reported it as in service.
    pub fn id_in_service(&self) -> Option<DiskId> {
        let status = self.status();
        status.identity.id.filter(|_| status.state == DiskState::Ok)
    }

    /// Why the disk is out of service, or an empty text.
    pub fn problem(&self) -> String {
        let (_, problem) = self.state();
        problem
    }

    /// The disk's state and problem. Unlike [`Self::status`], this shows a hung disk as failed.
    pub fn state(&self) -> (DiskState, String) {
        if self.watchdog.is_hung() {
            return (DiskState::Failed, HUNG_PROBLEM.into());
        }
        let status = self.status();
        (status.state, status.problem.clone())
    }

    /// Waits for `work`, which needs the disk's thread, unless the disk is hung first.
    async fn unless_hung<T, E>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, DiskError> {
        tokio::select! {
            biased;
            outcome = work => outcome.map_err(|_| self.out_of_service()),
            () = self.watchdog.hung() => Err(self.out_of_service()),
        }
    }

    /// Queues a command, and waits if the queue is full.
    pub async fn send(&self, command: Command) -> Result<(), DiskError> {
        if self.watchdog.is_hung() {
            return Err(self.out_of_service());
        }
        self.unless_hung(self.commands.send(command)).await
    }

    /// Passes on directives, unless the disk's queue is full. The scheduler repeats them anyway.
    pub fn offer_directives(&self, directives: Arc<Directives>) {
        let _ = self.commands.try_send(Command::Directives(directives));
    }

    /// Sends a command that has a reply, and waits for that.
    pub async fn request<T>(
        &self,
        command: impl FnOnce(Reply<T>) -> Command,
    ) -> Result<T, DiskError> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await?;
        self.unless_hung(answer).await?
    }

    pub async fn query<T>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Result<T, DiskError> {
        self.request(|reply| Command::Query(query(reply))).await
    }

    /// Returns once everything is written out and the disk is closed, or once it is hung. What a
    /// hung disk has acknowledged is in its journal, as after a power cut.
    pub async fn stop(&self) {
        let commands = self.commands.clone();
        // A disk that is hung is still to be closed when it answers again.
        let stopping = tokio::spawn(async move {
            let _ = commands.send(Command::Stop).await;
            commands.closed().await;
        });
        if self.unless_hung(stopping).await.is_err() {
            tracing::warn!("disk {} does not answer, and is left as it is", self.spec);
        }
    }

    /// The error for a command that the disk has dropped because it is out of service.
    pub fn out_of_service(&self) -> DiskError {
        let problem = self.problem();
        let problem = if problem.is_empty() {
            "it is starting or stopping"
        } else {
            &problem
        };
        DiskError::OutOfService {
            disk: self.spec.clone(),
            problem: problem.to_owned(),
        }
    }
}
