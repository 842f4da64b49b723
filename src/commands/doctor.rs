//! `doctor`: checks the setup of this machine, and has the scheduler check every node.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use stagger_device_manager::DiskSpec;
use stagger_node::diagnostics;
use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_rpc::{call, now};

use crate::cli::args::{Format, Site};
use crate::cli::output::{Table, json, say};
use crate::commands::findings;
use crate::commands::findings::{Finding, Verdict};
use crate::site::{Cluster, data_directory};

const THIS_MACHINE: &str = "this machine";

/// A finding in `doctor --json`.
#[derive(Serialize)]
struct FindingJson<'a> {
    r#where: &'a str,
    check: &'a str,
    verdict: &'a str,
    text: &'a str,
}

/// Evaluates the storage and the open files that one machine has reported.
fn evaluate(examined: &v1::Examined) -> Vec<Finding> {
    let mut all = Vec::new();
    if let Some(storage) = &examined.storage {
        all.push(findings::io_uring(storage.io_uring_refusal.as_deref()));
        for tested in &storage.paths {
            all.push(findings::direct_io(&tested.path, tested.refusal.as_deref()));
        }
    }
    all.push(findings::open_files(
        examined.open_files,
        examined.most_open_files,
    ));
    all
}

/// Checks this machine, testing direct IO on `disks`, or else in the data directory.
fn check_this_machine(site: &Site, disks: Vec<DiskSpec>) -> Vec<Finding> {
    let wanted = if disks.is_empty() {
        Vec::from_iter(data_directory(site))
    } else {
        disks.into_iter().map(|disk| disk.path).collect()
    };
    // A path that does not exist yet will be on the file system of its nearest existing ancestor.
    let paths = wanted.iter().filter_map(|path| {
        let absolute = std::path::absolute(path).ok()?;
        let existing = absolute.ancestors().find(|path| path.exists())?;
        Some(existing.to_owned())
    });
    evaluate(&v1::Examined {
        storage: Some(stagger_device_manager::diagnose_storage(paths)),
        ..diagnostics::diagnose_process()
    })
}

/// Checks every node, and this machine's clock. Each finding comes with the place that it is about.
async fn check_cluster(cluster: Cluster) -> Result<Vec<(String, Finding)>> {
    let diagnosis = call!(cluster.scheduler, diagnose, v1::DiagnoseRequest {})
        .await
        .map_err(Error::from)?;
    let ahead = now().0.saturating_sub(diagnosis.time);
    // The status call is timed, to estimate the round trip to the scheduler.
    let began = Instant::now();
    let status = cluster.status().await?;
    let mut all = vec![(
        THIS_MACHINE.into(),
        findings::clock(ahead, began.elapsed() * 2),
    )];
    for node in &diagnosis.nodes {
        let findings = match &node.examined {
            None => findings::reach(0, &[format!("it from the scheduler ({})", node.failure)]),
            Some(examined) => {
                let clock = findings::clock(
                    node.ahead_nanos,
                    Duration::from_nanos(node.round_trip_nanos),
                );
                [
                    evaluate(examined),
                    vec![clock],
                    findings::reach(diagnosis.nodes.len(), &examined.unreachable),
                ]
                .concat()
            }
        };
        all.extend(
            findings
                .into_iter()
                .map(|finding| (node.url.clone(), finding)),
        );
    }
    for text in status.warnings {
        let finding = Finding {
            check: "disks",
            verdict: Verdict::Warning,
            text,
        };
        all.push(("the cluster".into(), finding));
    }
    Ok(all)
}

/// Runs `doctor`. It fails if any check has failed, but not for a warning.
pub async fn run(site: &Site, disks: Vec<DiskSpec>, format: Format) -> Result<()> {
    let mut all: Vec<_> = check_this_machine(site, disks)
        .into_iter()
        .map(|finding| (THIS_MACHINE.to_owned(), finding))
        .collect();
    // Before a node's first start there is no token, which is only worth a warning.
    let cluster_findings = match Cluster::find(site) {
        Ok(cluster) => check_cluster(cluster)
            .await
            .map_err(|error| (Verdict::Failed, error)),
        Err(error) => Err((Verdict::Warning, error)),
    };
    all.extend(cluster_findings.unwrap_or_else(|(verdict, error)| {
        vec![(
            THIS_MACHINE.into(),
            Finding {
                check: "cluster",
                verdict,
                text: format!("not examined: {error:#}"),
            },
        )]
    }));
    if format.json {
        json::print_list(
            "findings",
            all.iter().map(|(place, finding)| FindingJson {
                r#where: place,
                check: finding.check,
                verdict: finding.verdict.word(),
                text: &finding.text,
            }),
        );
    } else {
        let row = |(place, finding): &(String, Finding)| {
            [
                place.clone(),
                finding.check.into(),
                finding.verdict.word().into(),
                finding.text.clone(),
            ]
        };
        say(Table::new(
            ["WHERE", "CHECK", "RESULT", ""],
            all.iter().map(row),
        ));
    }
    let failed = all
        .iter()
        .filter(|(_, finding)| finding.verdict == Verdict::Failed)
        .count();
    ensure!(
        failed == 0,
        "{failed} of the checks failed; each says what to do"
    );
    Ok(())
}
