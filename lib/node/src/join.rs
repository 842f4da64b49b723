//! A node's identity, and how it joins a cluster.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, NodeId};
use stagger_proto::v1;
use stagger_rpc::ask;
use stagger_rpc::scheduler_client::{HEARTBEAT, SchedulerLink};
use tonic::{Code, Status};

use crate::keyring::{Keyring, Trust};
use crate::state_file;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("{0}")]
    File(#[from] io::Error),
    #[error("the scheduler refused the node at {}: {}", .0, .1.message())]
    Refused(String, Box<Status>),
}

#[derive(Serialize, Deserialize)]
struct Remembered {
    node: NodeId,
    /// Lets the node serve running streams after a restart, while the scheduler is away.
    trust: Option<Trust>,
}

/// What a node is, before it has joined.
#[derive(Debug)]
pub struct Applicant {
    pub data: PathBuf,
    /// Where others reach it.
    pub url: String,
    /// Its failure domain, if it is not one by itself.
    pub domain: Option<String>,
    pub scheduler: SchedulerLink,
    pub keyring: Keyring,
}

/// A node that belongs to a cluster.
#[derive(Clone, Debug)]
pub struct Member {
    pub data: PathBuf,
    pub node: v1::Node,
    pub scheduler: SchedulerLink,
    pub keyring: Keyring,
}

impl Applicant {
    /// Joins, waiting for the scheduler if this node has never met it.
    ///
    /// A node stays with its first cluster, unless the scheduler is `its_own`: one in the same
    /// data directory, which has started anew if its catalog was lost.
    pub async fn join(self, its_own: bool) -> Result<Member, JoinError> {
        let path = self.data.join("node.json");
        let Remembered {
            node: id,
            trust: known,
        } = remembered(&path)?;
        let is_on_file = known.is_some();
        let known = known.filter(|_| !its_own);
        let mut node = v1::Node {
            id: id.0,
            cluster: known.as_ref().map_or(0, |trust| trust.cluster.0),
            url: self.url,
            domain: self.domain.unwrap_or_else(|| id.to_string()),
            version: stagger_proto::VERSION.into(),
            ..Default::default()
        };
        let mut warned = false;
        let trust = loop {
            let status = match ask!(self.scheduler, join, node.clone()).await {
                Ok(trust) => break Trust::from(trust),
                Err(status) if status.code() == Code::Unavailable => status,
                Err(status) => return Err(JoinError::Refused(node.url, status.into())),
            };
            if let Some(trust) = known {
                break trust;
            }
            if !std::mem::replace(&mut warned, true) {
                tracing::warn!("waiting to join: {}", status.message());
            }
            tokio::time::sleep(HEARTBEAT / 4).await;
        };
        node.cluster = trust.cluster.0;
        match state_file::save(
            &path,
            &Remembered {
                node: id,
                trust: Some(trust.clone()),
            },
        ) {
            // A full file system must not keep a node from recording, once its id is on file.
            Err(error) if is_on_file => tracing::error!("{error}"),
            saved => saved?,
        }
        self.keyring.hear(trust);
        Ok(Member {
            data: self.data,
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

    /// For a heartbeat.
    pub fn report(&self) -> v1::Node {
        v1::Node {
            certificate_expires: self.scheduler.links().tls().expires().map(|time| time.0),
            trust_version: self.keyring.trust().map_or(0, |trust| trust.version),
            ..self.node.clone()
        }
    }

    /// Goes by what the scheduler now says of tokens, if it says anything.
    pub fn learn(&self, trust: Option<v1::Trust>) {
        let Some(trust) = trust.map(Trust::from) else {
            return;
        };
        // Each role of a process hears by itself, and the file must end up as the keyring does.
        static LEARNING: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _alone = LEARNING.lock();
        self.keyring.hear(trust.clone());
        let remembered = Remembered {
            node: NodeId(self.node.id),
            trust: Some(trust),
        };
        if let Err(error) = state_file::save(&self.data.join("node.json"), &remembered) {
            tracing::error!("{error}");
        }
    }
}

fn remembered(path: &Path) -> io::Result<Remembered> {
    let fresh = || Remembered {
        node: NodeId(stagger_rpc::random_id()),
        trust: None,
    };
    Ok(state_file::load(path)?.unwrap_or_else(fresh))
}
