//! The memory and bandwidth that streams use on a node, and how much of it goes through a bank.

use std::ops::{Add, Sub};

use crate::sched::timing::RUN_WRITE_TIMEOUT;
use crate::{BytesPerSecond, Layout, Take};

/// Bytes of memory that one copy of a recording at `rate` needs: a run, until it is written.
pub(crate) fn recording_memory_bytes(rate: BytesPerSecond) -> u64 {
    rate.bytes_in(Take::PERIOD * Layout::RUN_BLOCKS + RUN_WRITE_TIMEOUT)
}

/// What streams use of a node. The figures do not assume a bank, since one may come or go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeUsage {
    /// Bytes of memory that the streams need if there is no bank.
    pub memory_bytes: u64,
    /// The rate of recordings.
    pub incoming: BytesPerSecond,
    /// The part of `incoming` that is journalled on the disks even if they have a bank.
    pub bypassing: BytesPerSecond,
    /// The rate of playbacks.
    pub outgoing: BytesPerSecond,
    /// The number of streams in thousandths, since a disk has only its part of each stream.
    pub streams: u64,
    /// The part of `memory_bytes` for viewers whose footage is all cached.
    pub cached_memory_bytes: u64,
    /// The part of `outgoing` for viewers whose footage is all cached.
    pub cached: BytesPerSecond,
    /// The part of `streams` for viewers whose footage is all cached.
    pub cached_streams: u64,
}

impl NodeUsage {
    /// Combines each field with `join`. Sums wrap, so that whatever was added can be subtracted
    /// again.
    fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        let rate = |of: fn(Self) -> BytesPerSecond| BytesPerSecond(join(of(self).0, of(other).0));
        Self {
            memory_bytes: join(self.memory_bytes, other.memory_bytes),
            incoming: rate(|usage| usage.incoming),
            bypassing: rate(|usage| usage.bypassing),
            outgoing: rate(|usage| usage.outgoing),
            streams: join(self.streams, other.streams),
            cached_memory_bytes: join(self.cached_memory_bytes, other.cached_memory_bytes),
            cached: rate(|usage| usage.cached),
            cached_streams: join(self.cached_streams, other.cached_streams),
        }
    }

    /// Splits the usage into the part that goes through a bank and the part that bypasses it.
    pub(crate) fn split_at_bank(self) -> (Self, Self) {
        let incoming = self.bypassing.min(self.incoming);
        let memory_bytes = recording_memory_bytes(incoming).min(self.memory_bytes);
        let bypassing = Self {
            memory_bytes,
            incoming,
            bypassing: self.bypassing,
            ..Self::default()
        };
        (self - bypassing, bypassing)
    }

    /// This usage, with all of it marked as served from the cache.
    pub fn all_cached(self) -> Self {
        Self {
            cached_memory_bytes: self.memory_bytes,
            cached: self.outgoing,
            cached_streams: self.streams,
            ..self
        }
    }

    /// The rate that passes through a bank on its way to or from a disk.
    pub fn buffered(self) -> BytesPerSecond {
        BytesPerSecond(
            self.incoming
                .0
                .saturating_add(self.outgoing.0.saturating_sub(self.cached.0)),
        )
    }
}

impl Add for NodeUsage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.with(other, u64::wrapping_add)
    }
}

impl Sub for NodeUsage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.with(other, u64::wrapping_sub)
    }
}
