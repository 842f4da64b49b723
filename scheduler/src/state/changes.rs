//! An operator's changes to the disks. Each works out its whole plan before it changes anything.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::layout::placement::Candidate;
use stagger_model::layout::substitution::{Cause, Substitution};
use stagger_model::lifecycle::repair::{Fill, evening_out};
use stagger_model::types::units::{show_share, show_size};
use stagger_model::{DiskId, Redundancy};
use stagger_proto::v1::change_disks_request::Disks;
use stagger_proto::v1::change_disks_request::disks::Which;
use stagger_proto::v1::{self, Plan};
use stagger_rpc::tls::place_of;
use stagger_rpc::{invalid, now, random_id};
use tonic::Status;

use super::State;
use super::members::Member;
use super::retirement::Revision;
use crate::catalog::records::{Disk, Node, Record, StoredSubstitution};

/// A take that begins on being told of a rebalance is dated no further back than this.
const CAMERA_DELAY: Duration = Duration::from_secs(1);

fn name(disk: &Disk) -> String {
    format!("disk {} ({})", disk.id, disk.path)
}

impl State {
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

    fn member_at(&self, url: &str) -> Result<&Member, Status> {
        let url = self.options.links.tls().url(url).map_err(invalid)?;
        let found = self
            .nodes
            .values()
            .filter(|member| place_of(&member.node.url) == place_of(&url))
            .max_by_key(|member| member.is_up());
        found.ok_or_else(|| {
            Status::not_found(format!(
                "there is no node at {url}; `stagger status` lists them"
            ))
        })
    }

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
                    .expected()
                    .filter(|disk| disk.node == node)
                    .cloned()
                    .collect())
            }
        }
    }

    fn used(&self, disk: DiskId) -> u64 {
        self.reported(disk).map_or(0, |disk| disk.used_bytes)
    }

    /// The running device manager at `url`, or with none, the only one.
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
        match member.serves_disks() {
            true => Ok(url.clone()),
            false => Err(Status::failed_precondition(format!(
                "no device manager is running at {url}; start it"
            ))),
        }
    }

    pub fn device_manager_of(&self, disk: u64) -> Result<String, Status> {
        let node = self.nodes.get(&self.disk(disk)?.node);
        self.device_manager(node.map_or("", |member| &member.node.url))
    }

    pub fn is_in_service(&self, disk: u64) -> bool {
        self.in_service.contains_key(&DiskId(disk))
    }

    /// For a disk that a node has just been told to open, which may be one that was forgotten.
    pub async fn welcome(&mut self, disk: u64) -> Result<(), Status> {
        let mut revision = Revision::default();
        if let Some(known) = self
            .disks
            .get(&DiskId(disk))
            .filter(|disk| disk.is_forgotten)
        {
            revision.disks.push(Disk {
                is_forgotten: false,
                ..known.clone()
            });
            self.undo(&mut revision, known.id);
        }
        self.revise(revision).await
    }

    async fn carry_out(
        &mut self,
        plan: Plan,
        revision: Revision,
        preview: bool,
    ) -> Result<Plan, Status> {
        if !preview {
            self.revise(revision).await?;
        }
        Ok(plan)
    }

    pub async fn replace(
        &mut self,
        old: u64,
        new: &v1::OpenDiskReply,
        preview: bool,
    ) -> Result<Plan, Status> {
        let (old, mut plan, mut revision) = (
            self.disk(old)?.clone(),
            Plan::default(),
            Revision::default(),
        );
        if new.disk == old.id.0 {
            return Err(invalid(format!(
                "that is {} itself; give the path of its successor",
                name(&old)
            )));
        }
        let (is_working, used) = (self.in_service.contains_key(&old.id), self.used(old.id));
        plan.steps.push(match is_working {
            true => format!("Move {} from {} to it.", show_size(used), name(&old)),
            false => format!(
                "Rebuild on it what {} held, and forget that disk.",
                name(&old)
            ),
        });
        plan.warnings
            .extend(self.loss_warning(&old).filter(|_| !is_working));
        if (1..used).contains(&new.size_bytes) {
            plan.warnings.push(format!(
                "It is too small for all that, so {} of the oldest is deleted.",
                show_size(used - new.size_bytes)
            ));
        }
        if !preview {
            let (to, cause) = (
                [self.candidate(self.disk(new.disk)?)],
                if is_working {
                    Cause::Drained
                } else {
                    Cause::Lost
                },
            );
            self.undo(&mut revision, old.id);
            self.substitute(&mut revision, old.id, cause, &to);
            revision.disks.extend((!is_working).then_some(Disk {
                is_forgotten: true,
                ..old
            }));
        }
        self.carry_out(plan, revision, preview).await
    }

    fn loss_warning(&self, disk: &Disk) -> Option<String> {
        let name = name(disk);
        match self.is_missed(disk.id) {
            true => Some(format!(
                "Some footage cannot be read without {name}, and is given up as lost."
            )),
            false if self.is_surveyed() => None,
            false => Some(format!(
                "Any footage that only {name} has is given up as lost."
            )),
        }
    }

    pub async fn drain(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let (mut plan, mut revision, mut leaving) =
            (Plan::default(), Revision::default(), self.chosen(disks)?);
        leaving.retain(|disk| self.retirement(disk.id) != Some(Cause::Drained));
        let mut others = self.open_disks();
        others.retain(|other| leaving.iter().all(|disk| disk.id != other.disk));
        if others.is_empty() && !leaving.is_empty() {
            return Err(Status::failed_precondition(
                "no other disk is in service to take the footage; add one first",
            ));
        }
        for disk in &leaving {
            let (size, count) = (show_size(self.used(disk.id)), others.len());
            plan.steps.push(format!(
                "Move {size} from {} to the other disks ({count}), and record no more on it.",
                name(disk)
            ));
            self.undo(&mut revision, disk.id);
            self.substitute(&mut revision, disk.id, Cause::Drained, &others);
        }
        if !leaving.is_empty() {
            plan.warnings = self.drain_warnings(&leaving, &others);
        }
        self.carry_out(plan, revision, preview).await
    }

    fn drain_warnings(&self, leaving: &[Disk], others: &[Candidate<'_>]) -> Vec<String> {
        let mut warnings = Vec::new();
        let moved: u64 = leaving.iter().map(|disk| self.used(disk.id)).sum();
        let free: u64 = others.iter().map(|disk| self.spare_bytes(disk.disk)).sum();
        if moved > free {
            let (free, lost) = (show_size(free), show_size(moved - free));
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
                show_share(reserved)
            ));
        }
        warnings
    }

    pub async fn restore(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let (mut plan, mut revision) = (Plan::default(), Revision::default());
        for disk in self
            .chosen(disks)?
            .iter()
            .filter(|disk| self.retirement(disk.id) == Some(Cause::Drained))
        {
            plan.steps.push(format!(
                "Move the footage of {} back to it, and record on it again.",
                name(disk)
            ));
            self.undo(&mut revision, disk.id);
        }
        self.carry_out(plan, revision, preview).await
    }

    pub async fn forget(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let (mut plan, mut revision) = (Plan::default(), Revision::default());
        let chosen = self.chosen(disks)?;
        plan.warnings
            .extend(self.rebuild_cost(&Vec::from_iter(chosen.iter().map(|disk| disk.id))));
        for disk in chosen {
            let (id, cause) = (disk.id, self.retirement(disk.id));
            if self.in_service.contains_key(&id) && self.retirement_word(id) != "drained" {
                let step = if cause == Some(Cause::Drained) {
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
                cause: Cause::Lost,
                ..each.clone()
            };
            let away = self.retiring(id).filter(|each| each.cause == Cause::Away);
            revision
                .substitutions
                .extend(away.map(|each| StoredSubstitution {
                    substitution: lost(each),
                    is_undone: false,
                }));
            if cause.is_none() {
                self.substitute(&mut revision, id, Cause::Lost, &self.open_disks());
            }
            revision.disks.push(Disk {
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
        let plan = self.carry_out(plan, revision, preview).await?;
        if let Some(node) = node.filter(|_| !preview) {
            self.catalog.commit(vec![Node::delete(node.id)]).await?;
            self.nodes.remove(&node.id);
        }
        Ok(plan)
    }

    pub fn scrub(&mut self, disks: &Disks, preview: bool) -> Result<Plan, Status> {
        let mut chosen = if disks.which.is_some() {
            self.chosen(disks)?
        } else {
            self.expected().cloned().collect()
        };
        chosen.retain(|disk| self.in_service.contains_key(&disk.id));
        self.scrubs.extend(
            chosen
                .iter()
                .filter(|_| !preview)
                .map(|disk| (disk.id, random_id())),
        );
        let step = |disk: &Disk| {
            format!(
                "Check the {} on {} in its idle time.",
                show_size(self.used(disk.id)),
                name(disk)
            )
        };
        Ok(Plan {
            steps: chosen.iter().map(step).collect(),
            warnings: Vec::new(),
        })
    }

    pub async fn rebalance(&mut self, preview: bool) -> Result<Plan, Status> {
        if self.repairing().next().is_some() {
            return Err(Status::failed_precondition(
                "footage is being moved already; wait until `stagger status` shows no repair",
            ));
        }
        let (mut plan, mut revision, open) =
            (Plan::default(), Revision::default(), self.open_disks());
        let fill = |disk: &Candidate| Fill {
            disk: disk.disk,
            used_bytes: self.used(disk.disk),
            capacity_bytes: disk.weight as u64,
        };
        let mut transfers = evening_out(&open.iter().map(fill).collect::<Vec<_>>());
        // One commit holds only so many, so a large cluster takes several rounds, the fullest first.
        transfers.sort_by_key(|transfer| std::cmp::Reverse(transfer.thousandths));
        for transfer in transfers.iter().take(32) {
            let target = |&(disk, bytes): &(DiskId, u64)| Candidate {
                weight: bytes.max(1) as f64,
                ..self.candidate(&self.disks[&disk])
            };
            let cause = Cause::Evened {
                thousandths: transfer.thousandths,
                before: now() - CAMERA_DELAY,
            };
            self.substitute(
                &mut revision,
                transfer.from,
                cause,
                &transfer.to.iter().map(target).collect::<Vec<_>>(),
            );
            let (size, from) = (
                show_size(transfer.to.iter().map(|to| to.1).sum()),
                name(&self.disks[&transfer.from]),
            );
            let to = match transfer.to[..] {
                [(only, _)] => name(&self.disks[&only]),
                _ => format!("{} emptier disks", transfer.to.len()),
            };
            plan.steps
                .push(format!("Move about {size} from {from} to {to}."));
        }
        let cameras = self.sharing_out();
        for (stream, gateway) in &cameras {
            plan.steps.push(format!(
                "Hand camera \"{}\" to the gateway at {}.",
                self.streams[stream].name, self.nodes[gateway].node.url
            ));
        }
        let plan = self.carry_out(plan, revision, preview).await?;
        for (stream, gateway) in cameras.into_iter().filter(|_| !preview) {
            self.give_camera(stream, gateway).await?;
        }
        Ok(plan)
    }
}
