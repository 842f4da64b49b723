//! Decides how footage that lies on too few machines is spread over more.
//!
//! Footage becomes [crowded](super::crowding) when it is recorded or rebuilt while other machines
//! are offline. One substitution spreads all the crowded takes that began before its time, and
//! later outages only advance that time. So the list of substitutions grows with changes of
//! hardware, and not with reboots.

use std::collections::BTreeSet;

use crate::layout::substitution::{Substitution, SubstitutionCause};
use crate::{DiskId, WallTime};

/// A change to the list of substitutions.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// The substitutions that are no longer needed.
    pub undo: Vec<Substitution>,
    /// A substitution to add, or an existing one to store again with a later time.
    pub put: Option<Substitution>,
}

/// Plans the change that makes the spreading substitution `wanted` take effect after those
/// `in_force`. `open` lists the disks that can take footage now.
pub fn plan(
    in_force: &[&Substitution],
    mut wanted: Substitution,
    open: &BTreeSet<DiskId>,
) -> Change {
    let SubstitutionCause::Spread {
        mut before,
        is_interim,
    } = wanted.cause
    else {
        return Change::default();
    };
    let is_all_open = |each: &Substitution| each.to.iter().all(|disk| open.contains(disk));
    let count_disks = |each: &Substitution| BTreeSet::from_iter(&each.to).len();
    let is_equivalent = |each: &Substitution| {
        matches!(each.cause, SubstitutionCause::Spread { is_interim: other, .. } if other == is_interim)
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
                SubstitutionCause::Spread {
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
        cause: SubstitutionCause::Spread { before, is_interim },
        ..wanted
    });
    change
}

/// The time before which a spreading substitution applies; [`WallTime::MIN`] for other causes.
fn spread_before(substitution: &Substitution) -> WallTime {
    match substitution.cause {
        SubstitutionCause::Spread { before, .. } => before,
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
            cause: SubstitutionCause::Spread {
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
            cause: SubstitutionCause::Lost,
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
