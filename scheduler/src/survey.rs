//! Asks the disks and the archive what they have, for a rebuild.

use futures::TryStreamExt;
use stagger_model::{DiskId, Take};
use stagger_proto::invalid;
use stagger_proto::link::{Links, cause};
use stagger_proto::v1::content::Content;
use stagger_proto::v1::{self};
use tonic::Status;

use crate::state::Found;

/// What cannot be asked is left out, with a warning.
pub async fn survey(
    links: &Links,
    disks: Vec<v1::DiskAddress>,
    archive: Option<(String, u64)>,
) -> Found {
    let mut found = Found::default();
    for address in disks {
        if let Err(status) = ask_disk(links, &address, &mut found).await {
            found.warnings.push(format!(
                "Disk {} could not be read ({}). Rebuild again later.",
                DiskId(address.disk),
                cause(&status)
            ));
        }
    }
    if let Some((url, id)) = archive {
        found.archive = Some(id);
        if let Err(status) = ask_archive(links, &url, &mut found).await {
            found.warnings.push(format!(
                "The archive could not be read ({}). Rebuild again later.",
                cause(&status)
            ));
        }
    }
    found
}

async fn ask_disk(
    links: &Links,
    address: &v1::DiskAddress,
    found: &mut Found,
) -> Result<(), Status> {
    let mut next = Some(0);
    while let Some(first) = next {
        let page = links
            .device_manager(&address.url)?
            .inventory(v1::InventoryRequest { disk: address.disk, first })
            .await?
            .into_inner();
        page.rules.iter().try_for_each(|json| found.add_rules(json))?;
        found.add_arrangement(&page.arrangement)?;
        for take in page.takes {
            let take = Take::try_from(take).map_err(invalid)?;
            found.takes.insert(take.id, take);
        }
        next = page.next;
    }
    Ok(())
}

async fn ask_archive(links: &Links, url: &str, found: &mut Found) -> Result<(), Status> {
    let mut contents = links.archive(url)?.contents(v1::ContentsRequest {}).await?.into_inner();
    while let Some(v1::Content { content }) = contents.try_next().await? {
        match content {
            Some(Content::Rules(json)) => found.add_rules(&json)?,
            Some(Content::Archived(archived)) => {
                found.archived.push(archived.read().map_err(invalid)?)
            }
            Some(Content::Problem(problem)) => {
                found.warnings.push(format!("In the archive, {problem}."))
            }
            None => {}
        }
    }
    Ok(())
}
