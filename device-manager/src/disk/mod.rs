//! A disk in service: the thread that owns it, and the handle through which others ask it for work.

mod check;
mod command;
mod location;
mod prepare;
mod spec;
mod worker;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::JournalHome;
use stagger_model::device::profile::Profile;
use stagger_model::sched::rounds::Backlog;
use stagger_model::sched::timing::Moment;
use stagger_model::{ClusterId, DiskId, StreamId, WallTime};
use stagger_node::keyring::Keyring;
use stagger_proto::v1::DiskState;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::check::{Checked, Damage, check, identify};
pub use self::command::{
    BlobCommand, Blocks, Command, Orders, Places, Query, ReadRequest, Reply, Route, SharedRead,
    Viewer,
};
use self::location::Location;
pub use self::prepare::{Formatted, format, open_device, profile};
pub use self::spec::DiskSpec;
pub(crate) use self::spec::{Mode, open_alone};
use crate::bank::Devices;
use crate::device::emulated::Emulated;
use crate::device::{Backend, Threads, Uring, Watchdog};
use crate::store::{Refusal, StreamUse};
use crate::{Access, DiskKey, Error};

/// When this many commands wait, their senders do.
const QUEUE: usize = 256;
/// How long a disk that is out of service is left before it is tried again.
const RETRY: Duration = Duration::from_secs(3);
/// What status says of a disk that is hung.
const HUNG: &str = "it does not answer, and is set aside until it does so promptly; check the drive, its cable and its mount";

/// How a disk is doing.
#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub id: Option<DiskId>,
    pub state: DiskState,
    pub problem: String,
    /// What the operator should know of it, although it works.
    pub warning: String,
    pub io: &'static str,
    pub is_encrypted: bool,
    pub location: Location,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// The room that an import can have without any footage being deleted.
    pub spare_bytes: u64,
    pub damaged_blocks: u64,
    pub unmended_blocks: u64,
    /// The part that the scrub has checked in this pass.
    pub scrubbed: f64,
    /// Of a scrub that was asked for.
    pub scrub_left: Option<Duration>,
    pub scrub_order: u64,
    pub profile: Option<Profile>,
    pub slowdown: f64,
    pub used_time: f64,
    pub journal_home: JournalHome,
    /// And when that was.
    pub backlog: (Backlog, WallTime),
    pub missed_deadlines: u64,
    pub shed_viewers: u64,
    /// When it last did either.
    pub overloaded_at: Option<Moment>,
    /// Removed streams whose room is free, and which it has yet to overwrite. It takes no more of them.
    pub erasing: HashSet<StreamId>,
    /// Those that it has overwritten, and takes no more of either.
    pub erased: HashSet<StreamId>,
    /// Of the rules that it has on stable storage.
    pub rules_version: u64,
    pub uses: Vec<StreamUse>,
    /// When it last looked at those.
    pub looked_at: Option<Moment>,
    pub staged_bytes: u64,
    /// When it last had no room for anything.
    pub starved_at: Option<Moment>,
    /// When it last held a recording back for lack of room, which one, and why.
    pub refused: Option<(Moment, StreamId, Refusal)>,
    /// When it last showed itself too slow to record on.
    pub set_aside_at: Option<Moment>,
    /// Whose it is, if it is foreign.
    pub foreign: Option<ClusterId>,
    /// Acknowledged, and then only on a bank that failed.
    pub lost_blocks: u64,
    pub lost_at: Option<Moment>,
    /// Of viewers' recent blocks, those that the cache served, and all.
    pub cache_tally: (f64, f64),
}

/// How disks are opened.
#[derive(Clone, Debug)]
pub struct Opening {
    /// Says whose disks are ours.
    pub keyring: Keyring,
    pub access: Access,
    pub banks: Devices,
    /// It opens those that are encrypted, and encrypts those that are new.
    pub key: Option<DiskKey>,
}

#[derive(Clone, Debug)]
pub struct Disk {
    pub spec: DiskSpec,
    commands: mpsc::Sender<Command>,
    condition: watch::Sender<Condition>,
    pub watchdog: Watchdog,
}

/// What a disk's thread works with.
struct Owner {
    spec: DiskSpec,
    opening: Opening,
    commands: mpsc::Receiver<Command>,
    condition: watch::Sender<Condition>,
    watchdog: Watchdog,
    opened: Option<oneshot::Sender<Result<(), Error>>>,
}

impl Disk {
    /// Starts the thread of the disk at `spec`, where the disk `known` was last time. The receiver
    /// gets the outcome of the first attempt to open it.
    pub fn start(
        spec: DiskSpec,
        known: Option<DiskId>,
        opening: Opening,
    ) -> Result<(Self, oneshot::Receiver<Result<(), Error>>), Error> {
        let (commands, inbox) = mpsc::channel(QUEUE);
        let (opened, outcome) = oneshot::channel();
        let condition = Condition {
            id: known,
            state: DiskState::Opening,
            ..Default::default()
        };
        let condition = watch::Sender::new(condition);
        let watchdog = Watchdog::default();
        let disk = Self {
            spec: spec.clone(),
            commands,
            condition: condition.clone(),
            watchdog: watchdog.clone(),
        };
        if let Some(id) = known {
            opening.banks.pool(spec.path.clone()).identify(id);
        }
        let access = opening.access;
        let owner = Owner {
            spec,
            opening,
            commands: inbox,
            condition,
            watchdog,
            opened: Some(opened),
        };
        if access == Access::Emulated {
            tokio::task::spawn_local(owner.serve::<Emulated>());
            return Ok((disk, outcome));
        }
        std::thread::Builder::new()
            .name("disk".into())
            .spawn(move || {
                match (access == Access::Fastest).then(Uring::runtime) {
                    Some(Ok(run)) => return run(Box::pin(owner.serve::<Uring>())),
                    Some(Err(error)) => {
                        tracing::info!("io_uring is refused ({error}); using threads")
                    }
                    None => {}
                }
                if let Err(error) = Threads::run(owner.serve::<Threads>()) {
                    tracing::error!("cannot run a disk's thread: {error}");
                }
            })?;
        Ok((disk, outcome))
    }

    pub fn condition(&self) -> watch::Ref<'_, Condition> {
        self.condition.borrow()
    }

    /// Its state, and the problem if that is not `Ok`. A hung disk's own thread cannot say that it is.
    pub fn state(&self) -> (DiskState, String) {
        if self.watchdog.is_hung() {
            return (DiskState::Failed, HUNG.into());
        }
        let condition = self.condition();
        (condition.state, condition.problem.clone())
    }

    /// Waits for `work`, which needs the disk's thread, unless the disk is hung first.
    async fn unless_hung<T, E>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            outcome = work => outcome.map_err(|_| self.out_of_service()),
            () = self.watchdog.hung() => Err(self.out_of_service()),
        }
    }

    pub async fn send(&self, command: Command) -> Result<(), Status> {
        if self.watchdog.is_hung() {
            return Err(self.out_of_service());
        }
        self.unless_hung(self.commands.send(command)).await
    }

    /// Passes on orders, unless the disk is too busy for them now. They are repeated anyway.
    pub fn offer(&self, orders: Arc<Orders>) {
        drop(self.commands.try_send(Command::Orders(orders)));
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await?;
        self.unless_hung(answer).await?
    }

    pub async fn query<T>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Result<T, Status> {
        self.ask(|reply| Command::Query(query(reply))).await
    }

    /// Returns once everything is written out and the disk is closed, or once it is hung. What it has
    /// acknowledged is then in its journal, as after a power cut.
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

    /// A disk out of service drops its commands, and this is what their senders are told.
    pub fn out_of_service(&self) -> Status {
        let (_, problem) = self.state();
        let problem = if problem.is_empty() {
            "it is starting or stopping"
        } else {
            &problem
        };
        Status::unavailable(format!("disk {} is out of service: {problem}", self.spec))
    }
}

impl Owner {
    /// Opens the disk, and again whenever it fails, until told to stop.
    async fn serve<B: Backend>(mut self) {
        loop {
            let mut id = self.condition.borrow().id;
            let opened =
                prepare::open::<B>(&self.spec, &self.opening, &mut id, &self.watchdog).await;
            self.condition
                .send_modify(|condition| (condition.id, condition.io) = (id, B::NAME));
            let error = match opened {
                Err(error) => error,
                Ok(prepare::Opened {
                    store,
                    file,
                    is_encrypted,
                }) => {
                    // An emulated disk is on an emulated machine, wherever its file is.
                    let location = match self.opening.access {
                        Access::Emulated => Location::default(),
                        _ => Location::of(&self.spec.target()),
                    };
                    self.condition.send_modify(|condition| {
                        condition.is_encrypted = is_encrypted;
                        condition.location = location;
                    });
                    let pool = self.opening.banks.pool(self.spec.path.clone());
                    pool.identify(store.id());
                    self.enter(DiskState::Ok, String::new());
                    let mut worker = worker::Worker::new(store, pool, self.condition.clone());
                    worker.is_read_only = self.opening.access == Access::ReadOnly;
                    self.report_opened(Ok(()));
                    let warn = |warning| {
                        self.condition
                            .send_modify(|condition| condition.warning = warning)
                    };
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
            self.condition
                .send_modify(|condition| condition.foreign = foreign);
            self.enter(state, error.to_string());
            self.report_opened(Err(error));
            let refuse = async {
                while !matches!(self.commands.recv().await, None | Some(Command::Stop)) {}
            };
            if tokio::time::timeout(RETRY, refuse).await.is_ok() {
                return;
            }
        }
    }

    fn enter(&self, state: DiskState, problem: String) {
        // The outcome of the first attempt is for whoever started the disk to tell.
        if self.opened.is_none() && self.condition.borrow().problem != problem {
            match state {
                DiskState::Ok => tracing::info!("disk {} is back in service", self.spec),
                _ => tracing::error!("disk {}: {problem}", self.spec),
            }
        }
        self.condition
            .send_modify(|condition| (condition.state, condition.problem) = (state, problem));
    }

    fn report_opened(&mut self, outcome: Result<(), Error>) {
        if let Some(opened) = self.opened.take() {
            drop(opened.send(outcome));
        }
    }
}
