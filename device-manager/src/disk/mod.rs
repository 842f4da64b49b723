//! A disk in service: the thread that owns it, and the handle through which others ask it for work.

mod prepare;
mod spec;
mod worker;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::coverage::Stretch;
use stagger_model::{BlockInfo, BlockNumber, ClusterId, DiskId, StreamId, Take, TakeId};
use stagger_proto::v1::DiskState;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::prepare::{Formatted, format};
pub use self::spec::DiskSpec;
use crate::Error;
use crate::device::{Backend, Threads, Uring};
use crate::store::{Fragment, Outcome};

/// When this many commands wait, their senders do.
const QUEUE: usize = 256;
/// How long a disk that is out of service is left before it is tried again.
const RETRY: Duration = Duration::from_secs(3);

/// Whose work it is, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Admitted,
    BestEffort,
}

pub type Reply<T> = oneshot::Sender<Result<T, Status>>;

/// Some blocks of a take, which must be of `stream` for the ticket to cover them.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub stream: StreamId,
    pub take: TakeId,
    pub range: Range<BlockNumber>,
}

#[derive(Debug)]
pub enum Command {
    Put {
        take: Arc<Take>,
        fragments: Vec<Fragment>,
        class: Class,
        reply: Reply<()>,
    },
    /// `blocks` are within a run, and `outcomes` has room for all of them.
    Read {
        blocks: Blocks,
        class: Class,
        outcomes: mpsc::Sender<Outcome>,
    },
    Index {
        blocks: Blocks,
        reply: Reply<Vec<BlockInfo>>,
    },
    Take {
        take: TakeId,
        reply: Reply<Option<Arc<Take>>>,
    },
    Holdings {
        stream: StreamId,
        reply: Reply<Vec<(TakeId, Vec<Stretch>)>>,
    },
    Orders(Arc<Orders>),
    /// Writes everything out and ends the thread.
    Stop,
}

/// What the scheduler wants deleted.
#[derive(Debug, Default)]
pub struct Orders {
    pub erase: Vec<StreamId>,
    pub keep: HashMap<StreamId, Duration>,
}

/// How a disk is doing.
#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub id: Option<DiskId>,
    pub state: DiskState,
    pub problem: String,
    pub io: &'static str,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub damaged_blocks: u64,
    /// Streams that are gone from it, and that it takes no more of.
    pub erased: HashSet<StreamId>,
}

#[derive(Clone, Debug)]
pub struct Disk {
    pub spec: DiskSpec,
    commands: mpsc::Sender<Command>,
    condition: watch::Sender<Condition>,
}

/// What a disk's thread works with.
struct Owner {
    spec: DiskSpec,
    cluster: ClusterId,
    commands: mpsc::Receiver<Command>,
    condition: watch::Sender<Condition>,
    opened: Option<oneshot::Sender<Result<(), Error>>>,
}

impl Disk {
    /// Starts the thread of the disk at `spec`, where the disk `known` was last time. The receiver
    /// gets the outcome of the first attempt to open it.
    pub fn start(
        spec: DiskSpec,
        known: Option<DiskId>,
        cluster: ClusterId,
        allow_io_uring: bool,
    ) -> Result<(Self, oneshot::Receiver<Result<(), Error>>), Error> {
        let (commands, inbox) = mpsc::channel(QUEUE);
        let (opened, outcome) = oneshot::channel();
        let condition = Condition { id: known, state: DiskState::Opening, ..Default::default() };
        let disk = Self { spec: spec.clone(), commands, condition: watch::Sender::new(condition) };
        let condition = disk.condition.clone();
        let owner = Owner { spec, cluster, commands: inbox, condition, opened: Some(opened) };
        std::thread::Builder::new().name("disk".into()).spawn(move || {
            match allow_io_uring.then(Uring::runtime) {
                Some(Ok(run)) => return run(Box::pin(owner.serve::<Uring>())),
                Some(Err(error)) => tracing::info!("io_uring is refused ({error}); using threads"),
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

    pub fn count_damaged_block(&self) {
        self.condition.send_modify(|condition| condition.damaged_blocks += 1);
    }

    pub async fn send(&self, command: Command) -> Result<(), Status> {
        self.commands.send(command).await.map_err(|_| self.out_of_service())
    }

    /// Passes on orders, unless the disk is too busy for them now. They are repeated anyway.
    pub fn offer(&self, orders: Arc<Orders>) {
        drop(self.commands.try_send(Command::Orders(orders)));
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await?;
        answer.await.map_err(|_| self.out_of_service())?
    }

    /// Returns once everything is written out and the disk is closed.
    pub async fn stop(&self) {
        drop(self.commands.send(Command::Stop).await);
        self.commands.closed().await;
    }

    /// A disk out of service drops its commands, and this is what their senders are told.
    pub fn out_of_service(&self) -> Status {
        let problem = self.condition().problem.clone();
        let problem = if problem.is_empty() { "it is starting or stopping" } else { &problem };
        Status::unavailable(format!("disk {} is out of service: {problem}", self.spec))
    }
}

impl Owner {
    /// Opens the disk, and again whenever it fails, until told to stop.
    async fn serve<B: Backend>(mut self) {
        loop {
            let mut id = self.condition.borrow().id;
            let store = prepare::open::<B>(&self.spec, self.cluster, &mut id).await;
            self.condition.send_modify(|condition| (condition.id, condition.io) = (id, B::NAME));
            let error = match store {
                Err(error) => error,
                Ok(store) => {
                    self.enter(DiskState::Ok, String::new());
                    let worker = worker::Worker::new(store, self.condition.clone());
                    self.report_opened(Ok(()));
                    match worker.run(&mut self.commands).await {
                        Ok(()) => return,
                        Err(error) => error,
                    }
                }
            };
            let state = match error {
                Error::Missing => DiskState::Missing,
                Error::Foreign(_) => DiskState::Foreign,
                _ => DiskState::Failed,
            };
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
