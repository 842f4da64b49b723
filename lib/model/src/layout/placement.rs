//! Chooses the ring and the stride of a new take.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::types::units::MIB;
use crate::{BytesPerSecond, DiskId, Layout, Redundancy};

/// A shorter ring is preferred if it uses this much of what the best one would.
const NEARLY: f64 = 0.95;

/// A disk that a new take could use.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub disk: DiskId,
    /// Disks of one domain fail together.
    pub domain: &'a str,
    /// It gets places in proportion to this: its space, or else its time.
    pub weight: f64,
    /// Lower is preferred, when a ring cannot hold every disk.
    pub load: f64,
}

/// Mitra's degree of declustering: into how many fragments to cut a stream of `rate`.
///
/// A disk writes each twice, and must have time for others. Each must also fit a message.
pub fn fragments_for(rate: BytesPerSecond, slowest_disk: BytesPerSecond) -> u32 {
    rate.0
        .div_ceil((slowest_disk.0 / 4).clamp(1, 8 * MIB))
        .clamp(1, u32::MAX.into()) as u32
}

/// Lays a take over `candidates`, with as much of `wanted` as they can give. `start` is any number;
/// different ones begin at different places. There is no layout without disks.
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
    let disks = quietest_ring(candidates, redundancy.width(), start);
    let domains = by_domain(&disks);
    if domains.len() >= redundancy.width() {
        return layout(weighted(&domains, redundancy.width())?);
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
    layout(weighted(
        &alone.map(|&each| vec![each]).collect::<Vec<_>>(),
        redundancy.width(),
    )?)
}

/// As [`place`], while the `absent` disks are expected back, with at least `data` fragments of data.
///
/// Footage stays as safe as it would be with them. If the others cannot give that even by using more
/// space, the absent disks keep their places, and get their fragments when they return.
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
    // With most disks away, only a ring this short has one that is present in every run.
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

/// The slot that is furthest from being shared with the `taken` ones: first in its time within a
/// cycle, and then in the disk that it is on.
pub fn quietest_slot(layout: &Layout, taken: impl Iterator<Item = u32>) -> u32 {
    let (cycle, turn) = (layout.run_blocks() as usize, layout.turn_blocks() as usize);
    let (mut by_time, mut by_slot) = (vec![0; cycle], vec![0; turn]);
    for slot in taken {
        by_time[slot as usize % cycle] += 1;
        by_slot[slot as usize % turn] += 1;
    }
    (0..turn)
        .min_by_key(|&slot| (by_time[slot % cycle], by_slot[slot]))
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

/// Whether a take that is laid over `candidates` with all of `redundancy` survives the loss of a domain.
pub fn can_span(candidates: &[Candidate<'_>], redundancy: Redundancy) -> bool {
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

/// Each of `disks` as often as its weight says, spread evenly, for a substitution to deal from.
pub fn deal(disks: &[Candidate<'_>]) -> Vec<DiskId> {
    let disks = least_loaded(disks, 1);
    let mut dealt = weighted(&by_domain(&disks), 1).unwrap_or_default();
    // However small, it may be the only one that keeps some run's fragments apart.
    let left_out: Vec<_> = disks
        .iter()
        .map(|each| each.disk)
        .filter(|disk| !dealt.contains(disk))
        .collect();
    dealt.extend(left_out);
    dealt
}

/// The disks for a take. A large cluster is dealt into rings that share no disk, so that the
/// recordings of each can be staggered against each other, and takes share rings in the catalog.
fn quietest_ring<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    width: usize,
    start: u32,
) -> Vec<&'c Candidate<'a>> {
    let domains = by_domain(&candidates.iter().collect::<Vec<_>>());
    let (all, count) = (
        domains.concat(),
        candidates.len().div_ceil(Layout::MAX_RING),
    );
    let ring = |at: usize| {
        all.iter()
            .copied()
            .skip((at + start as usize) % count)
            .step_by(count)
            .collect::<Vec<_>>()
    };
    let load =
        |ring: &Vec<&Candidate>| ring.iter().map(|each| each.load).sum::<f64>() / ring.len() as f64;
    let quietest = (0..count)
        .map(ring)
        .min_by(|a, b| load(a).total_cmp(&load(b)));
    let is_spread =
        |ring: &Vec<_>| ring.len() >= width && by_domain(ring).len() >= width.min(domains.len());
    quietest
        .filter(is_spread)
        .unwrap_or_else(|| least_loaded(candidates, width))
}

/// As many as fit a ring. Where there is a choice, no domain has so many as to crowd it.
fn least_loaded<'c, 'a>(candidates: &'c [Candidate<'a>], width: usize) -> Vec<&'c Candidate<'a>> {
    let mut by_load: Vec<_> = candidates.iter().collect();
    by_load.sort_by(|a, b| a.load.total_cmp(&b.load).then(a.disk.cmp(&b.disk)));
    let mut taken = BTreeMap::<&str, usize>::new();
    let (first, rest): (Vec<_>, Vec<_>) = by_load.into_iter().partition(|candidate| {
        *taken
            .entry(candidate.domain)
            .and_modify(|taken| *taken += 1)
            .or_insert(1)
            <= Layout::MAX_RING / width
    });
    first
        .into_iter()
        .chain(rest)
        .take(Layout::MAX_RING)
        .collect()
}

fn by_domain<'c, 'a>(disks: &[&'c Candidate<'a>]) -> Vec<Vec<&'c Candidate<'a>>> {
    let mut domains = BTreeMap::<&str, Vec<_>>::new();
    disks
        .iter()
        .for_each(|&disk| domains.entry(disk.domain).or_default().push(disk));
    // The same disks give the same ring whatever their load, so that takes share rings.
    domains
        .values_mut()
        .for_each(|disks| disks.sort_unstable_by_key(|each| each.disk));
    domains.into_values().collect()
}

/// A ring in which disks have places by their weight, and those of a group are `width` apart.
fn weighted(groups: &[Vec<&Candidate<'_>>], width: usize) -> Option<Vec<DiskId>> {
    let disks = || groups.iter().flatten();
    let total: f64 = disks().map(|each| each.weight).sum();
    let mut options = Vec::new();
    for places in disks().count().max(width)..=Layout::MAX_PLACES {
        let Some((usable, dealt)) = apportion(groups, places, places / width) else {
            continue;
        };
        let has_all = disks().all(|each| dealt.iter().any(|group| group.contains(&each.disk)));
        options.push((usable, has_all, dealt));
        if has_all && usable >= total * NEARLY {
            break;
        }
    }
    let best = options.iter().map(|option| option.0).fold(0.0, f64::max);
    let good = options
        .into_iter()
        .filter(|option| option.0 >= best * NEARLY);
    interleave(good.min_by_key(|option| !option.1)?.2)
}

/// Gives out `places`, at most `each` to a group, so that the disk that fills first does so as late
/// as can be. Also returns how much of all the weight is in use by then.
fn apportion(
    groups: &[Vec<&Candidate<'_>>],
    places: usize,
    each: usize,
) -> Option<(f64, Vec<Vec<DiskId>>)> {
    let mut dealt = vec![Vec::new(); groups.len()];
    let members = groups
        .iter()
        .enumerate()
        .flat_map(|(group, disks)| disks.iter().map(move |disk| (group, disk, 1.0)));
    let (mut members, mut least): (Vec<_>, _) = (members.collect(), 0.0);
    for _ in 0..places {
        let open = members
            .iter_mut()
            .filter(|(group, ..)| dealt[*group].len() < each);
        let (group, disk, next) =
            open.min_by(|a, b| (b.1.weight / b.2).total_cmp(&(a.1.weight / a.2)))?;
        (least, *next) = (disk.weight / *next, *next + 1.0);
        dealt[*group].push(disk.disk);
    }
    Some((least * places as f64, dealt))
}

/// Deals the groups into as many rows as the largest has places, and joins the rows. Two places of
/// a group are then at least a row apart.
fn interleave(mut groups: Vec<Vec<DiskId>>) -> Option<Vec<DiskId>> {
    groups.sort_by_key(|group| Reverse(group.len()));
    let (rows, dealt) = (groups.first()?.len(), groups.concat());
    Some(
        (0..rows)
            .flat_map(|row| dealt.iter().copied().skip(row).step_by(rows))
            .collect(),
    )
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
