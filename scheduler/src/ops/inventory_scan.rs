//! Asks the disks and the archive for their inventories, from which the catalog is rebuilt.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use stagger_model::{DiskId, StreamId, Take};
use stagger_proto::v1::content::Content;
use stagger_proto::v1::{self};
use stagger_rpc::channel::ChannelPool;
use tokio::time::timeout;

use crate::copies::tombstones::DiskTombstones;
use crate::core::error::Error;
use crate::core::inventory::Inventory;
use crate::records::Tombstone;

/// How long a disk may take to return one page of its inventory.
const PAGE_TIMEOUT: Duration = Duration::from_secs(20);
const CONCURRENT_DISKS: usize = 8;

/// The disks and the archive to scan.
#[derive(Default)]
pub struct ScanSources {
    /// Each disk, with its node's URL and the channels for calling that node.
    pub disks: Vec<(DiskId, String, ChannelPool)>,
    /// The archive's id, with a gateway's URL and the channels for calling that gateway.
    pub archive: Option<(u64, String, ChannelPool)>,
}

/// Scans all `sources`. Any that fails is listed in [`Inventory::unresponsive`].
pub async fn scan_inventory(sources: ScanSources) -> Inventory {
    let mut inventory = Inventory::default();
    let scans: Vec<_> = sources
        .disks
        .into_iter()
        .map(|(disk, url, channels)| async move { (disk, scan_disk(&channels, &url, disk).await) })
        .collect();
    let mut answers = stream::iter(scans).buffer_unordered(CONCURRENT_DISKS);
    while let Some((disk, answer)) = answers.next().await {
        match answer.and_then(|answer| add_answer(answer, &mut inventory)) {
            Ok(()) => _ = inventory.answered.insert(disk),
            Err(error) => inventory
                .unresponsive
                .push(format!("disk {disk} ({error})")),
        }
    }
    if let Some((id, url, channels)) = sources.archive {
        inventory.archive = Some(id);
        if let Err(error) = scan_archive(&channels, &url, &mut inventory).await {
            inventory
                .unresponsive
                .push(format!("the archive ({error})"));
        }
    }
    inventory
}

/// All that one disk has reported.
struct DiskInventory {
    pages: Vec<v1::InventoryReply>,
    tombstones: BTreeSet<Tombstone>,
}

async fn scan_disk(
    channels: &ChannelPool,
    url: &str,
    disk: DiskId,
) -> Result<DiskInventory, Error> {
    let on_disk = DiskTombstones::read(&*channels.blob_disk(url, disk)?).await?;
    let tombstones = on_disk.found;
    let mut node = channels.device_manager(url)?;
    let mut pages = Vec::new();
    let mut next = Some(0);
    while let Some(first) = next {
        let asking = node.inventory(v1::InventoryRequest {
            disk: disk.0,
            first,
        });
        let answer = timeout(PAGE_TIMEOUT, asking).await;
        let page = answer
            .map_err(|_| Error::Unavailable("no answer".into()))??
            .into_inner();
        next = page.next;
        pages.push(page);
    }
    Ok(DiskInventory { pages, tombstones })
}

fn add_answer(answer: DiskInventory, inventory: &mut Inventory) -> Result<(), Error> {
    inventory.tombstones.extend(answer.tombstones);
    for page in answer.pages {
        for json in &page.rules {
            inventory.add_rules(json)?;
        }
        inventory.add_arrangement(&page.arrangement)?;
        for take in page.takes {
            let take = Take::try_from(take).map_err(Error::invalid)?;
            inventory.takes.insert(take.id, take);
        }
    }
    Ok(())
}

async fn scan_archive(
    channels: &ChannelPool,
    url: &str,
    inventory: &mut Inventory,
) -> Result<(), Error> {
    let mut contents = channels
        .archive(url)?
        .contents(v1::ContentsRequest {})
        .await?
        .into_inner();
    while let Some(v1::Content { content }) = contents.try_next().await? {
        match content {
            Some(Content::Rules(json)) => inventory.add_rules(&json)?,
            Some(Content::Archived(archived)) => inventory
                .archived
                .push(archived.into_model().map_err(Error::invalid)?),
            Some(Content::Erased(stream)) => {
                inventory
                    .tombstones
                    .insert(Tombstone::ErasedStream(StreamId(stream)));
            }
            Some(Content::Problem(problem)) => inventory
                .warnings
                .push(format!("In the archive, {problem}.")),
            None => {}
        }
    }
    Ok(())
}
