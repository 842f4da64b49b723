//! What the calls and the background tasks of one leader share.
//!
//! It lasts for one term. No lock here is held across an `await`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use stagger_model::types::access::Right;
use stagger_model::{DiskId, MonoTime, NodeId};
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::lock;
use stagger_rpc::token::Token;
use tokio::sync::watch;

use super::keys::Keys;
use crate::actor::Handle;
use crate::copies::tracking::Tracker;
use crate::core::error::Error;
use crate::core::membership::Service;
use crate::options::Options;
use crate::status::view::{Observed, View};
use crate::store::CatalogStore;

pub struct Leadership {
    pub core: Handle,
    /// The store, for reading. Only the copier's own record is written past the core.
    pub store: Arc<dyn CatalogStore>,
    pub options: Options,
    pub keys: Keys,
    /// The URLs of the standby schedulers.
    pub standbys: watch::Receiver<Vec<String>>,
    /// Tracks changes for the catalog's copies; `None` if no copies are kept on the disks.
    pub tracker: Option<Arc<Tracker>>,
    /// Until when a running recorder may turn up whose grant a stale catalog does not have.
    pub readopts_until: MonoTime,
    pub observed: Arc<Mutex<Observed>>,
    /// The latest status of a cluster that is too large to be asked for each page.
    pub snapshot: Mutex<Option<Arc<v1::ClusterStatus>>>,
    /// The URL and the token that each node last reported with. A scheduler has no token of its
    /// own, so it calls a node back with that node's, which reveals nothing new to the node.
    pub node_tokens: Mutex<HashMap<NodeId, (String, Token)>>,
    /// The earliest time for the next routine survey of a stream.
    pub next_routine_survey: Mutex<MonoTime>,
}

impl Leadership {
    /// Unlocks the vault with the first token that can, and notes whether the token is weak.
    pub async fn unlock(&self, principal: &Principal) {
        let id = principal.token_info.id;
        if principal.token.is_weak() {
            lock(&self.observed).weak_token = Some(id);
        }
        if self.keys.vault().is_err()
            && principal.token_info.role.has(Right::Join)
            && let Ok(Some(locked)) = self
                .core
                .with_state(move |state, _| state.catalog.token(id)?.vault.clone())
                .await
        {
            self.keys.unlock(&locked, &principal.token);
        }
    }

    /// Runs `read` on the core's task, with all that the status is made from.
    pub async fn view<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let observed = self.observed.clone();
        self.core
            .with_state(move |state, now| {
                read(&View {
                    state,
                    now,
                    observed: &lock(&observed),
                })
            })
            .await
    }

    /// The channels for calling `node` back, if it last reported from `url`.
    pub fn channels_to(&self, node: NodeId, url: &str) -> Option<ChannelPool> {
        let node_tokens = lock(&self.node_tokens);
        let (_, token) = node_tokens.get(&node).filter(|(known, _)| known == url)?;
        Some(self.options.channels.with_token(token.clone()))
    }

    /// A handle on the blobs of a disk that is in this `service`.
    pub fn blob_disk(&self, disk: DiskId, service: &Service) -> Option<SharedBlobDisk> {
        self.channels_to(service.node, &service.url)?
            .blob_disk(&service.url, disk)
            .ok()
    }
}
