//! Chooses among the copies that the disks have, and fills an empty catalog from one.

use std::collections::BTreeSet;

use stagger_model::DiskId;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::root_cause;
use stagger_rpc::random_id;

use super::files::CopyLocations;
use super::key::CopyKey;
use super::manifest::{CopyHolder, Manifest, Part, read_sealed};
use super::tombstones::DiskTombstones;
use crate::records::{CatchUp, Cluster, Record, StaleCause, StoredToken, Tombstone, parse};
use crate::store::encoding::decode;
use crate::store::{CatalogError, CatalogStore, Edit, MAX_EDITS};

/// The manifest and tombstones that one disk has.
pub struct DiskReply {
    pub disk: SharedBlobDisk,
    pub manifest: Option<Manifest>,
    pub tombstones: BTreeSet<Tombstone>,
}

impl DiskReply {
    /// Reads a disk's manifest and tombstones. Returns `None` if the disk does not answer.
    pub async fn ask(disk: SharedBlobDisk, key: &CopyKey) -> Option<Self> {
        let manifest = Manifest::read(&*disk, key).await.ok()?;
        let tombstones = DiskTombstones::read(&*disk).await.ok()?.found;
        Some(Self {
            disk,
            manifest,
            tombstones,
        })
    }
}

/// How certain a recovery must be that no newer copy exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strictness {
    /// Every disk that should have a copy must answer.
    EveryDisk,
    /// The copy must be on a disk that is not known to have fallen behind.
    CurrentCopy,
    /// The newest copy available will do, as an admin has requested.
    Anything,
}

/// The outcome of [`choose`].
#[derive(Debug, PartialEq)]
pub enum Choice<'a> {
    /// The copies that may be used, best first.
    Copies(Vec<&'a Manifest>),
    /// The disks that should have a copy have answered, and have none.
    NoCopy,
    /// Recovery must wait. The listed holders have not answered, and may have a newer copy.
    Wait(Vec<CopyHolder>),
}

/// Decides which of `copies` to recover from, given the disks that have `answered` and the
/// locations that this scheduler last saved.
pub fn choose<'a>(
    mut copies: Vec<&'a Manifest>,
    answered: &BTreeSet<DiskId>,
    known: Option<&CopyLocations>,
    strictness: Strictness,
) -> Choice<'a> {
    copies.retain(|copy| known.is_none_or(|known| known.cluster == copy.cluster));
    copies.sort_by_key(|copy| std::cmp::Reverse((copy.version, copy.contents.optional.len())));
    let holders = match (copies.first(), known) {
        (Some(newest), Some(known)) if newest.version < known.oldest_current => &known.holders[..],
        (Some(newest), _) => &newest.holders,
        (None, Some(known)) => &known.holders,
        (None, None) => &[],
    };
    let unresponsive: Vec<_> = holders
        .iter()
        .filter(|holder| !answered.contains(&holder.disk))
        .cloned()
        .collect();
    let is_current = |copy: &&Manifest| match known {
        Some(known) => copy.version >= known.oldest_current,
        // With no saved locations, a majority of the copy's holders must have answered with no
        // newer copy.
        None => unresponsive.len() * 2 < holders.len() && copy.holders == holders,
    };
    let has_any = !copies.is_empty();
    if strictness != Strictness::Anything {
        copies.retain(is_current);
    }
    match strictness {
        Strictness::EveryDisk if !unresponsive.is_empty() => Choice::Wait(unresponsive),
        _ if !copies.is_empty() => Choice::Copies(copies),
        Strictness::Anything => Choice::NoCopy,
        _ if has_any || !unresponsive.is_empty() => Choice::Wait(unresponsive),
        _ => Choice::NoCopy,
    }
}

/// Fills `catalog` from `manifest`, reading each piece from any disk that has it intact. Returns
/// false if an essential piece is on no disk.
///
/// The cluster's record is written last. Until then the catalog counts as empty, so an interrupted
/// attempt is simply made again.
pub async fn fill(
    catalog: &dyn CatalogStore,
    key: &CopyKey,
    manifest: &Manifest,
    answers: &[DiskReply],
) -> Result<bool, CatalogError> {
    catalog
        .commit(vec![Edit::DeletePrefix(String::new())])
        .await?;
    let contents = &manifest.contents;
    let mut cluster = None;
    let mut is_complete = contents.is_complete;
    let parts = contents.essential.iter().chain(&contents.optional);
    for (at, part) in parts.enumerate() {
        let bytes = match part {
            Part::Pieces(pieces) => read_range(key, pieces, answers).await?,
            Part::Inline(bytes) => Some(bytes.clone()),
        };
        let Some(entries) = bytes.as_deref().and_then(decode) else {
            if at < contents.essential.len() {
                return Ok(false);
            }
            is_complete = false;
            continue;
        };
        let mut edits = Vec::new();
        for (key, value) in entries {
            if key == Cluster::PREFIX {
                cluster = Some(parse::<Cluster>(&key, &value)?)
            } else {
                edits.push(Edit::Put(key, value))
            }
        }
        catalog.commit(edits).await?;
    }
    let Some(cluster) = cluster else {
        return Ok(false);
    };

    // A standby uses the tokens as soon as the cluster's record exists, so remove revoked ones
    // first.
    let tombstones: BTreeSet<_> = answers
        .iter()
        .flat_map(|answer| &answer.tombstones)
        .collect();
    let mut edits = Vec::new();
    for tombstone in tombstones {
        edits.push(tombstone.put());
        if let Tombstone::RevokedToken(token) = tombstone {
            edits.push(StoredToken::delete(token));
        }
    }
    for some in edits.chunks(MAX_EDITS * 8) {
        catalog.commit(some.to_vec()).await?;
    }
    let cause = if is_complete {
        StaleCause::Copy
    } else {
        StaleCause::PartialCopy
    };
    let cluster = Cluster {
        trust_version: random_id(),
        ..cluster
    };
    catalog
        .commit(vec![
            CatchUp {
                unlogged: Some(cause),
            }
            .put(),
            cluster.put(),
        ])
        .await?;
    Ok(true)
}

/// Reads and joins the pieces of one range. Returns `None` if every disk answers, and none has one
/// of the pieces.
async fn read_range(
    key: &CopyKey,
    pieces: &[u64],
    answers: &[DiskReply],
) -> Result<Option<Vec<u8>>, CatalogError> {
    let mut bytes = Vec::new();
    'pieces: for &piece in pieces {
        let mut failure = None;
        for DiskReply { disk, .. } in answers {
            match read_sealed(&**disk, key, piece).await {
                Ok(Some(content)) => {
                    bytes.extend(content);
                    continue 'pieces;
                }
                Ok(None) => {}
                Err(status) => failure = Some((disk.id(), root_cause(&status))),
            }
        }
        return failure.map_or(Ok(None), |(disk, why)| {
            Err(CatalogError(format!(
                "cannot read the catalog's copy on disk {disk} ({why}); check that disk"
            )))
        });
    }
    Ok(Some(bytes))
}
