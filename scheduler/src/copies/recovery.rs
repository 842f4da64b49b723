//! Decides what to do about an empty catalog: recover it from a copy, wait for the disks that have
//! one, or allow a new cluster.
//!
//! The election task or the standalone task owns the [`Recovery`], and calls it before each attempt
//! to lead. When in doubt it fails with the reason, and the caller tries again.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::ChannelPool;
use tokio::time::Instant;

use super::files::{CopyFiles, CopyLocations};
use super::key::CopyKey;
use super::manifest::CopyHolder;
use super::reader::{Choice, DiskReply, Strictness, choose, fill};
use crate::records::{Cluster, MOVING, Record};
use crate::store::{CatalogError, CatalogStore, Edit};

/// How long to wait for every disk with a copy, before accepting a current copy from any of them.
const EVERY_DISK_TIMEOUT: Duration = Duration::from_secs(10);

/// Opens the disks of the scheduler's own node for reading, before that node has opened them.
pub type OwnDisks = Box<dyn Fn() -> BoxFuture<'static, Vec<SharedBlobDisk>> + Send + Sync>;

/// Where a scheduler looks for copies of a lost catalog, and what loss it accepts.
pub struct RecoveryOptions {
    pub files: CopyFiles,
    pub own_disks: Option<OwnDisks>,
    /// The URLs of device managers to ask, in addition to those that the files name.
    pub nodes: Vec<String>,
    /// Whether the scheduler's node already belongs to a cluster, and must stay in it.
    pub has_cluster: bool,
    /// Whether an admin accepts an older copy, or a new cluster if there is no copy.
    pub accepts_loss: bool,
}

/// Recovers an empty catalog from its copies.
pub struct Recovery {
    options: RecoveryOptions,
    channels: ChannelPool,
    /// Whether the catalog is in etcd, where other schedulers may know more than this one.
    is_shared: bool,
    /// When the catalog was first found to be empty.
    empty_since: Option<Instant>,
}

impl Recovery {
    pub fn new(options: RecoveryOptions, channels: ChannelPool, is_shared: bool) -> Self {
        Self {
            options,
            channels,
            is_shared,
            empty_since: None,
        }
    }

    pub fn files(&self) -> &CopyFiles {
        &self.options.files
    }

    /// Notes that the cluster is running, so that the node's disks are now read through the node.
    pub fn note_running(&mut self) {
        self.options.own_disks = None;
        self.empty_since = None;
    }

    /// Prepares `catalog` for loading. If it is still empty afterwards, a new cluster is to be
    /// created. An error says what recovery is waiting for, and the caller should try again.
    pub async fn prepare(&mut self, catalog: &dyn CatalogStore) -> Result<(), CatalogError> {
        let is_empty = catalog.list(Cluster::PREFIX).await?.is_empty()
            && catalog.list(MOVING).await?.is_empty();
        if is_empty && !self.recover(catalog).await? {
            // An interrupted attempt may have left some entries.
            catalog
                .commit(vec![Edit::DeletePrefix(String::new())])
                .await?;
        }
        Ok(())
    }

    /// Returns true if the catalog was recovered, and false if a new cluster may be created.
    async fn recover(&mut self, catalog: &dyn CatalogStore) -> Result<bool, CatalogError> {
        let waited = self.empty_since.get_or_insert_with(Instant::now).elapsed();
        let strictness = match (waited < EVERY_DISK_TIMEOUT, self.options.accepts_loss) {
            (true, _) => Strictness::EveryDisk,
            (false, false) => Strictness::CurrentCopy,
            (false, true) => Strictness::Anything,
        };
        let known = self.files().read_locations();
        let had_disks = known
            .as_ref()
            .is_some_and(|known| !known.holders.is_empty());
        // Creating a cluster in etcd would end every recording, and keep other schedulers from
        // recovering.
        let may_create_cluster = strictness == Strictness::Anything
            || !(self.is_shared && (had_disks || self.options.has_cluster));
        let key = match self.files().read_key() {
            Ok(Some(key)) => key,
            Ok(None) if may_create_cluster && self.options.nodes.is_empty() => return Ok(false),
            Err(_) if strictness == Strictness::Anything => return Ok(false),
            Ok(None) => {
                let path = self.files().key.display();
                return Err(waiting(&format!(
                    "the key to its copies is not in {path}; put it there"
                )));
            }
            Err(why) => {
                return Err(waiting(&format!(
                    "the key to its copies cannot be used ({why})"
                )));
            }
        };

        let own = match &self.options.own_disks {
            Some(open) => open().await,
            None => Vec::new(),
        };
        let outcome = self
            .recover_from(catalog, &key, &own, known.as_ref(), strictness)
            .await;
        join_all(own.iter().map(|disk| disk.close())).await;
        let is_recovered = outcome?;
        if !is_recovered && !may_create_cluster {
            return Err(waiting("its disks have no copy that this key opens"));
        }
        Ok(is_recovered)
    }

    /// Fills `catalog` from the best usable copy, and returns whether there was one.
    async fn recover_from(
        &self,
        catalog: &dyn CatalogStore,
        key: &CopyKey,
        own: &[SharedBlobDisk],
        known: Option<&CopyLocations>,
        strictness: Strictness,
    ) -> Result<bool, CatalogError> {
        let answers = self.ask_disks(key, own, known).await;
        let answered: BTreeSet<_> = answers.iter().map(|answer| answer.disk.id()).collect();
        let copies = answers
            .iter()
            .filter_map(|answer| answer.manifest.as_ref())
            .collect();
        let copies = match choose(copies, &answered, known, strictness) {
            Choice::Copies(copies) => copies,
            // Someone has put the key here, and so expects a catalog to be recovered.
            Choice::NoCopy if known.is_none() && strictness != Strictness::Anything => {
                return if self.options.nodes.is_empty() && !answered.is_empty() {
                    Ok(false)
                } else {
                    Err(waiting(
                        "no disk with a copy has been found; start a device manager, and give its \
                         URL with --recover-from",
                    ))
                };
            }
            Choice::NoCopy => return Ok(false),
            Choice::Wait(unresponsive) => return Err(waiting_for(&unresponsive)),
        };
        for manifest in copies {
            if fill(catalog, key, manifest, &answers).await? {
                tracing::warn!("the catalog was lost, and is back from its copy on the disks");
                return Ok(true);
            }
        }
        match strictness {
            Strictness::Anything => Ok(false),
            _ => Err(waiting(
                "the copies that were found are damaged; start any other disks",
            )),
        }
    }

    /// Asks the node's own disks, the known nodes, and every node that a copy names.
    async fn ask_disks(
        &self,
        key: &CopyKey,
        own: &[SharedBlobDisk],
        known: Option<&CopyLocations>,
    ) -> Vec<DiskReply> {
        let channels = self.channels.unshared().with_token(key.reading_token());
        let mut answers = Vec::<DiskReply>::new();
        let mut asked = BTreeSet::new();
        let mut disks = own.to_vec();
        loop {
            let new = join_all(disks.into_iter().map(|disk| DiskReply::ask(disk, key))).await;
            answers.extend(new.into_iter().flatten());

            let manifests = answers.iter().filter_map(|answer| answer.manifest.as_ref());
            let holders = manifests
                .flat_map(|manifest| &manifest.holders)
                .chain(known.iter().flat_map(|known| &known.holders));
            let unresponsive = holders
                .filter(|holder| answers.iter().all(|answer| answer.disk.id() != holder.disk));
            let mut urls: Vec<_> = unresponsive
                .map(|holder| &holder.url)
                .chain(&self.options.nodes)
                .cloned()
                .collect();
            urls.retain(|url| asked.insert(url.clone()));
            if urls.is_empty() {
                return answers;
            }
            let listed = join_all(urls.iter().map(|url| channels.blob_disks(url))).await;
            disks = listed.into_iter().flatten().flatten().collect();
        }
    }
}

/// The error for a recovery that must wait, with the ways to get past it.
fn waiting(why: &str) -> CatalogError {
    CatalogError(format!(
        "the catalog is lost, and {why}. Or restore a backup, or start once with --recover-anyway \
         and run `stagger catalog rebuild`"
    ))
}

fn waiting_for(unresponsive: &[CopyHolder]) -> CatalogError {
    let names: Vec<_> = unresponsive
        .iter()
        .map(|holder| format!("{} at {}", holder.disk, holder.url))
        .collect();
    if names.is_empty() {
        waiting("only an outdated copy of it is left")
    } else {
        waiting(&format!(
            "these disks with its newest copy do not answer: {}; start them",
            names.join(", ")
        ))
    }
}
