//! Chooses the ring and the stride of a new take.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::types::units::MIB;
use crate::{BytesPerSecond, DiskId, Layout, Redundancy};

/// A shorter ring is preferred if it can fill this fraction of the space that the best ring can.
const GOOD_ENOUGH_FRACTION: f64 = 0.95;

/// A disk that a new take could use.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub disk: DiskId,
    /// The disk's failure domain. Disks of one domain fail together.
    pub domain: &'a str,
    /// The disk gets ring places in proportion to its weight: its space, or else its spare time.
    pub weight: f64,
    /// The disk's current load. Less loaded disks are preferred when a ring cannot hold every disk.
    pub load: f64,
}

/// Mitra's degree of declustering: the number of data fragments that a stream of `rate` needs.
///
/// A disk writes each fragment twice and must have time for other streams, and a fragment must fit
/// in one message.
pub fn fragments_for(rate: BytesPerSecond, slowest_disk: BytesPerSecond) -> u32 {
    rate.0
        .div_ceil((slowest_disk.0 / 4).clamp(1, 8 * MIB))
        .clamp(1, u32::MAX.into()) as u32
}

/// Lays a take over `candidates`, with as much of the `wanted` redundancy as they allow. `start` is
/// any number, and picks the first place. Returns `None` if there are no disks.
///
/// The fragments of a block are in different domains whenever there are enough domains, even if
/// some disks must then get more than their share.
pub fn place(candidates: &[Candidate<'_>], wanted: Redundancy, start: u32) -> Option<Layout> {
    let redundancy = wanted.within(candidates.len());
    let layout = |ring: Vec<DiskId>| {
        let places = ring.len() as u32;
        // A stride of the block's width keeps successive runs on different disks.
        let stride = (redundancy.width() as u32..places)
            .find(|&k| gcd(k, places) == 1)
            .unwrap_or(1);
        let start = start / candidates.len().div_ceil(Layout::MAX_RING) as u32;
        Layout::new(
            ring.into(),
            start % places,
            stride,
            redundancy,
            Layout::RUN_BLOCKS,
        )
        .ok()
    };
    let disks = least_loaded_ring(candidates, redundancy.width(), start);
    let domains = by_domain(&disks);
    if domains.len() >= redundancy.width() {
        return layout(weighted_ring(&domains, redundancy.width())?);
    }
    // With one place each, the domains are at least as far apart as they can be.
    let ids = |domain: &Vec<&Candidate<'_>>| domain.iter().map(|each| each.disk).collect();
    let even = layout(interleave(domains.iter().map(ids).collect())?)?;
    let domain_of = |disk| {
        disks
            .iter()
            .find(|each| each.disk == disk)
            .map(|each| each.domain)
    };
    if spans_domains(&even, domain_of) {
        return Some(even);
    }
    let alone = even
        .ring()
        .iter()
        .flat_map(|&disk| disks.iter().find(|each| each.disk == disk));
    layout(weighted_ring(
        &alone.map(|&each| vec![each]).collect::<Vec<_>>(),
        redundancy.width(),
    )?)
}

/// Like [`place`], for when the `absent` disks are expected back. The layout has at least `data`
/// data fragments.
///
/// Footage stays as safe as it would be with all disks. If the `present` disks cannot achieve that
/// even by using more space, the absent disks keep their places, and get their fragments when they
/// return.
pub fn place_without(
    present: &[Candidate<'_>],
    absent: &[Candidate<'_>],
    wanted: Redundancy,
    data: u32,
    start: u32,
) -> Option<Layout> {
    let usual = place(present, wanted.declustered(data), start)?;
    if absent.is_empty() {
        return Some(usual);
    }
    let all = [present, absent].concat();
    let domain_of = |disk| {
        all.iter()
            .find(|each| each.disk == disk)
            .map(|each| each.domain)
    };
    let domains = present
        .iter()
        .map(|each| each.domain)
        .collect::<BTreeSet<_>>()
        .len();
    let copies = wanted.within(wanted.parity() as usize + 1);
    // With most disks absent, only a ring this short has a present disk in every run.
    let few = &all[..copies.width().min(all.len())];
    let others = [
        (present, wanted.within(domains)),
        (&all, wanted),
        (&all, copies),
        (few, copies),
    ];
    let others = others
        .into_iter()
        .filter_map(|(disks, wanted)| place(disks, wanted.declustered(data), start));
    let can_record = |layout: &Layout| {
        let is_present = |disk: &&DiskId| present.iter().any(|each| each.disk == **disk);
        let has_enough = |run: &[DiskId]| {
            run.iter().filter(is_present).count() >= layout.redundancy().data() as usize
        };
        layout
            .ring()
            .repeat(2)
            .windows(layout.redundancy().width())
            .all(has_enough)
    };
    let safety = |layout: &Layout| {
        (
            layout.redundancy().parity(),
            spans_domains(layout, domain_of),
        )
    };
    [usual]
        .into_iter()
        .chain(others.filter(can_record))
        .min_by_key(|layout| Reverse(safety(layout)))
}

/// The slot that the `taken` slots share least: first by its time within a cycle, then by the
/// disk that it is on at that time, and then by that disk over the whole cycle.
pub fn least_loaded_slot(layout: &Layout, taken: impl Iterator<Item = u32>) -> u32 {
    let cycle = layout.run_blocks() as usize;
    let lap = layout.lap_blocks() as usize;
    let mut by_time = vec![0; cycle];
    let mut by_slot = vec![0; lap];
    let mut by_place = vec![0; lap / cycle];
    for slot in taken {
        by_place[slot as usize % lap / cycle] += 1;
        by_time[slot as usize % cycle] += 1;
        by_slot[slot as usize % lap] += 1;
    }
    (0..lap)
        .min_by_key(|&slot| (by_time[slot % cycle], by_slot[slot], by_place[slot / cycle]))
        .unwrap_or(0) as u32
}

/// Whether every block of `layout` survives the loss of any one domain.
pub fn spans_domains<'a>(layout: &Layout, domain_of: impl Fn(DiskId) -> Option<&'a str>) -> bool {
    let domains: Vec<_> = layout.ring().iter().map(|&disk| domain_of(disk)).collect();
    let survives = |run: &[Option<&str>]| {
        let together = |domain| run.iter().filter(|&other| other == domain).count();
        run.iter()
            .all(|domain| together(domain) <= layout.redundancy().parity() as usize)
    };
    domains
        .repeat(2)
        .windows(layout.redundancy().width())
        .all(survives)
}

/// Whether a take laid over `candidates` with the full `redundancy` would survive the loss of a
/// domain.
pub fn can_span_domains(candidates: &[Candidate<'_>], redundancy: Redundancy) -> bool {
    let domains = by_domain(&Vec::from_iter(candidates));
    if redundancy.parity() == 0 || candidates.len() < redundancy.width() {
        return false;
    }
    if domains.len() >= redundancy.width() {
        return true;
    }
    // With fewer domains than fragments, `place` spans them only if one place for each disk does.
    let disks = least_loaded(candidates, redundancy.width());
    let ids = |domain: &Vec<&Candidate<'_>>| domain.iter().map(|each| each.disk).collect();
    let ring = interleave(by_domain(&disks).iter().map(ids).collect()).unwrap_or_default();
    let domain_of = |disk| {
        disks
            .iter()
            .find(|each| each.disk == disk)
            .map(|each| each.domain)
    };
    Layout::new(ring.into(), 0, 1, redundancy, Layout::RUN_BLOCKS)
        .is_ok_and(|layout| spans_domains(&layout, domain_of))
}

/// The target list for a substitution: each of `disks` repeated in proportion to its weight, and
/// evenly interleaved.
pub fn substitution_targets(disks: &[Candidate<'_>]) -> Vec<DiskId> {
    let disks = least_loaded(disks, 1);
    let mut dealt = weighted_ring(&by_domain(&disks), 1).unwrap_or_default();
    // Even the smallest disk may be the only one that keeps some run's fragments apart.
    let left_out: Vec<_> = disks
        .iter()
        .map(|each| each.disk)
        .filter(|disk| !dealt.contains(disk))
        .collect();
    dealt.extend(left_out);
    dealt
}

/// Chooses the disks for a take. A large cluster is divided into rings that share no disk, so that
/// each ring's recordings can be staggered against each other, and takes share rings in the
/// catalog.
fn least_loaded_ring<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    width: usize,
    start: u32,
) -> Vec<&'c Candidate<'a>> {
    let domains = by_domain(&candidates.iter().collect::<Vec<_>>());
    let all = domains.concat();
    let count = candidates.len().div_ceil(Layout::MAX_RING);
    let ring = |at: usize| {
        all.iter()
            .copied()
            .skip((at + start as usize) % count)
            .step_by(count)
            .collect::<Vec<_>>()
    };
    let load =
        |ring: &Vec<&Candidate>| ring.iter().map(|each| each.load).sum::<f64>() / ring.len() as f64;
    let best = (0..count)
        .map(ring)
        .min_by(|a, b| load(a).total_cmp(&load(b)));
    let is_spread =
        |ring: &Vec<_>| ring.len() >= width && by_domain(ring).len() >= width.min(domains.len());
    best.filter(is_spread)
        .unwrap_or_else(|| least_loaded(candidates, width))
}

/// The least loaded of `candidates`, up to a full ring. Where there is a choice, no domain gets
/// more disks than a ring can keep `width` places apart.
fn least_loaded<'c, 'a>(candidates: &'c [Candidate<'a>], width: usize) -> Vec<&'c Candidate<'a>> {
    let mut by_load: Vec<_> = candidates.iter().collect();
    by_load.sort_by(|a, b| a.load.total_cmp(&b.load).then(a.disk.cmp(&b.disk)));
    let mut taken = BTreeMap::<&str, usize>::new();
    let (first, rest): (Vec<_>, Vec<_>) = by_load.into_iter().partition(|candidate| {
        let count = taken.entry(candidate.domain).or_default();
        *count += 1;
        *count <= Layout::MAX_RING / width
    });
    first
        .into_iter()
        .chain(rest)
        .take(Layout::MAX_RING)
        .collect()
}

/// Groups `disks` by failure domain.
fn by_domain<'c, 'a>(disks: &[&'c Candidate<'a>]) -> Vec<Vec<&'c Candidate<'a>>> {
    let mut domains = BTreeMap::<&str, Vec<_>>::new();
    for &disk in disks {
        domains.entry(disk.domain).or_default().push(disk);
    }
    // The same disks give the same ring whatever their load, so that takes share rings.
    for disks in domains.values_mut() {
        disks.sort_unstable_by_key(|each| each.disk);
    }
    domains.into_values().collect()
}

/// One way to divide the places of a ring among its disks.
struct Apportionment {
    /// The total weight that is in use when the first disk is full.
    usable_weight: f64,
    /// For each group, one entry for each place that a disk of the group gets.
    places: Vec<Vec<DiskId>>,
}

/// Builds a ring in which disks have places in proportion to their weight, and the places of one
/// group are at least `width` apart.
fn weighted_ring(groups: &[Vec<&Candidate<'_>>], width: usize) -> Option<Vec<DiskId>> {
    let disks = || groups.iter().flatten();
    let total: f64 = disks().map(|each| each.weight).sum();
    let mut options = Vec::new();
    for places in disks().count().max(width)..=Layout::MAX_PLACES {
        let Some(option) = apportion(groups, places, places / width) else {
            continue;
        };
        let has_all =
            disks().all(|each| option.places.iter().any(|group| group.contains(&each.disk)));
        let is_good_enough = has_all && option.usable_weight >= total * GOOD_ENOUGH_FRACTION;
        options.push((option, has_all));
        if is_good_enough {
            break;
        }
    }
    let best = options
        .iter()
        .map(|(option, _)| option.usable_weight)
        .fold(0.0, f64::max);
    // Among the rings that are nearly the best, take the shortest that uses every disk, if any
    // does.
    let (chosen, _) = options
        .into_iter()
        .filter(|(option, _)| option.usable_weight >= best * GOOD_ENOUGH_FRACTION)
        .min_by_key(|(_, has_all)| !has_all)?;
    interleave(chosen.places)
}

/// Assigns `places`, at most `max_per_group` to a group, so that the first disk to fill does so as
/// late as possible. Returns `None` if the groups cannot take that many.
fn apportion(
    groups: &[Vec<&Candidate<'_>>],
    places: usize,
    max_per_group: usize,
) -> Option<Apportionment> {
    struct Member {
        group: usize,
        disk: DiskId,
        weight: f64,
        /// The places that the disk would have if it got the next one.
        next_count: f64,
    }
    let weight_per_place = |member: &Member| member.weight / member.next_count;

    let mut members = Vec::new();
    for (group, disks) in groups.iter().enumerate() {
        members.extend(disks.iter().map(|candidate| Member {
            group,
            disk: candidate.disk,
            weight: candidate.weight,
            next_count: 1.0,
        }));
    }
    let mut assigned = vec![Vec::new(); groups.len()];
    let mut min_weight_per_place = 0.0;
    for _ in 0..places {
        let member = members
            .iter_mut()
            .filter(|member| assigned[member.group].len() < max_per_group)
            .min_by(|a, b| weight_per_place(b).total_cmp(&weight_per_place(a)))?;
        min_weight_per_place = weight_per_place(member);
        member.next_count += 1.0;
        assigned[member.group].push(member.disk);
    }
    Some(Apportionment {
        usable_weight: min_weight_per_place * places as f64,
        places: assigned,
    })
}

/// Distributes the groups over as many rows as the largest group has places, and concatenates the
/// rows. Two places of one group are then at least a row apart.
fn interleave(mut groups: Vec<Vec<DiskId>>) -> Option<Vec<DiskId>> {
    groups.sort_by_key(|group| Reverse(group.len()));
    let rows = groups.first()?.len();
    let dealt = groups.concat();
    Some(
        (0..rows)
            .flat_map(|row| dealt.iter().copied().skip(row).step_by(rows))
            .collect(),
    )
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
