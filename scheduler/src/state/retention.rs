//! Adds up what the disks have of each stream, and tells them what may go.
//!
//! Each disk deletes by the stream's rules. It is told only what no one disk can know.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use stagger_model::retention::{Share, oversize};
use stagger_model::{DiskId, StreamId, WallTime};
use stagger_proto::{now, v1};

use super::State;
use crate::catalog::records::Stream;

#[derive(Debug)]
pub struct Use {
    pub share: Share,
    pub held_bytes: u64,
    pub is_shorted: bool,
    cuts: Vec<v1::Cut>,
}

#[derive(Debug, Default)]
pub struct Uses {
    by_stream: HashMap<StreamId, BTreeMap<DiskId, Use>>,
    /// The streams that each disk last listed, and the version of the rules that it has stored.
    by_disk: HashMap<DiskId, (Vec<StreamId>, u64)>,
    /// Up to when each stream has been over its limit on size.
    pub oversize: HashMap<StreamId, WallTime>,
}

impl State {
    pub(super) fn take_uses(&mut self, ours: &[DiskId], reports: Vec<v1::DiskUse>) {
        let Uses { by_stream, by_disk, .. } = &mut self.uses;
        for report in reports.into_iter().filter(|report| ours.contains(&DiskId(report.disk))) {
            let (disk, streams) =
                (DiskId(report.disk), report.streams.iter().map(|each| StreamId(each.id)));
            for stream in by_disk
                .insert(disk, (streams.collect(), report.rules_version))
                .unwrap_or_default()
                .0
            {
                if by_stream
                    .get_mut(&stream)
                    .is_some_and(|uses| uses.remove(&disk).is_some() && uses.is_empty())
                {
                    by_stream.remove(&stream);
                }
            }
            for v1::disk_use::Stream { id, bytes, held_bytes, oldest, cuts, is_shorted } in
                report.streams
            {
                let share = Share {
                    bytes,
                    oldest: oldest.iter().map(|each| (WallTime(each.until), each.bytes)).collect(),
                };
                by_stream
                    .entry(StreamId(id))
                    .or_default()
                    .insert(disk, Use { share, held_bytes, is_shorted, cuts });
            }
        }
    }

    /// On the disks in service.
    pub(super) fn uses_of(&self, stream: StreamId) -> impl Iterator<Item = &Use> + Clone {
        let uses = self.uses.by_stream.get(&stream).into_iter().flatten();
        uses.filter(|(disk, _)| self.in_service.contains_key(disk)).map(|(_, each)| each)
    }

    /// The disks in service that do not have the present rules on stable storage.
    pub fn untold_disks(&self) -> impl Iterator<Item = DiskId> {
        let is_told = |disk: &DiskId| {
            self.uses.by_disk.get(disk).is_some_and(|told| told.1 == self.rules_version)
        };
        self.in_service.keys().copied().filter(move |disk| !is_told(disk))
    }

    pub(super) fn expiries(&mut self, disks: &[DiskId]) -> Vec<v1::disk_orders::Expiry> {
        let listed =
            disks.iter().flat_map(|disk| self.uses.by_disk.get(disk)).flat_map(|listed| &listed.0);
        let streams: BTreeSet<_> = listed.copied().filter(|_| !self.is_restored).collect();
        // Footage that is being moved is counted twice.
        let is_at_rest = !self.repairing().any(|disk| disk.is_emptying);
        let mut expiries = Vec::new();
        for id in streams {
            let Some(stream) = self.streams.get(&id) else { continue };
            if let Some(limit) = stream.retention.keep_bytes.filter(|_| is_at_rest) {
                let until = oversize(self.uses_of(id).map(|each| &each.share), limit);
                self.uses.oversize.insert(id, until);
            }
            expiries.push(v1::disk_orders::Expiry {
                stream: id.0,
                oversize: self.oversize(stream).0,
                archived: self.archived_until(stream).0,
                quiet: self.quiet(stream),
                cuts: self.uses_of(id).flat_map(|each| &each.cuts).copied().collect(),
            });
        }
        expiries
    }

    /// A layer goes when its stream does.
    fn oversize(&self, stream: &Stream) -> WallTime {
        self.uses.oversize.get(&self.head_of(stream).id).copied().unwrap_or(WallTime::MIN)
    }

    /// Footage that ends by then is not worth repairing, unless it is held.
    pub(super) fn expired(&self, stream: &Stream) -> WallTime {
        stream.retention.expired(now(), self.oversize(stream), self.archived_until(stream))
    }
}
