//! The commands that back up, restore, rebuild and move the catalog, and `token recover`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use stagger_node::manifest::hash_file;
use stagger_node::state_file;
use stagger_presentation_client::Error;
use stagger_proto::{to_json, v1};
use stagger_rpc::call;
use stagger_scheduler::recover_admin;
use stagger_scheduler::store::{CatalogStore, Embedded};

use crate::cli::args::{EtcdTls, Site};
use crate::cli::output::{note, quoted, say, warn};
use crate::node::catalog::{embedded, etcd, etcd_files, moved};
use crate::node::claim;
use crate::site::{Cluster, data_directory, find_token, save_token, token_file};

/// The JSON file that `catalog backup` writes.
#[derive(Serialize, Deserialize)]
struct Backup {
    /// Every key of the catalog, with its value.
    entries: BTreeMap<String, String>,
    /// SHA-256 of `entries` as compact JSON, in hex.
    sha256: String,
}

/// Computes [`Backup::sha256`].
fn digest(entries: &BTreeMap<String, String>) -> Result<String> {
    let (_length, sha256) = hash_file(to_json(entries).as_bytes())?;
    Ok(hex::encode(sha256))
}

/// Adds the catalog's entries from the key `from` up to the key `to` to `entries`, page by page.
async fn read_range(
    cluster: &Cluster,
    from: &str,
    to: Option<&str>,
    entries: &mut BTreeMap<String, String>,
) -> Result<(), Error> {
    let mut next = Some(from.to_owned());
    while let Some(from) = next {
        let request = v1::ReadCatalogRequest {
            from,
            to: to.map(Into::into),
        };
        let reply = call!(cluster.scheduler, read_catalog, request).await?;
        entries.extend(reply.entries);
        next = reply.next;
    }
    Ok(())
}

pub async fn backup(cluster: &Cluster, file: &Path, force: bool) -> Result<()> {
    let shown = file.display();
    ensure!(
        force || !file.exists(),
        "{shown} exists; choose another name, or replace it with --force"
    );
    let mut entries = BTreeMap::new();
    read_range(cluster, "", None, &mut entries).await?;
    // Rings sort before takes, so a take that was read may refer to a ring that was added too late
    // for the first pass.
    read_range(cluster, "ring/", Some("ring0"), &mut entries).await?;
    let count = entries.len();
    state_file::save(
        file,
        &Backup {
            sha256: digest(&entries)?,
            entries,
        },
    )?;
    say(format_args!(
        "Saved the catalog's {count} entries to {shown}. Restoring it takes an admin's or a \
         node's token of this time, so keep one safe too."
    ));
    Ok(())
}

/// Runs `catalog restore`. The backup is first loaded into a scratch catalog, so a bad backup
/// leaves the existing catalog as it was.
pub async fn restore(
    site: &Site,
    file: &Path,
    etcd_urls: Option<&str>,
    tls: &EtcdTls,
    force: bool,
) -> Result<()> {
    let shown = file.display();
    let backup: Backup =
        state_file::load(file)?.with_context(|| format!("there is no {shown}; check the path"))?;
    ensure!(
        digest(&backup.entries)? == backup.sha256,
        "{shown} is damaged; use another backup, or `stagger catalog rebuild`"
    );
    let data = data_directory(site)?;
    let lock = etcd_urls.is_none().then(|| claim(&data)).transpose()?;
    let scratch = if lock.is_some() {
        tempfile::tempdir_in(&data)?
    } else {
        tempfile::tempdir()?
    };
    let count = backup.entries.len();
    let catalog = Embedded::open(&embedded(scratch.path()))?;
    catalog
        .restore(backup.entries)
        .await
        .with_context(|| shown.to_string())?;
    if let Some(etcd_urls) = etcd_urls {
        etcd::fill(&catalog, etcd_urls, &etcd_files(site, tls)).await?;
    } else {
        // Errors are ignored: the old catalog may be damaged, and the disks have its tombstones too.
        if force
            && embedded(&data).exists()
            && let Ok(old) = Embedded::open(&embedded(&data))
        {
            let _ = catalog.keep_tombstones_of(&old).await;
        }
        drop(catalog);
        if embedded(&data).exists() {
            ensure!(
                force,
                "{} has a catalog; --force sets it aside",
                data.display()
            );
            let old_path = Embedded::move_aside(&embedded(&data))?;
            say(format_args!(
                "The old catalog is now {}.",
                old_path.display()
            ));
        }
        std::fs::rename(embedded(scratch.path()), embedded(&data))?;
        state_file::sync_parent(&embedded(&data))?;
    }
    say(format_args!(
        "Restored {count} entries. Start the nodes with tokens of that time, and run `stagger \
         catalog rebuild` to add what is newer."
    ));
    Ok(())
}

/// Runs `catalog rebuild`. It fails if a disk or a node did not answer, but keeps what the others
/// had.
pub async fn rebuild(cluster: &Cluster, force: bool) -> Result<()> {
    let request = v1::RebuildCatalogRequest {
        force,
        has_no_other_nodes: false,
    };
    let rebuilt = call!(cluster.scheduler.waiting(true), rebuild_catalog, request)
        .await
        .map_err(Error::from)?;
    let plan = rebuilt.plan.unwrap_or_default();
    for step in &plan.steps {
        say(step);
    }
    for warning in &plan.warnings {
        warn(warning);
    }
    ensure!(
        rebuilt.unanswered.is_empty(),
        "the rebuild is not complete, as there was no answer from {}. Start what is missing and \
         rebuild again, or `stagger disk forget` a disk that is gone for good",
        rebuilt.unanswered.join(", ")
    );
    Ok(())
}

/// Runs `token recover`, which writes a new admin token straight into the catalog.
pub async fn recover_token(
    site: &Site,
    etcd_urls: Option<&str>,
    tls: &EtcdTls,
    force: bool,
) -> Result<()> {
    let data = data_directory(site)?;
    let known = find_token(site)?;
    let recover =
        async |catalog: &dyn CatalogStore| recover_admin(catalog, known.as_ref(), force).await;
    let recovered = match etcd_urls {
        Some(etcd_urls) => etcd::while_stopped(etcd_urls, &etcd_files(site, tls), recover).await?,
        None => {
            ensure!(
                embedded(&data).exists(),
                "{} has no catalog; give the scheduler's --data, or its --etcd",
                data.display()
            );
            let _lock = claim(&data)?;
            recover(&Embedded::open(&embedded(&data))?).await?
        }
    };
    for name in &recovered.revoked {
        note(format_args!("Revoked \"{name}\"."));
    }
    for camera in &recovered.cameras {
        warn(format_args!(
            "\"{camera}\" records again once `stagger camera set --rtsp` has given its URL"
        ));
    }
    if let Some(key) = &recovered.former_evidence_key {
        warn(format_args!(
            "the signing key was sealed to the lost tokens, so there is a new one; verify \
             earlier manifests with --key {key}"
        ));
    }
    note(format_args!(
        "Made the admin token \"{}\". Copy it now, as it cannot be shown again.",
        recovered.name
    ));
    say(recovered.token.reveal());
    // A node that is given no token runs with the one in this file, so the file must not keep a lost token.
    if data.join("lock").exists() && (site.token.is_none() || token_file(&data).exists()) {
        save_token(&token_file(&data), &recovered.token)?;
        note(format_args!(
            "It is also in {}.",
            token_file(&data).display()
        ));
    }
    Ok(())
}

/// Runs `catalog move`. The embedded catalog is renamed once etcd has all of its entries.
pub async fn move_catalog(site: &Site, etcd_urls: &str, tls: &EtcdTls) -> Result<()> {
    let data = data_directory(site)?;
    ensure!(
        embedded(&data).exists(),
        "{} has no catalog; give the scheduler's --data",
        data.display()
    );
    let _lock = claim(&data)?;
    let entries = etcd::fill(
        &Embedded::open(&embedded(&data))?,
        etcd_urls,
        &etcd_files(site, tls),
    )
    .await?;
    std::fs::rename(embedded(&data), moved(&data))?;
    state_file::sync_parent(&moved(&data))?;
    say(format_args!(
        "Moved the catalog's {entries} entries. Start every scheduler with --etcd {}",
        quoted(etcd_urls)
    ));
    Ok(())
}
