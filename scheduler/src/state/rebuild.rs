//! Rebuilds the catalog from the inventories of the disks and the archive.
//!
//! A rebuild only adds what is missing and replaces what is older, so one that fails midway can be
//! run again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::archive::union;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{ClusterId, DiskId, NodeId, StreamId, StreamName, Take, TakeId, WallTime};
use stagger_proto::to_json;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::channel::ChannelPool;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{
    Archived, Arrangement, DEFAULT_RATE, Disk, Epoch, RESTORED, Record, Removed, Source, Stream,
};
use crate::catalog::{Edit, MAX_EDITS, records};
use crate::copies::tombstones::Tombstone;
use crate::inventory_scan::ScanSources;

/// The problem that is reported, and the reason for refusals, while the catalog may be stale.
pub const RESTORED_PROBLEM: &str = "the catalog is from a backup or a copy, so no rule changes, \
                                    and nothing expires or is repaired; start every node, and \
                                    run `stagger catalog rebuild`";
/// Every running node has reported or tried to join within this time of a leader's start.
const NODE_REPORT_TIMEOUT: Duration = Duration::from_secs(3);
/// Maximum number of foreign nodes that are remembered.
const MAX_FOREIGN_NODES: usize = 4096;
/// How long a foreign node is remembered after its last attempt to join.
const FOREIGN_NODE_TTL: Duration = Duration::from_secs(600);

/// A node of another cluster that has tried to join.
#[derive(Debug)]
pub struct ForeignNode {
    cluster: ClusterId,
    url: String,
    last_attempt: Instant,
}

/// What a scan of the disks and the archive has found.
#[derive(Default)]
pub struct Inventory {
    pub takes: BTreeMap<TakeId, Take>,
    /// The newest rules of each stream.
    rules: BTreeMap<StreamId, StreamRules>,
    /// The newest arrangement that any disk has.
    arrangement: Option<Arrangement>,
    /// The id of the archive that was scanned, if any.
    pub archive: Option<u64>,
    /// The takes in the archive, each with its archived blocks.
    pub archived: Vec<(Take, Vec<BlockRange>)>,
    pub tombstones: BTreeSet<Tombstone>,
    /// The disks that returned their inventories.
    pub answered: BTreeSet<DiskId>,
    /// The sources that failed to answer, each with the reason.
    pub unresponsive: Vec<String>,
    pub warnings: Vec<String>,
}

impl Inventory {
    /// Adds a stream's rules, given as JSON, unless newer ones are known.
    pub fn add_rules(&mut self, json: &str) -> Result<(), Status> {
        let rules: StreamRules = serde_json::from_str(json).map_err(newer_format_error)?;
        if self
            .rules
            .get(&rules.stream)
            .is_none_or(|known| known.revision < rules.revision)
        {
            self.rules.insert(rules.stream, rules);
        }
        Ok(())
    }

    /// Adds an arrangement, given as JSON or empty, unless a newer one is known.
    pub fn add_arrangement(&mut self, json: &str) -> Result<(), Status> {
        let new = (!json.is_empty())
            .then(|| serde_json::from_str::<Arrangement>(json))
            .transpose()
            .map_err(newer_format_error)?;
        self.arrangement = self
            .arrangement
            .take()
            .into_iter()
            .chain(new)
            .max_by_key(|each| (each.epoch, each.archive.is_some()));
        Ok(())
    }
}

fn newer_format_error(_: serde_json::Error) -> Status {
    Status::failed_precondition("it has rules from a newer Stagger; upgrade this one")
}

impl State {
    /// The current [`Arrangement`] as JSON, for the disks to store.
    pub(super) fn arrangement(&self) -> String {
        to_json(&Arrangement {
            epoch: self.epoch,
            substitutions: self.substitutions.clone(),
            archive: self.archive.id,
        })
    }

    pub(super) fn note_foreign_node(&mut self, node: NodeId, cluster: ClusterId, url: &str) {
        self.foreign_nodes
            .retain(|_, foreign| foreign.last_attempt.elapsed() < FOREIGN_NODE_TTL);
        if self.foreign_nodes.len() < MAX_FOREIGN_NODES {
            let foreign = ForeignNode {
                cluster,
                url: url.chars().take(300).collect(),
                last_attempt: Instant::now(),
            };
            self.foreign_nodes.insert(node, foreign);
        }
    }

    /// The foreign nodes that have recently tried to join, and are not members yet.
    fn absent_foreign_nodes(&self) -> impl Iterator<Item = &ForeignNode> {
        let is_up = |node| self.nodes.get(node).is_some_and(|member| member.is_up());
        self.foreign_nodes
            .iter()
            .filter(move |(node, foreign)| {
                !is_up(*node) && foreign.last_attempt.elapsed() < FOREIGN_NODE_TTL
            })
            .map(|(_, foreign)| foreign)
    }

    /// Every disk that a running device manager reports, in any state.
    fn offered_disks(&self) -> impl Iterator<Item = &v1::Disk> {
        self.nodes
            .values()
            .filter(|member| member.serves_disks())
            .flat_map(|member| &member.disks)
    }

    /// The problems of the catalog itself, for the status.
    pub(super) fn catalog_problems(&self) -> impl Iterator<Item = String> {
        let foreign_nodes = self
            .absent_foreign_nodes()
            .filter(|foreign| self.streams.is_empty() && !self.trust.includes(foreign.cluster));
        let foreign_nodes = foreign_nodes.map(|ForeignNode { cluster, url, .. }| {
            format!(
                "node {url} is of cluster {cluster}; if that one's catalog is lost, run `stagger \
                 catalog rebuild`"
            )
        });
        foreign_nodes
            .chain(self.is_restored.then(|| RESTORED_PROBLEM.into()))
            .chain(self.catalog.write_problem())
            .chain(self.copy_report.problem.clone())
    }

    /// Fails in a cluster that has never had a stream. Any ticket presented to it comes from a lost
    /// catalog, and the client must continue as if there were no scheduler.
    pub fn check_not_empty(&self) -> Result<(), Status> {
        if self.streams.is_empty() && self.tombstones.is_empty() && self.cluster.adopted.is_empty()
        {
            return Err(Status::unavailable(
                "the catalog is empty; if it was lost, run `stagger catalog rebuild`",
            ));
        }
        Ok(())
    }

    /// Whether every running node has had time to report, or to try to join.
    pub fn have_nodes_reported(&self) -> bool {
        self.leads_since.elapsed() >= NODE_REPORT_TIMEOUT
    }

    /// Adopts foreign disks and nodes into this cluster, without changing anything on them. A
    /// catalog that has streams needs `force`.
    pub async fn adopt(&mut self, force: bool, plan: &mut v1::Plan) -> Result<(), Status> {
        let of_disks = self
            .offered_disks()
            .filter(|disk| disk.cluster != 0)
            .map(|disk| ClusterId(disk.cluster));
        let others = of_disks.chain(self.absent_foreign_nodes().map(|foreign| foreign.cluster));
        let others: BTreeSet<_> = others
            .filter(|&other| !self.trust.includes(other))
            .collect();
        for other in others {
            if !self.streams.is_empty() && !force {
                let warning = format!(
                    "The disks and nodes of cluster {other} are left alone, as this catalog is \
                     not empty. --force adopts them."
                );
                if !plan.warnings.contains(&warning) {
                    plan.warnings.push(warning);
                }
                continue;
            }
            let mut cluster = self.cluster.clone();
            cluster.adopted.push(other);
            self.change_trust(cluster, Vec::new(), None).await?;
            plan.steps
                .push(format!("Adopted the disks and nodes of cluster {other}."));
        }
        Ok(())
    }

    /// Whether all adopted disks and nodes that are running have come into service, or failed to.
    pub fn has_settled(&self) -> bool {
        let is_coming = |disk: &v1::Disk| {
            disk.state() == DiskState::Opening
                || disk.state() == DiskState::Foreign
                    && self.trust.includes(ClusterId(disk.cluster))
        };
        let is_joining = |foreign: &ForeignNode| {
            self.trust.includes(foreign.cluster) && foreign.last_attempt.elapsed().as_secs() < 5
        };
        let is_seeking = self.archive.is_seeking();
        self.offered_disks().next().is_some()
            && !self.offered_disks().any(is_coming)
            && !self.absent_foreign_nodes().any(is_joining)
            && !is_seeking
    }

    /// The disks in service, and a gateway with an archive, all to be called through `channels`.
    pub fn scan_sources(&self, channels: &ChannelPool) -> ScanSources {
        let disks = self.in_service.iter();
        ScanSources {
            disks: disks
                .map(|(&disk, (_, url))| (disk, url.clone(), channels.clone()))
                .collect(),
            archive: self
                .archive
                .any()
                .map(|(url, id)| (id, url.into(), channels.clone())),
        }
    }

    /// Whether every expected disk is in service, and every disk that a take in `inventory` names
    /// is known.
    pub fn has_every_disk_of(&self, inventory: &Inventory) -> bool {
        let mut named = inventory
            .takes
            .values()
            .flat_map(|take| take.layout.ring().iter());
        self.has_every_disk() && named.all(|disk| self.disks.contains_key(disk))
    }

    /// Whether no known disk or node could add to `inventory`.
    pub fn is_inventory_complete(&self, inventory: &Inventory) -> bool {
        self.has_every_disk_of(inventory)
            && self
                .unanswered(&inventory.answered, &inventory.unresponsive)
                .is_empty()
    }

    /// Describes each disk, node or archive that should have answered a rebuild and has not.
    fn unanswered(&self, answered: &BTreeSet<DiskId>, unresponsive: &[String]) -> Vec<String> {
        let mut unanswered = unresponsive.to_vec();
        for disk in self
            .expected_disks()
            .filter(|disk| !answered.contains(&disk.id))
        {
            let name = format!("disk {}", disk.id);
            if unresponsive.iter().all(|other| !other.starts_with(&name)) {
                unanswered.push(name);
            }
        }
        // The catalog lists a disk only once the disk has been in service.
        for disk in self
            .offered_disks()
            .filter(|disk| !self.disks.contains_key(&DiskId(disk.id)))
        {
            if disk.state() != DiskState::Foreign || self.trust.includes(ClusterId(disk.cluster)) {
                unanswered.push(format!("disk {}", disk.path));
            }
        }
        let foreign_nodes = self
            .absent_foreign_nodes()
            .filter(|foreign| self.trust.includes(foreign.cluster));
        unanswered.extend(foreign_nodes.map(|ForeignNode { url, .. }| format!("node {url}")));
        unanswered
    }

    /// Completes `stagger catalog rebuild`. Returns the sources that have not answered.
    pub async fn rebuild_on_request(
        &mut self,
        inventory: Inventory,
        force: bool,
        plan: &mut v1::Plan,
    ) -> Result<Vec<String>, Status> {
        let answered = inventory.answered.clone();
        let unresponsive = inventory.unresponsive.clone();
        self.rebuild(inventory, force, plan).await?;
        let mut unanswered = self.unanswered(&answered, &unresponsive);
        if answered.is_empty() && unanswered.is_empty() {
            unanswered.push("any disk".into());
        }
        // Every disk has every hold, so one answer is enough to lift the restrictions.
        if !answered.is_empty() {
            self.catalog
                .commit(vec![Edit::DeletePrefix(RESTORED.into())])
                .await?;
            self.trust_catalog_again();
        }
        Ok(unanswered)
    }

    /// Lifts the restrictions on a stale catalog, so that rules change and footage expires again.
    pub(super) fn trust_catalog_again(&mut self) {
        self.is_restored = false;
        self.rules.changed(None);
        self.repairs_changed();
    }

    /// Merges `inventory` into the catalog, and describes what was done in `plan`.
    pub(super) async fn rebuild(
        &mut self,
        mut inventory: Inventory,
        force: bool,
        plan: &mut v1::Plan,
    ) -> Result<(), Status> {
        plan.warnings.append(&mut inventory.warnings);
        self.learn_tombstones(&inventory.tombstones).await?;
        let known_archive = inventory
            .arrangement
            .as_ref()
            .and_then(|known| known.archive);
        if let Some(id) = known_archive
            && self.archive.id.is_none()
            && !force
        {
            self.catalog
                .commit(vec![records::Archive { id }.put()])
                .await?;
            self.archive.id = Some(id);
        }
        if self.archive.id.is_some() && inventory.archive != self.archive.id {
            if force && self.archive.is_misplaced() {
                self.catalog
                    .commit(vec![Archived::delete(""), records::Archive::delete("")])
                    .await?;
                self.archive.forget();
                plan.steps.push(
                    "Gave up the old archive. A later rebuild finds it again, if it comes back."
                        .into(),
                );
            } else {
                plan.warnings.push(
                    "The archive that the catalog lists was not found, so none is read. If it is \
                     lost, start a gateway with another, and give --force."
                        .into(),
                );
                inventory.archived.clear();
            }
        }
        for (take, _) in &inventory.archived {
            inventory.takes.insert(take.id, take.clone());
            if self.tombstones.is_erased(take.stream) {
                let add =
                    |removed: &mut Removed| !std::mem::replace(&mut removed.is_in_archive, true);
                self.erase_again(take.stream, add).await?;
            }
        }
        inventory
            .takes
            .retain(|_, take| !self.tombstones.is_erased(take.stream));
        if let Some(newer) = inventory.arrangement.take()
            && newer.epoch > self.epoch
        {
            self.import_arrangement(newer).await?;
        }
        if self.streams.is_empty() {
            // An empty catalog took its time from the machine's clock, which may be wrong.
            let revised = inventory
                .rules
                .values()
                .map(|rules| WallTime(rules.revision as i64));
            let starts = inventory.takes.values().map(|take| take.start);
            if let Some(newest) = starts.chain(revised).max() {
                self.clock.limit_to(newest);
            }
        }
        self.expect_disks(&inventory).await?;
        let streams = self.import_streams(&inventory, plan).await?;
        let takes = self.import_takes(inventory).await?;
        let holds: usize = self
            .streams
            .values()
            .map(|stream| stream.retention.holds.len())
            .sum();
        let total = self.streams.len();
        plan.steps.push(format!(
            "Streams added: {streams}. Recordings added: {takes}. Streams in the catalog: {total}. \
             Holds: {holds}."
        ));
        self.rules.changed(None);
        self.repairs_changed();
        Ok(())
    }

    /// Stores the substitutions and the epoch of a newer arrangement.
    async fn import_arrangement(
        &mut self,
        Arrangement {
            epoch,
            substitutions,
            ..
        }: Arrangement,
    ) -> Result<(), Status> {
        for some in substitutions.chunks(MAX_EDITS / 4) {
            self.catalog
                .commit(some.iter().map(Record::put).collect())
                .await?;
        }
        self.catalog.commit(vec![Epoch { epoch }.put()]).await?;
        self.substitutions.retain(|old| {
            substitutions
                .iter()
                .all(|new| new.substitution.number != old.substitution.number)
        });
        self.substitutions.extend(substitutions);
        self.substitutions
            .sort_by_key(|stored| stored.substitution.number);
        self.epoch = epoch;
        self.topology += 1;
        Ok(())
    }

    /// Adds the disks that should hold footage but have not been seen, so that the status reports
    /// them as missing.
    async fn expect_disks(&mut self, inventory: &Inventory) -> Result<(), Status> {
        let rings = inventory
            .takes
            .values()
            .flat_map(|take| take.layout.ring().iter());
        let all: BTreeSet<DiskId> = rings
            .chain(
                self.substitutions
                    .iter()
                    .flat_map(|stored| &stored.substitution.to),
            )
            .copied()
            .collect();
        for id in all {
            if !self.disks.contains_key(&id) {
                let disk = Disk {
                    id,
                    node: NodeId(0),
                    path: id.to_string(),
                    capacity_bytes: 0,
                    is_forgotten: self.decommission_cause(id).is_some_and(|cause| {
                        cause != stagger_model::layout::substitution::SubstitutionCause::Away
                    }),
                };
                self.catalog.commit(vec![disk.put()]).await?;
                self.disks.insert(id, disk);
            }
        }
        Ok(())
    }

    /// Adds the streams that are new, and updates those with newer rules. Returns how many are new.
    async fn import_streams(
        &mut self,
        inventory: &Inventory,
        plan: &mut v1::Plan,
    ) -> Result<usize, Status> {
        let mut takes: Vec<_> = inventory.takes.values().collect();
        takes.sort_by_key(|take| take.start);
        let guess = |take: &Take| StreamRules {
            stream: take.stream,
            revision: 0,
            name: take.stream_name.clone(),
            is_clip: false,
            camera_url: None,
            rate: DEFAULT_RATE,
            redundancy: None,
            retention: Default::default(),
        };
        let mut all: BTreeMap<_, _> = takes
            .into_iter()
            .map(|take| (take.stream, guess(take)))
            .collect();
        all.extend(inventory.rules.clone());
        all.retain(|id, rules| {
            !self.tombstones.is_erased(*id)
                && self
                    .streams
                    .get(id)
                    .is_none_or(|known| known.revision < rules.revision)
        });
        let count = self.streams.len();
        // Sort by name, so that a layer comes after its parent and follows it if the parent is
        // renamed.
        let mut all = Vec::from_iter(all.into_values());
        let mut renamed = BTreeMap::new();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        for StreamRules {
            stream: id,
            revision,
            name,
            is_clip,
            camera_url,
            rate,
            redundancy,
            retention,
        } in all
        {
            let moved = name
                .label()
                .zip(renamed.get(&name.family()))
                .and_then(|(label, head): (_, &StreamName)| head.layer(label).ok());
            let free = self.free_name(id, moved.unwrap_or(name.clone()));
            let known = self.streams.get(&id);
            let name = renamed.entry(name).insert_entry(free).get().clone();
            let source = match known.map(|known| known.source.clone()) {
                // The newer rules say that the camera has been removed since.
                Some(Source::Camera { .. }) if camera_url.is_none() => Source::Feed,
                Some(source) => source,
                None if is_clip => Source::Clip { complete: true },
                None => Source::Feed,
            };
            if let Some(url) = camera_url.filter(|_| source == Source::Feed) {
                let url = stagger_model::types::camera_url::redact_paths(&url);
                plan.warnings.push(format!(
                    "\"{name}\" is not recording, as no disk has its password. Add it again with \
                     `stagger camera add`: {url}"
                ));
            }
            let recorder = known.and_then(|known| known.recorder);
            let durable_until = known.and_then(|known| known.durable_until);
            let scan = known.map(|known| known.scan).unwrap_or_default();
            let former_names = known
                .map(|known| known.former_names.clone())
                .unwrap_or_default();
            self.save_verbatim(vec![Stream {
                id,
                name,
                source,
                rate,
                retention,
                revision,
                redundancy,
                recorder,
                durable_until,
                scan,
                former_names,
                stale_url: known.and_then(|known| known.stale_url.clone()),
                last_fed: known.and_then(|known| known.last_fed),
            }])
            .await?;
        }
        Ok(self.streams.len() - count)
    }

    /// Returns `name` or, if another stream has it, a name made unique with the stream's id.
    fn free_name(&self, stream: StreamId, name: StreamName) -> StreamName {
        if self.names.get(&name).is_none_or(|&holder| holder == stream) {
            return name;
        }
        let start: String = name.as_str().replace('/', "-").chars().take(80).collect();
        format!("{start}-{stream}").parse().unwrap_or(name)
    }

    /// Adds the takes that are new, and the list of archived footage. Returns how many takes are
    /// new.
    async fn import_takes(
        &mut self,
        Inventory {
            takes,
            archive,
            archived,
            ..
        }: Inventory,
    ) -> Result<usize, Status> {
        let mut takes = Vec::from_iter(takes.into_values());
        let mut count = 0;
        takes.sort_by_key(|take| (take.stream, take.start));
        for some in takes.chunk_by(|a, b| a.stream == b.stream) {
            count += self.add_takes(some[0].stream, some).await?;
        }
        for ((take, stretches), archive) in archived.into_iter().zip(archive.into_iter().cycle()) {
            if self.streams.contains_key(&take.stream) {
                let stretches = union(&take, stretches);
                self.put_archived(archive, take, stretches).await?;
            }
        }
        Ok(count)
    }
}
