//! Space on a device of a bank, and the fragments that are kept there.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use stagger_model::{BlockInfo, GapReason};
use tokio::sync::oneshot;

use super::{BankDevice, Op, Priority};
use crate::device::{SECTOR, Scratch, Sectors, padded, write_buffer};
use crate::format::records::BankSegment;
use crate::format::{Fragment, next_payload, seal};

#[derive(Debug)]
pub(super) enum AllocationKind {
    Buffer,
    Cache,
    Journal {
        entry: usize,
        salt: u64,
        is_erased: AtomicBool,
    },
}

/// Its IO gives `None` if the device has failed or is closed.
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

    pub(super) fn is_durable(&self) -> bool {
        matches!(self.kind, AllocationKind::Journal { .. })
    }

    /// Of a segment of the journal.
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

    /// Where on the device its `bytes` are.
    pub(super) fn spans(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let (geometry, mut end) = (&self.device.geometry, 0);
        let span = |pages: &Range<u64>| {
            let (start, offset) = (end, geometry.offset_of(pages.start));
            end += geometry.bytes_in(pages);
            offset + bytes.start.clamp(start, end) - start
                ..offset + bytes.end.clamp(start, end) - start
        };
        self.pages
            .iter()
            .map(span)
            .filter(|span| !span.is_empty())
            .collect()
    }

    pub async fn read(self: &Arc<Self>, bytes: Range<u64>) -> Option<Bytes> {
        let (first, (reply, answer)) = (
            bytes.start / SECTOR as u64 * SECTOR as u64,
            oneshot::channel(),
        );
        let spans = self.spans(first..padded(bytes.end as usize) as u64);
        self.device
            .send(
                Priority::Streams,
                Op::Read {
                    allocation: self.clone(),
                    spans,
                    reply,
                },
            )
            .await?;
        Some(
            answer
                .await
                .ok()?
                .slice((bytes.start - first) as usize..(bytes.end - first) as usize),
        )
    }

    /// Writes whole sectors. A segment is listed with its first write, and each is flushed.
    pub async fn write(self: &Arc<Self>, offset: u64, mut data: Sectors) -> Option<()> {
        let spans = self.spans(offset..offset + data.len() as u64).into_iter();
        let mut parts: Vec<_> = spans
            .map(|span| (span.start, data.split_to((span.end - span.start) as usize)))
            .collect();
        if let (0, &AllocationKind::Journal { entry, .. }) = (offset, &self.kind) {
            let listing = seal(
                &self.device.state().directory[entry].as_ref()?.0,
                self.device.id.0,
            );
            parts.push((
                self.device.offset_of_entry(entry),
                write_buffer([&listing[..]].into_iter()).into(),
            ));
        }
        self.send(parts).await
    }

    async fn send(self: &Arc<Self>, parts: Vec<(u64, Sectors)>) -> Option<()> {
        let priority = match self.kind {
            AllocationKind::Journal { .. } => Priority::Journal,
            AllocationKind::Buffer => Priority::Streams,
            AllocationKind::Cache => Priority::Background,
        };
        let (reply, answer) = oneshot::channel();
        self.device
            .send(
                priority,
                Op::Write {
                    allocation: self.clone(),
                    parts,
                    reply,
                },
            )
            .await?;
        answer.await.ok()
    }

    /// Takes a segment out of the directory, for good. Only then can its space be used again.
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

    /// For payloads that follow each other from `offset` on.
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
            state.cached_pages -= if matches!(self.kind, AllocationKind::Cache) {
                pages.end - pages.start
            } else {
                0
            };
            state.space.release(pages);
        }
    }
}

#[derive(Clone, Debug)]
pub struct BankFragment {
    pub info: BlockInfo,
    pub allocation: Arc<Allocation>,
    pub offset: u64,
}

impl BankFragment {
    /// A device that gives back something else is failed, and trusted again only after recovery.
    pub async fn load(&self) -> Option<Fragment> {
        let payload = self
            .allocation
            .read(self.offset..self.offset + u64::from(self.info.length))
            .await?;
        let fragment = Some(Fragment {
            info: self.info.clone(),
            payload,
        })
        .filter(Fragment::is_intact);
        if fragment.is_none() {
            self.allocation
                .device
                .fail("it gave back other bytes than were written; check the drive".into());
        }
        fragment
    }
}

/// A fragment that is not, or need not be, read from its disk.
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

    pub async fn load(&self) -> Result<Fragment, GapReason> {
        match self {
            Self::InMemory(fragment) => Ok(fragment.clone()),
            Self::OnBank(banked) => banked.load().await.ok_or(GapReason::Missing),
        }
    }
}
