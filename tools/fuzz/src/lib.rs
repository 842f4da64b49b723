//! Feeds the parsers with damaged input: for minutes under `scripts/fuzz`, and briefly, from fixed
//! seeds, as tests. A finding is a panic, an overflow, a hang or a huge allocation.

mod cameras;
mod ffmpeg;
mod footage;
mod typed;

/// A parser to fuzz.
#[derive(Clone, Copy)]
pub struct Target {
    /// The name by which `scripts/fuzz` selects the target.
    pub name: &'static str,
    /// Runs the parser on one input, and returns whether anything could be read.
    pub run: fn(&[u8]) -> bool,
    /// Good inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 7] = [
    Target {
        name: "mp4",
        run: footage::container,
        seeds: footage::mp4_seeds,
    },
    Target {
        name: "matroska",
        run: footage::container,
        seeds: footage::matroska_seeds,
    },
    Target {
        name: "ts",
        run: footage::container,
        seeds: footage::ts_seeds,
    },
    Target {
        name: "block",
        run: footage::block,
        seeds: footage::block_seeds,
    },
    Target {
        name: "rtsp",
        run: cameras::rtsp,
        seeds: cameras::rtsp_seeds,
    },
    Target {
        name: "onvif",
        run: cameras::onvif,
        seeds: cameras::onvif_seeds,
    },
    Target {
        name: "typed",
        run: typed::typed,
        seeds: typed::seeds,
    },
];

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    const ROUNDS: u64 = 150;

    fn damage(mut bytes: Vec<u8>, seed: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..random.usize(1..2 + bytes.len().min(600) / 100) {
            let at = random.usize(..bytes.len());
            let end = bytes.len().min(at + random.usize(1..8));
            match random.u8(..6) {
                0 => bytes[at] ^= 1 << random.u8(..8),
                1 => bytes[at] = random.u8(..),
                2 => bytes[at..end].fill(0),
                3 => bytes[at..end].fill(0xff),
                4 => bytes.insert(at, bytes[random.usize(..bytes.len())]),
                _ => bytes[at] = random.digit(10) as u8,
            }
        }
        bytes
    }

    #[test]
    fn no_damage_panics_a_parser() {
        for Target { name, run, seeds } in TARGETS {
            let seeds = seeds();
            let mut readable = 0;
            for (number, good) in seeds.iter().enumerate() {
                assert!(
                    run(good),
                    "{name}: input {number} is not read even when whole"
                );
                for seed in 0..ROUNDS {
                    let outcome = catch_unwind(|| run(&damage(good.clone(), seed)));
                    readable += u64::from(
                        outcome.unwrap_or_else(|_| panic!("{name}: input {number}, seed {seed}")),
                    );
                }
            }
            assert!(
                readable > seeds.len() as u64 * ROUNDS / 10,
                "{name}: the damage is too heavy to get far"
            );
        }
    }
}
