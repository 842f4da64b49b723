//! Tells the scheduler how the disks are, and passes its orders on to them.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stagger_model::admission::Limits;
use stagger_model::{DiskId, StreamId};
use stagger_proto::node::{HEARTBEAT, Member, Outage};
use stagger_proto::{ask, moment, v1};

use crate::disk::{Disk, DiskSpec, Orders};
use crate::roster::Roster;

/// How long a disk is reported as overloaded.
const RECENT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Heartbeat {
    member: Member,
    roster: Arc<Roster>,
    limits: Limits,
    orders: Arc<Orders>,
    outage: Outage,
    refusal: Outage,
}

/// Spares the scheduler from waiting to notice that the node has gone.
pub async fn leave(member: &Member) {
    let report =
        v1::DiskReport { node: Some(member.node.clone()), is_leaving: true, ..Default::default() };
    drop(tokio::time::timeout(HEARTBEAT, ask!(member.scheduler, report_disks, report)).await);
}

impl Heartbeat {
    pub fn new(member: Member, roster: Arc<Roster>, limits: Limits) -> Self {
        Self {
            member,
            roster,
            limits,
            orders: Arc::default(),
            outage: Outage::default(),
            refusal: Outage::default(),
        }
    }

    pub async fn run(&mut self) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let refused = self.beat().await;
            refused
                .into_iter()
                .for_each(|(disk, why)| self.refusal.failed(&format!("disk {disk}"), &why));
        }
    }

    /// Returns a disk that the scheduler refuses, and why.
    pub async fn beat(&mut self) -> Option<(DiskSpec, String)> {
        const WHAT: &str = "reporting to the scheduler";
        // A disk is written to only once the scheduler has heard of it, and so after this.
        if let Err(error) = self.roster.remember() {
            tracing::error!("{error}");
        }
        let disks = self.roster.disks().iter().map(|disk| self.describe(disk)).collect();
        let report = v1::DiskReport {
            node: Some(self.member.node.clone()),
            disks,
            limits: Some(self.limits.into()),
            is_leaving: false,
        };
        let orders = ask!(self.member.scheduler, report_disks, report).await;
        let orders =
            orders.inspect_err(|status| self.outage.failed(WHAT, status.message())).ok()?;
        self.outage.ended(WHAT);
        let keep = |rule: &v1::disk_orders::Expiry| {
            (StreamId(rule.stream), Duration::from_secs(rule.keep_seconds))
        };
        self.orders = Arc::new(Orders {
            erase: orders.erase.into_iter().map(StreamId).collect(),
            keep: orders.expire.iter().map(keep).collect(),
            scrub: orders.scrub.into_iter().map(|(disk, order)| (DiskId(disk), order)).collect(),
        });
        self.roster.epoch.fetch_max(orders.epoch, Ordering::SeqCst);
        self.roster.disks().iter().for_each(|disk| disk.offer(self.orders.clone()));
        for disk in orders.close {
            if let Err(error) = self.roster.close(DiskId(disk)).await {
                tracing::error!("{error}");
            }
        }
        let refusal = |disk: &Disk| {
            Some((disk.spec.clone(), orders.refused.get(&disk.condition().id?.0)?.clone()))
        };
        self.roster.disks().iter().find_map(refusal)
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
            unmended_blocks: condition.unmended_blocks,
            scrubbed: condition.scrubbed,
            scrub_seconds_left: condition.scrub_left.map(|left| left.as_secs()),
            scrub_order: condition.scrub_order,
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
