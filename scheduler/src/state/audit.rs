//! Stores the audit log in the catalog, in buckets of one hour.
//!
//! [`State`] owns the [`Audit`] queue. A change, an export or a share link is answered only once
//! its entry is durable. Viewing and recording never wait: their entries are spooled and written in
//! the background. A failed commit is retried, and any loss of entries is itself logged.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use stagger_model::{StreamId, StreamName, WallTime};
use stagger_node::keyring::Principal;
use stagger_node::manifest::format_time;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::State;
use super::audit_spool::Spool;
use crate::audit::{
    Action, AuditCategory, AuditEvent, Deduplicator, Period, hour_of, next_to_drop,
};
use crate::catalog::records::{AuditHour, AuditWriter, Record, load};
use crate::catalog::{CatalogError, MAX_EDITS};

/// The actor named for the scheduler's own actions. No token can have this name.
const OWN_NAME: &str = "(stagger)";
/// Maximum entries waiting for the catalog. Beyond it, further uses are only counted.
const MAX_UNWRITTEN: usize = 10_000;
/// Once an hour has this many uses, further ones are logged by stream, without their ranges.
const MAX_DETAILED_PER_HOUR: u64 = 20_000;
/// Maximum entries in one commit. The rest of the commit is for their buckets' counts.
const BATCH_ENTRIES: usize = MAX_EDITS / 2;
/// Maximum commits that one background write makes.
const MAX_BATCHES: usize = 16;
/// A page of the log ends after this many entries.
const PAGE_ENTRIES: usize = 4000;
/// A page of the log ends after this many hours that have entries.
const PAGE_HOURS: usize = 100;

/// The audit log's index, and the entries that wait to be stored.
#[derive(Debug, Default)]
pub struct Audit {
    /// The number of stored entries in each bucket, by category and hour since the Unix epoch.
    pub hours: BTreeMap<(AuditCategory, u32), u64>,
    /// For buckets that a wrong clock dated too early, the retention clock's hour at their last
    /// entry.
    written: BTreeMap<(AuditCategory, u32), u32>,
    /// The entries that the catalog does not have yet, oldest first.
    unwritten: VecDeque<Unwritten>,
    spool: Spool,
    /// The uses that were left out because `unwritten` was full.
    dropped: Option<DroppedUses>,
    writing: Option<PendingCommit>,
    /// How many entries have left `unwritten` during this term.
    stored: u64,
    deduplicator: Deduplicator,
    /// The time of the newest entry.
    last: WallTime,
}

#[derive(Debug)]
struct DroppedUses {
    count: u64,
    /// The time of the first use that was left out.
    since: WallTime,
}

#[derive(Debug)]
struct Unwritten {
    event: AuditEvent,
    /// Whether the entry adds to its bucket's count. False for an earlier entry that has grown.
    is_new: bool,
}

/// A background write of the first unwritten entries, which runs without the state's lock.
#[derive(Debug)]
struct PendingCommit {
    commit: AbortOnDropHandle<Result<(), CatalogError>>,
    /// Cancelled when the write ends, whether or not it succeeds.
    ended: CancellationToken,
    /// How many entries the write covers.
    count: usize,
    /// The buckets' counts once the write has succeeded.
    hours: BTreeMap<(AuditCategory, u32), u64>,
}

impl Audit {
    pub fn new(hours: Vec<AuditHour>) -> Self {
        Self {
            written: hours
                .iter()
                .filter_map(|bucket| Some(((bucket.category, bucket.hour), bucket.written?)))
                .collect(),
            hours: hours
                .into_iter()
                .map(|bucket| ((bucket.category, bucket.hour), bucket.entries))
                .collect(),
            ..Self::default()
        }
    }

    /// Writes `event` to the process's log, and queues it for the catalog.
    fn enqueue(&mut self, event: AuditEvent, is_new: bool) {
        let AuditEvent {
            who,
            action,
            stream,
            detail,
            range,
            ..
        } = &event;
        let (from, to) = range
            .map(|(from, to)| (format_time(from), format_time(to)))
            .unzip();
        tracing::info!(
            who,
            action = action.word(),
            stream = stream.as_ref().map(StreamName::as_str),
            from,
            to,
            detail = Some(detail).filter(|detail| !detail.is_empty()),
            "audit"
        );
        if action.category() == AuditCategory::Uses && self.unwritten.len() >= MAX_UNWRITTEN {
            let dropped = self.dropped.get_or_insert(DroppedUses {
                count: 0,
                since: event.time,
            });
            dropped.count += 1;
            return;
        }
        self.spool.add(&event);
        self.unwritten.push_back(Unwritten { event, is_new });
    }

    /// The start of the latest hour that has an entry.
    pub fn newest_hour(&self) -> Option<WallTime> {
        let hour = self.hours.keys().map(|&(_, hour)| hour).max()?;
        Some(WallTime(0) + Duration::from_secs(u64::from(hour) * 3600))
    }
}

impl State {
    /// Queues the entries left in the spool, and logs a possible loss if the previous leader did
    /// not stop cleanly.
    pub async fn open_audit(&mut self) -> Result<(), Status> {
        match self.options.audit_spool.as_deref().map(Spool::open) {
            Some(Ok((spool, left))) => {
                self.audit.spool = spool;
                let left = left.into_iter().map(|event| Unwritten {
                    event,
                    is_new: true,
                });
                self.audit.unwritten.extend(left);
            }
            Some(Err(error)) => tracing::warn!("audit entries wait only in memory: {error}"),
            None => {}
        }
        if let Some(last) = load::<AuditWriter>(&*self.catalog, "").await?.pop() {
            self.record_loss(format!(
                "the scheduler at {} did not stop cleanly, so its last entries of viewing and \
                 recording may be missing",
                last.url
            ));
        }
        let writer = AuditWriter {
            url: self.options.url.clone(),
        };
        Ok(self.catalog.commit(vec![writer.put()]).await?)
    }

    /// Stores every entry, and marks the log as cleanly closed. Called when the leader stops.
    pub async fn close_audit(&mut self) -> Result<(), Status> {
        self.record_grown(WallTime::MAX);
        self.write_audit().await?;
        Ok(self.catalog.commit(vec![AuditWriter::delete("")]).await?)
    }

    /// Fails if a new entry could not be made durable at present.
    pub fn check_audit(&self) -> Result<(), Status> {
        let is_behind = self.audit.unwritten.len() >= MAX_UNWRITTEN;
        let problem = self.catalog.write_problem();
        match problem.or(is_behind.then(|| "see `stagger status`".into())) {
            Some(why) => Err(Status::unavailable(format!(
                "the audit log cannot be written: {why}"
            ))),
            None => Ok(()),
        }
    }

    /// Adds `event` to the audit log, unless it repeats a recent one. It is written at the next
    /// tick, so that no viewer waits for the catalog.
    pub fn record_audit(&mut self, mut event: AuditEvent) {
        let family = event.stream.as_ref().map(StreamName::family);
        event.stream_id = event
            .stream_id
            .or(family.and_then(|name| self.names.get(&name).copied()));
        let audit = &mut self.audit;
        // The time is the entry's key, so it must differ from the previous entry's.
        event.time = if now() == audit.last {
            audit.last.shifted(1)
        } else {
            now()
        };
        let category = event.action.category();
        let hour = hour_of(event.time);
        let bucket = (category, hour);
        if category == AuditCategory::Uses
            && event.action != Action::Signed
            && audit
                .hours
                .get(&bucket)
                .is_some_and(|&entries| entries >= MAX_DETAILED_PER_HOUR)
        {
            event.range = None;
            event.allowed = None;
            event.detail = "too many to list each".into();
        }
        if !audit.deduplicator.needs_entry(&event) {
            return;
        }
        let true_hour = hour_of(self.clock.time());
        if hour < true_hour {
            audit.written.insert(bucket, true_hour);
        }
        audit.last = event.time;
        audit.enqueue(event, true);
    }

    /// Extends a viewing's entry with the range that the viewer's `report` says it has been sent.
    pub(super) fn record_viewed(
        &mut self,
        stream: StreamId,
        report: &v1::Lease,
        principal: &Principal,
    ) {
        let Some((viewed, stream)) = report.viewed.zip(self.streams.get(&stream)) else {
            return;
        };
        self.record_audit(AuditEvent {
            stream: Some(stream.name.clone()),
            range: Some((WallTime(viewed.from), WallTime(viewed.to))),
            request: principal.token.request_id().into(),
            ..AuditEvent::new(now(), principal.audit_name(), Action::Viewed, String::new())
        });
    }

    /// Queues the grown entries that are due to be stored again at `now`.
    fn record_grown(&mut self, now: WallTime) {
        for event in self.audit.deduplicator.take_grown(now) {
            self.audit.enqueue(event, false);
        }
    }

    /// Logs that entries are, or may be, missing.
    fn record_loss(&mut self, detail: String) {
        self.record_audit(AuditEvent::new(
            now(),
            OWN_NAME.into(),
            Action::Lost,
            detail,
        ));
    }

    /// Logs something that the scheduler has done to a stream by itself.
    pub(super) fn record_own_action(
        &mut self,
        action: Action,
        stream: &StreamName,
        range: Option<(WallTime, WallTime)>,
        detail: String,
    ) {
        let stream = Some(stream.clone());
        self.record_audit(AuditEvent {
            stream,
            range,
            ..AuditEvent::new(now(), OWN_NAME.into(), action, detail)
        });
    }

    /// The position at the end of the log, for [`Self::advance_audit`].
    pub fn audit_position(&self) -> u64 {
        self.audit.stored + self.audit.unwritten.len() as u64
    }

    /// Advances the background write, without waiting for the catalog. Returns `None` once the
    /// entries before `position` are durable, and otherwise a token to await before calling again.
    pub async fn advance_audit(
        &mut self,
        position: u64,
    ) -> Result<Option<CancellationToken>, Status> {
        let pending = self.audit.writing.as_ref();
        if pending.is_none_or(|writing| writing.ended.is_cancelled()) {
            self.end_audit_commit().await?;
            self.begin_audit_commit();
        }
        match &self.audit.writing {
            Some(writing) if self.audit.stored < position => Ok(Some(writing.ended.clone())),
            _ => Ok(None),
        }
    }

    /// Stores all queued entries, and waits for the catalog to take them.
    pub async fn write_audit(&mut self) -> Result<(), Status> {
        self.end_audit_commit().await?;
        while !self.audit.unwritten.is_empty() {
            self.begin_audit_commit();
            self.end_audit_commit().await?;
        }
        Ok(())
    }

    /// Starts storing the queued entries, without waiting for the catalog.
    pub(super) async fn write_audit_in_background(&mut self) -> Result<(), Status> {
        self.record_grown(now());
        let has_room = self.audit.unwritten.len() < MAX_UNWRITTEN;
        if let Some(DroppedUses { count, since }) = self.audit.dropped.take_if(|_| has_room) {
            self.record_loss(format!(
                "{count} entries of viewing and recording since {} are missing, as the catalog \
                 did not take them",
                format_time(since)
            ));
        }
        self.advance_audit(0).await.map(drop)
    }

    /// Spawns a write of the first unwritten entries, if there are any.
    fn begin_audit_commit(&mut self) {
        let audit = &mut self.audit;
        let count = audit.unwritten.len().min(BATCH_ENTRIES * MAX_BATCHES);
        if count == 0 {
            return;
        }
        let mut hours = BTreeMap::new();
        let mut commits = Vec::new();
        for batch in audit.unwritten.make_contiguous()[..count].chunks(BATCH_ENTRIES) {
            // One commit may not put a key twice.
            let mut entries = BTreeMap::new();
            let mut buckets = BTreeSet::new();
            for Unwritten { event, is_new } in batch {
                let bucket = (event.action.category(), hour_of(event.time));
                let stored = audit.hours.get(&bucket).copied().unwrap_or(0);
                *hours.entry(bucket).or_insert(stored) += u64::from(*is_new);
                entries.insert(event.id(), event.put());
                buckets.insert(bucket);
            }
            let counts = buckets.into_iter().map(|bucket @ (category, hour)| {
                AuditHour {
                    category,
                    hour,
                    entries: hours[&bucket],
                    written: audit.written.get(&bucket).copied(),
                }
                .put()
            });
            commits.push(Vec::from_iter(entries.into_values().chain(counts)));
        }
        let catalog = self.catalog.clone();
        let ended = CancellationToken::new();
        let guard = ended.clone().drop_guard();
        let commit = tokio::spawn(async move {
            let _guard = guard;
            for edits in commits {
                catalog.commit(edits).await?;
            }
            Ok(())
        });
        audit.writing = Some(PendingCommit {
            commit: AbortOnDropHandle::new(commit),
            ended,
            count,
            hours,
        });
    }

    /// Waits for the pending write, if any. Its entries leave the queue only if it has succeeded.
    async fn end_audit_commit(&mut self) -> Result<(), Status> {
        let Some(writing) = &mut self.audit.writing else {
            return Ok(());
        };
        let outcome = (&mut writing.commit).await;
        let PendingCommit { count, hours, .. } =
            self.audit.writing.take().expect("it was just awaited");
        outcome.map_err(|error| Status::internal(error.to_string()))??;
        self.audit.unwritten.drain(..count);
        self.audit.stored += count as u64;
        self.audit.hours.extend(hours);
        if self.audit.unwritten.is_empty() && self.catalog.write_problem().is_none() {
            self.audit.spool.clear();
        }
        Ok(())
    }

    /// Deletes one bucket, if any is too old or over its category's limit.
    pub(super) async fn trim_audit(&mut self) -> Result<(), Status> {
        let Some((category, hour)) = next_to_drop(
            &self.audit.hours,
            &self.audit.written,
            self.options.audit_keep,
            self.clock.time(),
        ) else {
            return Ok(());
        };
        // The pending write may be adding to this bucket.
        self.end_audit_commit().await?;
        let id = AuditHour::id_of(category, hour);
        self.catalog
            .commit(vec![AuditEvent::delete(&id), AuditHour::delete(&id)])
            .await?;
        self.audit.hours.remove(&(category, hour));
        self.audit.written.remove(&(category, hour));
        Ok(())
    }

    /// Returns the hours with entries that make up the page starting at `first`, and the first hour
    /// of the next page.
    pub(super) fn audit_page(&self, first: u32) -> (Vec<u32>, Option<u32>) {
        let hours: BTreeSet<_> = self
            .audit
            .hours
            .keys()
            .map(|&(_, hour)| hour)
            .filter(|&hour| first <= hour)
            .collect();
        let mut page = Vec::new();
        let mut entries = 0;
        for hour in hours {
            if entries >= PAGE_ENTRIES as u64 || page.len() >= PAGE_HOURS {
                return (page, Some(hour));
            }
            entries += [AuditCategory::Uses, AuditCategory::Changes]
                .iter()
                .filter_map(|&category| self.audit.hours.get(&(category, hour)))
                .sum::<u64>();
            page.push(hour);
        }
        (page, None)
    }

    /// Returns one page of the entries that match `request`, oldest first.
    pub async fn read_audit(
        &mut self,
        request: v1::ReadAuditRequest,
    ) -> Result<v1::AuditPage, Status> {
        self.record_grown(WallTime::MAX);
        self.write_audit().await?;
        let from = request.from.map_or(WallTime::MIN, WallTime);
        let to = request.to.map_or(WallTime::MAX, WallTime);
        let stream = Some(&request.stream)
            .filter(|name| !name.is_empty())
            .map(|name| StreamName::parse_with_layer(name));
        let stream = stream
            .transpose()
            .map_err(invalid)?
            .map(|name| name.family());
        let named = stream.as_ref().and_then(|name| self.stream(name).ok());
        let is_of_stream = |event: &AuditEvent| {
            let name = event.stream.as_ref().map(StreamName::family);
            let is_renamed = named.is_some_and(|named| match event.stream_id {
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
        let (hours, next) = self.audit_page(hour_of(from));
        let mut events = Vec::new();
        for hour in hours.into_iter().filter(|&hour| hour <= hour_of(to)) {
            let stored = load::<AuditEvent>(&*self.catalog, &format!("{hour:08x}")).await?;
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
        let end_of =
            |period: Option<Period>| period.map(|(_, to)| to.0).filter(|&to| to != i64::MAX);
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
}
