//! The leases that keep grants' reservations.
//!
//! Leases are only in memory. A ticket states its own reservation, so a scheduler that has just
//! started learns what is running from the tickets that clients renew.

use std::time::Duration;

use stagger_model::admission::{Demand, Playback, Rates, Recording};
use stagger_model::{BytesPerSecond, GrantId, WallTime};
use stagger_node::keyring::Bearer;
use stagger_proto::ticket::Terms;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::{self, Access};
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::{moment, now};
use tokio::time::Instant;
use tonic::Status;

use super::State;
use super::admit::Entry;
use super::grants::TICKET_LIFE;
use crate::catalog::records::Source;

const LEASE: Duration = Duration::from_secs(8);
pub(super) const DEPOSED: &str = "another recorder has taken the stream over";

#[derive(Debug)]
pub struct Lease {
    pub terms: Terms,
    /// What its holder said last.
    pub report: v1::Lease,
    renewed: Instant,
    /// The ticket in that report has these very terms.
    is_told: bool,
    /// Of the disks when its layout was last reviewed.
    topology: u64,
    /// What the ledger has for a recording.
    booked: Option<Rates>,
}

impl Lease {
    pub fn measured(&self) -> Option<Rates> {
        measured(&self.report)
    }

    /// Whether its recorder has a take to register, or has been silent for long enough to have stored one.
    pub fn may_have_unlisted_take(&self) -> bool {
        self.report.has_unlisted_take || self.renewed.elapsed() > HEARTBEAT * 2
    }
}

pub fn measured(report: &v1::Lease) -> Option<Rates> {
    let rate = |rate: u64| BytesPerSecond(rate.min(1 << 40));
    let (mean, peak) = (
        rate(report.mean_bytes_per_second),
        rate(report.peak_bytes_per_second),
    );
    (peak.0 > 0).then_some(Rates { mean, peak })
}

fn is_aging(terms: &Terms) -> bool {
    terms.expires < now() + TICKET_LIFE / 2
}

/// What a ticket alone says that its stream needs. A viewer may then be anywhere on its disks.
pub fn demand(terms: &Terms, measured: Option<Rates>) -> Option<Demand> {
    let layout = terms.layout.clone()?;
    match terms.access {
        Access::Record => Some(Demand::Recording(Recording {
            layout,
            slot: terms.slot,
            rates: Rates::of(terms.rate, measured),
        })),
        Access::Play => {
            let open_ended =
                Playback::open_ended(Some(layout), terms.rate.times(1.0 / terms.speed));
            Some(Demand::Playback(Playback {
                speed: terms.speed,
                depth: terms.depth,
                width: terms.width.max(1),
                ..open_ended
            }))
        }
        _ => None,
    }
}

impl State {
    /// Reserves what `terms` need, in place of what their grant had.
    pub(super) fn hold(&mut self, terms: Terms) {
        let report = self
            .leases
            .get(&terms.grant)
            .map(|lease| lease.report.clone())
            .unwrap_or_default();
        self.keep(Lease {
            terms,
            report,
            renewed: Instant::now(),
            is_told: false,
            topology: self.topology,
            booked: None,
        });
    }

    /// A running viewer keeps its booking, which is more exact than its ticket.
    fn keep(&mut self, mut lease: Lease) {
        let (grant, policy) = (lease.terms.grant, self.ledger.policy());
        let before = self.leases.remove(&grant);
        let needed = Rates::of(lease.terms.rate, lease.measured());
        let booked = before
            .as_ref()
            .and_then(|before| before.booked)
            .filter(|booked| booked.cover(needed, policy));
        lease.booked = booked.or(Some(needed));
        let need = |lease: &Lease| demand(&lease.terms, lease.booked);
        if let Some(demand) =
            need(&lease).filter(|new| before.as_ref().and_then(need).as_ref() != Some(new))
        {
            self.ledger.reserve(grant, &demand, moment());
            before.inspect(|before| self.slots.remove(&before.terms));
            self.slots.add(&lease.terms);
        }
        self.leases.insert(grant, lease);
    }

    fn drop_lease(&mut self, grant: GrantId) -> Option<Lease> {
        self.ledger.release(grant, moment());
        self.leases
            .remove(&grant)
            .inspect(|lease| self.slots.remove(&lease.terms))
    }

    pub(super) fn end_lease(&mut self, grant: GrantId) {
        self.drop_lease(grant);
        self.ended.insert(grant, Instant::now());
    }

    pub(super) fn expire_leases(&mut self) {
        let now = Instant::now();
        let expired = self
            .leases
            .iter()
            .filter(|(_, lease)| lease.renewed + LEASE < now);
        for grant in expired.map(|(&grant, _)| grant).collect::<Vec<_>>() {
            // Its last blocks may have reached only some of their disks.
            if self
                .drop_lease(grant)
                .is_some_and(|lease| lease.terms.writes())
            {
                self.repairs_changed();
            }
        }
        self.ended.retain(|_, ended| ended.elapsed() < LEASE);
    }

    /// Expiry stops new use. A recording goes on, however long no scheduler was there to renew it.
    pub(super) fn check_ticket(&self, terms: &Terms, bearer: &Bearer) -> Result<(), Status> {
        bearer.check_ticket(terms)?;
        let is_recorder = self
            .streams
            .get(&terms.stream)
            .is_some_and(|stream| stream.recorder == Some(terms.grant));
        if is_recorder || self.leases.contains_key(&terms.grant) {
            Ok(())
        } else {
            terms.check_time(now())
        }
    }

    /// Extends a lease if nothing but its progress has changed, as is so for nearly every renewal.
    fn extend(&mut self, report: &mut v1::Lease, bearer: &Bearer) -> Option<()> {
        let grant = Terms::grant_of(&report.ticket)?;
        let lease = self.leases.get(&grant)?;
        let (terms, stream) = (&lease.terms, self.streams.get(&lease.terms.stream)?);
        let needed = Rates::of(terms.rate, measured(report));
        let is_same = lease.is_told
            && lease.report.ticket == report.ticket
            && bearer.check_ticket(terms).is_ok()
            && (!terms.writes() || stream.recorder == Some(grant))
            && lease.topology == self.topology
            && lease.booked?.cover(needed, self.ledger.policy())
            && (
                report.scan_speed,
                &*report.disk_problem,
                &*lease.report.disk_problem,
            ) == (0.0, "", "")
            && (terms.access != Access::Record || terms.levels == self.levels_of(stream))
            && self.wanted_rate(terms, report, bearer).is_none()
            && !is_aging(terms);
        let lease = self.leases.get_mut(&grant).filter(|_| is_same)?;
        (lease.report, lease.renewed) = (std::mem::take(report), Instant::now());
        Some(())
    }

    /// Extends a lease, and says what its holder must do differently, if anything.
    pub fn renew(
        &mut self,
        mut report: v1::Lease,
        bearer: &Bearer,
    ) -> Result<Option<v1::renew_reply::Change>, Status> {
        if let Some(lease) =
            Terms::grant_of(&report.ticket).and_then(|grant| self.leases.get(&grant))
            && bearer.check_ticket(&lease.terms).is_ok()
        {
            self.note_viewed(lease.terms.stream, &report, bearer);
        }
        if self.extend(&mut report, bearer).is_some() {
            return Ok(None);
        }
        let held = Terms::read(&report.ticket)?;
        self.signers()?;
        let change = |change| {
            Ok(Some(v1::renew_reply::Change {
                grant: held.grant.0,
                change: Some(change),
            }))
        };
        // A renewal may cross with its release.
        if !held.writes() && self.ended.contains_key(&held.grant) {
            return Ok(None);
        }
        let known = self.leases.get(&held.grant);
        if known.is_none_or(|lease| lease.report.ticket != report.ticket)
            && let Err(forged) = Terms::verify(&report.ticket, &self.trust.public_key)
        {
            return change(Change::Revoked(forged.message().into()));
        }
        if let Err(refusal) = self.check_ticket(&held, bearer) {
            return change(Change::Revoked(refusal.message().into()));
        }
        let stream = match self.stream_by_id(held.stream) {
            Ok(stream) if !held.writes() || stream.recorder == Some(held.grant) => stream.clone(),
            Ok(_) => return change(Change::Revoked(DEPOSED.into())),
            Err(gone) => return change(Change::Revoked(gone.message().into())),
        };

        let (mut terms, mut reviewed) =
            known.map_or((held.clone(), 0), |l| (l.terms.clone(), l.topology));
        let (has_lease, was_short) = (
            known.is_some(),
            known.is_some_and(|lease| !lease.report.disk_problem.is_empty()),
        );
        let since = known
            .map(|lease| lease.renewed.elapsed())
            .unwrap_or_default();
        self.count_scan(&stream, report.scan_speed, since);
        if terms.access == Access::Record {
            terms.levels = self.levels_of(&stream);
        }
        self.follow_rate(&mut terms, &report, bearer);
        let moved = reviewed != self.topology && (self.knows_absences() || self.has_every_disk());
        if moved {
            reviewed = self.topology;
            if terms.access == Access::Record {
                terms = self.lay_out_again(&stream, &terms);
            }
        }
        let is_short = !report.disk_problem.is_empty();
        if is_short {
            self.short_at = Some(Instant::now());
        }
        if is_short != was_short {
            self.repairs_changed();
        }
        if is_aging(&terms) {
            terms.expires = now() + TICKET_LIFE;
        }
        let replaced = (moved || terms != held)
            .then(|| self.grant(&terms))
            .transpose()?;
        // Its place may have gone to another while it was silent.
        let has_lapsed = !has_lease && terms.access == Access::Play && self.knows_load();
        if let Some(demand) = demand(&terms, None).filter(|_| has_lapsed)
            && let Err(refusal) = self.admit(demand, None, Entry::Now)
        {
            let why = format!(
                "the scheduler lost touch with this viewer, and now there is {}",
                refusal.message()
            );
            return change(Change::Revoked(why));
        }
        self.keep(Lease {
            terms,
            report,
            renewed: Instant::now(),
            is_told: replaced.is_none(),
            topology: reviewed,
            booked: None,
        });
        if !has_lease {
            self.note_recorder(stream.id);
        }
        replaced.map_or(Ok(None), |grant| change(Change::Replaced(grant)))
    }

    pub async fn release(
        &mut self,
        request: v1::ReleaseRequest,
        bearer: &Bearer,
    ) -> Result<(), Status> {
        let report = request.lease.unwrap_or_default();
        let terms = Terms::verify(&report.ticket, &self.trust.public_key)?;
        self.check_ticket(&terms, bearer)?;
        self.note_viewed(terms.stream, &report, bearer);
        self.end_lease(terms.grant);
        // An import keeps its disks to the end, even if they are being drained.
        let is_on_retired = terms
            .layout
            .iter()
            .flat_map(|layout| layout.ring().iter())
            .any(|&disk| self.retirement(disk).is_some());
        // Surveys leave out the newest blocks of a running recording, which may lack a copy too.
        let was_just_short = self.short_at.is_some_and(|at| at.elapsed() < LEASE);
        if terms.writes() && (is_on_retired || was_just_short || !report.disk_problem.is_empty()) {
            self.repairs_changed();
        }
        let stream = self
            .streams
            .get(&terms.stream)
            .filter(|stream| stream.recorder == Some(terms.grant));
        let Some(mut stream) = stream.cloned() else {
            return Ok(());
        };
        stream.recorder = None;
        stream.durable_until = report.durable_until.map(WallTime).or(stream.durable_until);
        if let Source::Clip { complete } = &mut stream.source {
            *complete = request.complete;
        }
        self.save(stream).await
    }
}
