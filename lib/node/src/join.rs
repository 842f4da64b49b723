//! A node's identity, and how it joins a cluster.
//!
//! The node's id and the cluster's tokens and public key are kept in `node.json`, in its data
//! directory. A node that has joined before can therefore start while the scheduler is away. Once
//! the id is on file, a failure to save the file is only logged.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, NodeId};
use stagger_proto::v1;
use stagger_rpc::call;
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use tonic::{Code, Status};

use crate::keyring::{AuthConfig, Keyring};
use crate::state_file;

/// The name of the state file in the data directory.
const STATE_FILE: &str = "node.json";

/// Why a node could not join its cluster.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    /// The state file could not be read or written.
    #[error("{0}")]
    File(#[from] io::Error),
    /// The scheduler refused the node that has this URL.
    #[error("the scheduler refused the node at {}: {}", .0, .1.message())]
    Refused(String, Box<Status>),
}

/// The content of the state file.
#[derive(Serialize, Deserialize)]
struct PersistedState {
    node: NodeId,
    /// The last known tokens and public key. They let the node serve running streams after a
    /// restart, while the scheduler is away.
    trust: Option<AuthConfig>,
}

/// What a node needs in order to join a cluster.
#[derive(Debug)]
pub struct JoinConfig {
    /// The node's data directory.
    pub data_dir: PathBuf,
    /// The URL at which others reach the node.
    pub url: String,
    /// The node's failure domain; `None` if it is a domain by itself.
    pub domain: Option<String>,
    pub scheduler: SchedulerChannel,
    pub keyring: Keyring,
}

/// A node that belongs to a cluster.
#[derive(Clone, Debug)]
pub struct Member {
    /// The node's data directory.
    pub data_dir: PathBuf,
    /// The node, as it described itself when it joined.
    pub node: v1::Node,
    pub scheduler: SchedulerChannel,
    pub keyring: Keyring,
}

impl JoinConfig {
    /// Joins the cluster, waiting for the scheduler if this node has never met it.
    ///
    /// A node stays with its first cluster, unless `is_scheduler_local`: a scheduler in the same
    /// data directory has started a new cluster if its catalog was lost.
    pub async fn join(self, is_scheduler_local: bool) -> Result<Member, JoinError> {
        let path = self.data_dir.join(STATE_FILE);
        let PersistedState {
            node: id,
            trust: saved_config,
        } = load_or_create(&path)?;
        let is_on_file = saved_config.is_some();
        let saved_config = saved_config.filter(|_| !is_scheduler_local);
        let mut node = v1::Node {
            id: id.0,
            cluster: saved_config.as_ref().map_or(0, |trust| trust.cluster.0),
            url: self.url,
            domain: self.domain.unwrap_or_else(|| id.to_string()),
            version: stagger_proto::VERSION.into(),
            ..Default::default()
        };
        let mut warned = false;
        let trust = loop {
            let status = match call!(self.scheduler, join, node.clone()).await {
                Ok(trust) => break AuthConfig::from(trust),
                Err(status) if status.code() == Code::Unavailable => status,
                Err(status) => return Err(JoinError::Refused(node.url, status.into())),
            };
            if let Some(trust) = saved_config {
                break trust;
            }
            if !std::mem::replace(&mut warned, true) {
                tracing::warn!("waiting to join: {}", status.message());
            }
            tokio::time::sleep(HEARTBEAT_INTERVAL / 4).await;
        };
        node.cluster = trust.cluster.0;
        let state = PersistedState {
            node: id,
            trust: Some(trust.clone()),
        };
        match state_file::save(&path, &state) {
            // A full file system must not keep a node from recording, once its id is on file.
            Err(error) if is_on_file => tracing::error!("{error}"),
            saved => saved?,
        }
        self.keyring.set_reported(trust);
        Ok(Member {
            data_dir: self.data_dir,
            node,
            scheduler: self.scheduler,
            keyring: self.keyring,
        })
    }
}

impl Member {
    pub fn cluster(&self) -> ClusterId {
        ClusterId(self.node.cluster)
    }

    /// Describes the node for a heartbeat.
    pub fn report(&self) -> v1::Node {
        v1::Node {
            certificate_expires: self
                .scheduler
                .pool()
                .tls()
                .certificate_expiry()
                .map(|time| time.0),
            trust_version: self.keyring.auth_config().map_or(0, |trust| trust.version),
            ..self.node.clone()
        }
    }

    /// Applies and saves the tokens and public key from a heartbeat's reply, if it has any.
    pub fn update_auth_config(&self, trust: Option<v1::Trust>) {
        let Some(trust) = trust.map(AuthConfig::from) else {
            return;
        };
        // Each role of a process gets its own heartbeat replies, and the file must end up as the
        // keyring does.
        static UPDATING: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _guard = UPDATING.lock();
        self.keyring.set_reported(trust.clone());
        let state = PersistedState {
            node: NodeId(self.node.id),
            trust: Some(trust),
        };
        if let Err(error) = state_file::save(&self.data_dir.join(STATE_FILE), &state) {
            tracing::error!("{error}");
        }
    }
}

/// Reads the state file, or makes the state of a new node if there is none.
fn load_or_create(path: &Path) -> io::Result<PersistedState> {
    let new_node = || PersistedState {
        node: NodeId(stagger_rpc::random_id()),
        trust: None,
    };
    Ok(state_file::load(path)?.unwrap_or_else(new_node))
}
