//! XTREAM: the three policies of admission, and start-up under load.

use anyhow::Result;
use stagger_model::BytesPerSecond;
use stagger_model::admission::{AdmissionPolicy, max_fitting};
use stagger_model::device::profile::Profile;
use stagger_model::sched::rounds::IoClass;

use crate::disks::{admitted, crowd, time_in_rounds};
use crate::page::{Page, list};

/// Mean rate of each stream, in bytes a second.
const RATE: f64 = 250_000.0;
/// The assumed ratio of peak to mean rate. The thesis does not say how its variable rate varies.
const PEAK: f64 = 1.5;

/// Adds the section on XTREAM.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "XTREAM",
        "The thesis, section 4.1.7. A WD400BB of 31 to 21 MB/s, taken to seek as our 7200 rpm disk does, and\n\
         streams of 250 kB/s in cycles of 1 s. The thesis does not say how its variable rate varies; ours\n\
         peaks at 1.5 times its mean.",
    );
    let profile = Profile::hard_disk(BytesPerSecond(31_000_000), BytesPerSecond(21_000_000));
    let streams = |policy: AdmissionPolicy, peak| {
        admitted(
            &profile,
            policy,
            policy.rate(&profile, None),
            RATE * policy.pick(1.0, peak),
            1.0,
        )
    };
    let possible = max_fitting(|count| {
        let mut random = fastrand::Rng::with_seed(1);
        let round = |_| {
            time_in_rounds(
                &profile,
                &Vec::from_iter((0..count).map(|_| (IoClass::Playback, random.f64()))),
                RATE as u64,
            )
        };
        count < 200 && (0..50).map(round).all(|seconds| seconds <= 1.0)
    });
    let swept = "XTREAM reads files in any order, and so pays a full seek for each IO. Ours \
                 sweeps the disk";
    page.row("Streams that miss no cycle", "44", possible, swept);
    page.row(
        "Admitted at a constant rate: conservative, peak",
        "39, 43",
        list(
            [AdmissionPolicy::Conservative, AdmissionPolicy::Peak]
                .map(|policy| streams(policy, 1.0)),
        ),
        "The same, but conservative counts a whole rotation and the slowest zone. Peak is no \
         guarantee",
    );
    let policies = [
        AdmissionPolicy::Conservative,
        AdmissionPolicy::Peak,
        AdmissionPolicy::Mean,
    ];
    page.row(
        "At a variable rate: conservative, peak, mean",
        "30, 34, 43",
        list(policies.map(|policy| streams(policy, PEAK))),
        "The same, and the peak is our assumption",
    );
    let starts = [5, 20, 35, 50, 65, 80].map(|count| {
        (
            f64::from(count),
            crowd(&profile, 1, count, RATE).start_up_seconds,
        )
    });
    let first = &starts[0].1;
    let last = &starts[5].1;
    page.row(
        "Start-up under 5 and 80 streams, simulated",
        "Independent of load",
        format!("{:.0} and {:.0} ms", first.p50 * 1e3, last.p50 * 1e3),
        "A first read waits for one piece of the IO under way",
    );
    let lines = [
        (
            "Median",
            starts.iter().map(|(x, y)| (*x, y.p50 * 1e3)).collect(),
        ),
        (
            "Longest",
            starts.iter().map(|(x, y)| (*x, y.max * 1e3)).collect(),
        ),
    ];
    page.plot("start-up", "Start-up under load", ("Streams", "ms"), &lines)
}
