//! Chooses the disks and the slot of each recording, at its start and when disks come and go.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::layout::placement;
use stagger_model::layout::placement::Candidate;
use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::{BytesPerSecond, DiskId, GrantId, Layout, Redundancy, StreamId};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::Access;
use stagger_rpc::monotonic_now;
use tonic::Status;

use super::State;
use super::leases::demand;
use crate::catalog::records::{Disk, Stream};

/// The slots of the running recordings, by ring. [`State`] keeps this index in step with its
/// leases.
#[derive(Debug, Default)]
pub struct Slots {
    by_ring: HashMap<Arc<[DiskId]>, RingSlots>,
}

/// The stream and slot of each recording on one ring.
type RingSlots = HashMap<GrantId, (StreamId, u32)>;

impl Slots {
    pub fn add(&mut self, claims: &TicketClaims) {
        if let Some(layout) = claims
            .layout
            .as_ref()
            .filter(|_| claims.access == Access::Record)
        {
            self.by_ring
                .entry(layout.ring().clone())
                .or_default()
                .insert(claims.grant, (claims.stream, claims.slot));
        }
    }

    pub fn remove(&mut self, claims: &TicketClaims) {
        let Some(ring) = claims.layout.as_ref().map(Layout::ring) else {
            return;
        };
        let Some(slots) = self.by_ring.get_mut(ring) else {
            return;
        };
        if slots.remove(&claims.grant).is_some() && slots.is_empty() {
            self.by_ring.remove(ring);
        }
    }

    /// The stream and slot of each recording whose ring includes `disk`.
    fn on(&self, disk: DiskId) -> impl Iterator<Item = (StreamId, u32)> {
        self.by_ring
            .iter()
            .filter(move |(ring, _)| ring.contains(&disk))
            .flat_map(|(_, slots)| slots.values().copied())
    }
}

impl State {
    /// Describes `disk` for placement, with its capacity as its weight.
    pub(super) fn candidate(&self, disk: &Disk) -> Candidate<'_> {
        let weight = disk.capacity_bytes.max(1) as f64;
        let load = self.ledger.incoming(disk.id).0 as f64 / weight;
        Candidate {
            disk: disk.id,
            domain: self.domain_of(disk.id).unwrap_or_default(),
            weight,
            load,
        }
    }

    /// The disks that are in service and not being decommissioned, and so may be given footage.
    pub(super) fn open_disks(&self) -> Vec<Candidate<'_>> {
        let open = self.expected_disks().filter(|disk| self.is_open(disk.id));
        open.map(|disk| self.candidate(disk)).collect()
    }

    fn is_open(&self, disk: DiskId) -> bool {
        self.in_service.contains_key(&disk) && self.decommission_cause(disk).is_none()
    }

    /// Whether recordings can rely on `disk`. A quarantined disk counts as absent, unless all disks
    /// are quarantined.
    fn is_fit(&self, disk: DiskId) -> bool {
        self.in_service.contains_key(&disk)
            && (!self.quarantined.contains(&disk)
                || self.quarantined.len() == self.in_service.len())
    }

    /// Chooses a layout for `stream`, weighted by capacity so that all disks fill together.
    pub(super) fn place(&self, stream: &Stream, start: u32) -> Result<Layout, Status> {
        self.place_by(stream, start, |disk| disk.weight)
    }

    fn place_by(
        &self,
        stream: &Stream,
        start: u32,
        weight: impl Fn(&Candidate) -> f64,
    ) -> Result<Layout, Status> {
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        let candidates = |is_in_service: bool, cause: Option<SubstitutionCause>| {
            let disks = self.expected_disks().filter(move |disk| {
                self.is_fit(disk.id) == is_in_service && self.decommission_cause(disk.id) == cause
            });
            disks.map(|disk| self.candidate(disk))
        };
        let mut present: Vec<_> = candidates(true, None).collect();
        let mut absent: Vec<_> = candidates(false, None).collect();
        // A disk that is being decommissioned is better than too few disks.
        if present.len() + absent.len() <= wanted.parity() as usize {
            absent.extend(candidates(false, Some(SubstitutionCause::Away)));
            present.extend(candidates(true, Some(SubstitutionCause::Away)));
        }
        if present.is_empty() {
            present.extend(candidates(true, Some(SubstitutionCause::Drained)));
        }
        for disk in &mut present {
            disk.weight = weight(disk);
        }
        let slowest = present
            .iter()
            .filter_map(|disk| self.ledger.slowest(disk.disk))
            .min();
        let data =
            placement::fragments_for(stream.rate, slowest.unwrap_or(BytesPerSecond(u64::MAX)));
        placement::place_without(&present, &absent, wanted, data, start)
            .ok_or_else(|| Status::unavailable("no disk is in service; `stagger status` says why"))
    }

    /// Returns `claims` with a layout for the recorder of `stream`. Disks are weighted by capacity,
    /// or by spare disk time once the slower disks cannot carry their share.
    pub(super) fn lay_out(
        &mut self,
        stream: &Stream,
        claims: &TicketClaims,
    ) -> Result<TicketClaims, Status> {
        let by_space = self.with_layout(claims, self.place(stream, 0)?);
        if self.fits(&by_space, stream) {
            return Ok(by_space);
        }
        let by_time = self.place_by(stream, 0, |disk| self.ledger.spare(disk.disk).max(1.0))?;
        let by_time = self.with_layout(claims, by_time);
        Ok(if self.fits(&by_time, stream) {
            by_time
        } else {
            by_space
        })
    }

    /// Whether the ledger has capacity for `claims`, in place of the stream's current recorder.
    fn fits(&mut self, claims: &TicketClaims, stream: &Stream) -> bool {
        demand(claims, None).is_none_or(|demand| {
            self.ledger
                .check(&demand, stream.recorder, monotonic_now())
                .is_ok()
        })
    }

    /// Returns `claims` with `layout`, and with the least used slot if the layout is new.
    fn with_layout(&self, claims: &TicketClaims, layout: Layout) -> TicketClaims {
        if claims.layout.as_ref() == Some(&layout) {
            return claims.clone();
        }
        let others = self
            .slots
            .on(layout.ring()[0])
            .filter(|&(stream, _)| stream != claims.stream);
        let slot = placement::least_loaded_slot(&layout, others.map(|(_, slot)| slot));
        TicketClaims {
            layout: Some(layout),
            slot,
            ..claims.clone()
        }
    }

    /// Returns new claims for a running recorder after the disks have changed.
    pub(super) fn lay_out_again(&mut self, stream: &Stream, claims: &TicketClaims) -> TicketClaims {
        let claims = TicketClaims {
            epoch: self.last_rebalance_epoch(),
            ..claims.clone()
        };
        let Some(old) = &claims.layout else {
            return claims;
        };
        // In a cluster too large for one ring, any healthy ring is as good as another.
        let keeps_ring = self.in_service.len() > Layout::MAX_RING
            && old
                .ring()
                .iter()
                .all(|&disk| self.is_open(disk) && self.is_fit(disk))
            && !self.could_be_safer(stream, old);
        if keeps_ring {
            claims
        } else {
            self.lay_out(stream, &claims).unwrap_or(claims)
        }
    }

    /// Whether `layout` lacks parity or spans too few machines, as one chosen during an outage may.
    fn could_be_safer(&self, stream: &Stream, layout: &Layout) -> bool {
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        layout.redundancy().parity() < wanted.parity()
            || !placement::spans_domains(layout, |disk| self.domain_of(disk))
                && placement::can_span_domains(&self.open_disks(), layout.redundancy())
    }
}
