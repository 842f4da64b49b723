//! Several resolutions, the two layouts, and the length of a retrieval block.

use std::time::Duration;

use anyhow::Result;
use stagger_model::BytesPerSecond;
use stagger_simulator::{Disks, Scenario, Viewers, simulate};

use crate::layout::lightning;
use crate::page::{Page, list};

/// The rate of each resolution, in kilobytes a second. Each includes those before it.
const RESOLUTIONS: [f64; 4] = [6.0, 24.0, 96.0, 384.0];
/// The lengths of retrieval block that are tried, in seconds.
const LENGTHS: [f64; 5] = [1.0, 5.0, 15.0, 30.0, 60.0];
/// Counts of viewers are tried in multiples of this number.
const STEP: u32 = 4;

/// Whether all of `count` viewers are on time without admission, as in the paper.
fn are_on_time(count: u32, resolutions: &[f64], fragments: u32, seconds: f64) -> bool {
    // A run is 8 blocks, so at this speed it lasts as long as the paper's retrieval block.
    let speed = 8.0 / seconds;
    let share = count / resolutions.len() as u32;
    let kind = |&kilobytes: &f64| Viewers {
        count: share,
        rate: BytesPerSecond((kilobytes * 1024.0 / speed) as u64),
        speed,
        length: Duration::from_secs_f64((60.0 + (seconds * 4.0).max(20.0)) * speed),
        per_second: f64::from(share) / 60.0,
        // A lower resolution is the first few of a block's parts.
        fragments: (f64::from(fragments) * kilobytes / RESOLUTIONS[3]).ceil() as u32,
        random: true,
        ..Viewers::default()
    };
    let disks = vec![Disks {
        count: 24,
        measured: Some(lightning()),
        ..Disks::default()
    }];
    let viewers = resolutions.iter().map(kind).collect();
    let report = simulate(&Scenario {
        disks,
        viewers,
        admit_all: true,
        prefetch: false,
        ..Scenario::default()
    });
    report.is_ok_and(|report| report.viewers.stalled + report.viewers.ended == 0)
}

/// The largest number of viewers that are all on time, by binary search in multiples of [`STEP`].
fn max_viewers(resolutions: &[f64], fragments: u32, seconds: f64) -> u32 {
    let counts = Vec::from_iter(1..if resolutions.len() == 1 { 32 } else { 96 });
    STEP * counts
        .partition_point(|count| are_on_time(count * STEP, resolutions, fragments, seconds))
        as u32
}

/// Adds the section on several resolutions.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "Several resolutions",
        "The same paper and its 24 disks, in the simulator with no admission. Viewers come at random over a minute,\n\
         and the figure is the most, in fours, of whom none stalls. They want 384 KB/s, or equally 6, 24, 96 and\n\
         384. 1DISK keeps a retrieval block on one disk, and 8DISKS cuts it over eight. Stagger's own is a run of 8 s.\n\
         The paper's resolutions add up within a block. A camera's are separate streams, stored as layers.",
    );
    let line = |resolutions: &[f64], fragments| {
        LENGTHS.map(|seconds| max_viewers(resolutions, fragments, seconds))
    };
    let lines = [
        (
            "One resolution, 1DISK",
            line(&RESOLUTIONS[3..], 1),
            "35 to 40 at 5 s, and 35 to 55 at the others",
            "Its disks share SCSI strings. Ours can carry 107 for ever, and a few more for the \
             20 s that all watch together. Long blocks do worse here: Stagger reads at most 8 s \
             ahead, and one of 15 s holds a disk for over 3 s",
        ),
        (
            "One resolution, 8DISKS",
            line(&RESOLUTIONS[3..], 8),
            "About 50 at 5 s",
            "No shared strings. Eight seeks a block lose at 1 s, and as there, they gain at 5 to \
             30 s",
        ),
        (
            "Four resolutions, 1DISK",
            line(&RESOLUTIONS, 1),
            "At least 90",
            "The paper tried no more. A viewer wants a third as much on average",
        ),
        (
            "Four resolutions, 8DISKS",
            line(&RESOLUTIONS, 8),
            "At least 90",
            "The same",
        ),
    ];
    for (name, counts, paper, why) in &lines {
        page.row(
            &format!("{name}, with blocks of {} s", list(LENGTHS)),
            paper,
            list(counts),
            why,
        );
    }
    let lines = lines.map(|(name, counts, ..)| {
        (
            name,
            LENGTHS.into_iter().zip(counts.map(f64::from)).collect(),
        )
    });
    page.plot(
        "resolutions",
        "Viewers on 24 disks",
        ("Retrieval block, seconds", "Viewers"),
        &lines,
    )
}
