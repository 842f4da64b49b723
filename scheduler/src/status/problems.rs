//! The problems in the status, other than those of single streams. Each says what to do next.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::types::access::{Role, TokenInfo};
use stagger_model::types::units::{
    format_duration, format_duration_in_words, format_percent, format_size,
};
use stagger_model::{DiskId, StreamId};
use stagger_node::manifest::format_time;
use stagger_proto::v1::{self, DiskState};

use super::view::{OwnReport, View};
use super::warnings::space_problems;
use crate::core::plans::rebuild::absent_foreign_nodes;
use crate::core::recovery::{ForeignNode, STALE_PROBLEM};

/// How long before an expiry that would stop recordings the status begins to warn.
const EXPIRY_NOTICE: Duration = Duration::from_secs(14 * 86_400);
/// A stream whose archiving is further behind than this is reported as a problem.
const MAX_BACKLOG_SECONDS: u64 = 3 * 3600;

/// All problems of the cluster that affect its health, other than those of single streams.
pub fn problems(
    view: &View,
    own: &OwnReport,
    disks: &[v1::DiskStatus],
    archive: Option<&v1::ArchiveStatus>,
) -> Vec<String> {
    let mut problems = Vec::new();
    if disks.is_empty() {
        problems.push("there are no disks; start `stagger device-manager --disk PATH:SIZE`".into());
    }
    problems.extend(disks.iter().filter_map(disk_problem));
    problems.extend(bank_problems(view));
    problems.extend(repair_problems(view));
    problems.extend(node_problems(view));
    problems.extend(catalog_problems(view, own));
    problems.extend(space_problems(view));
    problems.extend(refusal_problems(view));
    problems.extend(clock_warning(view).filter(|_| view.state.retention.clock.is_suspect()));
    problems.extend(token_problems(view));
    let analytics = view
        .state
        .analytics
        .running(&view.state.membership)
        .into_iter()
        .flat_map(|(_, report)| &report.problems);
    problems.extend(analytics.map(|problem| format!("analytics: {problem}")));
    problems.extend(security_problems(view, own));
    problems.extend(own.webhook_problems.clone());
    let archive = archive.filter(|archive| !archive.problem.is_empty());
    problems.extend(archive.map(|archive| format!("archive: {}", archive.problem)));
    problems
}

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

/// Reports expiring certificates, and storage that is unencrypted although a disk key is in
/// use.
fn security_problems(view: &View, own: &OwnReport) -> Vec<String> {
    let running = || {
        view.state
            .membership
            .members()
            .filter(|member| member.is_up())
    };
    let mut expiries: BTreeMap<_, _> = running()
        .map(|member| {
            (
                &member.node.url,
                member
                    .report
                    .as_ref()
                    .and_then(|report| report.certificate_expires),
            )
        })
        .collect();
    expiries.insert(&own.url, own.certificate_expires);
    let expiring = expiries.into_iter().filter_map(|(url, expires)| {
        let left = Some(expires?.since(view.now.wall)).filter(|&left| left < EXPIRY_NOTICE)?;
        Some(format!(
            "node {url}: its certificate has {} left; replace its files, as with `stagger \
                 tls issue`",
            format_duration(left)
        ))
    });
    let unencrypted = running()
        .map(|member| view.hardware(member))
        .filter(|hardware| hardware.has_key)
        .flat_map(|hardware| {
            let disks = hardware
                .disks
                .iter()
                .filter(|disk| disk.state() == DiskState::Ok && !disk.is_encrypted);
            let banks = hardware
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
    let has_key = running().any(|member| view.hardware(member).has_key);
    let clear_archives = view
        .state
        .archive
        .running()
        .filter(|gateway| has_key && !gateway.is_encrypted)
        .map(|gateway| {
            let url = &gateway.url;
            format!(
                "node {url}: the disks are encrypted, and what it archives is not; give it \
                 --disk-key"
            )
        });
    expiring.chain(unencrypted).chain(clear_archives).collect()
}

/// Reports missing redundancy, and repairs that cannot proceed.
fn repair_problems(view: &View) -> Vec<String> {
    let mut problems = Vec::new();
    let exposed = view
        .state
        .repair
        .repairing()
        .filter(|disk| disk.is_exposed && !disk.lacks_room)
        .filter_map(|disk| disk.fetching);
    let bytes: u64 = exposed.map(|repair| repair.left_bytes).sum();
    if bytes > 0 {
        problems.push(format!(
            "about {} of copies and parity is lacking, and is being made up",
            format_size(bytes)
        ));
    }
    let bytes = view.state.repair.bytes_without_room();
    if bytes > 0 {
        problems.push(format!(
            "the disks have no room for about {} of lacking copies and parity; bring back \
                 any disk that is away, or run `stagger repair` to see what making room would \
                 delete",
            format_size(bytes)
        ));
    }
    let failed = view
        .state
        .repair
        .disks_needing_repair()
        .filter(|report| !report.problem.is_empty());
    let failed: BTreeMap<_, _> = failed.map(|report| (report.id, report)).collect();
    for disk in view.state.catalog.disks() {
        let report = failed.get(&disk.id);
        problems.extend(report.map(|report| format!("disk {}: {}", disk.path, report.problem)));
        if !view.state.membership.is_in_service(disk.id)
            && view
                .state
                .repair
                .is_needed_for_reads(disk.id, &view.state.membership)
            && !disk.is_forgotten
        {
            problems.push(format!(
                "disk {}: some of its footage has no other copy; bring it back",
                disk.path
            ));
        } else if view
            .state
            .catalog
            .arrangement()
            .decommission_cause(disk.id)
            .is_some()
            && view.state.repair.is_stranded(disk.id)
        {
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
fn node_problems(view: &View) -> impl Iterator<Item = String> {
    let down = view
        .state
        .membership
        .members()
        .filter(|member| view.state.is_warmed_up(view.now) && !member.is_up());
    let with_disks: BTreeSet<_> = view
        .state
        .catalog
        .expected_disks()
        .map(|disk| disk.node)
        .collect();
    down.filter(move |member| !with_disks.contains(&member.node.id))
        .map(|member| {
            let url = &member.node.url;
            format!("node {url} does not answer; start it, or run `stagger node forget {url}`")
        })
}

/// Describes the bank devices that have failed, and the disks that have lost blocks with them.
fn bank_problems(view: &View) -> Vec<String> {
    let mut problems = Vec::new();
    for hardware in view.running_hardware() {
        for v1::BankDevice { path, problem, .. } in &hardware.banks {
            if !problem.is_empty() {
                problems.push(format!(
                    "bank {path}: {problem}. The disks go on without it, and admit less. If \
                         it is gone for good, run `stagger bank rm {path}`"
                ));
            }
        }
        for disk in hardware.disks.iter().filter(|disk| disk.has_just_lost) {
            problems.push(format!(
                "disk {}: {} of its blocks were on a bank that failed; they come back with \
                     it or from other copies, or else `stagger ls` shows the gaps",
                disk.path, disk.lost_blocks
            ));
        }
    }
    problems
}

/// The problems of the catalog itself, for the status.
fn catalog_problems(view: &View, own: &OwnReport) -> impl Iterator<Item = String> {
    let foreign_nodes = absent_foreign_nodes(view.state, view.now).filter(|foreign| {
        view.state.catalog.streams().is_empty()
            && !view.state.catalog.trust().includes(foreign.cluster)
    });
    let foreign_nodes = foreign_nodes.map(|ForeignNode { cluster, url, .. }| {
        format!(
            "node {url} is of cluster {cluster}; if that one's catalog is lost, run `stagger \
                 catalog rebuild`"
        )
    });
    foreign_nodes
        .chain(view.state.recovery.is_stale().then(|| STALE_PROBLEM.into()))
        .chain(own.write_problem.clone())
        .chain(view.observed.copies.problem.clone())
}

/// Describes each recording that a full disk is throttling.
fn refusal_problems(view: &View) -> BTreeSet<String> {
    let reports = view.working_disks();
    let problem = |disk: &v1::Disk| {
        let stream = view
            .state
            .catalog
            .streams()
            .get(StreamId(disk.refused_stream))?;
        Some(format!(
            "\"{}\" is being held back: {}",
            stream.name, disk.refusal
        ))
    };
    reports
        .filter(|disk| !disk.refusal.is_empty())
        .filter_map(problem)
        .collect()
}

/// Reports the tokens that recordings depend on and that expire soon.
fn token_problems(view: &View) -> impl Iterator<Item = String> {
    let is_in_use = |holder: &TokenInfo| match holder.role {
        Role::Camera => holder
            .streams
            .iter()
            .any(|name| view.state.is_recording(name)),
        _ => view
            .state
            .membership
            .members()
            .any(|member| member.runs_with(holder.id)),
    };
    let now = view.now.wall;
    let expiring = view
        .state
        .catalog
        .tokens()
        .filter(move |holder| holder.has_expired(now + EXPIRY_NOTICE) && is_in_use(holder));
    expiring.filter_map(move |holder| {
        let name = &holder.name;
        let left = format_duration(holder.expires?.since(now));
        Some(format!(
            "the token \"{name}\" expires in {left}, and recording needs it; replace it with \
                 one from `stagger token add`"
        ))
    })
}

/// The message for the status while wall time and the retention clock are far apart.
pub fn clock_warning(view: &View) -> Option<String> {
    let lag = view.state.retention.clock.mismatch()?;
    Some(format!(
        "the scheduler's clock is {} {} the retention clock, by which footage expires; if it is \
         really {}, run `stagger clock confirm`, and otherwise correct the machine's clock",
        format_duration_in_words(Duration::from_nanos(lag.unsigned_abs())),
        if lag > 0 { "ahead of" } else { "behind" },
        format_time(view.now.wall)
    ))
}

/// The archive's part of the status; `None` if there is no archive and no stream
/// `has_rule` for one.
pub fn archive_status(view: &View, has_rule: bool) -> Option<v1::ArchiveStatus> {
    if !view.state.has_archive() && !has_rule {
        return None;
    }
    let mut running = view.state.archive.running();
    let serving = view.state.archive.serving(view.state.catalog.archive());
    let backlogs = view.state.archive.backlogs();
    let other_archive = running.clone().find(|report| {
        report.archive.is_some()
            && serving
                .iter()
                .all(|gateway| gateway.archive != report.archive)
    });
    let problem = if let Some(report) = running.clone().find(|report| !report.problem.is_empty()) {
        format!(
            "{}. Meanwhile footage stays on the disks, until its space is needed",
            report.problem
        )
    } else if let Some(report) = other_archive {
        format!(
            "{} has {}, which is another archive; correct its --archive, or if the old \
                     one is lost, run `stagger catalog rebuild --force`",
            report.url, report.location
        )
    } else if running.clone().next().is_none() && view.state.is_warmed_up(view.now) {
        "no gateway has it; start one with --archive".into()
    } else if backlogs
        .clone()
        .any(|backlog| backlog > MAX_BACKLOG_SECONDS)
    {
        "copying is hours behind; if that does not shrink, the archive or the disks are \
                 too slow for these rules"
            .into()
    } else {
        String::new()
    };
    Some(v1::ArchiveStatus {
        gateways: running.clone().map(|gateway| gateway.url.clone()).collect(),
        location: running
            .next()
            .map(|report| report.location.clone())
            .unwrap_or_default(),
        backlog_seconds: backlogs.fold(0, u64::saturating_add),
        problem,
    })
}
