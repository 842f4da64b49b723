//! Renews and ends the leases of running recordings and playbacks. A renewal never waits for the
//! catalog.

use std::time::Duration;

use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{BytesPerSecond, GrantId};
use stagger_proto::ticket::{Access, TicketClaims};

use super::grants::{Granted, TICKET_LIFETIME, check_ticket, lay_out};
use super::rates::raised_rate;
use super::refusals::admit;
use super::saving::save;
use crate::core::admission::{AdmissionMode, LEASE_TTL, Lease, LeaseReport, Progress, demand};
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::events::review_recorder;
use crate::core::request::{Attempt, Halt, Plan, Planned};
use crate::core::state::State;
use crate::core::txn::Txn;
use crate::records::audit::{Action, AuditEvent};
use crate::records::{Source, Stream};

/// A feed counts as live once it has run for this long, if it is dated no further ahead than this.
const LIVENESS_WINDOW: Duration = Duration::from_secs(6);
/// The admitted rate is set to this multiple of the measured peak, so that it need not be raised at
/// every report.
const RATE_MARGIN: f64 = 1.1;

/// What a client must act on after a renewal.
#[derive(Debug)]
pub enum Renewed {
    Replaced(Box<Granted>),
    /// The grant has ended, for this reason.
    Revoked(String),
    /// The leader has no such lease, and must be shown its ticket.
    Unknown,
}

/// Whether less than half of the ticket's lifetime is left.
fn needs_new_expiry(claims: &TicketClaims, now: Now) -> bool {
    claims.expires < now.wall + TICKET_LIFETIME / 2
}

/// Extends a viewing's audit entry with the range that the viewer says it has been sent.
fn record_viewed(state: &mut State, grant: GrantId, progress: Progress, caller: &Caller, now: Now) {
    if progress.viewed.is_some()
        && let Some(lease) = state.admission.lease(grant)
        && let Some(stream) = state.catalog.streams().get(lease.claims.stream)
        && caller.check_ticket(&lease.claims).is_ok()
    {
        let event = AuditEvent {
            range: progress.viewed,
            ..caller.event_on(Action::Viewed, &stream.name, "")
        };
        state.record_audit(event, now);
    }
}

/// Renews a lease of which the client reports only the progress.
pub fn extend(
    state: &mut State,
    caller: &Caller,
    grant: GrantId,
    progress: Progress,
    now: Now,
) -> Option<Renewed> {
    record_viewed(state, grant, progress, caller, now);
    let lease = state
        .admission
        .lease(grant)
        .filter(|lease| caller.check_ticket(&lease.claims).is_ok());
    let Some(lease) = lease else {
        return Some(Renewed::Unknown);
    };
    if is_unchanged(state, lease, progress, caller, now) {
        state
            .admission
            .extend(grant, progress, state.membership.topology(), now.mono);
        return None;
    }
    let claims = lease.claims.clone();
    let report = LeaseReport {
        progress,
        ..lease.report.clone()
    };
    let is_up_to_date = lease.is_up_to_date;
    review(state, caller, claims, is_up_to_date, report, now)
}

/// Whether a renewal with this `progress` would change nothing else about `lease`.
fn is_unchanged(
    state: &State,
    lease: &Lease,
    progress: Progress,
    caller: &Caller,
    now: Now,
) -> bool {
    let claims = &lease.claims;
    let Some(stream) = state.catalog.streams().get(claims.stream) else {
        return false;
    };
    lease.is_up_to_date
        && (!claims.allows_writing() || stream.recorder == Some(claims.grant))
        && !may_have_moved(state, stream, claims, lease.topology)
        && state.admission.covers(lease, progress.rates)
        && lease.report.scan_speed == 0.0
        && lease.report.disk_problem.is_empty()
        && (claims.access != Access::Record
            || claims.levels == state.admission.levels_of(stream, now.mono))
        && wanted_rate(stream, claims, progress, caller, now).is_none()
        && raised_rate(stream, progress).is_none()
        && !needs_new_expiry(claims, now)
}

/// Whether a change in the disks since the topology was `reviewed` concerns these `claims`.
fn may_have_moved(state: &State, stream: &Stream, claims: &TicketClaims, reviewed: u64) -> bool {
    if reviewed == state.membership.topology() {
        return false;
    }
    let Some(layout) = claims
        .layout
        .as_ref()
        .filter(|_| state.catalog.has_many_rings())
    else {
        return true;
    };
    let is_outdated = || {
        claims.epoch != state.catalog.arrangement().last_rebalance_epoch()
            || !state.disks().keeps(stream, layout)
    };
    layout
        .ring()
        .iter()
        .any(|&disk| state.membership.has_changed_since(disk, reviewed))
        || claims.access == Access::Record && is_outdated()
}

/// Renews the lease of a client that has `shown` the verified claims of its ticket.
pub fn renew(
    state: &mut State,
    caller: &Caller,
    shown: TicketClaims,
    report: LeaseReport,
    now: Now,
) -> Option<Renewed> {
    // A renewal may arrive after the release of the same grant.
    if !shown.allows_writing() && state.admission.has_ended(shown.grant) {
        return None;
    }
    if let Err(refusal) = check_ticket(state, &shown, caller, now) {
        return Some(Renewed::Revoked(refusal.to_string()));
    }
    record_viewed(state, shown.grant, report.progress, caller, now);
    let known = state
        .admission
        .lease(shown.grant)
        .map(|lease| lease.claims.clone());
    let is_up_to_date = known.as_ref().is_none_or(|known| *known == shown);
    review(
        state,
        caller,
        known.unwrap_or(shown),
        is_up_to_date,
        report,
        now,
    )
}

/// Brings `before` up to date, and stores the lease. `client_has_them` says whether the client's
/// ticket has those claims.
fn review(
    state: &mut State,
    caller: &Caller,
    before: TicketClaims,
    client_has_them: bool,
    report: LeaseReport,
    now: Now,
) -> Option<Renewed> {
    let stream = match state.catalog.streams().by_id(before.stream) {
        Ok(stream) if !before.allows_writing() || stream.recorder == Some(before.grant) => {
            stream.clone()
        }
        Ok(_) => return Some(Renewed::Revoked(Error::Deposed.to_string())),
        Err(gone) => return Some(Renewed::Revoked(gone.to_string())),
    };
    let known = state.admission.lease(before.grant);
    let has_lease = known.is_some();
    let mut reviewed = known.map_or(0, |lease| lease.topology);
    let was_degraded = known.is_some_and(|lease| !lease.report.disk_problem.is_empty());
    let since = known
        .and_then(|lease| lease.renewed)
        .map_or(Duration::ZERO, |at| now.since(at));
    let head = state.catalog.streams().head_of(&stream).id;
    state
        .admission
        .count_scan(head, report.scan_speed, since, now.mono);

    let mut claims = before.clone();
    if claims.access == Access::Record {
        claims.levels = state.admission.levels_of(&stream, now.mono);
    }
    follow_rate(state, &stream, &mut claims, report.progress, caller, now);
    if raised_rate(&stream, report.progress).is_some() {
        state.cameras.note_outgrown(stream.id);
    }
    let are_disks_known = state.can_detect_failures(now) || state.membership.has_every_disk();
    let has_moved = are_disks_known && may_have_moved(state, &stream, &claims, reviewed);
    if are_disks_known {
        reviewed = state.membership.topology();
    }
    if has_moved && claims.access == Access::Record {
        claims = lay_out_again(state, &stream, claims, now);
    }
    let is_degraded = !report.disk_problem.is_empty();
    if is_degraded {
        state.repair.note_degraded(now.mono);
    }
    if is_degraded != was_degraded {
        state.mark_for_repair(stream.id, now);
    }
    if needs_new_expiry(&claims, now) {
        claims.expires = now.wall + TICKET_LIFETIME;
    }
    // The viewer's lease has expired, so its capacity may have gone to another.
    let has_lapsed = !has_lease && claims.access == Access::Play && state.is_warmed_up(now);
    if let Some(demand) = demand(&claims, None).filter(|_| has_lapsed)
        && let Err(Halt::Failed(refusal)) =
            admit(state, demand, None, AdmissionMode::Immediate, now)
    {
        return Some(Renewed::Revoked(format!(
            "the scheduler lost touch with this viewer, and now there is {refusal}"
        )));
    }
    let is_up_to_date = client_has_them && !has_moved && claims == before;
    let replaced = (!is_up_to_date).then(|| Granted::new(state, claims.clone()));
    let mut lease = Lease::new(claims, report, reviewed, Some(now.mono));
    lease.is_up_to_date = is_up_to_date;
    state.admission.store(lease, now.mono);
    if !has_lease {
        review_recorder(state, stream.id);
    }
    replaced.map(|granted| Renewed::Replaced(granted.into()))
}

/// Returns new claims for a running recorder after the disks have changed.
fn lay_out_again(
    state: &mut State,
    stream: &Stream,
    mut claims: TicketClaims,
    now: Now,
) -> TicketClaims {
    claims.epoch = state.catalog.arrangement().last_rebalance_epoch();
    if claims
        .layout
        .as_ref()
        .is_none_or(|old| state.disks().keeps(stream, old))
    {
        return claims;
    }
    let claims = lay_out(state, stream, &claims, true, now).unwrap_or(claims);
    // The recorder may write to its new disks before the catalog lists their ring.
    if state.catalog.has_many_rings() {
        let ring = claims.layout.iter().flat_map(|layout| layout.ring().iter());
        for service in ring.filter_map(|&disk| state.membership.service(disk)) {
            state.retention.rules.mark_for(service.node, stream.id);
        }
    }
    claims
}

/// The admitted rate that a recording should have according to its `progress`; `None` if its current
/// one will do.
fn wanted_rate(
    stream: &Stream,
    claims: &TicketClaims,
    progress: Progress,
    caller: &Caller,
    now: Now,
) -> Option<BytesPerSecond> {
    if claims.access != Access::Record {
        return None;
    }
    let is_live_feed = || {
        !caller.is_limited()
            && claims.admitted_at + LIVENESS_WINDOW <= now.wall
            && progress
                .durable_until
                .is_some_and(|until| until <= now.wall + LIVENESS_WINDOW)
    };
    let may_follow = matches!(stream.source, Source::Camera { .. }) || is_live_feed();
    let peak = progress
        .rates
        .filter(|_| may_follow)
        .map(|rates| rates.peak);
    let wanted = peak.filter(|&peak| peak > claims.rate);
    match (claims.space, wanted) {
        (SpaceGrant::AtRate(rate), Some(peak)) if (peak..peak.times(2.0)).contains(&rate) => None,
        (SpaceGrant::AtRate(rate), None)
            if (claims.rate..=claims.rate.times(2.0)).contains(&rate) =>
        {
            None
        }
        (_, Some(peak)) => Some(peak.times(RATE_MARGIN)),
        (_, None) => Some(claims.rate),
    }
}

/// Makes a live source's admitted rate follow its measured rate, as far as admission allows.
fn follow_rate(
    state: &mut State,
    stream: &Stream,
    claims: &mut TicketClaims,
    progress: Progress,
    caller: &Caller,
    now: Now,
) {
    let Some(wanted) = wanted_rate(stream, claims, progress, caller, now) else {
        return;
    };
    let is_lower =
        wanted == claims.rate || matches!(claims.space, SpaceGrant::AtRate(rate) if wanted < rate);
    let fits = |demand| state.admission.fits(&demand, Some(claims.grant), now.mono);
    if is_lower || demand(claims, progress.rates).is_some_and(fits) {
        claims.space = SpaceGrant::AtRate(wanted);
    }
}

/// Ends a lease at the client's request. For a recorder, also stores how far it got, and whether
/// its clip `is_complete`.
pub fn release(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    claims: &TicketClaims,
    report: &LeaseReport,
    is_complete: bool,
) -> Planned<()> {
    let now = attempt.now;
    check_ticket(state, claims, caller, now)?;
    let stream = state.catalog.streams().get(claims.stream);
    let recorded = stream
        .filter(|stream| stream.recorder == Some(claims.grant))
        .cloned();
    let mut txn = Txn::default();
    if let Some(stream) = recorded {
        attempt.claim_family(&stream.name)?;
        let mut stream = Stream::clone(&stream);
        stream.recorder = None;
        stream.durable_until = report.progress.durable_until.or(stream.durable_until);
        if let Source::Clip { complete } = &mut stream.source {
            *complete = is_complete;
        }
        save(state, &mut txn, stream, now)?;
    }
    record_viewed(state, claims.grant, report.progress, caller, now);
    // An import keeps its disks to the end, even if they are being drained.
    let mut disks = claims.layout.iter().flat_map(|layout| layout.ring().iter());
    let is_on_decommissioned = disks.any(|&disk| {
        state
            .catalog
            .arrangement()
            .decommission_cause(disk)
            .is_some()
    });
    // Surveys skip the newest blocks of a running recording, which may also lack a copy.
    let was_just_degraded = state
        .repair
        .degraded_at()
        .is_some_and(|at| now.since(at) < LEASE_TTL);
    let may_need_repair = claims.allows_writing()
        && (is_on_decommissioned || was_just_degraded || !report.disk_problem.is_empty());
    let &TicketClaims { grant, stream, .. } = claims;
    let end = move |state: &mut State, now: Now| {
        state.admission.end(grant, now.mono);
        if may_need_repair {
            state.mark_for_repair(stream, now);
        }
    };
    // The lease stays until the commit, so that the stream is never seen to be cut short.
    Ok(Plan::commit(txn)
        .or_else(move |state, now, _| end(state, now))
        .then(move |state, now, ()| end(state, now)))
}
