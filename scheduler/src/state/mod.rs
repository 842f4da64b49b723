//! All that the scheduler knows. Each change goes to the catalog first, and to memory after.

mod admit;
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
mod deletions;
mod evidence;
mod grants;
mod holds;
mod layers;
mod leases;
mod members;
mod placing;
mod rebuild;
mod repairs;
mod retention;
mod retirement;
mod room;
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
use stagger_model::footage::scan::Interest;
use stagger_model::types::access::Holder;
use stagger_model::{ClusterId, DiskId, GrantId, NodeId, StreamId, StreamName, TokenId, WallTime};
use stagger_node::keyring::Trust;
use stagger_proto::v1;
use stagger_rpc::{random, random_id};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

pub use self::admit::Entry;
pub use self::catch_up::{CatchUp, Lapse};
pub use self::copies::CopyReport;
pub use self::rebuild::Found;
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
use crate::{Admin, Options};

/// Every node and client reports once a second, so a new scheduler has heard them all by then.
const LEARNING: Duration = Duration::from_millis(2500);

pub struct State {
    catalog: Arc<dyn Catalog>,
    options: Options,
    standbys: watch::Receiver<Vec<String>>,
    cluster: Cluster,
    trust: Trust,
    /// `None` until the vault is open.
    signers: Option<Signers>,
    tokens: HashMap<TokenId, StoredToken>,
    /// Unlocked by the first call from an admin or a node.
    vault: Option<Vault>,
    /// A token that has been shown, and that could be guessed.
    weak_token: Option<TokenId>,
    audit: audit::Audit,
    /// Until then, there may be nodes and running streams that it has not heard from.
    learning_until: Instant,
    leads_since: Instant,
    streams: HashMap<StreamId, Stream>,
    names: BTreeMap<StreamName, StreamId>,
    removed: HashMap<StreamId, Removed>,
    rings: HashMap<String, Arc<[DiskId]>>,
    nodes: BTreeMap<NodeId, members::Member>,
    disks: BTreeMap<DiskId, records::Disk>,
    /// The disks in service, and where. `topology` rises whenever this or the epoch changes.
    in_service: BTreeMap<DiskId, (NodeId, String)>,
    topology: u64,
    /// Those of them that are too slow or too full of holds to record on.
    set_aside: BTreeSet<DiskId>,
    /// In order.
    substitutions: Vec<StoredSubstitution>,
    epoch: u64,
    absences: HashMap<DiskId, retirement::Absence>,
    survival: survival::Survival,
    /// Changes whenever there may be something new to repair, and when it last did.
    repair_version: (u64, Instant),
    /// When a recorder was last doing without a disk.
    short_at: Option<Instant>,
    /// The orders to scrub that their disks have not had yet.
    scrubs: HashMap<DiskId, u64>,
    leases: HashMap<GrantId, leases::Lease>,
    /// When each grant that was lately released was.
    ended: HashMap<GrantId, Instant>,
    ledger: Ledger,
    slots: placing::Slots,
    waiting: BTreeMap<u64, admit::Waiter>,
    arrivals: u64,
    /// Why each camera that has no recorder was last refused one.
    refusals: HashMap<StreamId, String>,
    /// When each camera was taken from a gateway that had gone, until another records it.
    orphaned: HashMap<StreamId, WallTime>,
    cameras: cameras::Cameras,
    rules: rules::History,
    uses: retention::Uses,
    clock: clock::Clock,
    /// The cameras whose stored rules show the paths of their URLs, as version 1 of the catalog did.
    exposed_urls: Vec<StreamId>,
    deletions: deletions::Deletions,
    /// The epoch in which a person has let repairs delete footage, until they are done.
    confirmed_repair: Option<u64>,
    /// Of the streams that have been scanned since this scheduler began to lead.
    interest: HashMap<StreamId, Interest>,
    archive: archive::Archive,
    /// The last from the node that has them.
    analytics: v1::AnalyticsReport,
    /// The catalog is from a backup or a copy, and may lack much of what the disks have.
    is_restored: bool,
    /// Set while it asks the disks for that by itself.
    catch_up: Option<catch_up::Progress>,
    /// Whether it had to when this scheduler began to lead.
    began_behind: bool,
    tombstones: tombstones::Tombstones,
    node_tokens: copies::NodeTokens,
    copy_report: CopyReport,
    /// The nodes of other clusters that have asked to join, with their URLs.
    strays: BTreeMap<NodeId, (ClusterId, String, Instant)>,
}

impl State {
    /// Loads the catalog. If it is empty, founds a cluster with the token that `admin` gives.
    pub async fn load(
        catalog: Box<dyn Catalog>,
        options: Options,
        standbys: watch::Receiver<Vec<String>>,
        admin: &Admin,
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
        let (cluster, learning) = match load::<Cluster>(&*catalog, "").await?.pop() {
            Some(cluster) => (cluster, LEARNING),
            None => {
                let token = admin().map_err(|error| CatalogError(error.to_string()))?;
                let vault = vault.insert(Vault::new());
                let founder = tokens::stored(Holder::founder(TokenId(random_id())), &token, vault);
                let cluster = Cluster {
                    id: ClusterId(random_id()),
                    signing_key: SigningKey::sealed(&random(), vault),
                    trust_version: random_id(),
                    adopted: Vec::new(),
                    recovery_digest: None,
                };
                catalog
                    .commit(vec![
                        Format {
                            version: records::VERSION,
                        }
                        .put(),
                        cluster.put(),
                        founder.put(),
                    ])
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
            uses: Default::default(),
            clock,
            exposed_urls,
            deletions,
            confirmed_repair: None,
            interest: HashMap::new(),
            strays: BTreeMap::new(),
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
            repair_version: (random_id(), Instant::now()),
            short_at: None,
            scrubs: HashMap::new(),
            learning_until: Instant::now() + learning,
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
            set_aside: BTreeSet::new(),
            leases: HashMap::new(),
            ended: HashMap::new(),
            waiting: BTreeMap::new(),
            arrivals: 0,
            refusals: HashMap::new(),
            orphaned: HashMap::new(),
        })
    }

    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// Whether it has had time to hear of every stream that is running.
    pub fn knows_load(&self) -> bool {
        self.learning_until <= Instant::now()
    }

    /// Whether every disk has been heard of, or has had its time to be.
    pub fn knows_disks(&self) -> bool {
        self.knows_load() || self.has_every_disk()
    }

    /// Whether a node that it has not heard from has been silent for as long as counts as down.
    fn knows_absences(&self) -> bool {
        self.leads_since.elapsed() >= members::SILENCE
    }

    fn has_every_disk(&self) -> bool {
        self.expected()
            .all(|disk| self.in_service.contains_key(&disk.id))
    }

    /// The disks that are not forgotten.
    fn expected(&self) -> impl Iterator<Item = &records::Disk> {
        self.disks.values().filter(|disk| !disk.is_forgotten)
    }

    /// Notices what has gone silent, and does what follows from that.
    pub async fn tick(&mut self) -> Result<(), Status> {
        self.expire_leases();
        self.expire_waiters();
        self.review_disks();
        self.review_survival();
        self.write_audit_behind().await?;
        if self.knows_load() {
            self.review_cameras().await?;
            self.review_retirements().await?;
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
