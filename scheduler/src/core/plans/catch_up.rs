//! Brings a catalog that may lack its latest changes up to date from the disks.
//!
//! Until the first disk has been scanned, the catalog is treated like one from a backup. Its
//! [`CatchUp`] record stays until every disk and the archive have been scanned, however long one is
//! away.

use std::sync::Arc;
use std::time::Duration;

use stagger_model::MonoTime;
use stagger_proto::ticket::TicketClaims;

use crate::core::audit::own_event;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::recovery::Scanned;
use crate::core::request::{Attempt, Plan, Planned};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::audit::Action;
use crate::records::{CatchUp, Record, StaleCause, Stream};

/// How long requests wait for a new leader's first scan of the disks.
const FIRST_SCAN_TIMEOUT: Duration = Duration::from_secs(5);
/// Every running recorder has presented its ticket to a new leader within this time.
pub const FIRST_RENEWAL_TIMEOUT: Duration = Duration::from_secs(30);

/// Logs why the catalog may lack changes, and has the disks scanned for them.
pub fn begin_catch_up(cause: StaleCause) -> Plan<()> {
    let txn = Txn::from_iter([Change::Other(CatchUp { unlogged: None }.put())]);
    let event = own_event(Action::Changed, None, None, cause.for_audit_log().into());
    Plan::commit(txn)
        .audited([event])
        .then(|state, _, ()| state.recovery.begin_catch_up())
}

/// Until when requests wait for a stale catalog's first scan; `None` if none is coming.
pub fn first_scan_deadline(state: &State) -> Option<MonoTime> {
    let is_coming = state.recovery.scanned().is_some() && state.recovery.is_stale();
    is_coming.then_some(state.leads_since + FIRST_SCAN_TIMEOUT)
}

/// Restores the grant with these verified `claims` as its stream's recorder, if it was among the
/// changes that the catalog lost.
pub fn readopt_recorder(
    state: &mut State,
    attempt: &mut Attempt,
    claims: &TicketClaims,
) -> Planned<()> {
    if first_scan_deadline(state).is_some_and(|deadline| attempt.now.mono < deadline) {
        return Err(Error::Unavailable("the catalog is catching up; try again".into()).into());
    }
    let admission = &state.admission;
    let is_new = admission.lease(claims.grant).is_none() && !admission.has_ended(claims.grant);
    let mut txn = Txn::default();
    if is_new
        && claims.allows_writing()
        && let Some(stream) = state.catalog.streams().get(claims.stream)
        && stream.recorder != Some(claims.grant)
        && admission
            .recording(stream)
            .is_none_or(|other| other.claims.admitted_at < claims.admitted_at)
    {
        attempt.claim_family(&stream.name)?;
        txn.put_stream(Arc::new(Stream {
            recorder: Some(claims.grant),
            ..Stream::clone(stream)
        }));
    }
    Ok(Plan::commit(txn))
}

/// Lifts the restrictions on a stale catalog, so that rules change and footage expires again.
pub fn trust_catalog(state: &mut State, now: Now) {
    state.recovery.trust_catalog();
    state.analytics.on_names_changed();
    state.repair.mark_all(now.mono);
}

/// Notes what has been scanned, and ends the catch-up once everything has been.
pub fn note_scanned(state: &mut State, now: Now, new: &Scanned) -> Plan<()> {
    state.recovery.note_scanned(new);
    let Some(scanned) = state.recovery.scanned() else {
        return Plan::reply(());
    };
    let has_every_disk = state
        .catalog
        .expected_disks()
        .all(|disk| scanned.disks.contains(&disk.id));
    let has_any_disk = has_every_disk || !scanned.disks.is_empty();
    let is_done = has_every_disk && (scanned.has_archive || state.catalog.archive().is_none());
    // After a restore from a backup, only `catalog rebuild` lifts the restrictions.
    if state.recovery.is_stale() && has_any_disk && !state.catalog.is_from_backup() {
        trust_catalog(state, now);
    }
    if !is_done {
        return Plan::reply(());
    }
    Plan::commit(Txn::from_iter([Change::Other(CatchUp::delete(""))])).then(|state, _, ()| {
        state.recovery.end_catch_up();
        tracing::info!("the catalog has caught up with the disks");
    })
}

/// Fails in a cluster that has never had a stream. Any ticket presented to it comes from a lost
/// catalog, and the client must continue as if there were no scheduler.
pub fn check_not_empty(state: &State) -> Result<(), Error> {
    if state.catalog.streams().is_empty()
        && state.catalog.tombstones().is_empty()
        && state.catalog.cluster().adopted.is_empty()
    {
        return Err(Error::Unavailable(
            "the catalog is empty; if it was lost, run `stagger catalog rebuild`".into(),
        ));
    }
    Ok(())
}
