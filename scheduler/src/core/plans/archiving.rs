//! Divides the streams among the gateways that serve the archive, and lists what they have copied.

use std::ops::Range;

use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::{BlockNumber, MonoTime, StreamId, Take};

use super::heartbeats::on_report;
use crate::core::archive::{ArchiveGateway, ArchiveProgress, assigned_gateway};
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::membership::NodeReport;
use crate::core::retention::erasures::Place;
use crate::core::state::State;

/// The heartbeat of a gateway that has the archive.
pub struct ArchiveReport {
    pub node: NodeReport,
    pub gateway: ArchiveGateway,
    pub progress: Vec<(StreamId, ArchiveProgress)>,
    /// The removed streams that the gateway has erased.
    pub erased: Vec<StreamId>,
}

/// What a gateway is to do with the archive.
#[derive(Debug, Default)]
pub struct ArchiveOrders {
    /// The archive that the catalog lists footage in.
    pub archive: Option<u64>,
    /// The streams that the gateway looks after.
    pub streams: Vec<StreamId>,
    pub erase: Vec<StreamId>,
}

/// Handles a gateway's archive report, which was `received` at that time.
pub fn report_archive(
    state: &mut State,
    report: ArchiveReport,
    received: MonoTime,
    now: Now,
) -> Result<ArchiveOrders, Error> {
    let node = on_report(state, report.node, now)?;
    state.archive.on_report(report.gateway, received);
    let archive = state.catalog.archive();
    let is_serving = state
        .archive
        .serving(archive)
        .iter()
        .any(|gateway| gateway.node == node);
    if state.recovery.is_stale() || !is_serving {
        return Ok(ArchiveOrders {
            archive,
            ..ArchiveOrders::default()
        });
    }
    let streams = state.catalog.streams();
    for (stream, progress) in report
        .progress
        .into_iter()
        .filter(|(stream, _)| streams.get(*stream).is_some())
    {
        state.archive.set_progress(stream, progress);
    }
    for &stream in &report.erased {
        state.retention.erasures.note_erased(stream, Place::Archive);
    }
    let serving = state.archive.serving(archive);
    let is_assigned_here = |&stream: &StreamId| {
        assigned_gateway(&serving, stream).is_some_and(|gateway| gateway.node == node)
    };
    // A stream with no archive rule may still have footage in the archive, and holds on it.
    let archived = streams
        .all()
        .filter(|stream| archive.is_some() || stream.retention.uses_archive());
    let removed = state
        .catalog
        .removed()
        .values()
        .filter(|removed| removed.is_in_archive);
    Ok(ArchiveOrders {
        archive,
        streams: archived
            .map(|stream| stream.id)
            .filter(is_assigned_here)
            .collect(),
        erase: removed
            .map(|removed| removed.stream)
            .filter(is_assigned_here)
            .collect(),
    })
}

/// Fails unless `archive` is the catalog's, and the rules of `stream` have any `revision` given.
pub fn check_archived(
    state: &State,
    archive: u64,
    stream: StreamId,
    revision: Option<u64>,
) -> Result<(), Error> {
    let current = state.catalog.streams().by_id(stream)?.revision;
    if revision.is_some_and(|seen| seen != current) {
        return Err(Error::Outdated("the stream's rules have changed".into()));
    }
    if state
        .catalog
        .archive()
        .is_some_and(|listed| listed != archive)
    {
        return Err(Error::Precondition(
            "this is not the archive that the catalog lists".into(),
        ));
    }
    Ok(())
}

/// Counts the blocks `gone` of `take` as deleted from the archive. Their size is estimated from the
/// stream's rate.
pub fn count_expired(state: &mut State, take: &Take, gone: &[Range<BlockNumber>], now: Now) {
    let Some((last, stream)) = gone.last().zip(state.catalog.streams().get(take.stream)) else {
        return;
    };
    let length = gone
        .iter()
        .map(|blocks| take.time_of(blocks.end).since(take.time_of(blocks.start)))
        .sum();
    let time = state.retention_time(now);
    let deleted = Deleted {
        reason: DeletionReason::ArchiveKeep,
        bytes: stream.rate.bytes_in(length),
        length,
        first: time,
        last: time,
        until: take.time_of(last.end),
    };
    state
        .retention
        .deletions
        .add(take.stream, deleted, now.mono);
}
