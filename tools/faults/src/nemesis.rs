//! One run of the fault test: a calm start, the faults that the seed picks, healing, and the
//! checks.
//!
//! Everything follows from the seed. Any change to the order of random draws or of calls changes
//! what each seed does, including the seeds that the tests pin. The first broken promise ends the
//! run.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use stagger_device_manager::Emulated;
use stagger_rpc::lock;
use tempfile::TempDir;
use tokio::time::sleep;
use turmoil::Sim;

use crate::cameras::STREAMS;
use crate::catalog::MemoryCatalog;
use crate::cluster::{self, DISK_BYTES, SCHEDULER, STANDBY, bank_path, disk_path};
use crate::{cameras, checker, env, full_site, gateway};

/// Start of the last line of a run that passed, but lost frames whose only copy was corrupted.
pub const CORRUPTION_VERDICT: &str = "a flipped bit hit the only copy of";
const DAY_NANOS: i64 = 86_400_000_000_000;
/// How long new faults are injected.
const FAULT_PHASE: Duration = Duration::from_secs(45);

/// A fault, with the name of the machine that it hits. Its `Debug` form is printed.
#[derive(Clone, Debug)]
enum Fault {
    /// The machine loses power. What its disk has not flushed may be lost or torn.
    Crash(String),
    /// All machines crash at once.
    PowerCut,
    /// The machine's messages to and from the listed machines are held back.
    Partition(String, Vec<String>),
    /// The machine's disk takes so many times as long.
    Slow(String, u32),
    /// The machine's disk fails every write and flush.
    Fail(String),
    /// A bit flips in what the machine's disk has just written or read. It does not heal.
    Corrupt(String),
    /// The machine's clock steps by so many milliseconds. It does not heal.
    ClockStep(String, i64),
    /// The machine's clock is off by so many days, until the fault heals.
    WrongClock(String, i64),
    /// The machine's bank fails every write and flush.
    FailBank(String),
    /// Every call to the catalog takes so many milliseconds longer.
    SlowCatalog(u64),
    /// The catalog refuses every commit.
    FailCatalog,
    /// The standby scheduler takes over, perhaps with a commit in doubt, and later hands back.
    ChangeLeader,
}

/// A fault that is in force.
struct ActiveFault {
    fault: Fault,
    /// When the fault heals, in time since the start of the run. `Duration::MAX` if it never does.
    end: Duration,
}

/// A fault that is scheduled ahead of time.
struct PlannedFault {
    /// When the fault begins, in time since the start of the run.
    start: Duration,
    length: Duration,
    fault: Fault,
}

/// The result of work on a client machine, which is `None` until the work has ended.
type Verdict<T> = Rc<RefCell<Option<Result<T>>>>;

/// The simulation of one seed, and the faults that are in force in it.
struct Run<'a> {
    sim: Sim<'a>,
    /// The source of the choices of faults.
    random: fastrand::Rng,
    /// The directory of the nodes' state files.
    root: TempDir,
    /// The device managers' machines.
    managers: Vec<String>,
    /// All machines that faults may hit.
    machines: Vec<String>,
    catalog: MemoryCatalog,
    faults: Vec<ActiveFault>,
    /// How many client machines have been started, for naming the next.
    clients_started: usize,
}

/// Runs the scenario of `seed`, and fails if a promise is broken.
pub fn run(seed: u64) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut builder = turmoil::Builder::new();
    builder
        .rng_seed(seed)
        .simulation_duration(Duration::from_secs(1200))
        .tick_duration(Duration::from_millis(10))
        .tcp_capacity(1 << 16)
        .max_message_latency(Duration::from_millis(10));
    let managers: Vec<_> = (0..random.usize(3..=4))
        .map(|number| format!("manager-{number}"))
        .collect();
    let redundancy = ["mirror", "2+1"][random.usize(..2)];
    let rebuild_after = Duration::from_secs([3, 10, 600][random.usize(..3)]);
    let is_full = random.u8(..6).is_multiple_of(2);
    let is_large = !is_full && redundancy == "mirror" && seed.is_multiple_of(4);
    let has_banks = seed % 3 == 1;
    let has_gateways = seed % 4 == 1;
    let features = [
        (is_full, ", full"),
        (is_large, ", with large blocks"),
        (has_banks, ", with banks"),
        (has_gateways, ", with gateways"),
    ];
    let features: String = features
        .into_iter()
        .filter_map(|(has, text)| has.then_some(text))
        .collect();
    println!(
        "seed {seed}: {} disks, {redundancy}{features}, rebuilt after {rebuild_after:?}",
        managers.len()
    );
    let machines = [&managers[..], &[SCHEDULER.into()]].concat();
    let mut run = Run {
        sim: builder.build(),
        random,
        // The process id keeps the name unique. Its random part comes from the seed, and drawing
        // again after a collision would change the run.
        root: TempDir::with_prefix(format!(".tmp{:08}", std::process::id()))?,
        managers: managers.clone(),
        machines,
        catalog: MemoryCatalog::default(),
        faults: Vec::new(),
        clients_started: 0,
    };

    let history = cameras::SharedHistory::default();
    let disks = managers.len();
    for machine in [SCHEDULER, STANDBY] {
        let catalog = run.catalog.clone();
        run.sim.host(machine, move || {
            cluster::scheduler(machine, catalog.clone(), rebuild_after)
        });
    }
    let disk_bytes = if is_large { 4 * DISK_BYTES } else { DISK_BYTES };
    for machine in managers.clone() {
        let root = run.root.path().to_owned();
        run.sim.host(machine.clone(), move || {
            cluster::device_manager(machine.clone(), root.clone(), disk_bytes, has_banks)
        });
    }
    run.run_client(checker::await_recovery(disks))?;
    let baseline = is_full
        .then(|| run.run_client(full_site::fill(disks)))
        .transpose()?;
    let limited_token = is_full
        .then(|| run.run_client(full_site::add_limited_token()))
        .transpose()?;
    // Each stream has a second machine, which takes it over if the first is away for long enough.
    for (stream, number) in STREAMS
        .into_iter()
        .flat_map(|stream| [(stream, 0), (stream, 1)])
    {
        let machine = format!("{stream}-{number}");
        let history = history.clone();
        let redundancy = redundancy.parse()?;
        run.machines.push(machine.clone());
        if has_gateways && stream == STREAMS[1] {
            let root = run.root.path().to_owned();
            run.sim.host(machine.clone(), move || {
                gateway::gateway(machine.clone(), root.clone(), history.clone())
            });
            continue;
        }
        let mean_bytes = if is_large && stream == STREAMS[1] {
            cameras::LARGE_FRAME_BYTES
        } else {
            cameras::SMALL_FRAME_BYTES
        };
        run.sim.host(machine.clone(), move || {
            cameras::camera(
                machine.clone(),
                stream.into(),
                redundancy,
                mean_bytes,
                history.clone(),
            )
        });
    }
    if has_gateways {
        run.run_client(gateway::add_camera(STREAMS[1], redundancy.parse()?))?;
    }
    let on_time = |history: cameras::SharedHistory| async move {
        sleep(Duration::from_secs(8)).await;
        futures::future::try_join_all(
            STREAMS.map(|stream| checker::check_on_time(stream, &history)),
        )
        .await
    };
    run.run_client(on_time(history.clone()))
        .context("before any fault")?;

    run.sim.host("viewer", || async {
        env::boot("viewer");
        checker::watch(STREAMS[0].into())
            .await
            .map_err(|error| format!("during the faults: {error:#}").into())
    });
    let competing = limited_token
        .map(|limited_token| run.start_client(full_site::compete_for_space(limited_token)));
    let mut planned = run.plan_for_catalog_and_banks(seed, has_banks);
    if is_full {
        planned.extend(run.plan_for_full_site());
    }
    run.run_faults(planned)?;
    if let Some(verdict) = competing {
        run.await_verdict(&verdict)?;
    }
    run.sim.crash("viewer");
    run.run_client(checker::await_recovery(disks))?;
    run.run_client(on_time(history.clone()))
        .context("after healing")?;
    lock(&history).is_closing = true;
    run.run_client(checker::await_recovery(disks))?;

    let flips = run
        .faults
        .iter()
        .filter(|active| matches!(active.fault, Fault::Corrupt(_)))
        .count();
    let kept = |history: cameras::SharedHistory, max_corrupted: [usize; 2]| async move {
        let each = STREAMS
            .iter()
            .zip(max_corrupted)
            .map(|(stream, max)| checker::check_kept(stream, &history, max));
        futures::future::try_join_all(each).await
    };
    let max_corrupted = [flips * cameras::BLOCK_FRAMES; 2];
    let healed = run
        .run_client(kept(history.clone(), max_corrupted))
        .context("after healing")?;
    if let Some(baseline) = baseline {
        run.run_client(full_site::check_protected())
            .context("after healing")?;
        run.run_client(full_site::check_deletions(baseline, history.clone(), disks))?;
    }
    // Finally one disk is lost for good. If any has damage, it must be that disk, since the damage
    // may not have been found and repaired yet.
    let lost = if flips > 0 {
        &managers[0]
    } else {
        &managers[run.random.usize(..disks)]
    };
    run.sim.crash(&**lost);
    // Repair has restored the redundancy of all other frames, so no more may be lost.
    let corrupted = [healed[0].corrupted, healed[1].corrupted];
    let counts = run
        .run_client(kept(history.clone(), corrupted))
        .with_context(|| format!("without {lost}"))?;
    if is_full {
        run.run_client(full_site::check_protected())
            .with_context(|| format!("without {lost}"))?;
    }
    let frames: Vec<_> = counts.iter().map(|count| count.readable).collect();
    match counts.iter().map(|count| count.corrupted).sum() {
        0_usize => println!(
            "all promises held, for {frames:?} frames, at {:?}",
            run.sim.elapsed()
        ),
        corrupted => {
            println!("{CORRUPTION_VERDICT} {corrupted} frames, while other disks were away")
        }
    }
    Ok(())
}

impl Run<'_> {
    /// Advances the simulation by one tick.
    fn step(&mut self) -> Result<()> {
        self.sim
            .step()
            .map(drop)
            .map_err(|error| anyhow!("{error}"))
    }

    /// Runs `work` to its end on a new machine that no fault hits, while the other machines carry
    /// on.
    fn run_client<T: 'static>(
        &mut self,
        work: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let verdict = self.start_client(work);
        self.await_verdict(&verdict)
    }

    /// Starts `work` on a new machine that no fault hits, and returns at once.
    fn start_client<T: 'static>(
        &mut self,
        work: impl Future<Output = Result<T>> + 'static,
    ) -> Verdict<T> {
        self.clients_started += 1;
        let machine = format!("judge-{}", self.clients_started);
        let verdict = Verdict::default();
        let given = verdict.clone();
        self.sim.client(machine.clone(), async move {
            env::boot(&machine);
            given.replace(Some(work.await));
            Ok(())
        });
        verdict
    }

    /// Advances the simulation until the client with this `verdict` has ended.
    fn await_verdict<T>(&mut self, verdict: &Verdict<T>) -> Result<T> {
        loop {
            self.step()?;
            if let Some(verdict) = verdict.take() {
                return verdict;
            }
        }
    }

    /// The extra faults of a full site: a long outage of one disk, and a clock that is far off.
    fn plan_for_full_site(&mut self) -> Vec<PlannedFault> {
        let random = &mut self.random;
        let manager = self.managers[random.usize(..self.managers.len())].clone();
        let machine = if random.bool() {
            SCHEDULER.into()
        } else {
            self.machines[random.usize(..self.machines.len())].clone()
        };
        let days = [-1100, -40, 40, 1100][random.usize(..4)];
        let start = self.sim.elapsed();
        let mut seconds = |range| Duration::from_secs(random.u64(range));
        vec![
            PlannedFault {
                start: start + seconds(0..10),
                length: seconds(30..60),
                fault: Fault::Crash(manager),
            },
            PlannedFault {
                start: start + seconds(0..30),
                length: seconds(5..20),
                fault: Fault::WrongClock(machine, days),
            },
        ]
    }

    /// Some faults of the catalog and, if the machines have banks, of one of those.
    fn plan_for_catalog_and_banks(&self, seed: u64, has_banks: bool) -> Vec<PlannedFault> {
        let mut random = fastrand::Rng::with_seed(!seed);
        let mut faults = vec![
            Fault::SlowCatalog(random.u64(30..2000)),
            Fault::FailCatalog,
            Fault::ChangeLeader,
        ];
        faults.extend(
            has_banks.then(|| {
                Fault::FailBank(self.managers[random.usize(..self.managers.len())].clone())
            }),
        );
        faults.retain(|_| random.bool());
        let plan = |fault| PlannedFault {
            start: self.sim.elapsed() + FAULT_PHASE.mul_f64(random.f64()),
            length: Duration::from_millis(random.u64(500..15_000)),
            fault,
        };
        faults.into_iter().map(plan).collect()
    }

    /// Injects the `planned` faults and random ones for [`FAULT_PHASE`], and returns when all that
    /// can heal have healed.
    fn run_faults(&mut self, mut planned: Vec<PlannedFault>) -> Result<()> {
        let mut next = self.sim.elapsed();
        let end = self.sim.elapsed() + FAULT_PHASE;
        while self.sim.elapsed() < end
            || self.faults.iter().any(|active| active.end < Duration::MAX)
        {
            let now = self.sim.elapsed();
            let ended: Vec<_> = self
                .faults
                .extract_if(.., |active| active.end <= now)
                .collect();
            for ActiveFault { fault, .. } in ended {
                println!("{:8.3} healed {fault:?}", now.as_secs_f64());
                self.heal(&fault);
            }
            for PlannedFault { length, fault, .. } in
                planned.extract_if(.., |planned| planned.start <= now)
            {
                println!("{:8.3} {fault:?}", now.as_secs_f64());
                self.inject(&fault);
                self.faults.push(ActiveFault {
                    fault,
                    end: now + length,
                });
            }
            if next <= now && now < end {
                let fault = self.pick();
                println!("{:8.3} {fault:?}", now.as_secs_f64());
                self.inject(&fault);
                let is_lasting = matches!(fault, Fault::Corrupt(_) | Fault::ClockStep(..));
                let longest = if self.random.bool() { 2000 } else { 20_000 };
                let end = if is_lasting {
                    Duration::MAX
                } else {
                    now + Duration::from_millis(self.random.u64(50..longest))
                };
                self.faults.push(ActiveFault { fault, end });
                next = now + Duration::from_millis(self.random.u64(10..10_000));
            }
            self.step()?;
        }
        Ok(())
    }

    /// Draws the next random fault.
    fn pick(&mut self) -> Fault {
        let random = &mut self.random;
        let machine = self.machines[random.usize(..self.machines.len())].clone();
        let manager = self.managers[random.usize(..self.managers.len())].clone();
        match random.u8(..16) {
            0..2 => Fault::Crash(machine),
            2..4 => Fault::Crash(manager),
            4..6 => Fault::PowerCut,
            6..10 => {
                let is_from_all = random.bool();
                let others = self
                    .machines
                    .iter()
                    .filter(|&other| *other != machine && (is_from_all || random.bool()))
                    .cloned()
                    .collect();
                Fault::Partition(machine, others)
            }
            10..12 => Fault::Slow(manager, random.u32(2..40)),
            12 => Fault::Fail(manager),
            // Only on one disk, since two could have the same block damaged.
            13 => Fault::Corrupt(self.managers[0].clone()),
            _ => Fault::ClockStep(machine, random.i64(-60_000..60_000)),
        }
    }

    /// The emulated disk of `machine`, if it has one.
    fn disk(&self, machine: &str) -> Option<Emulated> {
        Emulated::at(&disk_path(self.root.path(), machine))
    }

    /// The emulated bank device of `machine`, if it has one.
    fn bank(&self, machine: &str) -> Option<Emulated> {
        Emulated::at(&bank_path(self.root.path(), machine))
    }

    /// Restarts both schedulers, of which the one that `is_standby` or not then leads.
    fn change_leader(&mut self, is_standby: bool) {
        lock(&self.catalog.condition).is_standby_leading = is_standby;
        self.sim.bounce(SCHEDULER);
        self.sim.bounce(STANDBY);
    }

    fn inject(&mut self, fault: &Fault) {
        let random_value = self.random.u64(..);
        match fault {
            Fault::Crash(machine) => {
                self.sim.crash(&**machine);
                for device in self.disk(machine).into_iter().chain(self.bank(machine)) {
                    device.power_cycle(random_value);
                }
            }
            Fault::PowerCut => {
                for machine in self.machines.clone() {
                    self.inject(&Fault::Crash(machine));
                }
            }
            Fault::Partition(machine, others) => {
                for other in others {
                    self.sim.hold(&**machine, &**other);
                }
            }
            Fault::Slow(machine, times) => {
                if let Some(disk) = self.disk(machine) {
                    disk.set_slowness(*times);
                }
            }
            Fault::Fail(machine) => {
                if let Some(disk) = self.disk(machine) {
                    disk.fail_after(random_value % 4);
                }
            }
            Fault::Corrupt(machine) => {
                if let Some(disk) = self.disk(machine) {
                    disk.corrupt(disk.head().saturating_sub(1 + random_value % 16_384));
                }
            }
            Fault::ClockStep(machine, millis) => env::step_clock(machine, millis * 1_000_000),
            Fault::WrongClock(machine, days) => env::step_clock(machine, days * DAY_NANOS),
            Fault::FailBank(machine) => {
                if let Some(bank) = self.bank(machine) {
                    bank.fail_after(random_value % 4);
                }
            }
            Fault::SlowCatalog(millis) => {
                lock(&self.catalog.condition).delay = Duration::from_millis(*millis)
            }
            Fault::FailCatalog => lock(&self.catalog.condition).is_failing = true,
            Fault::ChangeLeader => self.change_leader(true),
        }
    }

    fn heal(&mut self, fault: &Fault) {
        match fault {
            Fault::Crash(machine) if !self.sim.is_host_running(&**machine) => {
                self.sim.bounce(&**machine)
            }
            Fault::PowerCut => {
                for machine in self.machines.clone() {
                    self.heal(&Fault::Crash(machine));
                }
            }
            Fault::Partition(machine, others) => {
                for other in others {
                    self.sim.release(&**machine, &**other);
                }
            }
            Fault::Slow(machine, _) => {
                if let Some(disk) = self.disk(machine) {
                    disk.set_slowness(1);
                }
            }
            Fault::Fail(machine) => {
                if let Some(disk) = self.disk(machine) {
                    disk.clear_failure();
                }
            }
            Fault::WrongClock(machine, days) => env::step_clock(machine, -days * DAY_NANOS),
            Fault::FailBank(machine) => {
                if let Some(bank) = self.bank(machine) {
                    bank.clear_failure();
                }
            }
            Fault::SlowCatalog(_) => lock(&self.catalog.condition).delay = Duration::ZERO,
            Fault::FailCatalog => lock(&self.catalog.condition).is_failing = false,
            Fault::ChangeLeader => self.change_leader(false),
            Fault::Crash(_) | Fault::Corrupt(_) | Fault::ClockStep(..) => {}
        }
    }
}
