//! The problems in the status, other than those of single streams. Each says what to do next.

use stagger_model::DiskId;
use stagger_model::types::units::{format_duration, format_percent, format_size};
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::now;

use crate::state::State;
use crate::state::tokens::EXPIRY_NOTICE;

/// The most serious problem of a disk, if it has any.
fn disk_problem(status: &v1::DiskStatus) -> Option<String> {
    let disk = status.disk.as_ref()?;
    let problem = if !disk.problem.is_empty() {
        disk.problem.clone()
    } else if disk.is_starved {
        "held footage fills it, so it records nothing; release a hold with `stagger hold rm`, or \
         add a disk"
            .into()
    } else if disk.is_set_aside {
        "it is too slow, and is set aside: recordings avoid it if they can, and try it again in \
         10 minutes; check the drive"
            .into()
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
        let missed = disk.missed_deadlines;
        let shed = disk.shed_viewers;
        format!(
            "{cause} and has missed {missed} deadlines and stopped {shed} viewers; check the \
             drive and what else uses it"
        )
    } else if status.reserved_time > 1.5 {
        format!(
            "its streams need {} of its time; lower their rates, or add a disk",
            format_percent(status.reserved_time)
        )
    } else {
        return None;
    };
    Some(format!("disk {}: {problem}", disk.path))
}

impl State {
    /// All problems of the cluster that affect its health, other than those of single streams.
    pub(super) fn problems(
        &self,
        disks: &[v1::DiskStatus],
        archive: Option<&v1::ArchiveStatus>,
    ) -> Vec<String> {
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
        problems.extend(self.refusal_problems());
        problems.extend(
            self.clock
                .mismatch_warning()
                .filter(|_| self.clock.is_suspect()),
        );
        problems.extend(self.token_problems());
        problems.extend(self.analytics_problems());
        problems.extend(self.security_problems());
        problems.extend(
            self.options
                .webhooks
                .iter()
                .filter_map(|webhook| webhook.problem()),
        );
        let archive = archive.filter(|archive| !archive.problem.is_empty());
        problems.extend(archive.map(|archive| format!("archive: {}", archive.problem)));
        problems
    }

    /// Reports expiring certificates, and storage that is unencrypted although a disk key is in
    /// use.
    fn security_problems(&self) -> Vec<String> {
        let running = || self.nodes.values().filter(|member| member.is_up());
        let mut expiries: std::collections::BTreeMap<_, _> = running()
            .map(|member| (&member.node.url, member.certificate_expires))
            .collect();
        expiries.insert(
            &self.options.url,
            self.options.channels.tls().certificate_expiry(),
        );
        let expiring = expiries.into_iter().filter_map(|(url, expires)| {
            let left = Some(expires?.since(now())).filter(|&left| left < EXPIRY_NOTICE)?;
            Some(format!(
                "node {url}: its certificate has {} left; replace its files, as with `stagger \
                 tls issue`",
                format_duration(left)
            ))
        });
        let unencrypted = running()
            .filter(|member| member.has_key)
            .flat_map(|member| {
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
                    format!(
                        "bank {}: {WHY}; `stagger bank rm` it, and add a new one",
                        bank.path
                    )
                }))
            });
        let has_key = running().any(|member| member.has_key);
        let clear_archives = self.archive.unencrypted().filter(|_| has_key).map(|url| {
            format!(
                "node {url}: the disks are encrypted, and what it archives is not; give it \
                 --disk-key"
            )
        });
        expiring.chain(unencrypted).chain(clear_archives).collect()
    }

    /// Reports missing redundancy, and repairs that cannot proceed.
    fn repair_problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        let exposed = self
            .repairing()
            .filter(|disk| disk.is_exposed && !disk.lacks_room)
            .filter_map(|disk| disk.repair);
        let bytes: u64 = exposed.map(|repair| repair.left_bytes).sum();
        if bytes > 0 {
            problems.push(format!(
                "about {} of copies and parity is lacking, and is being made up",
                format_size(bytes)
            ));
        }
        let bytes = self.bytes_without_room();
        if bytes > 0 {
            problems.push(format!(
                "the disks have no room for about {} of lacking copies and parity; bring back \
                 any disk that is away, or run `stagger repair` to see what making room would \
                 delete",
                format_size(bytes)
            ));
        }
        for disk in self.disks.values() {
            let report = self
                .disks_needing_repair()
                .find(|report| report.id == disk.id.0 && !report.problem.is_empty());
            problems.extend(report.map(|report| format!("disk {}: {}", disk.path, report.problem)));
            if !self.in_service.contains_key(&disk.id)
                && self.is_needed_for_reads(disk.id)
                && !disk.is_forgotten
            {
                problems.push(format!(
                    "disk {}: some of its footage has no other copy; bring it back",
                    disk.path
                ));
            } else if self.decommission_cause(disk.id).is_some() && self.is_stranded(disk.id) {
                problems.push(format!(
                    "disk {}: some of its footage has too few other disks to go to; add one",
                    disk.path
                ));
            }
        }
        problems
    }

    /// Reports the nodes without disks that are down. A node with disks is reported through its
    /// disks.
    fn node_problems(&self) -> impl Iterator<Item = String> {
        let down = self
            .nodes
            .values()
            .filter(|member| self.is_warmed_up() && !member.is_up());
        down.filter(|member| {
            self.expected_disks()
                .all(|disk| disk.node != member.node.id)
        })
        .map(|member| {
            let url = &member.node.url;
            format!("node {url} does not answer; start it, or run `stagger node forget {url}`")
        })
    }
}
