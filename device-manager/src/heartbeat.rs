//! Tells the scheduler how the disks are, and passes its orders on to them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::admission::Limits;
use stagger_model::{DiskId, StreamId};
use stagger_proto::node::{HEARTBEAT, Member, Outage};
use stagger_proto::v1::{self, DiskState};
use stagger_proto::{ask, moment, state_file};

use crate::disk::{Disk, DiskSpec, Orders};

/// How long a disk is reported as overloaded.
const RECENT: Duration = Duration::from_secs(60);

/// Which disk was last seen at each path, so that an empty mount point is not taken for a new disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KnownDisks {
    disks: BTreeMap<String, DiskId>,
}

impl KnownDisks {
    fn path(data: &Path) -> PathBuf {
        data.join("disks.json")
    }

    pub fn load(data: &Path) -> io::Result<Self> {
        Ok(state_file::load(&Self::path(data))?.unwrap_or_default())
    }

    pub fn at(&self, spec: &DiskSpec) -> Option<DiskId> {
        self.disks.get(&spec.to_string()).copied()
    }

    /// Remembers the disks that are in service.
    pub fn update(&mut self, data: &Path, disks: &[Disk]) -> io::Result<()> {
        let mut known = self.clone();
        known.disks.extend(disks.iter().filter_map(|disk| {
            let condition = disk.condition();
            Some((
                disk.spec.to_string(),
                condition.id.filter(|_| condition.state == DiskState::Ok)?,
            ))
        }));
        if known != *self {
            state_file::save(&Self::path(data), &known)?;
            *self = known;
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Heartbeat {
    member: Member,
    disks: Vec<Disk>,
    known: KnownDisks,
    limits: Limits,
    orders: Arc<Orders>,
    outage: Outage,
}

impl Heartbeat {
    pub fn new(member: Member, disks: Vec<Disk>, known: KnownDisks, limits: Limits) -> Self {
        Self { member, disks, known, limits, orders: Arc::default(), outage: Outage::default() }
    }

    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            self.beat().await;
        }
    }

    pub async fn beat(&mut self) {
        const WHAT: &str = "reporting to the scheduler";
        // A disk is written to only once the scheduler has heard of it, and so after this.
        if let Err(error) = self.known.update(&self.member.data, &self.disks) {
            tracing::error!("{error}");
        }
        let disks = self.disks.iter().map(|disk| self.describe(disk)).collect();
        let report = v1::DiskReport {
            node: Some(self.member.node.clone()),
            disks,
            limits: Some(self.limits.into()),
        };
        match ask!(self.member.scheduler, report_disks, report).await {
            Err(status) => self.outage.failed(WHAT, status.message()),
            Ok(orders) => {
                self.outage.ended(WHAT);
                let keep = |rule: &v1::disk_orders::Expiry| {
                    (StreamId(rule.stream), Duration::from_secs(rule.keep_seconds))
                };
                self.orders = Arc::new(Orders {
                    erase: orders.erase.into_iter().map(StreamId).collect(),
                    keep: orders.expire.iter().map(keep).collect(),
                });
                self.disks.iter().for_each(|disk| disk.offer(self.orders.clone()));
            }
        }
    }

    fn describe(&self, disk: &Disk) -> v1::Disk {
        let condition = disk.condition();
        let erased = self.orders.erase.iter().filter(|stream| condition.erased.contains(stream));
        let profile = condition.profile.as_ref();
        v1::Disk {
            id: condition.id.map_or(0, |id| id.0),
            path: disk.spec.to_string(),
            state: condition.state.into(),
            problem: condition.problem.clone(),
            capacity_bytes: condition.capacity_bytes,
            used_bytes: condition.used_bytes,
            io: condition.io.to_owned(),
            damaged_blocks: condition.damaged_blocks,
            profile: profile
                .and_then(|profile| serde_json::to_string(profile).ok())
                .unwrap_or_default(),
            slowdown: condition.slowdown,
            used_time: condition.used_time,
            missed_deadlines: condition.missed_deadlines,
            shed_viewers: condition.shed_viewers,
            overloaded: condition.overloaded_at.is_some_and(|at| moment() < at + RECENT),
            erased: erased.map(|stream| stream.0).collect(),
        }
    }
}
