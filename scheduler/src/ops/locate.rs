//! Says where a stream's footage is. Years of takes may be read and converted, so the core only adds
//! what it has in memory.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::layout::substitution::{SubstitutionCause, relevant};
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{DiskId, Layout, StreamName, Take, TokenId};
use stagger_proto::ticket::{Access, TicketClaims};
use stagger_proto::{to_json, v1};
use stagger_rpc::{lock, monotonic_now};

use super::keys::wire_address;
use super::leadership::Leadership;
use crate::core::archive::assigned_gateway;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::plans::expiry::{expired, quiet_periods};
use crate::core::plans::grants::new_claims;
use crate::core::request::Plan;
use crate::core::state::State;
use crate::records::takes::StoredTake;
use crate::records::{Archived, RingId, Stream};
use crate::status::streams::describe;
use crate::store::loading::{load, load_takes};

/// The least time between two routine surveys, in the whole cluster. A new leader has every node
/// survey all its streams, which must leave time for everything else.
const ROUTINE_SURVEY_INTERVAL: Duration = Duration::from_millis(2);

/// Waits for the turn of a routine survey.
pub async fn pace_routine_survey(leadership: &Leadership) {
    let now = monotonic_now();
    let turn = {
        let mut next = lock(&leadership.next_routine_survey);
        let turn = now.max(*next);
        *next = turn + ROUTINE_SURVEY_INTERVAL;
        turn
    };
    tokio::time::sleep(turn - now).await;
}

/// Returns the takes and the disks of the stream that `find` looks up, and a ticket for `access`.
pub async fn locate(
    leadership: &Leadership,
    find: impl Fn(&State) -> Result<&Arc<Stream>, Error> + Send + 'static,
    access: Access,
    holder: TokenId,
) -> Result<v1::Located, Error> {
    let (stream, has_archive) = leadership
        .core
        .request(move |state, attempt| {
            attempt.await_disks(state)?;
            Ok(Plan::reply((
                find(state)?.clone(),
                state.catalog.archive().is_some(),
            )))
        })
        .await?;
    let id = stream.id;
    let archived = if has_archive {
        load::<Archived>(&*leadership.store, &id.to_string()).await?
    } else {
        Vec::new()
    };
    let stored = load_takes(&*leadership.store, id).await?.all();
    // Of successive takes with the same ring and redundancy, the first decides where all can be.
    let firsts = Vec::from_iter(
        stored
            .chunk_by(StoredTake::is_alike)
            .map(|alike| alike[0].clone()),
    );
    let is_archived = !archived.is_empty();
    let found = leadership.core.with_state(move |state, now| {
        let claims = new_claims(state, id, access, holder, now);
        find_in_memory(state, claims, &firsts, is_archived, now)
    });
    let Found {
        located,
        claims,
        is_confirmed,
        rings,
    } = found.await??;

    let mut takes = Vec::new();
    for take in &stored {
        takes.push(to_take(take, &stream.name, rings.get(&take.ring()))?);
    }
    let archived: HashMap<_, _> = archived
        .iter()
        .map(|each| (each.take, &each.stretches))
        .collect();
    let of_take = |take: &Take| Some(v1::Archived::new(take, archived.get(&take.id)?));
    let signer = &leadership.keys.signers()?.tickets;
    let confirmed = is_confirmed.then(|| {
        signer.sign(&TicketClaims {
            space: SpaceGrant::Confirmed,
            ..claims.clone()
        })
    });
    Ok(v1::Located {
        archived: takes.iter().filter_map(of_take).collect(),
        takes: takes.iter().map(Into::into).collect(),
        ticket: signer.sign(&claims),
        confirmed_ticket: confirmed.unwrap_or_default(),
        ..located
    })
}

fn to_take(
    stored: &StoredTake,
    name: &StreamName,
    ring: Option<&Arc<[DiskId]>>,
) -> Result<Take, Error> {
    stored
        .to_take(name.clone(), ring.cloned().unwrap_or_default())
        .map_err(|why| {
            Error::Internal(format!(
                "the catalog's entry for recording {} is damaged ({why}); restore the catalog",
                stored.id
            ))
        })
}

/// What the core knows of where a stream is.
struct Found {
    /// The reply, without its takes and its tickets.
    located: v1::Located,
    claims: TicketClaims,
    /// Whether a person has confirmed some repair, which may then delete footage.
    is_confirmed: bool,
    rings: HashMap<RingId, Arc<[DiskId]>>,
}

fn find_in_memory(
    state: &State,
    mut claims: TicketClaims,
    stored: &[StoredTake],
    is_archived: bool,
    now: Now,
) -> Result<Found, Error> {
    let stream = state.catalog.streams().by_id(claims.stream)?;
    let arrangement = state.catalog.arrangement();
    let membership = &state.membership;
    let ring_of = |take: &StoredTake| Some((take.ring(), arrangement.ring(take.ring())?.clone()));
    let rings: HashMap<_, _> = stored.iter().filter_map(ring_of).collect();
    let takes = stored
        .iter()
        .map(|take| to_take(take, &stream.name, rings.get(&take.ring())));
    let takes = takes.collect::<Result<Vec<_>, _>>()?;
    let mut disks: BTreeSet<_> = rings
        .values()
        .flat_map(|ring| ring.iter().copied())
        .collect();
    let substitutions = relevant(
        arrangement.substitutions(),
        &Vec::from_iter(&takes),
        &mut disks,
    );
    let active = substitutions.into_iter().filter(|stored| !stored.is_undone);
    // Footage restored from the archive needs somewhere to go, even if its original disks are gone.
    if is_archived && disks.iter().any(|&disk| !membership.is_in_service(disk)) {
        disks.extend(
            membership
                .disks_in_service()
                .map(|(disk, _)| disk)
                .take(Layout::MAX_RING),
        );
    }
    let is_repair = claims.access == Access::Repair;
    let mut locations = Vec::new();
    if is_repair {
        claims.epoch = arrangement.epoch();
        let located = disks
            .iter()
            .filter_map(|disk| membership.locations().get_key_value(disk));
        locations.extend(located.map(|(&disk, location)| (disk, location.clone()).into()));
    }
    let is_repair_confirmed = state.repair.is_confirmed(&state.catalog);
    let mut causes = arrangement.active().map(|each| each.cause);
    let is_commanded =
        causes.any(|cause| matches!(cause, SubstitutionCause::Lost | SubstitutionCause::Drained));
    let serving = state.archive.serving(state.catalog.archive());
    let located = v1::Located {
        retention_time: state.retention_time(now).0,
        is_repair_confirmed,
        locations,
        stream: Some(describe(state, stream, now)),
        archive_url: assigned_gateway(&serving, stream.id)
            .map(|gateway| gateway.url.clone())
            .unwrap_or_default(),
        rules: to_json(&stream.rules()),
        quiet: quiet_periods(state, stream)
            .iter()
            .map(Into::into)
            .collect(),
        expired: expired(state, stream, now).0,
        disks: membership
            .addresses(disks)
            .into_iter()
            .map(wire_address)
            .collect(),
        substitutions: active.map(|stored| (&stored.substitution).into()).collect(),
        live_url: live_url(state, stream).unwrap_or_default(),
        ..Default::default()
    };
    Ok(Found {
        located,
        claims,
        is_confirmed: is_repair && (is_repair_confirmed || is_commanded),
        rings,
    })
}

/// The gateway that is recording `stream`. Viewers send their tokens to this URL, so it must be a
/// node's, whatever the recorder claims.
fn live_url(state: &State, stream: &Stream) -> Option<String> {
    let url = &state.admission.recording(stream)?.report.live_url;
    let assigned = stream
        .gateway()
        .and_then(|gateway| state.membership.member(gateway));
    let mut members = assigned.into_iter().chain(state.membership.members());
    members
        .any(|member| member.node.url == *url)
        .then(|| url.clone())
}
