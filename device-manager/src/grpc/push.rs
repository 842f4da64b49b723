//! Pushes one disk's share of a take to a client: each run is read when its schedule says, and
//! each block is sent when the client has room.
//!
//! A client that stops holds the few runs that were already read for it, and no disk time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use stagger_model::bank::PATIENCE;
use stagger_model::sched::prefetch::pieces;
use stagger_model::sched::timing::{LEAD, Need, REACH, Schedule, Timetable};
use stagger_model::{BlockNumber, GapReason, Strand};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::{self, Access, pushed};
use stagger_rpc::quic::{Replies, Requests};
use stagger_rpc::{instant_of, moment};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::bank::FragmentSource;
use crate::format::Fragment;
use crate::worker::{Blocks, Command, Disk, DiskError, ReadRequest, SharedRead, Viewer};

/// The runs that an export has asked for, beside the one being sent.
const EXPORT_RUNS: usize = 1;

type Sender = mpsc::Sender<Result<v1::Pushed, Status>>;
type RequestedRun = (
    Range<BlockNumber>,
    oneshot::Receiver<Result<SharedRead, DiskError>>,
);

#[derive(Debug)]
pub struct Push {
    pub disk: Disk,
    pub claims: Arc<Terms>,
    pub strand: Arc<Strand>,
    pub fragment: usize,
    pub blocks: Range<BlockNumber>,
    /// When the first of those plays, in seconds from now.
    pub due: f64,
}

impl Push {
    pub fn start(self, first: v1::PushRequest, mut requests: Requests) -> Replies {
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            let (credit, allowed) = watch::channel(first);
            let listen = async {
                while let Some(request) = requests.try_next().await? {
                    credit.send_replace(request);
                }
                // What it has allowed is still sent.
                drop(credit);
                std::future::pending().await
            };
            let (viewer, (requested, queue)) = (
                Arc::new(self.viewer()),
                mpsc::channel(self.max_queued_runs()),
            );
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
                drop(sender.send(Err(status)).await);
            }
        });
        ReceiverStream::new(receiver).boxed()
    }

    fn is_admitted(&self) -> bool {
        self.claims.access == Access::Play
    }

    /// The seconds that a block lasts.
    fn step(&self) -> f64 {
        1.0 / self.claims.speed.max(1.0 / 1024.0)
    }

    fn viewer(&self) -> Viewer {
        let layout = &self.strand.take.layout;
        let part = layout.part_on(layout.ring()[self.strand.place()])
            * f64::from(layout.redundancy().data());
        let interval = Duration::from_secs_f64(self.step() / part);
        Viewer {
            grant: self.claims.grant,
            admitted: self.claims.admitted,
            interval,
            shed: Default::default(),
        }
    }

    fn max_queued_runs(&self) -> usize {
        let in_reach = REACH
            .div_duration_f64(self.viewer().interval * self.strand.take.layout.run_blocks())
            .ceil() as usize;
        if self.is_admitted() {
            in_reach * 2 + self.claims.depth as usize
        } else {
            EXPORT_RUNS
        }
    }

    fn overloaded(&self) -> Status {
        let (disk, slowdown) = (&self.disk.spec, self.disk.status().load.slowdown);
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

    async fn request_runs(
        &self,
        mut allowed: watch::Receiver<v1::PushRequest>,
        viewer: &Arc<Viewer>,
        requested: mpsc::Sender<RequestedRun>,
    ) -> Result<(), Status> {
        let (layout, first) = (&self.strand.take.layout, self.blocks.start);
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
        let mut schedule = Schedule::new(moment(), timetable, self.claims.depth);
        let runs = layout.runs(self.blocks.clone()).filter(ours);
        for blocks in runs.flat_map(|run| {
            pieces(
                run.start.0 - first.0..run.end.0 - first.0,
                timetable,
                self.claims.depth,
            )
        }) {
            let run = first + blocks.start..first + blocks.end;
            let lap = run.start.0 / layout.turn_blocks();
            let need = self.is_admitted().then(|| schedule.need(lap, blocks));
            let is_prefetch = need.as_ref().is_some_and(Need::is_prefetch);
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
            let need = need.map(|need| need.asked_at(moment()));
            if let Some(release) = need
                .map(|need| need.release())
                .filter(|&release| moment() < release)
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

    async fn send_blocks(
        &self,
        mut allowed: watch::Receiver<v1::PushRequest>,
        viewer: &Arc<Viewer>,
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
                let found = match self.block_of(&mut read, number).await? {
                    Ok(source) => match tokio::time::timeout(PATIENCE, source.load()).await {
                        Ok(Ok(fragment)) => Ok(fragment),
                        _ => {
                            read = self.read_again(number..run.end, viewer).await?;
                            match self.block_of(&mut read, number).await? {
                                // Only the bank has it yet, so there is nothing for it but to wait.
                                Ok(source) => source.load().await,
                                Err(reason) => Err(reason),
                            }
                        }
                    },
                    Err(reason) => Err(reason),
                };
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

    async fn block_of(
        &self,
        read: &mut SharedRead,
        number: BlockNumber,
    ) -> Result<Result<FragmentSource, GapReason>, Status> {
        let outcomes = read
            .wait_for(|read| read.last().is_some_and(|last| number <= last.0))
            .await;
        let outcomes = outcomes.map_err(|_| self.disk.out_of_service())?;
        Ok(outcomes[(number.0 - outcomes[0].0.0) as usize].1.clone())
    }

    /// From the disk, as the bank has failed or is slow. A viewer needs it soon.
    async fn read_again(
        &self,
        range: Range<BlockNumber>,
        viewer: &Arc<Viewer>,
    ) -> Result<SharedRead, DiskError> {
        let timetable = Timetable {
            first: LEAD.as_secs_f64(),
            step: self.step(),
        };
        let need = Schedule::new(moment(), timetable, 1).need(0, 0..range.end.0 - range.start.0);
        let blocks = Blocks {
            stream: self.claims.stream,
            strand: self.strand.id,
            range,
        };
        let (admitted, is_repair) = (
            self.is_admitted().then(|| (need, viewer.clone())),
            self.claims.access == Access::Repair,
        );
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

    /// Lets through only what is whole, and within the ticket's range.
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
                let (info, payload) = (Some(fragment.info.into()), fragment.payload);
                return pushed::Outcome::Fragment(v1::Fragment { info, payload });
            }
            Ok(_) => GapReason::Damaged,
            Err(reason) => reason,
        };
        if reason == GapReason::Damaged {
            drop(
                self.disk
                    .send(Command::Damaged(self.strand.id, number))
                    .await,
            );
        }
        pushed::Outcome::Absent(GapReason::code(Some(reason)))
    }
}
