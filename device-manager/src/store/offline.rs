//! Work on a disk that is not in service, with no cluster: checking, identifying and profiling it.

use std::collections::BTreeMap;

use stagger_model::device::profile::Profile;
use stagger_model::{BlockNumber, DiskId, GapReason, StrandId, StreamName, WallTime};
use stagger_rpc::random_id;
use tokio::time::Instant;

use super::{FileStore, Store, check_outcome};
use crate::device::{Backend, Encrypted, Metered, Mode, Threads, Watchdog};
use crate::error::Error;
use crate::format::DiskKey;
use crate::volume::profiler::{Effort, measure, wanted_pages};
use crate::volume::{DiskSpec, open_existing};

/// The result of [`check`].
#[derive(Clone, Debug)]
pub struct CheckReport {
    pub id: DiskId,
    pub superblocks_agree: bool,
    /// How many blocks were checked.
    pub blocks: u64,
    /// The bytes of payload that were read.
    pub bytes: u64,
    /// The damaged blocks of each stream, by the name that it had when it was recorded.
    pub damage: BTreeMap<StreamName, Damage>,
}

/// How many blocks of a stream are damaged, and the times of the first and the last.
#[derive(Clone, Copy, Debug)]
pub struct Damage {
    pub blocks: u64,
    pub first: WallTime,
    pub last: WallTime,
}

/// Reads and verifies every block on a disk, and writes nothing. `progress` receives the bytes
/// checked so far and an estimate of the total. This blocks, and must not be called from async
/// code.
pub fn check(
    spec: &DiskSpec,
    key: Option<&DiskKey>,
    progress: impl Fn(u64, u64),
) -> Result<CheckReport, Error> {
    Threads::run(async {
        let (mut store, superblocks_agree) = inspect::<Threads>(spec, key).await?;
        let mut checked = CheckReport {
            id: store.id(),
            superblocks_agree,
            blocks: 0,
            bytes: 0,
            damage: BTreeMap::new(),
        };
        let mut next = (StrandId(0), BlockNumber(0));
        while let Some((strand, run)) = store.run_from(next) {
            next = (strand, run.end);
            let mut cursor = store.begin_read(strand, run).await;
            while !cursor.is_done() {
                for (block, found) in store.continue_read(&mut cursor, 8 << 20).await {
                    // The table's outline of an extent covers its gaps too.
                    checked.blocks += u64::from(!matches!(found, Err(GapReason::Missing)));
                    let (bytes, is_damaged) = check_outcome(&found);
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

/// The id of the disk at `spec`, if its table can be read. This blocks, as [`check`] does.
pub fn identify(spec: &DiskSpec, key: Option<&DiskKey>) -> Result<DiskId, Error> {
    Threads::run(async {
        inspect::<Threads>(spec, key)
            .await
            .map(|(store, _)| store.id())
    })?
}

/// Measures a disk thoroughly, writing only where it is free, and makes that its profile. This
/// blocks, and must not be called from async code.
pub fn profile(spec: &DiskSpec, key: Option<&DiskKey>) -> Result<Profile, Error> {
    Threads::run(async {
        let (device, mut superblock, _) =
            open_existing::<Threads>(spec, Mode::Write, false, &Watchdog::default()).await?;
        let device = Encrypted::new(device, superblock.cipher(key)?);
        let store = Store::open(device, superblock.clone(), random_id(), Instant::now()).await?;
        let (device, regions) = store.regions(wanted_pages(&superblock.geometry));
        let profile = measure(&device, &superblock.geometry, &regions, Effort::Thorough).await?;
        superblock.set_profile(&profile);
        superblock.revision += 1;
        superblock.write(&device).await.map(|()| profile)
    })?
}

/// Opens a disk of any cluster for reading, and says whether its superblocks agree.
async fn inspect<B: Backend>(
    spec: &DiskSpec,
    key: Option<&DiskKey>,
) -> Result<(FileStore<B>, bool), Error> {
    let (device, superblock, copies_agree) =
        open_existing::<B>(spec, Mode::Read, false, &Watchdog::default()).await?;
    let device = Metered::new(
        Encrypted::new(device, superblock.cipher(key)?),
        superblock.read_profile()?,
    );
    Ok((
        Store::inspect(device, superblock, 0, Instant::now()).await?,
        copies_agree,
    ))
}
