//! Changes to a running cluster's disks and nodes. Each is shown before it is made.

use anyhow::Result;
use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_proto::v1::change_disks_request::disks::Which;
use stagger_proto::v1::change_disks_request::{Add, Change, Disks, Everything, Replace};
use stagger_rpc::call;

use super::confirm::confirm;
use crate::cli::args::{Bank, Consent, Disk, Drain, NodeCommand};
use crate::cli::output::say;
use crate::site::Cluster;

/// Runs a `disk` command that changes the cluster.
pub async fn disk(cluster: &Cluster, command: Disk) -> Result<()> {
    let one_disk = |id: stagger_model::DiskId| Disks {
        which: Some(Which::Disk(id.0)),
    };
    let (requested, consent) = match command {
        Disk::Add {
            disk: spec,
            node,
            consent,
        } => (
            Change::Add(Add {
                node_url: node.unwrap_or_default(),
                spec,
            }),
            consent,
        ),
        Disk::Replace {
            id,
            disk: spec,
            consent,
        } => (Change::Replace(Replace { disk: id.0, spec }), consent),
        Disk::Drain { id, drain } => drain_or_cancel(one_disk(id), drain),
        Disk::Forget { id, consent } => (Change::Forget(one_disk(id)), consent),
        Disk::Scrub { id } => (
            Change::Scrub(id.map(one_disk).unwrap_or_default()),
            Consent {
                preview: false,
                yes: true,
            },
        ),
        Disk::Key { .. }
        | Disk::Format { .. }
        | Disk::Profile { .. }
        | Disk::Check { .. }
        | Disk::Ls { .. }
        | Disk::Export { .. } => unreachable!("these `disk` commands do not use a cluster"),
    };
    preview_and_apply(cluster, requested, consent).await
}

pub async fn bank(cluster: &Cluster, command: Bank) -> Result<()> {
    let (to_change, args): (fn(Add) -> Change, _) = match command {
        Bank::Add(args) => (Change::AddBank, args),
        Bank::Rm(args) => (Change::RemoveBank, args),
    };
    let device = Add {
        node_url: args.node.unwrap_or_default(),
        spec: args.device,
    };
    preview_and_apply(cluster, to_change(device), args.consent).await
}

pub async fn node(cluster: &Cluster, command: NodeCommand) -> Result<()> {
    let disks_of_node = |url| Disks {
        which: Some(Which::NodeUrl(url)),
    };
    let (requested, consent) = match command {
        NodeCommand::Drain { node_url, drain } => drain_or_cancel(disks_of_node(node_url), drain),
        NodeCommand::Forget { node_url, consent } => {
            (Change::Forget(disks_of_node(node_url)), consent)
        }
    };
    preview_and_apply(cluster, requested, consent).await
}

pub async fn rebalance(cluster: &Cluster, consent: Consent) -> Result<()> {
    preview_and_apply(cluster, Change::Rebalance(Everything {}), consent).await
}

pub async fn repair(cluster: &Cluster, consent: Consent) -> Result<()> {
    preview_and_apply(cluster, Change::Repair(Everything {}), consent).await
}

/// The change that starts or cancels a drain of `disks`.
fn drain_or_cancel(disks: Disks, Drain { cancel, consent }: Drain) -> (Change, Consent) {
    let change = if cancel {
        Change::Restore(disks)
    } else {
        Change::Drain(disks)
    };
    (change, consent)
}

/// Prints the scheduler's plan for `change`. Unless only a preview was asked for, it then confirms
/// and applies the change.
async fn preview_and_apply(
    cluster: &Cluster,
    change: Change,
    Consent { preview, yes }: Consent,
) -> Result<()> {
    let send = async |preview| {
        let request = v1::ChangeDisksRequest {
            change: Some(change.clone()),
            preview,
        };
        call!(cluster.scheduler, change_disks, request)
            .await
            .map_err(Error::from)
    };
    let plan = send(true).await?;
    if plan.steps.is_empty() {
        say("There is nothing to do.");
        return Ok(());
    }
    for step in &plan.steps {
        say(format_args!("  - {step}"));
    }
    for warning in &plan.warnings {
        say(format_args!("  ! {warning}"));
    }
    if !preview {
        confirm(yes, "Nothing has changed yet")?;
        send(false).await?;
        say(match change {
            Change::AddBank(_) => "It is in service.",
            Change::RemoveBank(_) => {
                "It is removed. If the node was started with it, leave it out of --bank."
            }
            _ => "Recording goes on meanwhile. `stagger status` shows the progress.",
        });
    }
    Ok(())
}
