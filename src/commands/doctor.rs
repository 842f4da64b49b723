//! `doctor`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use stagger_device_manager::DiskSpec;
use stagger_node::diagnostics;
use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_rpc::{ask, now};

use crate::cli::args::{Format, Site};
use crate::cli::output::{Table, json, say};
use crate::commands::findings;
use crate::commands::findings::{Finding, Verdict};
use crate::site::{Cluster, data_directory};

const HERE: &str = "this machine";

fn judge(examined: &v1::Examined) -> Vec<Finding> {
    let storage = examined.storage.iter().flat_map(|storage| {
        let paths = storage
            .paths
            .iter()
            .map(|each| findings::direct_io(&each.path, each.refusal.as_deref()));
        [findings::io_uring(storage.io_uring_refusal.as_deref())]
            .into_iter()
            .chain(paths)
    });
    storage
        .chain([findings::open_files(
            examined.open_files,
            examined.most_open_files,
        )])
        .collect()
}

fn here(site: &Site, disks: Vec<DiskSpec>) -> Vec<Finding> {
    let wanted = match disks.is_empty() {
        true => Vec::from_iter(data_directory(site)),
        false => disks.into_iter().map(|disk| disk.path).collect(),
    };
    // One that is not there yet will be on the file system of its parent.
    let paths = wanted.iter().filter_map(|path| {
        Some(
            std::path::absolute(path)
                .ok()?
                .ancestors()
                .find(|path| path.exists())?
                .to_owned(),
        )
    });
    judge(&v1::Examined {
        storage: Some(stagger_device_manager::examine(paths)),
        ..diagnostics::examine_process()
    })
}

async fn everywhere(cluster: Cluster) -> Result<Vec<(String, Finding)>> {
    let diagnosis = ask!(cluster.scheduler, diagnose, v1::DiagnoseRequest {})
        .await
        .map_err(Error::from)?;
    let (ahead, began) = (now().0.saturating_sub(diagnosis.time), Instant::now());
    let status = cluster.status().await?;
    let mut all = vec![(HERE.into(), findings::clock(ahead, began.elapsed() * 2))];
    for node in &diagnosis.nodes {
        let findings = match &node.examined {
            None => findings::reach(0, &[format!("it from the scheduler ({})", node.failure)]),
            Some(examined) => {
                let clock = findings::clock(
                    node.ahead_nanos,
                    Duration::from_nanos(node.round_trip_nanos),
                );
                [
                    judge(examined),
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

pub async fn run(site: &Site, disks: Vec<DiskSpec>, format: Format) -> Result<()> {
    let mut all: Vec<_> = here(site, disks)
        .into_iter()
        .map(|finding| (HERE.to_owned(), finding))
        .collect();
    // Before a first start there is no token, and nothing is wrong in that.
    let args = match Cluster::find(site) {
        Ok(cluster) => everywhere(cluster)
            .await
            .map_err(|error| (Verdict::Failed, error)),
        Err(error) => Err((Verdict::Warning, error)),
    };
    all.extend(args.unwrap_or_else(|(verdict, error)| {
        vec![(
            HERE.into(),
            Finding {
                check: "cluster",
                verdict,
                text: format!("not examined: {error:#}"),
            },
        )]
    }));
    if format.json {
        let each = |(place, finding): &(String, Finding)| json!({"where": place, "check": finding.check, "verdict": finding.verdict.word(), "text": finding.text});
        json::print(&json!({"findings": all.iter().map(each).collect::<Value>()}));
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
