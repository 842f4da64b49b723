//! The gateways that serve the archive, and the catalog's list of archived footage.
//!
//! [`State`] owns the [`Archive`]. Only the archive's id is in the catalog. Reports and progress
//! are in memory, and a new leader treats no footage as archived until the gateways report again.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::archive::{blocks_of, coalesce_for_catalog};
use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::types::ranges::difference;
use stagger_model::{NodeId, StreamId, Take, TokenId, WallTime};
use stagger_proto::v1;
use stagger_rpc::invalid;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{self, Archived, Record, Stream, load};
use crate::catalog::takes::StoredTake;

/// A gateway that has not reported on the archive for this long no longer serves it.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);
/// A stream whose archiving is further behind than this is reported as a problem.
const MAX_BACKLOG_SECONDS: u64 = 3 * 3600;

/// What the leader knows of the archive.
#[derive(Debug, Default)]
pub struct Archive {
    /// The id of the archive that the catalog's records refer to; `None` until footage is archived.
    pub id: Option<u64>,
    /// Each gateway's latest report, and when it arrived.
    gateways: BTreeMap<NodeId, (v1::ArchiveReport, Instant)>,
    /// How far each stream has been archived.
    progress: HashMap<StreamId, v1::archive_report::Stream>,
}

impl Archive {
    pub fn new(id: Option<u64>) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    /// The latest reports of the gateways that are running with an archive.
    fn running(&self) -> impl Iterator<Item = &v1::ArchiveReport> + Clone {
        self.gateways
            .values()
            .filter(|(_, seen)| seen.elapsed() < REPORT_TIMEOUT)
            .map(|(report, _)| report)
    }

    /// The URL and archive id of each gateway that has found the catalog's archive. If the catalog
    /// names none yet, the first archive reported is used.
    pub fn serving(&self) -> Vec<(&str, u64)> {
        let id = self.id.or(self
            .running()
            .map(|report| report.archive)
            .find(|&id| id != 0));
        let serving = self.running().filter(|report| Some(report.archive) == id);
        serving
            .filter_map(|report| Some((&*report.node.as_ref()?.url, report.archive)))
            .collect()
    }

    /// The URLs of the gateways that write to the archive without encryption.
    pub fn unencrypted(&self) -> impl Iterator<Item = &str> {
        let clear = self.running().filter(|report| !report.is_encrypted);
        clear.filter_map(|report| Some(&*report.node.as_ref()?.url))
    }

    /// Whether any gateway has yet to identify its archive.
    pub fn is_seeking(&self) -> bool {
        self.running()
            .any(|report| report.archive == 0 && report.problem.is_empty())
    }

    /// Whether gateways are running with an archive, but none has found the catalog's.
    pub fn is_misplaced(&self) -> bool {
        self.running().next().is_some() && self.serving().is_empty()
    }

    /// Forgets the archive's id and all progress.
    pub fn forget(&mut self) {
        self.id = None;
        self.progress = HashMap::new();
    }

    /// A gateway's URL and archive id, preferring the catalog's archive but accepting any other.
    pub fn any(&self) -> Option<(&str, u64)> {
        let other = || {
            self.running()
                .filter(|report| report.archive != 0)
                .find_map(|report| Some((&*report.node.as_ref()?.url, report.archive)))
        };
        self.serving().first().copied().or_else(other)
    }
}

fn has_rule(stream: &Stream) -> bool {
    stream.retention.uses_archive()
}

/// The URL of the gateway that archives `stream`. Streams are divided among `serving` by their ids.
fn assigned_gateway<'a>(serving: &[(&'a str, u64)], stream: StreamId) -> Option<&'a str> {
    let index = stream.0.checked_rem(serving.len() as u64)?;
    let (url, _) = serving[index as usize];
    Some(url)
}

impl State {
    pub(super) fn has_archive(&self) -> bool {
        self.archive.id.is_some() || self.archive.running().next().is_some()
    }

    /// The URL of the gateway that archives `stream`.
    pub(super) fn archive_gateway_of(&self, stream: StreamId) -> Option<&str> {
        assigned_gateway(&self.archive.serving(), stream)
    }

    /// The time up to which `stream` is archived under its current rules; `WallTime::MIN` if
    /// unknown.
    pub(super) fn archived_until(&self, stream: &Stream) -> WallTime {
        let progress = self
            .archive
            .progress
            .get(&stream.id)
            .filter(|progress| progress.revision == stream.revision);
        progress.map_or(WallTime::MIN, |progress| WallTime(progress.archived))
    }

    /// Handles a gateway's archive report, and tells it which streams to archive and which to
    /// erase.
    pub async fn report_archive(
        &mut self,
        mut report: v1::ArchiveReport,
        token: TokenId,
    ) -> Result<v1::ArchiveOrders, Status> {
        let node = self
            .on_heartbeat(report.node.clone(), token)
            .await?
            .node
            .clone();
        let progress = std::mem::take(&mut report.streams);
        let erased = std::mem::take(&mut report.erased);
        self.archive
            .gateways
            .insert(node.id, (report, Instant::now()));
        let mut orders = v1::ArchiveOrders {
            archive: self.archive.id.unwrap_or(0),
            ..Default::default()
        };
        let is_serving = self
            .archive
            .serving()
            .iter()
            .any(|&(url, _)| url == node.url);
        if self.is_restored || !is_serving {
            return Ok(orders);
        }
        self.archive
            .progress
            .extend(progress.into_iter().map(|each| (StreamId(each.id), each)));
        self.archive
            .progress
            .retain(|stream, _| self.streams.contains_key(stream));
        for stream in erased {
            self.mark_erased(StreamId(stream), |removed| {
                std::mem::take(&mut removed.is_in_archive)
            })
            .await?;
        }
        let serving = self.archive.serving();
        let is_assigned_here =
            |&stream: &StreamId| assigned_gateway(&serving, stream) == Some(&node.url);
        // A stream with no archive rule may still have footage in the archive, and holds on it.
        let streams = self
            .streams
            .values()
            .filter(|stream| has_rule(stream) || self.archive.id.is_some());
        orders.streams = streams
            .map(|stream| stream.id)
            .filter(is_assigned_here)
            .map(|stream| stream.0)
            .collect();
        let removed = self
            .removed
            .values()
            .filter(|removed| removed.is_in_archive);
        orders.erase = removed
            .map(|removed| removed.stream)
            .filter(is_assigned_here)
            .map(|stream| stream.0)
            .collect();
        Ok(orders)
    }

    /// Records which blocks of a take are now in the archive.
    pub async fn register_archived(
        &mut self,
        request: v1::RegisterArchivedRequest,
    ) -> Result<(), Status> {
        let (take, stretches) = request
            .archived
            .unwrap_or_default()
            .into_model()
            .map_err(invalid)?;
        let revision = self.stream_by_id(take.stream)?.revision;
        if request.revision.is_some_and(|seen| seen != revision) {
            return Err(Status::aborted("the stream's rules have changed"));
        }
        if self.archive.id.is_some_and(|id| id != request.archive) {
            return Err(Status::failed_precondition(
                "this is not the archive that the catalog lists",
            ));
        }
        // A request carries a revision only when it removes expired footage from the list.
        let expired = match request.revision {
            Some(_) => self.expired_from_archive(&take, &stretches).await?,
            None => None,
        };
        let stream = take.stream;
        self.put_archived(request.archive, take, stretches).await?;
        if let Some(expired) = expired {
            self.deletions.add(stream, expired);
        }
        Ok(())
    }

    /// Describes the deletion of the archived blocks of `take` that are not in `left`. The size is
    /// estimated from the stream's rate.
    async fn expired_from_archive(
        &self,
        take: &Take,
        left: &[BlockRange],
    ) -> Result<Option<Deleted>, Status> {
        let id = format!("{}/{}", take.stream, take.id);
        let before = load::<Archived>(&*self.catalog, &id)
            .await?
            .pop()
            .map(|record| record.stretches);
        let gone = difference(&blocks_of(&before.unwrap_or_default()), &blocks_of(left));
        let length = gone
            .iter()
            .map(|blocks| take.time_of(blocks.end).since(take.time_of(blocks.start)))
            .sum();
        let bytes = self.stream_by_id(take.stream)?.rate.bytes_in(length);
        let now = self.clock.time();
        Ok(gone.last().map(|last| Deleted {
            reason: DeletionReason::ArchiveKeep,
            bytes,
            length,
            first: now,
            last: now,
            until: take.time_of(last.end),
        }))
    }

    /// Stores `stretches` as all that the archive has of `take`, and stores the take with them.
    pub(super) async fn put_archived(
        &mut self,
        archive: u64,
        take: Take,
        stretches: Vec<BlockRange>,
    ) -> Result<(), Status> {
        let record = Archived {
            stream: take.stream,
            take: take.id,
            stretches: coalesce_for_catalog(stretches),
        };
        let edit = if record.stretches.is_empty() {
            Archived::delete(record.id())
        } else {
            record.put()
        };
        // A take that is in a page is found there first, so it keeps its source.
        let loose = load::<StoredTake>(&*self.catalog, &record.id())
            .await?
            .pop();
        let stored = loose.unwrap_or_else(|| StoredTake::new(&take));
        self.put_take(
            &take,
            stored,
            vec![edit, records::Archive { id: archive }.put()],
        )
        .await?;
        // Tell the disks the archive's id, so that a rebuild does not mistake an empty mount point
        // for the archive.
        if self.archive.id.replace(archive) != Some(archive) {
            self.rules.changed(None);
        }
        Ok(())
    }

    /// The archive's part of the status; `None` if there is no archive and no stream asks for one.
    pub(super) fn archive_status(&self) -> Option<v1::ArchiveStatus> {
        if !self.has_archive() && !self.streams.values().any(has_rule) {
            return None;
        }
        let mut running = self.archive.running();
        let serving = self.archive.serving();
        let url = |report: &v1::ArchiveReport| {
            report
                .node
                .as_ref()
                .map(|node| node.url.clone())
                .unwrap_or_default()
        };
        let backlogs = self
            .archive
            .progress
            .values()
            .map(|progress| progress.backlog_seconds);
        let other_archive = running.clone().find(|report| {
            report.archive != 0 && serving.iter().all(|&(_, id)| id != report.archive)
        });
        let problem =
            if let Some(report) = running.clone().find(|report| !report.problem.is_empty()) {
                format!(
                    "{}. Meanwhile footage stays on the disks, until its space is needed",
                    report.problem
                )
            } else if let Some(report) = other_archive {
                format!(
                    "{} has {}, which is another archive; correct its --archive, or if the old \
                     one is lost, run `stagger catalog rebuild --force`",
                    url(report),
                    report.location
                )
            } else if running.clone().next().is_none() && self.is_warmed_up() {
                "no gateway has it; start one with --archive".into()
            } else if backlogs
                .clone()
                .any(|backlog| backlog > MAX_BACKLOG_SECONDS)
            {
                "copying is hours behind; if that does not shrink, the archive or the disks are \
                 too slow for these rules"
                    .into()
            } else {
                String::new()
            };
        Some(v1::ArchiveStatus {
            gateways: running.clone().map(url).collect(),
            location: running
                .next()
                .map(|report| report.location.clone())
                .unwrap_or_default(),
            backlog_seconds: backlogs.fold(0, u64::saturating_add),
            problem,
        })
    }
}
