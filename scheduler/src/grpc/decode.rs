//! Converts requests from their wire form to the core's checked types.

use std::time::Duration;

use stagger_model::admission::{
    AdmissionPolicy, DiskCapacity, JournalRegion, MAX_PLANNED_READS, PlannedRead, Rates,
};
use stagger_model::device::profile::DiskPosition;
use stagger_model::footage::survival::DiskLocation;
use stagger_model::lifecycle::size_limit::SizeShare;
use stagger_model::sched::rounds::Backlog;
use stagger_model::{
    BlockNumber, BytesPerSecond, ClusterId, DiskId, Layout, NodeId, StreamId, StreamName, TakeId,
    TokenId, WallTime,
};
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_proto::v1::change_disks_request::disks::Which;
use stagger_proto::v1::start_recording_request::Stream as Selector;
use stagger_rpc::tls::Tls;
use stagger_rpc::url::node_url;

use crate::core::admission::{LeaseReport, Progress};
use crate::core::analytics::AnalyticsReport;
use crate::core::archive::{ArchiveGateway, ArchiveProgress};
use crate::core::context::Caller;
use crate::core::error::Error;
use crate::core::membership::{DiskReport, DiskState, NodeReport};
use crate::core::plans::archiving::ArchiveReport;
use crate::core::plans::disks::Selection;
use crate::core::plans::heartbeats::{DiskUse, DisksReport};
use crate::core::plans::holds::HoldRequest;
use crate::core::plans::playback::PlaybackRequest;
use crate::core::plans::recording::{RecordingRequest, Target};
use crate::core::repair::{DiskRepair, Fetching, RepairReport};
use crate::core::retention::usage::{Cut, Holding, Listed};
use crate::core::settings::Settings;
use crate::core::survival::Finding;
use crate::ops::keys::Keys;
use crate::records::Node;

/// The highest measured rate that is believed, in bytes a second.
const MAX_RATE: u64 = 1 << 40;

pub fn caller(principal: &Principal) -> Caller {
    Caller {
        token: principal.token_info.clone(),
        audit_name: principal.audit_name(),
        request_id: principal.token.request_id().into(),
        acts_for_another: principal.token.acts_for_another(),
    }
}

/// Parses the name of a stream or of a layer.
pub fn name(text: &str) -> Result<StreamName, Error> {
    StreamName::parse_with_layer(text).map_err(Error::invalid)
}

fn stream_ids(ids: &[u64]) -> Vec<StreamId> {
    ids.iter().copied().map(StreamId).collect()
}

pub fn settings(wire: Option<v1::StreamSettings>) -> Result<Settings, Error> {
    let wire = wire.unwrap_or_default();
    Ok(Settings {
        is_rate_measured: false,
        rate: wire
            .bytes_per_second
            .filter(|&rate| rate > 0)
            .map(BytesPerSecond),
        keep_seconds: wire.keep_seconds,
        keep_bytes: wire.keep_bytes,
        minimum_seconds: wire.minimum_seconds,
        archive_after_seconds: wire.archive_after_seconds,
        archive_keep_seconds: wire.archive_keep_seconds,
        archives_holds: wire.archives_holds,
        scan: wire
            .scan
            .map(|text| text.parse())
            .transpose()
            .map_err(|why| Error::invalid(format!("scan: {why}")))?,
        redundancy: wire
            .redundancy
            .map(|text| text.parse())
            .transpose()
            .map_err(Error::invalid)?,
    })
}

/// Completes the URL of a node as a person has typed it. An empty one stays so.
pub fn typed_url(text: &str, tls: &Tls) -> Result<String, Error> {
    if text.is_empty() {
        Ok(String::new())
    } else {
        tls.url(text).map_err(Error::invalid)
    }
}

pub fn selection(wire: v1::change_disks_request::Disks, tls: &Tls) -> Result<Selection, Error> {
    match wire
        .which
        .ok_or_else(|| Error::invalid("name a disk or a node"))?
    {
        Which::Disk(id) => Ok(Selection::Disk(DiskId(id))),
        Which::NodeUrl(url) => tls.url(&url).map(Selection::Node).map_err(Error::invalid),
    }
}

pub fn hold(wire: v1::AddHoldRequest) -> Result<HoldRequest, Error> {
    Ok(HoldRequest {
        name: name(&wire.name)?,
        from: WallTime(wire.from),
        to: WallTime(wire.to),
        reason: wire.reason,
        expires: wire.expires.map(WallTime),
        key_frame: wire.key_frame.map(WallTime),
        archives: wire.archives,
        event_life: wire.event_seconds.map(Duration::from_secs),
    })
}

pub fn recording(wire: v1::StartRecordingRequest) -> Result<RecordingRequest, Error> {
    let target = match wire
        .stream
        .ok_or_else(|| Error::invalid("name the stream"))?
    {
        Selector::Camera(id) => Target::Camera(StreamId(id)),
        Selector::Feed(text) => Target::Feed(name(&text)?),
        Selector::Clip(text) => Target::Clip(name(&text)?),
        Selector::Level(level) => Target::Level(StreamId(level.stream), level.speed),
    };
    Ok(RecordingRequest {
        target,
        settings: settings(wire.settings)?,
        session: wire.session,
        live_url: wire.live_url,
        expected_bytes: wire.expected_bytes,
        may_delete: wire.may_delete,
        wait: wire.wait,
    })
}

pub fn playback(
    wire: v1::StartPlaybackRequest,
    policy: AdmissionPolicy,
    keys: &Keys,
) -> Result<PlaybackRequest, Error> {
    if !(0.0..=1024.0).contains(&wire.speed) {
        return Err(Error::invalid("the speed must be from 0 to 1024"));
    } else if wire.visits.len() > MAX_PLANNED_READS {
        return Err(Error::invalid(format!(
            "list at most {MAX_PLANNED_READS} visits"
        )));
    }
    let beyond = wire
        .beyond
        .map(Layout::try_from)
        .transpose()
        .map_err(Error::invalid)?;
    let has_parity_beyond = beyond
        .as_ref()
        .is_some_and(|layout| layout.redundancy().parity() > 0);
    let has_standby = policy.books_standby()
        && (has_parity_beyond || wire.visits.iter().any(|visit| visit.is_standby));
    let booked = wire
        .visits
        .into_iter()
        .filter(|visit| policy.books_standby() || !visit.is_standby);
    Ok(PlaybackRequest {
        stream: StreamId(wire.stream),
        from: WallTime(wire.from),
        to: WallTime(wire.to),
        speed: wire.speed,
        reads: booked
            .map(PlannedRead::try_from)
            .collect::<Result<_, _>>()
            .map_err(Error::invalid)?,
        has_standby,
        beyond,
        data: wire.data,
        replaces: keys.verify(&wire.replaces).ok(),
        wait: wire.wait,
    })
}

pub fn progress(wire: &v1::renew_request::Progress) -> Progress {
    let rate = |rate: u64| BytesPerSecond(rate.min(MAX_RATE));
    let rates = Rates {
        mean: rate(wire.mean_bytes_per_second),
        peak: rate(wire.peak_bytes_per_second),
    };
    Progress {
        durable_until: wire.durable_until.map(WallTime),
        rates: (rates.peak.0 > 0).then_some(rates),
        viewed: wire
            .viewed
            .map(|viewed| (WallTime(viewed.from), WallTime(viewed.to))),
    }
}

pub fn lease(wire: v1::Lease) -> LeaseReport {
    LeaseReport {
        progress: progress(&wire.progress(0)),
        session: wire.session,
        live_url: wire.live_url,
        source_problem: wire.source_problem,
        disk_problem: wire.disk_problem,
        scan_speed: wire.scan_speed,
        lag_seconds: wire.lag_seconds,
        has_unlisted_take: wire.has_unlisted_take,
    }
}

/// The cluster that a node has joined, if any.
pub fn cluster(wire: &v1::Node) -> Option<ClusterId> {
    (wire.cluster != 0).then_some(ClusterId(wire.cluster))
}

pub fn node(wire: Option<v1::Node>, token: TokenId) -> Result<NodeReport, Error> {
    let wire = wire.unwrap_or_default();
    Ok(NodeReport {
        cluster: cluster(&wire),
        node: Node {
            id: NodeId(wire.id),
            url: node_url(&wire.url).map_err(Error::invalid)?,
            domain: wire.domain,
        },
        token,
        trust_version: wire.trust_version,
        version: wire.version,
        certificate_expires: wire.certificate_expires.map(WallTime),
    })
}

fn disk(wire: &v1::Disk, node: &Node, limits: v1::Limits) -> DiskReport {
    let capacity = wire.read_profile().map(|profile| DiskCapacity {
        profile,
        slowdown: if (1.0..1e6).contains(&wire.slowdown) {
            wire.slowdown
        } else {
            1.0
        },
        node: node.id,
        limits: limits.into(),
        bank: wire.bank.and_then(v1::Bank::into_model),
        journal: JournalRegion {
            end: DiskPosition(wire.journal_home_end),
            bytes: wire.journal_home_bytes,
        },
    });
    let backlog = wire
        .backlog_micros
        .iter()
        .copied()
        .map(Duration::from_micros);
    DiskReport {
        id: DiskId(wire.id),
        path: wire.path.clone(),
        state: match wire.state() {
            v1::DiskState::Ok => DiskState::Ok,
            v1::DiskState::Opening => DiskState::Opening,
            v1::DiskState::Foreign => DiskState::Foreign(ClusterId(wire.cluster)),
            _ => DiskState::Down,
        },
        capacity_bytes: wire.capacity_bytes,
        used_bytes: wire.used_bytes,
        spare_bytes: wire.spare_bytes,
        damaged_blocks: wire.damaged_blocks.saturating_add(wire.lost_blocks),
        scrub_order: wire.scrub_order,
        erased: stream_ids(&wire.erased),
        erasing: stream_ids(&wire.erasing),
        is_unfit: wire.is_set_aside || wire.is_starved,
        location: DiskLocation {
            domain: node.domain.clone(),
            host: wire.host.clone(),
            drives: wire.drives.clone(),
        },
        capacity,
        backlog: (Backlog(backlog.collect()), WallTime(wire.backlog_at)),
    }
}

fn listed(wire: &v1::disk_use::Stream) -> Listed {
    let cut = |cut: &v1::Cut| Cut {
        take: TakeId(cut.take),
        end: BlockNumber(cut.end),
        written: cut.written,
        reason: cut.reason,
    };
    let oldest = wire
        .oldest
        .iter()
        .map(|each| (WallTime(each.until), each.bytes));
    Listed {
        stream: StreamId(wire.id),
        holding: Holding {
            share: SizeShare {
                revision: wire.revision,
                bytes: wire.bytes,
                oldest: oldest.collect(),
            },
            held_bytes: wire.held_bytes,
            is_shorted: wire.is_shorted,
            cuts: wire.cuts.iter().map(cut).collect(),
        },
        deleted: wire
            .deleted
            .iter()
            .filter_map(v1::Deleted::to_model)
            .collect(),
    }
}

pub fn disks(wire: &v1::DiskReport, token: TokenId) -> Result<DisksReport, Error> {
    let node = node(wire.node.clone(), token)?;
    let limits = wire.limits.unwrap_or_default();
    let disk_use = |each: &v1::DiskUse| DiskUse {
        disk: DiskId(each.disk),
        rules_version: each.rules_version,
        listed: each
            .is_listed
            .then(|| each.streams.iter().map(listed).collect()),
    };
    Ok(DisksReport {
        disks: wire
            .disks
            .iter()
            .map(|each| disk(each, &node.node, limits))
            .collect(),
        node,
        is_leaving: wire.is_leaving,
        rules_version: wire.rules_version,
        uses: wire.uses.iter().map(disk_use).collect(),
    })
}

pub fn repair(wire: v1::RepairReport) -> (RepairReport, Vec<Finding>) {
    let fetching = |v1::Repair {
                        done_bytes,
                        left_bytes,
                        seconds_left,
                    }| Fetching {
        done_bytes,
        left_bytes,
        seconds_left,
    };
    let disk = |disk: v1::repair_report::Disk| DiskRepair {
        id: DiskId(disk.id),
        fetching: disk.repair.map(fetching),
        is_emptying: disk.is_emptying,
        is_exposed: disk.is_exposed,
        is_hopeless: disk.is_hopeless,
        lacks_room: disk.lacks_room,
        problem: disk.problem,
    };
    let finding = |finding: &v1::repair_report::Finding| Finding {
        stream: StreamId(finding.stream),
        survives: finding.survives.map(|_| finding.survives().into()),
        age: Duration::from_millis(finding.age_millis),
    };
    let crowded = wire
        .crowded
        .iter()
        .filter_map(|(redundancy, &start)| Some((redundancy.parse().ok()?, WallTime(start))));
    let report = RepairReport {
        version: wire.version,
        surveyed: wire.surveyed,
        disks: wire.disks.into_iter().map(disk).collect(),
        homes: wire.homes.into_iter().map(DiskId).collect(),
        missed: wire.missed.into_iter().map(DiskId).collect(),
        crowded: crowded.collect(),
        waiting: stream_ids(&wire.waiting),
    };
    (report, wire.findings.iter().map(finding).collect())
}

pub fn archive(wire: v1::ArchiveReport, token: TokenId) -> Result<ArchiveReport, Error> {
    let node = node(wire.node, token)?;
    let progress = |each: &v1::archive_report::Stream| {
        let progress = ArchiveProgress {
            revision: each.revision,
            archived: WallTime(each.archived),
            backlog_seconds: each.backlog_seconds,
        };
        (StreamId(each.id), progress)
    };
    Ok(ArchiveReport {
        gateway: ArchiveGateway {
            node: node.node.id,
            url: node.node.url.clone(),
            location: wire.location,
            archive: (wire.archive != 0).then_some(wire.archive),
            problem: wire.problem,
            is_encrypted: wire.is_encrypted,
        },
        node,
        progress: wire.streams.iter().map(progress).collect(),
        erased: stream_ids(&wire.erased),
    })
}

pub fn analytics(wire: &v1::AnalyticsReport) -> AnalyticsReport {
    let quiet = wire.quiet.iter().map(|quiet| {
        (
            StreamId(quiet.stream),
            quiet.periods.iter().map(Into::into).collect(),
        )
    });
    AnalyticsReport {
        problems: wire.problems.clone(),
        quiet: quiet.collect(),
    }
}
