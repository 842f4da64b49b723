//! The program that `scripts/fuzz` builds and runs. `TARGET` names the parser, and `CORPUS` the
//! directory that gets its seeds.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
mod guided {
    use std::sync::LazyLock;

    use crate::{TARGETS, Target};

    /// The disk's structures are private to their crate, which has the seeded test too.
    const DISK: Target = Target {
        name: "disk",
        run: stagger_device_manager::fuzz_disk,
        seeds: || vec![vec![1; 36]],
    };

    static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
        let name = std::env::var("TARGET").unwrap();
        TARGETS
            .into_iter()
            .chain([DISK])
            .find(|target| target.name == name)
            .expect("no such target")
    });

    libfuzzer_sys::fuzz_target!(
        init: {
            let corpus = std::env::var("CORPUS").unwrap();
            for (number, seed) in (CHOSEN.seeds)().iter().enumerate() {
                std::fs::write(format!("{corpus}/seed-{number}"), seed).unwrap();
            }
        },
        |input: &[u8]| {
            (CHOSEN.run)(input);
        }
    );
}

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("run scripts/fuzz, which builds this with coverage")
}
