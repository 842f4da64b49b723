//! Rebuilds the catalog: adopts foreign disks and nodes, scans the disks and the archive, and adds
//! what they have.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use stagger_model::lifecycle::archive::union;
use stagger_proto::v1;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::token::Token;

use super::inventory_scan::{ScanSources, scan_inventory};
use super::leadership::Leadership;
use super::takes::{add_takes, put_archived};
use crate::core::error::Error;
use crate::core::inventory::Inventory;
use crate::core::plans::Outline;
use crate::core::plans::catch_up::trust_catalog;
use crate::core::plans::rebuild::{
    adopt, has_every_disk_of, has_settled, import_arrangement, import_streams, unanswered,
};
use crate::core::plans::tombstones::learn_tombstones;
use crate::core::request::{Plan, Topic};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};

/// Every running node has reported or tried to join within this time of a leader's start.
const NODE_REPORT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a rebuild waits for disks that are opening.
const OPENING_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a rebuild waits for absent disks that the takes refer to.
const ABSENT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many streams have their takes added at once, so that they share commits.
const CONCURRENT_STREAMS: usize = 64;

/// Carries out `stagger catalog rebuild`.
pub async fn rebuild(
    leadership: &Leadership,
    token: Token,
    request: v1::RebuildCatalogRequest,
) -> Result<v1::Rebuilt, Error> {
    let core = &leadership.core;
    let channels = leadership.options.channels.with_token(token);
    let waits = !request.has_no_other_nodes;
    let mut outline = Outline::default();
    core.request(move |state, attempt| {
        attempt
            .prefer_until(
                !waits,
                Topic::Cluster,
                state.leads_since + NODE_REPORT_TIMEOUT,
            )
            .map(Plan::reply)
    })
    .await?;
    let mut inventory = adopt_and_scan(leadership, &channels, request.force, &mut outline).await?;

    // Takes name their disks, so the first scan can reveal more disks to wait for.
    let named = inventory.named_disks();
    let has_all = move |state: &State, _| has_every_disk_of(state, &named);
    let is_whole = core.wait_for(Duration::ZERO, has_all.clone()).await?
        && list_unanswered(leadership, &inventory).await?.is_empty();
    if waits && !is_whole {
        core.wait_for(ABSENT_TIMEOUT, has_all).await?;
        inventory = adopt_and_scan(leadership, &channels, request.force, &mut outline).await?;
    }
    merge(leadership, &inventory, request.force, &mut outline).await?;
    let mut unanswered = list_unanswered(leadership, &inventory).await?;
    if !inventory.answered.is_empty() {
        // Every disk has every hold, so one answer is enough to lift the restrictions.
        core.plan(|_, _| {
            let plan = Plan::commit(Txn::from_iter([Change::FromBackup(false)]));
            Ok(plan
                .durable()
                .then(|state, now, ()| trust_catalog(state, now)))
        })
        .await?;
    } else if unanswered.is_empty() {
        unanswered.push("any disk".into());
    }
    let Outline { steps, warnings } = outline;
    Ok(v1::Rebuilt {
        plan: Some(v1::Plan { steps, warnings }),
        unanswered,
    })
}

async fn list_unanswered(
    leadership: &Leadership,
    inventory: &Arc<Inventory>,
) -> Result<Vec<String>, Error> {
    let inventory = inventory.clone();
    leadership
        .core
        .with_state(move |state, now| unanswered(state, &inventory, now))
        .await
}

async fn adopt_and_scan(
    leadership: &Leadership,
    channels: &ChannelPool,
    force: bool,
    outline: &mut Outline,
) -> Result<Arc<Inventory>, Error> {
    let core = &leadership.core;
    let adopted = core
        .plan(move |state, attempt| adopt(state, attempt, force))
        .await?;
    outline.steps.extend(adopted.steps);
    outline.warnings = adopted.warnings;
    core.wait_for(OPENING_TIMEOUT, has_settled).await?;
    let channels = channels.clone();
    let sources = core.with_state(move |state, _| {
        let disks = state.membership.disks_in_service();
        let gateway = state.archive.any(state.catalog.archive());
        ScanSources {
            disks: disks
                .map(|(disk, service)| (disk, service.url.to_string(), channels.clone()))
                .collect(),
            archive: gateway
                .and_then(|gateway| Some((gateway.archive?, gateway.url.clone(), channels))),
        }
    });
    Ok(Arc::new(scan_inventory(sources.await?).await))
}

/// Merges `inventory` into the catalog, and describes what was done in `outline`.
pub async fn merge(
    leadership: &Leadership,
    inventory: &Arc<Inventory>,
    force: bool,
    outline: &mut Outline,
) -> Result<(), Error> {
    let core = &leadership.core;
    outline.warnings.extend_from_slice(&inventory.warnings);
    let found = inventory.clone();
    core.plan(move |state, attempt| learn_tombstones(state, attempt, &found.tombstones))
        .await?;
    let found = inventory.clone();
    let (has_archive, imported) = core
        .plan(move |state, attempt| import_arrangement(state, attempt, &found, force))
        .await?;
    outline.steps.extend(imported.steps);
    outline.warnings.extend(imported.warnings);
    let found = inventory.clone();
    let (streams, warnings) = core
        .plan(move |state, attempt| import_streams(state, attempt, &found, has_archive))
        .await?;
    outline.warnings.extend(warnings);

    let mut takes = inventory.all_takes(has_archive);
    takes.sort_by_key(|take| take.stream);
    let by_stream = takes.chunk_by(|one, other| one.stream == other.stream);
    let adding = Vec::from_iter(by_stream.map(|own| add_takes(leadership, own[0].stream, own)));
    let added: Vec<_> = stream::iter(adding)
        .buffer_unordered(CONCURRENT_STREAMS)
        .try_collect()
        .await?;
    if let Some(archive) = inventory.archive.filter(|_| has_archive) {
        for (take, stretches) in &inventory.archived {
            match put_archived(
                leadership,
                archive,
                take,
                union(take, stretches.clone()),
                None,
            )
            .await
            {
                Ok(()) | Err(Error::NotFound(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    let takes: usize = added.iter().sum();
    let summary = core.with_state(move |state, now| {
        state.repair.mark_all(now.mono);
        let total = state.catalog.streams().len();
        let holds = state.catalog.streams().count_holds();
        format!(
            "Streams added: {streams}. Recordings added: {takes}. Streams in the catalog: {total}. \
             Holds: {holds}."
        )
    });
    outline.steps.push(summary.await?);
    Ok(())
}
