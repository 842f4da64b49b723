//! The worker's reads and writes of blobs. They are best effort, so they make no stream late.

use std::collections::VecDeque;

use stagger_model::MonoTime;
use stagger_model::device::profile::DiskPosition;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_rpc::blobs::BlobListing;
use stagger_rpc::monotonic_now;

use super::{BlobCommand, DiskError, JobKey, Worker};
use crate::device::Device;
use crate::error::Error;

/// A command that finds this many waiting is dropped, and its sender is told to try again.
const MAX_WAITING: usize = 16;

/// The blob commands that wait for IO, oldest first, each with its time of arrival.
#[derive(Default)]
pub struct BlobQueue(VecDeque<(MonoTime, BlobCommand)>);

impl<D: Device> Worker<D> {
    /// Answers a listing at once, and queues any other command.
    pub(super) fn accept_blob(&mut self, command: BlobCommand) {
        match command {
            BlobCommand::List { reply } => {
                let _ = reply.send(Ok(BlobListing {
                    lengths: self.store.blobs().collect(),
                    limit_bytes: self.store.blob_limit(),
                    page_bytes: self.store.geometry().page_bytes,
                }));
            }
            BlobCommand::Put { .. } if self.is_read_only => {}
            _ if self.blobs.0.len() >= MAX_WAITING => {}
            command => self.blobs.0.push_back((monotonic_now(), command)),
        }
    }

    /// Offers the oldest blob command to the rounds.
    pub(super) fn plan_blobs(&mut self) {
        let job = self.blobs.0.front().map(|(due, command)| {
            let bytes = match command {
                BlobCommand::Put { content, .. } => content.len() as u64,
                BlobCommand::Read { key, .. } => self
                    .store
                    .blobs()
                    .find(|(other, _)| other == key)
                    .map_or(0, |(_, length)| length),
                BlobCommand::List { .. } => 0,
            };
            Job {
                class: IoClass::BestEffort,
                place: DiskPosition(0.0),
                bytes,
                due: *due,
            }
        });
        self.rounds.set(JobKey::Blob, job);
    }

    /// Carries out the oldest blob command. Only a failure to write fails the disk.
    pub(super) async fn serve_blob(&mut self) -> Result<(), Error> {
        match self.blobs.0.pop_front().map(|(_, command)| command) {
            Some(BlobCommand::Read { key, reply }) => {
                let content = self
                    .store
                    .read_blob(key)
                    .await
                    .map(Option::unwrap_or_default);
                let _ = reply.send(content.map_err(|_| DiskError::BlobDamaged));
            }
            // A scheduler that has stopped waiting may no longer lead.
            Some(BlobCommand::Put {
                key,
                content,
                reply,
            }) if !reply.is_closed() => {
                let outcome = match self.store.put_blob(key, content).await {
                    Ok(()) => Ok(()),
                    Err(Error::Full) => Err(DiskError::BlobSpaceFull),
                    Err(error) => return Err(error),
                };
                let _ = reply.send(outcome);
            }
            _ => {}
        }
        Ok(())
    }
}
