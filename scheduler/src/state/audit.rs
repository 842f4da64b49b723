//! The audit log. It is in the catalog, by the hour, so that it outlasts a scheduler.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use stagger_model::audit::{Action, Book, Deed, Repeats, hour_of, next_to_drop};
use stagger_model::{StreamName, WallTime};
use stagger_proto::manifest::stated;
use stagger_proto::{invalid, now, v1};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::State;
use crate::catalog::records::{AuditHour, Record, load};
use crate::catalog::{CatalogError, MOST_EDITS};

/// Who the log says has done what nobody asked for. No token can have this name.
const OWN_NAME: &str = "(stagger)";
/// Past this many that the catalog has not taken, nothing more is done that needs an entry.
const MOST_UNWRITTEN: usize = 10_000;
/// Past this many in an hour, uses are listed by stream and no longer by range.
const FLOOD: u64 = 20_000;
/// The entries of one commit, which leaves room for their hours.
const BATCH: usize = MOST_EDITS / 2;
/// A page ends after so many entries have been read, or so many hours.
const PAGE: (usize, usize) = (4000, 100);

#[derive(Debug, Default)]
pub struct Audit {
    pub hours: BTreeMap<(Book, u32), u64>,
    /// For the hours that a wrong clock dated too early: the retention clock's hour at their last entry.
    written: BTreeMap<(Book, u32), u32>,
    unwritten: VecDeque<Deed>,
    writing: Option<Writing>,
    repeats: Repeats,
    last: WallTime,
}

/// A commit of the first entries that are unwritten, which goes on without the state.
#[derive(Debug)]
struct Writing {
    commit: AbortOnDropHandle<Result<(), CatalogError>>,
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
            hours: hours.into_iter().map(|page| ((page.book, page.hour), page.entries)).collect(),
            ..Self::default()
        }
    }

    /// The start of the latest hour that has an entry.
    pub fn newest_hour(&self) -> Option<WallTime> {
        let hour = self.hours.keys().map(|&(_, hour)| hour).max()?;
        Some(WallTime(0) + Duration::from_secs(u64::from(hour) * 3600))
    }
}

impl State {
    pub fn check_audit(&self) -> Result<(), Status> {
        (self.audit.unwritten.len() < MOST_UNWRITTEN).then_some(()).ok_or_else(|| {
            Status::unavailable("the audit log cannot be written, so nothing new is allowed; check the catalog's disk")
        })
    }

    /// It is written at the next tick, so that no viewer's start waits for the catalog.
    pub fn note(&mut self, mut deed: Deed) {
        let audit = &mut self.audit;
        // The time is the key, so no two have the same.
        deed.time = if now() == audit.last { audit.last.shifted(1) } else { now() };
        let page = (deed.action.book(), hour_of(deed.time));
        if page.0 == Book::Uses && audit.hours.get(&page).is_some_and(|&entries| entries >= FLOOD) {
            (deed.range, deed.detail) = (None, "too many to list each".into());
        }
        if !audit.repeats.is_news(&deed) {
            return;
        }
        let Deed { who, action, stream, detail, range, .. } = &deed;
        let (stream, (from, to)) = (
            stream.as_ref().map(StreamName::as_str),
            range.map(|(from, to)| (stated(from), stated(to))).unzip(),
        );
        tracing::info!(
            who,
            action = action.word(),
            stream,
            from,
            to,
            detail = Some(detail).filter(|detail| !detail.is_empty()),
            "audit"
        );
        let true_hour = hour_of(self.clock.time());
        if page.1 < true_hour {
            audit.written.insert(page, true_hour);
        }
        audit.last = deed.time;
        audit.unwritten.push_back(deed);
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
            time: now(),
            who: OWN_NAME.into(),
            action,
            stream,
            range,
            detail,
            request: String::new(),
        });
    }

    /// The change has been made by now, so an entry that cannot be written only waits for a tick.
    pub async fn note_change(&mut self, deed: Deed) {
        self.note(deed);
        drop(self.write_audit().await);
    }

    pub async fn write_audit(&mut self) -> Result<(), Status> {
        self.write_audit_down_to(0).await
    }

    /// Nobody waits for the catalog meanwhile, unless entries come faster than they are written so.
    pub(super) async fn write_audit_behind(&mut self) -> Result<(), Status> {
        let is_writing = self.audit.writing.as_ref().is_some_and(|last| !last.commit.is_finished());
        if is_writing && self.audit.unwritten.len() <= BATCH {
            return Ok(());
        }
        self.write_audit_down_to(BATCH).await?;
        self.begin_audit_commit();
        Ok(())
    }

    async fn write_audit_down_to(&mut self, left: usize) -> Result<(), Status> {
        self.end_audit_commit().await?;
        while self.audit.unwritten.len() > left {
            self.begin_audit_commit();
            self.end_audit_commit().await?;
        }
        Ok(())
    }

    fn begin_audit_commit(&mut self) {
        let (mut edits, mut hours) = (Vec::new(), BTreeMap::new());
        for deed in self.audit.unwritten.iter().take(BATCH) {
            let page = (deed.action.book(), hour_of(deed.time));
            *hours
                .entry(page)
                .or_insert_with(|| self.audit.hours.get(&page).copied().unwrap_or(0)) += 1;
            edits.push(deed.put());
        }
        let (count @ 1.., catalog) = (edits.len(), self.catalog.clone()) else { return };
        edits.extend(hours.iter().map(|(&(book, hour), &entries)| {
            AuditHour {
                book,
                hour,
                entries,
                written: self.audit.written.get(&(book, hour)).copied(),
            }
            .put()
        }));
        let commit = tokio::spawn(async move { catalog.commit(edits).await });
        self.audit.writing = Some(Writing { commit: AbortOnDropHandle::new(commit), count, hours });
    }

    async fn end_audit_commit(&mut self) -> Result<(), Status> {
        let Some(writing) = &mut self.audit.writing else { return Ok(()) };
        let outcome = (&mut writing.commit).await;
        let Writing { count, hours, .. } = self.audit.writing.take().expect("it was just awaited");
        outcome.map_err(|error| Status::internal(error.to_string()))??;
        self.audit.unwritten.drain(..count);
        self.audit.hours.extend(hours);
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
        self.catalog.commit(vec![Deed::delete(&id), AuditHour::delete(&id)]).await?;
        self.audit.hours.remove(&(book, hour));
        self.audit.written.remove(&(book, hour));
        Ok(())
    }

    /// The next few hours from `first` on that have entries, and the one after those.
    pub(super) fn audit_page(&self, first: u32) -> (Vec<u32>, Option<u32>) {
        let hours: BTreeSet<_> =
            self.audit.hours.keys().map(|page| page.1).filter(|&hour| first <= hour).collect();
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
        self.write_audit().await?;
        let (from, to) =
            (asked.from.map_or(WallTime::MIN, WallTime), asked.to.map_or(WallTime::MAX, WallTime));
        let stream = Some(&asked.stream)
            .filter(|name| !name.is_empty())
            .map(|name| StreamName::or_layer(name));
        let stream = stream.transpose().map_err(invalid)?.map(|name| name.family());
        let is_wanted = |deed: &Deed| {
            (from..to).contains(&deed.time)
                && (asked.who.is_empty() || deed.who.split(" (").next() == Some(&asked.who))
                && (stream.is_none() || stream == deed.stream.as_ref().map(StreamName::family))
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
            from: deed.range.map(|range| range.0.0).filter(|&from| from != i64::MIN),
            to: deed.range.map(|range| range.1.0).filter(|&to| to != i64::MAX),
            detail: deed.detail,
            request: deed.request,
        };
        Ok(v1::AuditPage { entries: deeds.into_iter().take(PAGE.0).map(entry).collect(), next })
    }
}
