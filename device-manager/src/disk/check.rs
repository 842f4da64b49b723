//! Reads all that a disk holds, with no cluster, and writes nothing.

use std::collections::BTreeMap;

use stagger_model::{BlockNumber, DiskId, GapReason, StrandId, StreamName, WallTime};

use super::DiskSpec;
use super::prepare::inspect;
use crate::device::Threads;
use crate::store::verdict;
use crate::{DiskKey, Error};

#[derive(Clone, Debug)]
pub struct Checked {
    pub id: DiskId,
    pub superblocks_agree: bool,
    pub blocks: u64,
    pub bytes: u64,
    /// By the name that the stream had when it was recorded.
    pub damage: BTreeMap<StreamName, Damage>,
}

#[derive(Clone, Copy, Debug)]
pub struct Damage {
    pub blocks: u64,
    pub first: WallTime,
    pub last: WallTime,
}

/// `progress` is told the bytes that are checked, and about how many there are. This blocks, and must
/// not be called from async code.
pub fn check(
    spec: &DiskSpec,
    key: Option<&DiskKey>,
    progress: impl Fn(u64, u64),
) -> Result<Checked, Error> {
    Threads::run(async {
        let (mut store, superblocks_agree) = inspect::<Threads>(spec, key).await?;
        let mut checked = Checked {
            id: store.id(),
            superblocks_agree,
            blocks: 0,
            bytes: 0,
            damage: BTreeMap::new(),
        };
        let mut next = (StrandId(0), BlockNumber(0));
        while let Some((strand, run)) = store.run_from(next) {
            next = (strand, run.end);
            let mut reading = store.begin_read(strand, run).await;
            while !reading.is_done() {
                for (block, found) in store.continue_read(&mut reading, 8 << 20).await {
                    // The table's outline of an extent covers its gaps too.
                    checked.blocks += u64::from(!matches!(found, Err(GapReason::Missing)));
                    let (bytes, is_damaged) = verdict(&found);
                    checked.bytes += bytes;
                    if is_damaged && let Some(strand) = store.strand(strand) {
                        let time = strand.take.time_of(block);
                        let none = Damage {
                            blocks: 0,
                            first: time,
                            last: time,
                        };
                        let damage = checked
                            .damage
                            .entry(strand.take.stream_name.clone())
                            .or_insert(none);
                        *damage = Damage {
                            blocks: damage.blocks + 1,
                            first: damage.first.min(time),
                            last: damage.last.max(time),
                        };
                    }
                }
            }
            progress(checked.bytes, store.used_bytes());
        }
        Ok(checked)
    })?
}

/// Which disk is at `spec`, if its table can be read. It blocks, as [`check`] does.
pub fn identify(spec: &DiskSpec, key: Option<&DiskKey>) -> Result<DiskId, Error> {
    Threads::run(async {
        inspect::<Threads>(spec, key)
            .await
            .map(|(store, _)| store.id())
    })?
}
