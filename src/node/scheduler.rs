//! Builds the scheduler's role, on its own catalog, or on etcd.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use stagger_device_manager::{Hardware, open_for_blobs};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::token::{MIN_SECRET_CHARACTERS, Token};
use stagger_scheduler::{
    AdminTokenSource, CopyFiles, Options, OwnDisks, RecoveryOptions, Scheduler,
};

use super::context::Context;
use crate::cli::Usage;
use crate::cli::args::{Scheduling, Settings, Site, StreamDefaults};
use crate::node::catalog::{embedded, etcd, etcd_files, moved};
use crate::site::{find_token, save_token, token_file};

/// Starts a scheduler. With `hardware`, it can read copies of a lost catalog from the node's own disks
/// before the node has opened them.
pub async fn build(
    context: &Context,
    site: &Site,
    asked: &Scheduling,
    hardware: Option<Hardware>,
) -> Result<Scheduler> {
    let data = context.data.as_path();
    let &Scheduling {
        admission: policy,
        rebuild_after,
        audit_keep,
        alert_after,
        ..
    } = asked;
    let StreamDefaults {
        retention,
        redundancy,
        scan,
    } = asked.new_streams;
    let options = Options {
        url: context.url.clone(),
        policy,
        rebuild_after,
        audit_keep,
        audit_spool: Some(data.join("audit.spool")),
        new_streams: Settings {
            rate: None,
            retention,
            redundancy,
            scan,
            typed: None,
        }
        .to_proto(),
        webhooks: context.start_webhooks(&asked.webhooks, "webhooks/alerts", None)?,
        alert_after,
        keyring: context.keyring.clone(),
        channels: context.channels.clone(),
    };
    let given = find_token(site)?;
    let file = token_file(data);
    if given.as_ref().is_some_and(Token::is_weak) {
        let why = format!(
            "STAGGER_TOKEN could be guessed; give {MIN_SECRET_CHARACTERS} random characters or more"
        );
        if !embedded(data).exists() && !data.join("node.json").exists() && asked.etcd.is_none() {
            return Err(Usage(format!("{why}, or none to have one made")).into());
        }
        tracing::warn!("{why}, from `stagger token add`, and revoke this one");
    }
    let admin: AdminTokenSource = Box::new(move || match given.clone() {
        Some(token) if token.is_weak() => Err(std::io::Error::other(
            "STAGGER_TOKEN could be guessed; give a random one",
        )),
        Some(token) => Ok(token),
        None => new_token(&file),
    });
    // On etcd, a node that has joined before opens its disks without waiting for a scheduler.
    let has_cluster = asked.etcd.is_some() && data.join("node.json").exists();
    let recovery = RecoveryOptions {
        files: CopyFiles::new(data, asked.recovery.catalog_key.clone()),
        own_disks: hardware
            .filter(|_| !has_cluster)
            .map(|hardware| own_disks(data.to_owned(), hardware)),
        nodes: device_managers(&asked.recovery.recover_from, &options.channels)?,
        has_cluster,
        accepts_loss: asked.recovery.recover_anyway,
    };
    // Either mistake with `--etcd` would found a new cluster, to which no disk belongs.
    let shown = data.display();
    let Some(urls) = &asked.etcd else {
        ensure!(
            embedded(data).exists() || !moved(data).exists(),
            "the catalog of {shown} has been moved to etcd; give --etcd"
        );
        return Ok(Scheduler::on_file(embedded(data), options, admin, recovery).await?);
    };
    ensure!(
        !embedded(data).exists(),
        "{shown} has a catalog of its own; first run `stagger catalog move --etcd URL`"
    );
    etcd::start(
        urls,
        &etcd_files(site, &asked.etcd_tls),
        options,
        admin,
        recovery,
    )
    .await
}

fn own_disks(data: PathBuf, hardware: Hardware) -> OwnDisks {
    Box::new(move || Box::pin(open_for_blobs(data.clone(), hardware.clone())))
}

/// Checks the URLs of `--recover-from`.
fn device_managers(urls: &[String], channels: &ChannelPool) -> Result<Vec<String>, Usage> {
    let checked = urls.iter().map(|url| channels.tls().url(url));
    checked
        .collect::<Result<_, _>>()
        .map_err(|why| Usage(format!("--recover-from: {why}")))
}

/// Makes the first admin token, and saves it in `file`.
fn new_token(file: &Path) -> std::io::Result<Token> {
    let token = Token::generate();
    save_token(file, &token)?;
    Ok(token)
}
