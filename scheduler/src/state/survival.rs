//! What each stream's footage survives the loss of, and which disks are less apart than they seem.
//!
//! The scheduler's state owns this, in memory only. Nodes report what they find of stored footage, and
//! the takes that were registered since they last looked are judged by their layouts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use stagger_model::footage::survival::{Location, Survives, of_layout};
use stagger_model::{DiskId, Layout, StreamId};
use stagger_proto::v1;

use super::State;

#[derive(Debug, Default)]
pub struct Survival {
    /// The locations of the disks in service.
    locations: HashMap<DiskId, Location>,
    /// The worst that any node has found of each stream.
    surveyed: HashMap<StreamId, Survives>,
    /// A node has reported something new since `surveyed` was added up.
    pub has_news: bool,
    /// The worst of the takes that no survey has covered, with the version of the repair orders under
    /// which the last of them was registered.
    unsurveyed: HashMap<StreamId, (Survives, u64)>,
}

impl Survival {
    /// Whether a disk in service, as its node in `domain` reports it, is no longer where it was.
    pub fn has_moved(&self, disk: &v1::Disk, domain: &str) -> bool {
        self.locations.get(&DiskId(disk.id)).is_some_and(|known| {
            disk.state() == v1::DiskState::Ok
                && (known.domain != domain
                    || known.host != disk.host
                    || known.drives != disk.drives)
        })
    }
}

impl State {
    /// Follows a change in the disks that are in service.
    pub(super) fn locate_disks(&mut self) {
        let mut locations = HashMap::new();
        for member in self.nodes.values().filter(|member| member.serves_disks()) {
            for disk in &member.disks {
                let id = DiskId(disk.id);
                if self
                    .in_service
                    .get(&id)
                    .is_some_and(|(node, _)| *node == member.node.id)
                {
                    let location = Location {
                        domain: member.node.domain.clone(),
                        host: disk.host.clone(),
                        drives: disk.drives.clone(),
                    };
                    locations.insert(id, location);
                }
            }
        }
        self.survival.locations = locations;
        self.survival.has_news = true;
    }

    /// The locations of those of `disks` that are in service.
    pub(super) fn locations_of(&self, disks: &BTreeSet<DiskId>) -> Vec<v1::DiskLocation> {
        let located = disks
            .iter()
            .filter_map(|disk| self.survival.locations.get_key_value(disk));
        located
            .map(|(&disk, location)| (disk, location.clone()).into())
            .collect()
    }

    /// Counts a new take of `stream` until the nodes have looked at it.
    pub(super) fn note_take(&mut self, stream: StreamId, layout: &Layout) {
        // A scheduler that has not heard of its disks yet would take them for lost.
        if !self.knows_disks() {
            return;
        }
        let survives = of_layout(layout, &self.survival.locations);
        let worst = self
            .survival
            .unsurveyed
            .get(&stream)
            .map_or(survives, |noted| noted.0);
        self.survival
            .unsurveyed
            .insert(stream, (worst.min(survives), self.repair_version.0));
    }

    /// Adds up what the nodes have reported.
    pub(super) fn review_survival(&mut self) {
        if std::mem::take(&mut self.survival.has_news) {
            let mut surveyed = HashMap::new();
            for safety in self.repair_reports().flat_map(|report| &report.safety) {
                for (&stream, &code) in &safety.streams {
                    let survives = v1::Survives::try_from(code).unwrap_or_default().into();
                    let worst = surveyed.entry(StreamId(stream)).or_insert(survives);
                    *worst = Survives::min(*worst, survives);
                }
            }
            self.survival.surveyed = surveyed;
        }
        if self.is_surveyed() {
            let Survival {
                surveyed,
                unsurveyed,
                ..
            } = &mut self.survival;
            // A survey finds nothing of a take that has no footage yet.
            unsurveyed.retain(|stream, noted| {
                self.streams.contains_key(stream)
                    && (noted.1 == self.repair_version.0 || !surveyed.contains_key(stream))
            });
        }
    }

    /// The worst of what is stored of `stream` and what is `recording`. `None` if it has no footage.
    pub(super) fn survives(
        &self,
        stream: StreamId,
        recording: Option<&Layout>,
    ) -> Option<Survives> {
        let Survival {
            locations,
            surveyed,
            unsurveyed,
            ..
        } = &self.survival;
        let all = [
            surveyed.get(&stream).copied(),
            unsurveyed.get(&stream).map(|noted| noted.0),
            recording.map(|layout| of_layout(layout, locations)),
        ];
        all.into_iter().flatten().min()
    }

    /// What the operator should know of the hardware, although health does not go by it.
    pub(super) fn warnings(&self) -> Vec<String> {
        let members = self.nodes.values().filter(|member| member.serves_disks());
        let disks = members
            .flat_map(|member| &member.disks)
            .filter(|disk| !disk.warning.is_empty());
        let own = disks.map(|disk| format!("disk {}: {}", disk.path, disk.warning));
        own.chain(self.shared_hardware()).collect()
    }

    /// Names the disks that share a drive, and the failure domains that share a host.
    fn shared_hardware(&self) -> Vec<String> {
        let mut by_drive = BTreeMap::<&str, BTreeSet<&str>>::new();
        let mut by_host = BTreeMap::<&str, (BTreeSet<&str>, BTreeSet<&str>)>::new();
        for (id, location) in &self.survival.locations {
            let Some((disk, (_, url))) = self.disks.get(id).zip(self.in_service.get(id)) else {
                continue;
            };
            for drive in &location.drives {
                by_drive.entry(drive).or_default().insert(&disk.path);
            }
            if !location.host.is_empty() {
                let (domains, urls) = by_host.entry(&location.host).or_default();
                domains.insert(&location.domain);
                urls.insert(url);
            }
        }
        let list = |names: &BTreeSet<&str>| Vec::from_iter(names.iter().copied()).join(", ");
        // Volumes that lie on the same several drives are named once.
        let mut warnings = BTreeSet::new();
        for paths in by_drive.values().filter(|paths| paths.len() > 1) {
            warnings.insert(format!(
                "disks {} are on the same drive or file system, so copies on them are lost together; \
                 check that each drive is mounted, and give each one disk",
                list(paths)
            ));
        }
        for (_, urls) in by_host.values().filter(|(domains, _)| domains.len() > 1) {
            warnings.insert(format!(
                "nodes {} are on the same machine, so copies on them are lost together; give them \
                 the same --domain, and add a node on another machine",
                list(urls)
            ));
        }
        warnings.into_iter().collect()
    }
}
