//! A queue of puts that wait for the journal.

use std::collections::VecDeque;

use stagger_model::StreamId;

use super::{Put, size};

/// Puts in order of arrival, with a running total of their payloads. Every new put is checked
/// against that total, so it must not cost a pass over the queue.
#[derive(Default)]
pub struct PutQueue {
    puts: VecDeque<Put>,
    bytes: u64,
}

impl PutQueue {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.puts.is_empty()
    }

    pub fn push(&mut self, put: Put) {
        self.bytes += size(&put.fragments);
        self.puts.push_back(put);
    }

    pub fn extend(&mut self, puts: impl IntoIterator<Item = Put>) {
        for put in puts {
            self.push(put);
        }
    }

    /// Takes the oldest puts, until they come to `max_bytes`.
    pub fn take_batch(&mut self, max_bytes: u64) -> Vec<Put> {
        let mut batch = Vec::new();
        let mut taken = 0;
        while taken < max_bytes
            && let Some(put) = self.puts.pop_front()
        {
            taken += size(&put.fragments);
            batch.push(put);
        }
        self.bytes -= taken;
        batch
    }

    /// Drops the puts of a stream that has been removed.
    pub fn forget(&mut self, stream: StreamId) {
        self.puts.retain(|put| put.strand.take.stream != stream);
        self.bytes = self.puts.iter().map(|put| size(&put.fragments)).sum();
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::MonoTime;
    use tokio::sync::oneshot;

    use super::*;
    use crate::store::tests::{fragment, strand};

    fn put(stream: u64, bytes: usize) -> Put {
        let strand = strand(stream);
        let fragments = vec![fragment(&strand, 0, bytes)];
        Put {
            strand,
            fragments,
            arrived_at: MonoTime::ZERO,
            reply: oneshot::channel().0,
        }
    }

    #[test]
    fn the_total_follows_what_is_added_taken_and_forgotten() {
        let mut queue = PutQueue::default();
        queue.extend([put(1, 100), put(2, 200), put(1, 400), put(2, 800)]);
        assert_eq!(queue.bytes(), 1500);
        assert_eq!(queue.take_batch(150).len(), 2);
        assert_eq!(queue.bytes(), 1200);
        queue.forget(StreamId(2));
        assert_eq!(queue.bytes(), 400);
        assert_eq!(queue.take_batch(u64::MAX).len(), 1);
        assert!(queue.is_empty() && queue.bytes() == 0);
    }
}
