//! What a node's surveys have found, how far it is with its repairs, and how long the rest will take.
//!
//! The repair task owns the [`Progress`]. Surveys and passes update it, and it is sent to the
//! scheduler twice a second. It starts empty after a restart.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use stagger_model::{DiskId, StreamId};
use stagger_proto::v1;
use tokio::time::Instant;

use super::survival::Safety;

/// Maximum findings in one report.
const MAX_FINDINGS: usize = 4096;
/// Maximum streams that a report names as waiting for other disks.
const MAX_WAITING: usize = 64;

/// The work that a survey has found for each disk.
pub type Backlog = BTreeMap<DiskId, DiskBacklog>;

/// The work that a survey has found for one disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskBacklog {
    /// The bytes that the disk lacks, estimated from the streams' rates, as only reading the
    /// footage gives its real size.
    pub estimated_bytes: u64,
    /// Whether the disk still holds strands that belong elsewhere.
    pub is_emptying: bool,
    /// Whether some block that the disk lacks has fewer fragments in the cluster than it should.
    pub is_exposed: bool,
    /// Whether there is anything to fetch or drop. If not, all that the disk lacks is beyond
    /// repair.
    pub has_work: bool,
}

/// What the last survey of one stream has found.
#[derive(Debug)]
pub struct Finding {
    /// When the survey began.
    pub began: Instant,
    pub backlog: Backlog,
    /// The disks on which some footage belongs.
    pub homes: BTreeSet<DiskId>,
    /// The absent disks without which some footage cannot be read.
    pub missed: BTreeSet<DiskId>,
    pub safety: Safety,
}

/// The progress of the repair of one disk.
#[derive(Debug)]
struct Disk {
    /// When a survey first found work for the disk.
    began: Instant,
    done_bytes: u64,
    /// What the blocks in `done_bytes` had been estimated at, in bytes. It calibrates the estimate
    /// of the rest.
    done_estimate: u64,
    /// Why some footage could not be repaired, or empty.
    problem: String,
    /// The streams for which the disk had no room at their last pass.
    refused: HashSet<StreamId>,
    /// Whether the current pass has found no room on the disk, and so fetches no more for it.
    is_refusing: bool,
}

impl Disk {
    fn report(&self, id: DiskId, left: DiskBacklog, lacks_room: bool) -> v1::repair_report::Disk {
        // The work that is left, as a multiple of the work that is done.
        let ratio =
            (self.done_bytes > 0).then(|| left.estimated_bytes as f64 / self.done_estimate as f64);
        let repair = v1::Repair {
            done_bytes: self.done_bytes,
            left_bytes: ratio.map_or(left.estimated_bytes, |ratio| {
                (self.done_bytes as f64 * ratio) as u64
            }),
            seconds_left: ratio.map(|ratio| (self.began.elapsed().as_secs_f64() * ratio) as u64),
        };
        v1::repair_report::Disk {
            id: id.0,
            repair: Some(repair).filter(|_| left.estimated_bytes > 0),
            is_emptying: left.is_emptying,
            is_exposed: left.is_exposed,
            is_hopeless: !left.has_work,
            problem: self.problem.clone(),
            lacks_room,
        }
    }
}

/// The progress of all the repairs of one node.
#[derive(Debug, Default)]
pub struct Progress {
    /// The findings of the streams that have footage.
    findings: HashMap<StreamId, Finding>,
    /// The streams whose findings the scheduler has yet to be sent.
    unreported: BTreeSet<StreamId>,
    /// The part of the report that sums up where all footage is; `None` after a finding has changed.
    summary: Option<v1::RepairReport>,
    /// The node's disks that have a backlog.
    disks: BTreeMap<DiskId, Disk>,
    /// The streams of which the current pass has stored anything.
    progressed: HashSet<StreamId>,
}

impl Progress {
    /// Replaces the finding for `stream`. With `None`, the stream does not concern the node.
    pub fn set_finding(&mut self, stream: StreamId, finding: Option<Finding>) {
        self.summary = None;
        self.unreported.insert(stream);
        let Some(finding) = finding else {
            self.findings.remove(&stream);
            return;
        };
        for &id in finding.backlog.keys() {
            self.disks.entry(id).or_insert_with(|| Disk {
                began: Instant::now(),
                done_bytes: 0,
                done_estimate: 0,
                problem: String::new(),
                refused: HashSet::new(),
                is_refusing: false,
            });
        }
        self.findings.insert(stream, finding);
    }

    /// Drops the findings of all streams but the `named`, and has the rest reported again, since
    /// the scheduler may be another.
    pub fn keep_only(&mut self, named: &HashSet<StreamId>) {
        self.summary = None;
        self.findings.retain(|stream, _| named.contains(stream));
        self.unreported = self.findings.keys().copied().collect();
    }

    /// Counts `bytes` of `stream` as repaired on `disk`, for blocks that had been estimated at
    /// `estimate` bytes.
    pub fn stored(&mut self, stream: StreamId, disk: DiskId, bytes: u64, estimate: u64) {
        self.progressed.insert(stream);
        if let Some(left) = self
            .findings
            .get_mut(&stream)
            .and_then(|finding| finding.backlog.get_mut(&disk))
        {
            left.estimated_bytes = left.estimated_bytes.saturating_sub(estimate);
        }
        if let Some(disk) = self.disks.get_mut(&disk) {
            disk.done_bytes += bytes;
            disk.done_estimate += estimate;
        }
    }

    pub fn failed(&mut self, disk: DiskId, why: String) {
        self.disks.entry(disk).and_modify(|disk| disk.problem = why);
    }

    pub fn found_no_room(&mut self, stream: StreamId, disk: DiskId) {
        if let Some(disk) = self.disks.get_mut(&disk) {
            disk.refused.insert(stream);
            disk.is_refusing = true;
        }
    }

    pub fn is_refusing(&self, disk: DiskId) -> bool {
        self.disks.get(&disk).is_some_and(|disk| disk.is_refusing)
    }

    /// Ends a pass over `streams`, and returns those of which it has stored anything. Every full
    /// disk gets another try, as footage may be deleted, or the repair confirmed, before the next.
    pub fn end_pass(&mut self, streams: &BTreeSet<StreamId>) -> HashSet<StreamId> {
        for disk in self.disks.values_mut() {
            if std::mem::take(&mut disk.is_refusing) {
                disk.refused.extend(streams);
            } else {
                disk.refused.retain(|stream| !streams.contains(stream));
            }
        }
        std::mem::take(&mut self.progressed)
    }

    /// Whether the last survey of `stream` found anything that can be repaired or dropped.
    pub fn has_work(&self, stream: StreamId) -> bool {
        let finding = self.findings.get(&stream);
        finding.is_some_and(|finding| finding.backlog.values().any(|left| left.has_work))
    }

    fn summarize(&self) -> v1::RepairReport {
        let union = |disks: fn(&Finding) -> &BTreeSet<DiskId>| {
            let all: HashSet<_> = self.findings.values().flat_map(disks).collect();
            all.into_iter().map(|disk| disk.0).collect()
        };
        let mut summary = v1::RepairReport {
            homes: union(|finding| &finding.homes),
            missed: union(|finding| &finding.missed),
            ..Default::default()
        };
        for (redundancy, start) in self
            .findings
            .values()
            .flat_map(|finding| &finding.safety.crowded)
        {
            let latest = summary
                .crowded
                .entry(redundancy.to_string())
                .or_insert(start.0);
            *latest = start.0.max(*latest);
        }
        summary
    }

    /// Builds the report for the scheduler, without its node and its versions. If it does not
    /// arrive, call [`Self::report_again`].
    pub fn report(&mut self) -> v1::RepairReport {
        let mut report = self.summary.take().unwrap_or_else(|| self.summarize());
        self.summary = Some(report.clone());
        let mut totals = BTreeMap::<DiskId, (DiskBacklog, bool)>::new();
        let mut waiting = BTreeSet::new();
        for (stream, finding) in &self.findings {
            for (id, left) in &finding.backlog {
                let (total, lacks_room) = totals.entry(*id).or_default();
                total.estimated_bytes += left.estimated_bytes;
                total.is_emptying |= left.is_emptying;
                total.is_exposed |= left.is_exposed;
                total.has_work |= left.has_work;
                *lacks_room |= left.estimated_bytes > 0 && self.disks[id].refused.contains(stream);
                waiting.extend(left.is_emptying.then_some(stream.0));
            }
        }
        self.disks.retain(|id, _| totals.contains_key(id));
        report.disks = totals
            .into_iter()
            .map(|(id, (left, lacks_room))| self.disks[&id].report(id, left, lacks_room))
            .collect();
        report.waiting = waiting.into_iter().take(MAX_WAITING).collect();
        for stream in std::iter::from_fn(|| self.unreported.pop_first()).take(MAX_FINDINGS) {
            let finding = self.findings.get(&stream);
            report.findings.push(v1::repair_report::Finding {
                stream: stream.0,
                survives: finding
                    .and_then(|finding| Some(v1::Survives::from(finding.safety.survives?).into())),
                age_millis: finding.map_or(0, |finding| finding.began.elapsed().as_millis() as u64),
            });
        }
        report
    }

    pub fn report_again(&mut self, findings: &[v1::repair_report::Finding]) {
        self.unreported
            .extend(findings.iter().map(|finding| StreamId(finding.stream)));
    }
}
