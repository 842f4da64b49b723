//! The status of the nodes' banks, and the warnings for removing one.

use stagger_model::DiskId;
use stagger_model::types::units::format_percent;
use stagger_proto::v1;

use super::State;
use super::members::Member;

impl State {
    /// A running node's bank devices, with how much of each is reserved.
    pub(super) fn banks_of(&self, member: &Member) -> Vec<v1::BankDevice> {
        let held = self.ledger.node_load(member.node.id);
        let with_reserved = |device: &v1::BankDevice| {
            let (reserved_time, reserved_space) = held.of_bank(device.group);
            v1::BankDevice {
                reserved_time,
                reserved_space,
                ..device.clone()
            }
        };
        member
            .banks
            .iter()
            .filter(|_| member.serves_disks())
            .map(with_reserved)
            .collect()
    }

    /// Describes the bank devices that have failed, and the disks that have lost blocks with them.
    pub(super) fn bank_problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for member in self.nodes.values().filter(|member| member.serves_disks()) {
            for v1::BankDevice { path, problem, .. } in &member.banks {
                if !problem.is_empty() {
                    problems.push(format!(
                        "bank {path}: {problem}. The disks go on without it, and admit less. If \
                         it is gone for good, run `stagger bank rm {path}`"
                    ));
                }
            }
            for disk in member.disks.iter().filter(|disk| disk.has_just_lost) {
                problems.push(format!(
                    "disk {}: {} of its blocks were on a bank that failed; they come back with \
                     it or from other copies, or else `stagger ls` shows the gaps",
                    disk.path, disk.lost_blocks
                ));
            }
        }
        problems
    }

    /// Returns a warning for each disk of the node at `url` that could not carry its streams
    /// without a bank.
    pub fn warnings_without_bank(&self, url: &str) -> Vec<String> {
        let disks = self
            .nodes
            .values()
            .filter(|member| member.node.url == url)
            .flat_map(|member| &member.disks);
        let needs = disks.map(|disk| {
            (
                &disk.path,
                self.ledger.reserved_without_bank(DiskId(disk.id)),
            )
        });
        let warning = |(path, need)| {
            format!(
                "With no bank, the streams of disk {path} would need {} of its time, and viewers \
                 would be stopped.",
                format_percent(need)
            )
        };
        needs.filter(|&(_, need)| need > 1.0).map(warning).collect()
    }
}
