//! An operator's changes to the disks: replace, drain, restore, forget, scrub and rebalance.
//!
//! Each works out its whole plan before it changes anything, and with `preview` only returns the
//! plan.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::layout::placement::Candidate;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::lifecycle::rebalance::{DiskFill, plan_rebalance};
use stagger_model::types::units::{format_percent, format_size};
use stagger_model::{DiskId, Redundancy};
use stagger_proto::v1::change_disks_request::Disks;
use stagger_proto::v1::change_disks_request::disks::Which;
use stagger_proto::v1::{self, Plan};
use stagger_rpc::url::host_and_port;
use stagger_rpc::{invalid, now, random_id};
use tonic::Status;

use super::State;
use super::decommission::DiskChanges;
use super::members::Member;
use crate::catalog::records::{Disk, Node, Record, StoredSubstitution};

/// How far a take that begins in response to a rebalance may be dated before that rebalance.
const CAMERA_DELAY: Duration = Duration::from_secs(1);

/// A disk's id and path, for messages.
fn name(disk: &Disk) -> String {
    format!("disk {} ({})", disk.id, disk.path)
}

impl State {
    /// Looks up a disk that is not forgotten.
    fn disk(&self, id: u64) -> Result<&Disk, Status> {
        let found = self
            .disks
            .get(&DiskId(id))
            .filter(|disk| !disk.is_forgotten);
        found.ok_or_else(|| {
            Status::not_found(format!(
                "there is no disk {}; `stagger status` lists them",
                DiskId(id)
            ))
        })
    }

    /// Looks up a node by URL, preferring one that is running.
    fn member_at(&self, url: &str) -> Result<&Member, Status> {
        let url = self.options.channels.tls().url(url).map_err(invalid)?;
        let found = self
            .nodes
            .values()
            .filter(|member| host_and_port(&member.node.url) == host_and_port(&url))
            .max_by_key(|member| member.is_up());
        found.ok_or_else(|| {
            Status::not_found(format!(
                "there is no node at {url}; `stagger status` lists them"
            ))
        })
    }

    /// The disks that a request selects: one disk, or all disks of a node.
    fn chosen(&self, disks: &Disks) -> Result<Vec<Disk>, Status> {
        match disks
            .which
            .as_ref()
            .ok_or_else(|| invalid("name a disk or a node"))?
        {
            Which::Disk(id) => Ok(vec![self.disk(*id)?.clone()]),
            Which::NodeUrl(url) => {
                let node = self.member_at(url)?.node.id;
                Ok(self
                    .expected_disks()
                    .filter(|disk| disk.node == node)
                    .cloned()
                    .collect())
            }
        }
    }

    /// The bytes in use on `disk`; 0 if it has not reported.
    fn used(&self, disk: DiskId) -> u64 {
        self.disk_report(disk).map_or(0, |disk| disk.used_bytes)
    }

    /// The URL of the running device manager at `url`. An empty `url` selects the only one.
    pub fn device_manager(&self, url: &str) -> Result<String, Status> {
        let running: Vec<_> = self
            .nodes
            .values()
            .filter(|member| member.serves_disks())
            .collect();
        let member = match running[..] {
            [only] if url.is_empty() => only,
            _ if url.is_empty() => {
                return Err(invalid(
                    "say which node with --node; `stagger status` lists them",
                ));
            }
            _ => self.member_at(url)?,
        };
        let url = &member.node.url;
        if member.serves_disks() {
            Ok(url.clone())
        } else {
            Err(Status::failed_precondition(format!(
                "no device manager is running at {url}; start it"
            )))
        }
    }

    /// The URL of the running device manager that `disk` belongs to.
    pub fn device_manager_of(&self, disk: u64) -> Result<String, Status> {
        let node = self.nodes.get(&self.disk(disk)?.node);
        self.device_manager(node.map_or("", |member| &member.node.url))
    }

    pub fn is_in_service(&self, disk: u64) -> bool {
        self.in_service.contains_key(&DiskId(disk))
    }

    /// Cancels the removal of a forgotten disk that a node has just been told to open.
    pub async fn readmit_disk(&mut self, disk: u64) -> Result<(), Status> {
        let mut changes = DiskChanges::default();
        if let Some(known) = self
            .disks
            .get(&DiskId(disk))
            .filter(|disk| disk.is_forgotten)
        {
            changes.disks.push(Disk {
                is_forgotten: false,
                ..known.clone()
            });
            self.undo(&mut changes, known.id);
        }
        self.commit_disk_changes(changes).await
    }

    async fn apply_unless_preview(
        &mut self,
        plan: Plan,
        changes: DiskChanges,
        preview: bool,
    ) -> Result<Plan, Status> {
        if !preview {
            self.commit_disk_changes(changes).await?;
        }
        Ok(plan)
    }

    /// Moves or rebuilds the footage of disk `old` onto the disk `new`.
    pub async fn replace(
        &mut self,
        old: u64,
        new: &v1::OpenDiskReply,
        preview: bool,
    ) -> Result<Plan, Status> {
        let old = self.disk(old)?.clone();
        let mut plan = Plan::default();
        let mut changes = DiskChanges::default();
        if new.disk == old.id.0 {
            return Err(invalid(format!(
                "that is {} itself; give the path of its successor",
                name(&old)
            )));
        }
        let is_working = self.in_service.contains_key(&old.id);
        let used = self.used(old.id);
        plan.steps.push(if is_working {
            format!("Move {} from {} to it.", format_size(used), name(&old))
        } else {
            format!(
                "Rebuild on it what {} held, and forget that disk.",
                name(&old)
            )
        });
        plan.warnings
            .extend(self.loss_warning(&old).filter(|_| !is_working));
        if (1..used).contains(&new.size_bytes) {
            plan.warnings.push(format!(
                "It is too small for all that, so {} of the oldest is deleted.",
                format_size(used - new.size_bytes)
            ));
        }
        if !preview {
            let to = [self.candidate(self.disk(new.disk)?)];
            let cause = if is_working {
                SubstitutionCause::Drained
            } else {
                SubstitutionCause::Lost
            };
            self.undo(&mut changes, old.id);
            self.substitute(&mut changes, old.id, cause, &to);
            changes.disks.extend((!is_working).then_some(Disk {
                is_forgotten: true,
                ..old
            }));
        }
        self.apply_unless_preview(plan, changes, preview).await
    }

    /// Warns of footage that would be lost by giving up `disk`, unless the scans show that there is
    /// none.
    fn loss_warning(&self, disk: &Disk) -> Option<String> {
        let name = name(disk);
        if self.is_needed_for_reads(disk.id) {
            Some(format!(
                "Some footage cannot be read without {name}, and is given up as lost."
            ))
        } else if self.is_repair_scan_current() {
            None
        } else {
            Some(format!(
                "Any footage that only {name} has is given up as lost."
            ))
        }
    }

    /// Moves all footage off `disks`, and stops recording on them.
    pub async fn drain(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let mut plan = Plan::default();
        let mut changes = DiskChanges::default();
        let mut leaving = self.chosen(disks)?;
        leaving.retain(|disk| self.decommission_cause(disk.id) != Some(SubstitutionCause::Drained));
        let mut others = self.open_disks();
        others.retain(|other| leaving.iter().all(|disk| disk.id != other.disk));
        if others.is_empty() && !leaving.is_empty() {
            return Err(Status::failed_precondition(
                "no other disk is in service to take the footage; add one first",
            ));
        }
        for disk in &leaving {
            let size = format_size(self.used(disk.id));
            let count = others.len();
            plan.steps.push(format!(
                "Move {size} from {} to the other disks ({count}), and record no more on it.",
                name(disk)
            ));
            self.undo(&mut changes, disk.id);
            self.substitute(&mut changes, disk.id, SubstitutionCause::Drained, &others);
        }
        if !leaving.is_empty() {
            plan.warnings = self.drain_warnings(&leaving, &others);
        }
        self.apply_unless_preview(plan, changes, preview).await
    }

    /// Warns of the space, redundancy and disk time that would be short after a drain.
    fn drain_warnings(&self, leaving: &[Disk], others: &[Candidate<'_>]) -> Vec<String> {
        let mut warnings = Vec::new();
        let moved: u64 = leaving.iter().map(|disk| self.used(disk.id)).sum();
        let free: u64 = others.iter().map(|disk| self.spare_bytes(disk.disk)).sum();
        if moved > free {
            let lost = format_size(moved - free);
            let free = format_size(free);
            warnings.push(format!(
                "The others have {free} free, so about {lost} of the oldest footage is deleted."
            ));
        }
        let usual = Redundancy::MIRROR.within(others.len() + leaving.len());
        let widest = self
            .streams
            .values()
            .map(|stream| stream.redundancy.unwrap_or(usual))
            .max_by_key(|each| each.width());
        let domains = |disks: &[Candidate<'_>]| {
            disks
                .iter()
                .map(|disk| disk.domain)
                .collect::<BTreeSet<_>>()
                .len()
        };
        match widest {
            Some(widest) if widest.width() > others.len() => warnings.push(format!(
                "Redundancy {widest} needs {} disks, so that footage stays until one is added.",
                widest.width()
            )),
            Some(widest) if domains(others) < widest.width().min(domains(&self.open_disks())) => {
                warnings.push(format!(
                    "Footage with redundancy {widest} may no longer survive the loss of a machine."
                ));
            }
            _ => {}
        }
        let all = others
            .iter()
            .map(|disk| disk.disk)
            .chain(leaving.iter().map(|disk| disk.id));
        let reserved =
            all.map(|disk| self.ledger.reserved(disk)).sum::<f64>() / others.len() as f64;
        if reserved > 1.0 {
            warnings.push(format!(
                "The running streams would need {} of the others' time.",
                format_percent(reserved)
            ));
        }
        warnings
    }

    /// Cancels the draining of `disks`.
    pub async fn restore(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let mut plan = Plan::default();
        let mut changes = DiskChanges::default();
        for disk in self
            .chosen(disks)?
            .iter()
            .filter(|disk| self.decommission_cause(disk.id) == Some(SubstitutionCause::Drained))
        {
            plan.steps.push(format!(
                "Move the footage of {} back to it, and record on it again.",
                name(disk)
            ));
            self.undo(&mut changes, disk.id);
        }
        self.apply_unless_preview(plan, changes, preview).await
    }

    /// Removes `disks` from the cluster for good, and their node too if that was named and is down.
    /// A disk in service must be drained first.
    pub async fn forget(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let mut plan = Plan::default();
        let mut changes = DiskChanges::default();
        let chosen = self.chosen(disks)?;
        plan.warnings
            .extend(self.rebuild_cost(&Vec::from_iter(chosen.iter().map(|disk| disk.id))));
        for disk in chosen {
            let id = disk.id;
            let cause = self.decommission_cause(disk.id);
            if self.in_service.contains_key(&id) && self.decommission_status(id) != "drained" {
                let step = if cause == Some(SubstitutionCause::Drained) {
                    "wait until `stagger status` calls it drained".into()
                } else {
                    format!("first run `stagger disk drain {id}`")
                };
                return Err(Status::failed_precondition(format!(
                    "{} still holds footage; {step}",
                    name(&disk)
                )));
            }
            plan.steps.push(match cause {
                Some(_) => format!("Forget {}.", name(&disk)),
                None => {
                    format!(
                        "Forget {}, and rebuild what it held on the other disks.",
                        name(&disk)
                    )
                }
            });
            plan.warnings.extend(
                self.loss_warning(&disk)
                    .filter(|_| !self.in_service.contains_key(&id)),
            );
            let lost = |each: &Substitution| Substitution {
                cause: SubstitutionCause::Lost,
                ..each.clone()
            };
            let away = self
                .decommissioning(id)
                .filter(|each| each.cause == SubstitutionCause::Away);
            changes
                .substitutions
                .extend(away.map(|each| StoredSubstitution {
                    substitution: lost(each),
                    is_undone: false,
                }));
            if cause.is_none() {
                self.substitute(
                    &mut changes,
                    id,
                    SubstitutionCause::Lost,
                    &self.open_disks(),
                );
            }
            changes.disks.push(Disk {
                is_forgotten: true,
                ..disk
            });
        }
        let node = if let Some(Which::NodeUrl(url)) = &disks.which {
            Some(self.member_at(url)?)
        } else {
            None
        };
        let node = node
            .filter(|member| !member.is_up())
            .map(|member| member.node.clone());
        plan.steps.extend(
            node.iter()
                .map(|node| format!("Forget the node at {}.", node.url)),
        );
        let plan = self.apply_unless_preview(plan, changes, preview).await?;
        if let Some(node) = node.filter(|_| !preview) {
            self.catalog.commit(vec![Node::delete(node.id)]).await?;
            self.nodes.remove(&node.id);
        }
        Ok(plan)
    }

    /// Orders a scrub of `disks`, or of all disks if none is named.
    pub fn scrub(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let mut chosen = if disks.which.is_some() {
            self.chosen(disks)?
        } else {
            self.expected_disks().cloned().collect()
        };
        chosen.retain(|disk| self.in_service.contains_key(&disk.id));
        if !preview {
            for disk in &chosen {
                self.scrubs.insert(disk.id, random_id());
            }
        }
        let step = |disk: &Disk| {
            format!(
                "Check the {} on {} in its idle time.",
                format_size(self.used(disk.id)),
                name(disk)
            )
        };
        Ok(Plan {
            steps: chosen.iter().map(step).collect(),
            warnings: Vec::new(),
        })
    }

    /// Evens out the footage over the disks, and the cameras over the gateways.
    pub async fn rebalance(&mut self, preview: bool) -> Result<Plan, Status> {
        if self.repairing().next().is_some() {
            return Err(Status::failed_precondition(
                "footage is being moved already; wait until `stagger status` shows no repair",
            ));
        }
        let mut plan = Plan::default();
        let mut changes = DiskChanges::default();
        let open = self.open_disks();
        let fill = |disk: &Candidate| DiskFill {
            disk: disk.disk,
            used_bytes: self.used(disk.disk),
            capacity_bytes: disk.weight as u64,
        };
        let mut transfers = plan_rebalance(&open.iter().map(fill).collect::<Vec<_>>());
        // A commit is limited in size, so a large cluster takes several rebalances, fullest disks
        // first.
        transfers.sort_by_key(|transfer| std::cmp::Reverse(transfer.thousandths));
        for transfer in transfers.iter().take(32) {
            let target = |&(disk, bytes): &(DiskId, u64)| Candidate {
                weight: bytes.max(1) as f64,
                ..self.candidate(&self.disks[&disk])
            };
            let cause = SubstitutionCause::Rebalanced {
                thousandths: transfer.thousandths,
                before: now() - CAMERA_DELAY,
            };
            self.substitute(
                &mut changes,
                transfer.from,
                cause,
                &transfer.to.iter().map(target).collect::<Vec<_>>(),
            );
            let size = format_size(transfer.to.iter().map(|&(_, bytes)| bytes).sum());
            let from = name(&self.disks[&transfer.from]);
            let to = match transfer.to[..] {
                [(only, _)] => name(&self.disks[&only]),
                _ => format!("{} emptier disks", transfer.to.len()),
            };
            plan.steps
                .push(format!("Move about {size} from {from} to {to}."));
        }
        let cameras = self.camera_rebalance_moves();
        for (stream, gateway) in &cameras {
            plan.steps.push(format!(
                "Hand camera \"{}\" to the gateway at {}.",
                self.streams[stream].name, self.nodes[gateway].node.url
            ));
        }
        let plan = self.apply_unless_preview(plan, changes, preview).await?;
        for (stream, gateway) in cameras.into_iter().filter(|_| !preview) {
            self.assign_camera(stream, gateway).await?;
        }
        Ok(plan)
    }
}
