//! Chooses the disks of each recording, at its start and when disks come and go.
//!
//! A cluster with more disks than one ring holds is divided into *groups* that share no disk, and a
//! recording is laid over one of them. The core owns the [`Groups`], in memory only. They follow
//! from the catalog's disks alone, so a disk that is away changes only its own group, and every
//! leader arrives at the same groups.

use std::collections::{BTreeSet, HashMap};

use stagger_model::admission::Ledger;
use stagger_model::layout::placement::{self, Candidate};
use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::{BytesPerSecond, DiskId, Layout, Redundancy};

use super::catalog::Catalog;
use super::error::Error;
use super::membership::Membership;
use crate::records::{Disk, Stream};

/// How many groups have their loads counted again at each tick.
const RECOUNTED_AT_ONCE: usize = 8;

/// What the disks get their share of a layout by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// Capacity, so that all disks fill together.
    Space,
    /// Spare disk time, for when the slower disks cannot carry their share by space.
    Time,
}

/// The cluster's disks, as placement sees them.
#[derive(Clone, Copy)]
pub struct Disks<'a> {
    pub catalog: &'a Catalog,
    pub membership: &'a Membership,
    pub ledger: &'a Ledger,
}

impl<'a> Disks<'a> {
    /// Describes `disk` for placement, with its capacity as its weight.
    pub fn candidate(self, disk: &Disk) -> Candidate<'a> {
        let weight = disk.capacity_bytes.max(1) as f64;
        Candidate {
            disk: disk.id,
            domain: self.domain_of(disk.id).unwrap_or_default(),
            weight,
            load: self.ledger.incoming(disk.id).0 as f64 / weight,
        }
    }

    pub fn domain_of(self, disk: DiskId) -> Option<&'a str> {
        self.membership.domain_of(disk, self.catalog)
    }

    /// Whether `disk` is in service and not being decommissioned, and so may be given footage.
    pub fn is_open(self, disk: DiskId) -> bool {
        self.membership.is_in_service(disk)
            && self
                .catalog
                .arrangement()
                .decommission_cause(disk)
                .is_none()
    }

    /// The disks that may be given footage.
    pub fn open(self) -> Vec<Candidate<'a>> {
        let open = self
            .catalog
            .expected_disks()
            .filter(|disk| self.is_open(disk.id));
        open.map(|disk| self.candidate(disk)).collect()
    }

    fn is_usable(self, disk: DiskId) -> bool {
        self.is_open(disk) && self.membership.is_fit(disk)
    }

    /// Whether a recorder of `stream` should keep its `layout` although some disk has changed. In a
    /// cluster with many rings, any healthy ring is as good as another.
    pub fn keeps(self, stream: &Stream, layout: &Layout) -> bool {
        self.membership.count_in_service() > Layout::MAX_RING
            && layout.ring().iter().all(|&disk| self.is_usable(disk))
            && !self.could_be_safer(stream, layout)
    }

    /// Whether `layout` lacks parity or spans too few machines, as one chosen during an outage may.
    fn could_be_safer(self, stream: &Stream, layout: &Layout) -> bool {
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        layout.redundancy().parity() < wanted.parity()
            || !placement::spans_domains(layout, |disk| self.domain_of(disk))
                && placement::can_span_domains(&self.open(), layout.redundancy())
    }

    /// Lays `stream` over some of `disks`. `start` is any number, and picks the first place.
    fn place_on(
        self,
        disks: &[&Disk],
        stream: &Stream,
        weight: Weight,
        start: u32,
    ) -> Option<Layout> {
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        let candidates = |is_fit: bool, cause: Option<SubstitutionCause>| {
            let chosen = disks.iter().filter(move |disk| {
                self.membership.is_fit(disk.id) == is_fit
                    && self.catalog.arrangement().decommission_cause(disk.id) == cause
            });
            chosen.map(move |disk| self.candidate(disk))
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
        if weight == Weight::Time {
            for disk in &mut present {
                disk.weight = self.ledger.spare(disk.disk).max(1.0);
            }
        }
        let slowest = present
            .iter()
            .filter_map(|disk| self.ledger.slowest(disk.disk))
            .min();
        let data =
            placement::fragments_for(stream.rate, slowest.unwrap_or(BytesPerSecond(u64::MAX)));
        placement::place_without(&present, &absent, wanted, data, start)
    }
}

/// Disks that share their recordings.
#[derive(Debug)]
struct Group {
    disks: Vec<DiskId>,
    /// The bytes a second that are recorded for each byte of the usable disks, when last counted.
    load: f64,
}

impl Group {
    fn usable<'a>(&self, disks: Disks<'a>) -> Vec<&'a Disk> {
        let usable = self.disks.iter().filter(|&&disk| disks.is_usable(disk));
        usable
            .filter_map(|&disk| disks.catalog.disk(disk))
            .collect()
    }

    fn count_load(&self, disks: Disks<'_>) -> f64 {
        let usable = self.usable(disks);
        let incoming: u64 = usable
            .iter()
            .map(|disk| disks.ledger.incoming(disk.id).0)
            .sum();
        let capacity: u64 = usable.iter().map(|disk| disk.capacity_bytes).sum();
        if usable.is_empty() {
            f64::INFINITY
        } else {
            incoming as f64 / capacity.max(1) as f64
        }
    }
}

/// The groups of a cluster with many rings, and their loads.
#[derive(Debug, Default)]
pub struct Groups {
    /// The groups; empty until they are first needed after a change in the catalog's disks.
    groups: Vec<Group>,
    /// The position of each disk's group.
    by_disk: HashMap<DiskId, usize>,
    /// How many failure domains the cluster's disks are in.
    domains: usize,
    /// The position of the group whose load was last counted again.
    recounted: usize,
}

impl Groups {
    /// Has the disks divided again, as the catalog's have changed.
    pub fn invalidate(&mut self) {
        *self = Self::default();
    }

    /// Counts the loads of the next few groups again. Placing notices by itself only that a load
    /// has risen.
    pub fn recount_next(&mut self, disks: Disks<'_>) {
        for _ in 0..self.groups.len().min(RECOUNTED_AT_ONCE) {
            self.recounted = (self.recounted + 1) % self.groups.len();
            let group = &mut self.groups[self.recounted];
            group.load = group.count_load(disks);
        }
    }

    /// Deals the disks out in order of their domains, so that each group spans as many as it can.
    fn divide(&mut self, disks: Disks<'_>) {
        let expected = disks.catalog.expected_disks();
        let by_domain: BTreeSet<_> = expected
            .map(|disk| (disks.domain_of(disk.id), disk.id))
            .collect();
        let count = by_domain.len().div_ceil(Layout::MAX_RING);
        self.groups.resize_with(count, || Group {
            disks: Vec::new(),
            load: 0.0,
        });
        for (&(_, disk), at) in by_domain.iter().zip((0..count).cycle()) {
            self.groups[at].disks.push(disk);
            self.by_disk.insert(disk, at);
        }
        self.domains = BTreeSet::from_iter(by_domain.iter().map(|(domain, _)| domain)).len();
        for group in &mut self.groups {
            group.load = group.count_load(disks);
        }
    }

    /// The position of the least loaded group. Among equals, `start` decides.
    fn least_loaded(&mut self, disks: Disks<'_>, start: u32) -> Option<usize> {
        let count = self.groups.len();
        loop {
            let positions = (0..count).map(|at| (at + start as usize) % count);
            let at = positions
                .min_by(|&one, &other| self.groups[one].load.total_cmp(&self.groups[other].load))?;
            let group = &mut self.groups[at];
            let load = group.count_load(disks);
            if load <= std::mem::replace(&mut group.load, load) {
                return Some(at);
            }
        }
    }

    /// The position of the group that the latest ring of `stream` lies in, if it lies in one.
    fn latest_of(&self, stream: &Stream, catalog: &Catalog) -> Option<usize> {
        let ring = catalog
            .arrangement()
            .ring(*stream.rings.as_ref()?.last()?)?;
        let at = *self.by_disk.get(ring.first()?)?;
        ring.iter()
            .all(|disk| self.by_disk.get(disk) == Some(&at))
            .then_some(at)
    }

    /// Lays `stream` over the group at `at`, if that makes it as safe as the whole cluster could.
    fn place_in(
        &self,
        at: usize,
        disks: Disks<'_>,
        stream: &Stream,
        weight: Weight,
        start: u32,
    ) -> Option<Layout> {
        let usable = self.groups[at].usable(disks);
        let domains: BTreeSet<_> = usable.iter().map(|disk| disks.domain_of(disk.id)).collect();
        let layout = disks.place_on(&usable, stream, weight, start)?;
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR);
        let width = layout.redundancy().width().max(wanted.width());
        (width <= usable.len() && width.min(self.domains) <= domains.len()).then_some(layout)
    }

    /// Lays `stream` over the group that it was last recorded on, so that its rules and its repairs
    /// concern no further disks. Returns `None` if it has no such group.
    pub fn place_as_before(&mut self, disks: Disks<'_>, stream: &Stream) -> Option<Layout> {
        if !disks.catalog.has_many_rings() {
            return None;
        }
        if self.groups.is_empty() {
            self.divide(disks);
        }
        let at = self.latest_of(stream, disks.catalog)?;
        self.place_in(at, disks, stream, Weight::Space, 0)
    }

    /// Chooses a layout for `stream`. `start` is any number, and picks the first place.
    pub fn place(
        &mut self,
        disks: Disks<'_>,
        stream: &Stream,
        weight: Weight,
        start: u32,
    ) -> Result<Layout, Error> {
        if disks.catalog.has_many_rings() {
            if self.groups.is_empty() {
                self.divide(disks);
            }
            if let Some(at) = self.least_loaded(disks, start)
                && let Some(layout) =
                    self.place_in(at, disks, stream, weight, start / self.groups.len() as u32)
            {
                return Ok(layout);
            }
        }
        let all: Vec<_> = disks.catalog.expected_disks().collect();
        disks.place_on(&all, stream, weight, start).ok_or_else(|| {
            Error::Unavailable("no disk is in service; `stagger status` says why".into())
        })
    }
}
