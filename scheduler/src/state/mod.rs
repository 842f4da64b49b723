//! The leader's view of the cluster: the catalog's records, and what the nodes have reported.
//!
//! The leader owns one [`State`] behind a mutex, and each submodule adds the methods for one
//! subject. A change is committed to the catalog first and applied in memory afterwards, so a
//! failed commit leaves memory as it was. Whatever is not in the catalog (leases, node reports, the
//! admission queue) is lost with the term, and the next leader learns it again from heartbeats.

mod admission;
mod analytics;
mod archive;
mod audit;
mod audit_spool;
mod backup;
mod banks;
mod cameras;
mod catch_up;
mod changes;
mod clock;
mod copies;
mod decommission;
mod deletions;
mod evidence;
mod free_space;
mod grants;
mod holds;
mod layers;
mod leases;
mod members;
mod placement;
mod rebuild;
mod repairs;
mod retention;
mod rules;
mod space;
mod spreading;
mod status;
mod streams;
mod survival;
mod takes;
mod tokens;
mod tombstones;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::Ledger;
use stagger_model::footage::scan::ScanDemand;
use stagger_model::types::access::TokenInfo;
use stagger_model::{ClusterId, DiskId, GrantId, NodeId, StreamId, StreamName, TokenId, WallTime};
use stagger_node::keyring::AuthConfig;
use stagger_proto::v1;
use stagger_rpc::{random, random_id};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

pub use self::admission::AdmissionMode;
pub use self::catch_up::{CatchUp, StaleCause};
pub use self::copies::CopyReport;
pub use self::rebuild::Inventory;
pub use self::status::{shown_to, status};
pub use self::streams::{Settings, StreamChange};
pub use self::takes::locate;
pub use self::tokens::stored as stored_token;
use crate::catalog::records::{
    self, Cluster, Epoch, Format, Record, Removed, Ring, StoredSubstitution, StoredToken, Stream,
    load,
};
use crate::catalog::{Catalog, CatalogError};
use crate::vault::{Signers, SigningKey, Vault};
use crate::{AdminTokenSource, Options};

/// How long a new leader waits before it trusts its view of the load. Nodes and clients report once
/// a second, so all have reported by then.
const LEADER_WARM_UP: Duration = Duration::from_millis(2500);

/// Everything that the leader knows.
pub struct State {
    catalog: Arc<dyn Catalog>,
    options: Options,
    /// The URLs of the standby schedulers.
    standbys: watch::Receiver<Vec<String>>,
    cluster: Cluster,
    /// The tokens and keys that the nodes are given, derived from `cluster` and `tokens`.
    trust: AuthConfig,
    /// The signing keys; `None` until the vault is unlocked.
    signers: Option<Signers>,
    tokens: HashMap<TokenId, StoredToken>,
    /// The key to the catalog's secrets; `None` until the first call from an admin or a node.
    vault: Option<Vault>,
    /// A token that a caller has used, and that is short enough to be guessed.
    weak_token: Option<TokenId>,
    audit: audit::Audit,
    /// End of the warm-up. Before it, there may be nodes and running streams that have not
    /// reported.
    warm_up_until: Instant,
    /// When this scheduler became the leader.
    leads_since: Instant,
    streams: HashMap<StreamId, Stream>,
    /// An index of `streams` by name.
    names: BTreeMap<StreamName, StreamId>,
    /// Removed streams that some disk or the archive has yet to erase.
    removed: HashMap<StreamId, Removed>,
    /// The disks of each ring, by the ring's id.
    rings: HashMap<String, Arc<[DiskId]>>,
    nodes: BTreeMap<NodeId, members::Member>,
    /// Every disk in the catalog, including absent and forgotten ones.
    disks: BTreeMap<DiskId, records::Disk>,
    /// The disks in service, each with its node's id and URL.
    in_service: BTreeMap<DiskId, (NodeId, String)>,
    /// A counter that rises whenever layouts may need review: when the disks in service, the
    /// quarantined disks or the epoch change.
    topology: u64,
    /// The disks in service that are too slow, or too full of held footage, to record on.
    quarantined: BTreeSet<DiskId>,
    /// All substitutions, in order of their numbers.
    substitutions: Vec<StoredSubstitution>,
    /// The stored [`Epoch`], which rises whenever the substitutions change.
    epoch: u64,
    /// The disks that are out of service, or were so a moment ago.
    absences: HashMap<DiskId, decommission::Absence>,
    survival: survival::Survival,
    /// A random value that changes whenever there may be something new to repair.
    repair_version: u64,
    /// When `repair_version` last changed.
    repair_changed_at: Instant,
    /// When a recorder last reported that it could not write to one of its disks.
    degraded_at: Option<Instant>,
    /// The id of each scrub order that its disk has not acknowledged yet.
    scrubs: HashMap<DiskId, u64>,
    /// The leases of the running recordings and playbacks.
    leases: HashMap<GrantId, leases::Lease>,
    /// When each recently ended grant ended, so that a late renewal does not revive it.
    ended: HashMap<GrantId, Instant>,
    /// The capacity of each disk and node, and what is reserved of it.
    ledger: Ledger,
    slots: placement::Slots,
    /// The requests that are queued for admission, by their number in the queue.
    waiting: BTreeMap<u64, admission::Waiter>,
    /// The last queue number that was given out.
    arrivals: u64,
    /// Why each camera that has no recorder was last refused a grant.
    refusals: HashMap<StreamId, String>,
    /// When each camera lost its gateway. An entry lasts until another gateway starts recording.
    unassigned_since: HashMap<StreamId, WallTime>,
    cameras: cameras::Cameras,
    rules: rules::History,
    usage: retention::Usage,
    clock: clock::Clock,
    /// The cameras whose stored rules still show their URLs' paths, as in version 1 of the catalog.
    exposed_urls: Vec<StreamId>,
    deletions: deletions::Deletions,
    /// The epoch for which an operator has allowed repairs to delete footage; cleared when they
    /// finish.
    confirmed_repair: Option<u64>,
    /// How much each stream has been fast-scanned since this scheduler began to lead.
    interest: HashMap<StreamId, ScanDemand>,
    archive: archive::Archive,
    /// The latest report from the analytics node.
    analytics: v1::AnalyticsReport,
    /// Whether the catalog is from a backup or a copy, and so may lack much of what the disks have.
    is_restored: bool,
    /// Progress of the automatic catch-up from the disks; `None` if there is none.
    catch_up: Option<catch_up::Progress>,
    /// Whether a catch-up was pending when this scheduler began to lead.
    began_behind: bool,
    tombstones: tombstones::Tombstones,
    node_tokens: copies::NodeTokens,
    copy_report: CopyReport,
    /// Nodes of other clusters that have tried to join.
    foreign_nodes: BTreeMap<NodeId, rebuild::ForeignNode>,
}

impl State {
    /// Loads the catalog. If it is empty, creates a cluster with the token that `admin` supplies.
    pub async fn load(
        catalog: Box<dyn Catalog>,
        options: Options,
        standbys: watch::Receiver<Vec<String>>,
        admin: &AdminTokenSource,
    ) -> Result<Self, CatalogError> {
        if !catalog.list(records::MOVING).await?.is_empty() {
            return Err(CatalogError(
                "the catalog is half moved; run `stagger catalog move` again".into(),
            ));
        }
        if load::<Format>(&*catalog, "")
            .await?
            .iter()
            .any(|format| format.version > records::VERSION)
        {
            return Err(CatalogError(
                "the catalog is from a newer Stagger; upgrade this one".into(),
            ));
        }
        let mut vault = None;
        let (cluster, warm_up) = match load::<Cluster>(&*catalog, "").await?.pop() {
            Some(cluster) => (cluster, LEADER_WARM_UP),
            None => {
                let token = admin().map_err(|error| CatalogError(error.to_string()))?;
                let vault = vault.insert(Vault::new());
                let founder = tokens::stored(
                    TokenInfo::initial_admin(TokenId(random_id())),
                    &token,
                    vault,
                );
                let cluster = Cluster {
                    id: ClusterId(random_id()),
                    signing_key: SigningKey::sealed(&random(), vault),
                    trust_version: random_id(),
                    adopted: Vec::new(),
                    recovery_digest: None,
                };
                let format = Format {
                    version: records::VERSION,
                };
                catalog
                    .commit(vec![format.put(), cluster.put(), founder.put()])
                    .await?;
                (cluster, Duration::ZERO)
            }
        };
        let signers = cluster.signing_key.open(vault.as_ref());
        let tokens = load::<StoredToken>(&*catalog, "").await?;
        let audit = audit::Audit::new(load(&*catalog, "").await?);
        let mut streams = load::<Stream>(&*catalog, "").await?;
        layers::inherit_holds(&mut streams);
        let exposed_urls = upgrade::hide_camera_paths(&mut streams);
        // Revisions are timestamps too: see `State::save`.
        let dates = streams
            .iter()
            .flat_map(|stream| [stream.durable_until, Some(WallTime(stream.revision as i64))]);
        let newest = dates.chain([audit.newest_hour()]).max().flatten();
        let clock = clock::Clock::resume(load(&*catalog, "").await?.pop(), newest);
        let deletions = deletions::Deletions::new(load(&*catalog, "").await?);
        let removed = load::<Removed>(&*catalog, "").await?;
        let rings = load::<Ring>(&*catalog, "").await?;
        let nodes = load::<records::Node>(&*catalog, "").await?;
        let disks = load::<records::Disk>(&*catalog, "").await?;
        let substitutions = load::<StoredSubstitution>(&*catalog, "").await?;
        let epoch = load::<Epoch>(&*catalog, "")
            .await?
            .pop()
            .map_or(0, |record| record.epoch);
        let archive = archive::Archive::new(
            load::<records::Archive>(&*catalog, "")
                .await?
                .pop()
                .map(|record| record.id),
        );
        let is_restored = !catalog.list(records::RESTORED).await?.is_empty();
        Ok(Self {
            catalog: catalog.into(),
            archive,
            analytics: Default::default(),
            is_restored,
            catch_up: None,
            began_behind: false,
            tombstones: Default::default(),
            node_tokens: Default::default(),
            copy_report: CopyReport::default(),
            rules: rules::History::new(),
            cameras: cameras::Cameras::new(&streams),
            slots: Default::default(),
            usage: Default::default(),
            clock,
            exposed_urls,
            deletions,
            confirmed_repair: None,
            interest: HashMap::new(),
            foreign_nodes: BTreeMap::new(),
            ledger: Ledger::new(options.policy),
            options,
            standbys,
            trust: cluster.trust(&tokens),
            tokens: tokens
                .into_iter()
                .map(|token| (token.holder.id, token))
                .collect(),
            vault,
            weak_token: None,
            audit,
            cluster,
            signers,
            substitutions,
            epoch,
            absences: HashMap::new(),
            survival: Default::default(),
            repair_version: random_id(),
            repair_changed_at: Instant::now(),
            degraded_at: None,
            scrubs: HashMap::new(),
            warm_up_until: Instant::now() + warm_up,
            leads_since: Instant::now(),
            names: streams
                .iter()
                .map(|stream| (stream.name.clone(), stream.id))
                .collect(),
            streams: streams
                .into_iter()
                .map(|stream| (stream.id, stream))
                .collect(),
            removed: removed
                .into_iter()
                .map(|removed| (removed.stream, removed))
                .collect(),
            rings: rings
                .into_iter()
                .map(|ring| (ring.id(), ring.disks))
                .collect(),
            nodes: nodes
                .into_iter()
                .map(|node| (node.id, members::Member::new(node)))
                .collect(),
            disks: disks.into_iter().map(|disk| (disk.id, disk)).collect(),
            in_service: BTreeMap::new(),
            topology: 1,
            quarantined: BTreeSet::new(),
            leases: HashMap::new(),
            ended: HashMap::new(),
            waiting: BTreeMap::new(),
            arrivals: 0,
            refusals: HashMap::new(),
            unassigned_since: HashMap::new(),
        })
    }

    /// The tokens and keys that the nodes are given.
    pub fn trust(&self) -> &AuthConfig {
        &self.trust
    }

    /// Whether the leader has run for long enough to have heard of every running stream.
    pub fn is_warmed_up(&self) -> bool {
        self.warm_up_until <= Instant::now()
    }

    /// Whether every disk has reported, or has had enough time to.
    pub fn are_disks_known(&self) -> bool {
        self.is_warmed_up() || self.has_every_disk()
    }

    /// Whether the leader has run for long enough to count a node that never reported as down.
    fn can_detect_failures(&self) -> bool {
        self.leads_since.elapsed() >= members::NODE_TIMEOUT
    }

    /// Whether every expected disk is in service.
    fn has_every_disk(&self) -> bool {
        self.expected_disks()
            .all(|disk| self.in_service.contains_key(&disk.id))
    }

    /// The disks in the catalog that are not forgotten.
    fn expected_disks(&self) -> impl Iterator<Item = &records::Disk> {
        self.disks.values().filter(|disk| !disk.is_forgotten)
    }

    /// Does the periodic work: detects failures and expiries, and acts on them. An error skips the
    /// remaining steps until the next tick.
    pub async fn tick(&mut self) -> Result<(), Status> {
        self.expire_leases();
        self.expire_waiters();
        self.review_disks();
        self.review_survival();
        self.write_audit_in_background().await?;
        if self.is_warmed_up() {
            self.review_cameras().await?;
            self.review_decommissions().await?;
            self.review_spreading().await?;
            self.review_repairs().await?;
            self.expire_holds().await?;
            self.expire_tokens().await?;
            self.trim_audit().await?;
            self.save_deletions().await?;
            self.upgrade_catalog().await?;
        }
        self.review_clock().await?;
        Ok(())
    }
}
