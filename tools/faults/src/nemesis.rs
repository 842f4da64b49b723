//! One run: a calm start, the faults that its seed picks, healing, and the judging.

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
use crate::cluster::{self, DISK_BYTES, SCHEDULER, disk_of};
use crate::{cameras, checker, env, full_site};

pub const ROTTEN: &str = "a flipped bit hit the only copy of";
const DAY_NANOS: i64 = 86_400_000_000_000;
const TROUBLE: Duration = Duration::from_secs(45);

#[derive(Clone, Debug)]
enum Fault {
    /// What its disk has not flushed may be lost or torn.
    Crash(String),
    /// All machines at once.
    PowerCut,
    /// From these machines.
    Partition(String, Vec<String>),
    Slow(String, u32),
    /// Its disk fails every write and flush.
    Fail(String),
    /// A bit flips in what its disk has just written or read.
    Corrupt(String),
    /// By so many milliseconds.
    ClockStep(String, i64),
    /// Its clock is off by so many days, until the fault ends.
    WrongClock(String, i64),
}

/// The outcome of work on another machine, once that has ended.
type Verdict<T> = Rc<RefCell<Option<Result<T>>>>;

struct Run<'a> {
    sim: Sim<'a>,
    random: fastrand::Rng,
    root: TempDir,
    managers: Vec<String>,
    machines: Vec<String>,
    /// Those that are in force, and when each ends.
    faults: Vec<(Duration, Fault)>,
    judges: usize,
}

pub fn run(seed: u64) -> Result<()> {
    let (mut random, mut builder) = (fastrand::Rng::with_seed(seed), turmoil::Builder::new());
    builder
        .rng_seed(seed)
        .simulation_duration(Duration::from_secs(1200))
        .tick_duration(Duration::from_millis(10))
        .tcp_capacity(1 << 16)
        .max_message_latency(Duration::from_millis(10));
    let managers: Vec<_> = (0..random.usize(3..=4))
        .map(|number| format!("manager-{number}"))
        .collect();
    let (redundancy, rebuild_after) = (
        ["mirror", "2+1"][random.usize(..2)],
        Duration::from_secs([3, 10, 600][random.usize(..3)]),
    );
    let is_full = random.u8(..6) % 2 == 0;
    let is_large = !is_full && redundancy == "mirror" && seed.is_multiple_of(4);
    println!(
        "seed {seed}: {} disks{}, {redundancy}{}, rebuilt after {rebuild_after:?}",
        managers.len(),
        if is_full { " that are full" } else { "" },
        if is_large { " with large blocks" } else { "" }
    );
    let machines = [&managers[..], &[SCHEDULER.into()]].concat();
    let mut run = Run {
        sim: builder.build(),
        random,
        // The rest of the name comes from the seed, and a second try at it would change the run.
        root: TempDir::with_prefix(format!(".tmp{:08}", std::process::id()))?,
        managers: managers.clone(),
        machines,
        faults: Vec::new(),
        judges: 0,
    };

    let (catalog, history, disks) = (
        cluster::Memory::default(),
        cameras::SharedHistory::default(),
        managers.len(),
    );
    run.sim.host(SCHEDULER, move || {
        cluster::scheduler(catalog.clone(), rebuild_after)
    });
    let disk_bytes = if is_large { 4 * DISK_BYTES } else { DISK_BYTES };
    for machine in managers.clone() {
        let root = run.root.path().to_owned();
        run.sim.host(machine.clone(), move || {
            cluster::device_manager(machine.clone(), root.clone(), disk_bytes)
        });
    }
    run.run_client(checker::settle(disks))?;
    let baseline = is_full
        .then(|| run.run_client(full_site::fill(disks)))
        .transpose()?;
    let guest = is_full
        .then(|| run.run_client(full_site::add_guest()))
        .transpose()?;
    // Each stream has a second machine, which takes it over if the first is away for long enough.
    for (stream, number) in STREAMS
        .into_iter()
        .flat_map(|stream| [(stream, 0), (stream, 1)])
    {
        let (machine, history, redundancy) = (
            format!("{stream}-{number}"),
            history.clone(),
            redundancy.parse()?,
        );
        run.machines.push(machine.clone());
        let mean_bytes = cameras::MEAN_BYTES[usize::from(is_large && stream == STREAMS[1])];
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
    let on_time = |history: cameras::SharedHistory| async move {
        sleep(Duration::from_secs(8)).await;
        futures::future::try_join_all(STREAMS.map(|stream| checker::on_time(stream, &history)))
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
    let crowding = guest.map(|guest| run.begin(full_site::crowd(guest)));
    run.make_trouble(is_full)?;
    crowding
        .map(|verdict| run.await_verdict(&verdict))
        .transpose()?;
    run.sim.crash("viewer");
    run.run_client(checker::settle(disks))?;
    run.run_client(on_time(history.clone()))
        .context("after healing")?;
    lock(&history).is_closing = true;
    run.run_client(checker::settle(disks))?;

    let flips = run
        .faults
        .iter()
        .filter(|fault| matches!(fault.1, Fault::Corrupt(_)))
        .count();
    let kept = |history: cameras::SharedHistory, may_rot: [usize; 2]| async move {
        let each = STREAMS
            .iter()
            .zip(may_rot)
            .map(|(stream, most)| checker::kept(stream, &history, most));
        futures::future::try_join_all(each).await
    };
    let may_rot = [flips * cameras::BLOCK_FRAMES; 2];
    let healed = run
        .run_client(kept(history.clone(), may_rot))
        .context("after healing")?;
    if let Some(baseline) = baseline {
        run.run_client(full_site::protected())
            .context("after healing")?;
        run.run_client(full_site::rightly_deleted(baseline, history.clone(), disks))?;
    }
    // The first is the one with damage, which may not have been found yet.
    let lost = if flips > 0 {
        &managers[0]
    } else {
        &managers[run.random.usize(..disks)]
    };
    run.sim.crash(&**lost);
    // Repair has given all the rest its spare.
    let rotten = [healed[0].1, healed[1].1];
    let counts = run
        .run_client(kept(history.clone(), rotten))
        .with_context(|| format!("without {lost}"))?;
    if is_full {
        run.run_client(full_site::protected())
            .with_context(|| format!("without {lost}"))?;
    }
    let (frames, rotten): (Vec<_>, Vec<_>) = counts.into_iter().unzip();
    match rotten.iter().sum() {
        0_usize => println!(
            "all promises held, for {frames:?} frames, at {:?}",
            run.sim.elapsed()
        ),
        rotten => println!("{ROTTEN} {rotten} frames, while other disks were away"),
    }
    Ok(())
}

impl Run<'_> {
    fn step(&mut self) -> Result<()> {
        self.sim
            .step()
            .map(drop)
            .map_err(|error| anyhow!("{error}"))
    }

    /// Does `work` on a new machine that has no faults, while the rest go on.
    fn run_client<T: 'static>(
        &mut self,
        work: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let verdict = self.begin(work);
        self.await_verdict(&verdict)
    }

    /// As [`Self::run_client`], but it returns at once.
    fn begin<T: 'static>(&mut self, work: impl Future<Output = Result<T>> + 'static) -> Verdict<T> {
        self.judges += 1;
        let machine = format!("judge-{}", self.judges);
        let verdict = Verdict::default();
        let given = verdict.clone();
        self.sim.client(machine.clone(), async move {
            env::boot(&machine);
            given.replace(Some(work.await));
            Ok(())
        });
        verdict
    }

    fn await_verdict<T>(&mut self, verdict: &Verdict<T>) -> Result<T> {
        loop {
            self.step()?;
            if let Some(verdict) = verdict.take() {
                return verdict;
            }
        }
    }

    /// Plans what happens to an old site besides: a machine is away for long, and a clock is far out.
    fn plan_for_old_site(&mut self) -> Vec<(Duration, Duration, Fault)> {
        let random = &mut self.random;
        let manager = self.managers[random.usize(..self.managers.len())].clone();
        let machine = match random.bool() {
            true => SCHEDULER.into(),
            false => self.machines[random.usize(..self.machines.len())].clone(),
        };
        let days = [-1100, -40, 40, 1100][random.usize(..4)];
        let start = self.sim.elapsed();
        let mut seconds = |range| Duration::from_secs(random.u64(range));
        vec![
            (
                start + seconds(0..10),
                seconds(30..60),
                Fault::Crash(manager),
            ),
            (
                start + seconds(0..30),
                seconds(5..20),
                Fault::WrongClock(machine, days),
            ),
        ]
    }

    /// Returns with everything healed, but for damage and clocks, which stay as they are.
    fn make_trouble(&mut self, is_old: bool) -> Result<()> {
        let mut planned = if is_old {
            self.plan_for_old_site()
        } else {
            Vec::new()
        };
        let (mut next, end) = (self.sim.elapsed(), self.sim.elapsed() + TROUBLE);
        while self.sim.elapsed() < end || self.faults.iter().any(|fault| fault.0 < Duration::MAX) {
            let now = self.sim.elapsed();
            for (_, fault) in self
                .faults
                .extract_if(.., |fault| fault.0 <= now)
                .collect::<Vec<_>>()
            {
                println!("{:8.3} healed {fault:?}", now.as_secs_f64());
                self.heal(&fault);
            }
            for (_, length, fault) in planned.extract_if(.., |planned| planned.0 <= now) {
                println!("{:8.3} {fault:?}", now.as_secs_f64());
                self.inject(&fault);
                self.faults.push((now + length, fault));
            }
            if next <= now && now < end {
                let fault = self.pick();
                println!("{:8.3} {fault:?}", now.as_secs_f64());
                self.inject(&fault);
                let is_lasting = matches!(fault, Fault::Corrupt(_) | Fault::ClockStep(..));
                let longest = if self.random.bool() { 2000 } else { 20_000 };
                self.faults.push((
                    if is_lasting {
                        Duration::MAX
                    } else {
                        now + Duration::from_millis(self.random.u64(50..longest))
                    },
                    fault,
                ));
                next = now + Duration::from_millis(self.random.u64(10..10_000));
            }
            self.step()?;
        }
        Ok(())
    }

    fn pick(&mut self) -> Fault {
        let random = &mut self.random;
        let [machine, manager] =
            [&self.machines, &self.managers].map(|all| all[random.usize(..all.len())].clone());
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

    fn disk(&self, machine: &str) -> Option<Emulated> {
        Emulated::at(&disk_of(self.root.path(), machine))
    }

    fn inject(&mut self, fault: &Fault) {
        let chance = self.random.u64(..);
        match fault {
            Fault::Crash(machine) => {
                self.sim.crash(&**machine);
                self.disk(machine).inspect(|disk| disk.power_cycle(chance));
            }
            Fault::PowerCut => self
                .machines
                .clone()
                .into_iter()
                .for_each(|machine| self.inject(&Fault::Crash(machine))),
            Fault::Partition(machine, others) => others
                .iter()
                .for_each(|other| self.sim.hold(&**machine, &**other)),
            Fault::Slow(machine, times) => {
                _ = self.disk(machine).inspect(|disk| disk.set_slowness(*times))
            }
            Fault::Fail(machine) => {
                _ = self
                    .disk(machine)
                    .inspect(|disk| disk.fail_after(chance % 4))
            }
            Fault::Corrupt(machine) => {
                _ = self
                    .disk(machine)
                    .inspect(|disk| disk.corrupt(disk.head().saturating_sub(1 + chance % 16_384)))
            }
            Fault::ClockStep(machine, millis) => env::step_clock(machine, millis * 1_000_000),
            Fault::WrongClock(machine, days) => env::step_clock(machine, days * DAY_NANOS),
        }
    }

    fn heal(&mut self, fault: &Fault) {
        match fault {
            Fault::Crash(machine) if !self.sim.is_host_running(&**machine) => {
                self.sim.bounce(&**machine)
            }
            Fault::PowerCut => self
                .machines
                .clone()
                .into_iter()
                .for_each(|machine| self.heal(&Fault::Crash(machine))),
            Fault::Partition(machine, others) => others
                .iter()
                .for_each(|other| self.sim.release(&**machine, &**other)),
            Fault::Slow(machine, _) => _ = self.disk(machine).inspect(|disk| disk.set_slowness(1)),
            Fault::Fail(machine) => _ = self.disk(machine).inspect(Emulated::mend),
            Fault::WrongClock(machine, days) => env::step_clock(machine, -days * DAY_NANOS),
            Fault::Crash(_) | Fault::Corrupt(_) | Fault::ClockStep(..) => {}
        }
    }
}
