//! Finds the data directory, the token, the TLS files and the cluster.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use stagger_model::StreamName;
use stagger_node::authority::{AUTHORITY, CERTIFICATE, KEY};
use stagger_presentation_client::{Client, Error, ErrorKind};
use stagger_proto::v1;
use stagger_proto::v1::analytics_client::AnalyticsClient;
use stagger_rpc::ask;
use stagger_rpc::channel::{Link, Links};
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::tls::{Files, Tls};
use stagger_rpc::token::Token;

use crate::cli::Usage;
use crate::cli::args::{Site, TlsFiles};

/// The data of the package's services that may have the first token.
const SERVICES: [&str; 2] = ["/var/lib/stagger", "/var/lib/stagger-scheduler"];

pub fn data_directory(site: &Site) -> Result<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let shared = variable("XDG_DATA_HOME").or_else(|| Some(variable("HOME")?.join(".local/share")));
    let directory = site
        .data
        .clone()
        .or(shared.map(|shared| shared.join("stagger")));
    Ok(directory.ok_or(Usage(
        "HOME is not set; give a directory with --data".into(),
    ))?)
}

/// A command that has no data of its user's to go by goes by that of the service.
pub fn default_to_service_data(site: &mut Site) {
    let has_own = site.data.is_some()
        || data_directory(site)
            .is_ok_and(|own| own.join("lock").exists() || tls_directory(&own).exists());
    let mut services = SERVICES.iter().map(Path::new);
    let running = services.clone().find(|data| token_file(data).exists());
    if !has_own {
        site.data = running
            .or_else(|| services.find(|data| data.exists()))
            .map(Into::into);
    }
}

pub fn tls_directory(data: &Path) -> PathBuf {
    data.join("tls")
}

/// Those that were given, and else those under `--data`.
pub fn tls_files(site: &Site) -> Files {
    let TlsFiles {
        tls_ca,
        tls_cert,
        tls_key,
    } = &site.tls;
    let own = |name| {
        // One that may not be looked at is a fault to report, and no reason to go without TLS.
        let path = tls_directory(&data_directory(site).ok()?).join(name);
        (path.parent()?.exists() && path.try_exists().unwrap_or(true)).then_some(path)
    };
    let is_given = tls_cert.is_some() || tls_key.is_some();
    let (certificate, key) = if is_given {
        (tls_cert.clone(), tls_key.clone())
    } else {
        (own(CERTIFICATE), own(KEY))
    };
    Files {
        authority: tls_ca.clone().or_else(|| own(AUTHORITY)),
        certificate,
        key,
    }
}

/// A command shows no certificate, so it needs no access to a node's key.
pub fn command_tls(site: &Site) -> Result<Tls, Usage> {
    let tls = Tls::load(&Files {
        key: None,
        ..tls_files(site)
    })
    .map_err(|why| Usage(why.0))?;
    Ok(tls.with_plaintext(site.plaintext))
}

pub fn token_file(data: &Path) -> PathBuf {
    data.join("admin.token")
}

/// The token that was given, or else the one that a scheduler saved under `--data`, or else the node's own there.
pub fn find_token(site: &Site) -> Result<Option<Token>> {
    if let Some(token) = &site.token {
        return Ok(Some(
            token
                .parse()
                .map_err(|why| Usage(format!("STAGGER_TOKEN: {why}")))?,
        ));
    }
    let Ok(data) = data_directory(site) else {
        return Ok(None);
    };
    let own =
        Some(data.join("node.token")).filter(|own| own.exists() && !token_file(&data).exists());
    let path = own.unwrap_or_else(|| token_file(&data));
    let context = || {
        format!(
            "cannot use {}, so set STAGGER_TOKEN, or use sudo",
            path.display()
        )
    };
    match std::fs::read_to_string(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => Ok(Some(
            text.with_context(context)?.parse().with_context(context)?,
        )),
    }
}

pub fn no_token() -> anyhow::Error {
    anyhow::anyhow!(
        "there is no token; start `stagger serve` first, or set STAGGER_TOKEN to one from `stagger token \
         add`. The first is in admin.token under the scheduler's --data; beside a service, use sudo"
    )
}

pub struct Cluster {
    pub scheduler: SchedulerLink,
    pub client: Client,
}

impl Cluster {
    pub fn find(site: &Site) -> Result<Self> {
        let token = find_token(site)?.ok_or_else(no_token)?;
        let scheduler = SchedulerLink::new(
            &site.url,
            Links::new(token.for_request(None), command_tls(site)?),
        )
        .map_err(|why| Usage(format!("STAGGER_URL: {why}")))?;
        Ok(Self {
            client: Client::through(scheduler.clone(), String::new()),
            scheduler,
        })
    }

    /// A client that shares no connection with the others.
    pub fn connect_again(&self) -> Client {
        Client::through(self.scheduler.unshared(), String::new())
    }

    pub async fn analytics(&self) -> Result<AnalyticsClient<Link>, Error> {
        Ok(self.scheduler.analytics().await?)
    }

    pub async fn status(&self) -> Result<v1::ClusterStatus, Error> {
        Ok(ask!(self.scheduler, status, v1::StatusRequest {}).await?)
    }

    pub async fn existing(&self, name: &StreamName) -> Result<Option<v1::StreamStatus>, Error> {
        match self.stream(name).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn stream(&self, name: &StreamName) -> Result<v1::StreamStatus, Error> {
        Ok(ask!(self.scheduler, describe, named(name)).await?)
    }
}

pub fn named(name: &StreamName) -> v1::StreamRequest {
    v1::StreamRequest {
        name: name.to_string(),
    }
}

/// Writes a token to `file`, which only its owner can read.
pub fn save_token(file: &Path, token: &Token) -> std::io::Result<()> {
    stagger_node::state_file::replace(file, format!("{}\n", token.reveal()).as_bytes())
}
