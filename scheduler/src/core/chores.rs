//! The work that the core does unasked.
//!
//! A chore is a request of the core's own. Each is tried at every tick, and again at once for as
//! long as it finds something to commit. One whose commit fails waits for the next tick.

use std::collections::BTreeSet;
use std::time::Duration;

use super::context::Now;
use super::error::Error;
use super::events::{review_node, review_recorder};
use super::job::{Reply, Request};
use super::plans::{corrections, decommission, expiry, gateways, holds, rates, spreading, tokens};
use super::request::{Attempt, Plan, Planned, Scope};
use super::state::State;
use super::txn::{Change, Txn};
use crate::records::audit::AuditEvent;
use crate::records::{AuditHour, MAX_EDITS, Record};

/// How often streams are surveyed while the only work left is waiting for other disks to fetch
/// them, which a disk that was full may have declined to do.
const WAITING_SURVEY_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    RecordHardware,
    RecordErasures,
    StoreAudit,
    ReassignCameras,
    StoreClock,
    SaveCorrections,
    SettleCorrections,
    Decommission,
    DropSubstitutions,
    Spread,
    ExpireHolds,
    ExpireTokens,
    TrimAudit,
    SaveDeletions,
    SaveRates,
}

/// Logs the failure of a chore, which has no caller to tell.
struct Logged;

impl Reply<()> for Logged {
    fn send(self, answer: Result<(), Error>) {
        if let Err(error) = answer {
            tracing::error!("{error}");
        }
    }

    fn is_abandoned(&self) -> bool {
        false
    }
}

impl Chore {
    const ALL: [Self; 15] = [
        Self::RecordHardware,
        Self::RecordErasures,
        Self::StoreAudit,
        Self::ReassignCameras,
        Self::StoreClock,
        Self::SaveCorrections,
        Self::SettleCorrections,
        Self::Decommission,
        Self::DropSubstitutions,
        Self::Spread,
        Self::ExpireHolds,
        Self::ExpireTokens,
        Self::TrimAudit,
        Self::SaveDeletions,
        Self::SaveRates,
    ];

    pub fn request(self, now: Now) -> Request {
        Request::new(
            now.mono,
            move |state, attempt| self.plan(state, attempt),
            Logged,
        )
    }

    fn plan(self, state: &mut State, attempt: &mut Attempt) -> Planned<()> {
        match self {
            Self::RecordHardware => record_hardware(state, attempt),
            Self::RecordErasures => record_erasures(state, attempt),
            Self::StoreAudit => Ok(store_audit(state)),
            Self::ReassignCameras => gateways::reassign_cameras(state, attempt),
            Self::StoreClock => corrections::store_clock(state, attempt),
            Self::SaveCorrections => corrections::save_corrections(state, attempt),
            Self::SettleCorrections => corrections::settle_corrections(state, attempt),
            // The rest depend on what the nodes have yet to report.
            _ if !state.is_warmed_up(attempt.now) => Ok(Plan::reply(())),
            Self::Decommission => decommission::review_decommissions(state, attempt),
            Self::DropSubstitutions => decommission::drop_undone(state, attempt),
            Self::Spread => spreading::review_spreading(state, attempt),
            Self::ExpireHolds => holds::expire_holds(state, attempt),
            Self::ExpireTokens => tokens::expire_tokens(state, attempt),
            Self::TrimAudit => Ok(trim_audit(state, attempt.now)),
            Self::SaveRates => rates::save_rates(state, attempt),
            Self::SaveDeletions => expiry::save_deletions(state, attempt),
        }
    }
}

/// Which chores are due, and which are under way.
#[derive(Debug, Default)]
pub struct Agenda {
    due: BTreeSet<Chore>,
    running: BTreeSet<Chore>,
    /// The chores that have failed since the last tick.
    failed: BTreeSet<Chore>,
}

impl Agenda {
    /// Returns the chores to begin: those that are due, and those that somebody is waiting for.
    pub fn take_due(&mut self, state: &mut State) -> Vec<Chore> {
        let urgent = [
            (Chore::RecordHardware, state.membership.has_unrecorded()),
            (Chore::RecordErasures, state.retention.erasures.has_news()),
            (Chore::StoreAudit, state.audit.is_awaited()),
            (Chore::ReassignCameras, state.cameras.take_needs_review()),
        ];
        self.due.extend(
            urgent
                .into_iter()
                .filter_map(|(chore, is_due)| is_due.then_some(chore)),
        );
        let may_begin =
            |chore: &Chore| !self.running.contains(chore) && !self.failed.contains(chore);
        let begun = Vec::from_iter(self.due.extract_if(.., may_begin));
        self.running.extend(&begun);
        begun
    }

    pub fn on_tick(&mut self) {
        self.failed.clear();
        self.due.extend(Chore::ALL);
    }

    /// Notes that `chore` has committed nothing.
    pub fn on_idle(&mut self, chore: Chore) {
        self.running.remove(&chore);
    }

    pub fn on_commit(&mut self, chore: Chore, outcome: &Result<(), Error>) {
        self.running.remove(&chore);
        if outcome.is_err() {
            self.failed.insert(chore);
        } else {
            self.due.insert(chore);
        }
    }
}

/// Gives up the nodes and the leases that have been silent for too long.
pub fn detect_failures(state: &mut State, now: Now) {
    for node in state.membership.detect_failures(now.mono) {
        review_node(state, node, now);
    }
    state.archive.detect_failures(now.mono);
    for lease in state.admission.expire(now.mono) {
        // A recorder's last blocks may have reached only some of their disks.
        if lease.claims.allows_writing() {
            state.mark_for_repair(lease.claims.stream, now);
        }
    }
}

/// Does the periodic work that commits nothing.
pub fn review(state: &mut State, now: Now) {
    state.retention.clock.advance(now);
    let true_time = state.retention_time(now);
    state.audit.record_grown(now.wall);
    state.audit.record_dropped(now.wall, true_time);
    for camera in state.cameras.moving().clone() {
        review_recorder(state, camera);
    }
    if !state.is_warmed_up(now) {
        return;
    }
    state
        .membership
        .time_absences(now.mono, state.config.rebuild_after);
    let (groups, disks) = state.placement();
    groups.recount_next(disks);
    if state.repair.is_survey_current() {
        state.survival.trust_surveys();
        review_repairs(state, now);
    }
}

fn review_repairs(state: &mut State, now: Now) {
    if state.repair.progress().is_none() {
        state.repair.confirm(None);
    } else if now.since(state.repair.marked_at()) > WAITING_SURVEY_INTERVAL
        && state.repair.repairing().all(|disk| disk.fetching.is_none())
        && state.membership.has_every_disk()
    {
        let waiting = state.repair.reports().flat_map(|report| &report.waiting);
        for stream in BTreeSet::from_iter(waiting.copied()) {
            state.mark_for_repair(stream, now);
        }
    }
}

fn record_hardware(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    if state.membership.has_unrecorded() {
        attempt.claim(Scope::Hardware)?;
    }
    Ok(Plan::commit(Txn::from_iter(
        state.membership.records_to_store(&state.catalog),
    )))
}

fn record_erasures(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    if state.retention.erasures.has_news() {
        attempt.claim(Scope::Erasures)?;
    }
    let records = state
        .retention
        .erasures
        .take_records(&state.catalog, MAX_EDITS / 16);
    Ok(Plan::commit(
        records.into_iter().map(Change::Erasure).collect(),
    ))
}

/// Stores the first of the queued audit entries.
fn store_audit(state: &mut State) -> Plan<()> {
    let (count, edits) = state.audit.begin_batch();
    if count == 0 {
        return Plan::reply(());
    }
    Plan::commit(edits.into_iter().map(Change::Other).collect())
        .or_else(move |state, _, error| state.audit.end_batch(count, Err(error.clone())))
        .then(move |state, _, ()| state.audit.end_batch(count, Ok(())))
}

/// Deletes one hour of the audit log, if any is too old or over its category's limit.
fn trim_audit(state: &mut State, now: Now) -> Plan<()> {
    let true_time = state.retention_time(now);
    let Some(bucket) = state
        .audit
        .take_expired_bucket(state.config.audit_keep, true_time)
    else {
        return Plan::reply(());
    };
    let edits = [
        AuditEvent::delete(bucket.id()),
        AuditHour::delete(bucket.id()),
    ];
    Plan::commit(Txn::from_iter(edits.map(Change::Other)))
        .or_else(|state, _, _| state.audit.restore_bucket(bucket))
}
