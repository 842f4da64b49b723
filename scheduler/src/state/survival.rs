//! Works out which failures each stream's footage survives, and which disks share hardware.
//!
//! [`State`] owns the [`Survival`], in memory only. The nodes report on stored footage in their
//! repair scans, and takes that were registered since the last scan are judged by their layouts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use stagger_model::footage::survival::{DiskLocation, Survives, of_layout};
use stagger_model::{DiskId, Layout, StreamId};
use stagger_proto::v1;

use super::State;

/// The failure tolerance of every stream's footage.
#[derive(Debug, Default)]
pub struct Survival {
    /// The locations of the disks in service.
    locations: HashMap<DiskId, DiskLocation>,
    /// The lowest tolerance that any node has found for each stream.
    scanned: HashMap<StreamId, Survives>,
    /// Whether a report or a location has changed since `scanned` was computed.
    pub has_new_reports: bool,
    /// The tolerance of each stream's takes that no repair scan has covered yet.
    unscanned: HashMap<StreamId, UnscannedTakes>,
}

#[derive(Debug)]
struct UnscannedTakes {
    /// The lowest tolerance among the takes.
    worst: Survives,
    /// The repair version under which the last of the takes was registered.
    repair_version: u64,
}

impl Survival {
    /// Whether a disk in service, as reported by its node in `domain`, has changed its location.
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
    /// Recomputes the locations after a change in the disks that are in service.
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
                    let location = DiskLocation {
                        domain: member.node.domain.clone(),
                        host: disk.host.clone(),
                        drives: disk.drives.clone(),
                    };
                    locations.insert(id, location);
                }
            }
        }
        self.survival.locations = locations;
        self.survival.has_new_reports = true;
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

    /// Accounts for a new take of `stream` until a repair scan covers it.
    pub(super) fn note_take(&mut self, stream: StreamId, layout: &Layout) {
        // A leader that has not heard from its disks yet would count them as lost.
        if !self.are_disks_known() {
            return;
        }
        let survives = of_layout(layout, &self.survival.locations);
        let worst = self
            .survival
            .unscanned
            .get(&stream)
            .map_or(survives, |noted| noted.worst);
        let takes = UnscannedTakes {
            worst: worst.min(survives),
            repair_version: self.repair_version,
        };
        self.survival.unscanned.insert(stream, takes);
    }

    /// Combines the nodes' reports, and forgets the unscanned takes that they now cover.
    pub(super) fn review_survival(&mut self) {
        if std::mem::take(&mut self.survival.has_new_reports) {
            let mut scanned = HashMap::new();
            for safety in self.repair_reports().flat_map(|report| &report.safety) {
                for (&stream, &code) in &safety.streams {
                    let survives = v1::Survives::try_from(code).unwrap_or_default().into();
                    let worst = scanned.entry(StreamId(stream)).or_insert(survives);
                    *worst = Survives::min(*worst, survives);
                }
            }
            self.survival.scanned = scanned;
        }
        if self.is_repair_scan_current() {
            let Survival {
                scanned, unscanned, ..
            } = &mut self.survival;
            // A scan finds nothing of a take that has no footage yet.
            unscanned.retain(|stream, noted| {
                self.streams.contains_key(stream)
                    && (noted.repair_version == self.repair_version
                        || !scanned.contains_key(stream))
            });
        }
    }

    /// The lowest tolerance among the stored footage of `stream` and the layout of its running
    /// `recording`. Returns `None` if it has no footage.
    pub(super) fn survives(
        &self,
        stream: StreamId,
        recording: Option<&Layout>,
    ) -> Option<Survives> {
        let Survival {
            locations,
            scanned,
            unscanned,
            ..
        } = &self.survival;
        let all = [
            scanned.get(&stream).copied(),
            unscanned.get(&stream).map(|noted| noted.worst),
            recording.map(|layout| of_layout(layout, locations)),
        ];
        all.into_iter().flatten().min()
    }

    /// Warnings about the hardware, which do not affect the cluster's health.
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
