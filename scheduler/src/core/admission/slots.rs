//! An index of the running recordings and imports by ring.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::{DiskId, GrantId, Layout, StreamId};
use stagger_proto::ticket::{Access, TicketClaims};

/// The stream of each writer on one ring, and its slot unless it is an import.
type Writers = HashMap<GrantId, (StreamId, Option<u32>)>;

/// The writers of each ring. Admission keeps this index in step with its leases.
#[derive(Debug, Default)]
pub struct Slots {
    by_ring: HashMap<Arc<[DiskId]>, Writers>,
}

impl Slots {
    pub(super) fn add(&mut self, claims: &TicketClaims) {
        if let Some(layout) = claims.layout.as_ref().filter(|_| claims.allows_writing()) {
            let slot = (claims.access == Access::Record).then_some(claims.slot);
            let writers = self.by_ring.entry(layout.ring().clone()).or_default();
            writers.insert(claims.grant, (claims.stream, slot));
        }
    }

    pub(super) fn remove(&mut self, claims: &TicketClaims) {
        if let Some(ring) = claims.layout.as_ref().map(Layout::ring)
            && let Some(writers) = self.by_ring.get_mut(ring)
            && writers.remove(&claims.grant).is_some()
            && writers.is_empty()
        {
            self.by_ring.remove(ring);
        }
    }

    fn writers_on(&self, disk: DiskId) -> impl Iterator<Item = (StreamId, Option<u32>)> {
        let rings = self
            .by_ring
            .iter()
            .filter(move |(ring, _)| ring.contains(&disk));
        rings.flat_map(|(_, writers)| writers.values().copied())
    }

    /// The slots that the recordings of streams other than `except` have on `disk`.
    pub fn taken_on(&self, disk: DiskId, except: StreamId) -> impl Iterator<Item = u32> {
        self.writers_on(disk)
            .filter_map(move |(stream, slot)| slot.filter(|_| stream != except))
    }

    /// Whether any recording or import writes to `disk`.
    pub fn is_written(&self, disk: DiskId) -> bool {
        self.writers_on(disk).next().is_some()
    }
}
