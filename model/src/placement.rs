//! Chooses the ring and the stride of a new take.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::{DiskId, Layout, Redundancy};

/// A disk that a new take could use.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub disk: DiskId,
    /// Disks of one domain fail together.
    pub domain: &'a str,
    /// Lower is preferred, when a ring cannot hold every disk.
    pub load: f64,
}

/// Lays a take over `candidates`, with as much of `wanted` as they can give. `start` is any number;
/// different ones begin at different places. There is no layout without disks.
///
/// The fragments of a block are in different domains whenever there are enough domains, even if
/// the ring must leave disks out to keep it so.
pub fn place(candidates: &[Candidate<'_>], wanted: Redundancy, start: u32) -> Option<Layout> {
    let redundancy = wanted.within(candidates.len());
    let width = redundancy.width();
    let mut by_load: Vec<_> = candidates.iter().collect();
    by_load.sort_by(|a, b| a.load.total_cmp(&b.load).then(a.disk.cmp(&b.disk)));

    let ring = (1..=Layout::MAX_RING / width)
        .rev()
        .find_map(|rows| interleave(&by_load, rows, rows * width))
        // Too few domains: one row for each disk of the largest still spreads them as far as can be.
        .or_else(|| {
            let chosen = &by_load[..by_load.len().min(Layout::MAX_RING)];
            let largest = domains(chosen, usize::MAX).first()?.len();
            interleave(chosen, largest, 1)
        })?;

    let disks = ring.len() as u32;
    // A stride of the block's width keeps successive runs on different disks.
    let stride = (width as u32..disks).find(|&k| gcd(k, disks) == 1).unwrap_or(1);
    Layout::new(ring.into(), start % disks, stride, redundancy, Layout::RUN_BLOCKS).ok()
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
    (0..turn).min_by_key(|&slot| (by_time[slot % cycle], by_slot[slot])).unwrap_or(0) as u32
}

/// Whether the fragments of every block of `layout` are in different domains.
pub fn spans_domains<'a>(layout: &Layout, domain_of: impl Fn(DiskId) -> Option<&'a str>) -> bool {
    let (ring, width) = (layout.ring(), layout.redundancy().width());
    let domain = |place: usize| domain_of(ring[place % ring.len()]);
    width > 1 && (0..ring.len()).all(|at| (1..width).all(|step| domain(at) != domain(at + step)))
}

/// Deals at most `rows` disks of each domain into `rows` rows, and joins the rows. Two disks of a
/// domain are then at least a row apart.
fn interleave(by_load: &[&Candidate<'_>], rows: usize, at_least: usize) -> Option<Vec<DiskId>> {
    let dealt = domains(by_load, rows).concat();
    let row = |row| dealt.iter().copied().skip(row).step_by(rows);
    (dealt.len() >= at_least).then(|| (0..rows).flat_map(row).collect())
}

/// The first disks that fit a ring, at most `each` of a domain, with the largest domain first.
fn domains(by_load: &[&Candidate<'_>], each: usize) -> Vec<Vec<DiskId>> {
    let mut domains = BTreeMap::<&str, Vec<DiskId>>::new();
    let mut taken = 0;
    for candidate in by_load {
        let disks = domains.entry(candidate.domain).or_default();
        if disks.len() < each {
            disks.push(candidate.disk);
            taken += 1;
        }
        if taken == Layout::MAX_RING {
            break;
        }
    }
    let mut domains: Vec<_> = domains.into_values().collect();
    // The same disks give the same ring whatever their load, so that takes share rings.
    domains.iter_mut().for_each(|disks| disks.sort_unstable());
    domains.sort_by_key(|disks| Reverse(disks.len()));
    domains
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
