//! What the disks in service hold of each stream.
//!
//! The core owns the [`Usage`], in memory only. A disk lists its streams now and then, and again
//! whenever the leader says that it has no listing.

use std::collections::HashMap;

use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::size_limit::{SizeShare, size_cutoff};
use stagger_model::{BlockNumber, DiskId, StreamId, TakeId, WallTime};

use crate::records::Stream;

/// A full disk has deleted a take up to a block, and the others are to do the same.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub take: TakeId,
    pub end: BlockNumber,
    /// When the last of the deleted footage was written.
    pub written: u64,
    /// The code of the deletion's reason.
    pub reason: u32,
}

/// What one disk holds of one stream.
#[derive(Clone, Debug, Default)]
pub struct Holding {
    /// The footage that is not held.
    pub share: SizeShare,
    pub held_bytes: u64,
    /// Whether the disk has recently deleted footage within the stream's `--keep-min`.
    pub is_shorted: bool,
    pub cuts: Box<[Cut]>,
}

/// One stream's entry in a disk's listing.
#[derive(Clone, Debug)]
pub struct Listed {
    pub stream: StreamId,
    pub holding: Holding,
    /// The disk's running totals of what it has deleted.
    pub deleted: Vec<Deleted>,
}

#[derive(Debug)]
struct DiskHolding {
    disk: DiskId,
    holding: Holding,
    /// The value of [`Usage::moves`] at a time before the disk made its listing.
    moves: u64,
}

#[derive(Debug, Default)]
struct Listing {
    streams: Vec<StreamId>,
    /// The value of [`Usage::moves`] when the listing arrived.
    moves: u64,
}

/// The latest listings of all disks in service.
#[derive(Debug, Default)]
pub struct Usage {
    by_stream: HashMap<StreamId, Vec<DiskHolding>>,
    by_disk: HashMap<DiskId, Listing>,
    /// A counter that rises while footage is being moved, and may therefore be counted twice.
    moves: u64,
    /// For each stream over its `--keep-size`, the time up to which its footage must be deleted.
    oversize: HashMap<StreamId, WallTime>,
}

impl Usage {
    /// Drops all that `disk` has listed.
    pub fn forget(&mut self, disk: DiskId) {
        for stream in self.by_disk.remove(&disk).unwrap_or_default().streams {
            let holdings = self.by_stream.entry(stream).or_default();
            if let Some(at) = holdings.iter().position(|each| each.disk == disk) {
                holdings.swap_remove(at);
            }
            if holdings.is_empty() {
                self.by_stream.remove(&stream);
            }
        }
    }

    /// Replaces the listing of `disk`.
    pub fn list(&mut self, disk: DiskId, listed: Vec<Listed>) {
        let moves = self.by_disk.get(&disk).map_or(0, |last| last.moves);
        self.forget(disk);
        let listing = Listing {
            streams: listed.iter().map(|each| each.stream).collect(),
            moves: self.moves,
        };
        self.by_disk.insert(disk, listing);
        for Listed {
            stream, holding, ..
        } in listed
        {
            let holdings = self.by_stream.entry(stream).or_default();
            holdings.push(DiskHolding {
                disk,
                holding,
                moves,
            });
        }
    }

    /// Notes that footage is being moved, so that the listings so far may count some of it twice.
    pub fn note_moving(&mut self) {
        self.moves += 1;
    }

    /// The streams that `disk` has listed; `None` if it has listed none in this term.
    pub fn streams_on(&self, disk: DiskId) -> Option<&[StreamId]> {
        self.by_disk.get(&disk).map(|listing| &listing.streams[..])
    }

    fn entries(&self, stream: StreamId) -> &[DiskHolding] {
        self.by_stream.get(&stream).map_or(&[], Vec::as_slice)
    }

    /// What each disk in service holds of `stream`.
    pub fn of(&self, stream: StreamId) -> impl Iterator<Item = &Holding> + Clone {
        self.entries(stream).iter().map(|each| &each.holding)
    }

    /// The disks that have listed `stream`.
    pub fn disks_of(&self, stream: StreamId) -> impl Iterator<Item = DiskId> {
        self.entries(stream).iter().map(|each| each.disk)
    }

    /// Works out how far `stream` is over its `--keep-size`, unless footage has been moving.
    pub fn review_size(&mut self, stream: &Stream) {
        if let Some(limit) = stream.retention.keep_bytes
            && self
                .entries(stream.id)
                .iter()
                .all(|each| each.moves == self.moves)
            && let Some(until) = size_cutoff(
                self.of(stream.id).map(|each| &each.share),
                limit,
                stream.revision,
            )
        {
            self.oversize.insert(stream.id, until);
        }
    }

    /// The time up to which `stream` is over its `--keep-size`.
    pub fn oversize(&self, stream: StreamId) -> WallTime {
        self.oversize.get(&stream).copied().unwrap_or(WallTime::MIN)
    }

    /// Forgets what was worked out under the former rules of `stream`.
    pub fn on_rules_changed(&mut self, stream: StreamId) {
        self.oversize.remove(&stream);
    }
}
