//! The MEMS buffer and cache, and banks that are partitioned or integrated.

use anyhow::Result;
use stagger_model::BytesPerSecond;
use stagger_model::admission::{NodeLoad, StreamMix, max_fitting};
use stagger_model::bank::{Bank, CacheLayout, Skew, Streams, cycles};
use stagger_model::device::profile::{DeviceSpeed, Profile};

use crate::page::{Page, list};

/// The thesis's disk.
const DISK: DeviceSpeed = DeviceSpeed {
    rate: 300e6,
    latency: 4.3e-3,
};
/// Mean rotational delay of the thesis's disk, in seconds.
const HALF_ROTATION: f64 = 1.5e-3;
/// Rate of each stream, in bytes a second.
const RATE: f64 = 100e3;
/// Capacity of one G3 device.
const DEVICE_BYTES: f64 = 10e9;
/// Price of a byte of memory, in dollars.
const MEMORY_PRICE: f64 = 20e-9;
/// Price of a byte of MEMS storage, in dollars.
const MEMS_PRICE: f64 = 1e-9;
/// The number of disks that share an integrated bank.
const DISKS: u32 = 8;

fn streams(count: f64) -> Streams {
    Streams { count, rate: RATE }
}

/// The speed of the thesis's third-generation MEMS device.
fn g3() -> DeviceSpeed {
    Profile::mems_g3().speed()
}

/// Bytes of memory for each of `count` streams, through a buffer of two devices.
fn buffered(count: f64) -> Option<f64> {
    let disk_cycle = cycles::longest_disk_cycle(DISK, streams(count), 2.0 * DEVICE_BYTES)?;
    Some(RATE * cycles::buffered(g3(), 2.0, streams(count), disk_cycle)?)
}

/// Bytes of memory for each of `count` streams, straight from the disk.
fn direct(count: f64) -> Option<f64> {
    Some(RATE * cycles::direct(DISK, streams(count))?)
}

/// The streams that 100 dollars carry, with so many devices of striped cache that each hold 1% of
/// the footage.
fn with_cache(disk: DeviceSpeed, skew: Skew, devices: u32) -> f64 {
    let hits = skew.hit_rate(f64::from(devices) / 100.0);
    let devices = f64::from(devices);
    let memory = (100.0 - devices * DEVICE_BYTES * MEMS_PRICE) / MEMORY_PRICE;
    let needed = |count: f64| {
        let cached = if devices > 0.0 {
            RATE * cycles::cached(g3(), devices, CacheLayout::Striped, streams(count * hits))?
        } else {
            0.0
        };
        Some(
            count * hits * cached
                + count
                    * (1.0 - hits)
                    * RATE
                    * cycles::direct(disk, streams(count * (1.0 - hits)))?,
        )
    };
    max_fitting(|count| needed(count as f64).is_some_and(|needed| needed <= memory)) as f64
}

/// The ratio of the memory needed with partitioned banks to that with an integrated one, at two
/// devices a disk. The busiest disk has the load `fullness`, which is `imbalance` times that of the
/// idlest.
fn partitioned_over_integrated(imbalance: f64, fullness: f64) -> Option<f64> {
    let counts = (0..DISKS).map(|disk| {
        fullness * DISK.rate / RATE / imbalance.powf(f64::from(disk) / f64::from(DISKS - 1))
    });
    // As in the thesis, the devices have room for any cycle of the disks.
    let memory = |devices: f64, count: f64| {
        Some(count * cycles::buffered(g3(), devices, streams(count), f64::INFINITY)?)
    };
    let partitioned = counts
        .clone()
        .map(|count| memory(2.0, count))
        .sum::<Option<f64>>()?;
    let integrated = memory(f64::from(2 * DISKS), counts.sum())?;
    Some(partitioned / integrated)
}

/// Adds the section on the MEMS buffer and cache.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "MEMS buffer and cache",
        "The thesis, chapters 5 and 6. A disk of 300 MB/s and 4.3 ms, G3 devices of 320 MB/s, 0.59 ms and 10 GB,\n\
         memory at 20 dollars a gigabyte and MEMS at 1, and streams of 100 kB/s. The thesis's results are\n\
         analytical, and so are these: admission tests a bank by the same theorems. Stagger's own cycles are\n\
         fixed at a run and a block, so its streams take more memory than these least amounts.",
    );
    let bytes =
        |bytes: Option<f64>| bytes.map_or("infeasible".into(), |bytes| format!("{bytes:.0}"));
    page.row(
        "Theorem 1: bytes for each of 1,000 and 2,500 streams",
        "645000, 6450000",
        list([1000.0, 2500.0].map(direct).map(bytes)),
        "",
    );
    page.row(
        "Theorem 2, two devices: 1,000, 2,000 and 2,500",
        "43200, 162747, infeasible",
        list([1000.0, 2000.0, 2500.0].map(buffered).map(bytes)),
        "",
    );
    let cached = |layout| {
        bytes(cycles::cached(g3(), 4.0, layout, streams(2000.0)).map(|cycle| cycle * RATE))
    };
    page.row(
        "Theorems 3 and 4, four devices: 2,000",
        "139852, 35025",
        list([CacheLayout::Striped, CacheLayout::Replicated].map(cached)),
        "",
    );
    let pairs: Vec<_> = (1..=23)
        .map(|step| f64::from(step) * 100.0)
        .filter_map(|count| Some((count, count * direct(count)?, count * buffered(count)?)))
        .collect();
    let &(count, without, with) = pairs.last().expect("some load fits");
    page.row(
        &format!("Memory with a buffer, at {count} streams"),
        "About a tenth",
        format!("1/{:.0}", without / with),
        "The thesis rounds to an order of magnitude. Ours is the last hundred that fits, and the \
         plot has the rest",
    );
    let saved = |&(_, without, with): &(f64, f64, f64)| {
        100.0
            * (1.0
                - (with * MEMORY_PRICE + 2.0 * DEVICE_BYTES * MEMS_PRICE)
                    / (without * MEMORY_PRICE))
    };
    page.row(
        "Saving in the cost of buffering there",
        "80 to 90%",
        format!("{:.0}%", saved(&(count, without, with))),
        "Ours pays for two whole devices. The thesis's range pays by the byte",
    );

    let gain = |disk, skew, devices| with_cache(disk, skew, devices) / with_cache(disk, skew, 0);
    let skews = ["1:99", "5:95", "10:90", "50:50"];
    let gains = skews.map(|name| {
        let skew: Skew = name.parse().expect("it is a skew");
        (
            name,
            Vec::from_iter((1..=9).map(|devices| (f64::from(devices), gain(DISK, skew, devices)))),
        )
    });
    let swept = DeviceSpeed {
        latency: HALF_ROTATION,
        ..DISK
    };
    let steepest: Skew = skews[0].parse().expect("it is a skew");
    let swept = (1..=9)
        .map(|devices| gain(swept, steepest, devices))
        .fold(0.0, f64::max);
    let best = |line: usize| {
        let (_, points) = &gains[line];
        points.iter().map(|&(_, gain)| gain).fold(0.0, f64::max)
    };
    page.row(
        "Streams with a striped cache, at equal cost: 1:99, 5:95, 10:90",
        "Up to 2.4 times",
        list([0, 1, 2].map(|line| format!("{:.1}", best(line)))),
        &format!(
            "Its disk sweeps, with a latency that it does not give, and so probably does better \
             alone. With no seek at all, ours is {swept:.1} at 1:99"
        ),
    );
    page.row(
        "And with flat popularity",
        "A loss",
        format!("{:.2} times", best(3)),
        "Stagger would leave such a cache empty",
    );

    for (imbalance, paper) in [(2.0, "Up to 1.47"), (10.0, "Up to 3.3")] {
        let ratio = |fullness| {
            partitioned_over_integrated(imbalance, fullness)
                .map_or("infeasible".into(), |ratio| format!("{ratio:.2}"))
        };
        page.row(
            &format!(
                "Memory, partitioned over integrated, at imbalance {imbalance}, with the busiest \
                 of 8 disks 80, 90 and 95% full"
            ),
            paper,
            list([0.8, 0.9, 0.95].map(ratio)),
            "It climbs steeply as that disk fills. The thesis gives its last point before the \
             disk is full, and not its step",
        );
    }
    let bank = Bank::of(
        0,
        CacheLayout::Striped,
        [(&Profile::mems_g3(), u64::MAX)].into_iter(),
    );
    let bus = BytesPerSecond((DISK.rate * f64::from(DISKS)) as u64);
    let carried = max_fitting(|count| {
        NodeLoad::from_iter([(bank, StreamMix::viewers(count as f64, RATE).usage())]).bus() <= bus
    });
    page.row(
        "Load at which a bus as fast as the disks is full, and sharing loses",
        "50%",
        format!("{:.0}%", 100.0 * carried as f64 * RATE / bus.0 as f64),
        "Ours goes through memory, and so crosses the bus three times, whether integrated or \
         not. It is a third for any bank",
    );

    let gigabytes = |of: fn(&(f64, f64, f64)) -> f64| {
        pairs.iter().map(|pair| (pair.0, of(pair) / 1e9)).collect()
    };
    page.plot(
        "buffer",
        "Memory for one disk's streams",
        ("Streams", "GB"),
        &[
            ("No bank", gigabytes(|pair| pair.1)),
            ("Two devices as buffer", gigabytes(|pair| pair.2)),
        ],
    )?;
    page.plot(
        "cache",
        "Streams for 100 dollars, by popularity",
        ("Devices of striped cache", "Times those with none"),
        &gains,
    )?;
    let by_load = |imbalance| {
        (1..=19)
            .map(|step| f64::from(step) * 5.0)
            .filter_map(|percent| {
                Some((
                    percent,
                    partitioned_over_integrated(imbalance, percent / 100.0)?,
                ))
            })
            .collect()
    };
    page.plot(
        "sharing",
        "Memory, partitioned over integrated",
        ("Load of the busiest disk, %", "Times"),
        &[
            ("Imbalance 10", by_load(10.0)),
            ("Imbalance 2", by_load(2.0)),
        ],
    )
}
