//! Asks the disks and the archive what they have, for a rebuild.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use stagger_model::{DiskId, StreamId, Take};
use stagger_proto::v1::content::Content;
use stagger_proto::v1::{self};
use stagger_rpc::channel::{Links, cause};
use stagger_rpc::invalid;
use tokio::time::timeout;
use tonic::Status;

use crate::copies::tombstones::{DiskTombstones, Tombstone};
use crate::state::Found;

/// How long a disk may take over one page of its inventory.
const PAGE_TIMEOUT: Duration = Duration::from_secs(20);
const CONCURRENT_DISKS: usize = 8;

/// Whom to ask, each with its id, the URL of its node, and the way to call that node.
#[derive(Default)]
pub struct Witnesses {
    pub disks: Vec<(DiskId, String, Links)>,
    pub archive: Option<(u64, String, Links)>,
}

/// What cannot be asked is left out, and listed as silent.
pub async fn survey(witnesses: Witnesses) -> Found {
    let mut found = Found::default();
    let questions: Vec<_> = witnesses
        .disks
        .into_iter()
        .map(|(disk, url, links)| async move { (disk, ask_disk(&links, &url, disk).await) })
        .collect();
    let mut answers = stream::iter(questions).buffer_unordered(CONCURRENT_DISKS);
    while let Some((disk, answer)) = answers.next().await {
        match answer.and_then(|answer| add_answer(answer, &mut found)) {
            Ok(()) => _ = found.answered.insert(disk),
            Err(status) => found
                .silent
                .push(format!("disk {disk} ({})", cause(&status))),
        }
    }
    if let Some((id, url, links)) = witnesses.archive {
        found.archive = Some(id);
        if let Err(status) = ask_archive(&links, &url, &mut found).await {
            found
                .silent
                .push(format!("the archive ({})", cause(&status)));
        }
    }
    found
}

struct DiskAnswer {
    pages: Vec<v1::InventoryReply>,
    tombstones: BTreeSet<Tombstone>,
}

async fn ask_disk(links: &Links, url: &str, disk: DiskId) -> Result<DiskAnswer, Status> {
    let tombstones = DiskTombstones::read(&*links.blob_disk(url, disk)?)
        .await?
        .found;
    let mut node = links.device_manager(url)?;
    let mut pages = Vec::new();
    let mut next = Some(0);
    while let Some(first) = next {
        let asking = node.inventory(v1::InventoryRequest {
            disk: disk.0,
            first,
        });
        let answer = timeout(PAGE_TIMEOUT, asking).await;
        let page = answer
            .map_err(|_| Status::unavailable("no answer"))??
            .into_inner();
        next = page.next;
        pages.push(page);
    }
    Ok(DiskAnswer { pages, tombstones })
}

fn add_answer(answer: DiskAnswer, found: &mut Found) -> Result<(), Status> {
    found.tombstones.extend(answer.tombstones);
    for page in answer.pages {
        for json in &page.rules {
            found.add_rules(json)?;
        }
        found.add_arrangement(&page.arrangement)?;
        for take in page.takes {
            let take = Take::try_from(take).map_err(invalid)?;
            found.takes.insert(take.id, take);
        }
    }
    Ok(())
}

async fn ask_archive(links: &Links, url: &str, found: &mut Found) -> Result<(), Status> {
    let mut contents = links
        .archive(url)?
        .contents(v1::ContentsRequest {})
        .await?
        .into_inner();
    while let Some(v1::Content { content }) = contents.try_next().await? {
        match content {
            Some(Content::Rules(json)) => found.add_rules(&json)?,
            Some(Content::Archived(archived)) => {
                found.archived.push(archived.read().map_err(invalid)?)
            }
            Some(Content::Erased(stream)) => {
                found
                    .tombstones
                    .insert(Tombstone::ErasedStream(StreamId(stream)));
            }
            Some(Content::Problem(problem)) => {
                found.warnings.push(format!("In the archive, {problem}."))
            }
            None => {}
        }
    }
    Ok(())
}
