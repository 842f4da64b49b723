//! Runs the real scheduler, device managers and client library through seeded faults, on an emulated
//! network, clock and disks. It then heals everything, and checks Stagger's three promises.

mod cameras;
mod catalog;
mod checker;
mod cluster;
mod env;
mod full_site;
mod gateway;
mod nemesis;

use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;

#[derive(Parser)]
#[command(about = "Runs a whole cluster through seeded faults")]
struct Flags {
    /// Seed to run; without --count, its faults are printed as they happen
    seed: u64,
    /// Number of consecutive seeds to run, starting at SEED
    #[arg(long)]
    count: Option<u64>,
    /// Also print the nodes' logs, at this level
    #[arg(long)]
    log: Option<tracing::Level>,
}

fn main() -> ExitCode {
    let Flags { seed, count, log } = Flags::parse();
    let has_passed = match count {
        Some(count) => run_many(seed, count),
        None => {
            env::install(seed, log);
            // Hash tables take their order from a thread's first random bytes. The main thread has
            // drawn its own before the seed was set, so the run gets a new thread.
            let thread = std::thread::Builder::new()
                .stack_size(64 << 20)
                .spawn(move || nemesis::run(seed))
                .expect("a thread starts");
            match thread.join() {
                Ok(Ok(())) => true,
                Ok(Err(error)) => {
                    println!("{error:#}");
                    false
                }
                Err(_panic) => false,
            }
        }
    };
    if has_passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Runs `count` seeds in parallel, and returns whether all passed. Each has a process of its own,
/// so that it runs exactly as it will when replayed.
fn run_many(first: u64, count: u64) -> bool {
    let started = AtomicU64::new(0);
    let failures = AtomicU64::new(0);
    let work = || {
        loop {
            let number = started.fetch_add(1, Ordering::Relaxed);
            if number >= count {
                break;
            }
            let seed = first.wrapping_add(number);
            let output = Command::new("/proc/self/exe")
                .arg(seed.to_string())
                .output()
                .expect("it can run itself");
            let stdout = String::from_utf8_lossy(&output.stdout);
            let stderr = String::from_utf8_lossy(&output.stderr);
            let verdict = stdout.lines().last().unwrap_or_default();
            if !output.status.success() {
                println!("seed {seed} failed: {verdict} {}", stderr.trim());
                failures.fetch_add(1, Ordering::Relaxed);
            } else if verdict.starts_with(nemesis::CORRUPTION_VERDICT) {
                println!("seed {seed}: {verdict}");
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failures = failures.into_inner();
    println!("{failures} of {count} seeds failed");
    failures == 0
}
