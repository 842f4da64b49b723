//! The loop of a disk's thread: takes in commands, and does the most urgent piece of work.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::units::{MIB, show_size};
use stagger_model::{StreamId, Take};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tonic::Status;

use super::{Blocks, Class, Command, Condition, Orders, Reply};
use crate::Error;
use crate::device::Device;
use crate::store::{Fragment, Outcome, Reading, RunId, Store, Writing};

const JOURNAL_INTERVAL: Duration = Duration::from_millis(250);
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const CHORES_INTERVAL: Duration = Duration::from_secs(1);
/// One chunk of compaction this often takes a few percent of a disk's time.
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);
/// Long IOs go in chunks of this size, so that the journal is never kept waiting.
const CHUNK: usize = 2 * MIB as usize;
/// Fragments beyond this are refused until those before them are written.
const MOST_WAITING_BYTES: u64 = 256 * MIB;

struct Put {
    take: Arc<Take>,
    fragments: Vec<Fragment>,
    reply: Reply<()>,
}

impl Put {
    fn bytes(&self) -> u64 {
        self.fragments.iter().map(|fragment| fragment.payload.len() as u64).sum()
    }
}

struct Read {
    blocks: Blocks,
    outcomes: mpsc::Sender<Outcome>,
    reading: Option<Reading>,
}

pub struct Worker<D> {
    store: Store<D>,
    condition: watch::Sender<Condition>,
    unjournalled: VecDeque<Put>,
    /// Imported runs, which are acknowledged by the first commit after they are written.
    imported: Vec<(RunId, u64, Reply<()>)>,
    writing: Option<Writing>,
    /// One read for each push at most, by class.
    reads: [VecDeque<Read>; 2],
    /// Imports and exports take turns.
    import_next: bool,
    orders: Option<Arc<Orders>>,
    journal_at: Instant,
    commit_at: Instant,
    chores_at: Instant,
    compact_at: Instant,
    stopping: bool,
}

impl<D: Device> Worker<D> {
    pub fn new(store: Store<D>, condition: watch::Sender<Condition>) -> Self {
        let now = Instant::now();
        let worker = Self {
            store,
            condition,
            unjournalled: VecDeque::new(),
            imported: Vec::new(),
            writing: None,
            reads: Default::default(),
            import_next: false,
            orders: None,
            journal_at: now,
            commit_at: now,
            chores_at: now,
            compact_at: now,
            stopping: false,
        };
        worker.publish();
        worker
    }

    /// Returns when told to stop, or with the error that has failed the disk.
    pub async fn run(mut self, commands: &mut mpsc::Receiver<Command>) -> Result<(), Error> {
        while !self.stopping {
            for _ in 0..commands.len() {
                let Ok(command) = commands.try_recv() else { break };
                self.accept(command).await;
            }
            if !self.stopping && !self.step(Instant::now()).await? {
                match tokio::time::timeout_at(self.wake_at(), commands.recv()).await {
                    Ok(command) => self.accept(command.unwrap_or(Command::Stop)).await,
                    Err(_) => continue,
                }
            }
        }
        while self.writing.is_some() {
            self.write(Instant::now()).await?;
        }
        while !self.unjournalled.is_empty() {
            self.journal(Instant::now()).await?;
        }
        self.store.drain(Instant::now()).await?;
        self.acknowledge_imports();
        Ok(())
    }

    async fn accept(&mut self, command: Command) {
        match command {
            Command::Put { take, fragments, class, reply } => {
                let put = Put { take, fragments, reply };
                match (self.check(&put), class) {
                    (Err(status), _) => drop(put.reply.send(Err(status))),
                    (Ok(()), Class::Admitted) => self.unjournalled.push_back(put),
                    (Ok(()), Class::BestEffort) => self.stage_import(put),
                }
            }
            Command::Read { blocks, class, outcomes } if self.is_of_stream(&blocks) => {
                self.reads[class as usize].push_back(Read { blocks, outcomes, reading: None });
            }
            Command::Read { .. } => {}
            Command::Index { blocks, reply } => {
                let found = match self.is_of_stream(&blocks) {
                    true => self.store.index(blocks.take, blocks.range).await,
                    false => Vec::new(),
                };
                drop(reply.send(Ok(found)));
            }
            Command::Take { take, reply } => drop(reply.send(Ok(self.store.take(take).cloned()))),
            Command::Holdings { stream, reply } => {
                drop(reply.send(Ok(self.store.holdings(stream))))
            }
            Command::Orders(orders) => self.orders = Some(orders),
            Command::Stop => self.stopping = true,
        }
    }

    fn is_of_stream(&self, blocks: &Blocks) -> bool {
        self.store.take(blocks.take).is_none_or(|take| take.stream == blocks.stream)
    }

    fn check(&self, put: &Put) -> Result<(), Status> {
        let largest = self.store.geometry().largest_fragment();
        let waiting = self.unjournalled.iter().map(Put::bytes).sum::<u64>()
            + self.imported.iter().map(|import| import.1).sum::<u64>();
        if self.is_erased(put.take.stream) {
            Err(Status::not_found("the stream has been removed"))
        } else if self.store.take(put.take.id).is_some_and(|known| *known != put.take) {
            Err(Status::invalid_argument("another take has this id"))
        } else if put.fragments.iter().any(|fragment| fragment.payload.len() as u64 > largest) {
            let largest = show_size(largest);
            Err(Status::out_of_range(format!(
                "a second of this stream is over {largest}, the most that so small a disk takes; \
                 use a larger disk"
            )))
        } else if waiting > MOST_WAITING_BYTES {
            Err(Status::unavailable("the disk is too far behind with its writes"))
        } else {
            Ok(())
        }
    }

    fn is_erased(&self, stream: StreamId) -> bool {
        self.condition.borrow().erased.contains(&stream)
    }

    fn stage_import(&mut self, put: Put) {
        let first = put.fragments.first().map(|f| f.info.number).unwrap_or_default();
        self.imported.push((
            (put.take.id, put.take.layout.run_of(first).start),
            put.bytes(),
            put.reply,
        ));
        for fragment in put.fragments {
            self.store.stage(&put.take, fragment, None, Instant::now());
        }
    }

    /// Does one short piece of work. Returns false if there is none to do yet.
    async fn step(&mut self, now: Instant) -> Result<bool, Error> {
        let congested = self.store.is_congested();
        let recorded = self.store.next_run(|journalled| journalled);
        let imported = self.store.next_run(|journalled| !journalled);
        let import_written = self.imported.iter().any(|import| !self.store.is_pending(import.0));
        let commit_due = self.commit_at <= now || congested || import_written && imported.is_none();

        if self.journal_at <= now && !self.unjournalled.is_empty() && !congested {
            self.journal(now).await?;
        } else if self.writing.is_some() {
            self.write(now).await?;
        } else if commit_due && (self.store.is_dirty() || import_written) {
            self.commit(now).await?;
        } else if let Some((run, _)) = recorded.filter(|&(_, due)| due <= now || congested) {
            self.writing = Some(self.store.begin_write(run).await?);
        } else if self.chores_at <= now {
            self.chores(now).await?;
        } else if !self.reads[Class::Admitted as usize].is_empty() {
            self.read(Class::Admitted).await;
        } else if let Some((run, _)) =
            imported.filter(|_| self.import_next || self.reads[1].is_empty())
        {
            self.import_next = false;
            self.writing = Some(self.store.begin_write(run).await?);
        } else if !self.reads[Class::BestEffort as usize].is_empty() {
            self.import_next = self.read(Class::BestEffort).await;
        } else if congested {
            self.commit(now).await?;
        } else if self.store.wants_compaction() && self.compact_at <= now {
            self.compact_at = now + COMPACTION_INTERVAL;
            self.store.compact(CHUNK as u64).await?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn wake_at(&self) -> Instant {
        let journal = (!self.unjournalled.is_empty()).then_some(self.journal_at);
        let commit = self.store.is_dirty().then_some(self.commit_at);
        let run = self.store.next_run(|_| true).map(|(_, due)| due);
        [journal, commit, run].into_iter().flatten().fold(self.chores_at, Ord::min)
    }

    async fn journal(&mut self, now: Instant) -> Result<(), Error> {
        let (mut batch, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        let most = self.store.journal_batch_bytes();
        while let Some(put) = self.unjournalled.pop_front_if(|_| bytes < most) {
            bytes += put.bytes();
            batch.extend(put.fragments.into_iter().map(|fragment| (put.take.clone(), fragment)));
            replies.push(put.reply);
        }
        if self.unjournalled.is_empty() {
            self.journal_at = now + JOURNAL_INTERVAL;
        }
        self.store.journal(&batch, now).await?;
        replies.into_iter().for_each(|reply| drop(reply.send(Ok(()))));
        Ok(())
    }

    async fn write(&mut self, now: Instant) -> Result<(), Error> {
        if let Some(writing) = &mut self.writing
            && self.store.continue_write(writing, CHUNK, now).await?
        {
            self.writing = None;
        }
        Ok(())
    }

    async fn commit(&mut self, now: Instant) -> Result<(), Error> {
        self.commit_at = now + COMMIT_INTERVAL;
        self.store.commit().await?;
        self.acknowledge_imports();
        self.publish();
        Ok(())
    }

    fn acknowledge_imports(&mut self) {
        let written = self.imported.extract_if(.., |import| !self.store.is_pending(import.0));
        written.for_each(|(_, _, reply)| drop(reply.send(Ok(()))));
    }

    /// Goes on with the first read of `class`. Returns true if that is the end of it.
    async fn read(&mut self, class: Class) -> bool {
        let Some(mut read) = self.reads[class as usize].pop_front() else { return true };
        if read.outcomes.is_closed() {
            return true;
        }
        let mut reading = match read.reading.take() {
            Some(reading) => reading,
            None => self.store.begin_read(read.blocks.take, read.blocks.range.clone()).await,
        };
        for outcome in self.store.continue_read(&mut reading, CHUNK).await {
            drop(read.outcomes.try_send(outcome));
        }
        let done = reading.is_done();
        if !done {
            self.reads[class as usize].push_front(Read { reading: Some(reading), ..read });
        }
        done
    }

    async fn chores(&mut self, now: Instant) -> Result<(), Error> {
        if let Some(orders) = self.orders.take() {
            for &stream in &orders.erase {
                if !self.is_erased(stream) {
                    self.unjournalled.retain(|put| put.take.stream != stream);
                    self.store.erase(stream, now).await?;
                    self.condition.send_modify(|condition| condition.erased.extend([stream]));
                }
            }
            for (&stream, &keep) in &orders.keep {
                self.store.expire(stream, stagger_proto::now() - keep)?;
            }
        }
        let more = self.store.close_idle_extent(now).await?;
        self.chores_at = now + if more { CHORES_INTERVAL / 10 } else { CHORES_INTERVAL };
        self.publish();
        Ok(())
    }

    fn publish(&self) {
        self.condition.send_modify(|condition| {
            condition.capacity_bytes = self.store.geometry().capacity();
            condition.used_bytes = self.store.used_bytes();
        });
    }
}
