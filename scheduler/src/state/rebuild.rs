//! Makes the catalog whole again from what the disks and the archive have.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::footage::coverage::Stretch;
use stagger_model::lifecycle::archive::union;
use stagger_model::lifecycle::retention::Rules;
use stagger_model::{ClusterId, DiskId, NodeId, StreamId, StreamName, Take, TakeId, WallTime};
use stagger_proto::to_json;
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::channel::Links;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{
    Archived, Arrangement, Disk, Epoch, RESTORED, Record, Removed, Source, Stream, USUAL_RATE,
};
use crate::catalog::{Edit, MOST_EDITS, records};
use crate::copies::tombstones::Tombstone;
use crate::survey::Witnesses;

pub const RESTORED_PROBLEM: &str = "the catalog is from a backup or a copy, so no rule changes, and nothing expires or is repaired; start every node, and run `stagger catalog rebuild`";
/// Every running node has reported or asked to join within this time of a scheduler's start.
const EVERY_NODE_HEARD: Duration = Duration::from_secs(3);
const MOST_STRAYS: usize = 4096;
const STRAY_REMEMBERED: Duration = Duration::from_secs(600);

/// What the disks and the archive say.
#[derive(Default)]
pub struct Found {
    pub takes: BTreeMap<TakeId, Take>,
    /// The newest of each stream.
    rules: BTreeMap<StreamId, Rules>,
    arrangement: Option<Arrangement>,
    pub archive: Option<u64>,
    pub archived: Vec<(Take, Vec<Stretch>)>,
    pub tombstones: BTreeSet<Tombstone>,
    pub answered: BTreeSet<DiskId>,
    /// What was asked and failed to answer, each with the reason.
    pub silent: Vec<String>,
    pub warnings: Vec<String>,
}

impl Found {
    pub fn add_rules(&mut self, json: &str) -> Result<(), Status> {
        let rules: Rules = serde_json::from_str(json).map_err(newer)?;
        if self
            .rules
            .get(&rules.stream)
            .is_none_or(|known| known.revision < rules.revision)
        {
            self.rules.insert(rules.stream, rules);
        }
        Ok(())
    }

    pub fn add_arrangement(&mut self, json: &str) -> Result<(), Status> {
        let new = (!json.is_empty())
            .then(|| serde_json::from_str::<Arrangement>(json))
            .transpose()
            .map_err(newer)?;
        self.arrangement = self
            .arrangement
            .take()
            .into_iter()
            .chain(new)
            .max_by_key(|each| (each.epoch, each.archive.is_some()));
        Ok(())
    }
}

fn newer(_: serde_json::Error) -> Status {
    Status::failed_precondition("it has rules from a newer Stagger; upgrade this one")
}

impl State {
    pub(super) fn arrangement(&self) -> String {
        to_json(&Arrangement {
            epoch: self.epoch,
            substitutions: self.substitutions.clone(),
            archive: self.archive.id,
        })
    }

    pub(super) fn note_stray(&mut self, node: NodeId, cluster: ClusterId, url: &str) {
        self.strays
            .retain(|_, stray| stray.2.elapsed() < STRAY_REMEMBERED);
        if self.strays.len() < MOST_STRAYS {
            self.strays.insert(
                node,
                (cluster, url.chars().take(300).collect(), Instant::now()),
            );
        }
    }

    fn absent_strays(&self) -> impl Iterator<Item = &(ClusterId, String, Instant)> {
        let is_up = |node| self.nodes.get(node).is_some_and(|member| member.is_up());
        self.strays
            .iter()
            .filter(move |(node, stray)| !is_up(*node) && stray.2.elapsed() < STRAY_REMEMBERED)
            .map(|(_, stray)| stray)
    }

    fn offered_disks(&self) -> impl Iterator<Item = &v1::Disk> {
        self.nodes
            .values()
            .filter(|member| member.serves_disks())
            .flat_map(|member| &member.disks)
    }

    pub(super) fn catalog_problems(&self) -> impl Iterator<Item = String> {
        let strays = self
            .absent_strays()
            .filter(|stray| self.streams.is_empty() && !self.trust.includes(stray.0));
        let strays = strays.map(|(cluster, url, _)| format!("node {url} is of cluster {cluster}; if that one's catalog is lost, run `stagger catalog rebuild`"));
        strays
            .chain(self.is_restored.then(|| RESTORED_PROBLEM.into()))
            .chain(self.catalog.write_problem())
            .chain(self.copy_report.problem.clone())
    }

    /// Fails in a cluster that has never had a stream. A ticket that it is shown is then from a
    /// catalog that is lost, and its holder must go on as if there were no scheduler.
    pub fn check_not_blank(&self) -> Result<(), Status> {
        if self.streams.is_empty() && self.tombstones.is_empty() && self.cluster.adopted.is_empty()
        {
            return Err(Status::unavailable(
                "the catalog is empty; if it was lost, run `stagger catalog rebuild`",
            ));
        }
        Ok(())
    }

    pub fn has_heard_every_node(&self) -> bool {
        self.leads_since.elapsed() >= EVERY_NODE_HEARD
    }

    /// Makes foreign disks and nodes this cluster's. Nothing on them changes.
    pub async fn adopt(&mut self, force: bool, plan: &mut v1::Plan) -> Result<(), Status> {
        let of_disks = self
            .offered_disks()
            .filter(|disk| disk.cluster != 0)
            .map(|disk| ClusterId(disk.cluster));
        let others = of_disks.chain(self.absent_strays().map(|stray| stray.0));
        for other in others
            .filter(|&other| !self.trust.includes(other))
            .collect::<BTreeSet<_>>()
        {
            if !self.streams.is_empty() && !force {
                let warning = format!(
                    "The disks and nodes of cluster {other} are left alone, as this catalog is not empty. --force adopts them."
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

    /// Whether all that is adopted and running has come into service, or failed to.
    pub fn has_settled(&self) -> bool {
        let is_coming = |disk: &v1::Disk| {
            disk.state() == DiskState::Opening
                || disk.state() == DiskState::Foreign
                    && self.trust.includes(ClusterId(disk.cluster))
        };
        let is_knocking = |stray: &(ClusterId, String, Instant)| {
            self.trust.includes(stray.0) && stray.2.elapsed().as_secs() < 5
        };
        let is_seeking = self.archive.is_seeking();
        self.offered_disks().next().is_some()
            && !self.offered_disks().any(is_coming)
            && !self.absent_strays().any(is_knocking)
            && !is_seeking
    }

    /// The disks in service, and a gateway with an archive, all to be called through `links`.
    pub fn witnesses(&self, links: &Links) -> Witnesses {
        let disks = self.in_service.iter();
        Witnesses {
            disks: disks
                .map(|(&disk, (_, url))| (disk, url.clone(), links.clone()))
                .collect(),
            archive: self
                .archive
                .any()
                .map(|(url, id)| (id, url.into(), links.clone())),
        }
    }

    /// Whether every disk is in service that the catalog expects, or that a take in `found` names.
    pub fn has_every_disk_of(&self, found: &Found) -> bool {
        let mut named = found
            .takes
            .values()
            .flat_map(|take| take.layout.ring().iter());
        self.has_every_disk() && named.all(|disk| self.disks.contains_key(disk))
    }

    /// Whether nothing is known that could add to `found`.
    pub fn is_whole(&self, found: &Found) -> bool {
        self.has_every_disk_of(found) && self.unanswered(&found.answered, &found.silent).is_empty()
    }

    /// All that should have answered a rebuild, beside the disks that have.
    fn unanswered(&self, answered: &BTreeSet<DiskId>, silent: &[String]) -> Vec<String> {
        let mut unanswered = silent.to_vec();
        for disk in self.expected().filter(|disk| !answered.contains(&disk.id)) {
            let name = format!("disk {}", disk.id);
            if silent.iter().all(|other| !other.starts_with(&name)) {
                unanswered.push(name);
            }
        }
        // The catalog lists a disk only once that has been in service.
        for disk in self
            .offered_disks()
            .filter(|disk| !self.disks.contains_key(&DiskId(disk.id)))
        {
            if disk.state() != DiskState::Foreign || self.trust.includes(ClusterId(disk.cluster)) {
                unanswered.push(format!("disk {}", disk.path));
            }
        }
        let strays = self
            .absent_strays()
            .filter(|stray| self.trust.includes(stray.0));
        unanswered.extend(strays.map(|(_, url, _)| format!("node {url}")));
        unanswered
    }

    /// Returns what has not answered.
    pub async fn rebuild_on_request(
        &mut self,
        found: Found,
        force: bool,
        plan: &mut v1::Plan,
    ) -> Result<Vec<String>, Status> {
        let answered = found.answered.clone();
        let silent = found.silent.clone();
        self.rebuild(found, force, plan).await?;
        let mut unanswered = self.unanswered(&answered, &silent);
        if answered.is_empty() && unanswered.is_empty() {
            unanswered.push("any disk".into());
        }
        // Every disk has every hold, so the others need not wait for a disk that may never return.
        if !answered.is_empty() {
            self.catalog
                .commit(vec![Edit::DeletePrefix(RESTORED.into())])
                .await?;
            self.trust_catalog_again();
        }
        Ok(unanswered)
    }

    pub(super) fn trust_catalog_again(&mut self) {
        self.is_restored = false;
        self.rules.changed(None);
        self.repairs_changed();
    }

    /// Adds what was `found` to the catalog.
    pub(super) async fn rebuild(
        &mut self,
        mut found: Found,
        force: bool,
        plan: &mut v1::Plan,
    ) -> Result<(), Status> {
        plan.warnings.append(&mut found.warnings);
        self.learn_tombstones(&found.tombstones).await?;
        if let Some(id) = found
            .arrangement
            .as_ref()
            .and_then(|known| known.archive)
            .filter(|_| self.archive.id.is_none() && !force)
        {
            self.catalog
                .commit(vec![records::Archive { id }.put()])
                .await?;
            self.archive.id = Some(id);
        }
        if self.archive.id.is_some() && found.archive != self.archive.id {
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
                plan.warnings.push("The archive that the catalog lists was not found, so none is read. If it is lost, start a gateway with another, and give --force.".into());
                found.archived.clear();
            }
        }
        for (take, _) in &found.archived {
            found.takes.insert(take.id, take.clone());
            if self.tombstones.is_erased(take.stream) {
                let add =
                    |removed: &mut Removed| !std::mem::replace(&mut removed.is_in_archive, true);
                self.erase_again(take.stream, add).await?;
            }
        }
        found
            .takes
            .retain(|_, take| !self.tombstones.is_erased(take.stream));
        if let Some(newer) = found
            .arrangement
            .take()
            .filter(|arrangement| arrangement.epoch > self.epoch)
        {
            self.take_arrangement(newer).await?;
        }
        if self.streams.is_empty() {
            // This catalog has only had the machine's word for the time.
            let revised = found
                .rules
                .values()
                .map(|rules| WallTime(rules.revision as i64));
            if let Some(newest) = found
                .takes
                .values()
                .map(|take| take.start)
                .chain(revised)
                .max()
            {
                self.clock.limit_to(newest);
            }
        }
        self.expect_disks(&found).await?;
        let (streams, takes) = (
            self.take_streams(&found, plan).await?,
            self.take_takes(found).await?,
        );
        let holds: usize = self
            .streams
            .values()
            .map(|stream| stream.retention.holds.len())
            .sum();
        plan.steps.push(format!("Added {streams} streams and {takes} takes. The catalog has {} streams and {holds} holds.", self.streams.len()));
        self.rules.changed(None);
        self.repairs_changed();
        Ok(())
    }

    async fn take_arrangement(
        &mut self,
        Arrangement {
            epoch,
            substitutions,
            ..
        }: Arrangement,
    ) -> Result<(), Status> {
        for some in substitutions.chunks(MOST_EDITS / 4) {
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
        (self.epoch, self.topology) = (epoch, self.topology + 1);
        Ok(())
    }

    /// Lists the disks that should have footage and have not been seen, so that status misses them.
    async fn expect_disks(&mut self, found: &Found) -> Result<(), Status> {
        let rings = found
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
                    is_forgotten: self.retirement(id).is_some_and(|cause| {
                        cause != stagger_model::layout::substitution::Cause::Away
                    }),
                };
                self.catalog.commit(vec![disk.put()]).await?;
                self.disks.insert(id, disk);
            }
        }
        Ok(())
    }

    /// Returns how many are new.
    async fn take_streams(&mut self, found: &Found, plan: &mut v1::Plan) -> Result<usize, Status> {
        let mut takes: Vec<_> = found.takes.values().collect();
        takes.sort_by_key(|take| take.start);
        let guess = |take: &Take| Rules {
            stream: take.stream,
            revision: 0,
            name: take.stream_name.clone(),
            is_clip: false,
            camera_url: None,
            rate: USUAL_RATE,
            redundancy: None,
            retention: Default::default(),
        };
        let mut all: BTreeMap<_, _> = takes
            .into_iter()
            .map(|take| (take.stream, guess(take)))
            .collect();
        all.extend(found.rules.clone());
        all.retain(|id, rules| {
            !self.tombstones.is_erased(*id)
                && self
                    .streams
                    .get(id)
                    .is_none_or(|known| known.revision < rules.revision)
        });
        let count = self.streams.len();
        // By name, so that a layer comes after its stream and goes with it if that needs another.
        let (mut all, mut renamed) = (Vec::from_iter(all.into_values()), BTreeMap::new());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        for Rules {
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
            let (known, name) = (
                self.streams.get(&id),
                renamed.entry(name).insert_entry(free).get().clone(),
            );
            let source = match known.map(|known| known.source.clone()) {
                // The newer rules say that the camera has been removed since.
                Some(Source::Camera { .. }) if camera_url.is_none() => Source::Feed,
                Some(source) => source,
                None if is_clip => Source::Clip { complete: true },
                None => Source::Feed,
            };
            if let Some(url) = camera_url.filter(|_| source == Source::Feed) {
                let url = stagger_model::types::camera_url::hide_paths(&url);
                plan.warnings.push(format!("\"{name}\" is not recording, as no disk has its password. Add it again with `stagger camera add`: {url}"));
            }
            let (recorder, durable_until) =
                known.map_or((None, None), |known| (known.recorder, known.durable_until));
            let scan = known.map(|known| known.scan).unwrap_or_default();
            let former_names = known
                .map(|known| known.former_names.clone())
                .unwrap_or_default();
            self.save_as_they_are(vec![Stream {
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

    fn free_name(&self, stream: StreamId, name: StreamName) -> StreamName {
        if self.names.get(&name).is_none_or(|&holder| holder == stream) {
            return name;
        }
        let start: String = name.as_str().replace('/', "-").chars().take(80).collect();
        format!("{start}-{stream}").parse().unwrap_or(name)
    }

    /// Returns how many are new.
    async fn take_takes(
        &mut self,
        Found {
            takes,
            archive,
            archived,
            ..
        }: Found,
    ) -> Result<usize, Status> {
        let (mut takes, mut count) = (Vec::from_iter(takes.into_values()), 0);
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
