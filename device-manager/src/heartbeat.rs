//! Reports the node's disks to the scheduler, and passes the directives in its replies on to them.
//!
//! One task owns the [`Heartbeat`]. When a report fails, the disks carry on with the rules that
//! they have stored, and the next beat tries again. Directives are repeated until a report shows
//! them carried out, so a disk may miss some.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stagger_model::admission::NodeLimits;
use stagger_model::lifecycle::deletion;
use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{BlockNumber, DiskId, MonoTime, StreamId, TakeId, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::{call, monotonic_now};

use crate::bank::Pool;
use crate::disks::DiskSet;
use crate::store::{Cut, Expiry, RetentionTable, StreamUse};
use crate::volume::DiskSpec;
use crate::worker::{Directives, Disk};

/// How long a disk is still reported as overloaded, or as having lost blocks, after the event.
const RECENT_EVENT_PERIOD: Duration = Duration::from_secs(60);
/// How long recordings avoid a disk that is too slow, before they try it again.
const QUARANTINE_PERIOD: Duration = Duration::from_secs(600);
/// How long a disk is still reported as full after a write found no space. It retries by itself
/// every few seconds.
const FULL_REPORT_PERIOD: Duration = Duration::from_secs(10);

/// Once a report lists this many streams, it lists those of no further disk. That bounds the
/// scheduler's work.
const MAX_LISTED_STREAMS: usize = 256;

/// The state of the reporting loop.
#[derive(Debug)]
pub struct Heartbeat {
    member: Member,
    disk_set: Arc<DiskSet>,
    limits: NodeLimits,
    /// Whether the node was given a disk key.
    has_key: bool,
    /// The directives of the latest reply.
    directives: Arc<Directives>,
    /// The last reply brought rules or tokens, so the next report is sent early to confirm them.
    has_new_rules: bool,
    /// For each disk, the time of the sample of its streams that the scheduler last received.
    listed: HashMap<DiskId, Option<MonoTime>>,
    /// Some disks' new samples did not fit in the last report, so the next is sent early.
    has_more: bool,
    report_failures: FailureLog,
    /// Logs the disks that the scheduler refuses.
    refusal: FailureLog,
    persist_failures: FailureLog,
    /// The disks that were hung at the last beat.
    hung: Vec<DiskSpec>,
}

/// Tells the scheduler that the node is stopping, so that it need not wait for a timeout.
pub async fn leave(member: &Member) {
    let report = v1::DiskReport {
        node: Some(member.report()),
        is_leaving: true,
        ..Default::default()
    };
    let _ = tokio::time::timeout(
        HEARTBEAT_INTERVAL,
        call!(member.scheduler, report_disks, report),
    )
    .await;
}

impl Heartbeat {
    pub fn new(member: Member, disk_set: Arc<DiskSet>, limits: NodeLimits, has_key: bool) -> Self {
        Self {
            member,
            disk_set,
            limits,
            has_key,
            directives: Arc::default(),
            has_new_rules: false,
            listed: HashMap::new(),
            has_more: false,
            report_failures: FailureLog::default(),
            refusal: FailureLog::default(),
            persist_failures: FailureLog::default(),
            hung: Vec::new(),
        }
    }

    /// Reports at each interval, until the future is dropped.
    pub async fn run(&mut self) {
        loop {
            // Someone may be waiting to hear that new rules or tokens are stored.
            let interval = if self.has_new_rules || self.has_more {
                HEARTBEAT_INTERVAL / 8
            } else {
                HEARTBEAT_INTERVAL
            };
            tokio::time::sleep(interval).await;
            self.has_new_rules = false;
            self.has_more = false;
            if let Some((disk, why)) = self.beat().await {
                self.refusal.failed(&format!("disk {disk}"), &why);
            }
        }
    }

    /// Sends one report and follows the reply. Returns a disk that the scheduler refuses, if any,
    /// and why.
    pub async fn beat(&mut self) -> Option<(DiskSpec, String)> {
        const WHAT: &str = "reporting to the scheduler";
        // Save the paths first: a disk gets footage only once the scheduler has heard of it.
        match self.disk_set.persist() {
            Ok(()) => self.persist_failures.succeeded("noting the disks"),
            Err(error) => self
                .persist_failures
                .failed("noting the disks", &error.to_string()),
        }
        self.log_hangs();
        let disks = self
            .disk_set
            .disks()
            .iter()
            .map(|disk| self.describe(disk))
            .collect();
        let (uses, samples, has_more) = self.uses();
        let report = v1::DiskReport {
            node: Some(self.member.report()),
            has_key: self.has_key,
            disks,
            limits: Some(self.limits.into()),
            is_leaving: false,
            rules_version: self.directives.retention_table.version,
            uses,
            banks: self.disk_set.banks.describe(|group| self.hit_rate(group)),
        };
        let reply = call!(self.member.scheduler, report_disks, report).await;
        let reply = reply
            .inspect_err(|error| self.report_failures.failed(WHAT, error.message()))
            .ok()?;
        self.report_failures.succeeded(WHAT);
        self.has_more = has_more;
        self.listed.extend(samples);
        self.listed
            .retain(|disk, _| !reply.unlisted.contains(&disk.0));
        self.has_new_rules |= reply.trust.is_some();
        self.member.update_auth_config(reply.trust);

        let mut retention_table = self.directives.retention_table.clone();
        if retention_table.version != reply.rules_version {
            let parsed: Result<Vec<Arc<StreamRules>>, _> = reply
                .rules
                .iter()
                .map(|json| serde_json::from_str(json))
                .collect();
            // Without the rules, no other directive is safe to follow.
            let Ok(mut rules) = parsed else {
                self.report_failures.failed(
                    WHAT,
                    "its rules are from a newer Stagger; upgrade this node",
                );
                return None;
            };
            if reply.has_only_changes {
                let changed: HashSet<_> = rules
                    .iter()
                    .map(|rules| rules.stream.0)
                    .chain(reply.dropped)
                    .collect();
                let unchanged = retention_table
                    .rules
                    .iter()
                    .filter(|rules| !changed.contains(&rules.stream.0));
                rules.extend(unchanged.cloned());
            }
            retention_table = Arc::new(RetentionTable {
                version: reply.rules_version,
                rules,
                arrangement: reply.arrangement,
            });
            self.has_new_rules = true;
        }

        self.directives = Arc::new(Directives {
            erase: reply.erase.into_iter().map(StreamId).collect(),
            expire: reply
                .expire
                .into_iter()
                .map(|(disk, all)| (DiskId(disk), all.streams.into_iter().map(expiry).collect()))
                .collect(),
            retention_table,
            retention_time: Some((WallTime(reply.retention_time), monotonic_now())),
            scrub: reply
                .scrub
                .into_iter()
                .map(|(disk, order)| (DiskId(disk), order))
                .collect(),
        });
        self.disk_set.epoch.fetch_max(reply.epoch, Ordering::SeqCst);
        for disk in self.disk_set.disks().iter() {
            disk.offer_directives(self.directives.clone());
        }
        for disk in reply.close {
            if let Err(error) = self.disk_set.close(DiskId(disk)).await {
                tracing::error!("{error}");
            }
        }
        let refusal = |disk: &Disk| {
            let id = disk.status().identity.id?;
            let why = reply.refused.get(&id.0)?;
            Some((disk.spec.clone(), why.clone()))
        };
        self.disk_set.disks().iter().find_map(refusal)
    }

    /// Logs the disks that have hung or recovered since the last beat. A hung disk's own thread
    /// cannot.
    fn log_hangs(&mut self) {
        let before = std::mem::take(&mut self.hung);
        for disk in self.disk_set.disks().iter() {
            let is_hung = disk.watchdog.is_hung();
            match (before.contains(&disk.spec), is_hung) {
                (false, true) => tracing::error!("disk {}: {}", disk.spec, disk.problem()),
                (true, false) => tracing::info!("disk {} answers again", disk.spec),
                _ => {}
            }
            if is_hung {
                self.hung.push(disk.spec.clone());
            }
        }
    }

    /// Lists the streams of the disks whose samples have waited longest. Also returns the times of
    /// the samples that it lists, and whether any new sample was left out.
    fn uses(&self) -> (Vec<v1::DiskUse>, HashMap<DiskId, Option<MonoTime>>, bool) {
        let mut disks = self.disk_set.disks().to_vec();
        disks.sort_by_cached_key(|disk| {
            disk.status()
                .identity
                .id
                .and_then(|id| self.listed.get(&id).copied())
        });
        let mut uses = Vec::new();
        let mut samples = HashMap::new();
        let mut has_more = false;
        let mut count = 0;
        for disk in disks {
            let status = disk.status();
            let Some(id) = status.identity.id else {
                continue;
            };
            let is_new = self.listed.get(&id) != Some(&status.space.sampled_at);
            let is_listed = is_new && count < MAX_LISTED_STREAMS;
            has_more |= is_new && !is_listed;
            let streams: Vec<_> = status
                .space
                .uses
                .iter()
                .take_while(|_| is_listed)
                .map(stream_use)
                .collect();
            count += streams.len();
            if is_listed {
                samples.insert(id, status.space.sampled_at);
            }
            uses.push(v1::DiskUse {
                disk: id.0,
                rules_version: status.retention.rules_version,
                is_listed,
                streams,
            });
        }
        (uses, samples, has_more)
    }

    fn pool(&self, disk: &Disk) -> Pool {
        self.disk_set.banks.registry.pool(disk.spec.path.clone())
    }

    /// The fraction of recent viewer reads that the cache of a bank `group` served; `None` if there
    /// were none.
    fn hit_rate(&self, group: usize) -> Option<f64> {
        let disks = self.disk_set.disks();
        let mut hits = 0.0;
        let mut reads = 0.0;
        for disk in disks.iter().filter(|disk| self.pool(disk).group() == group) {
            let tally = disk.status().load.cache_tally;
            hits += tally.hits;
            reads += tally.reads;
        }
        (reads > 0.0).then(|| hits / reads)
    }

    /// One disk's entry in a report.
    fn describe(&self, disk: &Disk) -> v1::Disk {
        let bank = self.pool(disk).bank().map(Into::into);
        let (state, problem) = disk.state();
        let status = disk.status();
        let erased = self
            .directives
            .erase
            .iter()
            .filter(|stream| status.retention.erased.contains(stream));
        let profile = status.identity.profile.as_ref();
        let refused = status
            .space
            .last_refusal
            .filter(|refused| monotonic_now() < refused.at + FULL_REPORT_PERIOD);
        v1::Disk {
            id: status.identity.id.map_or(0, |id| id.0),
            path: disk.spec.to_string(),
            state: state.into(),
            problem,
            warning: status.warning.clone(),
            capacity_bytes: status.space.capacity_bytes,
            used_bytes: status.space.used_bytes,
            spare_bytes: status.space.spare_bytes,
            io: status.identity.io.to_owned(),
            is_encrypted: status.identity.is_encrypted,
            host: status.identity.location.host.clone(),
            drives: status.identity.location.drives.clone(),
            damaged_blocks: status.damage.damaged_blocks,
            unmended_blocks: status.damage.unrepaired_blocks,
            scrubbed: status.damage.scrubbed,
            scrub_seconds_left: status.damage.scrub_left.map(|left| left.as_secs()),
            scrub_order: status.damage.scrub_order,
            profile: profile
                .and_then(|profile| serde_json::to_string(profile).ok())
                .unwrap_or_default(),
            slowdown: status.load.slowdown,
            used_time: status.load.used_time,
            journal_home_end: status.space.journal_home.end.0,
            journal_home_bytes: status.space.journal_home.bytes,
            backlog_micros: status
                .load
                .backlog
                .0
                .iter()
                .map(|time| time.as_micros() as u64)
                .collect(),
            backlog_at: status.load.backlog_at.0,
            missed_deadlines: status.load.missed_deadlines,
            shed_viewers: status.load.shed_viewers,
            overloaded: status
                .load
                .overloaded_at
                .is_some_and(|at| monotonic_now() < at + RECENT_EVENT_PERIOD),
            erased: erased.map(|stream| stream.0).collect(),
            erasing: status
                .retention
                .erasing
                .iter()
                .map(|stream| stream.0)
                .collect(),
            cluster: status.identity.foreign.map_or(0, |cluster| cluster.0),
            held_bytes: status.space.uses.iter().map(|each| each.held_bytes).sum(),
            staged_bytes: status.space.staged_bytes,
            bank,
            lost_blocks: status.damage.lost_blocks,
            has_just_lost: status
                .damage
                .lost_at
                .is_some_and(|at| monotonic_now() < at + RECENT_EVENT_PERIOD),
            is_starved: status
                .space
                .full_at
                .is_some_and(|at| monotonic_now() < at + FULL_REPORT_PERIOD),
            refused_stream: refused.map_or(0, |refused| refused.stream.0),
            refusal: refused
                .map(|refused| refused.why.to_string())
                .unwrap_or_default(),
            is_set_aside: status
                .load
                .quarantined_at
                .is_some_and(|at| monotonic_now() < at + QUARANTINE_PERIOD),
        }
    }
}

/// Converts an expiry from the wire. Cuts with a reason that this version does not know are
/// dropped.
fn expiry(wire: v1::disk_orders::Expiry) -> Expiry {
    let cut = |cut: v1::Cut| {
        let reason = DeletionReason::from_code(cut.reason)?;
        Some(Cut {
            take: TakeId(cut.take),
            end: BlockNumber(cut.end),
            written: cut.written,
            reason,
        })
    };
    Expiry {
        stream: StreamId(wire.stream),
        limits: deletion::ExpiryLimits {
            oversize: WallTime(wire.oversize),
            archived: WallTime(wire.archived),
            quiet: wire.quiet.iter().map(Into::into).collect(),
            dates_uncertain: wire.doubts_dates,
        },
        cuts: wire.cuts.into_iter().filter_map(cut).collect(),
    }
}

/// Converts a stream's usage for the wire.
fn stream_use(each: &StreamUse) -> v1::disk_use::Stream {
    v1::disk_use::Stream {
        id: each.stream.0,
        revision: each.share.revision,
        bytes: each.share.bytes,
        held_bytes: each.held_bytes,
        oldest: each
            .share
            .oldest
            .iter()
            .map(|&(until, bytes)| v1::disk_use::Extent {
                until: until.0,
                bytes,
            })
            .collect(),
        cuts: each
            .cuts
            .iter()
            .map(|cut| v1::Cut {
                take: cut.take.0,
                end: cut.end.0,
                written: cut.written,
                reason: cut.reason.code(),
            })
            .collect(),
        deleted: each.deleted.iter().map(Into::into).collect(),
        is_shorted: each.is_shorted,
    }
}
