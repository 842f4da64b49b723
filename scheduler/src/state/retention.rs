//! Adds up what the disks hold of each stream, and tells them what may be deleted.
//!
//! Each disk deletes by the stream's rules, and is told only what no single disk can know.
//! [`State`] owns the [`Usage`], in memory only. It is rebuilt from heartbeats, and nothing expires
//! until the leader has warmed up.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::lifecycle::size_limit::{SizeShare, size_cutoff};
use stagger_model::{DiskId, StreamId, WallTime};
use stagger_proto::v1;

use super::State;
use super::leases::Lease;
use crate::catalog::records::{Source, Stream};

/// What one disk holds of one stream.
#[derive(Debug)]
pub struct StreamUsage {
    disk: DiskId,
    /// The footage that is not held.
    pub share: SizeShare,
    pub held_bytes: u64,
    /// Whether the disk has recently deleted footage within the stream's `--keep-min`.
    pub is_shorted: bool,
    cuts: Vec<v1::Cut>,
    /// The value of [`Usage::moves`] at a time before the disk made its listing.
    moves: u64,
}

/// What the disks in service hold of each stream.
#[derive(Debug, Default)]
pub struct Usage {
    /// Each stream's usage of each disk in service.
    by_stream: HashMap<StreamId, Vec<StreamUsage>>,
    /// Each disk's last listing.
    by_disk: HashMap<DiskId, Listing>,
    /// A counter that rises while footage is being moved, and may therefore be counted twice.
    moves: u64,
    /// The version of the rules that each disk has stored.
    versions: HashMap<DiskId, u64>,
    /// For each stream over its `--keep-size`, the time up to which its footage must be deleted.
    pub oversize: HashMap<StreamId, WallTime>,
}

#[derive(Clone, Debug, Default)]
struct Listing {
    streams: Vec<StreamId>,
    /// The value of [`Usage::moves`] when the listing arrived.
    moves: u64,
}

impl Usage {
    /// Drops all that `disk` has listed.
    pub fn forget(&mut self, disk: DiskId) {
        for stream in self.by_disk.remove(&disk).unwrap_or_default().streams {
            let usage = self.by_stream.entry(stream).or_default();
            if let Some(at) = usage.iter().position(|each| each.disk == disk) {
                usage.swap_remove(at);
            }
            if usage.is_empty() {
                self.by_stream.remove(&stream);
            }
        }
    }

    /// Replaces the listing of `disk`.
    fn list(&mut self, disk: DiskId, streams: Vec<v1::disk_use::Stream>) {
        let moves = self.by_disk.get(&disk).map_or(0, |last| last.moves);
        self.forget(disk);
        let listing = Listing {
            streams: streams.iter().map(|each| StreamId(each.id)).collect(),
            moves: self.moves,
        };
        self.by_disk.insert(disk, listing);
        for v1::disk_use::Stream {
            id,
            revision,
            bytes,
            held_bytes,
            oldest,
            cuts,
            is_shorted,
            ..
        } in streams
        {
            let share = SizeShare {
                revision,
                bytes,
                oldest: oldest
                    .iter()
                    .map(|each| (WallTime(each.until), each.bytes))
                    .collect(),
            };
            self.by_stream
                .entry(StreamId(id))
                .or_default()
                .push(StreamUsage {
                    disk,
                    share,
                    held_bytes,
                    is_shorted,
                    cuts,
                    moves,
                });
        }
    }
}

impl State {
    /// Stores what a node's disks report that they hold, and adds the resulting expiries to its
    /// `orders`.
    pub(super) fn apply_disk_usage(
        &mut self,
        ours: &[DiskId],
        reports: Vec<v1::DiskUse>,
        orders: &mut v1::DiskOrders,
    ) {
        let is_moving = self.repairing().any(|disk| disk.is_emptying);
        let mut listed = Vec::new();
        for report in reports
            .into_iter()
            .filter(|report| ours.contains(&DiskId(report.disk)))
        {
            let disk = DiskId(report.disk);
            self.usage.versions.insert(disk, report.rules_version);
            if report.is_listed && self.in_service.contains_key(&disk) {
                for each in report
                    .streams
                    .iter()
                    .filter(|each| self.streams.contains_key(&StreamId(each.id)))
                {
                    self.deletions.count(StreamId(each.id), disk, &each.deleted);
                }
                self.usage.list(disk, report.streams);
                listed.push(disk);
            }
        }
        orders.retention_time = self.clock.time().0;
        self.usage.moves += u64::from(is_moving);
        orders.expire = listed
            .into_iter()
            .map(|disk| (disk.0, self.expiries(disk)))
            .collect();
        orders.unlisted = ours
            .iter()
            .filter(|disk| !self.usage.by_disk.contains_key(disk))
            .map(|disk| disk.0)
            .collect();
    }

    /// What each disk in service holds of `stream`.
    pub(super) fn usage_of(&self, stream: StreamId) -> impl Iterator<Item = &StreamUsage> + Clone {
        self.usage.by_stream.get(&stream).into_iter().flatten()
    }

    /// The disks in service that do not have the current rules on stable storage.
    pub fn disks_lacking_rules(&self) -> impl Iterator<Item = DiskId> {
        let is_up_to_date =
            |disk: &DiskId| self.usage.versions.get(disk) == Some(&self.rules.version);
        self.in_service
            .keys()
            .copied()
            .filter(move |disk| !is_up_to_date(disk))
    }

    /// What `disk` needs to know to delete the expired footage of each stream that it holds.
    fn expiries(&mut self, disk: DiskId) -> v1::disk_orders::Expiries {
        // A recorder that ran without a scheduler must first report whether its clock was wrong.
        let may_expire = !self.is_restored && self.is_warmed_up();
        let streams = match self.usage.by_disk.get(&disk) {
            Some(listing) if may_expire => listing.streams.clone(),
            _ => Vec::new(),
        };
        let mut expiries = Vec::new();
        for id in streams {
            let Some(stream) = self
                .streams
                .get(&id)
                .filter(|_| !self.clock.has_unsaved(id))
            else {
                continue;
            };
            if let Some(limit) = stream.retention.keep_bytes
                && self.usage_of(id).all(|each| each.moves == self.usage.moves)
                && let Some(until) = size_cutoff(
                    self.usage_of(id).map(|each| &each.share),
                    limit,
                    stream.revision,
                )
            {
                self.usage.oversize.insert(id, until);
            }
            expiries.push(v1::disk_orders::Expiry {
                stream: id.0,
                oversize: self.oversize(stream).0,
                archived: self.archived_until(stream).0,
                quiet: self.quiet_periods(stream),
                doubts_dates: self.may_have_unlisted_take(stream),
                cuts: self
                    .usage_of(id)
                    .flat_map(|each| &each.cuts)
                    .copied()
                    .collect(),
            });
        }
        v1::disk_orders::Expiries { streams: expiries }
    }

    /// Whether a live recorder may be writing an unregistered take, whose dates may need
    /// correcting.
    fn may_have_unlisted_take(&self, stream: &Stream) -> bool {
        let is_live = !matches!(self.head_of(stream).source, Source::Clip { .. });
        is_live
            && stream.recorder.is_some()
            && self
                .recording(stream)
                .is_none_or(Lease::may_have_unlisted_take)
    }

    /// The time up to which `stream` is over its `--keep-size`. A layer follows its parent.
    fn oversize(&self, stream: &Stream) -> WallTime {
        self.usage
            .oversize
            .get(&self.head_of(stream).id)
            .copied()
            .unwrap_or(WallTime::MIN)
    }

    /// The time up to which the footage of `stream` has expired, and is not worth repairing unless
    /// it is held.
    pub(super) fn expired(&self, stream: &Stream) -> WallTime {
        if self.is_restored || self.clock.has_unsaved(stream.id) {
            return WallTime::MIN;
        }
        let keep = stream.retention.keep_seconds.map(Duration::from_secs);
        let expired = keep
            .map_or(WallTime::MIN, |keep| self.clock.time() - keep)
            .max(self.oversize(stream));
        match stream.retention.archive_after_seconds {
            Some(_) => expired.min(self.archived_until(stream)),
            None => expired,
        }
    }
}
