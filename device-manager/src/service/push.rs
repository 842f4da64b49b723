//! Pushes one disk's share of a take to a client, a run at a time.

use std::ops::Range;
use std::sync::Arc;

use stagger_model::{BlockNumber, DiskId, GapReason, Take};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::{self, pushed};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::class;
use crate::disk::{Blocks, Command, Disk};
use crate::store::Fragment;

pub type Stream = ReceiverStream<Result<v1::Pushed, Status>>;
type Sender = mpsc::Sender<Result<v1::Pushed, Status>>;

#[derive(Debug)]
pub struct Push {
    pub disk: Disk,
    pub id: DiskId,
    pub terms: Arc<Terms>,
    pub take: Arc<Take>,
    pub fragment: usize,
    pub blocks: Range<BlockNumber>,
    /// The client has room for the blocks below this.
    pub until: BlockNumber,
}

impl Push {
    /// A client that stops reading holds one run in memory, and no disk time.
    pub fn start(self, requests: Streaming<v1::PushRequest>) -> Stream {
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            tokio::select! {
                () = sender.closed() => {}
                outcome = self.run(requests, &sender) => if let Err(status) = outcome {
                    drop(sender.send(Err(status)).await);
                },
            }
        });
        receiver.into()
    }

    async fn run(
        mut self,
        mut requests: Streaming<v1::PushRequest>,
        sender: &Sender,
    ) -> Result<(), Status> {
        let layout = self.take.layout.clone();
        let (fragment, id) = (self.fragment, self.id);
        let ours = |run: &Range<BlockNumber>| layout.disk_of(run.start, fragment) == id;
        // Bounded by a turn, as a disk that is not in the ring would otherwise search for ever.
        let turn = self.blocks.start..self.blocks.start + layout.turn_blocks();
        if !layout.runs(turn).any(|run| ours(&run)) {
            return Ok(());
        }
        for run in layout.runs(self.blocks.clone()).filter(ours) {
            while self.until <= run.start {
                let Some(request) = requests.message().await? else { return Ok(()) };
                self.until = BlockNumber(request.until);
            }
            let count = run.end.0 - run.start.0;
            let (outcomes, mut read) = mpsc::channel(count as usize);
            let blocks = Blocks { stream: self.terms.stream, take: self.take.id, range: run };
            self.disk.send(Command::Read { blocks, class: class(&self.terms), outcomes }).await?;
            for _ in 0..count {
                let (number, found) =
                    read.recv().await.ok_or_else(|| self.disk.out_of_service())?;
                let outcome = Some(self.vet(number, found));
                if sender.send(Ok(v1::Pushed { number: number.0, outcome })).await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Lets through only what is whole, and within the ticket's range.
    fn vet(&self, number: BlockNumber, found: Result<Fragment, GapReason>) -> pushed::Outcome {
        let reason = match found {
            Ok(Fragment { info, .. }) if info.to < self.terms.from || self.terms.to < info.from => {
                GapReason::Missing
            }
            Ok(fragment) if fragment.is_whole() => {
                let (info, payload) = (Some(fragment.info.into()), fragment.payload);
                return pushed::Outcome::Fragment(v1::Fragment { info, payload });
            }
            Ok(_) => GapReason::Damaged,
            Err(reason) => reason,
        };
        if reason == GapReason::Damaged {
            let (disk, stream) = (&self.disk.spec, &self.take.stream_name);
            tracing::error!(take = %self.take.id, "disk {disk}: block {number} of {stream} is damaged");
            self.disk.count_damaged_block();
        }
        pushed::Outcome::Absent(GapReason::code(Some(reason)))
    }
}
