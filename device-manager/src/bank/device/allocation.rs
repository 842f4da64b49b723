//! Allocated space on a bank device, and the fragments that are stored there.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use stagger_model::{BlockInfo, GapReason};
use tokio::sync::oneshot;

use super::{BankDevice, Op, Priority};
use crate::device::{SECTOR_BYTES, Scratch, Sectors, padded, write_buffer};
use crate::format::records::BankSegment;
use crate::format::{Fragment, next_payload, seal};

/// What an allocation is for.
#[derive(Debug)]
pub(super) enum AllocationKind {
    /// A viewer's run, between the disk and the client.
    Buffer,
    /// A popular block.
    Cache,
    /// A segment of a disk's journal.
    Journal {
        /// The index of the segment's entry in the device's directory.
        entry: usize,
        salt: u64,
        is_erased: AtomicBool,
    },
}

/// Pages on a bank device, addressed as one range of bytes. Dropping the allocation frees them,
/// unless it is a journal segment that has not been erased.
///
/// Its IO methods return `None` if the device has failed or is closed.
#[derive(Debug)]
pub struct Allocation {
    pub device: Arc<BankDevice>,
    pages: Vec<Range<u64>>,
    kind: AllocationKind,
}

impl Allocation {
    pub(super) fn new(
        device: Arc<BankDevice>,
        pages: Vec<Range<u64>>,
        kind: AllocationKind,
    ) -> Arc<Self> {
        Arc::new(Self {
            device,
            pages,
            kind,
        })
    }

    /// The allocation for the `segment` at index `entry` of the directory.
    pub(super) fn journal(
        device: Arc<BankDevice>,
        entry: usize,
        segment: &BankSegment,
    ) -> Arc<Self> {
        Self::new(
            device,
            segment.ranges().collect(),
            AllocationKind::Journal {
                entry,
                salt: segment.salt,
                is_erased: false.into(),
            },
        )
    }

    pub fn bytes(&self) -> u64 {
        self.pages
            .iter()
            .map(|pages| self.device.geometry.bytes_in(pages))
            .sum()
    }

    /// Whether writes are flushed, and the pages stay taken across a restart.
    pub(super) fn is_durable(&self) -> bool {
        matches!(self.kind, AllocationKind::Journal { .. })
    }

    /// The salt of a journal segment; 0 for any other allocation.
    pub fn salt(&self) -> u64 {
        if let AllocationKind::Journal { salt, .. } = self.kind {
            salt
        } else {
            0
        }
    }

    pub fn is_erased(&self) -> bool {
        matches!(&self.kind, AllocationKind::Journal { is_erased, .. } if is_erased.load(Ordering::SeqCst))
    }

    /// The offsets on the device of a range of the allocation's `bytes`.
    pub(super) fn spans(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let geometry = &self.device.geometry;
        let mut end = 0;
        let span = |pages: &Range<u64>| {
            let start = end;
            end += geometry.bytes_in(pages);
            let offset = geometry.offset_of(pages.start);
            let on_device = |byte: u64| offset + byte.clamp(start, end) - start;
            on_device(bytes.start)..on_device(bytes.end)
        };
        self.pages
            .iter()
            .map(span)
            .filter(|span| !span.is_empty())
            .collect()
    }

    /// Reads a range of the allocation's bytes, which need not be aligned.
    pub async fn read(self: &Arc<Self>, bytes: Range<u64>) -> Option<Bytes> {
        let first = bytes.start / SECTOR_BYTES as u64 * SECTOR_BYTES as u64;
        let (reply, answer) = oneshot::channel();
        let spans = self.spans(first..padded(bytes.end as usize) as u64);
        let op = Op::Read {
            allocation: self.clone(),
            spans,
            reply,
        };
        self.device.send(Priority::Streams, op).await?;
        let sectors = answer.await.ok()?;
        Some(sectors.slice((bytes.start - first) as usize..(bytes.end - first) as usize))
    }

    /// Writes whole sectors. Each write to a journal segment is flushed, and the first also writes
    /// the segment's directory entry.
    pub async fn write(self: &Arc<Self>, offset: u64, mut data: Sectors) -> Option<()> {
        let spans = self.spans(offset..offset + data.len() as u64).into_iter();
        let mut parts: Vec<_> = spans
            .map(|span| (span.start, data.split_to((span.end - span.start) as usize)))
            .collect();
        if let (0, &AllocationKind::Journal { entry, .. }) = (offset, &self.kind) {
            let listing = seal(
                &self.device.state().directory[entry].as_ref()?.segment,
                self.device.id.0,
            );
            parts.push((
                self.device.offset_of_entry(entry),
                write_buffer([&listing[..]].into_iter()).into(),
            ));
        }
        self.send(parts).await
    }

    /// Queues writes at device offsets, and waits for them.
    async fn send(self: &Arc<Self>, parts: Vec<(u64, Sectors)>) -> Option<()> {
        let priority = match self.kind {
            AllocationKind::Journal { .. } => Priority::Journal,
            AllocationKind::Buffer => Priority::Streams,
            AllocationKind::Cache => Priority::Background,
        };
        let (reply, answer) = oneshot::channel();
        let op = Op::Write {
            allocation: self.clone(),
            parts,
            reply,
        };
        self.device.send(priority, op).await?;
        answer.await.ok()
    }

    /// Durably removes a journal segment from the directory. Only then can its space be used again.
    pub async fn erase(self: Arc<Self>) {
        let AllocationKind::Journal {
            entry, is_erased, ..
        } = &self.kind
        else {
            return;
        };
        let blank = write_buffer([&[0][..]].into_iter());
        if self
            .send(vec![(self.device.offset_of_entry(*entry), blank.into())])
            .await
            .is_some()
        {
            is_erased.store(true, Ordering::SeqCst);
            self.device.state().directory[*entry] = None;
        }
    }

    /// Writes `fragments` one after another, and says where they are.
    pub async fn fill(self: Arc<Self>, fragments: &[Fragment]) -> Option<Vec<BankFragment>> {
        let banked = self.locate(0, fragments.iter().map(|fragment| fragment.info.clone()));
        let parts = banked
            .iter()
            .zip(fragments)
            .map(|(banked, fragment)| (banked.offset, &fragment.payload));
        self.write(0, Scratch::default().lay(parts)).await?;
        Some(banked)
    }

    /// Where the payloads of `blocks` lie, if they follow each other from `offset` on.
    pub fn locate(
        self: &Arc<Self>,
        mut offset: u64,
        blocks: impl Iterator<Item = BlockInfo>,
    ) -> Vec<BankFragment> {
        let place = |info: BlockInfo| {
            let offset = next_payload(&mut offset, info.length as usize);
            BankFragment {
                info,
                allocation: self.clone(),
                offset,
            }
        };
        blocks.map(place).collect()
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        if self.is_durable() && !self.is_erased() {
            return;
        }
        let mut state = self.device.state();
        for pages in self.pages.drain(..) {
            if matches!(self.kind, AllocationKind::Cache) {
                state.cached_pages -= pages.end - pages.start;
            }
            state.space.release(pages);
        }
    }
}

/// A fragment whose payload is on a bank device. It keeps its allocation alive.
#[derive(Clone, Debug)]
pub struct BankFragment {
    pub info: BlockInfo,
    pub allocation: Arc<Allocation>,
    /// The payload's offset within the allocation.
    pub offset: u64,
}

impl BankFragment {
    /// Reads the fragment. A device that returns other bytes is failed, and is trusted again only
    /// after recovery.
    pub async fn load(&self) -> Option<Fragment> {
        let payload = self
            .allocation
            .read(self.offset..self.offset + u64::from(self.info.length))
            .await?;
        let fragment = Fragment {
            info: self.info.clone(),
            payload,
        };
        if !fragment.is_intact() {
            self.allocation
                .device
                .fail("it gave back other bytes than were written; check the drive".into());
            return None;
        }
        Some(fragment)
    }
}

/// Where a fragment can be had without reading its disk.
#[derive(Clone, Debug)]
pub enum FragmentSource {
    InMemory(Fragment),
    OnBank(BankFragment),
}

impl FragmentSource {
    pub fn info(&self) -> &BlockInfo {
        match self {
            Self::InMemory(Fragment { info, .. }) | Self::OnBank(BankFragment { info, .. }) => info,
        }
    }

    pub fn in_memory(&self) -> Option<&Fragment> {
        if let Self::InMemory(fragment) = self {
            Some(fragment)
        } else {
            None
        }
    }

    pub fn on_bank(&self) -> Option<&BankFragment> {
        if let Self::OnBank(banked) = self {
            Some(banked)
        } else {
            None
        }
    }

    /// The fragment, read from the bank if need be. It is `Missing` if that device has failed.
    pub async fn load(&self) -> Result<Fragment, GapReason> {
        match self {
            Self::InMemory(fragment) => Ok(fragment.clone()),
            Self::OnBank(banked) => banked.load().await.ok_or(GapReason::Missing),
        }
    }
}
