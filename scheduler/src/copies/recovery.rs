//! What a scheduler does about an empty catalog: it comes back from a copy, waits for the disks
//! that have one, or lets a new cluster be founded.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::channel::Links;
use tokio::time::Instant;

use super::files::{CopyFiles, Whereabouts};
use super::key::CopyKey;
use super::manifest::Holder;
use super::reader::{Answer, Caution, Choice, choose, fill};
use crate::catalog::records::{Cluster, MOVING, Record};
use crate::catalog::{Catalog, CatalogError, Edit};

/// How long every disk with a copy is waited for, before a current copy on any of them will do.
const WAIT_FOR_EVERY_DISK: Duration = Duration::from_secs(10);

/// Opens the disks of the scheduler's own node for reading, while that node has not opened them.
pub type OwnDisks = Box<dyn Fn() -> BoxFuture<'static, Vec<SharedBlobDisk>> + Send + Sync>;

pub struct RecoveryOptions {
    pub files: CopyFiles,
    pub own_disks: Option<OwnDisks>,
    /// The URLs of device managers to ask, beside those that the files name.
    pub nodes: Vec<String>,
    /// Whether the scheduler's node has belonged to a cluster, and stays with that one.
    pub has_cluster: bool,
    /// An admin accepts an older copy, or a new cluster if there is none.
    pub accepts_loss: bool,
}

pub struct Recovery {
    options: RecoveryOptions,
    links: Links,
    /// Whether the catalog is in etcd, where other schedulers may know more than this one.
    is_shared: bool,
    empty_since: Option<Instant>,
}

impl Recovery {
    pub fn new(options: RecoveryOptions, links: Links, is_shared: bool) -> Self {
        Self {
            options,
            links,
            is_shared,
            empty_since: None,
        }
    }

    pub fn files(&self) -> &CopyFiles {
        &self.options.files
    }

    /// Notes that the cluster runs, so that the node has opened its disks and serves them itself.
    pub fn note_running(&mut self) {
        self.options.own_disks = None;
        self.empty_since = None;
    }

    /// Makes `catalog` fit to be loaded. If it is still empty then, a new cluster is to be founded.
    /// An error says what it waits for, and it is to be called again.
    pub async fn prepare(&mut self, catalog: &dyn Catalog) -> Result<(), CatalogError> {
        let is_empty = catalog.list(Cluster::PREFIX).await?.is_empty()
            && catalog.list(MOVING).await?.is_empty();
        if is_empty && !self.recover(catalog).await? {
            // An attempt that was cut short may have left some entries.
            catalog
                .commit(vec![Edit::DeletePrefix(String::new())])
                .await?;
        }
        Ok(())
    }

    async fn recover(&mut self, catalog: &dyn Catalog) -> Result<bool, CatalogError> {
        let waited = self.empty_since.get_or_insert_with(Instant::now).elapsed();
        let caution = match (waited < WAIT_FOR_EVERY_DISK, self.options.accepts_loss) {
            (true, _) => Caution::EveryDisk,
            (false, false) => Caution::CurrentCopy,
            (false, true) => Caution::Anything,
        };
        let known = self.files().read_whereabouts();
        let had_disks = known
            .as_ref()
            .is_some_and(|known| !known.holders.is_empty());
        // Founding a cluster in etcd would end every recording, and leave no other scheduler a try.
        let may_found = caution == Caution::Anything
            || !(self.is_shared && (had_disks || self.options.has_cluster));
        let key = match self.files().read_key() {
            Ok(Some(key)) => key,
            Ok(None) if may_found && self.options.nodes.is_empty() => return Ok(false),
            Err(_) if caution == Caution::Anything => return Ok(false),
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
            .recover_from(catalog, &key, &own, known.as_ref(), caution)
            .await;
        join_all(own.iter().map(|disk| disk.close())).await;
        match outcome? {
            false if !may_found => Err(waiting("its disks have no copy that this key opens")),
            is_recovered => Ok(is_recovered),
        }
    }

    async fn recover_from(
        &self,
        catalog: &dyn Catalog,
        key: &CopyKey,
        own: &[SharedBlobDisk],
        known: Option<&Whereabouts>,
        caution: Caution,
    ) -> Result<bool, CatalogError> {
        let answers = self.ask_disks(key, own, known).await;
        let answered: BTreeSet<_> = answers.iter().map(|answer| answer.disk.id()).collect();
        let copies = answers
            .iter()
            .filter_map(|answer| answer.manifest.as_ref())
            .collect();
        let copies = match choose(copies, &answered, known, caution) {
            Choice::Copies(copies) => copies,
            // Someone has put the key here, and so expects a catalog to come back.
            Choice::NoCopy if known.is_none() && caution != Caution::Anything => {
                return match self.options.nodes.is_empty() && !answered.is_empty() {
                    true => Ok(false),
                    false => Err(waiting(
                        "no disk with a copy has been found; start a device manager, and give its \
                         URL with --recover-from",
                    )),
                };
            }
            Choice::NoCopy => return Ok(false),
            Choice::Wait(silent) => return Err(waiting_for(&silent)),
        };
        for manifest in copies {
            if fill(catalog, key, manifest, &answers).await? {
                tracing::warn!("the catalog was lost, and is back from its copy on the disks");
                return Ok(true);
            }
        }
        match caution {
            Caution::Anything => Ok(false),
            _ => Err(waiting(
                "the copies that were found are damaged; start any other disks",
            )),
        }
    }

    /// Asks the node's own disks, the nodes that are known, and those that any copy names.
    async fn ask_disks(
        &self,
        key: &CopyKey,
        own: &[SharedBlobDisk],
        known: Option<&Whereabouts>,
    ) -> Vec<Answer> {
        let links = self.links.unshared().with_token(key.reading_token());
        let mut answers = Vec::<Answer>::new();
        let mut asked = BTreeSet::new();
        let mut disks = own.to_vec();
        loop {
            let new = join_all(disks.into_iter().map(|disk| Answer::ask(disk, key))).await;
            answers.extend(new.into_iter().flatten());

            let manifests = answers.iter().filter_map(|answer| answer.manifest.as_ref());
            let holders = manifests
                .flat_map(|manifest| &manifest.holders)
                .chain(known.iter().flat_map(|known| &known.holders));
            let silent = holders
                .filter(|holder| answers.iter().all(|answer| answer.disk.id() != holder.disk));
            let mut urls: Vec<_> = silent
                .map(|holder| &holder.url)
                .chain(&self.options.nodes)
                .cloned()
                .collect();
            urls.retain(|url| asked.insert(url.clone()));
            if urls.is_empty() {
                return answers;
            }
            let listed = join_all(urls.iter().map(|url| links.blob_disks(url))).await;
            disks = listed.into_iter().flatten().flatten().collect();
        }
    }
}

fn waiting(why: &str) -> CatalogError {
    CatalogError(format!(
        "the catalog is lost, and {why}. Or restore a backup, or start once with --recover-anyway \
         and run `stagger catalog rebuild`"
    ))
}

fn waiting_for(silent: &[Holder]) -> CatalogError {
    let names: Vec<_> = silent
        .iter()
        .map(|holder| format!("{} at {}", holder.disk, holder.url))
        .collect();
    match names.is_empty() {
        true => waiting("only an outdated copy of it is left"),
        false => waiting(&format!(
            "these disks with its newest copy do not answer: {}; start them",
            names.join(", ")
        )),
    }
}
