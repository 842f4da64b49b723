//! A core with pretended nodes around it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::admission::{AdmissionPolicy, DiskCapacity, JournalRegion, NodeLimits};
use stagger_model::device::profile::{DiskPosition, Profile};
use stagger_model::footage::survival::DiskLocation;
use stagger_model::sched::rounds::Backlog;
use stagger_model::types::access::TokenInfo;
use stagger_model::{BytesPerSecond, ClusterId, DiskId, NodeId, StreamId, TokenId, WallTime};

use crate::core::cameras::GatewayCapacity;
use crate::core::context::{Caller, Config, Now};
use crate::core::error::Error;
use crate::core::membership::{DiskReport, DiskState, NodeReport};
use crate::core::plans::heartbeats::{self, DiskOrders, DisksReport};
use crate::core::plans::streams;
use crate::core::repair::{RepairOrders, RepairReport};
use crate::core::request::{Attempt, Plan, Planned};
use crate::core::settings::Settings;
use crate::core::state::{State, Stored};
use crate::core::txn::Txn;
use crate::core::{Core, Input, Output, Reply, Request, TxnId};
use crate::records::vault::{SigningKey, Vault};
use crate::records::{Cluster, Node, Source};

pub const SECOND: Duration = Duration::from_secs(1);
/// The step by which time passes.
pub const STEP: Duration = Duration::from_millis(250);
pub const DISK_BYTES: u64 = 1 << 40;

/// Where the answer to a request appears.
pub struct Answer<T>(Arc<Mutex<Option<Result<T, Error>>>>);

impl<T> Answer<T> {
    pub fn has_come(&self) -> bool {
        self.0.lock().unwrap().is_some()
    }

    pub fn take(&self) -> Result<T, Error> {
        self.0
            .lock()
            .unwrap()
            .take()
            .expect("the request has not been answered")
    }
}

impl<T: Send + 'static> Reply<T> for Answer<T> {
    fn send(self, answer: Result<T, Error>) {
        *self.0.lock().unwrap() = Some(answer);
    }

    fn is_abandoned(&self) -> bool {
        false
    }
}

pub fn admin() -> Caller {
    Caller {
        token: TokenInfo::initial_admin(TokenId(1)).into(),
        audit_name: "admin".into(),
        request_id: String::new(),
        acts_for_another: false,
    }
}

pub fn url_of(node: NodeId) -> String {
    format!("http://127.0.0.1:{}", node.0)
}

fn node_report(id: NodeId) -> NodeReport {
    NodeReport {
        node: Node {
            id,
            url: url_of(id),
            domain: id.to_string(),
        },
        cluster: None,
        token: TokenId(1),
        trust_version: 0,
        version: String::new(),
        certificate_expires: None,
    }
}

fn disk_report(node: NodeId, id: DiskId) -> DiskReport {
    let capacity = DiskCapacity {
        profile: Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000)),
        slowdown: 1.0,
        node,
        limits: NodeLimits {
            memory_bytes: 32 << 30,
            network: BytesPerSecond(1 << 30),
            bus: None,
        },
        bank: None,
        journal: JournalRegion {
            end: DiskPosition(0.0),
            bytes: 0,
        },
    };
    DiskReport {
        id,
        path: id.to_string(),
        state: DiskState::Ok,
        capacity_bytes: DISK_BYTES,
        used_bytes: 0,
        spare_bytes: DISK_BYTES,
        damaged_blocks: 0,
        scrub_order: 0,
        erased: Vec::new(),
        erasing: Vec::new(),
        is_unfit: false,
        location: DiskLocation {
            domain: node.to_string(),
            host: node.to_string(),
            drives: Vec::new(),
        },
        capacity: Some(capacity),
        backlog: (Backlog(Vec::new()), WallTime(0)),
    }
}

/// A pretended device manager.
#[derive(Default)]
pub struct Manager {
    pub disks: Vec<DiskId>,
    rules_version: u64,
    repair_version: u64,
}

pub struct Site {
    core: Core,
    pub now: Now,
    /// The transactions that the store has been given, and has not answered.
    pub uncommitted: VecDeque<(TxnId, Arc<Txn>)>,
    /// The device managers that are running.
    pub managers: BTreeMap<NodeId, Manager>,
    /// The gateways that are running.
    pub gateways: Vec<NodeId>,
    /// What each of them reports.
    pub gateway_capacity: GatewayCapacity,
}

impl Site {
    /// A new cluster whose nodes have joined. Device managers are numbered from 1, and gateways
    /// from 1001.
    pub fn new(managers: u64, disks_each: u64, gateways: u64) -> Self {
        let now = Now {
            mono: SECOND * 1_800_000_000,
            wall: WallTime(0) + SECOND * 1_800_000_000,
        };
        let cluster = Cluster {
            id: ClusterId(1),
            signing_key: SigningKey::sealed(&[1; 32], &Vault::new()),
            trust_version: 1,
            adopted: Vec::new(),
            recovery_digest: None,
        };
        let stored = Stored {
            cluster,
            is_new: true,
            records: Txn::default(),
            clock: None,
            deletions: Vec::new(),
            audit_hours: Vec::new(),
            spooled: Vec::new(),
            must_catch_up: false,
        };
        let config = Config {
            policy: AdmissionPolicy::default(),
            rebuild_after: SECOND * 600,
            audit_keep: SECOND * 86_400,
            new_streams: Settings::default(),
        };
        let manager = |node| {
            let disks = (0..disks_each)
                .map(|disk| DiskId(node * 100 + disk))
                .collect();
            (
                NodeId(node),
                Manager {
                    disks,
                    ..Manager::default()
                },
            )
        };
        let mut site = Self {
            core: Core::new(stored, config, 7, now),
            now,
            uncommitted: VecDeque::new(),
            gateway_capacity: GatewayCapacity::default(),
            managers: (1..=managers).map(manager).collect(),
            gateways: (1..=gateways)
                .map(|gateway| NodeId(1000 + gateway))
                .collect(),
        };
        site.run_for(SECOND);
        site
    }

    pub fn state(&self) -> &State {
        &self.core.state
    }

    fn handle(&mut self, input: Input) {
        self.core.handle(self.now, input);
        self.core.wake(self.now);
        while let Some(output) = self.core.poll_output() {
            match output {
                Output::Commit(id, txn) => self.uncommitted.push_back((id, txn)),
                Output::Reply(deliver) => deliver(),
                Output::Trust(_) | Output::Spool(_) => {}
            }
        }
    }

    pub fn ask<T: Send + 'static>(
        &mut self,
        plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    ) -> Answer<T> {
        let answer = Answer(Arc::default());
        self.handle(Input::Request(Request::new(
            self.now.mono,
            plan,
            Answer(answer.0.clone()),
        )));
        answer
    }

    /// Makes a request, commits all that follows from it, and returns its answer.
    pub fn complete<T: Send + 'static>(
        &mut self,
        plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    ) -> Result<T, Error> {
        let answer = self.ask(plan);
        self.commit_all();
        answer.take()
    }

    /// Ends the commits that the store has now, and none that follow from them.
    pub fn end_commits(&mut self, outcome: Result<(), Error>) {
        for (id, _) in std::mem::take(&mut self.uncommitted) {
            self.handle(Input::Committed(id, outcome.clone()));
        }
    }

    pub fn commit_all(&mut self) {
        while !self.uncommitted.is_empty() {
            self.end_commits(Ok(()));
        }
    }

    /// Sends a device manager's heartbeat, which must be answered at once.
    pub fn report_disks(&mut self, node: NodeId) -> DiskOrders {
        let Manager {
            disks,
            rules_version,
            ..
        } = &self.managers[&node];
        let mut report = Some(DisksReport {
            node: node_report(node),
            disks: disks.iter().map(|&disk| disk_report(node, disk)).collect(),
            is_leaving: false,
            rules_version: *rules_version,
            uses: Vec::new(),
        });
        let answer = self.ask(move |state, attempt| {
            Ok(Plan::reply(heartbeats::report_disks(
                state,
                report.take().unwrap(),
                attempt.received,
                attempt.now,
            )?))
        });
        let orders = answer.take().unwrap();
        self.managers.get_mut(&node).unwrap().rules_version = orders.rules_version;
        orders
    }

    /// Has a device manager say that it has surveyed all, and returns its new orders.
    pub fn report_repair(&mut self, node: NodeId) -> RepairOrders {
        let version = self.managers[&node].repair_version;
        let answer = self.ask(move |state, attempt| {
            let report = RepairReport {
                version,
                surveyed: version,
                ..RepairReport::default()
            };
            Ok(Plan::reply(heartbeats::report_repair(
                state,
                node,
                report,
                &[],
                attempt.now,
            )))
        });
        let orders = answer.take().unwrap();
        self.managers.get_mut(&node).unwrap().repair_version = orders.version;
        orders
    }

    /// Lets time pass with no heartbeat, and then ticks.
    pub fn stall(&mut self, time: Duration) {
        self.now = Now {
            mono: self.now.mono + time,
            wall: self.now.wall + time,
        };
        self.handle(Input::Tick {
            has_heard_all: true,
        });
    }

    /// Lets one [`STEP`] pass, with a heartbeat of every running node and no commit.
    pub fn step(&mut self) {
        for node in Vec::from_iter(self.managers.keys().copied()) {
            self.report_disks(node);
        }
        let capacity = self.gateway_capacity;
        for node in self.gateways.clone() {
            let answer = self.ask(move |state, attempt| {
                heartbeats::report_gateway(
                    state,
                    node_report(node),
                    capacity,
                    false,
                    attempt.received,
                    attempt.now,
                )?;
                Ok(Plan::reply(()))
            });
            answer.take().unwrap();
        }
        self.stall(STEP);
    }

    /// Lets time pass with a store that is quick.
    pub fn run_for(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f64(STEP) as u32 {
            self.step();
            self.commit_all();
        }
    }

    /// Asks for a camera on `gateway`, without waiting for room.
    pub fn ask_for_camera(
        &mut self,
        name: &str,
        settings: Settings,
        gateway: NodeId,
    ) -> Answer<StreamId> {
        let name = name.parse().unwrap();
        let source = Source::Camera {
            url: Vault::new().seal(b""),
            shown_url: String::new(),
            gateway,
        };
        self.ask(move |state, attempt| {
            let (id, plan) = streams::add_camera(state, attempt, &name, settings, &source, false)?;
            Ok(plan.answer(id))
        })
    }

    /// Adds slow cameras named `camera-0` and so on to the first gateway.
    pub fn add_cameras(&mut self, count: usize) -> Vec<StreamId> {
        let settings = Settings {
            rate: Some(BytesPerSecond(10_000)),
            ..Settings::default()
        };
        let add = |number| {
            let answer =
                self.ask_for_camera(&format!("camera-{number}"), settings, self.gateways[0]);
            self.commit_all();
            answer.take().unwrap()
        };
        (0..count).map(add).collect()
    }
}
