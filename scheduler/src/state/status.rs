//! What the cluster says of itself.

use stagger_model::access::Holder;
use stagger_model::admission::Limits;
use stagger_model::placement::spans_domains;
use stagger_model::units::{show_duration, show_share, show_size};
use stagger_model::{DiskId, Layout, Redundancy, StreamId};
use stagger_proto::now;
use stagger_proto::v1::{self, Access, DiskState, StreamKind};

use super::State;
use super::members::Member;
use super::tokens::NOTICE;
use crate::catalog::records::{Source, Stream, USUAL_RATE};

fn room((cameras, viewers): (u64, u64)) -> v1::Room {
    v1::Room { bytes_per_second: USUAL_RATE.0, cameras, viewers }
}

fn disk_problem(status: &v1::DiskStatus) -> Option<String> {
    let disk = status.disk.as_ref()?;
    let problem = if !disk.problem.is_empty() {
        disk.problem.clone()
    } else if disk.is_starved {
        "held footage fills it, so it records nothing; release a hold with `stagger hold rm`, or add a disk".into()
    } else if disk.is_set_aside {
        "it is too slow, and is set aside: recordings avoid it if they can, and try it again in 10 minutes; check the drive".into()
    } else if disk.unmended_blocks > 0 {
        format!(
            "reads found damage in {} blocks that are not mended yet; check the drive",
            disk.unmended_blocks
        )
    } else if disk.overloaded {
        let cause = match disk.slowdown {
            1.2.. => format!(
                "it is overloaded, taking {:.1} times as long as its profile says,",
                disk.slowdown
            ),
            _ => "it was overloaded in the last minute,".into(),
        };
        let (missed, shed) = (disk.missed_deadlines, disk.shed_viewers);
        format!(
            "{cause} and has missed {missed} deadlines and stopped {shed} viewers; check the drive and what else uses it"
        )
    } else if status.reserved_time > 1.5 {
        format!(
            "its streams need {} of its time; lower their rates, or add a disk",
            show_share(status.reserved_time)
        )
    } else {
        return None;
    };
    Some(format!("disk {}: {problem}", disk.path))
}

impl State {
    pub fn status(&self) -> v1::ClusterStatus {
        let disks = self.disk_statuses();
        let forecasts = self.forecasts();
        let stream = |id| v1::StreamStatus {
            forecast_seconds: forecasts.get(id).map(|kept| kept.as_secs()),
            ..self.describe(&self.streams[id])
        };
        let is_head = |id: &&StreamId| self.head_of(&self.streams[id]).id == **id;
        let streams: Vec<_> = self.names.values().filter(is_head).map(stream).collect();
        let archive = self.archive_status();
        let mut problems = Vec::new();
        if disks.is_empty() {
            problems
                .push("there are no disks; start `stagger device-manager --disk PATH:SIZE`".into());
        }
        problems.extend(disks.iter().filter_map(disk_problem));
        problems.extend(self.bank_problems());
        problems.extend(self.repair_problems());
        problems.extend(self.node_problems());
        problems.extend(self.catalog_problems());
        problems.extend(self.space_problems());
        problems.extend(self.token_problems());
        problems.extend(self.analytics_problems());
        problems.extend(self.security_problems());
        problems.extend(self.options.webhooks.iter().filter_map(|webhook| webhook.problem()));
        problems.extend(
            archive
                .iter()
                .filter(|archive| !archive.problem.is_empty())
                .map(|archive| format!("archive: {}", archive.problem)),
        );
        // A camera that is away has one problem, and not one for each of its resolutions.
        let troubled = streams.iter().flat_map(|stream| {
            if stream.problem.is_empty() {
                &stream.layers[..]
            } else {
                std::slice::from_ref(stream)
            }
        });
        let troubled = troubled.filter(|stream| !stream.problem.is_empty());
        problems.extend(troubled.map(|stream| format!("{}: {}", stream.name, stream.problem)));
        let health = match () {
            () if self.in_service.is_empty() => "down",
            () if problems.is_empty() => "ok",
            () => "degraded",
        };
        // It is only a forecast, and nothing is failing yet.
        problems.extend(streams.iter().filter_map(crate::alerts::shortfall));
        let viewers = self.leases.values().filter(|lease| lease.terms.access == Access::Play);
        v1::ClusterStatus {
            cluster: self.trust.cluster.0,
            health: health.into(),
            analytics_url: self.analytics_url().unwrap_or_default(),
            version: stagger_proto::VERSION.into(),
            archive,
            evidence_key: self.notary().fingerprint(),
            leader: self.options.url.clone(),
            standbys: self.standbys.borrow().clone(),
            repair: self.repair_progress(),
            problems,
            nodes: self.nodes.values().map(|member| self.node_status(member)).collect(),
            missed_deadlines: disks
                .iter()
                .flat_map(|status| &status.disk)
                .map(|disk| disk.missed_deadlines)
                .sum(),
            admission: self.ledger.policy().to_string(),
            waiting: self.waiting.len() as u32,
            room: Some(self.cluster_room(&disks)),
            disks,
            streams,
            viewers: viewers.count() as u32,
        }
    }

    /// A token that is limited to streams learns nothing of any other, nor of the machines.
    pub fn status_for(&self, holder: &Holder) -> v1::ClusterStatus {
        let mut all = self.status();
        if holder.streams.is_empty() {
            return all;
        }
        all.streams.retain(|stream| stream.name.parse().is_ok_and(|name| holder.covers(&name)));
        let troubled = all.streams.iter().filter(|stream| !stream.problem.is_empty());
        let problems: Vec<_> =
            troubled.map(|stream| format!("{}: {}", stream.name, stream.problem)).collect();
        let health =
            if all.health == "degraded" && problems.is_empty() { "ok".into() } else { all.health };
        let v1::ClusterStatus {
            cluster,
            leader,
            version,
            streams,
            evidence_key,
            admission,
            room,
            analytics_url,
            ..
        } = all;
        v1::ClusterStatus {
            cluster,
            health,
            leader,
            version,
            problems,
            streams,
            evidence_key,
            admission,
            room,
            analytics_url,
            ..Default::default()
        }
    }

    fn security_problems(&self) -> Vec<String> {
        let running = || self.nodes.values().filter(|member| member.is_up());
        let mut expiries: std::collections::BTreeMap<_, _> =
            running().map(|member| (&member.node.url, member.certificate_expires)).collect();
        expiries.insert(&self.options.url, self.options.links.tls().expires());
        let expiring = expiries.into_iter().filter_map(|(url, expires)| {
            let left = Some(expires?.since(now())).filter(|&left| left < NOTICE)?;
            Some(format!("node {url}: its certificate has {} left; replace its files, as with `stagger tls issue`", show_duration(left)))
        });
        let bare = running().filter(|member| member.has_key).flat_map(|member| {
            let disks = member
                .disks
                .iter()
                .filter(|disk| disk.state() == DiskState::Ok && !disk.is_encrypted);
            let banks = member
                .banks
                .iter()
                .filter(|bank| bank.state() == DiskState::Ok && !bank.is_encrypted);
            const WHY: &str = "it was made without --disk-key, so it is not encrypted";
            let disks = disks.map(|disk| {
                format!(
                    "disk {}: {WHY}; run `stagger disk replace {} PATH:SIZE`",
                    disk.path,
                    DiskId(disk.id)
                )
            });
            disks.chain(banks.map(|bank| {
                format!("bank {}: {WHY}; `stagger bank rm` it, and add a new one", bank.path)
            }))
        });
        expiring.chain(bare).collect()
    }

    fn repair_problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        let exposed =
            self.repairing().filter(|disk| disk.is_exposed).filter_map(|disk| disk.repair);
        if let bytes @ 1.. = exposed.map(|repair| repair.left_bytes).sum() {
            problems.push(format!(
                "about {} of copies and parity is lacking, and is being made up",
                show_size(bytes)
            ));
        }
        for disk in self.disks.values() {
            let report = self
                .repairing()
                .find(|report| report.id == disk.id.0 && !report.problem.is_empty());
            problems.extend(report.map(|report| format!("disk {}: {}", disk.path, report.problem)));
            if !self.in_service.contains_key(&disk.id)
                && self.is_missed(disk.id)
                && !disk.is_forgotten
            {
                problems.push(format!(
                    "disk {}: some of its footage has no other copy; bring it back",
                    disk.path
                ));
            } else if self.retirement(disk.id).is_some() && self.is_stranded(disk.id) {
                problems.push(format!(
                    "disk {}: some of its footage has too few other disks to go to; add one",
                    disk.path
                ));
            }
        }
        problems
    }

    /// One with disks is named by their problems.
    fn node_problems(&self) -> impl Iterator<Item = String> {
        let down = self.nodes.values().filter(|member| self.knows_load() && !member.is_up());
        down.filter(|member| self.expected().all(|disk| disk.node != member.node.id)).map(
            |member| {
                let url = &member.node.url;
                format!("node {url} does not answer; start it, or run `stagger node forget {url}`")
            },
        )
    }

    /// What becomes of a disk that is out of service, and what to do if it stays so.
    fn outlook(&self, disk: DiskId) -> String {
        let away =
            self.absences.get(&disk).map(|absence| absence.since.elapsed()).unwrap_or_default();
        let fate = match self.retirement_word(disk) {
            "" => format!(
                "is rebuilt elsewhere in {}",
                show_duration(self.options.rebuild_after.saturating_sub(away))
            ),
            "rebuilt" => "has been rebuilt elsewhere".into(),
            _ => "is being rebuilt elsewhere".into(),
        };
        let node = self.disks.get(&disk).and_then(|disk| self.nodes.get(&disk.node));
        let step = match node.filter(|member| !member.is_up()) {
            Some(member) => format!("`stagger node forget {}`", member.node.url),
            None => format!("`stagger disk replace {disk} PATH` or `stagger disk forget {disk}`"),
        };
        format!("Its footage {fate}. If it is gone for good, run {step}")
    }

    /// If new streams spread evenly over the disks, and each node's memory and network allow.
    fn cluster_room(&self, disks: &[v1::DiskStatus]) -> v1::Room {
        let (mut copies, mut viewers) = (0, 0);
        for &node in self.nodes.keys() {
            let rooms =
                || disks.iter().filter(|disk| disk.node == node.0).flat_map(|disk| disk.room);
            let most = self.ledger.node_room(node, USUAL_RATE);
            copies += rooms().map(|room| room.cameras).sum::<u64>().min(most.0);
            viewers += rooms().map(|room| room.viewers).sum::<u64>().min(most.1);
        }
        let width = Redundancy::MIRROR.within(self.in_service.len()).width() as u64;
        room((
            copies / width,
            if self.ledger.policy().books_standby() { viewers / width } else { viewers },
        ))
    }

    fn node_status(&self, member: &Member) -> v1::NodeStatus {
        let roles = [
            ("device-manager", member.disks_heard),
            ("gateway", member.gateway_heard),
            ("analytics", member.analytics_heard),
        ];
        let (node, held) = (&member.node, self.ledger.held(member.node.id));
        v1::NodeStatus {
            node: Some(v1::Node {
                id: node.id.0,
                cluster: self.trust.cluster.0,
                url: node.url.clone(),
                domain: node.domain.clone(),
                version: member.version.clone(),
                certificate_expires: member.certificate_expires.map(|time| time.0),
                trust_version: member.trust_version,
            }),
            roles: roles
                .into_iter()
                .filter(|role| role.1.is_some())
                .map(|role| role.0.into())
                .collect(),
            up: member.is_up(),
            banks: self.banks_of(member),
            limits: member.limits,
            reserved: member.limits.map(|_| {
                Limits {
                    memory_bytes: held.memory_bytes(),
                    network: held.network(),
                    bus: Some(held.bus()),
                }
                .into()
            }),
        }
    }

    /// The disks that nodes report, and those that the catalog expects and nobody does.
    fn disk_statuses(&self) -> Vec<v1::DiskStatus> {
        let status = |node: stagger_model::NodeId, mut disk: v1::Disk| {
            let id = DiskId(disk.id);
            if self.disks.contains_key(&id)
                && !self.in_service.contains_key(&id)
                && !disk.problem.is_empty()
            {
                disk.problem = format!("{}. {}", disk.problem, self.outlook(id));
            }
            disk.scrub_seconds_left = disk.scrub_seconds_left.or(self.scrubs.get(&id).map(|_| 0));
            v1::DiskStatus {
                node: node.0,
                reserved_time: self.ledger.reserved(id),
                room: Some(room(if self.retirement(id).is_some() {
                    (0, 0)
                } else {
                    self.ledger.room(id, USUAL_RATE)
                })),
                retirement: self.retirement_word(id).into(),
                repair: self
                    .repairing()
                    .find(|report| report.id == id.0)
                    .and_then(|report| report.repair),
                disk: Some(disk),
            }
        };
        let mut disks = Vec::new();
        for member in self.nodes.values().filter(|member| member.serves_disks()) {
            for mut disk in member.disks.iter().cloned() {
                if let Some(why) = self.check_single(DiskId(disk.id), member.node.id) {
                    disk.set_state(DiskState::Failed);
                    disk.problem = why;
                } else if self.disks.get(&DiskId(disk.id)).is_some_and(|known| known.is_forgotten) {
                    continue;
                }
                disks.push(status(member.node.id, disk));
            }
        }
        for record in self.expected() {
            if disks.iter().flat_map(|status| &status.disk).any(|disk| disk.id == record.id.0) {
                continue;
            }
            let member = self.nodes.get(&record.node);
            let (state, problem) = match member.filter(|member| !member.serves_disks()) {
                Some(member) => (
                    DiskState::Offline,
                    format!("its node {} does not answer; start it", member.node.url),
                ),
                None => {
                    (DiskState::Missing, "its node runs without it; give it with --disk".into())
                }
            };
            let (id, path, state) = (record.id.0, record.path.clone(), state.into());
            disks.push(status(
                record.node,
                v1::Disk { id, path, state, problem, ..Default::default() },
            ));
        }
        disks
    }

    pub(super) fn describe(&self, stream: &Stream) -> v1::StreamStatus {
        let lease = self.recording(stream);
        let layout = lease.and_then(|lease| lease.terms.layout.as_ref());
        let (kind, url) = match &stream.source {
            Source::Camera { shown_url, .. } => (StreamKind::Camera, shown_url.clone()),
            Source::Feed => (StreamKind::Feed, String::new()),
            Source::Clip { .. } => (StreamKind::Clip, String::new()),
        };
        let (state, problem) = self.state_of(stream);
        let retention = &stream.retention;
        let usual = Redundancy::MIRROR.within(self.expected().count());
        let durable_until = lease.and_then(|lease| lease.report.durable_until);
        let mut layers: Vec<_> = self.layers_of(&stream.name).collect();
        layers.sort_by_key(|layer| (layer.level(), std::cmp::Reverse(layer.rate)));
        v1::StreamStatus {
            layers: layers.into_iter().map(|layer| self.describe(layer)).collect(),
            scan: stream.scan.to_string(),
            id: stream.id.0,
            name: stream.name.to_string(),
            kind: kind.into(),
            state: state.into(),
            problem,
            url,
            bytes_per_second: stream.rate.0,
            keep_seconds: retention.keep_seconds.unwrap_or(0),
            keep_bytes: retention.keep_bytes.unwrap_or(0),
            minimum_seconds: retention.minimum_seconds.unwrap_or(0),
            archive_after_seconds: retention.archive_after_seconds.unwrap_or(0),
            archives_holds: retention.archives_holds,
            archive_keep_seconds: retention.archive_keep_seconds.unwrap_or(0),
            holds: retention.holds.iter().map(Into::into).collect(),
            stored_bytes: self
                .uses_of(stream.id)
                .map(|each| each.share.bytes + each.held_bytes)
                .sum(),
            held_bytes: self.uses_of(stream.id).map(|each| each.held_bytes).sum(),
            forecast_seconds: None,
            redundancy: stream.redundancy.unwrap_or(usual).to_string(),
            recorded_as: layout.map(|layout| layout.redundancy().to_string()).unwrap_or_default(),
            survives: layout.map_or("", |layout| self.survives(layout)).into(),
            durable_until: durable_until.or(stream.durable_until.map(|time| time.0)),
        }
    }

    fn survives(&self, layout: &Layout) -> &'static str {
        match layout.redundancy().parity() {
            0 => "nothing",
            _ if spans_domains(layout, |disk| self.domain_of(disk)) => "a machine",
            _ => "a disk",
        }
    }

    fn state_of(&self, stream: &Stream) -> (&'static str, String) {
        let Some(lease) = self.recording(stream) else {
            return match &stream.source {
                Source::Camera { .. } if !self.knows_load() => ("connecting", String::new()),
                Source::Camera { .. } => {
                    let idle = "no gateway is recording it; start `stagger gateway`";
                    ("offline", self.refusals.get(&stream.id).map_or(idle, |why| why).into())
                }
                Source::Clip { complete: false } => (
                    "incomplete",
                    "its import was cut short; `stagger rm` it and import it again".into(),
                ),
                _ => ("stored", String::new()),
            };
        };
        let report = &lease.report;
        let wanted =
            stream.redundancy.unwrap_or(Redundancy::MIRROR.within(self.expected().count()));
        let layout = lease.terms.layout.as_ref();
        if !report.source_problem.is_empty() {
            ("offline", report.source_problem.clone())
        } else if lease.terms.access == Access::Import {
            ("importing", String::new())
        } else if !report.disk_problem.is_empty() {
            ("recording", report.disk_problem.clone())
        } else if let Some(rates) =
            lease.measured().filter(|rates| rates.mean > stream.rate.times(1.5))
        {
            let problem = format!(
                "it sends {}, far above its rate of {}; correct that with `stagger set --rate`",
                rates.mean, stream.rate
            );
            ("recording", problem)
        } else if report.durable_until.is_none() {
            ("connecting", String::new())
        } else if layout.is_some_and(|layout| layout.redundancy().parity() < wanted.parity()) {
            let problem =
                format!("too few disks are in service for redundancy {wanted}; add or mend one");
            ("recording", problem)
        } else {
            ("recording", String::new())
        }
    }
}
