//! Adds up what the disks have of each stream, and tells them what may go.
//!
//! Each disk deletes by the stream's rules. It is told only what no one disk can know.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::lifecycle::retention::{Share, oversize};
use stagger_model::{DiskId, StreamId, WallTime};
use stagger_proto::v1;

use super::State;
use super::leases::Lease;
use crate::catalog::records::{Source, Stream};

#[derive(Debug)]
pub struct Use {
    disk: DiskId,
    pub share: Share,
    pub held_bytes: u64,
    pub is_shorted: bool,
    cuts: Vec<v1::Cut>,
    /// [`Uses::moves`], at a time before the disk looked.
    moves: u64,
}

#[derive(Debug, Default)]
pub struct Uses {
    /// On the disks in service.
    by_stream: HashMap<StreamId, Vec<Use>>,
    /// The streams that each disk last listed, and `moves` then.
    by_disk: HashMap<DiskId, (Vec<StreamId>, u64)>,
    /// Rises while footage is being moved, and may therefore be counted twice.
    moves: u64,
    /// Of the rules that each has stored.
    versions: HashMap<DiskId, u64>,
    /// Up to when each stream has been over its limit on size.
    pub oversize: HashMap<StreamId, WallTime>,
}

impl Uses {
    pub fn forget(&mut self, disk: DiskId) {
        for stream in self.by_disk.remove(&disk).unwrap_or_default().0 {
            let uses = self.by_stream.entry(stream).or_default();
            uses.iter()
                .position(|each| each.disk == disk)
                .map(|at| uses.swap_remove(at));
            if uses.is_empty() {
                self.by_stream.remove(&stream);
            }
        }
    }

    fn list(&mut self, disk: DiskId, streams: Vec<v1::disk_use::Stream>) {
        let moves = self.by_disk.get(&disk).map_or(0, |last| last.1);
        self.forget(disk);
        self.by_disk.insert(
            disk,
            (
                streams.iter().map(|each| StreamId(each.id)).collect(),
                self.moves,
            ),
        );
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
            let share = Share {
                revision,
                bytes,
                oldest: oldest
                    .iter()
                    .map(|each| (WallTime(each.until), each.bytes))
                    .collect(),
            };
            self.by_stream.entry(StreamId(id)).or_default().push(Use {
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
    /// Takes in what a node's disks have, and adds to its `orders` what follows from that.
    pub(super) fn take_uses(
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
            self.uses.versions.insert(disk, report.rules_version);
            if report.is_listed && self.in_service.contains_key(&disk) {
                for each in report
                    .streams
                    .iter()
                    .filter(|each| self.streams.contains_key(&StreamId(each.id)))
                {
                    self.deletions.count(StreamId(each.id), disk, &each.deleted);
                }
                self.uses.list(disk, report.streams);
                listed.push(disk);
            }
        }
        orders.retention_time = self.clock.time().0;
        self.uses.moves += u64::from(is_moving);
        orders.expire = listed
            .into_iter()
            .map(|disk| (disk.0, self.expiries(disk)))
            .collect();
        orders.unlisted = ours
            .iter()
            .filter(|disk| !self.uses.by_disk.contains_key(disk))
            .map(|disk| disk.0)
            .collect();
    }

    /// On the disks in service.
    pub(super) fn uses_of(&self, stream: StreamId) -> impl Iterator<Item = &Use> + Clone {
        self.uses.by_stream.get(&stream).into_iter().flatten()
    }

    /// The disks in service that do not have the present rules on stable storage.
    pub fn untold_disks(&self) -> impl Iterator<Item = DiskId> {
        let is_told = |disk: &DiskId| self.uses.versions.get(disk) == Some(&self.rules.version);
        self.in_service
            .keys()
            .copied()
            .filter(move |disk| !is_told(disk))
    }

    fn expiries(&mut self, disk: DiskId) -> v1::disk_orders::Expiries {
        let streams = self
            .uses
            .by_disk
            .get(&disk)
            // A recorder that went on without a scheduler must first say whether its clock was wrong.
            .filter(|_| !self.is_restored && self.knows_load())
            .cloned()
            .unwrap_or_default()
            .0;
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
                && self.uses_of(id).all(|each| each.moves == self.uses.moves)
                && let Some(until) = oversize(
                    self.uses_of(id).map(|each| &each.share),
                    limit,
                    stream.revision,
                )
            {
                self.uses.oversize.insert(id, until);
            }
            expiries.push(v1::disk_orders::Expiry {
                stream: id.0,
                oversize: self.oversize(stream).0,
                archived: self.archived_until(stream).0,
                quiet: self.quiet(stream),
                doubts_dates: self.may_have_unlisted_take(stream),
                cuts: self
                    .uses_of(id)
                    .flat_map(|each| &each.cuts)
                    .copied()
                    .collect(),
            });
        }
        v1::disk_orders::Expiries { streams: expiries }
    }

    /// Whether a live recorder may be writing a take of which no correction can be known yet.
    fn may_have_unlisted_take(&self, stream: &Stream) -> bool {
        let is_live = !matches!(self.head_of(stream).source, Source::Clip { .. });
        is_live
            && stream.recorder.is_some()
            && self
                .recording(stream)
                .is_none_or(Lease::may_have_unlisted_take)
    }

    /// A layer goes when its stream does.
    fn oversize(&self, stream: &Stream) -> WallTime {
        self.uses
            .oversize
            .get(&self.head_of(stream).id)
            .copied()
            .unwrap_or(WallTime::MIN)
    }

    /// Footage that ends by then is not worth repairing, unless it is held.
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
