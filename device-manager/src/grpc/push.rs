//! Pushes one disk's share of a take to a client: each run is read when its schedule says, and each
//! block is sent when the client has room.
//!
//! One task owns each push. A client that pauses holds the few runs that were already read for it,
//! and no disk time. The push ends with an error if the disk fails, hangs or sheds the viewer.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use stagger_model::bank::BANK_TIMEOUT;
use stagger_model::sched::prefetch::split_run;
use stagger_model::sched::schedule::{RunDeadlines, ViewerSchedule};
use stagger_model::sched::timing::{READ_LEAD, REQUEST_AHEAD, Timetable};
use stagger_model::{BlockNumber, GapReason, Strand};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::{self, Access, pushed};
use stagger_rpc::quic::{PushReplies, PushRequests};
use stagger_rpc::{instant_of, monotonic_now};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::bank::FragmentSource;
use crate::format::Fragment;
use crate::worker::{AdmittedPush, Blocks, Command, Disk, DiskError, ReadRequest, SharedRead};

/// How many runs a best-effort push may have requested, beside the one being sent.
const EXPORT_RUNS: usize = 1;

type Sender = mpsc::Sender<Result<v1::Pushed, Status>>;
/// The blocks of a run that has been requested from the disk, and the disk's answer.
type RequestedRun = (
    Range<BlockNumber>,
    oneshot::Receiver<Result<SharedRead, DiskError>>,
);

/// A push of one fragment of some blocks of a strand, whose ticket has been checked.
#[derive(Debug)]
pub struct Push {
    pub disk: Disk,
    pub claims: Arc<TicketClaims>,
    pub strand: Arc<Strand>,
    /// Which of each block's fragments to send.
    pub fragment: usize,
    pub blocks: Range<BlockNumber>,
    /// When the first block plays, in seconds from now.
    pub due: f64,
}

impl Push {
    /// Spawns the push. `first` and the later `requests` say how far the client lets it read and
    /// send.
    pub fn start(self, first: v1::PushRequest, mut requests: PushRequests) -> PushReplies {
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            let (credit, allowed) = watch::channel(first);
            let listen = async {
                while let Some(request) = requests.try_next().await? {
                    credit.send_replace(request);
                }
                // The client has stopped sending, but what it has allowed is still pushed.
                drop(credit);
                std::future::pending().await
            };
            let viewer = Arc::new(self.viewer());
            let (requested, queue) = mpsc::channel(self.max_queued_runs());
            let push = async {
                tokio::try_join!(
                    self.request_runs(allowed.clone(), &viewer, requested),
                    self.send_blocks(allowed.clone(), &viewer, queue, &sender)
                )
            };
            let outcome = tokio::select! {
                () = sender.closed() => Ok(()),
                () = viewer.shed.cancelled() => Err(self.overloaded()),
                () = self.disk.watchdog.hung() => Err(self.disk.out_of_service().into()),
                outcome = listen => outcome,
                outcome = push => outcome.map(drop),
            };
            drop(viewer);
            if let Err(status) = outcome {
                let _ = sender.send(Err(status)).await;
            }
        });
        ReceiverStream::new(receiver).boxed()
    }

    /// Whether this is a playback with deadlines, rather than a best-effort export or a repair.
    fn is_admitted(&self) -> bool {
        self.claims.access == Access::Play
    }

    /// The seconds that one block lasts at the ticket's speed.
    fn step(&self) -> f64 {
        1.0 / self.claims.speed.max(1.0 / 1024.0)
    }

    fn viewer(&self) -> AdmittedPush {
        let layout = &self.strand.take.layout;
        let part = layout.fraction_on(layout.ring()[self.strand.place()])
            * f64::from(layout.redundancy().data());
        let interval = Duration::from_secs_f64(self.step() / part);
        AdmittedPush {
            grant: self.claims.grant,
            admitted: self.claims.admitted_at,
            interval,
            shed: Default::default(),
        }
    }

    /// How many runs may be requested from the disk and not yet sent.
    fn max_queued_runs(&self) -> usize {
        let in_reach = REQUEST_AHEAD
            .div_duration_f64(self.viewer().interval * self.strand.take.layout.run_blocks())
            .ceil() as usize;
        if self.is_admitted() {
            in_reach * 2 + self.claims.depth as usize
        } else {
            EXPORT_RUNS
        }
    }

    /// The error that tells a viewer why it was shed.
    fn overloaded(&self) -> Status {
        let disk = &self.disk.spec;
        let slowdown = self.disk.status().load.slowdown;
        let cause = match slowdown {
            1.2.. => format!("it is taking {slowdown:.1} times as long as it should"),
            _ if self.disk.status().load.cache_tally.hits > 0.0 => {
                "its bank has failed, or cameras are sending more than their rates".into()
            }
            _ => "cameras are sending more than their rates".into(),
        };
        Status::resource_exhausted(format!(
            "disk {disk} is overloaded, as {cause}, so its newest viewers were stopped to keep \
             recording whole; see `stagger status`, and try again later"
        ))
    }

    /// Requests each run from the disk when the client wants it and the schedule allows, and queues
    /// it for [`Self::send_blocks`].
    async fn request_runs(
        &self,
        mut allowed: watch::Receiver<v1::PushRequest>,
        viewer: &Arc<AdmittedPush>,
        requested: mpsc::Sender<RequestedRun>,
    ) -> Result<(), Status> {
        let layout = &self.strand.take.layout;
        let first = self.blocks.start;
        let ours =
            |run: &Range<BlockNumber>| self.strand.fragment_of(run.start) == Some(self.fragment);
        // A strand that has none of this fragment would otherwise be searched for ever.
        if !layout
            .runs(first..first + self.strand.period_blocks())
            .any(|run| ours(&run))
        {
            return Ok(());
        }
        let timetable = Timetable {
            first: self.due,
            step: self.step(),
        };
        let mut schedule = ViewerSchedule::new(monotonic_now(), timetable, self.claims.depth);
        let runs = layout.runs(self.blocks.clone()).filter(ours);
        for blocks in runs.flat_map(|run| {
            split_run(
                run.start.0 - first.0..run.end.0 - first.0,
                timetable,
                self.claims.depth,
            )
        }) {
            let run = first + blocks.start..first + blocks.end;
            let lap = run.start.0 / layout.lap_blocks();
            let need = self.is_admitted().then(|| schedule.next_run(lap, blocks));
            let is_prefetch = need.as_ref().is_some_and(RunDeadlines::is_prefetch);
            let Ok(place) = requested.reserve().await else {
                break;
            };
            if allowed
                .wait_for(|allowed| is_prefetch || run.start.0 < allowed.wanted)
                .await
                .is_err()
            {
                break;
            }
            let need = need.map(|need| need.asked_at(monotonic_now()));
            if let Some(release) = need
                .map(|need| need.release())
                .filter(|&release| monotonic_now() < release)
            {
                tokio::time::sleep_until(instant_of(release)).await;
            }
            let (reply, read) = oneshot::channel();
            let blocks = Blocks {
                stream: self.claims.stream,
                strand: self.strand.id,
                range: run.clone(),
            };
            let admitted = need.map(|need| (need, viewer.clone()));
            let is_repair = self.claims.access == Access::Repair;
            self.disk
                .send(Command::Read(ReadRequest {
                    blocks,
                    admitted,
                    is_repair,
                    avoids_bank: false,
                    reply,
                }))
                .await?;
            place.send((run, read));
        }
        Ok(())
    }

    /// Sends the blocks of each requested run in order, as the client makes room for them.
    async fn send_blocks(
        &self,
        mut allowed: watch::Receiver<v1::PushRequest>,
        viewer: &Arc<AdmittedPush>,
        mut queue: mpsc::Receiver<RequestedRun>,
        sender: &Sender,
    ) -> Result<(), Status> {
        while let Some((run, read)) = queue.recv().await {
            let mut read = read.await.map_err(|_| self.disk.out_of_service())??;
            for number in (run.start.0..run.end.0).map(BlockNumber) {
                if allowed
                    .wait_for(|allowed| number.0 < allowed.until)
                    .await
                    .is_err()
                {
                    return Ok(());
                }
                let found = self.load(&mut read, number..run.end, viewer).await?;
                let outcome = Some(self.verify(number, found).await);
                if sender
                    .send(Ok(v1::Pushed {
                        number: number.0,
                        outcome,
                    }))
                    .await
                    .is_err()
                {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Returns the fragment of the first block in `rest`, the blocks of `read` that are not yet
    /// sent. If the bank fails to return it in time, `read` is replaced by a new read from the
    /// disk.
    async fn load(
        &self,
        read: &mut SharedRead,
        rest: Range<BlockNumber>,
        viewer: &Arc<AdmittedPush>,
    ) -> Result<Result<Fragment, GapReason>, Status> {
        let number = rest.start;
        let source = match self.block_of(read, number).await? {
            Ok(source) => source,
            Err(reason) => return Ok(Err(reason)),
        };
        if let Ok(Ok(fragment)) = tokio::time::timeout(BANK_TIMEOUT, source.load()).await {
            return Ok(Ok(fragment));
        }
        *read = self.read_again(rest, viewer).await?;
        Ok(match self.block_of(read, number).await? {
            // If the block is still only on the bank, this waits for however long that takes.
            Ok(source) => source.load().await,
            Err(reason) => Err(reason),
        })
    }

    /// Waits until `read` has got to block `number`, and returns where that is.
    async fn block_of(
        &self,
        read: &mut SharedRead,
        number: BlockNumber,
    ) -> Result<Result<FragmentSource, GapReason>, Status> {
        let outcomes = read
            .wait_for(|read| read.last().is_some_and(|(last, _)| number <= *last))
            .await;
        let outcomes = outcomes.map_err(|_| self.disk.out_of_service())?;
        let (first, _) = &outcomes[0];
        let (_, found) = &outcomes[(number.0 - first.0) as usize];
        Ok(found.clone())
    }

    /// Reads `range` from the disk, because the bank has failed or is slow. A viewer's read gets an
    /// early deadline.
    async fn read_again(
        &self,
        range: Range<BlockNumber>,
        viewer: &Arc<AdmittedPush>,
    ) -> Result<SharedRead, DiskError> {
        let timetable = Timetable {
            first: READ_LEAD.as_secs_f64(),
            step: self.step(),
        };
        let need = ViewerSchedule::new(monotonic_now(), timetable, 1)
            .next_run(0, 0..range.end.0 - range.start.0);
        let blocks = Blocks {
            stream: self.claims.stream,
            strand: self.strand.id,
            range,
        };
        let admitted = self.is_admitted().then(|| (need, viewer.clone()));
        let is_repair = self.claims.access == Access::Repair;
        self.disk
            .request(|reply| {
                Command::Read(ReadRequest {
                    blocks,
                    admitted,
                    is_repair,
                    avoids_bank: true,
                    reply,
                })
            })
            .await
    }

    /// Passes a fragment only if it is intact and within the ticket's range, and otherwise gives a
    /// gap. Damage is reported to the disk.
    async fn verify(
        &self,
        number: BlockNumber,
        found: Result<Fragment, GapReason>,
    ) -> pushed::Outcome {
        let reason = match found {
            Ok(Fragment { info, .. })
                if info.to < self.claims.from || self.claims.to < info.from =>
            {
                GapReason::Missing
            }
            Ok(fragment) if fragment.is_intact() => {
                let info = Some(fragment.info.into());
                let payload = fragment.payload;
                return pushed::Outcome::Fragment(v1::Fragment { info, payload });
            }
            Ok(_) => GapReason::Damaged,
            Err(reason) => reason,
        };
        if reason == GapReason::Damaged {
            let _ = self
                .disk
                .send(Command::Damaged(self.strand.id, number))
                .await;
        }
        pushed::Outcome::Absent(GapReason::code(Some(reason)))
    }
}
