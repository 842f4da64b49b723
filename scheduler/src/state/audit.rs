//! The audit log. It is in the catalog, by the hour, so that it outlasts a scheduler.
//!
//! A change, an export or a link is answered only once its entry is durable. Viewing and recording
//! never wait: their entries are spooled, and whatever may have been lost is itself an entry.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use stagger_model::{StreamId, StreamName, WallTime};
use stagger_node::keyring::Bearer;
use stagger_node::manifest::stated;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::State;
use super::audit_spool::Spool;
use crate::audit::{Action, Book, Deed, Repeats, hour_of, next_to_drop};
use crate::catalog::records::{AuditHour, AuditWriter, Record, load};
use crate::catalog::{CatalogError, MOST_EDITS};

/// Who the log says has done what nobody asked for. No token can have this name.
const OWN_NAME: &str = "(stagger)";
/// Past this many that the catalog has not taken, further uses are only counted.
const MOST_UNWRITTEN: usize = 10_000;
/// Past this many in an hour, uses are listed by stream and no longer by range.
const FLOOD: u64 = 20_000;
/// The entries of one commit, which leaves room for their hours.
const BATCH: usize = MOST_EDITS / 2;
/// The commits that are made in a row without the state.
const MAX_BATCHES: usize = 16;
/// A page ends after so many entries have been read, or so many hours.
const PAGE: (usize, usize) = (4000, 100);

#[derive(Debug, Default)]
pub struct Audit {
    pub hours: BTreeMap<(Book, u32), u64>,
    /// For the hours that a wrong clock dated too early: the retention clock's hour at their last entry.
    written: BTreeMap<(Book, u32), u32>,
    unwritten: VecDeque<Unwritten>,
    spool: Spool,
    /// How many uses have had no entry, and when the first was.
    dropped: Option<(u64, WallTime)>,
    writing: Option<Writing>,
    /// How many entries have left `unwritten`.
    stored: u64,
    repeats: Repeats,
    last: WallTime,
}

#[derive(Debug)]
struct Unwritten {
    deed: Deed,
    /// It is not an earlier entry that has grown, so its hour has one more.
    is_new: bool,
}

/// The commits of the first entries that are unwritten, which go on without the state.
#[derive(Debug)]
struct Writing {
    commit: AbortOnDropHandle<Result<(), CatalogError>>,
    ended: CancellationToken,
    count: usize,
    hours: BTreeMap<(Book, u32), u64>,
}

impl Audit {
    pub fn new(hours: Vec<AuditHour>) -> Self {
        Self {
            written: hours
                .iter()
                .filter_map(|page| Some(((page.book, page.hour), page.written?)))
                .collect(),
            hours: hours
                .into_iter()
                .map(|page| ((page.book, page.hour), page.entries))
                .collect(),
            ..Self::default()
        }
    }

    fn enqueue(&mut self, deed: Deed, is_new: bool) {
        let Deed {
            who,
            action,
            stream,
            detail,
            range,
            ..
        } = &deed;
        let (from, to) = range.map(|(from, to)| (stated(from), stated(to))).unzip();
        tracing::info!(
            who,
            action = action.word(),
            stream = stream.as_ref().map(StreamName::as_str),
            from,
            to,
            detail = Some(detail).filter(|detail| !detail.is_empty()),
            "audit"
        );
        if action.book() == Book::Uses && self.unwritten.len() >= MOST_UNWRITTEN {
            self.dropped.get_or_insert((0, deed.time)).0 += 1;
            return;
        }
        self.spool.add(&deed);
        self.unwritten.push_back(Unwritten { deed, is_new });
    }

    /// The start of the latest hour that has an entry.
    pub fn newest_hour(&self) -> Option<WallTime> {
        let hour = self.hours.keys().map(|&(_, hour)| hour).max()?;
        Some(WallTime(0) + Duration::from_secs(u64::from(hour) * 3600))
    }
}

impl State {
    /// Takes up what the last leader has left, and says so if that may not be all.
    pub async fn open_audit(&mut self) -> Result<(), Status> {
        match self.options.audit_spool.as_deref().map(Spool::open) {
            Some(Ok((spool, left))) => {
                self.audit.spool = spool;
                let left = left
                    .into_iter()
                    .map(|deed| Unwritten { deed, is_new: true });
                self.audit.unwritten.extend(left);
            }
            Some(Err(error)) => tracing::warn!("audit entries wait only in memory: {error}"),
            None => {}
        }
        if let Some(last) = load::<AuditWriter>(&*self.catalog, "").await?.pop() {
            self.note_loss(format!(
                "the scheduler at {} did not stop cleanly, so its last entries of viewing and recording may be missing",
                last.url
            ));
        }
        Ok(self
            .catalog
            .commit(vec![
                AuditWriter {
                    url: self.options.url.clone(),
                }
                .put(),
            ])
            .await?)
    }

    /// Stores every entry, for a leader that is stopping.
    pub async fn close_audit(&mut self) -> Result<(), Status> {
        self.note_grown(WallTime::MAX);
        self.write_audit().await?;
        Ok(self.catalog.commit(vec![AuditWriter::delete("")]).await?)
    }

    /// Fails while an entry could not be made durable.
    pub fn check_audit(&self) -> Result<(), Status> {
        let is_behind = self.audit.unwritten.len() >= MOST_UNWRITTEN;
        match self
            .catalog
            .write_problem()
            .or(is_behind.then(|| "see `stagger status`".into()))
        {
            Some(why) => Err(Status::unavailable(format!(
                "the audit log cannot be written: {why}"
            ))),
            None => Ok(()),
        }
    }

    /// It is written at the next tick, so that no viewer's start waits for the catalog.
    pub fn note(&mut self, mut deed: Deed) {
        let family = deed.stream.as_ref().map(StreamName::family);
        deed.stream_id = deed
            .stream_id
            .or(family.and_then(|name| self.names.get(&name).copied()));
        let audit = &mut self.audit;
        // The time is the key, so no two have the same.
        deed.time = if now() == audit.last {
            audit.last.shifted(1)
        } else {
            now()
        };
        let page = (deed.action.book(), hour_of(deed.time));
        if page.0 == Book::Uses
            && deed.action != Action::Signed
            && audit
                .hours
                .get(&page)
                .is_some_and(|&entries| entries >= FLOOD)
        {
            deed.range = None;
            deed.allowed = None;
            deed.detail = "too many to list each".into();
        }
        if !audit.repeats.is_news(&deed) {
            return;
        }
        let true_hour = hour_of(self.clock.time());
        if page.1 < true_hour {
            audit.written.insert(page, true_hour);
        }
        audit.last = deed.time;
        audit.enqueue(deed, true);
    }

    /// Adds what a viewer's `report` says that it has been sent to the entry of its viewing.
    pub(super) fn note_viewed(&mut self, stream: StreamId, report: &v1::Lease, bearer: &Bearer) {
        let Some((viewed, stream)) = report.viewed.zip(self.streams.get(&stream)) else {
            return;
        };
        self.note(Deed {
            stream: Some(stream.name.clone()),
            range: Some((WallTime(viewed.from), WallTime(viewed.to))),
            request: bearer.token.request().into(),
            ..Deed::new(now(), bearer.who(), Action::Viewed, String::new())
        });
    }

    fn note_grown(&mut self, now: WallTime) {
        for deed in self.audit.repeats.take_grown(now) {
            self.audit.enqueue(deed, false);
        }
    }

    fn note_loss(&mut self, detail: String) {
        self.note(Deed::new(now(), OWN_NAME.into(), Action::Lost, detail));
    }

    /// Notes what Stagger has done to a stream by itself.
    pub(super) fn note_own(
        &mut self,
        action: Action,
        stream: &StreamName,
        range: Option<(WallTime, WallTime)>,
        detail: String,
    ) {
        let stream = Some(stream.clone());
        self.note(Deed {
            stream,
            range,
            ..Deed::new(now(), OWN_NAME.into(), action, detail)
        });
    }

    /// How many entries must be stored for all to be that are noted by now.
    pub fn audit_position(&self) -> u64 {
        self.audit.stored + self.audit.unwritten.len() as u64
    }

    /// Goes on storing entries, and never waits for the catalog. Returns `None` once those before
    /// `position` are durable, and until then what to wait for before asking again.
    pub async fn advance_audit(
        &mut self,
        position: u64,
    ) -> Result<Option<CancellationToken>, Status> {
        if self
            .audit
            .writing
            .as_ref()
            .is_none_or(|writing| writing.ended.is_cancelled())
        {
            self.end_audit_commit().await?;
            self.begin_audit_commit();
        }
        match &self.audit.writing {
            Some(writing) if self.audit.stored < position => Ok(Some(writing.ended.clone())),
            _ => Ok(None),
        }
    }

    pub async fn write_audit(&mut self) -> Result<(), Status> {
        self.end_audit_commit().await?;
        while !self.audit.unwritten.is_empty() {
            self.begin_audit_commit();
            self.end_audit_commit().await?;
        }
        Ok(())
    }

    /// Nobody waits for the catalog meanwhile.
    pub(super) async fn write_audit_behind(&mut self) -> Result<(), Status> {
        self.note_grown(now());
        let has_room = self.audit.unwritten.len() < MOST_UNWRITTEN;
        if let Some((count, since)) = self.audit.dropped.take_if(|_| has_room) {
            self.note_loss(format!(
                "{count} entries of viewing and recording since {} are missing, as the catalog did not take them",
                stated(since)
            ));
        }
        self.advance_audit(0).await.map(drop)
    }

    fn begin_audit_commit(&mut self) {
        let audit = &mut self.audit;
        let count @ 1.. = audit.unwritten.len().min(BATCH * MAX_BATCHES) else {
            return;
        };
        let mut hours = BTreeMap::new();
        let mut commits = Vec::new();
        for batch in audit.unwritten.make_contiguous()[..count].chunks(BATCH) {
            // One commit may not put a key twice.
            let mut entries = BTreeMap::new();
            let mut pages = BTreeSet::new();
            for Unwritten { deed, is_new } in batch {
                let page = (deed.action.book(), hour_of(deed.time));
                let stored = audit.hours.get(&page).copied().unwrap_or(0);
                *hours.entry(page).or_insert(stored) += u64::from(*is_new);
                entries.insert(deed.id(), deed.put());
                pages.insert(page);
            }
            let counts = pages.into_iter().map(|page @ (book, hour)| {
                AuditHour {
                    book,
                    hour,
                    entries: hours[&page],
                    written: audit.written.get(&page).copied(),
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
        audit.writing = Some(Writing {
            commit: AbortOnDropHandle::new(commit),
            ended,
            count,
            hours,
        });
    }

    async fn end_audit_commit(&mut self) -> Result<(), Status> {
        let Some(writing) = &mut self.audit.writing else {
            return Ok(());
        };
        let outcome = (&mut writing.commit).await;
        let Writing { count, hours, .. } = self.audit.writing.take().expect("it was just awaited");
        outcome.map_err(|error| Status::internal(error.to_string()))??;
        self.audit.unwritten.drain(..count);
        self.audit.stored += count as u64;
        self.audit.hours.extend(hours);
        if self.audit.unwritten.is_empty() && self.catalog.write_problem().is_none() {
            self.audit.spool.clear();
        }
        Ok(())
    }

    pub(super) async fn trim_audit(&mut self) -> Result<(), Status> {
        let Some((book, hour)) = next_to_drop(
            &self.audit.hours,
            &self.audit.written,
            self.options.audit_keep,
            self.clock.time(),
        ) else {
            return Ok(());
        };
        // It may be adding to that very hour.
        self.end_audit_commit().await?;
        let id = AuditHour::id_of(book, hour);
        self.catalog
            .commit(vec![Deed::delete(&id), AuditHour::delete(&id)])
            .await?;
        self.audit.hours.remove(&(book, hour));
        self.audit.written.remove(&(book, hour));
        Ok(())
    }

    /// The next few hours from `first` on that have entries, and the one after those.
    pub(super) fn audit_page(&self, first: u32) -> (Vec<u32>, Option<u32>) {
        let hours: BTreeSet<_> = self
            .audit
            .hours
            .keys()
            .map(|page| page.1)
            .filter(|&hour| first <= hour)
            .collect();
        let (mut page, mut entries) = (Vec::new(), 0);
        for hour in hours {
            if entries >= PAGE.0 as u64 || page.len() >= PAGE.1 {
                return (page, Some(hour));
            }
            entries += [Book::Uses, Book::Changes]
                .iter()
                .filter_map(|&book| self.audit.hours.get(&(book, hour)))
                .sum::<u64>();
            page.push(hour);
        }
        (page, None)
    }

    pub async fn read_audit(
        &mut self,
        asked: v1::ReadAuditRequest,
    ) -> Result<v1::AuditPage, Status> {
        self.note_grown(WallTime::MAX);
        self.write_audit().await?;
        let (from, to) = (
            asked.from.map_or(WallTime::MIN, WallTime),
            asked.to.map_or(WallTime::MAX, WallTime),
        );
        let stream = Some(&asked.stream)
            .filter(|name| !name.is_empty())
            .map(|name| StreamName::or_layer(name));
        let stream = stream
            .transpose()
            .map_err(invalid)?
            .map(|name| name.family());
        let named = stream.as_ref().and_then(|name| self.stream(name).ok());
        let is_of_stream = |deed: &Deed| {
            let name = deed.stream.as_ref().map(StreamName::family);
            let is_renamed = named.is_some_and(|named| match deed.stream_id {
                Some(id) => id == named.id,
                // Version 1 of the log has only names.
                None => name.is_some() && name.as_ref() == named.former_names.first(),
            });
            stream.is_none() || stream == name || is_renamed
        };
        let is_wanted = |deed: &Deed| {
            (from..to).contains(&deed.time)
                && (asked.who.is_empty() || deed.who.split(" (").next() == Some(&asked.who))
                && is_of_stream(deed)
        };
        let ((hours, next), mut deeds) = (self.audit_page(hour_of(from)), Vec::new());
        for hour in hours.into_iter().filter(|&hour| hour <= hour_of(to)) {
            deeds.extend(
                load::<Deed>(&*self.catalog, &format!("{hour:08x}"))
                    .await?
                    .into_iter()
                    .filter(is_wanted),
            );
        }
        deeds.sort_by_key(|deed| deed.time);
        let next = next
            .filter(|&hour| hour <= hour_of(to))
            .map(|hour| i64::from(hour) * 3_600_000_000_000);
        let next = deeds.get(PAGE.0).map(|deed| deed.time.0).or(next);
        let entry = |deed: Deed| v1::audit_page::Entry {
            time: deed.time.0,
            who: deed.who,
            action: deed.action.word(),
            stream: deed.stream.map(Into::into).unwrap_or_default(),
            from: deed
                .range
                .map(|range| range.0.0)
                .filter(|&from| from != i64::MIN),
            to: deed
                .range
                .map(|range| range.1.0)
                .filter(|&to| to != i64::MAX),
            allowed_from: deed
                .allowed
                .map(|range| range.0.0)
                .filter(|&from| from != i64::MIN),
            allowed_to: deed
                .allowed
                .map(|range| range.1.0)
                .filter(|&to| to != i64::MAX),
            detail: deed.detail,
            request: deed.request,
        };
        Ok(v1::AuditPage {
            entries: deeds.into_iter().take(PAGE.0).map(entry).collect(),
            next,
        })
    }
}
