//! Mitra: the allocator, grouped sweeping, zones and staggered striping.

use anyhow::Result;
use stagger_model::BytesPerSecond;
use stagger_model::admission::AdmissionPolicy;
use stagger_model::device::everest::{BuddyAllocator, Section};
use stagger_model::device::profile::{DiskPosition, Profile};
use stagger_model::sched::timing::STARTUP_WINDOW;

use crate::disks::{admitted, crowd, disk, falling};
use crate::page::{Page, list};

/// The paper's megabit, in bytes.
const MEGABIT: f64 = 131_072.0;
/// The rate of CD audio, in bytes a second.
const AUDIO: f64 = 1.3458 * MEGABIT;

/// The paper's Seagate ST31200W, with zones at these `rates`.
fn seagate(rates: impl ExactSizeIterator<Item = f64>) -> Profile {
    disk(rates, 21.2, 11.1)
}

/// The streams of CD audio that one disk carries in `groups` groups, with blocks of `kilobytes`
/// that are each split over `fragments` disks.
fn displays(
    profile: &Profile,
    rate: BytesPerSecond,
    kilobytes: u32,
    groups: u32,
    fragments: u32,
) -> u64 {
    let bytes = f64::from(kilobytes) * 1024.0;
    u64::from(groups)
        * admitted(
            profile,
            AdmissionPolicy::Conservative,
            rate,
            bytes / f64::from(fragments),
            bytes / AUDIO / f64::from(groups),
        )
}

/// The longest free list after any compaction, while sections come and go at random.
fn longest_free_list() -> usize {
    let mut space = BuddyAllocator::new(&[1024], 10);
    let mut taken = Vec::<Section>::new();
    let mut random = fastrand::Rng::with_seed(1);
    let step = |_| {
        match space.allocate_all(random.u64(1..64)) {
            Some(sections) => taken.extend(sections),
            None => {
                for _ in 0..20 {
                    let section = taken.swap_remove(random.usize(..taken.len()));
                    space.release(section.pages());
                }
            }
        }
        while let Some(step) = space.next_move(10, |_| true) {
            for section in taken
                .iter_mut()
                .filter(|section| step.from.pages().contains(&section.page))
            {
                let moved = Section {
                    page: section.page - step.from.page + step.to.page,
                    ..*section
                };
                assert!(space.claim(moved.pages()));
                space.release(std::mem::replace(section, moved).pages());
            }
        }
        (0..10)
            .map(|height| space.free_sections(0, height))
            .fold(0, Ord::max)
    };
    (0..500).map(step).fold(0, Ord::max)
}

/// Adds the section on Mitra.
pub fn add(page: &mut Page) -> Result<()> {
    page.section(
        "Mitra",
        "Ghandeharizadeh et al., \"Mitra: A Scalable Continuous Media Server\". CD audio from Seagate ST31200W\n\
         disks. The paper's text gives 18 Mbit/s for the slowest of 23 zones and 26 for the mean, so ours\n\
         fall evenly from 34. Rows with a block size use admission's cost of a sweep. The others run the\n\
         simulator, with Stagger's own runs of 8 s.",
    );
    let zones: Vec<_> = falling(34.0 * MEGABIT, 18.0 * MEGABIT, 23).collect();
    let all = seagate(zones.iter().copied());
    let halves = seagate([zones[11], zones[22]].into_iter());
    let sections = BuddyAllocator::new(&[16], 4)
        .allocate_all(13)
        .unwrap_or_default();
    page.row(
        "EVEREST's sections for 13 pages",
        "8, 4, 1",
        list(sections.iter().map(|section| 1 << section.height)),
        "",
    );
    page.row(
        "Its free sections of one height, at most",
        "1, with base 2",
        longest_free_list(),
        "Ours is with compaction run to its end. A disk compacts only when an allocation falls \
         short",
    );

    let slowest = |kilobytes, groups| displays(&all, all.slowest(), kilobytes, groups, 1);
    let sizes = [32, 64, 128, 256, 384, 625];
    let papers = [6.0, 8.0, 10.0, 12.0, 12.0, 13.0];
    let curve = "The seek curve is not given. Our sweeps all go one way, so each pays a whole \
                 stroke back: 11% of a round at 32 KB";
    let same = "The same";
    page.row(
        "Displays with blocks of 32, 64, 128, 256, 384, 625 KB",
        &list(papers),
        list(sizes.map(|size| slowest(size, 1))),
        curve,
    );
    page.row(
        "At 64 KB, with 1, 3, 6 groups",
        "8, 7, 6",
        list([1, 3, 6].map(|groups| slowest(64, groups))),
        "The same, and our groups are equal, so three hold 6 or 9",
    );
    page.row("At the slowest zone's rate", "12", slowest(384, 1), same);
    page.row(
        "With FIXB, at 539 KB",
        "17",
        displays(&all, all.mean_rate(), 539, 1, 1),
        same,
    );
    page.row(
        "With two logical zones",
        "14",
        displays(&halves, halves.mean_rate(), 384, 1, 1),
        same,
    );
    let start_up = |profile: &Profile, count| {
        format!(
            "{:.2} s",
            crowd(profile, 1, count, AUDIO).start_up_seconds.p50
        )
    };
    page.row(
        "Start-up with FIXB",
        "35.9 s",
        start_up(&all, 17),
        "A display there waits for its zone's turn. Ours is booked where its footage lies, and \
         is read at once",
    );
    page.row(
        "With two logical zones",
        "0.22 s",
        start_up(&halves, 14),
        "Ours reads one second of footage first, whatever the zones",
    );
    page.row(
        "Start-up when working ahead",
        "0.3 s",
        start_up(&seagate([zones[22]].into_iter()), 12),
        "The same",
    );
    page.row(
        "And without",
        "2.4 s",
        "Not reproduced",
        &format!(
            "Stagger cannot be run without. By design, an ordinary round needs {:.1} s of notice",
            STARTUP_WINDOW.as_secs_f64()
        ),
    );

    let counts = [1, 2, 4, 8, 12];
    let grown =
        counts.map(|disks| f64::from(crowd(&all, disks, 40 * disks, AUDIO).viewers.admitted));
    page.row(
        "Displays on 12 disks, over those on one",
        "14 times",
        format!("{:.1} times", grown[4] / grown[0]),
        "Their fixed set of clips shrinks into the outer zones as disks are added. Ours goes \
         round all zones, and viewers who come at random fill some rounds before others",
    );
    let outer = all.rate_at(DiskPosition(2.5 / 23.0));
    let declustered =
        |fragments: u32| u64::from(12 / fragments) * displays(&all, outer, 384, 1, fragments);
    page.row(
        "On 12 disks, with blocks cut into 1 and 12",
        "168, 100",
        list([1, 12].map(declustered)),
        "Both in the three outer zones. Theirs were measured, 10 to 35% below their own theory",
    );

    let points = |xs: &[u32], ys: &[f64]| {
        xs.iter()
            .map(|&x| f64::from(x))
            .zip(ys.iter().copied())
            .collect::<Vec<_>>()
    };
    let ours = sizes.map(|size| slowest(size, 1) as f64);
    page.plot(
        "blocks",
        "Displays on one disk",
        ("Block, KB", "Displays"),
        &[
            ("Ours", points(&sizes, &ours)),
            ("Paper", points(&sizes, &papers)),
        ],
    )?;
    let degrees = [1, 2, 3, 4, 6, 12];
    let lines = [
        ("More disks, blocks whole", points(&counts, &grown)),
        (
            "12 disks, blocks cut into so many",
            points(&degrees, &degrees.map(|each| declustered(each) as f64)),
        ),
    ];
    page.plot(
        "striping",
        "Staggered striping",
        ("Disks", "Displays"),
        &lines,
    )
}
