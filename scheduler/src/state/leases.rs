//! The leases that keep the reservations of running recordings and playbacks.
//!
//! [`State`] owns them, in memory only. A lease that is not renewed expires, and frees its
//! reservation. A ticket states its own reservation, so a new leader learns what is running from
//! the tickets that clients renew.

use std::time::Duration;

use stagger_model::admission::{Demand, Playback, Rates, Recording};
use stagger_model::{BytesPerSecond, GrantId, WallTime};
use stagger_node::keyring::Principal;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::{self, Access};
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::{monotonic_now, now};
use tokio::time::Instant;
use tonic::Status;

use super::State;
use super::admission::AdmissionMode;
use super::grants::TICKET_LIFETIME;
use crate::catalog::records::Source;

/// How long a lease lasts without a renewal.
const LEASE_TTL: Duration = Duration::from_secs(8);
pub(super) const DEPOSED: &str = "another recorder has taken the stream over";

/// A running recording or playback.
#[derive(Debug)]
pub struct Lease {
    pub claims: TicketClaims,
    /// The client's latest report.
    pub report: v1::Lease,
    renewed: Instant,
    /// Whether the ticket in `report` has exactly these claims.
    is_up_to_date: bool,
    /// The value of `State::topology` when the layout was last reviewed.
    topology: u64,
    /// The rates that the ledger has reserved for a recording.
    reserved_rates: Option<Rates>,
}

impl Lease {
    pub fn measured(&self) -> Option<Rates> {
        measured(&self.report)
    }

    /// Whether the recorder has a take to register, or has been silent long enough to have begun
    /// one.
    pub fn may_have_unlisted_take(&self) -> bool {
        self.report.has_unlisted_take || self.renewed.elapsed() > HEARTBEAT_INTERVAL * 2
    }
}

/// The mean and peak rates in `report`; `None` until the client has measured them.
pub fn measured(report: &v1::Lease) -> Option<Rates> {
    let rate = |rate: u64| BytesPerSecond(rate.min(1 << 40));
    let mean = rate(report.mean_bytes_per_second);
    let peak = rate(report.peak_bytes_per_second);
    (peak.0 > 0).then_some(Rates { mean, peak })
}

/// Whether less than half of the ticket's lifetime is left.
fn needs_new_expiry(claims: &TicketClaims) -> bool {
    claims.expires < now() + TICKET_LIFETIME / 2
}

/// The demand that follows from a ticket alone, which assumes that a viewer may be anywhere on its
/// disks. Returns `None` for access that reserves nothing.
pub fn demand(claims: &TicketClaims, measured: Option<Rates>) -> Option<Demand> {
    let layout = claims.layout.clone()?;
    match claims.access {
        Access::Record => Some(Demand::Recording(Recording {
            layout,
            slot: claims.slot,
            rates: Rates::of(claims.rate, measured),
        })),
        Access::Play => {
            let open_ended =
                Playback::open_ended(Some(layout), claims.rate.times(1.0 / claims.speed));
            Some(Demand::Playback(Playback {
                speed: claims.speed,
                depth: claims.depth,
                width: claims.width.max(1),
                ..open_ended
            }))
        }
        _ => None,
    }
}

impl State {
    /// Reserves what `claims` need, in place of anything that their grant had reserved.
    pub(super) fn create_lease(&mut self, claims: TicketClaims) {
        let report = self
            .leases
            .get(&claims.grant)
            .map(|lease| lease.report.clone())
            .unwrap_or_default();
        self.store_lease(Lease {
            claims,
            report,
            renewed: Instant::now(),
            is_up_to_date: false,
            topology: self.topology,
            reserved_rates: None,
        });
    }

    /// Stores `lease`, and updates the ledger only if its demand has changed. A running viewer thus
    /// keeps its reservation, which is more exact than its ticket.
    fn store_lease(&mut self, mut lease: Lease) {
        let grant = lease.claims.grant;
        let policy = self.ledger.policy();
        let before = self.leases.remove(&grant);
        let needed = Rates::of(lease.claims.rate, lease.measured());
        let reserved_rates = before
            .as_ref()
            .and_then(|before| before.reserved_rates)
            .filter(|reserved_rates| reserved_rates.cover(needed, policy));
        lease.reserved_rates = reserved_rates.or(Some(needed));
        let need = |lease: &Lease| demand(&lease.claims, lease.reserved_rates);
        if let Some(demand) =
            need(&lease).filter(|new| before.as_ref().and_then(need).as_ref() != Some(new))
        {
            self.ledger.reserve(grant, &demand, monotonic_now());
            if let Some(before) = before {
                self.slots.remove(&before.claims);
            }
            self.slots.add(&lease.claims);
        }
        self.leases.insert(grant, lease);
    }

    /// Removes a lease, and frees its reservation.
    fn drop_lease(&mut self, grant: GrantId) -> Option<Lease> {
        self.ledger.release(grant, monotonic_now());
        self.leases
            .remove(&grant)
            .inspect(|lease| self.slots.remove(&lease.claims))
    }

    /// Removes a lease, and remembers that it has ended, so that a late renewal does not revive it.
    pub(super) fn end_lease(&mut self, grant: GrantId) {
        self.drop_lease(grant);
        self.ended.insert(grant, Instant::now());
    }

    pub(super) fn expire_leases(&mut self) {
        let now = Instant::now();
        let expired = self
            .leases
            .iter()
            .filter(|(_, lease)| lease.renewed + LEASE_TTL < now);
        for grant in expired.map(|(&grant, _)| grant).collect::<Vec<_>>() {
            // A recorder's last blocks may have reached only some of their disks.
            if self
                .drop_lease(grant)
                .is_some_and(|lease| lease.claims.allows_writing())
            {
                self.repairs_changed();
            }
        }
        self.ended.retain(|_, ended| ended.elapsed() < LEASE_TTL);
    }

    /// Checks that the caller may use a ticket. Expiry stops only new use: a recording continues,
    /// however long no scheduler was there to renew it.
    pub(super) fn check_ticket(
        &self,
        claims: &TicketClaims,
        principal: &Principal,
    ) -> Result<(), Status> {
        principal.check_ticket(claims)?;
        let is_recorder = self
            .streams
            .get(&claims.stream)
            .is_some_and(|stream| stream.recorder == Some(claims.grant));
        if is_recorder || self.leases.contains_key(&claims.grant) {
            Ok(())
        } else {
            Ok(claims.check_expiry(now())?)
        }
    }

    /// The fast path of a renewal: extends the lease if only its progress has changed. Returns
    /// `None` if the full check is needed.
    fn extend(&mut self, report: &mut v1::Lease, principal: &Principal) -> Option<()> {
        let grant = TicketClaims::grant_of(&report.ticket)?;
        let lease = self.leases.get(&grant)?;
        let claims = &lease.claims;
        let stream = self.streams.get(&lease.claims.stream)?;
        let needed = Rates::of(claims.rate, measured(report));
        let is_same = lease.is_up_to_date
            && lease.report.ticket == report.ticket
            && principal.check_ticket(claims).is_ok()
            && (!claims.allows_writing() || stream.recorder == Some(grant))
            && lease.topology == self.topology
            && lease.reserved_rates?.cover(needed, self.ledger.policy())
            && report.scan_speed == 0.0
            && report.disk_problem.is_empty()
            && lease.report.disk_problem.is_empty()
            && (claims.access != Access::Record || claims.levels == self.levels_of(stream))
            && self.wanted_rate(claims, report, principal).is_none()
            && !needs_new_expiry(claims);
        let lease = self.leases.get_mut(&grant).filter(|_| is_same)?;
        lease.report = std::mem::take(report);
        lease.renewed = Instant::now();
        Some(())
    }

    /// Renews a lease. Returns a replacement ticket or a revocation if the client must act on one.
    pub fn renew(
        &mut self,
        mut report: v1::Lease,
        principal: &Principal,
    ) -> Result<Option<v1::renew_reply::Change>, Status> {
        if let Some(lease) =
            TicketClaims::grant_of(&report.ticket).and_then(|grant| self.leases.get(&grant))
            && principal.check_ticket(&lease.claims).is_ok()
        {
            self.record_viewed(lease.claims.stream, &report, principal);
        }
        if self.extend(&mut report, principal).is_some() {
            return Ok(None);
        }
        let presented = TicketClaims::decode_unverified(&report.ticket)?;
        self.signers()?;
        let change = |change| {
            Ok(Some(v1::renew_reply::Change {
                grant: presented.grant.0,
                change: Some(change),
            }))
        };
        // A renewal may arrive after the release of the same grant.
        if !presented.allows_writing() && self.ended.contains_key(&presented.grant) {
            return Ok(None);
        }
        let known = self.leases.get(&presented.grant);
        if known.is_none_or(|lease| lease.report.ticket != report.ticket)
            && let Err(forged) = TicketClaims::verify(&report.ticket, &self.trust.public_key)
        {
            return change(Change::Revoked(forged.message().into()));
        }
        if let Err(refusal) = self.check_ticket(&presented, principal) {
            return change(Change::Revoked(refusal.message().into()));
        }
        let stream = match self.stream_by_id(presented.stream) {
            Ok(stream)
                if !presented.allows_writing() || stream.recorder == Some(presented.grant) =>
            {
                stream.clone()
            }
            Ok(_) => return change(Change::Revoked(DEPOSED.into())),
            Err(gone) => return change(Change::Revoked(gone.message().into())),
        };

        let (mut claims, mut reviewed) = match known {
            Some(lease) => (lease.claims.clone(), lease.topology),
            None => (presented.clone(), 0),
        };
        let has_lease = known.is_some();
        let was_degraded = known.is_some_and(|lease| !lease.report.disk_problem.is_empty());
        let since = known
            .map(|lease| lease.renewed.elapsed())
            .unwrap_or_default();
        self.count_scan(&stream, report.scan_speed, since);
        if claims.access == Access::Record {
            claims.levels = self.levels_of(&stream);
        }
        self.follow_rate(&mut claims, &report, principal);
        let moved =
            reviewed != self.topology && (self.can_detect_failures() || self.has_every_disk());
        if moved {
            reviewed = self.topology;
            if claims.access == Access::Record {
                claims = self.lay_out_again(&stream, &claims);
            }
        }
        let is_degraded = !report.disk_problem.is_empty();
        if is_degraded {
            self.degraded_at = Some(Instant::now());
        }
        if is_degraded != was_degraded {
            self.repairs_changed();
        }
        if needs_new_expiry(&claims) {
            claims.expires = now() + TICKET_LIFETIME;
        }
        let replaced = (moved || claims != presented)
            .then(|| self.grant(&claims))
            .transpose()?;
        // The viewer's lease has expired, so its capacity may have gone to another.
        let has_lapsed = !has_lease && claims.access == Access::Play && self.is_warmed_up();
        if let Some(demand) = demand(&claims, None).filter(|_| has_lapsed)
            && let Err(refusal) = self.admit(demand, None, AdmissionMode::Immediate)
        {
            let why = format!(
                "the scheduler lost touch with this viewer, and now there is {}",
                refusal.message()
            );
            return change(Change::Revoked(why));
        }
        self.store_lease(Lease {
            claims,
            report,
            renewed: Instant::now(),
            is_up_to_date: replaced.is_none(),
            topology: reviewed,
            reserved_rates: None,
        });
        if !has_lease {
            self.note_recorder(stream.id);
        }
        replaced.map_or(Ok(None), |grant| change(Change::Replaced(grant)))
    }

    /// Ends a lease at the client's request. For a recorder, also stores how far it got.
    pub async fn release(
        &mut self,
        request: v1::ReleaseRequest,
        principal: &Principal,
    ) -> Result<(), Status> {
        let report = request.lease.unwrap_or_default();
        let claims = TicketClaims::verify(&report.ticket, &self.trust.public_key)?;
        self.check_ticket(&claims, principal)?;
        self.record_viewed(claims.stream, &report, principal);
        self.end_lease(claims.grant);
        // An import keeps its disks to the end, even if they are being drained.
        let is_on_decommissioned = claims
            .layout
            .iter()
            .flat_map(|layout| layout.ring().iter())
            .any(|&disk| self.decommission_cause(disk).is_some());
        // Repair scans skip the newest blocks of a running recording, which may also lack a copy.
        let was_just_degraded = self.degraded_at.is_some_and(|at| at.elapsed() < LEASE_TTL);
        if claims.allows_writing()
            && (is_on_decommissioned || was_just_degraded || !report.disk_problem.is_empty())
        {
            self.repairs_changed();
        }
        let stream = self
            .streams
            .get(&claims.stream)
            .filter(|stream| stream.recorder == Some(claims.grant));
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
