//! Chooses among the copies that the disks have, and fills an empty catalog from one.

use std::collections::BTreeSet;

use stagger_model::DiskId;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::cause;
use stagger_rpc::random_id;

use super::files::Whereabouts;
use super::key::CopyKey;
use super::manifest::{Holder, Manifest, Part, read_sealed};
use super::tombstones::{DiskTombstones, Tombstone};
use crate::catalog::encoding::decode;
use crate::catalog::records::{Cluster, Record, StoredToken, parse};
use crate::catalog::{Catalog, CatalogError, Edit, MOST_EDITS};
use crate::state::{CatchUp, Lapse};

/// What one disk has.
pub struct Answer {
    pub disk: SharedBlobDisk,
    pub manifest: Option<Manifest>,
    pub tombstones: BTreeSet<Tombstone>,
}

impl Answer {
    /// `None` if the disk does not answer.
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

/// How much doubt is accepted that a newer copy exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caution {
    /// Every disk that should have a copy must answer.
    EveryDisk,
    /// The copy must be on a disk that was not known to have fallen behind.
    CurrentCopy,
    /// An admin has asked for the newest of what there is.
    Anything,
}

#[derive(Debug, PartialEq)]
pub enum Choice<'a> {
    /// These may be used, the best first.
    Copies(Vec<&'a Manifest>),
    /// The disks that should have a copy have answered, and have none.
    NoCopy,
    /// These holders, which have not answered, may have a newer copy than any that was found.
    Wait(Vec<Holder>),
}

pub fn choose<'a>(
    mut copies: Vec<&'a Manifest>,
    answered: &BTreeSet<DiskId>,
    known: Option<&Whereabouts>,
    caution: Caution,
) -> Choice<'a> {
    copies.retain(|copy| known.is_none_or(|known| known.cluster == copy.cluster));
    copies.sort_by_key(|copy| std::cmp::Reverse((copy.version, copy.contents.optional.len())));
    let holders = match (copies.first(), known) {
        (Some(newest), Some(known)) if newest.version < known.oldest_current => &known.holders[..],
        (Some(newest), _) => &newest.holders,
        (None, Some(known)) => &known.holders,
        (None, None) => &[],
    };
    let silent: Vec<_> = holders
        .iter()
        .filter(|holder| !answered.contains(&holder.disk))
        .cloned()
        .collect();
    let is_current = |copy: &&Manifest| match known {
        Some(known) => copy.version >= known.oldest_current,
        // With nothing to compare it to, most of the disks that got it must not have a newer one.
        None => silent.len() * 2 < holders.len() && copy.holders == holders,
    };
    let has_any = !copies.is_empty();
    if caution != Caution::Anything {
        copies.retain(is_current);
    }
    match caution {
        Caution::EveryDisk if !silent.is_empty() => Choice::Wait(silent),
        _ if !copies.is_empty() => Choice::Copies(copies),
        Caution::Anything => Choice::NoCopy,
        _ if has_any || !silent.is_empty() => Choice::Wait(silent),
        _ => Choice::NoCopy,
    }
}

/// Fills `catalog` from `manifest`, taking each piece from any disk that has it whole. Returns
/// false if an essential piece is on none.
///
/// The cluster's record is written last. Until then the catalog counts as empty, so an attempt that
/// is cut short is simply made again.
pub async fn fill(
    catalog: &dyn Catalog,
    key: &CopyKey,
    manifest: &Manifest,
    answers: &[Answer],
) -> Result<bool, CatalogError> {
    catalog
        .commit(vec![Edit::DeletePrefix(String::new())])
        .await?;
    let contents = &manifest.contents;
    let mut cluster = None;
    let mut is_complete = contents.is_complete;
    for (at, part) in contents
        .essential
        .iter()
        .chain(&contents.optional)
        .enumerate()
    {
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
            match key == Cluster::PREFIX {
                true => cluster = Some(parse::<Cluster>(&key, &value)?),
                false => edits.push(Edit::Put(key, value)),
            }
        }
        catalog.commit(edits).await?;
    }
    let Some(cluster) = cluster else {
        return Ok(false);
    };

    // A standby goes by the tokens as soon as there is a cluster, so the revoked ones go first.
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
    for some in edits.chunks(MOST_EDITS * 8) {
        catalog.commit(some.to_vec()).await?;
    }
    let lapse = if is_complete {
        Lapse::Copy
    } else {
        Lapse::PartialCopy
    };
    let cluster = Cluster {
        trust_version: random_id(),
        ..cluster
    };
    catalog
        .commit(vec![CatchUp::after(lapse).put(), cluster.put()])
        .await?;
    Ok(true)
}

/// `None` if every disk has answered, and none has one of the pieces.
async fn read_range(
    key: &CopyKey,
    pieces: &[u64],
    answers: &[Answer],
) -> Result<Option<Vec<u8>>, CatalogError> {
    let mut bytes = Vec::new();
    'pieces: for &piece in pieces {
        let mut failure = None;
        for Answer { disk, .. } in answers {
            match read_sealed(&**disk, key, piece).await {
                Ok(Some(content)) => {
                    bytes.extend(content);
                    continue 'pieces;
                }
                Ok(None) => {}
                Err(status) => failure = Some((disk.id(), cause(&status))),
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
