//! Runs the real scheduler, device managers and client library through seeded faults, on an emulated
//! network, clock and disks. It then heals everything, and checks Stagger's three promises.

mod cameras;
mod checker;
mod cluster;
mod env;
mod full_site;
mod nemesis;

use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;

#[derive(Parser)]
#[command(about = "Runs a whole cluster through seeded faults")]
struct Flags {
    /// Without --count, this one is run and its faults are shown
    seed: u64,
    /// Run so many seeds, from that one on
    #[arg(long)]
    count: Option<u64>,
    /// Show the nodes' logs too, at this level
    #[arg(long)]
    log: Option<tracing::Level>,
}

fn main() -> ExitCode {
    let Flags { seed, count, log } = Flags::parse();
    let has_held = match count {
        Some(count) => run_many(seed, count),
        None => {
            env::install(seed, log);
            // Hash tables take their order from a thread's first random bytes, and this one has had its own.
            let outcome = std::thread::Builder::new()
                .stack_size(64 << 20)
                .spawn(move || nemesis::run(seed))
                .expect("a thread starts")
                .join();
            outcome.is_ok_and(|outcome| outcome.inspect_err(|error| println!("{error:#}")).is_ok())
        }
    };
    if has_held {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Each in a process of its own, so that it runs just as it will when it is replayed.
fn run_many(first: u64, count: u64) -> bool {
    let (done, failures) = (AtomicU64::new(0), AtomicU64::new(0));
    let work = || {
        while let Some(seed) = Some(done.fetch_add(1, Ordering::Relaxed))
            .filter(|&number| number < count)
            .map(|number| first.wrapping_add(number))
        {
            let output = Command::new("/proc/self/exe")
                .arg(seed.to_string())
                .output()
                .expect("it can run itself");
            let said = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
            let verdict = said[0].lines().last().unwrap_or_default();
            if !output.status.success() {
                println!("seed {seed} failed: {verdict} {}", said[1].trim());
                failures.fetch_add(1, Ordering::Relaxed);
            } else if verdict.starts_with(nemesis::ROTTEN) {
                println!("seed {seed}: {verdict}");
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| drop(scope.spawn(work)))
    });
    let failures = failures.into_inner();
    println!("{failures} of {count} seeds failed");
    failures == 0
}
