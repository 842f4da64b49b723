//! Starts a node's scheduler on its own catalog, or on etcd.

use std::path::Path;

use anyhow::{Result, ensure};
use stagger_proto::auth::Token;
use stagger_proto::keyring::Keyring;
use stagger_proto::link::Links;
use stagger_proto::state_file;
use stagger_proto::webhook::Webhook;
use stagger_scheduler::catalog::Embedded;
use stagger_scheduler::{Admin, Options, Scheduler};

use crate::commands::catalog::{embedded, etcd, etcd_files, moved, set_aside};
use crate::commands::site::{find_token, token_file};
use crate::input::Usage;
use crate::input::args::{Hooks, Scheduling, Site};

pub fn webhooks(asked: &Hooks) -> Result<Vec<Webhook>, Usage> {
    let start = |url: &String| {
        Webhook::start(url.parse()?, asked.webhook_secret.as_deref().unwrap_or_default().parse()?)
    };
    asked.webhook.iter().map(start).collect::<Result<_, _>>().map_err(|why| Usage(why.0))
}

/// Either mistake with `--etcd` would found a new cluster, to which no disk belongs.
pub async fn start_scheduler(
    site: &Site,
    data: &Path,
    url: String,
    asked: &Scheduling,
    keyring: Keyring,
    links: Links,
) -> Result<Scheduler> {
    let &Scheduling { admission: policy, rebuild_after, audit_keep, alert_after, .. } = asked;
    let options = Options {
        url,
        policy,
        rebuild_after,
        audit_keep,
        webhooks: webhooks(&asked.hooks)?,
        alert_after,
        keyring,
        links,
    };
    let (given, file) = (find_token(site)?, token_file(data));
    let admin: Admin = Box::new(move || given.clone().map_or_else(|| new_token(&file), Ok));
    let shown = data.display();
    let Some(urls) = &asked.etcd else {
        ensure!(
            embedded(data).exists() || !moved(data).exists(),
            "the catalog of {shown} has been moved to etcd; give --etcd"
        );
        if let Some(why) = Embedded::damage(&embedded(data)) {
            let aside = set_aside(data)?;
            tracing::error!(
                "the catalog is damaged ({why}), and is now {}. No footage is touched; run `stagger catalog rebuild`, or stop and run `stagger catalog restore`",
                aside.display()
            );
        }
        return Ok(Scheduler::embedded(Embedded::open(&embedded(data))?, options, admin).await?);
    };
    ensure!(
        !embedded(data).exists(),
        "{shown} has a catalog of its own; first run `stagger catalog move --etcd URL`"
    );
    etcd::start(urls, &etcd_files(site, &asked.etcd_tls), options, admin).await
}

fn new_token(file: &Path) -> std::io::Result<Token> {
    let token = Token::generate();
    state_file::replace(file, format!("{}\n", token.reveal()).as_bytes())?;
    Ok(token)
}
