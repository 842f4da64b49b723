//! IMP: what placing and ordering IOs gains on one disk.

use anyhow::Result;
use stagger_model::rounds::Class;
use stagger_model::zoning::Zoning;

use crate::disks::{disk, time_in_order, time_in_rounds, usual};
use crate::page::{Page, gain};

/// The thesis's table 3.1, in MB/s.
const RATES: [f64; 11] =
    [18.56, 18.02, 17.49, 16.70, 15.99, 15.70, 14.83, 13.98, 13.39, 12.89, 12.38];
/// A second of 6.4 Mbit/s.
const BYTES: u64 = 800_000;
const STREAMS: usize = 16;
const ROUNDS: usize = 400;

pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "IMP",
        "Rangaswami, \"Real-time Storage Systems for Multimedia\", section 4.1.5. The zones of a Seagate ST39102LW\n\
         at 10,000 rpm, and 16 streams of 6.4 Mbit/s with one IO a second each. A gain is in the time of a\n\
         round, over 400 rounds.",
    );
    let profile =
        disk(RATES.iter().map(|rate| rate * 1e6), usual().seek(1.0).as_secs_f64() * 1e3, 6.0);
    let mut random = fastrand::Rng::with_seed(1);
    let mut total = |place: &mut dyn FnMut(usize, f64) -> (Class, f64), is_swept: bool| {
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
    let (slow, fast) = (
        total(&mut |_, at| in_zone(Class::Playback, 10, at), true),
        total(&mut |_, at| in_zone(Class::Playback, 0, at), true),
    );
    page.row(
        "Reading in the fastest zone, over the slowest", "Up to 65%", gain(slow / fast),
        "Theirs moves fast-scan streams too. Stagger does not place by bit rate: it gains this only for footage that happens to lie there",
    );
    let scattered = total(&mut |_, at| (Class::Recording, at), true);
    let (mut zoning, mut zone) = (Zoning::new(RATES.len()), (0, None));
    let mut with_group = |round, at| {
        if zone.0 != round || zone.1.is_none() {
            zone = (round, Some(zoning.for_recording(0, zone.1, 0..RATES.len())));
        }
        in_zone(Class::Recording, zone.1.unwrap_or(0), at)
    };
    let grouped = total(&mut with_group, true);
    page.row(
        "Writes side by side",
        "About 10%",
        gain(scattered / grouped),
        "A sweep has already made seeks short, beside a transfer of 50 ms",
    );
    let mut mixed = |_, at: f64| {
        (if ((at * 1e6) as u64).is_multiple_of(2) { Class::Recording } else { Class::Playback }, at)
    };
    let (unordered, swept) = (total(&mut mixed, false), total(&mut mixed, true));
    page.row("Writes and then reads, each in a sweep", "5 to 10%", gain(unordered / swept), "Theirs is the memory that a steady order saves over a plain sweep. Ours is seek time, over the order of arrival");
    page.row(
        "The three together",
        "Up to 75%",
        gain(slow / fast * scattered / grouped * unordered / swept),
        "Ours is the product of the three, though Stagger is sure only of the last two",
    );
    Ok(())
}
