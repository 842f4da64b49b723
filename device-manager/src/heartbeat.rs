//! Tells the scheduler how the disks are, and passes its orders on to them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use stagger_model::admission::Limits;
use stagger_model::lifecycle::deletion;
use stagger_model::lifecycle::deletion::Reason;
use stagger_model::lifecycle::retention::Rules;
use stagger_model::sched::timing::Moment;
use stagger_model::{BlockNumber, DiskId, StreamId, TakeId, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::{ask, moment};

use crate::bank::Pool;
use crate::disk::{Disk, DiskSpec, Orders};
use crate::roster::Roster;
use crate::store::{Cut, Expiry, Rulebook, StreamUse};

/// How long a disk is reported as overloaded.
const RECENT: Duration = Duration::from_secs(60);
/// How long recordings avoid a disk that is too slow, before they try it again.
const SET_ASIDE: Duration = Duration::from_secs(600);
/// The same for one that had no room, which tries again by itself every few seconds.
const STARVED: Duration = Duration::from_secs(10);

/// One report lists the streams of no further disk once it has so many, to be quick for the scheduler.
const MOST_LISTED: usize = 256;

#[derive(Debug)]
pub struct Heartbeat {
    member: Member,
    roster: Arc<Roster>,
    limits: Limits,
    has_key: bool,
    orders: Arc<Orders>,
    has_new_rules: bool,
    /// The look of each disk that the scheduler has.
    listed: HashMap<DiskId, Option<Moment>>,
    /// Other disks have looked too, and wait for their turn.
    has_more: bool,
    outage: Outage,
    refusal: Outage,
    remembering: Outage,
    /// The disks that were hung at the last beat.
    hung: Vec<DiskSpec>,
}

/// Spares the scheduler from waiting to notice that the node has gone.
pub async fn leave(member: &Member) {
    let report = v1::DiskReport {
        node: Some(member.report()),
        is_leaving: true,
        ..Default::default()
    };
    drop(tokio::time::timeout(HEARTBEAT, ask!(member.scheduler, report_disks, report)).await);
}

impl Heartbeat {
    pub fn new(member: Member, roster: Arc<Roster>, limits: Limits, has_key: bool) -> Self {
        Self {
            member,
            roster,
            limits,
            has_key,
            orders: Arc::default(),
            has_new_rules: false,
            listed: HashMap::new(),
            has_more: false,
            outage: Outage::default(),
            refusal: Outage::default(),
            remembering: Outage::default(),
            hung: Vec::new(),
        }
    }

    pub async fn run(&mut self) {
        loop {
            // Someone may be waiting to hear that new rules or tokens are stored.
            tokio::time::sleep(if self.has_new_rules || self.has_more {
                HEARTBEAT / 8
            } else {
                HEARTBEAT
            })
            .await;
            (self.has_new_rules, self.has_more) = (false, false);
            let refused = self.beat().await;
            refused
                .into_iter()
                .for_each(|(disk, why)| self.refusal.failed(&format!("disk {disk}"), &why));
        }
    }

    /// Returns a disk that the scheduler refuses, and why.
    pub async fn beat(&mut self) -> Option<(DiskSpec, String)> {
        const WHAT: &str = "reporting to the scheduler";
        // A disk is written to only once the scheduler has heard of it, and so after this.
        match self.roster.remember() {
            Ok(()) => self.remembering.ended("noting the disks"),
            Err(error) => self
                .remembering
                .failed("noting the disks", &error.to_string()),
        }
        self.log_hangs();
        let disks = self
            .roster
            .disks()
            .iter()
            .map(|disk| self.describe(disk))
            .collect();
        let (uses, looks, has_more) = self.uses();
        let report = v1::DiskReport {
            node: Some(self.member.report()),
            has_key: self.has_key,
            disks,
            limits: Some(self.limits.into()),
            is_leaving: false,
            rules_version: self.orders.book.version,
            uses,
            banks: self.roster.banks.describe(|group| self.hit_rate(group)),
        };
        let orders = ask!(self.member.scheduler, report_disks, report).await;
        let orders = orders
            .inspect_err(|status| self.outage.failed(WHAT, status.message()))
            .ok()?;
        self.outage.ended(WHAT);
        self.has_more = has_more;
        self.listed.extend(looks);
        self.listed
            .retain(|disk, _| !orders.unlisted.contains(&disk.0));
        self.has_new_rules |= orders.trust.is_some();
        self.member.learn(orders.trust);
        let mut book = self.orders.book.clone();
        if book.version != orders.rules_version {
            let rules = orders
                .rules
                .iter()
                .map(|json| serde_json::from_str(json))
                .collect::<Result<Vec<Arc<Rules>>, _>>();
            // Without the rules, no other order is safe to follow.
            let mut rules = rules
                .inspect_err(|_| {
                    self.outage.failed(
                        WHAT,
                        "its rules are from a newer Stagger; upgrade this node",
                    )
                })
                .ok()?;
            if orders.has_only_changes {
                let changed: HashSet<_> = rules
                    .iter()
                    .map(|rules| rules.stream.0)
                    .chain(orders.dropped)
                    .collect();
                rules.extend(
                    book.rules
                        .iter()
                        .filter(|rules| !changed.contains(&rules.stream.0))
                        .cloned(),
                );
            }
            book = Arc::new(Rulebook {
                version: orders.rules_version,
                rules,
                arrangement: orders.arrangement,
            });
            self.has_new_rules = true;
        }
        self.orders = Arc::new(Orders {
            erase: orders.erase.into_iter().map(StreamId).collect(),
            expire: orders
                .expire
                .into_iter()
                .map(|(disk, all)| (DiskId(disk), all.streams.into_iter().map(expiry).collect()))
                .collect(),
            book,
            retention_time: Some((WallTime(orders.retention_time), moment())),
            scrub: orders
                .scrub
                .into_iter()
                .map(|(disk, order)| (DiskId(disk), order))
                .collect(),
        });
        self.roster.epoch.fetch_max(orders.epoch, Ordering::SeqCst);
        self.roster
            .disks()
            .iter()
            .for_each(|disk| disk.offer(self.orders.clone()));
        for disk in orders.close {
            if let Err(error) = self.roster.close(DiskId(disk)).await {
                tracing::error!("{error}");
            }
        }
        let refusal = |disk: &Disk| {
            Some((
                disk.spec.clone(),
                orders.refused.get(&disk.condition().id?.0)?.clone(),
            ))
        };
        self.roster.disks().iter().find_map(refusal)
    }

    /// A disk's own thread cannot log that it is hung.
    fn log_hangs(&mut self) {
        let before = std::mem::take(&mut self.hung);
        for disk in self.roster.disks().iter() {
            let is_hung = disk.watchdog.is_hung();
            match (before.contains(&disk.spec), is_hung) {
                (false, true) => tracing::error!("disk {}: {}", disk.spec, disk.state().1),
                (true, false) => tracing::info!("disk {} answers again", disk.spec),
                _ => {}
            }
            if is_hung {
                self.hung.push(disk.spec.clone());
            }
        }
    }

    /// Lists the streams of the disks that have waited longest to. Returns their looks too, and whether more wait.
    fn uses(&self) -> (Vec<v1::DiskUse>, HashMap<DiskId, Option<Moment>>, bool) {
        let mut disks = self.roster.disks().to_vec();
        disks.sort_by_cached_key(|disk| {
            disk.condition()
                .id
                .and_then(|id| self.listed.get(&id).copied())
        });
        let (mut uses, mut looks, mut has_more, mut count) = (Vec::new(), HashMap::new(), false, 0);
        for disk in disks {
            let condition = disk.condition();
            let Some(id) = condition.id else { continue };
            let is_news = self.listed.get(&id) != Some(&condition.looked_at);
            let is_listed = is_news && count < MOST_LISTED;
            has_more |= is_news && !is_listed;
            let streams: Vec<_> = condition
                .uses
                .iter()
                .take_while(|_| is_listed)
                .map(stream_use)
                .collect();
            count += streams.len();
            looks.extend(is_listed.then_some((id, condition.looked_at)));
            uses.push(v1::DiskUse {
                disk: id.0,
                rules_version: condition.rules_version,
                is_listed,
                streams,
            });
        }
        (uses, looks, has_more)
    }

    fn pool(&self, disk: &Disk) -> Pool {
        self.roster.banks.devices.pool(disk.spec.path.clone())
    }

    fn hit_rate(&self, group: usize) -> Option<f64> {
        let disks = self.roster.disks();
        let tallies = disks
            .iter()
            .filter(|disk| self.pool(disk).group() == group)
            .map(|disk| disk.condition().cache_tally);
        let (hits, reads) = tallies.fold((0.0, 0.0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
        (reads > 0.0).then(|| hits / reads)
    }

    fn describe(&self, disk: &Disk) -> v1::Disk {
        let bank = self.pool(disk).bank().map(Into::into);
        let (state, problem) = disk.state();
        let condition = disk.condition();
        let erased = self
            .orders
            .erase
            .iter()
            .filter(|stream| condition.erased.contains(stream));
        let profile = condition.profile.as_ref();
        let refused = condition
            .refused
            .filter(|&(at, ..)| moment() < at + STARVED);
        v1::Disk {
            id: condition.id.map_or(0, |id| id.0),
            path: disk.spec.to_string(),
            state: state.into(),
            problem,
            warning: condition.warning.clone(),
            capacity_bytes: condition.capacity_bytes,
            used_bytes: condition.used_bytes,
            spare_bytes: condition.spare_bytes,
            io: condition.io.to_owned(),
            is_encrypted: condition.is_encrypted,
            host: condition.location.host.clone(),
            drives: condition.location.drives.clone(),
            damaged_blocks: condition.damaged_blocks,
            unmended_blocks: condition.unmended_blocks,
            scrubbed: condition.scrubbed,
            scrub_seconds_left: condition.scrub_left.map(|left| left.as_secs()),
            scrub_order: condition.scrub_order,
            profile: profile
                .and_then(|profile| serde_json::to_string(profile).ok())
                .unwrap_or_default(),
            slowdown: condition.slowdown,
            used_time: condition.used_time,
            journal_home_end: condition.journal_home.end.0,
            journal_home_bytes: condition.journal_home.bytes,
            backlog_micros: condition
                .backlog
                .0
                .0
                .iter()
                .map(|time| time.as_micros() as u64)
                .collect(),
            backlog_at: condition.backlog.1.0,
            missed_deadlines: condition.missed_deadlines,
            shed_viewers: condition.shed_viewers,
            overloaded: condition
                .overloaded_at
                .is_some_and(|at| moment() < at + RECENT),
            erased: erased.map(|stream| stream.0).collect(),
            erasing: condition.erasing.iter().map(|stream| stream.0).collect(),
            cluster: condition.foreign.map_or(0, |cluster| cluster.0),
            held_bytes: condition.uses.iter().map(|each| each.held_bytes).sum(),
            staged_bytes: condition.staged_bytes,
            bank,
            lost_blocks: condition.lost_blocks,
            has_just_lost: condition.lost_at.is_some_and(|at| moment() < at + RECENT),
            is_starved: condition
                .starved_at
                .is_some_and(|at| moment() < at + STARVED),
            refused_stream: refused.map_or(0, |(_, stream, _)| stream.0),
            refusal: refused.map(|(.., why)| why.to_string()).unwrap_or_default(),
            is_set_aside: condition
                .set_aside_at
                .is_some_and(|at| moment() < at + SET_ASIDE),
        }
    }
}

fn expiry(wire: v1::disk_orders::Expiry) -> Expiry {
    let cut = |cut: v1::Cut| {
        let reason = Reason::from_code(cut.reason)?;
        Some(Cut {
            take: TakeId(cut.take),
            end: BlockNumber(cut.end),
            written: cut.written,
            reason,
        })
    };
    Expiry {
        stream: StreamId(wire.stream),
        limits: deletion::Limits {
            oversize: WallTime(wire.oversize),
            archived: WallTime(wire.archived),
            quiet: wire.quiet.iter().map(Into::into).collect(),
            doubts_dates: wire.doubts_dates,
        },
        cuts: wire.cuts.into_iter().filter_map(cut).collect(),
    }
}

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
