//! Opens, reads and closes the audit log, and waits for its entries to be stored.

use stagger_model::{StreamName, WallTime};
use stagger_proto::v1;

use super::leadership::Leadership;
use crate::core::audit::PAGE_ENTRIES;
use crate::core::error::Error;
use crate::core::request::{Plan, Topic};
use crate::core::txn::{Change, Txn};
use crate::records::audit::{AuditEvent, Period, hour_of};
use crate::records::{AuditWriter, Record};
use crate::store::loading::load;

/// Fails if a new entry could not be made durable at present.
pub async fn check_audit(leadership: &Leadership) -> Result<(), Error> {
    let is_behind = leadership
        .core
        .with_state(|state, _| state.audit.is_behind())
        .await?;
    let problem = leadership
        .store
        .write_problem()
        .or(is_behind.then(|| "see `stagger status`".into()));
    problem.map_or(Ok(()), |why| {
        Err(Error::Unavailable(format!(
            "the audit log cannot be written: {why}"
        )))
    })
}

/// Waits until the store has taken all entries so far, and `event` after them.
pub async fn flush_audit(
    leadership: &Leadership,
    mut event: Option<AuditEvent>,
) -> Result<(), Error> {
    let mut awaited = None;
    leadership
        .core
        .plan(move |state, attempt| {
            if let Some(event) = event.take() {
                state.record_audit(event, attempt.now);
            }
            let position = *awaited.get_or_insert_with(|| state.audit.flush());
            attempt.require(state.audit.has_stored(position)?, Topic::Commit)?;
            Ok(Plan::reply(()))
        })
        .await
}

/// Like [`flush_audit`], but fails unless the entries are durable.
pub async fn await_audit(leadership: &Leadership, event: Option<AuditEvent>) -> Result<(), Error> {
    flush_audit(leadership, event).await?;
    check_audit(leadership).await
}

/// Stores the entry of a change that the catalog has no part in, and that has been made.
pub async fn audit_change(leadership: &Leadership, event: AuditEvent) -> Result<(), Error> {
    let stored = await_audit(leadership, Some(event)).await;
    stored.map_err(|error| Error::Internal(format!("it is done, but {error}")))
}

/// Stores every entry as far as it has grown.
async fn flush_grown(leadership: &Leadership) -> Result<(), Error> {
    leadership
        .core
        .with_state(|state, _| state.audit.record_grown(WallTime::MAX))
        .await?;
    flush_audit(leadership, None).await
}

/// Stores every entry, and marks the log as cleanly closed.
pub async fn close_audit(leadership: &Leadership) -> Result<(), Error> {
    flush_grown(leadership).await?;
    let closing = || Txn::from_iter([Change::Other(AuditWriter::delete(""))]);
    leadership
        .core
        .plan(move |_, _| Ok(Plan::commit(closing())))
        .await
}

/// Returns one page of the entries that match `request`, oldest first.
pub async fn read_audit(
    leadership: &Leadership,
    request: v1::ReadAuditRequest,
) -> Result<v1::AuditPage, Error> {
    flush_grown(leadership).await?;
    let from = request.from.map_or(WallTime::MIN, WallTime);
    let to = request.to.map_or(WallTime::MAX, WallTime);
    let stream = Some(&request.stream)
        .filter(|name| !name.is_empty())
        .map(|name| StreamName::parse_with_layer(name));
    let stream = stream
        .transpose()
        .map_err(Error::invalid)?
        .map(|name| name.family());
    let name = stream.clone();
    let (named, (hours, next)) = leadership
        .core
        .with_state(move |state, _| {
            let named = name.and_then(|name| state.catalog.streams().find(&name).cloned());
            (named, state.audit.page(hour_of(from)))
        })
        .await?;
    let is_of_stream = |event: &AuditEvent| {
        let name = event.stream.as_ref().map(StreamName::family);
        let is_renamed = named.as_ref().is_some_and(|named| match event.stream_id {
            Some(id) => id == named.id,
            // Version 1 of the log has only names.
            None => name.is_some() && name.as_ref() == named.former_names.first(),
        });
        stream.is_none() || stream == name || is_renamed
    };
    let is_wanted = |event: &AuditEvent| {
        (from..to).contains(&event.time)
            && (request.who.is_empty() || event.who.split(" (").next() == Some(&request.who))
            && is_of_stream(event)
    };

    let mut events = Vec::new();
    for hour in hours.into_iter().filter(|&hour| hour <= hour_of(to)) {
        let stored = load::<AuditEvent>(&*leadership.store, &format!("{hour:08x}")).await?;
        events.extend(stored.into_iter().filter(is_wanted));
    }
    events.sort_by_key(|event| event.time);
    let next = next
        .filter(|&hour| hour <= hour_of(to))
        .map(|hour| i64::from(hour) * 3_600_000_000_000);
    let next = events.get(PAGE_ENTRIES).map(|event| event.time.0).or(next);
    // An open end of a range is left out.
    let start_of = |period: Option<Period>| {
        period
            .map(|(from, _)| from.0)
            .filter(|&from| from != i64::MIN)
    };
    let end_of = |period: Option<Period>| period.map(|(_, to)| to.0).filter(|&to| to != i64::MAX);
    let entry = |event: AuditEvent| v1::audit_page::Entry {
        time: event.time.0,
        who: event.who,
        action: event.action.word(),
        stream: event.stream.map(Into::into).unwrap_or_default(),
        from: start_of(event.range),
        to: end_of(event.range),
        allowed_from: start_of(event.allowed),
        allowed_to: end_of(event.allowed),
        detail: event.detail,
        request: event.request,
    };
    Ok(v1::AuditPage {
        entries: events.into_iter().take(PAGE_ENTRIES).map(entry).collect(),
        next,
    })
}
