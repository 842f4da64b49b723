//! Finds out which failures each stream's stored footage survives, for status and for the scheduler
//! to act on.
//!
//! A node's repair task owns the findings. A stream is assessed when the orders change, again once
//! the blocks that were then in flight have arrived, and for as long as it is being repaired. After
//! a failure the whole scan is repeated.

use std::collections::HashMap;

use stagger_blocks::{Cluster, Error, ErrorKind, StreamBlocks, StreamIndex};
use stagger_model::footage::survival::{Assessment, DiskLocation, Survives};
use stagger_model::layout::crowding::is_crowded;
use stagger_model::{BlockNumber, DiskId, Redundancy, StreamId, WallTime};
use stagger_proto::v1;

use super::progress::Backlog;
use super::stream::{BLOCKS_IN_FLIGHT, Job};

/// The assessment of one stream.
#[derive(Clone, Debug, Default)]
struct Finding {
    /// The worst failure that all its footage survives, if it has any footage.
    survives: Option<Survives>,
    /// For each redundancy, the start of the latest take that lies in too few failure domains.
    crowded: Vec<(Redundancy, WallTime)>,
    /// Whether nothing is being repaired and every disk in service has answered, so that the
    /// assessment need not be repeated.
    is_settled: bool,
}

/// The assessments of the streams that a node's orders name.
#[derive(Debug, Default)]
pub struct Findings {
    /// The version of the orders that the findings are for.
    version: u64,
    /// Whether the findings were made late enough for recordings to have followed the change behind
    /// those orders.
    is_late: bool,
    streams: HashMap<u64, Finding>,
}

impl Findings {
    /// Forgets the findings if they are for another `version` of the orders, or were made too soon
    /// after the orders came.
    pub fn begin_scan(&mut self, version: u64, is_late: bool) {
        if self.version != version || self.is_late != is_late {
            *self = Self {
                version,
                is_late,
                streams: HashMap::new(),
            };
        }
    }

    /// Brings the finding for `stream` up to date. `needs_repair` says whether its `job` has work.
    pub async fn assess(
        &mut self,
        cluster: &Cluster,
        stream: u64,
        job: &Job,
        needs_repair: bool,
    ) -> Result<(), Error> {
        if !needs_repair
            && self
                .streams
                .get(&stream)
                .is_some_and(|found| found.is_settled)
        {
            return Ok(());
        }
        self.streams.remove(&stream);
        if job.homes().is_empty() {
            return Ok(());
        }
        let mut backlog = Backlog::default();
        if needs_repair {
            job.count(&mut backlog);
        }
        let lacks_copies = backlog.values().any(|found| found.is_exposed);

        let blocks = match StreamBlocks::locate(cluster, StreamId(stream)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            blocks => blocks?.query_all_disks().await,
        };
        let mut finding = assess_stream(&blocks.index, &blocks.locations, lacks_copies);
        finding.is_settled &= !needs_repair;
        self.streams.insert(stream, finding);
        Ok(())
    }

    /// The findings, as the scheduler is told them.
    pub fn report(&self) -> v1::Safety {
        let mut safety = v1::Safety::default();
        for (&stream, finding) in &self.streams {
            if let Some(survives) = finding.survives {
                safety
                    .streams
                    .insert(stream, v1::Survives::from(survives).into());
            }
            for &(redundancy, start) in &finding.crowded {
                let latest = safety
                    .crowded
                    .entry(redundancy.to_string())
                    .or_insert(start.0);
                *latest = start.0.max(*latest);
            }
        }
        safety
    }
}

/// Assesses a stream whose disks have just been queried. `lacks_copies` says whether this node has
/// fragments of it to make up.
fn assess_stream(
    index: &StreamIndex,
    locations: &HashMap<DiskId, DiskLocation>,
    lacks_copies: bool,
) -> Finding {
    let mut finding = Finding {
        is_settled: true,
        ..Finding::default()
    };
    let mut assessment = Assessment::new(locations);
    let domain_of = |disk| locations.get(&disk).map(|location| &location.domain);
    for stored in index.valid_takes() {
        let Some(last) = stored.on_disks.last() else {
            continue;
        };
        let is_growing = index.is_live() && index.is_at_front(stored) != Some(false);
        let end = if is_growing {
            last.blocks.end.saturating_sub(BLOCKS_IN_FLIGHT)
        } else {
            BlockNumber::LIMIT
        };
        assessment.add(&stored.holdings, end);
        finding.is_settled &= locations
            .keys()
            .all(|&disk| stored.holdings.has_answered(disk));

        if is_crowded(&stored.holdings.homes, domain_of) {
            // Takes are in order of their start, and only the latest of each redundancy matters.
            let redundancy = stored.take.layout.redundancy();
            finding.crowded.retain(|&(other, _)| other != redundancy);
            finding.crowded.push((redundancy, stored.take.start));
        }
    }
    finding.survives = assessment.survives(lacks_copies);
    finding
}
