//! Edits of a stream's takes: each reads them from the store, and then submits its change.

use std::collections::HashSet;

use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::archive::{blocks_of, coalesce_for_catalog};
use stagger_model::types::ranges::difference;
use stagger_model::{StreamId, Take, TakeId};
use stagger_node::manifest;

use super::leadership::Leadership;
use crate::core::error::Error;
use crate::core::plans::archiving::{check_archived, count_expired};
use crate::core::plans::takes::{TakesChange, edit_takes, unknown_source};
use crate::core::request::{Plan, Scope};
use crate::core::txn::Change;
use crate::records::takes::{MAX_PAGE_TAKES, Page, StoredTake};
use crate::records::{Archived, Record, RingId};
use crate::store::loading::{load, load_takes};

async fn takes_version(leadership: &Leadership, stream: StreamId) -> Result<u64, Error> {
    leadership
        .core
        .with_state(move |state, _| state.catalog.takes_version(stream))
        .await
}

/// Commits `change`, and returns true, unless the takes no longer have this `version`.
async fn submit(
    leadership: &Leadership,
    stream: StreamId,
    version: u64,
    change: TakesChange,
) -> Result<bool, Error> {
    leadership
        .core
        .plan(move |state, attempt| {
            Ok(
                match edit_takes(state, attempt, stream, version, &change)? {
                    Some(txn) => Plan::commit(txn).answer(true),
                    None => Plan::reply(false),
                },
            )
        })
        .await
}

/// Moves the loose takes of `stream` into a page. If they change meanwhile, that is left for later.
pub async fn compact(leadership: &Leadership, stream: StreamId) -> Result<(), Error> {
    let version = takes_version(leadership, stream).await?;
    let edits = load_takes(&*leadership.store, stream)
        .await?
        .compaction_edits();
    submit(
        leadership,
        stream,
        version,
        TakesChange {
            edits,
            ..TakesChange::default()
        },
    )
    .await?;
    Ok(())
}

/// The rings of `takes`, each at the place of its latest take.
fn rings_of<'a>(takes: impl DoubleEndedIterator<Item = &'a StoredTake>) -> Vec<RingId> {
    let mut seen = HashSet::new();
    let mut rings = Vec::from_iter(
        takes
            .rev()
            .map(StoredTake::ring)
            .filter(|&ring| seen.insert(ring)),
    );
    rings.reverse();
    rings
}

/// Removes the takes that are `empty` on the disks, except those that are in the archive, and lists
/// the rings of the rest.
pub async fn forget_takes(
    leadership: &Leadership,
    stream: StreamId,
    empty: &[TakeId],
) -> Result<(), Error> {
    loop {
        let version = takes_version(leadership, stream).await?;
        let mut obsolete: HashSet<_> = empty.iter().copied().collect();
        for archived in load::<Archived>(&*leadership.store, &stream.to_string()).await? {
            obsolete.remove(&archived.take);
        }
        let takes = load_takes(&*leadership.store, stream).await?;
        let rings = rings_of(
            takes
                .all()
                .iter()
                .filter(|take| !obsolete.contains(&take.id)),
        );
        let change = TakesChange {
            edits: takes.removal_edits(&obsolete),
            layouts: Vec::new(),
            obsolete,
            rings: Some(rings),
        };
        match submit(leadership, stream, version, change).await {
            Ok(false) => {}
            Ok(true) | Err(Error::NotFound(_)) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}

/// Adds those of one stream's `found` takes that the catalog lacks, and returns how many it added.
pub async fn add_takes(
    leadership: &Leadership,
    stream: StreamId,
    found: &[&Take],
) -> Result<usize, Error> {
    let kind = leadership.core.with_state(move |state, _| {
        state
            .catalog
            .streams()
            .get(stream)
            .map(|known| unknown_source(known))
    });
    let Some(kind) = kind.await? else {
        return Ok(0);
    };
    let stored = |take: &&Take| {
        let name = Some(take.stream_name.to_string());
        StoredTake::new(take).with_source(manifest::Source { kind, name })
    };
    let mut rings = HashSet::new();
    let layouts = found
        .iter()
        .map(|take| &take.layout)
        .filter(|layout| rings.insert(layout.ring()));
    let layouts = Vec::from_iter(layouts.cloned());
    loop {
        let version = takes_version(leadership, stream).await?;
        let known = load_takes(&*leadership.store, stream).await?.all();
        let known: HashSet<_> = known.iter().map(|take| take.id).collect();
        let new = Vec::from_iter(
            found
                .iter()
                .filter(|take| !known.contains(&take.id))
                .map(stored),
        );
        let edits = new
            .chunks(MAX_PAGE_TAKES)
            .map(|some| Page::new(some).put())
            .collect();
        let change = TakesChange {
            edits,
            layouts: layouts.clone(),
            ..TakesChange::default()
        };
        if submit(leadership, stream, version, change).await? {
            return Ok(new.len());
        }
    }
}

/// Stores `stretches` as all that the `archive` has of `take`, and stores the take with them. A
/// `revision` of the stream's rules is given only when footage has expired by them.
pub async fn put_archived(
    leadership: &Leadership,
    archive: u64,
    take: &Take,
    stretches: Vec<BlockRange>,
    revision: Option<u64>,
) -> Result<(), Error> {
    let stream = take.stream;
    let left = blocks_of(&stretches);
    let record = Archived {
        stream,
        take: take.id,
        stretches: coalesce_for_catalog(stretches),
    };
    let listing = if record.stretches.is_empty() {
        Archived::delete(record.id())
    } else {
        record.put()
    };
    loop {
        let version = takes_version(leadership, stream).await?;
        let mut gone = Vec::new();
        if revision.is_some()
            && let Some(before) = load::<Archived>(&*leadership.store, &record.id())
                .await?
                .pop()
        {
            gone = difference(&blocks_of(&before.stretches), &left);
        }
        // A take that is in a page is found there first, so it keeps its source.
        let loose = load::<StoredTake>(&*leadership.store, &record.id())
            .await?
            .pop();
        let stored = loose.unwrap_or_else(|| StoredTake::new(take));
        let change = TakesChange {
            edits: vec![listing.clone(), stored.put()],
            layouts: vec![take.layout.clone()],
            ..TakesChange::default()
        };
        let take = take.clone();
        let is_stored = leadership.core.plan(move |state, attempt| {
            check_archived(state, archive, stream, revision)?;
            let Some(mut txn) = edit_takes(state, attempt, stream, version, &change)? else {
                return Ok(Plan::reply(false));
            };
            if state.catalog.archive().is_none() {
                attempt.claim(Scope::Cluster)?;
                txn.push(Change::Archive(Some(archive)));
            }
            let take = take.clone();
            let gone = gone.clone();
            Ok(Plan::commit(txn)
                .then(move |state, now, ()| count_expired(state, &take, &gone, now))
                .answer(true))
        });
        if is_stored.await? {
            return if stored.ends_page() {
                compact(leadership, stream).await
            } else {
                Ok(())
            };
        }
    }
}
