//! Finds the data directory, the token, the TLS files and the cluster.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use stagger_model::StreamName;
use stagger_node::authority::{AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE};
use stagger_presentation_client::{Client, Error, ErrorKind};
use stagger_proto::v1;
use stagger_proto::v1::analytics_client::AnalyticsClient;
use stagger_rpc::call;
use stagger_rpc::channel::{Channel, ChannelPool};
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::tls::{Tls, TlsFiles};
use stagger_rpc::token::Token;

use crate::cli::Usage;
use crate::cli::args::{Page, Site, TlsArgs};

/// Data directories of the packaged services that run a scheduler, and so may hold the first admin
/// token.
const SERVICE_DATA_DIRECTORIES: [&str; 2] = ["/var/lib/stagger", "/var/lib/stagger-scheduler"];

/// The directory given by `--data`, or else `stagger` in the user's XDG data directory.
pub fn data_directory(site: &Site) -> Result<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    if let Some(directory) = &site.data {
        return Ok(directory.clone());
    }
    let user_data = variable("XDG_DATA_HOME")
        .or_else(|| Some(variable("HOME")?.join(".local/share")))
        .ok_or_else(|| Usage("HOME is not set; give a directory with --data".into()))?;
    Ok(user_data.join("stagger"))
}

/// Points `--data` at a packaged service's directory, unless it was given or the user's own
/// directory is in use. A service that has an admin token is preferred.
pub fn default_to_service_data(site: &mut Site) {
    let has_own = site.data.is_some()
        || data_directory(site)
            .is_ok_and(|own| own.join("lock").exists() || tls_directory(&own).exists());
    let mut services = SERVICE_DATA_DIRECTORIES.iter().map(Path::new);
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

/// The TLS files that flags name, falling back to the files under `--data`. The certificate and its
/// key fall back only together.
pub fn tls_files(site: &Site) -> TlsFiles {
    let TlsArgs {
        tls_ca,
        tls_cert,
        tls_key,
    } = &site.tls;
    let under_data = |name| {
        // A file that cannot be inspected counts as present, so that the error is reported and
        // TLS is not silently left off.
        let path = tls_directory(&data_directory(site).ok()?).join(name);
        (path.parent()?.exists() && path.try_exists().unwrap_or(true)).then_some(path)
    };
    let is_given = tls_cert.is_some() || tls_key.is_some();
    let (certificate, key) = if is_given {
        (tls_cert.clone(), tls_key.clone())
    } else {
        (under_data(CERTIFICATE_FILE), under_data(KEY_FILE))
    };
    TlsFiles {
        authority: tls_ca.clone().or_else(|| under_data(AUTHORITY_FILE)),
        certificate,
        key,
    }
}

/// The TLS settings of a command. It presents no certificate, so it needs no access to a node's
/// private key.
pub fn command_tls(site: &Site) -> Result<Tls, Usage> {
    let tls = Tls::load(&TlsFiles {
        key: None,
        ..tls_files(site)
    })
    .map_err(|why| Usage(why.0))?;
    Ok(tls.with_plaintext(site.plaintext))
}

/// The file in which a scheduler saves the first admin token.
pub fn token_file(data: &Path) -> PathBuf {
    data.join("admin.token")
}

/// The token from `--token`, or else from `admin.token` or `node.token` under `--data`, in that
/// order.
pub fn find_token(site: &Site) -> Result<Option<Token>> {
    if let Some(token) = &site.token {
        let token = token
            .parse()
            .map_err(|why| Usage(format!("STAGGER_TOKEN: {why}")))?;
        return Ok(Some(token));
    }
    let Ok(data) = data_directory(site) else {
        return Ok(None);
    };
    let admin_file = token_file(&data);
    let node_file = data.join("node.token");
    let path = if node_file.exists() && !admin_file.exists() {
        node_file
    } else {
        admin_file
    };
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

/// The error for when [`find_token`] finds nothing.
pub fn no_token() -> anyhow::Error {
    anyhow::anyhow!(
        "there is no token; start `stagger serve` first, or set STAGGER_TOKEN to one from `stagger token \
         add`. The first is in admin.token under the scheduler's --data; beside a service, use sudo"
    )
}

/// A command's handle on the cluster. Connections are made on first use.
pub struct Cluster {
    pub scheduler: SchedulerChannel,
    pub client: Client,
}

impl Cluster {
    /// The cluster at `--url`. Fails if there is no token.
    pub fn find(site: &Site) -> Result<Self> {
        let token = find_token(site)?.ok_or_else(no_token)?;
        let scheduler = SchedulerChannel::new(
            &site.url,
            ChannelPool::new(token.for_request(None), command_tls(site)?),
        )
        .map_err(|why| Usage(format!("STAGGER_URL: {why}")))?;
        Ok(Self {
            client: Client::with_scheduler(scheduler.clone(), String::new()),
            scheduler,
        })
    }

    /// A client that shares no connection with the others.
    pub fn unshared_client(&self) -> Client {
        Client::with_scheduler(self.scheduler.unshared(), String::new())
    }

    pub async fn analytics(&self) -> Result<AnalyticsClient<Channel>, Error> {
        Ok(self.scheduler.analytics().await?)
    }

    pub async fn status(&self) -> Result<v1::ClusterStatus, Error> {
        Ok(call!(self.scheduler, status, v1::StatusRequest::default()).await?)
    }

    /// The status, with only the streams of `page`.
    pub async fn status_page(
        &self,
        page: &Page,
        without_hardware: bool,
    ) -> Result<v1::ClusterStatus, Error> {
        let request = v1::StatusRequest {
            page_size: page.page_size.unwrap_or(0),
            page: page.page.clone().unwrap_or_default(),
            prefix: page.prefix.clone().unwrap_or_default(),
            only_problems: page.problems,
            without_hardware,
        };
        Ok(call!(self.scheduler, status, request).await?)
    }

    /// The status of the stream `name`, or `None` if there is no such stream.
    pub async fn existing(&self, name: &StreamName) -> Result<Option<v1::StreamStatus>, Error> {
        match self.stream(name).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// The status of the stream `name`, which must exist.
    pub async fn stream(&self, name: &StreamName) -> Result<v1::StreamStatus, Error> {
        Ok(call!(self.scheduler, describe, named(name)).await?)
    }
}

/// A request about the stream `name`.
pub fn named(name: &StreamName) -> v1::StreamRequest {
    v1::StreamRequest {
        name: name.to_string(),
    }
}

/// Writes a token to `file`, which only its owner can read.
pub fn save_token(file: &Path, token: &Token) -> std::io::Result<()> {
    stagger_node::state_file::replace(file, format!("{}\n", token.reveal()).as_bytes())
}
