//! Detects footage that would not survive the loss of one failure domain.
//!
//! Footage is *crowded* if one failure domain has more fragments of a block than parity covers.

use crate::layout::home::Home;
use crate::{DiskId, Strand};

/// Whether any block of a take is crowded, given all the take's `homes`. A disk for which
/// `domain_of` returns `None` is a domain of its own.
pub fn is_crowded<D: PartialEq>(homes: &[Home], domain_of: impl Fn(DiskId) -> Option<D>) -> bool {
    homes.iter().any(|home| crowds(home, homes, &domain_of))
}

/// Whether `home`, which is among `homes`, is in a domain that has too many fragments of some
/// block.
pub(crate) fn crowds<D: PartialEq>(
    home: &Home,
    homes: &[Home],
    domain_of: impl Fn(DiskId) -> Option<D>,
) -> bool {
    let parity = home.strand.take.layout.redundancy().parity() as usize;
    let Some(domain) = domain_of(home.disk).filter(|_| parity > 0) else {
        return false;
    };
    parity
        <= max_fragments_beside(home, homes, |disk| {
            domain_of(disk).as_ref() == Some(&domain)
        })
}

/// Whether `home` is crowded, and more so than it would be on the `other` disk.
pub(crate) fn is_more_crowded_than<D: PartialEq>(
    home: &Home,
    other: DiskId,
    homes: &[Home],
    domain_of: impl Fn(DiskId) -> Option<D>,
) -> bool {
    let beside = |place: DiskId| {
        let domain = domain_of(place);
        max_fragments_beside(home, homes, |disk| {
            domain.is_some() && domain_of(disk) == domain
        })
    };
    crowds(home, homes, &domain_of) && beside(other) < beside(home.disk)
}

/// The largest number of other fragments that any one of `home`'s blocks has on the disks that
/// `is_counted` selects.
fn max_fragments_beside(home: &Home, homes: &[Home], is_counted: impl Fn(DiskId) -> bool) -> usize {
    let layout = &home.strand.take.layout;
    let places = layout.ring().len();
    let neighbours: Vec<&Strand> = homes
        .iter()
        .filter(|other| other.strand.place() != home.strand.place() && is_counted(other.disk))
        .map(|other| &*other.strand)
        .collect();
    // All laps are alike until some strand has been split.
    let is_split = |strand: &Strand| !strand.laps().is_empty();
    let has_split = is_split(&home.strand) || neighbours.iter().any(|strand| is_split(strand));
    let laps = if has_split { Strand::LAPS } else { 1 };
    let mut max_count = 0;
    for fragment in 0..layout.redundancy().width() {
        let first_place = (home.strand.place() + places - fragment) % places;
        for lap in (0..laps).filter(|&lap| home.strand.has(fragment, lap)) {
            let is_in_run =
                |other: &&&Strand| other.has((other.place() + places - first_place) % places, lap);
            max_count = max_count.max(neighbours.iter().filter(is_in_run).count());
        }
    }
    max_count
}
