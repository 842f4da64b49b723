//! Steps the emulated machines, and starts and kills programs on them.
//!
//! A test runs on a machine of its own, inside the simulation, and so cannot change the simulation
//! itself. It queues its wishes with [`Machines`], and they are carried out between two steps. A
//! panic on any machine fails the test.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tracing_subscriber::fmt::format::Writer;
use turmoil::Sim;

use crate::environment;

/// The machine that runs the test itself.
const TESTER: &str = "tester";
/// How far the clock moves in one step, which is also the time that a packet takes.
const TICK: Duration = Duration::from_millis(5);
/// A test that has not ended after this much virtual time has hung.
const MAX_DURATION: Duration = Duration::from_secs(1800);
/// Unoptimised commands need more stack than a test's own thread has.
const STACK_BYTES: usize = 64 << 20;

thread_local! {
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

type Program = LocalBoxFuture<'static, ()>;

enum Action {
    Start(String, Program),
    Kill(String),
    Hang(String),
}

/// A test's control over the other machines.
#[derive(Clone, Default)]
pub struct Machines(Rc<RefCell<VecDeque<Action>>>);

impl Machines {
    /// Boots `machine`, and runs `program` on it.
    pub fn start(&self, machine: &str, program: impl Future<Output = ()> + 'static) {
        self.queue(Action::Start(machine.into(), program.boxed_local()));
    }

    /// Drops every task of `machine` and closes its connections, as the death of a process does.
    pub fn kill(&self, machine: &str) {
        self.queue(Action::Kill(machine.into()));
    }

    /// Lets nothing reach `machine` or leave it, while its connections stay open.
    pub fn hang(&self, machine: &str) {
        self.queue(Action::Hang(machine.into()));
    }

    fn queue(&self, action: Action) {
        self.0.borrow_mut().push_back(action);
    }

    fn next_action(&self) -> Option<Action> {
        self.0.borrow_mut().pop_front()
    }
}

struct Simulation {
    sim: Sim<'static>,
    /// The program that each machine will run when it next boots.
    programs: BTreeMap<String, Rc<Cell<Option<Program>>>>,
}

impl Simulation {
    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Start(machine, program) => self.start(machine, program),
            Action::Kill(machine) => self.sim.crash(machine),
            Action::Hang(machine) => {
                let all = self.programs.keys().map(String::as_str).chain([TESTER]);
                for other in all.filter(|other| *other != machine) {
                    self.sim.hold(machine.as_str(), other);
                }
            }
        }
    }

    fn start(&mut self, machine: String, program: Program) {
        if let Some(slot) = self.programs.get(&machine) {
            slot.set(Some(program));
            self.sim.bounce(machine);
            return;
        }
        let slot = Rc::new(Cell::new(Some(program)));
        self.programs.insert(machine.clone(), slot.clone());
        self.sim.host(machine, move || {
            let program = slot.take().expect("each boot is given a program");
            async move {
                program.await;
                // A machine whose program had returned could no longer be killed.
                std::future::pending().await
            }
        });
    }
}

/// Notes each panic, since one in a node's task would otherwise end only that task.
fn watch_for_panics() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let usual_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            usual_hook(panic);
        }));
    });
}

/// Runs `test` to its end. The nodes' logs are shown if it fails.
pub fn run(test: impl AsyncFnOnce(Machines) + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    if let Err(panic) = thread.spawn(|| step_to_end(test)).unwrap().join() {
        std::panic::resume_unwind(panic);
    }
}

fn step_to_end(test: impl AsyncFnOnce(Machines) + 'static) {
    environment::install();
    watch_for_panics();
    let timestamp: fn(&mut Writer<'_>) -> std::fmt::Result = |line| {
        let elapsed = turmoil::sim_elapsed().unwrap_or_default();
        write!(line, "{:8.3}", elapsed.as_secs_f64())
    };
    let log = tracing_subscriber::fmt()
        .with_env_filter("stagger=info")
        .with_timer(timestamp)
        .with_ansi(false)
        .with_test_writer();
    let _log = tracing::subscriber::set_default(log.finish());

    let mut builder = turmoil::Builder::new();
    builder
        .simulation_duration(MAX_DURATION)
        .tick_duration(TICK)
        .max_message_latency(TICK)
        .tcp_capacity(1 << 16);
    let mut simulation = Simulation {
        sim: builder.build(),
        programs: BTreeMap::new(),
    };
    let machines = Machines::default();
    let control = machines.clone();
    simulation.sim.client(TESTER, async move {
        test(control).await;
        Ok(())
    });
    loop {
        let has_ended = simulation.sim.step().unwrap();
        assert!(!HAS_PANICKED.get(), "a task panicked");
        if has_ended {
            return;
        }
        while let Some(action) = machines.next_action() {
            simulation.carry_out(action);
        }
    }
}
