//! Decides how footage that lies on too few machines is spread over more.
//!
//! Footage is *crowded* if one failure domain has more fragments of a block than parity covers. That
//! happens when it is recorded or rebuilt while other machines are away. One substitution spreads all
//! the crowded takes that began before its time, and later outages only move that time on. So the list
//! of substitutions grows with changes of hardware, and not with reboots.

use std::collections::BTreeSet;

use crate::layout::substitution::{Cause, Home, Substitution};
use crate::{DiskId, Strand, WallTime};

/// Whether any block of a take is crowded, given all its `homes`. A disk for which `domain_of` gives
/// `None` fails by itself.
pub fn is_crowded<D: PartialEq>(homes: &[Home], domain_of: impl Fn(DiskId) -> Option<D>) -> bool {
    homes.iter().any(|home| crowds(home, homes, &domain_of))
}

/// Whether `home`, which is among `homes`, is in a domain that has too many fragments of some block.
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
        <= most_beside(home, homes, |disk| {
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
        most_beside(home, homes, |disk| {
            domain.is_some() && domain_of(disk) == domain
        })
    };
    crowds(home, homes, &domain_of) && beside(other) < beside(home.disk)
}

/// The most other fragments of any one of `home`'s blocks that belong on the disks that are `counted`.
fn most_beside(home: &Home, homes: &[Home], is_counted: impl Fn(DiskId) -> bool) -> usize {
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
    let mut most = 0;
    for fragment in 0..layout.redundancy().width() {
        let first_place = (home.strand.place() + places - fragment) % places;
        for lap in (0..laps).filter(|&lap| home.strand.has(fragment, lap)) {
            let is_in_run =
                |other: &&&Strand| other.has((other.place() + places - first_place) % places, lap);
            most = most.max(neighbours.iter().filter(is_in_run).count());
        }
    }
    most
}

/// A change to the list of substitutions.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// The substitutions that are no longer needed.
    pub undo: Vec<Substitution>,
    /// A new substitution, or one that is in force with a later time.
    pub put: Option<Substitution>,
}

/// How to give `wanted`, a spreading, its effect after the substitutions `in_force`. `open` are the
/// disks that can take footage now.
pub fn plan(
    in_force: &[&Substitution],
    mut wanted: Substitution,
    open: &BTreeSet<DiskId>,
) -> Change {
    let Cause::Spread {
        mut before,
        is_interim,
    } = wanted.cause
    else {
        return Change::default();
    };
    let is_all_open = |each: &Substitution| each.to.iter().all(|disk| open.contains(disk));
    let count_disks = |each: &Substitution| BTreeSet::from_iter(&each.to).len();
    let is_equivalent = |each: &Substitution| {
        matches!(each.cause, Cause::Spread { is_interim: other, .. } if other == is_interim)
            && each.domains == wanted.domains
            && is_all_open(each)
            && count_disks(each) >= count_disks(&wanted)
    };

    let mut change = Change::default();
    let mut kept = in_force.to_vec();
    if !kept.last().is_some_and(|last| is_equivalent(last)) {
        let is_superseded = |each: &mut &Substitution| {
            matches!(
                each.cause,
                Cause::Spread {
                    is_interim: true,
                    ..
                }
            ) && (!is_interim || is_all_open(each))
        };
        for superseded in kept.extract_if(.., is_superseded) {
            before = before.max(spread_before(superseded));
            change.undo.push(superseded.clone());
        }
    }
    if let Some(&last) = kept.last().filter(|last| is_equivalent(last)) {
        if before <= spread_before(last) {
            return change;
        }
        wanted = last.clone();
    }
    change.put = Some(Substitution {
        cause: Cause::Spread { before, is_interim },
        ..wanted
    });
    change
}

fn spread_before(substitution: &Substitution) -> WallTime {
    match substitution.cause {
        Cause::Spread { before, .. } => before,
        _ => WallTime::MIN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three machines have the disks 1, 2 and 3.
    fn spread(list: &mut Vec<Substitution>, day: i64, up: &[u64]) -> bool {
        let open: BTreeSet<_> = up.iter().copied().map(DiskId).collect();
        let wanted = Substitution {
            number: list.last().map_or(1, |last| last.number + 1),
            cause: Cause::Spread {
                before: WallTime(day),
                is_interim: up.len() < 3,
            },
            from: Substitution::ANY_DISK,
            to: open.iter().copied().collect(),
            domains: (1..=3).map(|disk| vec![DiskId(disk)]).collect(),
        };
        let change = plan(&Vec::from_iter(&*list), wanted, &open);
        let has_changed = change != Change::default();
        let replaced: Vec<_> = change
            .undo
            .iter()
            .chain(&change.put)
            .map(|each| each.number)
            .collect();
        list.retain(|each| !replaced.contains(&each.number));
        list.extend(change.put);
        has_changed
    }

    #[test]
    fn years_of_outages_leave_a_short_list_whichever_machines_return_first() {
        let returns: [&[u64]; 7] = [
            &[1, 2],
            &[1, 3],
            &[1, 2],
            &[1, 2, 3],
            &[1, 2, 3],
            &[2, 3],
            &[1, 2, 3],
        ];
        let mut list = Vec::new();
        for day in 1..3000 {
            let up = returns[day as usize % returns.len()];
            assert!(spread(&mut list, day, up));
            assert!(
                !spread(&mut list, day, up),
                "a repeated report changes nothing"
            );
            assert_eq!(spread_before(list.last().unwrap()), WallTime(day));
            assert!(list.len() <= if up.len() == 3 { 1 } else { 3 }, "{list:?}");
        }
    }

    #[test]
    fn what_a_later_rebuild_has_crowded_is_spread_after_it() {
        let mut list = Vec::new();
        spread(&mut list, 5, &[1, 2, 3]);
        let lost = Substitution {
            number: 2,
            cause: Cause::Lost,
            ..list[0].clone()
        };
        list.push(Substitution {
            from: DiskId(4),
            ..lost
        });
        spread(&mut list, 3, &[1, 2, 3]);
        assert_eq!(
            Vec::from_iter(list.iter().map(spread_before)),
            [5, i64::MIN, 3].map(WallTime)
        );
    }
}
