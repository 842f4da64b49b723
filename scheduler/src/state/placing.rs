//! Which disks a recording goes to, now and when disks come and go.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_model::layout::placement;
use stagger_model::layout::placement::Candidate;
use stagger_model::layout::substitution::Cause;
use stagger_model::{BytesPerSecond, DiskId, GrantId, Layout, Redundancy, StreamId};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::Access;
use stagger_rpc::moment;
use tonic::Status;

use super::State;
use super::leases::demand;
use crate::catalog::records::{Disk, Stream};

/// The stream and the slot of each running recording, by its ring.
#[derive(Debug, Default)]
pub struct Slots(HashMap<Arc<[DiskId]>, Taken>);

type Taken = HashMap<GrantId, (StreamId, u32)>;

impl Slots {
    pub fn add(&mut self, terms: &Terms) {
        if let Some(layout) = terms
            .layout
            .as_ref()
            .filter(|_| terms.access == Access::Record)
        {
            self.0
                .entry(layout.ring().clone())
                .or_default()
                .insert(terms.grant, (terms.stream, terms.slot));
        }
    }

    pub fn remove(&mut self, terms: &Terms) {
        let Some(ring) = terms.layout.as_ref().map(Layout::ring) else {
            return;
        };
        if self
            .0
            .get_mut(ring)
            .is_some_and(|slots| slots.remove(&terms.grant).is_some() && slots.is_empty())
        {
            self.0.remove(ring);
        }
    }

    fn on(&self, disk: DiskId) -> impl Iterator<Item = (StreamId, u32)> {
        self.0
            .iter()
            .filter(move |(ring, _)| ring.contains(&disk))
            .flat_map(|(_, slots)| slots.values().copied())
    }
}

impl State {
    /// With its space as its weight.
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

    /// The disks that are in service and may be given footage.
    pub(super) fn open_disks(&self) -> Vec<Candidate<'_>> {
        let open = self.expected().filter(|disk| self.is_open(disk.id));
        open.map(|disk| self.candidate(disk)).collect()
    }

    fn is_open(&self, disk: DiskId) -> bool {
        self.in_service.contains_key(&disk) && self.retirement(disk).is_none()
    }

    /// Whether recordings can count on it. One that is set aside is as good as away, unless all are.
    fn is_fit(&self, disk: DiskId) -> bool {
        self.in_service.contains_key(&disk)
            && (!self.set_aside.contains(&disk) || self.set_aside.len() == self.in_service.len())
    }

    /// So that all disks fill together.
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
        let those = |is_in_service: bool, cause: Option<Cause>| {
            let disks = self.expected().filter(move |disk| {
                self.is_fit(disk.id) == is_in_service && self.retirement(disk.id) == cause
            });
            disks.map(|disk| self.candidate(disk))
        };
        let (mut present, mut absent): (Vec<_>, Vec<_>) =
            (those(true, None).collect(), those(false, None).collect());
        // A disk on its way out is better than too few.
        if present.len() + absent.len() <= wanted.parity() as usize {
            absent.extend(those(false, Some(Cause::Away)));
            present.extend(those(true, Some(Cause::Away)));
        }
        if present.is_empty() {
            present.extend(those(true, Some(Cause::Drained)));
        }
        present
            .iter_mut()
            .for_each(|disk| disk.weight = weight(disk));
        let slowest = present
            .iter()
            .filter_map(|disk| self.ledger.slowest(disk.disk))
            .min();
        let data =
            placement::fragments_for(stream.rate, slowest.unwrap_or(BytesPerSecond(u64::MAX)));
        placement::place_without(&present, &absent, wanted, data, start)
            .ok_or_else(|| Status::unavailable("no disk is in service; `stagger status` says why"))
    }

    /// `terms`, laid out for the recorder of `stream`. Once the slower disks have no time for their
    /// share by space, further recordings go where there is time.
    pub(super) fn lay_out(&mut self, stream: &Stream, terms: &Terms) -> Result<Terms, Status> {
        let by_space = self.with_layout(terms, self.place(stream, 0)?);
        if self.fits(&by_space, stream) {
            return Ok(by_space);
        }
        let by_time = self.place_by(stream, 0, |disk| self.ledger.spare(disk.disk).max(1.0))?;
        let by_time = self.with_layout(terms, by_time);
        Ok(if self.fits(&by_time, stream) {
            by_time
        } else {
            by_space
        })
    }

    fn fits(&mut self, terms: &Terms, stream: &Stream) -> bool {
        demand(terms, None).is_none_or(|demand| {
            self.ledger
                .check(&demand, stream.recorder, moment())
                .is_ok()
        })
    }

    fn with_layout(&self, terms: &Terms, layout: Layout) -> Terms {
        if terms.layout.as_ref() == Some(&layout) {
            return terms.clone();
        }
        let others = self
            .slots
            .on(layout.ring()[0])
            .filter(|&(stream, _)| stream != terms.stream);
        let slot = placement::quietest_slot(&layout, others.map(|(_, slot)| slot));
        Terms {
            layout: Some(layout),
            slot,
            ..terms.clone()
        }
    }

    /// New terms for a running recorder, now that the disks have changed.
    pub(super) fn lay_out_again(&mut self, stream: &Stream, terms: &Terms) -> Terms {
        let terms = Terms {
            epoch: self.last_evened(),
            ..terms.clone()
        };
        let Some(old) = &terms.layout else {
            return terms;
        };
        // Where no ring has every disk, any ring is as good as another.
        let is_content = self.in_service.len() > Layout::MAX_RING
            && old
                .ring()
                .iter()
                .all(|&disk| self.is_open(disk) && self.is_fit(disk))
            && !self.could_be_safer(stream, old);
        if is_content {
            terms
        } else {
            self.lay_out(stream, &terms).unwrap_or(terms)
        }
    }

    /// Whether `layout` lacks parity or lies on too few machines, as one may that dates from an outage.
    fn could_be_safer(&self, stream: &Stream, layout: &Layout) -> bool {
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        layout.redundancy().parity() < wanted.parity()
            || !placement::spans_domains(layout, |disk| self.domain_of(disk))
                && placement::can_span(&self.open_disks(), layout.redundancy())
    }
}
