//! IMP: what placing and ordering IOs gains on one disk.

use anyhow::Result;
use stagger_model::Layout;
use stagger_model::admission::AdmissionPolicy;
use stagger_model::device::profile::Profile;
use stagger_model::device::zoning::Zoning;
use stagger_model::footage::scan::{Density, LAYER_SIZE_BUDGET, Level};
use stagger_model::sched::rounds::IoClass;

use crate::disks::{disk, time_in_order, time_in_rounds, usual};
use crate::page::{Page, gain, list};

/// The rates of the zones in the thesis's table 3.1, in MB/s.
const RATES: [f64; 11] = [
    18.56, 18.02, 17.49, 16.70, 15.99, 15.70, 14.83, 13.98, 13.39, 12.89, 12.38,
];
/// Size of each IO: one second at 6.4 Mbit/s.
const BYTES: u64 = 800_000;
const STREAMS: usize = 16;
/// The number of random rounds that each time is summed over.
const ROUNDS: usize = 400;
/// The speeds at which viewers scan.
const SPEEDS: [f64; 5] = [4.0, 8.0, 16.0, 32.0, 64.0];

/// Adds the sections on IMP.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "IMP",
        "Rangaswami, \"Real-time Storage Systems for Multimedia\", section 4.1.5. The zones of a Seagate ST39102LW\n\
         at 10,000 rpm, and 16 streams of 6.4 Mbit/s with one IO a second each. A gain is in the time of a\n\
         round, over 400 rounds.",
    );
    let profile = disk(
        RATES.iter().map(|rate| rate * 1e6),
        usual().seek(1.0).as_secs_f64() * 1e3,
        6.0,
    );
    let mut random = fastrand::Rng::with_seed(1);
    let mut total = |place: &mut dyn FnMut(usize, f64) -> (IoClass, f64), is_swept: bool| {
        let round = |round| {
            let jobs: Vec<_> = (0..STREAMS).map(|_| place(round, random.f64())).collect();
            let places: Vec<_> = jobs.iter().map(|job| job.1).collect();
            if is_swept {
                time_in_rounds(&profile, &jobs, BYTES)
            } else {
                time_in_order(&profile, &places, BYTES)
            }
        };
        (0..ROUNDS).map(round).sum::<f64>()
    };
    let zones = RATES.len() as f64;
    let in_zone = |class, zone: usize, chance: f64| (class, (zone as f64 + chance) / zones);
    let slow = total(&mut |_, at| in_zone(IoClass::Playback, 10, at), true);
    let fast = total(&mut |_, at| in_zone(IoClass::Playback, 0, at), true);
    page.row(
        "Reading in the fastest zone, over the slowest",
        "Up to 65%",
        gain(slow / fast),
        "The zones differ by 50%. Theirs is a whole load, with a tree whose heaviest level has a \
         zone to itself",
    );
    let mut zoning = Zoning::new(RATES.len());
    // A camera and its sub-stream, of which viewers want the first.
    let share = (0..100)
        .map(|_| [BYTES, BYTES / 4].map(|bytes| zoning.share(bytes * 8, bytes))[0].clone())
        .last()
        .unwrap_or(0..1);
    let within = |zones: std::ops::Range<usize>| {
        move |_, at: f64| {
            (
                IoClass::Playback,
                (zones.start as f64 + at * zones.len() as f64) / RATES.len() as f64,
            )
        }
    };
    let anywhere = total(&mut within(0..RATES.len()), true);
    let matched = total(&mut within(share), true);
    page.row(
        "Zones by bit rate, with a quarter as much again in light layers",
        "The same",
        gain(anywhere / matched),
        "Light layers take only the slowest fifth of the disk off the streams. A disk that is \
         kept full must use every zone",
    );

    let scattered = total(&mut |_, at| (IoClass::Recording, at), true);
    let mut zoning = Zoning::new(RATES.len());
    let mut last_round = 0;
    let mut zone = None;
    let mut with_group = |round, at| {
        if last_round != round || zone.is_none() {
            last_round = round;
            zone = Some(zoning.for_recording(0, zone, 0..RATES.len()));
        }
        in_zone(IoClass::Recording, zone.unwrap_or(0), at)
    };
    let grouped = total(&mut with_group, true);
    page.row(
        "Writes side by side",
        "About 10%",
        gain(scattered / grouped),
        "A sweep has already made seeks short, beside a transfer of 50 ms",
    );
    let mut mixed = |_, at: f64| {
        (
            if ((at * 1e6) as u64).is_multiple_of(2) {
                IoClass::Recording
            } else {
                IoClass::Playback
            },
            at,
        )
    };
    let unordered = total(&mut mixed, false);
    let swept = total(&mut mixed, true);
    page.row(
        "Writes and then reads, each in a sweep",
        "5 to 10%",
        gain(unordered / swept),
        "Theirs is the memory that a steady order saves over a plain sweep. Ours is seek time, \
         over the order of arrival",
    );
    page.row(
        "The three together",
        "Up to 75%",
        gain(anywhere / matched * scattered / grouped * unordered / swept),
        "Ours is the product of the last three",
    );
    adaptive_tree(page, &profile)
}

/// The fraction of a disk's time taken by a stream that moves `blocks` blocks a second in runs.
/// Each block is `size` times [`BYTES`].
fn load(profile: &Profile, blocks: f64, size: f64) -> f64 {
    let positioning =
        AdmissionPolicy::Conservative.positioning(profile, STREAMS as f64) / STREAMS as f64;
    blocks
        * (positioning / f64::from(Layout::RUN_BLOCKS)
            + size * BYTES as f64 / profile.mean_rate().0 as f64)
}

/// The streams that fit one disk, with `writes` recordings for each playback. A fifth of the
/// playbacks are scans, equally often at each speed.
fn streams(profile: &Profile, density: Density, writes: f64) -> f64 {
    let levels = density.levels(0.0);
    let plain = load(profile, 1.0, 1.0);
    let of_level = |speed: f64, level: Level| {
        load(profile, speed / f64::from(level.speed()), LAYER_SIZE_BUDGET)
    };
    let write = plain
        + levels
            .iter()
            .map(|&level| of_level(1.0, level))
            .sum::<f64>();
    let scan = |speed: f64| {
        Level::serving(speed, levels.iter().copied())
            .map_or(plain * speed, |level| of_level(speed, level))
    };
    let read = 0.8 * plain + 0.2 * SPEEDS.map(scan).iter().sum::<f64>() / SPEEDS.len() as f64;
    (writes + 1.0) / (writes * write + read)
}

/// Adds the section on how many scan levels to store.
fn adaptive_tree(page: &mut Page, profile: &Profile) -> Result<()> {
    page.section("IMP's adaptive tree", "The same disk and streams, by admission's cost of a run at the mean zone's rate. A fifth of the reads are scans,\n\
at 4 to 64 times. Levels `none`, `some` and `all` are the thesis's SEQ, PTBT and TBT, each as large as Stagger\n\
lets it be.");
    let densities = [Density::None, Density::Some, Density::All];
    let best = |writes: f64| {
        densities
            .into_iter()
            .max_by(|&a, &b| streams(profile, a, writes).total_cmp(&streams(profile, b, writes)))
            .unwrap_or_default()
    };
    let ratios = [0.25, 1.0, 4.0, 16.0, 64.0];
    let over_none = |writes| {
        format!(
            "{:.1}",
            streams(profile, best(writes), writes) / streams(profile, Density::None, writes)
        )
    };
    page.row(
        &format!(
            "The best levels, with {} writes for each read",
            list(ratios)
        ),
        "All, then some, then none, between 0.25 and 4",
        list(ratios.map(best)),
        "Our levels are written a whole run at a time, so they cost few seeks and pay for longer",
    );
    page.row(
        "Streams with those, over a sequential file",
        "Up to 2 times",
        list(ratios.map(over_none)),
        "Without a level, Stagger reads every frame of what is scanned, at up to 64 times",
    );
    let line = |density| {
        Vec::from_iter(
            (0..=24).map(|step| (f64::from(step), streams(profile, density, step.into()))),
        )
    };
    page.plot(
        "tree",
        "Streams on one disk, by levels stored",
        ("Writes for each read", "Streams"),
        &[
            ("None", line(densities[0])),
            ("Some", line(densities[1])),
            ("All", line(densities[2])),
        ],
    )
}
