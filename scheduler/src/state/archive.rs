//! The gateways that have the archive, and the catalog's list of what is in it.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::footage::coverage::Stretch;
use stagger_model::lifecycle::archive::{abridged, blocks_of};
use stagger_model::lifecycle::deletion::Reason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::types::ranges::without;
use stagger_model::{NodeId, StreamId, Take, TokenId, WallTime};
use stagger_proto::v1;
use stagger_rpc::invalid;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{self, Archived, Record, Stream, load};
use crate::catalog::takes::StoredTake;

const SILENCE: Duration = Duration::from_secs(10);
/// A stream that is this far behind its rule is not just waiting for its turn.
const BEHIND_SECONDS: u64 = 3 * 3600;

#[derive(Debug, Default)]
pub struct Archive {
    /// Of the archive that the catalog lists footage in.
    pub id: Option<u64>,
    archivists: BTreeMap<NodeId, (v1::ArchiveReport, Instant)>,
    progress: HashMap<StreamId, v1::archive_report::Stream>,
}

impl Archive {
    pub fn new(id: Option<u64>) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    fn running(&self) -> impl Iterator<Item = &v1::ArchiveReport> + Clone {
        self.archivists
            .values()
            .filter(|(_, heard)| heard.elapsed() < SILENCE)
            .map(|(report, _)| report)
    }

    /// The gateways that have found it. Before there is one, the first to be found counts.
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

    /// The gateways that write to it in the clear.
    pub fn unencrypted(&self) -> impl Iterator<Item = &str> {
        let clear = self.running().filter(|report| !report.is_encrypted);
        clear.filter_map(|report| Some(&*report.node.as_ref()?.url))
    }

    /// Whether a gateway has yet to find out what its archive is.
    pub fn is_seeking(&self) -> bool {
        self.running()
            .any(|report| report.archive == 0 && report.problem.is_empty())
    }

    /// Whether gateways run with an archive, and none has found the catalog's.
    pub fn is_misplaced(&self) -> bool {
        self.running().next().is_some() && self.serving().is_empty()
    }

    pub fn forget(&mut self) {
        (self.id, self.progress) = Default::default();
    }

    /// Any that has an archive, even if that is not the catalog's.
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

fn whose<'a>(serving: &[(&'a str, u64)], stream: StreamId) -> Option<&'a str> {
    Some(serving[stream.0.checked_rem(serving.len() as u64)? as usize].0)
}

impl State {
    pub(super) fn has_archive(&self) -> bool {
        self.archive.id.is_some() || self.archive.running().next().is_some()
    }

    pub(super) fn archivist_of(&self, stream: StreamId) -> Option<&str> {
        whose(&self.archive.serving(), stream)
    }

    pub(super) fn archived_until(&self, stream: &Stream) -> WallTime {
        let progress = self
            .archive
            .progress
            .get(&stream.id)
            .filter(|progress| progress.revision == stream.revision);
        progress.map_or(WallTime::MIN, |progress| WallTime(progress.archived))
    }

    pub async fn report_archive(
        &mut self,
        mut report: v1::ArchiveReport,
        token: TokenId,
    ) -> Result<v1::ArchiveOrders, Status> {
        let node = self.hear(report.node.clone(), token).await?.node.clone();
        let (progress, erased) = (
            std::mem::take(&mut report.streams),
            std::mem::take(&mut report.erased),
        );
        self.archive
            .archivists
            .insert(node.id, (report, Instant::now()));
        let mut orders = v1::ArchiveOrders {
            archive: self.archive.id.unwrap_or(0),
            ..Default::default()
        };
        if self.is_restored
            || self
                .archive
                .serving()
                .iter()
                .all(|serving| serving.0 != node.url)
        {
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
        let is_theirs = |&stream: &StreamId| whose(&serving, stream) == Some(&node.url);
        // A stream whose rule has ended may still have footage there, and holds on that.
        let streams = self
            .streams
            .values()
            .filter(|stream| has_rule(stream) || self.archive.id.is_some());
        orders.streams = streams
            .map(|stream| stream.id)
            .filter(is_theirs)
            .map(|stream| stream.0)
            .collect();
        let removed = self
            .removed
            .values()
            .filter(|removed| removed.is_in_archive);
        orders.erase = removed
            .map(|removed| removed.stream)
            .filter(is_theirs)
            .map(|stream| stream.0)
            .collect();
        Ok(orders)
    }

    pub async fn register_archived(
        &mut self,
        request: v1::RegisterArchivedRequest,
    ) -> Result<(), Status> {
        let (take, stretches) = request
            .archived
            .unwrap_or_default()
            .read()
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
        // Only footage that has had its time is unlisted with a revision.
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

    /// What the archive has had of a `take`, beyond what is `left`. Its size is by the stream's rate.
    async fn expired_from_archive(
        &self,
        take: &Take,
        left: &[Stretch],
    ) -> Result<Option<Deleted>, Status> {
        let id = format!("{}/{}", take.stream, take.id);
        let before = load::<Archived>(&*self.catalog, &id)
            .await?
            .pop()
            .map(|record| record.stretches);
        let gone = without(&blocks_of(&before.unwrap_or_default()), &blocks_of(left));
        let length = gone
            .iter()
            .map(|blocks| take.time_of(blocks.end).since(take.time_of(blocks.start)))
            .sum();
        let bytes = self.stream_by_id(take.stream)?.rate.bytes_in(length);
        let now = self.clock.time();
        Ok(gone.last().map(|last| Deleted {
            reason: Reason::ArchiveKeep,
            bytes,
            length,
            first: now,
            last: now,
            until: take.time_of(last.end),
        }))
    }

    pub(super) async fn put_archived(
        &mut self,
        archive: u64,
        take: Take,
        stretches: Vec<Stretch>,
    ) -> Result<(), Status> {
        let record = Archived {
            stream: take.stream,
            take: take.id,
            stretches: abridged(stretches),
        };
        let edit = if record.stretches.is_empty() {
            Archived::delete(record.id())
        } else {
            record.put()
        };
        // A take that is in a page is found there first, with its source.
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
        // The disks are told, so that a rebuild does not take an empty mount point for it.
        if self.archive.id.replace(archive) != Some(archive) {
            self.rules.changed(None);
        }
        Ok(())
    }

    pub(super) fn archive_status(&self) -> Option<v1::ArchiveStatus> {
        if !self.has_archive() && !self.streams.values().any(has_rule) {
            return None;
        }
        let (mut running, serving) = (self.archive.running(), self.archive.serving());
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
        let stranger = running.clone().find(|report| {
            report.archive != 0 && serving.iter().all(|each| each.1 != report.archive)
        });
        let problem = if let Some(report) =
            running.clone().find(|report| !report.problem.is_empty())
        {
            format!(
                "{}. Meanwhile footage stays on the disks, until its space is needed",
                report.problem
            )
        } else if let Some(report) = stranger {
            format!(
                "{} has {}, which is another archive; correct its --archive, or if the old one is lost, run `stagger catalog rebuild --force`",
                url(report),
                report.location
            )
        } else if running.clone().next().is_none() && self.knows_load() {
            "no gateway has it; start one with --archive".into()
        } else if backlogs.clone().any(|backlog| backlog > BEHIND_SECONDS) {
            "copying is hours behind; if that does not shrink, the archive or the disks are too slow for these rules".into()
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
