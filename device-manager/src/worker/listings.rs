//! The listings that need reads. They take turns with the disk's other work, one read at a time.

use std::collections::VecDeque;

use stagger_model::lifecycle::repair::EvictionWatermark;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::{MonoTime, StreamId};
use stagger_rpc::monotonic_now;

use super::{DiskError, Reply};
use crate::device::Device;
use crate::store::{Listing, ListingPage, Store};

/// The most listings that wait for reads. A further one is refused.
const MAX_WAITING: usize = 256;

/// A listing in progress, and where to send it.
pub struct Request {
    pub stream: StreamId,
    pub listing: Listing,
    pub reply: Reply<(ListingPage, Option<EvictionWatermark>)>,
}

/// The listings that wait for a read, in the order in which they get one.
#[derive(Default)]
pub struct Listings {
    waiting: VecDeque<Request>,
    last_read_at: MonoTime,
}

impl Listings {
    /// Answers the request if that needs no read, and otherwise has it wait for its turn.
    pub fn answer(&mut self, mut request: Request, store: &Store<impl Device>) {
        if let Some(listed) = store.continue_listing(&mut request.listing) {
            let _ = request
                .reply
                .send(Ok((listed, store.watermark(request.stream))));
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back(request);
        } else {
            let _ = request.reply.send(Err(DiskError::ListingQueueFull));
        }
    }

    /// The job for the next read, if any listing waits.
    pub fn job(&self) -> Option<Job> {
        let job = Job {
            class: IoClass::BestEffort,
            place: Default::default(),
            bytes: 0,
            due: self.last_read_at,
        };
        (!self.waiting.is_empty()).then_some(job)
    }

    /// Does one read for the listing whose turn it is.
    pub async fn read(&mut self, store: &mut Store<impl Device>) {
        self.waiting.retain(|request| !request.reply.is_closed());
        if let Some(mut request) = self.waiting.pop_front() {
            store.read_for_listing(&mut request.listing).await;
            self.last_read_at = monotonic_now();
            self.answer(request, store);
        }
    }
}
